"""Algebra on the Jacobian of a large model, in time that grows about as its entries do."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...symbolic.names import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Of a column's largest entry. Along a chain, needless swaps of rows pile up in one tiny last pivot.
_LEAST_DIAGONAL = 1e-3


def scaled(M: "csr_array", columns: Array) -> tuple["csr_array", Array]:
    """Return M times ``columns``, with each row divided by its largest entry, and the divisors."""
    result, rows = M.copy(), np.repeat(np.arange(M.shape[0]), np.diff(M.indptr))
    result.data *= columns[M.indices]
    divisors = np.zeros(M.shape[0])
    np.maximum.at(divisors, rows, np.abs(result.data))
    divisors[divisors == 0] = 1.0
    result.data /= divisors[rows]
    return result, divisors


def factored(
    M: "csr_array", swap_rows: bool = True
) -> tuple[Callable[[Array], Array], float] | None:
    """Return what solves ``M x = b``, and the size of the least pivot; or None if that is zero."""
    from scipy.sparse.linalg import splu  # it is slow to import, and small models do not need it

    try:
        lu = splu(M.tocsc(), diag_pivot_thresh=_LEAST_DIAGONAL if swap_rows else 0.0)
    except RuntimeError:
        return None
    return lu.solve, float(np.abs(lu.U.diagonal()).min())


def least_squares(M: "csr_array", cutoff: float) -> Callable[[Array], Array] | None:
    """Return what gives the shortest x of least ``|M x - b|``, ignoring tiny singular values.

    This is Tikhonov's regularisation, by the augmented system, which does not square M's condition.
    """
    from scipy.sparse import block_array, eye_array

    rows, columns = M.shape
    blocks = [[cutoff * eye_array(rows), M], [M.T, -cutoff * eye_array(columns)]]
    lu = factored(block_array(blocks, format="csr"))
    return None if lu is None else lambda b: lu[0](np.r_[b, np.zeros(columns)])[rows:]


def surely_decays(A: "csr_array", edge: float) -> bool:
    """Whether dominance proves every eigenvalue to lie left of ``-edge`` times the norm of A.

    Let M have A's diagonal, and the sizes of its other entries. If ``M v < -s v`` for some positive
    v, then scaling by v puts all of Gershgorin's discs left of ``-s``. Where no state hinders
    another, as in diffusion and flow, M is A and the test is exact. See Berman and Plemmons,
    Nonnegative Matrices in the Mathematical Sciences, chapter 6.
    """
    from scipy.sparse import diags_array

    if not (A.shape[0] and np.isfinite(A.data).all()):
        return False
    sizes = abs(A)
    margin = edge * sizes.sum(axis=1).max()
    M = sizes + diags_array(A.diagonal() - sizes.diagonal())
    # With twice the margin here, the inequality below holds by more than its rounding.
    # Without swaps of rows, no terms cancel in the solution, so even its small entries are right.
    lu = factored(M + diags_array(np.full(A.shape[0], 2 * margin)), swap_rows=False)
    if lu is None:
        return False
    v = lu[0](-np.ones(A.shape[0]))
    return bool((v > 0).all() and (M @ v < -margin * v).all())
