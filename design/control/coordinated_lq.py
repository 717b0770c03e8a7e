"""LQ control of a plant that is split into subsystems."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...symbolic.model import Model
from ...symbolic.names import Array, Name, Named, listing, names_of, resolve
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, Table
from ...symbolic.support.errors import DesignError
from ..analysis.linearize import Linear, System, as_linear, flag
from ..linalg.eigenvalues import balanced, lyapunov, sorted_poles
from ..linalg.overflow import refuses_overflow
from ..linalg.riccati import solve
from ..linalg.weights import Weights, state_weights, weights
from .design import Basis, Design, Gain, degree_of_stability, origin_of, stable_poles
from .state_feedback import FeedbackBasis, StateFeedback

STRUCTURED = "structured optimum"
Subsystem = tuple[Iterable[Name], Iterable[Name]]


class Score(NamedTuple):
    """The cost ratio is infinite if a pole is not left of ``-stability_degree``."""

    slowest_pole: float
    cost_ratio: float
    stable: bool


@dataclass(frozen=True, repr=False, eq=False)
class Coordinated(Design):
    """Each method's ``scores``. ``result[method]`` is its design, if it stabilises the plant.

    ``controller`` is that of the structured optimum, in which each subsystem reads only itself.
    """

    scores: Named[Score]
    _designs: Named[StateFeedback]
    internal: Basis

    def __getitem__(self, method: str) -> StateFeedback:
        if method == STRUCTURED and method not in self.scores:
            raise DesignError("no block-diagonal gain was found that meets the stability degree.")
        if not self.scores[method].stable:
            raise DesignError(
                f"{method!r} does not stabilise the whole plant: it leaves a pole with real part "
                f"{self.scores[method].slowest_pole:+.4g}. Use another method or stability degree."
            )
        return self._designs[method]

    @property
    def controller(self) -> Model:
        return self[STRUCTURED].controller

    @property
    def checks(self) -> tuple[Check, ...]:  # type: ignore[override]
        found = STRUCTURED in self.scores
        return self[STRUCTURED].checks if found else (Check(STRUCTURED, False, np.nan, "found"),)

    @property
    def gains(self) -> dict[str, Gain]:
        return self[STRUCTURED].gains if STRUCTURED in self.scores else {}

    def __summary__(self) -> list[Block]:
        rows = [[method, *score] for method, score in self.scores.items()]
        return [
            Table("Coordinated LQ control", ["", "slowest pole", "cost ratio", "stable"], rows, 5)
        ]


@refuses_overflow
def coordinated_lq(
    system: System,
    subsystems: Sequence[Subsystem],
    Q: Weights,
    R: Weights,
    stability_degree: float = 0.0,
    *,
    relative: bool = False,
) -> Coordinated:
    """Design ``u = -K x`` in five ways, for subsystems given as ``(states, inputs)``.

    "local" solves each subsystem's own Riccati equation. "method 1" corrects it with a
    quasi-steady costate, and "method 2" cancels the coupling by least squares. "structured
    optimum" minimises the cost over block-diagonal K, and "central" is the LQR. The cost is that
    of ``lqr``, summed over unit starts. With ``relative``, states and inputs count as shares of
    their values at the operating point.

    Raises
    ------
    DesignError
        If the subsystems do not share out every state and input, or one cannot be stabilised.
    """
    plant = as_linear(system).continuous("coordinated_lq").for_feedback("coordinated_lq")
    degree = degree_of_stability(stability_degree)
    parts, relative = _partition(plant, subsystems), flag(relative, "relative")
    x, u = (_sizes(plant, names, relative) for names in (plant.states, plant.inputs))
    scaled = replace(plant, A=plant.A * x / x[:, None], B=plant.B * u / x[:, None], C=plant.C * x)
    Q, R = state_weights(Q, scaled), weights(R, "R", plant.inputs, strictly=True)
    cost = _Cost(scaled.A + degree * np.eye(len(x)), scaled.B, Q, R)

    P, local, mask, coupling = 0 * Q, 0 * scaled.B.T, 0 * scaled.B.T, scaled.A.copy()
    for number, (xs, us) in enumerate(parts, 1):
        try:
            own = solve(_block(scaled, xs, us), Q[np.ix_(xs, xs)], R[np.ix_(us, us)], degree)
        except DesignError as error:
            raise DesignError(f"in subsystem {number}, {error}") from None
        P[np.ix_(xs, xs)], local[np.ix_(us, xs)], mask[np.ix_(us, xs)] = own.P, own.K, 1
        coupling[np.ix_(xs, xs)] = 0
    central = solve(scaled, Q, R, degree).K
    A, B = cost.A, cost.B
    S = B @ np.linalg.solve(R, B.T)
    correction = np.linalg.lstsq(P @ S - A.T, Q + A.T @ P + P @ A - P @ S @ P, rcond=None)[0]
    gains = {
        "no control": 0 * local,
        "local": local,
        "method 1": np.linalg.solve(R, B.T @ (P + correction)),
        "method 2": local + np.linalg.pinv(B) @ coupling,
        STRUCTURED: cost.structured([local, central * mask, 0 * local], mask > 0),
        "central": central,
    }

    scores, designs = {}, {}
    for method, gain in gains.items():
        if gain is not None:
            K = u[:, None] * gain / x
            poles = sorted_poles(plant.A - plant.B @ K)
            check = stable_poles("slowest pole of the whole plant", plant, poles)
            stable = check.value < -1e-13 * np.abs(poles).max()
            scores[method] = Score(
                check.value, cost(gain) / (cost(central) or np.nan), bool(stable)
            )
            settings = {"Q": Q, "R": R, "stability_degree": degree, "relative": relative}
            origin = origin_of(method.replace(" ", "_"), plant, **settings)
            designs[method] = StateFeedback(K, poles, (check,), FeedbackBasis(plant, origin))
    return Coordinated(
        Named(scores, "method"),
        Named(designs, "method"),
        Basis(plant, origin_of("coordinated_lq", plant)),
    )


def _sizes(plant: Linear, names: tuple[str, ...], relative: bool) -> Array:
    sizes = np.abs(plant.nominal(names)) if relative else np.ones(len(names))
    for i in np.flatnonzero(sizes == 0)[:1]:
        raise DesignError(f"{names[i]!r} is zero at the operating point, so it cannot be relative.")
    return sizes


def _partition(plant: Linear, subsystems: Sequence[Subsystem]) -> list[tuple[list[int], ...]]:
    subsystems = list(subsystems) if isinstance(subsystems, Iterable) else [subsystems]
    if not all(isinstance(part, tuple | list) and len(part) == 2 for part in subsystems):
        raise DesignError("give each subsystem as a pair: (its states, its inputs).")
    indices = []
    for side, (what, names) in enumerate((("state", plant.states), ("input", plant.inputs))):
        groups = [[resolve(k, names, what) for k in names_of(part[side])] for part in subsystems]
        taken = [name for group in groups for name in group]
        if twice := [name for name in names if taken.count(name) > 1]:
            raise DesignError(f"the subsystems overlap: the {what} {twice[0]!r} is given twice.")
        if missing := [name for name in names if name not in taken]:
            raise DesignError(f"the subsystems miss the {what} {listing(map(repr, missing))}.")
        if [] in groups:
            raise DesignError(f"subsystem {groups.index([]) + 1} has no {what}. Merge it with one.")
        indices.append([[names.index(name) for name in group] for group in groups])
    return list(zip(*indices))


def _block(system: Linear, xs: list[int], us: list[int]) -> Linear:
    A, B = system.A[np.ix_(xs, xs)], system.B[np.ix_(xs, us)]
    names = tuple(system.states[i] for i in xs), tuple(system.inputs[i] for i in us)
    return Linear(A, B, A[:0], B[:0], *names, ())


@dataclass(frozen=True)
class _Cost:
    A: Array
    B: Array
    Q: Array
    R: Array

    @cached_property
    def _speed(self) -> float:
        return float(np.abs(balanced(self.A)[0]).max())

    def _growth(self, K: Array) -> float:
        return float(np.linalg.eigvals(self.A - self.B @ K).real.max())

    def _matrix(self, K: Array) -> Array:
        return lyapunov(self.A - self.B @ K, self.Q + K.T @ self.R @ K)

    def __call__(self, K: Array) -> float:
        stable = self._growth(K) < -1e-12 * self._speed
        return float(np.trace(self._matrix(K))) if stable else np.inf

    def structured(self, starts: list[Array], mask: Array) -> Array | None:
        """Return a local minimum over the mask. If no start is stable, ease the plant first."""
        K = min(starts, key=lambda K: (self(K), self._growth(K)))
        for _ in range(60):
            if np.isfinite(self(K)):
                return self.descend(K, mask, 500)
            shift = 1.1 * self._growth(K) + 1e-4 * self._speed
            K = replace(self, A=self.A - shift * np.eye(len(self.A))).descend(K, mask, 10)
        return None

    def descend(self, K: Array, mask: Array, steps: int) -> Array:
        """Anderson and Moore's method: zero the gradient with P and L frozen, then backtrack."""
        rows, columns = np.nonzero(mask)
        value = self(K)
        for _ in range(steps):
            L = lyapunov((self.A - self.B @ K).T, np.eye(len(self.A)))
            gradient = ((self.R @ K - self.B.T @ self._matrix(K)) @ L)[mask]
            curvature = self.R[np.ix_(rows, rows)] * L[np.ix_(columns, columns)]
            step = np.zeros_like(K)
            step[mask] = -np.linalg.solve(curvature, gradient)
            length = 1.0
            while (lower := self(K + length * step)) >= value and length > 1e-8:
                length /= 2
            if not lower < value * (1 - 1e-10):
                break
            K, value = K + length * step, lower
        return K
