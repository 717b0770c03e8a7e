"""What a run's delays read before it starts."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import SimulationError
from ..graph.lowering import Lowering
from ..graph.operations import Graph, Level
from ..graph.residuals import Residuals
from ..kernels import Kernel
from .newton import Search
from .program import Program
from .settings import NO_BREAK, NODES, PIECE_HEAD, ROUNDINGS_IN_AN_INSTANT
from .task import Start, Task

# Of the run's length. A shorter dead time is made this long, so that a step can end on its breaks.
_SHORTEST = 4 * ROUNDINGS_IN_AN_INSTANT * float(np.finfo(float).eps)
_ATOL = 1e-12  # of an unknown before the start, should Newton's method be slow


class _Kernels(NamedTuple):
    """Functions of ``x``, which holds the values of the ``names``. Only ``lengths`` reads ``p``."""

    names: list[str]
    at_rest: Callable  # each line's source, and then each delay's length as it is written
    residuals: Callable
    residual_count: int
    pole_count: int
    lengths: Callable


@lru_cache(maxsize=64)
def _kernels(code: Program, resting: tuple[str, ...]) -> _Kernels:
    eq, g = code.equations, Graph()
    unknowns = [name for name in eq.algebraic if name not in resting]
    names = list(dict.fromkeys((*unknowns, *eq.states, *code.names, *resting, eq.time or "")))
    variables = {name: g.variable(f"x[{i}]", Level.STATE) for i, name in enumerate(names)}
    lowering = Lowering(g, eq, variables, delayed=lambda delay, source, length: source)
    wanted = [line.delay.source for line in code.delays.lines] + [d.length for d in eq.delays]
    nodes = [lowering.lower(expression, str(expression)) for expression in wanted]
    if {variables[name] for name in unknowns}.isdisjoint(g.needed(nodes)):
        unknowns = []
    residuals = Residuals.of(g, [*map(lowering.rate, unknowns)], [variables[k] for k in unknowns])
    return _Kernels(
        names=names,
        at_rest=Kernel.of(g, nodes).scalar(),
        residuals=Kernel(g, residuals.flat()).scalar(),
        residual_count=len(unknowns),
        pole_count=len(residuals.poles),
        lengths=Kernel.of(code.graph, [line.length for line in code.delays.lines]).scalar(),
    )


def with_past(task: Task, start: Start) -> Start:
    """Return the start with its dead times and, unless it has one, with a history at rest."""
    code = task.program
    eq, count = code.equations, len(code.delays.lines)
    kernels = _kernels(code, tuple(task.resting))
    known = dict(task.hidden) | dict(zip(code.states, start.x0.tolist()))
    known |= dict(zip(code.names, start.values.tolist())) | dict(task.resting)
    x = [known.get(name, 0.0) for name in kernels.names]
    if kernels.residual_count:
        x[: kernels.residual_count] = _consistent(task, kernels, x).tolist()
    results = [0.0] * (count + len(eq.delays))
    kernels.at_rest(x, [], results)
    for delay, length in zip(eq.delays, results[count:]):
        if not 0 <= length < np.inf:
            raise SimulationError(
                f"the dead time in {delay} is {length:g}, but cannot be negative."
            )

    lengths = [0.0] * count
    kernels.lengths([], task.start_slots(start).tolist(), lengths)
    shortest = _SHORTEST * max(abs(task.start), abs(task.times[-1]))
    start = start._replace(dead_times=[length and max(length, shortest) for length in lengths])
    if start.past is not None:
        return start
    piece = [task.start - 1.0, 1.0]
    for line, value, length in zip(code.delays.lines, results, lengths):
        if length and not np.isfinite(value):
            raise SimulationError(
                f"{line.delay} is not a finite number before the start, where states are at their "
                "initial values, and inputs and parameters at their nominal ones."
            )
        piece += [value, *[0.0] * (NODES - 1), NO_BREAK]
    return start._replace(past=np.reshape(piece, (1, PIECE_HEAD + count * (NODES + 1))))


@np.errstate(all="ignore")
def _consistent(task: Task, kernels: _Kernels, x: list[float]) -> Array:
    """Return the unknowns at rest. A sum such as ``y = u + delay(y, 1)`` has none, and keeps x."""
    m = kernels.residual_count

    def evaluate(z: Array) -> Array:
        out = [0.0] * ((2 + m) * m + kernels.pole_count)
        kernels.residuals([*z.tolist(), *x[m:]], [], out)
        return np.array(out)

    guess = np.array(x[:m])
    search = Search(evaluate, np.full(m, _ATOL), task.rtol)
    z, _, _ = search.best(guess, 0.0, *task.bounds_of(kernels.names[:m]))
    return z if np.isfinite(z).all() else guess
