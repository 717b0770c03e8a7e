"""Quotients that read 0/0 at a point, as flat operations with a true value and slope near it."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import sympy as sp

from ...symbolic.series import Expansion
from ...symbolic.singularities import NARROW, SAME, Guard
from .operations import Graph

Lower = Callable[[sp.Expr], int]
_SINC_TERMS = 10  # for |a| < 1 the next is below 1e-19


def sinc(g: Graph, a: int) -> int:
    """Return ``sin(a)/a``, by its series where the slope of the quotient would cancel."""
    terms = [g.constant((-1) ** k / math.factorial(2 * k + 1)) for k in range(_SINC_TERMS)]
    near, far = _polynomial(g, terms, g.mul(a, a)), g.div(g.apply("sin", a), a)
    return g.pick(g.sub(g.abs(a), g.one), far, far, near)


def guarded(
    g: Graph, guard: Guard, lower: Lower, switch: Callable[[int, int, sp.Basic], int]
) -> int:
    """Return a patched formula. ``switch`` records a node as a kink or a jump at a gap."""
    window = guard.window
    gap, offset, width = map(lower, (window.gap, guard.offset, window.width))
    signs = (1, 1) if guard.two_sided else (1, -1)
    series = guard.expansions[:1] * 2 if guard.two_sided else guard.expansions

    values, limits, wide, jumps = [], [], g.zero, []
    for formula, expansion, sign in zip(guard.formulas, series, signs):
        value = limit = lower(formula)
        if expansion:
            step = offset if sign > 0 else g.neg(offset)
            limit = _polynomial(g, [*map(lower, expansion.coefficients)], step)
            if expansion.exact:
                value = limit
            elif expansion.reach:
                beyond = g.sub(_distance(g, expansion, step, lower), g.one)
                value = g.pick(beyond, value, value, limit)
                if window.width != 0:
                    wide = g.add(wide, _distance(g, expansion, width, lower))
        values.append(value)
        limits.append(limit)
        if not guard.continuous:
            jumps.append(
                _jump(g, guard, lower(expansion.coefficients[0]) if expansion else limit, lower)
            )

    limit = limits[0]
    if limits[0] != limits[1]:  # on a kink the slope is the mean of the two sides
        limit = g.mul(g.constant(0.5), g.add(*limits))
    none = g.mul(gap, g.constant(math.nan))  # no slope, in any direction that moves the gap
    for jump in jumps:
        limit = g.pick(jump, none, limit, limit)
    patch = lower(guard.patch)
    # The value is the patch. By derive's rule for this form, the slope is that of the limit.
    inside = g.pick(g.sub(gap, g.apply("fixed", gap)), limit, patch, limit)
    if window.width != 0:
        wide = g.div(width, g.constant(NARROW)) if wide == g.zero else wide
        inside = g.pick(g.sub(wide, g.one), patch, inside, inside)

    outside = values[0] if values[0] == values[1] else g.pick(gap, values[0], values[0], values[1])
    edge = g.sub(g.abs(gap), width)
    result = g.pick(edge, outside, inside if window.closed else outside, inside)
    if window.width != 0:
        return switch(result, edge, window.relations[0])
    smooth = guard.continuous and (
        guard.two_sided or (values[0] == values[1] and not guard.singular)
    )
    return result if smooth else switch(result, gap, window.relations[0])


def _polynomial(g: Graph, coefficients: Sequence[int], x: int) -> int:
    """Horner's rule."""
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = coefficient if result == g.zero else g.add(coefficient, g.mul(result, x))
    return result


def _distance(g: Graph, expansion: Expansion, step: int, lower: Lower) -> int:
    """Return the size of a step, where one is the furthest that the series holds."""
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
    allowed = g.mul(g.constant(2 * SAME), g.apply("min", g.abs(patch), g.abs(limit)))
    return g.sub(g.abs(g.sub(patch, limit)), allowed)
