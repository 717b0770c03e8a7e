"""Evaluating an expression that is not one of a model's own equations."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from ..symbolic.calculus import symbol_names
from ..symbolic.declaration import plain
from ..symbolic.equations import Equations
from ..symbolic.names import Array, resolve
from .graph.lowering import Lowering
from .graph.operations import Graph, Level
from .kernels import Kernel


def evaluate(
    eq: Equations, expression: sp.Expr, value: Callable[[str], Any], known: tuple[str, ...] = ()
) -> Array:
    """``value`` gives each variable that has no definition, and those that are ``known``."""
    names, kernel = _compiled(eq, known, plain(expression, "the expression"))
    x = {i: np.asarray(value(name), dtype=float) for i, name in names.items()}
    out = np.empty((1, *np.broadcast_shapes(*(v.shape for v in x.values()))))
    kernel(x, None, out)
    return out[0]


@lru_cache(maxsize=256)
def _compiled(eq: Equations, known: tuple[str, ...], e: sp.Expr) -> tuple[dict[int, str], Callable]:
    for name in sorted(symbol_names(e)):
        resolve(name, eq.names, "variable")
    g = Graph()
    names = [k for k in eq.names if k in known or k not in eq.definitions]
    variables = {k: g.variable(f"x[{i}]", Level.STATE) for i, k in enumerate(names)}
    lowering, needed = Lowering(g, eq, variables, lazily=True), symbol_names(e)
    for name in reversed(eq.order):
        if name in needed and name not in known:
            needed |= eq.uses[name]
    for name in eq.order:  # innermost first, so that a long chain needs no recursion
        if name in needed:
            lowering.lower(sp.Symbol(name), name)
    node = lowering.lower(e, str(e))
    used = set(g.needed([node]))
    return {i: k for i, k in enumerate(names) if variables[k] in used}, Kernel.of(
        g, [node]
    ).python()
