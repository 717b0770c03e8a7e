"""The arithmetic behind a run's metrics, on plain arrays."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..symbolic.names import Array

SMALLEST_STEP = 0.1  # of the target's largest step; a smaller one is a leftover or noise
_ABRUPT = 10  # a change of slope by this factor separates a jump from the drift beside it


def trapezoid_weights(t: Array) -> Array:
    """Return two rows of weights of the trapezoidal rule: on all times, and on every second one."""
    weights = np.zeros((2, len(t)))
    fine, coarse = weights
    half_steps = np.diff(t) / 2
    fine[1:] = half_steps
    fine[:-1] += half_steps

    # Without the odd times, each neighbour takes over the half step on the far side of one.
    coarse[:] = fine
    coarse[1:-1:2] = 0
    coarse[:-2:2] += half_steps[1::2]
    coarse[2::2] += half_steps[:-1:2]
    return weights


def settling_time(t: Array, distance: Array, band: float) -> float:
    """Return the time from ``t[0]`` until ``distance`` stays within ``band``, or infinity."""
    outside = np.flatnonzero(~(distance <= band))  # NaN counts as outside
    if not len(outside):
        return 0.0
    last = outside[-1]
    if last == len(distance) - 1:
        return np.inf
    # The band is entered between this output and the next: interpolate linearly.
    share = (distance[last] - band) / (distance[last] - distance[last + 1])
    return float(t[last] + share * (t[last + 1] - t[last]) - t[0])


class Step(NamedTuple):
    """A jump or a ramp of a target, whose new values are ``target[first:end]``."""

    first: int
    end: int
    size: float

    @property
    def is_jump(self) -> bool:
        return self.end - self.first == 1


def steps_of(target: Array, first_error: float) -> list[Step]:
    """Return a target's jumps and ramps in order. The error at the start is the first jump."""
    change = np.diff(target)
    before, after = np.r_[0, change], np.r_[change, 0]  # on either side of each output
    smaller, larger = np.sort(np.abs([before, after]), axis=0)
    is_corner = (np.sign(before) != np.sign(after)) | (larger > _ABRUPT * smaller)

    steps = [Step(first=0, end=1, size=-first_error)]
    for left, right in pairwise(np.flatnonzero(is_corner).tolist()):
        if change[left]:
            steps.append(Step(first=left + 1, end=right + 1, size=target[right] - target[left]))
    return steps


def overshoot(values: Array, target: Array, error: Array, steps: list[Step]) -> float:
    """Return the largest overshoot among the target's steps, each as a share of its size.

    A jump is followed until the next jump, and a ramp until the next step of either kind.
    """
    largest = max(abs(step.size) for step in steps)
    shares = [0.0]
    next_jump = next_step = len(values)
    for step in reversed(steps):
        if abs(step.size) < SMALLEST_STEP * largest:
            continue
        until = next_jump if step.is_jump else next_step
        during = values[step.first : step.end] - target[step.end - 1]
        afterwards = error[step.end : until]
        shares.append(np.max(np.r_[during, afterwards] / step.size))
        next_step = step.first
        if step.is_jump:
            next_jump = step.first
    return float(np.max(shares))
