"""LQR with a Kalman filter on the nitrogen removal plant, over 14 days of changing influent."""

import numpy as np

import symloop as sl

DAYS = np.arange(14 * 96 + 1) / 96  # two weeks, every 15 minutes


def design(plant: sl.Model) -> sl.Design:
    point = sl.equilibrium(plant)
    # By Bryson's rule, an input's weight is one over the square of an acceptable deviation.
    feedback = sl.lqr(
        point,
        Q={"S_NH_nit": 2, "S_NO_nit": 0.1, "S_O_nit": 20},
        R={"Q_r1": 1 / 2300**2, "Q_r2": 1 / 9000**2, "Q_air": 1 / 50**2},
    )
    # The influent is the main disturbance. Noise on oxygen makes its estimate follow the probe.
    estimator = sl.kalman(
        point,
        Q={"Q_in": 4000**2, "S_S_in": 15**2, "S_NH_in": 7**2, "S_O_nit": 2e4},
        R={"S_NH_nit": 0.01, "S_NO_nit": 0.01, "S_O_nit": 0.01},
    )
    return sl.output_feedback(feedback, estimator)


def daily(swing: float, peak: float) -> sl.Signal:
    """Return a made-up daily rhythm about the nominal value, with a second, smaller peak.

    ``swing`` is the relative amplitude of the main wave, and ``peak`` its time of day, from 0 to 1.
    """
    angle = 2 * np.pi * (DAYS - peak)
    rhythm = np.cos(angle) + 0.35 * np.cos(2 * angle + 1)
    return sl.Signal(DAYS, 1 + swing * rhythm, relative=True)


influent = {
    "Q_in": daily(swing=0.3, peak=0.55),
    "S_S_in": daily(swing=0.2, peak=0.5),
    "S_NH_in": daily(swing=0.22, peak=0.48),
}

study = sl.Study(
    sl.plants.nitrogen(),
    design,
    scenarios=[sl.Scenario("influent", t=DAYS, data=[influent])],
    requirements=[
        sl.Requirement("IAE_S_O_nit", at_most=0.2, relative_to="open loop"),
        sl.Requirement("IAE_S_NH_nit", at_most=0.75, relative_to="open loop"),
    ],
    dt=1 / 1440,  # one minute
    name="nitrogen-lqr",
    description="LQR with a Kalman filter on the three measured outputs. "
    "Unless a file is given, the influent is a made-up daily rhythm.",
)
