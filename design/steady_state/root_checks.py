"""What kind of point a small residual marks: a pole, a false root, or one of a continuum."""

import numpy as np

from ...symbolic.names import Array
from ..linalg.eigenvalues import EPS
from .balance import TIGHT_TOLERANCE, TINY, TOLERANCE, Balance, Imbalance, scaled_rows

INFINITELY_FAR = 1e9  # times the largest typical size: a root out there has run off to infinity

# Distances from a root, relative to each unknown's size.
_BESIDE = 1e-7  # well clear of rounding, and too near for the equations to change their shape
_NEARBY = 1e-3  # far enough for a flat root to show that it is isolated
_AWAY = 0.1  # where terms that vanish at the root have their usual size
_ON_THE_BOUND = 1e-12  # this far beyond a bound is only rounding
_SAME = 1e-7  # a double root is found only to about sqrt(eps)
_SAME_FLOOR = 1e-9  # of the typical size, for an unknown near zero

_REGULAR = 1e-9  # a scaled Jacobian with no smaller singular value has an isolated root
_CORRECTIONS = 8  # Newton steps back to the continuum; from so near, a few reach rounding
_ZERO = 10 * EPS  # of an equation's terms: only rounding
_ON_THE_LINE = 1e-13  # the residual between two roots that are joined by a line of them
_GOLDEN_SECTION = 0.381966  # of that line: evenly spaced roots, as of sin(x), never lie there


def is_pole(balance: Balance, z: Array, imbalance: Imbalance) -> bool:
    """Whether an equation passes only by its steep slope, as tan(x) does at π/2.

    Beside a steep root the imbalance grows. Beside a pole it shrinks.
    """
    F, size = imbalance
    steep = np.abs(F) > TOLERANCE * (size + TINY)  # what underflows is not steep
    if not steep.any():
        return False
    beside = balance.imbalance(z * (1 + _BESIDE * _uneven(len(z)))).F
    return bool((np.abs(beside) < np.abs(F))[steep].any())


def is_true_singular_root(balance: Balance, z: Array, imbalance: Imbalance) -> bool:
    """Whether z, where the Jacobian is singular, is a root and no imbalance lost in rounding."""
    near = (np.abs(z) < INFINITELY_FAR * balance.typical.max()).all()
    exact = balance.residuals(z, imbalance=imbalance).max() <= TIGHT_TOLERANCE
    return bool(near and exact and not balance.drifts and not _underflows(balance, z))


def _underflows(balance: Balance, z: Array) -> bool:
    """Whether a smooth equation is exactly flat here, though not everywhere, like exp(-x)."""
    if balance.evaluator.switches:
        return False
    nearby = z + _NEARBY * np.maximum(np.abs(z), balance.typical) * _uneven(len(z))
    here, away = (
        abs(balance.slopes(at)).sum(axis=1) for at in (nearby, (1 + _AWAY) * balance.typical)
    )
    return bool(away[here == 0].any())


def _uneven(n: int) -> Array:
    """Return factors that all differ, so that a move by them also moves a difference of states."""
    return np.linspace(1, 2, n)


@np.errstate(all="ignore")
def is_on_continuum(balance: Balance, z: Array) -> bool:
    """Whether the root is one of a continuum, conserved quantities aside."""
    if not len(z):
        return False
    scale = np.maximum(np.abs(z), balance.typical)
    laws = scaled_rows(balance.conserved * scale)[0]
    sizes = np.nan_to_num(balance.imbalance(z + _AWAY * scale).size) + TINY

    def scaled_jacobian(z: Array) -> Array:
        J = balance.jacobian(z) * scale / sizes[:, None]
        return np.r_[np.nan_to_num(J, posinf=0, neginf=0), laws]

    _, singular, directions = np.linalg.svd(scaled_jacobian(z))
    if len(singular) == len(z) and singular[-1] > _REGULAR:
        return False
    # A double root is singular too. So step along the flat direction, and correct across it.
    flat = directions[-1]
    slack = _ON_THE_BOUND * scale
    for distance in (_NEARBY, -_NEARBY):
        other = z + distance * scale * flat
        for _ in range(_CORRECTIONS):
            F = np.r_[np.nan_to_num(balance.imbalance(other).F / sizes), np.zeros(len(laws) + 1)]
            other = other - scale * np.linalg.lstsq(np.vstack([scaled_jacobian(other), flat]), F)[0]
        inside = ((other >= balance.low - slack) & (other <= balance.high + slack)).all()
        if inside and np.abs(balance.imbalance(other).F / sizes).max() < _ZERO:
            return True
    return False


@np.errstate(all="ignore")
def is_underdetermined(balance: Balance, z: Array) -> bool:
    """Whether the free variables could move from this root, and leave it a root."""
    if len(balance.free) <= len(balance.fix):
        return False
    if not balance.equations:
        return True
    J = np.nan_to_num(balance.jacobian(z) * np.maximum(np.abs(z), balance.typical))
    J /= np.maximum(np.abs(J).max(axis=1, keepdims=True), TINY)
    in_states = J[:, : len(balance.moving)]
    rank_in_states = np.linalg.matrix_rank(in_states) if in_states.size else 0
    determined = np.linalg.matrix_rank(J) - rank_in_states
    return bool(determined < len(balance.free))


@np.errstate(all="ignore")
def is_same_root(balance: Balance, a: Array, b: Array) -> bool:
    """Whether two roots are one, or are joined by a line of roots."""
    scale = np.maximum(np.abs(a), _SAME_FLOOR * balance.typical)
    if (np.abs(a - b) <= _SAME * scale).all():
        return True
    between = a + _GOLDEN_SECTION * (b - a)
    return bool(balance.residuals(between).max(initial=0.0) < _ON_THE_LINE)
