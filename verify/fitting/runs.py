"""A model's predictions of one experiment, and their derivatives by the sensitivity equations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...symbolic.model import Model, replaced, values_of
from ...symbolic.names import Array, Named
from ...symbolic.sensitivity_equations import tangent_name, with_sensitivities
from ..setup import Setup, prepare
from .experiment import Experiment

_LEAST_SIZE = 1e-3  # of the largest state, for one that stays at zero: its derivative may not


class Runs:
    """Runs one experiment for any values of the model, on code that is compiled once."""

    def __init__(self, experiment: Experiment, rtol: float, method: str) -> None:
        self.experiment, self._rtol, self._method = experiment, rtol, method
        self._wanted = tuple(experiment.measured)
        self._places = {name: experiment.places(name) for name in self._wanted}
        self._setups: dict[tuple[str | None, ...], Setup] = {}
        self.peaks: dict[str, float] = {}  # of each state, in the last run

    def predictions(self, model: Model) -> Array:
        """Return the model's value for each measurement, one signal after another."""
        columns = self._run(model, (), {}, None)
        self.peaks = {name: float(np.abs(columns[name]).max()) for name in model.initial}
        return np.concatenate([columns[name][at] for name, at in self._places.items()])

    def curves(self, model: Model, times: Array) -> dict[str, Array]:
        """Return each measured variable at these times."""
        setup = self._prepared(model, (), times)
        return dict(setup.run().internal.columns)

    def derivatives(
        self, model: Model, directions: Sequence[str | None], scales: Array, starts: Array
    ) -> Array:
        """Return the derivatives of the predictions, with a column for each direction.

        Direction i moves its parameter by ``scales[i]``, and the initial state by ``starts[i]``.
        """
        seeds, atol = {}, {}
        largest = max(self.peaks.values(), default=0.0) or 1.0
        for i, parameter in enumerate(directions):
            if parameter:
                seeds[tangent_name(parameter, i)] = scales[i]
            for state, change in zip(model.initial, starts[i]):
                seeds[tangent_name(state, i)] = change
                size = self.peaks.get(state) or _LEAST_SIZE * largest
                atol[tangent_name(state, i)] = self._rtol * max(size, abs(change))
        columns = self._run(model, tuple(directions), seeds, atol)
        return np.column_stack(
            [
                np.concatenate([columns[tangent_name(k, i)][at] for k, at in self._places.items()])
                for i in range(len(directions))
            ]
        )

    def _run(
        self,
        model: Model,
        directions: tuple[str | None, ...],
        seeds: dict[str, float],
        atol: dict[str, float] | None,
    ) -> dict[str, Array]:
        if directions not in self._setups:
            self._setups[directions] = self._prepared(model, directions, self.experiment.times)
        setup = self._setups[directions].with_values(values_of(model) | seeds)
        if atol:
            tolerances = np.array([atol.get(name, np.nan) for name in setup.task.program.states])
            setup = replace(setup, task=replace(setup.task, atol=tolerances))
        return dict(setup.run().internal.columns)

    def _prepared(self, model: Model, directions: tuple[str | None, ...], times: Array) -> Setup:
        equations = with_sensitivities(model.internal.equations, directions, self._wanted)
        extended = replaced(
            model,
            equations=equations,
            initial=Named({k: model.initial.get(k, 0.0) for k in equations.states}, "state"),
            parameters=Named(
                {k: model.parameters.get(k, 0.0) for k in equations.parameters}, "parameter"
            ),
        )
        signals = self.experiment.drivers
        return prepare(extended, None, times, signals=signals, rtol=self._rtol, method=self._method)
