"""This checkout beside the first release. Each runs in its own process, and they take turns."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RELEASE = "77b64be"
ROOT = Path(__file__).resolve().parents[1]
SECONDS_A_JOB = 6
LEAST_ROUNDS = 3


def unpack(folder):
    """Lay the release out as an importable package."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    for layer in ("symbolic", "codegen", "design", "verify"):
        Path(folder, layer).rename(Path(folder, "symloop", layer))


def worker(folder, environment):
    command = [sys.executable, Path(__file__).with_name("release_jobs.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    # Both keep their byte code, as an installed package does.
    installed = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(Path(folder, "pyc"))}
    return subprocess.Popen(command, cwd=folder, env=os.environ | installed | environment, **pipes)


def seconds(process, job):
    print(job, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(job, now, then):
    """A shared machine's speed drifts, so each time is set against the one taken beside it."""
    seconds(now, job), seconds(then, job)
    rounds, end = [], time.perf_counter() + SECONDS_A_JOB
    while len(rounds) < LEAST_ROUNDS or time.perf_counter() < end:
        rounds.append((seconds(now, job), seconds(then, job)))
    best, ratio = min(rounds)[0], statistics.median(new / old for new, old in rounds)
    print(f"  {job:<44}{1e3 * best:11.2f} ms {ratio:9.2f} x release", flush=True)


def main(data):
    print(f"\nAgainst release {RELEASE}")
    with tempfile.TemporaryDirectory() as package, tempfile.TemporaryDirectory() as folder:
        unpack(package)
        with worker(folder, {}) as now, worker(folder, {"PYTHONPATH": package}) as then:
            jobs, _ = (each.stdout.readline().strip().split("|") for each in (now, then))
            for job in jobs:
                compare(job, now, then)
