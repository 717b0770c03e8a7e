"""Finding every switch in time, by interval arithmetic, so that no pulse is stepped over."""

from collections.abc import Sequence

import numpy as np

from ..symbolic.names import Array
from .derive import derive
from .graph import Graph, Level, Switch

Interval = tuple[Array, Array]

_RISING = {"exp", "expm1", "log", "log1p", "sqrt", "sinh", "tanh", "floor"}
_RISING_ARCS = {"asin", "atan", "asinh", "acosh", "atanh"}
_SPLIT = 8
_MOST_PIECES = 2_000_000
_MOST_PEAK_PIECES = 100_000


class TimeSwitches:
    """The switches that depend on time and parameters alone, and the peaks of such terms.

    A stop on each peak makes error control see a smooth pulse, however narrow it is.
    """

    def __init__(self, graph: Graph, roots: Sequence[int], time: int) -> None:
        self.graph, self.time = g, _ = graph, time
        clock = {time}  # nodes that vary with time, and otherwise with parameters only
        terms: set[int] = set()
        for node in g.needed(roots):
            moving = [arg for arg in g[node].args if g[arg].level > Level.PARAMETER]
            if moving and clock.issuperset(moving):
                clock.add(node)
            else:
                terms |= clock.intersection(moving)
        terms |= clock.intersection(roots)
        self.switches = [s for s in g.switches_of(roots) if s.gap in clock]
        slopes = derive(g, sorted(terms), {time: {0: g.one}})
        self.peaks = [
            Switch(slope[0], False, "", None)
            for slope in slopes
            if slope and g[slope[0]].level > Level.PARAMETER
        ]
        gaps = g.needed(s.gap for s in (*self.switches, *self.peaks))
        self.parameters = [n for n in gaps if g[n].op == "variable" and n != time]
        self._last: tuple[tuple, Array] = ((), np.empty(0))

    def find(self, start: float, end: float, values: Sequence[float]) -> Array:
        """Return the times to stop at, given the value of each of ``parameters``."""
        key, times = self._last
        if key != (start, end, *values):
            given = dict(zip(self.parameters, values))
            width = 4 * np.spacing(max(abs(start), abs(end)))
            jumps = self._search(self.switches, start, end, given, width, _MOST_PIECES)
            coarse = max(width, 1e-9 * (end - start))
            peaks = self._search(self.peaks, start, end, given, coarse, _MOST_PEAK_PIECES)
            times = np.union1d(jumps, peaks)
            self._last = ((start, end, *values), times)
        return times

    def _search(
        self,
        switches: list[Switch],
        start: float,
        end: float,
        given: dict[int, float],
        width: float,
        most: int,
    ) -> Array:
        """Split the pieces in which a switch may happen, and drop the others."""
        if not switches:
            return np.empty(0)
        low, high = np.array([start]), np.array([end])
        nodes = self.graph.needed(switch.gap for switch in switches)
        while len(low) and (high - low).max() > width and len(low) * _SPLIT <= most:
            edges = low[:, None] + np.outer(high - low, np.linspace(0, 1, _SPLIT + 1))
            edges[:, -1] = high
            low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
            bounds = {node: (np.float64(v), np.float64(v)) for node, v in given.items()}
            ranges = _enclose(self.graph, nodes, {**bounds, self.time: (low, high)})
            doubtful = np.zeros(len(low), dtype=bool)
            for switch in switches:
                side = np.floor if switch.periodic else np.sign
                a, b = ranges[switch.gap]
                doubtful |= (side(a) != side(b)) & ~(np.isnan(a) & np.isnan(b))
            low, high = low[doubtful], high[doubtful]
        if not len(low):
            return low
        if (high - low).max() > width:  # gave up: every piece that is left gets a stop
            return np.union1d(low, high)
        apart = low[1:] - high[:-1] > width
        return np.union1d(low[np.r_[True, apart]], high[np.r_[apart, True]])


@np.errstate(all="ignore")
def _enclose(graph: Graph, nodes: list[int], ranges: dict) -> dict[int, Interval]:
    for node in nodes:
        op, args, data, _ = graph[node]
        if op == "constant":
            ranges[node] = (np.float64(data), np.float64(data))
        elif op == "mul" and args[0] == args[1]:
            low, high = _apply("fabs", ranges[args[0]])
            ranges[node] = (low * low, high * high)
        elif op != "variable":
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
