"""The linear-quadratic regulator."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ...symbolic.names import Array, Values, number, numbers, pairs
from ...symbolic.support.errors import DesignError
from ..analysis.linearize import Linear, System, as_linear
from ..linalg.riccati import solve
from ..linalg.weights import Weights, state_weights, weights
from .design import origin_of, stable_poles, verified
from .state_feedback import FeedbackBasis, StateFeedback


@dataclass(frozen=True, eq=False, kw_only=True)
class LqrBasis(FeedbackBasis):
    """With the weights as they were given, since one on an output moves with the plant."""

    Q: Weights
    R: Array
    integral_weights: dict[str, float]
    stability_degree: float


@dataclass(frozen=True, repr=False, eq=False)
class Regulator(StateFeedback):
    """A state feedback whose cost from the state x is ``xᵀ P x``."""

    internal: LqrBasis
    P: Array


def lqr(
    system: System,
    Q: Weights,
    R: Weights,
    stability_degree: float = 0.0,
    *,
    integral: Values | None = None,
    dt: float | None = None,
) -> Regulator:
    """Return the gain of ``u = -K x`` that minimises ``∫ exp(2αt) (xᵀQx + uᵀRu) dt``.

    Every closed-loop pole lies left of ``-α``, where α is ``stability_degree``. Weights are
    matrices, diagonals, or dicts by name; Q may name outputs too. ``integral`` gives a weight to
    the integral of each named state or output, and the controller an input ``<name>_setpoint``.
    With ``dt``, or for a discrete system, the cost is the sum over the samples.

    Raises
    ------
    DesignError
        If a mode at or right of ``-α`` cannot be moved, or R is not positive definite.
    """
    plant = as_linear(system).for_feedback("lqr").sampled(dt)
    degree = degree_of_stability(stability_degree)
    regulated = numbers(
        dict(pairs(integral, "integral, the weights,")),
        (*plant.states, *plant.outputs),
        "state or output",
    )
    whole, full = augmented(plant, Q, regulated)
    R = weights(R, "R", plant.inputs, strictly=True)
    found = solve(whole, full, R, degree)
    checks = verified(*found.checks, stable_poles("slowest pole", whole, found.poles, degree))
    origin = origin_of("lqr", plant, Q=full, R=R, stability_degree=degree, integral=list(regulated))
    basis = LqrBasis(
        system=plant,
        origin=origin,
        integrals=tuple(regulated),
        anti_windup=_unwind(whole, found.K, R, len(regulated)) if regulated else None,
        Q=Q,
        R=R,
        integral_weights=regulated,
        stability_degree=degree,
    )
    return Regulator(K=found.K, poles=found.poles, checks=checks, internal=basis, P=found.P)


def augmented(plant: Linear, Q: Weights, integral: dict[str, float]) -> tuple[Linear, Array]:
    """Return the system and its state weights, both with the integrals as further states."""
    own = state_weights(Q, plant)
    if not integral:
        return plant, own
    more = weights(integral, "integral", list(integral), strictly=True)
    return _with_integrals(plant, list(integral)), scipy.linalg.block_diag(own, more)


def degree_of_stability(given: float) -> float:
    degree = number(given, "the stability degree")
    if degree < 0:
        raise DesignError(f"the stability degree cannot be negative; {-degree:g} may be meant.")
    return degree


def _with_integrals(plant: Linear, names: list[str]) -> Linear:
    n, m, k = len(plant.states), len(plant.inputs), len(names)
    if k > m:
        raise DesignError(f"integral action on {k} variables needs as many inputs; there are {m}.")
    rows = [(*plant.states, *plant.outputs).index(name) for name in names]
    step = plant.dt or 1.0
    C, D = np.r_[np.eye(n), plant.C][rows], np.r_[np.zeros((n, m)), plant.D][rows]
    return replace(
        plant,
        A=np.block([[plant.A, np.zeros((n, k))], [step * C, np.eye(k) * bool(plant.dt)]]),
        B=np.r_[plant.B, step * D],
        C=np.c_[plant.C, np.zeros((len(plant.C), k))],
        states=(*plant.states, *(f"{name}_integral" for name in names)),
    )


def _unwind(whole: Linear, K: Array, R: Array, k: int) -> Array:
    """Return the back-calculation gain, which draws the demand to its limit.

    It works at twice the pace at which the integrals settle in the unsaturated loop.
    """
    closed = whole.A - whole.B @ K
    if whole.dt:
        closed = (closed - np.eye(len(closed))) / whole.dt
    pace = 2 / np.abs(np.linalg.eigvals(np.linalg.inv(closed)[-k:, -k:])).max()
    pace = min(pace, 1 / whole.dt) if whole.dt else pace
    integral = K[:, -k:]
    return -pace * np.linalg.solve(integral.T @ R @ integral, integral.T @ R)
