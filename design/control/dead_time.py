"""What a design on a Padé model must show: the order, and stability with the exact dead time."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.support.checks import Check
from ...symbolic.support.errors import DesignError, warn
from ..analysis.linear import Linear
from ..analysis.single_loop import loop_stability_check
from .design import verified

_EXACT_CHECK = "slowest pole with the exact dead time"
_LEAST_SHARE = 0.5  # of the designed decay rate; a loop that takes twice as long is another design


def dead_time_checks(
    system: Linear, controller: Callable[[], Model], poles: Array, degree: float = 0.0
) -> tuple[Check, ...]:
    """Return the checks of a controller, which is built only if the plant has a dead time.

    ``poles`` are those that it was designed to give.
    """
    if not (system.point and system.point.model.internal.equations.delays):
        return ()
    exact = Check.below(
        _EXACT_CHECK, loop_stability_check(system.point, controller()).value, 0 - degree
    )
    advice = "Ask for a slower loop, or design on linearize(point, pade=...) of a higher order."
    checks = verified(*system.pade_checks, exact, advice=advice)
    designed = system.growth(poles).max()
    is_approximate = system.pade_checks or system.pade_order
    if is_approximate and exact.value > _LEAST_SHARE * designed:
        warn(
            f"with the exact dead time, the loop's slowest pole is at {exact.value:.3g}, not "
            f"at {designed:.3g}. {advice}"
        )
    return checks


def with_delay_poles(system: Linear, poles: ArrayLike) -> ArrayLike:
    """Return the wanted poles, and those of the Padé models if only the plant's own are given."""
    n = len(system.plant_states)
    try:
        given = np.array(poles, dtype=complex).ravel()
    except (TypeError, ValueError, OverflowError):
        return poles  # pole_list says what is wrong
    if not system.delay_states or len(given) == len(system.states):
        return poles
    if len(given) != n:
        raise DesignError(
            f"{len(given)} poles are given. Give {n} for the plant's own states, or "
            f"{len(system.states)} with those of its dead times."
        )
    return np.r_[given, np.linalg.eigvals(system.A[n:, n:])]
