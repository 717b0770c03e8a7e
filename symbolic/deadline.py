"""Symbolic work that may never end, run in another process with a time limit."""

import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any

_CHILD = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "f, args = pickle.load(sys.stdin.buffer); pickle.dump(f(*args), sys.stdout.buffer)"
)


def within(seconds: float, function: Callable, *args: Any) -> Any:
    """Return ``function(*args)``, or None if it fails or takes longer than ``seconds``."""
    message = pickle.dumps(sys.path) + pickle.dumps((function, args))
    try:
        done = subprocess.run(
            [sys.executable, "-c", _CHILD], input=message, capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return None
    return None if done.returncode else pickle.loads(done.stdout)
