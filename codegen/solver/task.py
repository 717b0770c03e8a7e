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


def explained(failure: Failure, program: Program, start: Start) -> SimulationError:
    """Return the error that tells a user the likely cause of a failure."""
    status, t, states, i = failure
    state = program.states[i]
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
