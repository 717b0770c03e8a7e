"""A chemostat held at its set point. Put your own equations in, and run: symloop run FILE.py"""

import sympy as sp

import symloop as sl

X, S, D, S_f, mu_max, K_s, Y = sp.symbols("X S D S_f mu_max K_s Y")
mu = mu_max * S / (K_s + S)

plant = sl.Model(
    name="reactor",
    states={X: (mu - D) * X, S: D * (S_f - S) - mu * X / Y},
    inputs={D: 0.7},
    parameters={S_f: 500, mu_max: 1.064, K_s: 43.9, Y: 0.3723},
    outputs={"S": S},
    initial={X: 150, S: 80},
    bounds={X: (0, None), S: (0, None), D: (0, 1.5)},
    units={"t": "d", X: "mg/L", S: "mg/L", D: "1/d", S_f: "mg/L", mu_max: "1/d", K_s: "mg/L"},
)


def design(plant: sl.Model) -> sl.Design:
    point = sl.equilibrium(plant, fix={"S": 40}, free=["D"])
    feedback = sl.lqr(point, Q={"S": 1}, R={"D": 1e4}, integral={"S": 10})
    estimator = sl.kalman(point, Q={"S_f": 1e4}, R={"S": 1})
    return sl.output_feedback(feedback, estimator)


stronger_feed = sl.Signal([0, 1], [1.0, 1.2], "hold", relative=True)

study = sl.Study(
    plant,
    design,
    scenarios=[sl.Scenario("a stronger feed", t=10, signals={"S_f": stronger_feed})],
    requirements=[
        sl.Requirement("IAE_S", at_most=0.5, relative_to="open loop"),
        sl.Requirement("phase_margin", at_least=45),
    ],
    dt=1 / 1440,
)
