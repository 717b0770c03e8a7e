"""Decentralised LQ control of an aerated basin and its settler, after Mahmoud."""

from collections.abc import Callable
from typing import Any

import numpy as np

import symloop as sl

plant = sl.plants.coordinated()
BASIN = (["S_I", "S_S", "X_I", "X_S", "X_H", "S_O"], ["Q_in", "Q_L"])
SETTLER = (["X_H_rec", "X_I_rec", "X_S_rec"], ["Q_r", "Q_w"])
Q, R = [10, 10, 10, 1, 0.1, 0.5, 1, 1, 0.01], [1, 1, 1, 0.5]


def design(plant: sl.Model) -> Any:
    """Return every method. The controller is that of the structured optimum."""
    return sl.coordinated_lq(sl.equilibrium(plant), [BASIN, SETTLER], Q, R, relative=True)


def method(name: str) -> Callable[[sl.Model], sl.Design]:
    return lambda plant: design(plant)[name]


def metrics(run: sl.Run, point: sl.OperatingPoint) -> dict[str, float]:
    weights = dict(zip([*plant.states, *plant.inputs], Q + R))
    return {"cost": sum(w * run.ise(k, point[k]) / point[k] ** 2 for k, w in weights.items())}


study = sl.Study(
    plant,
    design,
    scenarios=[
        sl.Scenario(
            "a tenth more solids",
            t=40 * np.linspace(0, 1, 2001) ** 2,
            initial=lambda point: {k: 1.1 * point[k] for k in plant.states if k.startswith("X_")},
        )
    ],
    requirements=[sl.Requirement("cost", at_most=1.1, relative_to="central")],
    metrics=metrics,
    baselines={"open loop": None}
    | {name: method(name) for name in ("local", "method 1", "method 2", "central")},
    plots=lambda design: {"states": list(plant.states), "inputs": list(plant.inputs)},
    dt=1 / 8640,
    description="The designed controller is the structured optimum, "
    "in which the basin and the settler each read only their own states.",
)
