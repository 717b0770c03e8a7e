"""What an integration is asked to do, and what comes of it, whichever engine runs it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..symbolic.errors import SimulationError
from ..symbolic.names import Array
from .program import Program

METHODS = ("auto", "explicit", "stiff", "scipy")
NOT_FINITE, STEP_TOO_SMALL = 1, 2  # as in job.h


class Series(NamedTuple):
    times: Array
    values: Array
    holds: bool
    relative: bool

    def between(self, factor: float, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the least and the most on pieces of time that hold no breakpoint."""
        last = np.searchsorted(self.times, low, "right")
        a, b = (np.clip(i, 0, len(self.times) - 1) for i in (last - 1, last))
        length = np.where((b > a) & (not self.holds), self.times[b] - self.times[a], np.inf)
        slope = (self.values[b] - self.values[a]) / length
        ends = factor * (self.values[a] + slope * (np.array([low, high]) - self.times[a]))
        return ends.min(axis=0), ends.max(axis=0)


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

    def tolerances(self, x0: Array, values: Array, peaks: Array | None = None) -> Array:
        """Return one run's absolute tolerances. NaN in ``atol`` stands for the default.

        That is a thousandth of rtol, times the state's size if that is below one, but never so
        little that the rounding in its rate would set the step. The size is that at the start or,
        for a state that starts at zero, its ``peaks`` in a first run. A population has next to
        none, since it may come back from almost nothing.
        """
        usual = 1e-3 * self.rtol
        sizes = np.abs(x0 if peaks is None else np.where(x0 == 0, peaks, x0))
        atol = usual * np.where(sizes == 0, 1.0, np.minimum(sizes, 1.0))
        if (atol < 1e-3 * usual).any():
            terms = np.zeros(len(x0))
            self.program.rate_sizes(x0, self.slots(x0, values), terms)
            rounding = 1e-15 * np.nan_to_num(terms) * (self.times[-1] - self.start)
            atol = np.clip(np.maximum(atol, rounding), 1e-300, usual)
        atol = np.where(self.program.proportional & (x0 != 0), 1e-30 * atol + 1e-300, atol)
        return atol if self.atol is None else np.where(np.isnan(self.atol), atol, self.atol)

    def finer(self, x0: Array, values: Array, atol: Array, outcome: "Outcome") -> Array | None:
        """Return other tolerances if a state that started at zero stayed too small for these."""
        zero = x0 == 0
        if outcome.error or self.hook or self.frozen or not zero.any():
            return None
        peaks = np.ones(len(x0))
        peaks[zero] = np.abs(outcome.table[:, : len(x0)][:, zero]).max(axis=0)
        if not (atol > 10 * self.rtol * peaks)[peaks > 0].any():
            return None
        better = self.tolerances(x0, values, peaks)
        return better if (better < atol / 100).any() else None

    def slots(self, x0: Array, values: Array) -> Array:
        """Return one run's ``p`` at the start."""
        program = self.program
        _ = program.kernels  # which add the slots for their own use
        p = np.zeros(program.size)
        p[2 : 2 + len(values)] = values
        p[program.carried_at : program.held_at] = x0[len(program.x) :]
        return p

    def factors(self, values: Array) -> list[float]:
        """Return what each signal is multiplied by in one run."""
        places = map(self.program.names.index, self.program.driven)
        return [values[i] if signal.relative else 1.0 for i, signal in zip(places, self.signals)]

    def stops(self, values: Array) -> Array:
        """Return the switches in time, for one run's inputs and parameters."""
        switches = self.program.time_switches
        if self.frozen or not (switches.switches or switches.peaks):
            return np.empty(0)
        given = [values[self.program.slots.index(node)] for node in switches.parameters]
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
        return max(abs(self.start), abs(self.times[-1])) * bool(self.program.time_switches.switches)


@dataclass(frozen=True)
class Statistics:
    """The work of a run. ``steps`` counts every attempt."""

    engine: str
    steps: int
    rejected: int = 0
    stiff_steps: int = 0
    pivoted: int = 0


class Outcome(NamedTuple):
    """A row for each output time, with the states and then the observed values; or an error."""

    table: Array
    statistics: Statistics
    error: SimulationError | None


def failure(status: int, state: str, value: float, start: float, t: float) -> SimulationError:
    where = f"at t = {t:.6g}, where {state} = {value:.6g}"
    if abs(value) > 1e9 * max(abs(start), 1.0):
        return SimulationError(
            f"{state!r} blows up {where}. The model or its loop is unstable from this start."
        )
    if status == NOT_FINITE:
        return SimulationError(
            f"the rate of {state!r} is not a finite number {where}. Look for a root or logarithm "
            "of a negative value, or a division by zero, and guard it with Max or Piecewise."
        )
    return SimulationError(
        f"the step stalled on {state!r} {where}. Its rate may grow without bound there, or jump "
        "back and forth across a switch: smooth the switch (tanh for sign), or sample it with dt."
    )
