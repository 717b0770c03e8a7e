"""From a certified design, the search for one that recovers sooner from a given start.

It lets the inputs follow one another through H, and corrects the observer's slowest mode from the
readings. Both are climbed on the linear model. The nonlinear plant then has the last word.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...codegen.solver.driver import integrate
from ...codegen.solver.program import program
from ...codegen.solver.task import Task
from ...symbolic.join import join
from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError
from ..analysis.linear import Linear
from ..estimation.reduced_observer import ReducedObserver, reduced_observer, typical_sizes
from .certificate import joint_dynamics, outward_rates
from .feedback import Spectrum

# Recovery is the mean time to settle within each of these shares of the start's largest relative
# deviation. With one band, a design could win by a peak that just stays within it.
_BANDS = np.geomspace(1 / 2, 1 / 10, 6)
_TIMES = np.linspace(0, 1, 301)[1:] ** 2  # shares of the time that is watched
_WATCHED = 10  # time constants of the first design's slowest pole

# The climb. A step changes some of the unknowns, and its size follows the share of successes.
_STEPS = 600
_CHANGED_SHARE = 0.3
_FIRST_SPREAD, _LEAST_SPREAD, _MOST_SPREAD = 0.2, 0.02, 0.5
_GROWTH, _SHRINKING = 1.5, 0.95
_MOST_SPEED_UP = 2  # of the fastest input; more would need a shorter sample time
_LEAST_OBSERVER_SPEED = 0.8  # of its first; other starts should not pay much for this one
_SPARE = 1e-3  # of each face's own rate, so that the linear program has room to confirm it
_KEPT = (1.0, 0.5, 0.25)  # the designs that were best at these shares of the way are simulated


class Parts(NamedTuple):
    """What makes a design, for a given choice of the eigenvalues that move."""

    H: Array
    observer: ReducedObserver | None


@dataclass(frozen=True)
class Recovery:
    """The start, and a certified design whose box holds it."""

    spectrum: Spectrum
    chosen: tuple[int, ...]
    first: Parts
    room: Array  # how far each input may rise and fall
    degree: float
    start: Array
    error_box: Callable[[Array, Array], Array]  # its half-widths, from ``joint_dynamics``

    @property
    def plant(self) -> Linear:
        return self.spectrum.system

    @cached_property
    def times(self) -> Array:
        A, _ = self._loop(self.spectrum.gain(self.chosen, self.first.H), self.first.observer)
        return _TIMES * _WATCHED / -np.linalg.eigvals(A).real.max()

    def quicker(self) -> list[Parts]:
        """Return some designs that recover sooner on the linear model, the quickest first."""
        random, m = np.random.default_rng(0), len(self.first.H)
        best = np.zeros(m * m + len(self.plant.outputs) * self._corrections.any())
        time, spread, found = self._on_linear_model(self.first), _FIRST_SPREAD, []
        for _ in range(_STEPS):
            is_changed = random.random(len(best)) < max(_CHANGED_SHARE, 1 / len(best))
            trial = best + spread * random.normal(size=len(best)) * is_changed
            try:
                parts = self._parts(trial)
                sooner = self._on_linear_model(parts) if self._is_allowed(parts) else np.inf
            except (DesignError, np.linalg.LinAlgError):
                sooner = np.inf
            if sooner < time:
                best, time, spread = trial, sooner, min(_GROWTH * spread, _MOST_SPREAD)
                found.append(parts)
            else:
                spread = max(_SHRINKING * spread, _LEAST_SPREAD)
        kept = dict.fromkeys(int(share * (len(found) - 1)) for share in _KEPT)
        return [found[i] for i in kept] if found else []

    def on_plant(self, controller: Model) -> float:
        """Return the recovery on the nonlinear plant, or infinity if an input meets its limit."""
        plant = self.plant
        loop = join(plant.plant, controller)
        code = program(loop.internal.equations, (), None)
        centre = plant.nominal(plant.states)
        initial = loop.initial.by_name | dict(zip(plant.states, centre + self.start))
        x0 = np.array([[initial[name] for name in code.states]])
        values = np.array([[*loop.inputs.values(), *loop.parameters.values()]])
        task = Task(code, 0.0, self.times, bounds=loop.bounds.by_name)
        outcome = next(integrate(task, x0, values))
        if outcome.error:
            return np.inf
        run = dict(zip(code.columns, outcome.table.T))
        for name in plant.inputs:
            low, high = plant.limits(name)
            if run[name].min() <= low or run[name].max() >= high:
                return np.inf
        return self._settling(np.array([run[name] for name in plant.states]) - centre[:, None])

    @cached_property
    def _corrections(self) -> Array:
        """For each output, what a unit of correction takes from the first row of T."""
        plant, observer = self.plant, self.first.observer
        if observer is None or not len(observer.D):
            return np.zeros(0)
        readings = plant.C / (np.abs(plant.C) @ typical_sizes(plant))[:, None]
        # A unit moves the slowest pole by up to its own size.
        seen = np.linalg.norm(readings @ plant.A @ observer.P[:, 0])
        return readings * (abs(observer.D[0, 0]) / seen if seen else 0.0)

    def _parts(self, unknowns: Array) -> Parts:
        """Return the design: H's speeds by their logarithms, its links, and the correction."""
        H, observer = self.first
        links, correction = np.split(unknowns, [H.size])
        links = links.reshape(H.shape)
        speeds = -H.diagonal() * np.exp(links.diagonal())
        # An input without a limit keeps to itself, since nothing bounds what it would pass on.
        spans = np.nan_to_num(self.room.min(axis=0), posinf=np.nan, nan=np.nan)
        shares = np.nan_to_num(links * spans[:, None] / spans)
        np.fill_diagonal(shares, -1.0)
        if observer and correction.any():
            T = observer.T.copy()
            T[0] -= correction @ self._corrections
            observer = reduced_observer(self.plant, T=T, modal=True)
        return Parts(speeds[:, None] * shares, observer)

    def _is_allowed(self, parts: Parts) -> bool:
        """Whether the design keeps its degree of stability, and has a box that holds the start."""
        H, observer = parts
        if np.linalg.eigvals(H).real.max() > -self.degree:
            return False
        if H.diagonal().min() < _MOST_SPEED_UP * self.first.H.min():
            return False
        if observer and self.first.observer and len(observer.D):
            slowest = self.first.observer.poles.real.max()
            if observer.poles.real.max() > _LEAST_OBSERVER_SPEED * slowest:
                return False
        M, start_map = joint_dynamics(self.spectrum.gain(self.chosen, H), H, observer)
        errors = self.error_box(M, start_map)
        box, m = np.c_[self.room, [errors, errors]], len(H)
        rates = outward_rates(M + _SPARE * np.diag(np.abs(M.diagonal())) / 2, box)
        at_start = start_map[:m] @ self.start * (1 + _SPARE)
        return bool((rates <= 0).all() and (np.array([at_start, -at_start]) <= self.room).all())

    def _loop(self, F: Array, observer: ReducedObserver | None) -> tuple[Array, Array]:
        """Return the matrix of the states and the observer's errors, and their start."""
        A, B = self.plant.A, self.plant.B
        if observer is None:
            return A + B @ F, self.start
        zeros = np.zeros(observer.T.shape)
        whole = np.block([[A + B @ F, B @ F @ observer.P], [zeros, observer.D]])
        return whole, np.r_[self.start, -observer.T @ self.start]

    @np.errstate(all="ignore")
    def _on_linear_model(self, parts: Parts) -> float:
        A, start = self._loop(self.spectrum.gain(self.chosen, parts.H), parts.observer)
        poles, modes = np.linalg.eig(A)
        shares = modes[: len(self.start)] * np.linalg.solve(modes, start)
        return self._settling((shares @ np.exp(poles[:, None] * self.times)).real)

    def _settling(self, deviations: Array) -> float:
        """Return the mean time after which all states stay within each band."""
        sizes = typical_sizes(self.plant)
        largest = np.abs(deviations / sizes[:, None]).max(axis=0) / np.abs(self.start / sizes).max()
        still_to_come = np.maximum.accumulate(largest[::-1])  # from the end backwards
        if not still_to_come[0] <= _BANDS[-1]:
            return np.inf
        return float(np.interp(_BANDS, still_to_come, self.times[::-1]).mean())
