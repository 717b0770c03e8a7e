"""Substitution and differentiation of expressions whose symbols are all real."""

from collections.abc import Callable, Mapping
from functools import cache

import sympy as sp

from .elementary import in_elementary_terms
from .singularities import NARROW, SAME, Guard, guard_of


def substitute(expression: sp.Expr, values: Mapping[str, sp.Expr]) -> sp.Expr:
    """Replace symbols by name."""

    @cache
    def visit(e: sp.Basic) -> sp.Basic:
        if e.is_Symbol:
            return values.get(e.name, e)
        args = [visit(arg) for arg in e.args]
        if all(new is old for new, old in zip(args, e.args)):
            return e
        if isinstance(e, sp.Min | sp.Max) and not all(arg.is_number for arg in args):
            return e.func(*args, evaluate=False)  # sympy would try to order them, slowly
        return e.func(*args)

    return visit(expression)


def symbol_names(expression: sp.Basic) -> set[str]:
    return {symbol.name for symbol in expression.free_symbols}


def differentiate(expression: sp.Expr, name: str) -> sp.Expr:
    """Return the derivative for a real variable: no complex parts, and no Dirac delta at a jump."""

    @cache
    def d(e: sp.Expr) -> sp.Expr:
        if e.is_Symbol:
            return sp.Integer(e.name == name)
        if not e.args or isinstance(e, sp.sign | sp.Heaviside | sp.floor | sp.ceiling | sp.im):
            return sp.S.Zero
        if isinstance(e, sp.Piecewise):
            found = guard_of(e, lambda part: part)
            if isinstance(found, Guard):
                return _guarded_slope(found, e, d)
            return _by_branch(e, d) if found is None else d(found)
        if (plain := in_elementary_terms(e)) is not None:
            return d(plain)
        return sp.Add(*[_partial(e, i) * d(arg) for i, arg in enumerate(e.args) if d(arg) != 0])

    return d(expression)


def _by_branch(e: sp.Piecewise, d: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    return sp.Piecewise(*[(d(value), condition) for value, condition in e.args])


def _guarded_slope(guard: Guard, e: sp.Piecewise, d: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """Return the slope of a patched formula: at the patch its limit, or nan if there is none."""
    gap, width = guard.window.gap, guard.window.width
    if d(gap) == 0:
        return _by_branch(e, d)
    limits, meets = [], sp.true
    for formula, series, sign in zip(guard.formulas, guard.expansions, (1, -1)):
        if series:
            value, slope = series.coefficients[:2]
            limits.append(d(value) + sign * (slope * d(guard.offset)))
        else:
            value = formula
            limits.append(d(formula))
        if not guard.continuous:
            meets &= _same(guard.at_point(guard.patch), guard.at_point(value))
    limit = limits[0] if guard.two_sided else (limits[0] + limits[1]) / 2
    at = sp.Piecewise((limit, meets), (sp.nan, True))
    if width == 0:
        above, below = map(d, guard.formulas)
        return sp.Piecewise((at, sp.Eq(gap, 0)), (above, gap > 0), (below, True))
    reach = [abs(w) * width**k for series in guard.expansions if series for w, k in series.reach]
    narrow = sp.Add(*reach) < 1 if reach else width <= NARROW
    inside = abs(gap) <= width if guard.window.closed else abs(gap) < width
    return sp.Piecewise((at, inside & narrow), (_by_branch(e, d), True))


def _same(a: sp.Expr, b: sp.Expr) -> sp.Basic:
    if (a - b).has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        return sp.false
    return abs(a - b) <= SAME * (abs(a) + abs(b))


def _partial(e: sp.Expr, i: int) -> sp.Expr:
    others = e.args[:i] + e.args[i + 1 :]
    if e.is_Add or isinstance(e, sp.frac | sp.UnevaluatedExpr | sp.re | sp.conjugate):
        return sp.S.One
    if e.is_Mul:
        return sp.Mul(*others)
    if e.is_Pow:
        return e * sp.log(e.base) if i else e.exp * e.base ** (e.exp - 1)
    if isinstance(e, sp.Abs):
        return sp.sign(e.args[0])
    if isinstance(e, sp.sinc):
        a = e.args[0]
        return sp.Piecewise((0, sp.Eq(a, 0)), ((sp.cos(a) - sp.sin(a) / a) / a, True))
    if isinstance(e, sp.Mod):
        return -sp.floor(e.args[0] / e.args[1]) if i else sp.S.One
    if isinstance(e, sp.Min | sp.Max):
        gap = e.args[i] - (e.func(*others, evaluate=False) if others[1:] else others[0])
        return sp.Heaviside(gap if isinstance(e, sp.Max) else -gap)
    return e.fdiff(i + 1)
