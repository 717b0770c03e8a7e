"""Where values lie along an axis, and which of them get a tick."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...names import Array
from .chart import Axis

_MARGIN = 0.05  # of the data's range, on either side
_FLAT = 1e-13  # of the values: a range below this is rounding
_LARGEST = 1e300  # so that a range does not overflow
_ROUND_STEPS = (1, 2, 2.5, 5, 10)
_ROUND_ANGLES = (1, 1.5, 3, 4.5, 9, 15)
_PLAIN = (1e-4, 1e6)  # between these, a number is written without an exponent
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Scale:
    """An axis whose ends are chosen to hold these values, where it does not give them."""

    def __init__(self, axis: Axis, values: Sequence[ArrayLike]) -> None:
        self.axis = axis
        shown = self._warped(np.concatenate([np.empty(0), *map(np.ravel, values)]))
        shown = shown[np.abs(shown) < _LARGEST]
        low, high = (float(shown.min()), float(shown.max())) if len(shown) else (0.0, 1.0)
        if high - low <= max(_FLAT * abs(high), 1 / _LARGEST):
            margin = _MARGIN * (abs(high) if abs(high) > 1 / _LARGEST else 1.0)
        else:
            margin = _MARGIN * (high - low)
        self.low = low - margin if axis.low is None else float(self._warped(axis.low))
        self.high = high + margin if axis.high is None else float(self._warped(axis.high))
        if not self.low < self.high:  # all the data lie beyond the one end that is given
            self.high = self.low + max(abs(self.low), 1.0)

    @np.errstate(all="ignore")
    def _warped(self, values: ArrayLike) -> Array:
        values = np.asarray(values, dtype=float)
        if self.axis.scale == "log":
            return np.log10(values)
        if self.axis.scale == "symlog":
            size = np.abs(values) / self.axis.linear_within
            return np.sign(values) * np.where(size < 1, size, 1 + np.log10(size))
        return values

    @np.errstate(all="ignore")
    def shares(self, values: ArrayLike) -> Array:
        """Return 0 at the low end and 1 at the high one."""
        return (self._warped(values) - self.low) / (self.high - self.low)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Return each tick's share of the axis, and its text."""
        span = self.high - self.low
        if self.axis.scale in ("log", "symlog"):
            places = self._multiples(math.ceil(span / most))
            texts = [self._decade(round(place)) for place in places]
            if self.axis.scale == "log" and len(places) < 2:  # less than two decades are in view
                linear = Scale(Axis(low=10**self.low, high=10**self.high), [])
                values = linear._multiples(step := linear._step(most))
                places, texts = np.log10(values).tolist(), _numbers(values, step)
        else:
            places = self._multiples(step := self._step(most))
            texts = _numbers(places, step)
        return [((place - self.low) / span, text) for place, text in zip(places, texts)]

    def _step(self, most: int) -> float:
        least = (self.high - self.low) / most
        decade = 10.0 ** math.floor(math.log10(least))
        steps = _ROUND_ANGLES if self.axis.scale == "degrees" else _ROUND_STEPS
        return next(step * decade for step in steps if step * decade >= least)

    def _multiples(self, step: float) -> list[float]:
        first, last = math.ceil(self.low / step), math.floor(self.high / step)
        return [k * step for k in range(first, last + 1)]

    def _decade(self, place: int) -> str:
        if self.axis.scale == "log":
            return _power_of_ten(place)
        if place == 0:
            return "0"
        power = abs(place) - 1 + round(math.log10(self.axis.linear_within))
        return ("−" if place < 0 else "") + _power_of_ten(power)


def _power_of_ten(power: int) -> str:
    return "10" + str(power).translate(_RAISED)


def _numbers(values: Sequence[float], step: float) -> list[str]:
    """Write multiples of a step, all with the digits that it needs."""
    digits, _, exponent = f"{step:.1e}".partition("e")
    last_digit = int(exponent) - (not digits.endswith("0"))
    largest = max(map(abs, values), default=0.0) or 1.0
    if _PLAIN[0] <= largest < _PLAIN[1]:
        texts = [f"{value + 0.0:.{max(-last_digit, 0)}f}" for value in values]
    else:
        significant = max(math.floor(math.log10(largest)) - last_digit + 1, 1)
        texts = [f"{value + 0.0:.{significant}g}" for value in values]
    return [text.replace("-", "−") for text in texts]
