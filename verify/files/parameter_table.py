"""Parameters in a table: a row for each name, or names above one row of values."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from ...symbolic.support.errors import DataError, warn
from ...symbolic.units import is_unit
from .cells import name_and_unit
from .table import SAMPLE_ROWS, Rows, Source, is_value

VALUE = re.compile(r"values?|wert|valeur|valor|waarde", re.IGNORECASE)
UNIT = re.compile(r"units?|einheit|unité|unidad|eenheid", re.IGNORECASE)
Entry = tuple[str, Any, str | None]  # a name, its value or its text, and its unit


def pair_count(rows: Rows) -> float:
    """Count the rows that split into a value and a first cell with no other separator in it."""
    filled = ([cell for cell in row if cell] for row in rows)
    split = (row for row in filled if len(row) > 1 and any(map(is_value, row)))
    return sum(is_value(row[0]) or not re.search(r"[;|=,]", row[0]) for row in split)


class ParameterTable:
    def __init__(self, source: Source, is_known: Callable[[str], bool]) -> None:
        if len(source.rows) >= SAMPLE_ROWS and any(source.rows[-1]):
            raise DataError(f"{source.path} has over {SAMPLE_ROWS} rows: it is no parameter file.")
        self.source, self.is_known = source, is_known
        self.width = max(map(len, source.rows), default=0) + 2
        self.cells = [row + [""] * (self.width - len(row)) for row in source.rows]
        self.rows = [i for i, row in enumerate(self.cells) if any(row) and row[0][:1] != "#"]

    def _named(self, cell: str) -> bool:
        return self.is_known(name_and_unit(cell)[0])

    def _value(self, i: int, j: int) -> Any:
        """Return a workbook's number as it is, since no decimal mark applies to it."""
        frame = self.source.frame
        raw = frame.iat[i, j] if frame is not None and j < frame.shape[1] else None
        return raw if isinstance(raw, int | float) else self.cells[i][j]

    def entries(self) -> list[Entry]:
        for i, below in pairwise(self.rows):
            titles = {j: cell for j, cell in enumerate(self.cells[i]) if cell}
            over_values = all(is_value(self.cells[below][j]) for j in titles)
            known = sum(map(self._named, titles.values()))
            if not any(map(is_value, titles.values())) and (known > 1 or (known and over_values)):
                return self._wide(titles, below)
        return self._long()

    def _wide(self, titles: dict[int, str], row: int) -> list[Entry]:
        if row != self.rows[-1]:
            raise DataError(f"{self.source.path} has several rows of values. Use it in a sweep.")
        if any(cell and j > max(titles) for j, cell in enumerate(self.cells[row])):
            raise self.source.too_wide(self.source.line_after[row])
        split = {j: name_and_unit(title) for j, title in titles.items()}
        return [(name, self._value(row, j), unit) for j, (name, unit) in split.items()]

    def _long(self) -> list[Entry]:
        columns = range(self.width)
        names = max(columns, key=lambda j: sum(self._named(self.cells[i][j]) for i in self.rows))
        header = next((i for i in self.rows if any(map(VALUE.fullmatch, self.cells[i]))), None)
        titles = [""] * self.width if header is None else self.cells[header]
        numeric = [j for j in columns if any(is_value(self.cells[i][j]) for i in self.rows)]
        titled = [j for j in columns if VALUE.fullmatch(titles[j])]
        values = [*titled, *(j for j in numeric if j > names), *numeric, names + 1][0]
        units = next((j for j in columns if UNIT.fullmatch(titles[j])), None)

        entries: list[Entry] = []
        for i in (i for i in self.rows if header is None or i > header):
            row, line = self.cells[i], self.source.line_after[i]
            if not (self._named(row[names]) or is_value(row[values])):
                if entries and sum(map(bool, row)) > 1:
                    warn(f"{self.source.path}, line {line}, is ignored: {row[names]!r}.")
                continue  # a heading or a note
            after = row[values + 1]
            spills = not titles[values + 1] or units == values + 1
            if (
                self.source.separator == ","
                and spills
                and (row[values] + after).isdigit()
                and after
            ):
                raise self.source.too_wide(line)
            name, unit = name_and_unit(row[names])
            if units is not None:
                unit = row[units].strip("[]") or unit
            elif header is None and after and not is_value(after) and is_unit(after.strip("[]")):
                unit = after.strip("[]")
            entries.append((name, self._value(i, values), unit))
        return entries
