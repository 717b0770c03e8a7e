"""Equilibria as formulas."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import sympy as sp

from .calculus import substitute
from .equations import Equations
from .names import Array
from .support.deadline import within

SECONDS = 6.0  # of processor time for sympy's solve, which may never end
_DIGITS = 60  # a root by radicals may cancel many of them
_RELATIVE_TOLERANCE = 1e-7  # between a formula and the root that Newton's method found
_ZERO_TOLERANCE = 1e-12  # of the largest state, whose rounding is left in one that should be zero


@lru_cache(maxsize=32)
def closed_forms(eq: Equations) -> list[tuple[sp.Expr, ...]]:
    """Return the isolated equilibria at time zero that sympy finds within ``SECONDS``.

    Each is a formula for every state, in their order.
    """
    if not eq.states:
        return [()]
    symbols = {name: sp.Symbol(name) for name in eq.names}
    if eq.time:
        symbols[eq.time] = sp.S.Zero
    rates = [substitute(eq.expand(rate), symbols) for rate in eq.rates.values()]
    states = [symbols[name] for name in eq.states]
    return within(SECONDS, _solve, rates, states) or []


def agrees(root: tuple[sp.Expr, ...], values: Mapping[str, float], x: Array) -> bool:
    """Whether the formulas give x at these values. Each state is judged on its own scale."""
    for formula, state in zip(root, x):
        try:
            given = {s: sp.Float(values[s.name], _DIGITS) for s in formula.free_symbols}
            value = complex(formula.xreplace(given).evalf(_DIGITS))
        except (ArithmeticError, KeyError, TypeError, ValueError):  # it has no value here
            return False
        tolerance = _RELATIVE_TOLERANCE * abs(state)
        if value == 0 or state == 0:
            tolerance += _ZERO_TOLERANCE * np.abs(x).max()
        if not abs(value - state) <= tolerance:  # NaN fails too
            return False
    return True


def _solve(rates: list[sp.Expr], states: list[sp.Symbol]) -> list[tuple[sp.Expr, ...]]:
    exact = [sp.nsimplify(rate, rational=True) for rate in rates]
    roots = sp.solve(exact, states, dict=True, simplify=False)
    isolated = [root for root in roots if len(root) == len(states)]  # others leave a state free
    return [tuple(sp.factor(root[state]) for state in states) for root in isolated]
