"""How dates and times are spelt: recognising them, and finding their ``strptime`` formats."""

import re

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
ISO = "ISO8601"  # pandas' name for every form of that standard

_LETTER = r"[^\W\d]"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"  # 6:30, 06:30:15.5 or 6:30 p.m.
_WEEKDAY = rf"{_LETTER}{{2,10}}\.?,? "
_MONTH = rf"{_LETTER}{{3,9}}"
_DAY = r"\d\d?\w{0,2}"  # 12 or 12th
_DATES = (
    r"\d{1,4}(?P<mark>[-./]) ?\d\d?(?P=mark) ?\d{1,4}",  # 2024-03-12 or 12. 3. 24
    rf"{_DAY}[-./ ]+{_MONTH}[-./, ]+\d{{2,4}}",  # 12-Mar-24
    rf"{_MONTH}\.? {_DAY},? \d{{4}}",  # March 12th, 2024
    rf"\d{{4}}[- ]{_MONTH}[- ]\d\d?",  # 2024-Mar-12
    rf"{_MONTH} \d\d? {_CLOCK}(?: [A-Z]+)? \d{{4}}",  # Mar 12 06:30:00 CET 2024, as Unix has it
    r"\d{8}(?=T\d)",  # 20240312T0630
    r"\d{4}年\d+月\d+日",
)
_STAMP = re.compile(rf"(?:{_WEEKDAY})?(?:{'|'.join(_DATES)})(?:[T ,_].*)?", re.IGNORECASE)

_ISO_STAMP = re.compile(r"\d{4}-?\d\d-?\d\d([T ][\d:.]+ ?(Z|[+-][\d:]+)?)?")
_NUMERIC_STAMP = re.compile(
    r"""
    (?P<first> \d+ ) (?P<mark> [-./] ) \d\d? (?P=mark) (?P<last> \d+ )
    (?:
        (?P<before_clock> [T ] ) \d\d?:\d\d (?P<seconds> :\d\d )? (?P<fraction> \.\d+ )?
        (?P<am_pm> [ ]? [AP]M )?
        (?P<offset> [ ]? [+-][\d:]+ )?
    )?
    """,
    re.IGNORECASE | re.VERBOSE,
)
_CLOCK_AT_END = re.compile(
    rf"[T ,_]*(?P<clock>{_CLOCK}) ?(?P<zone>[A-Z]*)(?P<offset>[+-]\d[\d:]*)?"
    r"(?:\[.*\])?$",  # Java adds [Europe/Berlin]
    re.IGNORECASE,
)

# Hours ahead of UTC.
_ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7}
_ZONES |= {"MDT": -6, "PST": -8, "PDT": -7}
# How each month begins in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    "jan|ene|gen|jän",
    "feb|fév|fev",
    "mar|mär|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day alone."""
    return bool(re.fullmatch(_CLOCK, cell, re.IGNORECASE))


def is_date(cell: str) -> bool:
    """Whether a cell is a date, with or without a time of day."""
    return bool(_STAMP.fullmatch(cell))


def is_zone(cell: str) -> bool:
    """Whether a cell is a time zone alone."""
    return cell in _ZONES or bool(re.fullmatch(r"[+-]\d\d:\d\d", cell))


def has_zone(stamp: str) -> bool:
    """Whether a numeric stamp ends in its offset from UTC."""
    return bool(re.search(r":\d\d(\.\d+)? ?(Z|[+-][\d:]+)$", stamp))


def formats_of(stamp: str) -> dict[str, str] | None:
    """Return the format of a stamp under each order, or None if it is not a plain numeric one."""
    if _ISO_STAMP.fullmatch(stamp):
        return dict.fromkeys(ORDERS, ISO)
    parts = _NUMERIC_STAMP.fullmatch(stamp)
    if not parts:
        return None
    mark, clock = parts["mark"], _clock_format(parts)
    if len(parts["first"]) == 4:  # a year in full comes first, which leaves no doubt
        return dict.fromkeys(ORDERS, f"%Y{mark}%m{mark}%d{clock}")
    year = "%Y" if len(parts["last"]) == 4 else "%y"
    dates = {"dmy": ("%d", "%m", year), "mdy": ("%m", "%d", year), "ymd": ("%y", "%m", "%d")}
    return {order: mark.join(fields) + clock for order, fields in dates.items()}


def _clock_format(parts: re.Match[str]) -> str:
    if not parts["before_clock"]:
        return ""
    clock = parts["before_clock"] + ("%I:%M" if parts["am_pm"] else "%H:%M")
    if parts["seconds"]:
        clock += ":%S"
    if parts["fraction"]:
        clock += ".%f"
    for text, code in ((parts["am_pm"], "%p"), (parts["offset"], "%z")):
        if text:
            clock += f" {code}" if text.startswith(" ") else code
    return clock


def as_numeric(stamp: str) -> str:
    """Return a stamp in numbers: ``Tue, 12 Mar 2024 6:30 CET`` as ``2024/3/12 6:30+01:00``."""
    stamp = re.sub(rf"(?i) ({_CLOCK}(?: [A-Z]+)?) (\d{{4}})$", r" \2 \1", stamp)
    stamp = re.sub(r"(:\d\d:\d\d):(\d{3})\b", r"\1.\2", stamp)  # milliseconds after a colon
    stamp = re.sub(r"[年月]", "-", stamp).replace("日", "")
    stamp = re.sub(r"(?i)(?<=\d)(st|nd|rd|th)\b| at| Uhr", "", stamp)
    stamp = re.sub(r"(?i)\b([ap])\.m\.?", r"\1m", stamp)
    date, time = stamp, ""
    if end := _CLOCK_AT_END.search(stamp):
        date = stamp[: end.start()]
        time = " " + end["clock"].replace(",", ".") + _utc_offset(end["zone"], end["offset"])

    numbers = re.findall(r"\d+", date)
    month = _month_in(date)
    if len(numbers) == 2 and month:
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        if len(year) != 4:
            year = f"20{year}"
        return f"{year}/{month}/{day}{time}"
    if len(numbers) == 3:
        return re.sub(r"^\D+|(?<=[-./]) ", "", date) + time  # without a weekday or inner spaces
    return stamp


def _utc_offset(zone: str, offset: str | None) -> str:
    """Return an offset such as ``+01:00``, or nothing for a stamp without a zone."""
    if not offset:
        if not zone:
            return ""
        if zone not in _ZONES:
            return " unknown zone"  # fits no format, so the stamp is refused
        offset = f"{_ZONES[zone]:+d}"
    sign, hours = offset[0], offset[1:]
    if re.fullmatch(r"\d\d?", hours):
        return f"{sign}{int(hours):02d}:00"
    return offset


def _month_in(date: str) -> int | None:
    """Return the number of the last month that is named. A weekday may look like one: "mardi"."""
    month = None
    for word in re.findall(f"{_LETTER}+", date):
        for number, beginnings in enumerate(_MONTHS, start=1):
            if re.match(beginnings, word, re.IGNORECASE):
                month = number
    return month
