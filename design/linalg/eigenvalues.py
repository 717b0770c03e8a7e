"""Eigenvalues and Lyapunov equations of matrices whose states lie decades apart."""

import warnings

import numpy as np
import scipy.linalg

from ...symbolic.names import Array

EPS = float(np.finfo(float).eps)
_ACCURATE = 1e-9  # a pole that is known to this share of the fastest needs no better scaling
_NEWTON_STEPS = 20  # a chain whose links are a million times stronger one way takes about 15
_LONG_CHAIN = 20  # states; in fewer, uneven links do not add up to much
_ANCHOR = 1e-12  # holds each group of linked states in place, and bends no chain of 10,000
_BACKWARD_ERROR = 10 * EPS  # of the QR algorithm, relative to the norm of the matrix


def balanced(A: Array) -> tuple[Array, Array]:
    """Return ``D⁻¹ A D`` with rows and columns of like size, and the diagonal of D."""
    if not len(A):
        return A, np.ones(0)
    if not np.isfinite(A).all():  # LAPACK would print a complaint and go on
        raise np.linalg.LinAlgError("the matrix has overflowed")
    B, _, _, d, _ = scipy.linalg.lapack.dgebal(A, scale=1, permute=0)
    return B, d


def sorted_poles(A: Array) -> Array:
    """Return the eigenvalues in order of their real parts: the fastest stable one first."""
    return np.sort_complex(np.linalg.eigvals(_evened(A) if len(A) >= _LONG_CHAIN else A))


@np.errstate(all="ignore")
def _evened(A: Array) -> Array:
    """Return the ``D⁻¹ A D`` whose two-way links are most nearly equal, if its norm is smaller.

    In a pipe each link is a little stronger downstream. Over a hundred cells that makes the
    eigenvalues hang on rounding, and LAPACK's balancing, which looks at one state at a time, sees
    nothing to do. This is a least-squares problem in the logarithms of D.
    """
    links = (A != 0) & (A.T != 0) & ~np.eye(len(A), dtype=bool)
    if not links.any() or not np.isfinite(A).all():
        return A
    logarithms = np.log(np.abs(A), where=links, out=np.zeros(A.shape))
    laplacian = np.diag(links.sum(axis=1) + _ANCHOR) - links
    d = np.linalg.solve(laplacian, (logarithms - logarithms.T).sum(axis=1) / 2)
    evened = np.where(A != 0, A * np.exp(d - d[:, None]), 0.0)
    return evened if np.linalg.norm(evened) < np.linalg.norm(A) else A


def pole_error_bounds(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, and a bound on the rounding error of each.

    The bound is the backward error times the eigenvalue's condition number, ``1 / |yᴴx|`` for its
    left and right eigenvectors (Golub and Van Loan, Matrix Computations, section 7.2).
    """
    B = balanced(A)[0]
    exponent = np.frexp(np.abs(B).max(initial=0.0))[1]
    unit = np.exp2(exponent - 1.0)  # so that no square overflows
    B = B / unit
    poles, left, right = scipy.linalg.eig(B, left=True)
    # A defective pole has yᴴx = 0, but even n of them together move by only about eps^(1/n).
    least_overlap = EPS ** (1 - 1 / max(len(A), 1))
    overlap = np.maximum(np.abs((left.conj() * right).sum(axis=0)), least_overlap)
    return unit * poles, _BACKWARD_ERROR * unit * np.linalg.norm(B) / overlap


def poles_by_block(A: Array) -> tuple[Array, Array]:
    """Return ``pole_error_bounds`` of each irreducible block: exact for a chain of lags."""
    from scipy.sparse.csgraph import connected_components

    count, block_of = connected_components(A != 0, connection="strong")
    poles = A.diagonal().astype(complex)  # right for each block of one state
    errors = EPS * np.abs(A.diagonal())
    for k in range(count):
        members = np.flatnonzero(block_of == k)
        if len(members) > 1:
            poles[members], errors[members] = _block_poles(A[np.ix_(members, members)])
    return poles, errors


def _block_poles(A: Array) -> tuple[Array, Array]:
    """Return ``pole_error_bounds``, under a better scaling if that is needed and helps."""
    poles, errors = pole_error_bounds(A)
    if errors.max() > _ACCURATE * np.abs(poles).max():
        rescaled_poles, rescaled_errors = pole_error_bounds(_least_norm(A))
        if rescaled_errors.max() < errors.max():
            return rescaled_poles, rescaled_errors
    return poles, errors


@np.errstate(all="ignore")
def _least_norm(A: Array) -> Array:
    """Return the ``D⁻¹ A D`` of least Frobenius norm, by Newton's method in the logarithms of D.

    LAPACK's balancing looks at one state at a time, and so leaves a long chain as it is.
    """
    A = balanced(A)[0]
    off_diagonal = ~np.eye(len(A), dtype=bool)
    unit = np.abs(A[off_diagonal]).max()  # so that no square overflows
    for _ in range(_NEWTON_STEPS):
        squares = (off_diagonal * A / unit) ** 2
        links = squares + squares.T
        laplacian = np.diag(links.sum(axis=1)) - links  # the Hessian, but for a factor
        imbalance = squares.sum(axis=1) - squares.sum(axis=0)  # each row against its column
        step = np.linalg.lstsq(laplacian, imbalance / 2, rcond=None)[0]
        trial = np.where(A != 0, A * np.exp(step - step[:, None]), 0.0)
        if not ((off_diagonal * trial / unit) ** 2).sum() < squares.sum():
            break
        A = trial
    return A


def lyapunov(A: Array, Q: Array) -> Array:
    """Return P with ``AᵀP + PA + Q = 0``."""
    B, d = balanced(A)
    outer = np.outer(d, d)
    with warnings.catch_warnings(action="ignore"):  # a pole near the axis just gives a huge P
        return scipy.linalg.solve_continuous_lyapunov(B.T, -Q * outer) / outer
