"""Values that a Piecewise patches in at one point, as 1 is into ``sin(x)/x`` at 0.

The slope there is not the patch's, and not the formula's, which reads 0/0. It is the limit of the
formula's, which its series gives.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import sympy as sp

from .series import Expansion, agree, expansion, is_singular

# A window such as |x| < 1e-9 stands for the point if it lies within the reach of the formula's
# series. If there is no series to give a scale, it must be narrower than this.
NARROW = 1e-6
SAME = 1e-4  # a patch this near the limit is the limit, written to a few digits; else it is a jump
_MOST_CONDITIONS = 6  # each further one can double the size of the equation
_GAP = sp.Symbol("gap of a guard")


class Window(NamedTuple):
    """Where ``|gap| < width``, or ``≤`` if ``closed``. ``relations`` say so, or the opposite."""

    gap: sp.Expr
    width: sp.Expr
    closed: bool
    relations: tuple[sp.Rel, ...]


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
        if isinstance(gap, sp.log):
            return gap.args[0] - 1
        return (gap + 1).args[0] if isinstance(gap + 1, sp.exp) else self.window.gap

    @cached_property
    def _line(self) -> tuple[sp.Symbol, sp.Expr, sp.Expr]:
        """A variable, its value where the offset is zero, and its change for an offset of one."""
        gap = self.expand(self.offset)
        lines = []
        for symbol in sorted(gap.free_symbols, key=str):
            if gap.is_polynomial(symbol) and not (slope := gap.diff(symbol)).has(symbol) and slope:
                lines.append((symbol, -gap.subs(symbol, 0) / slope, 1 / slope))
        return min(
            lines, key=lambda line: not line[2].is_number, default=(_GAP, sp.S.Zero, sp.S.One)
        )

    def _written_out(self, e: sp.Expr) -> sp.Expr:
        e = self.expand(e)
        return e.subs(self.expand(self.offset), _GAP) if self._line[0] is _GAP else e

    @cached_property
    def singular(self) -> bool:
        """Whether a formula has no value at the point."""
        variable, point, _ = self._line
        return any(is_singular(self._written_out(f), variable.name, point) for f in self.formulas)

    @cached_property
    def expansions(self) -> tuple[Expansion | None, ...]:
        """The series of each formula in ``|offset|``, if it needs one and has one."""
        variable, point, step = self._line
        sides = zip(map(self._written_out, self.formulas), (step, -step))
        found = [
            expansion(f, variable.name, point, direction)
            if is_singular(f, variable.name, point)
            else None
            for f, direction in sides
        ]
        return tuple(series and self._without_stand_in(series) for series in found)

    def _without_stand_in(self, series: Expansion) -> Expansion:
        back = {_GAP: self.offset}
        return series._replace(
            coefficients=tuple(c.xreplace(back) for c in series.coefficients),
            reach=tuple((weight.xreplace(back), k) for weight, k in series.reach),
        )

    def at_point(self, e: sp.Expr) -> sp.Expr:
        """Return an expression's value where the gap is zero."""
        variable, point, _ = self._line
        e = self._written_out(e)
        return e.xreplace({s: point for s in e.free_symbols if s.name == variable.name})

    @cached_property
    def two_sided(self) -> bool:
        """Whether one series serves both sides, so that there is no kink."""
        above, below = self.expansions
        if above is None or below is None or self.formulas[0] != self.formulas[1]:
            return False
        pairs = enumerate(zip(above.coefficients, below.coefficients))
        return all(agree(a, (-1) ** k * b) for k, (a, b) in pairs)

    @cached_property
    def continuous(self) -> bool:
        """Whether the patch is the limit from both sides, for any values of the symbols."""
        patch = self.at_point(self.patch)
        return all(
            agree(patch, self.at_point(series.coefficients[0] if series else formula))
            for formula, series in zip(self.formulas, self.expansions)
        )

    @property
    def stands_for_a_point(self) -> bool:
        """Whether this is a guard. A dead band, a relay or a rounded corner is meant as written."""
        width = self.window.width
        if width == 0:
            return self.singular or self.continuous
        if not self.singular:
            return False
        has_scale = any(series and series.reach for series in self.expansions)
        if width.is_Number and width > NARROW and not has_scale:
            return False
        return self.continuous or not self._written_out(self.patch).has(self._line[0])


def guard_of(e: sp.Piecewise, expand: Callable[[sp.Expr], sp.Expr]) -> Guard | sp.Piecewise | None:
    """Return the guard that ``e`` is, or None if it is an ordinary Piecewise.

    If it has further conditions, return the same function with one of those tested first.
    """
    relations = _relations(e)
    if len(relations) > _MOST_CONDITIONS:
        return None
    for window, cases in _windows(relations):
        above, patch, below = (_given(e, dict(zip(window.relations, case))) for case in cases)
        if patch in (above, below):
            continue
        others = [relation for relation in relations if relation not in window.relations]
        if not others:
            guard = Guard(window, patch, (above, below), expand)
            if guard.stands_for_a_point:
                return guard
        elif any(Guard(window, patch, (f, f), expand).singular for f, _ in e.args):
            holds, fails = (_given(e, {others[0]: truth}) for truth in (True, False))
            return sp.Piecewise((holds, others[0]), (fails, True), evaluate=False)
    return None


def _relations(e: sp.Piecewise) -> list[sp.Rel]:
    parts = (part for _, condition in e.args for part in sp.preorder_traversal(condition))
    return list(dict.fromkeys(part for part in parts if isinstance(part, sp.Rel)))


def _given(e: sp.Piecewise, truths: dict[sp.Rel, bool]) -> sp.Expr:
    """Return what is left of a Piecewise once some of its relations are decided."""
    known = {relation: sp.true if truth else sp.false for relation, truth in truths.items()}
    branches = []
    for value, condition in e.args:
        if (condition := condition.xreplace(known)) is not sp.false:
            branches.append((value, condition))
        if condition is sp.true:
            break
    if not branches or branches[0][1] is sp.true:
        return branches[0][0] if branches else sp.nan
    return sp.Piecewise(*branches, evaluate=False)


Cases = tuple[tuple[bool, ...], ...]  # each relation's truth above, within and below a window


def _windows(relations: list[sp.Rel]) -> Iterator[tuple[Window, Cases]]:
    """Yield each way in which these relations may single out a point."""
    orders = [r for r in relations if r.rel_op not in ("==", "!=")]
    for relation in relations:
        if relation not in orders:
            gap = relation.lhs - relation.rhs
            gap = gap.args[0] if isinstance(gap, sp.Abs) else gap
            yield _point(gap, relations)
    for first, second in combinations(orders, 2):
        one, other = first.lhs - first.rhs, second.lhs - second.rhs
        if _sign_between(one, other):
            yield _point(one, relations)
        elif found := _between(first, second):
            yield found
    for relation in orders:
        for size, width, inside in (
            (relation.lts, relation.gts, True),
            (relation.gts, relation.lts, False),
        ):
            if found := _around(size, width):
                closed = ("=" in relation.rel_op) == inside
                yield Window(*found, closed, (relation,)), ((not inside,), (inside,), (not inside,))


def _sign_between(one: sp.Expr, other: sp.Expr) -> int:
    """Return 1 or -1 if two gaps are the same or opposite, and else 0."""
    return 1 if one == other else -1 if one == -other else 0


def _point(gap: sp.Expr, relations: list[sp.Rel]) -> tuple[Window, Cases]:
    """Return the point at which ``gap`` is zero, with every relation that changes there."""
    truths = {}
    for relation in relations:
        own = relation.lhs - relation.rhs
        if sign := _sign_between(own, gap):
            truths[relation] = [bool(relation.func(sign * side, 0)) for side in (1, 0, -1)]
        elif isinstance(own, sp.Abs) and own.args[0] == gap:
            truths[relation] = [bool(relation.func(side, 0)) for side in (1, 0, 1)]
    return Window(gap, sp.S.Zero, True, tuple(truths)), tuple(zip(*truths.values()))


def _between(first: sp.Rel, second: sp.Rel) -> tuple[Window, Cases] | None:
    """Return the window between two thresholds, such as ``x > 1e-9`` and ``x < -1e-9``."""
    one, other = first.lhs - first.rhs, second.lhs - second.rhs
    for sign in (1, -1):
        apart = one - sign * other
        if apart.is_Number and 0 < abs(apart) <= 2 * NARROW:
            rising = 1 if apart > 0 else -1  # then the first threshold is the lower
            signs = [(1, sign), (rising, -rising * sign), (-1, -sign)]
            cases = tuple((bool(first.func(a, 0)), bool(second.func(b, 0))) for a, b in signs)
            closed = bool(first.func(0, 0)) == cases[1][0]
            return Window(one - apart / 2, abs(apart) / 2, closed, (first, second)), cases
    return None


def _around(size: sp.Expr, width: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """Return the gap and the half width, if ``size < width`` bounds a gap on both sides."""
    if width.is_negative:
        return None
    if isinstance(size, sp.Abs):
        return size.args[0], width
    if size.is_Pow and size.exp == 2 and width.is_Number:
        return size.base, sp.sqrt(width)
    return None
