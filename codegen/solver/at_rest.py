"""Values of expressions while nothing moves: delays pass their sources, and unknowns are solved."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...symbolic.equations import Equations
from ...symbolic.names import Array
from ..graph.lowering import Lowering
from ..graph.operations import Graph, Level
from ..graph.residuals import Residuals
from ..kernels import Kernel
from .newton import Search

# Of an unknown, should Newton's method be slow.
_ATOL, _RTOL = 1e-12, 1e-9


class _Kernels(NamedTuple):
    """Functions of ``x``, which holds the values of the ``names``. The unknowns come first."""

    names: list[str]
    values: Callable
    residuals: Callable
    residual_count: int
    pole_count: int


@lru_cache(maxsize=64)
def _kernels(eq: Equations, expressions: tuple[sp.Expr, ...], given: tuple[str, ...]) -> _Kernels:
    g = Graph()
    unknowns = [name for name in eq.algebraic if name not in given]
    free = (*eq.states, *eq.inputs, *eq.parameters, eq.time or "")
    names = list(dict.fromkeys((*unknowns, *free, *given)))
    variables = {name: g.variable(f"x[{i}]", Level.STATE) for i, name in enumerate(names)}
    lowering = Lowering(g, eq, variables, delayed=lambda delay, source, length: source)
    nodes = [lowering.lower(expression, str(expression)) for expression in expressions]
    if {variables[name] for name in unknowns}.isdisjoint(g.needed(nodes)):
        unknowns = []
    residuals = Residuals.of(g, [*map(lowering.rate, unknowns)], [variables[k] for k in unknowns])
    return _Kernels(
        names=names,
        values=Kernel.of(g, nodes).scalar(),
        residuals=Kernel(g, residuals.flat()).scalar(),
        residual_count=len(unknowns),
        pole_count=len(residuals.poles),
    )


def values_at_rest(
    eq: Equations,
    expressions: tuple[sp.Expr, ...],
    values: Mapping[str, float],
    given: Mapping[str, float],
    bounds: Mapping[str, tuple[float, float]],
) -> list[float]:
    """Return each expression at these states, inputs and parameters, and at time zero.

    The ``given`` variables keep those values, even if they are definitions or unknowns.
    """
    kernels = _kernels(eq, expressions, tuple(given))
    x = [given.get(name, values.get(name, 0.0)) for name in kernels.names]
    if kernels.residual_count:
        x[: kernels.residual_count] = _consistent(kernels, x, bounds).tolist()
    results = [0.0] * len(expressions)
    kernels.values(x, [], results)
    return results


@np.errstate(all="ignore")
def _consistent(
    kernels: _Kernels, x: list[float], bounds: Mapping[str, tuple[float, float]]
) -> Array:
    """Return the unknowns at rest. A sum such as ``y = u + delay(y, 1)`` has none, and keeps x."""
    m = kernels.residual_count

    def evaluate(z: Array) -> Array:
        out = [0.0] * ((2 + m) * m + kernels.pole_count)
        kernels.residuals([*z.tolist(), *x[m:]], [], out)
        return np.array(out)

    guess = np.array(x[:m])
    low, high = np.transpose([bounds.get(k, (-np.inf, np.inf)) for k in kernels.names[:m]])
    z, _, _ = Search(evaluate, np.full(m, _ATOL), _RTOL).best(guess, 0.0, low, high)
    return z if np.isfinite(z).all() else guess
