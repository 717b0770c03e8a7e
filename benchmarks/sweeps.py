"""A sweep of the nitrogen loop, each sample with its open loop beside it."""

from functools import partial
from unittest import mock

from harness import race, show
from processes import report
from scipy import stats

import symloop as sl

COMMAND = ["-m", "symloop", "sweep", "nitrogen-lqr", "--vary", "b_A=uniform(0.199,0.201)"]


def main(data):
    study = sl.Study.load("nitrogen-lqr")
    samples = {"mu_A_max": stats.uniform(0.7, 0.2), "b_H": stats.uniform(0.25, 0.1)}

    def sweep(workers, n=2000, redesign=False):
        return sl.sweep(study, samples, n=n, workers=workers, redesign=redesign, progress=False)

    def scalar(n=2000):
        with mock.patch("symloop.sweeps.job.widest_lanes", return_value=1):
            sweep(1, n)

    sweep(1, 8), scalar(8)
    calls = {"two cores, lanes": lambda: sweep(2), "one core, lanes": lambda: sweep(1)}
    times = race(calls | {"one core, scalar": scalar}, rounds=3)
    show("A sweep of 2,000 samples", times)
    print(f"  lanes are {times['one core, scalar'] / times['one core, lanes']:.2f} times scalar")
    for n in (2000, 8000):
        calls = {"two cores": partial(sweep, 2, n, True), "one core": partial(sweep, 1, n, True)}
        show(f"{n:,} samples, each with a new design", race(calls, rounds=2))
    for n in (2000, 20000):
        report(f"symloop sweep, {n:,} samples", *COMMAND, "--samples", str(n))
