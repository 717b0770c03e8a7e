"""Activated Sludge Model no. 1, with the parameters of the BSM1 benchmark at 15 °C."""

from functools import cache

import sympy as sp

from ..symbolic.process.reactions import Reactions
from .kinetics import inhibition, monod

# ASM1's oxygen equivalents, in g of oxygen for each g of nitrogen. They are rationals, so that the
# balances cancel exactly.
_NITRIFICATION_OXYGEN = sp.Rational("4.57")  # used to turn ammonium into nitrate
_DENITRIFICATION_OXYGEN = sp.Rational("2.86")  # replaced by nitrate that turns into nitrogen gas
_SOLIDS_PER_COD = 0.75  # BSM1's g of suspended solids for each g of particulate COD


@cache
def asm1() -> Reactions:
    """Return Activated Sludge Model no. 1: 13 components and 8 processes, for a ``Flowsheet``.

    The processes conserve COD, nitrogen and charge exactly. The parameters are those of the
    benchmark BSM1, at 15 °C. Time is in days, concentrations are in g/m³, and alkalinity in mol/m³.

    Returns
    -------
    Reactions
        Its components have ASM1's names, without subscripts: ``SNH`` is ammonium.

    References
    ----------
    Henze, Grady, Gujer, Marais and Matsuo (1987), "Activated Sludge Model No. 1", IAWPRC
    Scientific and Technical Report 1.

    Examples
    --------
    >>> import symloop as sl
    >>> reactions = sl.plants.asm1()
    >>> reactions.stoichiometry.shape
    (8, 13)
    >>> reactions.balances["nitrification", "nitrogen"]
    0
    """
    SI, SS, XI, XS, XBH, XBA, XP = sp.symbols("SI SS XI XS XBH XBA XP")
    SO, SNO, SNH, SND, XND, SALK = sp.symbols("SO SNO SNH SND XND SALK")
    N2 = sp.Symbol("N2")  # nitrogen gas, which counts in the balances only
    mu_H, mu_A, b_H, b_A, k_h, k_a = sp.symbols("mu_H mu_A b_H b_A k_h k_a")
    K_S, K_OH, K_NO, K_NH, K_OA, K_X = sp.symbols("K_S K_OH K_NO K_NH K_OA K_X")
    eta_g, eta_h, Y_H, Y_A = sp.symbols("eta_g eta_h Y_H Y_A")
    f_P, i_XB, i_XP, M_N = sp.symbols("f_P i_XB i_XP M_N")

    # Each process has its rate, and its row of the stoichiometric matrix.
    aerobic = monod(SO, K_OH)
    anoxic = inhibition(SO, K_OH) * monod(SNO, K_NO)
    hydrolysis = k_h * XBH / (K_X * XBH + XS) * (aerobic + eta_h * anoxic)
    denitrified = (1 - Y_H) / (_DENITRIFICATION_OXYGEN * Y_H)  # for each unit of growth
    growth = {SS: -1 / Y_H, XBH: 1, SNH: -i_XB}
    decay = {XS: 1 - f_P, XP: f_P, XND: i_XB - f_P * i_XP}
    processes = {
        "aerobic growth of heterotrophs": (
            mu_H * monod(SS, K_S) * aerobic * XBH,
            growth | {SO: -(1 - Y_H) / Y_H, SALK: -i_XB / M_N},
        ),
        "anoxic growth of heterotrophs": (
            mu_H * monod(SS, K_S) * eta_g * anoxic * XBH,
            growth | {SNO: -denitrified, N2: denitrified, SALK: (denitrified - i_XB) / M_N},
        ),
        "nitrification": (
            mu_A * monod(SNH, K_NH) * monod(SO, K_OA) * XBA,
            {
                XBA: 1,
                SO: -(_NITRIFICATION_OXYGEN - Y_A) / Y_A,
                SNO: 1 / Y_A,
                SNH: -i_XB - 1 / Y_A,
                SALK: -(i_XB + 2 / Y_A) / M_N,
            },
        ),
        "decay of heterotrophs": (b_H * XBH, decay | {XBH: -1}),
        "decay of autotrophs": (b_A * XBA, decay | {XBA: -1}),
        "ammonification": (k_a * SND * XBH, {SNH: 1, SND: -1, SALK: 1 / M_N}),
        "hydrolysis of organics": (hydrolysis * XS, {SS: 1, XS: -1}),
        "hydrolysis of organic nitrogen": (hydrolysis * XND, {SND: 1, XND: -1}),
    }

    # How much of each conserved quantity a unit of each component holds.
    composition = {
        "COD": {
            **dict.fromkeys([SI, SS, XI, XS, XBH, XBA, XP], 1),
            SO: -1,
            SNO: -_NITRIFICATION_OXYGEN,
            # The difference of the two rounded constants, so that their rounding cancels.
            N2: _DENITRIFICATION_OXYGEN - _NITRIFICATION_OXYGEN,
        },
        "nitrogen": {
            **dict.fromkeys([SNO, SNH, SND, XND, N2], 1),
            **dict.fromkeys([XBH, XBA], i_XB),
            **dict.fromkeys([XP, XI], i_XP),
        },
        "charge": {SNH: 1 / M_N, SNO: -1 / M_N, SALK: -1},
    }

    typical_concentrations = {
        SI: 30,  # soluble inert organics
        SS: 5,  # readily biodegradable substrate
        XI: 1000,  # particulate inert organics
        XS: 100,  # slowly biodegradable substrate
        XBH: 2000,  # heterotrophic biomass
        XBA: 100,  # autotrophic biomass
        XP: 400,  # particulate products of decay
        SO: 1,  # oxygen
        SNO: 5,  # nitrate and nitrite
        SNH: 5,  # ammonium and ammonia
        SND: 1,  # soluble biodegradable organic nitrogen
        XND: 5,  # particulate biodegradable organic nitrogen
        SALK: 5,  # alkalinity
    }
    rate_constants = {
        mu_H: 4.0,  # growth of heterotrophs
        mu_A: 0.5,  # growth of autotrophs
        b_H: 0.3,  # decay of heterotrophs
        b_A: 0.05,  # decay of autotrophs
        k_h: 3.0,  # hydrolysis
    }
    half_saturation = {K_S: 10, K_OH: 0.2, K_NO: 0.5, K_NH: 1.0, K_OA: 0.4}
    ratios = {
        K_X: 0.1,  # half-saturation constant of hydrolysis, in XS / XBH
        eta_g: 0.8,  # anoxic growth, relative to aerobic
        eta_h: 0.8,  # anoxic hydrolysis, relative to aerobic
        Y_H: 0.67,  # yield of heterotrophs
        Y_A: 0.24,  # yield of autotrophs
        f_P: 0.08,  # the share of decayed biomass that becomes XP
        i_XB: 0.08,  # nitrogen in biomass
        i_XP: 0.06,  # nitrogen in XP and XI
    }
    others = {
        k_a: 0.05,  # rate constant of ammonification
        M_N: 14,  # molar mass of nitrogen
    }
    units = {
        **dict.fromkeys([*typical_concentrations, *half_saturation], "g/m^3"),
        **dict.fromkeys(rate_constants, "1/d"),
        **dict.fromkeys(ratios, "1"),
        "t": "d",
        SALK: "mol/m^3",
        k_a: "m^3/(g*d)",
        M_N: "g/mol",
    }
    return Reactions(
        name="ASM1",
        components=typical_concentrations,
        processes=processes,
        parameters=rate_constants | half_saturation | ratios | others,
        composition=composition,
        untracked=[N2],
        particulates=[XI, XS, XBH, XBA, XP, XND],
        solids=_SOLIDS_PER_COD * (XI + XS + XBH + XBA + XP),
        oxygen=SO,
        units=units,
    )
