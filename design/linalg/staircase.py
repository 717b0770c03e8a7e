"""The controllable part of a system, by orthogonal transformations to staircase form.

See P. Van Dooren, "The generalized eigenstructure problem in linear system theory", IEEE Trans.
Automatic Control 26(1), 1981.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array
from .eigenvalues import EPS

_ROUNDINGS_PER_STATE = 1000  # a coupling below this many may be the rounding of earlier steps
_FEWEST_STATES = 4  # a smaller system gets the tolerance of this many
_WEAKLY_DRIVEN = 1e-3  # only a mode that the inputs drive less is worth the SVD of a rank test
_STRICTER = 100  # that test gathers no rounding from step to step, so its tolerance is tighter


class ControllablePart(NamedTuple):
    """The first ``order`` columns of the orthogonal ``Z`` span the reachable states.

    ``kept`` is the weakest coupling that counted, and ``dropped`` the norm of what did not.
    """

    Z: Array
    order: int
    kept: float
    dropped: float


def tolerance_for(n: int) -> float:
    """Return the default tolerance of rank decisions, for a scaled system of n states."""
    return _ROUNDINGS_PER_STATE * max(n, _FEWEST_STATES) * EPS


def linked_to(A: Array, B: Array) -> Array:
    """Return which states have a path from an input. The others are out of reach, exactly."""
    linked: Array = np.count_nonzero(B, axis=1) > 0
    while True:
        wider = linked | A[:, linked].any(axis=1)
        if np.array_equal(wider, linked):
            return linked
        linked = wider


def controllable_part(A: Array, B: Array, tolerance: float) -> ControllablePart:
    """Split off what the inputs cannot reach. A and the columns of B have norms near one."""
    linked = linked_to(A, B)
    Z = np.eye(len(A))[:, np.argsort(~linked, kind="stable")]  # the linked states first
    order = int(linked.sum())
    kept = np.inf
    while order:  # each round splits off some more, until one finds nothing
        V = Z[:, :order]
        part_A, part_B = V.T @ A @ V, V.T @ B
        rotation, found, kept = _staircase(part_A, part_B, tolerance)
        if found == order and not _is_chain(part_A, part_B):
            rotation, found, margin = _deflate(part_A, part_B, tolerance)
            kept = min(kept, margin)
        if found == order:
            break
        Z[:, :order] = V @ rotation
        order = found
    return ControllablePart(
        Z=Z, order=order, kept=kept if order else np.inf, dropped=_dropped(A, B, Z, order)
    )


def _dropped(A: Array, B: Array, Z: Array, order: int) -> float:
    """Return how strongly the inputs and the first ``order`` columns of Z drive the others."""
    return float(np.linalg.norm(Z[:, order:].T @ np.c_[A @ Z[:, :order], B]))


def _is_chain(A: Array, B: Array) -> bool:
    """Say whether the pattern of zeros alone proves that every state is within reach.

    An input or a reached state that acts on just one other state reaches it too ("zero forcing").
    The far modes of a long chain are within rounding of hidden ones, and only this tells them.
    """
    acts = np.c_[A, B] != 0
    reached = np.r_[np.zeros(len(A), dtype=bool), np.ones(B.shape[1], dtype=bool)]
    while not reached.all():
        rest = np.flatnonzero(~reached)
        links = acts[np.ix_(rest, reached)]
        forced = links[:, links.sum(axis=0) == 1].any(axis=1)
        if not forced.any():
            return False
        reached[rest[forced]] = True
    return True


def _staircase(A: Array, B: Array, tolerance: float) -> tuple[Array, int, float]:
    """Return the rotation to staircase form, the controllable order and the weakest coupling."""
    from slycot import ab01nd

    n, m = B.shape
    _, _, order, steps, sizes, Z, _ = ab01nd(n, m, A.copy(), B.copy(), jobz="I", tol=tolerance)
    edges = np.r_[0, np.cumsum(sizes[:steps])]
    stairs = Z.T @ A @ Z
    source = Z.T @ B  # the columns that drive the next block
    links = []  # the least singular value of each step
    for start, end in pairwise(edges):
        links.append(np.linalg.svd(source[start:end], compute_uv=False)[end - start - 1])
        if links[-1] <= tolerance:  # slycot judges a block by its own size, not by the system's
            return Z, int(start), min(links[:-1], default=np.inf)
        source = stairs[:, start:end]
    return Z, int(order), min(links, default=np.inf)


def _deflate(A: Array, B: Array, tolerance: float) -> tuple[Array, int, float]:
    """Split off one uncontrollable mode that the staircase missed, by the PBH rank test.

    The staircase's rounding errors grow with each step, until they pass for a coupling. The result
    is like that of ``_staircase``.
    """
    n = len(A)
    poles, left = np.linalg.eig(A.T)
    drive = np.linalg.norm(left.T @ B, axis=1)
    margin = float(drive.min())
    # A repeated pole has a whole plane of eigenvectors, so the drive of any one says nothing.
    repeated = (np.abs(poles[:, None] - poles) < tolerance).sum(axis=1) > 1
    suspect = (drive < _WEAKLY_DRIVEN) | repeated
    for pole in poles[suspect & (poles.imag >= 0)]:
        shift = pole if pole.imag else pole.real
        U, singular, _ = np.linalg.svd(np.c_[A - shift * np.eye(n), B])
        margin = min(margin, singular[-1])
        if singular[-1] <= tolerance / _STRICTER:
            mode = np.c_[U[:, -1].real, U[:, -1].imag] if pole.imag else U[:, -1:]
            Z = np.linalg.qr(mode, mode="complete")[0][:, ::-1]  # with the mode last
            order = n - mode.shape[1]
            if _dropped(A, B, Z, order) <= tolerance:
                return Z, order, margin
    return np.eye(n), n, margin
