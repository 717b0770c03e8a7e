"""Run the benchmarks: python benchmarks/run.py [JOB ...] [--data FOLDER]"""

import argparse
import importlib
import os
import platform
import tempfile
from pathlib import Path

JOBS = [
    "simulation",
    "taylor",
    "dead_time",
    "mpc",
    "regeneration",
    "riccati",
    "sweeps",
    "fitting",
    "startup",
    "builds",
    "bsm1",
    "files",
    "release",
    "large",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--data", type=Path, help="holds nitrogen-dry-weather.csv and bsm1/")
    arguments = parser.parse_args()
    data = arguments.data and arguments.data.resolve()
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # CasADi compiles in the working folder
        for job in arguments.jobs or JOBS:
            importlib.import_module(job).main(data)
