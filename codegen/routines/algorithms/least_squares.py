"""A small least-squares problem, by which integrators follow manual commands."""

import numpy as np

from ....symbolic.names import Array

EPSILON = 2.0**-52  # printed code has that of its own precision


def least_squares(slopes: Array, errors: Array, moves: Array) -> None:
    """Give the moves that bring slopes @ moves nearest to the errors, by modified Gram-Schmidt. A
    column that adds nothing to those before it gets no move."""
    n = len(moves)
    upper = np.zeros((n, n))
    for j in range(n):
        column = slopes[:, j]
        size = column @ column
        for k in range(j):
            upper[k, j] = slopes[:, k] @ column
            column[:] -= upper[k, j] * slopes[:, k]
        square = column @ column
        if square <= EPSILON * size:
            column[:] = 0
        else:
            upper[j, j] = np.sqrt(square)
            column[:] /= upper[j, j]
        moves[j] = column @ errors
        errors -= moves[j] * column
    for j in range(n - 1, -1, -1):
        if upper[j, j] > 0:
            moves[j] = (moves[j] - upper[j, j + 1 :] @ moves[j + 1 :]) / upper[j, j]
