"""sympy's further functions that can be written with the elementary ones."""

from collections.abc import Callable

import sympy as sp

# Keyed by name, since importing sympy.codegen, where most of them live, is slow.
_REWRITES: dict[str, Callable[..., sp.Expr]] = {
    "log2": lambda a: sp.log(a) / sp.log(2),
    "log10": lambda a: sp.log(a) / sp.log(10),
    "exp2": lambda a: 2**a,
    "Sqrt": sp.sqrt,
    "Cbrt": sp.cbrt,
    "hypot": lambda a, b: sp.sqrt(a**2 + b**2),
    "fma": lambda a, b, c: a * b + c,
    "cosm1": lambda a: -2 * sp.sin(a / 2) ** 2,
    "logaddexp": lambda a, b: _log_of_sum(a, b),
    "logaddexp2": lambda a, b: _log_of_sum(a * sp.log(2), b * sp.log(2)) / sp.log(2),
    "SingularityFunction": lambda x, start, power: _macaulay(x - start, power),
}
# These have more accurate code of their own, and are written out only to be expanded in series.
_QUOTIENTS: dict[str, Callable[..., sp.Expr]] = {
    "expm1": lambda a: sp.exp(a) - 1,
    "log1p": lambda a: sp.log(1 + a),
    "sinc": lambda a: sp.sin(a) / a,
    "cot": lambda a: sp.cos(a) / sp.sin(a),
    "csc": lambda a: 1 / sp.sin(a),
    "sec": lambda a: 1 / sp.cos(a),
    "coth": lambda a: 1 / sp.tanh(a),
    "csch": lambda a: 1 / sp.sinh(a),
    "sech": lambda a: 1 / sp.cosh(a),
}


def in_elementary_terms(e: sp.Basic, quotients: bool = False) -> sp.Expr | None:
    """Return the same value without the outermost function, or None if there is no rule for it.

    With ``quotients``, functions such as ``sinc`` and ``expm1`` are written out too.
    """
    if not type(e).__module__:  # the user's own Function, whatever its name
        return None
    name = type(e).__name__
    if name in _REWRITES:
        return _REWRITES[name](*e.args)
    if quotients and name in _QUOTIENTS:
        return _QUOTIENTS[name](*e.args)
    return None


def _log_of_sum(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """Return ``log(exp(a) + exp(b))`` in a form that cannot overflow."""
    from sympy.codegen.cfunctions import log1p

    return sp.Piecewise((a + log1p(sp.exp(b - a)), a > b), (b + log1p(sp.exp(a - b)), True))


def _macaulay(gap: sp.Expr, power: sp.Expr) -> sp.Expr | None:
    """Return the Macaulay bracket ``<gap>^power``, or None for an impulse, of negative power."""
    return sp.Piecewise((gap**power, gap >= 0), (0, True)) if power.is_nonnegative else None
