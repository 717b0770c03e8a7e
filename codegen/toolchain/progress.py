"""A line on standard error while a long build runs, so that nobody takes it for a hang."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_PATIENCE = 2.0  # seconds, before a terminal or a notebook is shown the line
_PATIENCE_OF_A_LOG = 15.0  # where a line cannot be taken back, so only a rare wait earns one
_REFRESH = 0.5  # seconds
_TEXT = "symloop is compiling C code, which it keeps for the next time"


class _Watch:
    """One line for all the builds that run at the same time."""

    def __init__(self) -> None:
        self.builds = 0
        self.start = time.monotonic()
        self.done = threading.Event()
        self.thread = threading.Thread(target=self._show, daemon=True)
        self.thread.start()

    def _show(self) -> None:
        stream = sys.stderr
        if stream is None:
            return
        with contextlib.suppress(OSError, ValueError):  # a closed stream must not stop a build
            if not (stream.isatty() or "ipykernel" in sys.modules):
                if not self.done.wait(_PATIENCE_OF_A_LOG):
                    print(f"{_TEXT} ...", file=stream, flush=True)
                return
            line, wait = "", _PATIENCE
            while not self.done.wait(wait):
                line, wait = f"{_TEXT}: {time.monotonic() - self.start:.0f} s", _REFRESH
                print(f"\r{line}", end="", file=stream, flush=True)
            if line:
                print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)


_watch: _Watch | None = None
_counting = threading.Lock()


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """Show the line, if this block and those that overlap it last long enough."""
    global _watch
    with _counting:
        watch = _watch = _watch or _Watch()
        watch.builds += 1
    try:
        yield
    finally:
        with _counting:
            watch.builds -= 1
            if not watch.builds:
                _watch = None
                watch.done.set()
                watch.thread.join()
