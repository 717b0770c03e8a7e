"""Frequency responses by Gaussian elimination, to check models that were made by rotations."""

import numpy as np
import scipy.linalg

from ...symbolic.names import Array
from ..linalg.eigenvalues import balanced, poles_by_block
from .linearize import Linear

_SLOWEST = 1e-10  # of the fastest pole; a slower one is taken for an integrator
_DAMPING = 1e-3  # points lie this far right of the axis, so that none is on an undamped pole
_POINTS = 24
# An error is a share of the gain at its frequency, plus these shares of two larger sizes.
_OF_PEAK = 1e-3  # far down a roll-off, the rounding of any rotation outweighs the gain
_OF_TERMS = 1e-7  # where terms cancel, the plant's own gain is no more than their rounding
_ROUNDING = 1e-14  # of its terms; a gain that never exceeds this is zero
_SWEEPS = 8  # the weights of inputs and outputs need only be roughly even


def speeds(A: Array) -> Array:
    """Return the magnitudes of the poles that are not zero, rising. There is at least one."""
    poles, doubts = poles_by_block(A)
    sizes = np.abs(poles)
    moving = sizes[(sizes > doubts) & (sizes > _SLOWEST * sizes.max(initial=0.0))]
    if not len(moving):
        return np.array([np.abs(balanced(A)[0]).max(initial=0.0) or 1.0])
    return np.sort(moving)


def resolvent(A: Array, B: Array, s: complex) -> Array:
    """Return ``(sI - A)⁻¹ B``."""
    return np.linalg.solve(s * np.eye(len(A)) - A, B)


def port_weights(gains: Array) -> tuple[Array, Array]:
    """Return weights of inputs and outputs that bring each one's largest gain near one."""
    inputs, outputs = np.ones(gains.shape[1]), np.ones(len(gains))
    for _ in range(_SWEEPS):
        weighted = outputs[:, None] * gains * inputs
        columns, rows = (weighted.max(axis=k, initial=0.0) for k in (0, 1))
        inputs /= np.sqrt(np.where(columns > 0, columns, 1.0))
        outputs /= np.sqrt(np.where(rows > 0, rows, 1.0))
    return inputs, outputs


def _points(system: Linear, poles: Array) -> Array:
    """Return values of s or z: across the system's speeds, and at the resonances of ``poles``."""
    known = speeds(system.A - np.eye(len(system.A)) if system.dt else system.A)
    low, high = known[0] / 10.1, known[-1] * 3.1
    if system.dt:
        low, high = min(low, 0.1), min(high, np.pi)
    resonances = np.unique(np.abs(np.angle(poles) if system.dt else poles.imag))
    resonances = resonances[resonances > low]
    resonances = resonances[:: 1 + len(resonances) // _POINTS]
    s = np.r_[np.geomspace(low, high, _POINTS), resonances] * (_DAMPING + 1j)
    return np.exp(s) if system.dt else s


def _gain(A: Array, B: Array, C: Array, s: complex) -> tuple[Array, Array]:
    """Return the gain at s, and the size of its terms, which bounds its rounding error."""
    M = s * np.eye(len(A)) - A
    order, L, U = scipy.linalg.lu(M, p_indices=True, check_finite=False)
    driven, seen = np.linalg.solve(M, B), np.linalg.solve(M.T, C.T).T
    return C @ driven, np.abs(seen) @ (np.abs(L[order]) @ (np.abs(U) @ np.abs(driven)))


@np.errstate(all="ignore")
def response_error(full: Linear, part: Linear, removed: Array, typical: Array) -> float:
    """Return the largest relative error in the response of ``part``, from any input to any output.

    ``removed`` are the poles that it lacks. Where the true gain is zero at every frequency, the
    error is a share of the ``typical`` gain. The result does not depend on units.
    """
    if not (full.B.size and full.C.size):
        return 0.0
    A, d = balanced(full.A)
    B, C = full.B / d[:, None], full.C * d
    # python-control rotates a model to this form to evaluate it, so it must bear that rounding.
    H, Q = scipy.linalg.hessenberg(part.A, calc_q=True)
    points = _points(full, removed)
    try:
        exact, terms = np.swapaxes([_gain(A, B, C, s) for s in points], 0, 1)
        found = np.array([part.C @ Q @ resolvent(H, Q.T @ part.B, s) for s in points])
    except np.linalg.LinAlgError:
        return np.inf
    zero = (np.abs(exact) <= _ROUNDING * terms.real).all(axis=0)
    sizes = np.where(zero, 0.0, np.abs(exact) + _OF_TERMS * terms.real)
    inputs, outputs = port_weights(sizes.max(axis=0))
    largest = np.maximum((sizes / typical).max(axis=(1, 2), keepdims=True), 1.0)
    sizes = np.where(zero, typical * largest, sizes + _OF_PEAK / np.outer(outputs, inputs))
    shares = np.abs(np.where(zero, 0.0, exact) - found) / sizes
    return float(np.nan_to_num(shares, nan=np.inf).max())
