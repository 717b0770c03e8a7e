"""Symbolic work that may never end, run in another process with a time limit."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .terminal import NO_WINDOW

_CHILD = Path(__file__).with_name("deadline_child.py")
_MOST_SECONDS = 1e6  # the system's timers overflow at 2**31 milliseconds
_PATIENCE = 10  # wall-clock seconds allowed for each second of processor time, on a busy machine


def within(seconds: float, function: Callable, *args: Any) -> Any:
    """Return ``function(*args)``, or None if it fails or takes longer than ``seconds``.

    Those are seconds of processor time where the system can count them, so that the answer does
    not depend on what else runs. The child process never outlives this call or this process.
    """
    seconds = min(seconds, _MOST_SECONDS)
    counts_processor_time = hasattr(signal, "setitimer")
    timeout = min(_PATIENCE * seconds, _MOST_SECONDS) if counts_processor_time else seconds
    # The call is pickled apart, since the child can load it only once it has this sys.path.
    message = pickle.dumps((sys.path, pickle.dumps((function, args))))
    command = [sys.executable, "-P", str(_CHILD), str(seconds), str(timeout)]
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        creationflags=NO_WINDOW,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # its idle threads would use up the time
    ) as child:
        # The child ends when its stdin closes. communicate would close it, so it is taken away.
        lifeline = child.stdin
        child.stdin = None
        assert lifeline
        try:
            lifeline.write(message)
            lifeline.flush()
            answer, _ = child.communicate(timeout=timeout)
        except (subprocess.TimeoutExpired, OSError):
            return None
        finally:
            child.kill()
            child.wait()
            with contextlib.suppress(OSError):
                lifeline.close()
    return None if child.returncode else pickle.loads(answer)
