"""From a file to a Log: find the table, give each column its part, and read all rows once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...symbolic.names import Array, listing, name_of, positive
from ...symbolic.support.errors import DataError, ModelError
from ..signals import spelt_like
from .assembly import Content, signals_of
from .blocks import cell_at
from .cells import decimal_mark, name_and_unit, tidy
from .columns import Column, OtherMarkError
from .elapsed import DAY, SECONDS, elapsed_in
from .header import Layout, layout_of
from .log import Log
from .long_form import Labels, long_form, quality_columns, run_side_by_side
from .stamps import Stamps
from .table import DATE, NUMBER, TIME, Source, is_value
from .times import ClockReader, DateReader, NumberReader, RowCounter, SumReader, TimeReader
from .timing import Sample, TimeColumn, time_columns
from .titles import DATE_ORDERS, is_time_title

Renaming = Mapping[str, str | None] | Sequence[str] | None


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of ``read_signals``."""

    columns: Renaming = None
    time: str | None = None
    kind: str = "linear"
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    sample_time: float | str | None = None
    tag: str | None = None
    header: int | None = None
    lines: tuple[int, int | None] | None = None
    separator: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f"the decimal mark is '.' or ',', not {self.decimal!r}.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise DataError(f"the separator is one character, such as ';', not {self.separator!r}.")
        if not all(isinstance(name, str | None) for name in (self.time, self.tag)):
            raise DataError("time and tag are the names of columns. For no tags, give tag=''.")
        if self.header is not None and not (isinstance(self.header, int) and self.header >= 0):
            raise DataError(f"the header is a line's number, or 0 for none, not {self.header!r}.")
        match self.lines:
            case None:
                pass
            case (int(first), int() | None as last) if 1 <= first <= (last or first):
                pass
            case _:
                raise DataError(f"lines are (first, last), counted from 1, not {self.lines!r}.")


def read_log(path: Path, options: Options) -> Log:
    """Return what a file holds. It does not yet warn of what was dropped."""
    first, last = options.lines or (options.header or 1, None)
    source = Source(
        path, options.encoding, options.sheet, separator=options.separator, lines=(first, last)
    )
    try:
        return _Table(source, options).read_with_any_mark()
    except _NoTagsError:
        return _Table(source, replace(options, tag="")).read_with_any_mark()


class _NoTagsError(Exception):
    """A column of text has turned out to hold labels, and no tags."""


class _Table:
    """A table's columns, each with its part: time, values, tags, their unit or their quality."""

    def __init__(self, source: Source, options: Options) -> None:
        self.source, self.options, self.path = source, options, str(source.path)
        has_time = options.sample_time is None
        self.layout = layout = layout_of(source, 2 if has_time else 1, options.header)
        self.sample = sample = Sample(source, layout)
        self.titles = _titles(layout, sample, has_time)
        self.names, self.new_tags = _renamed(self.path, self.titles, layout, options.columns)

        self.times: list[TimeColumn] = []
        if has_time:
            self.times = time_columns(self.path, layout, sample, self.names, options.time)
        timed = {j for time in self.times for j in time.all_columns}
        self._name_values_after_their_time()
        free = [j for j, name in enumerate(self.names) if name and j not in timed]
        self.long = None
        if options.tag != "":
            self.long = long_form(self.titles, sample, free, self._tag_column())
        self.qualities = quality_columns(self.titles, sample, free, is_long=bool(self.long))
        self.values = self.long.values if self.long else free
        self.labels = [*self.qualities, *(self.long.tags if self.long else [])]
        if self.long and self.long.unit is not None:
            self.labels.append(self.long.unit)
        self.unused = [j for j in free if j not in (*self.values, *self.labels) and sample.kinds[j]]

    def _name_values_after_their_time(self) -> None:
        """Give an unnamed column of values the name above its stamps, as add-ins write them."""
        for time in self.times:
            j = time.columns[-1] + 1
            is_unnamed = (
                j < len(self.names) and not self.titles[j] and self.sample.kinds[j] == NUMBER
            )
            if is_unnamed and time.kind == DATE and not is_time_title(self.titles[j - 1]):
                self.names[j] = self.names[j] or self.names[j - 1]

    def _tag_column(self) -> int | None:
        if self.options.tag is None:
            return None
        match = spelt_like(self.options.tag, self.titles)
        if match is None:
            raise DataError(
                f"{self.path} has no column {self.options.tag!r}: {listing(self.titles)}."
            )
        return self.titles.index(match)

    def read_with_any_mark(self) -> Log:
        mark = self.options.decimal or self._decimal_mark()
        try:
            return self._read(mark or ".")
        except OtherMarkError:
            if mark:
                raise
            return self._read(",")  # the first rows held whole numbers only

    def _decimal_mark(self) -> str | None:
        numbers = [*self.values, *(time.columns[0] for time in self.times if time.kind == NUMBER)]
        cells = self.source.text_cells(self.layout.start, numbers, self.layout.stop)
        return decimal_mark(cells, self.source.separator, self.path)

    def _read(self, mark: str) -> Log:
        readers = [self._reader(time, mark) for time in self.times] or [self._counter()]
        values = {j: self._column(j, mark) for j in self.values}
        labels = {j: Labels() for j in self.labels}
        lines: list[Array] = []
        for chunk in self._chunks(mark):
            lines.append(chunk.index.to_numpy(np.uint32))
            for reader in readers:
                reader.add(chunk)
            for j, column in values.items():
                column.add(chunk[j])
            for j, texts in labels.items():
                texts.add(chunk[j])
        content = Content(
            path=self.path,
            names=self.names,
            titles=self.titles,
            lines=np.concatenate(lines),
            times={min(time.columns): reader.times() for time, reader in zip(self.times, readers)}
            or {0: readers[0].times()},
            values=values,
            labels=labels,
            qualities=self.qualities,
            long=self.long,
            new_tags=self.new_tags,
        )
        times = next(iter(content.times.values()))
        if (
            self.long
            and not self.long.is_certain
            and not run_side_by_side(*content.tags, times.values)
        ):
            raise _NoTagsError
        if self.times and self.times[0].is_guessed and not self.long:
            self._require_rising(content)
        signals, losses = signals_of(content, self.options.kind)
        losses.unused_columns = [self.names[j] for j in self.unused]
        losses.other_tables = self.layout.other_tables
        timed_lines = content.lines[np.isfinite(times.values)]
        return Log(
            path=self.path,
            signals=signals,
            losses=losses,
            times=times,
            time_titles=[self.titles[j] for time in self.times for j in time.all_columns],
            lines=(timed_lines[0], timed_lines[-1]),
            separator=self.source.separator,
            decimal=mark,
        )

    def _chunks(self, mark: str) -> Iterator[pd.DataFrame]:
        layout = self.layout
        texts = [j for time in self.times if time.kind != NUMBER for j in time.columns]
        texts += [j for j in self.labels if j not in self.values]
        for chunk in self.source.chunks(layout.start, layout.stop, layout.width, texts, mark):
            self._refuse_another_header(chunk)
            yield chunk

    def _refuse_another_header(self, chunk: pd.DataFrame) -> None:
        """Refuse other names below the rows in which the table was looked for."""
        if not (self.times and self.values and self.layout.names):
            return
        time = self.times[0].columns[0]
        if chunk[self.values[0]].dtype.kind in "iuf":
            return
        title = self.titles[time]
        as_written = [cell_at(row, time) for row in self.layout.header]
        heads = chunk[time].isin([cell for cell in as_written if title and title in cell])
        for line, row in chunk[heads].iterrows():
            names = [name_and_unit(tidy(row[j]))[0] for j in self.values]
            if names != [self.titles[j] for j in self.values] and not any(map(is_value, names)):
                raise DataError(
                    f"{self.path}, line {line}, heads another table. Choose one with --lines "
                    "FIRST:LAST (lines= in Python)."
                )

    def _require_rising(self, content: Content) -> None:
        column = self.times[0].columns[0]
        t = pd.Series(content.times[column].values, content.lines).dropna()
        falls = t.index[t.diff() < 0]
        if len(falls):
            raise DataError(
                f"{self.path}: the column {self.names[column]!r} falls at line {falls[0]}, so it "
                "may not be the time. Name that with --time, or give --sample-time."
            )

    def _column(self, j: int, mark: str) -> Column:
        unit = self.layout.units[j] if j < len(self.layout.units) else None
        return Column(f"{self.path}, column {self.names[j]!r}", mark, unit)

    def _reader(self, time: TimeColumn, mark: str) -> TimeReader:
        j, options = time.columns[0], self.options
        title = " ".join(cell_at(row, j) for row in self.layout.header)
        reader: TimeReader
        if time.kind == DATE:
            stated = (order for order, pattern in DATE_ORDERS.items() if pattern.search(title))
            stamps = Stamps(self.path, options.date_order or next(stated, None), options.timezone)
            reader = DateReader(time.columns, time.parts, stamps)
        elif time.kind == TIME:
            reader = ClockReader(j, title, self.path, has_days=DAY in time.added.values())
        else:
            reader = NumberReader(j, self.names[j], self._column(j, mark))
        added = {k: (self._column(k, mark), seconds) for k, seconds in time.added.items()}
        return SumReader(reader, added) if added else reader

    def _counter(self) -> RowCounter:
        given, unit = self.options.sample_time, None
        elapsed = elapsed_in(given.strip()) if isinstance(given, str) else None
        try:
            if elapsed:
                unit = elapsed.unit or "s"
                given = elapsed.seconds / SECONDS[unit]
            interval = positive(float(given or 0), "it")
        except (TypeError, ValueError, ModelError):
            raise DataError(
                f"the sample time is a positive number, or one with a unit such as '10 s', not "
                f"{self.options.sample_time!r}."
            ) from None
        # A blank line is a missing sample, unless one follows every row.
        rows = self.source.rows[self.layout.start : self.layout.stop]
        is_double_spaced = any(not any(map(any, half)) for half in (rows[::2], rows[1::2]))
        return RowCounter(interval, unit, counts_blank_lines=not is_double_spaced)


def _titles(layout: Layout, sample: Sample, has_time: bool) -> list[str]:
    """Return the name of each column in the file. Without a header they are numbered."""
    if layout.names is not None:
        return layout.names + [""] * (layout.width - len(layout.names))
    titles = ["" if j in layout.panel else f"column_{j + 1}" for j in range(layout.width)]
    if layout.panel:
        titles = [title if cells else "" for title, cells in zip(titles, sample.cells)]
    if has_time and sample.kinds[0] in (DATE, TIME, NUMBER):
        titles[0] = "t"
    return titles


def _renamed(
    path: str, titles: list[str], layout: Layout, columns: Renaming
) -> tuple[list[str], dict[str, str]]:
    """Return each column's name after the user's changes, and the changes that may be for tags.

    The name "" leaves a column out.
    """
    if not isinstance(columns, Mapping):
        if columns is None or layout.names is not None:
            return list(titles), {}
        if len(columns) != layout.width:
            raise DataError(
                f"{path} has no header and {layout.width} columns, but {len(columns)} are "
                f"expected: {listing(columns)}."
            )
        return [name_of(name) for name in columns], {}
    # A column answers to its place, and to its cell in any row of the header.
    places = {f"column_{j + 1}": j for j in range(len(titles))}
    for row in (*layout.header, titles):
        for cells in (row[: len(titles)], [name_and_unit(cell)[0] for cell in row[: len(titles)]]):
            places |= {cell: j for j, cell in enumerate(cells) if cell and cells.count(cell) == 1}
    names, others = list(titles), {}
    for old, new in columns.items():
        name = name_of(new) if new else ""
        if match := spelt_like(old, titles):
            names = [name if title == match else each for title, each in zip(titles, names)]
        elif match := spelt_like(old, places):
            names[places[match]] = name
        else:
            others[old] = name
    return names, others
