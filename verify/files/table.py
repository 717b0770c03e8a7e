"""A table in a text file, a workbook or a MATLAB file: its separator or its sheet, and its rows."""

import csv
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import TypeVar

import pandas as pd

from ...symbolic.support.errors import DataError
from .cells import numeral_in, tidy
from .date_formats import is_date
from .elapsed import elapsed_in
from .matlab import is_matlab, matlab_table
from .text import MB, head_of, is_workbook, open_text
from .workbook import worksheet

SAMPLE_ROWS = 2000  # kept as text, to find the header and the decimal mark in
_SCORED_ROWS = 100  # from either end of those, since they are split again for each separator
_TAB_BONUS = 1.25  # a split at spaces also cuts at tabs, and may then find a few values in words
_SCORE_DIGITS = 6  # so that rounding breaks no tie between separators
_LONGEST_LINE = MB  # so that a file without line ends is not read whole
_CHUNK = 200_000  # rows that are parsed at once, which bounds the memory for text
_SEPARATORS = ("\t", ";", "|", ",", " ")  # the first wins a tie: the later ones occur within cells
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's first line
_COMMENT_MARKS = ("#", "%", "//")
_ERROR_CELL = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # a spreadsheet's, such as #DIV/0!
_KNOWN_CELLS = 2**16

NUMBER, DATE, TIME, WORDS = "number", "date", "time", "words"  # the kinds of cell

T = TypeVar("T")
Rows = list[list[str]]
Score = Callable[[Rows], float]  # how much rows look like the table that is wanted


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a date, a time of day or an elapsed time."""
    return kind_of(cell) in (NUMBER, DATE, TIME)


@lru_cache(maxsize=_KNOWN_CELLS)
def kind_of(cell: str) -> str | None:
    """Return NUMBER, DATE, TIME or WORDS, or None for an empty cell."""
    if not cell:
        return None
    if is_date(cell):
        return DATE
    if numeral_in(cell) is not None:
        return NUMBER
    return WORDS if elapsed_in(cell) is None else TIME


def is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith(_COMMENT_MARKS) and not _ERROR_CELL.fullmatch(row[0])


def count_values(row: list[str]) -> int:
    return sum(1 for cell in row if is_value(cell))


def _series_score(rows: Rows) -> float:
    """Add up, over the rows with several values, the share of their cells that hold one."""
    shares = []
    for row in rows:
        values = count_values(row)
        if values > 1 and not is_comment(row):
            filled = [cell for cell in row if cell]
            shares.append(values / len(filled))
    return sum(shares)


class Source:
    """A file that holds a table. The separator or the sheet is the one that ``score`` favours."""

    separator: str | None  # of a text file
    frame: pd.DataFrame | None  # a workbook's whole sheet
    rows: Rows  # the first ones, as tidy text
    line_after: list[int]  # the line on which each of them ends; a quoted cell may span several
    has_names_on_top = False  # for certain, so that no header is searched for

    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        sheet: str | None = None,
        score: Score = _series_score,
        separator: str | None = None,
        lines: tuple[int, int | None] = (1, None),
    ) -> None:
        self.path = path
        self._encoding = encoding
        self._head = head_of(path)
        self._skipped, self._last_line = lines[0] - 1, lines[1]
        self.separator, self.frame = None, None
        if is_matlab(path, self._head):
            names, numbers = matlab_table(path, sheet)
            self._take(numbers.set_axis(numbers.index + 1).reindex(range(len(numbers) + 1)))
            self.rows[0] = names
            self.has_names_on_top = True
        elif is_workbook(path, self._head):
            cells = worksheet(path, sheet, lambda top: score(_ends(_as_text(top))) > 0)
            self._take(cells.iloc[self._skipped : self._last_line])
        else:
            with open_text(path, self._head, encoding) as file:
                all_lines = iter(lambda: file.readline(_LONGEST_LINE), "")
                sample = list(islice(islice(all_lines, self._skipped, lines[1]), SAMPLE_ROWS))
            self._sample = sample
            self.separator = separator or self._best_separator(sample, score)
            self.rows, self.line_after = self._split(sample, self.separator)

    def line_of(self, row: int) -> str:
        """Return the last line of one of a text file's ``rows``, as it is written."""
        return self._sample[self.line_after[row] - self._skipped - 1]

    def _take(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.rows = _as_text(frame)
        self.line_after = list(frame.index[: len(self.rows)] + 1)

    def _best_separator(self, lines: list[str], score: Score) -> str:
        def merit(separator: str) -> float:
            rows, _ = self._split(_ends(lines), separator)
            return round(score(rows) * (_TAB_BONUS if separator == "\t" else 1), _SCORE_DIGITS)

        declared = lines and _DECLARED_SEPARATOR.fullmatch(lines[0].lstrip("\ufeff"))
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
                last_lines.append(self._skipped + reader.line_num)
        except csv.Error as error:
            line = self._skipped + reader.line_num
            raise DataError(f"{self.path}, line {line}: {error}.") from None
        return rows, last_lines

    def text_cells(self, start: int, columns: list[int], stop: int | None = None) -> Iterator[str]:
        """Yield the first cells that were written as text, in which the decimal mark matters."""
        if self.frame is None:
            rows = (row for row in self.rows[start:stop] if not is_comment(row))
            return (row[j] for row in rows for j in columns if j < len(row))
        cells = self.frame.iloc[start : stop or start + SAMPLE_ROWS, columns].to_numpy().ravel()
        return (tidy(cell) for cell in cells if isinstance(cell, str))

    def chunks(
        self, start: int, stop: int | None, width: int, text_columns: list[int], decimal: str
    ) -> Iterator[pd.DataFrame]:
        """Yield the rows from ``start`` to ``stop``, by line. ``text_columns`` are not parsed."""
        if self.frame is not None:
            rows = self.frame.iloc[start:stop]
            yield rows.set_axis(rows.index + 1)
            return
        skipped = self.line_after[start - 1] if start else self._skipped
        widest = max(width, *map(len, self.rows[start:stop]))
        most_rows = self._last_line and self._last_line - skipped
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
                    nrows=stop - start if stop else most_rows,
                    chunksize=_CHUNK,
                    low_memory=False,
                ):
                    if not isinstance(chunk.index, pd.RangeIndex):  # pandas took spare cells for it
                        raise self.too_wide(skipped + 1)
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
        message += " If the header was mistaken, give its line with --header, or 0 for none."
        return DataError(message)


def _ends(rows: list[T]) -> list[T]:
    """Return the first rows and the last, which lie past any preamble."""
    return rows[:_SCORED_ROWS] + rows[_SCORED_ROWS:][-_SCORED_ROWS:]


def _as_text(frame: pd.DataFrame) -> Rows:
    return [[tidy(cell) for cell in row] for row in frame.head(SAMPLE_ROWS).to_numpy()]
