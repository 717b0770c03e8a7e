"""BSM1 with an ammonium cascade over the oxygen of its three aerated tanks."""

from dataclasses import replace

import symloop as sl
from symloop.studies import bsm1

TANKS = ["3", "4", "5"]
AMMONIUM = "SNH_4"  # upstream of the effluent, so that a load is seen before it leaves

plant = sl.join(
    bsm1.plant,
    *(bsm1.sensor(f"SO_{tank}", order=2, minutes=1 / 3.89, top=10) for tank in TANKS[:2]),
    *(bsm1.actuator(f"KLa_{tank}", order=2, minutes=4 / 3.89) for tank in TANKS[:2]),
    bsm1.sensor(AMMONIUM, order=8, minutes=10 / 11.7724, top=20),
    name="bsm1_ammonium",
)


def design(plant: sl.Model) -> list[sl.Design]:
    aerators = {f"SO_{tank}": f"KLa_{tank}_command" for tank in TANKS}
    targets = dict.fromkeys(aerators, 1.2) | {"SNO_2": 1}
    point = sl.equilibrium(plant, targets, free=[*aerators.values(), "Q_a_command"])

    def oxygen_loop(name: str, command: str) -> sl.Design:
        loop = (point, command, f"{name}_measured")
        response = sl.first_order(*loop, t=0.02)
        return sl.pi(*loop, model=response, closed_loop_time=0.005, setpoint="SO_setpoint")

    inner = [*(oxygen_loop(*pair) for pair in aerators.items()), bsm1.nitrate_loop(point)]

    # The outer loop is tuned on the plant with the inner loops closed. Its integral takes days,
    # so that it follows the weather and leaves the daily swing to the proportional part.
    closed = sl.join(point.model, *(loop.controller for loop in inner))
    rest = sl.equilibrium(closed.with_bounds({"SO_setpoint": (1, 3)}))
    outer = (rest, "SO_setpoint", f"{AMMONIUM}_measured")
    k_p, _ = sl.first_order(*outer, t=0.25).imc(closed_loop_time=0.02)
    return [*inner, sl.pi(*outer, gains=(k_p, k_p / 4), tracking_time=1)]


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
        "influent and effluent": ["Q_in", ("SNH_e", 4), "SNO_e", ("TSS_e", 30)],
    },
    name="bsm1-ammonium",
)
