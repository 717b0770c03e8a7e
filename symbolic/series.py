"""Power series of an expression about a point where it reads 0/0, by arithmetic on coefficients.

sympy's own ``series`` may never end, and takes a remainder of 1e-16 for a pole.
"""

import math
from functools import cache, lru_cache, reduce
from itertools import islice
from typing import NamedTuple

import sympy as sp

from .elementary import in_elementary_terms
from .power_series import (
    DEGREE,
    SPARE_TERMS,
    Series,
    add,
    agree,
    collect,
    compose,
    constant,
    linear,
    multiply,
    total,
)

# The series is used while the argument of each function moves by less than this. Up to there the
# terms left out are below 1e-15, and beyond it the formula's slope loses at most four digits.
_RADIUS = sp.Rational(1, 50)
_MOST_PARTS = 200  # of a formula; the work grows with it
_FEWEST_TERMS = 3  # the value, the slope and the curvature
_NOT_FINITE = (sp.nan, sp.zoo, sp.oo, -sp.oo)

_DIRECT = (sp.exp, sp.sin, sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh)
_INVERSE = (sp.asin, sp.acos, sp.atan, sp.asinh, sp.acosh, sp.atanh)
# A function and its derivatives, as (sign, function), up to where they repeat.
_DERIVATIVE_CYCLES = {
    sp.exp: [(1, sp.exp)],
    sp.sin: [(1, sp.sin), (1, sp.cos), (-1, sp.sin), (-1, sp.cos)],
    sp.cos: [(1, sp.cos), (-1, sp.sin), (-1, sp.cos), (1, sp.sin)],
    sp.sinh: [(1, sp.sinh), (1, sp.cosh)],
    sp.cosh: [(1, sp.cosh), (1, sp.sinh)],
}


class Expansion(NamedTuple):
    """``Σ coefficients[k] hᵏ``. It holds to rounding while ``Σ |weight hᵏ| < 1`` over ``reach``.

    With no ``reach`` it holds everywhere if ``exact``, and otherwise only at the point.
    """

    coefficients: tuple[sp.Expr, ...]
    reach: tuple[tuple[sp.Expr, int], ...]  # each (weight, k)
    exact: bool


class _SingularError(Exception):
    """The expression has a pole or a branch point."""


@lru_cache(maxsize=256)
def expansion(e: sp.Expr, name: str, point: sp.Expr, direction: sp.Expr) -> Expansion | None:
    """Return the series in h ≥ 0, with ``point + direction h`` for the variable ``name``.

    Return None if the expression has a pole or a branch point there, or is too large.
    """
    parts = list(islice(sp.preorder_traversal(e), _MOST_PARTS + 1))
    if len(parts) > _MOST_PARTS:
        return None

    # A factor that is neither zero nor singular at the point needs no series, and stays as it is.
    regular, critical = [], []
    for factor in sp.Mul.make_args(e):
        if is_singular(factor, name, point) or is_singular(1 / factor, name, point):
            critical.append(factor)
        else:
            regular.append(factor)
    expander = _Expander(name, point, direction)
    series = constant(sp.Mul(*regular))
    try:
        for factor in critical:
            series = multiply(series, expander.series(factor))
    except _SingularError:
        return None

    if series.lead < 0 or series.end < _FEWEST_TERMS:
        return None
    coefficients = tuple(series.terms.get(k, sp.S.Zero) for k in range(min(series.end, DEGREE + 1)))
    if any(c.has(sp.I, *_NOT_FINITE) for c in coefficients[:_FEWEST_TERMS]):
        return None
    if series.end <= DEGREE:  # with terms missing, it is accurate only at the point itself
        return Expansion(coefficients, reach=(), exact=False)
    is_polynomial = not expander.reach and max(series.terms, default=0) <= DEGREE
    return Expansion(coefficients, reach=tuple(expander.reach), exact=is_polynomial)


def is_singular(e: sp.Expr, name: str, point: sp.Expr) -> bool:
    """Whether an expression divides by zero, or takes the logarithm of it, at the point."""

    @cache
    def value_of(part: sp.Basic) -> sp.Basic:
        if part.is_Symbol:
            return point if part.name == name else part
        if not part.args or isinstance(part, sp.Piecewise):
            return part
        elementary = in_elementary_terms(part)
        if elementary is not None:
            return value_of(elementary)
        args = [value_of(arg) for arg in part.args]
        if isinstance(part, sp.log) and agree(args[0], sp.S.One):
            return sp.S.Zero
        if isinstance(part, sp.Min | sp.Max) and not all(arg.is_number for arg in args):
            return part.func(*args, evaluate=False)  # sympy would try to order them, slowly
        value = total(args) if part.is_Add else part.func(*args)
        if value.has(*_NOT_FINITE):
            raise _SingularError  # at once, since 1/(1/0) would come out finite again
        return value

    try:
        value_of(e)
    except _SingularError:
        return True
    except ValueError:  # Min or Max of what is not real there
        return False
    return False


class _Expander:
    """Turns expressions into series in h, and records in ``reach`` how far those hold."""

    def __init__(self, name: str, point: sp.Expr, direction: sp.Expr) -> None:
        self.reach: dict[tuple[sp.Expr, int], None] = {}  # an ordered set; see Expansion
        self._name = name
        self._variable = linear(point, direction)
        self._done: dict[sp.Basic, Series] = {}

    def series(self, e: sp.Expr) -> Series:
        """Return the series of an expression, or raise _SingularError."""
        if e not in self._done:
            self._done[e] = self._convert(e)
        return self._done[e]

    def _convert(self, e: sp.Expr) -> Series:
        if not self._varies(e):
            return constant(e)
        if e.is_Symbol:
            return self._variable
        if e.is_Add:
            return add(*map(self.series, e.args))
        if e.is_Mul:
            return reduce(multiply, map(self.series, e.args))
        if e.is_Pow:
            if self._varies(e.exp):
                return self._direct_function(sp.exp, e.exp * sp.log(e.base))
            return self._power(self.series(e.base), e.exp)
        elementary = in_elementary_terms(e, quotients=True)
        if elementary is not None:
            return self.series(elementary)
        if isinstance(e, sp.log):
            return self._logarithm(self.series(e.args[0]))
        if isinstance(e, _DIRECT):
            return self._direct_function(e.func, e.args[0])
        if isinstance(e, _INVERSE):
            return self._inverse_function(e)
        if isinstance(e, sp.Abs | sp.sign) and self.series(e.args[0]).lead > 0:
            return self._one_side_of_zero(e)
        # Anything else stays as it is, within the coefficients. That is exact, unless it is itself
        # the zero of a quotient, and then the coefficients read 0/0 and give no slope.
        return constant(e)

    def _varies(self, e: sp.Expr) -> bool:
        return any(symbol.name == self._name for symbol in e.free_symbols)

    def _limit_reach(self, step: Series, scale: sp.Expr = sp.S.One) -> None:
        """Note that the series holds only while the first two terms of this step are small."""
        for k in sorted(step.terms)[:2]:
            weight = scale * step.terms[k] / _RADIUS**k
            self.reach[weight, k] = None

    def _one_side_of_zero(self, e: sp.Abs | sp.sign) -> Series:
        """Expand Abs or sign at a zero. For h > 0, the argument has the sign of its first term."""
        inner = self.series(e.args[0])
        sign = constant(sp.sign(inner.terms.get(inner.lead, 0)))
        self._limit_reach(_relative_to_first_term(inner))
        return multiply(sign, inner) if isinstance(e, sp.Abs) else sign

    def _direct_function(self, function: type, argument: sp.Expr) -> Series:
        """Expand one of _DIRECT by its Taylor series about the argument's value at the point."""
        inner = self.series(argument)
        if inner.lead < 0 or inner.end < 1:
            raise _SingularError
        at = inner.terms.get(0, sp.S.Zero)
        step = Series({k: term for k, term in inner.terms.items() if k != 0}, inner.end)
        self._limit_reach(step)
        return compose(lambda k: _taylor_coefficient(function, k, at), step)

    def _inverse_function(self, e: sp.Function) -> Series:
        """Expand one of _INVERSE by integrating the series of its algebraic derivative."""
        inner = self.series(e.args[0])
        if inner.lead < 0:
            raise _SingularError
        inner_derivative = Series(
            {k - 1: k * term for k, term in inner.terms.items() if k != 0}, inner.end - 1
        )
        derivative = multiply(self.series(e.fdiff()), inner_derivative)
        integral = [(k + 1, term / (k + 1)) for k, term in derivative.terms.items()]
        value = e.func(inner.terms.get(0, 0))
        return collect([(0, value), *integral], derivative.end + 1)

    def _logarithm(self, inner: Series) -> Series:
        """Expand ``log(c (1 + r))`` as ``log(c) + r - r²/2 + ...``."""
        if inner.lead != 0:
            raise _SingularError
        r = _relative_to_first_term(inner)
        self._limit_reach(r)
        c = inner.terms[0]
        log_c = sp.S.Zero if agree(c, sp.S.One) else sp.log(c)
        return compose(lambda k: log_c if k == 0 else sp.Rational((-1) ** (k + 1), k), r)

    def _power(self, base: Series, exponent: sp.Expr) -> Series:
        """Expand ``(c hᵐ (1 + r))ᵖ`` as ``cᵖ hᵐᵖ`` times the binomial series of ``(1 + r)ᵖ``."""
        if exponent.is_Float and (2 * float(exponent)).is_integer():  # such as 2.0 or 0.5
            exponent = sp.Rational(exponent)
        if exponent.is_Integer and 0 < exponent <= SPARE_TERMS:  # a short product limits no reach
            return reduce(multiply, [base] * int(exponent))
        r = _relative_to_first_term(base)
        shift = base.lead * exponent
        if not shift.is_Integer:  # a branch point, as in sqrt(h)
            raise _SingularError
        self._limit_reach(r)
        self._limit_reach(r, scale=exponent)
        if shift > DEGREE:  # too high a power to show in the series, so its own size limits it
            self.reach[1 / _RADIUS, 1] = None
        first = base.terms[base.lead] ** exponent
        unshifted = compose(lambda k: first * _binomial(exponent, k), r)
        parts = [(k + int(shift), term) for k, term in unshifted.terms.items()]
        return collect(parts, unshifted.end + int(shift))


def _relative_to_first_term(series: Series) -> Series:
    """Return r in ``series = first term * (1 + r)``."""
    if not series.terms:
        raise _SingularError
    lead = series.lead
    first = series.terms[lead]
    rest = {k - lead: term / first for k, term in series.terms.items() if k > lead}
    return Series(rest, series.end - lead)


def _binomial(p: sp.Expr, k: int) -> sp.Expr:
    """Return the binomial coefficient as a product, which compiles even for a symbolic ``p``."""
    return sp.Mul(*[(p - j) / (j + 1) for j in range(k)])


def _taylor_coefficient(function: type, order: int, at: sp.Expr) -> sp.Expr:
    """Return a Taylor coefficient of one of the direct functions."""
    if function in _DERIVATIVE_CYCLES:
        cycle = _DERIVATIVE_CYCLES[function]
        sign, derivative = cycle[order % len(cycle)]
        return sign * derivative(at) / math.factorial(order)
    # Each derivative of t = tan(a) is a polynomial in t, since t' = 1 + t². For tanh, t' = 1 - t².
    t = sp.Dummy()
    t_prime = sp.Poly(1 + t**2 if function is sp.tan else 1 - t**2)
    polynomial = sp.Poly(t)
    for _ in range(order):
        polynomial = polynomial.diff() * t_prime
    return polynomial.as_expr().xreplace({t: function(at)}) / math.factorial(order)
