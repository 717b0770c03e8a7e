"""Simulation of a plant, alone or with its controller."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..codegen.solver.driver import integrate
from ..codegen.solver.program import Sampling, program
from ..codegen.solver.task import METHODS, Outcome, Series, Task
from ..codegen.solver.tolerances import is_below_rounding
from ..design.analysis.sampled_gain import warn_of_changed_gain
from ..design.control.bumpless import bumpless
from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.closed_loop import Loop, close_loop
from ..symbolic.model import Model, bounds_of, with_values
from ..symbolic.names import Array, Values, numbers, positive
from ..symbolic.support.errors import ModelError, warn
from .recording import Recording
from .run import Run
from .signals import Signal, bind

POINTS = 2001
_MOST_SAMPLES = 2e9
_MOST_OUTPUTS = 10**8  # a range takes no memory, but its run would


def simulate(
    plant: Model,
    controller: Model | None = None,
    *,
    t: Any,
    initial: Values | OperatingPoint | None = None,
    signals: Values | None = None,
    dt: float | None = None,
    rtol: float = 1e-6,
    atol: float | Values | None = None,
    method: str = "auto",
) -> Run:
    """Run the nonlinear plant from time zero.

    Parameters
    ----------
    t
        An end time or a tuple ``(first, last)``, for 2001 even outputs; or the output times.
    initial
        States by name, over the models' own. An operating point starts the plant there and the
        controller without a bump; a set point whose signal starts elsewhere then makes a step.
    signals
        A Signal or a number for any parameter or free input.
    dt
        Samples the controller: what it reads and gives is held for ``dt``.
    rtol, atol
        The error allowed in a step. ``atol`` is a number, or numbers by state. The default is
        ``rtol / 1000``, times the state's size if that is below one.
    method
        ``"auto"``, ``"explicit"``, ``"stiff"`` or ``"scipy"``.

    Raises
    ------
    SimulationError
        On NaN, blow-up or a stalled step, with the state and the time.
    """
    setup = prepare(plant, controller, t, initial, signals, dt, rtol, atol, method)
    if controller and setup.task.dt:
        warn_of_changed_gain(controller, setup.task.dt)
    run = setup.run()
    warn_of_doubts(run)
    if run.statistics.stiff_steps and is_below_rounding(setup.task, setup.x0, setup.values):
        _warn_of_rounding(setup, run)
    return run


@dataclass(frozen=True)
class Setup:
    """A simulation with every argument checked, ready to run."""

    loop: Loop
    signals: dict[str, Signal]
    task: Task
    x0: Array
    values: Array  # inputs, then parameters
    start: dict[str, float]  # every state, those of an external controller too

    def run(self) -> Run:
        return self.finish(next(integrate(self.task, self.x0[None], self.values[None])))

    def with_values(self, values: Mapping[str, float]) -> "Setup":
        """Return the setup with other initial states, inputs and parameters of the loop."""
        if not values:
            return self
        code, loop = self.task.program, self.loop
        x0, numbers = self.x0.copy(), self.values.copy()
        for name, value in values.items():
            if name in code.states:
                x0[code.states.index(name)] = value
            elif name in code.names:
                numbers[code.names.index(name)] = value
        model, plant = with_values(loop.model, values), with_values(loop.plant, values)
        return replace(self, loop=replace(loop, model=model, plant=plant), x0=x0, values=numbers)

    def finish(self, outcome: Outcome) -> Run:
        if outcome.error:
            raise outcome.error
        task, loop = self.task, self.loop
        columns = dict(zip(task.program.columns, outcome.table.T))
        return Run(Recording(task.times, loop, columns, self.signals), outcome.statistics)


def prepare(
    plant: Model,
    controller: Model | None,
    t: Any,
    initial: Values | OperatingPoint | None = None,
    signals: Values | None = None,
    dt: float | None = None,
    rtol: float = 1e-6,
    atol: float | Values | None = None,
    method: str = "auto",
    external: bool = False,
) -> Setup:
    loop = close_loop(plant, controller)
    model, times = loop.model, output_times(t)
    if method not in METHODS:
        raise ModelError(f"the method is one of {', '.join(METHODS)}, not {method!r}.")
    if not 1e-14 <= positive(rtol, "rtol") < 1:
        raise ModelError(f"rtol must lie between 1e-14 and 1, not {rtol:g}.")
    dt, end = loop.sample_time(dt), times[-1]
    if dt and end / dt > _MOST_SAMPLES:
        raise ModelError(f"dt = {dt:g} would take {end / dt:.3g} samples to reach t = {end:g}.")
    bound = bind(signals, model)
    driven = tuple(sorted(bound))
    sampling = None
    if dt and loop.controller:
        sampling = Sampling(
            loop.controller.internal.equations, loop.controller.dt is not None, external
        )
    code = program(model.internal.equations, driven, sampling)

    if isinstance(initial, OperatingPoint):
        initial = starting_at(initial, loop, bound)
    start = model.initial.by_name | numbers(initial, model.initial, "state")
    x0 = np.array([start[name] for name in code.states])
    series = [
        Series(s.times, s.values, s.kind == "hold", s.relative) for _, s in sorted(bound.items())
    ]
    absolute = _absolute(atol, code.states)
    task = Task(code, 0.0, times, series, dt, rtol, absolute, method, bounds=model.bounds.by_name)
    values = np.array([*model.inputs.values(), *model.parameters.values()])
    return Setup(loop, bound, task, x0, values, start)


def starting_at(point: OperatingPoint, loop: Loop, signals: dict[str, Signal]) -> dict[str, float]:
    """Return the point's states, and those that start the controller there without a bump."""
    start = dict(point.model.initial.items())
    if loop.controller:
        own = loop.controller.parameters
        now = {
            k: float(s(0.0)) * (own[k] if s.relative else 1) for k, s in signals.items() if k in own
        }
        start |= bumpless(with_values(loop.controller, now), point, signals)
    return start


def output_times(t: Any) -> Array:
    if not np.iterable(t):
        return np.linspace(0.0, positive(t, "the end time t"), POINTS)
    if isinstance(t, range) and t[_MOST_OUTPUTS:]:
        raise ModelError(f"t has more than {_MOST_OUTPUTS:,} output times. Give fewer.")
    try:
        times = np.array(t, dtype=float)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise ModelError("t must be an end time or a list of finite output times.")
    if times[0] < 0 or times[-1] <= 0 or (np.diff(times) < 0).any():
        raise ModelError("the output times t must rise, from zero or later.")
    return (
        np.linspace(times[0], times[1], POINTS) if isinstance(t, tuple) and len(t) == 2 else times
    )


def _absolute(atol: Any, states: tuple[str, ...]) -> Array | None:
    if atol is None:
        return None
    if not hasattr(atol, "items"):
        return np.full(len(states), positive(atol, "atol"))
    given = {k: positive(v, "atol") for k, v in numbers(atol, states, "state").items()}
    return np.array([given.get(name, np.nan) for name in states])


def _warn_of_rounding(setup: Setup, run: Run) -> None:
    """Run again with steps that differ in their last digits, so that only the rounding changes.

    The stiff method does not iterate, so it keeps a conserved sum only to the rounding of its
    linear equations. That shows once a state has fallen some ten decades from its peak.
    """
    task = setup.task
    assert task.atol is not None
    nudged = replace(task, rtol=task.rtol * (1 + 1e-5))
    other = next(integrate(nudged, setup.x0[None], setup.values[None]))
    if other.error:
        warn(
            f"rounding decides this run. With steps that differ in their last digits, {other.error}"
        )
        return
    for name, atol, again in zip(task.program.states, task.atol, other.table.T):
        values = run[name]
        allowed = 100 * atol + max(100 * task.rtol, 0.01) * np.abs(values)
        for i in np.flatnonzero(np.abs(again - values) > allowed)[-1:]:
            warn(
                f"rounding, not the tolerance, decides {name!r}: at t = {run.t[i]:g} it is "
                f"{values[i]:.3g}, and {again[i]:.3g} with steps that differ in their last digits. "
                "Compare with method='scipy', or replace a state by the sum that conserves it."
            )
            return


def warn_of_doubts(run: Run) -> None:
    loop = run.internal.loop
    for name in loop.model.definitions.keys() & run.internal.columns.keys():
        lost = ~np.isfinite(run[name])
        if lost.any():
            warn(f"the output {name!r} is not finite at t = {run.t[lost][0]:g}.")
    for name in loop.commands:
        low, high = bounds_of(loop.plant, name)
        least, most = run[name].min(), run[name].max()
        slack = 1e-6 * max(abs(least), abs(most))
        if least < low - slack or most > high + slack:
            warn(
                f"the controller takes {name} to {least if least < low else most:g}, outside its "
                f"bounds of {low:g} to {high:g}. Saturate it with Min and Max."
            )
