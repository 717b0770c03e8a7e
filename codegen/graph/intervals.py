"""Interval arithmetic on a graph: bounds on its nodes, from bounds on its variables."""

import numpy as np

from ...symbolic.names import Array
from .operations import Graph

Interval = tuple[Array, Array]

_RISING = {"exp", "expm1", "log", "log1p", "sqrt", "sinh", "tanh", "floor"}
_RISING_ARCS = {"asin", "atan", "asinh", "acosh", "atanh"}


@np.errstate(all="ignore")
def enclose(graph: Graph, nodes: list[int], ranges: dict) -> dict[int, Interval]:
    for node in nodes:
        op, args, data, _ = graph[node]
        if node in ranges:
            continue
        if op == "constant":
            ranges[node] = (np.float64(data), np.float64(data))
        elif op == "mul" and args[0] == args[1]:
            low, high = _apply("fabs", ranges[args[0]])
            ranges[node] = (low * low, high * high)
        else:
            ranges[node] = _apply(op, *(ranges[arg] for arg in args))
    return ranges


def _hull(*values: Array) -> Interval:
    stacked = np.broadcast_arrays(*values)
    return np.fmin.reduce(stacked), np.fmax.reduce(stacked)


def _unless(doubt: Array, sure: Interval, low: object = -np.inf, high: object = np.inf) -> Interval:
    return np.where(doubt, low, sure[0]), np.where(doubt, high, sure[1])  # type: ignore[call-overload]


def _apply(op: str, x: Interval, *rest: Interval) -> Interval:
    """Return bounds on an operation over ranges of its arguments."""
    (a, b), (c, d) = x, rest[0] if rest else x
    if op in _RISING or op in _RISING_ARCS:
        function = getattr(np, f"arc{op[1:]}" if op in _RISING_ARCS else op)
        return function(a), function(b)
    match op:
        case "add":
            return a + c, b + d
        case "sub":
            return a - d, b - c
        case "fixed":
            return x
        case "neg":
            return -b, -a
        case "mul" | "gate":
            return _hull(*(np.where((p == 0) | (q == 0), 0, p * q) for p in x for q in (c, d)))
        case "div":
            return _unless((c <= 0) & (d >= 0), _hull(a / c, a / d, b / c, b / d))
        case "min":
            return np.minimum(a, c), np.minimum(b, d)
        case "max":
            return np.maximum(a, c), np.maximum(b, d)
        case "fabs" | "cosh":
            low, high = np.maximum(np.maximum(a, -b), 0), np.maximum(-a, b)
            return (np.cosh(low), np.cosh(high)) if op == "cosh" else (low, high)
        case "acos":
            return np.arccos(b), np.arccos(a)
        case "pow":
            return _hull(*(np.power(p, q) for p in (a, b, np.clip(0, a, b)) for q in (c, d)))
        case "sin" | "cos":
            function, crest = (np.sin, np.pi / 2) if op == "sin" else (np.cos, 0.0)
            low, high = _hull(function(a), function(b))
            top, bottom = (_passes(a - at, b - at, 2 * np.pi) for at in (crest, crest + np.pi))
            return np.where(bottom, -1, low), np.where(top, 1, high)
        case "tan":
            return _unless(_passes(a - np.pi / 2, b - np.pi / 2, np.pi), (np.tan(a), np.tan(b)))
        case "atan2":
            corners = _hull(*(np.arctan2(p, q) for p in x for q in (c, d)))
            return _unless((a <= 0) & (b >= 0) & (c <= 0), corners, -np.pi, np.pi)
        case "mod":
            first, last = _apply("floor", _apply("div", x, (c, d)))
            within = _apply("sub", x, _apply("mul", (first, first), (c, d)))
            return _unless(first != last, within, np.minimum(c, 0), np.maximum(d, 0))
        case "pick":
            possible = (b > 0, (a <= 0) & (b >= 0), a < 0)
            return _hull(*(np.where(p, v, np.nan) for p, r in zip(possible, rest) for v in r))
    raise AssertionError(f"no interval rule for {op}")


def _passes(a: Array, b: Array, period: float) -> Array:
    return np.floor(a / period) != np.floor(b / period)
