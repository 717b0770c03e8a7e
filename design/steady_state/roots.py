"""Choosing one root of a balance, and saying why there is none."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from ...symbolic.model import with_values
from ...symbolic.names import Array, listing
from ...symbolic.support.display import count
from ...symbolic.support.errors import DesignError
from .newton import Balance
from .operating_point import OperatingPoint
from .solution import Solution
from .starts import iterated, least_imbalance, scattered, settled
from .unread import unread_states

NEAR = 0.05  # a root within this relative distance of the guess is the one that was meant
_GROWING = 1e-12  # of the largest pole: above the rounding of a pole at zero


def chosen_root(balance: Balance, guessed: bool) -> Array | None:
    """Return the root that ``equilibrium`` promises. ``guessed`` says that a guess was given."""
    z = balance.newton(balance.guess)
    if z is not None and distance(z, balance.guess) < NEAR:
        return z
    if z is not None and balance.evaluator.switches:  # Newton leaps to roots that nothing reaches
        z = next(roots_from(balance, settled(balance, balance.guess)), z)
    if z is None:
        z = next(roots_from(balance, _starts(balance)), None)
    if z is None or is_family(balance, z):
        return z
    stable = point_at(balance, z).stable
    if len(z) <= 30 and (guessed or not stable):  # Newton may leap over a root
        close = balance.newton(least_imbalance(balance, balance.guess))
        if close is not None and distance(close, balance.guess) < NEAR:
            return close
    return z if stable else _better_root(balance, z)


def _better_root(balance: Balance, z: Array) -> Array:
    """Return a stable root in place of z, if z is a washout or is further from the guess."""
    lost = _washed_out(balance, z)
    seeded = np.where(lost & (balance.guess == 0), 1e-3 * balance.typical, balance.guess)
    if not lost.any() and _died_out(balance, z):
        return next(roots_from(balance, settled(balance, balance.guess)), z)
    starts = _starts(balance, seeded) if lost.any() else settled(balance, seeded)
    if balance.model.dt:  # a root that attracts the flow may still be overshot by the samples
        starts = chain([iterated(balance, seeded)], starts, scattered(balance, 40))
    best = z
    for root in roots_from(balance, starts):
        other = point_at(balance, root)
        if lost.any():
            if other.stable or not other.internal.unstable_poles(_GROWING):
                return root
            if best is z and other.internal.eigenvalues.real.max() < 0:
                best = root  # a discrete population cycles about this root, and is not lost
        elif other.stable:
            if distance(root, balance.guess, z) < distance(best, balance.guess, root):
                best = root
            if best is root or not balance.model.dt:
                break
    return best


def polished_point(balance: Balance) -> OperatingPoint | None:
    """Return the equilibrium by the compiled short cut, if the guess is very near it."""
    near = balance.polished()
    if near is None:
        return None
    named, slopes, residual = near
    point = _point(balance, named, residual)
    # These cached properties are known already.
    vars(point.internal).update(jacobian=slopes)
    vars(point).update(kinks=())
    return point


@np.errstate(all="ignore")
def point_at(balance: Balance, z: Array) -> OperatingPoint:
    residual = float(balance.residuals(z, balance.jacobian(z)).max(initial=0.0))
    return _point(balance, dict(zip(balance.names, z.tolist())), residual)


def _point(balance: Balance, root: dict[str, float], residual: float) -> OperatingPoint:
    model = with_values(balance.model, root)
    eq = model.internal.equations
    conserved = len(vars(balance).get("conserved", ()))  # sought only where J was singular
    solution = Solution(
        model=model,
        fixed=tuple(balance.fix),
        free=balance.free,
        conserved=conserved,
        conserved_unread=balance.conserved_through(unread_states(eq)) if conserved else 0,
    )
    return OperatingPoint(solution, residual, eq.inputs, eq.outputs)


@np.errstate(all="ignore")
def is_family(balance: Balance, z: Array) -> bool:
    """Whether the free variables could move from this root, and leave it a root."""
    if len(balance.free) <= len(balance.fix):
        return False
    if not balance.equations:
        return True
    J = np.nan_to_num(balance.jacobian(z) * np.maximum(np.abs(z), balance.typical))
    J /= np.maximum(np.abs(J).max(axis=1, keepdims=True), 1e-300)
    states = J[:, : len(balance.moving)]
    own = np.linalg.matrix_rank(J) - (np.linalg.matrix_rank(states) if states.size else 0)
    return bool(own < len(balance.free))


def checked_point(balance: Balance, z: Array) -> OperatingPoint:
    if is_family(balance, z):
        raise DesignError(
            f"freeing {listing(balance.free)} leaves a whole family of equilibria. "
            "Fix one state or output for each free variable."
        )
    return point_at(balance, z)


def distance(a: Array, b: Array, other: Array | float = 0.0) -> float:
    scale = np.maximum(np.maximum(np.abs(a), np.abs(b)), np.maximum(np.abs(other), 1e-300))
    return float(np.linalg.norm((a - b) / scale) / np.sqrt(max(len(a), 1)))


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


def _died_out(balance: Balance, z: Array) -> bool:
    """Whether something is gone at z, and the rest could have stopped anywhere.

    Only a run tells where it does stop: how many an epidemic spares, say.
    """
    if balance.fix or balance.free or balance.model.dt or not (balance.guess[z == 0] > 0).any():
        return False
    point = point_at(balance, z)
    if point.internal.unstable_poles(_GROWING):
        return False
    sinks = unread_states(balance.model.internal.equations, ())
    others = [i for i, name in enumerate(balance.names) if name not in sinks]
    sizes = np.abs(np.linalg.eigvals(balance.jacobian(z)[np.ix_(others, others)]))
    neutral = np.count_nonzero(sizes <= _GROWING * sizes.max(initial=0.0))
    return bool(neutral > len(balance.conserved) - balance.conserved_through(sinks))


def roots_from(balance: Balance, starts: Iterable[Array]) -> Iterator[Array]:
    return (z for z in map(balance.newton, starts) if z is not None)


def _starts(balance: Balance, start: Array | None = None) -> Iterator[Array]:
    """Yield starting points for Newton's method, best first."""
    start = balance.guess if start is None else start
    for state in settled(balance, start):
        yield state
        start = state
    if balance.fix:
        yield from _walked(balance, start)
    yield least_imbalance(balance, start)
    yield from scattered(balance, 40)


def _walked(balance: Balance, z: Array) -> Iterator[Array]:
    """Start from the plant's own rest, and move the fixed values to their targets in steps."""
    model = with_values(balance.model, dict(zip(balance.names, z.tolist())))
    own = Balance(model, {}, ())
    if (rest := chosen_root(own, guessed=False)) is None:
        return
    point = point_at(own, rest)
    origin, done, stride = {name: point[name] for name in balance.fix}, 0.0, 0.25
    while done < 1 and stride > 1e-3:
        share = min(done + stride, 1.0)
        fix = {k: (1 - share) * origin[k] + share * target for k, target in balance.fix.items()}
        stage = Balance(with_values(point.model, fix), fix, balance.free)
        if (root := stage.newton(stage.guess, 25)) is None:
            stride /= 3
        else:
            point, done, stride = point_at(stage, root), share, stride * 1.5
    yield np.array([point[name] for name in balance.names])


@np.errstate(all="ignore")
def refusal(balance: Balance) -> DesignError:
    z = least_imbalance(balance, balance.guess)
    F, _ = balance.values(z)
    worst = int(np.argmax(balance.residuals(z, balance.jacobian(z))))
    name = balance.equations[worst]
    what = f"the rate of {name}" if worst < len(balance.model.initial) else f"the error in {name}"
    values = (f"{k} = {v:.6g}" for k, v in zip(balance.names, z))
    where = f", where {listing(values, 6)}" if len(z) else ""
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
        f"at {F[worst]:.6g}{where}. {remedy}"
    )
