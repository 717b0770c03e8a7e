"""Equilibria as formulas."""

from functools import lru_cache

import sympy as sp

from .calculus import substitute
from .deadline import within
from .equations import Equations

SECONDS = 6.0


@lru_cache(maxsize=32)
def closed_forms(eq: Equations) -> list[tuple[sp.Expr, ...]]:
    """Return the isolated roots that sympy finds in time, each in the order of the states."""
    symbols = {name: sp.Symbol(name) for name in eq.names} | {eq.time or "": sp.S.Zero}
    rates = [substitute(eq.expand(rate), symbols) for rate in eq.rates.values()]
    return within(SECONDS, _solve, rates, [symbols[name] for name in eq.states]) or []


def _solve(rates: list[sp.Expr], states: list[sp.Symbol]) -> list[tuple[sp.Expr, ...]]:
    exact = [sp.nsimplify(rate, rational=True) for rate in rates]
    roots = sp.solve(exact, states, dict=True, simplify=False)
    return [tuple(sp.factor(root[x]) for x in states) for root in roots if len(root) == len(states)]
