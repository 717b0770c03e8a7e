"""The two halves of an extended Kalman filter's sample, in square-root form.

The covariance is ``S S'``, so it cannot turn negative. S is passed as its lower triangle, row by
row. ``model(v, out)`` gives the model's equations at v, and then their Jacobian row by row.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ....symbolic.names import Array

Equations: TypeAlias = Callable[[Array, Array], None]


def _triangularise(M: Array) -> None:
    """Make M lower triangular, and keep M M'. Each row in turn is reflected onto its diagonal
    (Householder), and no diagonal entry is left negative."""
    for k in range(len(M)):
        pivot = M[k, k:]
        tail = pivot[1:] @ pivot[1:]
        if not np.isfinite(tail):
            pivot[0] = tail  # so that the fault shows in the results
        elif tail > 0:
            length = np.sqrt(pivot[0] * pivot[0] + tail)
            image = length if pivot[0] < 0 else -length
            pivot[0] -= image
            for i in range(k + 1, len(M)):
                along = M[i, k:] @ pivot / image / pivot[0]
                M[i, k:] += along * pivot
            pivot[0] = image
        if pivot[0] < 0:
            M[k:, k] = -M[k:, k]


def _unpack(entries: Array, S: Array) -> None:
    """Give the triangular matrix that has these entries, row by row."""
    S[:] = 0
    first = 0
    for i in range(len(S)):
        S[i, : i + 1] = entries[first : first + i + 1]
        first += i + 1


def correct(
    z: Array,
    others: Array,
    readings: Array,
    lost: Array,
    low: Array,
    high: Array,
    S: Array,
    R_root: Array,
    out: Array,
    *,
    model: Equations,
) -> None:
    """Take in the readings. The array

        [ R_root  H S  lost ]     becomes     [ E  0 ]
        [ 0       S    0    ]                 [ K  S ]

    where E E' is the covariance of the innovations, and K / E the gain. The row of a lost reading
    holds only a one in the last block. Gives the estimates, the innovations, the readings with
    predictions for those that are lost, and the new S."""
    n, m = len(z), len(readings)
    innovations, accepted = out[n : n + m], out[n + m : n + 2 * m]
    v = np.empty(n + len(others))
    v[:n] = z
    v[n:] = others
    found = np.empty(m + m * n)
    model(v, found)
    H = found[m:].reshape(m, n)
    H[:] = np.where(np.isfinite(H), H, 0)  # the slope of a square root at zero counts as none

    root = np.empty((n, n))
    _unpack(S, root)
    M = np.zeros((m + n, 2 * m + n))
    M[m:, m : m + n] = root
    for i in range(m):
        if np.isfinite(readings[i]) and lost[i] <= 0:
            accepted[i] = readings[i]
            innovations[i] = readings[i] - found[i]
            M[i, :m] = R_root[i]
            M[i, m : m + n] = H[i] @ root
        else:
            accepted[i] = found[i]
            innovations[i] = 0
            M[i, m + n + i] = 1
    _triangularise(M)

    whitened = np.zeros(m)
    for i in range(m):
        whitened[i] = (innovations[i] - M[i, :i] @ whitened[:i]) / M[i, i]
    out[:n] = np.clip(z + M[m:, :m] @ whitened, low, high)
    first = n + 2 * m
    for i in range(n):
        out[first : first + i + 1] = M[m + i, m : m + i + 1]
        first += i + 1


def _hold(
    A: Array, h: float, E: Array, G: Array, *, shortness: int, terms: int, most_doublings: int
) -> None:
    """Give E = exp(A h) - I, and G, the integral of exp(A t) over h. Both are summed as Taylor's
    series over a step that is short beside A, and that step is then doubled. The rows that A and E
    lack are zero."""
    s = len(A)
    size = 0.0
    for i in range(s):
        row_size = 0.0
        for j in range(s):
            row_size += abs(A[i, j])
        size = max(size, row_size)
    part, doublings = h, 0
    for _ in range(most_doublings):
        if shortness * size * part <= 1:
            break
        part /= 2
        doublings += 1

    G[:] = 0
    for order in range(terms + 1, 1, -1):
        next_G = part / order * (A[:, :s] @ G)
        G[:] = next_G
        for i in range(s):
            G[i, i] += part
    E[:] = G @ A
    for _ in range(doublings):
        next_G[:] = 2 * G + E[:, :s] @ G
        next_E = 2 * E + E[:, :s] @ E
        G[:] = next_G
        E[:] = next_E


def predict(
    z: Array,
    others: Array,
    dt: float,
    low: Array,
    high: Array,
    S: Array,
    Q_root: Array,
    out: Array,
    *,
    model: Equations,
    substeps: int,
    clock: int,
    shortness: int,
    terms: int,
    most_doublings: int,
) -> None:
    """Advance the estimates and S by one sample. Gives those that are kept, and their S."""
    n, s, kept = len(z), len(low), len(Q_root)
    v = np.empty(n + len(others))
    v[:n] = z
    v[n:] = others
    x = v[:s]  # the model's states
    root = np.empty((n, n))
    _unpack(S, root)
    error = np.zeros(kept)
    found, later = np.empty(s + s * n), np.empty(s + s * n)
    slopes, later_slopes = found[s:].reshape(s, n), later[s:].reshape(s, n)

    if substeps == 0:
        model(v, found)
        x[:] = np.clip(found[:s], low, high)
        moved = np.where(np.isfinite(slopes), slopes, 0) @ root
        root[:s] = moved
    h = dt / max(substeps, 1)
    E, G = np.empty((s, n)), np.empty((s, s))
    # Each step is exact for the linearised model, however stiff, and is then corrected for the
    # rest: an exponential Rosenbrock method of order three. The corrections count as noise, so
    # that the filter leans on its readings wherever the steps are too long.
    for step in range(substeps):
        if clock > 0:
            v[clock] = others[clock - n] + h * (step + 0.5)
        model(v, found)
        A = np.where(np.isfinite(slopes), slopes, 0)
        _hold(A, h, E, G, shortness=shortness, terms=terms, most_doublings=most_doublings)
        change = np.clip(G @ found[:s], low - x, high - x)
        x[:] = np.clip(x + change, low, high)
        model(v, later)
        rest = later[:s] - found[:s] - A[:, :s] @ change
        correction = G @ rest / 3
        x[:] = np.clip(x + correction, low, high)
        error[:s] += abs(correction)
        # S follows the mean of the two Jacobians.
        A[:] = (A + np.where(np.isfinite(later_slopes), later_slopes, 0)) / 2
        _hold(A, h, E, G, shortness=shortness, terms=terms, most_doublings=most_doublings)
        growth = E @ root
        root[:s] += growth

    M = np.zeros((kept, n + 2 * kept))
    M[:, :n] = root[:kept]
    M[:, n : n + kept] = Q_root
    for i in range(kept):
        M[i, n + kept + i] = error[i]
    _triangularise(M)
    out[:kept] = v[:kept]
    first = kept
    for i in range(kept):
        out[first : first + i + 1] = M[i, : i + 1]
        first += i + 1
