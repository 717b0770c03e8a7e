"""Absolute tolerances that follow each state's size, so that its unit does not matter.

They are worked out on lists, since NumPy's overhead would be much of a short run.
"""

import math
from collections.abc import Mapping

import numpy as np

from ...symbolic.names import Array
from .layout import SEGMENT_START, TIME
from .program_kernels import start_slots
from .task import Outcome, Start, Task

SHARE_OF_RTOL = 1e-3  # a state is followed down to a thousandth of its size
_POPULATION_SHARE = 1e-30  # of that again, where it can only die out or only grow
ROUNDING = 1e-15  # of the terms of a rate
_ROWS_LOOKED_AT = 12  # of a run, for the usual size of those terms
_NEAR_ROUNDING = 1e-3  # of the usual atol; above this, rounding is far away
_TOO_COARSE = 10  # times rtol of a state's peak: an atol above this would hide the state
_WORTH_A_RUN = 100  # the factor by which an atol must fall
SMALLEST = 1e-290  # below this, doubles begin to lose digits
_AFTER_A_FAILURE = 1e-9  # how much smaller a state may be than was assumed


def default_tolerances(
    task: Task,
    x0: Array,
    values: Array,
    peaks: Mapping[int, float] | None = None,
    table: Array | None = None,
) -> Array:
    """Return one run's absolute tolerances. NaN in ``task.atol`` stands for the default.

    That is a thousandth of rtol, times the state's size if that is below one, but never so little
    that the rounding in its rate would set the step. The size is that at the start or, for a state
    that starts at zero, its ``peaks`` in an earlier run, whose ``table`` shows the rounding along
    the way. A population has next to none, since it may come back from almost nothing.
    """
    code, usual = task.program, SHARE_OF_RTOL * task.rtol
    starts = x0.tolist()
    sizes = starts if peaks is None else [peaks.get(i, x) for i, x in enumerate(starts)]
    atol = [usual * abs(size) if 0 < abs(size) < 1 else usual for size in sizes]
    if min(atol, default=usual) < _NEAR_ROUNDING * usual:
        rounding = _rounding(task, x0, values, table)
        atol = [min(max(each, least, SMALLEST), usual) for each, least in zip(atol, rounding)]
    for i, may_recover in code.populations.items():
        if starts[i]:
            atol[i] = SMALLEST if may_recover else _POPULATION_SHARE * atol[i] + SMALLEST
    return np.array(atol) if task.atol is None else np.where(np.isnan(task.atol), atol, task.atol)


def is_below_rounding(task: Task, x0: Array, values: Array) -> bool:
    """Whether the user asks for an atol that rounding, added up over the run, could exceed."""
    if task.atol is None or not (task.atol < _NEAR_ROUNDING * SHARE_OF_RTOL * task.rtol).any():
        return False
    return bool((task.atol < _rounding(task, x0, values, None)).any())


def _rounding(task: Task, x0: Array, values: Array, table: Array | None) -> list[float]:
    """Return what rounding in each rate adds up to: as at the start or, if more, as in a run."""
    code = task.program
    p = start_slots(code, x0, values).tolist()

    def terms_at(t: float, x: Array) -> list[float]:
        p[TIME] = p[SEGMENT_START] = float(t)
        terms = [0.0] * len(x0)
        code.rate_sizes(x.tolist(), p, terms)
        return [0.0 if math.isnan(term) else term for term in terms]

    typical = terms_at(task.start, x0)
    if table is not None:
        rows = [k * (len(table) - 1) // (_ROWS_LOOKED_AT - 1) for k in range(_ROWS_LOOKED_AT)]
        by_row = {row: terms_at(task.times[row], table[row]) for row in set(rows)}
        by_state = zip(typical, *(by_row[row] for row in rows))
        typical = [max(terms[0], sorted(terms)[len(terms) // 2]) for terms in by_state]
    span = float(task.times[-1]) - task.start
    return [ROUNDING * size * span for size in typical]


def finer_tolerances(task: Task, start: Start, outcome: Outcome) -> Array | None:
    """Return other tolerances if a state that started at zero may be too small for those used."""
    zero = [i for i, x in enumerate(start.x0.tolist()) if x == 0]
    if task.frozen or not zero or (outcome.error and not outcome.failure):
        return None
    atol = start.atol.tolist()
    if outcome.failure:  # a state that is lost in its tolerance may take the wrong sign
        peaks = {i: _AFTER_A_FAILURE * atol[i] / (SHARE_OF_RTOL * task.rtol) for i in zero}
    else:
        # A state is not hidden if its last value is not, which is quick to see.
        visible = [each / (_TOO_COARSE * task.rtol) for each in atol]
        last = outcome.table[-1].tolist()
        if all(abs(last[i]) >= visible[i] for i in zero):
            return None
        peaks = dict(zip(zero, np.abs(outcome.table.T[zero]).max(axis=1).tolist()))
        if not any(0 < peak < visible[i] for i, peak in peaks.items()):
            return None
    table = None if outcome.failure else outcome.table
    finer = default_tolerances(task, start.x0, start.values, peaks, table)
    is_worth_it = any(new < old / _WORTH_A_RUN for new, old in zip(finer.tolist(), atol))
    return finer if is_worth_it else None
