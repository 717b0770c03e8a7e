"""A program's delays: the slots that the time loop fills from its history (runtime/history.c)."""

from collections.abc import Iterable
from typing import NamedTuple

from ...symbolic.delay import Delay
from ..graph.lowering import Lowering
from ..graph.operations import Level
from ..graph.sampled_delay import Weights, weights_of, with_present
from .slots import SlotNodes


class Line(NamedTuple):
    """One source's way through one dead time. All but ``delay`` are nodes."""

    delay: Delay  # whose source it carries
    value: int  # what comes out
    slope: int  # of that, in time
    length: int  # zero if nothing reads it
    source: int | None  # None for the delay's source as the plant sees it


class DelayLines:
    """Makes a line for each delay that is lowered. ``dt`` is a node if the plant is discrete."""

    def __init__(self, slots: SlotNodes, dt: int | None) -> None:
        self.slots, self.graph, self.dt = slots, slots.graph, dt
        self._made: dict[tuple, Line] = {}
        self.lines: list[Line] = []  # those that are needed; see keep
        self.sources: list[int] = []

    def delayed(self, delay: Delay, source: int, length: int) -> int:
        """Return the node of a delay in the plant, or in a continuous controller."""
        g = self.graph
        if self.dt is not None:
            weights = weights_of(g, length, self.dt)
            return with_present(g, self.earlier(delay, weights, self.dt, None), weights, source)
        value = self._line(delay, length, None)
        return value if delay.length.is_number else g.pick(length, value, source, source)

    def earlier(self, delay: Delay, weights: Weights, dt: int, source: int | None) -> int:
        """Return the part of a sampled delay that earlier samples make up. It holds at a sample."""
        g, total = self.graph, self.graph.zero
        for weight, lag in (
            (weights.newer, weights.lag),
            (weights.older, g.add(weights.lag, g.one)),
        ):
            length = g.pick(weight, g.mul(lag, dt), g.zero, g.zero)
            total = g.add(total, g.mul(weight, self._line(delay, length, source)))
        return total

    def _line(self, delay: Delay, length: int, source: int | None) -> int:
        key = delay, length, source
        if key not in self._made:
            value, slope = self.slots.new(Level.STATE), self.slots.new(Level.STATE)
            self._made[key] = Line(delay, value, slope, length, source)
        return self._made[key].value

    def keep(self, roots: Iterable[int], plant: Lowering) -> None:
        """Settle ``lines`` and their ``sources``: those that the roots need, however indirectly."""
        waiting = list(roots)
        while waiting and self._made:
            needed = set(self.graph.needed(waiting))
            new = [k for k in self._made.values() if k.value in needed and k not in self.lines]
            waiting = [
                plant.lower(k.delay.source, str(k.delay)) if k.source is None else k.source
                for k in new
            ]
            self.lines += new
            self.sources += waiting

    @property
    def continuous_sources(self) -> list[int]:
        """The sources that are read between samples too."""
        if self.dt is not None:
            return []
        return [source for line, source in zip(self.lines, self.sources) if line.source is None]

    def results(self) -> dict[int, int]:
        """Return each source, followed by the size of its terms."""
        pairs = ((source, self.graph.size(source)) for source in self.sources)
        return dict(enumerate(node for pair in pairs for node in pair))
