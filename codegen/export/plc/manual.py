"""What a controller's states must do while an operator sets its commands."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....symbolic.bounds import Bounds
from ....symbolic.model import bounds_of
from ....symbolic.names import listing
from ....symbolic.roles import (
    DEMAND,
    INTEGRAL,
    LOWER_LIMIT,
    OPERATING_VALUE,
    POSITION,
    SETPOINT,
    UPPER_LIMIT,
    Role,
)
from ....symbolic.support.errors import warn
from ...graph.autodiff import Tangents, derive, unit_seeds
from ...graph.operations import Level
from ..description import Description
from .integrators import drivers_of, slopes_at_start

# A command that its limit holds at the manual value already, as the idle half of a split range,
# yields to the others.
_SATURATED_WEIGHT = 0.01


class Aim(NamedTuple):
    """An output whose ``demand`` is to become the ``wanted`` value. Both are nodes."""

    output: str
    demand: int
    wanted: int


class Manual:
    """The commands, with the plant's bounds on each, and the nodes by which integrators follow.

    Observers and anti-windup read the commands that are given, so they need nothing more. The
    integrators are moved so that each demand meets its aim, and otherwise stand still.
    """

    def __init__(
        self, d: Description, commands: Mapping[str, Bounds], integrators: Sequence[str]
    ) -> None:
        self.d, self.commands, self._integrators = d, commands, integrators
        self.graph, self.step, self.equations = d.graph, d.step, d.step.equations
        self.automatic = dict(zip(self.equations.outputs, d.step.outputs))
        self.roles = d.model.internal.roles

    def own(self, kind: str, command: str) -> str | None:
        """Return the controller's variable that has this role for the command, if any."""
        return next((k for k, role in self.roles.items() if role == Role(kind, command)), None)

    def limited(self, command: str, value: int) -> int:
        """Return a value within the command's limits: the law's, or else its bounds."""
        g = self.graph
        _, clips = self._unclipped(self.automatic[command])
        for op, kind, bound in zip(
            ("max", "min"), (LOWER_LIMIT, UPPER_LIMIT), self._bounds(command)
        ):
            if (limit := self.own(kind, command)) in self.equations.parameters:
                value = g.apply(op, value, self.step.variables[limit])
            elif op in clips:
                value = g.apply(op, value, clips[op])
            elif np.isfinite(bound):
                value = g.apply(op, value, g.constant(bound))
        return value

    def _bounds(self, output: str) -> tuple[float, float]:
        own = bounds_of(self.d.model, output)
        plants = self.commands.get(output, own)
        return max(own[0], plants[0]), min(own[1], plants[1])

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
    def aims(self) -> list[Aim]:
        """Each command's manual value and, in a cascade, each inner set point's measurement."""
        g = self.graph
        wanted = {name: g.variable(("held", name), Level.HELD) for name in self.commands}
        for name, role in self.roles.items():
            if (
                role.kind == SETPOINT
                and name in self.automatic
                and role.of in self.equations.inputs
            ):
                wanted[name] = self.limited(name, self.step.variables[role.of])
        return [Aim(name, self._demand(name), node) for name, node in wanted.items()]

    def _demand(self, output: str) -> int:
        if demand := self.own(DEMAND, output):
            return self.automatic[demand]
        return self._unclipped(self.automatic[output])[0]

    @cached_property
    def integrators(self) -> list[str]:
        """Those that follow or stand still: a command's own first, and inner before outer.

        One that cannot follow is left to its own anti-windup, if it has any.
        """
        behind = {name: drivers_of(self.d, name, self.commands) for name in self._integrators}

        def rank(name: str) -> tuple[bool, int]:
            is_own = name in self.roles and self.roles[name].of in self.commands
            return not is_own, -len(behind[name].intersection(self._integrators) - {name})

        found = (
            k for k in self._integrators if self._slopes[k] or k in self.roles or k not in behind[k]
        )
        return sorted(found, key=rank)

    @cached_property
    def _slopes(self) -> dict[str, dict[int, int]]:
        """For each integrator, the slope of each demand that is linear in it, by its aim's index.

        On a law that levels off, a step of Newton's method could land anywhere.
        """
        g, demands = self.graph, [aim.demand for aim in self.aims]
        nodes = {name: self.step.variables[name] for name in self._integrators}
        calls = {n for n in g.needed(demands) if g[n].op == "call"}
        results = [n for n in g.needed(demands) if not calls.isdisjoint(g[n].args)]
        rows = derive(g, demands, unit_seeds([*nodes.values()]) | {node: {} for node in results})
        found: dict[str, dict[int, int]] = {name: {} for name in nodes}
        for i, (aim, row) in enumerate(zip(self.aims, rows)):
            for j, (name, node) in enumerate(nodes.items()):
                is_designed = name in self.roles and self.roles[name].kind == INTEGRAL
                if j in row and (is_designed or node not in g.needed([row[j]])):
                    found[name][i] = row[j]
                elif is_designed and (slope := self._through_unknowns(aim.output, name)):
                    found[name][i] = g.constant(slope)
        return found

    def _through_unknowns(self, output: str, state: str) -> float:
        """Return a demand's slope at the start, as Tustin's rule may put an unknown between."""
        eq = self.equations
        if not eq.algebraic:
            return 0.0
        A, _, E, C, _ = slopes_at_start(self.d)
        A, z, j = A + E @ C, [*map(eq.states.index, eq.algebraic)], eq.states.index(state)
        row = C[eq.outputs.index(self.own(DEMAND, output) or output)]
        return float(row[j] - row[z] @ np.linalg.pinv(A[np.ix_(z, z)]) @ A[z, j])

    @property
    def is_coupled(self) -> bool:
        """Whether an integrator moves several demands, which takes least squares."""
        return any(len(self._slopes[name]) > 1 for name in self.integrators)

    @cached_property
    def following(self) -> list[str]:
        """The integrators that move. Unless they are coupled, each demand takes only its first."""
        able = [name for name in self.integrators if self._slopes[name]]
        if self.is_coupled:
            return able
        return list({min(self._slopes[name]): name for name in reversed(able)}.values())

    @property
    def standing(self) -> list[str]:
        """The integrators that stand still."""
        return [name for name in self.integrators if name not in self.following]

    def warn_of_standing(self) -> None:
        """Say which integrators cannot follow, to a user who has asked that they do."""
        if self.standing:
            warn(
                f"in manual control, {listing(self.standing)} will stand still: an integrator "
                "follows only if a command is linear in it, with no filter or selector between, "
                "and one for each command. The return is faded, but may move the plant."
            )

    def moves(self) -> list[int]:
        """Return the move of each that follows, if they are not coupled."""
        g, moves = self.graph, []
        for name in self.following:
            [(i, slope)] = self._slopes[name].items()
            move = g.div(g.sub(self.aims[i].wanted, self.aims[i].demand), slope)
            is_known = g[slope].op == "constant" and slope != g.zero
            moves.append(move if is_known else g.pick(slope, move, g.zero, move))
        return moves

    def weighted_rows(self) -> list[list[int]]:
        """Return each demand's slopes and then its error, as shares of its usual size."""
        g, rows = self.graph, []
        for i, (output, demand, wanted) in enumerate(self.aims):
            weight = g.constant(1 / self._size(output))
            if (limited := self.limited(output, demand)) != demand:
                weight = g.mul(weight, g.step(g.sub(limited, wanted), 1, _SATURATED_WEIGHT, 1))
            row = [*(self._slopes[k].get(i, g.zero) for k in self.following), g.sub(wanted, demand)]
            rows.append([entry if entry == g.zero else g.mul(weight, entry) for entry in row])
        return rows

    def _size(self, output: str) -> float:
        values = self.d.model.parameters.by_name
        kinds = (LOWER_LIMIT, UPPER_LIMIT, OPERATING_VALUE)
        known = [values[name] for kind in kinds if (name := self.own(kind, output)) in values]
        sizes = np.abs([*known, *self._bounds(output)])
        return float(sizes[np.isfinite(sizes)].max(initial=0.0)) or 1.0
