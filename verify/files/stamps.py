"""Time stamps in any usual spelling, with the order of day and month told from the whole file."""

import re

import numpy as np
import pandas as pd

from ...symbolic.names import Array
from ...symbolic.support.errors import DataError, warn
from .cells import tidy

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
MISSING = np.iinfo(np.int64).min
DAY = 86_400e6  # stamps are counted in microseconds

_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
_DATE = r"\d{1,4}([-./]) ?\d\d?\1 ?\d{1,4}|\d\d?\w{0,2}[-./ ]+[^\W\d]{3,9}[-./, ]+\d{2,4}"
_DATE += r"|[^\W\d]{3,9}\.? \d\d?\w{0,2},? \d{4}|\d{4}[- ][^\W\d]{3,9}[- ]\d\d?"
_DATE += r"|\d{8}(?=T\d)|\d{4}年\d+月\d+日"
_STAMP = re.compile(rf"(?:[^\W\d]{{2,10}}\.?,? )?(?:{_DATE})(?:[T ,_].*)?", re.IGNORECASE)
_ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7}
_ZONES |= {"MDT": -6, "PST": -8, "PDT": -7}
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
    return bool(re.fullmatch(_CLOCK, cell, re.IGNORECASE))


def is_date(cell: str) -> bool:
    return bool(_STAMP.fullmatch(cell))


def is_stamp(cell: str) -> bool:
    return is_clock(cell) or is_date(cell)


def _formats(example: str) -> dict[str, str] | None:
    """Return the format of a stamp under each order, or None if it is not a plain numeric one."""
    if re.fullmatch(r"\d{4}-?\d\d-?\d\d([T ][\d:.]+ ?(Z|[+-][\d:]+)?)?", example):
        return dict.fromkeys(ORDERS, "ISO8601")
    found = re.fullmatch(
        r"(\d+)([-./])\d\d?\2(\d+)(?:([T ])\d\d?:\d\d(:\d\d)?(\.\d+)?( ?[AP]M)?( ?[+-][\d:]+)?)?",
        example,
        re.IGNORECASE,
    )
    if not found:
        return None
    first, mark, last, space, seconds, fraction, half, zone = found.groups()
    clock = f"{space}%{'I' if half else 'H'}:%M" if space else ""
    clock += ":%S" * bool(seconds) + ".%f" * bool(fraction)
    clock += "".join(
        " " * part.startswith(" ") + code for part, code in ((half, "%p"), (zone, "%z")) if part
    )
    if len(first) == 4:
        return dict.fromkeys(ORDERS, f"%Y{mark}%m{mark}%d{clock}")
    year = "%Y" if len(last) == 4 else "%y"
    dates = {"dmy": ("%d", "%m", year), "mdy": ("%m", "%d", year), "ymd": ("%y", "%m", "%d")}
    return {order: mark.join(parts) + clock for order, parts in dates.items()}


def _respelt(text: str) -> str:
    """Rewrite month names, weekdays, zone names and the like in the plain numeric form."""
    text = re.sub(r"[年月]", "-", text).replace("日", "")
    text = re.sub(
        r"(?i)\b([ap])\.m\.?", r"\1m", re.sub(r"(?i)(?<=\d)(st|nd|rd|th)\b| at| Uhr", "", text)
    )
    clock = re.search(rf"(?i)[T ,_]*({_CLOCK}) ?([A-Z]*)([+-]\d[\d:]*)?(?:\[.*\])?$", text)
    date, time = (text[: clock.start()], " " + clock[1].replace(",", ".")) if clock else (text, "")
    if clock and (clock[2] or clock[3]):
        hours = clock[3] or (f"{_ZONES[clock[2]]:+d}" if clock[2] in _ZONES else " unknown zone")
        time += re.sub(r"^(.)(\d\d?)$", lambda m: f"{m[1]}{int(m[2]):02d}:00", hours)
    numbers, words = re.findall(r"\d+", date), re.findall(r"[^\W\d]+", date)
    months = [i + 1 for w in words for i, m in enumerate(_MONTHS) if re.match(m, w, re.IGNORECASE)]
    if len(numbers) == 2 and months:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return f"{year if len(year) == 4 else f'20{year}'}/{months[-1]}/{day}{time}"
    if len(numbers) == 3:
        return re.sub(r"^\D+|(?<=[-./]) ", "", date) + time
    return text


class Stamps:
    """Collects a column chunk by chunk, under every order that is still possible."""

    def __init__(self, where: str, order: str | None, timezone: str | None) -> None:
        if order is not None and order not in ORDERS:
            raise DataError(f"the date order is one of {', '.join(ORDERS)}, not {order!r}.")
        self.where, self.timezone = where, timezone
        self.readings: dict[str, list[Array]] = {k: [] for k in ([order] if order else ORDERS)}
        self.zoned: set[bool] = set()
        self.example = ""

    def add(self, text: pd.Series) -> None:
        found = {order: np.full(len(text), MISSING) for order in self.readings}
        left = text.reset_index(drop=True).dropna()
        left = self._parse(left, found, respelt=False)
        left = left.map(tidy)
        left = left[left.map(is_date).astype(bool)]
        late = left.str.contains(" 24:00|T24:00") if len(left) else left  # the end of the day
        rest = self._parse(
            left.map(_respelt).map(lambda s: s.replace(" 24:00", " 00:00")), found, True
        )
        read = np.any([values != MISSING for values in found.values()], axis=0)
        for i in rest.index[:1]:
            raise DataError(
                f"{self.where}, line {text.index[i]}: {text.iloc[i]!r} is not a valid date."
            )
        for order, values in found.items():
            values[late.index[late.astype(bool)]] += int(DAY)
            lost = read & (values == MISSING)
            if not lost.any():
                self.readings[order].append(values)
            elif len(self.readings) > 1:
                del self.readings[order]
            else:
                i = int(np.argmax(lost))
                raise DataError(
                    f"{self.where}, line {text.index[i]}: {text.iloc[i]!r} does not have the order "
                    "of day and month that other lines have."
                )

    def _parse(self, left: pd.Series, found: dict[str, Array], respelt: bool) -> pd.Series:
        """Try the formats of a few of the cells on all of them, and return those left over."""
        tried = []
        while True:
            examples = left if respelt else left.head(20)
            formats = next((f for f in map(_formats, examples) if f and f not in tried), None)
            if formats is None:
                return left
            tried.append(formats)
            done = np.zeros(len(left), dtype=bool)
            for pattern in {formats[order] for order in found}:
                stamps = pd.to_datetime(left, format=pattern, errors="coerce", utc=True)
                values = stamps.dt.as_unit("us").array.asi8
                good = values != MISSING
                if pattern == "ISO8601":  # pandas would also take a bare year, or a number
                    good &= (left.str.len() >= 8).to_numpy()
                for order in (order for order in found if formats[order] == pattern):
                    found[order][left.index[good]] = values[good]
                done |= good
            if done.any():
                self.example = self.example or left[done].iloc[0]
                ends = left[done].iloc[:: max(done.sum() // 50, 1)]
                self.zoned |= {bool(re.search(r":\d\d(\.\d+)? ?(Z|[+-][\d:]+)$", s)) for s in ends}
            left = left[~done]

    def days(self) -> Array:
        """Return the days since the first stamp, with NaN for a row that has none."""
        if len(self.zoned) > 1:
            raise DataError(f"{self.where}: some time stamps have a time zone and some have none.")
        readings = {k: np.concatenate(parts) for k, parts in self.readings.items()}
        stamps = readings[self._order(readings)]
        good = stamps != MISSING
        if self.timezone and self.zoned == {False}:
            stamps[good] = self._localised(stamps[good])
        return np.where(good, (stamps - stamps[good].min()) / DAY, np.nan)

    def _order(self, readings: dict[str, Array]) -> str:
        times = {k: stamps[stamps != MISSING] for k, stamps in readings.items()}
        if not len(next(iter(times.values()))):
            raise DataError(f"{self.where}: no time stamp can be read.")
        if re.match(r"\d\d?\.\d\d?\.", self.example) and "dmy" in times:
            return "dmy"  # nobody puts the month first with dots
        first, *others = times
        if all(
            np.array_equal(times[k] - times[k][0], times[first] - times[first][0]) for k in others
        ):
            return first
        steps = {k: np.diff(np.unique(stamps)) / DAY for k, stamps in times.items()}
        likely = [k for k in steps if steps[k].max(initial=0) < 360] or list(steps)
        # Readings within a day that run on through midnight settle it; the other order leaps.
        even = [k for k in likely if steps[k].max(initial=0) < 1]
        if len(likely) > 1 and len(even) == 1:
            warn(f"{self.where}: dates are read {ORDERS[even[0]]}, the only order without gaps.")
            return even[0]
        if len(likely) > 1:
            raise DataError(
                f"{self.where}: dates such as {self.example!r} may be "
                f"{' or '.join(ORDERS[k] for k in likely)}. State which with --date-order "
                f"{' or '.join(likely)} (date_order= in Python)."
            )
        return likely[0]

    def _localised(self, stamps: Array) -> Array:
        index = pd.DatetimeIndex(stamps.view("datetime64[us]"))
        try:
            return index.tz_localize(self.timezone, ambiguous="infer").as_unit("us").asi8
        except Exception as error:  # the kinds differ between versions of pandas
            raise DataError(f"{self.where}, in the time zone {self.timezone!r}: {error}") from None
