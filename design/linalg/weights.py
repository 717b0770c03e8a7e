"""Weights and covariances, given as matrices or by name."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.names import Array, Values, listing, numbers
from ...symbolic.support.errors import DesignError
from ..analysis.linear import Linear
from ..analysis.linearize import matrix

Weights: TypeAlias = ArrayLike | Values  # a number, a diagonal, a matrix, or {name: weight}

_ROUNDING = 1e-15  # of the largest entry: what a product such as CᵀC may leave in place of zero
# These are relative to the diagonal, so that units do not matter.
_ASYMMETRY = 1e-10  # far above the rounding of a computed matrix, and far below a typing error
_LEAST_DEFINITE = 1e-14  # an eigenvalue below this cannot be told from zero
_LEAST_SEMIDEFINITE = -1e-10  # a zero eigenvalue of a computed matrix may come out this low


def weights(given: Weights, what: str, names: Sequence[str], strictly: bool = False) -> Array:
    """Return a positive semidefinite matrix over ``names``, or a definite one if ``strictly``.

    ``what`` is the matrix's name in an error.
    """
    if isinstance(given, Mapping):
        values = numbers(given, names, f"variable that {what} can weigh")
        missing = [name for name in names if name not in values]
        if strictly and missing:
            raise DesignError(
                f"{what} lacks {listing(map(repr, missing))}, and needs a positive value for each. "
                "To leave some out of the design, use point.using(inputs=..., outputs=...)."
            )
        given = [values.get(name, 0.0) for name in names]
    M = matrix(given, what)
    n = len(names)
    if len(M) == 1 and np.ndim(given) < 2 and M.size in (1, n):  # a number, or a diagonal
        M = np.eye(n) * M
    # The usual weight is a diagonal with no negative entry, which needs no more checking.
    nonzero = np.count_nonzero(M)
    if M.shape == (n, n) and nonzero == np.count_nonzero(M.diagonal() > 0):
        if strictly and nonzero < n:
            return definite(M, what, names, strictly=True)  # names the entry that is zero
        return M
    M = symmetric(matrix(M, what, (n, n)), what)
    return definite(M, what, names, strictly)


def on_plant_states(Q: Weights, system: Linear) -> Array:
    """Return Q on the states. Those that stand for dead times have no weight unless Q has room."""
    added = len(system.delay_states)
    if not added or isinstance(Q, Mapping) or matrix(Q, "Q").shape[1] == len(system.states) > 1:
        return weights(Q, "Q", system.states)
    return np.pad(weights(Q, "Q", system.plant_states), (0, added))


def state_weights(Q: Weights, system: Linear) -> Array:
    """Return Q over the states. By name, it may also weigh outputs."""
    outputs = [i for i, name in enumerate(system.outputs) if name not in system.states]
    if not isinstance(Q, Mapping) or not outputs:
        return on_plant_states(Q, system)
    names = [*system.states, *(system.outputs[i] for i in outputs)]
    diagonal = weights(Q, "Q", names).diagonal()
    for i, weight in zip(outputs, diagonal[len(system.states) :]):
        if weight and system.D[i].any():
            raise DesignError(
                f"Q weighs {system.outputs[i]!r}, which depends directly on an input. "
                "Weigh its states in Q and its inputs in R."
            )
    rows = np.vstack([np.eye(len(system.states)), system.C[outputs]])
    return rows.T @ (diagonal[:, None] * rows)


def symmetric(M: Array, what: str) -> Array:
    """Return the symmetric part of a matrix that is symmetric but for rounding."""
    size = np.sqrt(np.abs(M.diagonal()))
    allowed = _ASYMMETRY * (np.outer(size, size) + np.abs(M))
    allowed += _ROUNDING * np.abs(M).max(initial=0.0)
    asymmetric = np.argwhere(np.abs(M - M.T) > allowed)
    if len(asymmetric):
        i, j = asymmetric[0]
        raise DesignError(
            f"{what} must be symmetric, but [{i}, {j}] is {M[i, j]:g} "
            f"and [{j}, {i}] is {M[j, i]:g}."
        )
    return (M + M.T) / 2


def definite(M: Array, what: str, names: Sequence[str], strictly: bool) -> Array:
    """Return the symmetric M if it is positive semidefinite, or definite if ``strictly``."""
    diagonal = M.diagonal()
    need = f"{what} must be positive {'definite' if strictly else 'semidefinite'}"
    if strictly:
        too_low = diagonal <= 0
    else:  # rounding excuses a negative entry only in a row that has others
        is_coupled = np.count_nonzero(M, axis=1) > 1
        too_low = diagonal < np.where(is_coupled, -_ROUNDING * np.abs(M).max(initial=0.0), 0.0)
    if too_low.any():
        i = np.flatnonzero(too_low)[0]
        raise DesignError(f"{need}, but its value for {names[i]!r} is {diagonal[i]:g}.")
    if np.count_nonzero(M) > np.count_nonzero(diagonal):
        size = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(M).max()))
        least = np.linalg.eigvalsh(M / np.outer(size, size))[0]
        if least <= (_LEAST_DEFINITE if strictly else _LEAST_SEMIDEFINITE):
            raise DesignError(f"{need}, but its terms off the diagonal are too large for that.")
    return M
