"""Running a task in the C runtime, given the runtime and the program's kernels."""

import ctypes
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.names import Array
from ..cancellation import raise_if_cancelled
from ..turns import current_turn
from .job import numbers_of, tables_of, work_of_steps
from .layout import FIELDS, Job, Method, Status, padded
from .program import Program
from .settings import NODES, PIECE_HEAD
from .task import Failure, Outcome, Start, Statistics, Task, explained

_WORK_BETWEEN_PAUSES = 2e8  # operations, about a tenth of a second, until Python gets its turn
_LEAST_STEPS_BETWEEN_PAUSES = 10
_HYBRID_WORK = 20  # times that of a plain step, with retakes and Newton's method
_NO_BYTES: Any = ctypes.c_char * 0
_NO_PAST = np.empty((0, PIECE_HEAD))


class Runner:
    """A runtime of ``lanes`` lanes, and a job filled in as far as the program decides it.

    ``functions`` are the kernels as ctypes function pointers, by name.
    """

    def __init__(
        self, runtime: ctypes.CDLL, lanes: int, program: Program, functions: Mapping[str, Any]
    ) -> None:
        self.runtime = runtime
        self.lanes = lanes
        runtime.begin.argtypes = [ctypes.c_void_p]
        runtime.begin.restype = ctypes.c_void_p
        runtime.advance.argtypes = [ctypes.c_void_p, ctypes.c_int64]
        runtime.release.argtypes = [ctypes.c_void_p]
        for copy in (runtime.copy_log, runtime.copy_history, runtime.copy_truths):
            copy.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p]
            copy.restype = ctypes.c_int64

        _, most_work = work_of_steps(program)
        if program.is_hybrid:
            most_work = _HYBRID_WORK * (most_work + len(program.algebraic) ** 3)
        self.budget = _LEAST_STEPS_BETWEEN_PAUSES + int(_WORK_BETWEEN_PAUSES / most_work)
        addresses = {name: ctypes.cast(each, ctypes.c_void_p) for name, each in functions.items()}
        self.job = Job(**addresses, **numbers_of(program))
        self._alive = functions, _attach(self.job, tables_of(program))  # the job points to them

    def run(self, task: Task, starts: Sequence[Start], stops: Array) -> list[Outcome]:
        outcomes = []
        for first in range(0, len(starts), self.lanes):
            own = list(starts[first : first + self.lanes])
            idle = [own[-1]] * (self.lanes - len(own))
            outcomes += self._run_lanes(task, own + idle, stops)[: len(own)]
        return outcomes

    def _run_lanes(self, task: Task, starts: list[Start], stops: Array) -> list[Outcome]:
        job = Job.from_buffer_copy(self.job)
        job.hook = task.hook
        job.method = Method[task.method.upper()]
        job.start = task.start
        job.finish = task.times[-1]
        job.dt = task.dt or 0.0
        job.rtol = task.rtol
        job.time_scale = task.time_scale
        job.frozen = task.frozen
        job.most_steps = task.most_steps
        job.signals = len(task.signals)
        job.stops = len(stops)
        job.outputs = len(task.times)
        arrays = _attach(job, self._arrays(task, starts, stops))

        state = self.runtime.begin(ctypes.addressof(job))
        if not state:
            raise MemoryError
        try:
            turn = current_turn()
            if turn:
                turn.give()
            while not self.runtime.advance(state, self.budget):
                raise_if_cancelled()  # back in Python for a moment, where Ctrl-C is noticed too
            if turn:
                turn.take()
            outcomes = [_outcome(job, arrays, i, task, start) for i, start in enumerate(starts)]
            if task.program.is_hybrid:
                return [self._with_memory(each, state, i, job) for i, each in enumerate(outcomes)]
            return outcomes
        finally:
            self.runtime.release(state)

    def _with_memory(self, outcome: Outcome, state: int, lane: int, job: Job) -> Outcome:
        """Return the outcome with the lane's log of events and its history."""

        def copied(copy: Any, width: int) -> Array:
            rows = np.empty((copy(state, lane, None), width))
            copy(state, lane, rows.ctypes.data)
            return rows

        past = copied(self.runtime.copy_history, PIECE_HEAD + job.delays * (NODES + 1))
        truths = tuple(copied(self.runtime.copy_truths, 1).ravel().tolist())
        return outcome._replace(log=copied(self.runtime.copy_log, 2), past=past, truths=truths)

    def _arrays(self, task: Task, starts: list[Start], stops: Array) -> dict[str, ArrayLike]:
        """Return what the job points to. Where lanes differ, they lie along the last axis."""
        program, signals = task.program, task.signals
        p0 = [task.start_slots(start) for start in starts]
        arrays: dict[str, ArrayLike] = {
            "stop_times": stops,
            "output_times": task.times,
            "x0": _by_lane([start.x0 for start in starts]),
            "p0": _by_lane(p0),
            "atol": _by_lane([start.atol for start in starts]),
            "table": np.empty((self.lanes, len(task.times), len(program.columns))),
            "last_x": np.empty((self.lanes, len(program.states))),
        }
        if signals:
            arrays |= {
                "signal_slot": [program.slot_of(name) for name in program.driven],
                "signal_length": [len(signal.times) for signal in signals],
                "signal_holds": [signal.holds for signal in signals],
                "signal_times": [_address(signal.times) for signal in signals],
                "signal_values": [_address(signal.values) for signal in signals],
                "signal_factor": _by_lane([task.factors(start.values) for start in starts]),
            }
        if carried := len(program.carried):
            rows = padded(carried * self.lanes) // self.lanes
            arrays["update"] = update = np.zeros((self.job.drives, rows, self.lanes))
            for lane, p in enumerate(p0):
                update[:, :carried, lane] = program.update(p, task.dt or 0.0).T
        if program.is_hybrid:
            arrays |= _hybrid_arrays(task, starts)
        return arrays


def _by_lane(rows: Sequence[ArrayLike]) -> ArrayLike:
    return rows[0] if len(rows) == 1 else np.array(rows).T


def _address(array: Array) -> int:
    """Return ``array.ctypes.data``, in a third of its time where that can be done."""
    if array.flags.writeable:
        return ctypes.addressof(_NO_BYTES.from_buffer(array))
    return array.ctypes.data


def _hybrid_arrays(task: Task, starts: list[Start]) -> dict[str, ArrayLike]:
    lowest, highest = task.bounds_of(task.program.algebraic)
    pasts = [_NO_PAST if start.past is None else start.past for start in starts]
    return {
        "lowest": lowest,
        "highest": highest,
        "was_true": task.was_true,
        "dead_times": _by_lane([start.dead_times for start in starts]),
        "past": [past.ctypes.data for past in pasts],
        "past_length": [len(past) for past in pasts],
    }


def _attach(job: Job, data: Mapping[str, ArrayLike]) -> dict[str, Array]:
    """Point the job's fields at arrays of their types. The caller must keep those alive."""
    arrays = {}
    for name, values in data.items():
        arrays[name] = np.ascontiguousarray(values, FIELDS[name].element)
        setattr(job, name, _address(arrays[name]))
    return arrays


def _outcome(job: Job, arrays: Mapping[str, Array], lane: int, task: Task, start: Start) -> Outcome:
    work = Statistics(
        engine="c",
        steps=job.steps[lane],
        rejected=job.rejected[lane],
        stiff_steps=job.stiff_steps[lane],
        pivoted=job.pivoted[lane],
    )
    if job.status[lane] == Status.FINE:
        return Outcome(arrays["table"][lane], work)
    failure = Failure(
        status=Status(job.status[lane]),
        t=job.failed_at[lane],
        states=arrays["last_x"][lane],
        culprit=job.culprit[lane],
    )
    return Outcome(arrays["table"][lane], work, explained(failure, task.program, start), failure)
