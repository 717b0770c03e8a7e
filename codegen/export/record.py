"""Saving files with a JSON record of them, by which a later save knows that they are unedited."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ...symbolic.support import storage
from ...symbolic.support.errors import DataError
from .folder import checksum, locked, write_files


class Record(NamedTuple):
    """A JSON file: its name, its kind with the format version, and what it holds."""

    name: str
    kind: str
    version: int
    content: Mapping[str, Any]


def write_with_record(
    folder: Path, files: Mapping[str, str], record: Record, overwrite: bool
) -> list[Path]:
    """Write the files, and the record with their checksums."""
    checksums = {name: checksum(text) for name, text in files.items()}
    text = storage.dump(record.kind, record.version, {**record.content, "files": checksums})
    with locked(folder):
        ours = _written_before(folder, record)
        return write_files(folder, {**files, record.name: text}, ours, overwrite)


def _written_before(folder: Path, record: Record) -> set[tuple[str, str]]:
    """Return the path and checksum of each file that an earlier save left in the folder."""
    path = folder / record.name
    with contextlib.suppress(DataError):  # the record is missing or damaged
        files = storage.load(path, record.kind, record.version, {"files": dict})["files"]
        written = {(name, str(digest)) for name, digest in files.items()}
        return written | {(record.name, checksum(path.read_bytes()))}
    return set()
