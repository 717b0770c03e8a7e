"""One sample of a linear MPC: how far its inputs must differ from the LQR's to keep the limits.

The inputs stand still within each block of the horizon. At its start they are ``root v - gain x``,
in deviations from the target, where gain and root come from the Riccati recursion. The cost is then
``v' v`` and a constant, and an unstable plant is predicted in closed loop. After the blocks'
entries, v has a slack for each soft limit at each step.

No matrix of the whole problem is stored. The limited *signals* come from running the model, and
one signal's normal from running its transpose. They are the inputs, the soft-limited variables,
and the inputs' moves, in this order.
"""

import numpy as np

from ....symbolic.names import Array
from .active_set import (
    ACTIVE,
    DOUBTS,
    INFEASIBLE,
    ITERATIONS,
    MOVED,
    SOLVED,
    least_distance,
    take_in,
    tolerance,
)

_ON_THE_BOUND = 2  # tolerances
_NOT_A_NUMBER = np.nan


def run_ahead(
    start: Array,
    v: Array,
    model: Array,
    laws: Array,
    softness: Array,
    signals: Array,
    *,
    block_at: tuple[int, ...],
) -> None:
    """Give the signals at each step, from the states and the last inputs."""
    p = len(softness)
    n = len(model) - p
    m = len(start) - n
    state = np.empty(n + m)
    state[:] = start
    for step in range(len(signals)):
        block = block_at[step]
        law = laws[m * block if len(laws) > m else 0 :][:m]
        signals[step, :m] = state[n:]
        if step == 0 or block != block_at[max(step - 1, 0)]:
            signals[step, :m] = law[:, n:] @ v[m * block :][:m] - law[:, :n] @ state[:n]
        signals[step, m + p :] = signals[step, :m] - state[n:]
        if p == 0 and step == len(signals) - 1:
            break
        state[n:] = signals[step, :m]
        following = model @ state
        state[:n] = following[:n]
        slacks = v[len(v) - p * (step + 1) :][:p]
        signals[step, m : m + p] = following[n:] - softness * slacks


def normal_of(
    last: int,
    signal: int,
    model: Array,
    laws: Array,
    softness: Array,
    normal: Array,
    *,
    block_at: tuple[int, ...],
) -> None:
    """Give the slopes in v of one signal at the step ``last``."""
    p = len(softness)
    n = len(model) - p
    m = model.shape[1] - n
    normal[:] = 0
    slopes = np.zeros(n + m)  # the slopes in a step's states and inputs
    if signal < m:
        slopes[n + signal] = 1
    elif signal >= m + p:
        slopes[n + signal - m - p] = 1
    elif p > 0:
        slopes[:] = model[n + signal - m]
        normal[len(normal) - p * (last + 1) + signal - m] = -softness[signal - m]
    for step in range(last, -1, -1):
        block = block_at[step]
        law = laws[m * block if len(laws) > m else 0 :][:m]
        if step == 0 or block != block_at[max(step - 1, 0)]:
            normal[m * block :][:m] = slopes[n:] @ law[:, n:]
            slopes[:n] -= slopes[n:] @ law[:, :n]
            slopes[n:] = 0
            if step == last and signal >= m + p:
                slopes[n + signal - m - p] = -1
        if step == 0:
            break
        earlier = slopes[:n] @ model[:n]
        slopes[:n] = earlier[:n]
        slopes[n:] += earlier[n:]


def plan(
    start: Array,
    low: Array,
    high: Array,
    model: Array,
    laws: Array,
    softness: Array,
    reach: Array,
    v: Array,
    basis: Array,
    R: Array,
    multipliers: Array,
    counts: Array,
    *,
    block_at: tuple[int, ...],
    most_iterations: int,
) -> int:
    """Give the least v that keeps the signals within their limits. ``reach`` is how far a unit of
    v moves each, which makes them comparable."""
    v[:] = 0
    counts[ACTIVE], counts[DOUBTS] = 0, 0
    signals, normal = np.empty((len(block_at), len(low))), np.empty(len(v))
    for _ in range(most_iterations + 1):
        run_ahead(start, v, model, laws, softness, signals, block_at=block_at)
        size = np.sqrt(v @ v)
        worst, when, which = 0.0, 0, 0
        for step in range(len(signals)):
            for i in range(len(low)):
                value = signals[step, i]
                size = max(size, abs(value) / reach[i])
                beyond = max(value - high[i], low[i] - value)
                if beyond > worst * reach[i]:
                    worst, when, which = beyond / reach[i], step, i
        status = SOLVED
        if worst > 0:
            normal_of(when, which, model, laws, softness, normal, block_at=block_at)
            if signals[when, which] < low[which]:
                normal[:] = -normal
            status = take_in(
                normal, worst * reach[which], size * reach[which], v, basis, R, multipliers, counts,
                most_iterations=most_iterations,
            )  # fmt: skip
        if status != MOVED:
            break
    return status


def mpc(
    x: Array,
    previous: Array,
    steering: Array,
    lowest: Array,
    highest: Array,
    model: Array,
    laws: Array,
    softness: Array,
    reach: Array,
    to_target: Array,
    target_moves: Array,
    target_limits: Array,
    out: Array,
    *,
    block_at: tuple[int, ...],
    width: int,
    most_active: int,
    most_iterations: int,
) -> None:
    """Give the change to the LQR's inputs, whether a limit acts, the status and the iterations.
    ``steering`` holds the disturbances and the set points, which decide the target."""
    n, m, p = len(x), len(previous), len(softness)
    v = np.empty(width)
    basis, R = np.empty((most_active, width)), np.empty((most_active, most_active))
    multipliers, counts = np.empty(most_active), np.zeros(3, int)
    low, high = np.empty(len(lowest)), np.empty(len(lowest))
    low[:] = lowest
    high[:] = highest
    start = np.empty(n + m)
    start[:n] = x
    # From within the bounds, standing still keeps all hard limits. So there is always a plan.
    start[n:] = np.clip(previous, low[:m], high[:m])
    out[:m] = 0
    status = SOLVED

    if len(to_target) > 0:
        # The states, inputs and limited variables at rest, and the nearest that keep the limits.
        target = to_target @ steering
        low[: m + p] = lowest[: m + p] - target[n:]
        high[: m + p] = highest[: m + p] - target[n:]
        status = least_distance(
            target_limits, low, high, v, basis, R, multipliers, counts,
            most_iterations=most_iterations,
        )  # fmt: skip
        shift = target_moves @ v[:m]
        out[:m] = shift[n : n + m] + laws[:m, :n] @ shift[:n]
        start -= target[: n + m] + shift[: n + m]
        low[: m + p] -= shift[n:]
        high[: m + p] -= shift[n:]
        # If no steady state keeps them, the plan does what it can.
        if status == INFEASIBLE:
            status = SOLVED

    outcome = plan(
        start, low, high, model, laws, softness, reach, v, basis, R, multipliers, counts,
        block_at=block_at, most_iterations=most_iterations,
    )  # fmt: skip
    out[:m] += laws[:m, n:] @ v[:m]
    # An input that ends on a bound is sent a little beyond, so that clipping puts it right on it.
    first = laws[:m, n:] @ v[:m] - laws[:m, :n] @ start[:n]
    for i in range(m):
        margin = _ON_THE_BOUND * tolerance() * (abs(first[i]) + abs(out[i]))
        if first[i] > high[i] - margin:
            out[i] += 2 * margin
        elif first[i] < low[i] + margin:
            out[i] -= 2 * margin
    # No plan keeps limits that cross, and one that is NaN has been passed over.
    for i in range(len(lowest)):
        if not lowest[i] <= highest[i]:
            out[:m] = _NOT_A_NUMBER
    out[m] = 1 if counts[ITERATIONS] > 0 else 0
    out[m + 1] = max(status, outcome)
    out[m + 2] = counts[ITERATIONS]
