"""Evaluating an expression that is not one of a model's own equations."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..symbolic.calculus import symbol_names
from ..symbolic.equations import Equations
from ..symbolic.names import Array, resolve
from ..symbolic.plain import plain
from .graph.lowering import Lowering
from .graph.operations import Graph, Level
from .kernels import Kernel


def evaluate(
    eq: Equations,
    expression: sp.Expr,
    value: Callable[[str], ArrayLike],
    known: tuple[str, ...] = (),
) -> Array:
    """Return the value of an expression in the model's variables, which may be arrays.

    ``value`` gives each variable that has no definition, and those that are ``known``.
    """
    names, kernel = _compiled(eq, known, plain(expression, "the expression"))
    x = {i: np.asarray(value(name), dtype=float) for i, name in names.items()}
    out = np.empty((1, *np.broadcast_shapes(*(v.shape for v in x.values()))))
    kernel(x, None, out)
    return out[0]


@lru_cache(maxsize=256)
def _compiled(
    eq: Equations, known: tuple[str, ...], expression: sp.Expr
) -> tuple[dict[int, str], Callable]:
    """Return the names that the expression reads, by their index in x, and its NumPy kernel."""
    for name in sorted(symbol_names(expression)):
        resolve(name, eq.names, "variable")
    g = Graph()
    names = [name for name in eq.names if name in known or name not in eq.definitions]
    variables = {name: g.variable(f"x[{i}]", Level.STATE) for i, name in enumerate(names)}

    needed = symbol_names(expression)
    for name in reversed(eq.order):
        if name in needed and name not in known:
            needed |= eq.uses[name]
    lowering = Lowering(g, eq, variables, lazily=True)
    for name in eq.order:  # innermost first, so that a long chain needs no recursion
        if name in needed:
            lowering.lower(sp.Symbol(name), name)
    node = lowering.lower(expression, str(expression))

    used = set(g.needed([node]))
    read = {i: name for i, name in enumerate(names) if variables[name] in used}
    return read, Kernel.of(g, [node]).python()
