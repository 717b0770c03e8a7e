"""Time series from CSV, TSV, plain text and xlsx files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...symbolic.names import Array, listing, name_of, unknown
from ...symbolic.support.display import count
from ...symbolic.support.errors import DataError, warn
from ..signals import Signal, spelt_like
from .cells import decimal_mark
from .columns import Column, OtherMarkError
from .header import Layout, layout_of
from .table import Source
from .timing import TimeColumn

_LONG_GAP = 10  # usual steps; a missed reading or two is not worth a warning
_FEWEST_STEPS = 4  # fewer have no usual length
_MOST_EXAMPLES = 4  # of dropped cells, so that the warning stays one line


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
    """Read time series from a CSV, TSV, text or xlsx file, as ``signals`` for a simulation.

    The encoding, the separator, the decimal mark, the header with its units, and the column of the
    time are found from the file. Time stamps become days since the earliest; a simulation converts
    these, and the units in the header, to the model's. Plain numbers are the model's own time.

    Cells without a number, flags such as -9999 and rows without a time are dropped, and long gaps
    are bridged; a warning says so. What is ambiguous is refused, not guessed.

    Parameters
    ----------
    path
        The file: a column of time, and a column for each signal.
    columns
        New names by old, with None to leave a column out. Or, for a file without a header, a
        name for every column, time included.
    time
        The column that holds the time, if its name or its dates do not show it.
    kind
        ``"linear"`` joins the values by straight lines. ``"hold"`` keeps each until the next.
    decimal
        ``"."`` or ``","``, for a file whose numbers, such as ``1,234``, leave it open.
    date_order
        ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as ``01/02/2024``.
    timezone
        The zone of local time stamps, such as ``"Europe/Berlin"``, so that summer time counts.
    encoding
        The name of a codec, for text that is not in UTF-8, UTF-16, UTF-32 or Windows-1252.
    sheet
        The name of a worksheet. The default is the first that holds a table.

    Returns
    -------
    dict of Signal
        A signal for each column of numbers, by name.

    Raises
    ------
    DataError
        If the file cannot be read, or is ambiguous. The message gives the line at fault, or the
        option that settles it.

    Examples
    --------
    >>> from pathlib import Path
    >>> import symloop as sl
    >>> text = "time;FT101 [m3/h]\\n12.03.2024 00:00;750,5\\n12.03.2024 06:00;633,25\\n"
    >>> _ = Path("influent.csv").write_text(text)
    >>> flow = sl.read_signals("influent.csv", columns={"FT101": "Q_in"})["Q_in"]
    >>> flow.times.tolist(), flow.values.tolist(), flow.unit
    ([0.0, 0.25], [750.5, 633.25], 'm3/h')
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"the decimal mark is '.' or ',', not {decimal!r}.")
    source = Source(Path(path), encoding, sheet)
    layout = layout_of(source)
    names = _column_names(source, layout, columns)
    time_column = TimeColumn(source, layout, names, time)
    kept = [j for j, name in enumerate(names) if name and j not in time_column.columns]
    if time_column.is_stamped:
        text_columns, number_columns = time_column.columns, kept
    else:
        text_columns, number_columns = [], kept + time_column.columns
    cells = source.text_cells(layout.start, number_columns)
    mark = decimal or decimal_mark(cells, source.separator, str(path))

    def read(mark: str) -> dict[str, Column]:
        time_column.start(mark, date_order, timezone)
        found = {j: Column(f"{path}, column {names[j]!r}", mark, layout.units[j]) for j in kept}
        for chunk in source.chunks(layout.start, layout.width, text_columns, mark):
            time_column.add(chunk)
            for j, column in found.items():
                column.add(chunk[j])
        return {names[j]: column for j, column in found.items()}

    try:
        found = read(mark or ".")
    except OtherMarkError:
        if mark:
            raise
        found = read(",")  # the first rows held whole numbers only
    return _signals(str(path), time_column, found, kind)


def _column_names(
    source: Source, layout: Layout, columns: Mapping[str, str | None] | Sequence[str] | None
) -> list[str]:
    """Return the name of each column after the user's changes, with "" for one to leave out."""
    names = layout.names or ["t", *(f"column_{j + 1}" for j in range(1, layout.width))]
    if isinstance(columns, Mapping):
        renamed = {}
        for old, new in columns.items():
            match = spelt_like(old, names)
            if match is None:
                raise DataError(f"{source.path}: {unknown(old, names, 'column')}")
            renamed[match] = name_of(new) if new else ""
        names = [renamed.get(name, name) for name in names]
    elif columns is not None and layout.names is None:
        if len(columns) != layout.width:
            raise DataError(
                f"{source.path} has no header and {layout.width} columns, but {len(columns)} are "
                f"expected: {listing(columns)}."
            )
        names = [name_of(name) for name in columns]
    for name in names:
        if name and names.count(name) > 1:
            raise DataError(f"{source.path} has two columns named {name!r}.")
    return names


@dataclass
class _Losses:
    """What was dropped from a file or bridged in it, for one warning of each kind."""

    untimed_rows: int = 0
    dropped_cells: dict[str, int] = field(default_factory=dict)  # by column
    examples: dict[str, None] = field(default_factory=dict)  # of those cells, in order
    empty_columns: list[str] = field(default_factory=list)
    gaps: dict[str, tuple[float, float]] = field(default_factory=dict)  # length and start

    def report(self, path: str) -> None:
        if self.untimed_rows:
            warn(f"{path}: dropped {count(self.untimed_rows, 'row')} without a time.")
        if self.dropped_cells:
            total = count(sum(self.dropped_cells.values()), "cell")
            each = listing(f"{number} in {name}" for name, number in self.dropped_cells.items())
            message = f"{path}: dropped {total} without a number: {each}."
            if self.examples:
                message += f" Seen: {listing(map(repr, self.examples), _MOST_EXAMPLES)}."
            warn(message)
        if self.empty_columns:
            columns = count(len(self.empty_columns), "column")
            warn(f"{path}: ignored {columns} without numbers: {listing(self.empty_columns)}.")
        if self.gaps:
            length, start = max(self.gaps.values())
            where = f"{length:.4g} from t = {start:.6g}"
            warn(f"{path}: a long gap in {listing(self.gaps)} is bridged by a line: {where}.")


def _signals(
    path: str, time_column: TimeColumn, columns: dict[str, Column], kind: str
) -> dict[str, Signal]:
    """Return a signal for each column, from its rows that have a time and a number, in order."""
    times, time_unit = time_column.times()
    has_time = np.isfinite(times)
    rows = np.flatnonzero(has_time)
    is_shuffled = bool((np.diff(times[rows]) < 0).any())
    if is_shuffled:
        rows = rows[np.argsort(times[rows], kind="stable")]
    times = times[rows]
    times.flags.writeable = False  # so that the signals share it, and make no copies
    # Two values at one time are a jump only in a table that seems to be written that way.
    may_jump = not (time_column.is_stamped or is_shuffled)

    signals, losses = {}, _Losses()
    is_untimed = np.zeros(len(has_time), dtype=bool)
    for name, column in columns.items():
        values = column.take_values()
        is_untimed |= ~has_time & np.isfinite(values)
        t, values = times, values[rows]
        good = np.isfinite(values)
        if not good.any():
            losses.empty_columns.append(name)
            continue
        if not good.all():
            losses.dropped_cells[name] = int(np.count_nonzero(~good))
            losses.examples |= column.examples
            t, values = t[good], values[good]
        t, values = _without_repeats(path, name, t, values, may_jump)
        values.flags.writeable = False
        signals[name] = Signal(t, values, kind, unit=column.unit, time_unit=time_unit, source=path)
        if kind == "linear" and (gap := _long_gap(t)):
            losses.gaps[name] = gap
    if not signals:
        raise DataError(f"{path} has no column of numbers beside its time.")
    losses.untimed_rows = int(np.count_nonzero(is_untimed))
    losses.report(path)
    return signals


def _long_gap(t: Array) -> tuple[float, float] | None:
    """Return the length and the start of the longest step, if it is far longer than most."""
    steps = np.diff(t)
    if len(steps) >= _FEWEST_STEPS and steps.max() > _LONG_GAP * np.median(steps[steps > 0]):
        return steps.max(), t[steps.argmax()]
    return None


def _without_repeats(
    path: str, name: str, t: Array, values: Array, may_jump: bool
) -> tuple[Array, Array]:
    """Drop repeated rows, and refuse several values at one time unless two make a jump."""
    same_time = t[1:] == t[:-1]
    if not same_time.any():
        return t, values
    keep = np.r_[True, ~(same_time & (values[1:] == values[:-1]))]
    t, values = t[keep], values[keep]
    most_at_once = 2 if may_jump else 1
    clashes = np.flatnonzero(t[most_at_once:] == t[:-most_at_once])
    if len(clashes):
        i = clashes[0]
        raise DataError(
            f"{path}: {name} is both {values[i]:g} and {values[i + 1]:g} at t = {t[i]:.6g}. Remove "
            "one; or, if the clocks went back there, name the zone with --timezone (timezone=)."
        )
    return t, values
