"""Compiled short cuts for small problems. Each returns None where the general way must be taken."""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ..symbolic.names import Array
from . import compiler
from .kernels import runtime_source
from .numeric import Evaluator

MOST = 32
_Doubles: Any = ctypes.c_double * 0  # a view of a buffer is quicker to make than its address


@cache
def _library() -> Any:
    try:
        library = compiler.load(runtime_source("real.h", "small.c"), ("-O2", *compiler.NATIVE))
    except compiler.NoCompilerError:
        return None
    library.polish.restype = ctypes.c_double
    return library


class Polisher:
    """Newton's method on some rows of a model, in the given columns and places of ``(x, p)``."""

    def __init__(
        self,
        evaluator: Evaluator,
        rows: Sequence[int],
        columns: Sequence[int],
        places: Sequence[int],
    ) -> None:
        eq, self.kernels = evaluator.equations, evaluator._library
        self.shape = (len(evaluator.rows), len(evaluator.columns))
        sizes = (len(rows), len(eq.states), len(eq.inputs) + len(eq.parameters) + 2, *self.shape)
        self.at = (ctypes.c_long * (5 + 3 * len(rows)))(
            *sizes, *rows, *columns[: len(rows)], *places[: len(rows)]
        )
        self.room = np.zeros(self.shape[0] * (2 + self.shape[1]))
        self.usable = 0 < len(rows) == len(columns) <= MOST and not evaluator.switches

    def __call__(self, arguments: Array, targets: Array) -> tuple[Array, Array, float] | None:
        """Return ``(x, p)`` at the root, the slopes there, and the residual."""
        if not self.usable or self.kernels is None or _library() is None:
            return None
        w = np.concatenate((arguments, targets, self.room))
        kernels = self.kernels.values, self.kernels.slopes
        residual = _library().polish(*kernels, self.at, _Doubles.from_buffer(w))
        slopes = w[len(w) - self.shape[0] * self.shape[1] :].reshape(self.shape)
        return (w[: len(arguments)], slopes, residual) if residual < np.inf else None


def riccati(
    A: Array, B: Array, Q: Array, R: Array
) -> tuple[Array, Array, Array, float, float] | None:
    """Return P, K, the closed loop, the residual and the error, if R is diagonal."""
    n, m = B.shape
    if max(n, m) > MOST or np.count_nonzero(R) > m or _library() is None:
        return None
    given, square = 2 * n * n + n * m + m, n * n
    w = np.concatenate((A, B, Q, R.diagonal(), np.empty(given + 2 - m)), axis=None)
    if not _library().riccati(n, m, _Doubles.from_buffer(w)):
        return None
    P, K, closed = w[given : given + square], w[given + square : -2 - square], w[-2 - square : -2]
    return P.reshape(n, n), K.reshape(m, n), closed.reshape(n, n), float(w[-2]), float(w[-1])
