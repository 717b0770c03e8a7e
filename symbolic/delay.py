"""Dead time, as a sympy expression."""

from collections.abc import Iterable
from typing import Any

import sympy as sp

from .names import number
from .support.errors import ModelError


def delay(expression: sp.Expr, time: float | sp.Expr) -> sp.Expr:
    """Return the value that an expression had ``time`` ago, for use in any equation.

    Before a run starts, states are at their initial values, and inputs and parameters at their
    nominal ones. A sampled or discrete model knows the expression at its samples only, and
    interpolates linearly between two of them.

    Parameters
    ----------
    expression : Expr
        Any expression in the model's variables.
    time : float or Expr
        The dead time: a number, or made of parameters. It may be zero, but not negative.

    Returns
    -------
    Expr
        It prints as ``delay(expression, time)``.

    Raises
    ------
    ModelError
        If ``expression`` is not a scalar, or ``time`` is negative.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x = sp.Symbol("x")
    >>> model = sl.Model({x: -sl.delay(x, 1)}, initial={x: 1})
    >>> round(float(sl.simulate(model, t=2)[x][-1]), 6)
    -0.5
    """
    if not isinstance(expression, sp.Expr | int | float) or getattr(expression, "is_Matrix", False):
        raise ModelError(f"delay takes a scalar sympy expression, not {expression!r}.")
    is_symbolic = isinstance(time, sp.Expr) and not time.is_number
    if not is_symbolic and number(time, "a dead time") < 0:
        raise ModelError(f"a dead time cannot be negative, as {time} is.")
    return Delay(expression, time)


class Delay(sp.Function):
    """What ``delay`` returns."""

    @property
    def source(self) -> sp.Expr:
        return self.args[0]

    @property
    def length(self) -> sp.Expr:
        return self.args[1]

    @classmethod
    def eval(cls, source: sp.Expr, length: sp.Expr) -> sp.Expr | None:
        return source if source.is_number or length.is_zero else None

    def _eval_evalf(self, precision: int) -> None:
        return None  # sympy would look for a function of this name in mpmath

    def _sympystr(self, printer: Any) -> str:
        return f"delay({printer.doprint(self.source)}, {sp.sstr(self.length, full_prec=False)})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        arguments = ", ".join(map(printer.doprint, self.args))
        return rf"\mathrm{{delay}}\left({arguments}\right)" + (f"^{{{exp}}}" if exp else "")


def delays_in(expressions: Iterable[sp.Basic]) -> tuple[Delay, ...]:
    """Return each delay once, in an order that does not depend on hashes."""
    found = [sorted(e.atoms(Delay), key=sp.default_sort_key) for e in expressions]
    return tuple(dict.fromkeys(each for group in found for each in group))


def without_delays(expression: sp.Basic) -> sp.Basic:
    """Return the expression at rest, where the past is like the present."""
    while expression.has(Delay):  # one pass can leave a delay of a delay
        expression = expression.xreplace({each: each.source for each in expression.atoms(Delay)})
    return expression


def present_names(expression: sp.Basic) -> set[str]:
    """Return the names of the symbols whose value at this very instant the expression needs."""
    names, walk = set(), sp.preorder_traversal(expression)
    for part in walk:
        if isinstance(part, Delay):
            walk.skip()
        elif part.is_Symbol:
            names.add(part.name)
    return names
