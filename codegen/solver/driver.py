"""Running a task from many starts: in lanes where they fit together, and again where that helps."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import SimulationError, warn
from .. import compiler
from ..cancellation import raise_if_cancelled
from .build import compiled
from .past import with_past
from .program import Wall, program
from .task import Outcome, Start, Statistics, Task
from .tolerances import default_tolerances, finer_tolerances
from .walls import find_walls

_MOST_REFINEMENTS = 3  # of the tolerances; each reaches nine decades further down

Attempt = tuple[Task, Start]
Engine = Callable[[Task, Sequence[Start], Array], list[Outcome]]  # the array holds the stops


def integrate(
    task: Task,
    x0: Array,
    values: Array,
    lanes: int = 1,
    pasts: Sequence[Array | None] | None = None,
) -> Iterator[Outcome]:
    """Yield the outcome for each row of initial states and of inputs and parameters.

    No outcome depends on the other rows. ``pasts`` are the histories that earlier runs left.
    """
    pasts = pasts or [None] * len(x0)
    for first in range(0, len(x0), lanes):
        rows = slice(first, first + lanes)
        runs = [*map(partial(_attempts, task), x0[rows], values[rows], pasts[rows])]
        waiting = {i: next(run) for i, run in enumerate(runs)}
        final: dict[int, Outcome] = {}
        while waiting:
            raise_if_cancelled()
            for i, outcome in _run_together(waiting, lanes).items():
                try:
                    waiting[i] = runs[i].send(outcome)
                except StopIteration as end:
                    final[i] = end.value
                    del waiting[i]
        yield from (final[i] for i in range(len(runs)))


def _attempts(
    task: Task, x0: Array, values: Array, past: Array | None
) -> Generator[Attempt, Outcome, Outcome]:
    """Yield each attempt at one run, to be sent its outcome, and return the one that stands."""
    start = Start(x0, values, default_tolerances(task, x0, values), past=past)
    outcome = yield task, start

    code = task.program
    walls: dict[Wall, float] = {}
    while outcome.failure and task.bounds:
        visited = {task.start: x0, outcome.failure.t: outcome.failure.states}
        found = find_walls(code, task.bounds, values, visited)
        if found.keys() <= walls.keys():
            break
        walls = dict(sorted((found | walls).items()))
        walled = program(code.equations, code.driven, code.sampling, tuple(walls), code.formulas)
        task, start = replace(task, program=walled), start._replace(walls=(*walls.values(),))
        outcome = yield task, start

    for _ in range(_MOST_REFINEMENTS):
        atol = finer_tolerances(task, start, outcome)
        if atol is None:
            break
        start = start._replace(atol=atol)
        again = yield task, start
        if not again.error:
            outcome = again
        elif not outcome.error:  # a state that is all rounding cannot be followed more finely
            break

    for wall in task.program.walls:  # the step that found the wall ended just beyond it
        column = outcome.table[:, code.states.index(wall.state)]
        clip = np.minimum if wall.upper else np.maximum
        clip(column, task.bounds[wall.state][wall.upper], out=column)
    return outcome


def _run_together(attempts: Mapping[int, Attempt], lanes: int) -> dict[int, Outcome]:
    """Lanes share their code and the times at which they stop, so group the attempts by both."""
    outcomes: dict[int, Outcome] = {}
    groups: dict[tuple, list[int]] = {}
    ready: dict[int, Start] = {}
    for i, (task, start) in attempts.items():
        try:
            ready[i] = with_past(task, start) if task.program.equations.delays else start
            groups.setdefault((task.program, task.stops(start.values).tobytes()), []).append(i)
        except SimulationError as error:
            outcomes[i] = Outcome(np.empty((0, len(start.x0))), Statistics("none", 0), error)
    for (_, stops), members in groups.items():
        task, starts = attempts[members[0]][0], [ready[i] for i in members]
        run = _engine(task, starts[0], lanes)
        outcomes |= zip(members, run(task, starts, np.frombuffer(stops)))
    return outcomes


def _engine(task: Task, start: Start, lanes: int) -> Engine:
    """Return the fastest way to run the task that works here, building its code if need be."""
    if task.method != "scipy":
        try:
            return compiled(task.program, lanes, start).run
        except compiler.NoCompilerError as error:
            if lanes > 1 and isinstance(error, compiler.MiscompiledError):
                warn(f"{error} The samples run one at a time instead.")
                return _engine(task, start, 1)
            if task.hook:  # SciPy's loop cannot call compiled code
                raise
            compiler.warn_of_fallback(error)
    # scipy.integrate is slow to import.
    from .scipy_hybrid import run_in_scipy

    return run_in_scipy
