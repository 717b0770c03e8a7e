"""Wood and Berry's methanol-water column under Luyben's two PI loops, with exact dead times.

R. K. Wood and M. W. Berry, "Terminal composition control of a binary distillation column",
Chemical Engineering Science 28 (1973). W. L. Luyben, "Simple method for tuning SISO controllers in
multivariable systems", Ind. Eng. Chem. Process Des. Dev. 25 (1986).
"""

import sympy as sp

import symloop as sl

# All are deviations: the flows in lb/min, and the methanol in each product in % by weight.
reflux, steam, top, bottom = sp.symbols("reflux steam top bottom")
PATHS = {  # gain, time constant and dead time, in minutes
    (top, reflux): (12.8, 16.7, 1),
    (top, steam): (-18.9, 21.0, 3),
    (bottom, reflux): (6.6, 10.9, 7),
    (bottom, steam): (-19.4, 14.4, 3),
}
LOOPS = {(top, reflux): (0.375, 8.29), (bottom, steam): (-0.075, 23.6)}  # gain and integral time

rates, products = {}, {top: 0, bottom: 0}
parameters: dict[sp.Symbol, float] = {}
for (product, flow), figures in PATHS.items():
    path = f"{flow}_to_{product}"
    part, gain, lag, delay = sp.symbols(f"{path} {path}_gain {path}_lag {path}_delay")
    rates[part] = (gain * sl.delay(flow, delay) - part) / lag
    parameters |= dict(zip((gain, lag, delay), figures))
    products[product] += part

plant = sl.Model(
    name="column",
    states=rates,
    inputs={reflux: 0, steam: 0},
    parameters=parameters,
    outputs=products,
    units={"t": "min"},
)


def design(plant: sl.Model) -> list[sl.Design]:
    point = sl.equilibrium(plant)
    return [
        sl.pi(point, flow, product, gains=(gain, gain / integral_time))
        for (product, flow), (gain, integral_time) in LOOPS.items()
    ]


def metrics(run: sl.Run, point: sl.OperatingPoint) -> dict[str, float]:
    return {f"iae_{product}": run.iae(product, f"{product}_setpoint") for product in (top, bottom)}


study = sl.Study(
    plant,
    design,
    scenarios=[
        sl.Scenario("step in the top", t=200, signals={"top_setpoint": 1}),
        sl.Scenario("step in the bottom", t=200, signals={"bottom_setpoint": 1}),
        sl.Scenario(
            "noisy analysers and too much steam",
            t=200,
            sensors=dict.fromkeys((top, bottom), sl.Sensor(noise=0.01, interval=1, lag=0.5)),
            loads={steam: sl.Signal([0, 20], [0, 0.01], "hold")},
        ),
    ],
    requirements=[
        sl.Requirement("iae_top", at_most=5),
        sl.Requirement("iae_bottom", at_most=35, scenario="step in the bottom"),
        sl.Requirement("gain_margin", at_least=2),
    ],
    metrics=metrics,
    baselines={},  # without control, nothing follows a set point
    dt=0.1,
)
