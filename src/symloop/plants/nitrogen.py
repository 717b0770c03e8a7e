"""Nitrogen removal in an anoxic tank, an aerated tank and a settler, after Mesquine and Bakka."""

from functools import cache

import sympy as sp

from ..symbolic.model import Model
from .kinetics import monod


@cache
def nitrogen() -> Model:
    """Return the 12-state plant, with ammonium, nitrate and oxygen measured in the aerated tank."""
    Q_in, Q_w, Q_r1, Q_r2, Q_air, q = sp.symbols("Q_in Q_w Q_r1 Q_r2 Q_air q")
    V_nit, V_denit, V_dec, alpha, a_0, C_S = sp.symbols("V_nit V_denit V_dec alpha a_0 C_S")
    mu_A_max, mu_H_max, b_A, b_H, eta_NO = sp.symbols("mu_A_max mu_H_max b_A b_H eta_NO")
    Y_A, Y_H, i_xb, K_S, K_NO = sp.symbols("Y_A Y_H i_xb K_S K_NO")
    K_NH_A, K_NH_H, K_O_A, K_O_H = sp.symbols("K_NH_A K_NH_H K_O_A K_O_H")
    S_O, X_rec = sp.symbols("S_O_nit X_rec")
    nit, denit, feed = (
        sp.symbols([f"{c}_{place}" for c in ("X_A", "X_H", "S_S", "S_NH", "S_NO")])
        for place in ("nit", "denit", "in")
    )
    rates = {q: Q_in + Q_r1 + Q_r2}

    def reaction(tank: str, c: list[sp.Symbol], aerated: bool) -> list[sp.Expr]:
        X_A, X_H, S_S, S_NH, S_NO = c
        mu_A, mu_H, mu_Ha = sp.symbols(f"mu_A_{tank} mu_H_{tank} mu_Ha_{tank}")
        growth = mu_H_max * monod(S_S, K_S) * monod(S_NH, K_NH_H)
        rates[mu_A] = mu_A_max * monod(S_NH, K_NH_A) * (monod(S_O, K_O_A) if aerated else 1)
        rates[mu_H] = growth * (monod(S_O, K_O_H) if aerated else 1)
        rates[mu_Ha] = growth * monod(S_NO, K_NO) * eta_NO * (monod(K_O_H, S_O) if aerated else 1)
        return [
            (mu_A - b_A) * X_A,
            (mu_H - b_H) * X_H,
            -(mu_H + mu_Ha) * X_H / Y_H,
            -(i_xb + 1 / Y_A) * mu_A * X_A - i_xb * (mu_H + mu_Ha) * X_H,
            mu_A * X_A / Y_A - (1 - Y_H) / (2.86 * Y_H) * mu_Ha * X_H,
        ]

    aerated = {
        c: q / V_nit * (upstream - c) + r
        for c, upstream, r in zip(nit, denit, reaction("nit", nit, aerated=True))
    }
    mu_A, mu_Ha = sp.symbols("mu_A_nit mu_Ha_nit")
    aerated[S_O] = (
        -q / V_nit * S_O
        + a_0 * Q_air * (C_S - S_O)
        - (4.57 - Y_A) / Y_A * mu_A * nit[0]
        - (1 - Y_H) / Y_H * mu_Ha * nit[1]
    )
    returned = [alpha * X_rec, (1 - alpha) * X_rec, 0, 0, 0]
    anoxic = {
        c: (Q_in * c_in + Q_r1 * c_nit + Q_r2 * c_rec - q * c) / V_denit + r
        for c, c_in, c_nit, c_rec, r in zip(
            denit, feed, nit, returned, reaction("denit", denit, aerated=False)
        )
    }
    settler = {X_rec: ((Q_in + Q_r2) * (nit[0] + nit[1]) - (Q_r2 + Q_w) * X_rec) / V_dec}
    states = aerated | anoxic | settler

    affinities = {K_S: 20, K_NH_A: 1, K_NH_H: 0.05, K_NO: 0.5, K_O_A: 0.4, K_O_H: 0.2}
    concentrations = dict(zip(feed, (0, 28.17, 69.5, 31.56, 0))) | affinities | {C_S: 10}
    volumes = {V_nit: 1333, V_denit: 1000, V_dec: 6000}
    speeds = {mu_A_max: 0.8, mu_H_max: 0.6, b_A: 0.2, b_H: 0.3}
    ratios = {Y_A: 0.24, Y_H: 0.67, i_xb: 0.086, eta_NO: 0.8, alpha: 0.1}
    parameters = {Q_in: 18446, Q_w: 385, a_0: 1} | volumes | concentrations | speeds | ratios
    printed = (69.6, 623, 13.5, 3.2, 10.4, 2.4, 68.9, 624.6, 20.9, 8.9, 5.3, 1356.8)
    return Model(
        name="nitrogen",
        states=states,
        definitions=rates,
        inputs={Q_r1: 2300, Q_r2: 18446, Q_air: 100},
        parameters=parameters,
        outputs=["S_NH_nit", "S_NO_nit", "S_O_nit"],
        initial=dict(zip(states, printed)),
        bounds=dict.fromkeys([*states, *parameters], (0, None))
        | {Q_r1: (0, 11500), Q_r2: (0, 36892), Q_air: (0, 300)},
        units={"t": "d", a_0: "1/m^3"}
        | dict.fromkeys([*states, *concentrations], "mg/L")
        | dict.fromkeys([Q_in, Q_w, Q_r1, Q_r2, Q_air], "m^3/d")
        | dict.fromkeys(volumes, "m^3")
        | dict.fromkeys(speeds, "1/d")
        | dict.fromkeys(ratios, "1"),
        descriptions={
            Q_r1: "internal recycle",
            Q_r2: "sludge return",
            Q_air: "air flow",
            "S_NH_nit": "ammonium in the aerated tank",
            "S_NO_nit": "nitrate in the aerated tank",
            S_O: "dissolved oxygen in the aerated tank",
        },
    )
