"""Substitution and differentiation of expressions whose symbols are all real."""

from collections.abc import Callable, Mapping
from functools import cache

import sympy as sp

from .elementary import in_elementary_terms
from .lookup import Lookup
from .singularities import PATCH_TOLERANCE, WIDEST_PATCH, Guard, guard_of

Derivative = Callable[[sp.Expr], sp.Expr]  # with respect to one fixed variable

# These are constant between their jumps. The imaginary part of a real variable is zero.
_ZERO_DERIVATIVE = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.im)
_UNIT_DERIVATIVE = (sp.frac, sp.UnevaluatedExpr, sp.re, sp.conjugate)


def substitute(expression: sp.Expr, values: Mapping[str, sp.Expr]) -> sp.Expr:
    """Return the expression with symbols replaced by name, whatever their assumptions."""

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
    """Return the names of the symbols in an expression."""
    return {symbol.name for symbol in expression.free_symbols}


def differentiate(expression: sp.Expr, name: str) -> sp.Expr:
    """Return the derivative for a real variable: no complex parts, and no Dirac delta at a jump."""

    @cache
    def d(e: sp.Expr) -> sp.Expr:
        if e.is_Symbol:
            return sp.S.One if e.name == name else sp.S.Zero
        if not e.args or isinstance(e, _ZERO_DERIVATIVE):
            return sp.S.Zero
        if isinstance(e, sp.Piecewise):
            found = guard_of(e, expand=lambda part: part)
            if found is None:
                return _derivative_by_branch(e, d)
            if isinstance(found, Guard):
                return _derivative_of_guard(found, e, d)
            return d(found)  # the same function, rearranged to bring out a guard
        if isinstance(e, Lookup):
            return d(e.as_piecewise()) if name in symbol_names(e) else sp.S.Zero
        elementary = in_elementary_terms(e)
        if elementary is not None:
            return d(elementary)
        # The chain rule.
        return sp.Add(*[_partial(e, i) * d(arg) for i, arg in enumerate(e.args) if d(arg) != 0])

    return d(expression)


def _partial(e: sp.Expr, i: int) -> sp.Expr:
    """Return the partial derivative of the outermost operation in its argument number ``i``."""
    others = e.args[:i] + e.args[i + 1 :]
    if e.is_Add or isinstance(e, _UNIT_DERIVATIVE):
        return sp.S.One
    if e.is_Mul:
        return sp.Mul(*others)
    if e.is_Pow:
        return e.exp * e.base ** (e.exp - 1) if i == 0 else e * sp.log(e.base)
    if isinstance(e, sp.Abs):
        return sp.sign(e.args[0])
    if isinstance(e, sp.sinc):
        a = e.args[0]
        return sp.Piecewise((0, sp.Eq(a, 0)), ((sp.cos(a) - sp.sin(a) / a) / a, True))
    if isinstance(e, sp.Mod):
        dividend, divisor = e.args
        return sp.S.One if i == 0 else -sp.floor(dividend / divisor)
    if isinstance(e, sp.Min | sp.Max):
        # One where this argument is chosen. Heaviside(0) is 1/2, the mean of a kink's two sides.
        rival = others[0] if len(others) == 1 else e.func(*others, evaluate=False)
        lead = e.args[i] - rival
        return sp.Heaviside(lead if isinstance(e, sp.Max) else -lead)
    return e.fdiff(i + 1)


def _derivative_by_branch(e: sp.Piecewise, d: Derivative) -> sp.Expr:
    return sp.Piecewise(*[(d(value), condition) for value, condition in e.args])


def _derivative_of_guard(guard: Guard, e: sp.Piecewise, d: Derivative) -> sp.Expr:
    """Return the derivative of a patched formula: at the patch, that of the formula's limit."""
    gap, width = guard.window.gap, guard.window.width
    if d(gap) == 0:  # the variable cannot move the point into the window or out of it
        return _derivative_by_branch(e, d)
    at_patch = _derivative_at_patch(guard, d)
    if width == 0:
        above, below = map(d, guard.formulas)
        return sp.Piecewise((at_patch, sp.Eq(gap, 0)), (above, gap > 0), (below, True))

    # The window stands for the point only if the series hold all across it.
    reach_terms = []
    for series in guard.expansions:
        if series:
            reach_terms += [abs(weight) * width**power for weight, power in series.reach]
    narrow = sp.Add(*reach_terms) < 1 if reach_terms else width <= WIDEST_PATCH
    inside = abs(gap) <= width if guard.window.closed else abs(gap) < width
    return sp.Piecewise((at_patch, inside & narrow), (_derivative_by_branch(e, d), True))


def _derivative_at_patch(guard: Guard, d: Derivative) -> sp.Expr:
    """Return the limit of the derivative, the mean of two on a kink, or nan at a jump."""
    limits = []
    no_jump = sp.true
    for formula, series, side in zip(guard.formulas, guard.expansions, (1, -1)):
        if series:
            value, slope = series.coefficients[:2]
            limits.append(d(value) + side * (slope * d(guard.offset)))
        else:
            value = formula
            limits.append(d(formula))
        if not guard.continuous:
            no_jump &= _nearly_equal(guard.at_point(guard.patch), guard.at_point(value))
    above, below = limits
    limit = above if guard.two_sided else (above + below) / 2
    return sp.Piecewise((limit, no_jump), (sp.nan, True))


def _nearly_equal(a: sp.Expr, b: sp.Expr) -> sp.Basic:
    """Return the condition, in the symbols, under which two values count as the same."""
    if (a - b).has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        return sp.false
    return abs(a - b) <= PATCH_TOLERANCE * (abs(a) + abs(b))
