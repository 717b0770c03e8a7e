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
from ...codegen.numeric import TIE
from ...symbolic.closed_loop import Loop
from ...symbolic.equations import Equations
from ...symbolic.model import Model, replaced, values_of
from ...symbolic.names import Array
from ...symbolic.roles import Role
from ...symbolic.support.errors import DesignError
from ..linalg.eigenvalues import EPS
from ..steady_state.equilibrium import equilibrium
from ..steady_state.operating_point import OperatingPoint
from ..steady_state.unread import holding, unread_states

_LOG_OF_ROUNDING = float(np.log(EPS))  # no |z| below this can be told from zero


class DeltaSystem(NamedTuple):
    """``δx = A x + B u`` and ``y = C x + D u``, where δx is ``x'`` or, sampled, ``(x⁺ - x) / dt``.

    Unlike the matrix of ``x⁺``, this A loses no digits when dt is short.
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
    w = dt * poles
    with np.errstate(divide="ignore"):  # a pole at z = 0 is infinitely fast
        small = 0.5 * np.log1p(np.maximum(2 * w.real + np.abs(w) ** 2, -1))
        growth = np.where(np.abs(w) < 0.5, small, np.log(np.abs(1 + w)))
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
    """The ``plant`` goes from the loop's commands to what the controller reads of it."""

    plant: DeltaSystem
    step: SampledStep
    controller: StepJacobians
    reads: list[int]  # among the controller's inputs
    commands: list[int]  # among its outputs

    def closed(self, dt: float | None) -> DeltaSystem:
        """Return the loop from a disturbance added to each command, to the command itself."""
        P, whole = self.plant, sampled_controller(self.step, self.controller, dt)
        if dt:
            hold = hold_integral(P.A, dt) / dt
            P = P._replace(A=hold @ P.A, B=hold @ P.B)
        KB, KC = whole.B[:, self.reads], whole.C[self.commands]
        KD = whole.D[np.ix_(self.commands, self.reads)]
        A = np.block([[P.A, np.zeros((len(P.A), len(whole.A)))], [KB @ P.C, whole.A]])
        B, C, direct = np.r_[P.B, KB @ P.D], np.c_[KD @ P.C, KC], KD @ P.D
        through = np.linalg.inv(np.eye(len(direct)) - direct)  # regular: there is no algebraic loop
        return DeltaSystem(A + B @ through @ C, B @ through, through @ C, through @ direct)

    def poles(self, dt: float | None) -> Array:
        """Return the loop's poles as in continuous time, fastest first."""
        return np.sort_complex(continuous_poles(np.linalg.eigvals(self.closed(dt).A), dt))


def loop_at_rest(loop: Loop, start: Mapping[str | Role, float] | None = None) -> OperatingPoint:
    """Return the loop's equilibrium, with what only counts, such as a totaliser, held as it is.

    Sampling does not move an equilibrium, so its ``poles`` are those without any.
    """
    model = loop.model_at(start or {})
    counters = unread_states(model.internal.equations, loop.commands)
    return equilibrium(replaced(holding(model, counters), dt=None))


def slowest_pole_at_rest(loop: Loop) -> tuple[float, bool]:
    """Return the largest real part of a pole as the loop runs, and whether the loop is stable.

    The poles at zero of conserved quantities, and of states that run on, are left out.
    """
    rest = loop_at_rest(loop)
    dt = loop.sample_time(None)
    poles, idle = rest.poles, rest.internal.conserved
    if dt:
        poles = linearize_loop(loop, rest.model).poles(dt)
        idle += len(loop.model.initial) - len(rest.model.initial)
    poles = poles[np.argsort(np.abs(poles))][idle:]
    slowest = float(poles.real.max(initial=-np.inf))
    rounding = 100 * EPS * np.abs(poles).max(initial=0.0)
    return slowest, bool(slowest < -rounding) if dt else rest.stable


def linearize_loop(loop: Loop, at: Model) -> LinearLoop:
    """Linearise at the initial states, inputs and parameters of ``at``, a model of the whole loop.

    Raises
    ------
    DesignError
        If a slope is not finite there.
    """
    assert loop.controller
    plant, own = loop.plant.internal.equations, loop.controller.internal.equations
    known = values_of(at)

    def value(name: str) -> float:
        if name in known:
            return known[name]
        return float(evaluate(at.internal.equations, sp.Symbol(name), lambda k: known.get(k, 0.0)))

    reads = tuple(k for k in own.inputs if k in plant.uses or k in loop.commands)
    names = (*plant.states, *plant.inputs, *plant.parameters)
    J = _plant_jacobian(plant, loop.commands, reads)([*map(value, names), 0.0])
    step = sampled_step(own, loop.controller.dt is not None)
    controller = step.jacobians({k: value(k) for k in (*own.states, *own.inputs, *own.parameters)})
    if not all(np.isfinite(M).all() for M in (J, *controller)):
        raise DesignError("the loop has no finite slopes where it comes to rest.")
    n = len(plant.states)
    return LinearLoop(
        DeltaSystem(J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:]),
        step,
        controller,
        [own.inputs.index(name) for name in reads],
        [own.outputs.index(name) for name in loop.commands],
    )


@lru_cache(maxsize=32)
def _plant_jacobian(
    eq: Equations, commands: tuple[str, ...], reads: tuple[str, ...]
) -> Callable[[list[float]], Array]:
    """Rows are the rates, then ``reads``; columns are the states, then ``commands``."""
    g = Graph()
    names = (*eq.states, *eq.inputs, *eq.parameters, eq.time or "")
    variables: Mapping[str, int] = {name: g.variable(name, Level.STATE) for name in names}
    lowering = Lowering(g, eq, variables)
    rows = [*map(lowering.rate, eq.states), *(lowering.named[name] for name in reads)]
    columns = [variables[name] for name in (*eq.states, *commands)]
    tangents = derive(g, rows, unit_seeds(columns), g.constant(TIE))
    return jacobian_function(g, tangents, len(columns), [*variables.values()])
