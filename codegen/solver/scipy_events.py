"""The signs of triggers and the firing of events, in Python. runtime/events.c explains them."""

from collections.abc import Sequence

import numpy as np

from ...symbolic.names import Array
from . import settings


class Triggers:
    """The signs that conditions see. A row of ``guards`` is a value, a slope and a scale."""

    def __init__(self, count: int) -> None:
        self.signs = np.zeros(count)
        self.returning = np.zeros(count, dtype=bool)
        self.crowded = 0
        self.last_stop = 0.0

    def crossed(self, values: Array) -> Array:
        return (np.sign(values) != self.signs) & ~np.isnan(values)

    def on_their_way_back(self, guards: Array) -> Array:
        return self.returning & (guards[:, 1] * self.signs > 0)

    def take_signs(self, before: Array, guards: Array, instant: float) -> None:
        """Set the signs from the guards, given those before this instant's events."""
        value, slope, scale = before.T
        near = instant * settings.AT_ZERO_INSTANTS * np.abs(slope) + settings.AT_ZERO_SHARE * scale
        is_at_zero = (np.abs(value) <= near) & (np.abs(guards[:, 0]) <= near)
        sent_back = is_at_zero & (slope * guards[:, 1] < 0)
        kept = self.on_their_way_back(guards)
        signs = np.where(kept, self.signs, np.sign(np.nan_to_num(guards[:, 0])))
        self.signs = np.where(sent_back, np.sign(guards[:, 1]), signs)
        self.returning = sent_back | kept

    def pile_up(self, t: float, instant: float, at_once: bool, guards: Array) -> bool:
        """Count a stop at t, and return whether stops pile up. ``guards`` are at the step's end."""
        lost = self.returning & self.crossed(guards[:, 0]) & ~self.on_their_way_back(guards)
        is_crowded = t - self.last_stop < settings.CROWDED_INSTANTS * instant
        self.crowded, self.last_stop = (self.crowded + 1 if is_crowded else 0), t
        return (at_once and bool(lost.any())) or self.crowded > settings.MOST_CROWDED


class Conditions:
    """Remembers whether each event's condition held when it was last looked at."""

    def __init__(self, was_true: Sequence[float]) -> None:
        self.was_true = np.array(was_true)

    def look(self, truths: Array) -> tuple[Array, Array]:
        """Return the indices of those that have turned true, and of those true from the start."""
        before = self.was_true[: len(truths)].copy()
        self.was_true[: len(truths)] = np.where((truths == 0) | (truths == 1), truths, before)
        due = np.flatnonzero((truths == 1) & (before == 0))
        return due, np.flatnonzero((truths == 1) & (before == settings.NOT_YET_SEEN))
