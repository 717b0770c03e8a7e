"""Time series from CSV, TSV, plain text and xlsx files."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ...symbolic.display import count
from ...symbolic.errors import DataError, warn
from ...symbolic.names import Array, listing, name_of, unknown
from ...symbolic.units import convert, is_unit
from ..signals import Signal, spelt_like
from .cells import decimal_mark, tidy
from .columns import Column, OtherMarkError
from .stamps import Stamps, is_clock, is_date
from .table import Layout, Source, is_value, layout_of

_DATED = r"date|datum|fecha|data|(date|datum)[ _/-]*(time|zeit|uhrzeit)|time[ _]?stamp|zeitstempel"
_TIMED = re.compile(
    rf"(t|time|zeit|uhrzeit|temps|tiempo|tempo|tijd|tid|elapsed|days?|tage?|{_DATED})"
    r"(?:[ _](d|days?|h|hours?|min|minutes?|s|seconds?|utc|local))?|(hours?|minutes?|seconds?)",
    re.IGNORECASE,
)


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
    clock = _time_columns(source, layout, names, time)
    kept = [j for j, name in enumerate(names) if name and j not in clock]
    dated = any(_kind(source, layout, j) in ("date", "clock") for j in clock)
    cells = source.text_cells(layout.start, kept + clock * (not dated))
    mark = decimal or decimal_mark(cells, source.separator, str(path))

    def read(mark: str) -> tuple[Array, str | None, dict[int, Column]]:
        stamps = Stamps(str(path), date_order, timezone) if dated else None
        return _read(source, layout, names, clock, kept, mark, stamps)

    try:
        times, time_unit, found = read(mark or ".")
    except OtherMarkError:
        if mark:
            raise
        times, time_unit, found = read(",")  # the first rows held whole numbers only
    return _signals(
        str(path), times, time_unit, {names[j]: c for j, c in found.items()}, kind, dated
    )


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


def _sample(source: Source, layout: Layout, j: int) -> list[str]:
    return [row[j] for row in source.rows[layout.start :][:200] if j < len(row) and row[j]]


def _kind(source: Source, layout: Layout, j: int) -> str | None:
    cells = _sample(source, layout, j)
    tests = {"date": is_date, "clock": is_clock, "number": is_value}
    return next((k for k, test in tests.items() if 2 * sum(map(test, cells)) > len(cells)), None)


def _time_columns(source: Source, layout: Layout, names: list[str], time: str | None) -> list[int]:
    """Return the column of the time, or those of the date and the clock."""
    kinds = [_kind(source, layout, j) for j in range(len(names))]
    if time is not None:
        if (match := spelt_like(time, names)) is None:
            raise DataError(f"{source.path}: {unknown(time, names, 'column')}")
        first = names.index(match)
    else:
        named = [j for j, name in enumerate(names) if _TIMED.fullmatch(name) and kinds[j]]
        named.sort(key=lambda j: names[j] == "T")  # which may be a temperature
        dates = [j for j, kind in enumerate(kinds) if kind == "date"]
        first = next(iter(dates + named), next((j for j, kind in enumerate(kinds) if kind), 0))
        if (
            kinds[first] == "number"
            and layout.names
            and (first not in named or (first and names[first] == "T"))
        ):
            rising = pd.to_numeric(
                pd.Series(_sample(source, layout, first)).str.replace(",", "."), errors="coerce"
            ).dropna()
            if not (
                rising.is_monotonic_increasing
                and rising.is_unique
                and (first in named or rising.iloc[:1].eq(0).all())
            ):
                raise DataError(
                    f"{source.path} has no column that is clearly the time, among {listing(names)}. "
                    "Name it with --time (time= in Python)."
                )
            if first not in named:
                warn(f"{source.path}: the column {names[first]!r} is taken for the time.")
    timed = any(":" in cell.removesuffix("00:00:00") for cell in _sample(source, layout, first))
    if kinds[first] == "date" and not timed and "clock" in kinds:
        return [first, kinds.index("clock")]
    return [first]


def _read(
    source: Source,
    layout: Layout,
    names: list[str],
    clock: list[int],
    kept: list[int],
    mark: str,
    stamps: Stamps | None,
) -> tuple[Array, str | None, dict[int, Column]]:
    path, first = source.path, clock[0]
    found = {j: Column(f"{path}, column {names[j]!r}", mark, layout.units[j]) for j in kept}
    plain = Column(f"{path}, column {names[first]!r}", mark, layout.units[first])
    only_clock = _kind(source, layout, first) == "clock"
    for chunk in source.chunks(layout.start, layout.width, clock if stamps else [], mark):
        spare = chunk.iloc[:, layout.width :].dropna(how="all")
        for line, row in spare.iterrows():
            if any(is_value(tidy(cell)) for cell in row) and is_value(tidy(chunk.at[line, first])):
                raise source.too_wide(line)
        if stamps:
            parts = [
                chunk[j].dropna().map(str) if source.frame is not None else chunk[j] for j in clock
            ]
            text = parts[0].reindex(chunk.index).astype(object)
            if len(parts) > 1:
                text = (
                    text.str.strip().str.removesuffix(" 00:00:00") + " " + parts[1].astype(object)
                )
            stamps.add("2000-01-01 " + text if only_clock else text)
        else:
            plain.add(chunk[first])
        for j, column in found.items():
            column.add(chunk[j])
    if stamps:
        return stamps.days(), "d", found
    return *_numeric_time(plain, names[first]), found


def _numeric_time(column: Column, name: str) -> tuple[Array, str | None]:
    """Return plain numbers as they are, and those that have a unit or count dates as days."""
    times, title = column.values(), _TIMED.fullmatch(name)
    unit = column.unit or (title and (title[3] or title[4]))
    unit = "d" if name.lower() in ("day", "days", "tag", "tage") else unit
    if unit and unit.lower() not in ("utc", "local"):
        if not is_unit(unit) and is_unit(unit.lower()):
            unit = unit.lower()
        try:
            return convert(times, unit, "d"), "d"
        except Exception as error:
            raise DataError(f"{column.where}: {error}") from None
    low, high = np.nanmin(times), np.nanmax(times)
    if (
        1.9e7 < low <= high < 2.1e7
        or 1.9e11 < low <= high < 2.1e11
        or 1.9e13 < low <= high < 2.1e13
    ):
        digits = pd.Series(times).map("{:.0f}".format).str.ljust(14, "0")
        stamps = pd.to_datetime(digits, format="%Y%m%d%H%M%S", errors="coerce")
        if stamps.notna().sum() == np.isfinite(times).sum():
            return ((stamps - stamps.min()) / pd.Timedelta(days=1)).to_numpy(), "d"
    counts = {"spreadsheet dates": (3e4, 6e4, 1.0), "Unix seconds": (6e8, 4e9, 86400.0)}
    for what, (least, most, day) in (counts | {"Unix milliseconds": (6e11, 4e12, 864e5)}).items():
        if least < low <= high < most:
            warn(f"{column.where}: read as {what}. If they are not, put their unit in the header.")
            return (times - low) / day, "d"
    return times, None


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
        warn(
            f"{path}: a long gap in {listing(gaps)} is bridged by a line: {length:.4g} from t = {start:.6g}."
        )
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
