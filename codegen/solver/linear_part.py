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
        self.graph = graph
        self.rates = list(rates)
        drives, seen, waiting = set(), set(), list(rates)
        while waiting:
            node = waiting.pop()
            if node in seen or graph[node].level <= Level.PARAMETER:
                continue
            seen.add(node)
            if _is_linear(graph, node):
                waiting += graph[node].args
            else:
                drives.add(node)
        self.drives = sorted(drives)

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
        """Return M for the parameters in ``p``."""
        shape = (len(self.rates), len(self.drives) + 1)
        cells = [0.0] * (shape[0] * shape[1])
        self._kernel([], p.tolist(), cells)
        return np.reshape(cells, shape)


def _is_linear(graph: Graph, node: int) -> bool:
    """Whether the node is linear in those of its arguments that change during a run."""
    op, args, _, _ = graph[node]
    is_constant = [graph[arg].level <= Level.PARAMETER for arg in args]
    if op == "mul":
        return any(is_constant)
    if op == "div":
        return is_constant[1]
    return op in ("add", "sub", "neg")
