"""A table as flat operations, whose number does not grow with the table's size."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from ...symbolic.interpolation import Neighbourhood, interpolate
from ...symbolic.lookup import Lookup
from .operations import Graph

Lower = Callable[[sp.Expr, dict[str, int]], int]  # a formula, given the node of each of its symbols


def lower_table(
    g: Graph, table: Lookup, places: Sequence[int], entries: Sequence[int], lower: Lower
) -> tuple[int, list["Axis"]]:
    """Return the table's value, and its axes."""
    axes = [Axis(g, place, points) for place, points in zip(places, table.axes)]

    def along_row(row: int) -> int:
        start = g.mul(row, g.constant(len(axes[-1].points)))

        def entry(column: int) -> int:
            return g.apply("entry", g.add(start, column), *entries)

        return axes[-1].interpolate(entry, table.is_smooth, lower)

    if len(axes) == 1:
        value = along_row(g.zero)
    else:
        value = axes[0].interpolate(along_row, table.is_smooth, lower)
    return value, axes


class Axis:
    """Where a place lies among points: its ``position``, and the index of the ``nearest``."""

    def __init__(self, g: Graph, place: int, points: Sequence[float]) -> None:
        self.graph, self.place = g, place
        self.points = [g.constant(point) for point in points]
        self.inverse_widths = [g.constant(1 / width) for width in np.diff(points)]
        self.position = g.apply("position", place, *self.points)
        self.nearest = g.apply("floor", g.add(self.position, g.constant(0.5)))

    def interpolate(self, value_at: Callable[[int], int], smooth: bool, lower: Lower) -> int:
        """Return the value along this axis, given the node of the value for that of an index."""
        g, last = self.graph, len(self.points) - 1
        nodes: dict[str, int] = {}

        def symbol(node: int) -> sp.Symbol:
            nodes[f"node {node}"] = node
            return sp.Symbol(f"node {node}")

        def index(j: int) -> int:
            return g.add(self.nearest, g.constant(j))

        def within(j: int) -> int:
            if j < 0:
                return g.apply("max", index(j), g.zero)
            return g.apply("min", index(j), g.constant(last)) if j else self.nearest

        near = Neighbourhood(
            offset=symbol(g.sub(self.place, g.apply("entry", self.nearest, *self.points))),
            value=lambda j: symbol(value_at(within(j))),
            width=lambda j: 1 / symbol(g.apply("entry", index(j), *self.inverse_widths)),
            is_first=lambda j: symbol(g.step(index(j), 0, 1, 0)),
            is_last=lambda j: symbol(g.step(index(j - last), 0, 1, 0)),
        )
        return lower(interpolate(near, smooth and last > 1), nodes)
