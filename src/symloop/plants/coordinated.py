"""An aerated basin and its settler, after Mahmoud."""

from functools import cache

import sympy as sp

from ..symbolic.model import Model
from .kinetics import monod


@cache
def coordinated() -> Model:
    """Return the 9-state plant, with every state measured and two inputs for each unit."""
    S_I, S_S, X_I, X_S, X_H, S_O = sp.symbols("S_I S_S X_I X_S X_H S_O")
    X_H_rec, X_I_rec, X_S_rec = sp.symbols("X_H_rec X_I_rec X_S_rec")
    S_I_in, S_S_in, X_I_in, X_S_in, X_H_in = sp.symbols("S_I_in S_S_in X_I_in X_S_in X_H_in")
    Q_in, Q_L, Q_r, Q_w, V_r, V_dec, C_S = sp.symbols("Q_in Q_L Q_r Q_w V_r V_dec C_S")
    mu_max, b_H, K_h, K_S, K_O, K_X, Y_H, f_XI = sp.symbols("mu_max b_H K_h K_S K_O K_X Y_H f_XI")
    rho_1, rho_2, rho_3 = sp.symbols("rho_1:4")

    def carried(X: sp.Symbol, X_in: sp.Symbol, X_rec: sp.Symbol) -> sp.Expr:
        return Q_in / V_r * (X_in - X) + Q_r / V_r * (X_rec - X)

    def settled(X: sp.Symbol, X_rec: sp.Symbol) -> sp.Expr:
        return ((Q_in + Q_r) * X - (Q_r + Q_w) * X_rec) / V_dec

    states = {
        S_I: Q_in / V_r * (S_I_in - S_I),
        S_S: Q_in / V_r * (S_S_in - S_S) - rho_1 / Y_H + rho_3,
        X_I: carried(X_I, X_I_in, X_I_rec) + f_XI * rho_2,
        X_S: carried(X_S, X_S_in, X_S_rec) + (1 - f_XI) * rho_2 - rho_3,
        X_H: carried(X_H, X_H_in, X_H_rec) + rho_1 - rho_2,
        S_O: -Q_in / V_r * S_O + Q_L * (C_S - S_O) - (1 - Y_H) / Y_H * rho_1,
        X_H_rec: settled(X_H, X_H_rec),
        X_I_rec: settled(X_I, X_I_rec),
        X_S_rec: settled(X_S, X_S_rec),
    }
    inputs = {Q_in: 8000, Q_L: 60, Q_r: 8000, Q_w: 200}
    feed = {S_I_in: 30, S_S_in: 50, X_I_in: 25, X_S_in: 125, X_H_in: 30}
    concentrations = feed | {K_S: 20, K_O: 0.2, C_S: 10}
    speeds = {mu_max: 6, b_H: 0.62, K_h: 3}
    ratios = {K_X: 0.03, Y_H: 0.67, f_XI: 0.086}
    return Model(
        name="coordinated",
        definitions={
            rho_1: mu_max * monod(S_S, K_S) * monod(S_O, K_O) * X_H,
            rho_2: b_H * X_H,
            rho_3: K_h * X_S * X_H / (K_X * X_H + X_S) * monod(S_O, K_O),
        },
        states=states,
        inputs=inputs,
        parameters={V_r: 2000, V_dec: 1500} | concentrations | speeds | ratios,
        initial=dict(zip(states, (30, 3, 900, 20, 1300, 2, 2600, 1700, 40))),
        bounds=dict.fromkeys(states, (0, None)) | {u: (0, 3 * v) for u, v in inputs.items()},
        units={"t": "d", V_r: "m^3", V_dec: "m^3"}
        | dict.fromkeys([*states, *concentrations], "mg/L")
        | dict.fromkeys([Q_in, Q_r, Q_w], "m^3/d")
        | dict.fromkeys([Q_L, *speeds], "1/d")
        | dict.fromkeys(ratios, "1"),
        descriptions={Q_in: "influent", Q_L: "aeration", Q_r: "sludge return", Q_w: "waste sludge"},
    )
