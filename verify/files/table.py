"""A table in a text file or a workbook: its separator or its sheet, and its rows."""

import csv
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from ...symbolic.names import listing
from ...symbolic.support.errors import DataError, warn
from .cells import numeral_in, tidy
from .date_formats import is_stamp
from .text import MB, head_of, is_workbook, open_text

SAMPLE_ROWS = 2000  # kept as text, to find the header and the decimal mark in
_SCORED_ROWS = 200  # fewer, since they are split again for each separator or sheet
_SCORE_DIGITS = 6  # so that rounding breaks no tie between separators
_LONGEST_LINE = MB  # so that a file without line ends is not read whole
_CHUNK = 200_000  # rows that are parsed at once, which bounds the memory for text
_SEPARATORS = ("\t", ";", "|", ",", " ")  # the first wins a tie: the later ones occur within cells
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's first line

Rows = list[list[str]]
Score = Callable[[Rows], float]  # how much rows look like the table that is wanted


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a date or a time of day."""
    return bool(cell) and (numeral_in(cell) is not None or is_stamp(cell))


def count_values(row: list[str]) -> int:
    return sum(1 for cell in row if is_value(cell))


def _series_score(rows: Rows) -> float:
    """Add up, over the rows with several values, the share of their cells that hold one."""
    shares = []
    for row in rows:
        values = count_values(row)
        if values > 1:
            filled = [cell for cell in row if cell]
            shares.append(values / len(filled))
    return sum(shares)


class Source:
    """A file that holds a table. The separator or the sheet is the one that ``score`` favours."""

    separator: str | None  # of a text file
    frame: pd.DataFrame | None  # a workbook's whole sheet
    rows: Rows  # the first ones, as tidy text
    line_after: list[int]  # the line on which each of them ends; a quoted cell may span several

    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        sheet: str | None = None,
        score: Score = _series_score,
    ) -> None:
        self.path = path
        self._encoding = encoding
        self._head = head_of(path)
        if is_workbook(path, self._head):
            self.separator = None
            self.frame = _worksheet(path, sheet, score)
            self.rows = _as_text(self.frame)
            self.line_after = list(range(1, len(self.rows) + 1))
        else:
            with open_text(path, self._head, encoding) as file:
                all_lines = iter(lambda: file.readline(_LONGEST_LINE), "")
                lines = list(islice(all_lines, SAMPLE_ROWS))
            self.separator = self._best_separator(lines, score)
            self.frame = None
            self.rows, self.line_after = self._split(lines, self.separator)

    def _best_separator(self, lines: list[str], score: Score) -> str:
        def merit(separator: str) -> float:
            rows, _ = self._split(lines[:_SCORED_ROWS], separator)
            return round(score(rows), _SCORE_DIGITS)

        declared = _DECLARED_SEPARATOR.fullmatch(lines[0].lstrip("\ufeff"))
        return max([declared[1]] if declared else _SEPARATORS, key=merit)

    def _split(self, lines: list[str], separator: str) -> tuple[Rows, list[int]]:
        """Return the rows, and the line on which each ends."""
        if separator == " ":
            lines = [" ".join(line.split()) for line in lines]
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
        rows, last_lines = [], []
        try:
            for row in reader:
                rows.append([tidy(cell) for cell in row])
                last_lines.append(reader.line_num)
        except csv.Error as error:
            raise DataError(f"{self.path}, line {reader.line_num}: {error}.") from None
        return rows, last_lines

    def text_cells(self, start: int, columns: list[int]) -> Iterator[str]:
        """Yield the first cells that were written as text, in which the decimal mark matters."""
        if self.frame is None:
            return (row[j] for row in self.rows[start:] for j in columns if j < len(row))
        cells = self.frame.iloc[start : start + SAMPLE_ROWS, columns].to_numpy().ravel()
        return (tidy(cell) for cell in cells if isinstance(cell, str))

    def chunks(
        self, start: int, width: int, text_columns: list[int], decimal: str
    ) -> Iterator[pd.DataFrame]:
        """Yield all rows from ``start`` on, indexed by line. ``text_columns`` are not parsed."""
        if self.frame is not None:
            yield self.frame.iloc[start:].set_axis(self.frame.index[start:] + 1)
            return
        skipped = self.line_after[start - 1] if start else 0
        widest = max(width, *map(len, self.rows[start:]))
        with open_text(self.path, self._head, self._encoding) as file:
            for _ in range(skipped):
                file.readline()
            try:
                for chunk in pd.read_csv(
                    file,
                    sep=r"\s+" if self.separator == " " else self.separator,
                    header=None,
                    names=range(widest + 1),  # one to spare, for a separator at the end of a line
                    dtype=dict.fromkeys(text_columns, object),
                    decimal="." if decimal == self.separator else decimal,
                    skipinitialspace=self.separator != "\t",
                    skip_blank_lines=False,
                    chunksize=_CHUNK,
                    low_memory=False,
                ):
                    by_line = chunk.set_axis(chunk.index + skipped + 1)
                    self._refuse_wide_rows(by_line, width)
                    yield by_line
            except pd.errors.ParserError as error:
                line = re.search(r"fields in line (\d+)", str(error))
                if line:
                    raise self.too_wide(int(line[1]) + skipped) from None
                raise DataError(f"{self.path} cannot be read: a quote is never closed.") from None

    def _refuse_wide_rows(self, chunk: pd.DataFrame, width: int) -> None:
        """Refuse a row of values that runs past the header. A note beside the table is harmless."""
        for line, beyond in chunk.iloc[:, width:].dropna(how="all").iterrows():
            if is_value(tidy(chunk.at[line, 0])) and any(is_value(tidy(cell)) for cell in beyond):
                raise self.too_wide(line)

    def too_wide(self, line: int) -> DataError:
        """Return the error for a line with too many cells."""
        message = f"{self.path}, line {line}, has more cells than the header has names."
        if self.separator == ",":
            message += " Decimal commas need quotes, or another separator."
        return DataError(message)


def _as_text(frame: pd.DataFrame) -> Rows:
    return [[tidy(cell) for cell in row] for row in frame.head(SAMPLE_ROWS).to_numpy()]


def _worksheet(path: Path, sheet: str | None, score: Score) -> pd.DataFrame:
    """Return the cells of the sheet that is named, or else of the first that holds a table."""
    as_written = {"header": None, "dtype": object, "keep_default_na": False}
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = pd.ExcelFile(file, engine="openpyxl")
            names = book.sheet_names
            if sheet is not None and sheet not in names:
                raise DataError(f"{path} has no sheet {sheet!r}. It has: {listing(names)}.")
            with_table = []
            for name in names:
                top = book.parse(name, nrows=_SCORED_ROWS, **as_written)
                if score(_as_text(top)) > 0:
                    with_table.append(name)
            chosen = sheet or (with_table or names)[0]
            frame = book.parse(chosen, **as_written)
    except DataError:
        raise
    except Exception as error:  # openpyxl raises many kinds
        raise DataError(f"{path} cannot be read as an .xlsx workbook: {error}") from None
    if sheet is None and len(with_table) > 1:
        warn(f"{path}: read the sheet {chosen!r} of {listing(with_table)}. Choose with --sheet.")
    return frame
