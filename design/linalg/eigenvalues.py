"""Eigenvalues and Lyapunov equations of matrices whose states lie decades apart."""

import warnings

import numpy as np
import scipy.linalg

from ...symbolic.names import Array

EPS = float(np.finfo(float).eps)
_ACCURATE = 1e-9  # a pole that is known to this share of the fastest needs no better scaling
_NEWTON_STEPS = 20  # a chain whose links are a million times stronger one way takes about 15
_STEP_SHARES = (1.0, 0.25)  # of a Newton step; the better one is taken
_EVEN_ENOUGH = 0.1  # in the logarithm of a scale: a further step would gain no digit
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
    if len(A) < _LONG_CHAIN or not np.isfinite(A).all():
        return np.sort_complex(np.linalg.eigvals(A))
    poles = A.diagonal().astype(complex)  # right for each block of one state
    for members in _irreducible_blocks(A):
        poles[members] = np.linalg.eigvals(_least_norm(A[np.ix_(members, members)]))
    return np.sort_complex(poles)


def rounding_in_poles(A: Array, poles: Array) -> float:
    """Return how far ``sorted_poles`` moves them when the work is done in another order.

    A long loop of unlike stages has poles that no one scaling makes accurate. Unlike
    ``pole_error_bounds``, this raises no alarm at poles that are merely repeated.
    """
    if len(A) < _LONG_CHAIN:
        return 0.0
    order = np.random.default_rng(0).permutation(len(A))
    distances = np.abs(poles[:, None] - sorted_poles(A.T[np.ix_(order, order)]))
    return float(max(distances.min(axis=0).max(), distances.min(axis=1).max()))


def _irreducible_blocks(A: Array) -> list[Array]:
    """Return each group of two or more states that all reach one another."""
    from scipy.sparse.csgraph import connected_components

    _, block_of = connected_components(A != 0, connection="strong")
    return [np.flatnonzero(block_of == k) for k in np.flatnonzero(np.bincount(block_of) > 1)]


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
    poles = A.diagonal().astype(complex)  # right for each block of one state
    errors = EPS * np.abs(A.diagonal())
    for members in _irreducible_blocks(A):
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

    That is the one nearest to a normal matrix. In a pipe each link is a little stronger downstream.
    Over a hundred cells that makes the eigenvalues hang on rounding, and LAPACK's balancing, which
    looks at one state at a time, sees nothing to do. A must be irreducible.
    """
    diagonal = np.diag(A.diagonal())
    links = balanced(A)[0] - diagonal
    unit = np.exp2(np.frexp(np.abs(links).max())[1] - 1.0)  # so that no square overflows
    links = links / unit
    present = links != 0
    links = _least(links, _evened(links, present & present.T), _evened(links, present))
    for _ in range(_NEWTON_STEPS):
        squares = links**2
        step = _potentials(squares, (squares.sum(axis=1) - squares.sum(axis=0)) / 2)
        if not np.ptp(step) > _EVEN_ENOUGH:
            break
        trial = _least(links, *(_rescaled(links, share * step) for share in _STEP_SHARES))
        if trial is links:
            break
        links = trial
    return diagonal + unit * links


def _least(*matrices: Array) -> Array:
    """Return the one of least norm, or the first of several."""
    return min(matrices, key=lambda M: np.nan_to_num(np.linalg.norm(M), nan=np.inf))


def _evened(links: Array, chosen: Array) -> Array:
    """Return the scaling in which the logarithms of the chosen links are most nearly equal."""
    if not chosen.any():
        return links
    logarithms = np.log(np.abs(links), where=chosen, out=np.zeros(links.shape))
    logarithms[chosen] -= logarithms[chosen].mean()
    excess = logarithms.sum(axis=1) - logarithms.sum(axis=0)  # each row against its column
    return _rescaled(links, _potentials(chosen.astype(float), excess))


def _potentials(weights: Array, excess: Array) -> Array:
    """Solve with the Laplacian of the graph that has these weights on its links."""
    both_ways = weights + weights.T
    degrees = both_ways.sum(axis=1)
    laplacian = np.diag(np.where(degrees > 0, degrees * (1 + _ANCHOR), 1.0)) - both_ways
    return np.linalg.solve(laplacian, excess)


def _rescaled(links: Array, logarithms: Array) -> Array:
    return np.where(links != 0, links * np.exp(logarithms - logarithms[:, None]), 0.0)


def lyapunov(A: Array, Q: Array) -> Array:
    """Return P with ``AᵀP + PA + Q = 0``."""
    B, d = balanced(A)
    outer = np.outer(d, d)
    with warnings.catch_warnings(action="ignore"):  # a pole near the axis just gives a huge P
        return scipy.linalg.solve_continuous_lyapunov(B.T, -Q * outer) / outer
