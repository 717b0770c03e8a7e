"""The finished chunks of a sweep, kept in an SQLite file so that it can be taken up again."""

import contextlib
import hashlib
import json
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..codegen.export.lock import BusyError, lock
from ..symbolic.names import Array
from ..symbolic.support.errors import DataError

_START_AGAIN = "Delete it to start again, or write somewhere else."
_WAIT_SECONDS = 0.2  # for a sweep that is just letting go; one that runs is not waited for


class Chunk(NamedTuple):
    """A row of figures and a reason for each sample, and the least and most of the trajectories."""

    figures: Array
    reasons: list[str]
    envelope: Array


@contextlib.contextmanager
def reserved(path: Path) -> Iterator[None]:
    """Keep every other sweep away from this checkpoint. Its holder may reserve it again."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(lock(Path(f"{os.path.realpath(path)}.lock"), _WAIT_SECONDS))
        except BusyError:
            raise DataError(
                f"{path} is in use by another sweep. Let that finish, or write somewhere else."
            ) from None
        except OSError as error:
            raise DataError(
                f"{path} cannot serve as a sweep's checkpoint: {error.strerror} ({error.filename})."
            ) from None
        yield


class Checkpoint:
    """Each chunk is added in one transaction, and with a digest, since SQLite checks no values.

    A path of None keeps nothing. A file that is refused is left as it is.
    """

    VERSION = 2

    def __init__(self, path: str | os.PathLike | None, key: str) -> None:
        self.path, self.key = path, f"{self.VERSION}:{key}"
        self.connection: sqlite3.Connection | None = None
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> "Checkpoint":
        if self.path is None:
            return self
        path = Path(self.path)
        with contextlib.ExitStack() as stack, self._explaining():
            stack.enter_context(reserved(path))
            self.connection = db = stack.enter_context(contextlib.closing(sqlite3.connect(path)))
            # Reading comes first, since it undoes a transaction that was killed.
            tables = db.execute("SELECT name FROM sqlite_master").fetchall()
            if not tables and path.stat().st_size == 0:
                self._create(db)
            self._require_own(db.execute("SELECT key FROM sweep").fetchall())
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _create(self, db: sqlite3.Connection) -> None:
        with db:
            db.execute("BEGIN")
            db.execute("CREATE TABLE sweep (key, envelope, digest)")
            db.execute("CREATE TABLE chunk (first PRIMARY KEY, figures, reasons, digest)")
            db.execute("INSERT INTO sweep VALUES (?, NULL, NULL)", [self.key])

    def _require_own(self, rows: list[tuple]) -> None:
        if rows == [(self.key,)]:
            return
        version = str(rows[0][0]).partition(":")[0] if len(rows) == 1 else ""
        if version == "1":
            raise DataError(
                f"{self.path} was written by an earlier release, and its controller cannot be "
                f"told, so its results are not used. {_START_AGAIN}"
            )
        if version == str(self.VERSION):
            raise DataError(
                f"{self.path} belongs to another plant, controller or scenario, or to other "
                "metrics or other samples. Run that sweep again to finish it, delete the file, or "
                "write somewhere else."
            )
        if version.isdecimal():
            raise DataError(
                f"{self.path} has format version {version}, and this symloop reads version "
                f"{self.VERSION}. {_START_AGAIN}"
            )
        raise self._damaged()

    def stored(self) -> Iterator[tuple[int, Chunk]]:
        """Yield each chunk by its first row. The envelope is that of all of them."""
        if not (db := self.connection):
            return
        with self._explaining():
            if db.execute("PRAGMA integrity_check").fetchall() != [("ok",)]:
                raise self._damaged()
            envelope, digest = db.execute("SELECT envelope, digest FROM sweep").fetchone()
            intact = digest == self._digest(envelope)
            rows = db.execute("SELECT first, figures, reasons, digest FROM chunk")
            for first, figures, reasons, digest in rows:
                if not intact or digest != self._digest(first, figures, reasons):
                    raise self._damaged()
                chunk = Chunk(np.frombuffer(figures), json.loads(reasons), np.frombuffer(envelope))
                yield first, chunk

    def add(self, first: int, chunk: Chunk) -> None:
        if not (db := self.connection):
            return
        row = first, chunk.figures.tobytes(), json.dumps(chunk.reasons)
        envelope = chunk.envelope.tobytes()
        with self._explaining(), db:
            db.execute("REPLACE INTO chunk VALUES (?, ?, ?, ?)", [*row, self._digest(*row)])
            db.execute(
                "UPDATE sweep SET envelope = ?, digest = ?", [envelope, self._digest(envelope)]
            )

    def _digest(self, *values: object) -> str:
        digest = hashlib.sha256(self.key.encode())
        for value in values:
            digest.update(value if isinstance(value, bytes) else repr(value).encode())
        return digest.hexdigest()

    def _damaged(self) -> DataError:
        return DataError(f"{self.path} is damaged, or is not a sweep's checkpoint. {_START_AGAIN}")

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turn SQLite's errors into ones that give the cause and the remedy."""
        try:
            yield
        except UnicodeDecodeError:  # SQLite's own message quotes the damaged bytes
            raise self._damaged() from None
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # the rest only refines it
            if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
                cause = "the disk is full, or failing. Make room"
            elif code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
                cause = "it is in use by another program. Close that"
            elif code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
                cause = "it is a folder, is read-only or has been moved. Mend that"
            else:
                raise self._damaged() from None
            raise DataError(
                f"cannot write the checkpoint {self.path}: {cause}, and run the sweep again. It "
                "takes up after the samples that the file holds."
            ) from None
