"""What a user must know before trusting a fit, in plain words."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ...symbolic.names import Array, listing
from .loss import rounding_of
from .problem import Problem
from .search import Solution
from .uncertainty import Uncertainty

_ENTANGLED = 0.99  # a correlation at which two estimates move together
_VAGUE = 0.25  # a standard error, over the value, that leaves an estimate nearly open
# Lag-one autocorrelation: in its standard deviations under white noise, and the least that matters.
_CLEARLY_CORRELATED, _LEAST_CORRELATION = 3.3, 0.2
_SHORTEST_SERIES = 8
_FAR_OFF = 5  # standard deviations, between a measurement at t = 0 and the initial state
_DISTINCT = 3  # standard errors, between two minima
_SAME_POINT = 1e-3  # of an unknown's size, for exact data, whose standard errors are nil
_AS_GOOD = 4  # in chi-square; a minimum this much worse lies within the 95 % region


def caveats(
    problem: Problem, found: Solution, minima: list[Solution], spread: Uncertainty
) -> Iterator[str]:
    """Yield the warnings about a solution. ``minima`` are those from all starts, best first."""
    yield from _left_open(problem, found.values, spread)
    for unknown, value, low, high in zip(problem.unknowns, found.values, problem.low, problem.high):
        if value in (low, high):
            yield (
                f"{unknown.label} lies on its {'lower' if value == low else 'upper'} bound, "
                f"{value:g}. The data ask for a value beyond it, so the standard errors are rough."
            )
    if spread.freedom == 0:
        yield "there are no more measurements than unknowns, so give sigma to get standard errors."
    if spread.excess > 1:
        yield (
            f"the residuals are {spread.excess:.3g} times as large as sigma says. The standard "
            "errors were widened to match."
        )
    errors = problem.predictions(found.values) - problem.measured
    yield from _correlated(problem, errors)
    yield from _wrong_starts(problem, errors)
    yield from _rivals(problem, minima, spread)


def _left_open(problem: Problem, values: Array, spread: Uncertainty) -> Iterator[str]:
    labels = [unknown.label for unknown in problem.unknowns]
    remedy = "Fix one, or add data in which they act differently."
    for j in spread.without_effect:
        yield (
            f"{labels[j]} has no effect on the measurements at {values[j]:.4g}, so the data do not "
            "determine it. Measure what it acts on, or try another guess."
        )
    for group in spread.dependent:
        names = listing(labels[j] for j in group)
        yield f"the data cannot tell {names} apart: only a combination is determined. {remedy}"
    is_vague = spread.errors > _VAGUE * np.abs(values)
    for i, j in combinations(range(len(labels)), 2):
        correlation = spread.correlations[i, j]
        if abs(correlation) > _ENTANGLED and (is_vague[i] or is_vague[j]):
            yield (
                f"the data can hardly tell {labels[i]} and {labels[j]} apart: their correlation is "
                f"{correlation:.4f}. {remedy}"
            )


def _correlated(problem: Problem, errors: Array) -> Iterator[str]:
    for name in dict.fromkeys(problem.names.tolist()):
        own = problem.names == name
        e, is_neighbour = errors[own], np.diff(problem.series[own]) == 0
        if len(e) < _SHORTEST_SERIES or np.abs(e).max() < rounding_of(problem.measured[own]):
            continue
        correlation = (e[1:] * e[:-1])[is_neighbour].sum() / (e @ e)
        if correlation > max(_CLEARLY_CORRELATED / np.sqrt(len(e)), _LEAST_CORRELATION):
            # The variance of the mean of a first-order autoregression grows by this ratio.
            factor = np.sqrt((1 + correlation) / (1 - correlation))
            yield (
                f"the residuals of {name} are correlated ({correlation:.2f} from each to the "
                "next), "
                f"so the standard errors are too small, by a factor of about {factor:.2g}. The "
                "model misses something, or the noise is not white."
            )


def _wrong_starts(problem: Problem, errors: Array) -> Iterator[str]:
    signals = [
        (i, *each)
        for i, runs in enumerate(problem.runs)
        for each in runs.experiment.measured.items()
    ]
    for series, (experiment, name, signal) in enumerate(signals):
        e = errors[problem.series == series]
        if signal.times[0] > 0 or len(e) < _SHORTEST_SERIES:
            continue
        noise = np.median(np.abs(np.diff(e)))  # which a slow misfit does not raise
        if abs(e[0]) > max(_FAR_OFF * noise, np.abs(e[1:]).max(), rounding_of(signal.values)):
            where = f" in experiment {experiment + 1}" if len(problem.runs) > 1 else ""
            yield (
                f"{name} is measured as {signal.values[0]:.4g} at t = 0{where}, but the model "
                "starts "
                f"with {signal.values[0] + e[0]:.4g}. Give the initial state, or estimate it too."
            )


def _rivals(problem: Problem, minima: list[Solution], spread: Uncertainty) -> Iterator[str]:
    best = minima[0]
    rounding = rounding_of(problem.measured / best.sigma) ** 2 * len(problem.measured)
    variance = max(2 * best.cost / len(problem.measured), rounding)
    least_distance = np.maximum(_DISTINCT * spread.errors, _SAME_POINT * best.sizes)
    for other in minima[1:]:
        is_as_good = 2 * (other.cost - best.cost) < _AS_GOOD * variance
        if is_as_good and (np.abs(other.values - best.values) > least_distance).any():
            values = (f"{u.label} = {v:.4g}" for u, v in zip(problem.unknowns, other.values))
            yield f"another solution fits as well: {listing(values)}. Bounds can rule one out."
            return
