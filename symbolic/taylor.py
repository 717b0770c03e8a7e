"""Taylor expansion to any order, with its remainder."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import sympy as sp

from .calculus import differentiate, substitute, symbol_names
from .names import Values, pairs, resolve
from .nesting import extent, refusing_recursion
from .plain import plain
from .support.display import Block, Math, Result
from .support.errors import ModelError

_HIGHEST_ORDER = 1000  # its factorial has 2568 digits, and Python prints 4300 at most


@dataclass(frozen=True, repr=False)
class Taylor(Result):
    """A Taylor expansion: ``expression = polynomial + remainder``, exactly.

    Attributes
    ----------
    expression : Expr
        What was expanded.
    order : int
        The highest degree that the polynomial can have.
    polynomial : Expr
        The Taylor polynomial, in the distances from the point.
    remainder : Expr
        The expression less the polynomial.
    lagrange : Expr
        The remainder in Lagrange's form: the next term, with its derivatives taken part of the way
        from the point to the variables. It equals the remainder for some ``theta`` in (0, 1), if no
        kink lies on that way.
    theta : Symbol
        That part of the way. It is named ``vartheta`` if the expression has a ``theta``.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x = sp.Symbol("x")
    >>> expansion = sl.taylor(sp.exp(x), about={x: 0}, order=1)
    >>> expansion.remainder
    -x + exp(x) - 1
    >>> expansion.lagrange
    x**2*exp(theta*x)/2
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


@refusing_recursion("the Taylor expansion")
def taylor(expression: sp.Expr, about: Values, order: int = 1) -> Taylor:
    """Return the Taylor polynomial of an expression in one or more variables, with its remainder.

    About the point ``a``, the polynomial is ``Σ ((x - a)·∇)ᵏ f(a) / k!`` for ``k`` from 0 to the
    order. All variables are taken as real.

    Parameters
    ----------
    expression : Expr
        A scalar expression. To write out a model's definitions in it, use ``Model.expand``.
    about : dict
        The variables to expand in, each with its value at the point: a number or an expression.
        Other symbols are constants.
    order : int
        The highest total degree, from 0 to 1000.

    Returns
    -------
    Taylor
        The ``polynomial``, the exact ``remainder``, and the remainder in ``lagrange`` form.

    Raises
    ------
    ModelError
        If the expression has a kink or a jump at the point, a derivative up to that order is not
        finite and real there, or the derivatives grow too large to write out.

    Examples
    --------
    The flow through a valve, linearised at a level of 4:

    >>> import sympy as sp
    >>> import symloop as sl
    >>> h, k = sp.symbols("h k")
    >>> sl.taylor(k * sp.sqrt(h), about={h: 4}).polynomial
    k*(h - 4)/4 + 2*k
    """
    if not isinstance(order, int) or not 0 <= order <= _HIGHEST_ORDER:
        raise ModelError(
            f"the order must be a whole number from 0 up to {_HIGHEST_ORDER}, not {order!r}."
        )
    expression = plain(expression, "the expression")
    symbols = {symbol.name: symbol for symbol in expression.free_symbols}
    point = {
        resolve(variable, symbols, "symbol"): plain(value, "the point")
        for variable, value in pairs(about, "about")
    }
    _require_smooth(expression, point)

    # Each x - a has a symbol of its own at first, so that it is neither differentiated nor set to
    # zero at the point.
    steps = {name: sp.Symbol(f"step of {name}") for name in point}
    offsets = {steps[name].name: symbols[name] - point[name] for name in point}

    terms = []
    derivative = expression  # the k-th directional derivative, along the steps
    for k in range(order + 1):
        term = substitute(derivative, point) / sp.factorial(k)
        if term.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
            raise ModelError(f"derivative {k} of {expression} is not finite and real at {point}.")
        terms.append(substitute(term, offsets))
        derivative = sp.Add(*[differentiate(derivative, name) * steps[name] for name in point])
        if excess := extent(derivative).excess:
            raise ModelError(
                f"derivative {k + 1}, which an expansion of order {order} needs, {excess}. Use a "
                "lower order, or expand a part of the expression."
            )

    theta = sp.Symbol("vartheta" if "theta" in symbols else "theta")
    between = {name: point[name] + theta * (symbols[name] - point[name]) for name in point}
    polynomial = sp.Add(*terms)
    return Taylor(
        expression=expression,
        order=order,
        polynomial=polynomial,
        remainder=expression - polynomial,
        lagrange=substitute(derivative, between | offsets) / sp.factorial(order + 1),
        theta=theta,
    )


def _require_smooth(expression: sp.Expr, point: Mapping[str, sp.Expr]) -> None:
    for switch in _switching_functions(expression):
        if symbol_names(switch) & point.keys() and substitute(switch, point).is_zero:
            raise ModelError(f"{expression} has a kink or a jump at {point}, so no expansion.")


def _switching_functions(expression: sp.Expr) -> Iterator[sp.Expr]:
    """Yield expressions that are zero where this one has a kink or a jump."""
    for part in sp.preorder_traversal(expression):
        if isinstance(part, sp.Abs | sp.sign | sp.Heaviside):
            yield part.args[0]
        elif isinstance(part, sp.Min | sp.Max | sp.Rel):
            yield from (a - b for a, b in combinations(part.args, 2))
        elif isinstance(part, sp.floor | sp.ceiling):
            yield part - part.args[0]
        elif isinstance(part, sp.Mod | sp.frac):
            yield part
