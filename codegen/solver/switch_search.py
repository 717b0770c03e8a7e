"""The search for switches that a SciPy step has crossed unseen, as in runtime/switches.c."""

from collections.abc import Callable

import numpy as np

from ...symbolic.names import Array
from ..kernels import Kernel
from .program import Program

_DEEPEST_LOOK = 40  # halvings: a piece of 1e-12 of the step
_MOST_LOOKS = 400  # in one step; it is shortened if it needs more

Guards = Array  # a row of values and a row of scales: the gaps, then the watched arguments


def guard_kernel(program: Program) -> Kernel:
    guards = [*program.gaps, *program.watched]
    nodes = [guard.value for guard in guards] + [guard.scale for guard in guards]
    return Kernel(program.graph, dict(enumerate(nodes)), program.kernels["switches"].given)


class SwitchSearch:
    """``guards`` evaluates the guard kernel at a time and a state."""

    def __init__(
        self, guards: Callable[[float, Array], Array], gaps: int, rtol: float, atol: Array
    ) -> None:
        self.guards, self.gaps, self.rtol = guards, gaps, rtol
        # Uneven weights, so that a difference of two states moves too.
        self.nudge = atol * (1 - np.arange(len(atol)) % 5 * 0.45)
        self.looks = 0

    def at(self, t: float, x: Array) -> Guards:
        return self.guards(t, x).reshape(2, -1)

    def crossed(self, left: Guards, right: Guards) -> Array:
        """Mark the gaps that change sign by more than noise."""
        a, b, noise = left[0, : self.gaps], right[0, : self.gaps], self.rtol * left[1, : self.gaps]
        return (a * b <= 0) & (np.abs(b - a) > noise)

    def hidden(
        self, state: Callable[[float], Array], start: float, end: float, left: Guards, right: Guards
    ) -> float | None:
        """Return a time at which the gaps have other signs than at both ends of the step.

        That is so between two crossings, of one switch or of two. Error control sees no more than
        one. If the looks are used up, return how far the step is known to be clear.
        """
        self.looks = 0
        with np.errstate(all="ignore"):
            return self._look(state, start, end, left, right, 0)

    def _look(
        self,
        state: Callable[[float], Array],
        start: float,
        end: float,
        left: Guards,
        right: Guards,
        depth: int,
    ) -> float | None:
        self.looks += 1
        t = (start + end) / 2
        if self.looks > _MOST_LOOKS:
            return start
        if not start < t < end:
            return None
        x, k = state(t), self.gaps
        middle = self.at(t, x)
        a, b, m, scale = left[0], right[0], *middle
        before, after = self.crossed(left, middle), self.crossed(middle, right)
        if before.any() and after.any():
            # One direction is enough: the gap of a state on its bound jumps in the other.
            moves = [np.abs(self.at(t, x + way * self.nudge)[0] - m) for way in (-1, 1)]
            unsure = np.fmin(*moves)[:k] + self.rtol * scale[:k]
            clear = np.abs(m[:k]) > unsure
            if (before & clear).any() and (after & clear).any():
                return t

        # A parabola turns if it leaves its chord by a quarter of the rise. A V reaches zero if it
        # leaves its chord by as much as it is clear of zero. Both tests have room.
        room = np.where(a * b > 0, np.abs([a, m, b]).min(axis=0), np.abs(b - a) / 2)
        turns = 4 * np.abs(m - (a + b) / 2) > room + self.rtol * scale
        moves = 2 * (np.abs(m - a) + np.abs(b - m)) > scale
        doubt = (turns[:k] & ~(before & after)).any() or moves[k:].any()
        if depth == _DEEPEST_LOOK:
            return None
        halves = (start, t, left, middle, before), (t, end, middle, right, after)
        for low, high, first, last, crossings in halves:
            # The middle of an S lies on its chord, so the first halves are always searched.
            if depth == 0 or doubt or crossings.sum() > 1:
                found = self._look(state, low, high, first, last, depth + 1)
                if found is not None:
                    return found
        return None
