"""Newton's method, damped, for the algebraic unknowns of exported code.

``residuals(z, out)`` gives the residuals, the sizes of their terms, their Jacobian row by row, and
then signs that tell on which side of each pole and bound the unknowns lie.
"""

from collections.abc import Callable

import numpy as np

from ....symbolic.names import Array


def _newton_step(at: Array, step: Array) -> bool:
    """Give Newton's step, by elimination with row exchanges, and tell whether there is one."""
    m = len(step)
    rows = np.empty((m, m + 1))
    rows[:, :m] = at[2 * m : (2 + m) * m].reshape(m, m)
    rows[:, m] = at[:m]
    exists = True
    for i in range(m):
        for j in range(m + 1):
            exists = exists and np.isfinite(rows[i, j])
    for k in range(m - 1):
        for i in range(k + 1, m):
            if abs(rows[i, k]) > abs(rows[k, k]):
                for j in range(k, m + 1):
                    kept = rows[k, j]
                    rows[k, j] = rows[i, j]
                    rows[i, j] = kept
            if exists and rows[i, k] != 0:
                rows[i, k + 1 :] -= rows[i, k] / rows[k, k] * rows[k, k + 1 :]
    for i in range(m - 1, -1, -1):
        exists = exists and rows[i, i] != 0
        if exists:
            step[i] = rows[i, m]
            for j in range(i + 1, m):
                step[i] -= rows[i, j] * step[j]
            step[i] /= rows[i, i]
            exists = np.isfinite(step[i])
    return exists


def _is_better(trial: Array, base: Array, *, m: int) -> bool:
    """Tell whether a trial has smaller residuals than its base, and is on the same side."""
    gain, is_allowed = 0.0, True
    for i in range(m):
        # From beyond the end of a table, for one, there would be no step.
        moves = trial[i] == 0
        for j in range(m):
            moves = moves or trial[2 * m + m * i + j] != 0
        is_allowed = is_allowed and moves
        size = base[m + i] if base[m + i] > 0 else 1.0
        gain += (abs(base[i]) - abs(trial[i])) / size
    for i in range((2 + m) * m, len(trial)):
        if trial[i] * base[i] < 0:
            is_allowed = False
    return is_allowed and gain >= 0


def newton(
    z: Array,
    *,
    residuals: Callable[[Array, Array], None],
    entries: int,
    newton_rounds: int,
    recovery: float,
    nudge: float,
    residual: float,
    last_step: float,
) -> bool:
    """Solve for the unknowns by damped Newton steps from their last values. Tell if that worked."""
    m = len(z)
    trial, base = np.empty(entries), np.zeros(entries)
    start, step = np.zeros(m), np.zeros(m)
    damping = 0.0  # It is zero while there is no step.
    is_done = False
    for _ in range(newton_rounds):
        residuals(z, trial)
        is_solved = True
        for i in range(m):
            is_small = np.isfinite(trial[i]) and abs(trial[i]) <= residual * trial[m + i]
            is_solved = is_solved and is_small
        is_better = _is_better(trial, base, m=m)
        if damping > 0 and not is_better:
            damping /= 2
        elif is_solved:
            is_done = True
            break
        elif _newton_step(trial, step):
            base[:] = trial
            start[:] = z
            damping = min(recovery * damping, 1.0) if damping > 0 else 1.0
        else:
            # This is on a pole, or the Jacobian is singular.
            for i in range(m):
                z[i] += nudge * (1.0 if z[i] == 0 else abs(z[i])) / (1 + i)
            damping = 0.0
        if damping > 0:
            is_done = True
            for i in range(m):
                is_done = is_done and abs(step[i]) <= last_step * abs(start[i])
            z[:] = start - (1.0 if is_done else damping) * step
            if is_done:
                break
    return is_done
