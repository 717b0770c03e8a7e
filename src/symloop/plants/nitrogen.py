"""Nitrogen removal in an anoxic tank, an aerated tank and a settler, after Mesquine and Bakka."""

from functools import cache
from typing import NamedTuple

import sympy as sp

from ..symbolic.model import Model
from .kinetics import inhibition, monod

# The oxygen equivalents of ASM1, in g of oxygen for each g of nitrogen.
_NITRIFICATION_OXYGEN = 4.57  # used to turn ammonium into nitrate
_DENITRIFICATION_OXYGEN = 2.86  # replaced by nitrate that is turned into nitrogen gas


class _Components(NamedTuple):
    """A symbol or a term for each of the components that both tanks hold."""

    X_A: sp.Expr  # autotrophic biomass
    X_H: sp.Expr  # heterotrophic biomass
    S_S: sp.Expr  # substrate
    S_NH: sp.Expr  # ammonium
    S_NO: sp.Expr  # nitrate


def _components(place: str) -> _Components:
    """Return the symbols ``X_A_<place>``, ``X_H_<place>`` and so on."""
    return _Components._make(sp.Symbol(f"{name}_{place}") for name in _Components._fields)


@cache
def nitrogen() -> Model:
    """Return a nitrogen removal plant with 12 states: an anoxic tank, an aerated one, a settler.

    Each tank holds autotrophs ``X_A``, heterotrophs ``X_H``, substrate ``S_S``, ammonium ``S_NH``
    and nitrate ``S_NO``. The names end in ``_nit`` for the aerated tank, which also holds oxygen,
    and in ``_denit`` for the anoxic one. ``X_rec`` is the settler's biomass. Time is in days, and
    concentrations are in mg/L.

    The paper's simplifications are kept, so the model conserves neither COD nor nitrogen. Some
    values and signs differ from the printed ones, with which its equilibrium does not balance.

    Returns
    -------
    Model
        Its inputs are the internal recycle ``Q_r1``, the sludge return ``Q_r2`` and the air flow
        ``Q_air``. Its outputs are ammonium, nitrate and oxygen in the aerated tank.

    References
    ----------
    Mesquine and Bakka, "Observer based regulator problem for WWTP with constraints on the control".

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.nitrogen())
    >>> {name: round(point[name], 1) for name in point.outputs}
    {'S_NH_nit': 3.2, 'S_NO_nit': 10.4, 'S_O_nit': 2.6}
    """
    nit = _components("nit")
    denit = _components("denit")
    feed = _components("in")
    S_O, X_rec = sp.symbols("S_O_nit X_rec")
    mu_A_nit, mu_H_nit, mu_Ha_nit = sp.symbols("mu_A_nit mu_H_nit mu_Ha_nit")
    mu_A_denit, mu_H_denit, mu_Ha_denit = sp.symbols("mu_A_denit mu_H_denit mu_Ha_denit")
    Q_in, Q_w, Q_r1, Q_r2, Q_air, q = sp.symbols("Q_in Q_w Q_r1 Q_r2 Q_air q")
    V_nit, V_denit, V_dec, alpha, a_0, C_S = sp.symbols("V_nit V_denit V_dec alpha a_0 C_S")
    mu_A_max, mu_H_max, b_A, b_H, eta_NO = sp.symbols("mu_A_max mu_H_max b_A b_H eta_NO")
    Y_A, Y_H, i_xb, K_S, K_NO = sp.symbols("Y_A Y_H i_xb K_S K_NO")
    K_NH_A, K_NH_H, K_O_A, K_O_H = sp.symbols("K_NH_A K_NH_H K_O_A K_O_H")

    # Specific growth rates: mu_A of autotrophs, mu_H of heterotrophs, and mu_Ha of heterotrophs on
    # nitrate. Oxygen is not modelled in the anoxic tank, so its rates have no factor for it.
    def heterotrophic(tank: _Components) -> sp.Expr:
        return mu_H_max * monod(tank.S_S, K_S) * monod(tank.S_NH, K_NH_H)

    rates = {
        q: Q_in + Q_r1 + Q_r2,  # the flow through both tanks
        mu_A_nit: mu_A_max * monod(nit.S_NH, K_NH_A) * monod(S_O, K_O_A),
        mu_H_nit: heterotrophic(nit) * monod(S_O, K_O_H),
        mu_Ha_nit: heterotrophic(nit) * monod(nit.S_NO, K_NO) * eta_NO * inhibition(S_O, K_O_H),
        mu_A_denit: mu_A_max * monod(denit.S_NH, K_NH_A),
        mu_H_denit: heterotrophic(denit),
        mu_Ha_denit: heterotrophic(denit) * monod(denit.S_NO, K_NO) * eta_NO,
    }

    def conversion(tank: _Components, mu_A: sp.Expr, mu_H: sp.Expr, mu_Ha: sp.Expr) -> _Components:
        """Return how fast the biomass in a tank makes each component."""
        X_A, X_H = tank.X_A, tank.X_H
        return _Components(
            X_A=(mu_A - b_A) * X_A,
            X_H=(mu_H - b_H) * X_H,  # as in the paper, growth on nitrate makes no biomass
            S_S=-(mu_H + mu_Ha) * X_H / Y_H,
            S_NH=-(i_xb + 1 / Y_A) * mu_A * X_A - i_xb * (mu_H + mu_Ha) * X_H,
            S_NO=mu_A * X_A / Y_A - (1 - Y_H) / (_DENITRIFICATION_OXYGEN * Y_H) * mu_Ha * X_H,
        )

    balances = {}

    # The aerated tank is fed by the anoxic one.
    made = conversion(nit, mu_A_nit, mu_H_nit, mu_Ha_nit)
    for c, c_denit, r in zip(nit, denit, made):
        balances[c] = q / V_nit * (c_denit - c) + r
    balances[S_O] = (
        -q / V_nit * S_O
        + a_0 * Q_air * (C_S - S_O)
        - (_NITRIFICATION_OXYGEN - Y_A) / Y_A * mu_A_nit * nit.X_A
        - (1 - Y_H) / Y_H * mu_Ha_nit * nit.X_H  # at the anoxic rate, as in the paper
    )

    # The anoxic tank takes the influent and both recycles. The returned sludge has no solubles.
    sludge = _Components(X_A=alpha * X_rec, X_H=(1 - alpha) * X_rec, S_S=0, S_NH=0, S_NO=0)
    made = conversion(denit, mu_A_denit, mu_H_denit, mu_Ha_denit)
    for c, c_in, c_nit, c_rec, r in zip(denit, feed, nit, sludge, made):
        balances[c] = (Q_in * c_in + Q_r1 * c_nit + Q_r2 * c_rec - q * c) / V_denit + r

    # The settler holds back all the biomass that reaches it.
    balances[X_rec] = ((Q_in + Q_r2) * (nit.X_A + nit.X_H) - (Q_r2 + Q_w) * X_rec) / V_dec

    flows = {
        Q_in: 18446,  # influent
        Q_w: 385,  # waste sludge
    }
    aeration = {a_0: 1}  # the oxygen transfer coefficient for each unit of air flow
    volumes = {V_nit: 1333, V_denit: 1000, V_dec: 6000}
    influent = {feed.X_A: 0, feed.X_H: 28.17, feed.S_S: 69.5, feed.S_NH: 31.56, feed.S_NO: 0}
    half_saturation = {K_S: 20, K_NH_A: 1, K_NH_H: 0.05, K_NO: 0.5, K_O_A: 0.4, K_O_H: 0.2}
    concentrations = influent | half_saturation | {C_S: 10}  # C_S is oxygen at saturation
    rate_constants = {
        mu_A_max: 0.8,  # growth of autotrophs
        mu_H_max: 0.6,  # growth of heterotrophs
        b_A: 0.2,  # decay of autotrophs
        b_H: 0.3,  # decay of heterotrophs
    }
    ratios = {
        Y_A: 0.24,  # yield of autotrophs
        Y_H: 0.67,  # yield of heterotrophs
        i_xb: 0.086,  # nitrogen in biomass
        eta_NO: 0.8,  # growth on nitrate, relative to growth on oxygen
        alpha: 0.1,  # the share of autotrophs in the returned sludge
    }
    parameters = flows | aeration | volumes | concentrations | rate_constants | ratios
    printed_equilibrium = {
        **dict(zip(nit, [69.6, 623, 13.5, 3.2, 10.4])),
        S_O: 2.4,
        **dict(zip(denit, [68.9, 624.6, 20.9, 8.9, 5.3])),
        X_rec: 1356.8,
    }
    input_bounds = {Q_r1: (0, 11500), Q_r2: (0, 36892), Q_air: (0, 300)}
    units = {
        "t": "d",
        a_0: "1/m^3",
        **dict.fromkeys([*balances, *concentrations], "mg/L"),
        **dict.fromkeys([*flows, Q_r1, Q_r2, Q_air], "m^3/d"),
        **dict.fromkeys(volumes, "m^3"),
        **dict.fromkeys(rate_constants, "1/d"),
        **dict.fromkeys(ratios, "1"),
    }
    return Model(
        name="nitrogen",
        definitions=rates,
        states=balances,
        inputs={Q_r1: 2300, Q_r2: 18446, Q_air: 100},
        parameters=parameters,
        outputs=["S_NH_nit", "S_NO_nit", "S_O_nit"],
        initial=printed_equilibrium,
        bounds=dict.fromkeys([*balances, *parameters], (0, None)) | input_bounds,
        units=units,
        descriptions={
            Q_r1: "internal recycle",
            Q_r2: "sludge return",
            Q_air: "air flow",
            nit.S_NH: "ammonium in the aerated tank",
            nit.S_NO: "nitrate in the aerated tank",
            S_O: "dissolved oxygen in the aerated tank",
        },
    )
