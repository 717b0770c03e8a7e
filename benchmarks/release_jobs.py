"""The jobs of release.py, in public names alone. Reads a job's name, and prints its time."""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache

import numpy as np
import sympy as sp

import symloop as sl

DAYS = np.arange(14 * 96 + 1) / 96
STUDY = sl.Study.load("nitrogen-lqr")
DESIGN = STUDY.design(STUDY.plant)


def loop(controller=DESIGN.controller, **options):
    signals = STUDY.scenarios[0].data[0]
    return lambda: sl.simulate(DESIGN.point.model, controller, t=DAYS, signals=signals, **options)


def eager():
    return loop(DESIGN.controller.with_parameters({"K": DESIGN.feedback.K * [[1], [1], [100]]}))


def small():
    a, b, c = sp.symbols("a b c")
    rates = {a: 1e4 * b * c - 0.04 * a, b: 0.04 * a - 1e4 * b * c - 3e7 * b**2, c: 3e7 * b**2}
    model = sl.Model(rates, initial={a: 1})
    return lambda: sl.simulate(model, t=[1, 10, 100, 1000])


def bsm1():
    point = sl.equilibrium(sl.plants.bsm1())
    flow = {"Q_in": STUDY.scenarios[0].data[0]["Q_in"]}
    return lambda: sl.simulate(point.model, t=DAYS, signals=flow)


def regeneration():
    def design(plant):
        return sl.lqr(sl.equilibrium(plant), dict.fromkeys(plant.outputs, 1), [1e-7, 1e-8, 1e-3])

    def along_a_path():
        previous = None
        for value in np.linspace(0.7, 1.0, 40):
            previous = study.regenerate({"mu_A_max": value}, previous)

    study = sl.Study(STUDY.plant, design, STUDY.scenarios)
    return along_a_path


def sweep():
    samples = {"mu_A_max": np.linspace(0.7, 0.9, 32)}
    return lambda: sl.sweep(STUDY, samples, workers=1, progress=False)


def command():
    folder = tempfile.mkdtemp(dir=".")
    call = [sys.executable, "-m", "symloop", "run", "nitrogen-lqr", "--out", folder]
    return lambda: subprocess.run(call, check=True, capture_output=True)


JOBS = {
    "The loop": loop,
    "With a hundredfold aeration gain": eager,
    "Sampled each minute": lambda: loop(dt=1 / 1440),
    "A small stiff model": small,
    "BSM1 in open loop": bsm1,
    "Regenerating 40 gains": regeneration,
    "A sweep of 32 samples, one core": sweep,
    "symloop run nitrogen-lqr, warm": command,
}


@cache
def warm(name):
    job = JOBS[name]()
    job()
    return job


def best_time(job, budget=0.02):
    times = []
    while sum(times) < budget:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("|".join(JOBS), flush=True)
    for line in sys.stdin:
        print(best_time(warm(line.strip())), flush=True)
