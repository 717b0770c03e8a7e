"""Working through a sweep in chunks: on threads or a Dask cluster, and with a checkpoint.

The chunks are the same whoever runs them, so the results do not depend on the workers.
"""

import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from numbers import Integral
from threading import Event
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..codegen.cancellation import cancelled_by
from ..symbolic.names import Array
from ..symbolic.support.errors import DataError, ModelError
from .checkpoint import Checkpoint, Chunk

CHUNK = 32
MOST_WORKERS = 1024  # each is a thread, and a system gives a process only so many
_POLL_SECONDS = 0.1  # on Windows, Ctrl-C does not end a wait

Work = Callable[[Array], Chunk]
Keep = Callable[[int, Chunk], None]


def work_through(
    work: Work, samples: Array, blank: Chunk, store: Checkpoint, pool: Any, progress: bool
) -> Chunk:
    """Return the whole sweep as one chunk. ``pool`` is a number of threads or a Dask client."""
    figures = np.full((len(samples), blank.figures.shape[1]), np.nan)
    reasons, envelope = [""] * len(samples), blank.envelope.copy()
    left = dict.fromkeys(range(0, len(samples), CHUNK))

    def take(first: int, chunk: Chunk) -> None:
        rows = slice(first, first + len(chunk.reasons))
        figures[rows], reasons[rows] = (
            np.reshape(chunk.figures, (len(chunk.reasons), -1)),
            chunk.reasons,
        )
        bounds = np.reshape(chunk.envelope, envelope.shape)
        envelope[0], envelope[1] = np.fmin(envelope[0], bounds[0]), np.fmax(envelope[1], bounds[1])
        left.pop(first, None)

    for first, chunk in store.stored():
        take(first, chunk)
    done = len(samples) - sum(len(samples[first : first + CHUNK]) for first in left)
    tasks = ((first, samples[first : first + CHUNK]) for first in list(left))
    with tqdm(total=len(samples), initial=done, unit="run", disable=not progress) as bar:

        def keep(first: int, chunk: Chunk) -> None:
            take(first, chunk)
            store.add(first, chunk._replace(envelope=envelope))
            bar.update(len(chunk.reasons))

        run = _on_threads if isinstance(pool, int) else _on_dask
        run(work, tasks, pool, keep)
    return Chunk(figures, reasons, envelope)


def thread_count(workers: int | None) -> int:
    if workers is not None:
        if not isinstance(workers, Integral) or not 1 <= workers <= MOST_WORKERS:
            raise ModelError(
                f"the number of workers must be 1 or more, up to {MOST_WORKERS}, not {workers!r}."
            )
        return int(workers)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def _windowed(
    submit: Callable, finished: Callable, tasks: Iterator, width: int, keep: Keep
) -> None:
    """Keep only a few chunks under way, so that memory does not grow with their number."""
    running: dict[Any, int] = {}
    try:
        while True:
            for first, rows in islice(tasks, width - len(running)):
                running[submit(rows)] = first
            if not running:
                return
            for future in finished(list(running)).done:
                keep(running[future], future.result())
                del running[future]
    except KeyboardInterrupt:
        with suppress(DataError):  # the user asked to stop, not to hear of the checkpoint
            for future, first in running.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    keep(first, future.result())
        raise
    finally:
        for future in running:
            future.cancel()


def _on_threads(work: Work, tasks: Iterator, workers: int, keep: Keep) -> None:
    stop = Event()

    def cancellable(rows: Array) -> Chunk:
        with cancelled_by(stop):
            return work(rows)

    with ThreadPoolExecutor(workers) as pool:  # the time loop runs without Python's lock
        try:
            _windowed(
                lambda rows: pool.submit(cancellable, rows),
                lambda futures: wait(futures, _POLL_SECONDS, FIRST_COMPLETED),
                tasks,
                2 * workers,
                keep,
            )
        finally:
            stop.set()  # leaving the pool waits for its threads


def _on_dask(work: Work, tasks: Iterator, client: Any, keep: Keep) -> None:
    import cloudpickle
    import distributed

    # A task, unlike scattered data, is made again if the worker that held it is lost.
    parcel = client.submit(bytes, cloudpickle.dumps(work), pure=False)
    _windowed(
        lambda rows: client.submit(_remote, parcel, rows, pure=False),
        lambda futures: distributed.wait(futures, return_when="FIRST_COMPLETED"),
        tasks,
        4 * max(sum(client.nthreads().values()), 4),
        keep,
    )


_unpacked = lru_cache(maxsize=2)(pickle.loads)


def _remote(parcel: bytes, rows: Array) -> Chunk:
    return _unpacked(parcel)(rows)
