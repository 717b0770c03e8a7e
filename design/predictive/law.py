"""An MPC as a controller Model: the LQR's law, and a call of the routine that corrects it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from ...codegen.routines.algorithms.active_set import NO_LIMIT
from ...symbolic.model import Model
from ...symbolic.roles import (
    DEMAND,
    LOWER_LIMIT,
    OPERATING_VALUE,
    POSITION,
    RATE_LIMITS,
    SETPOINT,
    SOFT_LIMITS,
    SOLVER_ITERATIONS,
    SOLVER_STATUS,
    UPPER_LIMIT,
)
from ...symbolic.routine import Routine
from ..control.builder import CACHED_TEMPLATES, Builder, Key, Limits, Names, add, symbols
from ..control.state_feedback import modelled_kind

MATRICES: dict[Key, str] = {
    "K": "feedback gain while no limit acts",
    "N": "feedforward gain while no limit acts",
    "model": "from the states and inputs to the next states and the limited variables",
    "laws": "feedback gain and input scaling of each block",
    "softness": "slack of each soft limit, for a unit of cost",
    "reach": "size of each input, limited variable and move, for a unit of cost",
    "to_target": "from the disturbances and set points to the steady state",
    "target_moves": "directions to other steady states",
    "target_limits": "what those do to the inputs and the limited variables",
    "A": "model of the dead time",
    "B": "model of the dead time",
}
_STACK_NUMBERS = 2**17  # in the solver's two matrices: one megabyte, which every thread has


@dataclass(frozen=True)
class MpcShape:
    """What decides an MPC's equations."""

    states: Names
    modelled: Names  # the last states, which no one gives it
    estimate_kind: str | None  # the role of the estimates that it reads, if it reads any
    inputs: Names
    limits: tuple[Limits, ...]
    limited: Names
    soft_limits: tuple[Limits, ...]
    measured: Names  # disturbances
    estimated: Names  # likewise
    tracked: Names
    blocks: tuple[int, ...]
    most_iterations: int

    @property
    def width(self) -> int:
        """The number of unknowns in a plan."""
        return unknowns(len(self.inputs), len(self.limited), self.blocks)

    @property
    def has_target(self) -> bool:
        """Whether it may have to steer to another steady state than the operating point."""
        return bool(self.measured or self.estimated or self.tracked or self.limited)

    @property
    def most_active(self) -> int:
        """The number of limits that can act at once."""
        fitting = int(np.sqrt(self.width**2 / 4 + _STACK_NUMBERS) - self.width / 2)
        return min(self.width, self.most_iterations, fitting)

    def routine(self) -> Routine:
        n, m, p = len(self.states), len(self.inputs), len(self.limited)
        steering = len(self.measured) + len(self.estimated) + len(self.tracked)
        rest = (n + m + p) * self.has_target
        groups = {
            "x": (n,),
            "previous": (m,),
            "steering": (steering,),
            "lowest": (2 * m + p,),
            "highest": (2 * m + p,),
            "model": (n + p, n + m),
            "laws": (m * (len(self.blocks) if max(self.blocks) > 1 else 1), n + m),
            "softness": (p,),
            "reach": (2 * m + p,),
            "to_target": (rest, steering),
            "target_moves": (rest, m),
            "target_limits": ((m + p) * self.has_target, m + p),
        }
        # Without soft limits, nothing is left to check after the last move.
        watched = self.blocks if p else (*self.blocks[:-1], 1)
        sizes = {
            "block_at": tuple(k for k, length in enumerate(watched) for _ in range(length)),
            "width": self.width,
            "most_active": max(self.most_active, 2),  # gcc warns of loops that one would leave idle
            "most_iterations": self.most_iterations,
        }
        return Routine(
            algorithm="mpc",
            sizes=sizes,
            groups=groups,
            results=m + 3,
            smooth_arguments=n + m + steering,
            smooth_results=m,
            status=m + 1,
            operations=2 * (n + m) * (sum(watched) * (n + p) + len(self.blocks) * m),
        )


def unknowns(inputs: int, soft_limits: int, blocks: tuple[int, ...]) -> int:
    return inputs * len(blocks) + soft_limits * sum(blocks)


@lru_cache(maxsize=CACHED_TEMPLATES)
def mpc_template(shape: MpcShape, dt: float) -> Model:
    """Return these equations, where w holds the disturbances and the set points.

    demand = u_op - K (x - x_op) + N (w - w_op)
    u = sat(demand + change(x, w, the last u))
    """
    inputs, kind = shape.inputs, shape.estimate_kind
    given = shape.states[: len(shape.states) - len(shape.modelled)]
    build = Builder(shared=(*inputs, *shape.measured, *(() if kind else given)))
    internal, setpoints = (
        build.each(modelled_kind(kind), shape.modelled),
        build.each(SETPOINT, shape.tracked),
    )
    x = [*build.deviations(given, kind), *internal]
    disturbances = [*build.deviations(shape.measured), *build.deviations(shape.estimated, kind)]
    w = [
        *disturbances,
        *(r - build.own(OPERATING_VALUE, k) for r, k in zip(setpoints, shape.tracked)),
    ]

    routine, m = shape.routine(), len(inputs)
    lowest, highest = _limits(build, shape, dt)
    previous = [
        build.own(POSITION, name) - build.own(OPERATING_VALUE, name) if has.has_rate else sp.S.Zero
        for name, has in zip(inputs, shape.limits)
    ]
    matrices = {
        name: build.matrix(name, *(size if len(size) == 2 else (1, *size)))
        for name, size in routine.groups.items()
        if name in MATRICES
    }
    *changes, is_limited, status, iterations = routine.call(
        x=x, previous=previous, steering=w, lowest=lowest, highest=highest, **matrices
    )

    outputs: dict[sp.Symbol, sp.Expr] = {}
    feedback, forward = build.product("K", m, x), build.product("N", m, w)
    for i, (name, has) in enumerate(zip(inputs, shape.limits)):
        demand = build.own(OPERATING_VALUE, name) + forward[i] - feedback[i]
        # The factor keeps a finite difference from reaching a limit that does not act.
        wanted = build.own(DEMAND, name) + is_limited * changes[i]
        outputs |= build.saturated(name, demand, has, wanted)
    outputs |= {build.own(SOLVER_STATUS): status, build.own(SOLVER_ITERATIONS): iterations}

    driving = [*build.deviations(inputs), *disturbances]
    rates = add(build.product("A", len(internal), x), build.product("B", len(internal), driving))
    states = build.each(kind, (*given, *shape.estimated)) if kind else symbols(given)
    return build.template(
        states=dict(zip(internal, rates)),
        inputs=[*states, *symbols(shape.measured), *setpoints],
        outputs=outputs,
    )


def _limits(build: Builder, shape: MpcShape, dt: float) -> list[list[sp.Expr]]:
    """Return the lowest and the highest inputs, limited variables and moves, as deviations."""

    def side(name: str, kind: str, is_present: bool, sign: int) -> sp.Expr:
        if not is_present:
            return sp.Float(sign * NO_LIMIT)
        if kind in RATE_LIMITS:
            return dt * build.own(kind, name)
        return build.own(kind, name) - build.own(OPERATING_VALUE, name)

    hard = list(zip(shape.inputs, shape.limits))
    rows = [(k, (LOWER_LIMIT, UPPER_LIMIT), has[:2]) for k, has in hard]
    rows += [(k, SOFT_LIMITS, has[:2]) for k, has in zip(shape.limited, shape.soft_limits)]
    rows += [(k, RATE_LIMITS, (has.has_rate,) * 2) for k, has in hard]
    return [
        [side(name, kinds[i], present[i], sign) for name, kinds, present in rows]
        for i, sign in enumerate((-1, 1))
    ]
