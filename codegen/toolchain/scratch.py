"""A temporary folder for a library that is loaded from it."""

import _ctypes
import ctypes
import shutil
import sys
import tempfile
import weakref
from pathlib import Path


class Scratch:
    """Used in a with statement, after which the folder is removed as soon as it can be.

    Windows locks a loaded library. There the folder stays until nothing refers to the library, or
    Python ends. So whoever holds the address of one of its functions must hold the function too.
    """

    def __init__(self, within: Path | None = None) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="symloop-", dir=within))
        self._is_locked = False

    def __enter__(self) -> "Scratch":
        return self

    def __exit__(self, *_: object) -> None:
        if not self._is_locked:
            shutil.rmtree(self.folder, ignore_errors=True)

    def load(self, file: Path) -> ctypes.CDLL:
        """Load the one library that is to be used from this folder."""
        library = ctypes.CDLL(str(file))
        if sys.platform == "win32":
            self._is_locked = True
            weakref.finalize(library, _unload, library._handle, self.folder)  # noqa: SLF001
        return library


def _unload(handle: int, folder: Path) -> None:
    if sys.platform == "win32":
        _ctypes.FreeLibrary(handle)
    shutil.rmtree(folder, ignore_errors=True)
