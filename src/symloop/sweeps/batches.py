"""Working through a sweep in chunks: on threads or a Dask cluster, and with a checkpoint.

The chunks are the same whoever runs them, so the results do not depend on the workers.
"""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from functools import lru_cache
from itertools import islice
from numbers import Integral
from threading import Event
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from tqdm.auto import tqdm

from ..codegen.cancellation import cancelled_by
from ..symbolic.names import Array
from ..symbolic.support.errors import DataError, ModelError
from .checkpoint import Checkpoint, Chunk
from .helpers import Helpers, Work

if TYPE_CHECKING:
    from distributed import Client

# Samples in a task, and in a transaction of the checkpoint. Stored checkpoints depend on it.
CHUNK = 32
MOST_WORKERS = 1024  # each is a thread, and a system gives a process only so many
_POLL_SECONDS = 0.1  # on Windows, Ctrl-C does not end a wait

# Chunks under way for each thread, so that none waits for its next. A cluster needs more, since
# they cross a network.
_CHUNKS_PER_THREAD = 2
_CHUNKS_PER_DASK_THREAD = 4
_LEAST_ROUNDS_TO_HIRE = 3  # chunks for each thread; the first shows whether helpers would pay
_FEWEST_DASK_THREADS = 4  # assumed of a cluster whose workers have not all started

Tasks: TypeAlias = Iterator[tuple[int, Array]]  # the index of a chunk's first row, and its rows
Keep: TypeAlias = Callable[[int, Chunk], None]  # takes that index, and the finished chunk
_Future: TypeAlias = Any  # Python's or Dask's, which have the same methods but no common base


def work_through(
    work: Work,
    samples: Array,
    blank: Chunk,
    store: Checkpoint,
    pool: "int | Client",
    progress: bool,
) -> Chunk:
    """Return the whole sweep as one chunk, doing only what the checkpoint does not hold.

    ``blank`` gives the shape of the results. ``pool`` is a number of threads or a Dask client.
    """
    whole = Chunk(
        figures=np.full((len(samples), blank.figures.shape[1]), np.nan),
        reasons=[""] * len(samples),
        envelope=blank.envelope.copy(),
    )
    stored = set()
    for first, chunk in store.stored():
        _merge(whole, first, chunk)
        stored.add(first)
    pending = [first for first in range(0, len(samples), CHUNK) if first not in stored]
    remaining = sum(len(samples[first : first + CHUNK]) for first in pending)
    tasks = ((first, samples[first : first + CHUNK]) for first in pending)

    done = len(samples) - remaining
    with tqdm(total=len(samples), initial=done, unit="run", disable=not progress) as bar:

        def keep(first: int, chunk: Chunk) -> None:
            _merge(whole, first, chunk)
            store.add(first, chunk._replace(envelope=whole.envelope))  # it keeps one, for all
            bar.update(len(chunk.reasons))

        if isinstance(pool, int):
            _run_on_threads(work, tasks, len(pending), pool, keep)
        else:
            _run_on_dask(work, tasks, pool, keep)
    return whole


def _merge(whole: Chunk, first: int, chunk: Chunk) -> None:
    """Copy a chunk's rows into the whole sweep, and widen its envelope."""
    count = len(chunk.reasons)
    rows = slice(first, first + count)
    # The arrays of a chunk from the checkpoint are flat.
    whole.figures[rows] = np.reshape(chunk.figures, (count, -1))
    whole.reasons[rows] = chunk.reasons
    low, high = np.reshape(chunk.envelope, whole.envelope.shape)
    whole.envelope[0] = np.fmin(whole.envelope[0], low)
    whole.envelope[1] = np.fmax(whole.envelope[1], high)


def thread_count(workers: int | None) -> int:
    """Return ``workers``, checked, or else the number of cores that this process may use."""
    if workers is not None:
        if not isinstance(workers, Integral) or not 1 <= workers <= MOST_WORKERS:
            raise ModelError(
                f"the number of workers must be 1 or more, up to {MOST_WORKERS}, not {workers!r}."
            )
        return int(workers)
    return _cores()


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def _run_tasks(
    tasks: Tasks,
    keep: Keep,
    submit: Callable[[Array], _Future],
    wait_for_any: Callable[[list[_Future]], Iterable[_Future]],
    most_at_once: int,
) -> None:
    """Run the tasks, only a few at once, so that memory does not grow with their number."""
    running: dict[_Future, int] = {}  # the index of each one's first row
    try:
        while True:
            for first, rows in islice(tasks, most_at_once - len(running)):
                running[submit(rows)] = first
            if not running:
                return
            for future in wait_for_any(list(running)):
                keep(running[future], future.result())
                del running[future]
    except KeyboardInterrupt:
        # Save what has finished. An error of the checkpoint must not hide the interrupt.
        with suppress(DataError):
            for future, first in running.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    keep(first, future.result())
        raise
    finally:
        for future in running:
            future.cancel()


def _run_on_threads(work: Work, tasks: Tasks, count: int, workers: int, keep: Keep) -> None:
    """The time loop releases Python's lock. Where the rest holds threads back, processes help."""
    stop, cores = Event(), min(workers, _cores())

    def cancellable_work(rows: Array) -> Chunk:
        with cancelled_by(stop):
            return helpers(rows)

    def run(some: Tasks) -> None:
        _run_tasks(
            some,
            keep,
            submit=lambda rows: pool.submit(cancellable_work, rows),
            wait_for_any=lambda futures: wait(futures, _POLL_SECONDS, FIRST_COMPLETED).done,
            most_at_once=_CHUNKS_PER_THREAD * workers,
        )

    with closing(Helpers(work)) as helpers, ThreadPoolExecutor(workers) as pool:
        try:
            if cores > 1 and count > _LEAST_ROUNDS_TO_HIRE * workers:
                first = list(islice(tasks, workers))
                run(iter(first))
                helpers.hire_if_it_pays(cores, share_done=workers / count, rows=first[0][1])
            run(tasks)
        finally:
            stop.set()  # leaving the pool waits for its threads
            helpers.dismiss()


def _run_on_dask(work: Work, tasks: Tasks, client: "Client", keep: Keep) -> None:
    import cloudpickle
    import distributed

    # A task, unlike scattered data, is made again if the worker that held it is lost.
    pickled_work = client.submit(bytes, cloudpickle.dumps(work), pure=False)
    threads = max(sum(client.nthreads().values()), _FEWEST_DASK_THREADS)
    _run_tasks(
        tasks,
        keep,
        submit=lambda rows: client.submit(_work_remotely, pickled_work, rows, pure=False),
        wait_for_any=lambda futures: distributed.wait(futures, return_when="FIRST_COMPLETED").done,
        most_at_once=_CHUNKS_PER_DASK_THREAD * threads,
    )


# A worker unpickles a job once, and not for each chunk, since it must then prepare it again.
_unpickled = lru_cache(maxsize=2)(pickle.loads)


def _work_remotely(pickled_work: bytes, rows: Array) -> Chunk:
    work = _unpickled(pickled_work)
    return work(rows)
