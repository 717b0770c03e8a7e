"""An aerated basin and its settler, after Mahmoud."""

from functools import cache

import sympy as sp

from ..symbolic.model import Model
from .kinetics import monod

_INPUT_RANGE = 3  # assumed: each input goes from zero to this many times its nominal value


@cache
def coordinated() -> Model:
    """Return an aerated basin and its settler: 9 states, all measured, and 2 inputs for each unit.

    As in ASM1, ``S`` is soluble and ``X`` particulate; ``I`` is inert, ``S`` substrate, ``H``
    heterotrophic biomass and ``O`` oxygen. The states that end in ``_rec`` are the settler's. Time
    is in days, and concentrations are in mg/L.

    Returns
    -------
    Model
        The basin's inputs are the influent ``Q_in`` and the aeration ``Q_L``. The settler's are
        the sludge return ``Q_r`` and the waste sludge ``Q_w``. Their nominal values and ranges,
        ``mu_max`` and ``K_O`` are assumed.

    References
    ----------
    Mahmoud, "Coordinated control of waste water treatment process".

    Examples
    --------
    >>> import symloop as sl
    >>> plant = sl.plants.coordinated()
    >>> list(plant.inputs)
    ['Q_in', 'Q_L', 'Q_r', 'Q_w']
    >>> sl.equilibrium(plant).stable
    True
    """
    S_I, S_S, X_I, X_S, X_H, S_O = sp.symbols("S_I S_S X_I X_S X_H S_O")
    X_H_rec, X_I_rec, X_S_rec = sp.symbols("X_H_rec X_I_rec X_S_rec")
    S_I_in, S_S_in, X_I_in, X_S_in, X_H_in = sp.symbols("S_I_in S_S_in X_I_in X_S_in X_H_in")
    Q_in, Q_L, Q_r, Q_w, V_r, V_dec, C_S = sp.symbols("Q_in Q_L Q_r Q_w V_r V_dec C_S")
    mu_max, b_H, K_h, K_S, K_O, K_X, Y_H, f_XI = sp.symbols("mu_max b_H K_h K_S K_O K_X Y_H f_XI")
    rho_1, rho_2, rho_3 = sp.symbols("rho_1 rho_2 rho_3")

    rates = {
        rho_1: mu_max * monod(S_S, K_S) * monod(S_O, K_O) * X_H,  # growth
        rho_2: b_H * X_H,  # decay
        rho_3: K_h * X_S * X_H / (K_X * X_H + X_S) * monod(S_O, K_O),  # hydrolysis
    }

    def basin_transport(X: sp.Symbol, X_in: sp.Symbol, X_rec: sp.Symbol) -> sp.Expr:
        return Q_in / V_r * (X_in - X) + Q_r / V_r * (X_rec - X)

    def settler_transport(X: sp.Symbol, X_rec: sp.Symbol) -> sp.Expr:
        return ((Q_in + Q_r) * X - (Q_r + Q_w) * X_rec) / V_dec

    balances = {
        S_I: Q_in / V_r * (S_I_in - S_I),
        S_S: Q_in / V_r * (S_S_in - S_S) - rho_1 / Y_H + rho_3,
        X_I: basin_transport(X_I, X_I_in, X_I_rec) + f_XI * rho_2,
        X_S: basin_transport(X_S, X_S_in, X_S_rec) + (1 - f_XI) * rho_2 - rho_3,
        X_H: basin_transport(X_H, X_H_in, X_H_rec) + rho_1 - rho_2,
        S_O: -Q_in / V_r * S_O + Q_L * (C_S - S_O) - (1 - Y_H) / Y_H * rho_1,
        X_H_rec: settler_transport(X_H, X_H_rec),
        X_I_rec: settler_transport(X_I, X_I_rec),
        X_S_rec: settler_transport(X_S, X_S_rec),
    }

    inputs = {Q_in: 8000, Q_L: 60, Q_r: 8000, Q_w: 200}
    volumes = {
        V_r: 2000,  # basin
        V_dec: 1500,  # settler
    }
    influent = {S_I_in: 30, S_S_in: 50, X_I_in: 25, X_S_in: 125, X_H_in: 30}
    concentrations = {
        K_S: 20,  # half-saturation constant of substrate
        K_O: 0.2,  # half-saturation constant of oxygen
        C_S: 10,  # oxygen at saturation
    }
    rate_constants = {
        mu_max: 6,  # growth
        b_H: 0.62,  # decay
        K_h: 3,  # hydrolysis
    }
    ratios = {
        K_X: 0.03,  # half-saturation constant of hydrolysis, in X_S / X_H
        Y_H: 0.67,  # yield of biomass
        f_XI: 0.086,  # the share of decayed biomass that is inert
    }
    basin_start = {S_I: 30, S_S: 3, X_I: 900, X_S: 20, X_H: 1300, S_O: 2}
    settler_start = {X_H_rec: 2600, X_I_rec: 1700, X_S_rec: 40}
    input_bounds = {name: (0, _INPUT_RANGE * nominal) for name, nominal in inputs.items()}
    units = {
        "t": "d",
        **dict.fromkeys(volumes, "m^3"),
        **dict.fromkeys([*balances, *influent, *concentrations], "mg/L"),
        **dict.fromkeys([Q_in, Q_r, Q_w], "m^3/d"),
        **dict.fromkeys([Q_L, *rate_constants], "1/d"),
        **dict.fromkeys(ratios, "1"),
    }
    return Model(
        name="coordinated",
        definitions=rates,
        states=balances,
        inputs=inputs,
        parameters=volumes | influent | concentrations | rate_constants | ratios,
        initial=basin_start | settler_start,
        bounds=dict.fromkeys(balances, (0, None)) | input_bounds,
        units=units,
        descriptions={Q_in: "influent", Q_L: "aeration", Q_r: "sludge return", Q_w: "waste sludge"},
    )
