"""Finding a table's header below any titles, with the names and units of its columns."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from ...symbolic.support.errors import DataError
from ...symbolic.units import is_unit
from .cells import UNIT_SIGN, name_and_unit
from .date_formats import is_clock
from .table import Rows, Source, count_values, is_value

_SEARCHED_ROWS = 300  # titles and notes above a table are shorter than this
_COMMENT_MARKS = "#% "  # scripts write the header as a comment
_WORD = re.compile(r"[^\W\d_]|%")  # a letter or a percent sign
_BRACKETED = re.compile(r"[\[(].*[\])]")
_WORD_WITH_UNIT = re.compile(r"\S+(?: [\[(][^\])]*[\])])?")  # Q, or Q [m3 / h]


@dataclass(frozen=True)
class Layout:
    """Where a table's values lie, and what its columns are called."""

    start: int  # the first row below the header
    width: int
    names: list[str] | None  # None without a header; "" for a column that it leaves unnamed
    units: list[str | None]


def layout_of(source: Source, least: int = 2) -> Layout:
    """Return a table's layout. A row of data has ``least`` values or more.

    The header is the last row of words above the data, or the last two if the second holds units.
    """
    rows = source.rows
    data = [i for i, row in enumerate(rows[:_SEARCHED_ROWS]) if count_values(row) >= least]
    if not data:
        raise DataError(
            f"{source.path} holds no table: no row has {least} or more numbers or dates."
        )
    # A title may hold values too, as in "From, 1.3.2024, to, 9.3.2024". So the data begin at the
    # first row that is shaped like most: its values start as far left, and it is half as wide.
    lead = _most_common(_first_value_column(rows[i]) for i in data)
    width = _most_common(_width(rows[i]) for i in data)
    typical = (
        i for i in data if _first_value_column(rows[i]) <= lead and 2 * _width(rows[i]) >= width
    )
    first = next(typical, data[0])

    fewest_words = min(least, max(width - 1, 1))  # the column of the time may be unnamed
    above = [i for i in range(first) if _may_be_header(rows[i], fewest_words, lead)]
    if not above:
        return Layout(start=first, width=width, names=None, units=[None] * width)
    header, unit_row = _header_and_unit_row([rows[i] for i in above])
    if source.separator == " ":
        header = _regrouped(header, rows[first])
    names, units = _names_and_units(header, unit_row)
    return Layout(start=above[-1] + 1, width=len(names), names=names, units=units)


def _most_common(numbers: Iterable[int]) -> int:
    return Counter(numbers).most_common(1)[0][0]


def _first_value_column(row: list[str]) -> int:
    return next(j for j, cell in enumerate(row) if is_value(cell))


def _width(row: list[str]) -> int:
    """Return the number of cells, without the empty ones at the end."""
    return max((j + 1 for j, cell in enumerate(row) if cell), default=0)


def _may_be_header(row: list[str], fewest_words: int, lead: int) -> bool:
    """Whether a row has enough words, and no value in ``lead``, where the data have their first."""
    words = [cell for cell in row if _WORD.search(cell)]
    return len(words) >= fewest_words and not (lead < len(row) and is_value(row[lead]))


def _header_and_unit_row(candidates: Rows) -> tuple[list[str], list[str]]:
    """Return the row of names, and the row of units below it, which may be empty."""
    last = candidates[-1]
    if len(candidates) > 1 and _are_units(last) and _width(candidates[-2]) >= _width(last):
        return candidates[-2], last
    return last, []


def _are_units(row: list[str]) -> bool:
    """Whether every cell after the first may be a unit, and one at least is clearly so."""
    cells = [cell for cell in row[1:] if cell]
    if not any(_BRACKETED.fullmatch(cell) or UNIT_SIGN.search(cell) for cell in cells):
        return False
    return all(_BRACKETED.fullmatch(cell) or is_unit(cell) for cell in cells)


def _regrouped(header: list[str], first_row: list[str]) -> list[str]:
    """Mend a header that was split at spaces: units belong to names, a clock to its date."""
    was_quoted = any(" " in cell for cell in header)
    if not was_quoted:
        header = _WORD_WITH_UNIT.findall(" ".join(header).lstrip(_COMMENT_MARKS))
    if len(header) == len(first_row) - 1 and is_clock(first_row[1]):
        return [header[0], "time of day", *header[1:]]
    return header


def _names_and_units(header: list[str], unit_row: list[str]) -> tuple[list[str], list[str | None]]:
    """Return each column's name, and the unit beside that name or else the one below it."""
    titles = [header[0].lstrip(_COMMENT_MARKS), *header[1:]]
    names, units = [], []
    for j in range(_width(header)):
        name, unit = name_and_unit(titles[j])
        if not unit and j < len(unit_row):
            unit = unit_row[j].strip("[]() ") or None
        names.append(name)
        units.append(unit)
    return names, units
