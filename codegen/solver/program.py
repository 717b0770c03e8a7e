"""Everything that a time loop needs of a model, as kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...symbolic.equations import Equations
from ...symbolic.names import Array
from ..graph.autodiff import Tangents, derive, unit_seeds
from ..graph.lowering import Lowering
from ..graph.operations import Graph, Level, Switch
from ..graph.sampled_step import SampledStep, sampled_step
from ..graph.time_ties import TIME_ROUNDING, with_exact_ties
from ..kernels import Kernel
from .guards import Guard, arguments_in, divisors_in, guards_of
from .layout import SEGMENT_START, TIME, Slots, padded
from .linear_part import LinearPart
from .sparse_lu import Plan
from .time_switches import TimeSwitches


@dataclass(frozen=True)
class Sampling:
    """A controller, within the loop, that reads its inputs and sets its outputs once a sample."""

    controller: Equations
    discrete: bool = False
    external: bool = False  # compiled code stands in for it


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
    and everything else, as ``slots`` lays it out. The states of a sampled controller with an exact
    update are not integrated, but ``carried`` in ``p`` between samples; ``states`` ends with them.
    """

    def __init__(
        self,
        eq: Equations,
        driven: tuple[str, ...],
        sampling: Sampling | None,
        walls: tuple[Wall, ...],
    ) -> None:
        self.equations = eq
        self.driven = driven
        self.sampling = sampling
        self.walls = walls
        self.graph = g = Graph()
        self.names = (*eq.inputs, *eq.parameters)  # of the values
        self.step, self.reads, self.carried, hidden = _sampled_parts(sampling, driven)
        integrated = [name for name in eq.states if name not in (*hidden, *self.carried)]
        self.states = (*integrated, *self.carried)
        self.x = [g.variable(f"x[{i}]", Level.STATE) for i in range(len(integrated))]

        self.slots = Slots.of(len(self.names), len(walls), len(driven), len(self.carried))
        self.size = self.slots.held  # of p; it grows as the kernels are made
        self.time = self._node_at(TIME, Level.TIME)
        variables, limits = self._variables()
        variables |= dict.fromkeys(hidden, g.zero)

        self.held: dict[str, int] = {}  # what stands still from one sample to the next
        self.sampled: list[int] = []  # the new values of that, or what compiled code reads
        controller_rates: dict[str, int] = {}
        between = Lowering(g, eq, variables)  # the loop as the plant sees it
        if sampling:
            between, controller_rates = self._sample(sampling, between, variables)
        self.rates = [
            controller_rates[name] if name in controller_rates else between.rate(name)
            for name in integrated
        ]
        for wall, limit in limits.items():
            self._stop_at(wall, limit)
        self.linear = LinearPart(g, [controller_rates[name] for name in self.carried])

        # An output that is a state needs a column of its own only if the plant sees it held.
        shown = (k for k in eq.outputs if k in eq.definitions or (k in eq.rates and k in self.held))
        self.observed = tuple(dict.fromkeys((*self.carried, *shown)))
        self.outputs = [between.named[name] for name in self.observed]
        signals = [variables[name] for name in driven]
        self.time_switches = TimeSwitches(g, self.rates, self.time, signals)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names in a row of output. They start with ``states``."""
        return (*self.states[: len(self.x)], *self.observed)

    def slot_of(self, name: str) -> int:
        """Return where an input or a parameter lies in ``p``."""
        return self.slots.values + self.names.index(name)

    def start_slots(self, x0: Array, values: Array, walls: Sequence[float] | None = None) -> Array:
        """Return ``p`` at the start of a run. Without ``walls``, each is out of the way."""
        _ = self.kernels  # which add the slots for their own use
        if walls is None:
            walls = [np.inf if wall.upper else -np.inf for wall in self.walls]
        at, p = self.slots, np.zeros(self.size)
        p[at.values : at.walls] = values
        p[at.walls : at.slopes] = walls
        p[at.carried : at.held] = x0[len(self.x) :]
        return p

    def update(self, p: Array, dt: float) -> Array:
        """Return G, such that a sample adds G times the kernel ``drive`` to the carried states."""
        assert self.step
        A = np.zeros((len(self.carried), len(self.carried)))
        if self.step.scheme == "exact":
            values = p[self.slots.values : self.slots.walls].tolist()
            A = self.step.A(dict(zip(self.names, values)))
        return self.step.hold(A, dt) @ self.linear.matrix(p)

    def _node_at(self, slot: int, level: Level) -> int:
        return self.graph.variable(f"p[{slot}]", level)

    def _new_slot(self, level: Level) -> int:
        self.size += 1
        return self._node_at(self.size - 1, level)

    def _variables(self) -> tuple[dict[str, int], dict[Wall, int]]:
        """Return each variable as the equations see it, and the place of each wall."""
        g, at = self.graph, self.slots
        segment_start = self._node_at(SEGMENT_START, Level.TIME)
        self.value_nodes = [
            self._node_at(slot, Level.TIME if name in self.driven else Level.PARAMETER)
            for slot, name in enumerate(self.names, at.values)
        ]
        variables = dict(zip(self.names, self.value_nodes)) | dict(zip(self.states, self.x))
        variables[self.equations.time or ""] = self.time
        limits = {
            wall: self._node_at(slot, Level.PARAMETER)
            for slot, wall in enumerate(self.walls, at.walls)
        }
        for wall, limit in limits.items():
            variables[wall.state] = g.apply(wall.clip, variables[wall.state], limit)
        for slot, name in enumerate(self.driven, at.slopes):
            slope = self._node_at(slot, Level.TIME)
            variables[name] = g.add(variables[name], g.mul(slope, g.sub(self.time, segment_start)))
        for slot, name in enumerate(self.carried, at.carried):
            variables[name] = self._node_at(slot, Level.HELD)
        return variables, limits

    def _sample(
        self, sampling: Sampling, live: Lowering, variables: dict[str, int]
    ) -> tuple[Lowering, dict[str, int]]:
        """Return the plant's view between two samples, and the controller's rates there."""
        g, controller, step = self.graph, sampling.controller, self.step
        # A carried state stands still for the plant as it is.
        gives = [k for k in controller.outputs if k in controller.uses and k not in self.carried]
        names = gives if step is None else (*gives, *self.reads)
        self.held = {name: self._new_slot(Level.HELD) for name in names}
        between = Lowering(g, self.equations, variables | {k: self.held[k] for k in gives})
        rounding = g.constant(TIME_ROUNDING)
        if step is None:
            readings = [between.named[name] for name in self.reads]
            self.sampled = with_exact_ties(g, readings, self.time, rounding)
            return between, {}

        # One output may reach another through the plant, so the whole loop is evaluated at once.
        self.sampled = with_exact_ties(g, [live.named[k] for k in names], self.time, rounding)
        given = {
            node: self.held[name] if name in self.reads else variables[name]
            for name, node in step.variables.items()
            if node != step.time
        }
        given |= {node: self.held[name] for name, node in step.held.items()}
        given[step.time_rounding] = rounding
        if step.time is not None:
            given[step.time] = self.time
        return between, dict(zip(controller.states, g.copy(step.graph, step.rates, given)))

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
    def _jacobian(self) -> list[Tangents]:
        """A row for each rate: column i is for state i, and the one after those for time."""
        return derive(self.graph, self.rates, unit_seeds([*self.x, self.time]))

    @cached_property
    def plan(self) -> Plan:
        n = len(self.x)
        return Plan([[j for j in range(n) if j in row] for row in self._jacobian])

    @cached_property
    def rate_sizes(self) -> Callable[[Array, Array, Array], None]:
        """The kernel, in NumPy, of what each rate would be if no terms cancelled."""
        return Kernel.of(self.graph, [*map(self.graph.size, self.rates)]).python()

    @cached_property
    def is_population(self) -> Array:
        """Whether each state's rate has the state as a factor."""
        found = [_has_factor(self.graph, rate, state) for state, rate in zip(self.x, self.rates)]
        return np.array(found + [False] * len(self.carried), dtype=bool)

    @cached_property
    def may_recover(self) -> Array:
        """Whether each state is a population whose rate of growth can change."""
        g = self.graph
        growth = [row.get(i, g.zero) for i, row in enumerate(self._jacobian)]
        varies = [g[node].level > Level.PARAMETER for node in growth]
        return self.is_population & np.array(varies + [False] * len(self.carried), dtype=bool)

    @cached_property
    def guards(self) -> list[Guard]:
        """Those of the switches that the search in time cannot foresee."""
        g = self.graph
        foreseen = {switch.guard for switch in self.time_switches.switches}
        moving = [
            switch for switch in g.switches_of(self.rates) if g[switch.guard].level >= Level.TIME
        ]
        return guards_of(g, [switch for switch in moving if switch.guard not in foreseen])

    @cached_property
    def arguments(self) -> list[Guard]:
        return arguments_in(self.graph, self.guards)

    @cached_property
    def divisors(self) -> list[int]:
        return divisors_in(self.graph, self.rates)

    def _guard_results(self) -> list[int]:
        """Return each guard's value, slope in time and scale, as Guard in runtime/state.h."""
        g, guards = self.graph, [*self.guards, *self.arguments]
        seeds: dict[int, Tangents] = {self.time: {0: g.one}}
        for place, state in enumerate(self.x, padded(len(self.x))):  # the rates follow the states
            seeds[state] = {0: g.variable(f"x[{place}]", Level.STATE)}
        results = []
        for guard, slope in zip(guards, derive(g, [guard.value for guard in guards], seeds)):
            results += [guard.value, slope.get(0, g.zero), guard.scale]
        return results

    def _jacobian_results(self) -> dict[int, int]:
        """Return the entries in the pattern of the LU, and after those the slopes in time."""
        n, place, rows = len(self.x), self.plan.place, self._jacobian
        entries = {k: rows[i][j] for (i, j), k in place.items() if j in rows[i]}
        return entries | {len(place) + i: row[n] for i, row in enumerate(rows) if n in row}

    @cached_property
    def kernels(self) -> dict[str, Kernel]:
        """The kernels by name.

        prepare   once a run: what depends on parameters alone, into p
        sample    at a sample: the new held values
        hold      at a sample: what depends on those, into p
        drive     at a sample: what moves the carried states
        rates     in each stage of a step
        jacobian  in each stiff step
        switches  after a step: the guards
        divide    after a step: the divisors
        observe   at each output time
        """
        g, jacobian = self.graph, self._jacobian_results()
        results = {
            "rates": dict(enumerate(self.rates)),
            "observe": dict(enumerate(self.outputs)),
            "drive": dict(enumerate([*self.linear.drives, g.one])),
            "switches": dict(enumerate(self._guard_results())),
            "divide": dict(enumerate(self.divisors)),
            "jacobian": jacobian,
        }
        roots = [node for result in results.values() for node in result.values()]
        hold = self._hoisted(roots, Level.HELD)
        prepare = self._hoisted([*roots, *self.sampled], Level.PARAMETER)
        constants = {node: f"p[{slot}]" for slot, node in prepare.items()}
        held = {node: f"p[{slot}]" for slot, node in hold.items()}
        return {
            "prepare": Kernel(g, prepare),
            "sample": Kernel(g, dict(enumerate(self.sampled)), constants),
            "hold": Kernel(g, hold, constants),
            **{name: Kernel(g, result, constants | held) for name, result in results.items()},
        }

    def _hoisted(self, roots: list[int], level: Level) -> dict[int, int]:
        """Give a slot to each node of this level that faster work needs. Returns them by slot."""
        g = self.graph
        faster = (node for node in g.needed(roots) if g[node].level > level)
        wanted = {*roots, *(arg for node in faster for arg in g[node].args)}
        nodes = sorted(node for node in wanted if g[node].args and g[node].level == level)
        first = self.size
        self.size += len(nodes)
        return dict(enumerate(nodes, first))


class _SampledParts(NamedTuple):
    step: SampledStep | None = None
    reads: tuple[str, ...] = ()  # what the controller takes in
    carried: tuple[str, ...] = ()
    hidden: tuple[str, ...] = ()  # states inside compiled code


def _sampled_parts(sampling: Sampling | None, driven: tuple[str, ...]) -> _SampledParts:
    if sampling is None:
        return _SampledParts()
    controller = sampling.controller
    varying = tuple(name for name in controller.parameters if name in driven)
    reads = (*controller.inputs, *varying)
    if sampling.external:
        return _SampledParts(reads=reads, hidden=controller.states)
    step = sampled_step(controller, sampling.discrete, varying=varying)
    return _SampledParts(step, reads, carried=() if step.scheme == "rk4" else controller.states)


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


@lru_cache(maxsize=64)
def program(
    eq: Equations, driven: tuple[str, ...], sampling: Sampling | None, walls: tuple[Wall, ...] = ()
) -> Program:
    """Return the program that all models with these equations share."""
    return Program(eq, driven, sampling, walls)
