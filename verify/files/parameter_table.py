"""Parameters in a table: a row for each name, or names above one row of values."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from ...symbolic.support.errors import DataError, warn
from ...symbolic.units import is_unit
from .cells import name_and_unit, seconds_in
from .table import SAMPLE_ROWS, Rows, Source, is_value
from .titles import UNIT, VALUE

_SPARE_COLUMNS = 2  # so that any column of names has one for values and one for units after it


class Entry(NamedTuple):
    """A parameter as a file gives it."""

    name: str
    value: object  # a number, text that may be one, or anything else that TOML and JSON can hold
    unit: str | None


def pair_count(rows: Rows) -> float:
    """Count the rows that split into a value and a first cell with no other separator in it."""
    pairs = 0
    for row in rows:
        cells = [cell for cell in row if cell]
        if len(cells) < 2 or not any(map(is_value, cells)):
            continue
        if is_value(cells[0]) or not re.search(r"[;|=,]", cells[0]):
            pairs += 1
    return pairs


class _Columns(NamedTuple):
    """Where things lie in a table with a row for each parameter."""

    header: int | None  # its row
    titles: list[str]  # all empty without a header
    names: int
    values: int
    units: int | None


class ParameterTable:
    """Finds the parameters in a table, by the names that ``is_known`` accepts."""

    def __init__(self, source: Source, is_known: Callable[[str], bool]) -> None:
        if len(source.rows) >= SAMPLE_ROWS and any(source.rows[-1]):
            raise DataError(f"{source.path} has over {SAMPLE_ROWS} rows: it is no parameter file.")
        self.source = source
        self.is_known = is_known
        self.width = max(map(len, source.rows), default=0) + _SPARE_COLUMNS
        self.cells = [row + [""] * (self.width - len(row)) for row in source.rows]
        # The rows that are neither blank nor a comment.
        self.rows = [
            i for i, row in enumerate(self.cells) if any(row) and not row[0].startswith("#")
        ]

    def entries(self) -> list[Entry]:
        """Return the parameters, whichever way the table runs."""
        for i, below in pairwise(self.rows):
            titles = {j: cell for j, cell in enumerate(self.cells[i]) if cell}
            if self._is_row_of_names(titles, self.cells[below]):
                return self._entries_by_column(titles, below)
        return self._entries_by_row()

    def _is_name(self, cell: str) -> bool:
        name, _ = name_and_unit(cell)
        return self.is_known(name)

    def _value(self, i: int, j: int) -> object:
        """Return a cell's text, or a workbook's number as it is: no decimal mark applies to it."""
        frame = self.source.frame
        raw = frame.iat[i, j] if frame is not None and j < frame.shape[1] else None
        is_typed = isinstance(raw, int | float) or seconds_in(raw) is not None
        return raw if is_typed else self.cells[i][j]

    def _is_row_of_names(self, titles: dict[int, str], below: list[str]) -> bool:
        """Whether a row has no value but several known names, or one and values below it all."""
        if any(map(is_value, titles.values())):
            return False
        known = [title for title in titles.values() if self._is_name(title)]
        if len(known) == 1:
            return all(is_value(below[j]) for j in titles)
        return len(known) > 1

    def _entries_by_column(self, titles: dict[int, str], row: int) -> list[Entry]:
        units = [""] * self.width
        if self.rows[-2:-1] == [row] and not any(map(is_value, self.cells[row])):
            units, row = self.cells[row], self.rows[-1]
        if row != self.rows[-1]:
            raise DataError(f"{self.source.path} has several rows of values. Use it in a sweep.")
        if any(self.cells[row][max(titles) + 1 :]):
            raise self.source.too_wide(self.source.line_after[row])
        entries = []
        for j, title in titles.items():
            name, unit = name_and_unit(title)
            entries.append(Entry(name, self._value(row, j), unit or units[j].strip("[]() ")))
        return entries

    def _entries_by_row(self) -> list[Entry]:
        columns = self._find_columns()
        entries: list[Entry] = []
        for i in self.rows:
            if columns.header is not None and i <= columns.header:
                continue
            row, line = self.cells[i], self.source.line_after[i]
            title = row[columns.names]
            if not (self._is_name(title) or is_value(row[columns.values])):  # a heading or a note
                filled = [cell for cell in row if cell]
                if entries and len(filled) > 1:
                    warn(f"{self.source.path}, line {line}, is ignored: {title!r}.")
                continue
            if self._is_split_at_decimal_comma(row, columns):
                raise self.source.too_wide(line)
            name, unit = name_and_unit(title)
            unit = _unit_in(row, columns) or unit
            entries.append(Entry(name, self._value(i, columns.values), unit))
        return entries

    def _find_columns(self) -> _Columns:
        def known_names(j: int) -> int:
            return sum(1 for i in self.rows if self._is_name(self.cells[i][j]))

        columns = range(self.width)
        names = max(columns, key=known_names)
        header = next((i for i in self.rows if any(map(VALUE.fullmatch, self.cells[i]))), None)
        titles = [""] * self.width if header is None else self.cells[header]
        units = next((j for j in columns if UNIT.fullmatch(titles[j])), None)

        titled = [j for j in columns if VALUE.fullmatch(titles[j])]
        numeric = [j for j in columns if any(is_value(self.cells[i][j]) for i in self.rows)]
        after_names = [j for j in numeric if j > names]  # one before them may number the rows
        values = (titled or after_names or numeric or [names + 1])[0]
        return _Columns(header=header, titles=titles, names=names, values=values, units=units)

    def _is_split_at_decimal_comma(self, row: list[str], columns: _Columns) -> bool:
        """Whether a row is like ``b_A,0,25``, whose 25 lies where no number belongs."""
        after = columns.values + 1
        if self.source.separator != "," or not row[after]:
            return False
        takes_no_number = not columns.titles[after] or columns.units == after
        return takes_no_number and (row[columns.values] + row[after]).isdigit()


def _unit_in(row: list[str], columns: _Columns) -> str | None:
    """Return the cell of a row's unit. Without a title for it, that is a unit after the value."""
    if columns.units is not None:
        return row[columns.units].strip("[]")
    after = row[columns.values + 1]
    if (
        not columns.titles[columns.values + 1]
        and after
        and not is_value(after)
        and is_unit(after.strip("[]"))
    ):
        return after.strip("[]")
    return None
