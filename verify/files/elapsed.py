"""Elapsed times and times of day, as they are written in cells."""

import re
from typing import NamedTuple

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
DAY = SECONDS["d"]

_SPELLINGS = {
    "ns": "ns",
    "us": "[uµμ]s(?:ec)?",
    "ms": "ms(?:ec)?|milliseconds?",
    "s": "s|secs?|seconds?|sek",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?|std",
    "d": "d|days?",
}
_UNIT = "|".join(f"(?P<{unit}>{spellings})" for unit, spellings in _SPELLINGS.items())
_NUMBER = r"\d+(?:[.,]\d+)?(?:e[+-]?\d+)?"
_QUANTITY = re.compile(rf"(?P<number>[+-]?{_NUMBER}) ?(?:{_UNIT})\.?", re.IGNORECASE)
_SUM = re.compile(  # 1h 30m, or PT1H30M as in ISO 8601
    rf"P?(?:(?P<d>{_NUMBER}) ?d)?[T ]?(?:(?P<h>{_NUMBER}) ?h)? ?"
    rf"(?:(?P<min>{_NUMBER}) ?m(?:in)?)? ?(?:(?P<s>{_NUMBER}) ?s)?",
    re.IGNORECASE,
)
_WITH_COLONS = re.compile(
    r"""
    (?P<sign> - )?
    (?: (?P<days> \d+ ) (?: [ ]?(?:d|days?),?[ ] | [.:](?=\d\d:\d\d:\d\d\b) ) )?  # 1 day, 1d, 1.
    (?P<first> \d+ ) : (?P<second> [0-5]\d ) (?: : (?P<third> [0-5]\d ) )?
    (?: (?: [.,] | :(?=\d{3}) ) (?P<fraction> \d+ ) )?
    (?: [ ]? (?P<half> [ap] ) \.?m\.? )?
    """,
    re.IGNORECASE | re.VERBOSE,
)


class Elapsed(NamedTuple):
    """A length of time."""

    seconds: float
    unit: str | None  # the one that it is written in, or None if it may be a time of day


def elapsed_in(cell: str, minutes_first: bool = False) -> Elapsed | None:
    """Return the time in ``0.5 sec``, ``1h 30m`` or ``25:00:00``, or None in any other cell.

    ``minutes_first`` makes ``12:30`` minutes and seconds, which ``12:30.5`` always is.
    """
    if found := _WITH_COLONS.fullmatch(cell):
        return _from_colons(found, minutes_first)
    if found := _QUANTITY.fullmatch(cell):
        unit = next(unit for unit in SECONDS if found[unit])
        return Elapsed(_number(found["number"]) * SECONDS[unit], unit)
    if found := _SUM.fullmatch(cell):
        parts = {unit: _number(text) for unit, text in found.groupdict().items() if text}
        if len(parts) > 1 or (parts and cell[0] == "P"):  # a lone "5 m" is a length
            return Elapsed(sum(value * SECONDS[unit] for unit, value in parts.items()), "s")
    return None


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _from_colons(found: re.Match[str], minutes_first: bool) -> Elapsed:
    first, second = int(found["first"]), int(found["second"])
    fraction = float(f"0.{found['fraction'] or 0}")
    has_no_hours = not found["third"] and bool(minutes_first or found["fraction"])
    if found["half"]:
        first = first % 12 + (12 if found["half"] in "pP" else 0)
    if has_no_hours:
        seconds = 60 * first + second + fraction
    else:
        seconds = 3600 * first + 60 * second + int(found["third"] or 0) + fraction
    seconds += DAY * int(found["days"] or 0)
    is_no_clock = has_no_hours or found["sign"] or found["days"] or seconds > DAY
    return Elapsed(-seconds if found["sign"] else seconds, "s" if is_no_clock else None)
