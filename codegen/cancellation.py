"""Stopping work on another thread, which Ctrl-C does not reach."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event

_stop: ContextVar[Event | None] = ContextVar("stop", default=None)


class Cancelled(BaseException):
    """Like KeyboardInterrupt, this passes through ``except Exception``."""


@contextmanager
def cancelled_by(stop: Event) -> Iterator[None]:
    """Let ``stop`` end what this thread does inside the block."""
    token = _stop.set(stop)
    try:
        yield
    finally:
        _stop.reset(token)


def raise_if_cancelled() -> None:
    """Call this wherever long work can stop cleanly."""
    stop = _stop.get()
    if stop is not None and stop.is_set():
        raise Cancelled
