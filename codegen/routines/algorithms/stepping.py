"""The change of the states over one sample, for exported code."""

from collections.abc import Callable

import numpy as np

from ....symbolic.names import Array


def hold_series(
    hold: Array,
    *,
    slope: Callable[[Array, Array], None],
    h: float,
    substeps: int,
    terms: int,
    largest_last_term: float,
) -> bool:
    """Give the hold matrix, whose column j is the response to a unit rate in state j. It is summed
    as Taylor's series over short steps. Tell whether that converged."""
    n = len(hold)
    w, term, dx = np.empty(n), np.empty(n), np.empty(n)
    has_converged = True
    for column in range(n):
        w[:] = 0
        for _ in range(substeps):
            term[:] = w
            for order in range(1, terms + 1):
                slope(term, dx)
                if order == 1:
                    dx[column] += 1
                term[:] = h / order * dx
                w += term
            size, rest = 0.0, 0.0
            for i in range(n):
                size += abs(w[i])
                rest += abs(term[i])
            has_converged = rest <= largest_last_term * size
            if not has_converged:
                break
        if not has_converged:
            break
        hold[:, column] = w
    return has_converged


def runge_kutta(
    x: Array,
    change: Array,
    *,
    rates: Callable[[Array, float, Array], None],
    h: float,
    substeps: int,
) -> None:
    """Give the change over the sample, by steps of the classical Runge-Kutta method."""
    n = len(x)
    dx, total = np.zeros(n), np.empty(n)
    change[:] = 0
    for substep in range(substeps):
        total[:] = 0
        for stage in range(4):
            # The stages lie at the start of the step, twice in its middle, and at its end.
            fraction, weight = 0.5, 2.0
            if stage == 0 or stage == 3:
                fraction, weight = stage / 3, 1.0
            point = x + (change + fraction * h * dx)
            rates(point, (substep + fraction) * h, dx)
            total += weight * dx
        change += h / 6 * total
