"""Multi-model PI control of a refinery's bioreactor, after Aguilar-López and others."""

from collections.abc import Callable

import numpy as np

import symloop as sl

REGIONS = [0.2, 0.7, 0.85]  # the dilution rates of the paper's regions I, II and III
# The paper's model for each region. The plant's equations do not give these.
PRINTED = [
    sl.FirstOrder(gain=80, time_constant=7.5),
    sl.FirstOrder(gain=621.42, time_constant=4),
    sl.FirstOrder(gain=2729.4, time_constant=27),
]
# Each step of the set point: the day it comes, the last day on which it is judged, and its target.
STEPS = {"to_150": (175, 275, 150), "to_40": (275, 400, 40)}
CLOSED_LOOP_TIME = 2  # days
SETTLING_BAND = 0.02  # as a share of the target


def blend(bias: bool = False, printed: bool = False) -> Callable[[sl.Model], sl.Design]:
    """Return a design function that blends a PI for each region. The paper has both options on.

    With ``bias``, the regions' nominal inputs are blended too. With ``printed``, the controllers
    are tuned on the paper's models, and not on the plant.
    """
    return lambda plant: sl.multi_model_pi(
        sl.equilibrium(plant),
        regions=REGIONS,
        widths=[30, 50, 100],
        models=PRINTED if printed else None,
        closed_loop_time=None if printed else CLOSED_LOOP_TIME,
        bias=bias,
        tracking_time=1,
    )


def alone(region: int) -> Callable[[sl.Model], sl.Design]:
    """Return a design function for the PI of one region, used everywhere."""
    return lambda plant: sl.pi(
        sl.equilibrium(plant, fix={"D": REGIONS[region]}),
        closed_loop_time=CLOSED_LOOP_TIME,
        tracking_time=1,
    )


def metrics(run: sl.Run, point: sl.OperatingPoint) -> dict[str, float]:
    found = {}
    for name, (start, end, target) in STEPS.items():
        step = run.between(start, end)
        found[f"IAE_{name}"] = step.iae("S", target)
        found[f"undershoot_{name}"] = max(target - step["S"].min(), 0)
        found[f"settling_time_{name}"] = step.settling_time(
            "S", target, band=SETTLING_BAND * target
        )
    return found


study = sl.Study(
    sl.plants.chemostat(),
    blend(),
    scenarios=[
        sl.Scenario(
            "two steps",
            t=np.linspace(0, 400, 8001),
            signals={"S_setpoint": sl.Signal([0, 175, 275], [300, 150, 40], "hold")},
            initial=lambda point: sl.equilibrium(point.model, fix={"S": 300}, free=["D"]),
        )
    ],
    requirements=[sl.Requirement(f"settling_time_{name}", at_most=12) for name in STEPS],
    metrics=metrics,
    metric_units={"IAE_*": "mg/L*d", "undershoot_*": "mg/L", "settling_time_*": "d"},
    baselines={
        "blend with bias": blend(bias=True),
        "the paper's blend": blend(bias=True, printed=True),
        "region I alone": alone(0),
        "region III alone": alone(2),
    },
    dt=1 / 288,  # five minutes
    description="Three PI controllers tuned from the model for a closed-loop time of two days, "
    "blended without the bias.",
)
