"""Numbers, names and units as they are written in cells."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from ...symbolic.support.errors import DataError
from ...symbolic.units import is_unit

Cell = TypeVar("Cell")

# Tables for str.translate. The first drops byte-order and zero-width marks, Ctrl-Z and NUL.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a\0"))
_TYPOGRAPHIC = str.maketrans("−–‐‑’“”", '----\'""')
_FULL_WIDTH = {ord("！") + i: ord("!") + i for i in range(ord("~") - ord("!") + 1)}
_TO_PLAIN = _INVISIBLE | _TYPOGRAPHIC | _FULL_WIDTH

_QUOTED = re.compile(r'=?"(.*)"|\'(.*?)\'?')  # "text", a spreadsheet's ="text", 'text' or 'text
_NUMBER = re.compile(
    r"""
    (?P<sign> [+-]? ) [ ]?
    (?P<digits>
        \d (?: [\d.,] | [' _](?=\d{3}) )*   # 1.5, 1,234.5, 1'234 or 1 234
        | [.,] \d+                          # .5
    )
    (?: [eEdD] (?P<exponent> [+-]?\d+ ) )?  # Fortran writes 1D3
    """,
    re.VERBOSE,
)
_ACCOUNTING_NEGATIVE = re.compile(r"\([\d.,]+\)")  # (12.5) is -12.5
_WHOLE_PART = re.compile(r"\d*|[1-9]\d{0,2}(?:(?:\D\d{2})*\D\d{3})+")  # 1234, 1,234 or 1,23,456
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 18.446 may be eighteen thousand
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d+")
_OTHER_MARK = {".": ",", ",": "."}

_WITH_UNIT = re.compile(
    r"""
    (?P<name> .+? ) \s*
    (?: \[ (?P<bracketed> .*\D.* | 1 | ) \]  # Q [m3/h]
      | \( (.+) \)                           # Q (m3/h)
      | , \s+ (.+)                           # Q, m3/h
      | \s in \s (.+)                        # Q in m3/h
      | \s /? \s* (?P<last_word> \S+ )       # Q m3/h, or Q / m3/h
    )
    """,
    re.VERBOSE,
)
_SERIAL_NUMBERS = re.compile(r" \(LGR S/N.*\)$")  # which HOBO loggers put after the unit
_MATRIX_ELEMENT = re.compile(r".*\[[\d,]+\]")  # K[0,1]
UNIT_SIGN = re.compile("[/°%]")  # marks a word as a unit: "m/s" is one, while "m" may be a name


class Share(float):
    """A workbook's number that is shown in per cent: 0.35 for 35 %."""

    def in_unit(self, stated: str | None) -> tuple[float, str]:
        """Return the number with its unit, given the one that the table states for it."""
        return (100 * self, stated) if stated not in (None, "", "1", "-") else (float(self), "1")


def seconds_in(cell: object) -> float | None:
    """Return the length of a workbook's duration, such as 1:30:00, or None for any other cell."""
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    return cell.total_seconds() if isinstance(cell, datetime.timedelta) else None


class Numeral(NamedTuple):
    """A number as it is written, before the file's decimal mark is known."""

    sign: str
    digits: str  # with their decimal mark and thousands separators
    exponent: str | None
    unit: str | None

    def value(self, decimal: str) -> float:
        """Return the number, or raise ValueError if its marks do not fit this decimal mark."""
        whole, _, fraction = self.digits.partition(decimal)
        if not _WHOLE_PART.fullmatch(whole):
            raise ValueError(self.digits)
        whole = re.sub(r"[^0-9]", "", whole)
        return float(f"{self.sign}{whole or 0}.{fraction or 0}e{self.exponent or 0}")


def tidy(cell: object) -> str:
    """Return a cell as text, without the spaces and quotes that editors put around it."""
    is_empty = cell is None or cell != cell  # NaN and NaT differ from themselves
    text = "" if is_empty else str(cell)
    if not text.isascii() or not text.isprintable():
        text = unicodedata.normalize("NFC", text).translate(_TO_PLAIN)
    text = " ".join(text.split())
    if quoted := _QUOTED.fullmatch(text):
        return (quoted[1] or quoted[2] or "").strip()
    return text


def numeral_in(text: str) -> Numeral | None:
    """Return the number in a cell with any unit after it, or None if it holds anything else."""
    if _ACCOUNTING_NEGATIVE.fullmatch(text):
        text = f"-{text[1:-1]}"
    found = _NUMBER.match(text)
    if not found:
        return None
    rest = text[found.end() :].strip()
    if rest and not _is_clearly_a_unit(rest):
        return None
    return Numeral(found["sign"], found["digits"], found["exponent"], rest or None)


def _is_clearly_a_unit(rest: str) -> bool:
    """Whether the text after a number is a unit.

    A lone letter there is a data logger's quality flag more often than a unit, and "/03/2024" is
    the rest of a date.
    """
    return bool(re.search(r"[/%°^²³]", rest)) and rest[0] not in "/-:" and is_unit(rest)


def decimal_mark(cells: Iterable[str], separator: str | None, where: str) -> str | None:
    """Return the decimal mark that most cells show, or None if they show none."""
    votes = {".": 0, ",": 0}
    ambiguous = {}  # a cell for each mark
    for cell in cells:
        numeral = numeral_in(cell)
        if numeral is None or _DOTTED_DATE.fullmatch(cell):
            continue
        marks = re.findall("[.,]", numeral.digits)
        if not marks:
            continue
        last = marks[-1]
        if _AMBIGUOUS.fullmatch(numeral.digits) and not numeral.exponent:
            ambiguous[last] = cell
        elif marks.count(last) > 1:  # 1,234,567 has only thousands separators
            votes[_OTHER_MARK[last]] += 1
        else:
            votes[last] += 1
    if any(votes.values()):
        return "," if votes[","] > votes["."] else "."
    # A point is taken as decimal, except between semicolons, which go with a decimal comma.
    if "," in ambiguous or (ambiguous and separator == ";"):
        raise DataError(
            f"{where}: {ambiguous.get(',') or ambiguous['.']!r} may have a decimal mark or a "
            "thousands separator. State the decimal mark with --decimal (decimal= in Python)."
        )
    return "." if ambiguous else None


def name_and_unit(header: str) -> tuple[str, str | None]:
    """Split ``Q_in [m³/h]``, ``Q_in (m3/h)`` or ``Q_in in m3/h`` into a name and its unit."""
    found = _WITH_UNIT.fullmatch(_SERIAL_NUMBERS.sub("", header))
    if not found or _MATRIX_ELEMENT.fullmatch(header):
        return header, None
    name, *spellings = found.groups()
    unit = next(spelling for spelling in spellings if spelling is not None).strip()
    if found["bracketed"] is not None:  # meant as a unit, even if it is none
        return name, unit or None
    if found["last_word"] is not None and not UNIT_SIGN.search(unit):  # "Tank A" is not in amperes
        return header, None
    return (name, unit) if is_unit(unit) else (header, None)


def spreadsheet_safe(text: Cell) -> Cell | str:
    """Return a cell with an apostrophe in front if a spreadsheet would take it for a formula."""
    if isinstance(text, str) and text.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{text}"
    return text
