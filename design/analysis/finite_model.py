"""The finite linear model of a plant with dead time, and the check of its order."""

from typing import NamedTuple

import numpy as np

from ...symbolic.model import values_of
from ...symbolic.support.checks import Check
from ..linalg.delta_system import DeltaSystem, continuous_poles
from ..linalg.pade import least_order, pade, phase_error, samples_in
from ..linalg.system_poles import loop_reach
from ..steady_state.linearization import slopes, system_of
from ..steady_state.operating_point import OperatingPoint, matrices_of

# A model's phase must be right as far as a loop is likely to act. A loop through a dead time loses
# its margin at one or two radians of lag, and few are made ten times as fast as their plants.
_PHASE_TOLERANCE = 1e-3  # radians
_LAG = 5.0  # radians
_SPEED = 10  # times the fastest pole
_LEAST_ORDER = 2  # the first is poor as soon as a loop is faster than was foreseen
_NEGLIGIBLE_LAG = 1e-4  # radians; states for such a dead time would only make a design stiff
MOST_ORDER = 40
_FEW_SAMPLES = 20  # a discrete plant's dead time of no more is written out exactly


class FiniteModel(NamedTuple):
    """A system without dead times. The states that stand for them come last."""

    system: DeltaSystem
    added: tuple[str, ...]  # names for those states
    checks: tuple[Check, ...]  # one for each length of dead time whose order was chosen here


def exact_system(point: OperatingPoint, more_inputs: tuple[str, ...] = ()) -> DeltaSystem:
    """Return the linearisation at a point, with its dead times."""
    eq, values = point.model.internal.equations, values_of(point.internal.closed_side)
    matrices_of(point)  # names any slope that is not finite
    found = slopes(eq, values, (*point.inputs, *more_inputs), point.outputs)
    return system_of(eq, values, found, point.model.dt)


def finite_model(exact: DeltaSystem, order: int | None) -> FiniteModel:
    """Return the system with a Padé model for each dead time, by default of the order it needs."""
    dt, reach = exact.dt, loop_reach(exact)
    poles = continuous_poles(np.linalg.eigvals(exact.A), dt)
    speed = np.abs(poles).max(initial=0.0)
    resonance = np.abs(poles[np.abs(poles.imag) > np.abs(poles.real)]).max(initial=0.0)
    orders, checks = {}, []
    for length in sorted(set(exact.lengths)):
        omega = min(_LAG / length, _SPEED * speed or np.inf)
        omega = max(omega, min(max(reach.get(length, 0.0), resonance), MOST_ORDER / length))
        needed = max(least_order(length, dt, omega, _PHASE_TOLERANCE, MOST_ORDER), _LEAST_ORDER)
        is_short = samples_in(length, dt) <= _FEW_SAMPLES
        needed = 0 if omega * length <= _NEGLIGIBLE_LAG else needed
        orders[length] = order or (_FEW_SAMPLES if is_short else needed)
        if not order and orders[length] < samples_in(length, dt):
            name = (
                f"dead time {length:g} by Padé of order {orders[length]}: "
                f"phase error up to the frequency {omega:.3g}"
            )
            error = phase_error(length, orders[length], dt, omega)
            checks.append(Check.at_most(name, error, _PHASE_TOLERANCE))
    models = [pade(length, orders[length], dt) for length in exact.lengths]
    added = [f"delay{i}_{k + 1}" for i, one in enumerate(models, 1) for k in range(len(one.A))]
    return FiniteModel(exact.replacing(dict(enumerate(models))), tuple(added), tuple(checks))
