"""Power series of an expression about a point where it reads 0/0, by arithmetic on coefficients.

sympy's own ``series`` may never end, and takes a remainder of 1e-16 for a pole.
"""

import math
import random
from collections.abc import Callable
from functools import cache, lru_cache, reduce
from itertools import islice
from typing import NamedTuple

import sympy as sp

from .elementary import in_elementary_terms

DEGREE = 8
# The series is used while the argument of each function moves by less than this. Up to there the
# terms left out are below 1e-15, and beyond it the formula's slope loses at most four digits.
RADIUS = sp.Rational(1, 50)
_SPARE = 4  # further terms that are carried, since each 0/0 uses some up
_CANCELLED = 1e-13  # of its terms; a sum this small is the rounding of the user's constants
_MOST_PARTS = 200  # of a formula; the work grows with it

_TERMS = DEGREE + _SPARE + 1

_DIRECT = (sp.exp, sp.sin, sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh)
_INVERSE = (sp.asin, sp.acos, sp.atan, sp.asinh, sp.acosh, sp.atanh)


class NoSeriesError(Exception):
    """The expression has a pole or a branch point, or is too large."""


class Expansion(NamedTuple):
    """``Σ coefficients[k] hᵏ``. It holds to rounding while ``Σ |weight hᵏ| < 1`` over ``reach``.

    With no ``reach`` it holds everywhere if ``exact``, and otherwise only at the point.
    """

    coefficients: tuple[sp.Expr, ...]
    reach: tuple[tuple[sp.Expr, int], ...]
    exact: bool


class _Series(NamedTuple):
    """The terms that are not zero, by power. All below the power ``end`` are known."""

    terms: dict[int, sp.Expr]
    end: int

    @property
    def lead(self) -> int:
        return min(self.terms, default=self.end)


@lru_cache(maxsize=4096)
def _probe(e: sp.Expr) -> tuple[complex, float]:
    """Return the value at a fixed, arbitrary point, and what it would be if no terms cancelled."""
    if e.is_Symbol:
        value = random.Random(e.name).uniform(0.5, 1.5)
        return value, value
    if e.is_Add or e.is_Mul:
        values, sizes = zip(*map(_probe, e.args))
        return (sum(values), sum(sizes)) if e.is_Add else (math.prod(values), math.prod(sizes))
    try:
        if e.is_Pow:
            number = _probe(e.base)[0] ** _probe(e.exp)[0]
        else:
            number = complex(e.xreplace({s: sp.Float(_probe(s)[0]) for s in e.free_symbols}))
        return number, abs(number)
    except (TypeError, ValueError, ArithmeticError):
        return math.nan, math.nan


def agree(a: sp.Expr, b: sp.Expr) -> bool:
    """Say whether two expressions are the same, but for rounding."""
    return _total([a, -b]) == 0


def _total(terms: list[sp.Expr]) -> sp.Expr:
    """Return the sum, which is exactly zero if only rounding is left of it."""
    values, sizes = [_probe(term)[0] for term in terms], [_probe(term)[1] for term in terms]
    if abs(sum(values)) <= _CANCELLED * sum(sizes) and 0 < sum(sizes) < math.inf:
        return sp.S.Zero
    return sp.Add(*terms)


def _collected(parts: list[tuple[int, sp.Expr]], end: int) -> _Series:
    end = min(end, min((k for k, term in parts if term != 0), default=end) + _TERMS)
    powers = sorted({k for k, _ in parts if k < end})
    sums = {k: _total([term for j, term in parts if j == k]) for k in powers}
    return _Series({k: term for k, term in sums.items() if term != 0}, end)


def _constant(value: sp.Expr) -> _Series:
    return _collected([(0, value)], _TERMS)


def _add(*series: _Series) -> _Series:
    return _collected(
        [part for s in series for part in s.terms.items()], min(s.end for s in series)
    )


def _multiply(a: _Series, b: _Series) -> _Series:
    end = min(a.end + b.lead, b.end + a.lead)
    parts = [(i + j, p * q) for i, p in a.terms.items() for j, q in b.terms.items() if i + j < end]
    return _collected(parts, end)


def _compose(coefficient: Callable[[int], sp.Expr], step: _Series) -> _Series:
    """Return ``Σ coefficient(k) stepᵏ``, for a step that is zero at the point."""
    parts, power = [(0, coefficient(0))], step
    for k in range(1, step.end):
        if power.lead >= step.end:
            break
        factor = coefficient(k)
        parts += [(j, factor * term) for j, term in power.terms.items()]
        power = _multiply(power, step)
    return _collected(parts, step.end)


def _taylor(function: type, order: int, at: sp.Expr) -> sp.Expr:
    """Return a Taylor coefficient of one of the direct functions."""
    if function in (sp.tan, sp.tanh):
        t = sp.Dummy()
        slope, result = sp.Poly(1 + t**2 if function is sp.tan else 1 - t**2), sp.Poly(t)
        for _ in range(order):
            result = result.diff() * slope
        return result.as_expr().xreplace({t: function(at)}) / math.factorial(order)
    cycles = {
        sp.exp: [sp.exp],
        sp.sin: [sp.sin, sp.cos],
        sp.cos: [sp.cos, sp.sin],
        sp.sinh: [sp.sinh, sp.cosh],
        sp.cosh: [sp.cosh, sp.sinh],
    }
    signs = {sp.sin: (1, 1, -1, -1), sp.cos: (1, -1, -1, 1)}.get(function, (1, 1, 1, 1))
    cycle = cycles[function]
    return signs[order % 4] * cycle[order % len(cycle)](at) / math.factorial(order)


class _Expander:
    def __init__(self, name: str, point: sp.Expr, direction: sp.Expr) -> None:
        self.name = name
        self.variable = _collected([(0, point), (1, direction)], _TERMS + 1)
        self.reach: dict[tuple[sp.Expr, int], None] = {}
        self._done: dict[sp.Basic, _Series] = {}

    def series(self, e: sp.Expr) -> _Series:
        if e not in self._done:
            self._done[e] = self._convert(e)
        return self._done[e]

    def _convert(self, e: sp.Expr) -> _Series:
        if all(symbol.name != self.name for symbol in e.free_symbols):
            return _constant(e)
        if e.is_Symbol:
            return self.variable
        if e.is_Add:
            return _add(*map(self.series, e.args))
        if e.is_Mul:
            return reduce(_multiply, map(self.series, e.args))
        if e.is_Pow:
            if any(symbol.name == self.name for symbol in e.exp.free_symbols):
                return self._function(sp.exp, e.exp * sp.log(e.base))
            return self._power(self.series(e.base), e.exp)
        if (plain := in_elementary_terms(e, quotients=True)) is not None:
            return self.series(plain)
        if isinstance(e, sp.log):
            return self._logarithm(self.series(e.args[0]))
        if isinstance(e, _DIRECT):
            return self._function(e.func, e.args[0])
        if isinstance(e, _INVERSE):
            return self._inverse(e)
        if isinstance(e, sp.Abs | sp.sign) and self._is_zero(e.args[0]):
            inner = self.series(e.args[0])
            sign = _constant(sp.sign(inner.terms.get(inner.lead, 0)))
            self._limit(self._relative(inner))
            return _multiply(sign, inner) if isinstance(e, sp.Abs) else sign
        # Anything else stays as it is, within the coefficients. That is exact, unless it is itself
        # the zero of a quotient, and then the coefficients read 0/0 and give no slope.
        return _constant(e)

    def _is_zero(self, e: sp.Expr) -> bool:
        return self.series(e).lead > 0

    def _limit(self, step: _Series, scale: sp.Expr = sp.S.One) -> None:
        """Note that the series holds only while the first terms of this step are small."""
        for k in sorted(step.terms)[:2]:
            self.reach[scale * step.terms[k] / RADIUS**k, k] = None

    def _relative(self, s: _Series) -> _Series:
        """Return r in ``s = first term * (1 + r)``."""
        if not s.terms:
            raise NoSeriesError
        first = s.terms[s.lead]
        rest = {k - s.lead: term / first for k, term in s.terms.items() if k > s.lead}
        return _Series(rest, s.end - s.lead)

    def _function(self, function: type, argument: sp.Expr) -> _Series:
        inner = self.series(argument)
        if inner.lead < 0 or inner.end < 1:
            raise NoSeriesError
        at = inner.terms.get(0, sp.S.Zero)
        step = _Series({k: term for k, term in inner.terms.items() if k}, inner.end)
        self._limit(step)
        return _compose(lambda k: _taylor(function, k, at), step)

    def _inverse(self, e: sp.Function) -> _Series:
        """Integrate the series of its slope, which is algebraic."""
        inner = self.series(e.args[0])
        if inner.lead < 0:
            raise NoSeriesError
        rate = _Series({k - 1: k * term for k, term in inner.terms.items() if k}, inner.end - 1)
        slope = _multiply(self.series(e.fdiff()), rate)
        parts = [(k + 1, term / (k + 1)) for k, term in slope.terms.items()]
        return _collected([(0, e.func(inner.terms.get(0, 0))), *parts], slope.end + 1)

    def _logarithm(self, inner: _Series) -> _Series:
        if inner.lead:
            raise NoSeriesError
        step = self._relative(inner)
        self._limit(step)
        at = sp.S.Zero if agree(inner.terms[0], sp.S.One) else sp.log(inner.terms[0])
        return _compose(lambda k: sp.Rational((-1) ** (k + 1), k) if k else at, step)

    def _power(self, base: _Series, exponent: sp.Expr) -> _Series:
        if exponent.is_Float and (2 * float(exponent)).is_integer():
            exponent = sp.Rational(exponent)
        if exponent.is_Integer and 0 < exponent <= _SPARE:
            return reduce(_multiply, [base] * int(exponent))
        step, shift = self._relative(base), base.lead * exponent
        if not shift.is_Integer:
            raise NoSeriesError
        self._limit(step)
        self._limit(step, exponent)
        if shift > DEGREE:  # too high a power to show in the series, so its own size limits it
            self.reach[1 / RADIUS, 1] = None
        first = base.terms[base.lead] ** exponent
        whole = _compose(
            lambda k: first * sp.Mul(*[(exponent - j) / (j + 1) for j in range(k)]), step
        )
        return _collected(
            [(k + int(shift), c) for k, c in whole.terms.items()], whole.end + int(shift)
        )


@lru_cache(maxsize=256)
def expansion(e: sp.Expr, name: str, point: sp.Expr, direction: sp.Expr) -> Expansion | None:
    """Return the series in h ≥ 0, with ``point + direction h`` for the variable, or None."""
    if sum(1 for _ in islice(sp.preorder_traversal(e), _MOST_PARTS + 1)) > _MOST_PARTS:
        return None
    expander = _Expander(name, point, direction)
    # A factor that is neither zero nor singular there needs no series, and stays as it is.
    aside, rest = sp.sift(
        sp.Mul.make_args(e),
        lambda factor: not any(is_singular(f, name, point) for f in (factor, 1 / factor)),
        binary=True,
    )
    try:
        found = reduce(_multiply, map(expander.series, rest), _constant(sp.Mul(*aside)))
    except NoSeriesError:
        return None
    coefficients = tuple(found.terms.get(k, sp.S.Zero) for k in range(min(found.end, DEGREE + 1)))
    unreal = (sp.I, sp.nan, sp.zoo, sp.oo, -sp.oo)
    if found.lead < 0 or found.end < 3 or any(c.has(*unreal) for c in coefficients[:3]):
        return None
    if found.end <= DEGREE:  # with terms missing, it is accurate only at the point itself
        return Expansion(coefficients, reach=(), exact=False)
    exact = not expander.reach and max(found.terms, default=0) <= DEGREE
    return Expansion(coefficients, tuple(expander.reach), exact)


def is_singular(e: sp.Expr, name: str, point: sp.Expr) -> bool:
    """Say whether an expression divides by zero, or takes the logarithm of it, at the point."""

    @cache
    def at(part: sp.Basic) -> sp.Basic:
        if part.is_Symbol:
            return point if part.name == name else part
        if not part.args or isinstance(part, sp.Piecewise):
            return part
        if (plain := in_elementary_terms(part)) is not None:
            return at(plain)
        args = [at(arg) for arg in part.args]
        if isinstance(part, sp.log) and agree(args[0], sp.S.One):
            return sp.S.Zero
        if isinstance(part, sp.Min | sp.Max) and not all(arg.is_number for arg in args):
            return part.func(*args, evaluate=False)  # sympy would try to order them, slowly
        value = _total(args) if part.is_Add else part.func(*args)
        if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
            raise NoSeriesError
        return value

    try:
        at(e)
    except NoSeriesError:
        return True
    except ValueError:  # Min or Max of what is not real there
        return False
    return False
