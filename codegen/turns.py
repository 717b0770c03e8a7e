"""Letting threads take turns at the Python between their runs in C.

NumPy lets go of Python's lock in most operations. So two threads that are both in Python hand it to
and fro thousands of times, and each waits to be woken. With turns, one goes on undisturbed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock

# Seconds. A longer turn may be a wait in the user's code, which must not hold up the others.
_PATIENCE = 0.02


class _Turn:
    def __init__(self, lock: Lock) -> None:
        self.lock = lock
        self.is_ours = False

    def take(self) -> None:
        self.is_ours = self.lock.acquire(timeout=_PATIENCE)

    def give(self) -> None:
        if self.is_ours:
            self.is_ours = False
            self.lock.release()


_turn: ContextVar[_Turn | None] = ContextVar("turn", default=None)


@contextmanager
def taking_turns(lock: Lock) -> Iterator[None]:
    """Let this thread take turns with the others that have this lock, inside the block."""
    turn = _Turn(lock)
    token = _turn.set(turn)
    turn.take()
    try:
        yield
    finally:
        turn.give()
        _turn.reset(token)


def current_turn() -> _Turn | None:
    """Return what to ``give`` before long work in C, and to ``take`` after it."""
    return _turn.get()
