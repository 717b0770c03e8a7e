"""Eigenvalues and Lyapunov equations of matrices whose states lie decades apart."""

import numpy as np
import scipy.linalg

from ..symbolic.names import Array

EPS = float(np.finfo(float).eps)


def balanced(A: Array) -> tuple[Array, Array]:
    """Return ``D⁻¹ A D`` with rows and columns of like size, and the diagonal of D."""
    if not len(A):
        return A, np.ones(0)
    B, (d, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    return B, d


def sorted_poles(A: Array) -> Array:
    """Return the eigenvalues, fastest first."""
    return np.sort_complex(np.linalg.eigvals(A))


def pole_doubts(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, and how far rounding may have moved each: far, if repeated."""
    B = balanced(A)[0]
    poles, left, right = scipy.linalg.eig(B, left=True)
    overlap = np.maximum(np.abs((left.conj() * right).sum(axis=0)), EPS ** (1 - 1 / max(len(A), 1)))
    return poles, 10 * EPS * np.linalg.norm(B) / overlap


def lyapunov(A: Array, Q: Array) -> Array:
    """Return P with ``AᵀP + PA + Q = 0``."""
    B, d = balanced(A)
    outer = np.outer(d, d)
    return scipy.linalg.solve_continuous_lyapunov(B.T, -Q * outer) / outer
