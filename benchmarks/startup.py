"""From a new process to the first result."""

from processes import report

FIRST = """
import symloop as sl
plant = sl.plants.nitrogen()
design = sl.lqr(sl.equilibrium(plant), dict.fromkeys(plant.outputs, 1), [1e-7, 1e-8, 1e-3])
sl.simulate(plant, design.controller, t=14)
"""


def main(data):
    print("\nStarting")
    report("symloop --help", "-m", "symloop", "--help", rounds=3)
    report("12 states: model, LQR and a run, cold cache", "-c", FIRST, cold=True, rounds=3)
    report("the same, warm cache", "-c", FIRST, rounds=3)
    report(
        "symloop run nitrogen-lqr, cold cache", "-m", "symloop", "run", "nitrogen-lqr", cold=True
    )
    report("the same, warm cache", "-m", "symloop", "run", "nitrogen-lqr", rounds=2)
