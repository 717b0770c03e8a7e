"""Timing a fresh process, with its peak memory."""

import os
import subprocess
import sys
import tempfile

# A child starts with its parent's peak memory, so a small process in between does the measuring.
SMALL_PARENT = "import subprocess, sys; subprocess.run([sys.executable, *sys.argv[1:]], check=True)"
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], capture_output=True, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def measured(*arguments, cold=False):
    """Run Python with these arguments, and return the seconds and the megabytes that it took."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | ({"SYMLOOP_CACHE": cache} if cold else {})
        output = subprocess.check_output(
            [sys.executable, "-c", LAUNCHER, *arguments], env=environment
        )
    return tuple(map(float, output.split()))


def report(title, *arguments, cold=False, rounds=1):
    seconds, megabytes = min(measured(*arguments, cold=cold) for _ in range(rounds))
    print(f"  {title:<52}{seconds:8.2f} s {megabytes:7.0f} MB", flush=True)
    return seconds, megabytes
