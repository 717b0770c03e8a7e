"""Step tests on a model: how long they take, and the response of the linear or nonlinear plant."""

import itertools

import numpy as np
import scipy.linalg

from ...codegen.graph.hold import hold_integral
from ...codegen.solver.driver import integrate
from ...codegen.solver.program import program
from ...codegen.solver.sampling import Sampling
from ...codegen.solver.task import Series, Task
from ...symbolic.model import require_within_bounds
from ...symbolic.names import Array
from ..linalg.delta_system import DeltaSystem, reachable, static
from ..steady_state.operating_point import OperatingPoint, matrices_of
from .finite_model import MOST_ORDER, exact_system, finite_model

_SAMPLES = 601  # 600 intervals, so that a dead time of 1 % of the test spans several
_FEWEST_STEPS = 6  # of a discrete plant, so that a fit has more samples than unknowns
_RTOL = 1e-9  # a small step changes only the later digits of the output
_SETTLED = 0.01  # of the whole step
_EARLIEST = 0.1  # fastest time constants: the first time at which settling is tested
_LATEST = 40  # slowest time constants: exp(-40) is below rounding


def without_transport(
    point: OperatingPoint, order: int | None = MOST_ORDER
) -> tuple[DeltaSystem, float]:
    """Return a finite model of the point's one loop, less the dead time that all its paths share.

    That is returned beside it. Other dead times get Padé models of this ``order``, by default too
    good for a fit to feel.
    """
    if not point.model.internal.equations.delays:
        return DeltaSystem(*matrices_of(point), point.model.dt), 0.0
    system = exact_system(point)
    feeds, n = (system.matrix != 0).T, len(system.A)  # place n is both the input and the output
    inputs, outputs = feeds[n].copy(), feeds[:, n].copy()
    feeds[n] = feeds[:, n] = False

    def is_connected(without: int) -> bool:
        others = np.arange(len(feeds)) != without
        reaches = reachable(feeds * others * others[:, None])
        others[n] = False
        return bool(system.D[0, 0] or (inputs & others) @ reaches @ (outputs & others))

    reaches = reachable(feeds)
    shared, parts = 0.0, {}
    for k, length in enumerate(system.lengths):
        place = n + 1 + k
        if not (inputs @ reaches[:, place] and reaches[place] @ outputs):
            parts[k] = static([[0]], system.dt)  # it plays no part
        elif not feeds[place] @ reaches[:, place] and not is_connected(without=place):
            shared, parts[k] = shared + length, static([[1]], system.dt)
    return finite_model(system.replacing(parts), order).system, shared


def times_of_test(end: float, dt: float | None) -> Array:
    """Return evenly spaced times from zero, which are among a discrete plant's samples."""
    if not dt:
        return np.linspace(0, end, _SAMPLES)
    samples = max(int(np.ceil(end / dt)), _FEWEST_STEPS)
    return dt * np.arange(0, samples + 1, 1 + samples // _SAMPLES)


def _transition(system: DeltaSystem, t: float) -> Array:
    if system.dt:
        sample = np.eye(len(system.A)) + system.dt * system.A
        return np.linalg.matrix_power(sample, round(t / system.dt))
    return scipy.linalg.expm(system.A * t)


def settled_by(system: DeltaSystem, final_state: Array, gain: float) -> float:
    """Return a time by which the step response has settled.

    The response is tested at times that double, so it settles within twice the last one at which
    it has not. Half as much again shows the fit the final value.
    """
    poles = np.linalg.eigvals(system.A)
    t = system.dt or _EARLIEST / np.abs(poles).max()
    last_unsettled = t
    transition = _transition(system, t)
    while t < _LATEST / np.abs(poles.real).min():
        remaining = (system.C @ transition @ final_state)[0, 0]
        if abs(remaining) > _SETTLED * abs(gain):
            last_unsettled = t
        t = 2 * t
        transition = transition @ transition
    return 3 * last_unsettled


def linear_step_response(system: DeltaSystem, times: Array) -> Array:
    """Return the output after a unit step, exactly, at evenly spaced times from zero."""
    if system.dt:
        final_state = -np.linalg.solve(system.A, system.B)
        transition, gain = _transition(system, times[1]), system.C @ final_state + system.D
        to_go = itertools.accumulate(times[1:], lambda x, _: transition @ x, initial=final_state)
        return np.array([(gain - system.C @ x)[0, 0] for x in to_go])
    hold = hold_integral(system.A, times[1])
    x = np.zeros_like(system.B)
    outputs = []
    for _ in times:
        outputs.append((system.C @ x + system.D)[0, 0])
        x = x + hold @ (system.A @ x + system.B)
    return np.array(outputs)


def nonlinear_step_response(point: OperatingPoint, step: float, times: Array) -> Array:
    """Return the point's one output after a step in its one input."""
    (u,), (y,) = point.inputs, point.outputs
    model = point.model
    require_within_bounds(model, [(u, point[u] + step)])
    sampling = Sampling(discrete_plant=True) if model.dt else None
    code = program(model.internal.equations, (u,), sampling)
    values = np.array([[*model.inputs.values(), *model.parameters.values()]])
    # As a signal, so that a dead time still holds the input from before the step.
    stepped = Series(np.zeros(1), np.array([point[u] + step]), holds=True, relative=False)
    task = Task(code, 0.0, times, [stepped], dt=model.dt, rtol=_RTOL, bounds=model.bounds)
    outcome = next(integrate(task, np.array([[point[k] for k in code.states]]), values))
    if outcome.error:
        raise outcome.error
    return outcome.table[:, code.columns.index(y)]
