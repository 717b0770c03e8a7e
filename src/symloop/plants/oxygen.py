"""Dissolved oxygen in a warm industrial activated sludge plant, after Aguilar-López."""

from functools import cache

import sympy as sp

from ..symbolic.model import Model
from .kinetics import monod


@cache
def oxygen() -> Model:
    """Return the 5-state plant, from the air flow ``Q_air`` to the oxygen ``O``."""
    S, X, O, T, X_r, Q_air = sp.symbols("S X O T X_r Q_air")
    Q_0, mu_max, k_d, k_La, growth = sp.symbols("Q_0 mu_max k_d k_La growth")
    V, V_s, Q_f, Q_r, Q_w, S_f, O_f, O_sat = sp.symbols("V V_s Q_f Q_r Q_w S_f O_f O_sat")
    b, c, K_s, K_OH, k_d20, Y_xs, Y_O2, f_n = sp.symbols("b c K_s K_OH k_d20 Y_xs Y_O2 f_n")
    k_ev, k_La_max, Q_La, h, c_air, T_air, T_env = sp.symbols(
        "k_ev k_La_max Q_La h c_air T_air T_env"
    )

    volumes = {V: 15000, V_s: 750}
    flows = {Q_f: 7300, Q_r: 2000, Q_w: 873, Q_La: 23040}
    concentrations = {S_f: 2500, O_f: 0.3, O_sat: 7, K_s: 30, K_OH: 0.2}
    speeds = {k_d20: 0.03, k_ev: 3.5, k_La_max: 166, h: 0.1}
    ratios = {Y_xs: 0.67, Y_O2: 2.03, f_n: 0.1, c_air: 1.2 * 1.005 / (1000 * 4.18)}
    thermal = {T_air: 82, T_env: 36, b: 0.05, c: 0.005}
    return Model(
        name="oxygen",
        definitions={
            Q_0: Q_f + Q_r,
            mu_max: 24 * b**2 * (T - 12) ** 2 * (1 - sp.exp(c * (T - 57.5), evaluate=False)) ** 2,
            k_d: k_d20 * 1.05 ** (T - 20),
            k_La: k_La_max * (1 - sp.exp(-Q_air / Q_La)) * 1.02 ** (T - 20),
            growth: mu_max * monod(S, K_s) * monod(O, K_OH) * X,
        },
        states={
            S: Q_f / V * S_f - Q_0 / V * S - growth / Y_xs + (1 - f_n) * k_d * X - k_ev * S,
            X: Q_r / V * X_r - Q_0 / V * X + growth - k_d * X,
            O: Q_f / V * O_f - Q_0 / V * O - growth / Y_O2 + k_La * (O_sat - O),
            T: Q_0 / V * (T_env - T) + c_air * Q_air / V * (T_air - T) - h * (T - T_env),
            X_r: (Q_0 * X - (Q_w + Q_r) * X_r) / V_s,
        },
        inputs={Q_air: 7241.575},
        parameters=volumes | flows | concentrations | speeds | ratios | thermal,
        outputs=[O],
        initial={S: 105, X: 2450, O: 2, T: 36, X_r: 7900},
        bounds=dict.fromkeys([S, X, O, X_r, Q_air], (0, None)),
        units={"t": "d", b: "1/(K*h^0.5)", c: "1/K"}
        | dict.fromkeys([T, T_air, T_env], "degC")
        | dict.fromkeys(volumes, "m^3")
        | dict.fromkeys([Q_air, *flows], "m^3/d")
        | dict.fromkeys([S, X, O, X_r, *concentrations], "mg/L")
        | dict.fromkeys([mu_max, *speeds], "1/d")
        | dict.fromkeys(ratios, "1"),
        descriptions={
            S: "chemical oxygen demand",
            X: "biomass",
            O: "dissolved oxygen",
            T: "temperature",
            X_r: "biomass in the settler",
            Q_air: "air flow",
        },
    )
