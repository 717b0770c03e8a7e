"""What a run's delays read before it starts."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy as sp

from ...symbolic.names import Array
from ...symbolic.support.errors import SimulationError
from ..kernels import Kernel
from .at_rest import values_at_rest
from .program import Program
from .settings import NO_BREAK, NODES, PIECE_HEAD, ROUNDINGS_IN_AN_INSTANT
from .task import Start, Task

# Of the run's length. A shorter dead time is made this long, so that a step can end on its breaks.
_SHORTEST = 4 * ROUNDINGS_IN_AN_INSTANT * float(np.finfo(float).eps)


@lru_cache(maxsize=64)
def _lengths(code: Program) -> Callable:
    """Return the kernel that gives the length of each line from ``p``."""
    return Kernel.of(code.graph, [line.length for line in code.delays.lines]).scalar()


def before_start(
    task: Task, x0: Array, values: Array, expressions: tuple[sp.Expr, ...]
) -> list[float]:
    """Return what each expression was before a run with these states, inputs and parameters."""
    code = task.program
    known = dict(task.hidden) | dict(zip(code.states, x0.tolist()))
    known |= dict(zip(code.names, values.tolist()))
    return values_at_rest(code.equations, expressions, known, task.resting, task.bounds)


def with_past(task: Task, start: Start) -> Start:
    """Return the start with its dead times and, unless it has one, with a history at rest."""
    code = task.program
    eq, count = code.equations, len(code.delays.lines)
    wanted = (*(line.delay.source for line in code.delays.lines), *(d.length for d in eq.delays))
    results = before_start(task, start.x0, start.values, wanted)
    for delay, length in zip(eq.delays, results[count:]):
        if not 0 <= length < np.inf:
            raise SimulationError(
                f"the dead time in {delay} is {length:g}, but cannot be negative or infinite."
            )

    lengths = [0.0] * count
    _lengths(code)([], task.start_slots(start).tolist(), lengths)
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
