"""The matrices with which an MPC plans. ``codegen/routines/algorithms/predictive.py`` uses them."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...symbolic.names import Array
from ...symbolic.support.checks import Check
from ..linalg.riccati import Riccati

# A slack of this share of a variable's reach costs as much as moving it by that reach. A limit that
# can be kept is then passed by about 1e-4 of what the LQR would pass it by.
SOFTNESS = 0.01
_COST_ERROR = 1e-6  # relative; long blocks on an unstable plant lose digits


class Horizon(NamedTuple):
    """The prediction, and the law of each block."""

    model: Array  # from the states and inputs to the next states and the limited variables
    laws: Array  # [gain, root] for each block, or just one if all blocks are single samples
    reach: Array  # the most that a unit of v moves each input, limited variable and move
    check: Check


def horizon_of(
    A: Array, B: Array, limited: Array, Q: Array, R: Array, lqr: Riccati, blocks: tuple[int, ...]
) -> Horizon:
    """Return the matrices. ``limited`` is ``[C, D]`` of the variables that have soft limits."""
    n = len(A)
    step = np.c_[A, B]
    # What the input reaches only through the states is looked at when the sample ends.
    is_direct = limited[:, n:].any(axis=1, keepdims=True)
    model = np.r_[step, np.where(is_direct, limited, limited[:, :n] @ step)]

    laws = _laws(step, scipy.linalg.block_diag(Q, R), lqr.P, blocks)
    reach, cost = _responses(model, laws, blocks, Q, R, lqr.P)
    error = np.abs(cost - np.eye(len(cost))).max()
    # With long blocks the best first gain is another. The LQR's is kept, so that the controller is
    # that LQR while no limit acts. The plan's cost is then counted from it.
    laws[0][:, :n] = lqr.K
    return Horizon(
        model=model,
        laws=np.vstack(laws if max(blocks) > 1 else laws[:1]),
        reach=reach,
        check=Check.at_most("error in the cost of a plan", error, _COST_ERROR),
    )


def _laws(step: Array, weights: Array, P: Array, blocks: tuple[int, ...]) -> list[Array]:
    """Return ``[gain, root]`` for each block, by the Riccati recursion from the terminal cost P."""
    n, m = len(step), step.shape[1] - len(step)
    holding = np.r_[step, np.eye(m, n + m, n)]
    laws = []
    for length in reversed(blocks):
        H = scipy.linalg.block_diag(P, np.zeros((m, m)))  # the cost from the block's start
        for _ in range(length):
            H = weights + holding.T @ H @ holding
        root = np.linalg.inv(np.linalg.cholesky(H[n:, n:])).T
        gain = root @ (root.T @ H[n:, :n])
        laws.append(np.c_[gain, root])
        if max(blocks[-len(laws) :]) > 1:  # single samples leave the LQR's P as it is
            P = H[:n, :n] - H[:n, n:] @ gain
            P = (P + P.T) / 2
    return laws[::-1]


def _responses(
    model: Array, laws: list[Array], blocks: tuple[int, ...], Q: Array, R: Array, P: Array
) -> tuple[Array, Array]:
    """Run the model for a unit in each entry of v. Return each signal's reach, and the cost."""
    n, m = len(Q), len(R)
    v = np.eye(m * len(blocks))
    x, u, cost = np.zeros((n, len(v))), np.zeros((m, len(v))), np.zeros_like(v)
    reach = np.zeros(len(model) - n + 2 * m)
    for block, (law, length) in enumerate(zip(laws, blocks)):
        before, u = u, law[:, n:] @ v[m * block : m * (block + 1)] - law[:, :n] @ x
        for _ in range(length):
            cost += x.T @ Q @ x + u.T @ R @ u
            x, limited = np.split(model @ np.r_[x, u], [n])
            reach = np.maximum(reach, np.linalg.norm(np.r_[u, limited, u - before], axis=1))
    return reach, cost + x.T @ P @ x
