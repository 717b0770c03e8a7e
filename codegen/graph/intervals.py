"""Interval arithmetic on a graph: bounds on its nodes, from bounds on its variables.

This is the natural interval extension of Moore, Interval Analysis (1966), without outward
rounding. Each bound may be an array, for many intervals at once.
"""

from collections.abc import Callable

import numpy as np

from ...symbolic.names import Array
from .interpreter import erf, erfc, position
from .operations import Graph

Interval = tuple[Array, Array]  # low, high

_INCREASING: dict[str, Callable[[Array], Array]] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "sinh": np.sinh,
    "tanh": np.tanh,
    "floor": np.floor,
    "asin": np.arcsin,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": erf,
}


@np.errstate(all="ignore")
def enclose(graph: Graph, nodes: list[int], ranges: dict) -> dict[int, Interval]:
    """Add an interval for each of the nodes to ``ranges``, and return it.

    The nodes are in order, and ``ranges`` starts with an interval for each variable among them.
    """
    for node in nodes:
        op, args, data, _ = graph[node]
        if node in ranges:
            continue
        if op == "constant":
            ranges[node] = (np.float64(data), np.float64(data))
        elif op == "mul" and args[0] == args[1]:  # as a product, [-1, 1]² would be [-1, 1]
            low, high = _unary("fabs", ranges[args[0]])
            ranges[node] = (low * low, high * high)
        elif op == "pick":
            ranges[node] = _pick(*(ranges[arg] for arg in args))
        elif op == "entry":
            ranges[node] = _entry(ranges[args[0]], [ranges[arg] for arg in args[1:]])
        elif op == "position":
            points = [graph[point].data for point in args[1:]]
            ranges[node] = tuple(position(bound, *points) for bound in ranges[args[0]])
        elif len(args) == 1:
            ranges[node] = _unary(op, ranges[args[0]])
        else:
            ranges[node] = _binary(op, ranges[args[0]], ranges[args[1]])
    return ranges


def _unary(op: str, x: Interval) -> Interval:
    low, high = x
    if op in _INCREASING:
        return _INCREASING[op](low), _INCREASING[op](high)
    match op:
        case "fixed":
            return x
        case "neg":
            return -high, -low
        case "fabs":
            return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
        case "cosh":
            least, most = _unary("fabs", x)
            return np.cosh(least), np.cosh(most)
        case "acos":
            return np.arccos(high), np.arccos(low)
        case "erfc":
            return erfc(high), erfc(low)
        case "sin":
            return _wave(np.sin, x, crest=np.pi / 2)
        case "cos":
            return _wave(np.cos, x, crest=0.0)
        case "tan":
            has_pole = _contains(x, np.pi / 2, period=np.pi)
            return _where(has_pole, (-np.inf, np.inf), (np.tan(low), np.tan(high)))
    raise AssertionError(f"no interval rule for {op}")


def _binary(op: str, x: Interval, y: Interval) -> Interval:
    (a, b), (c, d) = x, y
    match op:
        case "add":
            return a + c, b + d
        case "sub":
            return a - d, b - c
        case "mul" | "gate":  # a bound of zero times one of infinity is zero
            return _hull(*(np.where((p == 0) | (q == 0), 0, p * q) for p in x for q in y))
        case "div":
            has_pole = (c <= 0) & (d >= 0)
            return _where(has_pole, (-np.inf, np.inf), _hull(a / c, a / d, b / c, b / d))
        case "min":
            return np.minimum(a, c), np.minimum(b, d)
        case "max":
            return np.maximum(a, c), np.maximum(b, d)
        case "pow":
            bases = (a, b, np.clip(0, a, b))  # an even power is least at zero
            return _hull(*(np.power(p, q) for p in bases for q in y))
        case "atan2":
            meets_branch_cut = (a <= 0) & (b >= 0) & (c <= 0)
            corners = _hull(*(np.arctan2(p, q) for p in x for q in y))
            return _where(meets_branch_cut, (-np.pi, np.pi), corners)
        case "mod":
            first, last = _unary("floor", _binary("div", x, y))
            within_a_period = _binary("sub", x, _binary("mul", (first, first), y))
            return _where(first != last, (np.minimum(c, 0), np.maximum(d, 0)), within_a_period)
    raise AssertionError(f"no interval rule for {op}")


def _pick(s: Interval, above: Interval, at: Interval, below: Interval) -> Interval:
    """Return the hull of the branches that can be taken."""
    low, high = s
    branches = ((above, high > 0), (at, (low <= 0) & (high >= 0)), (below, low < 0))
    bounds = []
    for branch, is_possible in branches:
        bounds += [np.where(is_possible, bound, np.nan) for bound in branch]
    return _hull(*bounds)


def _entry(index: Interval, values: list[Interval]) -> Interval:
    """Return the hull of the values that can be chosen."""
    first, last = (np.clip(np.floor(bound), 0, len(values) - 1) for bound in index)
    low, high = np.array(np.nan), np.array(np.nan)
    for i, (least, most) in enumerate(values):
        is_possible = (first <= i) & (i <= last)
        low = np.fmin(low, np.where(is_possible, least, np.nan))
        high = np.fmax(high, np.where(is_possible, most, np.nan))
    return low, high


def _wave(function: np.ufunc, x: Interval, crest: float) -> Interval:
    """Return bounds on a sine or a cosine, which is one at ``crest``."""
    low, high = _hull(function(x[0]), function(x[1]))
    has_crest = _contains(x, crest, period=2 * np.pi)
    has_trough = _contains(x, crest + np.pi, period=2 * np.pi)
    return np.where(has_trough, -1, low), np.where(has_crest, 1, high)


def _contains(x: Interval, point: float, period: float) -> Array:
    """Return whether the interval passes the point, or one a whole number of periods from it."""
    return np.floor((x[0] - point) / period) != np.floor((x[1] - point) / period)


def _hull(*values: Array) -> Interval:
    """Return the least interval that holds the values, leaving out NaN."""
    stacked = np.broadcast_arrays(*values)
    return np.fmin.reduce(stacked), np.fmax.reduce(stacked)


def _where(condition: Array, then: Interval | tuple[float, float], otherwise: Interval) -> Interval:
    return np.where(condition, then[0], otherwise[0]), np.where(condition, then[1], otherwise[1])
