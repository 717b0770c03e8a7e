"""Running a task in the C runtime, given the runtime and the program's kernels."""

import ctypes
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...symbolic.names import Array
from ..cancellation import raise_if_cancelled
from .program import Program
from .task import METHODS, Failure, Outcome, Start, Statistics, Task, explained

_WORK_BETWEEN_LOOKS = 2e8  # operations, about a tenth of a second, until Python gets its turn


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _Job(ctypes.Structure):
    _fields_ = (
        *_fields(
            ctypes.c_void_p, "prepare hold rates observe sample drive switches divide jacobian"
        ),
        *_fields(ctypes.c_void_p, "factor solve hook order column first pivot end"),
        *_fields(ctypes.c_long, "n slots entries observed gaps watched divisors"),
        *_fields(ctypes.c_long, "held held_at reads method carried drives"),
        ("stiff_cost", ctypes.c_double),
        ("signals", ctypes.c_long),
        *_fields(ctypes.c_void_p, "signal_slot signal_length signal_holds"),
        *_fields(ctypes.c_void_p, "signal_times signal_values signal_factor"),
        *_fields(ctypes.c_long, "stops outputs"),
        *_fields(ctypes.c_void_p, "stop_times output_times"),
        *_fields(ctypes.c_double, "start finish dt time_scale rtol"),
        *_fields(ctypes.c_long, "frozen most_steps"),
        *_fields(ctypes.c_void_p, "x0 p0 atol update table last_x"),
        *_fields(ctypes.c_long * 4, "status culprit recorded"),
        ("failed_at", ctypes.c_double * 4),
        *_fields(ctypes.c_long * 4, "steps rejected stiff_steps pivoted"),
    )


class Runner:
    """A runtime of ``lanes`` lanes, and a job filled in as far as the program decides it."""

    def __init__(
        self, runtime: ctypes.CDLL, lanes: int, program: Program, functions: Mapping[str, Any]
    ) -> None:
        self.runtime, self.lanes, self.functions = runtime, lanes, functions
        runtime.begin.argtypes, runtime.begin.restype = [ctypes.c_void_p], ctypes.c_void_p
        runtime.advance.argtypes = [ctypes.c_void_p, ctypes.c_long]
        runtime.release.argtypes = [ctypes.c_void_p]

        plan, kernels = program.plan, program.kernels
        n, entries = len(program.x), len(plan.place)
        self.tables = {k: np.array(v, dtype=ctypes.c_long) for k, v in plan.tables().items()}
        # The operations in a step: six or eight stages, and what the loop itself does.
        explicit = 6 * kernels["rates"].cost + 15 * n + 200
        algebra = (2 * plan.cost + 16 * entries) * (1 if plan.unrolled else 2)
        self.stiff_work = explicit * 4 / 3 + kernels["jacobian"].cost + algebra
        self.job = _Job(
            **{k: ctypes.cast(f, ctypes.c_void_p) for k, f in functions.items()},
            **{k: table.ctypes.data for k, table in self.tables.items()},
            n=n,
            slots=program.size,
            entries=entries,
            observed=len(program.observed),
            gaps=len(program.gaps),
            watched=len(program.watched),
            divisors=len(program.divisors),
            held=len(program.held),
            held_at=program.held_at,
            reads=len(program.reads),
            carried=len(program.carried),
            drives=len(kernels["drive"].results),
            stiff_cost=self.stiff_work / explicit,
        )

    def run(self, task: Task, starts: Sequence[Start], stops: Array) -> list[Outcome]:
        outcomes = []
        for first in range(0, len(starts), self.lanes):
            own = list(starts[first : first + self.lanes])
            idle = [own[-1]] * (self.lanes - len(own))
            outcomes += self._run_lanes(task, own + idle, stops)[: len(own)]
        return outcomes

    def _run_lanes(self, task: Task, starts: list[Start], stops: Array) -> list[Outcome]:
        program = task.program
        arrays = self._arrays(task, starts, stops)
        job = _Job.from_buffer_copy(self.job)
        for name, array in arrays.items():
            setattr(job, name, array.ctypes.data)
        job.signals, job.stops, job.outputs = len(task.signals), len(stops), len(task.times)
        job.start, job.finish, job.dt = task.start, task.times[-1], task.dt or 0.0
        job.time_scale, job.rtol, job.method = (
            task.time_scale,
            task.rtol,
            METHODS.index(task.method),
        )
        job.frozen, job.most_steps, job.hook = task.frozen, task.most_steps, task.hook

        state = self.runtime.begin(ctypes.addressof(job))
        if not state:
            raise MemoryError
        try:
            while not self.runtime.advance(state, 10 + int(_WORK_BETWEEN_LOOKS / self.stiff_work)):
                raise_if_cancelled()  # back in Python for a moment, where Ctrl-C is noticed too
        finally:
            self.runtime.release(state)

        outcomes = []
        for i, start in enumerate(starts):
            work = Statistics(
                "c", job.steps[i], job.rejected[i], job.stiff_steps[i], job.pivoted[i]
            )
            if job.status[i]:
                where = Failure(
                    job.status[i], job.failed_at[i], arrays["last_x"][i], job.culprit[i]
                )
                error = explained(where, program, start)
                outcomes.append(Outcome(arrays["table"][i], work, error, where))
            else:
                outcomes.append(Outcome(arrays["table"][i], work))
        return outcomes

    def _arrays(self, task: Task, starts: list[Start], stops: Array) -> dict[str, Array]:
        """Return what the job points to. Where lanes differ, they lie along the last axis."""
        program, lanes, carried = task.program, self.lanes, len(task.program.carried)
        p0 = [program.start_slots(start.x0, start.values, start.walls) for start in starts]
        whole_blocks = -(-carried * lanes // 4) * 4 // lanes
        update = np.zeros((self.job.drives, whole_blocks, lanes))
        for lane, p in enumerate(p0 if carried else ()):
            update[:, :carried, lane] = program.update(p, task.dt or 0.0).T
        arrays = {
            "signal_slot": ([2 + program.names.index(k) for k in program.driven], ctypes.c_long),
            "signal_length": ([len(s.times) for s in task.signals], ctypes.c_long),
            "signal_holds": ([s.holds for s in task.signals], ctypes.c_long),
            "signal_times": ([s.times.ctypes.data for s in task.signals], np.uintp),
            "signal_values": ([s.values.ctypes.data for s in task.signals], np.uintp),
            "signal_factor": (np.transpose([task.factors(s.values) for s in starts]), float),
            "stop_times": (stops, float),
            "output_times": (task.times, float),
            "x0": (np.transpose([start.x0 for start in starts]), float),
            "p0": (np.transpose(p0), float),
            "atol": (np.transpose([start.atol for start in starts]), float),
            "update": (update, float),
            "table": (np.empty((lanes, len(task.times), len(program.columns))), float),
            "last_x": (np.empty((lanes, len(program.states))), float),
        }
        return {name: np.ascontiguousarray(data, kind) for name, (data, kind) in arrays.items()}
