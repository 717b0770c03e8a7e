"""Making signals of the columns that were read from a table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...symbolic.names import Array, listing, unknown
from ...symbolic.support.errors import DataError
from ..signals import Signal, spelt_like
from .columns import Column
from .log import Losses
from .long_form import Labels, LongForm, bad_rows, joined
from .ordering import in_order
from .times import Times
from .titles import QUALITY

_NO_SIGNAL = "$RT_"  # WinCC's notes on its own running
# A column that counts up to at most so many, so many times over, may number the rows' tags.
_MOST_HIDDEN_TAGS, _FEWEST_ROUNDS = 20, 3


@dataclass(frozen=True)
class Content:
    """All rows of a table, by the number of each column."""

    path: str
    names: list[str]  # after the user's changes
    titles: list[str]  # before them
    lines: Array
    times: dict[int, Times]  # the first serves the columns before it too
    values: dict[int, Column]
    labels: dict[int, Labels]
    qualities: list[int]  # which of the labels are such
    long: LongForm | None
    new_tags: dict[str, str]  # the user's changes that name no column

    @cached_property
    def tags(self) -> tuple[list[str], Array]:
        """The names in a long form, and the one of each row."""
        return joined([self.labels[j] for j in self.long.tags]) if self.long else ([], np.empty(0))


def signals_of(content: Content, kind: str) -> tuple[dict[str, Signal], Losses]:
    """Return a signal for each column or tag, from its rows that have a time and a good number."""
    signals: dict[str, Signal] = {}
    losses, path = Losses(), content.path
    all_times = _from_one_start(content.times)
    is_untimed = np.zeros(len(content.lines), dtype=bool)
    shared = np.empty(0)  # signals with the same times keep one array of them
    new_names = _new_tags(content)
    for j, column in content.values.items():
        all_rows = all_times[max((k for k in all_times if k < j), default=min(all_times))]
        values, is_bad = column.take_values(), _bad_rows(content, j, losses)
        has_time, has_value = np.isfinite(all_rows.values), np.isfinite(values)
        is_untimed |= ~has_time & has_value
        if not content.long and len(content.values) > 1 and _goes_round(values):
            losses.possible_tags.append(content.names[j])
        for name, rows, unit in _series(content, j, has_time, new_names):
            times = (
                _counted_apart(all_rows, rows)
                if content.long and all_rows.are_counted
                else all_rows
            )
            if unit == "%" and column.shares:
                values[rows[np.isin(content.lines[rows], column.shares)]] *= 100
            rows = _usable_rows(name, rows, has_value, is_bad, column, losses)
            if not len(rows):
                continue
            if name in signals:
                raise DataError(
                    f"{path} has two columns named {name!r}. Rename one by its place, with "
                    f"--column column_{j + 1}=NEW (columns= in Python)."
                )
            rows = in_order(f"{path}: {name}", times, rows, content.lines, values)
            if not np.array_equal(shared, times.values[rows]):
                shared = _read_only(times.values[rows])
            signals[name] = Signal(
                shared,
                _read_only(values[rows]),
                kind,
                unit=unit or column.unit,
                time_unit="d" if times.written_unit else None,
                source=path,
                start=times.start,
                written_time_unit=times.written_unit,
            )
            if kind == "linear":
                losses.note_gap(name, signals[name])
    if not signals:
        bad_note = ", but for values of bad quality" if losses.bad_values else ""
        raise DataError(f"{path} has no column of numbers beside its time{bad_note}.")
    losses.untimed_rows = int(np.count_nonzero(is_untimed))
    return signals, losses


def _usable_rows(
    name: str, rows: Array, has_value: Array, is_bad: Array, column: Column, losses: Losses
) -> Array:
    """Return those of a signal's rows that have a good number, and record the others."""
    numbered = has_value[rows]
    if not numbered.any():
        losses.empty_columns.append(name)
        return rows[:0]
    marked = numbered & is_bad[rows]
    if missing := int(np.count_nonzero(~numbered)):
        losses.dropped_cells[name] = missing
        losses.examples |= column.examples
    if bad := int(np.count_nonzero(marked)):
        losses.bad_values[name] = bad
    return rows[numbered & ~marked] if missing or bad else rows


def _goes_round(values: Array) -> bool:
    """Whether a column counts 1, 2, 3, 1, 2, 3 and so on, as the number of a tank would."""
    again = np.flatnonzero(values[1 : _MOST_HIDDEN_TAGS + 1] == values[0])
    period = again[0] + 1 if len(again) else 0
    if period < 2 or len(values) < _FEWEST_ROUNDS * period or values[0] < 1:
        return False
    return bool(
        (np.diff(values[:period]) == 1).all() and (values[period:] == values[:-period]).all()
    )


def _counted_apart(times: Times, rows: Array) -> Times:
    """Return counted times in which these rows are the only samples."""
    values = times.values.copy()
    values[rows] = values[np.isfinite(values)][: len(rows)]
    return replace(times, values=values)


def _read_only(values: Array) -> Array:
    values.flags.writeable = False  # so that a Signal makes no copy
    return values


def _from_one_start(times: dict[int, Times]) -> dict[int, Times]:
    starts = [each.start for each in times.values() if each.start]
    if len(starts) < 2:
        return times
    return {j: each.since(min(starts)) if each.start else each for j, each in times.items()}


def _new_tags(content: Content) -> dict[str, str]:
    """Return the user's name for each tag that has one."""
    tags, found = [*filter(None, content.tags[0])], {}
    for old, new in content.new_tags.items():
        match = spelt_like(old, tags)
        if match is None:
            known = [*filter(None, content.titles), *tags]
            raise DataError(f"{content.path}: {unknown(old, known, 'column')}")
        found[match] = new
    return found


def _series(
    content: Content, column: int, has_time: Array, new_names: dict[str, str]
) -> Iterator[tuple[str, Array, str | None]]:
    """Yield the name, the rows and the unit of each signal in a column."""
    own_name, timed = content.names[column], np.flatnonzero(has_time).astype(np.uint32)
    if content.long is None:
        yield own_name, timed, None
        return
    tags, codes = content.tags[0], content.tags[1][timed]
    by_tag = np.argsort(codes, kind="stable")
    present, firsts = np.unique(codes[by_tag], return_index=True)
    for code, places in zip(present, np.split(by_tag, firsts[1:])):
        tag, rows = tags[code], timed[places]
        name = new_names.get(tag, tag)
        if len(present) == 1 and (tag not in new_names or len(content.values) > 1):
            name = own_name  # one tag tells no rows apart, so the table is an ordinary one
        elif name and len(content.values) > 1:
            name = f"{name} {own_name}"
        if name and not tag.startswith(_NO_SIGNAL):
            yield name, rows, _unit_of(content, tag, rows)


def _unit_of(content: Content, tag: str, rows: Array) -> str | None:
    if content.long is None or content.long.unit is None:
        return None
    labels = content.labels[content.long.unit]
    units = [labels.texts[code] for code in np.unique(labels.codes()[rows]) if code]
    if len(units) > 1:
        raise DataError(f"{content.path}: {tag} comes in several units: {listing(units)}.")
    return units[0] if units else None


def _bad_rows(content: Content, column: int, losses: Losses) -> Array:
    """Return where a column's values are marked as bad."""
    is_bad = np.zeros(len(content.lines), dtype=bool)
    for j in content.qualities:
        titled = QUALITY.fullmatch(content.titles[j])
        owner = spelt_like(titled["of"], content.titles) if titled and titled["of"] else None
        if owner:
            applies = content.titles[column] == owner
        else:  # to the column before it, or to all if it is the only one
            applies = bool(content.long) or len(content.qualities) == 1 or column == j - 1
        if applies:
            bad, unclear = bad_rows(content.labels[j], content.titles[j])
            is_bad |= bad
            losses.unclear_marks += [mark for mark in unclear if mark not in losses.unclear_marks]
    return is_bad
