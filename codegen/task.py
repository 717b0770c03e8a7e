"""What an integration is asked to do, and what comes of it, whichever engine runs it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..symbolic.errors import SimulationError
from ..symbolic.names import Array
from .program import Program

METHODS = ("auto", "explicit", "stiff", "scipy")
NOT_FINITE, STEP_TOO_SMALL, TOO_MANY_STEPS = 1, 2, 3


class Series(NamedTuple):
    times: Array
    values: Array
    holds: bool
    relative: bool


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

    def tolerances(self, x0: Array, values: Array) -> Array:
        """Return one run's absolute tolerances. NaN in ``atol`` stands for the default.

        That is a thousandth of rtol, or less for a state that starts small, but never so little
        that the rounding in its rate would set the step.
        """
        usual = 1e-3 * self.rtol
        atol = usual * np.where(x0 == 0, 1.0, np.minimum(np.abs(x0), 1.0))
        if (atol < 1e-3 * usual).any():
            sizes = np.zeros(len(x0))
            self.program.rate_sizes(x0, self.slots(x0, values), sizes)
            rounding = 1e-15 * np.nan_to_num(sizes) * (self.times[-1] - self.start)
            atol = np.clip(np.maximum(atol, rounding), 1e-300, usual)
        return atol if self.atol is None else np.where(np.isnan(self.atol), atol, self.atol)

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
        return switches.find(self.start, float(self.times[-1]), given)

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
