"""Another Python process that works on a sweep's chunks, where Python's lock holds threads back.

It is started afresh on every system, since a forked one can hang in the user's libraries. The two
ends exchange pickles over its standard input and output. It exits when its input closes.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import IO, cast

from ..symbolic.names import Array
from ..symbolic.support.terminal import NO_WINDOW
from .checkpoint import Chunk
from .digest import digests_of_modules

# It takes on this process's path first, so that it imports the same symloop.
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve()"
)


class HelperLostError(Exception):
    """The process has ended, or could not do what was asked."""


class Helper:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # The sweep has a thread or a process for each core already.
            env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", **os.environ},
            creationflags=NO_WINDOW,
            start_new_session=True,  # so that Ctrl-C reaches only the sweep, which ends this
        )
        self._warned: dict = {}

    def learn(self, pickled_work: bytes) -> None:
        """Hand over the work, with the filters for warnings, as ``packed`` gives them."""
        self._send(sys.path)
        self._send(pickled_work)

    def __call__(self, rows: Array, modules: Mapping[str, str]) -> Chunk:
        """Return what the work gives for these rows, and issue its warnings here.

        ``modules`` has the digests that the user's modules must have there afterwards.
        """
        self._send(rows)
        try:
            assert self._process.stdout
            chunk, caught, found = pickle.load(self._process.stdout)
        except Exception as error:
            raise HelperLostError from error
        if not found.items() <= modules.items():
            self.kill()
            raise HelperLostError
        for message, category, file, line in caught:
            warnings.warn_explicit(message, category, file, line, registry=self._warned)
        return cast(Chunk, chunk)

    def _send(self, value: object) -> None:
        try:
            assert self._process.stdin
            _write(value, self._process.stdin)
        except (OSError, ValueError) as error:
            raise HelperLostError from error

    def kill(self) -> None:
        """End the process. A thread that waits for it then gets HelperLostError."""
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        """Free the pipes, once no thread uses them."""
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                assert pipe
                pipe.close()


def packed(work: Callable[[Array], Chunk]) -> bytes:
    """Return the work as a helper takes it. The user's functions go by value where they must."""
    import cloudpickle

    return bytes(cloudpickle.dumps((work, warnings.filters)))


def _write(value: object, pipe: IO[bytes]) -> None:
    pickle.dump(value, pipe)
    pipe.flush()


def serve() -> None:
    """Be the helper. Whatever goes wrong ends it in silence, and the sweep does the work itself."""
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the user's functions print must stay out of the replies
    try:
        work, filters = pickle.loads(pickle.load(requests))
        while True:
            rows = pickle.load(requests)
            with warnings.catch_warnings(record=True) as caught:
                warnings.filters[:] = filters  # type: ignore[index]
                chunk = work(rows)
            if work.has_side_effects():  # which must come about in the user's own process
                return
            sys.stdout.flush()
            shown = [(str(w.message), w.category, w.filename, w.lineno) for w in caught]
            _write((chunk, shown, digests_of_modules()), replies)
    finally:
        os._exit(0)
