"""Working through a sweep in chunks: on threads or a Dask cluster, and with a checkpoint.

The chunks are the same whoever runs them, so the results do not depend on the workers.
"""

import json
import os
import pickle
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from ..symbolic.errors import DataError, ModelError
from ..symbolic.names import Array

CHUNK = 32


class Chunk(NamedTuple):
    """A row of figures and a reason for each sample, and the least and most of the trajectories."""

    figures: Array
    reasons: list[str]
    envelope: Array


Work = Callable[[Array], Chunk]


def work_through(
    work: Work, samples: Array, blank: Chunk, store: "Checkpoint", pool: Any, progress: bool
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
        del left[first]

    for first, chunk in store.stored():
        take(first, chunk)
    done = len(samples) - sum(len(samples[first : first + CHUNK]) for first in left)
    tasks = ((first, samples[first : first + CHUNK]) for first in list(left))
    results = (
        _on_threads(work, tasks, pool) if isinstance(pool, int) else _on_dask(work, tasks, pool)
    )
    with (
        closing(results),
        tqdm(total=len(samples), initial=done, unit="run", disable=not progress) as bar,
    ):
        for first, chunk in results:
            take(first, chunk)
            store.add(first, chunk._replace(envelope=envelope))
            bar.update(len(chunk.reasons))
    return Chunk(figures, reasons, envelope)


def thread_count(workers: int | None) -> int:
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise ModelError(f"the number of workers must be 1 or more, not {workers!r}.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return workers or cores or 1


def _windowed(submit: Callable, finished: Callable, tasks: Iterator, width: int) -> Any:
    """Keep only a few chunks under way, so that memory does not grow with their number."""
    running: dict[Any, int] = {}
    try:
        while True:
            running |= {submit(rows): first for first, rows in islice(tasks, width - len(running))}
            if not running:
                return
            for future in finished(list(running)).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _on_threads(work: Work, tasks: Iterator, workers: int) -> Any:
    with ThreadPoolExecutor(workers) as pool:  # the time loop runs without Python's lock
        yield from _windowed(
            lambda rows: pool.submit(work, rows),
            lambda futures: wait(futures, return_when=FIRST_COMPLETED),
            tasks,
            2 * workers,
        )


def _on_dask(work: Work, tasks: Iterator, client: Any) -> Any:
    import cloudpickle
    import distributed

    # A task, unlike scattered data, is made again if the worker that held it is lost.
    parcel = client.submit(bytes, cloudpickle.dumps(work), pure=False)
    yield from _windowed(
        lambda rows: client.submit(_remote, parcel, rows, pure=False),
        lambda futures: distributed.wait(futures, return_when="FIRST_COMPLETED"),
        tasks,
        4 * max(sum(client.nthreads().values()), 4),
    )


_unpacked = lru_cache(maxsize=2)(pickle.loads)


def _remote(parcel: bytes, rows: Array) -> Chunk:
    return _unpacked(parcel)(rows)


class Checkpoint:
    """The finished chunks in an SQLite file, each added in one transaction. None keeps nothing."""

    VERSION = 1

    def __init__(self, path: str | os.PathLike | None, key: str) -> None:
        self.path, self.key = path, f"{self.VERSION}:{key}"
        self.connection: sqlite3.Connection | None = None

    def __enter__(self) -> "Checkpoint":
        if self.path is None:
            return self
        try:
            Path(self.path).parent.mkdir(parents=True, exist_ok=True)
            self.connection = db = sqlite3.connect(self.path)
            if not db.execute("SELECT name FROM sqlite_master").fetchall():
                db.executescript(
                    "BEGIN; CREATE TABLE sweep (key, envelope);"
                    "CREATE TABLE chunk (first PRIMARY KEY, figures, reasons);"
                )
                db.execute("INSERT INTO sweep VALUES (?, NULL)", [self.key])
                db.commit()
            (key,) = db.execute("SELECT key FROM sweep").fetchone()
        except (OSError, sqlite3.Error) as error:
            self.__exit__()
            raise DataError(f"{self.path} cannot serve as a sweep's checkpoint: {error}.") from None
        if key != self.key:
            self.__exit__()
            raise DataError(
                f"{self.path} holds an unfinished sweep of other samples, or of another study. "
                "Run that again to finish it, delete the file, or write somewhere else."
            )
        return self

    def __exit__(self, *_: object) -> None:
        if self.connection:
            self.connection.close()

    def stored(self) -> Iterator[tuple[int, Chunk]]:
        if self.connection:
            (envelope,) = self.connection.execute("SELECT envelope FROM sweep").fetchone()
            for first, figures, reasons in self.connection.execute("SELECT * FROM chunk"):
                yield (
                    first,
                    Chunk(np.frombuffer(figures), json.loads(reasons), np.frombuffer(envelope)),
                )

    def add(self, first: int, chunk: Chunk) -> None:
        if self.connection:
            with self.connection as db:
                row = first, chunk.figures.tobytes(), json.dumps(chunk.reasons)
                db.execute("INSERT INTO chunk VALUES (?, ?, ?)", row)
                db.execute("UPDATE sweep SET envelope = ?", [chunk.envelope.tobytes()])
