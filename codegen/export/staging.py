"""Swapping a set of files into a folder, in steps that can be undone after a kill at any point.

The stage is a hidden folder with each new file (``new0``, ...), each file that has made way
(``old0``, ...) and a journal of their names. No file moves before the journal is there, and the
swap counts once it is gone. So a stage with a journal is rolled back, and one without is rubbish.
The caller holds the folder's lock.
"""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Collection, Mapping
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ...symbolic.support import storage
from ...symbolic.support.errors import DataError, ExportError, warn

STAGE = ".symloop-stage"
_JOURNAL, _KIND, _VERSION = "journal.json", "symloop journal", 1

Files = Mapping[str, str | bytes]  # by their paths


class Entry(NamedTuple):
    """One file of a swap."""

    name: str
    new: str | None  # the checksum of what goes there; None if the file is only removed
    foreign: bool  # what is there now is the user's, and is being overwritten
    new_folder: bool  # its folder is made for it


def checksum(data: str | bytes) -> str:
    """Return a hash that a checkout's change of line ends does not alter."""
    return hashlib.sha256(_as_bytes(data).replace(b"\r\n", b"\n")).hexdigest()


def _as_bytes(data: str | bytes) -> bytes:
    return data.encode() if isinstance(data, str) else data


def swap(folder: Path, files: Files, removed: list[str], foreign: Collection[str]) -> None:
    """Put ``files`` in place and take ``removed`` away. On any failure or Ctrl-C, undo it."""
    stage = folder / STAGE
    entries = [
        Entry(
            name,
            new=checksum(files[name]) if name in files else None,
            foreign=name in foreign,
            new_folder=not (folder / name).parent.exists(),
        )
        for name in [*files, *removed]
    ]
    try:
        stage.mkdir()
        for i, text in enumerate(files.values()):
            (stage / f"new{i}").write_bytes(_as_bytes(text))
        journal = storage.dump(_KIND, _VERSION, {"files": [each._asdict() for each in entries]})
        (stage / "draft").write_bytes(journal.encode())
        (stage / "draft").replace(stage / _JOURNAL)
        for i, entry in enumerate(entries):
            target = folder / entry.name
            target.parent.mkdir(parents=True, exist_ok=True)
            if os.path.lexists(target):
                target.replace(stage / f"old{i}")
            if entry.new:
                (stage / f"new{i}").replace(target)
        (stage / _JOURNAL).unlink()
        shutil.rmtree(stage, ignore_errors=True)
    except BaseException:
        with contextlib.suppress(OSError):  # the journal then stays, for the next run
            roll_back(folder)
        raise
    for name in removed:
        with contextlib.suppress(OSError):
            (folder / name).parent.rmdir()


def roll_back(folder: Path) -> None:
    """Undo an unfinished swap, if there is one. This may itself be killed and begun again."""
    stage = folder / STAGE
    if not stage.exists():
        return
    entries = unfinished(folder)
    for i, entry in enumerate(entries):
        _restore(folder / entry.name, entry, stage / f"old{i}", stage / f"new{i}")
    for entry in entries:
        if entry.new_folder:
            with contextlib.suppress(OSError):
                (folder / entry.name).parent.rmdir()
    (stage / _JOURNAL).unlink(missing_ok=True)
    shutil.rmtree(stage)


def _restore(target: Path, entry: Entry, old: Path, new: Path) -> None:
    """Put one file back as it was. ``old`` and ``new`` are its two places in the stage."""
    # Moving the new file back, rather than deleting it, records that this step is done.
    if not new.exists() and target.is_file() and checksum(target.read_bytes()) == entry.new:
        target.replace(new)
    if not os.path.lexists(old):
        return
    if not os.path.lexists(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        old.replace(target)
    elif entry.foreign:  # the user has written there since, so both versions are theirs
        names = (target.with_name(f"{target.name}.recovered-{n}") for n in count(1))
        kept = old.replace(next(name for name in names if not os.path.lexists(name)))
        warn(f"{target} was edited after a save was killed. Your earlier version is in {kept}.")


def unfinished(folder: Path) -> list[Entry]:
    """Return the files of a swap that has begun to move them and has not finished."""
    path = folder / STAGE / _JOURNAL
    if not path.exists():
        return []
    with contextlib.suppress(DataError, TypeError):
        listed = storage.load(path, _KIND, _VERSION, {"files": list})["files"]
        entries = [Entry(**each) for each in listed]
        names = [Path(entry.name) for entry in entries]
        if not any(name.anchor or ".." in name.parts for name in names):
            return entries
    raise ExportError(
        f"a save into {folder} did not finish, and cannot be undone since {path} is damaged. "
        f"The files named old* beside it are the earlier ones: keep any of yours, delete "
        f"{path.parent}, and save with overwrite=True (--overwrite)."
    )
