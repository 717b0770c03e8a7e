"""Linear conservation laws, found from a model's rates at scattered points."""

import numpy as np
import scipy.linalg

from ...symbolic.names import Array
from ..linalg.eigenvalues import EPS

_NO_SHARE = 1e-12  # of the largest weight in a law: what rounding leaves for a state outside it
_SAFE = 1e140  # sizes beyond this, or below its inverse, overflow or lose digits when squared
_SWEEPS = 10  # of equilibration, each of which about halves the spread of the exponents
_ZERO = 10 * EPS  # a singular value of the scaled rates that only rounding keeps from zero
_NONZERO = 100 * EPS  # one that is clearly more than that
_INDEPENDENT = np.sqrt(EPS)  # pivots with a smaller singular value would cost half of the digits
_NEAR = (0.3, 1.7)  # times the typical sizes: wide, but with no change of sign
_FAR_DECADES = 3  # either way
_SHARE_AT_ZERO = 0.2  # of the far points' entries: a small term stands out where a large one is off


def near_points(typical: Array, states: int) -> Array:
    """Return seeded points around the typical sizes, enough to show the rank of the rates."""
    random = np.random.default_rng(0)
    return typical * random.uniform(*_NEAR, (2 * states + 8, len(typical)))


def far_points(typical: Array, states: int) -> Array:
    """Return twice as many over many decades, where a term that is swamped nearby stands out."""
    random = np.random.default_rng(1)
    shape = (4 * states + 16, len(typical))
    # A third lie around the typical sizes, a third around one, and the rest between.
    centres = typical ** np.clip(random.uniform(-1, 2, (shape[0], 1)), 0, 1)
    points = centres * 10 ** random.uniform(-_FAR_DECADES, _FAR_DECADES, shape)
    return np.where(random.random(shape) < _SHARE_AT_ZERO, 0.0, points)


def has_drift(rates: Array, sizes: Array) -> bool:
    """Whether some weighted sum of the rates is the same at every point, and is not zero.

    The arguments are as for ``conservation_laws``.
    """
    finite = np.isfinite(rates).all(axis=0) & np.isfinite(sizes).all(axis=0)
    if finite.sum() <= len(rates) + 1:
        return False
    scaled = rates[:, finite] / _lengths(sizes[:, finite], axis=1)[:, None]
    changes = scaled - scaled[:, :1]  # a constant sum cancels here, so the rank drops
    return bool(np.linalg.matrix_rank(scaled, _NONZERO) > np.linalg.matrix_rank(changes, _ZERO))


def conservation_laws(rates: Array, sizes: Array, typical: Array) -> Array:
    """Return the rows w with ``w @ rates = 0``, in reduced echelon form.

    ``rates`` and the ``sizes`` of their terms have a row for each state and a column for each
    point. The largest states, by ``typical``, each enter one law only, so that a small total is
    not lost in the rounding of a large one.
    """
    safe = (sizes == 0) | ((sizes > 1 / _SAFE) & (sizes < _SAFE))
    usable = (safe & np.isfinite(rates)).all(axis=0)
    rates, sizes = rates[:, usable], sizes[:, usable]
    none = np.empty((0, len(rates)))
    if not len(rates) or rates.shape[1] <= len(rates):
        return none
    rows, columns = _equilibration(sizes)
    U, singular, _ = np.linalg.svd(rates / rows[:, None] / columns, full_matrices=False)
    W = U[:, singular < _ZERO].T
    if not len(W):
        return none
    # A weight of mere rounding must not become a pivot, however large its state is.
    shares = np.linalg.norm(W, axis=0)
    pivots: list[int] = []
    for i in np.argsort(-shares * typical / rows, kind="stable"):
        if len(pivots) < len(W) and scipy.linalg.svdvals(W[:, [*pivots, i]]).min() > _INDEPENDENT:
            pivots.append(i)
    W = np.linalg.solve(W[:, pivots], W)
    W[np.abs(W) < _NO_SHARE * np.abs(W).max(axis=1, keepdims=True)] = 0.0
    W = W / rows * rows[pivots, None]  # back in the states' own units, with pivots of one
    return np.array([_refined(law, pivot, rates, sizes) for law, pivot in zip(W, pivots)])


def _refined(law: Array, pivot: int, rates: Array, sizes: Array) -> Array:
    """Correct each weight by least squares, with each point scaled by this law's own terms."""
    terms = np.abs(law) @ sizes
    shares = (law[:, None] * rates)[:, terms > 0] / terms[terms > 0]
    others = np.flatnonzero((law != 0) & (np.arange(len(law)) != pivot))
    if not len(others) or not shares.size:
        return law
    lengths = _lengths(shares[others], axis=1)
    factors = 1 - np.linalg.lstsq(shares[others].T / lengths, shares.sum(axis=0))[0] / lengths
    refined = law.copy()
    refined[others] *= factors
    refined[others[np.abs(factors) * lengths < _NO_SHARE]] = 0.0
    return refined


def _equilibration(sizes: Array) -> tuple[Array, Array]:
    """Return divisors that give the columns like lengths, and each row the length one."""
    columns = np.ones(sizes.shape[1])
    rows = _lengths(sizes, axis=1)
    for _ in range(_SWEEPS):
        columns = _lengths(sizes / rows[:, None], axis=0)
        rows = _lengths(sizes / columns, axis=1)
    return rows, columns


def _lengths(M: Array, axis: int) -> Array:
    """Return the norms along an axis, with one in place of zero."""
    lengths = np.hypot.reduce(M, axis=axis)
    return np.where(lengths > 0, lengths, 1.0)
