"""Fitting a first-order model with dead time to the response to any sequence of inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError

# The misfit has many minima in the dead time, so a grid comes before the search.
_TIME_CONSTANTS, _DEAD_TIMES = 10, 48
_SEARCHES = 3  # from the best points of the grid
_LONGEST_DEAD_TIME = 0.5  # of the record
_BEYOND_GRID = 20  # how far the time constant may leave the grid: from a jump to a ramp
_VAGUE = 0.5  # a standard error of the time constant's logarithm that leaves it open
_NO_DEAD_TIME = 1e-3  # of a sample; the search only nears its bound of zero


class SequenceFit(NamedTuple):
    gain: float
    time_constant: float
    dead_time: float
    misfit: float  # root mean square, as a share of the range of the fitted response
    is_determined: bool


def fit_to_sequence(t: Array, u: Array, y: Array) -> SequenceFit:
    """Return the best model for an input that is held between samples.

    The gain, the level and the lag's initial value enter linearly, and are solved for within each
    trial of the other two: the variable projection of Golub and Pereyra (1973).
    """
    from scipy.optimize import least_squares

    if not np.ptp(y):
        raise DesignError("the output does not respond to the input.")
    t = t - t[0]
    change = (u - u[0]) / np.ptp(u)
    span, sample = t[-1], float(np.median(np.diff(np.unique(t))))

    def linear_fit(time_constant: float, lagged: Array, dead_time: float) -> tuple[Array, float]:
        earlier = np.maximum(t - dead_time, 0)
        k = np.searchsorted(t, earlier, "right") - 1
        response = change[k] + (lagged[k] - change[k]) * np.exp((t[k] - earlier) / time_constant)
        basis = np.c_[response, np.ones(len(t)), np.exp(-t / time_constant)]
        coefficients = np.linalg.lstsq(basis, y, rcond=None)[0]
        return (basis @ coefficients - y) / np.ptp(y), coefficients[0] / np.ptp(u)

    def trial(shape: Sequence[float]) -> tuple[Array, float]:
        time_constant = np.exp(shape[0])
        return linear_fit(time_constant, _lagged(t, change, time_constant), shape[1] * sample)

    longest = _LONGEST_DEAD_TIME * span
    dead_times = np.geomspace(min(sample, longest) / 2, 0.99 * longest, _DEAD_TIMES)
    grid = []
    for time_constant in np.geomspace(sample, span, _TIME_CONSTANTS):
        lagged = _lagged(t, change, time_constant)
        for dead_time in dead_times:
            misfit = np.linalg.norm(linear_fit(time_constant, lagged, dead_time)[0])
            grid.append((misfit, (np.log(time_constant), dead_time / sample)))
    bounds = [np.log(sample / _BEYOND_GRID), 0], [np.log(span * _BEYOND_GRID), longest / sample]
    searches = [
        least_squares(lambda shape: trial(shape)[0], start, bounds=bounds)
        for _, start in sorted(grid)[:_SEARCHES]
    ]
    best = min(searches, key=lambda search: search.cost)

    residuals, gain = trial(best.x)
    scatter = np.sqrt(np.mean(residuals**2))
    along, across = best.jac.T  # the slopes in the time constant and in the dead time
    own_slope = along - across * (along @ across) / (across @ across or 1.0)
    return SequenceFit(
        gain=float(gain),
        time_constant=float(np.exp(best.x[0])),
        dead_time=float(best.x[1] * sample) if best.x[1] > _NO_DEAD_TIME else 0.0,
        misfit=float(scatter / np.ptp(y / np.ptp(y) + residuals)),
        is_determined=not best.active_mask[0] and scatter < _VAGUE * np.linalg.norm(own_slope),
    )


def _lagged(t: Array, u: Array, time_constant: float) -> Array:
    """Return a unit lag's output at the samples, from zero.

    It is ``x[k+1] = a[k] x[k] + b[k]``. Steps are composed in pairs, then in fours and so on, which
    takes a few operations on whole arrays in place of a loop over the samples.
    """
    a = np.exp(-np.diff(t) / time_constant)
    b = (1 - a) * u[:-1]
    reach = 1
    while reach < len(a):
        b[reach:] = b[reach:] + a[reach:] * b[:-reach]
        a[reach:] = a[reach:] * a[:-reach]
        reach *= 2
    return np.r_[0.0, b]
