"""The IWA benchmark BSM1 under its default PI loops, with its sensors, actuators and indices.

The benchmark's protocol: symloop run bsm1 --signals dryinfluent.ascii --signals raininfluent.ascii

The constants are those of Alex and others (2008), "Benchmark Simulation Model no. 1 (BSM1)".
"""

import itertools

import numpy as np
import sympy as sp

import symloop as sl

MINUTE = 1 / 1440  # days
open_loop = sl.plants.bsm1()

# Sensors and actuators

# Each is a row of equal first-order lags. Two lags reach 90 % of a step in 3.89 time constants,
# and eight in 11.7724. These are the time constants in minutes.
PROBE_LAG = 1 / 3.89  # two of them, for a response time of 1 minute
ANALYSER_LAG = 10 / 11.7724  # eight, for 10 minutes
AERATOR_LAG = 4 / 3.89  # two, for 4 minutes
PUMP_LAG = 1.44  # one


def lags(
    name: str,
    chain: list[str],
    minutes: float,
    outputs: dict[str, sp.Expr],
    parameters: dict[sp.Symbol, float] | None = None,
    bounds: dict[str, tuple[float, float]] | None = None,
) -> sl.Model:
    """Return equal first-order lags in a row, from the first variable of the chain to the last.

    They take the unit of the plant's variable ``name``, and each has ``minutes`` as time constant.
    """
    x = sp.symbols(chain)
    tau = sp.Symbol(f"tau_{name}")
    nominal = open_loop.inputs.get(name, 1.0)  # for a sensor, only a first guess
    return sl.Model(
        states={after: (before - after) / tau for before, after in itertools.pairwise(x)},
        inputs={x[0]: nominal},
        parameters={tau: minutes * MINUTE} | (parameters or {}),
        outputs=outputs,
        initial=dict.fromkeys(x[1:], nominal),
        bounds=bounds,
        units=dict.fromkeys([*x, *outputs], open_loop.units[name]) | {tau: "d"},
    )


def sensor(name: str, order: int, minutes: float, top: float) -> sl.Model:
    """Return ``<name>_measured``: the variable after lags and noise, clipped to ``[0, top]``."""
    chain = [name] + [f"{name}_lag_{i}" for i in range(1, order + 1)]
    lagged = sp.Symbol(chain[-1])
    noise = sp.Symbol(f"{name}_noise")
    reading = sp.Min(sp.Max(lagged + noise, 0), top)
    return lags(name, chain, minutes, outputs={f"{name}_measured": reading}, parameters={noise: 0})


def actuator(name: str, order: int, minutes: float) -> sl.Model:
    """Return lags from ``<name>_command`` to the plant's input."""
    command = f"{name}_command"
    between = [f"{name}_lag_{i}" for i in range(1, order)]
    chain = [command, *between, name]
    return lags(name, chain, minutes, outputs={}, bounds={command: open_loop.bounds[name]})


plant = sl.join(
    open_loop,
    sensor("SO_5", order=2, minutes=PROBE_LAG, top=10),
    sensor("SNO_2", order=8, minutes=ANALYSER_LAG, top=20),
    actuator("KLa_5", order=2, minutes=AERATOR_LAG),
    actuator("Q_a", order=1, minutes=PUMP_LAG),
    name="bsm1",
)

# The default controllers. The benchmark gives each a gain K and an integral time T_i, in days.


def oxygen_loop(point: sl.OperatingPoint) -> sl.Design:
    """Return the PI from the oxygen in tank 5 to its aerator."""
    K, T_i = 25, 0.002
    return sl.pi(point, "KLa_5_command", "SO_5_measured", gains=(K, K / T_i), tracking_time=0.001)


def nitrate_loop(point: sl.OperatingPoint) -> sl.Design:
    """Return the PI from the nitrate in tank 2 to the internal recycle."""
    K, T_i = 10000, 0.025
    return sl.pi(point, "Q_a_command", "SNO_2_measured", gains=(K, K / T_i), tracking_time=0.015)


def design(plant: sl.Model) -> list[sl.Design]:
    set_points = {"SO_5": 2, "SNO_2": 1}
    point = sl.equilibrium(plant, fix=set_points, free=["KLa_5_command", "Q_a_command"])
    return [oxygen_loop(point), nitrate_loop(point)]


# The indices

JUDGED_DAYS = 7  # the last ones of the run
LIMITS = {"SNH": 4, "TN": 18, "COD": 100, "TSS": 30, "BOD5": 10}  # in the effluent, in g/m³
# The share of the biodegradable COD that counts as five-day BOD.
BOD_SHARE = {"in": 0.65, "e": 0.25}
GRAMS_PER_KG = 1000
OXYGEN_PER_KWH = 1800  # grams that the aerators transfer
MIXING_KLA = 20  # per day; a tank with less aeration must be stirred
MIXING_POWER = 0.005  # kW/m³
SLUDGE_COST = 5  # of a kg of sludge, where a kWh costs 1
TANKS = range(1, 6)
LAYERS = range(1, 11)


def concentrations(run: sl.Run, stream: str) -> dict[str, np.ndarray]:
    """Return a stream's components and solids, and its Kjeldahl and total nitrogen, COD and BOD."""
    c = {name: run[f"{name}_{stream}"] for name in [*sl.plants.asm1().components, "TSS"]}
    biomass = c["XBH"] + c["XBA"]
    bound_nitrogen = run["i_XB"] * biomass + run["i_XP"] * (c["XI"] + c["XP"])
    c["TKN"] = c["SNH"] + c["SND"] + c["XND"] + bound_nitrogen
    c["TN"] = c["TKN"] + c["SNO"]
    c["COD"] = c["SI"] + c["SS"] + c["XI"] + c["XS"] + c["XP"] + biomass
    c["BOD5"] = BOD_SHARE[stream] * (c["SS"] + c["XS"] + (1 - run["f_P"]) * biomass)
    return c


def quality_index(c: dict[str, np.ndarray], flow: np.ndarray) -> float:
    """Return the mean load of a stream, in kg of pollution units a day."""
    pollution = 2 * c["TSS"] + c["COD"] + 30 * c["TKN"] + 10 * c["SNO"] + 2 * c["BOD5"]
    return np.mean(pollution * flow) / GRAMS_PER_KG


def operating_costs(run: sl.Run, days: float) -> dict[str, float]:
    """Return the overall cost index OCI, and its parts.

    AE, PE and ME are the energy for aeration, pumping and mixing, in kWh/d. SP is the sludge that
    is wasted or builds up in the plant, in kg/d.
    """
    V = np.array([run[f"V_{tank}"] for tank in TANKS])
    KLa = np.array([run[f"KLa_{tank}"] for tank in TANKS])
    AE = np.mean(run["SO_sat"] / OXYGEN_PER_KWH * (V * KLa).sum(axis=0))
    PE = np.mean(0.004 * run["Q_a"] + 0.008 * run["Q_r"] + 0.05 * run["Q_w"])  # kWh/m³ times flow
    stirred_volume = np.where(KLa < MIXING_KLA, V, 0).sum(axis=0)
    ME = 24 * MIXING_POWER * np.mean(stirred_volume)

    tank_TSS = np.array([run[f"TSS_{tank}"] for tank in TANKS])
    settler_TSS = np.mean([run[f"TSS_layer_{layer}"] for layer in LAYERS], axis=0)
    solids = (V * tank_TSS).sum(axis=0) + run["area_layer"] * run["height_layer"] * settler_TSS
    built_up = (solids[-1] - solids[0]) / days
    wasted = np.mean(run["Q_w"] * run["TSS_w"])
    SP = (built_up + wasted) / GRAMS_PER_KG
    return {"OCI": AE + PE + ME + SLUDGE_COST * SP, "AE": AE, "PE": PE, "ME": ME, "SP": SP}


def violations(effluent: dict[str, np.ndarray], days: float) -> dict[str, float]:
    """Return for how long, and how many times, the effluent exceeds each limit."""
    found = {}
    for name, limit in LIMITS.items():
        is_over = effluent[name] > limit
        was_over = np.append(False, is_over[:-1])
        found[f"{name}_violation_days"] = days * is_over.mean()
        found[f"{name}_violation_share"] = is_over.mean()
        found[f"{name}_violations"] = np.sum(is_over & ~was_over)
    return found


def control_errors(run: sl.Run, days: float) -> dict[str, float]:
    """Return how far the true values, not the measured ones, stray from the loops' set points."""
    found = {}
    for name in ("SO_5", "SNO_2"):
        set_point = f"{name}_measured_setpoint"
        if set_point in run:
            error = np.abs(run[set_point] - run[name])
            found[f"IAE_{name}"] = days * error.mean()
            found[f"ISE_{name}"] = days * np.mean(error**2)
            found[f"largest_error_{name}"] = error.max()
    return found


UNITS = {
    "?QI": "kg/d",
    "[APM]E": "kWh/d",
    "SP*": "kg/d",
    "EC": "kg/d",
    "*_days": "d",
    "SALK_e": "mol/m^3",
    "*_e": "g/m^3",
    "*_e95": "g/m^3",
    "IAE_*": "g/m^3*d",
    "ISE_*": "(g/m^3)^2*d",
    "largest_error_*": "g/m^3",
}


def indices(run: sl.Run, point: sl.OperatingPoint) -> dict[str, float]:
    """Return the benchmark's figures for the last seven days, without their very last sample."""
    days = min(JUDGED_DAYS, run.t[-1] / 2)
    run = run.between(run.t[-1] - days, run.t[-2])
    effluent = concentrations(run, "e")
    Q_e = run["Q_e"]

    found = {"EQI": quality_index(effluent, Q_e)}
    found |= operating_costs(run, days)
    found |= violations(effluent, days)
    found["EC"] = 0.0  # the plant doses no external carbon
    found["IQI"] = quality_index(concentrations(run, "in"), run["Q_in"])
    found["SP_total"] = found["SP"] + np.mean(Q_e * effluent["TSS"]) / GRAMS_PER_KG
    for name, values in effluent.items():
        found[f"{name}_e"] = np.average(values, weights=Q_e)
    for name in ("SNH", "TN", "TSS"):
        found[f"{name}_e95"] = np.percentile(effluent[name], 95, method="hazen")
    return found | control_errors(run, days)


# The scenario: two weeks, twice over


def noise(deviation: float, seed: int) -> sl.Signal:
    """Return two weeks of Gaussian noise, with a new value each minute."""
    times = np.arange(14 * 1440 + 1) * MINUTE
    return sl.Signal(times, np.random.default_rng(seed).normal(0, deviation, len(times)))


sensor_noise = {"SO_5_noise": noise(0.25, seed=1), "SNO_2_noise": noise(0.5, seed=2)}

days = np.arange(14 * 96 + 1) / 96  # every 15 minutes, as in the benchmark's files
rhythm = np.cos(2 * np.pi * (days - 0.55)) + 0.35 * np.cos(4 * np.pi * (days - 0.47))
flow_factor = 1 + 0.28 * rhythm
# Flow and concentration peak together, which would raise the mean load by 2.4 %.
concentration_factor = (1 + 0.15 * rhythm) / 1.024
made_up = {"Q_in": sl.Signal(days, flow_factor, relative=True)}
for component in ("SS", "XS", "XI", "XBH", "SNH", "SND", "XND"):
    made_up[f"{component}_in"] = sl.Signal(days, concentration_factor, relative=True)

# The benchmark's influent files have no header.
COLUMNS = ["t", "SS_in", "XBH_in", "XS_in", "XI_in", "SNH_in", "SI_in", "SND_in", "XND_in", "Q_in"]
EFFLUENT_PANELS = ["Q_in", ("SNH_e", LIMITS["SNH"]), "SNO_e", ("TSS_e", LIMITS["TSS"])]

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
    metric_units=UNITS,
    baselines={},
    plots=lambda design: {
        "the two loops": ["SO_5", "KLa_5", "SNO_2", "Q_a"],
        "influent and effluent": EFFLUENT_PANELS,
    },
    dt=MINUTE / 4,
    columns=COLUMNS,
    description="Unless files are given, the influent is a made-up daily rhythm and not the "
    "benchmark's, so the indices cannot be compared with published ones.",
)
