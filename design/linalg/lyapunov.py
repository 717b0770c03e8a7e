"""The search for a common quadratic Lyapunov function, as a semidefinite program.

See Boyd, El Ghaoui, Feron and Balakrishnan, Linear Matrix Inequalities in System and Control
Theory, 1994, on quadratic stability.
"""

from collections.abc import Sequence

import numpy as np

from ...symbolic.names import Array
from .eigenvalues import balanced

MOST_STATES = 25  # P has n (n + 1) / 2 unknowns, so the solver's work grows as n⁶
_MOST_ROUNDS = 12  # each adds one matrix to the program, and so makes the next slower
_ROUNDING = 1e-13  # of P's largest entry: an eigenvalue this near zero proves nothing


def common_lyapunov(matrices: Sequence[Array]) -> Array | None:
    """Return P > 0 with ``AᵀP + PA < 0`` for every A, verified by eigenvalues, or None."""
    mean = np.mean(np.abs(matrices), axis=0)
    d = balanced(mean)[1]
    scaled = [A * d / d[:, None] for A in matrices]
    scaled = [A / np.linalg.norm(A, 2) for A in scaled]
    # Start with the ends and the middle. Each round adds the matrix that the last P served worst.
    active = sorted({0, len(scaled) // 2, len(scaled) - 1})
    for _ in range(_MOST_ROUNDS):
        P = _largest_margin([scaled[i] for i in active])
        if not np.isfinite(P).all():
            return None
        growth = [np.linalg.eigvalsh(A.T @ P + P @ A)[-1] for A in scaled]
        rounding = _ROUNDING * np.abs(P).max()
        if max(growth) < -rounding and np.linalg.eigvalsh(P)[0] > rounding:
            return P / np.outer(d, d)
        worst = int(np.argmax(growth))
        if worst in active:
            return None
        active.append(worst)
    return None


def _largest_margin(matrices: Sequence[Array]) -> Array:
    """Return the P that maximises t, subject to ``t I ≤ P ≤ I`` and ``AᵀP + PA ≤ -t I``."""
    import clarabel
    from scipy import sparse

    # The unknowns are the lower triangle of P, and then t.
    n = len(matrices[0])
    rows, columns = np.tril_indices(n)
    entries = len(rows)
    basis = np.zeros((entries, n, n))
    basis[np.arange(entries), rows, columns] = 1
    basis[np.arange(entries), columns, rows] = 1

    def packed(M: Array) -> Array:  # as the solver stores a symmetric matrix
        return M[..., rows, columns] * np.where(rows == columns, 1.0, np.sqrt(2))

    # Each block asks that its part of ``right - block @ unknowns`` be positive semidefinite.
    identity = packed(np.eye(n))
    blocks = [
        np.c_[packed(basis).T, np.zeros(entries)],  # I - P
        np.c_[-packed(basis).T, identity],  # P - t I
    ]
    for A in matrices:
        blocks.append(np.c_[packed(A.T @ basis + basis @ A).T, identity])  # -(AᵀP + PA) - t I
    constraints = sparse.csc_matrix(np.vstack(blocks))
    right = np.r_[identity, np.zeros(entries * (len(blocks) - 1))]
    cones = [clarabel.PSDTriangleConeT(n)] * len(blocks)

    quadratic_cost = sparse.csc_matrix((entries + 1, entries + 1))
    linear_cost = -np.eye(entries + 1)[-1]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solver = clarabel.DefaultSolver(
        quadratic_cost, linear_cost, constraints, right, cones, settings
    )
    return np.tensordot(solver.solve().x[:-1], basis, 1)
