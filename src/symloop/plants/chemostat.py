"""A refinery's continuous bioreactor, after Aguilar-López, Neria-Gonzalez and Soto-Corte."""

from functools import cache

import sympy as sp

from ..symbolic.model import Model
from .kinetics import monod

_OXYGEN_PER_SUBSTRATE = 0.2031  # mg of oxygen used for each mg of substrate that is consumed


@cache
def chemostat() -> Model:
    """Return a continuous bioreactor with 3 states, from the dilution rate to the substrate.

    Biomass ``X`` grows on the substrate ``S`` by Monod's law, and uses dissolved oxygen ``O``. It
    washes out above ``D`` = 0.978. Time is in days, and concentrations are in mg/L.

    Returns
    -------
    Model
        Its input is the dilution rate ``D``, and its output is ``S``. The kinetic constants are
        the paper's; the feed, the range of ``D`` and the aeration are assumed.

    References
    ----------
    Aguilar-López, Neria-Gonzalez and Soto-Corte, "Tracking substrate trajectories in continuous
    aerobic wastewater reactors via nonlinear PI controllers".

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> print(f"S = {point['S']:.1f} at D = {point['D']}")
    S = 84.4 at D = 0.7
    """
    X, S, O, D, mu = sp.symbols("X S O D mu")
    mu_max, K_s, Y, S_f, O_f, O_sat, k_La = sp.symbols("mu_max K_s Y S_f O_f O_sat k_La")

    rates = {mu: mu_max * monod(S, K_s)}  # the specific growth rate

    balances = {
        X: (mu - D) * X,
        S: D * (S_f - S) - mu * X / Y,
        O: D * (O_f - O) + k_La * (O_sat - O) - _OXYGEN_PER_SUBSTRATE * mu * X / Y,
    }

    parameters = {
        mu_max: 1.064,  # maximum growth rate
        K_s: 43.9,  # half-saturation constant
        Y: 0.3723,  # yield of biomass
        S_f: 500,  # substrate in the feed
        O_f: 0,  # oxygen in the feed
        O_sat: 8,  # oxygen at saturation
        k_La: 20,  # oxygen transfer coefficient
    }
    units = {
        "t": "d",
        Y: "1",
        **dict.fromkeys([X, S, O, K_s, S_f, O_f, O_sat], "mg/L"),
        **dict.fromkeys([D, mu_max, k_La], "1/d"),
    }
    return Model(
        name="chemostat",
        definitions=rates,
        states=balances,
        inputs={D: 0.7},
        parameters=parameters,
        outputs=[S],
        initial={X: 150, S: 80, O: 5},
        bounds={X: (0, None), S: (0, None), O: (0, None), D: (0, 1.5)},
        units=units,
        descriptions={X: "biomass", S: "substrate", O: "dissolved oxygen", D: "dilution rate"},
    )
