"""What Newton's method needs of algebraic equations, in simulation and in exported code."""

from collections.abc import Sequence
from typing import NamedTuple

from .autodiff import derive, unit_seeds
from .operations import Graph
from .poles import divisors_in


class Residuals(NamedTuple):
    """Nodes: the equations, and what a search for their solution goes by."""

    values: list[int]
    sizes: list[int]  # of their terms, which set their rounding
    jacobian: dict[tuple[int, int], int]  # in the unknowns, without entries that are always zero
    poles: list[int]  # the divisors that hold an unknown; the search must not cross their zeros

    @classmethod
    def of(cls, g: Graph, values: Sequence[int], unknowns: Sequence[int]) -> "Residuals":
        rows = derive(g, values, unit_seeds(unknowns))
        columns = range(len(unknowns))
        return cls(
            values=list(values),
            sizes=[g.size(value) for value in values],
            jacobian={(i, j): row[j] for i, row in enumerate(rows) for j in columns if j in row},
            poles=[
                d for d in divisors_in(g, values) if not set(unknowns).isdisjoint(g.needed([d]))
            ],
        )

    def flat(self) -> dict[int, int]:
        """Return all four by their places in one array, with the Jacobian row by row."""
        m = len(self.values)
        results = dict(enumerate([*self.values, *self.sizes]))
        results |= {2 * m + i * m + j: node for (i, j), node in self.jacobian.items()}
        return results | dict(enumerate(self.poles, (2 + m) * m))
