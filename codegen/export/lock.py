"""A lock between processes and threads that the system releases when its holder is killed.

The lock file is removed afterwards, which ``filelock`` does not do: it lies in a user's folder.
"""

import contextlib
import errno
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

_POLL_SECONDS = 0.02  # too short a wait for anyone to notice
_BUSY = (errno.EAGAIN, errno.EACCES)
_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
_held: set[tuple[int, str]] = set()  # by thread and real path


class BusyError(Exception):
    """Another process or thread holds the lock."""


def holds(path: Path) -> bool:
    """Return whether this thread has the lock."""
    return _holder(path) in _held


@contextlib.contextmanager
def lock(path: Path, seconds: float) -> Iterator[None]:
    """Hold the lock file ``path``, waiting up to ``seconds``. Its holder may take it again.

    Folders are made for it as needed, and removed again if nothing else was put in them.
    """
    if holds(path):
        yield
        return
    holder, deadline = _holder(path), time.monotonic() + seconds
    made = [folder for folder in path.parents if not os.path.lexists(folder)]
    try:
        while (descriptor := _acquire(path)) is None:
            if time.monotonic() >= deadline:
                raise BusyError(path)
            time.sleep(_POLL_SECONDS)
        try:
            _held.add(holder)
            yield
        finally:
            _held.discard(holder)
            _release(path, descriptor)
    finally:
        for folder in made:
            with contextlib.suppress(OSError):
                folder.rmdir()


def _holder(path: Path) -> tuple[int, str]:
    return threading.get_ident(), os.path.realpath(path)


def _acquire(path: Path) -> int | None:
    """Return the open and locked file, or None if another has it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except FileNotFoundError:
        if path.parent.exists():
            raise
        return None  # the last holder has just removed the folder that it had made
    try:
        # The last holder may have removed the file since it was opened here.
        with contextlib.suppress(FileNotFoundError):
            if _try_lock(descriptor) and os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
    except BaseException:
        os.close(descriptor)
        raise
    os.close(descriptor)
    return None


def _try_lock(descriptor: int) -> bool:
    """Lock an open file without waiting, and return False if another has it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _BUSY:
            return False
        if error.errno not in _UNSUPPORTED:  # some network drives have no locks; do without
            raise
    return True


def _release(path: Path, descriptor: int) -> None:
    # POSIX must remove the file while it is locked. Windows removes only what no one has open.
    if sys.platform == "win32":
        os.close(descriptor)
    with contextlib.suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
