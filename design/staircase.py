"""The part of a system that its inputs reach, by balanced orthogonal transformations."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..symbolic.names import Array

_EPS = float(np.finfo(float).eps)


class Scaling(NamedTuple):
    """``x = states * x̃``, ``u = inputs * ũ``, ``y = outputs * ỹ``, and time in ``1 / rate``."""

    states: Array
    inputs: Array
    outputs: Array
    rate: float

    def apply(self, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
        rows = self.states[:, None] * self.rate
        return (
            A * self.states / rows,
            B * self.inputs / rows,
            C * self.states / self.outputs[:, None],
        )


def unit_free(A: Array, B: Array, C: Array) -> Scaling:
    """Return a scaling that leads to the same matrices, whatever units they came in.

    Balancing norms alone depends on where it starts. So first the logarithms of the entries are
    brought as near zero as can be, a problem with one answer, and norms are balanced from there.
    """
    n, m, p = len(A), B.shape[1], len(C)
    rate = float(np.abs(np.linalg.eigvals(np.abs(A))).max(initial=0.0))
    M = np.zeros((n + m + p, n + m + p))
    M[:n, :n], M[:n, n : n + m], M[n + m :, :n] = A, B, C
    np.fill_diagonal(M, 0.0)
    rows, columns = np.nonzero(M)
    sizes = np.log(np.abs(M[rows, columns])) - np.log(rate or 1.0) * (rows < n)
    # Each entry asks that log(row scale) - log(column scale) + log(rate) be its size.
    terms: list[tuple[Array, Array | float]] = [
        (rows, 1.0),
        (columns, -1.0),
        (np.full(len(rows), len(M)), (rows < n) * (rate == 0.0)),
    ]
    weights = np.ones(len(rows))
    for _ in range(6):
        normal, right = np.zeros((len(M) + 1, len(M) + 1)), np.zeros(len(M) + 1)
        for i, a in terms:
            np.add.at(right, i, weights * a * sizes)
            for j, b in terms:
                np.add.at(normal, (i, j), weights * a * b)
        logs = np.linalg.lstsq(normal, right, rcond=1e-12)[0]
        excess = sizes - sum(a * logs[i] for i, a in terms)
        # A tiny entry, perhaps only rounding, must not drag the others up.
        weights = 1 / (1 + np.maximum(-excess, 0.0) ** 2)
    scales = np.exp(logs)
    first = Scaling(scales[:n], scales[n : n + m], scales[n + m : -1], (rate or 1.0) * scales[-1])

    A, B, C = first.apply(A, B, C)
    ports = np.block([[A, np.linalg.norm(B, axis=1)[:, None]], [np.linalg.norm(C, axis=0), 0.0]])
    _, (balance, _) = scipy.linalg.matrix_balance(ports, permute=False, separate=True)
    second = first._replace(states=first.states * balance[:n] / balance[n])
    A, B, C = Scaling(balance[:n] / balance[n], np.ones(m), np.ones(p), 1.0).apply(A, B, C)
    size = float(np.linalg.norm(A, 2)) if n and A.any() else 1.0
    inputs, outputs = np.linalg.norm(B, axis=0) / size, np.linalg.norm(C, axis=1)
    return Scaling(
        second.states,
        second.inputs / np.where(inputs > 0, inputs, 1.0),
        second.outputs * np.where(outputs > 0, outputs, 1.0),
        second.rate * size,
    )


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


def reach(A: Array, B: Array, tolerance: float) -> Reach:
    """Split off what the inputs cannot reach. A and the columns of B have norms near one."""
    linked = B.any(axis=1)
    while not np.array_equal(linked, wider := linked | A[:, linked].any(axis=1)):
        linked = wider  # a state with no path from an input is out of reach, exactly
    Z, order = np.eye(len(A))[:, np.argsort(~linked, kind="stable")], int(linked.sum())
    kept = np.inf
    while order:
        V = Z[:, :order]
        rotation, found, kept = _staircase(V.T @ A @ V, V.T @ B, tolerance)
        if found == order:
            rotation, found, margin = _deflate(V.T @ A @ V, V.T @ B, tolerance)
            kept = min(kept, margin)
        if found == order:
            break
        Z[:, :order], order = V @ rotation, found
    rest = Z[:, order:].T @ np.c_[A @ Z[:, :order], B]
    return Reach(Z, order, kept if order else np.inf, float(np.linalg.norm(rest)))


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
    for pole in poles[(pull < 1e-3) & (poles.imag >= 0)]:
        U, singular, _ = np.linalg.svd(np.c_[A - (pole if pole.imag else pole.real) * np.eye(n), B])
        margin = min(margin, singular[-1])
        if singular[-1] <= tolerance / 100:
            w = np.c_[U[:, -1].real, U[:, -1].imag] if pole.imag else U[:, -1:]
            Z = np.linalg.qr(w, mode="complete")[0][:, ::-1]
            order = n - w.shape[1]
            if np.linalg.norm(Z[:, order:].T @ np.c_[A @ Z[:, :order], B]) <= tolerance:
                return Z, order, margin
    return np.eye(n), n, margin
