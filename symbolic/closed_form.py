"""Equilibria as formulas."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import sympy as sp

from .calculus import substitute
from .equations import Equations
from .names import Array
from .support.deadline import within

SECONDS = 6.0
_DIGITS = 60  # a root by radicals may cancel many of them


@lru_cache(maxsize=32)
def closed_forms(eq: Equations) -> list[tuple[sp.Expr, ...]]:
    """Return the isolated roots that sympy finds in time, each in the order of the states."""
    if not eq.states:
        return [()]
    symbols = {name: sp.Symbol(name) for name in eq.names} | {eq.time or "": sp.S.Zero}
    rates = [substitute(eq.expand(rate), symbols) for rate in eq.rates.values()]
    return within(SECONDS, _solve, rates, [symbols[name] for name in eq.states]) or []


def agrees(root: tuple[sp.Expr, ...], values: Mapping[str, float], x: Array) -> bool:
    """Whether the formulas give x at these values. Each state is judged on its own scale."""
    for formula, state in zip(root, x):
        try:
            given = {s: sp.Float(values[s.name], _DIGITS) for s in formula.free_symbols}
            value = complex(formula.xreplace(given).evalf(_DIGITS))
        except (ArithmeticError, KeyError, TypeError, ValueError):  # it has no value here
            return False
        # A state that should be zero is left with the rounding of the largest.
        rounding = 1e-12 * np.abs(x).max() if value == 0 or state == 0 else 0.0
        if not abs(value - state) <= 1e-7 * abs(state) + rounding:
            return False
    return True


def _solve(rates: list[sp.Expr], states: list[sp.Symbol]) -> list[tuple[sp.Expr, ...]]:
    exact = [sp.nsimplify(rate, rational=True) for rate in rates]
    roots = sp.solve(exact, states, dict=True, simplify=False)
    return [tuple(sp.factor(root[x]) for x in states) for root in roots if len(root) == len(states)]
