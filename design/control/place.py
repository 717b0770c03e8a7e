"""Pole placement, with its result checked."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.names import Array
from ...symbolic.support.checks import Check
from ...symbolic.support.display import figure
from ...symbolic.support.errors import DesignError, ModelError, warn
from ..analysis.linear import Linear
from ..analysis.linearize import System, as_linear
from ..analysis.modes import Scaled, each_scaled, uncontrollable_error, uncontrollable_modes
from ..linalg.eigenvalues import balanced, sorted_poles
from ..linalg.overflow import refuses_overflow
from ..linalg.scaling import as_given, by_response, unit_free
from .dead_time import with_delay_poles
from .design import origin_of, verified
from .state_feedback import FeedbackRecord, StateFeedback, checked_on_dead_time

POLE_TOLERANCE = 1e-6  # the largest relative error in the poles that a design may have
_SMALL_MISS = POLE_TOLERANCE / 100  # so far within the limit that no other gain need be tried
_CLUSTER = 0.02  # relative distance; rounding scatters a ninefold pole this far

# Poles that were computed, as by np.roots, are real or conjugate only to within rounding.
_REAL = 1e-12  # an imaginary part below this share of the pole is dropped
_CONJUGATE = 1e-9  # relative distance

# A mode that cannot be moved counts as asked for if a pole is this near it.
_COPIED_POLE = 1e-5  # of the mode, so that its six printed digits will do
_ZERO_POLE = 1e-12  # of the largest entry of A, for a mode that is zero but for rounding

_DEPENDENT_INPUT = 1e-12  # of B's largest singular value; a smaller one is rounding
_MOST_STATES_FOR_ROBUST = 30  # SciPy's iteration is too slow for more
_NO_RANK_TEST = 1e-300  # SLICOT's tolerance; the uncontrollable part has been taken out already


class Placement(NamedTuple):
    """A gain, the poles of ``A - B K``, and the check that they are those asked for."""

    K: Array
    poles: Array
    check: Check


@refuses_overflow
def place(system: System, poles: ArrayLike) -> StateFeedback:
    """Return a gain of ``u = -K x`` that gives the closed loop these poles.

    Here x and u are deviations from the operating point. With several inputs the gain is not
    unique, and one whose poles are insensitive to errors is tried first. The poles of the result
    are computed again, and must match to a relative 1e-6. An unstable pole gives a warning.

    Parameters
    ----------
    system : OperatingPoint, control.StateSpace or control.TransferFunction
        The plant, continuous or discrete.
    poles : array_like
        One for each state, with complex ones in conjugate pairs; in the z-plane for a discrete
        system. They may repeat. A mode that the inputs cannot move must be among them.

    Returns
    -------
    StateFeedback
        With the gain ``K``, the ``poles`` achieved and the ``controller``.

    Raises
    ------
    DesignError
        If the number of poles is wrong, one lacks its conjugate, a mode that cannot be moved is
        not among them, or the result misses them.
    ModelError
        If a pole is not a finite number.

    References
    ----------
    J. Kautsky, N. K. Nichols and P. Van Dooren, "Robust pole assignment in linear state
    feedback", International Journal of Control 41, 1985.

    A. L. Tits and Y. Yang, "Globally convergent algorithms for robust pole assignment by state
    feedback", IEEE Transactions on Automatic Control 41, 1996.

    A. Varga, "A Schur method for pole assignment", IEEE Transactions on Automatic Control 26, 1981.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> mass = control.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    >>> sl.place(mass, [-2, -2]).K.round(6)
    array([[4., 4.]])
    """
    plant = as_linear(system).for_feedback("place")
    poles = with_delay_poles(plant, poles)
    placed = assign_poles(plant, poles)
    origin = origin_of("place", plant, poles=pole_list(poles, len(plant.A)))
    feedback = StateFeedback(
        K=placed.K,
        poles=placed.poles,
        checks=(placed.check,),
        internal=FeedbackRecord(system=plant, origin=origin),
    )
    return checked_on_dead_time(feedback)


def pole_list(given: ArrayLike, length: int, what: str = "poles") -> Array:
    """Return a user's poles sorted: the real ones, then each complex one and its conjugate."""
    try:
        poles = np.array(given, dtype=complex).ravel()
    except (TypeError, ValueError, OverflowError):
        poles = np.array([np.nan])
    if not np.isfinite(poles).all():
        raise ModelError(f"the {what} must be a list of finite numbers, not {given!r}.")
    if len(poles) != length:
        raise DesignError(f"{length} {what} are needed, and {len(poles)} are given.")

    poles = np.where(np.abs(poles.imag) < _REAL * np.abs(poles), poles.real, poles)
    upper = np.sort_complex(poles[poles.imag > 0])
    mirrored = np.sort_complex(poles[poles.imag < 0].conj())
    if len(upper) != len(mirrored) or not np.allclose(upper, mirrored, rtol=_CONJUGATE, atol=0):
        lone = next(p for p in poles if (poles == p).sum() != (poles == p.conjugate()).sum())
        raise DesignError(
            f"{figure(lone)} is given without its conjugate. A real gain cannot split a pair."
        )
    real = np.sort(poles[poles.imag == 0].real)
    pairs = np.column_stack([upper, upper.conj()]).ravel()
    return np.concatenate([real, pairs])


def pole_error(achieved: Array, wanted: Array, floor: float = 0.0) -> float:
    """Return the largest relative distance between two sets of poles.

    Rounding scatters a k-fold pole by its k-th root, so close poles are compared as a group,
    through the coefficients of their polynomial. The distance from a pole at zero is relative to
    the largest pole or, if all are zero, to ``floor``.
    """
    from scipy.optimize import linear_sum_assignment

    if not len(wanted):
        return 0.0
    distances = np.abs(wanted[:, None] - achieved)
    if not np.isfinite(distances).all():
        return np.inf
    _, partners = linear_sum_assignment((distances / (distances.max() or 1.0)) ** 2)
    achieved = achieved[partners]

    size_of_zero = np.abs(wanted).max() or floor or 1.0
    sizes = np.where(wanted == 0, size_of_zero, np.abs(wanted))
    worst = 0.0
    for pole, size in zip(wanted, sizes):
        cluster = np.abs(wanted - pole) <= _CLUSTER * size
        got = np.poly((achieved[cluster] - pole) / size)
        asked = np.poly((wanted[cluster] - pole) / size)
        worst = max(worst, float(np.nan_to_num(np.abs(got - asked).max(), nan=np.inf)))
    return worst


def assign_poles(system: Linear, poles: ArrayLike, dual: bool = False) -> Placement:
    """Return a verified gain for these poles. ``dual`` words the refusals for an observer."""
    wanted = pole_list(poles, len(system.A))
    size_of_A = float(np.abs(balanced(system.A)[0]).max(initial=0.0))
    movable, fixed = _split_poles(system, wanted, size_of_A, dual)
    expected = np.array([*movable, *fixed])
    targets = pole_list(movable, len(movable))

    least_miss, best_K, best_poles = np.inf, np.zeros(system.B.T.shape), wanted
    with np.errstate(all="ignore"):  # a gain that overflows is passed over
        for K in _candidate_gains(system, targets):
            closed = system.A - system.B @ K
            if not np.isfinite(closed).all():
                continue
            achieved = sorted_poles(closed)
            distance = pole_error(achieved, expected, floor=size_of_A)
            if distance < least_miss:
                least_miss, best_K, best_poles = distance, K, achieved
            if least_miss < _SMALL_MISS:
                break

    check = Check.at_most("miss of the poles", least_miss, POLE_TOLERANCE)
    advice = "These poles are too sensitive to rounding. Move fewer of them, or use lqr or kalman."
    verified(check, advice=advice)
    if (system.growth(wanted) > 0).any():
        warn("one of the poles that were asked for is unstable.")
    return Placement(K=best_K, poles=best_poles, check=check)


def _split_poles(
    system: Linear, wanted: Array, size_of_A: float, dual: bool
) -> tuple[list[complex], list[complex]]:
    """Return the poles that are left to place, and the modes that no gain can move."""
    movable, fixed = list(wanted), []
    for mode in uncontrollable_modes(system):
        nearest = min(movable, key=lambda pole: abs(pole - mode.pole))
        if abs(nearest - mode.pole) > _COPIED_POLE * abs(mode.pole) + _ZERO_POLE * size_of_A:
            error = uncontrollable_error(mode, system, dual)
            raise DesignError(f"{error} Or keep {figure(mode.pole)} among the poles.")
        movable.remove(nearest)
        fixed.append(mode.pole)
    return movable, fixed


def _candidate_gains(system: Linear, poles: Array) -> Iterator[Array]:
    """Yield gains that should place the controllable part's poles, from one scaling after another.

    With several inputs the gain depends on the scaling, so their order is part of the result.
    """
    for scaled in each_scaled(system, methods=(unit_free, by_response, as_given)):
        yield from _gains_in_scaling(scaled, poles)


def _gains_in_scaling(scaled: Scaled, poles: Array) -> Iterator[Array]:
    """Yield gains in the system's own units, if one state is controllable for each pole."""
    controllable, scaling = scaled.controllable(), scaled.scaling
    targets = (poles - scaled.shift) / scaling.rate
    if controllable.order == len(poles) and np.isfinite(targets).all():
        V = controllable.Z[:, : controllable.order]
        for gain in _gains(V.T @ scaled.A @ V, V.T @ scaled.B, targets):
            yield scaling.inputs[:, None] * (gain @ V.T) / scaling.states


def _gains(A: Array, B: Array, poles: Array) -> Iterator[Array]:
    """Yield SciPy's robust gain where there is a choice, then Varga's, which takes any poles."""
    from slycot import sb01bd
    from slycot.exceptions import SlycotError

    n = len(A)
    if not n:
        yield B.T  # an empty gain
        return

    # Both methods get m independent inputs of size one in place of the real ones.
    U, singular, directions = np.linalg.svd(B, full_matrices=False)
    m = int(np.count_nonzero(singular > _DEPENDENT_INPUT * singular[0]))
    B = U[:, :m]
    to_real_inputs = directions[:m].T / singular[:m]

    gains = []
    with warnings.catch_warnings(action="ignore"):  # each gain is judged by its poles
        if m > 1 and n <= _MOST_STATES_FOR_ROBUST:
            from scipy.signal import place_poles

            with contextlib.suppress(ValueError, np.linalg.LinAlgError):
                robust = place_poles(A, B, poles if poles.imag.any() else poles.real)
                gains.append(robust.gain_matrix)
        with contextlib.suppress(SlycotError):
            # SLICOT leaves alone the eigenvalues left of alpha, and gives the F of A + B F.
            alpha = np.linalg.eigvals(A).real.min() - 1.0
            F = sb01bd(n, m, n, alpha, A, B, poles.astype(complex), "C", _NO_RANK_TEST)[5]
            gains.append(-F)
    for gain in gains:
        yield to_real_inputs @ gain
