"""A sampled controller whose states can be advanced exactly, by one matrix product a sample."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..symbolic.names import Array
from .derive import derive, unit_seeds
from .graph import Graph, Level
from .hold import held
from .kernels import Kernel


class LinearPart:
    """Rates as ``M w``, where M depends on parameters alone, and w is the states, ``drives``, 1.

    The drives stand still within a sample. ``found`` is false if the rates have no such form.
    """

    def __init__(self, graph: Graph, rates: Sequence[int], states: Sequence[int]) -> None:
        self.graph, self.rates, self.states = graph, list(rates), list(states)
        leaves, seen, stack = set(), set(), list(rates)
        while stack:
            op, args, _, level = graph[node := stack.pop()]
            if node in seen or level <= Level.PARAMETER:
                continue
            seen.add(node)
            slow = [graph[arg].level <= Level.PARAMETER for arg in args]
            if (
                op in ("add", "sub", "neg")
                or (op == "mul" and any(slow))
                or (op == "div" and slow[1])
            ):
                stack += args
            else:
                leaves.add(node)
        self.drives = sorted(leaves.difference(states))
        behind = graph.needed(self.drives)
        self.found = not any(graph[n].level > Level.HELD or n in states for n in behind)

    @cached_property
    def _matrix(self) -> Callable:
        """The kernel of M. With w at zero, the rates themselves are its last column."""
        g, columns = self.graph, [*self.states, *self.drives]
        rows = derive(g, self.rates, unit_seeds(columns))
        cells = [
            [*(row.get(j, g.zero) for j in range(len(columns))), rate]
            for row, rate in zip(rows, self.rates)
        ]
        return Kernel(
            g, dict(enumerate(np.ravel(cells).tolist())), dict.fromkeys(columns, "0.0")
        ).python()

    def update(self, p: Array, dt: float) -> Array:
        """Return G, such that one sample adds ``G w`` to the states."""
        M = np.zeros((len(self.states), len(self.states) + len(self.drives) + 1))
        self._matrix(p, p, M.reshape(-1))
        A = M[:, : len(M)]
        return held(A, dt) @ M if A.any() and np.isfinite(M).all() else dt * M
