"""Which columns of a table hold the time."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

from ...symbolic.names import listing, unknown
from ...symbolic.support.errors import DataError, warn
from ...symbolic.units import is_unit_of_time
from ..signals import spelt_like
from .blocks import cell_at, rises, rough_number
from .date_formats import has_zone, is_zone
from .elapsed import DAY
from .header import Layout
from .table import DATE, NUMBER, TIME, WORDS, Source, is_comment, kind_of
from .titles import CLOCK_IN_DIGITS, DATE_PARTS, DAY_OF_YEAR, SMALLER_PARTS, is_time_title

_LIKE_A_DATE = re.compile(r"\d[-./:]\d")  # which the name of a sample, such as P1, is not
_SAMPLE_ROWS = 200  # enough to tell what a column holds


class Sample:
    """The first cells of each of a table's columns, and what most of them are."""

    def __init__(self, source: Source, layout: Layout) -> None:
        below = source.rows[layout.start : layout.stop]
        rows = [row for row in below if not is_comment(row)][:_SAMPLE_ROWS]
        self.cells = [
            [] if j in layout.panel else [row[j] for row in rows if cell_at(row, j)]
            for j in range(layout.width)
        ]
        self.kinds = [*map(_commonest_kind, self.cells)]
        for j, name in enumerate(layout.names or []):
            if self.kinds[j] == NUMBER and CLOCK_IN_DIGITS.search(name):
                self.kinds[j] = TIME


def _commonest_kind(cells: list[str]) -> str | None:
    counts = Counter(map(kind_of, cells))
    return next((k for k in (DATE, TIME, NUMBER, WORDS) if 2 * counts[k] >= len(cells) > 0), None)


@dataclass(frozen=True)
class TimeColumn:
    """Where a time lies."""

    kind: str | None
    columns: list[int]  # of the time; or of the date or its parts, the time of day and the zone
    parts: list[str] = field(default_factory=list)  # "year" and so on, if the date is in parts
    is_guessed: bool = False  # mainly from its rising, which the whole file must then bear out
    # Columns of hours, milliseconds and the like that are added, with their unit in seconds.
    added: dict[int, float] = field(default_factory=dict)

    @property
    def all_columns(self) -> list[int]:
        return [*self.columns, *self.added]


def time_columns(
    path: str, layout: Layout, sample: Sample, names: list[str], time: str | None
) -> list[TimeColumn]:
    """Return the table's time, and then any that only the columns to its right follow."""
    if time is not None:
        match = spelt_like(time, names)
        if match is None:
            raise DataError(f"{path}: {unknown(time, names, 'column')}")
        found = [_with_clock(names.index(match), sample)]
    else:
        found = [_in_parts(names, sample) or _guess(path, layout, sample, names)]
    first = found[0] = _with_smaller_parts(found[0], names, sample)
    for j in range(max(first.columns) + 1, len(names)):
        is_alike = sample.kinds[j] == first.kind and not first.parts and j not in found[-1].columns
        between = sample.kinds[max(found[-1].columns) + 1 : j]
        if is_alike and NUMBER in between and _is_time_again(j, first, sample, names):
            found.append(_with_clock(j, sample))
    return found


def _is_time_again(j: int, first: TimeColumn, sample: Sample, names: list[str]) -> bool:
    """Whether a column is the time of those after it, as in an export of several trends."""
    if NUMBER not in sample.kinds[j + 1 :]:
        return False
    cells, own, title = sample.cells[j], names[j], names[first.columns[0]]
    if first.kind == NUMBER:
        is_named_alike = own == title or (_stem(own) == _stem(title) and is_time_title(_stem(own)))
        return bool(own) and is_named_alike and rises(cells)
    # A laboratory's second date, such as that of the analysis, is no time of what follows it.
    following = names[j + 1]
    words, next_words = (set(re.findall(r"[^\W_\d]+|\d+", name)) for name in (own, following))
    is_tied = own in ("", title) or not following or bool(words & next_words)
    return is_tied and 2 * len(set(cells)) > len(cells)


def _stem(title: str) -> str:
    """Return the word for time in a title such as "t2" or "FT101 Time", or else the title."""
    words = title.replace("_", " ").rstrip("0123456789. ").split()
    return next((word for word in words if is_time_title(word)), title)


def _with_clock(column: int, sample: Sample) -> TimeColumn:
    """Return a column as the time. Bare dates get the next column of times of day."""
    kind = sample.kinds[column]
    # A workbook gives a bare date the time 00:00:00.
    has_clock = any(":" in cell.removesuffix("00:00:00") for cell in sample.cells[column])
    zones = [j for j, cells in enumerate(sample.cells) if cells and all(map(is_zone, cells))]
    clocks = [j for j, each in enumerate(sample.kinds) if each == TIME and j not in zones]
    columns = [column]
    if kind == DATE and clocks and not has_clock:
        columns.append(min(clocks, key=lambda j: abs(j - column - 0.5)))
    if kind == DATE and (has_clock or clocks) and columns[-1] + 1 in zones:
        columns += [] if has_zone(sample.cells[column][0]) else [columns[-1] + 1]
    return TimeColumn(kind, columns)


def _titled(titles: re.Pattern[str], names: list[str], sample: Sample) -> int | None:
    """Return the first column of numbers that has such a title."""
    numbers = (j for j, kind in enumerate(sample.kinds) if kind == NUMBER)
    return next((j for j in numbers if titles.fullmatch(names[j])), None)


def _in_parts(names: list[str], sample: Sample) -> TimeColumn | None:
    """Return the time if the date has several columns, or is a count of days beside a clock."""
    if DATE in sample.kinds:
        return None
    year, month, day = (_titled(titles, names, sample) for titles in DATE_PARTS.values())
    day_of_year = _titled(DAY_OF_YEAR, names, sample)
    clock = [sample.kinds.index(TIME)] if TIME in sample.kinds else []
    if year is not None and month is not None and day is not None:
        return TimeColumn(DATE, [year, month, day, *clock], list(DATE_PARTS))
    if year is not None and day_of_year is not None:
        return TimeColumn(DATE, [year, day_of_year, *clock], ["year", "day of the year"])
    count = day_of_year if day is None else day
    if count is not None and clock and names[count].lower() != "tag":  # a day only in German
        return TimeColumn(TIME, clock, added={count: DAY})
    return None


def _with_smaller_parts(time: TimeColumn, names: list[str], sample: Sample) -> TimeColumn:
    """Return the time with the columns of what its own cells are too coarse to show."""
    text = " ".join(cell for j in time.columns for cell in sample.cells[j])
    if time.kind == NUMBER:
        is_days = DATE_PARTS["day"].fullmatch(names[time.columns[0]])
        resolution = DAY if is_days and not re.search("[.,]", text) else 0
    elif re.search(r":\d\d[.,]\d", text):
        resolution = 0
    else:
        resolution = 1 if ":" in text.replace(" 00:00:00", "") else DAY
    added = dict(time.added)
    for seconds, titles in SMALLER_PARTS.items():
        j = _titled(titles, names, sample)
        if j is None or seconds >= resolution or j in time.columns:
            continue
        # Beside dates that never repeat, "hr" may be a running time, and "mm" the rain.
        rows = [*zip(*(sample.cells[k] for k in (*time.columns, *added)))]
        follows_a_part = j - 1 in (*time.columns, *added) and bool(time.parts)
        if seconds < 1 or follows_a_part or len(set(rows)) < len(rows):
            added[j] = seconds
    return replace(time, added=added)


def _guess(path: str, layout: Layout, sample: Sample, names: list[str]) -> TimeColumn:
    """Return the column of dates, or one named like time, or a first one that rises."""
    kinds = sample.kinds
    if DATE in kinds:
        dated = [j for j, kind in enumerate(kinds) if kind == DATE]
        changing = [j for j in dated if len(set(sample.cells[j])) > 1]
        return _with_clock((dated if TIME in kinds else changing or dated)[0], sample)
    with_values = [j for j, kind in enumerate(kinds) if kind in (TIME, NUMBER)]
    titled = [j for j, name in enumerate(names) if is_time_title(name)] if layout.names else []
    for j in titled:
        if j in with_values and names[j] != "T":  # which may be a temperature
            # An hour or a day may be only a part of the time.
            is_part = re.fullmatch("day|hour|minute|second", names[j], re.IGNORECASE)
            return TimeColumn(kinds[j], [j], is_guessed=bool(is_part) and kinds[j] == NUMBER)
    if TIME in kinds:
        return TimeColumn(TIME, [kinds.index(TIME)])

    remedy = (
        "Name it with --time, or if there is none, give --sample-time (time= or sample_time= in "
        "Python)."
    )
    first = ([j for j in titled if j in with_values] or with_values or [0])[0]
    for j in titled if layout.names else range(first):
        if kinds[j] == WORDS and (layout.names or _LIKE_A_DATE.search(sample.cells[j][0])):
            raise DataError(
                f"{path}: {sample.cells[j][0]!r} cannot be read as a time. Write it as in "
                "2024-03-12 06:30, or give --sample-time (sample_time= in Python)."
            )
    cells, unit = sample.cells[first], cell_at([each or "" for each in layout.units], first)
    is_in_time_units = bool(unit) and is_unit_of_time(unit)
    is_named = is_in_time_units or names[first] in ("year", "Year") or names[:1] == ["T"]
    counts_from_zero = cells and not rough_number(cells[0]) and len(set(cells)) == len(cells)
    may_be_time = layout.names is None or is_named or counts_from_zero
    is_index = "Increment" in names  # an oscilloscope's, whose step stands in the header
    if is_index or not may_be_time or not (rises(cells) or len(cells) == 1):
        among = listing(filter(None, names)) if layout.names else "its columns, which have no names"
        raise DataError(f"{path} has no column that is clearly the time, among {among}. {remedy}")
    if layout.names and first not in titled and not is_in_time_units:
        warn(f"{path}: the column {names[first]!r} is taken for the time.")
    return TimeColumn(NUMBER, [first], is_guessed=True)
