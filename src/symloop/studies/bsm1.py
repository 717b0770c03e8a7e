"""The IWA benchmark BSM1 under its default PI loops, with its sensors, actuators and indices.

The benchmark's protocol: symloop run bsm1 --signals dryinfluent.ascii --signals raininfluent.ascii
"""

import itertools
from typing import Any

import numpy as np
import sympy as sp

import symloop as sl

MINUTE = 1 / 1440
VOLUMES = ["V_1", "V_2", "V_3", "V_4", "V_5"]
LIMITS = {"TN": 18, "COD": 100, "SNH": 4, "TSS": 30, "BOD5": 10}
open_loop = sl.plants.bsm1()


def lags(name: str, chain: list[str], minutes: float, **more: Any) -> sl.Model:
    """Return equal first-order lags in a row, from the first variable of the chain to the last."""
    x, tau, unit = sp.symbols(chain), sp.Symbol(f"tau_{name}"), open_loop.units[name]
    value = open_loop.inputs.get(name, 1.0)
    return sl.Model(
        states={b: (a - b) / tau for a, b in itertools.pairwise(x)},
        inputs={x[0]: value},
        parameters={tau: minutes * MINUTE} | more.pop("parameters", {}),
        initial=dict.fromkeys(x[1:], value),
        units=dict.fromkeys([*x, *more["outputs"]], unit) | {tau: "d"},
        **more,
    )


def sensor(name: str, order: int, minutes: float, top: float) -> sl.Model:
    """Return lags, then noise, then the range, giving ``<name>_measured``."""
    chain, noise = (
        [name, *(f"{name}_lag_{i + 1}" for i in range(order))],
        sp.Symbol(f"{name}_noise"),
    )
    reading = sp.Min(sp.Max(sp.Symbol(chain[-1]) + noise, 0), top)
    return lags(name, chain, minutes, parameters={noise: 0}, outputs={f"{name}_measured": reading})


def actuator(name: str, order: int, minutes: float) -> sl.Model:
    """Return lags from ``<name>_command`` to the plant's input."""
    chain = [f"{name}_command", *(f"{name}_lag_{i + 1}" for i in range(order - 1)), name]
    return lags(name, chain, minutes, outputs=[], bounds={chain[0]: open_loop.bounds[name]})


plant = sl.join(
    open_loop,
    sensor("SO_5", order=2, minutes=1 / 3.89, top=10),
    sensor("SNO_2", order=8, minutes=10 / 11.7724, top=20),
    actuator("KLa_5", order=2, minutes=4 / 3.89),
    actuator("Q_a", order=1, minutes=1.44),
    name="bsm1",
)


def nitrate_loop(point: sl.OperatingPoint) -> sl.Design:
    gains = (10000, 10000 / 0.025)
    return sl.pi(point, "Q_a_command", "SNO_2_measured", gains=gains, tracking_time=0.015)


def design(plant: sl.Model) -> list[sl.Design]:
    point = sl.equilibrium(plant, {"SO_5": 2, "SNO_2": 1}, free=["KLa_5_command", "Q_a_command"])
    gains = (25, 25 / 0.002)
    oxygen = sl.pi(point, "KLa_5_command", "SO_5_measured", gains=gains, tracking_time=0.001)
    return [oxygen, nitrate_loop(point)]


def quality(run: sl.Run, stream: str, bod_share: float) -> dict[str, np.ndarray]:
    """Return a stream's components, its sums, and its pollution units."""
    c = {name: run[f"{name}_{stream}"] for name in [*sl.plants.asm1().components, "TSS"]}
    biomass = c["XBH"] + c["XBA"]
    bound = run["i_XB"] * biomass + run["i_XP"] * (c["XI"] + c["XP"])
    c["TKN"] = c["SNH"] + c["SND"] + c["XND"] + bound
    c["TN"] = c["TKN"] + c["SNO"]
    c["COD"] = c["SI"] + c["SS"] + c["XI"] + c["XS"] + c["XP"] + biomass
    c["BOD5"] = bod_share * (c["SS"] + c["XS"] + (1 - run["f_P"]) * biomass)
    c["PU"] = 2 * c["TSS"] + c["COD"] + 30 * c["TKN"] + 10 * c["SNO"] + 2 * c["BOD5"]
    return c


def indices(run: sl.Run, point: sl.OperatingPoint) -> dict[str, float]:
    """Return the benchmark's figures for the last seven days, without their very last sample."""
    days = min(7, run.t[-1] / 2)
    run = run.between(run.t[-1] - days, run.t[-2])
    effluent, Q_e = quality(run, "e", 0.25), run["Q_e"]
    V = np.array([run[name] for name in VOLUMES])
    KLa, tanks = (np.array([run[f"{k}_{i}"] for i in range(1, 6)]) for k in ("KLa", "TSS"))
    layers = np.mean([run[f"TSS_layer_{j}"] for j in range(1, 11)], axis=0)
    solids = (V * tanks).sum(axis=0) + run["area_layer"] * run["height_layer"] * layers

    AE = np.mean(run["SO_sat"] / 1800 * (V * KLa).sum(axis=0))
    PE = np.mean(0.004 * run["Q_a"] + 0.008 * run["Q_r"] + 0.05 * run["Q_w"])
    ME = 24 * 0.005 * np.mean((V * (KLa < 20)).sum(axis=0))
    SP = ((solids[-1] - solids[0]) / days + np.mean(run["Q_w"] * run["TSS_w"])) / 1000
    found = {"EQI": np.mean(effluent.pop("PU") * Q_e) / 1000, "OCI": AE + PE + ME + 5 * SP}
    found |= {"AE": AE, "PE": PE, "ME": ME, "SP": SP}
    for name in ("SNH", "TN", "COD", "TSS", "BOD5"):
        over = effluent[name] > LIMITS[name]
        found[f"{name}_violation_days"] = days * over.mean()
        found[f"{name}_violation_share"] = over.mean()
        found[f"{name}_violations"] = np.sum(np.diff(over, prepend=False) & over)
    found["EC"] = 0.0  # the plant doses no external carbon
    found["IQI"] = np.mean(quality(run, "in", 0.65)["PU"] * run["Q_in"]) / 1000
    found["SP_total"] = SP + np.mean(Q_e * effluent["TSS"]) / 1000
    found |= {f"{name}_e": np.average(c, weights=Q_e) for name, c in effluent.items()}
    for name in ("SNH", "TN", "TSS"):
        found[f"{name}_e95"] = np.percentile(effluent[name], 95, method="hazen")
    for name in ("SO_5", "SNO_2"):
        if f"{name}_measured_setpoint" in run:
            error = np.abs(run[f"{name}_measured_setpoint"] - run[name])
            found[f"IAE_{name}"], found[f"ISE_{name}"] = (
                days * error.mean(),
                days * np.mean(error**2),
            )
            found[f"largest_error_{name}"] = error.max()
    return found


def noise(deviation: float, seed: int) -> sl.Signal:
    minutes = np.arange(14 * 1440 + 1) * MINUTE
    return sl.Signal(minutes, np.random.default_rng(seed).normal(0, deviation, len(minutes)))


days = np.arange(14 * 96 + 1) / 96
rhythm = np.cos(2 * np.pi * (days - 0.55)) + 0.35 * np.cos(4 * np.pi * (days - 0.47))
swings = {"Q": 0.28} | dict.fromkeys(["SS", "XS", "XI", "XBH", "SNH", "SND", "XND"], 0.15)
# The load, not the concentration, keeps its daily mean.
made_up = {
    f"{name}_in": sl.Signal(
        days, (1 + swing * rhythm) / (1 if name == "Q" else 1.024), relative=True
    )
    for name, swing in swings.items()
}
sensor_noise = {"SO_5_noise": noise(0.25, seed=1), "SNO_2_noise": noise(0.5, seed=2)}

study = sl.Study(
    plant,
    design,
    scenarios=[sl.Scenario("weather", days, signals=sensor_noise, data=[made_up, made_up])],
    requirements=[
        sl.Requirement("COD_e", at_most=LIMITS["COD"]),
        sl.Requirement("TSS_e", at_most=LIMITS["TSS"]),
        sl.Requirement("SNH_e", at_most=LIMITS["SNH"]),
    ],
    metrics=indices,
    baselines={},
    plots=lambda design: {
        "the two loops": ["SO_5", "KLa_5", "SNO_2", "Q_a"],
        "influent and effluent": ["Q_in", ("SNH_e", 4), "SNO_e", ("TSS_e", 30)],
    },
    dt=MINUTE / 4,
    columns=["t", *(f"{k}_in" for k in ("SS", "XBH", "XS", "XI", "SNH", "SI", "SND", "XND", "Q"))],
    description="Unless files are given, the influent is a made-up daily rhythm and not the "
    "benchmark's, so the indices cannot be compared with published ones.",
)
