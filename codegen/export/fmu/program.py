"""A plant's program for an FMU, which has no Python to search for its switches in time."""

from functools import cached_property

import numpy as np

from ....symbolic.model import Model, values_of
from ....symbolic.names import Array
from ...graph.autodiff import derive
from ...graph.operations import Level, Switch
from ...solver.guards import Guard, guards_of, is_flat_far_out
from ...solver.program import Program, Wall
from ...solver.walls import find_walls

_SLOPE_ROUNDING = 1e-12  # of a slope's terms; a slope that is all rounding must not turn
_INSIDE = 1e-3  # of a state's size, by which one that starts on a bound is moved to look for walls


class Standalone(Program):
    """Each switch and each peak in time is a trigger, on which a step ends exactly."""

    def __init__(self, model: Model, walls: tuple[Wall, ...] = ()) -> None:
        super().__init__(model.internal.equations, (), None, walls, ())
        self.in_time = guards_of(self.graph, [*self.time_switches.switches, *self._peaks()])
        self.is_hybrid = self.is_hybrid or bool(self.in_time)

    def _peaks(self) -> list[Switch]:
        """Far from a narrow pulse its slope is zero, but that of the exponent within it is not."""
        g, search = self.graph, self.time_switches
        nodes = (g[node] for node in g.needed(search.terms))
        inner = [n.args[0] for n in nodes if n.level == Level.TIME and is_flat_far_out(g, n)]
        slopes = [row[0] for row in derive(g, inner, {self.time: {0: g.one}}) if row]
        turning = [*(peak.guard for peak in search.peaks), *slopes]
        return [
            Switch(g.sub(node, g.mul(g.constant(_SLOPE_ROUNDING), g.size(node))), False, "", None)
            for node in turning
            if g[node].level == Level.TIME
        ]

    @cached_property
    def triggers(self) -> list[Guard]:
        usual = super().triggers
        return [*usual, *(guard for guard in dict.fromkeys(self.in_time) if guard not in usual)]

    @cached_property
    def indicated(self) -> list[int]:
        """The guards that an importer must watch, by index: the triggers, and then the jumps."""
        g = self.graph
        jumps = guards_of(g, [s for s in g.switches_of(self.rates) if not s.is_kink])
        return [i for i, k in enumerate(self.guards) if i < len(self.triggers) or k in jumps]


def walls_of(model: Model, start: dict[str, float]) -> dict[Wall, float]:
    """Return the bounds beyond which the equations are undefined. An FMU cannot look for them."""
    code, bounds = Program(model.internal.equations, (), None, (), ()), model.bounds.by_name
    x: Array = np.array([start[name] for name in code.states])
    low, high = np.reshape([bounds.get(k, (-np.inf, np.inf)) for k in code.states], (-1, 2)).T
    margin = _INSIDE * np.minimum(np.where(x == 0, 1.0, np.abs(x)), high - low)
    values = np.array([values_of(model)[name] for name in code.names])
    inside = np.clip(x, low + margin, high - margin)
    return dict(sorted(find_walls(code, bounds, values, {0.0: inside}).items()))
