"""A certified observer-based regulator for the nitrogen removal plant, after Mesquine and Bakka."""

import numpy as np

import symloop as sl

plant = sl.plants.nitrogen()
PAPERS_START = dict(zip(plant.states, (100, 300, 15, 1, 10, 2.25, 74, 200, 22, 200, 100, 300)))
DAYS = 120 * np.linspace(0, 1, 2001) ** 2  # closer together at the start, which is the fastest
SETTLING_BAND = 0.05  # as a share of each state's value at the equilibrium


def deficit(point: sl.OperatingPoint) -> dict[str, float]:
    """Return a start with 15 % less biomass than the equilibrium has."""
    return {name: 0.85 * point[name] for name in plant.states if name.startswith("X_")}


def design(plant: sl.Model) -> sl.CertifiedControl:
    point = sl.equilibrium(plant)
    return sl.certified_control(point, initial=deficit(point))


def metrics(run: sl.Run, point: sl.OperatingPoint) -> dict[str, float]:
    settling_times = [
        run.settling_time(name, point[name], band=SETTLING_BAND * point[name])
        for name in plant.states
    ]
    return {
        "settling_time": max(settling_times),
        "time_in_saturation": max(run.time_in_saturation(name) for name in plant.inputs),
        "biomass_at_end": run["X_rec"][-1] / point["X_rec"],
    }


def plots(design: sl.CertifiedControl) -> dict[str, list]:
    assert design.observer  # there is one, since only three states are measured
    estimates = [{name: name, "estimate": f"{name}_hat"} for name in plant.states]
    lows, highs = design.certificate.error_box
    errors = [
        {f"error in {name}": error, "low": low, "high": high}
        for (name, error), low, high in zip(design.observer.errors.items(), lows, highs)
    ]
    return {
        "inputs and their limits": list(plant.inputs),
        "states and their estimates": estimates,
        "errors and their box": errors,
    }


study = sl.Study(
    plant,
    design,
    scenarios=[
        sl.Scenario("biomass deficit", t=DAYS, initial=deficit),
        sl.Scenario("the paper's start", t=DAYS, initial=PAPERS_START),
    ],
    requirements=[
        sl.Requirement("settling_time", at_most=23, scenario="biomass deficit"),
        sl.Requirement("time_in_saturation", at_most=0, scenario="biomass deficit"),
        sl.Requirement("settling_time", at_most=60, scenario="the paper's start"),
    ],
    metrics=metrics,
    metric_units={"*time*": "d", "biomass_at_end": "of its value at rest"},
    plots=plots,
    dt=1 / 1440,  # one minute
    name="nitrogen",
    description="The certificate covers a 15 % biomass deficit, on the linear model. "
    "The paper's start lies outside its box, so only the nonlinear run speaks for that.",
)
