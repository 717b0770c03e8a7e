"""The time loop in Python, on SciPy's solvers: for machines with no C compiler.

It follows runtime/segment.c and runtime/step.c, and runs the same kernels.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import OdeSolver

from ...symbolic.names import Array
from ..cancellation import raise_if_cancelled
from . import settings
from .layout import SEGMENT_START, TIME, Status
from .program import Program
from .program_kernels import kernels_of
from .scipy_stepper import Stepper, Stuck
from .switch_search import SwitchSearch, guard_kernel
from .task import Failure, Outcome, Start, Statistics, Task, explained

_EPS = float(np.finfo(float).eps)
_NEGLIGIBLE = 1e-10  # a coupling, in tolerances, that Newton's method can do without

# The pace is looked at after this many steps, or this many crossings of switches.
_LOOK_EVERY = 200_000  # SciPy takes twice as many as the C loop
_LOOK_AFTER_CROSSINGS = 1000
_STEPS_A_CROSSING = 20  # fewer than this are chatter


@lru_cache(maxsize=16)
def _functions(program: Program) -> dict[str, Callable]:
    kernels = {**kernels_of(program), "switches": guard_kernel(program)}
    if program.is_hybrid:
        kernels["sloped"] = kernels_of(program)["switches"]
    return {name: kernel.scalar() for name, kernel in kernels.items()}


class GivenUp(Exception):
    def __init__(self, failure: Failure) -> None:
        self.failure = failure


class _Segment(NamedTuple):
    start: float
    end: float
    is_sample: bool  # whether one is due at its start


class Pace:
    """Watches whether a segment will ever end."""

    def __init__(self, start: float, end: float) -> None:
        self.last_look = start
        self.end = end
        self.steps = self.crossings = 0

    def is_hopeless(self, t: float, crosses: bool) -> bool:
        """Count a step that has reached ``t``."""
        self.steps += 1
        if crosses:
            self.crossings += 1
        if self.steps < _LOOK_EVERY and self.crossings < _LOOK_AFTER_CROSSINGS:
            return False
        chatters = self.crossings > self.steps / _STEPS_A_CROSSING
        needed = self.steps * (self.end - t) / (t - self.last_look)
        self.last_look = t
        self.steps = self.crossings = 0
        return needed > (
            settings.HOPELESS_STEPS_IN_CHATTER if chatters else settings.HOPELESS_STEPS
        )


class PlainRun:
    """One run of a model without dead time, events or algebraic unknowns."""

    def __init__(self, task: Task, start: Start, stops: Array) -> None:
        self.task = task
        self.start = start
        self.stops = stops
        self.program = program = task.program
        self.kernels = _functions(program)
        self.factors = task.factors(start.values)
        self.time_scale = task.time_scale
        self.cells = tuple(np.reshape([*program.plan.place], (-1, 2)).T)  # of the Jacobian

        n = len(program.x)
        self.t = task.start
        self.x = start.x0[:n]
        self.atol = start.atol[:n]
        self.p: list[float] = task.start_slots(start).tolist()
        self.kernels["prepare"]([], self.p, self.p)
        self.carried = slice(program.slots.carried, program.slots.unknowns)
        self.next_carried = start.x0[n : n + len(program.carried)]
        if program.carried:
            self.update = program.update(np.array(self.p), task.dt or 0.0)

        self.table = np.empty((len(task.times), len(program.columns)))
        self.recorded = self.steps = 0
        self.earliest = self.latest = 0.0  # the equations see a time between these
        self.undefined: Array | None = None  # the latest rates that were not all finite
        self.stepper = Stepper(self.rates, self.jacobian, task.rtol, self.atol)
        self.search = SwitchSearch(self.guards, len(program.guards), task.rtol, self.atol)

    def outcome(self) -> Outcome:
        try:
            with np.errstate(all="ignore"):
                self.integrate()
        except GivenUp as end:
            error = explained(end.failure, self.program, self.start)
            return Outcome(self.table, Statistics("scipy", self.steps), error, end.failure)
        return Outcome(self.table, Statistics("scipy", self.steps))

    # The kernels

    def call(self, name: str, t: float, x: Array, size: int) -> Array:
        self.p[TIME] = float(t)
        out = [0.0] * size
        self.kernels[name](x.tolist(), self.p, out)
        return np.array(out)

    def within(self, t: float) -> float:
        """Keep time inside the segment, to see a jump at either end from the right side."""
        return min(max(t, self.earliest), self.latest)

    def set_point(self, t: float, x: Array) -> float:
        """Put into p all that the kernels need beside x, and return the time for them."""
        return self.within(t)

    def rates(self, t: float, x: Array) -> Array:
        f = self.call("rates", self.set_point(t, x), x, len(x))
        if not np.isfinite(f.sum()) and np.isfinite(x).all():
            self.undefined = f
        return f

    def jacobian(self, t: float, x: Array) -> Array:
        size = len(self.cells[0])
        entries = self.call("jacobian", self.set_point(t, x), x, size + len(x))[:size]
        J = np.zeros((len(x), len(x)))
        J[self.cells] = np.where(np.isfinite(entries), entries, 0)
        # SciPy swaps rows by size, which would leak the rounding of large states into tiny ones.
        allowed = self.tolerance(x)
        J[np.abs(J) * allowed < _NEGLIGIBLE * np.outer(allowed, np.abs(J.diagonal()))] = 0.0
        return J

    def guards(self, t: float, x: Array) -> Array:
        size = 2 * (len(self.program.guards) + len(self.program.arguments))
        return self.call("switches", self.set_point(t, x), x, size)

    def divisors(self, t: float, x: Array) -> Array:
        return self.call("divide", self.set_point(t, x), x, len(self.program.divisors))

    def tolerance(self, x: Array) -> Array:
        return self.atol + self.task.rtol * np.abs(x)

    def instant(self, t: float) -> float:
        return settings.ROUNDINGS_IN_AN_INSTANT * _EPS * max(abs(t), self.time_scale)

    # Segments

    def integrate(self) -> None:
        for start, end, is_sample in self.segments():
            raise_if_cancelled()
            self.enter(start, end)
            self.act(is_sample)
            # An output at the very end of a segment waits for the next, for the new held values.
            last_output = np.nextafter(end - self.instant(end), start) if end > start else np.inf
            if end > start and (len(self.x) or self.program.is_hybrid):
                self.cross(end, last_output)
            self.record(last_output, lambda _: self.x)

    def segments(self) -> Iterator[_Segment]:
        """Yield each segment. The last one has no length."""
        task, t, samples = self.task, self.task.start, 0
        finish = float(task.times[-1])
        breaks = np.unique(np.concatenate([self.stops, *(s.times for s in task.signals), [finish]]))
        while True:
            just_after = t + self.instant(t)
            is_sample = bool(task.dt and task.start + samples * task.dt <= just_after)
            if t >= finish:
                yield _Segment(t, t, is_sample)
                return
            end = breaks[min(int(np.searchsorted(breaks, just_after, "right")), len(breaks) - 1)]
            if is_sample:
                samples += 1
            if task.dt:
                end = min(end, task.start + samples * task.dt)
            if finish - end <= self.instant(finish):
                end = finish
            yield _Segment(t, float(end), is_sample)
            t = float(end)

    def enter(self, t: float, end: float) -> None:
        """Set the window of time, and each signal's value and slope."""
        program, just_after = self.program, t + self.instant(t)
        if not self.task.frozen:
            self.earliest = just_after
            self.latest = max(end - self.instant(end), just_after)
        self.t = self.p[SEGMENT_START] = t
        for i, (times, values, holds, _) in enumerate(self.task.signals):
            coming = int(np.searchsorted(times, just_after, "right"))
            value, slope = values[max(coming - 1, 0)], 0.0
            if 0 < coming < len(times) and not holds:
                slope = (values[coming] - value) / (times[coming] - times[coming - 1])
                value += slope * max(t - times[coming - 1], 0)
            self.p[program.slot_of(program.driven[i])] = float(value * self.factors[i])
            self.p[program.slots.slopes + i] = float(slope * self.factors[i])

    def act(self, is_sample: bool) -> None:
        """Do what is due at the start of a segment."""
        if is_sample:
            self.p[self.carried] = self.next_carried.tolist()
            self.read()
            self.give_outputs()
            self.advance_carried()

    def read(self) -> None:
        if self.program.controller.read:
            self.p[TIME] = self.t
            self.kernels["read"](self.x.tolist(), self.p, self.p)

    def give_outputs(self) -> None:
        first = self.program.slots.held
        held = self.call("sample", self.t, self.x, len(self.program.controller.held))
        self.p[first : first + len(held)] = held.tolist()
        self.kernels["hold"]([], self.p, self.p)

    def advance_carried(self) -> None:
        if not self.program.carried:
            return
        drives = self.call("drive", self.t, self.x, self.update.shape[1])
        self.next_carried = self.next_carried + self.update @ drives
        if assigned := list(self.program.following):
            following = self.call("assign", self.t, self.x, len(self.next_carried))
            self.next_carried[assigned] = following[assigned]
        lost = np.flatnonzero(~np.isfinite(self.next_carried))
        if len(lost):
            raise self.given_up(Status.NOT_FINITE, len(self.x) + lost[0])

    # Steps

    def cross(self, end: float, last_output: float) -> None:
        """Reach the end of the segment, stopping on the way wherever a step would hide a switch."""
        pace, goal = Pace(self.t, end), end
        while self.t < end:
            try:
                goal = self.advance(goal, last_output, pace) or end
            except Stuck:
                raise self.stalled(Status.STEP_TOO_SMALL) from None

    def advance(self, goal: float, last_output: float, pace: Pace) -> float | None:
        """Take steps to ``goal``, or return the time to reach next if a step was taken back."""
        search, times = self.search, self.task.times
        left = search.at(self.t, self.x)
        with closing(self.stepper.steps(self.t, self.x, goal)) as steps:
            for solver in steps:
                raise_if_cancelled()
                self.steps += 1
                if self.program.divisors and (stop := self.before_pole(solver)):
                    return stop
                crosses = False
                if self.program.guards:
                    right = search.at(solver.t, solver.y)
                    hidden = search.hidden(solver.dense_output(), left, right)
                    if hidden and hidden - self.t > settings.SHORTEST_CUT * self.instant(hidden):
                        return hidden
                    crosses = bool(search.crossed(left, right).any())
                    if crosses and self.stepper.retake_across_switch(solver):
                        return goal
                    left = right
                if self.recorded < len(times) and times[self.recorded] <= solver.t:
                    self.record(min(solver.t, last_output), solver.dense_output())
                self.t, self.x = solver.t, solver.y
                if pace.is_hopeless(self.t, crosses) or 0 < self.task.most_steps <= self.steps:
                    raise self.stalled(Status.TOO_MANY_STEPS)
        return None

    def before_pole(self, solver: OdeSolver) -> float | None:
        """Return a time to stop at, if the solver's step leaps over the zero of a divisor."""
        before, after = self.divisors(self.t, self.x), self.divisors(solver.t, solver.y)
        crossed = before * after < 0
        if not crossed.any() or (np.abs(solver.y - self.x) <= self.tolerance(self.x)).all():
            return None
        share = settings.TOWARDS_A_POLE * (before / (before - after))[crossed].min()
        length = share * (solver.t - self.t)
        return self.t + length if length > settings.SHORTEST_CUT * self.instant(solver.t) else None

    # Outputs and failures

    def record(self, until: float, state: Callable[[float], Array]) -> None:
        times = self.task.times
        while self.recorded < len(times) and times[self.recorded] <= until:
            t = times[self.recorded]
            x = state(t)
            self.table[self.recorded] = *x, *self.observe(t, x)
            self.recorded += 1

    def observe(self, t: float, x: Array) -> Array:
        return self.call("observe", t, x, len(self.program.observed))

    def given_up(self, status: Status, culprit: int | np.integer) -> GivenUp:
        states = np.r_[self.x, self.p[self.carried]]
        return GivenUp(Failure(status, self.t, states, int(culprit)))

    def stalled(self, status: Status) -> GivenUp:
        """Of rates that are not finite, blame the state nearest to zero; or else the fastest."""
        f = self.rates(self.t, self.x)
        if self.undefined is not None and not np.isfinite(self.undefined).all():
            lost = np.flatnonzero(~np.isfinite(self.undefined))
            return self.given_up(Status.NOT_FINITE, lost[np.argmin(np.abs(self.x[lost]))])
        return self.given_up(status, np.argmax(np.abs(f) / self.tolerance(self.x)))
