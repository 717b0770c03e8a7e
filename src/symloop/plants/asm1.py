"""Activated Sludge Model no. 1, with the parameters of the BSM1 benchmark at 15 °C."""

from functools import cache

import sympy as sp

from ..symbolic.process.reactions import Reactions
from .kinetics import monod


@cache
def asm1() -> Reactions:
    """Return the 13 components and 8 processes, which conserve COD, nitrogen and charge exactly."""
    components = sp.symbols("SI SS XI XS XBH XBA XP SO SNO SNH SND XND SALK")
    SI, SS, XI, XS, XBH, XBA, XP, SO, SNO, SNH, SND, XND, SALK = components
    mu_H, mu_A, b_H, b_A, k_h, k_a = sp.symbols("mu_H mu_A b_H b_A k_h k_a")
    K_S, K_OH, K_NO, K_NH, K_OA, K_X = sp.symbols("K_S K_OH K_NO K_NH K_OA K_X")
    eta_g, eta_h, Y_H, Y_A, f_P, i_XB, i_XP = sp.symbols("eta_g eta_h Y_H Y_A f_P i_XB i_XP")
    N2, M_N = sp.symbols("N2 M_N")

    # The oxygen that nitrate is worth, as ASM1 rounds it: from ammonium, and down to nitrogen gas.
    # The gas's COD is their difference, so that the rounding cancels.
    nitrified, denitrified = sp.Rational("4.57"), sp.Rational("2.86")
    reduced = (1 - Y_H) / (denitrified * Y_H)
    aerobic, anoxic = monod(SO, K_OH), monod(K_OH, SO) * monod(SNO, K_NO)
    hydrolysis = k_h * XBH / (K_X * XBH + XS) * (aerobic + eta_h * anoxic)
    growth = {SS: -1 / Y_H, XBH: 1, SNH: -i_XB}
    decay = {XS: 1 - f_P, XP: f_P, XND: i_XB - f_P * i_XP}
    processes = {
        "aerobic growth of heterotrophs": (
            mu_H * monod(SS, K_S) * aerobic * XBH,
            growth | {SO: -(1 - Y_H) / Y_H, SALK: -i_XB / M_N},
        ),
        "anoxic growth of heterotrophs": (
            mu_H * monod(SS, K_S) * eta_g * anoxic * XBH,
            growth | {SNO: -reduced, N2: reduced, SALK: (reduced - i_XB) / M_N},
        ),
        "nitrification": (
            mu_A * monod(SNH, K_NH) * monod(SO, K_OA) * XBA,
            {XBA: 1, SO: -(nitrified - Y_A) / Y_A, SNO: 1 / Y_A, SNH: -i_XB - 1 / Y_A}
            | {SALK: -(i_XB + 2 / Y_A) / M_N},
        ),
        "decay of heterotrophs": (b_H * XBH, decay | {XBH: -1}),
        "decay of autotrophs": (b_A * XBA, decay | {XBA: -1}),
        "ammonification": (k_a * SND * XBH, {SNH: 1, SND: -1, SALK: 1 / M_N}),
        "hydrolysis of organics": (hydrolysis * XS, {SS: 1, XS: -1}),
        "hydrolysis of organic nitrogen": (hydrolysis * XND, {SND: 1, XND: -1}),
    }
    composition = {
        "COD": dict.fromkeys([SI, SS, XI, XS, XBH, XBA, XP], 1)
        | {SO: -1, SNO: -nitrified, N2: denitrified - nitrified},
        "nitrogen": dict.fromkeys([SNO, SNH, SND, XND, N2], 1)
        | {XBH: i_XB, XBA: i_XB, XP: i_XP, XI: i_XP},
        "charge": {SNH: 1 / M_N, SNO: -1 / M_N, SALK: -1},
    }
    speeds = {mu_H: 4.0, mu_A: 0.5, b_H: 0.3, b_A: 0.05, k_h: 3.0}
    affinities = {K_S: 10, K_OH: 0.2, K_NO: 0.5, K_NH: 1.0, K_OA: 0.4}
    ratios = {
        K_X: 0.1,
        eta_g: 0.8,
        eta_h: 0.8,
        Y_H: 0.67,
        Y_A: 0.24,
        f_P: 0.08,
        i_XB: 0.08,
        i_XP: 0.06,
    }
    return Reactions(
        name="ASM1",
        components=dict(zip(components, (30, 5, 1000, 100, 2000, 100, 400, 1, 5, 5, 1, 5, 5))),
        processes=processes,
        parameters=speeds | affinities | ratios | {k_a: 0.05, M_N: 14},
        composition=composition,
        untracked=[N2],
        particulates=[XI, XS, XBH, XBA, XP, XND],
        solids=0.75 * (XI + XS + XBH + XBA + XP),
        oxygen=SO,
        units=dict.fromkeys([*components, *affinities], "g/m^3")
        | dict.fromkeys(speeds, "1/d")
        | dict.fromkeys(ratios, "1")
        | {"t": "d", SALK: "mol/m^3", k_a: "m^3/(g*d)", M_N: "g/mol"},
    )
