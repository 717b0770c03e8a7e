"""A plant and its controller, linearised as they will really run: continuously or in samples."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...codegen.expression import evaluate
from ...codegen.graph.autodiff import derive, unit_seeds
from ...codegen.graph.hold import hold_integral
from ...codegen.graph.lowering import Lowering
from ...codegen.graph.operations import Graph, Level
from ...codegen.graph.sampled_step import SampledStep, StepJacobians, sampled_step
from ...codegen.kernels import jacobian_function
from ...codegen.numeric import KINK_TOLERANCE
from ...symbolic.closed_loop import Loop
from ...symbolic.equations import Equations
from ...symbolic.model import Model, replaced, values_of
from ...symbolic.names import Array
from ...symbolic.roles import Role
from ...symbolic.support.errors import DesignError
from ..linalg.eigenvalues import EPS
from ..steady_state.equilibrium import equilibrium
from ..steady_state.operating_point import OperatingPoint
from ..steady_state.unread import unread_states, with_states_held

_LOG_OF_ROUNDING = float(np.log(EPS))  # no |z| below this can be told from zero
_NEAR_ONE = 0.5  # within this of z = 1, log|z| is taken by log1p, which keeps a slow pole's digits
_ON_THE_AXIS = 100 * EPS  # of the largest pole; a real part this small may be rounding alone


class DeltaSystem(NamedTuple):
    """``δx = A x + B u`` and ``y = C x + D u``, where δx is ``x'`` or, sampled, ``(x⁺ - x) / dt``.

    Unlike the matrix of ``x⁺``, this A loses no digits when dt is short. It is the delta operator
    form of Middleton and Goodwin, *Digital Control and Estimation* (1990).
    """

    A: Array
    B: Array
    C: Array
    D: Array


def continuous_poles(delta_poles: Array, dt: float | None) -> Array:
    """Return ``log(z) / dt`` for each ``z = 1 + dt δ``: stable if left of zero, sampled or not."""
    poles = np.asarray(delta_poles, dtype=complex)
    if not dt:
        return poles
    w = dt * poles  # z - 1, so that |z|² = 1 + 2 Re w + |w|²
    with np.errstate(divide="ignore"):  # a pole at z = 0 is infinitely fast
        near_one = 0.5 * np.log1p(np.maximum(2 * w.real + np.abs(w) ** 2, -1))
        growth = np.where(np.abs(w) < _NEAR_ONE, near_one, np.log(np.abs(1 + w)))
    return np.maximum(growth, _LOG_OF_ROUNDING) / dt + 1j * np.angle(1 + w) / dt


def sampled_controller(step: SampledStep, J: StepJacobians, dt: float | None) -> DeltaSystem:
    """Return a controller from all its inputs to all its outputs. Without dt, it is continuous."""
    A, B = J.A + J.E @ J.C, J.B + J.E @ J.D
    if dt:
        hold = step.hold(J.A, dt) / dt
        A, B = hold @ A, hold @ B
    return DeltaSystem(A, B, J.C, J.D)


@dataclass(frozen=True)
class LinearLoop:
    """A linearised plant and controller, which can be closed at any sample time.

    The ``plant`` goes from the loop's commands to the signals that the controller reads.
    """

    plant: DeltaSystem
    step: SampledStep
    controller: StepJacobians
    reads: list[int]  # the index of each of those signals among the controller's inputs
    commands: list[int]  # the index of each command among the controller's outputs

    def closed(self, dt: float | None) -> DeltaSystem:
        """Return the loop from a disturbance added to each command, to the command itself."""
        plant = self.plant
        controller = sampled_controller(self.step, self.controller, dt)
        if dt:
            hold = hold_integral(plant.A, dt) / dt
            plant = plant._replace(A=hold @ plant.A, B=hold @ plant.B)
        B_c = controller.B[:, self.reads]
        C_c = controller.C[self.commands]
        D_c = controller.D[np.ix_(self.commands, self.reads)]

        # The open loop: the plant, then the controller, in series.
        zeros = np.zeros((len(plant.A), len(controller.A)))
        A = np.block([[plant.A, zeros], [B_c @ plant.C, controller.A]])
        B = np.r_[plant.B, B_c @ plant.D]
        C = np.c_[D_c @ plant.C, C_c]
        D = D_c @ plant.D

        # The feedback is positive, since the controller holds the sign.
        inverse = np.linalg.inv(np.eye(len(D)) - D)  # it exists: there is no algebraic loop
        return DeltaSystem(A=A + B @ inverse @ C, B=B @ inverse, C=inverse @ C, D=inverse @ D)

    def poles(self, dt: float | None) -> Array:
        """Return the loop's poles as in continuous time, fastest first."""
        return np.sort_complex(continuous_poles(np.linalg.eigvals(self.closed(dt).A), dt))


def loop_at_rest(loop: Loop, start: Mapping[str | Role, float] | None = None) -> OperatingPoint:
    """Return the closed loop's equilibrium, searched for from ``start``.

    States that nothing reads, such as a totaliser, are held at their values. Sampling does not
    move an equilibrium, so it is left out: the ``poles`` are those of the continuous loop.
    """
    model = loop.model_at(start or {})
    unread = unread_states(model.internal.equations, loop.commands)
    return equilibrium(replaced(with_states_held(model, unread), dt=None))


def slowest_pole_at_rest(loop: Loop) -> tuple[float, bool]:
    """Return the largest real part of a pole as the loop runs, and whether the loop is stable.

    The poles at zero of conserved quantities, and of states that run on, are left out.
    """
    rest = loop_at_rest(loop)
    dt = loop.sample_time(None)
    poles = rest.poles
    at_zero = rest.internal.conserved
    if dt:
        poles = linearize_loop(loop, rest.model).poles(dt)
        at_zero += len(loop.model.initial) - len(rest.model.initial)  # the states that were held
    poles = poles[np.argsort(np.abs(poles))][at_zero:]
    slowest = float(poles.real.max(initial=-np.inf))
    if not dt:
        return slowest, rest.stable
    rounding = _ON_THE_AXIS * np.abs(poles).max(initial=0.0)
    return slowest, bool(slowest < -rounding)


def linearize_loop(loop: Loop, at: Model) -> LinearLoop:
    """Linearise at the initial states, inputs and parameters of ``at``, a model of the whole loop.

    Raises
    ------
    DesignError
        If a derivative is not finite there.
    """
    assert loop.controller
    plant = loop.plant.internal.equations
    controller = loop.controller.internal.equations
    known = values_of(at)

    def value(name: str) -> float:
        if name in known:
            return known[name]
        return float(evaluate(at.internal.equations, sp.Symbol(name), lambda k: known.get(k, 0.0)))

    reads = tuple(k for k in controller.inputs if k in plant.uses or k in loop.commands)
    plant_values = [value(k) for k in (*plant.states, *plant.inputs, *plant.parameters)]
    time = 0.0
    J = _plant_jacobian(plant, loop.commands, reads)([*plant_values, time])

    step = sampled_step(controller, loop.controller.dt is not None)
    controller_names = (*controller.states, *controller.inputs, *controller.parameters)
    controller_jacobians = step.jacobians({k: value(k) for k in controller_names})
    if not all(np.isfinite(M).all() for M in (J, *controller_jacobians)):
        raise DesignError("the loop has no finite slopes where it comes to rest.")
    n = len(plant.states)
    return LinearLoop(
        plant=DeltaSystem(A=J[:n, :n], B=J[:n, n:], C=J[n:, :n], D=J[n:, n:]),
        step=step,
        controller=controller_jacobians,
        reads=[controller.inputs.index(name) for name in reads],
        commands=[controller.outputs.index(name) for name in loop.commands],
    )


@lru_cache(maxsize=32)
def _plant_jacobian(
    eq: Equations, commands: tuple[str, ...], reads: tuple[str, ...]
) -> Callable[[list[float]], Array]:
    """Return the Jacobian as a function of the states, inputs, parameters and time, in one list.

    Its rows are the rates, then ``reads``. Its columns are the states, then ``commands``.
    """
    g = Graph()
    names = (*eq.states, *eq.inputs, *eq.parameters, eq.time or "")
    variables: Mapping[str, int] = {name: g.variable(name, Level.STATE) for name in names}
    lowering = Lowering(g, eq, variables)
    rows = [lowering.rate(name) for name in eq.states] + [lowering.named[name] for name in reads]
    columns = [variables[name] for name in (*eq.states, *commands)]
    tangents = derive(g, rows, unit_seeds(columns), g.constant(KINK_TOLERANCE))
    return jacobian_function(g, tangents, len(columns), list(variables.values()))
