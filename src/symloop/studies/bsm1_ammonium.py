"""BSM1 with an ammonium cascade over the oxygen of its three aerated tanks."""

from dataclasses import replace

import symloop as sl
from symloop.studies import bsm1

AMMONIUM = "SNH_4"  # upstream of the effluent, so that a load is seen before it leaves
AERATORS = {"SO_3": "KLa_3_command", "SO_4": "KLa_4_command", "SO_5": "KLa_5_command"}

# Tank 5 has its probe and its aerator already.
plant = sl.join(
    bsm1.plant,
    bsm1.sensor("SO_3", order=2, minutes=bsm1.PROBE_LAG, top=10),
    bsm1.sensor("SO_4", order=2, minutes=bsm1.PROBE_LAG, top=10),
    bsm1.actuator("KLa_3", order=2, minutes=bsm1.AERATOR_LAG),
    bsm1.actuator("KLa_4", order=2, minutes=bsm1.AERATOR_LAG),
    bsm1.sensor(AMMONIUM, order=8, minutes=bsm1.ANALYSER_LAG, top=20),
    name="bsm1_ammonium",
)


def oxygen_loop(point: sl.OperatingPoint, oxygen: str) -> sl.Design:
    """Return one tank's PI, tuned by IMC from its step response. All share ``SO_setpoint``."""
    command = AERATORS[oxygen]
    measured = f"{oxygen}_measured"
    response = sl.first_order(point, command, measured, t=0.02)
    return sl.pi(
        point, command, measured, model=response, closed_loop_time=0.005, setpoint="SO_setpoint"
    )


def ammonium_loop(point: sl.OperatingPoint, inner_loops: list[sl.Design]) -> sl.Design:
    """Return the outer PI, tuned on the plant with the inner loops closed."""
    controllers = [loop.controller for loop in inner_loops]
    closed = sl.join(point.model, *controllers).with_bounds({"SO_setpoint": (1, 3)})
    closed_point = sl.equilibrium(closed)
    measured = f"{AMMONIUM}_measured"
    response = sl.first_order(closed_point, "SO_setpoint", measured, t=0.25)
    k_p, _ = response.imc(closed_loop_time=0.02)
    # The integral takes days, so that it follows the weather and leaves the daily swing to the
    # proportional part.
    T_i = 4
    return sl.pi(closed_point, "SO_setpoint", measured, gains=(k_p, k_p / T_i), tracking_time=1)


def design(plant: sl.Model) -> list[sl.Design]:
    set_points = dict.fromkeys(AERATORS, 1.2) | {"SNO_2": 1}
    point = sl.equilibrium(plant, fix=set_points, free=[*AERATORS.values(), "Q_a_command"])
    inner_loops = [oxygen_loop(point, oxygen) for oxygen in AERATORS]
    inner_loops.append(bsm1.nitrate_loop(point))
    return [*inner_loops, ammonium_loop(point, inner_loops)]


noise = bsm1.sensor_noise | {
    "SO_3_noise": bsm1.noise(0.25, seed=3),
    "SO_4_noise": bsm1.noise(0.25, seed=4),
    f"{AMMONIUM}_noise": bsm1.noise(0.5, seed=5),
}

study = replace(
    bsm1.study,
    plant=plant,
    design=design,
    scenarios=[replace(bsm1.study.scenarios[0], signals=noise)],
    requirements=[
        sl.Requirement(metric, at_most=1, relative_to="default loops")
        for metric in ("AE", "SNH_violation_days", "EQI")
    ],
    baselines={"default loops": bsm1.design},
    plots=lambda design: {
        "the cascade": [AMMONIUM, "SO_setpoint", "SO_3", "SO_5", "KLa_3", "KLa_5"],
        "influent and effluent": bsm1.EFFLUENT_PANELS,
    },
    name="bsm1-ammonium",
)
