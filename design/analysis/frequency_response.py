"""Frequency responses by Gaussian elimination, to check models that were made by rotations."""

import numpy as np
import scipy.linalg

from ...symbolic.names import Array
from ..linalg.eigenvalues import balanced, poles_by_block
from .linear import Linear

_SLOWEST = 1e-10  # of the fastest pole; a slower one is taken for an integrator
_DAMPING = 1e-3  # points lie this far right of the axis, so that none is on an undamped pole
_POINTS = 24  # on the logarithmic grid, and at most as many again at resonances
# The grid passes the slowest and fastest poles by these factors. They are not round, so that no
# point falls on the round frequency of a pole or zero.
_BELOW_POLES = 10.1
_ABOVE_POLES = 3.1
_HIGHEST_START = 0.1  # radians a sample; the grid of a sampled system starts no higher
# An error is a share of the gain at its frequency, plus these shares of two larger sizes.
_OF_PEAK = 1e-3  # far down a roll-off, the rounding of any rotation outweighs the gain
_OF_TERMS = 1e-7  # where terms cancel, the plant's own gain is no more than their rounding
_ROUNDING = 1e-14  # of its terms; a gain that never exceeds this is zero
_SWEEPS = 8  # the weights of inputs and outputs need only be roughly even


def speeds(A: Array) -> Array:
    """Return the magnitudes of the poles that are not zero, rising. There is at least one."""
    poles, error_bounds = poles_by_block(A)
    sizes = np.abs(poles)
    nonzero = sizes[(sizes > error_bounds) & (sizes > _SLOWEST * sizes.max(initial=0.0))]
    if not len(nonzero):  # only integrators: take the largest entry of A for a speed
        return np.array([np.abs(balanced(A)[0]).max(initial=0.0) or 1.0])
    return np.sort(nonzero)


def resolvent(A: Array, B: Array, s: complex) -> Array:
    """Return ``(sI - A)⁻¹ B``."""
    return np.linalg.solve(s * np.eye(len(A)) - A, B)


def port_weights(gains: Array) -> tuple[Array, Array]:
    """Return weights of inputs and outputs that bring each one's largest gain near one.

    This is the equilibration of D. Ruiz, "A scaling algorithm to equilibrate both rows and columns
    norms in matrices" (2001).
    """
    inputs, outputs = np.ones(gains.shape[1]), np.ones(len(gains))
    for _ in range(_SWEEPS):
        weighted = outputs[:, None] * gains * inputs
        columns = weighted.max(axis=0, initial=0.0)
        rows = weighted.max(axis=1, initial=0.0)
        inputs /= np.sqrt(np.where(columns > 0, columns, 1.0))
        outputs /= np.sqrt(np.where(rows > 0, rows, 1.0))
    return inputs, outputs


def _points(system: Linear, poles: Array) -> Array:
    """Return values of s or z: across the system's speeds, and at the resonances of ``poles``."""
    known = speeds(system.A - np.eye(len(system.A)) if system.dt else system.A)
    low, high = known[0] / _BELOW_POLES, known[-1] * _ABOVE_POLES
    if system.dt:
        low, high = min(low, _HIGHEST_START), min(high, np.pi)
    resonances = np.unique(np.abs(np.angle(poles) if system.dt else poles.imag))
    resonances = resonances[resonances > low]
    stride = 1 + len(resonances) // _POINTS
    resonances = resonances[::stride]
    s = np.r_[np.geomspace(low, high, _POINTS), resonances] * (_DAMPING + 1j)
    return np.exp(s) if system.dt else s


def _gain(A: Array, B: Array, C: Array, s: complex) -> tuple[Array, Array]:
    """Return the gain at s, and the size of its terms, which bounds its rounding error.

    Elimination solves with an M that is off by a few roundings of ``|L| |U|``: see N. J. Higham,
    *Accuracy and Stability of Numerical Algorithms*, chapter 9.
    """
    M = s * np.eye(len(A)) - A
    order, L, U = scipy.linalg.lu(M, p_indices=True, check_finite=False)
    driven = np.linalg.solve(M, B)
    seen = np.linalg.solve(M.T, C.T).T
    return C @ driven, np.abs(seen) @ (np.abs(L[order]) @ (np.abs(U) @ np.abs(driven)))


@np.errstate(all="ignore")
def response_error(full: Linear, part: Linear, removed: Array, typical: Array) -> float:
    """Return the largest relative error in the response of ``part``, from any input to any output.

    ``removed`` are the poles that it lacks. Where the true gain is zero at every frequency, the
    error is a share of the ``typical`` gain. The result does not depend on units.
    """
    if not (full.B.size and full.C.size):
        return 0.0
    A, scales = balanced(full.A)
    B, C = full.B / scales[:, None], full.C * scales
    # python-control rotates a model to Hessenberg form to evaluate it, so that rounding counts.
    H, Q = scipy.linalg.hessenberg(part.A, calc_q=True)
    points = _points(full, removed)
    try:
        exact, terms = np.swapaxes([_gain(A, B, C, s) for s in points], 0, 1)
        found = np.array([part.C @ Q @ resolvent(H, Q.T @ part.B, s) for s in points])
    except np.linalg.LinAlgError:
        return np.inf
    return _largest_relative_error(found, exact, terms.real, typical)


def _largest_relative_error(found: Array, exact: Array, terms: Array, typical: Array) -> float:
    """Compare two responses, which are indexed by frequency, output and input."""
    is_zero = (np.abs(exact) <= _ROUNDING * terms).all(axis=0)  # by output and input
    sizes = np.where(is_zero, 0.0, np.abs(exact) + _OF_TERMS * terms)
    inputs, outputs = port_weights(sizes.max(axis=0))
    floor = _OF_PEAK / np.outer(outputs, inputs)
    # Where other gains exceed their typical size, so does the rounding that leaks into a zero one.
    excess = np.maximum((sizes / typical).max(axis=(1, 2), keepdims=True), 1.0)
    references = np.where(is_zero, typical * excess, sizes + floor)
    errors = np.abs(np.where(is_zero, 0.0, exact) - found) / references
    return float(np.nan_to_num(errors, nan=np.inf).max())
