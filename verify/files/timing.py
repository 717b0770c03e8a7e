"""The time in a table: which columns hold it, and what their numbers count."""

import re

import numpy as np
import pandas as pd

from ...symbolic.names import Array, listing, unknown
from ...symbolic.support.errors import DataError, ModelError, warn
from ...symbolic.units import convert, is_unit
from ..signals import spelt_like
from .columns import Column
from .stamps import Stamps, is_clock, is_date
from .table import Layout, Source, is_value

_DATED = r"date|datum|fecha|data|(?:date|datum)[ _/-]*(?:time|zeit|uhrzeit)|time[ _]?stamp"
_TIMED = re.compile(
    rf"(?:t|time|zeit|uhrzeit|zeitstempel|temps|tiempo|tempo|tijd|tid|elapsed|tage?|{_DATED})"
    r"(?:[ _](d|days?|h|hours?|min|minutes?|s|seconds?|utc|local))?"
    r"|(days?|hours?|minutes?|seconds?)",
    re.IGNORECASE,
)
# The ranges in which a number counts from some epoch, and how many of it make a day.
_EPOCHS = {
    "spreadsheet dates": (3e4, 6e4, 1.0),
    "Unix seconds": (6e8, 4e9, 86400.0),
    "Unix milliseconds": (6e11, 4e12, 864e5),
}


class Clock:
    """``columns`` holds the column of the time, or those of the date and the time of day."""

    def __init__(self, source: Source, layout: Layout, names: list[str], time: str | None) -> None:
        self.source, self.layout, self.names = source, layout, names
        kinds = [self._kind(j) for j in range(len(names))]
        if time is None:
            first = self._guess(kinds)
        elif match := spelt_like(time, names):
            first = names.index(match)
        else:
            raise DataError(f"{source.path}: {unknown(time, names, 'column')}")
        self.kind = kinds[first]
        self.dated = self.kind in ("date", "clock")
        whole = any(":" in cell.removesuffix("00:00:00") for cell in self._sample(first))
        split = self.kind == "date" and not whole and "clock" in kinds
        self.columns = [first, kinds.index("clock")] if split else [first]

    def _sample(self, j: int) -> list[str]:
        rows = self.source.rows[self.layout.start :][:200]
        return [row[j] for row in rows if j < len(row) and row[j]]

    def _kind(self, j: int) -> str | None:
        cells, tests = self._sample(j), {"date": is_date, "clock": is_clock, "number": is_value}
        return next(
            (k for k, test in tests.items() if 2 * sum(map(test, cells)) > len(cells)), None
        )

    def _guess(self, kinds: list[str | None]) -> int:
        """Take dates, then a name that means time, then a first column that rises from zero."""
        names, path = self.names, self.source.path
        if "date" in kinds:
            return kinds.index("date")
        named = [j for j, name in enumerate(names) if _TIMED.fullmatch(name) and kinds[j]]
        for j in named:
            if j == 0 or names[j] != "T":  # which may be a temperature
                return j
        first = named[0] if named else next((j for j, kind in enumerate(kinds) if kind), 0)
        if kinds[first] == "clock" or self.layout.names is None:
            return first
        cells = pd.Series(self._sample(first), dtype=str).str.replace(",", ".")
        values = pd.to_numeric(cells, errors="coerce").dropna().to_numpy()
        if not len(values) or values[0] != 0 or (np.diff(values) <= 0).any():
            raise DataError(
                f"{path} has no column that is clearly the time, among {listing(names)}. "
                "Name it with --time (time= in Python)."
            )
        if not named:
            warn(f"{path}: the column {names[first]!r} is taken for the time.")
        return first

    def start(self, decimal: str, date_order: str | None, timezone: str | None) -> None:
        path, first = self.source.path, self.columns[0]
        self._stamps = Stamps(str(path), date_order, timezone)
        where = f"{path}, column {self.names[first]!r}"
        self._numbers = Column(where, decimal, self.layout.units[first])

    def add(self, chunk: pd.DataFrame) -> None:
        if not self.dated:
            self._numbers.add(chunk[self.columns[0]])
            return
        parts = [chunk[j] for j in self.columns]
        if self.source.frame is not None:
            parts = [part.map(str, na_action="ignore").astype(object) for part in parts]
        text = parts[0]
        if len(parts) > 1:
            text = text.str.strip().str.removesuffix(" 00:00:00") + " " + parts[1]
        self._stamps.add("2000-01-01 " + text if self.kind == "clock" else text)

    def times(self) -> tuple[Array, str | None]:
        """Return days, or plain numbers and None if the file does not say what they count."""
        if self.dated:
            return self._stamps.days(), "d"
        column, title = self._numbers, _TIMED.fullmatch(self.names[self.columns[0]])
        times, unit = column.values(), column.unit or (title and (title[1] or title[2]))
        if not np.isfinite(times).any():
            raise DataError(f"{column.where} holds no times.")
        if unit and unit.lower() not in ("utc", "local"):
            try:
                return convert(times, unit.lower() if is_unit(unit.lower()) else unit, "d"), "d"
            except ModelError as error:
                raise DataError(f"{column.where}: {error}") from None
        low, high = np.nanmin(times), np.nanmax(times)
        if any(1.9 * size < low <= high < 2.1 * size for size in (1e7, 1e11, 1e13)):  # 20240312
            digits = pd.Series(times).map("{:.0f}".format).str.ljust(14, "0")
            stamps = pd.to_datetime(digits, format="%Y%m%d%H%M%S", errors="coerce")
            if stamps.notna().sum() == np.isfinite(times).sum():
                return ((stamps - stamps.min()) / pd.Timedelta(days=1)).to_numpy(), "d"
        for what, (least, most, day) in _EPOCHS.items():
            if least < low <= high < most:
                warn(f"{column.where}: read as {what}. If not, put their unit in the header.")
                return (times - low) / day, "d"
        return times, None
