"""The search for a common quadratic Lyapunov function."""

from collections.abc import Sequence

import numpy as np

from ...symbolic.names import Array
from .eigenvalues import balanced

MOST_STATES = 25


def common_lyapunov(matrices: Sequence[Array]) -> Array | None:
    """Return P > 0 with ``AᵀP + PA < 0`` for every A, verified by eigenvalues, or None."""
    mean = np.mean(np.abs(matrices), axis=0)
    d = balanced(mean)[1]
    scaled = [A * d / d[:, None] for A in matrices]
    scaled = [A / np.linalg.norm(A, 2) for A in scaled]
    active = sorted({0, len(scaled) // 2, len(scaled) - 1})
    for _ in range(12):  # each round adds the matrix that the last answer served worst
        P = _solve([scaled[i] for i in active])
        if not np.isfinite(P).all():
            return None
        growth = [np.linalg.eigvalsh(A.T @ P + P @ A)[-1] for A in scaled]
        rounding = 1e-13 * np.abs(P).max()
        if max(growth) < -rounding and np.linalg.eigvalsh(P)[0] > rounding:
            return P / np.outer(d, d)
        if (worst := int(np.argmax(growth))) in active:
            return None
        active.append(worst)
    return None


def _solve(matrices: Sequence[Array]) -> Array:
    """Maximise t, with ``t I ≤ P ≤ I`` and ``AᵀP + PA ≤ -t I``."""
    import clarabel
    from scipy import sparse

    n = len(matrices[0])
    rows, columns = np.tril_indices(n)
    basis = np.zeros((len(rows), n, n))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1

    def flat(M: Array) -> Array:  # as the solver stores a symmetric matrix
        return M[..., rows, columns] * np.where(rows == columns, 1.0, np.sqrt(2))

    identity = flat(np.eye(n))
    blocks = [np.c_[flat(basis).T, 0 * identity], np.c_[-flat(basis).T, identity]]
    blocks += [np.c_[flat(A.T @ basis + basis @ A).T, identity] for A in matrices]
    right = np.r_[identity, np.zeros(len(rows) * (len(blocks) - 1))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    size = len(rows) + 1
    cones = [clarabel.PSDTriangleConeT(n)] * len(blocks)
    problem = (
        sparse.csc_matrix((size, size)),
        -np.eye(size)[-1],
        sparse.csc_matrix(np.vstack(blocks)),
    )
    solution = clarabel.DefaultSolver(*problem, right, cones, settings).solve()
    return np.tensordot(solution.x[:-1], basis, 1)
