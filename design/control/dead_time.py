"""What a design on a Padé model must show: the order, and stability with the exact dead time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.model import Model
from ...symbolic.support.checks import Check
from ..analysis.linear import Linear
from ..analysis.single_loop import loop_stability_check
from .design import verified

_EXACT_CHECK = "slowest pole with the exact dead time"


def dead_time_checks(system: Linear, controller: Callable[[], Model]) -> tuple[Check, ...]:
    """Return the checks of a controller, which is built only if the plant has a dead time."""
    if not (system.delay_states and system.point):
        return ()
    exact = replace(loop_stability_check(system.point, controller()), name=_EXACT_CHECK)
    advice = "Ask for a slower loop, or design on linearize(point, pade=...) of a higher order."
    return verified(*system.pade_checks, exact, advice=advice)


def with_delay_poles(system: Linear, poles: ArrayLike) -> ArrayLike:
    """Return the wanted poles, and those of the Padé models if only the plant's own are given."""
    n = len(system.plant_states)
    try:
        given = np.array(poles, dtype=complex).ravel()
    except (TypeError, ValueError, OverflowError):
        return poles  # pole_list says what is wrong
    if not system.delay_states or len(given) != n:
        return poles
    return np.r_[given, np.linalg.eigvals(system.A[n:, n:])]
