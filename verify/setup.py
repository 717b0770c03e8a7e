"""A simulation's arguments, checked and made into a task for the solver."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..codegen.solver.driver import integrate
from ..codegen.solver.program import program
from ..codegen.solver.sampling import sampling_of
from ..codegen.solver.task import METHODS, Outcome, Series, Task
from ..design.control.bumpless import bumpless
from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.closed_loop import Loop, close_loop
from ..symbolic.model import Model, values_of, with_values
from ..symbolic.names import Array, Name, Values, numbers, positive
from ..symbolic.support.errors import ModelError
from .instruments import START_EVENT, instrumented
from .recording import Firing, Recording
from .run import Run
from .sensor import Sensor
from .signals import Formula, Signal, at_samples, bind

POINTS = 2001  # outputs of a run for which only the span of time is given
_MOST_SAMPLES = 2e9  # more would take minutes at the least, and suggest a dt in the wrong unit
_MOST_OUTPUTS = 10**8  # a range takes no memory, but its run would
_SMALLEST_RTOL = 1e-14  # some fifty roundings of a double; no step can be held to less


@dataclass(frozen=True)
class Setup:
    """A simulation with every argument checked, ready to run."""

    loop: Loop
    signals: dict[str, Signal]
    task: Task
    x0: Array
    values: Array  # inputs, then parameters
    start: dict[str, float]  # every state, those of an external controller too
    earlier_setpoints: Mapping[str, float]  # as in a Recording

    def run(self) -> Run:
        """Return the run, or raise the error that ended it."""
        return self.finish(self.outcome())

    def outcome(self) -> Outcome:
        """Integrate, as a batch of one. A failure is returned, not raised."""
        return next(integrate(self.task, self.x0[None], self.values[None]))

    def finish(self, outcome: Outcome) -> Run:
        """Return the run that an outcome of this setup holds, or raise its error."""
        if outcome.error:
            raise outcome.error
        columns = dict(zip(self.task.program.columns, outcome.table.T))
        labels = [event.label for event in self.task.program.events]
        log = [(t, int(index)) for t, index in outcome.log.tolist()]
        fired = [(t, index) for t, index in log if index >= 0 and labels[index] != START_EVENT]
        recording = Recording(
            t=self.task.times,
            loop=self.loop,
            columns=columns,
            signals=self.signals,
            events=tuple(Firing(t, labels[index]) for t, index in fired),
            missed=tuple(labels[-1 - index] for _, index in log if index < 0),
            dt=self.task.dt,
            start=dict(zip(self.task.program.states, self.x0.tolist())),
            earlier_setpoints=self.earlier_setpoints,
        )
        return Run(internal=recording, statistics=outcome.statistics)

    def with_values(self, changes: Mapping[str, float]) -> Setup:
        """Return the setup with other initial states, inputs and parameters of the loop."""
        if not changes:
            return self
        code = self.task.program
        for name in changes.keys() & self.signals.keys() & code.equations.in_dead_times:
            changes = {**changes, name: _constant(self.signals[name], changes[name])}
        x0, values = self.x0.copy(), self.values.copy()
        for name, value in changes.items():
            if name in code.states:
                x0[code.states.index(name)] = value
            elif name in code.names:
                values[code.names.index(name)] = value
        loop = replace(
            self.loop,
            model=with_values(self.loop.model, changes),
            plant=with_values(self.loop.plant, changes),
        )
        return replace(self, loop=loop, x0=x0, values=values)


def prepare(
    plant: Model,
    controller: Model | None,
    t: ArrayLike,
    initial: Values | OperatingPoint | None = None,
    signals: Values | None = None,
    dt: float | None = None,
    rtol: float = 1e-6,
    atol: float | Values | None = None,
    method: str = "auto",
    external: bool = False,
    sensors: Mapping[Name, Sensor] | None = None,
    loads: Values | None = None,
) -> Setup:
    """Check the arguments of ``simulate``, and return the setup that they describe.

    With ``external``, the loop leaves the controller's samples to compiled code that is called
    through the task's ``hook``.
    """
    loop = close_loop(plant, controller, sampled=dt is not None)
    times = output_times(t)
    if method not in METHODS:
        raise ModelError(f"the method is one of {', '.join(METHODS)}, not {method!r}.")
    if not _SMALLEST_RTOL <= positive(rtol, "rtol") < 1:
        raise ModelError(f"rtol must lie between {_SMALLEST_RTOL:g} and 1, not {rtol:g}.")
    dt = loop.sample_time(dt)
    end = times[-1]
    if dt and end / dt > _MOST_SAMPLES:
        raise ModelError(f"dt = {dt:g} would take {end / dt:.3g} samples to reach t = {end:g}.")

    plain = loop.sampled_at(dt)
    loop, own_signals = instrumented(plain, sensors, loads, end, dt)
    model = loop.model
    bound = bind(own_signals, model) | bind(signals, model)
    constant: set[str] = set()
    if bound.keys() & model.internal.equations.in_dead_times:
        loop, constant = _with_dead_times_set(loop, bound)
        model = loop.model
    if dt and loop.plant.dt:
        bound = {name: at_samples(signal, dt, end) for name, signal in bound.items()}
    driven = tuple(sorted(bound.keys() - constant))
    formulas = tuple((k, s.expression) for k in driven if isinstance(s := bound[k], Formula))
    sampling = sampling_of(loop, external) if dt else None
    code = program(model.internal.equations, driven, sampling, formulas=formulas)

    resting = _before_start(loop, initial, bound) if code.is_hybrid or loop.late else {}
    earlier_setpoints = {}
    if isinstance(initial, OperatingPoint):
        earlier_setpoints = _setpoints_at(initial, loop)
        initial = _bumpless_start(initial, plain, bound)
    start = model.initial.by_name | numbers(initial, model.initial, "state")
    task = Task(
        program=code,
        start=0.0,
        times=times,
        signals=[_series(bound[name]) for name in driven],
        dt=dt,
        rtol=rtol,
        atol=_absolute_tolerances(atol, code.states),
        method=method,
        bounds=model.bounds.by_name,
        resting=resting,
        hidden={name: value for name, value in start.items() if name not in code.state_nodes},
    )
    return Setup(
        loop=loop,
        signals=bound,
        task=task,
        x0=np.array([start[name] for name in code.states]),
        values=np.array([*model.inputs.values(), *model.parameters.values()]),
        start=start,
        earlier_setpoints=earlier_setpoints,
    )


def _before_start(
    loop: Loop, initial: Values | OperatingPoint | None, driven: Collection[str]
) -> dict[str, float]:
    """Return the commands before a run and, if it starts at a point, what signals were there."""
    nominal = values_of(loop.plant)
    held = {}
    if isinstance(initial, OperatingPoint):
        nominal |= values_of(initial.model)
        held = {name: nominal[name] for name in loop.plant.inputs if name in loop.model.inputs}
        held |= {name: nominal[name] for name in loop.plant.parameters if name in driven}
        held |= _setpoints_at(initial, loop)
    states = loop.controller.states if loop.controller else ()
    return held | {name: nominal[name] for name in loop.commands if name not in states}


def _setpoints_at(point: OperatingPoint, loop: Loop) -> dict[str, float]:
    """Return the set points that hold the plant at this point."""
    known = point.model.internal.equations.names
    return {
        setpoint: point[output]
        for output, setpoint in loop.setpoints.items()
        if output in known and setpoint in loop.model.inputs
    }


def _with_dead_times_set(loop: Loop, signals: Mapping[str, Signal]) -> tuple[Loop, set[str]]:
    """Return the loop with each constant signal for a dead time as a value, and their names."""
    eq = loop.model.internal.equations
    values = {
        name: _constant(signal, loop.model.parameters[name])
        for name, signal in signals.items()
        if name in eq.in_dead_times
        and not isinstance(signal, Formula)
        and not np.ptp(signal.values)
    }
    controller = loop.controller and with_values(loop.controller, values)
    model, plant = with_values(loop.model, values), with_values(loop.plant, values)
    return replace(loop, model=model, plant=plant, controller=controller), set(values)


def _constant(signal: Signal, nominal: float) -> float:
    return float(signal.values[0]) * (nominal if signal.relative else 1.0)


def output_times(t: ArrayLike) -> Array:
    """Return the output times for an end time, a tuple ``(first, last)`` or a list of times."""
    if not np.iterable(t):
        return np.linspace(0.0, positive(t, "the end time t"), POINTS)
    if isinstance(t, range) and t[_MOST_OUTPUTS:]:  # len() overflows on a huge range
        raise ModelError(f"t has more than {_MOST_OUTPUTS:,} output times. Give fewer.")
    try:
        times = np.array(t, dtype=float)
    except (TypeError, ValueError):
        times = np.empty(0)  # refused next
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise ModelError("t must be an end time or a list of finite output times.")
    if times[0] < 0 or times[-1] <= 0 or (times[1:] < times[:-1]).any():
        raise ModelError("the output times t must rise, from zero or later.")
    if isinstance(t, tuple) and len(t) == 2:
        return np.linspace(times[0], times[1], POINTS)
    return times


def _bumpless_start(
    point: OperatingPoint, loop: Loop, signals: dict[str, Signal]
) -> dict[str, float]:
    """Return the point's states, and those that start the controller there without a bump."""
    start = dict(point.model.initial.items())
    if loop.controller:
        nominal = loop.controller.parameters
        at_time_zero = {}
        for name, signal in signals.items():
            if name in nominal:
                value = float(signal(0.0))
                at_time_zero[name] = value * nominal[name] if signal.relative else value
        start |= bumpless(with_values(loop.controller, at_time_zero), point, signals)
    return start


def _series(signal: Signal) -> Series:
    return Series(
        signal.times, signal.values, holds=signal.kind == "hold", relative=signal.relative
    )


def _absolute_tolerances(atol: float | Values | None, states: tuple[str, ...]) -> Array | None:
    """Return ``atol`` for each state, with NaN where the solver is to choose."""
    if atol is None:
        return None
    if not hasattr(atol, "items"):
        return np.full(len(states), positive(atol, "atol"))
    by_state = numbers(cast(Values, atol), states, "state")
    given = {name: positive(value, "atol") for name, value in by_state.items()}
    return np.array([given.get(name, np.nan) for name in states])
