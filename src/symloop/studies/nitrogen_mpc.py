"""MPC on the nitrogen removal plant at 15-minute samples, beside LQRs that were tuned as hard.

Each design's numbers come from one random search on the first week of BSM1's dry weather.
"""

from dataclasses import replace
from functools import partial

import symloop as sl
from symloop.studies import nitrogen_lqr

DT = 1 / 96  # 15 minutes, in days
MEASURED = ("S_NH_nit", "S_NO_nit", "S_O_nit")
INFLUENT = ("Q_in", "S_S_in", "S_NH_in")
RATE_LIMITS = {"Q_r1": 1500 / DT, "Q_r2": 6500 / DT, "Q_air": 50 / DT}
PROBE_VARIANCE = 0.01

mpc = partial(sl.mpc, dt=DT, horizon=12, blocks=[1, 1, 2, 8], rate_limits=RATE_LIMITS)


def on_measured(*values: float) -> dict[str, float]:
    return dict(zip(MEASURED, values))


def on_inputs(*acceptable: float) -> dict[str, float]:
    """Return weights by Bryson's rule: one over the square of an acceptable deviation."""
    return {name: 1 / deviation**2 for name, deviation in zip(RATE_LIMITS, acceptable)}


def influent_noise(*deviations: float) -> dict[str, float]:
    return {name: deviation**2 for name, deviation in zip(INFLUENT, deviations)}


def design(plant: sl.Model) -> sl.Design:
    point = sl.equilibrium(plant)
    feedback = mpc(point, on_measured(5, 1, 30), on_inputs(7000, 80000, 50))
    # A bias on each reading takes up whatever the linear model gets wrong, so no offset is left.
    estimator = sl.kalman(
        point,
        influent_noise(2000, 10, 50) | {"S_O_nit": 0.007},
        PROBE_VARIANCE,
        dt=DT,
        disturbances=on_measured(0.06, 0.04, 0.2),
        current=True,
    )
    return sl.output_feedback(feedback, estimator)


def with_feedforward(plant: sl.Model) -> sl.Design:
    """Return an MPC that measures the influent, and is tuned for ammonium at nitrate's cost."""
    point = sl.equilibrium(plant)
    feedback = mpc(point, on_measured(7, 3, 100), on_inputs(9000, 20000, 50), feedforward=INFLUENT)
    estimator = sl.kalman(
        point,
        influent_noise(1000, 8, 7) | {"S_O_nit": 0.01},
        PROBE_VARIANCE,
        dt=DT,
        disturbances=on_measured(0.3, 0.01, 0.2),
        current=True,
    )
    return sl.output_feedback(feedback, estimator)


def slow_lqr(plant: sl.Model) -> sl.Design:
    """Return an LQR with the MPC's sample time and rate limits."""
    point = sl.equilibrium(plant.with_rate_limits(RATE_LIMITS))
    feedback = sl.lqr(point, on_measured(8, 0.03, 30), on_inputs(4000, 200000, 50), dt=DT)
    noise = influent_noise(10000, 7, 90) | on_measured(3, 8, 0.0004)
    return sl.output_feedback(
        feedback, sl.kalman(point, noise, PROBE_VARIANCE, dt=DT, current=True)
    )


def fast_lqr(plant: sl.Model) -> sl.Design:
    """Return an LQR that acts each minute, with no rate limits."""
    point, dt = sl.equilibrium(plant), DT / 15
    feedback = sl.lqr(point, on_measured(80, 0.3, 600), on_inputs(1000, 20000, 50), dt=dt)
    noise = influent_noise(900, 10, 30) | on_measured(0.008, 0.1, 0.05)
    return sl.output_feedback(
        feedback, sl.kalman(point, noise, PROBE_VARIANCE, dt=dt, current=True)
    )


study = replace(
    nitrogen_lqr.study,
    design=design,
    baselines={
        "open loop": None,
        "with feedforward": with_feedforward,
        "LQR": slow_lqr,
        "LQR each minute": fast_lqr,
    },
    dt=DT,
    name="nitrogen-mpc",
    description="Offset-free MPC at 15-minute samples, within limits on the flows and their rates. "
    "Unless a file is given, the influent is a made-up daily rhythm.",
)
