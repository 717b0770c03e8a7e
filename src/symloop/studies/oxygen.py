"""Generic model control of dissolved oxygen through a year of loads, after Aguilar-López."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

import symloop as sl

O, noise = sp.symbols("O noise")
probe = sl.Model({}, {O: 2}, {noise: 0}, {"O_probe": O + noise}, units={"O_probe": "mg/L"})
plant = sl.join(sl.plants.oxygen(), probe, name="oxygen")


def at_set_point(plant: sl.Model) -> sl.OperatingPoint:
    return sl.equilibrium(plant, fix={"O": 2}, free=["Q_air"])


def gmc(plant: sl.Model, tau: float = 1.0) -> Any:
    point = at_set_point(plant)
    return sl.gmc(
        point, "Q_air", "O", unknown=["growth"], g_1=20, g_2=10, tau=tau, sensor="O_probe"
    )


def pi(fair: bool) -> Callable[[sl.Model], sl.Design]:
    """The paper's PI has GMC's numbers in other units. Dividing by the input's gain mends that."""

    def design(plant: sl.Model) -> sl.Design:
        point = at_set_point(plant)
        gain = (
            sl.linearize(point.using(outputs=["O"])).B[list(plant.states).index("O"), 0]
            if fair
            else 1
        )
        return sl.pi(point, "Q_air", "O_probe", gains=(20 / gain, 10 / gain), setpoint="O_setpoint")

    return design


def start(point: sl.OperatingPoint) -> sl.OperatingPoint:
    return at_set_point(point.model.with_parameters({"S_f": 3400, "T_env": 38}))


def metrics(run: sl.Run, point: sl.OperatingPoint) -> dict[str, float]:
    return {
        "IAE_O": run.iae("O", "O_setpoint"),
        "largest_error": np.abs(run["O"] - run["O_setpoint"]).max(),
        "Q_air_at_end": run["Q_air"][-1],
    }


def plots(design: Any) -> dict[str, list]:
    estimate = {"estimate of η": "eta_hat", "η": design.eta}
    return {"oxygen, air and the unknown terms": [("O", "O_setpoint"), "Q_air", estimate]}


changes = [0, 35, 36, 125, 190, 270]
hours = np.arange(365 * 24 + 1) / 24
days = np.union1d(hours, np.add.outer(changes, np.linspace(0, 1, 201)))  # finer after a change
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
    baselines={
        "GMC with tau 10": lambda plant: gmc(plant, tau=10),
        "the paper's PI": pi(fair=False),
        "fair PI": pi(fair=True),
    },
    plots=plots,
    dt=1 / 288,
    description="The controller reads the oxygen probe alone. "
    "The probe's noise is seeded, with a standard deviation of 0.05 mg/L.",
)
