"""A plant and its controller, linearised as they will really run: continuously or in samples."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ...codegen.graph.sampled_delay import weights_for
from ...codegen.graph.sampled_step import SAMPLE_TIME, SampledStep, sampled_step
from ...symbolic.calculus import symbol_names
from ...symbolic.closed_loop import Loop
from ...symbolic.model import (
    Model,
    at_sample_time,
    replaced,
    values_of,
    with_values,
    with_values_by_kind,
)
from ...symbolic.names import Array, listing
from ...symbolic.roles import DEMAND, RATE_LIMITS, Role
from ...symbolic.support.errors import DesignError, warn
from ..linalg.delta_system import DeltaSystem, continuous_poles
from ..linalg.eigenvalues import EPS
from ..linalg.system_poles import periodic_poles
from ..linalg.zero_order_hold import sampled
from ..steady_state.balance import Balance
from ..steady_state.caveats import pending_events
from ..steady_state.equilibrium import point_of
from ..steady_state.linearization import (
    as_it_runs,
    dead_time,
    moving_states,
    phases,
    slopes,
    system_of,
    value_at_rest,
    without_unknowns,
)
from ..steady_state.newton import newton
from ..steady_state.operating_point import OperatingPoint
from ..steady_state.points import point_at
from ..steady_state.roots import distance
from ..steady_state.solution import Solution
from ..steady_state.touching_limits import without_touching_limits
from ..steady_state.unread import unread_states, with_states_held
from .settled_filter import covariance_states, idle_filter_states, settled_filters
from .settling import near_rest

_ON_THE_AXIS = 100 * EPS  # of the largest pole; a real part this small may be rounding alone
_NEAR_ENOUGH = 1e-6  # a relative residual at which slopes are those at rest
_UNMOVED = 1e-9  # of each state's size: a root this near the start is the start
_NO_LIMIT = 1e100  # a parameter cannot be infinite


def linear_controller(
    step: SampledStep,
    values: Mapping[str, float],
    dt: float | None,
    saturated: Collection[str] = (),
) -> DeltaSystem:
    """Return a controller from all its inputs to all its outputs. Without dt, it is continuous.

    Its states see the ``saturated`` outputs stand still.
    """
    eq = step.equations
    lengths = [dead_time(eq, values, delay) for delay in step.delays]
    # At this sample time no dead time is less than a sample, so the step shows each one whole.
    spacing = dt or min((length for length in lengths if length), default=1.0)
    values = {**values, SAMPLE_TIME: spacing}
    for delay, length in zip(step.delays, lengths):
        lag, older = weights_for(length, spacing)
        values[str(delay)] = (1.0 if lag else older) * value_at_rest(eq, values, delay.source)
    A, B, E, C, D = step.jacobians(values)
    _require_finite(A, B, E, C, D)
    E[:, [eq.outputs.index(name) for name in saturated]] = 0.0
    if eq.algebraic or eq.counters:
        n, m = len(moving_states(eq)), B.shape[1]
        M = without_unknowns(eq, np.block([[A, B, E], [C, D, np.zeros((len(C), len(C)))]]))
        A, B, E, C, D = M[:n, :n], M[:n, n : n + m], M[:n, n + m :], M[n:, :n], M[n:, n : n + m]
    system = DeltaSystem(A + E @ C, B + E @ D, C, D, dt, tuple(lengths))
    if dt:
        hold = step.hold(A, dt) / dt
        system = system._replace(A=hold @ system.A, B=hold @ system.B)
    return as_it_runs(system, with_present=False)


@dataclass(frozen=True)
class LinearLoop:
    """A loop and the values at which it is linearised. It can be closed at any sample time."""

    loop: Loop
    values: dict[str, float]
    reads: tuple[str, ...]  # the controller's inputs that the plant or a command gives

    def plant(self, dt: float | None, counts: Mapping[str, float]) -> DeltaSystem:
        """Return the plant from the loop's commands to the signals that the controller reads."""
        plant, values = self.loop.plant, {**self.values, **counts}
        eq = plant.internal.equations
        found = slopes(eq, values, self.loop.commands, self.reads)
        _require_finite(found.J)
        system = system_of(eq, values, found, plant.dt)
        if dt and self.loop.late:
            system = _read_late(system, [self.reads.index(name) for name, _ in self.loop.late], dt)
        return sampled(system, dt) if dt and not plant.dt else system

    def controller(
        self, dt: float | None, counts: Mapping[str, float], saturated: Collection[str] = ()
    ) -> DeltaSystem:
        """Return the controller from the signals that it reads to the loop's commands."""
        assert self.loop.controller
        eq = self.loop.controller.internal.equations
        step = sampled_step(eq, bool(self.loop.controller.dt))
        own = at_sample_time(with_values(self.loop.controller, self.values), dt)
        values = {**self.values, **own.parameters.by_name, **counts}
        system = linear_controller(step, values, dt, saturated)
        if idle := _filter_states(self.loop)[1]:  # their poles are not the loop's
            dropped = [i for i, name in enumerate(moving_states(eq)) if name in idle]
            A = np.delete(np.delete(system.A, dropped, 0), dropped, 1)
            B, C = np.delete(system.B, dropped, 0), np.delete(system.C, dropped, 1)
            system = system._replace(A=A, B=B, C=C)
        return system.part(
            outputs=[eq.outputs.index(name) for name in self.loop.commands],
            inputs=[eq.inputs.index(name) for name in self.reads],
        )

    def closed(self, dt: float | None) -> list[DeltaSystem]:
        """Return the loop from a disturbance added to each command, to the command itself.

        With several sample times, there is one system for each sample of their common period.
        """
        return [
            _closed(self.plant(dt, counts), self.controller(dt, counts))
            for counts in phases(self.loop.model.internal.equations)
        ]

    def poles(self, dt: float | None) -> Array:
        """Return the loop's poles as in continuous time, fastest first."""
        return np.sort_complex(continuous_poles(periodic_poles(self.closed(dt)), dt))


def _require_finite(*matrices: Array) -> None:
    if not all(np.isfinite(M).all() for M in matrices):
        raise DesignError("the loop has no finite slopes where it comes to rest.")


def _read_late(plant: DeltaSystem, late: list[int], dt: float) -> DeltaSystem:
    """Return the plant with what some outputs take straight from the inputs one sample older."""
    n, m = len(plant.A), plant.free_inputs
    M = np.pad(plant.matrix, (0, m))
    rows = [n + i for i in late]
    M[rows, -m:], M[rows, n : n + m] = M[rows, n : n + m], 0.0
    M[-m:, n : n + m] = np.eye(m)
    return DeltaSystem.of(M, n, plant.dt, (*plant.lengths, *[dt] * m))


def _closed(plant: DeltaSystem, controller: DeltaSystem) -> DeltaSystem:
    """Return the loop. Its dead times are the plant's, then the controller's."""
    m, lengths = plant.free_inputs, (*plant.lengths, *controller.lengths)
    if lengths:  # each part passes on the signals of the other's dead times unchanged
        plant = _passing_on(plant, len(controller.lengths), *plant.D.shape)
        controller = _passing_on(
            controller, len(lengths) - len(controller.lengths), m, controller.free_inputs
        )

    # The open loop: the plant, then the controller, in series.
    zeros = np.zeros((len(plant.A), len(controller.A)))
    A = np.block([[plant.A, zeros], [controller.B @ plant.C, controller.A]])
    B = np.r_[plant.B, controller.B @ plant.D]
    C = np.c_[controller.D @ plant.C, controller.C]
    D = controller.D @ plant.D

    # The commands are fed back. The feedback is positive, since the controller holds the sign.
    try:
        inverse = np.linalg.inv(np.eye(m) - D[:m, :m])
    except np.linalg.LinAlgError:
        raise DesignError("the loop's algebraic equations are singular where it rests.") from None
    M = np.block([[A, B], [C, D]])
    commands = slice(len(A), len(A) + m)
    M = M + M[:, commands] @ inverse @ M[commands]
    return DeltaSystem.of(M, len(A), controller.dt, lengths)


def _passing_on(system: DeltaSystem, count: int, row: int, column: int) -> DeltaSystem:
    """Return the system with more outputs and inputs at these places, each equal to the other."""
    B, C = np.insert(system.B, [column] * count, 0, 1), np.insert(system.C, [row] * count, 0, 0)
    D = np.insert(np.insert(system.D, [column] * count, 0, 1), [row] * count, 0, 0)
    D[row : row + count, column : column + count] = np.eye(count)
    return DeltaSystem(system.A, B, C, D, system.dt)


def loop_at_rest(loop: Loop, start: Mapping[str | Role, float] | None = None) -> OperatingPoint:
    """Return the closed loop's equilibrium, searched for from ``start``.

    States that nothing reads, such as a totaliser, and modes are held at their values. Sampling
    does not move an equilibrium, so the ``poles`` are those of the continuous loop.
    """
    # No rate limit acts at rest, and the search would find no slope where one does.
    lifted = dict(zip(RATE_LIMITS, (-_NO_LIMIT, _NO_LIMIT)))
    model = with_values_by_kind(loop.model_at(start or {}), lifted)
    watched = sorted({k for event in model.events for k in symbol_names(event.when)})
    unread = unread_states(model.internal.equations, (*loop.commands, *watched))
    covariances, idle = _filter_states(loop)
    has_filter = not idle.issuperset(covariances)  # that a command depends on
    if has_filter:
        model = near_rest(loop, model)
        model = with_values(model, _settled_covariances(loop, model))
    held = (*unread, *model.internal.equations.modes, *covariances, *sorted(idle))
    searched = replaced(with_states_held(model, tuple(dict.fromkeys(held))), dt=None)
    if loop.sample_time(None):  # then those poles mean nothing, and need not be found
        searched = replaced(searched, equations=searched.internal.equations.at_rest)
    if has_filter:  # a run has shown the root, and its covariance follows
        point = _nearest_root(searched)
        point = _nearest_root(with_values(point.model, _settled_covariances(loop, point.model)))
    else:
        point = _root_of(Balance(searched, {}, ()))
    if model.events:
        with_events = Solution(with_values(model, point.model.initial))
        pending = pending_events(replace(point, internal=with_events))
        if pending:
            raise DesignError(f"the event {pending[0]!r} keeps the loop from coming to rest.")
    return point


def _filter_states(loop: Loop) -> tuple[list[str], set[str]]:
    """Return the states of all filters' covariances, and all those of filters that only watch."""
    if not loop.controller or not (covariances := covariance_states(loop.controller)):
        return [], set()
    return covariances, idle_filter_states(loop.controller.internal.equations, loop.commands)


def _root_of(balance: Balance) -> OperatingPoint:
    """Return the loop's equilibrium, with no simulation if it rests already.

    An observer's states are zero there, which no relative distance would count as near.
    """
    with np.errstate(all="ignore"):
        root = newton(balance, balance.guess)
    if root is not None and distance(root, balance.guess, balance.typical) < _UNMOVED:
        return point_at(balance, root)
    return point_of(balance)


def _nearest_root(model: Model) -> OperatingPoint:
    balance = Balance(model, {}, ())
    with np.errstate(all="ignore"):
        root = newton(balance, balance.guess)
    # A routine's rounding can keep Newton's method from accepting a root with a state at zero.
    point = point_at(balance, balance.guess if root is None else root)
    return point if point.residual < _NEAR_ENOUGH else point_of(balance)


def _settled_covariances(loop: Loop, at: Model) -> dict[str, float]:
    """Return the states that hold the covariance of any extended Kalman filter, at rest."""
    controller = loop.controller
    assert controller
    equations = controller.internal.equations
    values = linearize_loop(loop, at).values | {equations.time or "": 0.0}
    # Each starts from its initial covariance, which sets the scale where Q is zero.
    covariances, idle = _filter_states(loop)
    values |= {name: controller.initial[name] for name in covariances}
    found = [each for each in settled_filters(equations, values) if not idle >= {*each.estimates}]
    if undetermined := [each.estimates[i] for each in found for i in each.undetermined]:
        raise DesignError(
            f"the readings do not determine {listing(undetermined)} where the loop rests, so it "
            "has no single linear model. Measure more, or estimate less."
        )
    return {name: x for each in found for name, x in each.covariance_root.items()}


def slowest_pole_at_rest(loop: Loop) -> tuple[float, bool]:
    """Return the largest real part of a pole as the loop runs, and whether the loop is stable.

    The poles at zero of conserved quantities, and of states that run on, are left out.
    """
    rest = loop_at_rest(loop)
    dt = loop.sample_time(None)
    at_zero = rest.internal.conserved
    is_plain = not dt and not rest.kinks
    if not is_plain:
        poles = linearize_loop(loop, rest.model).poles(dt)
        at_zero += len(loop.model.initial) - len(rest.model.initial)  # the states that were held
    else:
        poles = rest.poles
    poles = poles[np.argsort(np.abs(poles))][at_zero:]
    slowest = float(poles.real.max(initial=-np.inf))
    if is_plain:
        return slowest, rest.stable
    rounding = _ON_THE_AXIS * np.abs(poles).max(initial=0.0)
    return slowest, bool(slowest < -rounding)


def linearize_at_rest(loop: Loop, start: Mapping[str | Role, float] | None = None) -> LinearLoop:
    """Return the loop where it comes to rest, with a warning if it has no single slope there."""
    rest = loop_at_rest(loop, start)
    assert loop.controller
    own = loop.controller.internal.equations.uses.keys() - loop.controller.internal.roles.keys()
    designed = {role.of for role in loop.controller.internal.roles.values() if role.kind == DEMAND}
    owners = tuple(f" in {name}" for name in own - designed)
    is_users = owners and not loop.controller.internal.origin
    if is_users and (kinks := [kink for kink in rest.kinks if kink.endswith(owners)]):
        warn(
            f"the loop rests on a kink of its controller: {listing(kinks, 2)}. It is judged by the "
            "mean of the two slopes, so on one side it may be less stable."
        )
    return linearize_loop(loop, rest.model)


def linearize_loop(loop: Loop, at: Model) -> LinearLoop:
    """Return the loop at the initial states, inputs and parameters of ``at``, a model of it all."""
    assert loop.controller
    plant = loop.plant.internal.equations
    controller = loop.controller.internal.equations
    known = values_of(without_touching_limits(at))
    values = {
        name: known[name]
        if name in known
        else value_at_rest(at.internal.equations, known, sp.Symbol(name))
        for eq in (plant, controller)
        for name in (*eq.states, *eq.inputs, *eq.parameters)
    }
    reads = tuple(k for k in controller.inputs if k in plant.uses or k in loop.commands)
    return LinearLoop(loop, values, reads)
