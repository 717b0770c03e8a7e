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
_WAIT_SECONDS = 0.2  # long enough for a sweep that is just ending to release the lock
_PRIMARY_CODE_MASK = 0xFF  # the higher bits of an SQLite error code only refine it


class Chunk(NamedTuple):
    """The results of some consecutive samples."""

    figures: Array  # a row for each sample: its metrics, then its slack
    reasons: list[str]  # why each sample fails; empty if it passes
    envelope: Array  # indexed by (least or most, variable, time)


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
    """The checkpoint of the sweep whose hash is ``key``, as a context manager.

    Each chunk is added in one transaction, and with a digest, since SQLite checks no values. The
    table ``sweep`` has one row, with the key and the envelope of all the chunks so far. A path of
    None keeps nothing. A file that is refused is left as it is.
    """

    VERSION = 2

    def __init__(self, path: str | os.PathLike | None, key: str) -> None:
        self.path = path
        self.key = f"{self.VERSION}:{key}"
        self.connection: sqlite3.Connection | None = None
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> "Checkpoint":
        if self.path is None:
            return self
        path = Path(self.path)
        with contextlib.ExitStack() as stack, self._translating_errors():
            stack.enter_context(reserved(path))
            db = stack.enter_context(contextlib.closing(sqlite3.connect(path)))
            self.connection = db
            # Read before looking at the size: reading rolls back a transaction that was killed.
            tables = db.execute("SELECT name FROM sqlite_master").fetchall()
            if not tables and path.stat().st_size == 0:
                self._create(db)
            self._require_own_key(db.execute("SELECT key FROM sweep").fetchall())
            self._cleanup = stack.pop_all()  # all is well, so keep the lock and the connection
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _create(self, db: sqlite3.Connection) -> None:
        with db:
            db.execute("BEGIN")
            db.execute("CREATE TABLE sweep (key, envelope, digest)")
            db.execute("CREATE TABLE chunk (first PRIMARY KEY, figures, reasons, digest)")
            db.execute("INSERT INTO sweep VALUES (?, NULL, NULL)", [self.key])

    def _require_own_key(self, rows: list[tuple]) -> None:
        """Refuse a file whose one stored key is not this sweep's, and say why."""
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
        """Yield each chunk by its first row, with flat arrays. The envelope is that of them all."""
        db = self.connection
        if db is None:
            return
        with self._translating_errors():
            if db.execute("PRAGMA integrity_check").fetchall() != [("ok",)]:
                raise self._damaged()
            envelope, envelope_digest = db.execute("SELECT envelope, digest FROM sweep").fetchone()
            # This matters only if there is a chunk: before the first, both are NULL.
            envelope_is_intact = envelope_digest == self._digest(envelope)
            rows = db.execute("SELECT first, figures, reasons, digest FROM chunk")
            for first, figures, reasons, digest in rows:
                if not envelope_is_intact or digest != self._digest(first, figures, reasons):
                    raise self._damaged()
                chunk = Chunk(
                    figures=np.frombuffer(figures),
                    reasons=json.loads(reasons),
                    envelope=np.frombuffer(envelope),
                )
                yield first, chunk

    def add(self, first: int, chunk: Chunk) -> None:
        """Store a chunk. Its envelope replaces the stored one, so it must cover all chunks."""
        db = self.connection
        if db is None:
            return
        row = (first, chunk.figures.tobytes(), json.dumps(chunk.reasons))
        envelope = chunk.envelope.tobytes()
        with self._translating_errors(), db:
            db.execute("REPLACE INTO chunk VALUES (?, ?, ?, ?)", [*row, self._digest(*row)])
            db.execute(
                "UPDATE sweep SET envelope = ?, digest = ?", [envelope, self._digest(envelope)]
            )

    def _digest(self, *values: object) -> str:
        """Return a checksum of stored values, which also ties them to this sweep's key."""
        digest = hashlib.sha256(self.key.encode())
        for value in values:
            digest.update(value if isinstance(value, bytes) else repr(value).encode())
        return digest.hexdigest()

    def _damaged(self) -> DataError:
        return DataError(f"{self.path} is damaged, or is not a sweep's checkpoint. {_START_AGAIN}")

    @contextlib.contextmanager
    def _translating_errors(self) -> Iterator[None]:
        """Turn SQLite's errors into ones that give the cause and the remedy."""
        try:
            yield
        except UnicodeDecodeError:  # SQLite's own message quotes the damaged bytes
            raise self._damaged() from None
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & _PRIMARY_CODE_MASK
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
