"""A sampled controller's change of state, as one matrix product a sample."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...symbolic.names import Array
from ..graph.autodiff import derive, unit_seeds
from ..graph.operations import Graph, Level
from ..kernels import Kernel


class LinearPart:
    """Rates as ``M w``, where M depends on parameters alone, and w is the ``drives`` and then 1.

    The hold matrix can then be folded into M once, before the run.
    """

    def __init__(self, graph: Graph, rates: Sequence[int]) -> None:
        self.graph, self.rates = graph, list(rates)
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
        self.drives = sorted(leaves)

    @cached_property
    def _kernel(self) -> Callable:
        """With the drives at zero, the rates themselves are the last column of M."""
        g, width = self.graph, len(self.drives) + 1
        cells: dict[int, int] = {}
        for i, row in enumerate(derive(g, self.rates, unit_seeds(self.drives))):
            cells |= {i * width + j: row[j] for j in range(width - 1) if j in row}
            cells[i * width + width - 1] = self.rates[i]
        return Kernel(g, cells, dict.fromkeys(self.drives, "0.0")).scalar()

    def matrix(self, p: Array) -> Array:
        shape = (len(self.rates), len(self.drives) + 1)
        cells = [0.0] * (shape[0] * shape[1])
        self._kernel([], p.tolist(), cells)
        return np.reshape(cells, shape)
