"""Damped Newton's method on the balance equations, within their bounds.

The damping follows the natural monotonicity test of P. Deuflhard, Newton Methods for Nonlinear
Problems, 2004, which does not depend on the units of the equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...symbolic.names import Array
from ..linalg import sparse
from ..linalg.eigenvalues import EPS
from .balance import TIGHT_TOLERANCE, TOLERANCE, Balance, Imbalance, Slopes, scaled_rows
from .root_checks import is_pole, is_true_singular_root

_MOST_ITERATIONS = 150  # a triple root gains only a factor of 1.5 a step, and needs about 90
_MOST_STALLS = 4  # steps in a row that move z by no more than rounding
_DAMPINGS = 0.3 ** np.arange(8)  # the shares of a step that are tried, down to 2e-4

# The length of a step is its largest entry, relative to that unknown.
_ROUNDING_STEP = 1e-13  # moves only the last digits
_SHORT_STEP = 1e-5  # the root is this near, so a failure is due to a kink, a bound or rounding
_MOST_ERROR = 1e-3  # a point that is less certain than this is no root, however small F is
_LEAST_PROGRESS = 1.2  # steps that shrink by less than this factor have reached rounding

# Shares of an unknown's typical size, which stand in for its value where that is near zero.
_STEP_FLOOR = 1e-6  # in the length of a step
_COLUMN_FLOOR = 1e-3  # in the scaling of the Jacobian's columns
_SNAP = 1e-11  # this near a bound or zero, the unknown is tried exactly there

# For the scaled Jacobian, whose rows have a largest entry of one.
_REGULAR_PIVOT = 1e-9  # a smaller pivot may be the rounding of a conservation law's zero
_RANK_CUTOFF = 1e-13  # a singular value below this leaves room for a conservation law
_PINV_CUTOFF = 1e-14  # a step does not move along a direction that is flatter than this

_TOTALS = 1e-9  # of a conserved total's terms: its weights are themselves found numerically
_CANCELLED = 1e-14  # of an unknown: what a step to exactly zero leaves by rounding
# Shares of the distance to a bound.
_OVERSHOOT = 0.01  # a step that passes the bound by less was aimed at it
_STOP_SHORT = 0.1  # any other stops this far inside


class _Factored(NamedTuple):
    """A factored Jacobian, with the conservation laws that complete it if it is singular."""

    step: Callable[[Array, Array], Array]  # the Newton step, from z and F
    regular: bool
    laws: Array
    typical: Array  # the sizes of the unknowns, by which it was scaled


@np.errstate(all="ignore")
def newton(balance: Balance, z: Array, iterations: int = _MOST_ITERATIONS) -> Array | None:
    """Return the root that damped steps reach from z, within the bounds, or None."""
    imbalance = balance.imbalance(z)
    if not len(z):
        return z if (np.abs(imbalance.F) <= TOLERANCE * imbalance.size).all() else None
    if not balance.equations:
        return z

    last_length = np.inf
    stalls = 0
    for _ in range(iterations):
        if not np.isfinite(imbalance.F).all():
            return None
        J = balance.slopes(z)
        factored = _factor(balance, z, J)
        if factored is None:
            return None
        step = factored.step(z, imbalance.F)
        residual = balance.residuals(z, J, imbalance).max()
        scale = np.maximum(np.abs(z), _STEP_FLOOR * factored.typical)
        length = np.abs(step / scale).max()

        balanced = residual <= TOLERANCE
        if balanced and (length < _ROUNDING_STEP or length > last_length / _LEAST_PROGRESS):
            accepted = length < _MOST_ERROR and _is_acceptable(balance, factored, z, imbalance)
            return z if accepted else None
        if not balanced and length < _SHORT_STEP:
            snapped = _snapped_root(balance, factored, z)
            if snapped is not None:
                z, imbalance = snapped
                last_length = 0.0  # so that the next round judges this point, and takes no step
                continue

        # Equations that contradict each other leave z at their least squares for ever.
        stalled = not balanced and (np.abs(step) <= _ROUNDING_STEP * np.abs(z)).all()
        stalls = stalls + 1 if stalled else 0
        if stalls > _MOST_STALLS:
            return None

        last_length = length
        damped = _damped_step(balance, factored, z, step, scale, residual)
        if damped is not None:
            z, imbalance = damped
        elif length > _SHORT_STEP:
            return None
        else:  # this near, a kink or rounding fails the test, so take the whole step
            z = _move(balance, z, step)
            imbalance = balance.imbalance(z)
    return None


def _factor(balance: Balance, z: Array, J: Slopes) -> _Factored | None:
    """Factor J by LU if it is regular, and for least squares if not. None if it overflows."""
    columns = np.maximum(np.abs(z), _COLUMN_FLOOR * balance.typical)
    factor = _factor_dense if isinstance(J, np.ndarray) else _factor_sparse
    return factor(balance, z, J, columns)


def _factor_dense(balance: Balance, z: Array, J: Array, columns: Array) -> _Factored | None:
    scaled, rows = scaled_rows(J * columns)
    if not np.isfinite(scaled).all():
        return None
    if J.shape[0] == J.shape[1]:
        lu, pivots, _ = lapack.dgetrf(scaled)
        if _is_regular(balance, np.abs(lu.diagonal()).min()):
            return _without_laws(
                balance, lambda F: -columns * lapack.dgetrs(lu, pivots, F / rows)[0], regular=True
            )
    laws = balance.conserved
    if len(laws) and len(z) - np.linalg.matrix_rank(scaled, _RANK_CUTOFF) < len(laws):
        laws = laws[:0]  # the equations leave too little freedom to keep them all
    return _factor_singular(balance, z, J, laws)


def _factor_sparse(balance: Balance, z: Array, J: Slopes, columns: Array) -> _Factored | None:
    scaled, rows = sparse.scaled(J, columns)
    if not np.isfinite(scaled.data).all():
        return None
    if J.shape[0] == J.shape[1] and (lu := sparse.factored(scaled)):
        solve, least_pivot = lu
        if _is_regular(balance, least_pivot):
            return _without_laws(balance, lambda F: -columns * solve(F / rows), regular=True)
    if len(balance.conserved):  # only the dense method keeps the totals
        return _factor_dense(balance, z, balance.jacobian(z), columns)
    nearest = sparse.least_squares(scaled, _RANK_CUTOFF)
    if nearest is None:
        return None
    return _without_laws(balance, lambda F: -columns * nearest(F / rows), regular=False)


def _is_regular(balance: Balance, least_pivot: float) -> bool:
    return least_pivot > _REGULAR_PIVOT or (least_pivot > 0 and not len(balance.conserved))


def _without_laws(balance: Balance, step: Callable[[Array], Array], regular: bool) -> _Factored:
    """Return the factors whose step depends on the imbalance alone."""
    no_laws = np.empty((0, len(balance.typical)))
    return _Factored(lambda _, F: step(F), regular, no_laws, balance.typical)


def _factor_singular(balance: Balance, z: Array, J: Array, laws: Array) -> _Factored | None:
    """Factor J for least-squares steps, to the root that has the conserved totals of the guess."""
    typical = balance.typical_by_totals if len(laws) else balance.typical
    columns = np.maximum(np.abs(z), _COLUMN_FLOOR * typical)
    scaled, rows = scaled_rows(np.r_[J, laws] * columns)
    if not np.isfinite(scaled).all():
        return None
    inverse = np.linalg.pinv(scaled, _PINV_CUTOFF)
    inverse[~scaled.any(axis=0)] = 0.0  # what no equation reads keeps its value exactly

    def step(z: Array, F: Array) -> Array:
        return -columns * (inverse @ (np.r_[F, laws @ (z - balance.guess)] / rows))

    return _Factored(step=step, regular=False, laws=laws, typical=typical)


def _damped_step(
    balance: Balance, factored: _Factored, z: Array, step: Array, scale: Array, residual: float
) -> tuple[Array, Imbalance] | None:
    """Return the furthest point along the step from which the next step is shorter, or None."""
    scale = np.maximum(scale, np.abs(step))
    norm = np.linalg.norm(step / scale)
    for damping in _DAMPINGS:
        trial = _move(balance, z, damping * step)
        imbalance = balance.imbalance(trial)
        next_norm = np.linalg.norm(factored.step(trial, imbalance.F) / scale)
        if next_norm < (1 - damping / 4) * norm:  # Deuflhard's restricted test
            return trial, imbalance
        if residual <= TIGHT_TOLERANCE and np.isfinite(imbalance.F).all():
            return trial, imbalance  # F is mostly rounding, so the test says nothing
    return None


def _move(balance: Balance, z: Array, step: Array) -> Array:
    """Return ``z + step``, kept within the bounds."""
    wanted = z + step
    wanted[np.abs(wanted) < _CANCELLED * np.abs(z)] = 0.0
    clipped = np.clip(wanted, balance.low, balance.high)
    # A step far past a bound stops short of it, since washout or a singularity often lies there.
    overshoots = np.abs(wanted - clipped) > _OVERSHOOT * np.abs(z - clipped)
    return np.where(overshoots, clipped + _STOP_SHORT * (z - clipped), clipped)


def _snapped_root(
    balance: Balance, factored: _Factored, z: Array
) -> tuple[Array, Imbalance] | None:
    """Put on zero or on its bound each unknown that is nearly there, if that gives a root.

    The residual of ``x' = -x²`` is the whole of its one term at every x but zero itself.
    """
    snapped = z
    for edge in (balance.low, balance.high, np.clip(0.0, balance.low, balance.high)):
        snapped = np.where(np.abs(snapped - edge) < _SNAP * factored.typical, edge, snapped)
    if (snapped == z).all() or not _keeps_totals(balance, factored.laws, snapped):
        return None
    imbalance = balance.imbalance(snapped)
    if balance.residuals(snapped, imbalance=imbalance).max() <= TOLERANCE:
        return snapped, imbalance
    return None


def _keeps_totals(balance: Balance, laws: Array, z: Array) -> bool:
    """Whether z has the conserved totals of the guess."""
    terms = np.abs(laws) @ (np.abs(z) + np.abs(balance.guess))
    return bool((np.abs(laws @ (z - balance.guess)) <= _TOTALS * terms).all())


def _is_acceptable(balance: Balance, factored: _Factored, z: Array, imbalance: Imbalance) -> bool:
    """Whether a point with a small residual is a true root, and one that the model allows."""
    if is_pole(balance, z, imbalance):
        return False
    if factored.regular:
        # Far out on 1 - tanh(x), F is lost in rounding, which could then move the root anywhere.
        shift = factored.step(z, EPS * imbalance.size)
        is_root = (np.abs(shift) / np.maximum(np.abs(z), balance.typical)).max() < _MOST_ERROR
    else:
        is_root = is_true_singular_root(balance, z, imbalance)
    if not is_root:
        return False
    return _keeps_totals(balance, factored.laws, z) and balance.outputs_within_bounds(z)
