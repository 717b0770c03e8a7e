"""Taylor expansion to any order, with its remainder."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import sympy as sp

from .calculus import differentiate, substitute, symbol_names
from .declaration import plain
from .names import Values, pairs, resolve
from .nesting import extent, refusing_recursion
from .support.display import Block, Math, Result
from .support.errors import ModelError

_HIGHEST_ORDER = 1000  # its factorial has 2568 digits, and Python prints 4300 at most


@dataclass(frozen=True, repr=False)
class Taylor(Result):
    """``expression = polynomial + remainder``, exactly.

    ``lagrange`` is the remainder in Lagrange's form: it is exact for some ``theta`` in (0, 1),
    if no kink lies between the point and the variable.
    """

    expression: sp.Expr
    order: int
    polynomial: sp.Expr
    remainder: sp.Expr
    lagrange: sp.Expr
    theta: sp.Symbol

    def __blocks__(self) -> list[Block]:
        f, p, r = sp.symbols("f p r")
        lines = [(f, self.expression), (p, self.polynomial), (r, self.lagrange)]
        return [Math(f"Taylor expansion of order {self.order}: f = p + r, with 0 < θ < 1", lines)]


def _gaps(expression: sp.Expr) -> Iterator[sp.Expr]:
    """Yield expressions that are zero where this one switches."""
    for e in sp.preorder_traversal(expression):
        if isinstance(e, sp.Abs | sp.sign | sp.Heaviside):
            yield e.args[0]
        elif isinstance(e, sp.Min | sp.Max | sp.Rel):
            yield from (a - b for a, b in combinations(e.args, 2))
        elif isinstance(e, sp.floor | sp.ceiling | sp.Mod):
            yield e if isinstance(e, sp.Mod) else e - e.args[0]


@refusing_recursion("the Taylor expansion")
def taylor(expression: sp.Expr, about: Values, order: int = 1) -> Taylor:
    """Expand ``expression`` in the variables of ``about``, around its numbers or symbols.

    Raises
    ------
    ModelError
        If a derivative up to that order does not exist at the point, or is too large.
    """
    if not isinstance(order, int) or not 0 <= order <= _HIGHEST_ORDER:
        raise ModelError(
            f"the order must be a whole number from 0 up to {_HIGHEST_ORDER}, not {order!r}."
        )
    expression = plain(expression, "the expression")
    symbols = {symbol.name: symbol for symbol in expression.free_symbols}
    centre = {
        resolve(k, symbols, "symbol"): plain(v, "the point") for k, v in pairs(about, "about")
    }
    steps = {name: sp.Symbol(f"step of {name}") for name in centre}
    offsets = {steps[name].name: symbols[name] - centre[name] for name in centre}

    for gap in _gaps(expression):
        if symbol_names(gap) & centre.keys() and substitute(gap, centre).is_zero:
            raise ModelError(f"{expression} has a kink or a jump at {centre}, so no expansion.")

    terms, derivative = [], expression
    for k in range(order + 1):
        term = substitute(derivative, centre) / sp.factorial(k)
        if term.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
            raise ModelError(f"derivative {k} of {expression} is not finite and real at {centre}.")
        terms.append(substitute(term, offsets))
        derivative = sp.Add(*[differentiate(derivative, n) * steps[n] for n in centre])
        if excess := extent(derivative).excess:
            raise ModelError(
                f"derivative {k + 1}, which an expansion of order {order} needs, {excess}. Use a "
                "lower order, or expand a part of the expression."
            )

    theta = sp.Symbol("vartheta" if "theta" in symbol_names(expression) else "theta")
    between = {name: centre[name] + theta * (symbols[name] - centre[name]) for name in centre}
    lagrange = substitute(derivative, between | offsets) / sp.factorial(order + 1)
    polynomial = sp.Add(*terms)
    return Taylor(expression, order, polynomial, expression - polynomial, lagrange, theta)
