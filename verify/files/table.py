"""A table in a text file or a workbook: its separator, its header, and its rows."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from ...symbolic.names import listing
from ...symbolic.support.errors import DataError, warn
from ...symbolic.units import is_unit
from .cells import name_and_unit, split_number, tidy
from .stamps import is_clock, is_stamp
from .text import head_of, is_workbook, open_text

SAMPLE_ROWS = 2000
_CHUNK = 200_000
_SEPARATORS = ("\t", ";", "|", ",", " ")
Rows = list[list[str]]


def is_value(cell: str) -> bool:
    return bool(cell) and (bool(split_number(cell)) or is_stamp(cell))


def _numeric_share(rows: Rows) -> float:
    counts = ((sum(map(is_value, row)), sum(map(bool, row))) for row in rows)
    return sum(values / filled for values, filled in counts if values > 1)


class Source:
    """``rows`` are the first rows as text. ``score`` says how well a separator splits them."""

    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        sheet: str | None = None,
        score: Callable[[Rows], float] = _numeric_share,
    ) -> None:
        self.path, self._encoding, self._head = path, encoding, head_of(path)
        self.separator: str | None = None
        self.frame = _worksheet(path, sheet, score) if is_workbook(path, self._head) else None
        if self.frame is not None:
            self.rows = _as_text(self.frame)
            self.line_after = list(range(1, len(self.rows) + 1))
            return
        with open_text(path, self._head, encoding) as file:
            lines = list(islice(iter(lambda: file.readline(2**20), ""), SAMPLE_ROWS))
        declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0].lstrip("\ufeff"), re.IGNORECASE)
        options = [declared[1]] if declared else _SEPARATORS
        self.separator = max(options, key=lambda s: round(score(self._split(lines[:200], s)[0]), 6))
        self.rows, self.line_after = self._split(lines, self.separator)

    def _split(self, lines: list[str], separator: str) -> tuple[Rows, list[int]]:
        if separator == " ":
            lines = [" ".join(line.split()) for line in lines]
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
        try:
            found = [([tidy(cell) for cell in row], reader.line_num) for row in reader]
        except csv.Error as error:
            raise DataError(f"{self.path}, line {reader.line_num}: {error}.") from None
        return [row for row, _ in found], [line for _, line in found]

    def text_cells(self, start: int, columns: list[int]) -> Iterator[str]:
        """Yield the first cells that were written as text, in which the decimal mark matters."""
        if self.frame is None:
            return (row[j] for row in self.rows[start:] for j in columns if j < len(row))
        cells = self.frame.iloc[start : start + SAMPLE_ROWS, columns].to_numpy().ravel()
        return (tidy(cell) for cell in cells if isinstance(cell, str))

    def chunks(
        self, start: int, width: int, text: list[int], decimal: str
    ) -> Iterator[pd.DataFrame]:
        """Yield the rows from ``start`` on, by line. The ``text`` columns are not parsed."""
        first = self.line_after[start - 1] if start else 0
        if self.frame is not None:
            yield self.frame.iloc[start:].set_axis(self.frame.index[start:] + 1)
            return
        options: dict[str, Any] = {
            "sep": r"\s+" if self.separator == " " else self.separator,
            "names": range(max(width, *map(len, self.rows[start:])) + 1),
            "dtype": dict.fromkeys(text, object),
            "decimal": "." if decimal == self.separator else decimal,
            "skipinitialspace": self.separator != "\t",
        }
        with open_text(self.path, self._head, self._encoding) as file:
            for _ in range(first):
                file.readline()
            try:
                for chunk in pd.read_csv(
                    file,
                    header=None,
                    skip_blank_lines=False,
                    chunksize=_CHUNK,
                    low_memory=False,
                    **options,
                ):
                    yield self._fitting(chunk.set_axis(chunk.index + first + 1), width)
            except pd.errors.ParserError as error:
                line = re.search(r"fields in line (\d+)", str(error))
                if line:
                    raise self.too_wide(int(line[1]) + first) from None
                raise DataError(f"{self.path} cannot be read: a quote is never closed.") from None

    def _fitting(self, chunk: pd.DataFrame, width: int) -> pd.DataFrame:
        """Refuse a row of values that runs past the header. A note beside the table is harmless."""
        for line, row in chunk.iloc[:, width:].dropna(how="all").iterrows():
            if is_value(tidy(chunk.at[line, 0])) and any(is_value(tidy(cell)) for cell in row):
                raise self.too_wide(line)
        return chunk

    def too_wide(self, line: int) -> DataError:
        hint = " Decimal commas need quotes, or another separator." * (self.separator == ",")
        return DataError(
            f"{self.path}, line {line}, has more cells than the header has names.{hint}"
        )


def _as_text(frame: pd.DataFrame) -> Rows:
    return [[tidy(cell) for cell in row] for row in frame.head(SAMPLE_ROWS).to_numpy()]


def _worksheet(path: Path, sheet: str | None, score: Callable[[Rows], float]) -> pd.DataFrame:
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = pd.ExcelFile(file, engine="openpyxl")
            names = book.sheet_names
            if sheet is not None and sheet not in names:
                raise DataError(f"{path} has no sheet {sheet!r}. It has: {listing(names)}.")
            options = {"header": None, "dtype": object, "keep_default_na": False}
            filled = [k for k in names if score(_as_text(book.parse(k, nrows=200, **options)))]
            chosen = sheet or (filled or names)[0]
            frame = book.parse(chosen, **options)
    except DataError:
        raise
    except Exception as error:  # openpyxl raises many kinds
        raise DataError(f"{path} cannot be read as an .xlsx workbook: {error}") from None
    if sheet is None and len(filled) > 1:
        warn(f"{path}: read the sheet {chosen!r} of {listing(filled)}. Choose with --sheet.")
    return frame


@dataclass(frozen=True)
class Layout:
    """``names`` is None without a header, and has "" for a column that it leaves unnamed."""

    start: int
    width: int
    names: list[str] | None
    units: list[str | None]


def _width(row: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(row) if cell), default=0)


def layout_of(source: Source, least: int = 2) -> Layout:
    """Find the header: the last row of words above the first row with ``least`` values or more."""
    rows = source.rows
    data = [i for i, row in enumerate(rows[:300]) if sum(map(is_value, row)) >= least]
    if not data:
        raise DataError(
            f"{source.path} holds no table: no row has {least} or more numbers or dates."
        )
    leads = {i: next(j for j, cell in enumerate(rows[i]) if is_value(cell)) for i in data}
    lead = Counter(leads.values()).most_common(1)[0][0]
    width = Counter(_width(rows[i]) for i in data).most_common(1)[0][0]
    first = next((i for i in data if leads[i] <= lead and 2 * _width(rows[i]) >= width), data[0])
    words = [
        i
        for i, row in enumerate(rows[:first])
        if sum(bool(re.search(r"[^\W\d_]|%", cell)) for cell in row)
        >= min(least, max(width - 1, 1))
        and not (lead < len(row) and is_value(row[lead]))
    ]
    if not words:
        return Layout(first, width, None, [None] * width)
    header, below = rows[words[-1]], None
    if len(words) > 1 and _are_units(header) and _width(rows[words[-2]]) >= _width(header):
        header, below = rows[words[-2]], header
    if source.separator == " ":
        header = _regrouped(header, rows[first])
    header = [header[0].lstrip("#% "), *header[1:]][: _width(header)]
    names, units = map(list, zip(*map(name_and_unit, header)))
    for j, cell in enumerate((below or [])[: len(units)]):
        units[j] = units[j] or cell.strip("[]() ") or None
    return Layout(words[-1] + 1, len(names), names, units)


def _are_units(row: list[str]) -> bool:
    cells = [cell for cell in row[1:] if cell]
    marked = [bool(re.fullmatch(r"[\[(].*[\])]", cell)) for cell in cells]
    typical = any(marked) or any(re.search("[/°%]", cell) for cell in cells)
    return typical and all(mark or is_unit(cell) for mark, cell in zip(marked, cells))


def _regrouped(header: list[str], row: list[str]) -> list[str]:
    """Mend a header that was split at spaces: units belong to names, a clock to its date."""
    text = " ".join(header).lstrip("#% ")
    cells = (
        re.findall(r"\S+(?: [\[(][^\])]*[\])])?", text) if " " not in "".join(header) else header
    )
    if len(cells) == len(row) - 1 and is_clock(row[1]):
        return [cells[0], "time of day", *cells[1:]]
    return cells
