"""The cells of an .xlsx workbook, with what their formats say of them."""

import datetime
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from ...symbolic.names import listing
from ...symbolic.support.errors import DataError, warn
from .cells import Share

_TOP_ROWS = 2000  # in which a sheet must show its table
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a format; a quoted % is only a label
_LAST_DURATION = datetime.datetime(1901, 1, 1)  # Excel shows 25 hours as a date in its first year


def worksheet(
    path: Path, sheet: str | None, holds_table: Callable[[pd.DataFrame], bool]
) -> pd.DataFrame:
    """Return the cells of the sheet that is named, or else of the first that holds a table."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            names = [each.title for each in book.worksheets]
            if sheet is not None and sheet not in names:
                raise DataError(f"{path} has no sheet {sheet!r}. It has: {listing(names)}.")
            with_table = [name for name in names if holds_table(_cells(book, name, _TOP_ROWS))]
            chosen = sheet or (with_table or names)[0]
            frame = _cells(book, chosen)
    except DataError:
        raise
    except Exception as error:  # openpyxl raises many kinds
        raise DataError(f"{path} cannot be read as an .xlsx workbook: {error}") from None
    if sheet is None and len(with_table) > 1:
        warn(f"{path}: read the sheet {chosen!r} of {listing(with_table)}. Choose with --sheet.")
    return frame


def _cells(book: Any, name: str, most_rows: int | None = None) -> pd.DataFrame:
    sheet = book[name]
    sheet.reset_dimensions()  # some programs state them wrongly
    rows = [
        [_content(cell, book.epoch) for cell in row] for row in sheet.iter_rows(max_row=most_rows)
    ]
    while rows and all(cell is None for cell in rows[-1]):
        rows.pop()
    return pd.DataFrame(rows, dtype=object)


def _content(cell: Any, epoch: datetime.datetime) -> object:
    value = cell.value
    if isinstance(value, datetime.datetime) and value < _LAST_DURATION:
        from openpyxl.utils.datetime import to_excel

        return datetime.timedelta(days=to_excel(value, epoch))
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number and "%" in cell.number_format and "%" in _LITERAL.sub("", cell.number_format):
        return Share(value)
    return value
