"""Putting a signal's rows in the order of time, and refusing rows that contradict each other."""

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import DataError
from .times import Times

# Rows in order, on either side of a step back in time, that make two runs. Fewer are disorder.
_LEAST_RUN = 3
_HOUR = 1 / 24 * (1 + 1e-9)  # in days, with room for rounding


def in_order(where: str, times: Times, rows: Array, lines: Array, values: Array) -> Array:
    """Return the rows by time, without repeated ones. Each has a time and a value."""
    t = times.values[rows]
    if (t[1:] > t[:-1]).all():
        return rows
    falls = np.flatnonzero(t[1:] < t[:-1]) + 1
    if restart := _restart(t, falls, values[rows]):
        raise DataError(
            f"{where}: the time starts again at line {lines[rows[restart]]}. "
            + _cause_of_restart(times, t[restart - 1] - t[restart])
        )
    rows = rows[np.argsort(t, kind="stable")]
    t, v = times.values[rows], values[rows]
    rows = rows[np.r_[True, (t[1:] != t[:-1]) | (v[1:] != v[:-1])]]
    t = times.values[rows]

    # Two values at one time are a jump only in a table that seems to be written that way.
    most_at_once = 1 if times.is_stamped or len(falls) else 2
    clashes = np.flatnonzero(t[most_at_once:] == t[:-most_at_once])
    if len(clashes):
        one, other = rows[clashes[0] : clashes[0] + 2]
        raise DataError(
            f"{where} is both {values[one]:g} and {values[other]:g} at one time, on lines "
            f"{lines[one]} and {lines[other]}. " + _cause_of_clash(times, t, clashes)
        )
    return rows


def _restart(t: Array, falls: Array, values: Array) -> int | None:
    """Return the row from which a run goes over the times of the one before, with other data."""
    if _LEAST_RUN * len(falls) >= len(t):
        return None
    edges = [0, *falls.tolist(), len(t)]
    for first, middle, end in zip(edges, edges[1:], edges[2:]):
        earlier = first + np.flatnonzero(
            (t[first:middle] >= t[middle]) & (t[first:middle] <= t[end - 1])
        )
        later = middle + np.flatnonzero(
            (t[middle:end] <= t[middle - 1]) & (t[middle:end] >= t[first])
        )
        is_copy = np.array_equal(t[earlier], t[later]) and (values[earlier] == values[later]).all()
        if min(len(earlier), len(later)) >= _LEAST_RUN and not is_copy:
            return middle
    return None


def _is_autumn_night(times: Times, t: float) -> bool:
    """Whether a local time is one at which clocks go back somewhere: at night, at a weekend."""
    if not times.is_local or times.start is None:
        return False
    moment = times.start + np.timedelta64(round(t * 86400), "s").item()
    return (
        moment.month in (3, 4, 9, 10, 11) and moment.weekday() >= 4 and (moment.hour + 1) % 24 < 5
    )


def _cause_of_restart(times: Times, fall: float) -> str:
    if times.is_local and fall <= _HOUR:
        return "If the clocks went back there, name the zone with --timezone (timezone=)."
    return (
        "If the file holds several runs, choose one with --lines FIRST:LAST (lines=). If it holds "
        "several tags, name their column with --tag (tag=)."
    )


def _cause_of_clash(times: Times, t: Array, clashes: Array) -> str:
    if np.ptp(t[clashes]) <= _HOUR and _is_autumn_night(times, t[clashes[0]]):
        return "If the clocks went back there, name the zone with --timezone (timezone=)."
    if len(clashes) < _LEAST_RUN:
        return "Remove one, or if the stamps are coarser than the samples, give --sample-time."
    return (
        "If a column says which tag a row is of, name it with --tag (tag=). If the stamps are "
        "coarser than the samples, give --sample-time (sample_time=)."
    )
