"""The plan of a sparse LU factorisation with diagonal pivots, and its unrolled kernels."""

import heapq
from collections.abc import Iterable, Sequence

from ..graph.operations import Graph, Level
from ..kernels import Kernel

_MOST_UNROLLED = 6000  # multiplications; beyond this the compiler costs more than it saves
_MOST_UNROLLED_STATES = 300  # likewise: a long chain has few multiplications, but in long lines


class Plan:
    """Entries are stored row by row in the order of elimination, with each pivot inverted."""

    def __init__(self, pattern: Sequence[Iterable[int]]) -> None:
        """``pattern`` has, for each row, the columns that may not be zero."""
        self.order, filled, self.cost = _markowitz(pattern)
        self.rank = [0] * len(pattern)  # each state's place in that order
        for position, i in enumerate(self.order):
            self.rank[i] = position
        self.rows = [sorted(row, key=self.rank.__getitem__) for row in filled]
        cells = [(i, j) for i in self.order for j in self.rows[i]]
        self.place = {cell: k for k, cell in enumerate(cells)}
        self.unrolled = (
            self.cost + len(cells) <= _MOST_UNROLLED and len(pattern) <= _MOST_UNROLLED_STATES
        )

    def tables(self) -> dict[str, list[int]]:
        """Return what the runtime's loops need, by state: a row's start, pivot and end."""
        states = range(len(self.rows))
        return {
            "order": self.order,
            "column": [j for _, j in self.place],
            "first": [self.place[i, self.rows[i][0]] for i in states],
            "pivot": [self.place[i, i] for i in states],
            "end": [self.place[i, self.rows[i][-1]] + 1 for i in states],
        }

    def _lower(self, i: int) -> list[int]:
        """Return the columns of row i in L."""
        return [j for j in self.rows[i] if self.rank[j] < self.rank[i]]

    def _upper(self, i: int) -> list[int]:
        """Return its columns in U, without the pivot."""
        return [j for j in self.rows[i] if self.rank[j] > self.rank[i]]

    def factor(self) -> Kernel:
        """``out`` becomes the factors of ``x - p[0] I``."""
        g = Graph()
        a = {cell: g.variable(f"x[{k}]", Level.STATE) for cell, k in self.place.items()}
        for i in self.order:
            a[i, i] = g.sub(a[i, i], g.variable("p[0]", Level.STATE))
            for k in self._lower(i):
                a[i, k] = g.mul(a[i, k], a[k, k])
                for j in self._upper(k):
                    a[i, j] = g.sub(a[i, j], g.mul(a[i, k], a[k, j]))
            a[i, i] = g.div(g.one, a[i, i])
        return Kernel(g, {k: a[cell] for cell, k in self.place.items()})

    def solve(self) -> Kernel:
        """``out`` becomes the solution for the right side ``x``, given the factors ``p``."""
        g = Graph()
        lu = {cell: g.variable(f"p[{k}]", Level.STATE) for cell, k in self.place.items()}
        b = [g.variable(f"x[{i}]", Level.STATE) for i in range(len(self.rows))]
        for i in self.order:
            for j in self._lower(i):
                b[i] = g.sub(b[i], g.mul(lu[i, j], b[j]))
        for i in reversed(self.order):
            for j in reversed(self._upper(i)):  # the newest value last
                b[i] = g.sub(b[i], g.mul(lu[i, j], b[j]))
            b[i] = g.mul(b[i], lu[i, i])
        return Kernel.of(g, b)


def _markowitz(pattern: Sequence[Iterable[int]]) -> tuple[list[int], list[set[int]], int]:
    """Return the order of the pivots, the pattern with its fill-in, and the multiplications.

    The pivot that causes the least work comes next (Markowitz, 1957).
    """
    rows = [{*columns, i} for i, columns in enumerate(pattern)]
    filled = [set(row) for row in rows]
    columns: list[set[int]] = [set() for _ in rows]
    for i, row in enumerate(rows):
        for j in row:
            columns[j].add(i)

    def work(i: int) -> int:
        return (len(rows[i]) - 1) * (len(columns[i]) - 1)

    order, cost, left = [], 0, set(range(len(rows)))
    queue = sorted((work(i), i) for i in left)
    while left:
        known_work, k = heapq.heappop(queue)
        if k not in left or known_work != work(k):  # an entry that a later one has replaced
            continue
        left.remove(k)
        order.append(k)
        below, right = columns[k] - {k}, rows[k] - {k}
        cost += len(below) * (len(right) + 1)
        for i in below:
            rows[i] = (rows[i] - {k}) | right
            filled[i] |= right
        for j in right:
            columns[j] = (columns[j] - {k}) | below
        for i in below | right:
            heapq.heappush(queue, (work(i), i))
    return order, filled, cost
