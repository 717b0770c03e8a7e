"""Numbers, names and units as they are written in cells."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from ...symbolic.support.errors import DataError
from ...symbolic.units import is_unit

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a\0"))
_PLAIN = _INVISIBLE | str.maketrans("−–‐‑’“”", '----\'""')
_PLAIN |= {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_NUMBER = re.compile(r"([+-]?) ?(\d(?:[\d.,]|[' _](?=\d{3}))*|[.,]\d+)(?:[eEdD]([+-]?\d+))?")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(r"(.+?)\s*(?:\[(.*\D.*|1|)\]|\((.+)\)|,\s+(.+)|\sin\s(.+)|\s/?\s*(\S+))")


def tidy(cell: Any) -> str:
    """Return a cell as text, without the spaces and quotes that editors put around it."""
    text = "" if cell is None or cell != cell else str(cell)
    if not text.isascii() or not text.isprintable():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    text = " ".join(text.split())
    if found := re.fullmatch(r'=?"(.*)"|\'(.*?)\'?', text):
        return (found[1] or found[2] or "").strip()
    return text


def split_number(text: str) -> tuple[re.Match, str | None] | None:
    """Return the number in a cell and the unit after it, or None if it holds anything else."""
    found = _NUMBER.match(f"-{text[1:-1]}" if re.fullmatch(r"\([\d.,]+\)", text) else text)
    if not found:
        return None
    rest = found.string[found.end() :].strip()
    # A lone letter after a value is a historian's flag more often than a unit.
    if rest and not (re.search(r"[/%°^²³]", rest) and rest[0] not in "/-:" and is_unit(rest)):
        return None
    return found, rest or None


def to_number(found: re.Match, decimal: str) -> float:
    """Return the value, or raise ValueError if its marks do not fit this decimal mark."""
    whole, _, fraction = found[2].partition(decimal)
    if not re.fullmatch(r"\d*|[1-9]\d{0,2}(?:(?:\D\d{2})*\D\d{3})+", whole):
        raise ValueError(found[0])
    return float(f"{found[1]}{re.sub(r'[^0-9]', '', whole) or 0}.{fraction or 0}e{found[3] or 0}")


def decimal_mark(cells: Iterable[str], separator: str | None, where: str) -> str | None:
    """Return the decimal mark that the cells show, or None if they show none."""
    votes, doubtful = {".": 0, ",": 0}, {}
    for cell in cells:
        if not (parts := split_number(cell)) or re.fullmatch(r"\d\d?\.\d\d?\.\d+", cell):
            continue
        digits = parts[0][2]
        marks = re.findall("[.,]", digits)
        if _GROUPED.fullmatch(digits) and not parts[0][3]:
            doubtful[marks[0]] = cell
        elif marks:
            repeated = marks.count(marks[-1]) > 1
            votes[{".": ",", ",": "."}[marks[-1]] if repeated else marks[-1]] += 1
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if "," in doubtful or (doubtful and separator == ";"):
        raise DataError(
            f"{where}: {doubtful.get(',') or doubtful['.']!r} may have a decimal mark or a "
            "thousands separator. State the decimal mark with --decimal (decimal= in Python)."
        )
    return "." if doubtful else None


def name_and_unit(header: str) -> tuple[str, str | None]:
    """Split ``Q_in [m³/h]``, ``Q_in (m3/h)`` or ``Q_in in m3/h``."""
    found = _WITH_UNIT.fullmatch(header)
    if not found or re.fullmatch(r".*\[[\d,]+\]", header):
        return header, None
    unit = next(group for group in found.groups()[1:] if group is not None).strip()
    if found[2] is not None:  # in square brackets it is meant as a unit, even if it is none
        return found[1], unit or None
    loose = found[6] is not None and not re.search(r"[/°%]", unit)
    return (found[1], unit) if not loose and is_unit(unit) else (header, None)


def spreadsheet_safe(text: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return f"'{text}" if isinstance(text, str) and text.lstrip().startswith((*"=+-@",)) else text
