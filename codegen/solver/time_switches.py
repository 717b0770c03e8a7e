"""Finding every switch in time, by interval arithmetic, so that no pulse is stepped over."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import SimulationError
from ..cancellation import raise_if_cancelled
from ..graph.autodiff import Tangents, derive
from ..graph.intervals import Interval, enclose
from ..graph.operations import Graph, Level, Switch

_SPLIT = 8  # pieces from one; fewer would take more rounds of NumPy's overhead
_SWITCH_WIDTH = 4  # units in the last place of the time
_BATCH = 50_000  # pieces at a time
_MOST_PIECES = 2e8  # some ten seconds, for a million switches
_MOST_PEAK_PIECES = 1e6  # beyond these, each piece that is left gets its stops
_FORECAST_AFTER = 1e6  # pieces; a search that is still going then has its length estimated
_FORECAST_MARGIN = 1.5  # far more than the scatter of that estimate
_PEAK_WIDTH = 1e-9  # of the run's length
_MOST_PEAKS = 1e8  # each takes several steps, so this is minutes of work
Range = Callable[[Array, Array], Interval]  # a variable's bounds between two times


class TimeSwitches:
    """The switches that depend on time, signals and parameters alone, and the peaks in time.

    A stop on each peak, and in the middle of each smooth step, makes
    error control see a smooth pulse, however narrow it is.
    """

    def __init__(self, graph: Graph, roots: Sequence[int], time: int, signals: list[int]) -> None:
        self.graph = g = graph
        self.time = time
        self.signals = signals
        leaves = {time, *signals}
        timed, terms = _timed_nodes(g, roots, leaves)
        self.terms = terms
        self.switches = [switch for switch in g.switches_of(roots) if switch.guard in timed]
        self.peaks = [
            Switch(guard, False, "", None) for guard in self._slopes(terms) + self._edges(terms)
        ]
        searched = g.needed((switch.guard for switch in (*self.switches, *self.peaks)), leaves)
        self.parameters = [node for node in searched if g[node].op == "variable" and node != time]
        self.follows_signals = not set(signals).isdisjoint(searched)
        self._last: tuple[tuple, Array] = ((), np.empty(0))  # the last search, and what it found

    def _slopes(self, terms: set[int]) -> list[int]:
        """Return what is zero on each peak of a term: its slope in time."""
        g = self.graph
        seeds: dict[int, Tangents] = {self.time: {0: g.one}, **{node: {} for node in self.signals}}
        slopes = [row[0] for row in derive(g, sorted(terms), seeds) if row]
        return [slope for slope in slopes if g[slope].level > Level.PARAMETER]

    def _edges(self, terms: set[int]) -> list[int]:
        """Return what is zero in the middle of each smooth step in time: a tanh or a logistic."""
        g, found = self.graph, []
        exponentials: set[int] = set()
        for node in g.needed(terms, self.signals):
            op, args, _, level = g[node]
            if level != Level.TIME or not set(self.signals).isdisjoint(g.needed([node])):
                continue
            if op in ("tanh", "atan", "erf", "erfc"):
                found.append(args[0])
            elif op == "exp" or (op == "mul" and exponentials.intersection(args)):
                exponentials.add(node)
            elif op == "add" and exponentials.intersection(args):
                found.append(g.sub(*args))
        return found

    def find(self, edges: Array, values: Sequence[float], signals: Sequence[Range]) -> Array:
        """Return the times to stop at, given each of ``parameters`` and of ``signals``.

        ``edges`` are the start, the end, and between them the times at which a signal turns.
        """
        key, times = self._last
        if self.follows_signals or key != (*edges, *values):
            given: dict[int, Range] = dict(zip(self.signals, signals))
            given |= {n: partial(_steady, np.float64(v)) for n, v in zip(self.parameters, values)}
            given[self.time] = lambda low, high: (low, high)
            width = _SWITCH_WIDTH * np.spacing(np.abs(edges).max())
            jumps = self._find_switches(edges, given, width)
            peaks = self._find_peaks(edges, given, max(width, _PEAK_WIDTH * np.ptp(edges)))
            times = np.union1d(jumps, peaks)
            self._last = (() if self.follows_signals else (*edges, *values), times)
        return times

    def _find_switches(self, edges: Array, given: dict[int, Range], width: float) -> Array:
        times, done = self._search(self.switches, edges, given, width, _FORECAST_AFTER)
        if not done and self._forecast(edges, given, width) < _FORECAST_MARGIN * _MOST_PIECES:
            times, done = self._search(self.switches, edges, given, width, _MOST_PIECES)
        if not done:
            raise SimulationError(
                f"{self.switches[0].expression} in {self.switches[0].owner!r}, or another "
                f"switch in time, turns too often to follow up to t = {edges[-1]:g}: the limit "
                "is about a million times. Use its mean, or a shorter run."
            )
        return times

    def _find_peaks(self, edges: Array, given: dict[int, Range], width: float) -> Array:
        times, done = self._search(self.peaks, edges, given, width, _MOST_PEAK_PIECES)
        if not done and self._count_peaks(edges, given, width) > _MOST_PEAKS:
            raise SimulationError(
                f"a term in time turns too often to follow up to t = {edges[-1]:g}: the limit "
                f"is {_MOST_PEAKS:,.0f} peaks. Use its mean, or a shorter run."
            )
        return times

    def _search(
        self,
        switches: list[Switch],
        edges: Array,
        given: dict[int, Range],
        width: float,
        most: float,
    ) -> tuple[Array, bool]:
        """Split the pieces in which a switch may happen, and drop the others.

        Also returns whether that was finished. If not, every piece that is left gets its stops.
        """
        nodes = self.graph.needed((switch.guard for switch in switches), given)
        waiting = [np.c_[edges[:-1], edges[1:]]] if switches else []
        found = [np.empty((0, 2))]
        while waiting and most > 0:
            raise_if_cancelled()
            pieces = waiting.pop()
            if len(pieces) > _BATCH:
                waiting.append(pieces[_BATCH:])
            low, high = pieces[:_BATCH].T
            possible = self._may_switch(switches, nodes, given, low, high)
            most -= len(low)
            wide = possible & (high - low > width)
            found.append(np.c_[low, high][possible & ~wide])
            if wide.any():
                waiting.append(_split(low[wide], high[wide]))
        # Pieces that touch are one switch, with a stop on either side.
        low, high = np.sort(np.concatenate(found), axis=0).T
        apart = low[1:] - high[:-1] > width
        ends = [low[:1], low[1:][apart], high[:-1][apart], high[-1:], *map(np.ravel, waiting)]
        return np.unique(np.concatenate(ends)), not waiting

    def _may_switch(
        self,
        switches: list[Switch],
        nodes: list[int],
        given: dict[int, Range],
        low: Array,
        high: Array,
    ) -> Array:
        """Return whether a switch may happen in each piece."""
        ranges = enclose(self.graph, nodes, {n: given[n](low, high) for n in nodes if n in given})
        possible = np.zeros(len(low), dtype=bool)
        for switch in switches:
            side = np.floor if switch.periodic else np.sign
            a, b = ranges[switch.guard]
            possible |= (side(a) != side(b)) & ~(np.isnan(a) & np.isnan(b))
        return possible

    def _forecast(self, edges: Array, given: dict[int, Range], width: float) -> float:
        """Estimate how many pieces the whole search for switches would look at.

        At each depth only a random sample is split, and each stands for those left out (Knuth's
        estimate of a search tree).
        """
        nodes = self.graph.needed((switch.guard for switch in self.switches), given)
        random, kept = np.random.default_rng(0), _BATCH // _SPLIT
        pieces, weight, total = np.c_[edges[:-1], edges[1:]], 1.0, 0.0
        while len(pieces):
            total += weight * len(pieces)
            low, high = pieces.T
            wide = self._may_switch(self.switches, nodes, given, low, high) & (high - low > width)
            pieces = pieces[wide]
            if len(pieces) > kept:
                weight *= len(pieces) / kept
                pieces = random.choice(pieces, kept, replace=False)
            pieces = _split(*pieces.T)
        return total

    def _count_peaks(self, edges: Array, given: dict[int, Range], width: float) -> float:
        """Estimate from below how often a term turns, by its slope at random pairs of times.

        Intervals cannot tell this: they also keep a slope that only comes close to zero.
        """
        nodes = self.graph.needed((peak.guard for peak in self.peaks), given)
        random = np.random.default_rng(0)

        def signs(t: Array) -> Array:
            ranges = enclose(self.graph, nodes, {n: given[n](t, t) for n in nodes if n in given})
            return np.sign([np.broadcast_to(ranges[peak.guard][0], t.shape) for peak in self.peaks])

        t = random.uniform(edges[0], edges[-1], _BATCH // _SPLIT)
        here = signs(t)
        turns = (here * signs(t + random.uniform(0, 2 * width, len(t))) < 0).mean(axis=1)
        # A slope that is all rounding changes its sign as often between neighbouring times.
        noise = (here * signs(t + 4 * np.spacing(t)) < 0).mean(axis=1)
        return float(turns[noise < turns / 4].max(initial=0) * np.ptp(edges) / width)


def _timed_nodes(graph: Graph, roots: Sequence[int], leaves: set[int]) -> tuple[set[int], set[int]]:
    """Return the nodes that vary with the leaves alone, and the terms: those that others read."""
    timed = set(leaves)
    terms: set[int] = set()
    for node in graph.needed(roots, leaves):
        moving = [arg for arg in graph[node].args if graph[arg].level > Level.PARAMETER]
        if moving and timed.issuperset(moving):
            timed.add(node)
        elif node not in leaves:
            terms |= timed.intersection(moving)
    return timed, terms | timed.intersection(roots)


def _split(low: Array, high: Array) -> Array:
    cuts = low[:, None] + np.outer(high - low, np.linspace(0, 1, _SPLIT + 1))
    cuts[:, -1] = high
    return np.c_[cuts[:, :-1].ravel(), cuts[:, 1:].ravel()]


def _steady(value: Any, low: Array, high: Array) -> Interval:
    return value, value
