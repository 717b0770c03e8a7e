"""Handing out places in ``p``, the array that all of a program's kernels read."""

from ..graph.operations import Graph, Level


class SlotNodes:
    """The variables of a graph that lie in ``p``. ``size`` grows as more are asked for."""

    def __init__(self, graph: Graph, size: int) -> None:
        self.graph, self.size = graph, size

    def at(self, slot: int, level: Level) -> int:
        """Return the node of a slot that exists."""
        return self.graph.variable(f"p[{slot}]", level)

    def new(self, level: Level) -> int:
        """Return the node of a further slot."""
        self.size += 1
        return self.at(self.size - 1, level)

    def slot_of(self, node: int) -> int:
        return int(self.graph[node].data[2:-1])
