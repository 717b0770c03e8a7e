"""Pole placement, with its result checked."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.checks import Check
from ...symbolic.support.display import figure
from ...symbolic.support.errors import DesignError, ModelError, warn
from ..analysis.linearize import Linear, System, as_linear
from ..analysis.modes import Scaled, each_scaled, fixed_modes, immovable
from ..linalg.eigenvalues import balanced, sorted_poles
from ..linalg.overflow import refuses_overflow
from ..linalg.scaling import as_given, by_response, unit_free
from .design import origin_of, verified
from .state_feedback import FeedbackBasis, StateFeedback

MISS = 1e-6


@refuses_overflow
def place(system: System, poles: Any) -> StateFeedback:
    """Return a gain of ``u = -K x`` that gives the closed loop these poles. They may repeat.

    Raises
    ------
    DesignError
        If a mode that cannot be moved is not among them, or the result misses them.
    """
    plant = as_linear(system).for_feedback("place")
    K, achieved, check = assign(plant, poles)
    origin = origin_of("place", plant, poles=pole_list(poles, len(plant.A)))
    return StateFeedback(K, achieved, (check,), FeedbackBasis(plant, origin))


def pole_list(given: Any, length: int, what: str = "poles") -> Array:
    """Return the poles sorted, with each complex one exactly beside its conjugate."""
    try:
        poles = np.array(given, dtype=complex).ravel()
    except (TypeError, ValueError, OverflowError):
        poles = np.array([np.nan])
    if not np.isfinite(poles).all():
        raise ModelError(f"the {what} must be a list of finite numbers, not {given!r}.")
    if len(poles) != length:
        raise DesignError(f"{length} {what} are needed, and {len(poles)} are given.")
    poles = np.where(np.abs(poles.imag) < 1e-12 * np.abs(poles), poles.real, poles)
    upper, lower = np.sort_complex(poles[poles.imag > 0]), poles[poles.imag < 0].conj()
    if len(upper) != len(lower) or not np.allclose(upper, np.sort_complex(lower), 1e-9, 0):
        lone = next(p for p in poles if (poles == p).sum() != (poles == p.conjugate()).sum())
        raise DesignError(
            f"{figure(lone)} is given without its conjugate. A real gain cannot split a pair."
        )
    return np.r_[np.sort(poles[poles.imag == 0].real), np.c_[upper, upper.conj()].ravel()]


def miss(achieved: Array, wanted: Array, floor: float = 0.0) -> float:
    """Return the largest relative distance between two sets of poles.

    Rounding scatters a k-fold pole by its k-th root, so close poles are compared as a group,
    through the coefficients of their polynomial.
    """
    from scipy.optimize import linear_sum_assignment

    if not len(wanted):
        return 0.0
    distances = np.abs(wanted[:, None] - achieved)
    if not np.isfinite(distances).all():
        return np.inf
    achieved = achieved[linear_sum_assignment((distances / (distances.max() or 1.0)) ** 2)[1]]
    scale = np.where(wanted == 0, np.abs(wanted).max() or floor or 1.0, np.abs(wanted))
    worst = 0.0
    for pole, size in zip(wanted, scale):
        near = np.abs(wanted - pole) <= 0.02 * size
        got, asked = (np.poly((poles[near] - pole) / size) for poles in (achieved, wanted))
        worst = max(worst, float(np.nan_to_num(np.abs(got - asked).max(), nan=np.inf)))
    return worst


def assign(system: Linear, poles: Any, dual: bool = False) -> tuple[Array, Array, Check]:
    """Return K, the poles of ``A - B K``, and the check that they are those asked for."""
    wanted = pole_list(poles, len(system.A))
    rate = float(np.abs(balanced(system.A)[0]).max(initial=0.0))
    movable, fixed = list(wanted), []
    for mode in fixed_modes(system):
        nearest = min(movable, key=lambda pole: abs(pole - mode.pole))
        if abs(nearest - mode.pole) > 1e-5 * abs(mode.pole) + 1e-12 * rate:
            error = immovable(mode, system, dual)
            raise DesignError(f"{error} Or keep {figure(mode.pole)} among the poles.")
        movable.remove(nearest)
        fixed.append(mode.pole)

    best = (np.inf, np.zeros(system.B.T.shape), wanted)
    # With several inputs the gain depends on the scaling, so this order is part of the result.
    choices = each_scaled(system, methods=(unit_free, by_response, as_given))
    targets = pole_list(movable, len(movable))
    with np.errstate(all="ignore"):
        for K in (K for scaled in choices for K in _scaled_gains(scaled, targets)):
            if np.isfinite(closed := system.A - system.B @ K).all():
                achieved = sorted_poles(closed)
                distance = miss(achieved, np.array([*movable, *fixed]), rate)
                best = min(best, (distance, K, achieved), key=lambda trial: trial[0])
            if best[0] < MISS / 100:
                break
    advice = "These poles are too sensitive to rounding. Move fewer of them, or use lqr or kalman."
    (check,) = verified(Check.at_most("miss of the poles", best[0], MISS), advice=advice)
    if system.growth(wanted).max(initial=-1) > 0:
        warn("one of the poles that were asked for is unstable.")
    return best[1], best[2], check


def _scaled_gains(scaled: Scaled, poles: Array) -> Iterator[Array]:
    """Yield gains in the system's own units, if this scaling shows a state for each pole."""
    part, s = scaled.controllable(), scaled.scaling
    targets = (poles - scaled.shift) / s.rate
    if part.order == len(poles) and np.isfinite(targets).all():
        V = part.Z[:, : part.order]
        for gain in _gains(V.T @ scaled.A @ V, V.T @ scaled.B, targets):
            yield s.inputs[:, None] * (gain @ V.T) / s.states


def _gains(A: Array, B: Array, poles: Array) -> Iterator[Array]:
    """Yield SciPy's robust gain where there is a choice, then Varga's, which takes any poles."""
    from slycot import sb01bd
    from slycot.exceptions import SlycotError

    n = len(A)
    if not n:
        yield B.T
        return
    U, singular, directions = np.linalg.svd(B, full_matrices=False)
    m = int((singular > 1e-12 * singular[0]).sum())
    B, back = U[:, :m], directions[:m].T / singular[:m]
    with warnings.catch_warnings(action="ignore"):
        gains = []
        if m > 1 and n <= 30:
            from scipy.signal import place_poles

            with contextlib.suppress(ValueError, np.linalg.LinAlgError):
                gains.append(
                    place_poles(A, B, poles if poles.imag.any() else poles.real).gain_matrix
                )
        with contextlib.suppress(SlycotError):
            everything = np.linalg.eigvals(A).real.min() - 1.0
            gains.append(-sb01bd(n, m, n, everything, A, B, poles.astype(complex), "C", 1e-300)[5])
    yield from (back @ gain for gain in gains)
