"""A pipe of thousands of states beside the first release, each from a new process and cache."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from processes import SMALL_PARENT
from release import RELEASE, unpack

JOBS = [("simulate", 1000), *(("equilibrium", cells) for cells in (500, 1500, 5000))]


def measured(call, cells, **environment):
    job = [Path(__file__).with_name("pipe_job.py"), str(cells), call]
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | environment | {"SYMLOOP_CACHE": cache}
        output = subprocess.check_output([sys.executable, "-c", SMALL_PARENT, *job], env=variables)
    return tuple(map(float, output.split()))


def main(data):
    print(f"\nA pipe, against release {RELEASE}")
    with tempfile.TemporaryDirectory() as package:
        unpack(package)
        for call, cells in JOBS:
            now, then = measured(call, cells), measured(call, cells, PYTHONPATH=package)
            print(
                f"  {call}, {cells:,} states: {now[0]:.1f} s and {now[1]:.0f} MB, against "
                f"{then[0]:.1f} s and {then[1]:.0f} MB; {then[0] / now[0]:.1f} times as fast. "
                f"The outlets differ by {abs(now[2] - then[2]):.0e}.",
                flush=True,
            )
