"""The part of a system that its inputs reach, by orthogonal transformations."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array

_EPS = float(np.finfo(float).eps)


class Reach(NamedTuple):
    """The first ``order`` columns of the orthogonal ``Z`` span the reachable states.

    ``kept`` is the weakest link that counted, and ``dropped`` the strongest that did not.
    """

    Z: Array
    order: int
    kept: float
    dropped: float


def tolerance_for(n: int) -> float:
    return 1000 * max(n, 4) * _EPS


def linked_to(A: Array, B: Array) -> Array:
    """Return which states have a path from an input. The others are out of reach, exactly."""
    linked: Array = np.count_nonzero(B, axis=1) > 0
    while not np.array_equal(linked, wider := linked | A[:, linked].any(axis=1)):
        linked = wider
    return linked


def reach(A: Array, B: Array, tolerance: float) -> Reach:
    """Split off what the inputs cannot reach. A and the columns of B have norms near one."""
    linked = linked_to(A, B)
    Z, order = np.eye(len(A))[:, np.argsort(~linked, kind="stable")], int(linked.sum())
    kept = np.inf
    while order:
        V = Z[:, :order]
        part = V.T @ A @ V, V.T @ B
        rotation, found, kept = _staircase(*part, tolerance)
        if found == order and not _is_chain(*part):
            rotation, found, margin = _deflate(*part, tolerance)
            kept = min(kept, margin)
        if found == order:
            break
        Z[:, :order], order = V @ rotation, found
    rest = Z[:, order:].T @ np.c_[A @ Z[:, :order], B]
    return Reach(Z, order, kept if order else np.inf, float(np.linalg.norm(rest)))


def _is_chain(A: Array, B: Array) -> bool:
    """Say whether the pattern of zeros alone proves that every state is within reach.

    An input or a reached state that acts on just one other state reaches it too ("zero forcing").
    The far modes of a long chain are within rounding of hidden ones, and only this tells them.
    """
    acts = np.c_[A, B] != 0
    reached = np.r_[np.zeros(len(A), dtype=bool), np.ones(B.shape[1], dtype=bool)]
    while len(rest := np.flatnonzero(~reached)):
        links = acts[np.ix_(rest, reached)]
        forced = links[:, links.sum(axis=0) == 1].any(axis=1)
        if not forced.any():
            return False
        reached[rest[forced]] = True
    return True


def _staircase(A: Array, B: Array, tolerance: float) -> tuple[Array, int, float]:
    from slycot import ab01nd

    n, m = B.shape
    _, _, order, steps, sizes, Z, _ = ab01nd(n, m, A.copy(), B.copy(), jobz="I", tol=tolerance)
    edges = np.r_[0, np.cumsum(sizes[:steps])]
    stairs, links, source = Z.T @ A @ Z, [], Z.T @ B
    for start, end in pairwise(edges):
        links.append(np.linalg.svd(source[start:end], compute_uv=False)[end - start - 1])
        if links[-1] <= tolerance:  # slycot judges a block by its own size, not by the system's
            return Z, int(start), min(links[:-1], default=np.inf)
        source = stairs[:, start:end]
    return Z, int(order), min(links, default=np.inf)


def _deflate(A: Array, B: Array, tolerance: float) -> tuple[Array, int, float]:
    """Find a mode that the staircase let through: its rounding errors grow with each step."""
    n = len(A)
    poles, left = np.linalg.eig(A.T)
    pull = np.linalg.norm(left.T @ B, axis=1)
    margin = float(pull.min())
    # The eigenvectors of a repeated pole are any of a plane, so their pull says nothing.
    repeated = (np.abs(poles[:, None] - poles) < tolerance).sum(axis=1) > 1
    for pole in poles[((pull < 1e-3) | repeated) & (poles.imag >= 0)]:
        U, singular, _ = np.linalg.svd(np.c_[A - (pole if pole.imag else pole.real) * np.eye(n), B])
        margin = min(margin, singular[-1])
        if singular[-1] <= tolerance / 100:
            w = np.c_[U[:, -1].real, U[:, -1].imag] if pole.imag else U[:, -1:]
            Z = np.linalg.qr(w, mode="complete")[0][:, ::-1]
            order = n - w.shape[1]
            if np.linalg.norm(Z[:, order:].T @ np.c_[A @ Z[:, :order], B]) <= tolerance:
                return Z, order, margin
    return np.eye(n), n, margin
