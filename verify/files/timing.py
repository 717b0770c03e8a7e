"""The time in a table: which columns hold it, and what their numbers count."""

import re

import numpy as np
import pandas as pd

from ...symbolic.names import Array, listing, unknown
from ...symbolic.support.errors import DataError, ModelError, warn
from ...symbolic.units import convert, is_unit
from ..signals import spelt_like
from .columns import Column
from .date_formats import is_clock, is_date
from .header import Layout
from .stamps import Stamps
from .table import Source, is_value

_SAMPLE_ROWS = 200  # enough to tell what a column holds
_ANY_DAY = "2000-01-01"  # for times of day without a date

_DATE_TITLES = r"date|datum|fecha|data|(?:date|datum)[ _/-]*(?:time|zeit|uhrzeit)|time[ _]?stamp"
_TIME_TITLES = r"t|time|zeit|uhrzeit|zeitstempel|temps|tiempo|tempo|tijd|tid|elapsed|tage?"
_TIME_TITLE = re.compile(
    rf"(?:{_TIME_TITLES}|{_DATE_TITLES})"
    r"(?:[ _](?P<suffix>d|days?|h|hours?|min|minutes?|s|seconds?|utc|local))?"
    r"|(?P<unit>days?|hours?|minutes?|seconds?)",
    re.IGNORECASE,
)
# The ranges in which a number counts from some epoch, and how many of it make a day.
_EPOCHS = {
    "spreadsheet dates": (3e4, 6e4, 1.0),  # 1982 to 2064
    "Unix seconds": (6e8, 4e9, 86400.0),  # 1989 to 2096
    "Unix milliseconds": (6e11, 4e12, 864e5),
}
# Dates of 1900 to 2099 as plain digits: 20240312, then with minutes, then with seconds.
_DIGIT_DATES = ((1.9e7, 2.1e7), (1.9e11, 2.1e11), (1.9e13, 2.1e13))


class TimeColumn:
    """Finds the time in a table, and collects it: ``start``, ``add`` each chunk, then ``times``."""

    columns: list[int]  # that of the time, or those of the date and of the time of day
    is_stamped: bool  # it holds dates or times of day, not numbers

    def __init__(self, source: Source, layout: Layout, names: list[str], time: str | None) -> None:
        self.source = source
        self.layout = layout
        self.names = names
        kinds = [self._kind_of(j) for j in range(len(names))]
        if time is None:
            first = self._guess(kinds)
        elif match := spelt_like(time, names):
            first = names.index(match)
        else:
            raise DataError(f"{source.path}: {unknown(time, names, 'column')}")
        self.kind = kinds[first]
        self.is_stamped = self.kind in ("date", "clock")
        self.columns = [first]
        # A workbook gives a bare date the time 00:00:00.
        has_clock = any(":" in cell.removesuffix("00:00:00") for cell in self._sample(first))
        if self.kind == "date" and not has_clock and "clock" in kinds:
            self.columns.append(kinds.index("clock"))

    def _sample(self, column: int) -> list[str]:
        rows = self.source.rows[self.layout.start :][:_SAMPLE_ROWS]
        return [row[column] for row in rows if column < len(row) and row[column]]

    def _kind_of(self, column: int) -> str | None:
        """Return what most of a column's cells are, or None for text."""
        cells = self._sample(column)
        for kind, is_of_kind in (("date", is_date), ("clock", is_clock), ("number", is_value)):
            fitting = [cell for cell in cells if is_of_kind(cell)]
            if 2 * len(fitting) > len(cells):
                return kind
        return None

    def _guess(self, kinds: list[str | None]) -> int:
        """Return the column of dates, or one named like time, or a first that rises from zero."""
        names, path = self.names, self.source.path
        if "date" in kinds:
            return kinds.index("date")
        with_values = [j for j, kind in enumerate(kinds) if kind]
        named = [j for j in with_values if _TIME_TITLE.fullmatch(names[j])]
        for j in named:
            if j == 0 or names[j] != "T":  # which may be a temperature
                return j
        first = (named or with_values or [0])[0]
        if kinds[first] == "clock" or self.layout.names is None:
            return first
        if not self._rises_from_zero(first):
            raise DataError(
                f"{path} has no column that is clearly the time, among {listing(names)}. "
                "Name it with --time (time= in Python)."
            )
        if not named:
            warn(f"{path}: the column {names[first]!r} is taken for the time.")
        return first

    def _rises_from_zero(self, column: int) -> bool:
        cells = pd.Series(self._sample(column), dtype=str).str.replace(",", ".")
        values = pd.to_numeric(cells, errors="coerce").dropna().to_numpy()
        return len(values) > 0 and values[0] == 0 and not (np.diff(values) <= 0).any()

    def start(self, decimal: str, date_order: str | None, timezone: str | None) -> None:
        """Begin a pass over the file, forgetting any earlier one."""
        path, first = self.source.path, self.columns[0]
        self._stamps = Stamps(str(path), date_order, timezone)
        where = f"{path}, column {self.names[first]!r}"
        self._numbers = Column(where, decimal, self.layout.units[first])

    def add(self, chunk: pd.DataFrame) -> None:
        """Append the times of the next rows."""
        if not self.is_stamped:
            self._numbers.add(chunk[self.columns[0]])
            return
        parts = [chunk[j] for j in self.columns]
        if self.source.frame is not None:  # a workbook holds dates as objects
            parts = [part.map(str, na_action="ignore").astype(object) for part in parts]
        text = parts[0]
        if len(parts) > 1:
            text = text.str.strip().str.removesuffix(" 00:00:00") + " " + parts[1]
        if self.kind == "clock":
            text = f"{_ANY_DAY} " + text
        self._stamps.add(text)

    def times(self) -> tuple[Array, str | None]:
        """Return the times and their unit: days, or None if the file does not say."""
        if self.is_stamped:
            return self._stamps.days(), "d"
        where = self._numbers.where
        times = self._numbers.take_values()
        if not np.isfinite(times).any():
            raise DataError(f"{where} holds no times.")
        unit = self._numbers.unit or _unit_in_title(self.names[self.columns[0]])
        if unit and unit.lower() not in ("utc", "local"):
            try:
                return convert(times, unit.lower() if is_unit(unit.lower()) else unit, "d"), "d"
            except ModelError as error:
                raise DataError(f"{where}: {error}") from None
        days = _days_of_coded_dates(times, where)
        return (times, None) if days is None else (days, "d")


def _unit_in_title(title: str) -> str | None:
    """Return the unit in a title such as ``time_h`` or ``hours``."""
    found = _TIME_TITLE.fullmatch(title)
    return (found["suffix"] or found["unit"]) if found else None


def _days_of_coded_dates(times: Array, where: str) -> Array | None:
    """Return the days since the earliest if the numbers stand for dates, and otherwise None."""
    low, high = np.nanmin(times), np.nanmax(times)
    if any(least < low and high < most for least, most in _DIGIT_DATES):
        digits = pd.Series(times).map("{:.0f}".format).str.ljust(len("YYYYmmddHHMMSS"), "0")
        stamps = pd.to_datetime(digits, format="%Y%m%d%H%M%S", errors="coerce")
        if stamps.notna().sum() == np.isfinite(times).sum():
            return ((stamps - stamps.min()) / pd.Timedelta(days=1)).to_numpy()
    for what, (least, most, per_day) in _EPOCHS.items():
        if least < low and high < most:
            warn(f"{where}: read as {what}. If not, put their unit in the header.")
            return (times - low) / per_day
    return None
