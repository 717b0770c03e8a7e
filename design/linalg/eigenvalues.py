"""Eigenvalues and Lyapunov equations of matrices whose states lie decades apart."""

import warnings

import numpy as np
import scipy.linalg

from ...symbolic.names import Array

EPS = float(np.finfo(float).eps)
_SURE = 1e-9  # a pole that is known to this share of the fastest needs no better scaling
_NEWTON_STEPS = 20  # a chain whose links are a million times stronger one way takes about 15


def balanced(A: Array) -> tuple[Array, Array]:
    """Return ``D⁻¹ A D`` with rows and columns of like size, and the diagonal of D."""
    if not len(A):
        return A, np.ones(0)
    if not np.isfinite(A).all():  # LAPACK would print a complaint and go on
        raise np.linalg.LinAlgError("the matrix has overflowed")
    B, _, _, d, _ = scipy.linalg.lapack.dgebal(A, scale=1, permute=0)
    return B, d


def sorted_poles(A: Array) -> Array:
    """Return the eigenvalues, fastest first."""
    return np.sort_complex(np.linalg.eigvals(A))


def pole_error_bounds(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, and how far rounding may have moved each: far, if repeated."""
    B = balanced(A)[0]
    unit = np.exp2(np.frexp(np.abs(B).max(initial=0.0))[1] - 1.0)  # so that no square overflows
    B = B / unit
    poles, left, right = scipy.linalg.eig(B, left=True)
    overlap = np.maximum(np.abs((left.conj() * right).sum(axis=0)), EPS ** (1 - 1 / max(len(A), 1)))
    return unit * poles, 10 * EPS * unit * np.linalg.norm(B) / overlap


def poles_by_block(A: Array) -> tuple[Array, Array]:
    """Return ``pole_error_bounds`` of each diagonal block, which is exact for a chain of lags."""
    from scipy.sparse.csgraph import connected_components

    count, block = connected_components(A != 0, connection="strong")
    poles, doubts = A.diagonal().astype(complex), EPS * np.abs(A.diagonal())
    for members in (np.flatnonzero(block == k) for k in range(count)):
        if len(members) > 1:
            part = A[np.ix_(members, members)]
            found = pole_error_bounds(part)
            if found[1].max() > _SURE * np.abs(found[0]).max():
                found = min(
                    found, pole_error_bounds(_least_norm(part)), key=lambda pair: pair[1].max()
                )
            poles[members], doubts[members] = found
    return poles, doubts


@np.errstate(all="ignore")
def _least_norm(A: Array) -> Array:
    """Return the ``D⁻¹ A D`` of least Frobenius norm, by Newton's method in the logarithms of D.

    LAPACK's balancing looks at one state at a time, and so leaves a long chain as it is.
    """
    A = balanced(A)[0]
    off = ~np.eye(len(A), dtype=bool)
    unit = np.abs(A[off]).max()
    for _ in range(_NEWTON_STEPS):
        squares = (off * A / unit) ** 2
        links = squares + squares.T
        excess = squares.sum(axis=1) - squares.sum(axis=0)
        step = np.linalg.lstsq(np.diag(links.sum(axis=1)) - links, excess / 2, rcond=None)[0]
        trial = np.where(A != 0, A * np.exp(step - step[:, None]), 0.0)
        if not ((off * trial / unit) ** 2).sum() < squares.sum():
            break
        A = trial
    return A


def lyapunov(A: Array, Q: Array) -> Array:
    """Return P with ``AᵀP + PA + Q = 0``."""
    B, d = balanced(A)
    outer = np.outer(d, d)
    with warnings.catch_warnings(action="ignore"):  # a pole near the axis just gives a huge P
        return scipy.linalg.solve_continuous_lyapunov(B.T, -Q * outer) / outer
