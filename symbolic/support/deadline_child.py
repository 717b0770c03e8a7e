"""The script that ``deadline.within`` runs: one call, read from stdin and answered on stdout."""

import contextlib
import faulthandler
import os
import pickle
import signal
import sys
import threading

_PR_SET_PDEATHSIG = 1  # from Linux's prctl.h


def _exit_when_closed(descriptor: int) -> None:
    os.read(descriptor, 1)
    os._exit(1)


def _end_with_parent(timeout: float) -> None:
    """Make this process exit when its parent does, and after ``timeout`` seconds at the latest."""
    # Windows stalls the loading of a library while a thread reads stdin itself, so read a copy.
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_exit_when_closed, args=[lifeline], daemon=True).start()
    # That thread cannot run during one long operation, such as a huge power. These two can.
    faulthandler.dump_traceback_later(timeout, exit=True)
    if sys.platform == "linux":
        with contextlib.suppress(ImportError, OSError, AttributeError):
            import ctypes

            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))


def main() -> None:
    """Make the call. The arguments are the limits on processor time and on wall-clock time."""
    path, call = pickle.load(sys.stdin.buffer)
    seconds, timeout = map(float, sys.argv[1:])
    _end_with_parent(timeout)
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, seconds)  # its signal ends the process
    sys.path[:] = path
    function, args = pickle.loads(call)
    pickle.dump(function(*args), sys.stdout.buffer)
    sys.stdout.buffer.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
