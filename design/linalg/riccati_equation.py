"""The Riccati equation of any size: scale it, estimate P directly, and refine by Newton's method.

The docstring of ``riccati.py`` says why there are two direct methods, and cites them.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError
from .eigenvalues import EPS
from .extended import EXTENDED_EPS, Extended

# What a solution must meet.
RESIDUAL = 1e-9  # relative to the size of the equation's terms
ERROR = 1e-6  # of P and of the gain, as Newton's next correction estimates it

NEAR_EDGE = 1e-6  # of the loop's speed: a pole this near the edge of stability needs extra care
EIGENVALUE_ROUNDING = 4 * EPS  # of a matrix's size: how far rounding moves a simple eigenvalue

_MOST_STEPS = 60  # near the edge a step only halves the error, and a double has 53 bits
_CONVERGED = 1e-12  # after a correction this small, the next would be lost in rounding
_FIRST_STEPS = 4  # these may gain little, so a slow one does not yet show that rounding is reached
_NOISE_ROUNDINGS = 100  # a generous bound on the rounding in the residual's sums
_MOST_MARGIN_CHANGE = 0.2  # a stability margin that such noise moves by more is itself noise


class Solution(NamedTuple):
    """The fields of the public ``Riccati``, for the equation as it was solved."""

    P: Array
    K: Array
    poles: Array
    residual: float
    error: float


class _Evaluation(NamedTuple):
    """The equation at one P, worked out in extended precision, since its terms cancel."""

    K: Array
    residual: Array
    size: float  # the sum of the norms of the residual's terms


class _ClosedLoop:
    """``D⁻¹ (A - B K) D``, factored for Newton's step. Unless it is given, D balances it."""

    def __init__(self, matrix: Array, discrete: bool, d: Array | None = None) -> None:
        self.discrete = discrete
        if d is None:
            self.matrix, _, _, self.d, _ = lapack.dgebal(matrix, scale=1, permute=0)
        else:
            self.matrix, self.d = matrix * d / d[:, None], d
        self.T, _, real, imaginary, self.U, _, _ = lapack.dgees(_unsorted, self.matrix)
        self.outer = np.outer(self.d, self.d)
        self.poles = np.sort_complex(real + 1j * imaginary)
        self.margin = stability_margin(self.poles, discrete)
        self.norm = _norm(self.matrix)

    def correction(self, residual: Array) -> Array:
        """Return Newton's correction to P: it solves the loop's Lyapunov equation."""
        right = residual * self.outer
        if self.discrete:
            X = scipy.linalg.solve_discrete_lyapunov(self.matrix.T, right)
        else:  # Bartels and Stewart's method
            T, U = self.T, self.U
            Y, scale, _ = lapack.dtrsyl(T, T, -U.T @ right @ U, trana="T")
            X = U @ Y @ U.T / scale
        return (X + X.T) / (2 * self.outer)


class RiccatiEquation:
    """``AᵀP + PA - PGP + Q = 0`` with ``G = B R⁻¹ Bᵀ``, or its discrete form.

    A scaling is a vector d, for the change of states ``x = d x̃``.
    """

    def __init__(self, A: Array, B: Array, Q: Array, R: Array, discrete: bool) -> None:
        self.A, self.B, self.Q, self.R = A, B, Q, R
        self.discrete = discrete
        self.G = B @ np.linalg.solve(R, B.T)
        self._extended = [Extended.of(M) for M in (A, B, Q, R)]
        self._latest: Array | None = None  # the last estimate of P, which suggests a scaling

    def solve(self) -> Solution | None:
        """Return the first refined estimate that passes every check, or None."""
        # Each estimate is judged by its residual, so SciPy's warnings about it do not matter.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for estimate in self._estimates():
                if estimate is None or not np.isfinite(estimate).all():
                    continue
                try:
                    solution = self._refine(estimate)
                    # A loop that is nearly deadbeat, as with a shift register, has no good
                    # balance. There, take the scaling in which P has a diagonal of ones.
                    if solution is None and self.discrete and (estimate.diagonal() > 0).all():
                        scaling = _powers_of_two(estimate.diagonal() ** -0.5)
                        solution = self._refine(estimate, scaling)
                except (np.linalg.LinAlgError, ValueError):  # a step was singular, or overflowed
                    continue
                if solution is not None:
                    return solution
        return None

    def _estimates(self) -> Iterator[Array | None]:
        """Yield estimates of P under several scalings, best first; None where a method fails."""
        direct = self.by_pencil if self.discrete else self.by_schur
        d = self._balancing()
        yield direct(d)

        size_A = np.abs(self.A * d / d[:, None]).max() or 1.0
        size_G = np.abs(self.G / np.outer(d, d)).max()
        size_Q = np.abs(self.Q * np.outer(d, d)).max()
        scalings = (
            d * np.sqrt(size_G / size_A),  # makes G as large as A
            d * np.sqrt(size_A / size_Q),  # makes Q as large as A
            np.ones(len(d)),  # keeps the user's units
        )
        for scaling in scalings:
            if self._latest is not None and (self._latest.diagonal() > 0).all():
                # Even a poor estimate shows the scaling in which P has a diagonal of ones.
                yield direct(_powers_of_two(self._latest.diagonal() ** -0.5))
            if np.isfinite(scaling).all() and scaling.all():
                yield direct(_powers_of_two(scaling))
                yield self.by_pencil(_powers_of_two(scaling))

    def _balancing(self) -> Array:
        """Return the scaling that comes nearest to balancing the Hamiltonian matrix."""
        n = len(self.A)
        H = np.abs(np.block([[self.A, self.G], [self.Q, self.A.T]]))
        np.fill_diagonal(H, 0.0)
        if not np.isfinite(H).all():
            raise DesignError(
                "the Riccati equation overflows: B R⁻¹ Bᵀ is beyond floating point. Choose units "
                "that bring the inputs and their weights nearer to one."
            )
        factors = lapack.dgebal(H, scale=1, permute=0)[3]
        # A change of states scales the two halves of H inversely, so take the geometric mean.
        return _powers_of_two(np.sqrt(factors[:n] / factors[n:]))

    def by_schur(self, d: Array) -> Array | None:
        """Estimate a continuous P from the stable Schur vectors of the Hamiltonian matrix."""
        n = len(d)
        A = self.A * d / d[:, None]
        outer = np.outer(d, d)
        H = np.empty((2 * n, 2 * n), order="F")
        H[:n, :n], H[:n, n:] = A, -self.G / outer
        H[n:, :n], H[n:, n:] = -self.Q * outer, -A.T
        if not np.isfinite(H).all():
            return None
        T, _, real, _, U, _, failed = lapack.dgees(_unsorted, H, overwrite_a=True)
        stable = real < 0
        if failed or stable.sum() != n:
            return None
        U = lapack.dtrsen(stable, T, U, job="N")[1]  # moves the stable vectors to the front
        _, _, P, singular = lapack.dgesv(U[:n, :n].T, U[n:, :n].T)  # P = U₂₁ U₁₁⁻¹
        self._latest = None if singular else P / outer
        return self._latest

    def by_pencil(self, d: Array) -> Array | None:
        """Estimate P by SciPy's QZ method on the extended pencil, which never inverts R."""
        if self.discrete:
            solver = scipy.linalg.solve_discrete_are
        else:
            solver = scipy.linalg.solve_continuous_are
        outer = np.outer(d, d)
        try:
            P = solver(self.A * d / d[:, None], self.B / d[:, None], self.Q * outer, self.R)
        except (np.linalg.LinAlgError, ValueError):
            return None
        self._latest = P / outer
        return self._latest

    def _evaluate(self, P: Extended) -> _Evaluation:
        A, B, Q, R = self._extended
        PB, PA = P @ B, P @ A
        # The gain solves weight K = right.
        if self.discrete:
            weight, right = R + B.T @ PB, PB.T @ A
            linear_terms = (A.T @ PA, -P)
        else:
            weight, right = R, PB.T
            linear_terms = (PA, PA.T)
        # LAPACK has no extended precision; one step of iterative refinement supplies it.
        inverse = np.linalg.inv(weight.high)
        K = Extended.of(inverse @ right.high)
        K += Extended.of(inverse @ (right - weight @ K).high)
        terms = (Q, -right.T @ K, *linear_terms)
        residual = sum(terms[1:], start=terms[0])
        size = sum(_norm(term.high) for term in terms)
        return _Evaluation(K=K.high, residual=residual.high, size=size)

    def _closed(self, K: Array) -> Array:
        return self.A - self.B @ K

    def _refine(self, estimate: Array, scaling: Array | None = None) -> Solution | None:
        """Return the solution that Newton's method reaches, if it passes every check."""
        P = Extended.of((estimate + estimate.T) / 2)
        K, residual, _ = self._evaluate(P)
        last_error = np.inf
        for steps_done in range(_MOST_STEPS):
            closed = self._closed(K)
            if not np.isfinite(closed).all():
                return None
            loop = _ClosedLoop(closed, self.discrete, scaling)
            if not loop.margin > EIGENVALUE_ROUNDING * loop.norm:
                return None
            correction = loop.correction(residual)
            last_K = K
            P += Extended.of(correction)
            K, residual, _ = self._evaluate(P)
            error = max(
                _relative_norm(correction * loop.outer, P.high * loop.outer),
                _relative_norm((K - last_K) * loop.d, K * loop.d),
            )
            at_rounding = steps_done >= _FIRST_STEPS and last_error / 2 < error < ERROR
            if error < _CONVERGED or at_rounding:
                break
            last_error = error
        if loop.margin < NEAR_EDGE * loop.norm and self._margin_is_noise(P, loop):
            return None

        final = self._evaluate(Extended.of(P.high))  # of the P which the user gets
        relative_residual = _norm(final.residual) / (final.size or 1)
        if relative_residual <= RESIDUAL and error <= ERROR:
            return Solution(
                P=P.high, K=K, poles=loop.poles, residual=relative_residual, error=error
            )
        return None

    def _margin_is_noise(self, P: Extended, loop: _ClosedLoop) -> bool:
        """Whether a residual of the size of rounding would change the stability margin much.

        If the exact solution leaves a pole on the edge, Newton's method stops wherever rounding
        lets it, and the loop may look stable there.
        """
        size = _norm(np.abs(self.A.T) @ np.abs(P.high) * loop.outer)
        noise = _NOISE_ROUNDINGS * EXTENDED_EPS * size
        K = self._evaluate(P + Extended.of(loop.correction(noise * np.diag(loop.d**-2.0)))).K
        perturbed = _ClosedLoop(self._closed(K), self.discrete)
        return abs(perturbed.margin / loop.margin - 1) > _MOST_MARGIN_CHANGE


def stability_margin(poles: Array, discrete: bool) -> float:
    """Return how far inside the edge of stability the least stable pole lies."""
    if discrete:
        return float(1 - np.abs(poles).max())
    return float(-poles.real.max())


def _unsorted(real: float, imaginary: float) -> None:
    """Select no eigenvalue. LAPACK's wrapper wants a selector even when it does not sort."""


def _powers_of_two(d: Array) -> Array:
    """Return the nearest powers of two, by which scaling is exact."""
    return np.exp2(np.round(np.log2(d)))


def _norm(M: Array) -> float:
    return float(np.sqrt((M * M).sum()))


def _relative_norm(part: Array, whole: Array) -> float:
    return _norm(part) / (_norm(whole) or 1.0)
