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
COMPONENTS = list(sl.plants.asm1().components)


def their_effluent(signals, minutes):
    """Return the seconds for the last 14 days, and their effluent ammonium at each quarter hour."""
    from bsm2_python.bsm1_ol import BSM1OL

    plant, t = sl.plants.bsm1(), np.arange(14 * 1440 + 1) / 1440
    table = np.zeros((len(t), 22))
    table[:, 0], table[:, 16] = t, 15
    for j, name in [*enumerate(COMPONENTS, 1), (15, "Q")]:
        table[:, j] = (
            signals[f"{name}_in"](t) if f"{name}_in" in signals else plant.parameters[f"{name}_in"]
        )
    table[:, 14] = 0.75 * table[:, 3:8].sum(axis=1)

    constant = np.tile(
        np.r_[0, [plant.parameters[f"{k}_in"] for k in COMPONENTS], 211.2675, 18446, 15, [0] * 5],
        (2, 1),
    )
    constant[1, 0] = 201
    settled = BSM1OL(
        data_in=constant, timestep=15 / 1440, endtime=200, tempmodel=False, activate=False
    )
    for i in range(len(settled.simtime)):
        settled.step(i)
    model = BSM1OL(
        data_in=table, timestep=minutes / 1440, endtime=14, tempmodel=False, activate=False
    )
    for name, value in vars(settled).items():
        if name.startswith(("reactor", "settler", "ys_out", "y_out")) and not name.endswith("_all"):
            setattr(model, name, value)
    start = time.perf_counter()
    for i in range(len(model.simtime)):
        model.step(i)
    seconds = time.perf_counter() - start
    return seconds, np.interp(bsm1.days, model.simtime + minutes / 1440, model.ys_eff_all[:, 9])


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
    seconds, theirs = their_effluent(signals, minutes=1)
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
