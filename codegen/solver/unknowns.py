"""A program's algebraic unknowns, which the time loop keeps in slots (runtime/unknowns.c)."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..graph.autodiff import Tangents, derive
from ..graph.operations import Level
from ..graph.residuals import Residuals
from .slots import SlotNodes


class Unknowns:
    """The residuals of the unknowns in ``nodes``, and slots for the unknowns' own slopes.

    ``seeds`` are the tangents of all that moves: in each state, and in time. ``tangents`` adds
    those of the unknowns, which the time loop works out from the ``couplings``, one direction at a
    time.
    """

    def __init__(
        self,
        slots: SlotNodes,
        nodes: Sequence[int],
        residuals: Sequence[int],
        seeds: Mapping[int, Tangents],
    ) -> None:
        g, m = slots.graph, len(nodes)
        self.residuals = Residuals.of(g, residuals, nodes)
        rows = derive(g, residuals, seeds)
        self.directions = list(dict.fromkeys(direction for row in rows for direction in row))
        self.slopes_at = slots.size
        slopes = [[slots.new(Level.STATE) for _ in nodes] for _ in self.directions]
        self.couplings = {
            j * m + i: g.neg(row[direction])
            for j, direction in enumerate(self.directions)
            for i, row in enumerate(rows)
            if direction in row
        }
        self.tangents: dict[int, Tangents] = dict(seeds)
        group = self._groups(m)
        for i, node in enumerate(nodes):
            felt = {direction for k in np.flatnonzero(group == group[i]) for direction in rows[k]}
            self.tangents[node] = {
                direction: slopes[j][i]
                for j, direction in enumerate(self.directions)
                if direction in felt
            }

    def _groups(self, m: int) -> np.ndarray:
        """Label the unknowns so that those in different groups share no equation."""
        group = np.arange(m)
        for i, j in self.residuals.jacobian:
            group[group == group[j]] = group[i]
        return group
