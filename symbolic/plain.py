"""From what a user may write in sympy to the few forms that the rest of symloop knows.

A user may write a variable as ``q(t)``, ``q(t).diff(t)``, ``K[0, 1]`` or ``c[2]``. Inside, each is
a plain Symbol: ``q``, ``q_dot``, ``K[0,1]`` and ``c[2]``. Finite sums and products are written out.
"""

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from .names import Name, name_of
from .nesting import require_within_limits
from .support.errors import ModelError

_MOST_TERMS = 100_000  # of one Sum; sympy takes seconds to add more
_FORMS = (AppliedUndef, sp.Derivative, MatrixElement, sp.Indexed, sp.Sum, sp.Product)


def plain(expression: object, what: str) -> sp.Expr:
    """Return a scalar expression in plain symbols. Text is refused, never parsed.

    ``what`` names the expression in the error message.
    """
    try:
        result = sp.sympify(expression, strict=True)
    except sp.SympifyError:
        result = None
    if not isinstance(result, sp.Expr) or result.is_Matrix:
        raise ModelError(f"{what} must be a scalar sympy expression, not {expression!r}.")
    return in_plain_symbols(result, what)


def in_plain_symbols(expression: sp.Basic, what: str) -> sp.Basic:
    """Do the same for any sympy object, such as a condition."""
    require_within_limits(expression, what)
    parts = expression.atoms(*_FORMS)
    if any(isinstance(part, sp.Sum | sp.Product) or _is_total_derivative(part) for part in parts):
        expression = _written_out(expression, what)
        parts = expression.atoms(*_FORMS)
    symbols = {
        part: sp.Symbol(name_of(part))
        for part in parts
        if isinstance(part, MatrixElement | sp.Indexed) or time_symbol_of(part) is not None
    }
    return expression.xreplace(symbols) if symbols else expression


def time_symbol_of(variable: Name) -> sp.Symbol | None:
    """Return ``t`` for ``q(t)`` and its derivatives, and None for anything else."""
    function = variable.expr if isinstance(variable, sp.Derivative) else variable
    if not isinstance(function, AppliedUndef) or len(function.args) != 1:
        return None
    argument = function.args[0]
    return argument if argument.is_Symbol else None


def _is_total_derivative(e: sp.Basic) -> bool:
    """Whether it is the derivative in time of an expression in functions such as ``q(t)``."""
    if not isinstance(e, sp.Derivative) or isinstance(e.expr, AppliedUndef):
        return False
    return any(time_symbol_of(part) in e.variables for part in e.atoms(AppliedUndef))


def _written_out(e: sp.Basic, what: str) -> sp.Basic:
    """Write out sums from the outside in, since an inner limit may be an outer index."""
    if isinstance(e, sp.Sum | sp.Product):
        *inner, (index, first, last) = e.limits
        if not (first.is_Integer and last.is_Integer and last - first < _MOST_TERMS):
            raise ModelError(
                f"{what} holds {e}. Its limits must be whole numbers, under {_MOST_TERMS:,} apart."
            )
        term = e.func(e.function, *inner) if inner else e.function
        terms = [_written_out(term.subs(index, i), what) for i in range(first, last + 1)]
        return sp.Add(*terms) if isinstance(e, sp.Sum) else sp.Mul(*terms)
    if not e.has(sp.Sum, sp.Product, sp.Derivative):
        return e
    e = e.func(*(_written_out(argument, what) for argument in e.args))
    return e.doit(deep=False) if _is_total_derivative(e) else e
