"""The point v nearest the origin that keeps ``low <= G v <= high``, by a dual active set.

This is the method of D. Goldfarb and A. Idnani, "A numerically stable dual method for solving
strictly convex quadratic programs", Mathematical Programming 27, 1983. It starts at the origin,
and takes in one broken limit after another. The active limits' normals are kept as ``R' basis``,
with orthonormal rows in ``basis``. Their products with one another are never formed, since that
would square the condition number, which single precision cannot afford.
"""

import numpy as np

from ....symbolic.names import Array

EPSILON = 2.0**-52  # printed code has that of its own precision

SOLVED, STOPPED, INFEASIBLE, MOVED = 0, 1, 2, 3
ACTIVE, ITERATIONS, DOUBTS = 0, 1, 2  # what ``counts`` holds
NO_LIMIT = 1e30  # a PLC has no infinity

NORMAL_ROUNDINGS = 16  # a normal is known to this many; a smaller part of it is no direction
KEPT_ROUNDINGS = 2  # a limit that is broken by no more is kept
LEAST_TOLERANCE = 1e-13  # double precision has digits to spare, which saves iterations
# An excess of up to this many tolerances may be rounding, and could make the search go in circles.
# So each one widens the tolerance.
DOUBTFUL = 256


def tolerance() -> float:
    """Give the share of its terms' size by which a limit may be broken."""
    return max(KEPT_ROUNDINGS * EPSILON, LEAST_TOLERANCE)


def release(leaving: int, basis: Array, R: Array, multipliers: Array, active: int) -> None:
    """Take one limit out of the active set, and make R triangular again by Givens rotations."""
    for i in range(leaving, active - 1):
        multipliers[i] = multipliers[i + 1]
        R[: i + 2, i] = R[: i + 2, i + 1]
    for i in range(leaving, active - 1):
        length = np.sqrt(R[i : i + 2, i] @ R[i : i + 2, i])
        cosine, sine = R[i, i] / length, R[i + 1, i] / length
        for j in range(i, active - 1):
            upper = R[i, j]
            R[i, j] = cosine * upper + sine * R[i + 1, j]
            R[i + 1, j] = cosine * R[i + 1, j] - sine * upper
        for j in range(basis.shape[1]):
            upper = basis[i, j]
            basis[i, j] = cosine * upper + sine * basis[i + 1, j]
            basis[i + 1, j] = cosine * basis[i + 1, j] - sine * upper


def take_in(
    normal: Array,
    excess: float,
    size: float,
    v: Array,
    basis: Array,
    R: Array,
    multipliers: Array,
    counts: Array,
    *,
    most_iterations: int,
) -> int:
    """Lower normal . v by the excess, and make that limit active. Each iteration either gets there,
    or releases a limit whose multiplier has fallen to zero on the way. Gives MOVED, or else why the
    search ends. ``size`` is that of the terms whose rounding the excess has."""
    length = np.sqrt(normal @ normal)
    distance = excess / length
    rounding = tolerance() * size / length
    is_doubtful = distance <= DOUBTFUL * rounding
    status = STOPPED
    if distance <= (1 + counts[DOUBTS] * counts[DOUBTS]) * rounding:
        status = SOLVED
    if is_doubtful:
        counts[DOUBTS] += 1
    multiplier = 0.0
    along, trade = np.zeros(len(basis)), np.zeros(len(basis))
    for _ in range(most_iterations):
        active = counts[ACTIVE]
        if status == SOLVED or counts[ITERATIONS] >= most_iterations:
            break
        counts[ITERATIONS] += 1

        # Split the normal into its part along the basis, and the rest. Twice is enough.
        rest = normal / length
        along[:active] = 0
        for _ in range(2):
            for i in range(active):
                share = basis[i] @ rest
                along[i] += share
                rest -= share * basis[i]
        # The active multipliers fall at these rates as the new one rises.
        noise = NORMAL_ROUNDINGS * EPSILON
        for i in range(active - 1, -1, -1):
            trade[i] = (along[i] - R[i, i + 1 : active] @ trade[i + 1 : active]) / R[i, i]
            noise += NORMAL_ROUNDINGS * EPSILON * abs(trade[i])
        square = rest @ rest
        can_move = square > noise * noise
        step = NO_LIMIT
        if can_move:
            step = distance / square
        leaving = -1
        for i in range(active):
            if trade[i] > noise and multipliers[i] < step * trade[i]:
                step = multipliers[i] / trade[i]
                leaving = i
        if leaving < 0 and not can_move:
            status = SOLVED if is_doubtful else INFEASIBLE
            break

        multipliers[:active] -= step * trade[:active]
        multiplier += step
        if can_move:
            v -= step * rest
            distance -= step * square
        if leaving >= 0:
            release(leaving, basis, R, multipliers, active)
            counts[ACTIVE] -= 1
        else:
            if active < len(basis):
                R[:active, active] = along[:active]
                R[active, active] = np.sqrt(square)
                basis[active] = rest / R[active, active]
                multipliers[active] = multiplier
                counts[ACTIVE] += 1
                status = MOVED
            break
    return status


def least_distance(
    G: Array,
    low: Array,
    high: Array,
    v: Array,
    basis: Array,
    R: Array,
    multipliers: Array,
    counts: Array,
    *,
    most_iterations: int,
) -> int:
    """Give the least v with low <= G v <= high. A row of zeros is passed over."""
    rows, columns = G.shape
    v[:] = 0
    counts[ACTIVE], counts[DOUBTS] = 0, 0
    normal = np.zeros(len(v))
    for _ in range(most_iterations + 1):
        worst, excess, size = 0.0, 0.0, 0.0
        for i in range(rows):
            value = G[i] @ v[:columns]
            length = np.sqrt(G[i] @ G[i])
            beyond = max(value - high[i], low[i] - value)
            if length > 0 and beyond > worst * length:
                worst, excess, size = beyond / length, beyond, length * np.sqrt(v @ v)
                normal[:columns] = G[i] if value > high[i] else -G[i]
        status = SOLVED
        if worst > 0:
            status = take_in(
                normal, excess, size, v, basis, R, multipliers, counts,
                most_iterations=most_iterations,
            )  # fmt: skip
        if status != MOVED:
            break
    return status
