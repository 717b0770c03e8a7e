"""A column of time stamps, with the order of day and month told from the whole file."""

import re

import numpy as np
import pandas as pd

from ...symbolic.names import Array
from ...symbolic.support.errors import DataError, warn
from .cells import tidy
from .date_formats import ISO, ORDERS, as_numeric, formats_of, has_zone, is_date

MISSING = np.iinfo(np.int64).min  # pandas' NaT, as an integer
DAY = 86_400e6  # stamps are counted in microseconds

_YEAR_ONE = np.datetime64("0001-01-01", "us").astype(np.int64)
_EXAMPLES = 20  # cells that are asked for a format before the slower respelling takes over
_ZONE_SAMPLES = 50  # cells of each format and chunk that are searched for a time zone
_SHORTEST_ISO = len("20240312")  # pandas would also take a bare year, or a number
_LEAP_OF_A_YEAR = 360  # days; under a wrong order, the next day reads as the next year

Readings = dict[str, Array]  # the same stamps under each order, with MISSING where it fails


class Stamps:
    """Collects a column chunk by chunk, under every order that is still possible."""

    def __init__(self, where: str, order: str | None, timezone: str | None) -> None:
        if order is not None and order not in ORDERS:
            raise DataError(f"the date order is one of {', '.join(ORDERS)}, not {order!r}.")
        self.where = where
        self.timezone = timezone
        self.chunks: dict[str, list[Array]] = {name: [] for name in ([order] if order else ORDERS)}
        self.zoned: set[bool] = set()  # whether stamps with a zone were seen, and stamps without
        self.example = ""  # the first stamp that was read

    def add(self, text: pd.Series) -> None:
        """Append the next cells, which are indexed by line. One that is no date has no time."""
        readings = {order: np.full(len(text), MISSING) for order in self.chunks}
        # Plain numeric stamps are parsed all at once. Only the others are respelt one by one.
        cells = text.reset_index(drop=True).dropna()
        others = self._parse(cells, readings, most_examples=_EXAMPLES).map(tidy)
        dates = others[others.map(is_date).astype(bool)]
        respelt = dates.map(lambda stamp: as_numeric(stamp).replace(" 24:00", " 00:00"))
        invalid = self._parse(respelt, readings, most_examples=len(respelt))
        if len(invalid):
            raise DataError(f"{self._place(text, invalid.index[0])} is not a valid date.")

        is_read = np.any([stamps != MISSING for stamps in readings.values()], axis=0)
        if len(dates):  # 24:00 was read as 00:00, and is the end of its day
            at_end_of_day = dates.index[dates.str.contains(" 24:00|T24:00").astype(bool)]
            for stamps in readings.values():
                stamps[at_end_of_day] += int(DAY)
        for order, stamps in readings.items():
            misfits = is_read & (stamps == MISSING)
            if not misfits.any():
                self.chunks[order].append(stamps)
            elif len(self.chunks) > 1:
                del self.chunks[order]
            else:
                raise DataError(
                    f"{self._place(text, int(np.argmax(misfits)))} does not have the order "
                    "of day and month that other lines have."
                )

    def _place(self, text: pd.Series, row: int) -> str:
        return f"{self.where}, line {text.index[row]}: {text.iloc[row]!r}"

    def _parse(self, cells: pd.Series, readings: Readings, most_examples: int) -> pd.Series:
        """Try the formats of the first cells on all of them, and return the cells left over."""
        tried = []
        while True:
            candidates = map(formats_of, cells.head(most_examples))
            formats = next((each for each in candidates if each and each not in tried), None)
            if formats is None:
                return cells
            tried.append(formats)
            is_read = _read_into(readings, cells, formats)
            if is_read.any():
                read = cells[is_read]
                self.example = self.example or read.iloc[0]
                sample = read.iloc[:: max(len(read) // _ZONE_SAMPLES, 1)]
                self.zoned |= {has_zone(stamp) for stamp in sample}
            cells = cells[~is_read]

    def microseconds(self) -> Array:
        """Return each stamp's count since 1970, with MISSING for a row that has none."""
        if len(self.zoned) > 1:
            raise DataError(f"{self.where}: some time stamps have a time zone and some have none.")
        readings = {order: np.concatenate(parts) for order, parts in self.chunks.items()}
        stamps = readings[self._order(readings)]
        good = stamps != MISSING
        if self.timezone and self.zoned == {False}:
            stamps[good] = self._localised(stamps[good])
        return stamps

    def _order(self, readings: Readings) -> str:
        """Choose among the orders under which every stamp is a valid date."""
        times = {order: stamps[stamps != MISSING] for order, stamps in readings.items()}
        first, *others = times
        if not len(times[first]):
            raise DataError(f"{self.where}: no time stamp can be read.")
        if re.match(r"\d\d?\.\d\d?\.", self.example) and "dmy" in times:
            return "dmy"  # nobody puts the month first with dots
        elapsed = times[first] - times[first][0]
        if all(np.array_equal(times[order] - times[order][0], elapsed) for order in others):
            return first  # the order makes no difference

        longest_gap = {
            order: np.diff(np.unique(stamps)).max(initial=0) / DAY
            for order, stamps in times.items()
        }
        likely = [order for order in times if longest_gap[order] < _LEAP_OF_A_YEAR] or list(times)
        if len(likely) == 1:
            return likely[0]
        # Stamps less than a day apart that run on through midnight settle it: other orders leap.
        gapless = [order for order in likely if longest_gap[order] < 1]
        if len(gapless) == 1:
            order = gapless[0]
            warn(f"{self.where}: dates are read {ORDERS[order]}, the only order without gaps.")
            return order
        raise DataError(
            f"{self.where}: dates such as {self.example!r} may be "
            f"{' or '.join(ORDERS[order] for order in likely)}. State which with --date-order "
            f"{' or '.join(likely)} (date_order= in Python)."
        )

    def _localised(self, stamps: Array) -> Array:
        """Return local stamps in UTC. An hour that stands twice is told by the order of rows."""
        index = pd.DatetimeIndex(stamps.view("datetime64[us]"))
        try:
            return index.tz_localize(self.timezone, ambiguous="infer").as_unit("us").asi8
        except Exception as error:  # the kinds differ between versions of pandas
            raise DataError(f"{self.where}, in the time zone {self.timezone!r}: {error}") from None


def _read_into(readings: Readings, cells: pd.Series, formats: dict[str, str]) -> Array:
    """Fill in the stamps that fit each order's format, and return which cells fit any."""
    is_read = np.zeros(len(cells), dtype=bool)
    for pattern in {formats[order] for order in readings}:  # orders may share one
        parsed = pd.to_datetime(cells, format=pattern, errors="coerce", utc=True)
        stamps = parsed.dt.as_unit("us").array.asi8
        fits = stamps >= _YEAR_ONE  # MISSING is less
        if pattern == ISO:
            fits &= (cells.str.len() >= _SHORTEST_ISO).to_numpy()
        for order in readings:
            if formats[order] == pattern:
                readings[order][cells.index[fits]] = stamps[fits]
        is_read |= fits
    return is_read
