"""A sampled controller within a program: what it reads, what it holds, and how it moves on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ...symbolic.closed_loop import Loop
from ...symbolic.equations import Equations
from ..graph.lowering import Lowering
from ..graph.operations import Level
from ..graph.sampled_delay import weights_of
from ..graph.sampled_step import SampledStep, sampled_step
from ..graph.time_ties import TIME_ROUNDING
from .delay_lines import DelayLines
from .slots import SlotNodes

_NO_CONTROLLER = Equations({}, (), (), {}, (), None, {})


@dataclass(frozen=True)
class Sampling:
    """What in a loop acts once a sample: its controller, and its plant if that is discrete."""

    controller: Equations = _NO_CONTROLLER
    discrete: bool = False
    external: bool = False  # compiled code stands in for the controller
    late: tuple[tuple[str, str], ...] = ()  # as Loop.late
    discrete_plant: bool = False


def sampling_of(loop: Loop, external: bool = False) -> Sampling:
    """Return how a loop is sampled. An ``external`` controller is compiled code of its own."""
    if loop.controller is None:
        return Sampling(discrete_plant=True)
    return Sampling(
        controller=loop.controller.internal.equations,
        discrete=loop.controller.dt is not None,
        external=external,
        late=loop.late,
        discrete_plant=loop.plant.dt is not None,
    )


class SampledController:
    """Sorts a controller's variables by what becomes of them, and copies its step into a program.

    Its states are ``carried`` from sample to sample, or are ``hidden`` in compiled code, or else
    are integrated with the plant's. What it ``gives`` and ``reads`` is ``held`` in slots.
    """

    def __init__(self, sampling: Sampling | None, driven: tuple[str, ...]) -> None:
        self.sampling = sampling = sampling or Sampling()
        eq = self.equations = sampling.controller
        self.late = dict(sampling.late)
        varying = tuple(name for name in eq.parameters if name in driven)
        self.reads = (*eq.inputs, *varying)
        self.hidden = eq.states if sampling.external else ()
        self.step: SampledStep | None = None
        self.carried: tuple[str, ...] = ()
        if eq is not _NO_CONTROLLER and not sampling.external:
            self.step = sampled_step(eq, sampling.discrete, varying=varying)
            if self.step.scheme != "rk4":
                self.carried = tuple(name for name in eq.states if name not in eq.algebraic)
        # Events, delays and unknowns must see the readings before there are new outputs.
        self.reads_first = bool(self.step and (eq.events or eq.delays or eq.algebraic))
        # A carried state stands still for the plant as it is, unless a reading is to see it old.
        stands_still = () if self.late else self.carried
        self.gives = [k for k in eq.outputs if k in eq.uses and k not in stands_still]

        # These are filled by place and lower. Each value is a node.
        self.held: dict[str, int] = {}
        self.readings: dict[str, int] = {}  # the slots of what is read first
        self.read: dict[int, int] = {}  # by slot
        self.sampled: list[int] = []  # the new held values, or what compiled code reads
        self.rates: dict[str, int] = {}
        self.following: dict[str, int] = {}
        self.residuals: dict[str, int] = {}
        self.conditions: list[int] = []
        self.resets: list[dict[str, int]] = []
        self.definitions: dict[str, int] = {}

    def place(self, slots: SlotNodes) -> dict[str, int]:
        """Take slots, the held ones first. Returns the loop's variables for late readings."""
        holds_reads = self.step and not self.reads_first
        names = (*self.gives, *self.reads) if holds_reads else self.gives
        self.held = {name: slots.new(Level.HELD) for name in names}
        first = self.reads if self.reads_first else self.late
        self.readings = {name: slots.new(Level.HELD) for name in first}
        return {as_read: self.readings[name] for name, as_read in self.late.items()}

    def lower(
        self,
        slots: SlotNodes,
        live: Lowering,
        between: Lowering,
        lines: DelayLines,
        times: "Times",
        rounded: Callable[[list[int]], list[int]],
    ) -> None:
        """Fill in the nodes. ``live`` sees the new outputs at once, ``between`` the held ones."""
        values = rounded([between.named[name] for name in self.readings])
        self.read = dict(zip(map(slots.slot_of, self.readings.values()), values))
        if self.step is None:
            self.sampled = rounded([between.named[self.late.get(k, k)] for k in self.reads])
            return
        step, g = self.step, slots.graph
        given = self._given(step, slots, live.named, times)
        at_sample = given | ({} if step.time is None else {step.time: times.segment_start})

        def copied(nodes: Mapping[str, int], given: Mapping[int, int]) -> dict[str, int]:
            return dict(zip(nodes, g.copy(step.graph, list(nodes.values()), given)))

        for delay, nodes in step.delays.items():
            source, length = g.copy(step.graph, [nodes.source, nodes.length], at_sample)
            past = lines.earlier(delay, weights_of(g, length, times.dt), times.dt, source)
            self.read[slots.slot_of(given[nodes.past])] = past
        if self.reads_first:
            outputs = copied(dict(zip(self.equations.outputs, step.outputs)), at_sample)
            self.sampled = [outputs[name] for name in self.held]
        else:  # one output may reach another through the plant, so all is evaluated at once
            self.sampled = rounded([live.named[self.late.get(k, k)] for k in self.held])
        self.rates = copied(dict(zip(self.equations.states, step.rates)), given)
        self.following = copied(step.following, given)
        self.conditions = g.copy(step.graph, step.conditions, at_sample)
        self.resets = [copied(reset, at_sample) for reset in step.resets]
        if self.reads_first:
            named = {name: step.between.named[name] for name in self.equations.definitions}
            self.definitions = copied(named, given)
            residuals = dict(zip(self.equations.algebraic, step.residuals.values))
            self._wait_for_readings(slots, copied(residuals, given), live.named)

    def _given(
        self, step: SampledStep, slots: SlotNodes, variables: Mapping[str, int], times: "Times"
    ) -> dict[int, int]:
        """Return the program's node for each variable of the step."""
        reads = self.readings if self.reads_first else self.held
        given = {
            node: reads[name] if name in self.reads else variables[name]
            for name, node in step.variables.items()
            if node != step.time
        }
        given |= {node: self.held[name] for name, node in step.held.items()}
        given |= {nodes.past: slots.new(Level.HELD) for nodes in step.delays.values()}
        given |= {step.time_rounding: slots.graph.constant(TIME_ROUNDING), step.dt: times.dt}
        return given | ({} if step.time is None else {step.time: times.now})

    def _wait_for_readings(
        self, slots: SlotNodes, residuals: Mapping[str, int], variables: Mapping[str, int]
    ) -> None:
        """Set residuals that any value satisfies until the first readings are in."""
        g, has_read = slots.graph, slots.new(Level.HELD)
        self.read[slots.slot_of(has_read)] = g.one
        for name, residual in residuals.items():
            idle = g.sub(variables[name], g.apply("fixed", variables[name]))
            self.residuals[name] = g.pick(has_read, residual, idle, idle)


@dataclass(frozen=True)
class Times:
    """The nodes of a program's times."""

    now: int
    segment_start: int  # at a sample, its very time
    dt: int
