"""Running a task in the C runtime, or in SciPy where there is no compiler."""

import ctypes
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from threading import Lock
from typing import Any

import numpy as np

from ..symbolic.names import Array
from . import compiler
from .cancellation import raise_if_cancelled
from .kernels import runtime_source
from .program import Program
from .task import METHODS, Outcome, Statistics, Task, failure

_FILES = ("real.h", "job.h", "dopri.c", "linear.c", "rodas.c", "step.c", "short.c", "loop.c")
_building = Lock()


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _Job(ctypes.Structure):
    _fields_ = (
        *_fields(ctypes.c_void_p, "prepare hold rates observe sample drive switches jacobian"),
        *_fields(ctypes.c_void_p, "factor solve hook order column first pivot end"),
        *_fields(
            ctypes.c_long,
            "n slots entries observed gaps held held_at reads method carried drives curved",
        ),
        ("stiff_cost", ctypes.c_double),
        ("signals", ctypes.c_long),
        *_fields(ctypes.c_void_p, "signal_slot signal_length signal_holds"),
        *_fields(ctypes.c_void_p, "signal_times signal_values signal_factor"),
        *_fields(ctypes.c_long, "stops outputs"),
        *_fields(ctypes.c_void_p, "stop_times output_times"),
        *_fields(ctypes.c_double, "start finish dt time_scale rtol"),
        *_fields(ctypes.c_long, "frozen most_steps"),
        *_fields(ctypes.c_void_p, "x0 p0 atol update table"),
        *_fields(ctypes.c_long * 4, "status culprit"),
        *_fields(ctypes.c_double * 4, "failed_at failed_value"),
        *_fields(ctypes.c_long, "steps rejected stiff_steps pivoted"),
    )


def widest_lanes() -> int:
    """Return how many runs one core of this processor can advance at once."""
    return 4 if " avx2 " in compiler.processor() else 1


@lru_cache
def _runtime(lanes: int, *_: Any) -> ctypes.CDLL:
    library = compiler.load(runtime_source(*_FILES, lanes=lanes), ("-O2", *compiler.NATIVE))
    library.begin.argtypes, library.begin.restype = [ctypes.c_void_p], ctypes.c_void_p
    library.advance.argtypes = [ctypes.c_void_p, ctypes.c_long]
    library.release.argtypes = [ctypes.c_void_p]
    return library


class _Compiled:
    """A program's kernels in C, and a job that is filled in as far as they decide it."""

    def __init__(self, program: Program, lanes: int, *environment: Any) -> None:
        def build(names: list[str], level: str) -> dict[str, Any]:
            body = "".join(kernels[name].c_source(name) for name in names)
            library = compiler.load(
                runtime_source("real.h", lanes=lanes) + body, (level, *compiler.NATIVE)
            )
            return {name: getattr(library, name) for name in names}

        with ThreadPoolExecutor(3) as pool:
            runtime = pool.submit(_runtime, lanes, *environment)
            plan, kernels = program.plan, dict(program.kernels)
            if plan.unrolled:
                kernels |= {"factor": plan.factor(), "solve": plan.solve()}
            stiff = [name for name in kernels if name in ("jacobian", "factor", "solve")]
            others = [name for name in kernels if name not in stiff]
            parts = pool.submit(build, stiff, "-O1"), pool.submit(build, others, "-O2")
            self.functions = parts[0].result() | parts[1].result()
            self.runtime = runtime.result()

        n, entries = len(program.x), len(plan.place)
        self.tables = {k: np.array(v, dtype=ctypes.c_long) for k, v in plan.tables().items()}
        explicit = 6 * kernels["rates"].cost + 15 * n + 200
        algebra = (2 * plan.cost + 16 * entries) * (1 if plan.unrolled else 2)
        self.stiff_work = explicit * 4 / 3 + kernels["jacobian"].cost + algebra
        self.job = _Job(
            **{k: ctypes.cast(f, ctypes.c_void_p) for k, f in self.functions.items()},
            **{k: table.ctypes.data for k, table in self.tables.items()},
            n=n,
            slots=program.size,
            entries=entries,
            observed=len(program.observed),
            gaps=len(kernels["switches"].results),
            held=len(program.held),
            held_at=program.held_at,
            reads=len(program.reads),
            curved=program.curved,
            carried=len(program.carried),
            drives=len(kernels["drive"].results),
            stiff_cost=self.stiff_work / explicit,
        )


_compiled = lru_cache(maxsize=64)(_Compiled)


def integrate(task: Task, x0: Array, values: Array, lanes: int = 1) -> Iterator[Outcome]:
    """Yield the outcome for each row of initial states and of inputs and parameters."""
    compiled = None
    if task.method != "scipy":
        try:
            with _building:
                place = compiler.command(), compiler.cache_folder()
                compiled = _compiled(task.program, lanes, *place)
        except compiler.NoCompilerError:
            compiler.notice()
    lanes, run = (lanes, partial(_run, compiled)) if compiled else (1, _run_in_scipy)
    for first in range(0, len(x0), lanes):
        raise_if_cancelled()
        rows = np.minimum(np.arange(first, first + lanes), len(x0) - 1)  # idle lanes repeat one
        starts, numbers = x0[rows], values[rows]
        atol = [*map(task.tolerances, starts, numbers)]
        outcomes = run(task, starts, numbers, atol)
        for _ in range(3):
            finer = [*map(task.finer, starts, numbers, atol, outcomes)]
            if all(each is None for each in finer):
                break
            atol = [old if new is None else new for old, new in zip(atol, finer)]
            # A state that is all rounding cannot be followed more finely. Its first run stands.
            again = run(task, starts, numbers, atol)
            outcomes = [old if new.error else new for old, new in zip(outcomes, again)]
        yield from outcomes[: len(x0) - first]


def _run_in_scipy(task: Task, x0: Array, values: Array, atol: list[Array]) -> list[Outcome]:
    from .fallback import integrate_in_scipy

    return [integrate_in_scipy(task, x0[0], values[0], atol[0])]


def _run(
    compiled: _Compiled, task: Task, x0: Array, values: Array, atol: list[Array]
) -> list[Outcome]:
    program, lanes = task.program, len(x0)
    p0, carried = np.transpose([*map(task.slots, x0, values)]), len(program.carried)
    update = np.zeros((compiled.job.drives, -(-carried * lanes // 4) * 4 // lanes, lanes))
    for lane, p in enumerate(p0.T if carried else ()):
        update[:, :carried, lane] = program.linear.update(p, task.dt or 0.0).T
    stops = np.unique(np.concatenate([task.stops(row) for row in values]))
    table = np.empty((lanes, len(task.times), len(program.x) + len(program.observed)))
    arrays = {
        "signal_slot": ([2 + program.names.index(k) for k in program.driven], ctypes.c_long),
        "signal_length": ([len(s.times) for s in task.signals], ctypes.c_long),
        "signal_holds": ([s.holds for s in task.signals], ctypes.c_long),
        "signal_times": ([s.times.ctypes.data for s in task.signals], np.uintp),
        "signal_values": ([s.values.ctypes.data for s in task.signals], np.uintp),
        "signal_factor": (np.transpose([*map(task.factors, values)]), float),
        "stop_times": (stops, float),
        "output_times": (task.times, float),
        "x0": (x0.T, float),
        "p0": (p0, float),
        "atol": (np.transpose(atol), float),
        "update": (update, float),
        "table": (table, float),
    }
    kept = {name: np.ascontiguousarray(data, kind) for name, (data, kind) in arrays.items()}
    job = _Job.from_buffer_copy(compiled.job)
    for name, array in kept.items():
        setattr(job, name, array.ctypes.data)
    job.signals, job.stops, job.outputs = len(task.signals), len(stops), len(task.times)
    job.start, job.finish, job.dt = task.start, task.times[-1], task.dt or 0.0
    job.time_scale, job.rtol, job.method = task.time_scale, task.rtol, METHODS.index(task.method)
    job.frozen, job.most_steps = task.frozen, task.most_steps
    job.hook = task.hook

    state = compiled.runtime.begin(ctypes.addressof(job))
    if not state:
        raise MemoryError
    try:
        while not compiled.runtime.advance(state, 10 + int(2e8 / compiled.stiff_work)):
            raise_if_cancelled()  # back in Python for a moment, where Ctrl-C is noticed too
    finally:
        compiled.runtime.release(state)

    statistics = Statistics("c", job.steps, job.rejected, job.stiff_steps, job.pivoted)
    outcomes = []
    for lane, (status, i) in enumerate(zip(job.status[:lanes], job.culprit)):
        error = None
        if status:
            value, t = job.failed_value[lane], job.failed_at[lane]
            error = failure(status, program.states[i], value, x0[lane, i], t)
        outcomes.append(Outcome(table[lane], statistics, error))
    return outcomes
