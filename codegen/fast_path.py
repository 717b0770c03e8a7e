"""Newton's method and the Riccati equation in C, for small problems; see runtime/fast_path.c.

Each returns None where the general routine in ``design`` must take over.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..symbolic.names import Array
from . import compiler
from .evaluator import Evaluator
from .kernels import KernelPointer, runtime_source, view

LARGEST_ORDER = 32  # unknowns, states or inputs: the order of a Matrix in runtime/matrix.c

# The problems with known answers, which a fresh build must solve.
_TRIAL_ORDER = 6  # more than one block of four, and not a whole number of them
_TRIAL_RICCATI_ERROR = 1e-9  # a hundred times the correction at which the C stops
_TRIAL_ROOT_ERROR = 1e-12  # Newton's method ends at rounding, so these leave a wide margin
_TRIAL_ROOT_RESIDUAL = 1e-13

_Doubles: Any = ctypes.c_double * 0  # a view of a buffer is quicker to make than its address

# P, K, A - B K, the relative residual, and the estimate of the relative error.
RiccatiSolution = tuple[Array, Array, Array, float, float]


class FastNewton:
    """Newton's method from a guess within a few per cent of a root.

    It solves the ``rows`` of the evaluator. Each unknown has one of the ``columns`` of its
    Jacobian, and one of the ``places`` in ``(x, p)``.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        rows: Sequence[int],
        columns: Sequence[int],
        places: Sequence[int],
    ) -> None:
        eq = evaluator.equations
        self.kernels = evaluator.library
        self.usable = 0 < len(rows) == len(columns) <= LARGEST_ORDER and not evaluator.switches
        self.shape = (len(evaluator.rows), len(evaluator.columns))
        p_length = len(eq.inputs) + len(eq.parameters) + 2  # with the time and the tie
        self.layout = _layout(len(eq.states), p_length, self.shape, rows, columns, places)
        self.room = _room_for_kernels(self.shape)

    def __call__(self, arguments: Array, targets: Array) -> tuple[Array, Array, float] | None:
        """Return ``(x, p)`` at the root, the whole Jacobian there, and the relative residual."""
        if not self.usable or self.kernels is None:
            return None
        library = _library()
        if library is None:
            return None
        work = np.concatenate((arguments, targets, self.room))
        residual = library.polish(
            self.kernels.values, self.kernels.slopes, self.layout, _Doubles.from_buffer(work)
        )
        if not residual < np.inf:
            return None
        jacobian = work[len(work) - self.shape[0] * self.shape[1] :].reshape(self.shape)
        return work[: len(arguments)], jacobian, residual


def _layout(
    x_length: int,
    p_length: int,
    jacobian_shape: tuple[int, int],
    rows: Sequence[int],
    columns: Sequence[int],
    places: Sequence[int],
) -> ctypes.Array[ctypes.c_int64]:
    """Return the struct ``Layout`` of the C code, all of whose members are integers."""
    members = [len(rows), x_length, p_length, *jacobian_shape, *rows, *columns, *places]
    return (ctypes.c_int64 * len(members))(*members)


def _room_for_kernels(jacobian_shape: tuple[int, int]) -> Array:
    """Return room for each row's value, the size of its terms, and the Jacobian."""
    rows, columns = jacobian_shape
    return np.zeros(2 * rows + rows * columns)


def riccati(A: Array, B: Array, Q: Array, R: Array) -> RiccatiSolution | None:
    """Solve the continuous Riccati equation, if it is small and the definite R is diagonal."""
    n, m = B.shape
    if max(n, m) > LARGEST_ORDER or np.count_nonzero(R) > m:
        return None
    library = _library()
    return None if library is None else _riccati(library, A, B, Q, R)


def _riccati(
    library: ctypes.CDLL, A: Array, B: Array, Q: Array, R: Array
) -> RiccatiSolution | None:
    n, m = B.shape
    P_at = 2 * n * n + n * m + m
    K_at = P_at + n * n
    closed_loop_at = K_at + m * n
    residual_at = closed_loop_at + n * n
    room = np.empty(residual_at + 2 - P_at)
    work = np.concatenate((A, B, Q, R.diagonal(), room), axis=None)
    if not library.riccati(n, m, _Doubles.from_buffer(work)):
        return None
    P = work[P_at:K_at].reshape(n, n)
    K = work[K_at:closed_loop_at].reshape(m, n)
    closed_loop = work[closed_loop_at:residual_at].reshape(n, n)
    residual, error = work[residual_at:].tolist()
    return P, K, closed_loop, residual, error


@cache
def _library() -> ctypes.CDLL | None:
    try:
        source = runtime_source("real.h", "matrix.c", "extended.c", "fast_path.c")
        library = compiler.load(source, ("-O2", *compiler.NATIVE), _first_fault)
    except compiler.NoCompilerError:  # the general routines need no compiler, and are only slower
        return None
    library.polish.restype = ctypes.c_double
    return library


def _first_fault(library: ctypes.CDLL) -> str | None:
    """Give both routines a problem made from its answer, and say which one misses it."""
    random, n = np.random.default_rng(0), _TRIAL_ORDER
    B = random.normal(size=(n, 2))
    root, skew = random.uniform(-0.2, 0.2, (2, n, n))
    P = np.eye(n) + root @ root.T
    A = np.linalg.solve(P, skew - skew.T - np.eye(n))  # stable, since AᵀP + PA = -2 I
    if not _finds_riccati_solution(library, A, B, P):
        return "it missed a known solution of the Riccati equation"
    if not _finds_root(library, P, answer=1 + random.random(n)):
        return "it missed a known root by Newton's method"
    return None


def _finds_riccati_solution(library: ctypes.CDLL, A: Array, B: Array, P: Array) -> bool:
    """Return whether P is found, with the Q for which it is the solution."""
    R = np.diag([2.0, 3.0])
    K = np.linalg.solve(R, B.T @ P)
    Q = K.T @ R @ K - A.T @ P - P @ A
    found = _riccati(library, A, B, Q, R)
    return found is not None and all(
        np.allclose(matrix, expected, rtol=_TRIAL_RICCATI_ERROR, atol=_TRIAL_RICCATI_ERROR)
        for matrix, expected in zip(found[:3], (P, K, A - B @ K))
    )


def _finds_root(library: ctypes.CDLL, M: Array, answer: Array) -> bool:
    """Return whether ``M x² = M answer²`` is solved from a guess that is 2 % off."""
    n = len(answer)
    values = _as_kernel(n, 2 * n, lambda x: np.r_[M @ x**2, np.abs(M) @ x**2])
    jacobian = _as_kernel(n, n * n, lambda x: np.ravel(2 * M * x))
    layout = _layout(n, 0, (n, n), rows=range(n), columns=range(n), places=range(n))
    work = np.r_[1.02 * answer, M @ answer**2, _room_for_kernels((n, n))]
    library.polish.restype = ctypes.c_double
    residual = library.polish(values, jacobian, layout, _Doubles.from_buffer(work))
    is_near = np.allclose(work[:n], answer, rtol=_TRIAL_ROOT_ERROR, atol=0)
    return residual < _TRIAL_ROOT_RESIDUAL and is_near


def _as_kernel(inputs: int, outputs: int, function: Callable[[Array], Array]) -> Callable:
    """Return a function of x that C can call as a kernel."""

    def kernel(x: int, _: int, out: int) -> None:
        view(out, outputs)[:] = function(view(x, inputs))

    return KernelPointer(kernel)
