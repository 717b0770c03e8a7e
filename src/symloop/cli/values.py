"""Reading the values of ``--set``, ``--column`` and ``--vary``. No text is ever evaluated."""

import math
import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..symbolic.support.errors import DataError

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen


class _Span(NamedTuple):
    """``LOW:HIGH:COUNT``: evenly spaced values, with both ends."""

    low: float
    high: float
    points: int


def assignments(items: list[str], flag: str, form: str) -> dict[str, str]:
    """Split each ``NAME=TEXT`` of a repeated option. ``flag`` and ``form`` are for the errors."""
    found: dict[str, str] = {}
    for item in items:
        name, equals, text = (part.strip() for part in item.rpartition("="))
        if not (name and equals):
            raise DataError(f"{flag} takes {form}, not {item!r}.")
        if name in found and found[name] != text:
            raise DataError(f"{flag} gives {name!r} twice.")
        found[name] = text
    return found


def set_values(items: list[str], flag: str = "--set") -> dict[str, float]:
    """Return the number of each ``--set``, or of each such option."""
    texts = assignments(items, flag, "NAME=VALUE")
    return {name: _number(text, f"{flag} {name}") for name, text in texts.items()}


def varied_values(items: list[str]) -> dict[str, object]:
    """Return the values or the distribution of each ``--vary``, as ``sweep`` takes them."""
    from ..sweeps.samples import require_sample_count  # imports pandas

    texts = assignments(items, "--vary", "NAME=VALUES")
    varied: dict[str, object] = {
        name: _values(text, f"--vary {name}") for name, text in texts.items()
    }
    spans = {name: values for name, values in varied.items() if isinstance(values, _Span)}
    # Count first, so that a huge span is refused before it fills the memory.
    require_sample_count(math.prod(span.points for span in spans.values()))
    for name, span in spans.items():
        varied[name] = np.linspace(span.low, span.high, span.points)
    return varied


def _values(text: str, where: str) -> "list[float] | _Span | rv_frozen":
    if call := re.fullmatch(r"(uniform|normal|lognormal)\((.+),(.+)\)", text):
        return _distribution(call, where)
    if span := re.fullmatch(r"(.+):(.+):(.+)", text):
        return _span(span, where)
    return [_number(part, where) for part in text.split(",")]


def _distribution(call: re.Match[str], where: str) -> "rv_frozen":
    """Return ``uniform(LOW,HIGH)``, ``normal(MEAN,SD)`` or ``lognormal(MEDIAN,SIGMA)``."""
    from scipy import stats

    kind = call[1]
    first = _number(call[2], where)
    second = _number(call[3], where)
    if kind == "uniform" and second > first:
        return stats.uniform(loc=first, scale=second - first)
    if kind == "normal" and second > 0:
        return stats.norm(loc=first, scale=second)
    if kind == "lognormal" and first > 0 and second > 0:
        return stats.lognorm(second, scale=first)
    raise DataError(f"{where}: {call.string} has no spread, or a negative one.")


def _span(span: re.Match[str], where: str) -> _Span:
    low, high, points = (_number(part, where) for part in span.groups())
    if not (points.is_integer() and points >= 1):
        raise DataError(f"{where}: the count in {span.string} must be a whole number from 1 up.")
    if not math.isfinite(high - low):
        raise DataError(f"{where}: the ends of {span.string} must be finite.")
    return _Span(low=low, high=high, points=int(points))


def _number(text: str, where: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise DataError(f"{where}: {text!r} is not a number.") from None


def line_range(text: str) -> tuple[int, int | None]:
    """Return the lines of ``--lines FIRST:LAST``. Either may be left out."""
    first, colon, last = text.partition(":")
    if not colon or not all(part.isdecimal() for part in (first, last) if part):
        raise DataError(f"--lines takes FIRST:LAST, such as 20:500 or 20:, not {text!r}.")
    return int(first or 1), int(last) if last else None


def name_list(items: list[str]) -> list[str]:
    """Return the names in options such as ``--estimate a,b``. That in ``K[0,1]`` is no comma."""
    names = (name.strip() for item in items for name in re.split(r",(?!\d+\])", item))
    return [name for name in names if name]
