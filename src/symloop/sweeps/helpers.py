"""Moving a long sweep's work from threads to processes, if the threads wait for Python's lock.

A process takes seconds to start and has its own copy of the user's functions. So one is hired only
if it will save more than that, and is trusted only if it repeats a result of this process exactly.
A chunk after which the user's variables differ there is done again here.
"""

import queue
import threading
import time
from typing import Protocol

import numpy as np

from ..codegen.turns import taking_turns
from ..symbolic.names import Array
from .checkpoint import Chunk
from .digest import digests_of_modules
from .helper_process import Helper, HelperLostError, packed

_LEAST_SAVING = 2.0  # seconds, a little more than a start takes
_TRIAL_ROWS = 4


class Work(Protocol):
    def __call__(self, rows: Array) -> Chunk: ...

    def has_side_effects(self) -> bool: ...


class Helpers:
    """Does the work in a helper that is free, or else in the calling thread."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._turns = threading.Lock()
        self._modules: dict[str, str] = {}
        self._hired: list[Helper] = []
        self._trials: list[threading.Thread] = []
        self._free: queue.SimpleQueue[Helper] = queue.SimpleQueue()
        self._wall, self._processor = time.perf_counter(), time.process_time()

    def __call__(self, rows: Array) -> Chunk:
        try:
            helper = self._free.get_nowait()
            chunk = helper(rows, self._modules)
        except (queue.Empty, HelperLostError):
            with taking_turns(self._turns):
                return self._work(rows)
        self._free.put(helper)
        return chunk

    def hire_if_it_pays(self, cores: int, share_done: float, rows: Array) -> None:
        """Judge by how busy the cores were so far. No thread may be at work."""
        elapsed = time.perf_counter() - self._wall
        idle = elapsed - (time.process_time() - self._processor) / cores
        if idle * (1 / share_done - 1) < _LEAST_SAVING or self._work.has_side_effects():
            return
        try:
            pickled, self._modules = packed(self._work), digests_of_modules()
            for _ in range(cores - 1):  # this process keeps one core busy
                self._hired.append(Helper())
        except Exception:  # the user's objects may raise anything; the threads then go on alone
            return
        rows = rows[:_TRIAL_ROWS]
        expected = self._work(rows)
        for helper in self._hired:
            arguments = (helper, pickled, rows, expected)
            self._trials.append(threading.Thread(target=self._try_out, args=arguments, daemon=True))
            self._trials[-1].start()

    def _try_out(self, helper: Helper, pickled: bytes, rows: Array, expected: Chunk) -> None:
        try:
            helper.learn(pickled)
            found = helper(rows, self._modules)
        except HelperLostError:
            return
        pairs = ((found.figures, expected.figures), (found.envelope, expected.envelope))
        if found.reasons == expected.reasons and all(np.array_equal(*p, True) for p in pairs):
            self._free.put(helper)
        else:
            helper.kill()

    def dismiss(self) -> None:
        """End the processes. A thread that waits for one goes on by itself."""
        for helper in self._hired:
            helper.kill()
        for trial in self._trials:
            trial.join()

    def close(self) -> None:
        """Free what is left, once no thread is at work."""
        for helper in self._hired:
            helper.close()
