"""Writing a set of files so that either all of them appear or none, and nothing is lost."""

import contextlib
import hashlib
import shutil
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path

from ...symbolic.errors import ExportError
from ...symbolic.names import listing


def checksum(data: str | bytes) -> str:
    """Return a hash that a checkout's change of line ends does not alter."""
    raw = data.encode() if isinstance(data, str) else data
    return hashlib.sha256(raw.replace(b"\r\n", b"\n")).hexdigest()


def write_files(
    folder: Path,
    files: Mapping[str, str],
    ours: Collection[tuple[str, str]],
    overwrite: bool,
    outdated: Collection[str] = (),
) -> list[Path]:
    """Write ``files`` by relative path, and remove the ``outdated`` ones that are still ours.

    ``ours`` are the paths and checksums of what symloop wrote there before.
    """

    def untouched(name: str) -> bool:
        path = folder / name
        if not path.is_file():
            return False
        found = checksum(path.read_bytes())
        return (name, found) in ours or (name in files and found == checksum(files[name]))

    try:
        present = [name for name in files if (folder / name).exists()]
        if folders := [name for name in present if (folder / name).is_dir()]:
            raise ExportError(f"{folder / folders[0]} is a folder, where a file must go.")
        if not overwrite and (foreign := [name for name in present if not untouched(name)]):
            raise ExportError(
                f"{listing(foreign)} in {folder} was edited, or not written by symloop, so nothing "
                "was written. Use another folder, or overwrite=True (--overwrite) to replace it."
            )
        inside = [
            name for name in outdated if (folder / name).resolve().is_relative_to(folder.resolve())
        ]
        _swap(folder, files, [name for name in inside if name not in files and untouched(name)])
    except OSError as error:
        where = error.filename or folder
        raise ExportError(
            f"cannot write to {folder}: {error.strerror or error} ({where})."
        ) from None
    return [folder / name for name in files]


def _swap(folder: Path, files: Mapping[str, str], removed: list[str]) -> None:
    """Stage everything, then move it into place; on any failure or Ctrl-C, move it back."""
    folder.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=".symloop-", dir=folder))
    moves: list[tuple[Path, Path]] = []
    try:
        for i, text in enumerate(files.values()):
            (stage / f"new{i}").write_bytes(text.encode())
        for i, name in enumerate([*files, *removed]):
            target = folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            for source, place in ((target, stage / f"old{i}"), (stage / f"new{i}", target)):
                if source.exists():
                    moves.append((source, place))
                    source.replace(place)
    except BaseException:
        for source, place in reversed(moves):
            if not source.exists():
                place.replace(source)
        shutil.rmtree(stage, ignore_errors=True)
        raise
    shutil.rmtree(stage, ignore_errors=True)
    for name in removed:
        with contextlib.suppress(OSError):
            (folder / name).parent.rmdir()
