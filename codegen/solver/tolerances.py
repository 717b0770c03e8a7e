"""Absolute tolerances that follow each state's size, so that its unit does not matter."""

import numpy as np

from ...symbolic.names import Array
from .layout import SEGMENT_START, TIME
from .program_kernels import start_slots
from .task import Outcome, Start, Task

_SHARE_OF_RTOL = 1e-3  # a state is followed down to a thousandth of its size
_POPULATION_SHARE = 1e-30  # of that again, where it can only die out or only grow
_ROUNDING = 1e-15  # of the terms of a rate
_ROWS_LOOKED_AT = 12  # of a run, for the usual size of those terms
_NEAR_ROUNDING = 1e-3  # of the usual atol; above this, rounding is far away
_TOO_COARSE = 10  # times rtol of a state's peak: an atol above this would hide the state
_WORTH_A_RUN = 100  # the factor by which an atol must fall
_SMALLEST = 1e-290  # below this, doubles begin to lose digits
_AFTER_A_FAILURE = 1e-9  # how much smaller a state may be than was assumed


def default_tolerances(
    task: Task, x0: Array, values: Array, peaks: Array | None = None, table: Array | None = None
) -> Array:
    """Return one run's absolute tolerances. NaN in ``task.atol`` stands for the default.

    That is a thousandth of rtol, times the state's size if that is below one, but never so little
    that the rounding in its rate would set the step. The size is that at the start or, for a state
    that starts at zero, its ``peaks`` in an earlier run, whose ``table`` shows the rounding along
    the way. A population has next to none, since it may come back from almost nothing.
    """
    code, usual = task.program, _SHARE_OF_RTOL * task.rtol
    sizes = np.abs(x0 if peaks is None else np.where(x0 == 0, peaks, x0))
    atol = usual * np.where(sizes == 0, 1.0, np.minimum(sizes, 1.0))
    if (atol < _NEAR_ROUNDING * usual).any():
        atol = np.clip(np.maximum(atol, _rounding(task, x0, values, table)), _SMALLEST, usual)
    atol = np.where(code.is_population & (x0 != 0), _POPULATION_SHARE * atol + _SMALLEST, atol)
    atol[code.may_recover & (x0 != 0)] = _SMALLEST
    return atol if task.atol is None else np.where(np.isnan(task.atol), atol, task.atol)


def is_below_rounding(task: Task, x0: Array, values: Array) -> bool:
    """Whether the user asks for an atol that rounding, added up over the run, could exceed."""
    if task.atol is None or not (task.atol < _NEAR_ROUNDING * _SHARE_OF_RTOL * task.rtol).any():
        return False
    return bool((task.atol < _rounding(task, x0, values, None)).any())


def _rounding(task: Task, x0: Array, values: Array, table: Array | None) -> Array:
    """Return what rounding in each rate adds up to: as at the start or, if more, as in a run."""
    code, states, times = task.program, x0[:, None], np.array([task.start])
    if table is not None:
        rows = np.arange(_ROWS_LOOKED_AT) * (len(table) - 1) // (_ROWS_LOOKED_AT - 1)
        states = np.concatenate([states, table[rows, : len(x0)].T], axis=1)
        times = np.concatenate([times, task.times[rows]])
    p = np.repeat(start_slots(code, x0, values)[:, None], len(times), axis=1)
    p[TIME] = p[SEGMENT_START] = times
    terms = np.zeros(states.shape)
    code.rate_sizes(states, p, terms)
    terms[np.isnan(terms)] = 0.0
    median = np.sort(terms, axis=1)[:, len(times) // 2]  # np.median takes longer than a short run
    typical = np.maximum(terms[:, 0], median)
    return _ROUNDING * typical * (task.times[-1] - task.start)


def finer_tolerances(task: Task, start: Start, outcome: Outcome) -> Array | None:
    """Return other tolerances if a state that started at zero may be too small for those used."""
    zero = start.x0 == 0
    if task.frozen or not zero.any() or (outcome.error and not outcome.failure):
        return None
    peaks = np.ones(len(zero))
    if outcome.failure:  # a state that is lost in its tolerance may take the wrong sign
        peaks[zero] = _AFTER_A_FAILURE * start.atol[zero] / (_SHARE_OF_RTOL * task.rtol)
    else:
        peaks[zero] = np.abs(outcome.table[:, : len(zero)][:, zero]).max(axis=0)
        if not (start.atol > _TOO_COARSE * task.rtol * peaks)[peaks > 0].any():
            return None
    table = None if outcome.failure else outcome.table
    finer = default_tolerances(task, start.x0, start.values, peaks, table)
    return finer if (finer < start.atol / _WORTH_A_RUN).any() else None
