"""Finding equilibria: one from a rough guess, or all within the bounds."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..codegen.integrate import integrate
from ..codegen.program import program
from ..codegen.task import Task
from ..symbolic.display import count
from ..symbolic.errors import DesignError, ModelError
from ..symbolic.model import Model
from ..symbolic.names import Array, Name, Values, listing, names_of, numbers, resolve
from .balance import Balance
from .point import OperatingPoint


def equilibrium(
    model: Model,
    fix: Values | None = None,
    free: Iterable[Name] | None = None,
    guess: Values | OperatingPoint | None = None,
) -> OperatingPoint:
    """Return an equilibrium within the bounds, at time zero.

    ``fix`` holds states, outputs or inputs at given values, and ``free`` names the inputs or
    parameters that move to allow it. The search starts at ``guess``, or else at the model's
    initial state, whose conserved quantities it keeps. An unstable root is returned only if it is
    nearer the guess than a stable one, and is not a washout of something that was present.

    Raises
    ------
    DesignError
        If there is none, with the least residual and the equation that has it.
    """
    balance = _balance(model, fix, free, guess)
    if near := balance.polished():
        named, slopes, residual = near
        point = _point(balance, named, residual)
        vars(point).update(_slopes=slopes, kinks=())  # what it would work out later
        return point
    z = balance.newton(balance.guess)
    if z is not None and _distance(z, balance.guess) < 0.05:
        return _checked(balance, z)
    if z is not None and balance.evaluator.switches:  # Newton leaps to roots that nothing reaches
        z = next(_roots(balance, _settled(balance, balance.guess)), z)
    if z is None:
        z = next(_roots(balance, _starts(balance)), None)
    if z is None:
        raise _refusal(balance)
    point = _checked(balance, z)
    if len(z) <= 30 and (guess is not None or not point.stable):  # Newton may leap over a root
        close = balance.newton(_least(balance, balance.guess))
        if close is not None and _distance(close, balance.guess) < 0.05:
            return _checked(balance, close)
    if point.stable:
        return point

    lost = _washed_out(balance, z)
    seeded = np.where(lost & (balance.guess == 0), 1e-3 * balance.typical, balance.guess)
    starts = _starts(balance, seeded) if lost.any() else _settled(balance, seeded)
    for root in _roots(balance, starts):
        other = point_at(balance, root)
        if other.stable or (lost.any() and not _grows(other)):
            nearer = _distance(root, balance.guess, z) < _distance(z, balance.guess, root)
            return other if lost.any() or nearer else point
    return point


def equilibria(
    model: Model, fix: Values | None = None, free: Iterable[Name] | None = None
) -> list[OperatingPoint]:
    """Return the equilibria that a search from many starts finds within the bounds.

    Stable ones come first. The search is seeded, so it repeats; it cannot prove that no other
    root exists. An angle is given within one turn, and a continuum by one point for each number
    of unstable poles along it.
    """
    balance = _balance(model, fix, free, None)
    starts = [balance.guess, *_settled(balance, balance.guess), *_scattered(balance, 300)]
    roots: list[Array] = []
    continua: set[int] = set()
    for z in _roots(balance, map(_folding(balance), _roots(balance, starts))):
        if not any(_same(balance, z, root) for root in roots):
            if balance.loose(z):
                poles = point_at(balance, z).poles
                unstable = int((poles.real > 1e-9 * np.abs(poles).max()).sum())
                if unstable in continua:
                    continue
                continua.add(unstable)
            roots.append(z)
    points = [_checked(balance, z) for z in roots]
    return sorted(points, key=lambda point: (not point.stable, *point.x.astype(np.float32)))


@np.errstate(all="ignore")
def _folding(balance: Balance) -> Callable[[Array], Array]:
    """Return a map that brings angles within a turn of the guess, and idle states back to it."""
    guess = balance.guess
    probes = guess + balance.typical * np.random.default_rng(0).uniform(0.1, 0.9, (3, len(guess)))

    def repeats(shift: Array) -> bool:
        pairs = ((balance.values(z), balance.values(z + shift)[0]) for z in probes)
        return all((np.abs(F - moved) <= 1e-12 * size).all() for (F, size), moved in pairs)

    endless = np.isinf(balance.low) & np.isinf(balance.high)
    turning = endless & [repeats(shift) for shift in 2 * np.pi * np.eye(len(guess))]
    idle = turning & [repeats(shift) for shift in np.eye(len(guess))]

    def fold(z: Array) -> Array:
        turns = np.floor((z - guess) / (2 * np.pi) + 0.499)
        return np.where(idle, guess, z - 2 * np.pi * turns * turning)

    return fold if turning.any() and not balance.evaluator.switches else lambda z: z


def _balance(
    model: Model,
    fix: Values | None,
    free: Iterable[Name] | None,
    guess: Values | OperatingPoint | None,
) -> Balance:
    if not isinstance(model, Model):
        raise ModelError(f"an equilibrium needs a Model, not a {type(model).__name__}.")
    if fix is None and free is None and guess is None:
        return Balance(model, {}, ())
    eq = model._equations
    settable = (*eq.inputs, *eq.parameters)
    loose = list(dict.fromkeys(resolve(k, settable, "input or parameter") for k in names_of(free)))
    held = numbers(fix, (*eq.states, *eq.outputs, *settable), "state, output or input")
    model._check_bounds(held.items())
    for name in held.keys() & loose:
        raise ModelError(f"{name!r} cannot be both fixed and free.")
    if isinstance(guess, OperatingPoint):
        guess = {k: v for k, v in guess.model._values().items() if k in eq.rates or k in loose}
    start = numbers(guess, (*eq.states, *loose), "state or free variable")
    model = model._with_values(start | held) if start or held else model
    return Balance(model, {k: v for k, v in held.items() if k not in settable}, loose)


@np.errstate(all="ignore")
def point_at(balance: Balance, z: Array) -> OperatingPoint:
    residual = float(balance.residuals(z, balance.jacobian(z)).max(initial=0.0))
    return _point(balance, dict(zip(balance.names, z.tolist())), residual)


def _point(balance: Balance, root: dict[str, float], residual: float) -> OperatingPoint:
    model = balance.model._with_values(root)
    eq = model._equations
    conserved = len(vars(balance).get("conserved", ()))  # sought only where J was singular
    trim = tuple(balance.fix), balance.free
    return OperatingPoint(model, residual, eq.inputs, eq.outputs, conserved, *trim)


def _checked(balance: Balance, z: Array) -> OperatingPoint:
    if len(balance.free) > len(balance.fix):
        J = balance.jacobian(z) * np.maximum(np.abs(z), balance.typical)
        J /= np.maximum(np.abs(J).max(axis=1, keepdims=True), 1e-300)
        own = np.linalg.matrix_rank(J) - np.linalg.matrix_rank(J[:, : len(balance.moving)])
        if own < len(balance.free):
            raise DesignError(
                f"freeing {listing(balance.free)} leaves a whole family of equilibria. "
                "Fix one state or output for each free variable."
            )
    return point_at(balance, z)


def _grows(point: OperatingPoint) -> bool:
    return bool(point.poles.real.max() > 1e-12 * np.abs(point.poles).max())


def _distance(a: Array, b: Array, other: Array | float = 0.0) -> float:
    scale = np.maximum(np.maximum(np.abs(a), np.abs(b)), np.maximum(np.abs(other), 1e-300))
    return float(np.linalg.norm((a - b) / scale) / np.sqrt(max(len(a), 1)))


@np.errstate(all="ignore")
def _same(balance: Balance, a: Array, b: Array) -> bool:
    """Whether two roots are one, or are joined by a line of roots."""
    scale = np.maximum(np.abs(a), 1e-9 * balance.typical)
    if (np.abs(a - b) <= 1e-7 * scale).all():
        return True
    between = a + 0.381966 * (b - a)
    return bool(balance.residuals(between, balance.jacobian(between)).max() < 1e-13)


def _washed_out(balance: Balance, z: Array) -> Array:
    """Mark the states that are zero only because there is none of them, and would grow."""
    J = balance.jacobian(z)[balance.moving]
    absent = (z == 0) & (np.arange(len(z)) < len(balance.moving))
    closed = absent.copy()
    for _ in range(len(z)):  # keep those that nothing outside the group feeds
        closed[: len(J)] &= ~J[:, ~closed].any(axis=1)
    block = J[np.ix_(closed[: len(J)], closed)]
    populations = (block - np.diag(block.diagonal()) >= 0).all() and block.diagonal().all()
    if closed.all() and len(z) > 1 and not (balance.low == 0).all():
        populations = False  # the origin of a mechanical system, say
    grows = len(block) and np.linalg.eigvals(block).real.max() > 0
    return closed & bool(populations and grows)


def _roots(balance: Balance, starts: Iterable[Array]) -> Iterator[Array]:
    return (z for z in map(balance.newton, starts) if z is not None)


def _starts(balance: Balance, start: Array | None = None) -> Iterator[Array]:
    """Yield ever less likely places for Newton's method to start from."""
    start = balance.guess if start is None else start
    for settled in _settled(balance, start):
        yield settled
        start = settled
    if balance.fix:
        yield from _walked(balance, start)
    yield _least(balance, start)
    yield from _scattered(balance, 40)


def _settled(balance: Balance, z: Array) -> Iterator[Array]:
    """Yield the state as the plant runs on, each time that it has nearly come to rest."""
    x, p = balance.arguments(z)
    if not len(x):
        return
    code = program(balance.model._equations, (), None)
    horizon = 10 / (np.abs(balance.jacobian(z)[balance.moving].diagonal()).max(initial=0) or 1.0)
    for _ in range(20):
        task = Task(code, 0.0, np.array([horizon]), rtol=1e-5, frozen=True, most_steps=30_000)
        table, _, error = next(integrate(task, x[None], p[None, :-2]))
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


def _walked(balance: Balance, z: Array) -> Iterator[Array]:
    """Start from the plant's own rest, and move the fixed values to their targets in steps."""
    model = balance.model._with_values(dict(zip(balance.names, z.tolist())))
    try:
        point = equilibrium(model)
    except DesignError:
        return
    origin, done, stride = {name: point[name] for name in balance.fix}, 0.0, 0.25
    while done < 1 and stride > 1e-3:
        share = min(done + stride, 1.0)
        fix = {k: (1 - share) * origin[k] + share * target for k, target in balance.fix.items()}
        stage = Balance(point.model._with_values(fix), fix, balance.free)
        if (root := stage.newton(stage.guess, 25)) is None:
            stride /= 3
        else:
            point, done, stride = point_at(stage, root), share, stride * 1.5
    yield np.array([point[name] for name in balance.names])


def _scattered(balance: Balance, number: int) -> Iterator[Array]:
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
            z[boxed] = low[boxed] + u[boxed] * (high[boxed] - low[boxed])
        if k % 5 == 4:
            z = np.where(random.random(len(z)) < 0.4, origin, z)
        yield np.clip(z, low, high)


@np.errstate(all="ignore")
def _least(balance: Balance, z: Array) -> Array:
    """Return a point at which the imbalance is locally least."""
    from scipy.optimize import least_squares

    F, size = balance.values(z)
    if not len(z) or not np.isfinite(F).all():
        return z
    weight = 1 / np.where(size > 0, size, 1.0)
    return least_squares(
        lambda z: np.nan_to_num(balance.values(z)[0] * weight, nan=1e50, posinf=1e50, neginf=1e50),
        z,
        lambda z: balance.jacobian(z) * weight[:, None],
        (balance.low, balance.high),
        x_scale=balance.typical,
        max_nfev=100,
    ).x


@np.errstate(all="ignore")
def _refusal(balance: Balance) -> DesignError:
    z = _least(balance, balance.guess)
    F, _ = balance.values(z)
    worst = int(np.argmax(balance.residuals(z, balance.jacobian(z))))
    name = balance.equations[worst]
    what = f"the rate of {name}" if worst < len(balance.model.initial) else f"the error in {name}"
    where = listing((f"{k} = {v:.6g}" for k, v in zip(balance.names, z)), 6)
    stuck = np.abs([z - balance.low, z - balance.high]).min(axis=0) < 1e-3 * balance.typical
    remedy = "Check the parameters and the signs of the terms, or give a better guess."
    if not np.isfinite(F).all():
        remedy = "The equations cannot be evaluated there, so give initial values or a guess."
    elif len(balance.fix) > len(balance.free):
        remedy = (
            f"With {count(len(balance.fix), 'value')} fixed, name as many inputs in free, "
            f"from: {listing(balance.model.inputs)}."
        )
    elif stuck.any():
        remedy = f"The bounds of {listing(np.array(balance.names)[stuck])} are in the way."
    return DesignError(
        f"no equilibrium of {balance.model.name!r} was found. The least residual leaves {what} "
        f"at {F[worst]:.6g}, where {where}. {remedy}"
    )
