"""Reading the time of each row, from stamps, clocks, plain numbers or the rows' count."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from ...symbolic.names import Array
from ...symbolic.support.errors import DataError, ModelError, warn
from ...symbolic.units import convert, is_unit
from .cells import seconds_in, tidy
from .columns import Column
from .elapsed import DAY, Elapsed, elapsed_in
from .stamps import DAY as DAY_IN_MICROSECONDS
from .stamps import MISSING, Stamps
from .table import is_comment
from .titles import CLOCK_IN_DIGITS, MINUTES_FIRST, TIME

_ARDUINO = {"millis": "ms", "micros": "us"}
_EPOCH = datetime.datetime(1970, 1, 1)
_HOUR, _CENTURY = 3600, 100
_DISORDER = _HOUR  # a clock that goes back no further has rows out of order
_DISORDER_IN_HOUR = 600  # seconds, about the full hour, within which minutes and seconds pass it
# The ranges in which a number counts from some epoch, how many make a day, and the days at 1970.
_EPOCHS = {
    "spreadsheet dates": (3e4, 6e4, 1.0, 25569),  # 1982 to 2064
    "MATLAB's date numbers": (7.24e5, 7.54e5, 1.0, 719529),  # likewise
    "Unix seconds": (6e8, 4e9, 86400.0, 0),  # 1989 to 2096
    "Unix milliseconds": (6e11, 4e12, 864e5, 0),
    "Unix microseconds": (6e14, 4e15, 864e8, 0),
    "Unix nanoseconds": (6e17, 4e18, 864e11, 0),
}
# Dates of 1900 to 2099 as plain digits: 20240312, then with minutes, then with seconds.
_DIGIT_DATES = ((1.9e7, 2.1e7), (1.9e11, 2.1e11), (1.9e13, 2.1e13))


@dataclass(frozen=True)
class Times:
    """The time of each row, with NaN where it has none."""

    values: Array  # in days, unless they are plain numbers
    meaning: str  # what they were read as, for the user
    written_unit: str | None  # None for plain numbers, which are in the model's unit
    start: datetime.datetime | None = None  # the date of time zero
    is_stamped: bool = False  # by a clock, so that two values at one time are no jump
    is_local: bool = False  # and that clock may have been put back
    are_counted: bool = False  # from the rows, so that each tag has a count of its own

    def since(self, start: datetime.datetime) -> "Times":
        """Return dated times as counted from an earlier start."""
        assert self.start
        shift = (self.start - start) / datetime.timedelta(days=1)
        return replace(self, values=self.values + shift, start=start)


class TimeReader(Protocol):
    """Collects the times of a table, chunk by chunk."""

    def add(self, chunk: pd.DataFrame) -> None: ...

    def times(self) -> Times: ...


class DateReader:
    """Dates: in one column or in parts, and then perhaps the time of day and the zone."""

    def __init__(self, columns: list[int], parts: list[str], stamps: Stamps) -> None:
        self._columns, self._parts, self._stamps = columns, parts, stamps
        self._last_date: str | None = None

    def add(self, chunk: pd.DataFrame) -> None:
        cells = [chunk[j] for j in self._columns]
        if self._parts:
            cells = [_dates_of(cells[: len(self._parts)]), *cells[len(self._parts) :]]
        text, *later = map(_as_text, cells)
        if later and ":" not in str(text.dropna().head(1).tolist()).replace(" 00:00:00", ""):
            # Some tables give the date only on each day's first row.
            text = text.replace("", None).ffill()
            text = text.where(text.notna(), self._last_date).astype(object)
            self._last_date = text.iloc[-1]
            text = text.str.strip().str.removesuffix(" 00:00:00")
        for part in later:
            text = text + " " + part
        self._stamps.add(text)

    def times(self) -> Times:
        stamps = self._stamps.microseconds()
        first = stamps[stamps != MISSING].min()
        return Times(
            values=np.where(stamps != MISSING, (stamps - first) / DAY_IN_MICROSECONDS, np.nan),
            meaning="dates",
            written_unit="d",
            start=_EPOCH + datetime.timedelta(microseconds=int(first)),
            is_stamped=True,
            is_local=self._stamps.zoned == {False} and not self._stamps.timezone,
        )


def _dates_of(parts: list[pd.Series]) -> pd.Series:
    """Return the dates for a year with a month and a day, or with the day of the year."""
    year, *rest = (pd.to_numeric(part, errors="coerce") for part in parts)
    year = year.where(year >= _CENTURY, year + 2000)
    month, day = rest if len(rest) > 1 else (1, 1)
    dates = pd.to_datetime(
        pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce"
    )
    return dates if len(rest) > 1 else dates + pd.to_timedelta(rest[0] - 1, "D")


class SumReader:
    """A time to which other columns add their hours, milliseconds or the like."""

    def __init__(self, base: TimeReader, added: dict[int, tuple[Column, float]]) -> None:
        self._base, self._added = base, added

    def add(self, chunk: pd.DataFrame) -> None:
        self._base.add(chunk)
        for j, (column, _) in self._added.items():
            column.add(chunk[j])

    def times(self) -> Times:
        times = self._base.times()
        values = times.values.copy()
        for column, seconds in self._added.values():
            numbers = column.take_values()
            if seconds == _HOUR and np.nanmax(numbers, initial=0) > DAY / _HOUR:  # as 1430
                numbers = numbers // 100 + numbers % 100 / 60
            values += numbers * seconds / DAY
        if not times.is_stamped or not np.isfinite(values).any():
            return replace(times, values=values)
        first = np.nanmin(values)
        start = times.start and times.start + datetime.timedelta(days=first)
        return replace(times, values=values - first, start=start)


def _as_text(cells: pd.Series) -> pd.Series:
    """Return cells as text. A workbook holds dates as objects."""
    if pd.api.types.infer_dtype(cells) == "string":
        return cells
    return cells.map(str, na_action="ignore").astype(object)


class ClockReader:
    """Elapsed times such as ``0.5 sec`` or ``25:00:00``, or times of day without a date."""

    def __init__(self, column: int, title: str, where: str, has_days: bool) -> None:
        self._column, self._where, self._has_days = column, where, has_days
        self._minutes_first = bool(MINUTES_FIRST.search(title))
        digits = CLOCK_IN_DIGITS.search(title)
        self._digits = len(digits[0]) if digits else 0
        self._is_elapsed = "elapsed" in title.lower()
        self._units: dict[str, None] = {}
        self._parts: list[pd.Series] = []

    def add(self, chunk: pd.DataFrame) -> None:
        codes, distinct = pd.factorize(chunk[self._column].astype(object))
        found = [self._parsed(cell) for cell in distinct]
        self._units |= {each.unit: None for each in found if each and each.unit}
        seconds = np.array([*(each.seconds if each else np.nan for each in found), np.nan])
        self._parts.append(pd.Series(seconds[codes], chunk.index))

    def _parsed(self, cell: object) -> Elapsed | None:
        if isinstance(cell, datetime.timedelta):
            return Elapsed(seconds_in(cell) or 0.0, "s")
        text = tidy(cell)
        if self._digits and text.isdecimal():
            text = ":".join(re.findall("..", text.zfill(self._digits)))
        return Elapsed(0.0, None) if text == "0" else elapsed_in(text, self._minutes_first)

    def times(self) -> Times:
        by_line = pd.concat(self._parts)
        if self._has_days:  # in another column
            return Times(by_line.to_numpy() / DAY, "days and times of day", "d", is_stamped=True)
        if self._units or self._is_elapsed:
            if by_line.max() < _HOUR:  # minutes and seconds start again after an hour
                by_line += _HOUR * (by_line.ffill().diff() < _DISORDER_IN_HOUR - _HOUR).cumsum()
            unit = next(iter(self._units)) if len(self._units) == 1 else "s"
            return Times(by_line.to_numpy() / DAY, "elapsed times", unit)
        seconds = self._through_midnight(by_line.dropna()).reindex(by_line.index).to_numpy()
        return Times((seconds - np.nanmin(seconds)) / DAY, "times of day", "d", is_stamped=True)

    def _through_midnight(self, clock: pd.Series) -> pd.Series:
        """Return the seconds with a day more each time that the clock starts again."""
        steps = np.diff(clock.to_numpy())
        small_falls = (-DAY / 2 < steps) & (steps < 0)
        if small_falls.sum() > max((steps > 0).sum(), 1):  # the newest row comes first
            clock = clock.iloc[::-1]
            steps = np.diff(clock.to_numpy())
        is_unclear = (-DAY / 2 < steps) & (steps < -_DISORDER)
        if is_unclear.any():
            raise DataError(
                f"{self._where}, line {clock.index[np.argmax(is_unclear) + 1]}: the time of day "
                "goes back by hours. It may be the next day, the afternoon or a row out of order. "
                "Add the date, or AM and PM."
            )
        # A late row from before midnight makes a step of nearly a day, and takes that day back.
        days = np.cumsum(
            (steps <= -DAY / 2).astype(int) - (steps > DAY - _DISORDER) * (steps < DAY)
        )
        return clock + DAY * np.r_[0, days]


class NumberReader:
    """Plain numbers: in the header's unit, a code for dates, or the model's own time."""

    def __init__(self, column: int, title: str, numbers: Column) -> None:
        self._column, self._numbers = column, numbers
        found = TIME.fullmatch(title)
        self._unit_in_title = (
            (found["suffix"] or found["unit"] or found["after_in"]) if found else None
        )
        self._unit_in_title = _ARDUINO.get(title.lower(), self._unit_in_title)

    def add(self, chunk: pd.DataFrame) -> None:
        self._numbers.add(chunk[self._column])

    def times(self) -> Times:
        where, numbers = self._numbers.where, self._numbers.take_values()
        if not np.isfinite(numbers).any():
            raise DataError(f"{where} holds no times.")
        unit = self._numbers.unit or self._unit_in_title
        if unit and unit.lower() not in ("utc", "local", "-"):
            return _with_unit(numbers, unit, "elapsed times", where)
        return _coded_dates(numbers, where) or Times(numbers, "the model's own time", None)


class RowCounter:
    """Times for a table that has none: each row is one sample later than the last."""

    def __init__(self, interval: float, unit: str | None, counts_blank_lines: bool) -> None:
        self._interval, self._unit, self._counts_blank_lines = interval, unit, counts_blank_lines
        self._parts: list[Array] = []

    def add(self, chunk: pd.DataFrame) -> None:
        is_sample = chunk.notna().any(axis=1) | self._counts_blank_lines
        if chunk[0].dtype.kind not in "iuf":
            is_sample &= ~chunk[0].map(lambda cell: is_comment([tidy(cell)])).astype(bool)
        self._parts.append(is_sample.to_numpy())

    def times(self) -> Times:
        is_sample = np.concatenate(self._parts)
        times = np.where(is_sample, (np.cumsum(is_sample) - 1) * self._interval, np.nan)
        meaning = f"a sample every {self._interval:g} {self._unit or ''}".strip()
        if self._unit is None:
            return Times(times, meaning, None, are_counted=True)
        return replace(_with_unit(times, self._unit, meaning, "the sample time"), are_counted=True)


def _with_unit(times: Array, unit: str, meaning: str, where: str) -> Times:
    unit = unit.lower() if is_unit(unit.lower()) else unit
    try:
        return Times(convert(times, unit, "d"), meaning, unit)
    except ModelError as error:
        raise DataError(f"{where}: {error}") from None


def _coded_dates(numbers: Array, where: str) -> Times | None:
    """Return the days since the earliest if the numbers stand for dates, and otherwise None."""
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    if any(least < low and high < most for least, most in _DIGIT_DATES):
        digits = pd.Series(numbers).map("{:.0f}".format).str.ljust(len("YYYYmmddHHMMSS"), "0")
        stamps = pd.to_datetime(digits, format="%Y%m%d%H%M%S", errors="coerce")
        if stamps.notna().sum() == np.isfinite(numbers).sum():
            days = ((stamps - stamps.min()) / pd.Timedelta(days=1)).to_numpy()
            return Times(days, "dates in digits", "d", stamps.min().to_pydatetime())
    for what, (least, most, per_day, at_epoch) in _EPOCHS.items():
        if least < low and high < most:
            warn(f"{where}: read as {what}. If not, put their unit in the header.")
            start = _EPOCH + datetime.timedelta(days=low / per_day - at_epoch)
            return Times((numbers - low) / per_day, what, "d", start)
    return None
