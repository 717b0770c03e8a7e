"""What one sample of a controller does. Simulation, export, margins and poles all read it here."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...symbolic.delay import Delay
from ...symbolic.equations import Equations
from ...symbolic.events import Rule
from ...symbolic.names import Array
from ..evaluator import KINK_TOLERANCE
from ..kernels import Kernel, jacobian_function
from .autodiff import Tangents, derive, unit_seeds
from .hold import hold_integral
from .lowering import Lowering
from .operations import Graph, Level
from .residuals import Residuals
from .sampled_delay import Weights, weights_of, with_present
from .time_ties import TIME_ROUNDING, with_exact_ties, with_summed_tie

HOLD = ""  # stands for the hold matrix in a product, since no variable can have this name
SAMPLE_TIME = ""  # and for dt among values by name


class StepJacobians(NamedTuple):
    """``z' = A z + B u + E y`` within a sample, and ``y = C z + D u`` at its start.

    After the inputs, u holds what earlier samples give to each delay. After the outputs, y holds
    what each delays. The rows of algebraic unknowns are those of their residuals.
    """

    A: Array
    B: Array
    E: Array
    C: Array
    D: Array


class SampledDelay(NamedTuple):
    """The nodes of a delay."""

    past: int  # the variable for the part that earlier samples make up
    source: int
    length: int
    weights: Weights


class SampledStep:
    """One sample, ``(z, u, p) -> (y, z + change)``, as a graph.

    At the sample, the outputs y are worked out from the states z and the inputs u. Until the next
    one, u and y stand still while z follows its ``rates``. The ``scheme`` says how:

    - "static": there is no state.
    - "sum": the rates stand still too, or the model is discrete. The change is dt times them.
    - "exact": they are linear in z. The change is the hold matrix times their first value.
    - "rk4": they must be integrated. Exported code takes classical Runge-Kutta steps; a simulation
      integrates the same rates under error control, which is what checks the number of steps.

    Before the outputs, the ``resets`` of those events act whose ``conditions`` have turned true.
    States in ``following`` take those values in place of a change. Algebraic unknowns count among
    the states, with no change: whoever runs the step keeps their ``residuals`` at zero. It also
    remembers the source of each of ``delays``, and supplies what earlier samples make up of it.

    The outputs of a plant (``is_plant``) do not stand still. Parameters in ``varying`` may change
    from sample to sample, like inputs. Sums along a row of one of ``matrices`` become products.
    Each variable's place is its owner and its name, such as ``("in", "S")``.
    """

    def __init__(
        self,
        eq: Equations,
        discrete: bool,
        is_plant: bool = False,
        varying: tuple[str, ...] = (),
        matrices: Mapping[str, tuple[int, int]] | None = None,
    ) -> None:
        self.equations, self.discrete, self._matrices = eq, discrete, matrices
        self.graph = g = Graph()
        self.variables = {name: g.variable(("x", name), Level.STATE) for name in eq.states}
        self.variables |= {name: g.variable(("in", name), Level.HELD) for name in eq.inputs}
        if eq.time:
            self.variables[eq.time] = g.variable(("in", eq.time), Level.TIME)
        for name in eq.parameters:
            level = Level.HELD if name in varying else Level.PARAMETER
            self.variables[name] = g.variable(("p", name), level)
        held = [] if is_plant else [name for name in eq.outputs if name in eq.definitions]
        self.held = {name: g.variable(("held", name), Level.HELD) for name in held}
        self.time_rounding = g.variable(("time rounding",), Level.CONSTANT)
        self.states = [self.variables[name] for name in eq.states]
        self.time = self.variables.get(eq.time or "")

        self.dt = g.variable(("dt",), Level.PARAMETER)
        self.delays: dict[Delay, SampledDelay] = {}

        # Between samples, the rates read each output's held value in place of its definition.
        now = self.at_sample = Lowering(g, eq, self.variables, matrices, delayed=self._delayed)
        self.outputs = self._at_sample_time([now.named[name] for name in eq.outputs])
        for delay in eq.delays:
            now.lower(delay, str(delay))
        self.between = Lowering(g, eq, self.variables | self.held, matrices, delayed=self._delayed)
        self.rates = [g.zero if k in eq.algebraic else self.between.rate(k) for k in eq.states]
        if discrete:
            self.rates = self._at_sample_time(self.rates)
        self.following = self._new_values(self.between, eq.updates)
        self.conditions = self._at_sample_time(
            [condition_of(now, event, self._side) for event in eq.events]
        )
        self.resets = [self._new_values(now, event.then) for event in eq.events]
        unknowns = [self.variables[name] for name in eq.algebraic]
        self.residuals = Residuals.of(g, [now.rate(name) for name in eq.algebraic], unknowns)
        self.scheme = self._scheme()

    def overridden(self, commands: Collection[str]) -> tuple[list[int], list[int]]:
        """Return the outputs and the delays' sources, with these outputs at their held values."""
        eq = self.equations
        given = self.variables | {name: self.held[name] for name in commands if name in self.held}
        now = Lowering(self.graph, eq, given, self._matrices, delayed=self._delayed)
        sources = [now.lower(delay.source, str(delay)) for delay in self.delays]
        outputs = [now.named[name] for name in eq.outputs]
        return self._at_sample_time(outputs), self._at_sample_time(sources)

    def _delayed(self, delay: Delay, source: int, length: int) -> int:
        g = self.graph
        if delay not in self.delays:
            past = g.variable(("delayed", len(self.delays)), Level.HELD)
            [remembered] = self._at_sample_time([source])
            self.delays[delay] = SampledDelay(
                past, remembered, length, weights_of(g, length, self.dt)
            )
        return with_present(g, self.delays[delay].past, self.delays[delay].weights, source)

    def _side(self, difference: int, _relation: sp.Rel) -> int:
        states = {name: self.variables[name] for name in self.equations.states}
        return with_summed_tie(self.at_sample, difference, states, self.time_rounding)

    def _new_values(self, lowering: Lowering, values: Mapping[str, sp.Expr]) -> dict[str, int]:
        nodes = [lowering.lower(value, name) for name, value in values.items()]
        return dict(zip(values, self._at_sample_time(nodes)))

    def _at_sample_time(self, nodes: list[int]) -> list[int]:
        if self.time is None:
            return nodes
        return with_exact_ties(self.graph, nodes, self.time, self.time_rounding)

    @cached_property
    def linear_part(self) -> list[int]:
        """The nodes of ``A w``, where A is the Jacobian of the rates in z, for any vector w."""
        g = self.graph
        seeds: dict[int, Tangents] = {
            z: {0: g.variable(("w", i), Level.PARAMETER)} for i, z in enumerate(self.states)
        }
        return [row.get(0, g.zero) for row in derive(g, self.rates, seeds)]

    def _scheme(self) -> str:
        g, states = self.graph, set(self.states)
        if not states:
            return "static"
        if self.discrete:
            return "sum"
        used = set(g.needed(self.rates))
        if self.time in used or any(self.variables[k] in used for k in self.equations.algebraic):
            return "rk4"
        if states.isdisjoint(used):
            return "sum"
        # z + sign(z) has a constant Jacobian too, but is not linear.
        guards = [switch.guard for switch in g.switches_of(self.rates)]
        switches_on_state = not states.isdisjoint(g.needed(guards))
        has_constant_jacobian = all(g[node].level <= Level.PARAMETER for node in self.linear_part)
        return "exact" if has_constant_jacobian and not switches_on_state else "rk4"

    @cached_property
    def change(self) -> list[int]:
        """The change of z, with each evaluation of the rates as one operation, ``rates``.

        The variable ``("h",)`` is dt. For "rk4" it is the length of a Runge-Kutta step, and these
        nodes give the change after step ``("k",)`` from that before it, ``("change", i)``.
        """
        g = self.graph
        h = g.variable(("h",), Level.PARAMETER)
        if self.scheme == "rk4":
            return self._runge_kutta(h)
        rates = self._rates_at(self.states, self.time)
        if self.scheme == "exact":
            return self._elements(g.apply("product", *rates, data=HOLD))
        return [g.mul(h, rate) for rate in rates]

    def _runge_kutta(self, h: int) -> list[int]:
        """Return the change after one more step of the classical fourth-order method."""
        g = self.graph
        so_far = [g.variable(("change", i), Level.STATE) for i in range(len(self.states))]
        steps_taken = g.variable(("k",), Level.TIME)

        def stage(fraction: float, previous: Sequence[int] | None) -> list[int]:
            """Return the rates at this fraction of the step, reached along the previous ones."""
            offsets = so_far
            if previous is not None:
                length = g.mul(g.constant(fraction), h)
                offsets = [g.add(change, g.mul(length, k)) for change, k in zip(so_far, previous)]
            elapsed = g.mul(g.add(steps_taken, g.constant(fraction)), h)
            time = None if self.time is None else g.add(self.time, elapsed)
            states = [g.add(z, offset) for z, offset in zip(self.states, offsets)]
            return self._rates_at(states, time)

        k1 = stage(0.0, None)
        k2 = stage(0.5, k1)
        k3 = stage(0.5, k2)
        k4 = stage(1.0, k3)
        sixth, two = g.div(h, g.constant(6)), g.constant(2)
        changes = []
        for change, a, b, c, d in zip(so_far, k1, k2, k3, k4):
            weighted = g.add(g.add(a, g.mul(two, g.add(b, c))), d)  # k1 + 2 (k2 + k3) + k4
            changes.append(g.add(change, g.mul(sixth, weighted)))
        return changes

    def _rates_at(self, states: Sequence[int], time: int | None) -> list[int]:
        arguments = states if time is None else (*states, time)
        return self._elements(self.graph.apply("rates", *arguments))

    def _elements(self, vector: int) -> list[int]:
        return [self.graph.apply("element", vector, data=i) for i in range(len(self.states))]

    @cached_property
    def _arguments(self) -> dict[str, int]:
        """The variables that are given by name. A delay's text names its earlier samples' part."""
        pasts = {str(delay): nodes.past for delay, nodes in self.delays.items()}
        return self.variables | {SAMPLE_TIME: self.dt} | pasts

    def _jacobian_of(
        self, rows: list[int], columns: list[int]
    ) -> Callable[[Mapping[str, float]], Array]:
        """Return a Jacobian as a function of values by name. Time and what is missing are zero."""
        g, named = self.graph, self._arguments | self.held
        tangents = derive(g, rows, unit_seeds(columns), g.constant(KINK_TOLERANCE))
        function = jacobian_function(
            g, tangents, len(columns), [*named.values(), self.time_rounding]
        )
        return lambda values: function([*(values.get(k, 0.0) for k in named), TIME_ROUNDING])

    @cached_property
    def A(self) -> Callable[[Mapping[str, float]], Array]:
        """The Jacobian of the rates in z within a sample, as a function of values by name."""
        return self._jacobian_of(self.rates, self.states)

    def hold(self, A: Array, dt: float) -> Array:
        """Return the matrix that takes the rates at a sample to the change of z over it.

        For "rk4" that holds near the point at which the Jacobian is A.
        """
        if self.discrete or not A.any() or not np.isfinite(A).all():
            return dt * np.eye(len(A))
        return hold_integral(A, dt)

    @cached_property
    def _held_values(self) -> Callable[[list[float], list[float], list[float]], None]:
        places = {node: f"x[{i}]" for i, node in enumerate(self._arguments.values())}
        nodes = [self.at_sample.named[name] for name in self.held]
        return Kernel(self.graph, dict(enumerate(nodes)), places).scalar()

    @cached_property
    def _jacobian(self) -> Callable[[Mapping[str, float]], Array]:
        eq, delays = self.equations, self.delays.values()
        inputs = [*(self.variables[name] for name in eq.inputs), *(nodes.past for nodes in delays)]
        rates = dict(zip(eq.states, self.rates)) | dict(zip(eq.algebraic, self.residuals.values))
        rows = [*rates.values(), *self.outputs, *(nodes.source for nodes in delays)]
        return self._jacobian_of(rows, [*self.states, *inputs, *self.held.values()])

    def jacobians(self, values: Mapping[str, float]) -> StepJacobians:
        """Linearise at the given states, inputs and parameters. E has a column for each of y."""
        eq = self.equations
        held = [0.0] * len(self.held)
        self._held_values([values.get(name, 0.0) for name in self._arguments], [], held)
        J = self._jacobian({**values, **dict(zip(self.held, held))})
        n, m = len(eq.states), len(eq.inputs) + len(self.delays)
        E = np.zeros((n, len(J) - n))
        E[:, [eq.outputs.index(name) for name in self.held]] = J[:n, n + m :]
        return StepJacobians(A=J[:n, :n], B=J[:n, n : n + m], E=E, C=J[n:, :n], D=J[n:, n : n + m])


def condition_of(lowering: Lowering, event: Rule, side: Callable[[int, sp.Rel], int]) -> int:
    """Return the node of an event's condition: 1, 0, or -1 while it is not looked at."""
    g, truth = lowering.graph, lowering.truth(event.when, event.label, side)
    if event.due is sp.true:
        return truth
    skipped = g.constant(-1)
    return g.pick(lowering.truth(event.due, event.label), truth, skipped, skipped)


@lru_cache(maxsize=64)
def sampled_step(
    eq: Equations, discrete: bool, is_plant: bool = False, varying: tuple[str, ...] = ()
) -> SampledStep:
    """Return the step that all models with these equations share."""
    return SampledStep(eq, discrete, is_plant, varying)
