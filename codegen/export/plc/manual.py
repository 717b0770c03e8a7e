"""What a controller's states must do while an operator sets its commands."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ....symbolic.calculus import symbol_names
from ....symbolic.model import bounds_of
from ....symbolic.roles import (
    DEMAND,
    INTEGRAL,
    LOWER_LIMIT,
    OPERATING_VALUE,
    POSITION,
    UPPER_LIMIT,
    Role,
)
from ...graph.autodiff import Tangents, derive, unit_seeds
from ...graph.operations import Level
from ..description import Description


class Manual:
    """The commands, and the nodes by which the integrators follow them.

    Observers and anti-windup read the commands that are given, so they need nothing more. Each
    integrator is moved so that the demand becomes the manual value, and otherwise stands still.
    """

    def __init__(self, d: Description, commands: Sequence[str]) -> None:
        self.d, self.commands = d, commands
        self.graph, self.step, self.equations = d.graph, d.step, d.step.equations
        self.automatic = dict(zip(self.equations.outputs, d.step.outputs))

    def own(self, kind: str, command: str) -> str | None:
        """Return the controller's variable that has this role for the command, if any."""
        roles = self.d.model.internal.roles
        return next((name for name, role in roles.items() if role == Role(kind, command)), None)

    def limited(self, command: str, value: int) -> int:
        """Return a value within the command's limits."""
        g = self.graph
        _, clips = self._unclipped(self.automatic[command])
        bounds = bounds_of(self.d.model, command)
        for op, kind, bound in zip(("max", "min"), (LOWER_LIMIT, UPPER_LIMIT), bounds):
            if (limit := self.own(kind, command)) in self.equations.parameters:
                value = g.apply(op, value, self.step.variables[limit])
            elif op in clips:
                value = g.apply(op, value, clips[op])
            elif np.isfinite(bound):
                value = g.apply(op, value, g.constant(bound))
        return value

    def _unclipped(self, node: int) -> tuple[int, dict[str, int]]:
        """Return what lies within an outer min and max, and their limits."""
        g, limits = self.graph, {}
        while (op := g[node].op) in ("min", "max") and op not in limits:
            inner, limit = g[node].args
            if g[limit].level > Level.PARAMETER:
                break
            node, limits[op] = inner, limit
        return node, limits

    def fades(self, command: str) -> bool:
        """Whether it may pass through values between. A relay may not, and a limiter sees to it."""
        if self.own(POSITION, command):
            return False
        g, root, modes = self.graph, self.automatic[command], self.equations.modes
        fixed = {self.step.variables[name] for name in (*self.equations.parameters, *modes)}
        moving = [n for n in g.needed([root]) if g[n].op in ("variable", "element")]
        seeds: dict[int, Tangents] = {node: {0: g.one} for node in moving if node not in fixed}
        return bool(derive(g, [root], seeds)[0])

    @cached_property
    def demands(self) -> list[int]:
        """Each command before its limits."""
        return [
            self.automatic.get(self.own(DEMAND, name) or "")
            or self._unclipped(self.automatic[name])[0]
            for name in self.commands
        ]

    @cached_property
    def integrators(self) -> list[str]:
        """The states that would wind up. A command's own come first, and inner before outer."""
        eq, roles = self.equations, self.d.model.internal.roles
        found = [
            name
            for name in eq.states
            if name not in (*eq.modes, *eq.algebraic)
            and (roles[name].kind == INTEGRAL if name in roles else self._integrates(name))
        ]

        def rank(name: str) -> tuple[bool, int]:
            is_own = name in roles and roles[name].of in self.commands
            return not is_own, -len(self._behind(name).intersection(found))

        return sorted(found, key=rank)

    def _integrates(self, state: str) -> bool:
        """Whether a state of the user's is a command, or sums what it reads without a leak."""
        behind = self._behind(state)
        is_clock = behind.isdisjoint(self.equations.inputs)
        return state in self.commands or not (state in behind or is_clock)

    def _behind(self, state: str) -> set[str]:
        """Return all that drives a state, other than through a command."""
        sources = {**self.equations.definitions, **self.equations.rates}
        seen: set[str] = set()
        pending = [state]
        while pending:
            names = symbol_names(sources[pending.pop()]) - seen
            seen |= names
            pending += [name for name in names if name in sources and name not in self.commands]
        return seen

    @cached_property
    def slopes(self) -> list[Tangents]:
        """Of each demand, in the integrators by their number."""
        g = self.graph
        seeds = unit_seeds([self.step.variables[name] for name in self.integrators])
        calls = {n for n in g.needed(self.demands) if g[n].op == "call"}
        results = [n for n in g.needed(self.demands) if not calls.isdisjoint(g[n].args)]
        return derive(g, self.demands, seeds | {node: {} for node in results})

    @cached_property
    def errors(self) -> list[int]:
        """How far each demand is from the command that is given."""
        g = self.graph
        given = [g.variable(("held", name), Level.HELD) for name in self.commands]
        return [g.sub(command, demand) for command, demand in zip(given, self.demands)]

    @property
    def is_coupled(self) -> bool:
        """Whether an integrator moves several commands, which takes least squares."""
        columns = [column for row in self.slopes for column in row]
        return len(columns) > len(set(columns))

    def moves(self) -> list[int]:
        """Return each integrator's move, if they are not coupled. A command takes its first."""
        g = self.graph
        moves = [g.zero] * len(self.integrators)
        for row, error in zip(self.slopes, self.errors):
            if first := [j for j in range(len(moves)) if j in row][:1]:
                slope = row[first[0]]
                move = g.div(error, slope)
                is_known = g[slope].op == "constant" and slope != g.zero
                moves[first[0]] = move if is_known else g.pick(slope, move, g.zero, move)
        return moves

    def weighted_rows(self) -> list[list[int]]:
        """Return each command's slopes and then its error, as shares of its usual size."""
        g, rows = self.graph, []
        for name, slopes, error in zip(self.commands, self.slopes, self.errors):
            row = [*(slopes.get(j, g.zero) for j in range(len(self.integrators))), error]
            size = g.constant(self._size(name))
            rows.append([entry if entry == g.zero else g.div(entry, size) for entry in row])
        return rows

    def _size(self, command: str) -> float:
        values = self.d.model.parameters.by_name
        kinds = (LOWER_LIMIT, UPPER_LIMIT, OPERATING_VALUE)
        known = [values[name] for kind in kinds if (name := self.own(kind, command)) in values]
        sizes = np.abs([*known, *bounds_of(self.d.model, command)])
        return float(sizes[np.isfinite(sizes)].max(initial=0.0)) or 1.0
