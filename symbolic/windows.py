"""Finding the conditions of a Piecewise that single out one point, or a narrow band around it.

Users write such a window in many ways: ``Eq(x, 0)``, ``Ne(x, 0)``, ``x > 0`` with ``x < 0``,
``Abs(x) < 1e-9``, ``x**2 > 1e-16``, or ``x > 1e-9`` with ``x < -1e-9``.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import sympy as sp


class Window(NamedTuple):
    """Where ``|gap| < width``, or ``≤`` if ``closed``. ``relations`` say so, or the opposite."""

    gap: sp.Expr  # the signed distance from the point, such as x + 40
    width: sp.Expr  # zero for the point alone
    closed: bool
    relations: tuple[sp.Rel, ...]


class Truths(NamedTuple):
    """Whether each of a window's relations holds above the window, within it and below it."""

    above: tuple[bool, ...]
    within: tuple[bool, ...]
    below: tuple[bool, ...]


def windows(relations: Sequence[sp.Rel], widest: float) -> Iterator[tuple[Window, Truths]]:
    """Yield each way in which these relations may single out a point.

    Two separate thresholds count only if the width of their window is at most ``widest``.
    """
    equalities = [relation for relation in relations if relation.rel_op in ("==", "!=")]
    inequalities = [relation for relation in relations if relation not in equalities]
    for relation in equalities:
        gap = _gap(relation)
        yield _point(gap.args[0] if isinstance(gap, sp.Abs) else gap, relations)
    for first, second in combinations(inequalities, 2):
        if _relative_sign(_gap(first), _gap(second)) != 0:
            yield _point(_gap(first), relations)
        elif found := _between_thresholds(first, second, widest):
            yield found
    for relation in inequalities:
        for holds_within in (True, False):
            if found := _bounded_magnitude(relation, holds_within):
                yield found


def _gap(relation: sp.Rel) -> sp.Expr:
    return relation.lhs - relation.rhs


def _holds(relation: sp.Rel, gap_sign: int) -> bool:
    """Whether the relation is true when its gap has this sign."""
    return bool(relation.func(gap_sign, 0))


def _relative_sign(one: sp.Expr, other: sp.Expr) -> int:
    """Return 1 if two gaps are the same, -1 if they are opposite, and else 0."""
    if one == other:
        return 1
    return -1 if one == -other else 0


def _point(gap: sp.Expr, relations: Sequence[sp.Rel]) -> tuple[Window, Truths]:
    """Return the point at which ``gap`` is zero, with every relation that changes there."""
    signs = {}  # of each such relation's own gap: above the point, at it and below it
    for relation in relations:
        own = _gap(relation)
        if sign := _relative_sign(own, gap):
            signs[relation] = (sign, 0, -sign)
        elif isinstance(own, sp.Abs) and own.args[0] == gap:
            signs[relation] = (1, 0, 1)
    truths = Truths(
        above=tuple(_holds(relation, above) for relation, (above, _, _) in signs.items()),
        within=tuple(_holds(relation, at) for relation, (_, at, _) in signs.items()),
        below=tuple(_holds(relation, below) for relation, (_, _, below) in signs.items()),
    )
    return Window(gap=gap, width=sp.S.Zero, closed=True, relations=tuple(signs)), truths


def _between_thresholds(
    first: sp.Rel, second: sp.Rel, widest: float
) -> tuple[Window, Truths] | None:
    """Return the window between two thresholds, such as ``x > 1e-9`` and ``x < -1e-9``."""
    for sign in (1, -1):  # the two gaps rise together, or one falls as the other rises
        distance = _gap(first) - sign * _gap(second)
        if not (distance.is_Number and 0 < abs(distance) <= 2 * widest):
            continue
        within = 1 if distance > 0 else -1  # the sign of the first gap between the thresholds
        truths = Truths(
            above=(_holds(first, 1), _holds(second, sign)),
            within=(_holds(first, within), _holds(second, -within * sign)),
            below=(_holds(first, -1), _holds(second, -sign)),
        )
        window = Window(
            gap=_gap(first) - distance / 2,
            width=abs(distance) / 2,
            closed=_holds(first, 0) == _holds(first, within),
            relations=(first, second),
        )
        return window, truths
    return None


def _bounded_magnitude(relation: sp.Rel, holds_within: bool) -> tuple[Window, Truths] | None:
    """Return the window of ``|x| < w`` or ``x² < w``, or of their opposites such as ``|x| > w``."""
    if holds_within:
        magnitude, bound = relation.lts, relation.gts  # the lesser side, and the greater
    else:
        magnitude, bound = relation.gts, relation.lts
    if bound.is_negative:
        return None
    if isinstance(magnitude, sp.Abs):
        gap, width = magnitude.args[0], bound
    elif magnitude.is_Pow and magnitude.exp == 2 and bound.is_Number:
        gap, width = magnitude.base, sp.sqrt(bound)
    else:
        return None
    holds_on_edge = "=" in relation.rel_op
    window = Window(
        gap=gap, width=width, closed=holds_on_edge == holds_within, relations=(relation,)
    )
    outside = (not holds_within,)
    return window, Truths(above=outside, within=(holds_within,), below=outside)
