"""Starting points for Newton's method on the equations of an equilibrium."""

from collections.abc import Iterator

import numpy as np

from ...codegen.solver.driver import integrate
from ...codegen.solver.program import program
from ...codegen.solver.task import Task
from ...symbolic.names import Array
from .newton import Balance

_SAMPLES = 200  # of a discrete model: enough to reach the basin of a pole near -1


def settled(balance: Balance, z: Array) -> Iterator[Array]:
    """Yield the state as the plant runs on, each time that it has nearly come to rest."""
    x, p = balance.arguments(z)
    if not len(x):
        return
    code = program(balance.model.internal.equations, (), None)
    horizon = 10 / (np.abs(balance.jacobian(z)[balance.moving].diagonal()).max(initial=0) or 1.0)
    for _ in range(20):
        task = Task(code, 0.0, np.array([horizon]), rtol=1e-5, frozen=True, most_steps=30_000)
        table, _, error, _ = next(integrate(task, x[None], p[None, :-2]))
        if error or np.abs(table[0, : len(x)]).max() > 1e12 * balance.typical.max(initial=1.0):
            break
        old, x = x, table[0, : len(x)]
        z = np.clip(np.r_[x[balance.moving], z[len(balance.moving) :]], balance.low, balance.high)
        rate = balance.evaluator.values(x, p).value[: len(x)]
        scale = np.maximum(np.abs(x), 1e-6 * np.abs(old))
        if (np.abs(x - old) <= 1e-3 * scale).all() or (
            np.abs(rate) * horizon <= 1e-3 * scale
        ).all():
            yield z
        horizon *= 10
    yield z


@np.errstate(all="ignore")
def iterated(balance: Balance, z: Array) -> Array:
    """Return where some samples take a discrete model, or the last finite state on the way."""
    moving = balance.moving
    for _ in range(_SAMPLES):
        following = z.copy()
        following[: len(moving)] += balance.model.dt * balance.values(z)[0][moving]
        if not np.isfinite(following).all():
            break
        z = np.clip(following, balance.low, balance.high)
    return z


def scattered(balance: Balance, number: int) -> Iterator[Array]:
    """Yield starts near the guess, over the decades around it, across the bounds and on them."""
    random = np.random.default_rng(0)
    low, high, guess, typical = balance.low, balance.high, balance.guess, balance.typical
    origin = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
    boxed = np.isfinite(low) & np.isfinite(high)
    for k in range(number if len(guess) < 30 else number // 10):
        u, sign = random.random(len(guess)), random.choice([-1.0, 1.0], len(guess))
        sign = np.where(np.isfinite(low), 1.0, np.where(np.isfinite(high), -1.0, sign))
        if k % 3 == 0:
            z = guess + typical * (2 * u - 1) * (0.5 if k % 2 else 8.0)
        else:
            z = origin + sign * typical * 10 ** ((2 * u - 1) * (1.5 if k % 2 else 5.0))
        if k % 3 != 1:
            z[boxed] = (1 - u[boxed]) * low[boxed] + u[boxed] * high[boxed]
        if k % 5 == 4:
            z = np.where(random.random(len(z)) < 0.4, origin, z)
        yield np.clip(z, low, high)


@np.errstate(all="ignore")
def least_imbalance(balance: Balance, z: Array) -> Array:
    """Return a point at which the imbalance is locally least."""
    from scipy.optimize import least_squares

    F, size = balance.values(z)
    if not len(z) or not np.isfinite(F).all():
        return z
    weight = 1 / np.where(size > 0, size, 1.0)
    try:
        return least_squares(
            lambda z: np.nan_to_num(
                balance.values(z)[0] * weight, nan=1e50, posinf=1e50, neginf=1e50
            ),
            z,
            lambda z: balance.jacobian(z) * weight[:, None],
            (balance.low, balance.high),
            x_scale=balance.typical,
            max_nfev=100,
        ).x
    except (ValueError, np.linalg.LinAlgError):
        # SciPy gives up if rounding puts a step outside its trust region, or a slope overflows.
        return z
