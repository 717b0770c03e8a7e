"""Starting points for Newton's method on the equations of an equilibrium."""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from ...codegen.solver.driver import integrate
from ...codegen.solver.program import program
from ...codegen.solver.task import Task
from ...symbolic.lookup import Lookup
from ...symbolic.names import Array
from .balance import Balance

# The simulation, in runs that each last ten times as long as the one before.
_FIRST_RUN = 10  # time constants of the fastest state
_MOST_RUNS = 20  # so modes up to twenty decades slower can settle
_RTOL = 1e-5  # loose, since Newton's method supplies the digits
_MOST_STEPS = 30_000  # in one run; a limit cycle would take steps without end
_DIVERGED = 1e12  # times the largest typical size
_AT_REST = 1e-3  # a state that moves by less than this share in a run is near enough for Newton
_REST_FLOOR = 1e-6  # of its last value: the size by which a state that decays to zero is judged

_SAMPLES = 200  # of a discrete model: enough to reach the basin of a pole near -1

# The random starts. Each kind is drawn in turn over a narrow range and a wide one.
RANDOM_STARTS = 40  # in the search for one root
LARGE = 30  # unknowns; from here on, each start is dear and is unlikely to hit
_FEWER_IF_LARGE = 10  # such a model gets one start in this many
_NARROW_SPREAD, _WIDE_SPREAD = 0.5, 8.0  # typical sizes, either side of the guess
_NARROW_DECADES, _WIDE_DECADES = 1.5, 5.0  # either side of the typical size
_SHARE_ON_BOUNDS = 0.4  # of the unknowns, in every fifth start: a washout lies on a bound

_MOST_EVALUATIONS = 100  # of the least-squares search, which need only come near
_UNDEFINED = 1e50  # stands for an imbalance that is not finite; its square is still a number


def simulated_starts(balance: Balance, z: Array) -> Iterator[Array]:
    """Simulate the plant from z. Yield its state whenever it is nearly at rest, and at the end."""
    x, p = balance.arguments(z)
    n = len(x)
    if not n:
        return
    code = program(balance.model.internal.equations.at_rest, (), None)
    order = [code.equations.states.index(name) for name in code.states]  # unknowns come last
    values = p[:-2]  # the inputs and parameters, without the time and the tie
    free_values = z[len(balance.moving) :]
    fastest = np.abs(balance.slopes(z)[balance.moving].diagonal()).max(initial=0)
    horizon = _FIRST_RUN / (fastest or 1.0)
    for _ in range(_MOST_RUNS):
        task = Task(code, 0.0, np.array([horizon]), rtol=_RTOL, frozen=True, most_steps=_MOST_STEPS)
        table, _, error, *_ = next(integrate(task, x[None, order], values[None]))
        if error or np.abs(table[0, :n]).max() > _DIVERGED * balance.typical.max(initial=1.0):
            break
        before, x = x, table[0, np.argsort(order)]
        z = np.clip(np.r_[x[balance.moving], free_values], balance.low, balance.high)
        rate = balance.evaluator.values(x, p).value[:n]
        allowed = _AT_REST * np.maximum(np.abs(x), _REST_FLOOR * np.abs(before))
        if (np.abs(x - before) <= allowed).all() or (np.abs(rate) * horizon <= allowed).all():
            yield z
        horizon *= 10
    yield z


@np.errstate(all="ignore")
def iterated_start(balance: Balance, z: Array) -> Array:
    """Return where some samples take a discrete model, or the last finite state on the way."""
    moving = balance.moving
    for _ in range(_SAMPLES):
        following = z.copy()
        following[: len(moving)] += balance.model.dt * balance.imbalance(z).F[moving]
        if not np.isfinite(following).all():
            break
        z = np.clip(following, balance.low, balance.high)
    return z


def table_starts(balance: Balance, z: Array) -> Iterator[Array]:
    """Yield z with one unknown at a time in each interval of a table that is read at it."""
    eq = balance.evaluator.equations
    tables = sp.Tuple(*eq.rates.values(), *eq.definitions.values()).atoms(Lookup)
    for table in sorted(tables, key=sp.default_sort_key):
        for place, axis in zip(*table.args[:2]):
            if place.is_Symbol and place.name in balance.names:
                points = np.array(axis, dtype=float)
                for middle in (points[:-1] + points[1:]) / 2:
                    start = np.where(np.array(balance.names) == place.name, middle, z)
                    yield np.clip(start, balance.low, balance.high)


def random_starts(balance: Balance, number: int = RANDOM_STARTS) -> Iterator[Array]:
    """Yield seeded starts: near the guess, over decades, between the bounds and on them."""
    random = np.random.default_rng(0)
    low, high, guess, typical = balance.low, balance.high, balance.guess, balance.typical
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    boxed = has_low & has_high
    origin = np.where(has_low, low, np.where(has_high, high, 0.0))  # a bound, or else zero
    if len(guess) >= LARGE:
        number //= _FEWER_IF_LARGE
    # The periods 2, 3 and 5 share no factor, so every combination of the choices comes up.
    for k in range(number):
        uniform = random.random(len(guess))
        either_way = random.choice([-1.0, 1.0], len(guess))
        inwards = np.where(has_low, 1.0, np.where(has_high, -1.0, either_way))
        is_narrow = k % 2 == 1
        if k % 3 == 0:
            spread = _NARROW_SPREAD if is_narrow else _WIDE_SPREAD
            z = guess + typical * (2 * uniform - 1) * spread
        else:
            decades = _NARROW_DECADES if is_narrow else _WIDE_DECADES
            z = origin + inwards * typical * 10 ** ((2 * uniform - 1) * decades)
        if k % 3 != 1:
            z[boxed] = (1 - uniform[boxed]) * low[boxed] + uniform[boxed] * high[boxed]
        if k % 5 == 4:
            z = np.where(random.random(len(z)) < _SHARE_ON_BOUNDS, origin, z)
        yield np.clip(z, low, high)


@np.errstate(all="ignore")
def least_imbalance(balance: Balance, z: Array) -> Array:
    """Return a point near z at which the imbalance is locally least, within the bounds."""
    from scipy.optimize import least_squares

    F, size = balance.imbalance(z)
    if not len(z) or not np.isfinite(F).all():
        return z
    weight = 1 / np.where(size > 0, size, 1.0)

    def weighted(z: Array) -> Array:
        F = balance.imbalance(z).F * weight
        return np.nan_to_num(F, nan=_UNDEFINED, posinf=_UNDEFINED, neginf=_UNDEFINED)

    try:
        return least_squares(
            weighted,
            z,
            jac=lambda z: balance.slopes(z) * weight[:, None],
            bounds=(balance.low, balance.high),
            x_scale=balance.typical,
            max_nfev=_MOST_EVALUATIONS,
        ).x
    except (ValueError, np.linalg.LinAlgError):
        # SciPy gives up if rounding puts a step outside its trust region, or a slope overflows.
        return z
