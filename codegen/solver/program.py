"""Everything that a time loop needs of a model, as kernels."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...symbolic.calculus import symbol_names
from ...symbolic.delay import Delay
from ...symbolic.equations import Equations
from ...symbolic.names import Array
from ...symbolic.support.errors import ModelError
from ..graph.autodiff import Tangents, derive, unit_seeds
from ..graph.lowering import Lowering
from ..graph.operations import Graph, Level, Switch
from ..graph.poles import divisors_in
from ..graph.sampled_step import SAMPLE_TIME
from ..graph.time_ties import TIME_ROUNDING, with_exact_ties, with_summed_tie
from ..kernels import Kernel, columns_of
from .delay_lines import DelayLines
from .guards import Guard, arguments_in, guards_of
from .layout import SEGMENT_START, TIME, Slots
from .linear_part import LinearPart
from .sampling import SampledController, Sampling, Times
from .slots import SlotNodes
from .sparse_lu import Plan
from .time_switches import TimeSwitches
from .triggers import PlantEvents
from .unknowns import Unknowns

Formulas = tuple[tuple[str, sp.Expr], ...]  # signals that are expressions of their one symbol, time


class Wall(NamedTuple):
    """A bound that a state cannot pass, since the equations are undefined beyond it."""

    state: str
    upper: bool

    @property
    def clip(self) -> str:
        """The operation that keeps a value on the near side."""
        return "min" if self.upper else "max"


class Program:
    """A model lowered for simulation, with the variables in ``driven`` following signals.

    The kernels read two arrays. ``x`` holds the states that are integrated. ``p`` holds the time
    and everything else, as ``slots`` lays it out. States with an exact update are not integrated,
    but ``carried`` in ``p`` between samples. Algebraic unknowns lie in ``p`` too. ``states`` lists
    these three kinds in this order.
    """

    def __init__(
        self,
        eq: Equations,
        driven: tuple[str, ...],
        sampling: Sampling | None,
        walls: tuple[Wall, ...],
        formulas: Formulas,
    ) -> None:
        self.equations, self.driven, self.formulas = eq, driven, formulas
        self.sampling, self.walls = sampling, walls
        self.graph = g = Graph()
        self.names = (*eq.inputs, *eq.parameters)  # of the values
        self.controller = controller = SampledController(sampling, driven)
        self.is_discrete = controller.sampling.discrete_plant
        _refuse_driven_dead_times(eq, driven)
        self._sort_states()
        sizes = map(len, (self.names, walls, driven, self.carried, self.algebraic))
        self.slots = Slots.of(*sizes)
        self.p = SlotNodes(g, self.slots.held)

        variables, limits = self._variables()
        variables |= dict.fromkeys(controller.hidden, g.zero) | controller.place(self.p)
        self.times = Times(self.time, self.segment_start, self.p.new(Level.PARAMETER))
        self.delays = DelayLines(self.p, self.times.dt if self.is_discrete else None)
        plant = live = Lowering(g, eq, variables, delayed=self.delays.delayed)
        if sampling:  # the loop as the plant sees it between two samples
            held = {name: controller.held[name] for name in controller.gives}
            plant = Lowering(g, eq, variables | held, delayed=self.delays.delayed)
            controller.lower(self.p, live, plant, self.delays, self.times, self._at_sample)

        def side_of(name: str, controllers: dict[str, int]) -> int:
            return controllers[name] if name in controllers else plant.rate(name)

        self.rates = [side_of(name, controller.rates) for name in self.states[: len(self.x)]]
        for wall, limit in limits.items():
            self._stop_at(wall, limit)
        self.linear = LinearPart(g, [controller.rates[name] for name in controller.carried])
        self.following = self._following(plant)
        self.residuals = [side_of(name, controller.residuals) for name in self.algebraic]
        signals = [variables[name] for name in driven if name not in dict(formulas)]
        self._lower_events(plant, signals)
        self._choose_outputs(plant)
        self.delays.keep(self._roots(), plant)
        self.is_hybrid = bool(self.delays.lines or self.algebraic or self.events)
        self.time_switches = TimeSwitches(g, self._watched(), self.time, signals)

    def _sort_states(self) -> None:
        eq, controller = self.equations, self.controller
        absent = {*controller.hidden, *controller.late.values()}
        self.algebraic = tuple(name for name in eq.algebraic if name not in absent)
        others = [name for name in eq.states if name not in absent and name not in eq.algebraic]
        plants = [name for name in others if name not in controller.equations.rates]
        self.carried = (*controller.carried, *(plants if self.is_discrete else ()))
        integrated = [name for name in others if name not in self.carried]
        self.states = (*integrated, *self.carried, *self.algebraic)
        self.x = [self.graph.variable(f"x[{i}]", Level.STATE) for i in range(len(integrated))]

    @property
    def size(self) -> int:
        """The length of ``p``. It grows as the kernels are made."""
        return self.p.size

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names in a row of output. They start with ``states``."""
        return (*self.states[: len(self.x)], *self.observed)

    def slot_of(self, name: str) -> int:
        """Return where an input or a parameter lies in ``p``."""
        return self.slots.values + self.names.index(name)

    def update(self, p: Array, dt: float) -> Array:
        """Return G, such that a sample adds G times the kernel ``drive`` to the carried states."""
        step, n = self.controller.step, len(self.controller.carried)
        G = np.zeros((len(self.carried), len(self.linear.drives) + 1))
        if step is None or not n:
            return G
        A = np.zeros((n, n))
        if step.scheme == "exact":
            values = p[self.slots.values : self.slots.walls].tolist()
            A = step.A(dict(zip(self.names, values)) | {SAMPLE_TIME: dt})[:n, :n]
        G[:n] = step.hold(A, dt) @ self.linear.matrix(p)
        return G

    def _variables(self) -> tuple[dict[str, int], dict[Wall, int]]:
        """Return each variable as the equations see it, and the place of each wall."""
        g, at, node_at = self.graph, self.slots, self.p.at
        self.time, self.segment_start = (
            node_at(TIME, Level.TIME),
            node_at(SEGMENT_START, Level.TIME),
        )
        self.value_nodes = [
            node_at(slot, Level.TIME if name in self.driven else Level.PARAMETER)
            for slot, name in enumerate(self.names, at.values)
        ]
        self.state_nodes = dict(zip(self.states, self.x))
        for slot, name in enumerate((*self.carried, *self.algebraic), at.carried):
            self.state_nodes[name] = node_at(
                slot, Level.HELD if slot < at.unknowns else Level.STATE
            )
        variables = dict(zip(self.names, self.value_nodes)) | self.state_nodes
        # A discrete plant's segments are its samples.
        self.clock = self.segment_start if self.is_discrete else self.time
        variables[self.equations.time or ""] = self.clock
        limits = {
            wall: node_at(slot, Level.PARAMETER) for slot, wall in enumerate(self.walls, at.walls)
        }
        for wall, limit in limits.items():
            variables[wall.state] = g.apply(wall.clip, variables[wall.state], limit)
        for slot, name in enumerate(self.driven, at.slopes):
            rise = g.mul(node_at(slot, Level.TIME), g.sub(self.time, self.segment_start))
            variables[name] = g.add(variables[name], rise)
        for name, formula in self.formulas:
            time = dict.fromkeys(symbol_names(formula), self.clock)
            variables[name] = Lowering(g, self.equations, time, lazily=True).lower(formula, name)
        return variables, limits

    def _at_sample(self, nodes: list[int]) -> list[int]:
        """Return the nodes with each switch in time that falls on a sample decided exactly."""
        return with_exact_ties(self.graph, nodes, self.clock, self.graph.constant(TIME_ROUNDING))

    def _following(self, plant: Lowering) -> dict[int, int]:
        """Return the next value of each carried state that is assigned, by its index among them."""
        g, updates = self.graph, self.equations.updates
        following = dict(self.controller.following)
        for name in self.carried[len(self.controller.carried) :]:
            if name in updates:
                value = plant.lower(updates[name], name)
            else:
                value = g.add(self.state_nodes[name], g.mul(self.times.dt, plant.rate(name)))
            [following[name]] = self._at_sample([value])
        return {self.carried.index(name): value for name, value in following.items()}

    def _lower_events(self, plant: Lowering, signals: list[int]) -> None:
        g, controller, events = self.graph, self.controller, self.equations.events
        plants = events[: len(events) - len(controller.equations.events)]
        self.events = (*plants, *(controller.equations.events if controller.step else ()))
        moving = [self.time, *(x for x, rate in zip(self.x, self.rates) if rate != g.zero)]
        flows: dict[int, dict[Hashable, int]] = {node: {0: g.one} for node in moving}
        flows |= {node: {} for node in signals}

        def rounded(trigger: int) -> int:
            if not self.is_discrete:
                return trigger
            tied = with_summed_tie(plant, trigger, self.state_nodes, g.zero)
            return self._at_sample([g.step(tied, 1, 0, -1)])[0]

        self.plant_events = PlantEvents(self.p, plant, plants, rounded, flows)
        self.conditions = [*self.plant_events.conditions, *controller.conditions]
        self.resets = [*self.plant_events.resets, *controller.resets]

    def _choose_outputs(self, plant: Lowering) -> None:
        """Observe what a run could not work out afterwards from its states and signals."""
        eq, controller = self.equations, self.controller
        # An output that is a state needs a column of its own only if the plant sees it held.
        shown = [
            k for k in eq.outputs if k in eq.definitions or (k in eq.rates and k in controller.held)
        ]
        if eq.delays or self.is_discrete:
            shown += [k for k, e in eq.definitions.items() if self.is_discrete or e.has(Delay)]
        names = (*self.carried, *self.algebraic, *shown, *controller.late.values())
        self.observed = tuple(dict.fromkeys(names))
        nodes = plant.named | controller.definitions
        self.outputs = [nodes[name] for name in self.observed]
        if self.is_discrete:
            self.outputs = self._at_sample(self.outputs)

    def _roots(self) -> list[int]:
        """Return all that the kernels give, but for what is derived from it."""
        return [
            *self.rates,
            *self.outputs,
            *self.controller.read.values(),
            *self.controller.sampled,
            *self.linear.drives,
            *self.following.values(),
            *self.residuals,
            *self.conditions,
            *(trigger.guard for trigger in self.plant_events.triggers),
            *(value for reset in self.resets for value in reset.values()),
        ]

    def _watched(self) -> list[int]:
        """Return the nodes whose switches no step may pass unseen."""
        if self.is_discrete:
            return self.rates
        sources = self.delays.continuous_sources
        return [*self.rates, *self.residuals, *sources, *self.plant_events.sides]

    def _stop_at(self, wall: Wall, limit: int) -> None:
        """Let a state on its wall move inwards only."""
        g, i = self.graph, self.states.index(wall.state)
        room = g.sub(limit, self.x[i]) if wall.upper else g.sub(self.x[i], limit)
        free_rate = self.rates[i]
        inwards = g.apply(wall.clip, free_rate, g.zero)
        self.rates[i] = g.pick(room, free_rate, inwards, inwards)
        # The state leaves when its rate turns. Away from the wall, that is no switch.
        outwards = g.one if wall.upper else g.constant(-1)
        release = g.pick(room, outwards, free_rate, free_rate)
        g.switches[self.rates[i]] = Switch(room, False, wall.state, sp.Symbol(wall.state))
        g.switches[inwards] = Switch(release, False, wall.state, sp.Symbol(wall.state))

    @cached_property
    def unknowns(self) -> Unknowns:
        seeds = unit_seeds([*self.x, self.time])
        seeds |= {line.value: {len(self.x): line.slope} for line in self.delays.lines}
        nodes = [self.state_nodes[name] for name in self.algebraic]
        return Unknowns(self.p, nodes, self.residuals, seeds)

    @cached_property
    def jacobian(self) -> list[Tangents]:
        """A row for each rate: column i is for state i, and the one after those for time."""
        return derive(self.graph, self.rates, self.unknowns.tangents)

    @cached_property
    def plan(self) -> Plan:
        return Plan([columns_of(row, below=len(self.x)) for row in self.jacobian])

    @cached_property
    def rate_sizes(self) -> Callable[[list[float], list[float], list[float]], None]:
        """The kernel, on lists, of what each rate would be if no terms cancelled."""
        return Kernel.of(self.graph, [*map(self.graph.size, self.rates)]).scalar()

    @cached_property
    def populations(self) -> dict[int, bool]:
        """The states that are a factor of their own rates, and whether their growth can change."""
        g = self.graph
        return {
            i: g[self.jacobian[i].get(i, g.zero)].level > Level.PARAMETER
            for i, (state, rate) in enumerate(zip(self.x, self.rates))
            if _has_factor(g, rate, state)
        }

    def _unforeseen(self, roots: Sequence[int]) -> list[Switch]:
        """Return those of the roots' switches that the search in time cannot foresee."""
        g = self.graph
        foreseen = {switch.guard for switch in self.time_switches.switches}
        moving = [s for s in g.switches_of(roots) if g[s.guard].level >= Level.TIME]
        return [switch for switch in moving if switch.guard not in foreseen]

    @cached_property
    def triggers(self) -> list[Guard]:
        """The guards at which a step ends exactly: events, and jumps in sources or residuals."""
        jumps = self._unforeseen([*self.delays.continuous_sources, *self.residuals])
        switches = [*self.plant_events.triggers, *(s for s in jumps if not s.is_kink)]
        return guards_of(self.graph, switches)

    @cached_property
    def guards(self) -> list[Guard]:
        """The triggers, and then the switches that a step only ends near."""
        inner = {side: self.graph[side].args[0] for side in self.plant_events.sides}
        watched = [inner.get(node, node) for node in self._watched()]
        return [*self.triggers, *guards_of(self.graph, self._unforeseen(watched))]

    @cached_property
    def arguments(self) -> list[Guard]:
        return arguments_in(self.graph, self.guards)

    @cached_property
    def divisors(self) -> list[int]:
        return divisors_in(self.graph, self.rates)

    @cached_property
    def sign_slots(self) -> list[int]:
        """Where each trigger's sign is kept. No condition reads those of mere jumps."""
        signs = list(self.plant_events.signs)
        signs += [self.p.new(Level.STATE) for _ in self.triggers[len(signs) :]]
        return [*map(self.p.slot_of, signs)]

    @cached_property
    def firing(self) -> int:
        """The node of the slot that says which event the kernel ``reset`` is for."""
        return self.p.new(Level.STATE)


def _refuse_driven_dead_times(eq: Equations, driven: tuple[str, ...]) -> None:
    for delay in eq.delays:
        for name in sorted(eq.behind(symbol_names(delay.length)).intersection(driven)):
            raise ModelError(
                f"{name!r} sets the dead time in {delay}, so its signal must be constant."
            )


def _has_factor(graph: Graph, root: int, factor: int) -> bool:
    """Whether the root is zero, by its form, wherever the factor is."""
    zero = {factor, graph.zero}
    for node in graph.needed([root]):
        op, args, _, _ = graph[node]
        if op == "mul":
            vanishes = not zero.isdisjoint(args)
        elif op == "div":
            vanishes = args[0] in zero
        elif op == "pick":
            vanishes = zero.issuperset(args[1:])
        else:
            vanishes = op in ("add", "sub", "neg") and zero.issuperset(args)
        if vanishes:
            zero.add(node)
    return root in zero


def program(
    eq: Equations,
    driven: tuple[str, ...],
    sampling: Sampling | None,
    walls: tuple[Wall, ...] = (),
    formulas: Formulas = (),
) -> Program:
    """Return the program that all models with these equations share."""
    return _shared(eq, driven, sampling, walls, formulas)


_shared = lru_cache(maxsize=64)(Program)
