"""Substitution and differentiation of expressions whose symbols are all real."""

from collections.abc import Mapping
from functools import cache

import sympy as sp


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
            return sp.Piecewise(*[(d(value), condition) for value, condition in e.args])
        return sp.Add(*[_partial(e, i) * d(arg) for i, arg in enumerate(e.args) if d(arg) != 0])

    return d(expression)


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
    if isinstance(e, sp.Mod):
        return -sp.floor(e.args[0] / e.args[1]) if i else sp.S.One
    if isinstance(e, sp.Min | sp.Max):
        gap = e.args[i] - (e.func(*others, evaluate=False) if others[1:] else others[0])
        return sp.Heaviside(gap if isinstance(e, sp.Max) else -gap)
    return e.fdiff(i + 1)
