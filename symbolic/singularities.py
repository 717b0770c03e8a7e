"""Removable singularities: values that a Piecewise patches in, as 1 into ``sin(x)/x`` at 0.

The derivative there is not the patch's, which is zero, and not the formula's, which reads 0/0. It
is the limit of the formula's, which its series gives. A Piecewise of this kind is called a guard.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from .power_series import agree
from .series import Expansion, expansion, is_singular
from .windows import Window, windows

# A window such as |x| < 1e-9 stands for the point if it lies within the reach of the formula's
# series. If there is no series to give a scale, it must be narrower than this.
WIDEST_PATCH = 1e-6
PATCH_TOLERANCE = (
    1e-4  # a patch this near the limit is the limit, written to a few digits; else it is a jump
)
_MOST_CONDITIONS = 6  # each further one can double the size of the equation
_STAND_IN = sp.Symbol("gap of a guard")  # for an offset that is linear in no variable


class _Line(NamedTuple):
    """The way through a guard's point: ``variable = point + step * offset``."""

    variable: sp.Symbol
    point: sp.Expr
    step: sp.Expr


@dataclass(frozen=True)
class Guard:
    """``patch`` within the window, and ``formulas`` above and below it.

    ``expand`` writes out the definitions, so that the gap can be found within the formulas.
    """

    window: Window
    patch: sp.Expr
    formulas: tuple[sp.Expr, sp.Expr]
    expand: Callable[[sp.Expr], sp.Expr]

    @cached_property
    def offset(self) -> sp.Expr:
        """The variable of the series: the gap, or something simpler that has the same sign."""
        gap = self.expand(self.window.gap)
        if isinstance(gap, sp.log):  # a - 1 for log(a)
            return gap.args[0] - 1
        if isinstance(gap + 1, sp.exp):  # a for exp(a) - 1
            return (gap + 1).args[0]
        return self.window.gap

    @cached_property
    def singular(self) -> bool:
        """Whether a formula has no value at the point."""
        return any(self._is_singular(self._written_out(formula)) for formula in self.formulas)

    @cached_property
    def expansions(self) -> tuple[Expansion | None, ...]:
        """The series of each formula in ``|offset|``, if it needs one and has one."""
        above, below = self.formulas
        return self._expansion(above, self._line.step), self._expansion(below, -self._line.step)

    @cached_property
    def two_sided(self) -> bool:
        """Whether one series serves both sides, so that there is no kink."""
        above, below = self.expansions
        if above is None or below is None or self.formulas[0] != self.formulas[1]:
            return False
        # The series below is in -offset, so its odd coefficients have the other sign.
        pairs = enumerate(zip(above.coefficients, below.coefficients))
        return all(agree(a, (-1) ** k * b) for k, (a, b) in pairs)

    @cached_property
    def continuous(self) -> bool:
        """Whether the patch is the limit from both sides, for any values of the symbols."""
        patch = self.at_point(self.patch)
        for formula, series in zip(self.formulas, self.expansions):
            limit = series.coefficients[0] if series else formula
            if not agree(patch, self.at_point(limit)):
                return False
        return True

    @property
    def stands_for_a_point(self) -> bool:
        """Whether this is a guard. A dead band, a relay or a rounded corner is meant as written."""
        width = self.window.width
        if width == 0:
            return self.singular or self.continuous
        if not self.singular:
            return False
        has_scale = any(series and series.reach for series in self.expansions)
        if width.is_Number and width > WIDEST_PATCH and not has_scale:
            return False
        # A patch that varies and is not the limit is a ramp across a jump, as for x/|x|.
        return self.continuous or not self._written_out(self.patch).has(self._line.variable)

    def at_point(self, e: sp.Expr) -> sp.Expr:
        """Return an expression's value where the gap is zero."""
        line = self._line
        e = self._written_out(e)
        return e.xreplace({s: line.point for s in e.free_symbols if s.name == line.variable.name})

    @cached_property
    def _line(self) -> _Line:
        """The offset solved for a variable in which it is linear, best one with a constant step."""
        offset = self.expand(self.offset)
        lines = []
        for symbol in sorted(offset.free_symbols, key=str):
            if not offset.is_polynomial(symbol):
                continue
            slope = offset.diff(symbol)
            if slope and not slope.has(symbol):
                lines.append(_Line(symbol, point=-offset.subs(symbol, 0) / slope, step=1 / slope))
        if not lines:
            return _Line(_STAND_IN, point=sp.S.Zero, step=sp.S.One)
        return next((line for line in lines if line.step.is_number), lines[0])

    def _written_out(self, e: sp.Expr) -> sp.Expr:
        """Return an expression without definitions, in terms of the line's variable."""
        e = self.expand(e)
        if self._line.variable is _STAND_IN:
            return e.subs(self.expand(self.offset), _STAND_IN)
        return e

    def _is_singular(self, written_out: sp.Expr) -> bool:
        return is_singular(written_out, self._line.variable.name, self._line.point)

    def _expansion(self, formula: sp.Expr, direction: sp.Expr) -> Expansion | None:
        formula = self._written_out(formula)
        if not self._is_singular(formula):
            return None
        series = expansion(formula, self._line.variable.name, self._line.point, direction)
        if series is None:
            return None
        original = {_STAND_IN: self.offset}
        return Expansion(
            coefficients=tuple(c.xreplace(original) for c in series.coefficients),
            reach=tuple((weight.xreplace(original), power) for weight, power in series.reach),
            exact=series.exact,
        )


def guard_of(e: sp.Piecewise, expand: Callable[[sp.Expr], sp.Expr]) -> Guard | sp.Piecewise | None:
    """Return the guard that ``e`` is, or None if it is an ordinary Piecewise.

    If it has further conditions, return the same function with one of those tested first. The
    caller then finds the guard within a branch of that.
    """
    relations = _relations(e)
    if len(relations) > _MOST_CONDITIONS:
        return None
    for window, truths in windows(relations, widest=WIDEST_PATCH):
        above = _decided(e, dict(zip(window.relations, truths.above)))
        patch = _decided(e, dict(zip(window.relations, truths.within)))
        below = _decided(e, dict(zip(window.relations, truths.below)))
        if patch in (above, below):  # an ordinary switch between two formulas
            continue
        further = [relation for relation in relations if relation not in window.relations]
        if not further:
            guard = Guard(window, patch, (above, below), expand)
            if guard.stands_for_a_point:
                return guard
        elif any(Guard(window, patch, (value, value), expand).singular for value, _ in e.args):
            return _tested_first(e, further[0])
    return None


def _relations(e: sp.Piecewise) -> list[sp.Rel]:
    """Return each comparison in the conditions once, in order."""
    parts = (part for _, condition in e.args for part in sp.preorder_traversal(condition))
    return list(dict.fromkeys(part for part in parts if isinstance(part, sp.Rel)))


def _tested_first(e: sp.Piecewise, relation: sp.Rel) -> sp.Piecewise:
    if_true = _decided(e, {relation: True})
    if_false = _decided(e, {relation: False})
    return sp.Piecewise((if_true, relation), (if_false, True), evaluate=False)


def _decided(e: sp.Piecewise, truths: Mapping[sp.Rel, bool]) -> sp.Expr:
    """Return what is left of a Piecewise once some of its relations are decided."""
    known = {relation: sp.true if truth else sp.false for relation, truth in truths.items()}
    branches: list[tuple[sp.Expr, sp.Basic]] = []
    for value, condition in e.args:
        condition = condition.xreplace(known)
        if condition is sp.true and not branches:
            return value
        if condition is not sp.false:
            branches.append((value, condition))
        if condition is sp.true:
            break
    return sp.Piecewise(*branches, evaluate=False) if branches else sp.nan
