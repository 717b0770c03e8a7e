"""The time loop on NumPy kernels and SciPy's LSODA: for machines with no C compiler."""

import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from scipy.integrate import LSODA

from ..symbolic.errors import SimulationError
from ..symbolic.names import Array
from .cancellation import raise_if_cancelled
from .program import Program
from .task import NOT_FINITE, STEP_TOO_SMALL, Outcome, Statistics, Task, failure

_PACE = 20_000  # steps between two looks at whether the run will ever end


@lru_cache(maxsize=16)
def _functions(program: Program) -> dict[str, Callable[[Array, Array, Array], None]]:
    return {name: kernel.python() for name, kernel in program.kernels.items()}


def integrate_in_scipy(task: Task, x0: Array, values: Array, atol: Array) -> Outcome:
    run = _Run(task, x0, values, atol)
    try:
        run.integrate()
    except SimulationError as error:
        return Outcome(run.table, Statistics("scipy", run.steps), error)
    return Outcome(run.table, Statistics("scipy", run.steps), None)


class _Run:
    def __init__(self, task: Task, x0: Array, values: Array, atol: Array) -> None:
        self.task, self.program, self.x0 = task, task.program, x0
        self.kernels = _functions(task.program)
        self.stops, self.atol = task.stops(values), atol
        self.factors = task.factors(values)
        self.p = task.slots(x0, values)
        self.kernels["prepare"](x0, self.p, self.p)
        self.table = np.empty((len(task.times), len(x0) + len(task.program.observed)))
        # Switches in the states are not watched here, so no step may be long against the run.
        switching = bool(task.program.kernels["switches"].results) and not task.frozen
        self.longest = (task.times[-1] - task.start) / 2000 if switching else np.inf
        self.recorded = self.steps = 0
        self.window = (0.0, 0.0)

    def instant(self, t: float) -> float:
        return 64 * float(np.finfo(float).eps) * max(abs(t), self.task.time_scale)

    def call(self, name: str, t: float, x: Array, size: int) -> Array:
        exact = name in ("sample", "observe")
        self.p[0] = t if exact else min(max(t, self.window[0]), self.window[1])
        out = np.zeros(size)
        self.kernels[name](x, self.p, out)
        return out

    def rates(self, t: float, x: Array) -> Array:
        f = self.call("rates", t, x, len(x))
        if not np.isfinite(f).all():
            lost = np.flatnonzero(~np.isfinite(f))
            raise self.failure(NOT_FINITE, int(lost[np.argmin(np.abs(x[lost]))]), t, x)
        return f

    def jacobian(self, t: float, x: Array) -> Array:
        place = self.program.plan.place
        entries = self.call("jacobian", t, x, len(place) + len(x))[: len(place)]
        J = np.zeros((len(x), len(x)))
        J[tuple(zip(*place))] = np.where(np.isfinite(entries), entries, 0)
        return J

    def failure(self, status: int, i: int, t: float, x: Array) -> SimulationError:
        return failure(status, self.program.states[i], x[i], self.x0[i], t)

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
            end = finish if finish - end <= self.instant(finish) else end
            yield t, end, due
            t = end
        yield t, t, bool(task.dt and task.start + samples * task.dt <= t + self.instant(t))

    def enter(self, t: float, end: float) -> None:
        program, after = self.program, t + self.instant(t)
        self.window = (0, 0) if self.task.frozen else (after, max(end - self.instant(end), after))
        self.p[1] = t
        for i, (times, values, holds, _) in enumerate(self.task.signals):
            c = int(np.searchsorted(times, after, "right"))
            value, slope = values[max(c - 1, 0)], 0.0
            if 0 < c < len(times) and not holds:
                slope = (values[c] - value) / (times[c] - times[c - 1])
                value += slope * max(t - times[c - 1], 0)
            self.p[2 + program.names.index(program.driven[i])] = value * self.factors[i]
            self.p[program.carried_at - len(program.driven) + i] = slope * self.factors[i]

    def record(self, until: float, state: Callable[[float], Array]) -> None:
        times = self.task.times
        while self.recorded < len(times) and times[self.recorded] <= until:
            t = times[self.recorded]
            x = state(t)
            self.table[self.recorded] = *x, *self.call("observe", t, x, len(self.program.observed))
            self.recorded += 1

    def integrate(self) -> None:
        x, program = self.x0, self.program
        for t, end, due in self.segments():
            self.enter(t, end)
            if due:
                held = self.call("sample", t, x, len(program.held))
                self.p[program.held_at : program.held_at + len(held)] = held
                self.kernels["hold"](x, self.p, self.p)
            last = end - 1.01 * self.instant(end) if end > t else np.inf
            if end > t and len(x):
                x = self.cross(t, end, x, last)
            self.record(last, lambda _: x)  # noqa: B023

    def cross(self, t: float, end: float, x: Array, last: float) -> Array:
        task, atol = self.task, self.atol
        # LSODA's error at a given tolerance is some ten times that of the C steppers.
        rtol = max(task.rtol / 10, 1e-13)
        solver = LSODA(
            self.rates,
            t,
            x,
            end,
            rtol=rtol,
            atol=atol / 10,
            jac=self.jacobian,
            max_step=self.longest,
        )
        checkpoint = t
        while solver.status == "running":
            raise_if_cancelled()
            with warnings.catch_warnings(action="ignore"):
                solver.step()
            self.steps += 1
            stalled = solver.status == "failed" or self.steps == task.most_steps
            if self.steps % _PACE == 0:
                stalled |= (solver.t - checkpoint) * 1e3 < end - solver.t
                checkpoint = solver.t
            if stalled:
                pace = np.abs(self.rates(solver.t, solver.y)) / (atol + rtol * np.abs(solver.y))
                raise self.failure(STEP_TOO_SMALL, int(np.argmax(pace)), solver.t, solver.y)
            if self.recorded < len(task.times) and task.times[self.recorded] <= solver.t:
                self.record(min(solver.t, last), solver.dense_output())
        return solver.y
