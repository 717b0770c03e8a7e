"""Decentralised LQ control of an aerated basin and its settler, after Mahmoud."""

from collections.abc import Callable

import numpy as np

import symloop as sl

plant = sl.plants.coordinated()
# The states and the inputs of each subsystem.
BASIN = (["S_I", "S_S", "X_I", "X_S", "X_H", "S_O"], ["Q_in", "Q_L"])
SETTLER = (["X_H_rec", "X_I_rec", "X_S_rec"], ["Q_r", "Q_w"])
# The paper's weights, in the order of the plant's states and inputs. They are taken to act on
# relative deviations.
Q = [10, 10, 10, 1, 0.1, 0.5, 1, 1, 0.01]
R = [1, 1, 1, 0.5]


def design(plant: sl.Model) -> sl.Coordinated:
    """Return every method. The controller is that of the structured optimum."""
    return sl.coordinated_lq(sl.equilibrium(plant), [BASIN, SETTLER], Q, R, relative=True)


def method(name: str) -> Callable[[sl.Model], sl.Design]:
    """Return a design function for one of the other methods."""
    return lambda plant: design(plant)[name]


def metrics(run: sl.Run, point: sl.OperatingPoint) -> dict[str, float]:
    """Return the quadratic cost of the nonlinear run."""
    weights = dict(zip([*plant.states, *plant.inputs], Q + R))
    terms = [w * run.ise(name, point[name]) / point[name] ** 2 for name, w in weights.items()]
    return {"cost": sum(terms)}


solids = [name for name in plant.states if name.startswith("X_")]
days = 40 * np.linspace(0, 1, 2001) ** 2  # closer together at the start, which is the fastest

study = sl.Study(
    plant,
    design,
    scenarios=[
        sl.Scenario(
            "a tenth more solids",
            t=days,
            initial=lambda point: {name: 1.1 * point[name] for name in solids},
        )
    ],
    requirements=[sl.Requirement("cost", at_most=1.1, relative_to="central")],
    metrics=metrics,
    baselines={
        "open loop": None,
        "local": method("local"),
        "method 1": method("method 1"),
        "method 2": method("method 2"),
        "central": method("central"),
    },
    plots=lambda design: {"states": list(plant.states), "inputs": list(plant.inputs)},
    dt=1 / 8640,  # ten seconds
    description="The designed controller is the structured optimum, "
    "in which the basin and the settler each read only their own states.",
)
