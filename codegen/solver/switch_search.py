"""The search for switches that a SciPy step has crossed unseen, as in runtime/switches.c."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array
from ..kernels import Kernel
from .program import Program
from .program_kernels import kernels_of
from .settings import DEEPEST_BISECTION, MOST_MIDPOINTS, NUDGE_PERIOD, NUDGE_STEP

DenseOutput = Callable[[float], Array]


class Point(NamedTuple):
    """The guards at one time, followed by the arguments within them."""

    t: float
    value: Array
    scale: Array


def guard_kernel(program: Program) -> Kernel:
    """Return the kernel of all values and then all scales. The search needs no slopes."""
    guards = [*program.guards, *program.arguments]
    nodes = [guard.value for guard in guards] + [guard.scale for guard in guards]
    return Kernel(program.graph, dict(enumerate(nodes)), kernels_of(program)["switches"].given)


class SwitchSearch:
    """``evaluate`` runs the guard kernel at a time and a state. ``count`` leaves out arguments."""

    def __init__(
        self, evaluate: Callable[[float, Array], Array], count: int, rtol: float, atol: Array
    ) -> None:
        self.evaluate = evaluate
        self.guards = slice(count)
        self.arguments = slice(count, None)
        self.rtol = rtol
        self.nudge = atol * (1 - np.arange(len(atol)) % NUDGE_PERIOD * NUDGE_STEP)
        self.midpoints = 0

    def at(self, t: float, x: Array) -> Point:
        return Point(t, *self.evaluate(t, x).reshape(2, -1))

    def crossed(self, left: Point, right: Point) -> Array:
        """Mark the guards that change sign by more than noise."""
        a, b = left.value[self.guards], right.value[self.guards]
        return (a * b <= 0) & (np.abs(b - a) > self.rtol * left.scale[self.guards])

    def hidden(self, state: DenseOutput, left: Point, right: Point) -> float | None:
        """Return a time at which the guards have other signs than at both ends of the step.

        That is so between two crossings, of one switch or of two. Error control sees no more than
        one. If the midpoints are used up, return how far the step is known to be clear.
        """
        self.midpoints = 0
        return self._bisect(state, left, right, 0)

    def _bisect(self, state: DenseOutput, left: Point, right: Point, depth: int) -> float | None:
        self.midpoints += 1
        t = (left.t + right.t) / 2
        if self.midpoints > MOST_MIDPOINTS:
            return left.t
        if not left.t < t < right.t:
            return None
        x = state(t)
        middle = self.at(t, x)
        before, after = self.crossed(left, middle), self.crossed(middle, right)
        if before.any() and after.any():
            clear = self._beyond_tolerance(middle, x)
            if (before & clear).any() and (after & clear).any():
                return t
        if depth == DEEPEST_BISECTION:
            return None

        # The middle of an S lies on its chord, so the first halves are always searched.
        go_deeper = depth == 0 or self._may_hide(left, middle, right, before & after)
        for first, last, crossings in ((left, middle, before), (middle, right, after)):
            if go_deeper or crossings.sum() > 1:
                found = self._bisect(state, first, last, depth + 1)
                if found is not None:
                    return found
        return None

    def _beyond_tolerance(self, point: Point, x: Array) -> Array:
        """Mark the guards that are further from zero than the tolerances could move them.

        One direction is enough: the guard of a state on its bound jumps in the other.
        """
        up, down = (self.at(point.t, x + step).value for step in (self.nudge, -self.nudge))
        move = np.fmin(np.abs(up - point.value), np.abs(down - point.value))
        return (np.abs(point.value) > move + self.rtol * point.scale)[self.guards]

    def _may_hide(self, left: Point, middle: Point, right: Point, crosses_back: Array) -> bool:
        """Whether a guard may reach zero unseen, or an argument moves far.

        A parabola turns if it leaves its chord by a quarter of the rise. A V reaches zero if it
        leaves its chord by as much as it is clear of zero. Both tests have room.
        """
        a, m, b = left.value, middle.value, right.value
        room = np.where(a * b > 0, np.abs([a, m, b]).min(axis=0), np.abs(b - a) / 2)
        turns = 4 * np.abs(m - (a + b) / 2) > room + self.rtol * middle.scale
        moves = 2 * (np.abs(m - a) + np.abs(b - m)) > middle.scale
        return bool((turns[self.guards] & ~crosses_back).any() or moves[self.arguments].any())
