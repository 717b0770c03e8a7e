"""Time series from CSV, TSV, plain text and xlsx files."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ...symbolic.names import Array, listing, name_of, unknown
from ...symbolic.support.display import count
from ...symbolic.support.errors import DataError, warn
from ..signals import Signal, spelt_like
from .cells import decimal_mark
from .columns import Column, OtherMarkError
from .table import Layout, Source, layout_of
from .timing import Clock


def read_signals(
    path: str | os.PathLike,
    *,
    columns: Mapping[str, str | None] | Sequence[str] | None = None,
    time: str | None = None,
    kind: str = "linear",
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> dict[str, Signal]:
    """Return a Signal for each column of a table. Time stamps become days since the first.

    Cells without a number are dropped, and long gaps are bridged; a warning says so.

    Parameters
    ----------
    columns
        New names by old, with None to leave a column out. Or, for a file without a header, a
        name for every column, time included.
    time
        The column that holds the time, if its name or its dates do not show it.
    decimal, date_order, timezone, encoding, sheet
        What the file may leave open: ``"."`` or ``","``; ``"dmy"``, ``"mdy"`` or ``"ymd"``; the
        zone of local time stamps, such as ``"Europe/Berlin"``; a codec; a worksheet.

    Raises
    ------
    DataError
        If the file is ambiguous, with the option that settles it.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"the decimal mark is '.' or ',', not {decimal!r}.")
    source = Source(Path(path), encoding, sheet)
    layout = layout_of(source)
    names = _names(source, layout, columns)
    clock = Clock(source, layout, names, time)
    kept = [j for j, name in enumerate(names) if name and j not in clock.columns]
    text, numeric = (clock.columns, kept) if clock.dated else ([], kept + clock.columns)
    cells = source.text_cells(layout.start, numeric)
    mark = decimal or decimal_mark(cells, source.separator, str(path))

    def read(mark: str) -> dict[str, Column]:
        clock.start(mark, date_order, timezone)
        found = {j: Column(f"{path}, column {names[j]!r}", mark, layout.units[j]) for j in kept}
        for chunk in source.chunks(layout.start, layout.width, text, mark):
            clock.add(chunk)
            for j, column in found.items():
                column.add(chunk[j])
        return {names[j]: column for j, column in found.items()}

    try:
        found = read(mark or ".")
    except OtherMarkError:
        if mark:
            raise
        found = read(",")  # the first rows held whole numbers only
    return _signals(str(path), *clock.times(), found, kind, clock.dated)


def _names(source: Source, layout: Layout, columns: Mapping | Sequence[str] | None) -> list[str]:
    names = layout.names or ["t", *(f"column_{j + 1}" for j in range(1, layout.width))]
    if columns is not None and not isinstance(columns, Mapping) and layout.names is None:
        if len(columns) != layout.width:
            raise DataError(
                f"{source.path} has no header and {layout.width} columns, but {len(columns)} are "
                f"expected: {listing(columns)}."
            )
        names = [name_of(name) for name in columns]
    if isinstance(columns, Mapping):
        new = {}
        for old, name in columns.items():
            if (match := spelt_like(old, names)) is None:
                raise DataError(f"{source.path}: {unknown(old, names, 'column')}")
            new[match] = name_of(name) if name else ""
        names = [new.get(name, name) for name in names]
    for name in names:
        if name and names.count(name) > 1:
            raise DataError(f"{source.path} has two columns named {name!r}.")
    return names


def _signals(
    path: str, times: Array, time_unit: str | None, found: dict[str, Column], kind: str, dated: bool
) -> dict[str, Signal]:
    timed = np.isfinite(times)
    order = np.flatnonzero(timed)
    shuffled = bool((np.diff(times[order]) < 0).any())
    if shuffled:
        order = order[np.argsort(times[order], kind="stable")]
    times = times[order]
    times.flags.writeable = False
    signals, dropped, empty, gaps, untimed = {}, {}, [], {}, np.zeros(len(timed), dtype=bool)
    for name, column in found.items():
        values = column.values()
        untimed |= ~timed & np.isfinite(values)
        values = values[order]
        good = np.isfinite(values)
        if not good.any():
            empty.append(name)
            continue
        if not good.all():
            dropped[name] = (int((~good).sum()), column.examples)
        t, values = (times, values) if good.all() else (times[good], values[good])
        t, values = _without_repeats(path, name, t, values, jumps=not (dated or shuffled))
        values.flags.writeable = False
        signals[name] = Signal(t, values, kind, unit=column.unit, time_unit=time_unit, source=path)
        steps = np.diff(t)
        if len(steps) > 3 and kind == "linear" and steps.max() > 10 * np.median(steps[steps > 0]):
            gaps[name] = (steps.max(), t[steps.argmax()])
    if not signals:
        raise DataError(f"{path} has no column of numbers beside its time.")
    if untimed.any():
        warn(f"{path}: dropped {count(int(untimed.sum()), 'row')} without a time.")
    if dropped:
        each = listing(f"{number} in {name}" for name, (number, _) in dropped.items())
        seen = listing(dict.fromkeys(repr(e) for _, some in dropped.values() for e in some), 4)
        total = count(sum(number for number, _ in dropped.values()), "cell")
        warn(
            f"{path}: dropped {total} without a number: {each}."
            + f" Seen: {seen}." * (seen != "none")
        )
    if empty:
        warn(f"{path}: ignored {count(len(empty), 'column')} without numbers: {listing(empty)}.")
    if gaps:
        length, start = max(gaps.values())
        where = f"{length:.4g} from t = {start:.6g}"
        warn(f"{path}: a long gap in {listing(gaps)} is bridged by a line: {where}.")
    return signals


def _without_repeats(
    path: str, name: str, t: Array, values: Array, jumps: bool
) -> tuple[Array, Array]:
    """Drop repeated rows. Two values at one time are a jump only in a table written that way."""
    again = t[1:] == t[:-1]
    if not again.any():
        return t, values
    keep = np.r_[True, ~(again & (values[1:] == values[:-1]))]
    t, values = t[keep], values[keep]
    clash = np.flatnonzero(t[2:] == t[:-2] if jumps else t[1:] == t[:-1])
    for i in clash[:1]:
        raise DataError(
            f"{path}: {name} is both {values[i]:g} and {values[i + 1]:g} at t = {t[i]:.6g}. Remove "
            "one; or, if the clocks went back there, name the zone with --timezone (timezone=)."
        )
    return t, values
