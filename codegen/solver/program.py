"""Everything that a time loop needs of a model, as kernels."""

from collections.abc import Callable, Hashable, Sequence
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
from .guards import Guard, arguments_in, divisors_in, gaps_of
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


class Program:
    """A model lowered for simulation, with the variables in ``driven`` following signals.

    The kernels share one array ``p``: the time, the start of the current segment, inputs and
    parameters (a signal's value at that start), the places of the ``walls``, the signals' slopes,
    the states that are ``carried`` from sample to sample, the held values, and then what
    ``prepare`` and ``hold`` work out in advance. ``x`` holds the first ``states``: all others.
    """

    def __init__(
        self,
        eq: Equations,
        driven: tuple[str, ...],
        sampling: Sampling | None,
        walls: tuple[Wall, ...],
    ) -> None:
        self.equations, self.driven, self.sampling, self.walls = eq, driven, sampling, walls
        self.graph = g = Graph()
        self.step: SampledStep | None = None
        self.reads: tuple[str, ...] = ()  # what the sampled controller takes in
        self.carried: tuple[str, ...] = ()
        hidden: tuple[str, ...] = ()  # inside compiled code
        if sampling:
            controller = sampling.controller
            varying = tuple(name for name in controller.parameters if name in driven)
            self.reads = (*controller.inputs, *varying)
            if sampling.external:
                hidden = controller.states
            else:
                self.step = sampled_step(controller, sampling.discrete, varying=varying)
                self.carried = () if self.step.scheme == "rk4" else controller.states
        moving = [name for name in eq.states if name not in (*hidden, *self.carried)]
        self.states = (*moving, *self.carried)
        self.x = [g.variable(f"x[{i}]", Level.STATE) for i in range(len(moving))]

        self.size = 0
        self.time, start = self._slot(Level.TIME), self._slot(Level.TIME)
        self.names = (*eq.inputs, *eq.parameters)
        self.slots = [
            self._slot(Level.TIME if k in driven else Level.PARAMETER) for k in self.names
        ]
        base = dict(zip(self.names, self.slots)) | dict(zip(moving, self.x))
        base |= dict.fromkeys(hidden, g.zero) | {eq.time or "": self.time}
        limits = {wall: self._slot(Level.PARAMETER) for wall in walls}
        for wall, limit in limits.items():
            base[wall.state] = g.apply("min" if wall.upper else "max", base[wall.state], limit)
        for name in driven:
            base[name] = g.add(base[name], g.mul(self._slot(Level.TIME), g.sub(self.time, start)))
        self.carried_at = self.size
        base |= {name: self._slot(Level.HELD) for name in self.carried}

        self.held_at = self.size
        self.held: dict[str, int] = {}
        self.sampled: list[int] = []  # what is held, or what compiled code reads
        own_rates: dict[str, int] = {}
        between = Lowering(g, eq, base)  # the loop as the plant sees it
        if sampling:
            between, own_rates = self._sample(sampling, between, base)
        self.rates = [own_rates[k] if k in own_rates else between.rate(k) for k in moving]
        for wall, limit in limits.items():
            self._stop_at(wall, limit)
        self.linear = LinearPart(g, [own_rates[name] for name in self.carried])

        shown = (k for k in eq.outputs if k in eq.definitions or k in eq.rates.keys() & self.held)
        self.observed = tuple(dict.fromkeys((*self.carried, *shown)))
        self.outputs = [between.named[name] for name in self.observed]
        self.time_switches = TimeSwitches(g, self.rates, self.time, [base[k] for k in driven])

    @property
    def columns(self) -> tuple[str, ...]:
        """The names in a row of output. They start with ``states``."""
        return (*self.states[: len(self.x)], *self.observed)

    def start_slots(self, x0: Array, values: Array, walls: Sequence[float] | None = None) -> Array:
        """Return ``p`` at the start of a run. Without ``walls``, each is out of the way."""
        _ = self.kernels  # which add the slots for their own use
        if walls is None:
            walls = [np.inf if wall.upper else -np.inf for wall in self.walls]
        p = np.zeros(self.size)
        p[2 : 2 + len(values)] = values
        p[2 + len(values) : 2 + len(values) + len(walls)] = walls
        p[self.carried_at : self.held_at] = x0[len(self.x) :]
        return p

    def update(self, p: Array, dt: float) -> Array:
        """Return G, such that a sample adds G times the kernel ``drive`` to the carried states."""
        assert self.step
        A = np.zeros((len(self.carried), len(self.carried)))
        if self.step.scheme == "exact":
            A = self.step.A(dict(zip(self.names, p[2 : 2 + len(self.names)].tolist())))
        return self.step.hold(A, dt) @ self.linear.matrix(p)

    def _slot(self, level: Level) -> int:
        self.size += 1
        return self.graph.variable(f"p[{self.size - 1}]", level)

    def _sample(
        self, sampling: Sampling, live: Lowering, base: dict[str, int]
    ) -> tuple[Lowering, dict[str, int]]:
        """Return the plant's view between two samples, and the controller's rates there."""
        g, controller, step = self.graph, sampling.controller, self.step
        # A carried state stands still for the plant as it is.
        gives = [k for k in controller.outputs if k in controller.uses and k not in self.carried]
        names = gives if step is None else (*gives, *self.reads)
        self.held = {name: self._slot(Level.HELD) for name in names}
        between = Lowering(g, self.equations, base | {name: self.held[name] for name in gives})
        # One output may reach another through the plant, so the whole loop is evaluated at once.
        now = [between.named[k] for k in self.reads] if step is None else map(live.named.get, names)
        rounding = g.constant(TIME_ROUNDING)
        self.sampled = with_exact_ties(g, list(now), self.time, rounding)  # type: ignore[arg-type]
        if step is None:
            return between, {}
        given = {
            node: self.held[name] if name in self.reads else base[name]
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
        free = self.rates[i]
        inwards = g.apply("min" if wall.upper else "max", free, g.zero)
        self.rates[i] = g.pick(room, free, inwards, inwards)
        turning = g.pick(room, g.one if wall.upper else g.constant(-1), free, free)
        g.switches[self.rates[i]] = Switch(room, False, wall.state, sp.Symbol(wall.state))
        g.switches[inwards] = Switch(turning, False, wall.state, sp.Symbol(wall.state))

    @cached_property
    def _slopes(self) -> list[dict[Hashable, int]]:
        """Each rate's slopes: in direction i for state i, and after those for time."""
        return derive(self.graph, self.rates, unit_seeds([*self.x, self.time]))

    @cached_property
    def rate_sizes(self) -> Callable:
        return Kernel.of(self.graph, [*map(self.graph.size, self.rates)]).python()

    @cached_property
    def proportional(self) -> np.ndarray:
        """Whether each state's rate has the state as a factor, as a population's has."""
        g, found = self.graph, []
        for state, rate in zip(self.x, self.rates):
            zero = {state, g.zero}
            for node in g.needed([rate]):
                op, args, _, _ = g[node]
                parts = {"add": args, "sub": args, "neg": args, "div": args[:1], "pick": args[1:]}
                factor = op == "mul" and not zero.isdisjoint(args)
                if factor or (op in parts and zero.issuperset(parts[op])):
                    zero.add(node)
            found.append(rate in zero)
        return np.array(found + [False] * len(self.carried), dtype=bool)

    @cached_property
    def may_recover(self) -> np.ndarray:
        """Whether each state is ``proportional``, with a rate of growth that can change."""
        g, own = self.graph, (row.get(i, self.graph.zero) for i, row in enumerate(self._slopes))
        varies = [g[slope].level > Level.PARAMETER for slope in own]
        return self.proportional & np.array(varies + [False] * len(self.carried), dtype=bool)

    @cached_property
    def plan(self) -> Plan:
        n = len(self.x)
        return Plan([[j for j in range(n) if j in row] for row in self._slopes])

    @cached_property
    def switches(self) -> list[Switch]:
        """The switches that the search in time cannot foresee."""
        g = self.graph
        foreseen = {switch.guard for switch in self.time_switches.switches}
        found = g.switches_of(self.rates)
        return [s for s in found if g[s.guard].level >= Level.TIME and s.guard not in foreseen]

    @cached_property
    def gaps(self) -> list[Guard]:
        return gaps_of(self.graph, self.switches)

    @cached_property
    def watched(self) -> list[Guard]:
        return arguments_in(self.graph, self.gaps)

    @cached_property
    def divisors(self) -> list[int]:
        return divisors_in(self.graph, self.rates)

    def _guard_results(self) -> list[int]:
        """Return each guard's value, slope in time and scale, as in job.h."""
        g, guards = self.graph, [*self.gaps, *self.watched]
        rates_at = -(-len(self.x) // 4) * 4  # they follow the states, after whole blocks
        seeds: dict[int, Tangents] = {self.time: {0: g.one}}
        for i, state in enumerate(self.x):
            seeds[state] = {0: g.variable(f"x[{rates_at + i}]", Level.STATE)}
        slopes = derive(g, [guard.value for guard in guards], seeds)
        rows = ((guard.value, s.get(0, g.zero), guard.scale) for guard, s in zip(guards, slopes))
        return [node for row in rows for node in row]

    @cached_property
    def kernels(self) -> dict[str, Kernel]:
        n, place = len(self.x), self.plan.place
        jacobian = {k: self._slopes[i][j] for (i, j), k in place.items() if j in self._slopes[i]}
        jacobian |= {len(place) + i: row[n] for i, row in enumerate(self._slopes) if n in row}
        results = {
            "rates": dict(enumerate(self.rates)),
            "observe": dict(enumerate(self.outputs)),
            "drive": dict(enumerate([*self.linear.drives, self.graph.one])),
            "switches": dict(enumerate(self._guard_results())),
            "divide": dict(enumerate(self.divisors)),
            "jacobian": jacobian,
        }
        g = self.graph
        roots = [node for result in results.values() for node in result.values()]
        hold = self._hoisted(roots, Level.HELD)
        prepare = self._hoisted([*roots, *self.sampled], Level.PARAMETER)
        constants, held = (
            {node: f"p[{slot}]" for slot, node in s.items()} for s in (prepare, hold)
        )
        return {
            "prepare": Kernel(g, prepare),
            "sample": Kernel(g, dict(enumerate(self.sampled)), constants),  # it runs before hold
            "hold": Kernel(g, hold, constants),
            **{name: Kernel(g, result, constants | held) for name, result in results.items()},
        }

    def _hoisted(self, roots: list[int], level: Level) -> dict[int, int]:
        """Give a slot to each node of this level that faster work needs."""
        g = self.graph
        faster = (node for node in g.needed(roots) if g[node].level > level)
        wanted = {*roots, *(arg for node in faster for arg in g[node].args)}
        nodes = sorted(node for node in wanted if g[node].args and g[node].level == level)
        self.size += len(nodes)
        return dict(enumerate(nodes, self.size - len(nodes)))


@lru_cache(maxsize=64)
def program(
    eq: Equations, driven: tuple[str, ...], sampling: Sampling | None, walls: tuple[Wall, ...] = ()
) -> Program:
    """Return the program that all models with these equations share."""
    return Program(eq, driven, sampling, walls)
