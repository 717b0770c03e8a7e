"""The algebraic Riccati equation: scale, solve, refine, verify."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ...codegen import fast_path
from ...symbolic.names import Array
from ...symbolic.support.checks import Check, check_table
from ...symbolic.support.display import Block, Result, Table, figure, figures
from ...symbolic.support.errors import DesignError
from ..analysis.linearize import Linear, flag, matrix
from ..analysis.modes import fixed_modes, immovable
from .overflow import refuses_overflow
from .weights import definite, symmetric

RESIDUAL = 1e-9  # relative to the size of the equation's terms
ERROR = 1e-6  # of P and of the gain, as Newton's next correction estimates it
_EPS = float(np.finfo(float).eps)
_NEAR_EDGE = 1e-6  # of the fastest pole
_WIDE = np.longdouble


@dataclass(frozen=True, repr=False, eq=False)
class Riccati(Result):
    """The stabilising ``P``, the gain ``K`` of ``u = -K x``, and the poles of ``A - B K``."""

    P: Array
    K: Array
    poles: Array
    residual: float
    error: float

    @property
    def checks(self) -> tuple[Check, ...]:
        return (
            Check.at_most("Riccati residual", self.residual, RESIDUAL),
            Check.at_most("Riccati error estimate", self.error, ERROR),
        )

    def __blocks__(self) -> list[Block]:
        labels = [str(i) for i in range(len(self.P))]
        poles = f"Closed-loop poles: {figures(self.poles[::-1])}"
        return [Table.matrix("P", self.P, labels, labels), poles, check_table(self.checks)]


@refuses_overflow
def riccati(A: Any, B: Any, Q: Any, R: Any, *, discrete: bool = False) -> Riccati:
    """Return the stabilising solution of ``AᵀP + PA - PBR⁻¹BᵀP + Q = 0``, or its discrete form.

    Q is symmetric, and may be indefinite. R is positive definite.

    Raises
    ------
    DesignError
        If there is no such solution, with the mode at fault, or none can be found accurately.
    """
    A = matrix(A, "A")
    n = len(matrix(A, "A", (len(A), len(A))))
    width = matrix(B, "B").shape[1]
    B = matrix(B, "B", (n, width if np.ndim(B) == 2 else 1))
    states, inputs = (tuple(f"{k}[{i}]" for i in range(size)) for k, size in zip("xu", B.shape))
    Q, R = symmetric(matrix(Q, "Q", (n, n)), "Q"), matrix(R, "R", (len(inputs),) * 2)
    system = Linear(A, B, np.empty((0, n)), np.empty((0, len(inputs))), states, inputs, ())
    system = replace(system, dt=1.0 if flag(discrete, "discrete") else None)
    return solve(system, Q, definite(symmetric(R, "R"), "R", inputs, strictly=True))


def solve(system: Linear, Q: Array, R: Array, degree: float = 0.0, dual: bool = False) -> Riccati:
    """Solve for a degree of stability. ``dual`` words the refusals for an observer."""
    if not system.B.size:
        raise DesignError(f"the system has no {'outputs' if dual else 'inputs'}, or no states.")
    stretch = np.exp(degree * system.dt) if system.dt else 1.0
    shift = 0.0 if system.dt else degree
    A = system.A * stretch + shift * np.eye(len(system.A)) if degree else system.A
    if not system.dt and (found := _short_cut(A, system.B, Q, R, shift)):
        return found
    # Each estimate is judged by its residual, so what SciPy thinks of it does not matter.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        equation = _Equation(A, system.B * stretch, Q, R, bool(system.dt))
        found = next(filter(None, map(equation.refine, equation.estimates())), None)
    if found is None or equation.margin(found.poles) < 1e-8 * np.abs(found.poles).max():
        _diagnose(system, Q, degree, dual)
    if found is None:
        raise DesignError(
            "the Riccati equation has no stabilising solution that can be found accurately. A mode "
            "is nearly out of reach, or the weights leave a pole on the edge of stability. Bring "
            "the weights closer together, or design on truncate(system).reduced."
        )
    return replace(found, poles=found.poles / stretch - shift)


def _short_cut(A: Array, B: Array, Q: Array, R: Array, shift: float) -> Riccati | None:
    """Take the compiled solution if it is accurate and its poles are far from the edge."""
    if (found := fast_path.riccati(A, B, Q, R)) is None:
        return None
    P, K, closed, residual, error = found
    real, imaginary, _, _, failed = lapack.dgeev(closed, compute_vl=False, compute_vr=False)
    poles = real - shift + 1j * imaginary
    poles.sort()
    clear = real.max() < -_NEAR_EDGE * np.hypot(real, imaginary).max()
    return (
        Riccati(P, K, poles, residual, error)
        if clear and residual <= RESIDUAL and not failed
        else None
    )


def _diagnose(system: Linear, Q: Array, degree: float, dual: bool) -> None:
    edge = 4 * _EPS * np.abs(system.growth(np.linalg.eigvals(system.A))).max()
    for mode in fixed_modes(system):
        if system.growth(np.array(mode.pole)) >= -degree - edge:
            error = immovable(mode, system, dual)
            also = f" Or ask for a stability degree below {-system.growth(np.array(mode.pole)):g}."
            raise DesignError(f"{error}{also}") if mode.stable else error
    for mode in fixed_modes(replace(system, C=Q, outputs=system.states).dual):
        if abs(system.growth(np.array(mode.pole)) + degree) <= max(edge, 1e-7 * abs(mode.pole)):
            what = "No noise in Q excites" if dual else "Q puts no weight on"
            raise DesignError(
                f"{what} {mode}, which lies on the edge of stability, so no gain would move it. "
                f"Add {next(iter(mode.states))!r} to Q."
                + (f" The edge is at {figure(-degree)}." if degree else "")
            )


class _Equation:
    def __init__(self, A: Array, B: Array, Q: Array, R: Array, discrete: bool) -> None:
        self.A, self.B, self.Q, self.R, self.discrete = A, B, Q, R, discrete
        self.G = B @ np.linalg.solve(R, B.T)
        self.wide = [M.astype(_WIDE) for M in (A, B, Q, R)]
        self.latest: Array | None = None

    def margin(self, poles: Array) -> float:
        return float(1 - np.abs(poles).max() if self.discrete else -poles.real.max())

    def estimates(self) -> Iterator[Array | None]:
        """Yield first solutions under ever less likely scalings ``x = d x̃``."""
        n = len(self.A)
        H = np.abs(np.block([[self.A, self.G], [self.Q, self.A.T]]))
        np.fill_diagonal(H, 0.0)
        if not np.isfinite(H).all():
            raise DesignError(
                "the Riccati equation overflows: B R⁻¹ Bᵀ is beyond floating point. Choose units "
                "that bring the inputs and their weights nearer to one."
            )
        balance = lapack.dgebal(H, scale=1, permute=0)[3]
        d = _powers_of_two(np.sqrt(balance[:n] / balance[n:]))
        direct = self._pencil if self.discrete else self._schur
        yield direct(d)
        size = np.abs(self.A * d / d[:, None]).max() or 1.0
        G, Q = np.abs(self.G / np.outer(d, d)).max(), np.abs(self.Q * np.outer(d, d)).max()
        for again in (d * np.sqrt(G / size), d * np.sqrt(size / Q), np.ones(n)):
            if self.latest is not None and (self.latest.diagonal() > 0).all():
                yield direct(_powers_of_two(self.latest.diagonal() ** -0.5))
            if np.isfinite(again).all() and again.all():
                yield direct(_powers_of_two(again))
                yield self._pencil(_powers_of_two(again))

    def _schur(self, d: Array) -> Array | None:
        n, A, outer = len(d), self.A * d / d[:, None], np.outer(d, d)
        H = np.empty((2 * n, 2 * n), order="F")
        H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:] = A, -self.G / outer, -self.Q * outer, -A.T
        if not np.isfinite(H).all():
            return None
        T, _, real, _, U, _, failed = lapack.dgees(_unsorted, H, overwrite_a=True)
        if failed or (real < 0).sum() != n:
            return None
        U = lapack.dtrsen(real < 0, T, U, job="N")[1]
        _, _, P, singular = lapack.dgesv(U[:n, :n].T, U[n:, :n].T)
        self.latest = None if singular else P / outer
        return self.latest

    def _pencil(self, d: Array) -> Array | None:
        solver = getattr(scipy.linalg, f"solve_{'discrete' if self.discrete else 'continuous'}_are")
        outer = np.outer(d, d)
        try:
            P = solver(self.A * d / d[:, None], self.B / d[:, None], self.Q * outer, self.R)
        except (np.linalg.LinAlgError, ValueError):
            return None
        self.latest = P / outer
        return self.latest

    def _terms(self, P: Array) -> tuple[Array, Array, float]:
        """Return the gain, the residual and the size of its terms, in extended precision."""
        A, B, Q, R = self.wide
        PB, PA = P @ B, P @ A
        weight, pull = (R + B.T @ PB, PB.T @ A) if self.discrete else (R, PB.T)
        inverse = np.linalg.inv(weight.astype(float)).astype(_WIDE)
        K = inverse @ pull
        K += inverse @ (pull - weight @ K)
        terms = (Q, -pull.T @ K, *((A.T @ PA, -P) if self.discrete else (PA, PA.T)))
        return K, sum(terms[1:], terms[0]), sum(_norm(term) for term in terms)

    def _lyapunov(self, K: Array) -> tuple[Callable[[Array], Array], Array, Array, float]:
        """Return the solver of Newton's step, with the poles, the scaling and the loop's norm."""
        closed, _, _, d, _ = lapack.dgebal(self.A - self.B @ K.astype(float), scale=1, permute=0)
        T, _, real, imaginary, U, _, _ = lapack.dgees(_unsorted, closed)
        outer = np.outer(d, d)

        def step(residual: Array) -> Array:
            right = residual.astype(float) * outer
            if self.discrete:
                X = scipy.linalg.solve_discrete_lyapunov(closed.T, right)
            else:
                Y, scale, _ = lapack.dtrsyl(T, T, -U.T @ right @ U, trana="T")
                X = U @ Y @ U.T / scale
            return (X + X.T) / (2 * outer)

        return step, np.sort_complex(real + 1j * imaginary), d, _norm(closed)

    def refine(self, estimate: Array | None) -> Riccati | None:
        """Return the solution that Newton's method reaches, if it passes every check."""
        if estimate is None or not np.isfinite(estimate).all():
            return None
        try:
            return self._newton(estimate)
        except (np.linalg.LinAlgError, ValueError):  # a step was singular, or overflowed
            return None

    def _newton(self, estimate: Array) -> Riccati | None:
        P = ((estimate + estimate.T) / 2).astype(_WIDE)
        K, residual, size = self._terms(P)
        error = before = np.inf
        for count in range(60):
            if not np.isfinite(self.A - self.B @ K.astype(float)).all():
                return None
            step, poles, d, norm = self._lyapunov(K)
            if not self.margin(poles) > 4 * _EPS * norm:
                return None
            change, old = step(residual), K
            P = P + change
            K, residual, size = self._terms(P)
            outer = np.outer(d, d)
            error = max(_share(change * outer, P * outer), _share((K - old) * d, K * d))
            if error < 1e-12 or (count > 3 and before / 2 < error < ERROR):
                break
            before = error
        if self.margin(poles) < _NEAR_EDGE * norm:
            # Near a marginal solution the iteration rests anywhere that rounding lets it.
            noise = 100 * np.finfo(_WIDE).eps * _norm(np.abs(self.A.T) @ np.abs(P) * outer)
            shaken = self._terms(P + step(noise * np.diag(d**-2.0)))[0]
            if abs(self.margin(self._lyapunov(shaken)[1]) / self.margin(poles) - 1) > 0.2:
                return None
        _, residual, size = self._terms(P.astype(float).astype(_WIDE))
        found = Riccati(
            P.astype(float), K.astype(float), poles, _norm(residual) / (size or 1), error
        )
        return found if found.residual <= RESIDUAL and error <= ERROR else None


def _unsorted(real: float, imaginary: float) -> None:
    """LAPACK's wrapper wants a selector even when it does not sort."""


def _powers_of_two(d: Array) -> Array:
    return np.exp2(np.round(np.log2(d)))


def _norm(M: Array) -> float:
    return float(np.sqrt((M * M).sum()))


def _share(part: Array, whole: Array) -> float:
    return _norm(part) / (_norm(whole) or 1.0)
