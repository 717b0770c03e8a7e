"""Arithmetic on truncated Laurent series whose coefficients are sympy expressions.

A coefficient that cancels must be recognised as zero, or 0/0 would look like a pole. That is
decided in numbers, at one arbitrary point, since simplifying is slow and is fooled by rounding.
"""

import math
import random
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

DEGREE = 8  # of the polynomial that is wanted in the end
SPARE_TERMS = 4  # further terms that are carried, since each 0/0 uses some up
_TERMS = DEGREE + SPARE_TERMS + 1
_CANCELLED = 1e-13  # of its terms; a sum this small is the rounding of the user's constants
_PROBE_RANGE = (0.5, 1.5)  # positive, for roots and logarithms, and near one, so nothing overflows


class Series(NamedTuple):
    """``Σ terms[k] hᵏ + O(h^end)``. Only the terms that are not zero are held."""

    terms: dict[int, sp.Expr]
    end: int

    @property
    def lead(self) -> int:
        """The lowest power: positive at a zero, and negative at a pole."""
        return min(self.terms, default=self.end)


def collect(parts: Sequence[tuple[int, sp.Expr]], end: int) -> Series:
    """Return the series that is the sum of these ``(power, coefficient)``, known below ``end``."""
    lowest = min((power for power, term in parts if term != 0), default=end)
    end = min(end, lowest + _TERMS)
    terms = {}
    for power in sorted({power for power, _ in parts if power < end}):
        coefficient = total([term for k, term in parts if k == power])
        if coefficient != 0:
            terms[power] = coefficient
    return Series(terms, end)


def constant(value: sp.Expr) -> Series:
    """Return the series of a constant."""
    return collect([(0, value)], _TERMS)


def linear(value: sp.Expr, slope: sp.Expr) -> Series:
    """Return the series ``value + slope h``."""
    return collect([(0, value), (1, slope)], _TERMS + 1)


def add(*series: Series) -> Series:
    """Return the sum."""
    parts = [part for one in series for part in one.terms.items()]
    return collect(parts, min(one.end for one in series))


def multiply(a: Series, b: Series) -> Series:
    """Return the Cauchy product."""
    end = min(a.end + b.lead, b.end + a.lead)
    parts = []
    for i, p in a.terms.items():
        parts += [(i + j, p * q) for j, q in b.terms.items() if i + j < end]
    return collect(parts, end)


def compose(coefficient: Callable[[int], sp.Expr], step: Series) -> Series:
    """Return ``Σ coefficient(k) stepᵏ``, for a step that is zero at the point."""
    parts = [(0, coefficient(0))]
    power = step
    for k in range(1, step.end):
        if power.lead >= step.end:
            break
        factor = coefficient(k)
        parts += [(j, factor * term) for j, term in power.terms.items()]
        power = multiply(power, step)
    return collect(parts, step.end)


def agree(a: sp.Expr, b: sp.Expr) -> bool:
    """Whether two expressions are the same, but for rounding."""
    return total([a, -b]) == 0


def total(terms: Sequence[sp.Expr]) -> sp.Expr:
    """Return the sum, which is exactly zero if only rounding is left of it."""
    probes = [_probe(term) for term in terms]
    value = sum(value for value, _ in probes)
    size = sum(size for _, size in probes)
    if abs(value) <= _CANCELLED * size and 0 < size < math.inf:
        return sp.S.Zero
    return sp.Add(*terms)


@lru_cache(maxsize=4096)
def _probe(e: sp.Expr) -> tuple[complex, float]:
    """Return the value at a fixed, arbitrary point, and its size if no terms cancelled."""
    if e.is_Symbol:
        value = random.Random(e.name).uniform(*_PROBE_RANGE)  # seeded by name, so it is repeatable
        return value, value
    if e.is_Add or e.is_Mul:
        values, sizes = zip(*map(_probe, e.args))
        if e.is_Add:
            return sum(values), sum(sizes)
        return math.prod(values), math.prod(sizes)
    try:
        if e.is_Pow:
            number = _probe(e.base)[0] ** _probe(e.exp)[0]
        else:
            number = complex(e.xreplace({s: sp.Float(_probe(s)[0]) for s in e.free_symbols}))
        return number, abs(number)
    except (TypeError, ValueError, ArithmeticError):
        return math.nan, math.nan
