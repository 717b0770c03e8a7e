"""Quotients that read 0/0 at a point, as flat operations with a true value and slope near it."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import sympy as sp

from ...symbolic.series import Expansion
from ...symbolic.singularities import PATCH_TOLERANCE, WIDEST_PATCH, Guard
from .operations import Graph

Lower = Callable[[sp.Expr], int]
_SINC_TERMS = 10  # for |a| < 1 the next is below 1e-19


def sinc(g: Graph, a: int) -> int:
    """Return ``sin(a)/a``, by its series where the slope of the quotient would cancel."""
    terms = [g.constant((-1) ** k / math.factorial(2 * k + 1)) for k in range(_SINC_TERMS)]
    near = _polynomial(g, terms, g.mul(a, a))
    far = g.div(g.apply("sin", a), a)
    return g.pick(g.sub(g.abs(a), g.one), far, far, near)


def guarded(
    g: Graph, guard: Guard, lower: Lower, switch: Callable[[int, int, sp.Basic], int]
) -> int:
    """Return a formula with a patch, such as ``Piecewise((1, Eq(x, 0)), (sin(x) / x, True))``.

    ``switch`` records that a node has a kink or a jump where another changes sign.
    """
    window = guard.window
    gap, offset, width = map(lower, (window.gap, guard.offset, window.width))
    sides = _sides(g, guard, offset, width, lower)
    inside = _inside_window(g, guard, sides, gap, width, lower)

    above, below = sides.values
    outside = above if above == below else g.pick(gap, above, above, below)
    edge = g.sub(g.abs(gap), width)
    on_edge = inside if window.closed else outside
    result = g.pick(edge, outside, on_edge, inside)
    if window.width != 0:
        return switch(result, edge, window.relations[0])
    has_one_slope = guard.two_sided or (above == below and not guard.singular)
    if guard.continuous and has_one_slope:
        return result
    return switch(result, gap, window.relations[0])


class _Sides(NamedTuple):
    """Each list has a node for above the point, then one for below it."""

    values: list[int]  # the formula, or its series where that is more accurate
    limits: list[int]  # the series, or the formula if it has none
    jumps: list[int]  # positive if the patch is not the limit; none if it is known to be
    relative_width: int  # of the window, where one is as far as the series hold; zero if unknown


def _sides(g: Graph, guard: Guard, offset: int, width: int, lower: Lower) -> _Sides:
    expansions = guard.expansions
    signs = (1, -1)
    if guard.two_sided:  # one series serves both sides
        expansions = (expansions[0], expansions[0])
        signs = (1, 1)

    values, limits, jumps = [], [], []
    relative_width = g.zero
    for formula, expansion, sign in zip(guard.formulas, expansions, signs):
        value = limit = lower(formula)
        if expansion:
            step = offset if sign > 0 else g.neg(offset)
            limit = _polynomial(g, [lower(c) for c in expansion.coefficients], step)
            if expansion.exact:
                value = limit
            elif expansion.reach:
                beyond_series = g.sub(_distance(g, expansion, step, lower), g.one)
                value = g.pick(beyond_series, value, value, limit)
                if guard.window.width != 0:
                    relative_width = g.add(relative_width, _distance(g, expansion, width, lower))
        values.append(value)
        limits.append(limit)
        if not guard.continuous:
            at_point = lower(expansion.coefficients[0]) if expansion else limit
            jumps.append(_jump(g, guard, at_point, lower))
    return _Sides(values=values, limits=limits, jumps=jumps, relative_width=relative_width)


def _inside_window(
    g: Graph, guard: Guard, sides: _Sides, gap: int, width: int, lower: Lower
) -> int:
    """Return a node with the value of the patch and, in a narrow window, the formula's slope."""
    above, below = sides.limits
    limit = above
    if above != below:  # on a kink the slope is the mean of the two sides
        limit = g.mul(g.constant(0.5), g.add(above, below))
    undefined = g.mul(gap, g.constant(math.nan))  # its slope is NaN wherever the gap moves
    for jump in sides.jumps:
        limit = g.pick(jump, undefined, limit, limit)
    patch = lower(guard.patch)
    # gap - fixed(gap) is always zero, so the value is the patch. But it has a slope, so derive
    # takes the patch for one at a single point, and gives the slope of the limit.
    inside = g.pick(g.sub(gap, g.apply("fixed", gap)), limit, patch, limit)
    if guard.window.width == 0:
        return inside
    # A wide window is part of the model, such as a dead band, and has the patch's own slope.
    relative_width = sides.relative_width
    if relative_width == g.zero:
        relative_width = g.div(width, g.constant(WIDEST_PATCH))
    return g.pick(g.sub(relative_width, g.one), patch, inside, inside)


def _polynomial(g: Graph, coefficients: Sequence[int], x: int) -> int:
    """Return ``Σ coefficients[k] xᵏ``, by Horner's rule."""
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = coefficient if result == g.zero else g.add(coefficient, g.mul(result, x))
    return result


def _distance(g: Graph, expansion: Expansion, step: int, lower: Lower) -> int:
    """Return the size of a step, where one is the furthest that the series holds."""
    # Terms that differ only in sign count once.
    weights = dict.fromkeys(
        (-w if w.could_extract_minus_sign() else w, k) for w, k in expansion.reach
    )
    terms = (g.abs(g.apply("gate", lower(w), reduce(g.mul, [step] * k))) for w, k in weights)
    return reduce(g.add, terms)


def _jump(g: Graph, guard: Guard, limit: int, lower: Lower) -> int:
    """Return a node that is positive if the patch is not the limit."""
    at_point = guard.at_point(guard.patch)
    finite = not at_point.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I)
    patch = lower(at_point if finite else guard.patch)
    # With the lesser size, an infinite limit counts as a jump.
    allowed = g.mul(g.constant(2 * PATCH_TOLERANCE), g.apply("min", g.abs(patch), g.abs(limit)))
    return g.sub(g.abs(g.sub(patch, limit)), allowed)
