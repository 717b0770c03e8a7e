"""The search for the least sum of squares, from one start or from many."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError, SimulationError, SymloopError
from .loss import Loss
from .problem import Problem

# The search ends when the cost or the unknowns change by less. The runs are no more exact.
_COST_TOLERANCE, _STEP_TOLERANCE = 1e-10, 1e-9
_MOST_RUNS = 100  # for each unknown, in one round
_MOST_ROUNDS = 4  # each scales the unknowns anew
_RESCALE = 10  # the factor by which an unknown must leave its scale for another round
_SMALLEST_SIZE = 1e-3  # of the last one, for an unknown that has gone to zero
_ON_BOUND = 1e-5  # of an unknown's size; the method stays inside, and only nears a bound
_MOST_REWEIGHTINGS = 8
_SETTLED = 0.02  # the relative change in the estimated noise at which the weights stand
_SPREAD = 10  # other starts lie within this factor of the guess, where bounds do not say


@dataclass(frozen=True)
class Solution:
    """Where a search ended."""

    values: Array
    sizes: Array  # what each unknown's changes are measured against
    sigma: Array  # by which each residual was divided
    loss: Loss
    cost: float = np.inf

    def residuals(self, problem: Problem) -> Array:
        return (problem.predictions(self.values) - problem.measured) / self.sigma


def first_sizes(problem: Problem) -> Array:
    """Return the size of each guess. For a zero, that of its range or of its measurement."""
    sizes = np.abs(problem.guess)
    for j in np.flatnonzero(sizes == 0):
        measured = problem.measured[problem.names == problem.unknowns[j].name]
        candidates = (np.abs(measured).max(initial=0), problem.high[j] - problem.low[j], 1.0)
        sizes[j] = next(size for size in candidates if 0 < size < np.inf)
    return sizes


def descend(problem: Problem, start: Solution) -> Solution:
    """Return the minimum that SciPy's trust-region reflective method reaches from a start."""
    found = start
    for _ in range(_MOST_ROUNDS):
        before, found = found, _one_round(problem, found)
        ratios = np.abs(found.values) / before.sizes
        is_free = (problem.low < found.values) & (found.values < problem.high)
        sizes = np.where(is_free, before.sizes * np.maximum(ratios, _SMALLEST_SIZE), before.sizes)
        if not (is_free & ((ratios > _RESCALE) | (ratios < 1 / _RESCALE))).any():
            break
        if found.cost >= before.cost * (1 - _COST_TOLERANCE):
            break
        found = replace(found, sizes=sizes)
    return found


def _one_round(problem: Problem, start: Solution) -> Solution:
    from scipy.optimize import least_squares

    low, high, sizes = problem.low, problem.high, start.sizes
    # SciPy's test of the gradient is absolute, so tiny data would end the search at its start.
    weighted = problem.measured / start.sigma
    unit = min(np.ptp(weighted) or np.abs(weighted).max() or 1.0, 1.0)

    # The scaled unknowns start at one, even where a value is zero: SciPy's first step is that long.
    def values_at(scaled: Array) -> Array:
        return np.clip(start.values + (scaled - 1) * sizes, low, high)

    def residuals(scaled: Array) -> Array:
        try:
            return replace(start, values=values_at(scaled)).residuals(problem) / unit
        except SymloopError:  # the method then tries a shorter step
            return np.full(len(problem.measured), np.inf)

    def jacobian(scaled: Array) -> Array:
        return problem.jacobian(values_at(scaled), sizes) / (unit * start.sigma[:, None])

    start.residuals(problem)  # so that a start that cannot be simulated raises its own error
    with np.errstate(all="ignore"):
        result = least_squares(
            residuals,
            np.ones(len(sizes)),
            jacobian,
            bounds=(1 + (low - start.values) / sizes, 1 + (high - start.values) / sizes),
            loss=start.loss.name,
            f_scale=start.loss.corner / unit,
            ftol=_COST_TOLERANCE,
            xtol=_STEP_TOLERANCE,
            gtol=np.finfo(float).eps,
            max_nfev=_MOST_RUNS * len(sizes),
        )
    values = values_at(result.x)
    for bound, outwards in ((low, -1), (high, 1)):
        is_held = (np.abs(values - bound) < _ON_BOUND * sizes) & (outwards * result.grad < 0)
        on_bound = np.where(is_held, bound, values)
        cost = np.sum(residuals(1 + (on_bound - start.values) / sizes) ** 2)
        if cost <= np.sum(result.fun**2) * (1 + _ON_BOUND):  # the model may be singular there
            values = on_bound
    return replace(start, values=values, cost=result.cost * unit**2)


def reweighted(problem: Problem, found: Solution, each_signal: bool) -> Solution:
    """Return the minimum once the noise is estimated from the residuals, until the two agree.

    With ``each_signal``, each measured variable has its own noise. Otherwise only the loss's
    corner follows it.
    """
    for _ in range(_MOST_REWEIGHTINGS):
        errors = problem.predictions(found.values) - problem.measured
        sigma, loss = found.sigma.copy(), found.loss
        if each_signal:
            for name in set(problem.names):
                own = problem.names == name
                sigma[own] = loss.scatter_of(errors[own], problem.measured[own])
        else:
            loss = replace(loss, scatter=loss.scatter_of(errors, problem.measured))
        changes = sigma * loss.scatter / (found.sigma * found.loss.scatter)
        if np.abs(changes - 1).max() < _SETTLED and np.isfinite(found.cost):
            break
        found = descend(problem, replace(found, sigma=sigma, loss=loss, cost=np.inf))
    return found


def multistart(
    problem: Problem, first: Solution, starts: int, seed: int, progress: bool | None
) -> list[Solution]:
    """Return the minima from the guess and from other starts, best first."""
    from tqdm.auto import tqdm

    shown = starts > 1 and sys.stderr.isatty() if progress is None else progress
    found, first_error = [], None
    points = [first.values, *_other_starts(problem, first.sizes, starts - 1, seed)]
    for values in tqdm(points, unit="start", disable=not shown):
        sizes = np.where(values != 0, np.abs(values), first.sizes)
        try:
            found.append(descend(problem, replace(first, values=values, sizes=sizes)))
        except (SimulationError, DesignError) as error:
            first_error = first_error or error
    if not found:
        raise SimulationError(
            f"the fit cannot go on from its guess: {first_error} Give a better guess, or starts=20."
        )
    return sorted(found, key=lambda each: each.cost)


def _other_starts(problem: Problem, sizes: Array, count: int, seed: int) -> Array:
    """Return a Latin hypercube: even in the logarithm for an unknown of one sign."""
    rng = np.random.default_rng(seed)
    columns = []
    for guess, size, low, high in zip(problem.guess, sizes, problem.low, problem.high):
        shares = (rng.permutation(count) + rng.random(count)) / max(count, 1)
        if np.isfinite([low, high]).all():
            ends = low, high
        elif guess:
            ends = np.clip(sorted([guess / _SPREAD, guess * _SPREAD]), low, high)
        else:
            ends = np.clip([-size, size], low, high)
        a, b = ends
        columns.append(a * (b / a) ** shares if a * b > 0 else a + (b - a) * shares)
    return np.column_stack(columns)
