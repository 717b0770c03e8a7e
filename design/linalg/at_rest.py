"""The steady states of a linear system, found so that its units do not matter."""

from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array
from ..analysis.frequency_response import port_weights

_SINGULAR = 1e-10  # of the largest singular value, with rows and columns scaled alike


class Solutions(NamedTuple):
    """All X with ``M X = right``."""

    one: Array
    spare: Array  # as columns, the directions that may be added

    def least(self, root: Array, offset: Array | float = 0.0) -> Array:
        """Return the one that makes ``root X + offset`` least."""
        if not self.spare.size:
            return self.one
        moved = root @ self.spare
        sizes = np.linalg.norm(moved, axis=0)
        along = np.linalg.lstsq(moved / sizes, root @ self.one + offset, rcond=None)[0]
        return self.one - self.spare / sizes @ along


def solutions(M: Array, right: Array) -> Solutions | None:
    """Return them, or None if the rows of M depend on one another."""
    if len(M) > M.shape[1]:
        return None
    columns, rows = port_weights(np.abs(M))
    U, singular, directions = np.linalg.svd(rows[:, None] * M * columns)
    if singular[-1] <= _SINGULAR * singular[0]:
        return None
    scaled = directions[: len(M)].T @ (U.T @ (rows[:, None] * right) / singular[:, None])
    return Solutions(columns[:, None] * scaled, columns[:, None] * directions[len(M) :].T)
