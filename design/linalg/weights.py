"""Weights and covariances, given as matrices or by name."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.names import Array, Values, listing, numbers
from ...symbolic.support.errors import DesignError
from ..analysis.linearize import Linear, matrix

Weights: TypeAlias = ArrayLike | Values  # a number, a diagonal, a matrix, or {name: weight}


def weights(given: Weights, what: str, names: Sequence[str], strictly: bool = False) -> Array:
    """Return a checked matrix over ``names``."""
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
    if len(M) == 1 and np.ndim(given) < 2 and M.size in (1, len(names)):
        M = np.eye(len(names)) * M
    if M.shape == (len(names),) * 2 and np.count_nonzero(M) == np.count_nonzero(M.diagonal() > 0):
        return (
            M if not strictly or np.count_nonzero(M) == len(M) else definite(M, what, names, True)
        )
    return definite(symmetric(matrix(M, what, (len(names),) * 2), what), what, names, strictly)


def state_weights(Q: Weights, system: Linear) -> Array:
    """Return Q over the states. By name, it may also weigh outputs."""
    if not isinstance(Q, Mapping):
        return weights(Q, "Q", system.states)
    outputs = [i for i, name in enumerate(system.outputs) if name not in system.states]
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
    allowed = 1e-10 * (np.outer(size, size) + np.abs(M)) + 1e-15 * np.abs(M).max(initial=0.0)
    for i, j in np.argwhere(np.abs(M - M.T) > allowed)[:1]:
        raise DesignError(
            f"{what} must be symmetric, but [{i}, {j}] is {M[i, j]:g} "
            f"and [{j}, {i}] is {M[j, i]:g}."
        )
    return (M + M.T) / 2


def definite(M: Array, what: str, names: Sequence[str], strictly: bool) -> Array:
    diagonal = M.diagonal()
    need = f"{what} must be positive {'definite' if strictly else 'semidefinite'}"
    floor = -1e-15 * np.abs(M).max(initial=0.0) * (np.count_nonzero(M, axis=1) > 1)
    for i in np.flatnonzero(diagonal <= 0 if strictly else diagonal < floor)[:1]:
        raise DesignError(f"{need}, but its value for {names[i]!r} is {diagonal[i]:g}.")
    if np.count_nonzero(M) > np.count_nonzero(diagonal):
        size = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(M).max()))
        least = np.linalg.eigvalsh(M / np.outer(size, size))[0]
        if least <= (1e-14 if strictly else -1e-10):
            raise DesignError(f"{need}, but its terms off the diagonal are too large for that.")
    return M
