"""What an integration is asked to do, and what comes of it, whichever engine runs it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import SimulationError
from .layout import Status
from .program import Program
from .program_kernels import start_slots
from .settings import NOT_YET_SEEN

METHODS = ("auto", "explicit", "stiff", "scipy")
_BLOWN_UP = 1e9  # times a state's size at the start; a failure out there is the model's own


class Series(NamedTuple):
    """A signal."""

    times: Array
    values: Array
    holds: bool  # from one time to the next, in place of a straight line
    relative: bool  # the values are factors on the nominal one

    def between(self, factor: float, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the least and the most on pieces of time that hold no breakpoint."""
        last = np.searchsorted(self.times, low, "right")
        a = np.clip(last - 1, 0, len(self.times) - 1)  # the breakpoints on either side
        b = np.clip(last, 0, len(self.times) - 1)
        length = np.where((b > a) & (not self.holds), self.times[b] - self.times[a], np.inf)
        slope = (self.values[b] - self.values[a]) / length
        ends = factor * (self.values[a] + slope * (np.array([low, high]) - self.times[a]))
        return ends.min(axis=0), ends.max(axis=0)


class Start(NamedTuple):
    """What is one run's own."""

    x0: Array
    values: Array  # inputs, then parameters
    atol: Array
    walls: tuple[float, ...] = ()  # the place of each of the program's
    dead_times: Sequence[float] = ()  # of the program's delay lines
    past: Array | None = None  # a row for each piece of their history; see runtime/history.c


@dataclass(frozen=True)
class Task:
    """What the runs of one batch share. The signals are in the order of ``program.driven``."""

    program: Program
    start: float
    times: Array
    signals: Sequence[Series] = ()
    dt: float | None = None
    rtol: float = 1e-6
    atol: Array | None = None
    method: str = "auto"
    frozen: bool = False  # the equations see time stand at zero
    most_steps: int = 0
    hook: int | None = None  # the address of an external controller
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # the model's
    resting: Mapping[str, float] = field(default_factory=dict)  # inputs and commands before t = 0
    hidden: Mapping[str, float] = field(default_factory=dict)  # initial states that are not in x0
    truths: tuple[float, ...] = ()  # of the events' conditions, if it goes on from an earlier run

    def start_slots(self, start: Start) -> Array:
        """Return ``p`` at the start of one run."""
        code = self.program
        p = start_slots(code, start.x0, start.values, start.walls)
        p[code.p.slot_of(code.times.dt)] = self.dt or 0.0
        if code.is_hybrid or code.controller.late:  # else nothing reads them before they are set
            before = {**self.hidden, **dict(zip(code.states, start.x0)), **self.resting}
            for slot, name in enumerate(code.controller.gives, code.slots.held):
                p[slot] = before.get(name, 0.0)
        return p

    def bounds_of(self, names: Sequence[str]) -> Array:
        """Return the lower bounds of these variables, and the upper ones."""
        return np.reshape([self.bounds.get(k, (-np.inf, np.inf)) for k in names], (-1, 2)).T

    @property
    def was_true(self) -> list[float]:
        """What each event's condition counts as before the start."""
        return [*self.truths] or truths_before_start(self.program)

    def factors(self, values: Array) -> list[float]:
        """Return what each signal is multiplied by in one run."""
        places = map(self.program.names.index, self.program.driven)
        return [values[i] if signal.relative else 1.0 for i, signal in zip(places, self.signals)]

    def stops(self, values: Array) -> Array:
        """Return the switches in time, for one run's inputs and parameters."""
        switches = self.program.time_switches
        if self.frozen or not (switches.switches or switches.peaks):
            return np.empty(0)
        given = [values[self.program.value_nodes.index(node)] for node in switches.parameters]
        edges = np.array([self.start, self.times[-1]])
        if switches.follows_signals:
            turns = np.concatenate([edges, *(signal.times for signal in self.signals)])
            edges = np.unique(np.clip(turns, *edges))
        ranges = [
            partial(s.between, factor) for s, factor in zip(self.signals, self.factors(values))
        ]
        return switches.find(edges, given, ranges)

    @property
    def time_scale(self) -> float:
        """The size of time that sets how well a switch in it is located."""
        if not self.program.time_switches.switches:
            return 0.0
        return max(abs(self.start), abs(self.times[-1]))


def truths_before_start(program: Program) -> list[float]:
    """Return what each event's condition counts as before a run that follows no other."""
    by_choice = {None: NOT_YET_SEEN, True: 0.0, False: 1.0}
    return [by_choice[event.at_start] for event in program.events]


@dataclass(frozen=True)
class Statistics:
    """The work of a run. ``steps`` counts every attempt."""

    engine: str
    steps: int
    rejected: int = 0
    stiff_steps: int = 0
    pivoted: int = 0


class Failure(NamedTuple):
    """Where a run gave up: the last good time and states, and the state to blame."""

    status: Status
    t: float
    states: Array
    culprit: int


class Outcome(NamedTuple):
    """A row for each output time, with the states and then the observed values; or an error."""

    table: Array
    statistics: Statistics
    error: SimulationError | None = None
    failure: Failure | None = None
    # The time and the index of each event that fired. One that holds from the start, and would
    # have changed a state, has -1 less its index.
    log: Array = np.empty((0, 2))
    past: Array | None = None  # the history at the end, as in Start
    truths: tuple[float, ...] = ()  # whether each event's condition held at the end


def explained(failure: Failure, program: Program, start: Start) -> SimulationError:
    """Return the error that tells a user the likely cause of a failure."""
    status, t, states, i = failure
    if status == Status.NO_MEMORY:
        return SimulationError(f"the memory ran out at t = {t:.6g}, for the events or the delays.")
    if status in (Status.PILE_UP, Status.BAD_RESET):
        return _event_error(status, t, program.events[i].label if i >= 0 else None)
    if not program.states:
        return SimulationError(f"what goes into a delay is not a finite number at t = {t:.6g}.")
    state = program.states[i]
    if status == Status.NO_SOLUTION:
        equation = f"0 = {program.equations.rates[state]}"
        if t == 0:
            return SimulationError(
                f"no value of {state!r} within its bounds was found that gives {equation} at the "
                f"start, from the guess {states[i]:.6g}. Give a better guess in initial."
            )
        return SimulationError(
            f"{equation} cannot be solved for {state!r} beyond t = {t:.6g}, where {state} = "
            f"{states[i]:.6g}. Its solution ends or turns back there, or the equation is undefined."
        )
    where = f"at t = {t:.6g}, where {state} = {states[i]:.6g}"
    if abs(states[i]) > _BLOWN_UP * max(abs(start.x0[i]), 1.0):
        return SimulationError(
            f"{state!r} blows up {where}. The model or its loop is unstable from this start."
        )
    if status == Status.NOT_FINITE:
        return SimulationError(
            f"the rate of {state!r} is not a finite number {where}. Look for a root or logarithm "
            "of a negative value, or a division by zero. Guard it with Max or Piecewise, or "
            "declare the bound that the state cannot pass."
        )
    if status == Status.TOO_MANY_STEPS:
        return SimulationError(
            f"the step stalled on {state!r} {where}: at this pace the run would not end. It may be "
            "too long for so fast a plant. Or a rate may jump back and forth across a switch: "
            "smooth the switch (tanh for sign), or sample it with dt."
        )
    return SimulationError(
        f"the step stalled on {state!r} {where}. Its rate may grow without bound there, or jump "
        "back and forth across a switch: smooth the switch (tanh for sign), or sample it with dt."
    )


def _event_error(status: Status, t: float, label: str | None) -> SimulationError:
    if status == Status.BAD_RESET:
        return SimulationError(
            f"the event {label!r} gives a value that is not finite at t = {t:.7g}."
        )
    if label is None:
        return SimulationError(
            f"a switch chatters without end at t = {t:.7g}. Smooth it (tanh for sign), give it "
            "hysteresis, or sample it with dt."
        )
    return SimulationError(
        f"the event {label!r} fires ever faster, and its firings pile up at t = {t:.7g} (chatter, "
        "or Zeno behaviour). Give it hysteresis, or a mode in which the motion has stopped."
    )
