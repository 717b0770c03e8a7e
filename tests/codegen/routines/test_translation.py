"""Functions in NumPy give the same results once they are translated to C."""

import numpy as np
import pytest
from helpers import routine_in_c

EPSILON = 2.0**-52


def trace(M):
    """Return the sum of the diagonal."""
    total = 0.0
    for i in range(len(M)):
        total += M[i, i]
    return total


def mixed(A, B, x, unused, out, *, order):
    """Use each thing that a routine may hold."""
    rows, columns = A.shape
    product = A @ B
    square = out[: rows * rows].reshape(rows, rows)
    square[:] = product - 2 * product @ product / trace(product)
    tail = out[rows * rows :]
    tail[:] = 0
    for i in range(columns - 1, -1, -1):
        if (x[i] > 1 and not np.isfinite(x[i] / EPSILON)) or i == 1:
            break
        if order[i] > 0:
            tail[i : i + 1] = max(x[order[i]], 0) - (x[i] - (x[0] - i / 2))
        else:
            tail[i] = -(1 - x[i]) * np.sqrt(abs(x[i:] @ x[i:]))
    tail[:columns] += np.clip(np.where(x > 0, x, -x / 3), 0.1, 0.9) + A[1] * (A[:, 0] @ A)
    tail[columns] = 7 if len(unused) == 0 else x[0]


def test_the_whole_subset(tmp_path):
    random = np.random.default_rng(0)
    given = [random.normal(size=shape) for shape in ((3, 5), (5, 3), (5,), (0,))]
    found, right = np.zeros(15), np.zeros(15)
    routine_in_c(tmp_path, mixed, [*given, found], order=(1, 0, 4, 0, 2))(*given, found)
    mixed(*given, right, order=(1, 0, 4, 0, 2))
    assert found == pytest.approx(right, rel=1e-13) and right.all()


def unbounded(x):
    """Halve for as long as it takes."""
    while x[0] > 1:
        x[0] /= 2


def test_a_loop_without_a_bound_is_refused(tmp_path):
    with pytest.raises(NotImplementedError, match="cannot hold 'while"):
        routine_in_c(tmp_path, unbounded, [np.zeros(1)])
