"""Estimating parameters and initial states by least squares."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...symbolic.linear_systems import ModelLike, converted
from ...symbolic.model import Model, with_values
from ...symbolic.names import Array, Name, Named, Values, listing
from ...symbolic.support.checks import Check
from ...symbolic.support.errors import ModelError, warn
from .caveats import caveats
from .comparison import Trial, residuals_of
from .experiment import Start, experiments_of
from .loss import ESTIMATE, Loss, given_sigma, rounding_of
from .problem import Problem, guesses_of
from .result import Fit, FitRecord
from .search import Solution, descend, first_sizes, multistart, reweighted
from .uncertainty import uncertainty_at

_AT_MINIMUM = 0.1  # standard errors; a step this short changes no conclusion
_SAME_SLOPE = 1e-3  # relative; differences keep about five digits, and fewer across a kink
_ROUNDING_OF_SLOPE = 1e4  # times that of the predictions, since a difference divides by its step
_SAME_COST = 1e-4  # relative, for two searches that end in one minimum


def fit(
    model: ModelLike,
    data: Values | Sequence[Values],
    parameters: Name | Iterable[Name] | Values,
    sigma: float | Values | str | None = None,
    *,
    initial: Start | Sequence[Start] = None,
    loss: str = "linear",
    starts: int = 1,
    seed: int = 0,
    progress: bool | None = None,
    method: str = "auto",
) -> Fit:
    """Estimate parameters and initial states from measurements, by least squares.

    The search stays within the model's bounds, and takes its derivatives from the sensitivity
    equations, which are integrated with the model. Where those do not hold, as for a dead time or
    across an event, it takes differences. A warning says if the data cannot tell estimates apart,
    one lies on a bound, or the residuals are correlated.

    Parameters
    ----------
    model : Model
        Its values are the guess. Each run starts at t = 0.
    data : dict or list of dict
        ``{name: Signal}``, as from ``read_signals``, or a list of such experiments. Inputs and
        parameters drive the model. States, outputs and definitions are measurements, each at its
        own times.
    parameters : list of names, or dict
        The parameters or constant inputs to estimate, and the states whose initial values are to
        be, in each experiment apart. A dict gives each a guess.
    sigma : float, dict or "estimate", optional
        The standard deviation of the noise, for all measurements or by name. ``"estimate"`` takes
        each variable's from its residuals, which suits variables in different units. By default
        all weigh the same, and the residuals give the size of the noise.
    initial : dict, OperatingPoint, callable, or a list of them, optional
        The initial state, for all experiments or for each. A value may be an expression of
        parameters. A function is called with the model at each trial and at the signals' first
        values, so ``initial=sl.equilibrium`` starts at rest.
    loss : {"linear", "huber", "soft_l1", "cauchy"}
        The last three discount outliers, ever more strongly.
    starts : int
        The number of searches. All but the first start at random: within the bounds if there are
        two, and otherwise within a factor of ten of the guess.
    seed : int
        Of those starts.
    progress : bool, optional
        Whether to show a progress bar. By default, for several starts in a terminal.
    method : str
        The solver, as for ``simulate``.

    Returns
    -------
    Fit
        With ``parameters``, ``standard_errors``, ``sum_of_squares`` and the fitted ``model``.

    Raises
    ------
    DataError
        If the data hold no measurement, too few, or one before t = 0.
    ModelError
        If a name is unknown or an option is not valid.
    SimulationError
        If the model cannot be simulated from any start.

    References
    ----------
    D. M. Bates and D. G. Watts, *Nonlinear Regression Analysis and Its Applications*, 1988.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> c, k = sp.symbols("c k")
    >>> decay = sl.Model({c: -k * c}, parameters={k: 1}, initial={c: 8})
    >>> samples = sl.Signal([1, 2, 3, 5, 8], [7.5, 5.4, 4.1, 2.2, 0.9])
    >>> found = sl.fit(decay, {"c": samples}, ["k", "c"])
    >>> print(f"{found.parameters['k']:.3f} ± {found.standard_errors['k']:.3f}")
    0.305 ± 0.006
    """
    plant = converted(model)
    if not isinstance(plant, Model):
        raise ModelError(f"fit needs a Model, not a {type(plant).__name__}.")
    if not isinstance(starts, int | np.integer) or starts < 1:
        raise ModelError(f"starts is a whole number, one or more, not {starts!r}.")
    guesses = guesses_of(plant, parameters)
    experiments = experiments_of(plant, data, initial, guesses)
    problem = Problem(plant, experiments, guesses, method)
    known, robust = given_sigma(sigma, problem.names), Loss(loss)
    weights = _first_weights(problem, known, sigma == ESTIMATE)

    # Least squares comes first. A robust loss would take all residuals at a poor guess as outliers.
    first = Solution(problem.guess, first_sizes(problem), weights, Loss("linear"))
    minima = multistart(problem, first, starts, seed, progress)
    found = replace(minima[0], loss=robust, cost=np.inf) if robust.is_robust else minima[0]
    if sigma == ESTIMATE or (known is None and robust.is_robust):
        found = reweighted(problem, found, each_signal=sigma == ESTIMATE)
    elif robust.is_robust:
        found = descend(problem, found)

    J = problem.jacobian(found.values, found.sizes)
    slope_checks = _slope_checks(problem, found, J)
    if not all(check.passed for check in slope_checks):  # as when a state rests on a bound
        problem.is_exact[:] = False
        found = descend(problem, found)
        J, slope_checks = problem.jacobian(found.values, found.sizes), []
    spread = uncertainty_at(problem, found, J, is_noise_known=known is not None)
    at_minimum = Check.at_most("step left, in standard errors", spread.step_left, _AT_MINIMUM)

    messages = list(caveats(problem, found, minima, spread))
    if not at_minimum.passed:
        messages.insert(
            0, "the search stopped short of a minimum. Try another guess, or starts=20."
        )
    for message in messages:
        warn(message)
    labels = [unknown.label for unknown in problem.unknowns]
    trials = [Trial(runs, problem.model_at(found.values, i)) for i, runs in enumerate(problem.runs)]
    estimated = {
        u.name: v for u, v in zip(problem.unknowns, found.values.tolist()) if not u.experiment
    }
    start = experiments[0].start
    return Fit(
        residuals=residuals_of(trials),
        _trials=tuple(trials),
        parameters=Named(zip(labels, found.values.tolist()), "estimate"),
        standard_errors=Named(zip(labels, spread.errors.tolist()), "estimate"),
        correlations=spread.correlations,
        covariance=spread.covariance,
        sum_of_squares=float(np.sum(found.residuals(problem) ** 2)),
        model=with_values(plant, trials[0].model.initial.by_name | estimated),
        warnings=tuple(messages),
        checks=(at_minimum, *slope_checks),
        internal=FitRecord(
            unknowns=problem.unknowns,
            guesses=problem.guess,
            freedom=spread.freedom,
            summary=_summary(problem, minima, starts),
            start=start if callable(start) else None,
            method=method,
        ),
    )


def _first_weights(problem: Problem, known: Array | None, is_estimated: bool) -> Array:
    """Return what each residual is divided by. Unknown noise starts as the data's spread."""
    if known is not None:
        return known
    weights = np.ones(len(problem.measured))
    for name in set(problem.names) if is_estimated else ():
        values = problem.measured[problem.names == name]
        weights[problem.names == name] = values.std() or np.abs(values).max() or 1.0
    return weights


def _slope_checks(problem: Problem, found: Solution, J: Array) -> list[Check]:
    """Compare the sensitivities with a difference of plain runs, along one mixed direction."""
    if not problem.is_exact.any():
        return []
    inwards = np.where(problem.high - found.values < found.values - problem.low, -1, 1)
    mix = problem.is_exact * inwards / np.sqrt(np.arange(2, len(inwards) + 2))
    difference = problem.slope(problem.predictions, found.values, mix * found.sizes) / found.sigma
    error = np.linalg.norm(J @ mix / found.sigma - difference)
    floor = _ROUNDING_OF_SLOPE * rounding_of(problem.measured / found.sigma) * np.sqrt(len(J))
    size = max(np.linalg.norm(np.abs(J) @ np.abs(mix) / found.sigma), floor)
    return [Check.at_most("sensitivities against differences", float(error / size), _SAME_SLOPE)]


def _summary(problem: Problem, minima: list[Solution], starts: int) -> str:
    sentences = []
    if starts > 1:
        exact_fit = len(problem.measured) * rounding_of(problem.measured / minima[0].sigma) ** 2
        limit = minima[0].cost * (1 + _SAME_COST) + exact_fit
        sentences.append(f"{sum(m.cost <= limit for m in minima)} of {starts} starts reached it.")
    rough = [u.label for u, is_exact in zip(problem.unknowns, problem.is_exact) if not is_exact]
    if rough:
        sentences.append(f"Derivatives are by differences for {listing(rough)}.")
    return " ".join(sentences)
