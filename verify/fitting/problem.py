"""The least-squares problem: the unknowns, and the predictions with their Jacobian."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ...symbolic.model import Model, bounds_of, require_within_bounds, values_of, with_values
from ...symbolic.names import Array, Name, Values, names_of, numbers, resolve
from ...symbolic.sensitivity_equations import is_differentiable
from ...symbolic.support.errors import DataError, ModelError, SimulationError
from .experiment import Experiment
from .runs import Runs

RTOL = 1e-9  # of the runs. A central difference over _STEP then keeps five digits.
_STEP = 1e-4  # of an unknown's size: the cube root of the runs' usual error
_START_STEP = 1e-6  # likewise for the initial state, which is exact to rounding or nearly
_MOST_EQUATIONS = 400  # of sensitivity; more take longer to compile than differences take to run


@dataclass(frozen=True)
class Unknown:
    """A parameter, or a state's initial value in one experiment."""

    name: str
    experiment: int | None = None

    @property
    def label(self) -> str:
        return f"{self.name} (experiment {self.experiment + 1})" if self.experiment else self.name


def guesses_of(model: Model, parameters: Name | Iterable[Name] | Values) -> dict[str, float | None]:
    """Return the names that are to be estimated, each with the user's guess or None."""
    known = values_of(model)
    found: dict[str, float | None] = {}
    if isinstance(parameters, Mapping):
        guesses = numbers(parameters, known, "parameter or state")
        require_within_bounds(model, guesses.items())
        found |= guesses
    else:
        for name in names_of(parameters):
            elements = [each for each in known if each.startswith(f"{name}[")]  # of a matrix
            found |= dict.fromkeys(elements or [resolve(name, known, "parameter or state")])
    if not found:
        raise ModelError("name the parameters or the initial states to estimate.")
    for name in found:
        low, high = bounds_of(model, name)
        if name in model.algebraic:
            raise ModelError(f"{name!r} follows from its equation, so it cannot be estimated.")
        if low == high:
            raise ModelError(f"the bounds of {name!r} leave it no room, so it cannot be estimated.")
    return found


class Problem:
    """Predicts all experiments' measurements, in one vector, from a vector of the unknowns."""

    def __init__(
        self,
        model: Model,
        experiments: list[Experiment],
        guesses: Mapping[str, float | None],
        method: str,
    ) -> None:
        self.model = model = with_values(model, {k: v for k, v in guesses.items() if v is not None})
        self.runs = [Runs(experiment, RTOL, method) for experiment in experiments]
        self.unknowns: list[Unknown] = []
        guess = []
        for name, given in guesses.items():
            if name not in model.initial:
                self.unknowns.append(Unknown(name))
                guess.append(values_of(model)[name])
                continue
            for i, experiment in enumerate(experiments):
                self.unknowns.append(Unknown(name, i))
                guess.append(experiment.started(model).initial[name] if given is None else given)
        self.low, self.high = np.array([self._bounds(each.name) for each in self.unknowns]).T
        self.guess = np.clip(guess, self.low, self.high)

        signals = [(k, s) for each in experiments for k, s in each.measured.items()]
        self.measured = np.concatenate([signal.values for _, signal in signals])
        self.names = np.concatenate([[name] * len(signal.times) for name, signal in signals])
        self.series = np.concatenate([[i] * len(s.times) for i, (_, s) in enumerate(signals)])
        if len(self.measured) < len(self.unknowns):
            raise DataError(
                f"{len(self.measured)} measurements cannot determine {len(self.unknowns)} unknowns."
            )

        equations = model.internal.equations
        fits = len(model.initial) * len(guesses) <= _MOST_EQUATIONS
        self.is_exact = np.array(
            [fits and is_differentiable(equations, [each.name]) for each in self.unknowns]
        )
        self._last: tuple[bytes, Array] = b"", np.empty(0)

    def _bounds(self, name: str) -> tuple[float, float]:
        low, high = bounds_of(self.model, name)
        is_dead_time = any(
            str(each.length) == name for each in self.model.internal.equations.delays
        )
        return (max(low, 0.0) if is_dead_time else low), high

    def model_at(self, values: Array, experiment: int) -> Model:
        """Return the model with these values of the unknowns, at an experiment's initial state."""
        given = list(zip(self.unknowns, values.tolist()))
        model = with_values(self.model, {u.name: v for u, v in given if u.experiment is None})
        model = self.runs[experiment].experiment.started(model)
        return with_values(model, {u.name: v for u, v in given if u.experiment == experiment})

    def predictions(self, values: Array) -> Array:
        if values.tobytes() != self._last[0]:
            parts = [self._predicted(values, i) for i in range(len(self.runs))]
            self._last = values.tobytes(), np.concatenate(parts)
        return self._last[1]

    def _predicted(self, values: Array, experiment: int) -> Array:
        predictions = self.runs[experiment].predictions(self.model_at(values, experiment))
        if not np.isfinite(predictions).all():
            raise SimulationError("a measured output is not a finite number at some of its times.")
        return predictions

    def jacobian(self, values: Array, sizes: Array) -> Array:
        """Return the derivatives of the predictions, each times its unknown's size."""
        self.predictions(values)  # which gives the runs the sizes of the states
        try:
            return np.vstack([self._jacobian(values, sizes, i) for i in range(len(self.runs))])
        except SimulationError:  # as with a square root at zero, whose slope is infinite
            if not self.is_exact.any():
                raise
            self.is_exact[:] = False
            return self.jacobian(values, sizes)

    def _jacobian(self, values: Array, sizes: Array, experiment: int) -> Array:
        runs = self.runs[experiment]
        own = [j for j, each in enumerate(self.unknowns) if each.experiment in (None, experiment)]
        exact = [j for j in own if self.is_exact[j]]
        steps = np.diag(sizes)
        J = np.zeros((sum(len(s.times) for s in runs.experiment.measured.values()), len(values)))

        def initial_state(trial: Array) -> Array:
            return np.array(list(self.model_at(trial, experiment).initial.values()))

        if exact:
            directions = [u.name if u.experiment is None else None for u in self._pick(exact)]
            starts = np.array(
                [self.slope(initial_state, values, steps[j], _START_STEP) for j in exact]
            )
            model = self.model_at(values, experiment)
            J[:, exact] = runs.derivatives(model, directions, sizes[exact], starts)
            if not np.isfinite(J).all():
                raise SimulationError("a sensitivity is not a finite number.")
        for j in own:
            if j not in exact:
                J[:, j] = self.slope(lambda v: self._predicted(v, experiment), values, steps[j])
        return J

    def _pick(self, indices: list[int]) -> list[Unknown]:
        return [self.unknowns[j] for j in indices]

    def slope(
        self, function: Callable[[Array], Array], values: Array, move: Array, step: float = _STEP
    ) -> Array:
        """Return a derivative along ``move``, by a difference of second order within the bounds."""

        def is_inside(steps: int) -> bool:
            trial = values + steps * step * move
            return bool(((self.low <= trial) & (trial <= self.high)).all())

        if is_inside(1) and is_inside(-1):
            return (function(values + step * move) - function(values - step * move)) / (2 * step)
        h = step if is_inside(2) else -step
        at, near, far = (function(values + k * h * move) for k in range(3))
        return (4 * near - 3 * at - far) / (2 * h)
