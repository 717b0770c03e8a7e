"""The steady state that an MPC steers to, for given disturbances and set points.

The target is found apart from the plan, as in K. R. Muske and J. B. Rawlings, "Model predictive
control with linear models", AIChE Journal 39, 1993.
"""

from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array
from ..analysis.settled_filter import square_root
from ..linalg.at_rest import Solutions, solutions
from .horizon import SOFTNESS

# Where a limit bars the best target, an offset in a held variable counts this many times as much
# as what else the same move costs. Its square is what is left of the offset if spare inputs can
# remove it. More would cost single precision its digits.
_HOLDING = 1e3


class Rest(NamedTuple):
    """Equations at rest. Their columns are the states, the inputs and the disturbances."""

    rates: Array  # are zero
    variables: Array  # give each state and output
    weights: Array  # on those variables
    R: Array

    @property
    def unknowns(self) -> int:
        return len(self.rates) + len(self.R)

    def holding(self, held: list[int], tracked: list[int]) -> Solutions | None:
        """Return the states and inputs for a unit of each disturbance, and of each set point."""
        M = np.r_[self.rates, self.variables[held]]
        steps = np.r_[np.zeros((len(self.rates), len(tracked))), np.equal.outer(held, tracked)]
        return solutions(M[:, : self.unknowns], np.c_[-M[:, self.unknowns :], steps])


class Target(NamedTuple):
    """The rows of the first two are the states, the inputs and the limited variables."""

    best: Array  # for a unit of each disturbance and set point
    moves: Array  # to other steady states, each of unit cost
    limits: Array  # the moves' rows from the inputs on, with a slack for each limited variable


def target_of(rest: Rest, held: list[int], tracked: list[int], limited: list[int]) -> Target:
    """Return the target that holds some variables, at the least cost. ``rest.holding`` must."""
    n, m, k = len(rest.rates), len(rest.R), rest.unknowns
    found, free = rest.holding(held, tracked), rest.holding([], [])
    assert found and free
    direct = np.pad(rest.variables[:, k:], ((0, 0), (0, len(tracked))))
    on_variables, on_inputs = square_root(rest.weights).T, np.linalg.cholesky(rest.R).T
    root = np.r_[on_variables @ rest.variables[:, :k], on_inputs @ np.eye(m, k, n)]
    best = found.least(root, np.pad(on_variables @ direct, ((0, m), (0, 0))))

    moves = free.spare @ np.linalg.inv(np.linalg.qr(root @ free.spare, mode="r"))
    if held:
        moves = _sparing(moves, rest.variables[held, :k], rest.weights.diagonal()[held])
    rows = np.r_[np.eye(k), rest.variables[limited, :k]]
    moves = rows @ moves
    # What no steady state changes, such as a velocity, must not seem to move by rounding.
    for i, row in enumerate(rows[n:], start=n):
        if solutions(np.r_[rest.rates[:, :k], [row]], np.zeros((n + 1, 0))) is None:
            moves[i] = 0
    slacks = -SOFTNESS * np.diag(np.linalg.norm(moves[n:], axis=1))[:, m:]
    return Target(
        best=rows @ best + np.pad(direct[limited], ((k, 0), (0, 0))),
        moves=moves,
        limits=np.c_[moves[n:], slacks],
    )


def _sparing(moves: Array, held: Array, weights: Array) -> Array:
    """Return moves of unit cost, where an offset in a held variable now costs the most."""
    gains = held @ moves
    # Variables that Q does not all weigh are compared by how far the same effort moves them.
    scales = np.sqrt(weights) if weights.all() else 1 / np.linalg.norm(gains, axis=1)
    _, singular, directions = np.linalg.svd(scales[:, None] * gains)
    costs = np.ones(len(directions))
    costs[: len(singular)] = _HOLDING * singular / singular[-1]
    return moves @ directions.T / costs
