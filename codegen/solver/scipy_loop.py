"""The time loop in Python, on SciPy's solvers: for machines with no C compiler."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import lru_cache

import numpy as np

from ...symbolic.names import Array
from ..cancellation import raise_if_cancelled
from .program import Program
from .scipy_stepper import Stepper, Stuck
from .switch_search import SwitchSearch, guard_kernel
from .task import (
    NOT_FINITE,
    STEP_TOO_SMALL,
    TOO_MANY_STEPS,
    Failure,
    Outcome,
    Start,
    Statistics,
    Task,
    explained,
)

# As in runtime/loop.c, a run is given up if its pace would need this many steps for a segment.
_MOST_STEPS, _MOST_STEPS_IN_CHATTER = 4e8, 5e6
_PACE = 200_000  # steps between two looks at that; SciPy takes twice as many as the C loop
_CHATTER = 1000  # crossings of switches between two looks
_NEGLIGIBLE = 1e-10  # a coupling, in tolerances, that Newton's method can do without
_TOWARDS_A_POLE = 0.9  # of the way, as in runtime/step.c


@lru_cache(maxsize=16)
def _functions(program: Program) -> dict[str, Callable]:
    kernels = {**program.kernels, "switches": guard_kernel(program)}
    return {name: kernel.scalar() for name, kernel in kernels.items()}


def run_in_scipy(task: Task, starts: Sequence[Start], stops: Array) -> list[Outcome]:
    return [_Run(task, start, stops).outcome() for start in starts]


class _GivenUp(Exception):
    def __init__(self, failure: Failure) -> None:
        self.failure = failure


class _Run:
    def __init__(self, task: Task, start: Start, stops: Array) -> None:
        self.task, self.start, self.stops = task, start, stops
        self.program = program = task.program
        self.kernels = _functions(program)
        self.factors = task.factors(start.values)
        n = len(program.x)
        self.t, self.x, self.atol = task.start, start.x0[:n], start.atol[:n]
        self.p: list[float] = program.start_slots(start.x0, start.values, start.walls).tolist()
        self.kernels["prepare"]([], self.p, self.p)
        self.carried = slice(program.carried_at, program.held_at)
        self.coming = start.x0[n:]  # the carried states of the next sample
        if program.carried:
            self.update = program.update(np.array(self.p), task.dt or 0.0)
        self.table = np.empty((len(task.times), len(program.columns)))
        self.cells = tuple(np.reshape([*program.plan.place], (-1, 2)).T)
        self.recorded = self.steps = 0
        self.window = (0.0, 0.0)  # the equations see a time between these
        self.time_scale = task.time_scale
        self.undefined: Array | None = None  # the latest rates that were not all finite

        self.stepper = Stepper(self.rates, self.jacobian, task.rtol, self.atol)
        self.search = SwitchSearch(self.guards, len(program.gaps), task.rtol, self.atol)

    def outcome(self) -> Outcome:
        try:
            with np.errstate(all="ignore"):
                self.integrate()
        except _GivenUp as end:
            error = explained(end.failure, self.program, self.start)
            return Outcome(self.table, Statistics("scipy", self.steps), error, end.failure)
        return Outcome(self.table, Statistics("scipy", self.steps))

    def instant(self, t: float) -> float:
        return 64 * float(np.finfo(float).eps) * max(abs(t), self.time_scale)

    def call(self, name: str, t: float, x: Array, size: int) -> Array:
        self.p[0] = float(t)
        out = [0.0] * size
        self.kernels[name](x.tolist(), self.p, out)
        return np.array(out)

    def within(self, t: float) -> float:
        return min(max(t, self.window[0]), self.window[1])

    def rates(self, t: float, x: Array) -> Array:
        f = self.call("rates", self.within(t), x, len(x))
        if not np.isfinite(f.sum()) and np.isfinite(x).all():
            self.undefined = f
        return f

    def jacobian(self, t: float, x: Array) -> Array:
        size = len(self.cells[0])
        entries = self.call("jacobian", self.within(t), x, size + len(x))[:size]
        J = np.zeros((len(x), len(x)))
        J[self.cells] = np.where(np.isfinite(entries), entries, 0)
        # SciPy swaps rows by size, which would leak the rounding of large states into tiny ones.
        allowed = self.atol + self.task.rtol * np.abs(x)
        J[np.abs(J) * allowed < _NEGLIGIBLE * np.outer(allowed, np.abs(J.diagonal()))] = 0.0
        return J

    def guards(self, t: float, x: Array) -> Array:
        size = 2 * (len(self.program.gaps) + len(self.program.watched))
        return self.call("switches", self.within(t), x, size)

    def divisors(self, t: float, x: Array) -> Array:
        return self.call("divide", self.within(t), x, len(self.program.divisors))

    def before_pole(self, t: float, x: Array) -> float | None:
        """Return a time to stop at, if the step to ``t`` leaps over a pole."""
        before, after = self.divisors(self.t, self.x), self.divisors(t, x)
        crossed = before * after < 0
        if not crossed.any():
            return None
        if (np.abs(x - self.x) <= self.atol + self.task.rtol * np.abs(self.x)).all():
            return None
        length = _TOWARDS_A_POLE * (before / (before - after))[crossed].min() * (t - self.t)
        return self.t + length if length > 1e3 * self.instant(t) else None

    def given_up(self, status: int, culprit: int) -> _GivenUp:
        states = np.r_[self.x, self.p[self.carried]]
        return _GivenUp(Failure(status, self.t, states, int(culprit)))

    def stalled(self, status: int = STEP_TOO_SMALL) -> _GivenUp:
        """Of rates that are lost, blame the state nearest to zero; or else the fastest state."""
        f = self.rates(self.t, self.x)
        if self.undefined is not None and not np.isfinite(self.undefined).all():
            lost = np.flatnonzero(~np.isfinite(self.undefined))
            return self.given_up(NOT_FINITE, lost[np.argmin(np.abs(self.x[lost]))])
        pace = np.abs(f) / (self.atol + self.task.rtol * np.abs(self.x))
        return self.given_up(status, int(np.argmax(pace)))

    def segments(self) -> Iterator[tuple[float, float, bool]]:
        """Yield each start and end, and whether a sample is due. The last one has no length."""
        task, t, samples = self.task, self.task.start, 0
        finish = float(task.times[-1])
        breaks = np.unique(np.concatenate([self.stops, *(s.times for s in task.signals), [finish]]))
        while t < finish:
            after = t + self.instant(t)
            end = breaks[min(int(np.searchsorted(breaks, after, "right")), len(breaks) - 1)]
            due = bool(task.dt and task.start + samples * task.dt <= after)
            samples += due
            end = min(end, task.start + samples * task.dt) if task.dt else end
            end = finish if finish - end <= self.instant(finish) else float(end)
            yield t, end, due
            t = end
        yield t, t, bool(task.dt and task.start + samples * task.dt <= t + self.instant(t))

    def enter(self, t: float, end: float) -> None:
        program, after = self.program, t + self.instant(t)
        self.window = (0, 0) if self.task.frozen else (after, max(end - self.instant(end), after))
        self.t = self.p[1] = t
        for i, (times, values, holds, _) in enumerate(self.task.signals):
            c = int(np.searchsorted(times, after, "right"))
            value, slope = values[max(c - 1, 0)], 0.0
            if 0 < c < len(times) and not holds:
                slope = (values[c] - value) / (times[c] - times[c - 1])
                value += slope * max(t - times[c - 1], 0)
            self.p[2 + program.names.index(program.driven[i])] = float(value * self.factors[i])
            self.p[program.carried_at - len(program.driven) + i] = float(slope * self.factors[i])

    def take_sample(self) -> None:
        program = self.program
        self.p[self.carried] = self.coming.tolist()
        held = self.call("sample", self.t, self.x, len(program.held))
        self.p[program.held_at : program.held_at + len(held)] = held.tolist()
        self.kernels["hold"]([], self.p, self.p)
        if program.carried:
            drives = self.call("drive", self.t, self.x, self.update.shape[1])
            self.coming = self.coming + self.update @ drives
            for lost in np.flatnonzero(~np.isfinite(self.coming)):
                raise self.given_up(NOT_FINITE, len(self.x) + int(lost))

    def record(self, until: float, state: Callable[[float], Array]) -> None:
        times = self.task.times
        while self.recorded < len(times) and times[self.recorded] <= until:
            t = times[self.recorded]
            x = state(t)
            self.table[self.recorded] = *x, *self.call("observe", t, x, len(self.program.observed))
            self.recorded += 1

    def integrate(self) -> None:
        for t, end, due in self.segments():
            raise_if_cancelled()
            self.enter(t, end)
            if due:
                self.take_sample()
            # An output at the very end of a segment waits for the next, for the new held values.
            last = end - 1.01 * self.instant(end) if end > t else np.inf
            if end > t and len(self.x):
                self.cross(end, last)
            self.record(last, lambda _: self.x)

    def cross(self, end: float, last: float) -> None:
        """Reach the end of the segment, stopping on the way wherever a step would hide a switch."""
        pace, goal = _Pace(self.t, end), end
        while self.t < end:
            try:
                goal = self.advance(goal, last, pace) or end
            except Stuck:
                raise self.stalled() from None

    def advance(self, goal: float, last: float, pace: "_Pace") -> float | None:
        """Take steps to ``goal``, or return the time to reach next if a step was taken back."""
        search, times = self.search, self.task.times
        left = search.at(self.t, self.x)
        with closing(self.stepper.steps(self.t, self.x, goal)) as steps:
            for solver in steps:
                raise_if_cancelled()
                self.steps += 1
                crosses = False
                if self.program.divisors and (stop := self.before_pole(solver.t, solver.y)):
                    return stop
                if search.gaps:
                    right = search.at(solver.t, solver.y)
                    hidden = search.hidden(solver.dense_output(), self.t, solver.t, left, right)
                    if hidden and hidden - self.t > 1e3 * self.instant(hidden):
                        return hidden
                    crosses, left = bool(search.crossed(left, right).any()), right
                    if crosses and self.stepper.retake_across_switch(solver):
                        return goal
                if self.recorded < len(times) and times[self.recorded] <= solver.t:
                    self.record(min(solver.t, last), solver.dense_output())
                self.t, self.x = solver.t, solver.y
                if pace.hopeless(self.t, crosses) or 0 < self.task.most_steps <= self.steps:
                    raise self.stalled(TOO_MANY_STEPS)
        return None


class _Pace:
    """Watches whether a segment will ever end."""

    def __init__(self, start: float, end: float) -> None:
        self.since, self.end = start, end
        self.steps = self.crossings = 0

    def hopeless(self, t: float, crosses: bool) -> bool:
        self.steps += 1
        self.crossings += crosses
        if self.steps < _PACE and self.crossings < _CHATTER:
            return False
        chatters = self.crossings > self.steps / 20
        needed = self.steps * (self.end - t) / (t - self.since)
        self.since, self.steps, self.crossings = t, 0, 0
        return needed > (_MOST_STEPS_IN_CHATTER if chatters else _MOST_STEPS)
