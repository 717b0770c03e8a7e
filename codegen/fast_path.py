"""Compiled short cuts for small problems. Each returns None where the general way must be taken."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..symbolic.names import Array
from . import compiler
from .kernels import KernelPointer, runtime_source, view
from .numeric import Evaluator

MOST = 32
_Doubles: Any = ctypes.c_double * 0  # a view of a buffer is quicker to make than its address


@cache
def _library() -> Any:
    try:
        source = runtime_source("real.h", "fast_path.c")
        library = compiler.load(source, ("-O2", *compiler.NATIVE), _known_answers)
    except compiler.NoCompilerError:  # the general way needs no compiler, and is only slower
        return None
    library.polish.restype = ctypes.c_double
    return library


def _known_answers(library: Any) -> str | None:
    """Give both short cuts a problem made from its answer, of more than one block of four."""
    random, n = np.random.default_rng(0), 6
    B, root, skew = random.normal(size=(n, 2)), *random.uniform(-0.2, 0.2, (2, n, n))
    P, R = np.eye(n) + root @ root.T, np.diag([2.0, 3.0])
    K = np.linalg.solve(R, B.T @ P)
    A = np.linalg.solve(P, skew - skew.T - np.eye(n))
    found = _riccati(library, A, B, K.T @ R @ K - A.T @ P - P @ A, R)
    expected = (P, K, A - B @ K)
    if found is None or not all(np.allclose(a, b, 1e-9, 1e-9) for a, b in zip(found[:3], expected)):
        return "it missed a known solution of the Riccati equation"

    answer = 1 + random.random(n)  # of P x² = P answer²
    values = _as_kernel(n, 2 * n, lambda x: np.r_[P @ x**2, np.abs(P) @ x**2])
    slopes = _as_kernel(n, n * n, lambda x: np.ravel(2 * P * x))
    at = (ctypes.c_long * (5 + 3 * n))(n, n, 0, n, n, *np.tile(np.arange(n), 3))
    w = np.r_[1.02 * answer, P @ answer**2, np.zeros(n * (2 + n))]
    library.polish.restype = ctypes.c_double
    residual = library.polish(values, slopes, at, _Doubles.from_buffer(w))
    if not (residual < 1e-13 and np.allclose(w[:n], answer, 1e-12, 0)):
        return "it missed a known root by Newton's method"
    return None


def _as_kernel(inputs: int, outputs: int, function: Callable[[Array], Array]) -> Any:
    """Return a function of x that C can call as a kernel."""

    def kernel(x: int, _: int, out: int) -> None:
        view(out, outputs)[:] = function(view(x, inputs))

    return KernelPointer(kernel)


class Polisher:
    """Newton's method on some rows of a model, in the given columns and places of ``(x, p)``."""

    def __init__(
        self,
        evaluator: Evaluator,
        rows: Sequence[int],
        columns: Sequence[int],
        places: Sequence[int],
    ) -> None:
        eq, self.kernels = evaluator.equations, evaluator.library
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
    return _riccati(_library(), A, B, Q, R)


def _riccati(
    library: Any, A: Array, B: Array, Q: Array, R: Array
) -> tuple[Array, Array, Array, float, float] | None:
    n, m = B.shape
    given, square = 2 * n * n + n * m + m, n * n
    w = np.concatenate((A, B, Q, R.diagonal(), np.empty(given + 2 - m)), axis=None)
    if not library.riccati(n, m, _Doubles.from_buffer(w)):
        return None
    P, K, closed = w[given : given + square], w[given + square : -2 - square], w[-2 - square : -2]
    return P.reshape(n, n), K.reshape(m, n), closed.reshape(n, n), float(w[-2]), float(w[-1])
