"""Timing a fresh process, with its peak memory."""

import os
import subprocess
import sys
import tempfile
import time


def measured(*arguments, cold=False):
    """Run Python with these arguments, and return the seconds and the megabytes that it took."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | ({"SYMLOOP_CACHE": cache} if cold else {})
        start = time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen([sys.executable, *arguments], env=environment, **quiet)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise RuntimeError(f"{arguments} ended with status {process.returncode}")
        return time.perf_counter() - start, usage.ru_maxrss / 1024


def report(title, *arguments, cold=False, rounds=1):
    seconds, megabytes = min(measured(*arguments, cold=cold) for _ in range(rounds))
    print(f"  {title:<52}{seconds:8.2f} s {megabytes:7.0f} MB", flush=True)
    return seconds, megabytes
