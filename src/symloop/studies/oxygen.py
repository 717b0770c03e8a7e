"""Generic model control of dissolved oxygen through a year of loads, after Aguilar-López."""

from collections.abc import Callable

import numpy as np
import sympy as sp

import symloop as sl

SET_POINT = 2  # mg/L of oxygen
G_1, G_2 = 20, 10  # the paper's proportional and integral gains

O, noise = sp.symbols("O noise")
probe = sl.Model(
    states={},
    inputs={O: SET_POINT},
    parameters={noise: 0},
    outputs={"O_probe": O + noise},
    units={"O_probe": "mg/L"},
)
plant = sl.join(sl.plants.oxygen(), probe, name="oxygen")


def at_set_point(plant: sl.Model) -> sl.OperatingPoint:
    return sl.equilibrium(plant, fix={"O": SET_POINT}, free=["Q_air"])


def gmc(plant: sl.Model, tau: float = 1.0) -> sl.GenericModelControl:
    """Return the paper's controller. Its observer of the growth is faster for a larger ``tau``."""
    point = at_set_point(plant)
    return sl.gmc(
        point, "Q_air", "O", unknown=["growth"], g_1=G_1, g_2=G_2, tau=tau, sensor="O_probe"
    )


def pi(fair: bool) -> Callable[[sl.Model], sl.Design]:
    """Return a design function for the paper's PI, or for a fair one.

    The paper gives its PI the numbers of GMC's gains, which are in other units. The fair PI
    divides them by the gain from the air flow to the oxygen's rate of change.
    """

    def design(plant: sl.Model) -> sl.Design:
        point = at_set_point(plant)
        input_gain = 1.0
        if fair:
            B = sl.linearize(point.using(outputs=["O"])).B
            input_gain = B[list(plant.states).index("O"), 0]
        gains = (G_1 / input_gain, G_2 / input_gain)
        return sl.pi(point, "Q_air", "O_probe", gains=gains, setpoint="O_setpoint")

    return design


def start(point: sl.OperatingPoint) -> sl.OperatingPoint:
    """Return the equilibrium under the first day's load."""
    return at_set_point(point.model.with_parameters({"S_f": 3400, "T_env": 38}))


def metrics(run: sl.Run, point: sl.OperatingPoint) -> dict[str, float]:
    return {
        "IAE_O": run.iae("O", "O_setpoint"),
        "largest_error": np.abs(run["O"] - run["O_setpoint"]).max(),
        "Q_air_at_end": run["Q_air"][-1],
    }


def plots(design: sl.GenericModelControl) -> dict[str, list]:
    estimate = {"estimate of η": "eta_hat", "η": design.eta}
    return {"oxygen, air and the unknown terms": [("O", "O_setpoint"), "Q_air", estimate]}


changes = [0, 35, 36, 125, 190, 270]  # the days on which the load or the temperature changes
hours = np.arange(365 * 24 + 1) / 24
after_changes = np.add.outer(changes, np.linspace(0, 1, 201))  # finer, for a day after each
days = np.union1d(hours, after_changes)
loads = {
    "S_f": sl.Signal(changes, [3400, 5400, 4850, 4850, 4850, 4850], "hold"),
    "T_env": sl.Signal(changes, [38, 36, 36, 38, 41, 33], "hold"),
}
probe_noise = sl.Signal(hours, np.random.default_rng(1).normal(0, 0.05, len(hours)))

study = sl.Study(
    plant,
    gmc,
    scenarios=[
        sl.Scenario("a year", days, signals=loads, initial=start),
        sl.Scenario("with noise", days, signals=loads | {"noise": probe_noise}, initial=start),
    ],
    requirements=[
        sl.Requirement("IAE_O", at_most=0.2, relative_to="fair PI", scenario="a year"),
        sl.Requirement("IAE_O", at_most=0.3, relative_to="fair PI", scenario="with noise"),
    ],
    metrics=metrics,
    metric_units={"IAE_O": "mg/L*d", "largest_error": "mg/L", "Q_air_at_end": plant.units["Q_air"]},
    baselines={
        "GMC with tau 10": lambda plant: gmc(plant, tau=10),
        "the paper's PI": pi(fair=False),
        "fair PI": pi(fair=True),
    },
    plots=plots,
    dt=1 / 288,  # five minutes
    description="The controller reads the oxygen probe alone. "
    "The probe's noise is seeded, with a standard deviation of 0.05 mg/L.",
)
