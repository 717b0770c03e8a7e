"""Writing a set of files so that either all of them appear or none, and nothing is lost."""

import contextlib
import os
from collections.abc import Collection, Iterator
from pathlib import Path

from ...symbolic.names import listing
from ...symbolic.support.errors import ExportError
from .lock import BusyError, holds, lock
from .staging import STAGE, Files, checksum, roll_back, swap, unfinished

_LOCK = ".symloop-lock"
_WAIT_SECONDS = 60.0  # for another save, which holds the lock only while it writes


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other saves out of the folder, and first undo one that was killed in it.

    Find out which files are symloop's inside this block, and write inside the same one.
    """
    if holds(folder / _LOCK):
        yield
        return
    try:
        _recover_parent(folder)
        with lock(folder / _LOCK, _WAIT_SECONDS):
            roll_back(folder)
            yield
    except BusyError:
        raise ExportError(
            f"another process has been saving into {folder} for {_WAIT_SECONDS:g} s. Let it "
            "finish, or use another folder."
        ) from None
    except OSError as error:
        where = error.filename or folder
        raise ExportError(
            f"cannot write to {folder}: {error.strerror or error} ({where})."
        ) from None


def recover(folder: Path) -> None:
    """Before reading a folder: wait for a save that is under way, or undo one that was killed."""
    if os.path.exists(folder / STAGE):
        with locked(folder):
            pass
    elif not holds(folder / _LOCK):
        _recover_parent(folder)


def _recover_parent(folder: Path) -> None:
    """Undo a killed save into the folder above, if it wrote here too, as into a run's ``c``."""
    own = Path(os.path.realpath(folder))
    try:
        names = [entry.name for entry in unfinished(own.parent)]
    except (OSError, ExportError):  # someone else's, or just finished
        return
    if any(name.startswith(f"{own.name}/") for name in names):
        recover(own.parent)


def write_files(
    folder: Path,
    files: Files,
    ours: Collection[tuple[str, str]],
    overwrite: bool,
    outdated: Collection[str] = (),
) -> list[Path]:
    """Write ``files`` by relative path, and remove the ``outdated`` ones that are still ours.

    ``ours`` are the paths and checksums of what symloop wrote there before; see ``locked``.
    """

    def untouched(name: str) -> bool:
        """Return whether the file is as symloop wrote it, or as it is about to be written."""
        path = folder / name
        if not path.is_file():
            return False
        found = checksum(path.read_bytes())
        return (name, found) in ours or (name in files and found == checksum(files[name]))

    with locked(folder):
        present = [name for name in files if os.path.lexists(folder / name)]
        if folders := [name for name in present if (folder / name).is_dir()]:
            raise ExportError(f"{folder / folders[0]} is a folder, where a file must go.")
        foreign = [name for name in present if not untouched(name)]
        if foreign and not overwrite:
            raise ExportError(
                f"{listing(foreign)} in {folder} was edited, or not written by symloop, so nothing "
                "was written. Use another folder, or overwrite=True (--overwrite) to replace it."
            )
        removed = [
            name
            for name in dict.fromkeys(outdated)
            if name not in files and _inside(folder, name) and untouched(name)
        ]
        swap(folder, files, removed, foreign)
    return [folder / name for name in files]


def _inside(folder: Path, name: str) -> bool:
    """Return whether a name from a manifest stays within the folder, even through links."""
    if Path(name).anchor or ".." in Path(name).parts:
        return False
    return (folder / name).resolve().is_relative_to(folder.resolve())
