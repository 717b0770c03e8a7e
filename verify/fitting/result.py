"""The result of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...symbolic.model import Model
from ...symbolic.names import Array, Named, Values, number
from ...symbolic.support.checks import Check, check_table
from ...symbolic.support.display import Block, Table, count, figure
from ...symbolic.support.errors import ModelError
from .comparison import Trial, Validation, residuals_of
from .experiment import Start, experiments_of
from .problem import RTOL, Unknown
from .runs import Runs


class FitRecord(NamedTuple):
    """``fit.internal``, on which users must not rely."""

    unknowns: list[Unknown]
    guesses: Array
    freedom: float
    summary: str  # of the search
    start: Start  # for other data
    method: str


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Validation):
    """The result of ``fit``: the estimates, their uncertainty, and the residuals.

    Attributes
    ----------
    parameters, standard_errors : mapping of float
        By name. An error is infinite if the data leave that estimate open. From the second
        experiment on, an initial state is named like ``"x (experiment 2)"``.
    correlations, covariance : ndarray
        Of the estimates, in their order.
    sum_of_squares : float
        Of the residuals, each divided by its ``sigma`` if that was given or estimated.
    model : Model
        The model with the estimates, at the first experiment's initial state.
    residuals : tuple of mapping
        For each experiment, the measured values less the model's, as a Signal by name.
    warnings : tuple of str
        What limits the trust in the result. Each was also given as a SymloopWarning.
    checks : tuple of Check
        That the search reached a minimum, and that the sensitivities agree with differences.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> c, k = sp.symbols("c k")
    >>> decay = sl.Model({c: -k * c}, parameters={k: 0.5}, initial={c: 10})
    >>> found = sl.fit(decay, {c: sl.Signal([1, 2, 3], [7.5, 5.4, 4.1])}, k)
    >>> [round(end, 2) for end in found.intervals()[k]]
    [0.28, 0.32]
    """

    parameters: Named[float]
    standard_errors: Named[float]
    correlations: Array
    covariance: Array
    sum_of_squares: float
    model: Model
    warnings: tuple[str, ...]
    checks: tuple[Check, ...]
    internal: FitRecord

    def intervals(self, level: float = 0.95) -> Named[tuple[float, float]]:
        """Return a confidence interval for each estimate, from the linearised model.

        Parameters
        ----------
        level
            The chance that an interval holds the truth, between 0 and 1.

        Returns
        -------
        mapping of (float, float)
            The ends by name, by Student's t. They take no account of bounds.

        Raises
        ------
        ModelError
            If the level is not between 0 and 1.
        """
        from scipy.special import stdtrit

        if not 0 < number(level, "the level") < 1:
            raise ModelError(f"the level lies between 0 and 1, as 0.95 does, not at {level:g}.")
        factor = float(stdtrit(self.internal.freedom, (1 + level) / 2))
        reach = {name: factor * error for name, error in self.standard_errors.items()}
        ends = {name: (x - reach[name], x + reach[name]) for name, x in self.parameters.items()}
        return Named(ends, "estimate")

    def validate(
        self, data: Values | Sequence[Values], initial: Start | Sequence[Start] = None
    ) -> Validation:
        """Compare the fitted model with data that it has not seen. Nothing is estimated.

        Parameters
        ----------
        data, initial
            As for ``fit``. By default a run starts as the fit's first experiment did.

        Returns
        -------
        Validation
            With ``rms`` to set beside the fit's own. A much larger one shows overfitting, or a
            plant that has changed.

        Raises
        ------
        DataError, ModelError, SimulationError
            As for ``fit``.
        """
        start = self.internal.start if initial is None else initial
        trials = [
            Trial(Runs(each, RTOL, self.internal.method), each.started(self.model))
            for each in experiments_of(self.model, data, start)
        ]
        return Validation(residuals_of(trials), tuple(trials))

    def __blocks__(self) -> list[Block]:
        record, intervals, names = self.internal, self.intervals(), list(self.parameters)
        rows = [
            [
                name,
                self.parameters[name],
                self.standard_errors[name],
                *intervals[name],
                guess,
                self.model.units.get(unknown.name),
            ]
            for name, unknown, guess in zip(names, record.unknowns, record.guesses)
        ]
        columns = ["name", "estimate", "standard error", "95 % from", "to", "guess", "unit"]
        values = sum(len(signal.times) for each in self.residuals for signal in each.values())
        blocks: list[Block] = [
            f"Fit of {self.model.name} to {count(values, 'measurement')}: sum of squares "
            f"{figure(self.sum_of_squares)}. {record.summary}",
            Table("Estimates", columns, rows, digits=5),
            *(f"Warning: {message}" for message in self.warnings),
            *super().__blocks__(),
        ]
        if len(names) > 1:
            blocks.append(
                Table.matrix("Correlations", np.round(self.correlations, 4), names, names)
            )
        return [*blocks, check_table(self.checks)]
