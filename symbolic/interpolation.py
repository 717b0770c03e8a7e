"""The formulas of a table along one axis, for symbolic results and generated code alike.

Each is written about the table's nearest point, with one term for either side of it. So the value
at a point is exact, and the slope there is the mean of the two sides, as on any other kink.
"""

from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

_TINY_SLOPE = 1e-30  # stands for zero in a divisor, and fits single precision


class Neighbourhood(NamedTuple):
    """A table near one point. Each function takes the number of points from there, as -1 or 2.

    Beyond the ends of the table, the last value and the last width repeat.
    """

    offset: sp.Expr  # from the point to where the table is read
    value: Callable[[int], sp.Expr]
    width: Callable[[int], sp.Expr]  # of the interval that starts at a point
    is_first: Callable[[int], sp.Expr]  # one or zero
    is_last: Callable[[int], sp.Expr]

    def chord(self, j: int) -> sp.Expr:
        """Return the slope of the straight line from point j to the next."""
        return (self.value(j + 1) - self.value(j)) / self.width(j)


def interpolate(near: Neighbourhood, smooth: bool) -> sp.Expr:
    """Return the table's value. A smooth one needs three points."""
    behind, ahead = _least(near.offset, 0), _most(near.offset, 0)
    if not smooth:
        return near.value(0) + near.chord(-1) * behind + near.chord(0) * ahead
    here = _slope(near, 0)
    left = _cubic(behind, -near.width(-1), near.chord(-1), here, _slope(near, -1))
    right = _cubic(ahead, near.width(0), near.chord(0), here, _slope(near, 1))
    return near.value(0) + (1 - near.is_first(0)) * left + (1 - near.is_last(0)) * right


def _cubic(d: sp.Expr, width: sp.Expr, chord: sp.Expr, start: sp.Expr, end: sp.Expr) -> sp.Expr:
    """Return the rise over d of Hermite's cubic with the slopes ``start`` and ``end``."""
    share = d / width
    return d * (start + share * (3 * chord - 2 * start - end + share * (start + end - 2 * chord)))


def _slope(near: Neighbourhood, j: int) -> sp.Expr:
    """Return the slope at point j that keeps the cubics on both sides monotone."""
    before, after = near.chord(j - 1), near.chord(j)
    # A weighted harmonic mean of the two chords, which is zero if their signs differ.
    weight_before = near.width(j - 1) + 2 * near.width(j)
    weight_after = 2 * near.width(j - 1) + near.width(j)
    product = (before * abs(after) + abs(before) * after) / 2
    spread = _most(weight_before * abs(after) + weight_after * abs(before), _TINY_SLOPE)
    inner = (weight_before + weight_after) * product / spread
    # At an end one chord is zero, and so is that mean.
    first = _end_slope(after, near.chord(j + 1), near.width(j), near.width(j + 1))
    last = _end_slope(before, near.chord(j - 2), near.width(j - 1), near.width(j - 2))
    return inner + near.is_first(j) * first + near.is_last(j) * last


def _end_slope(chord: sp.Expr, inner: sp.Expr, width: sp.Expr, inner_width: sp.Expr) -> sp.Expr:
    """Return the slope of the parabola through three points, kept within 0 to 3 chords."""
    slope = chord + (chord - inner) * width / (width + inner_width)
    return _most(_least(3 * chord, 0), _least(slope, _most(3 * chord, 0)))


def _least(a: sp.Expr, b: sp.Expr | float) -> sp.Expr:
    return sp.Min(a, b, evaluate=not sp.Tuple(a, b).free_symbols)  # sympy orders symbols slowly


def _most(a: sp.Expr, b: sp.Expr | float) -> sp.Expr:
    return sp.Max(a, b, evaluate=not sp.Tuple(a, b).free_symbols)
