"""The linear-quadratic regulator."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ...symbolic.names import Array, Values, numbers, pairs
from ...symbolic.support.errors import DesignError
from ..analysis.disturbances import sampled_exactly
from ..analysis.linear import Linear
from ..analysis.linearize import System, as_linear
from ..linalg.riccati import solve
from ..linalg.weights import Weights, state_weights, weights
from .builder import Names
from .design import degree_of_stability, origin_of, stability_check, verified
from .state_feedback import FeedbackRecord, StateFeedback, checked_on_dead_time, integral_names

# The integrals unwind this many times faster than they settle in the unsaturated loop, so that
# an input leaves its limit before the loop's own transient is over.
_UNWINDING_SPEED = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class LqrRecord(FeedbackRecord):
    """What ``sensitivities`` needs to repeat the design on a changed plant."""

    Q: Weights  # as it was given: a weight on an output is another matrix when C changes
    R: Array
    integral_weights: dict[str, float]
    stability_degree: float


@dataclass(frozen=True, repr=False, eq=False)
class Regulator(StateFeedback):
    """The result of ``lqr``: a state feedback ``u = -K x`` whose cost from x is ``xᵀ P x``.

    Attributes
    ----------
    K : ndarray
        The gain, with a row for each input and a column for each state and integral.
    P : ndarray
        The stabilising solution of the Riccati equation, over the states and integrals.
    poles : ndarray
        The eigenvalues of ``A - B K``; in the z-plane if the design is sampled.
    checks : tuple of Check
        The Riccati equation's residual and error estimate, and the slowest pole.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> integrator = control.ss(0, 1, 1, 0)
    >>> design = sl.lqr(integrator, Q=4, R=1)
    >>> design.K.round(6), design.P.round(6), design.poles.real.round(6)
    (array([[2.]]), array([[2.]]), array([-2.]))
    """

    internal: LqrRecord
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

    Here x and u are deviations from the operating point, and α is ``stability_degree``. The
    controller works in the plant's own units, ``u = sat(u_op - K (x - x_op))``, and reads every
    state. If some are not measured, pass the result to ``output_feedback``.

    **The target is the operating point.** To hold another, design at another equilibrium. To move
    it during a run, give ``integral``, which adds a set point. Both are shown below. ``tracking``
    adds one by feedforward.

    Parameters
    ----------
    system : OperatingPoint, control.StateSpace or control.TransferFunction
        The plant. ``point.using(inputs=...)`` chooses which inputs the design may move.
    Q : float, array_like or dict
        The weight on the states, positive semidefinite: a number for all, a diagonal, a matrix, or
        ``{name: weight}``. A dict may name outputs too, and what it leaves out has no weight.
    R : float, array_like or dict
        The weight on the inputs, positive definite, in the same forms.
    stability_degree : float
        α, zero or more. Every pole of the loop lies left of ``-α``.
    integral : dict, optional
        ``{name: weight}`` for the integral of the error in each of these states or outputs. The
        controller gains an input ``<name>_setpoint``, and anti-windup by back-calculation.
    dt : float, optional
        The sample time, for a discrete design on the plant behind a zero-order hold. Then, as for
        a discrete system, the cost is the sum over the samples, and the poles lie within the
        circle of radius ``exp(-α dt)``.

    Returns
    -------
    Regulator
        With the gain ``K``, the cost matrix ``P``, the ``poles`` and the ``controller``.

    Raises
    ------
    DesignError
        If a mode at or right of ``-α`` cannot be moved, a mode on that line has no weight, Q or R
        is not definite as required, or there are more integrals than inputs.
    ModelError
        If a weight has the wrong shape, or names a variable that the plant lacks.

    References
    ----------
    B. D. O. Anderson and J. B. Moore, *Optimal Control: Linear Quadratic Methods*, 1990.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> plant = sl.Model({x: u - x}, inputs={u: 1})
    >>> point = sl.equilibrium(plant)
    >>> sl.lqr(point, Q={x: 3}, R={u: 1}).K.round(6)
    array([[1.]])

    To hold x at 2, design at the equilibrium where it is 2:

    >>> target = sl.equilibrium(plant, fix={x: 2}, free=[u])
    >>> design = sl.lqr(target, Q={x: 3}, R={u: 1})
    >>> round(design.controller.parameters["x_op"], 6)
    2.0

    To move the target during a run, add integral action and drive its set point, by a number or
    by a ``Signal``. The integral also removes the offset that a constant disturbance would leave.

    >>> design = sl.lqr(point, Q={x: 3}, R={u: 1}, integral={x: 10})
    >>> run = sl.simulate(plant, design.controller, t=20, signals={"x_setpoint": 5})
    >>> print(run[x][-1].round(3))
    5.0
    """
    plant = as_linear(system).for_feedback("lqr")
    if dt is not None or plant.dt:
        plant = sampled_exactly(plant, dt, plant.inputs)
    degree = degree_of_stability(stability_degree)
    integral_weights = numbers(
        dict(pairs(integral, "integral, the weights,")),
        (*plant.states, *plant.outputs),
        "state or output",
    )
    regulated = tuple(integral_weights)
    augmented_plant, augmented_Q = augmented(plant, Q, integral_weights)
    R = weights(R, "R", plant.inputs, strictly=True)

    riccati = solve(augmented_plant, augmented_Q, R, degree)
    stability = stability_check("slowest pole", augmented_plant, riccati.poles, degree)
    checks = verified(*riccati.checks, stability)

    anti_windup = None
    if regulated:
        anti_windup = _anti_windup_gain(augmented_plant, riccati.K, R, len(regulated))
    origin = origin_of(
        "lqr", plant, Q=augmented_Q, R=R, stability_degree=degree, integral=list(regulated)
    )
    record = LqrRecord(
        system=plant,
        origin=origin,
        integrals=regulated,
        anti_windup=anti_windup,
        Q=Q,
        R=R,
        integral_weights=integral_weights,
        stability_degree=degree,
    )
    return checked_on_dead_time(
        Regulator(K=riccati.K, P=riccati.P, poles=riccati.poles, checks=checks, internal=record),
        degree,
    )


def augmented(plant: Linear, Q: Weights, integral: dict[str, float]) -> tuple[Linear, Array]:
    """Return the system and its state weights, both with the integrals as further states."""
    on_states = state_weights(Q, plant)
    if not integral:
        return plant, on_states
    on_integrals = weights(integral, "integral", list(integral), strictly=True)
    return _with_integrals(plant, tuple(integral)), scipy.linalg.block_diag(on_states, on_integrals)


def _with_integrals(plant: Linear, regulated: Names) -> Linear:
    """Return the plant with ``z' = y`` for each regulated y or, if sampled, ``z⁺ = z + dt y``."""
    n, m, k = len(plant.states), len(plant.inputs), len(regulated)
    if k > m:
        raise DesignError(f"integral action on {k} variables needs as many inputs; there are {m}.")

    # y = C x + D u, where y may be a state or an output.
    rows = [(*plant.states, *plant.outputs).index(name) for name in regulated]
    C = np.vstack([np.eye(n), plant.C])[rows]
    D = np.vstack([np.zeros((n, m)), plant.D])[rows]
    if plant.dt:
        from_x, from_z, from_u = plant.dt * C, np.eye(k), plant.dt * D
    else:
        from_x, from_z, from_u = C, np.zeros((k, k)), D
    return replace(
        plant,
        A=np.block([[plant.A, np.zeros((n, k))], [from_x, from_z]]),
        B=np.vstack([plant.B, from_u]),
        C=np.hstack([plant.C, np.zeros((len(plant.C), k))]),
        states=(*plant.states, *integral_names(regulated)),
    )


def _anti_windup_gain(system: Linear, K: Array, R: Array, k: int) -> Array:
    """Return the back-calculation gain from ``u - demand`` to the last k states, the integrals."""
    closed = system.A - system.B @ K
    if system.dt:
        closed = (closed - np.eye(len(closed))) / system.dt  # as a rate of change

    # With the other states at rest, this block of the inverse holds the integrals' time constants.
    time_constants = np.abs(np.linalg.eigvals(np.linalg.inv(closed)[-k:, -k:]))
    rate = _UNWINDING_SPEED / time_constants.max()
    if system.dt:
        rate = min(rate, 1 / system.dt)  # any faster, and one sample would overshoot

    # The change of the integrals that best cancels the excess, by least squares weighted with R.
    K_i = K[:, -k:]
    return -rate * np.linalg.solve(K_i.T @ R @ K_i, K_i.T @ R)
