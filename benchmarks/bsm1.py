"""BSM1 in open loop over 14 dry days, beside bsm2-python at its one-minute step."""

import time

import numpy as np
from harness import race, show
from processes import report

import symloop as sl
from symloop.studies import bsm1

FIRST = """
import symloop as sl
plant = sl.plants.bsm1()
flow = sl.Signal([0, 1], [18446, 20000])
sl.simulate(plant, t=14, initial=sl.equilibrium(plant), signals={"Q_in": flow})
"""
MINUTE = 1 / 1440
COMPONENTS = list(sl.plants.asm1().components)


def table_of(plant, signals, t):
    """Return the influent in bsm2-python's columns: time, components, TSS, flow, temperature."""
    table = np.zeros((len(t), 22))
    table[:, 0], table[:, 16] = t, 15
    for j, name in [*enumerate(COMPONENTS, 1), (15, "Q")]:
        key = f"{name}_in"
        table[:, j] = signals[key](t) if key in signals else plant.parameters[key]
    table[:, 14] = 0.75 * table[:, 3:8].sum(axis=1)
    return table


def their_effluent(plant, signals):
    """Return the seconds for 14 days from rest, and the effluent ammonium at each quarter hour."""
    from bsm2_python.bsm1_ol import BSM1OL

    constant = table_of(plant, {}, np.array([0, 201]))
    settled = BSM1OL(data_in=constant, timestep=15 * MINUTE, endtime=200)
    for i in range(199 * 96):  # this also compiles it, outside the timing
        settled.step(i)
    varying = table_of(plant, signals, np.arange(14 * 1440 + 3) * MINUTE)
    model = BSM1OL(data_in=varying, timestep=MINUTE, endtime=14 + 2 * MINUTE)
    for name, value in vars(settled).items():
        if name.startswith(("reactor", "settler", "ys_out", "y_out")) and not name.endswith("_all"):
            setattr(model, name, value)
    steps, start = 14 * 1440, time.perf_counter()
    for i in range(steps):
        model.step(i)
    seconds = time.perf_counter() - start
    return seconds, np.interp(bsm1.days, model.simtime[1 : steps + 1], model.ys_eff_all[:steps, 9])


def main(data):
    plant, file = sl.plants.bsm1(), data and data / "bsm1" / "dryinfluent.ascii"
    if file and file.exists():
        signals = sl.read_signals(file, columns=bsm1.study.columns)
    else:
        signals = {
            k: sl.Signal(s.times, s.values * plant.parameters[k]) for k, s in bsm1.made_up.items()
        }
    point = sl.equilibrium(plant)

    def ours(**options):
        return sl.simulate(plant, t=bsm1.days, initial=point, signals=signals, **options)["SNH_e"]

    reference, peer = ours(rtol=1e-10), "bsm2-python, one-minute step"
    seconds, theirs = their_effluent(plant, signals)
    found = {"symloop": ours(), peer: theirs}
    errors = {k: np.abs(v - reference).max() / reference.max() for k, v in found.items()}
    show(
        "BSM1, 14 dry days; error in effluent ammonium",
        race({"symloop": ours}) | {peer: seconds},
        errors,
    )
    report("model, steady state and a run, cold cache", "-c", FIRST, cold=True)
    report(
        "symloop run bsm1, cold cache", "-m", "symloop", "run", "bsm1", "--out", "bsm1", cold=True
    )
