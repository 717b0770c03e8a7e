"""Splitting an output's balance into a known part, a gain times the input, and the rest."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import count

import sympy as sp

from .calculus import differentiate, substitute, symbol_names
from .equations import Equations
from .names import listing
from .support.errors import DesignError


@dataclass(frozen=True)
class Split:
    """``y' = known + gain u + eta``, exactly. ``eta`` is what a controller must estimate.

    A term that is not affine in ``u``, or has an unknown factor, enters the gain as a constant,
    ``K_bar``. ``curves`` maps each such constant to the expression whose slope in u it stands for.
    """

    known: sp.Expr
    gain: sp.Expr
    eta: sp.Expr
    curves: dict[sp.Symbol, sp.Expr]


def relative_degree(eq: Equations, output: str, input: str) -> int | None:
    """Return how often the output must be differentiated before the input appears, if ever."""
    names = symbol_names(eq.expand(sp.Symbol(output)))
    for degree in range(len(eq.states) + 1):
        if input in names:
            return degree
        for state in names & eq.rates.keys():
            names |= symbol_names(eq.expand(eq.rates[state]))
    return None


def split(
    eq: Equations, output: str, input: str, unknown: tuple[sp.Expr, ...], measured: frozenset[str]
) -> Split:
    """Split the time derivative of an output of relative degree one.

    ``unknown`` holds the terms or factors that a controller may not use, and ``measured`` the
    states that it may.
    """
    symbols = {name: sp.Symbol(name) for name in eq.names}

    def written_out(e: sp.Expr) -> sp.Expr:
        return substitute(eq.expand(e), symbols)

    # The chain rule: y' = Σ (∂y/∂x) x' + ∂y/∂t.
    y = written_out(symbols[output])
    gradient = {state: differentiate(y, state) for state in eq.states}
    balance = sp.Add(*[dy * written_out(eq.rates[state]) for state, dy in gradient.items() if dy])
    if eq.time:
        balance += differentiate(y, eq.time)

    patterns: list[sp.Expr] = []
    for given in unknown:
        whole = written_out(given)
        # An unknown sum may have merged into the balance's own sum, so try its terms one by one.
        parts = [whole] if _contains(balance, whole) else sp.Add.make_args(whole)
        if whole.is_number or not all(_contains(balance, part) for part in parts):
            raise DesignError(
                f"the unknown term {given} is not in the balance of {output!r}, which is "
                f"{eq.rates.get(output, balance)}."
            )
        patterns += parts

    u = symbols[input]
    sorter = _TermSorter(u, patterns, measured, unmeasured=eq.rates.keys() - measured)
    for term in sorter.terms(balance):
        sorter.add(term, output)

    # factor * curve = factor * K_bar * u + factor * (curve - K_bar * u)
    gain, eta, curves = sorter.gain, sorter.eta, {}
    for (factor, curve), constant in zip(sorter.curves.items(), _gain_constants(taken=symbols)):
        curves[constant] = curve
        gain += constant * factor
        eta += (curve - constant * u) * factor
    return Split(known=sorter.known, gain=gain, eta=eta, curves=curves)


def _gain_constants(taken: Collection[str]) -> Iterator[sp.Symbol]:
    """Yield ``K_bar``, ``K2_bar`` and so on, skipping the names that are taken."""
    for number in count(1):
        name = "K_bar" if number == 1 else f"K{number}_bar"
        if name not in taken:
            yield sp.Symbol(name)


def _powers(e: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """Return the exponent of each factor of a product, without its numerical coefficient."""
    _, product = e.as_coeff_Mul()
    return dict(product.as_powers_dict())


def _is_multiple(term: sp.Expr, pattern: sp.Expr) -> bool:
    """Whether every factor of the pattern is one of the term's, numbers aside."""
    powers = _powers(term)
    ratios = (powers.get(base, 0) / power for base, power in _powers(pattern).items())
    return all(ratio.is_number and ratio >= 1 for ratio in ratios)


def _contains(e: sp.Expr, pattern: sp.Expr) -> bool:
    """Whether the pattern is a part of the expression, or a factor of a part."""
    parts = (part for part in sp.preorder_traversal(e) if isinstance(part, sp.Expr))
    return any(part == pattern or _is_multiple(part, pattern) for part in parts)


class _TermSorter:
    """Sorts the terms of a balance into ``known``, ``gain``, ``eta`` and ``curves``."""

    def __init__(
        self, u: sp.Symbol, unknown: list[sp.Expr], measured: frozenset[str], unmeasured: set[str]
    ) -> None:
        self._u = u
        self._unknown = unknown
        self._measured = measured
        self._unmeasured = unmeasured
        self.known = sp.S.Zero
        self.gain = sp.S.Zero
        self.eta = sp.S.Zero
        self.curves: dict[sp.Expr, sp.Expr] = {}  # by the measured factor that multiplies each

    def terms(self, e: sp.Expr) -> Iterator[sp.Expr]:
        """Yield the terms, multiplied out only where a bracket mixes the known and the unknown."""
        for term in sp.Add.make_args(e):
            factors = sp.Mul.make_args(term)
            brackets = [factor for factor in factors if self._is_mixed_sum(factor)]
            if not brackets or self._is_computable(term) or self._has_unknown_factor(term):
                yield term
                continue
            bracket = brackets[0]
            others = sp.Mul(*[factor for factor in factors if factor is not bracket])
            for part in bracket.args:
                yield from self.terms(others * part)

    def add(self, term: sp.Expr, output: str) -> None:
        """Add a term to the part that it belongs to. ``output`` is for the error message."""
        has_input = term.has(self._u)
        if self._is_computable(term) and (not has_input or self._is_affine(term)):
            self.known += term.xreplace({self._u: 0})
            self.gain += differentiate(term, self._u.name)
        elif has_input:
            self._add_curve(term)
        elif self._has_unknown(term):
            self.eta += term
        else:
            raise DesignError(
                f"the term {term} in the balance of {output!r} needs "
                f"{listing(sorted(symbol_names(term) & self._unmeasured))}, which is not measured. "
                "Name the term in unknown, or the state in measured."
            )

    def _add_curve(self, term: sp.Expr) -> None:
        """Keep the term's measured factors as they are. The rest is to be replaced by its slope."""
        factors = sp.Mul.make_args(term)
        kept = [factor for factor in factors if self._is_measured_factor(factor)]
        curve = sp.Mul(*[factor for factor in factors if factor not in kept])
        multiplier = sp.Mul(*kept)
        self.curves[multiplier] = self.curves.get(multiplier, 0) + curve

    def _has_unknown(self, e: sp.Expr) -> bool:
        return any(_contains(e, pattern) for pattern in self._unknown)

    def _has_unknown_factor(self, term: sp.Expr) -> bool:
        return any(_is_multiple(term, pattern) for pattern in self._unknown)

    def _is_computable(self, e: sp.Expr) -> bool:
        """Whether a controller can evaluate it: it has nothing unknown, and no unmeasured state."""
        return not self._has_unknown(e) and symbol_names(e).isdisjoint(self._unmeasured)

    def _is_affine(self, e: sp.Expr) -> bool:
        """Whether it has the input, and its derivative in the input does not."""
        return e.has(self._u) and not differentiate(e, self._u.name).has(self._u)

    def _is_mixed_sum(self, factor: sp.Expr) -> bool:
        return factor.is_Add and (self._has_unknown(factor) or self._is_affine(factor))

    def _is_measured_factor(self, factor: sp.Expr) -> bool:
        if not self._is_computable(factor) or factor.has(self._u):
            return False
        return not symbol_names(factor).isdisjoint(self._measured)
