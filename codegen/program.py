"""Everything that a time loop needs of a model, as kernels."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from ..symbolic.equations import Equations
from .derive import derive, unit_seeds
from .graph import Graph, Level
from .kernels import Kernel
from .linear_part import LinearPart
from .lower import Lowering
from .sparse_lu import Plan
from .time_switches import TimeSwitches


@dataclass(frozen=True)
class Sampling:
    """A controller, within the loop, that reads its inputs and sets its outputs once a sample."""

    controller: Equations
    discrete: bool = False  # its states too are read once a sample
    external: bool = False  # compiled code stands in for it
    exact: bool = False  # its states leave the integration, to be advanced once a sample


class Program:
    """A model lowered for simulation, with the variables in ``driven`` following signals.

    The kernels share one array ``p``: the time, the start of the current segment, inputs and
    parameters (a signal's value at that start), the signals' slopes, the states that are
    ``carried`` from sample to sample, the held values, and then what ``prepare`` and ``hold`` work
    out in advance. ``x`` holds the other ``states``, which come first.
    """

    def __init__(self, eq: Equations, driven: tuple[str, ...], sampling: Sampling | None) -> None:
        self.equations, self.driven, self.sampling = eq, driven, sampling
        self.graph = g = Graph()
        self.size = 0
        self.time, start = self._slot(Level.TIME), self._slot(Level.TIME)
        own = (
            sampling.controller.states if sampling and (sampling.external or sampling.exact) else ()
        )
        self.carried = own if sampling and sampling.exact else ()
        moving = [name for name in eq.states if name not in own]
        self.states = (*moving, *self.carried)
        self.x = [g.variable(f"x[{i}]", Level.STATE) for i in range(len(moving))]
        self.names = (*eq.inputs, *eq.parameters)
        self.slots = [
            self._slot(Level.TIME if k in driven else Level.PARAMETER) for k in self.names
        ]
        base = dict(zip(self.names, self.slots)) | dict(zip(self.states, self.x))
        base |= dict.fromkeys(own, g.zero) | {eq.time or "": self.time}
        for name in driven:
            base[name] = g.add(base[name], g.mul(self._slot(Level.TIME), g.sub(self.time, start)))

        self.carried_at = self.size
        base |= {name: self._slot(Level.HELD) for name in self.carried}
        self.held_at = self.size
        self.held: dict[str, int] = {}
        self.sampled: list[int] = []
        self.reads: tuple[str, ...] = ()
        outside = inside = live = Lowering(g, eq, base)
        if sampling:
            outside, inside = self._hold(sampling, live, base)
        inner = sampling.controller.rates if sampling else {}
        self.rates = [(inside if k in inner else outside).rate(k) for k in moving]
        self.linear = LinearPart(
            g, [*map(inside.rate, self.carried)], [base[k] for k in self.carried]
        )
        held_states = [k for k in self.held if k in eq.states and k in eq.outputs]
        shown = (k for k in eq.outputs if k in eq.definitions or k in held_states)
        self.observed = tuple(dict.fromkeys((*self.carried, *shown)))
        self.outputs = [outside.named[name] for name in self.observed]
        self.time_switches = TimeSwitches(g, self.rates, self.time, [base[k] for k in driven])

    @property
    def columns(self) -> tuple[str, ...]:
        """The names in a row of output. They start with ``states``."""
        return (*self.states[: len(self.x)], *self.observed)

    def _slot(self, level: Level) -> int:
        self.size += 1
        return self.graph.variable(f"p[{self.size - 1}]", level)

    def _hold(self, s: Sampling, live: Lowering, base: dict[str, int]) -> tuple[Lowering, Lowering]:
        """Return the plant's view and the controller's view between two samples."""
        c = s.controller
        gives = [name for name in c.outputs if name in c.uses]
        self.reads = (*c.inputs, *(name for name in c.parameters if name in self.driven))
        frozen = (*c.states, *([c.time] if c.time else [])) if s.discrete else ()
        names = gives if s.external else dict.fromkeys((*gives, *self.reads, *frozen))
        # A carried state stands still for the plant as it is.
        gives = [name for name in gives if name not in self.carried]
        names = [name for name in names if s.discrete or name not in self.carried]
        self.held = {name: self._slot(Level.HELD) for name in names}
        outside = Lowering(self.graph, self.equations, base | {k: self.held[k] for k in gives})
        if s.external:
            self.sampled = [outside.named[name] for name in self.reads]
            return outside, outside
        self.sampled = [live.named[name] for name in self.held]
        seen = {k: node for k, node in self.held.items() if s.discrete or k not in c.rates}
        return outside, Lowering(self.graph, self.equations, base | seen)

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
    def curved(self) -> bool:
        """Whether some gap is not linear in the states, and so may swing within a smooth step."""
        rows = derive(self.graph, self._gaps[::2], unit_seeds([*self.x, self.time]))
        return any(self.graph[s].level == Level.STATE for row in rows for s in row.values())

    @cached_property
    def plan(self) -> Plan:
        n = len(self.x)
        return Plan([[j for j in range(n) if j in row] for row in self._slopes])

    @cached_property
    def _gaps(self) -> list[int]:
        """For each switch that the search in time cannot foresee: its gap, and a kink's size."""
        g = self.graph
        foreseen = {switch.gap for switch in self.time_switches.switches}
        gaps = []
        for gap, periodic, _, expression in g.switches_of(self.rates):
            if g[gap].level >= Level.TIME and gap not in foreseen:
                wave = g.apply("sin", g.mul(g.constant(math.pi), gap))
                if periodic:  # one more just before it, to end a step on the top of a sawtooth
                    early = g.mul(g.constant(math.pi), g.add(gap, g.constant(1e-5)))
                    gaps += [g.apply("sin", early), g.zero]
                kink = isinstance(expression, sp.Min | sp.Max | sp.Abs)
                gaps += [wave if periodic else gap, g.size(gap) if kink else g.zero]
        return gaps

    @cached_property
    def kernels(self) -> dict[str, Kernel]:
        n, place = len(self.x), self.plan.place
        jacobian = {k: self._slopes[i][j] for (i, j), k in place.items() if j in self._slopes[i]}
        jacobian |= {len(place) + i: row[n] for i, row in enumerate(self._slopes) if n in row}
        results = {
            "rates": dict(enumerate(self.rates)),
            "observe": dict(enumerate(self.outputs)),
            "drive": dict(enumerate([*self.linear.states, *self.linear.drives, self.graph.one])),
            "switches": dict(enumerate(self._gaps)),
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
def program(eq: Equations, driven: tuple[str, ...], sampling: Sampling | None) -> Program:
    """Return the program. A controller with no exact update is integrated with the plant."""
    made = Program(eq, driven, sampling)
    return (
        made
        if made.linear.found
        else Program(eq, driven, sampling and replace(sampling, exact=False))
    )
