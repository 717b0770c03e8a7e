"""Dissolved oxygen in a warm industrial activated sludge plant, after Aguilar-López."""

from functools import cache

import sympy as sp

from ..symbolic.model import Model
from .kinetics import monod

_HOURS_PER_DAY = 24  # the constant b gives a growth rate per hour
_T_MIN = 12  # °C, the low temperature at which the growth rate is zero
_T_MAX = 57.5  # °C, the high one
_T_REFERENCE = 20  # °C, at which the constants of decay and oxygen transfer are given
# Heat capacity by volume, in kJ/(m³ K): density times specific heat.
_HEAT_CAPACITY_OF_AIR = 1.2 * 1.005
_HEAT_CAPACITY_OF_WATER = 1000 * 4.18


@cache
def oxygen() -> Model:
    """Return an activated sludge plant with 5 states, from the air flow to the dissolved oxygen.

    The basin holds substrate ``S``, biomass ``X`` and oxygen ``O`` at the temperature ``T``, and a
    settler returns the biomass ``X_r``. Growth, decay and oxygen transfer depend on ``T``. Time is
    in days, and concentrations are in mg/L.

    Returns
    -------
    Model
        Its input is ``Q_air``, and its output is ``O``. The parameters that the paper does not
        give are assumed, or fitted to its operating point.

    References
    ----------
    Aguilar-López, "Robust generic model control for dissolved oxygen in activated sludge
    wastewater plant".

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.oxygen(), fix={"O": 2}, free=["Q_air"])
    >>> round(point["Q_air"]), round(point["T"])
    (7242, 36)
    """
    S, X, O, T, X_r, Q_air = sp.symbols("S X O T X_r Q_air")
    Q_0, mu_max, k_d, k_La, growth = sp.symbols("Q_0 mu_max k_d k_La growth")
    V, V_s, Q_f, Q_r, Q_w, S_f, O_f, O_sat = sp.symbols("V V_s Q_f Q_r Q_w S_f O_f O_sat")
    b, c, K_s, K_OH, k_d20, Y_xs, Y_O2, f_n = sp.symbols("b c K_s K_OH k_d20 Y_xs Y_O2 f_n")
    k_ev, k_La_max, Q_La = sp.symbols("k_ev k_La_max Q_La")
    h, c_air, T_air, T_env = sp.symbols("h c_air T_air T_env")

    heat_inhibition = 1 - sp.exp(c * (T - _T_MAX), evaluate=False)
    rates = {
        Q_0: Q_f + Q_r,  # the flow through the basin
        mu_max: _HOURS_PER_DAY * b**2 * (T - _T_MIN) ** 2 * heat_inhibition**2,
        # For each degree, decay is 5 % faster and oxygen transfer 2 %.
        k_d: k_d20 * 1.05 ** (T - _T_REFERENCE),
        k_La: k_La_max * (1 - sp.exp(-Q_air / Q_La)) * 1.02 ** (T - _T_REFERENCE),
        growth: mu_max * monod(S, K_s) * monod(O, K_OH) * X,
    }

    balances = {
        S: Q_f / V * S_f - Q_0 / V * S - growth / Y_xs + (1 - f_n) * k_d * X - k_ev * S,
        X: Q_r / V * X_r - Q_0 / V * X + growth - k_d * X,
        O: Q_f / V * O_f - Q_0 / V * O - growth / Y_O2 + k_La * (O_sat - O),
        T: Q_0 / V * (T_env - T) + c_air * Q_air / V * (T_air - T) - h * (T - T_env),
        X_r: (Q_0 * X - (Q_w + Q_r) * X_r) / V_s,
    }

    volumes = {
        V: 15000,  # basin
        V_s: 750,  # settler
    }
    flows = {
        Q_f: 7300,  # feed
        Q_r: 2000,  # sludge return
        Q_w: 873,  # waste sludge
        Q_La: 23040,  # the air flow that gives 63 % of k_La_max
    }
    concentrations = {
        S_f: 2500,  # substrate in the feed
        O_f: 0.3,  # oxygen in the feed
        O_sat: 7,  # oxygen at saturation
        K_s: 30,  # half-saturation constant of substrate
        K_OH: 0.2,  # half-saturation constant of oxygen
    }
    rate_constants = {
        k_d20: 0.03,  # decay at 20 °C
        k_ev: 3.5,  # evaporation of substrate
        k_La_max: 166,  # oxygen transfer at 20 °C, with unlimited air
        h: 0.1,  # heat loss
    }
    ratios = {
        Y_xs: 0.67,  # yield of biomass on substrate
        Y_O2: 2.03,  # yield of biomass on oxygen
        f_n: 0.1,  # the share of decayed biomass that does not become substrate
        c_air: _HEAT_CAPACITY_OF_AIR / _HEAT_CAPACITY_OF_WATER,
    }
    thermal = {
        T_air: 82,  # temperature of the blown air
        T_env: 36,  # temperature of the inflow and the surroundings
        b: 0.05,  # how steeply growth rises with temperature
        c: 0.005,  # how steeply it falls towards _T_MAX
    }
    units = {
        "t": "d",
        b: "1/(K*h^0.5)",
        c: "1/K",
        **dict.fromkeys([T, T_air, T_env], "degC"),
        **dict.fromkeys(volumes, "m^3"),
        **dict.fromkeys([Q_air, *flows], "m^3/d"),
        **dict.fromkeys([S, X, O, X_r, *concentrations], "mg/L"),
        **dict.fromkeys([mu_max, *rate_constants], "1/d"),
        **dict.fromkeys(ratios, "1"),
    }
    return Model(
        name="oxygen",
        definitions=rates,
        states=balances,
        inputs={Q_air: 7241.575},  # gives O = 2
        parameters=volumes | flows | concentrations | rate_constants | ratios | thermal,
        outputs=[O],
        initial={S: 105, X: 2450, O: 2, T: 36, X_r: 7900},
        bounds=dict.fromkeys([S, X, O, X_r, Q_air], (0, None)),
        units=units,
        descriptions={
            S: "chemical oxygen demand",
            X: "biomass",
            O: "dissolved oxygen",
            T: "temperature",
            X_r: "biomass in the settler",
            Q_air: "air flow",
        },
    )
