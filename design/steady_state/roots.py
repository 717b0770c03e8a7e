"""Choosing one root of a balance, and saying why there is none.

A washout is a root at which a population is zero, though any trace of it would grow.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from ...symbolic.model import with_values
from ...symbolic.names import Array, listing
from ...symbolic.support.display import count
from ...symbolic.support.errors import DesignError
from .balance import TINY, Balance
from .newton import newton
from .operating_point import is_surely_stable
from .points import point_at, unknowns_at
from .root_checks import is_same_root, is_underdetermined
from .starts import (
    LARGE,
    iterated_start,
    least_imbalance,
    random_starts,
    simulated_starts,
    table_starts,
)
from .unread import unread_states

_NEAR = 0.05  # a root within this relative distance of the guess is the one that was meant
_GROWING = 1e-12  # of the largest pole: above the rounding of a pole at zero
_TRACE = 1e-3  # of its typical size: the seed of a population that the guess lacks
_AT_A_BOUND = 1e-3  # of the typical size: the least-squares search stops just inside a bound

# The homotopy, whose strides are shares of the whole way to the fixed values.
_FIRST_STRIDE = 0.25
_SHORTEST_STRIDE = 1e-3  # if even this fails, a fold or a bound is in the way
_SHRINK, _GROW = 3, 1.5  # after a failure and after a success; a failure costs more
_STAGE_ITERATIONS = 25  # a stage that needs more is better tried with a shorter stride


def chosen_root(balance: Balance, guessed: bool) -> Array | None:
    """Return the root that ``equilibrium`` promises. ``guessed`` says that a guess was given."""
    guess = balance.guess
    z = newton(balance, guess)
    if z is not None and distance(z, guess) < _NEAR:
        return z
    if z is not None and balance.evaluator.switches:
        # Across a switch, Newton's method can leap to a root that the plant would never reach.
        z = next(roots_from(balance, simulated_starts(balance, guess)), z)
    if z is None:
        z = next(roots_from(balance, _starts(balance, guess)), None)
    if z is None or is_underdetermined(balance, z):
        return z

    point = point_at(balance, z)
    if balance.evaluator.is_sparse and z.all() and not is_surely_stable(point):
        # Stable or not, a root that the plant reaches would stand. A run costs less than the poles.
        reached = next(roots_from(balance, simulated_starts(balance, guess)), None)
        if reached is not None and is_same_root(balance, z, reached):
            return z
    stable = point.stable
    if len(z) <= LARGE and (guessed or not stable):  # Newton's method may have leapt over a root
        close = newton(balance, least_imbalance(balance, guess))
        if close is not None and distance(close, guess) < _NEAR:
            return close
    if stable:
        return z
    washed_out = _washed_out(balance, z)
    if washed_out.any():
        return _root_without_washout(balance, z, washed_out)
    if _died_out(balance, z):
        return next(roots_from(balance, simulated_starts(balance, guess)), z)
    return _nearer_stable_root(balance, z)


def roots_from(balance: Balance, starts: Iterable[Array]) -> Iterator[Array]:
    """Yield the root from each start that leads to one."""
    for start in starts:
        root = newton(balance, start)
        if root is not None:
            yield root


def distance(a: Array, b: Array, floor: Array | float = 0.0) -> float:
    """Return the root mean square of ``a - b``, relative to the largest of a, b and the floor."""
    scale = np.maximum(np.maximum(np.abs(a), np.abs(b)), np.maximum(np.abs(floor), TINY))
    return float(np.linalg.norm((a - b) / scale) / np.sqrt(max(len(a), 1)))


def _root_without_washout(balance: Balance, washout: Array, lost: Array) -> Array:
    """Return a root from which nothing grows away, however far it is, or else the washout."""
    seeded = np.where(lost & (balance.guess == 0), _TRACE * balance.typical, balance.guess)
    starts = _with_discrete_starts(balance, seeded, _starts(balance, seeded))
    cycling = None  # a discrete population may cycle about an unstable root, and so is not lost
    for root in roots_from(balance, starts):
        point = point_at(balance, root)
        if point.stable or not point.internal.unstable_poles(_GROWING):
            return root
        if cycling is None and point.internal.eigenvalues.real.max() < 0:
            cycling = root
    return washout if cycling is None else cycling


def _nearer_stable_root(balance: Balance, unstable: Array) -> Array:
    """Return a stable root if one is found nearer the guess, or else the unstable one."""
    guess = balance.guess
    starts = _with_discrete_starts(balance, guess, simulated_starts(balance, guess))
    for root in roots_from(balance, starts):
        if not point_at(balance, root).stable:
            continue
        # Each is the other's floor, so that both distances have the same scale.
        if distance(root, guess, floor=unstable) < distance(unstable, guess, floor=root):
            return root
        if not balance.model.dt:  # this is where the plant goes, so no other is sought
            break
    return unstable


def _with_discrete_starts(balance: Balance, z: Array, starts: Iterator[Array]) -> Iterator[Array]:
    """Add starts for a discrete model, whose samples may overshoot a root of its flow."""
    if not balance.model.dt:
        return starts
    return chain([iterated_start(balance, z)], starts, random_starts(balance))


def _washed_out(balance: Balance, z: Array) -> Array:
    """Mark the states that are zero only because there is none of them, and would grow."""
    n = len(balance.moving)
    J = balance.jacobian(z)[balance.moving]
    absent = (z == 0) & (np.arange(len(z)) < n)
    for _ in range(len(z)):  # keep those that nothing outside the group feeds
        absent[:n] &= ~J[:, ~absent].any(axis=1)
    block = J[np.ix_(absent[:n], absent)]
    # Populations can only add to each other, and each has a rate of growth or decay of its own.
    are_populations = (block - np.diag(block.diagonal()) >= 0).all() and block.diagonal().all()
    if absent.all() and len(z) > 1 and not (balance.low == 0).all():
        are_populations = False  # the origin of a mechanical system, say
    grows = len(block) > 0 and np.linalg.eigvals(block).real.max() > 0
    return absent if are_populations and grows else np.zeros_like(absent)


def _died_out(balance: Balance, z: Array) -> bool:
    """Whether something is gone at z, and the rest could have stopped anywhere.

    Only a run tells where it does stop: how many an epidemic spares, say.
    """
    if balance.fix or balance.free or balance.model.dt or not (balance.guess[z == 0] > 0).any():
        return False
    if point_at(balance, z).internal.unstable_poles(_GROWING):
        return False
    # Look for more poles at zero than the conservation laws and the unread states explain.
    sinks = unread_states(balance.model.internal.equations, outputs=())
    others = [i for i, name in enumerate(balance.names) if name not in sinks]
    sizes = np.abs(np.linalg.eigvals(balance.jacobian(z)[balance.moving][np.ix_(others, others)]))
    at_zero = np.count_nonzero(sizes <= _GROWING * sizes.max(initial=0.0))
    return bool(at_zero > len(balance.conserved) - balance.conserved_through(sinks))


def _starts(balance: Balance, start: Array) -> Iterator[Array]:
    """Yield starting points for Newton's method, best first."""
    for state in simulated_starts(balance, start):
        yield state
        start = state
    if balance.fix:
        reached = _homotopy_start(balance, start)
        if reached is not None:
            yield reached
    yield least_imbalance(balance, start)
    yield from table_starts(balance, balance.guess)
    yield from random_starts(balance)


def _homotopy_start(balance: Balance, z: Array) -> Array | None:
    """Move the fixed values in steps from the plant's own rest, and return the last root found."""
    unfixed = Balance(with_values(balance.model, balance.named(z)), {}, ())
    rest = chosen_root(unfixed, guessed=False)
    if rest is None:
        return None
    point = point_at(unfixed, rest)
    origin = {name: point[name] for name in balance.fix}
    done = 0.0
    stride = _FIRST_STRIDE
    while done < 1 and stride > _SHORTEST_STRIDE:
        share = min(done + stride, 1.0)
        fix = {k: (1 - share) * origin[k] + share * target for k, target in balance.fix.items()}
        stage = Balance(with_values(point.model, fix), fix, balance.free)
        root = newton(stage, stage.guess, _STAGE_ITERATIONS)
        if root is None:
            stride /= _SHRINK
        else:
            point = point_at(stage, root)
            done = share
            stride *= _GROW
    return unknowns_at(balance, point)


@np.errstate(all="ignore")
def no_root_error(balance: Balance) -> DesignError:
    """Return the error that names the worst equation at the least imbalance, with a remedy."""
    z = least_imbalance(balance, balance.guess)
    F = balance.imbalance(z).F
    worst = int(np.argmax(balance.residuals(z)))
    name = balance.equations[worst]
    what = f"the rate of {name}" if worst < len(balance.model.initial) else f"the error in {name}"
    values = (f"{k} = {v:.6g}" for k, v in zip(balance.names, z))
    where = f", where {listing(values, 6)}" if len(z) else ""
    to_bound = np.abs([z - balance.low, z - balance.high]).min(axis=0)
    stuck = to_bound < _AT_A_BOUND * balance.typical
    if not np.isfinite(F).all():
        remedy = "The equations cannot be evaluated there, so give initial values or a guess."
    elif len(balance.fix) > len(balance.free):
        remedy = (
            f"With {count(len(balance.fix), 'value')} fixed, name as many inputs in free, "
            f"from: {listing(balance.model.inputs)}."
        )
    elif stuck.any():
        remedy = f"The bounds of {listing(np.array(balance.names)[stuck])} are in the way."
    else:
        remedy = "Check the parameters and the signs of the terms, or give a better guess."
    return DesignError(
        f"no equilibrium of {balance.model.name!r} was found. The least residual leaves {what} "
        f"at {F[worst]:.6g}{where}. {remedy}"
    )
