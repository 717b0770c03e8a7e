"""A refinery's continuous bioreactor, after Aguilar-López, Neria-Gonzalez and Soto-Corte."""

from functools import cache

import sympy as sp

from ..symbolic.model import Model
from .kinetics import monod


@cache
def chemostat() -> Model:
    """Return the 3-state plant, from the dilution rate ``D`` to the substrate ``S``."""
    X, S, O, D, mu = sp.symbols("X S O D mu")
    mu_max, K_s, Y, S_f, O_f, O_sat, k_La = sp.symbols("mu_max K_s Y S_f O_f O_sat k_La")
    return Model(
        name="chemostat",
        definitions={mu: mu_max * monod(S, K_s)},
        states={
            X: (mu - D) * X,
            S: D * (S_f - S) - mu * X / Y,
            O: D * (O_f - O) + k_La * (O_sat - O) - 0.2031 * mu * X / Y,
        },
        inputs={D: 0.7},
        parameters={mu_max: 1.064, K_s: 43.9, Y: 0.3723, S_f: 500, O_f: 0, O_sat: 8, k_La: 20},
        outputs=[S],
        initial={X: 150, S: 80, O: 5},
        bounds={X: (0, None), S: (0, None), O: (0, None), D: (0, 1.5)},
        units={"t": "d", Y: "1"}
        | dict.fromkeys([X, S, O, K_s, S_f, O_f, O_sat], "mg/L")
        | dict.fromkeys([D, mu_max, k_La], "1/d"),
        descriptions={X: "biomass", S: "substrate", O: "dissolved oxygen", D: "dilution rate"},
    )
