"""Comparing compiled kernels with the graph that they were printed from."""

import ctypes
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from ..symbolic.names import Array
from .graph.interpreter import interpret
from .graph.operations import Graph
from .kernels import Kernel
from .probes import NEAR_TYPICAL_POINTS, probe_points

# A compiler may fuse a product into a sum, and libm is not NumPy, so the last digits differ. To
# see how far that can grow, the graph is also evaluated with errors of this size in each operation.
_TRIAL_ROUNDING = 1e-13
_ERROR_PATTERNS = 61  # taken by the nodes in turn; a prime, so as not to repeat with the equations
_SAFETY = 10  # times the largest effect of those errors
_SEARCHED_POINTS = NEAR_TYPICAL_POINTS[-3:]  # the furthest of those, where limits are likely to act
_ROUTINE_ROUNDING = 1e-6  # of a kernel's largest result; differences through one lose digits
_UNDERFLOW = 1e-290  # below this, doubles begin to lose digits
_POINTS_AT_ONCE = 16  # a sparse Jacobian's output is as large as the dense one
_VALUES_AT_ONCE = 8_000_000  # nodes times points; some of them are kept, with five trials each
_UNTOUCHED = -123.25  # fills the output beforehand, to show a missing or a stray store

# Runs a kernel of a library on x and p into out. Each has a row a point.
Call = Callable[[ctypes.CDLL, str, Array, Array, Array], None]


def in_lanes(lanes: int) -> Call:
    """Return the way to call kernels that take this many points at once."""

    def call(library: ctypes.CDLL, name: str, x: Array, p: Array, out: Array) -> None:
        for first in range(0, len(out), lanes):
            arrays = [each[first : first + lanes].T.copy() for each in (x, p, out)]
            getattr(library, name)(*(ctypes.c_void_p(each.ctypes.data) for each in arrays))
            out[first : first + lanes] = arrays[2].T

    return call


def places_of(x: Iterable[float], p: Iterable[float]) -> dict[str, float]:
    """Return the values in a kernel's two arrays by their places."""
    places = {f"x[{i}]": value for i, value in enumerate(x)}
    return places | {f"p[{i}]": value for i, value in enumerate(p)}


def first_wrong_kernel(
    library: ctypes.CDLL, kernels: Mapping[str, Kernel], typical: Mapping[str, float], call: Call
) -> str | None:
    """Describe the first wrong result, if there is one.

    ``typical`` gives values at which the equations are defined, by places such as ``x[3]``.
    """
    for graph in dict.fromkeys(kernel.graph for kernel in kernels.values()):
        own = {name: k for name, k in kernels.items() if k.graph is graph and k.results}
        if not own:
            continue
        for reference in _references(graph, own, typical):
            for name, kernel in own.items():
                if wrong := reference.compare(name, kernel, library, call):
                    return wrong
    return None


def _run(
    library: ctypes.CDLL, name: str, call: Call, x: Array, p: Array, places: list[int]
) -> tuple[Array, bool]:
    """Return a kernel's results, a column a point, and whether it wrote anywhere else."""
    found = np.empty((len(places), len(x)))
    wrote_elsewhere = False
    for first in range(0, len(x), _POINTS_AT_ONCE):
        points = slice(first, first + _POINTS_AT_ONCE)
        out = np.full((len(x[points]), max(places) + 1), _UNTOUCHED)
        call(library, name, x[points], p[points], out)
        found[:, points] = out[:, places].T
        out[:, places] = _UNTOUCHED
        if (out != _UNTOUCHED).any():
            wrote_elsewhere = True
    return found, wrote_elsewhere


def _after_routines(kernel: Kernel) -> Array:
    """Return which of a kernel's results depend on a routine that it calls."""
    graph = kernel.graph
    reached: set[int] = set()
    for node in graph.needed(kernel.results.values(), kernel.given):
        op, args, _, _ = graph[node]
        if node not in kernel.given and (op == "call" or not reached.isdisjoint(args)):
            reached.add(node)
    return np.array([node in reached for node in kernel.results.values()])


def _references(
    graph: Graph, kernels: Mapping[str, Kernel], typical: Mapping[str, float]
) -> Iterator["_Reference"]:
    """Yield the results at the probe points, for as many at a time as the memory allows."""
    roots = {node for kernel in kernels.values() for node in kernel.results.values()}
    needed = graph.needed(roots)
    places = {n: graph[n].data for n in needed if graph[n].op == "variable"}
    stored = {node for kernel in kernels.values() for node in kernel.given}.intersection(needed)
    known = {node: typical[place] for node, place in places.items() if place in typical}
    points = probe_points(graph, roots, list(places), known)
    at_once = max(_VALUES_AT_ONCE // len(needed) // _POINTS_AT_ONCE, 1) * _POINTS_AT_ONCE
    for first in range(0, points.shape[1], at_once):
        yield _Reference(
            graph, {*roots, *stored}, places, points[:, first : first + at_once], first
        )


class _Reference:
    """The values of a graph's ``wanted`` nodes at the probe points from number ``first`` on."""

    def __init__(
        self, graph: Graph, wanted: set[int], places: Mapping[int, str], points: Array, first: int
    ) -> None:
        self.places, self.first, self.count = places, first, points.shape[1]

        # Trial 0 is exact. The others come in opposite pairs, so that a switch which hangs on
        # rounding is seen from both sides.
        random = np.random.default_rng(0)
        errors = random.uniform(-1, 1, (_ERROR_PATTERNS, 2, self.count)) * _TRIAL_ROUNDING
        no_error = np.zeros((_ERROR_PATTERNS, 1, self.count))
        rounding = 1 + np.concatenate([no_error, errors, -errors], axis=1)
        self.shape = rounding.shape[1:]  # trials, points
        variables = dict(zip(self.places, points))
        searched = [i - first for i in _SEARCHED_POINTS if 0 <= i - first < self.count]
        self.values = interpret(graph, {*wanted, *variables}, variables, rounding, searched)

    def _argument(self, kernel: Kernel, array_name: str) -> Array:
        """Return the kernel's ``x`` or ``p``, with a row for each point."""
        columns = {}
        for node, place in {**self.places, **kernel.given}.items():
            name, _, index = place.removesuffix("]").partition("[")
            if name == array_name and node in self.values:
                columns[int(index)] = np.broadcast_to(self.values[node], self.shape)[0]
        array = np.zeros((self.count, max(columns, default=0) + 1))
        for i, column in columns.items():
            array[:, i] = column
        return array

    @np.errstate(all="ignore")
    def compare(self, name: str, kernel: Kernel, library: ctypes.CDLL, call: Call) -> str | None:
        """Describe the compiled kernel's first wrong result, if there is one."""
        places = list(kernel.results)
        x, p = self._argument(kernel, "x"), self._argument(kernel, "p")
        found, wrote_elsewhere = _run(library, name, call, x, p, places)
        trials = np.empty((len(places), *self.shape))
        for row, node in zip(trials, kernel.results.values()):
            row[...] = self.values[node]
        exact = trials[:, 0]
        allowed = _SAFETY * np.abs(trials - exact[:, None]).max(axis=1) + _UNDERFLOW
        # A result that is finite in only some of the trials hangs on rounding, and is not judged.
        finite = np.isfinite(trials)
        too_far = finite.all(axis=1) & ~(np.abs(found - exact) <= allowed)
        wrongly_finite = ~finite.any(axis=1) & np.isfinite(found)
        wrong = too_far | wrongly_finite
        if (called := _after_routines(kernel)).any():
            # A routine's sums are in another order than NumPy's, and far from the typical values
            # its matrices are too ill-conditioned to compare.
            size = np.abs(exact, where=np.isfinite(exact), out=np.zeros(exact.shape)).max(axis=0)
            wrong[called] &= ~(np.abs(found - exact) <= _ROUTINE_ROUNDING * size)[called]
            wrong[called] &= too_far[called]  # what was not searched for is NaN
            wrong[called] &= np.isin(self.first + np.arange(self.count), NEAR_TYPICAL_POINTS)
        if wrong.any():
            i, point = np.argwhere(wrong)[0]
            return f"its kernel {name!r} gave {found[i, point]:.12g} for {exact[i, point]:.12g}"
        if wrote_elsewhere:
            return f"its kernel {name!r} wrote outside its results"
        return None
