"""Splitting an output's balance into a known part, a gain times the input, and the rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import sympy as sp

from .calculus import differentiate, substitute, symbol_names
from .equations import Equations
from .names import listing
from .support.errors import DesignError


@dataclass(frozen=True)
class Split:
    """``y' = known + gain u + eta``, exactly.

    ``curves`` maps each constant in the gain to the expression whose slope in u it stands for.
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
        names |= {k for x in names & eq.rates.keys() for k in symbol_names(eq.expand(eq.rates[x]))}
    return None


def split(
    eq: Equations, output: str, input: str, unknown: tuple[sp.Expr, ...], measured: frozenset[str]
) -> Split:
    same = {name: sp.Symbol(name) for name in eq.names}

    def written_out(e: sp.Expr) -> sp.Expr:
        return substitute(eq.expand(e), same)

    y = written_out(same[output])
    slopes = {x: differentiate(y, x) for x in eq.states}
    balance = sp.Add(*[slope * written_out(eq.rates[x]) for x, slope in slopes.items() if slope])
    balance += differentiate(y, eq.time) if eq.time else 0
    patterns: list[sp.Expr] = []
    for given in unknown:
        whole = written_out(given)
        parts = [whole] if _holds(balance, whole) else sp.Add.make_args(whole)
        if whole.is_number or not all(_holds(balance, part) for part in parts):
            raise DesignError(
                f"the unknown term {given} is not in the balance of {output!r}, which is "
                f"{eq.rates.get(output, balance)}."
            )
        patterns += parts
    splitter = _Splitter(same[input], patterns, eq.rates.keys() - measured, measured)
    for term in splitter.terms(balance):
        splitter.take(term, output)

    free = (sp.Symbol(f"K{i}_bar" if i > 1 else "K_bar") for i in count(1))
    curves, gain, eta = {}, splitter.gain, splitter.eta
    for outside, inside in splitter.curved.items():
        constant = next(symbol for symbol in free if symbol.name not in same)
        curves[constant] = inside
        gain += constant * outside
        eta += (inside - constant * splitter.u) * outside
    return Split(splitter.known, gain, eta, curves)


def _factors(e: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    return dict(e.as_coeff_Mul()[1].as_powers_dict())


def _divides(term: sp.Expr, pattern: sp.Expr) -> bool:
    """Whether every factor of the pattern is one of the term's, numbers aside."""
    have = _factors(term)
    shares = (have.get(base, 0) / power for base, power in _factors(pattern).items())
    return all(share.is_number and share >= 1 for share in shares)


def _holds(e: sp.Expr, pattern: sp.Expr) -> bool:
    parts = (part for part in sp.preorder_traversal(e) if isinstance(part, sp.Expr))
    return any(part == pattern or _divides(part, pattern) for part in parts)


class _Splitter:
    def __init__(
        self, u: sp.Symbol, unknown: list[sp.Expr], hidden: set[str], measured: frozenset[str]
    ) -> None:
        self.u, self.unknown, self.hidden, self.measured = u, unknown, hidden, measured
        self.known = self.gain = self.eta = sp.S.Zero
        self.curved: dict[sp.Expr, sp.Expr] = {}

    def _unknown(self, e: sp.Expr) -> bool:
        return any(_holds(e, pattern) for pattern in self.unknown)

    def _clean(self, e: sp.Expr) -> bool:
        return not self._unknown(e) and not symbol_names(e) & self.hidden

    def _affine(self, e: sp.Expr) -> bool:
        return e.has(self.u) and not differentiate(e, self.u.name).has(self.u)

    def terms(self, e: sp.Expr) -> Iterator[sp.Expr]:
        """Yield the terms, multiplied out only where a bracket mixes the known and the unknown."""
        for term in sp.Add.make_args(e):
            factors = sp.Mul.make_args(term)
            mixed = [f for f in factors if f.is_Add and (self._unknown(f) or self._affine(f))]
            if not mixed or self._clean(term) or any(_divides(term, p) for p in self.unknown):
                yield term
                continue
            others = sp.Mul(*[factor for factor in factors if factor is not mixed[0]])
            for part in mixed[0].args:
                yield from self.terms(others * part)

    def take(self, term: sp.Expr, output: str) -> None:
        if self._clean(term) and (not term.has(self.u) or self._affine(term)):
            self.known += term.xreplace({self.u: 0})
            self.gain += differentiate(term, self.u.name)
        elif term.has(self.u):  # only what is measured stays live; the rest is frozen in a slope
            live = [
                f
                for f in sp.Mul.make_args(term)
                if self._clean(f) and not f.has(self.u) and symbol_names(f) & self.measured
            ]
            inside = sp.Mul(*[f for f in sp.Mul.make_args(term) if f not in live])
            self.curved[sp.Mul(*live)] = self.curved.get(sp.Mul(*live), 0) + inside
        elif self._unknown(term):
            self.eta += term
        else:
            raise DesignError(
                f"the term {term} in the balance of {output!r} needs "
                f"{listing(sorted(symbol_names(term) & self.hidden))}, which is not measured. "
                "Name the term in unknown, or the state in measured."
            )
