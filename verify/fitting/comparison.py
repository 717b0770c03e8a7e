"""A model beside measurements: the residuals, their size, and the plots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...symbolic.model import Model
from ...symbolic.names import Array, Named
from ...symbolic.support.charts.chart import (
    Axis,
    Chart,
    Curve,
    Panel,
    Pen,
    Rule,
    over_time,
    with_unit,
)
from ...symbolic.support.charts.figure import figure_of
from ...symbolic.support.display import Block, Result, Table
from ..signals import Signal
from .runs import Runs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 1001
_DENSE = 300  # measurements, beyond which their markers are drawn smaller


class Trial(NamedTuple):
    """One experiment, and the model as it starts there."""

    runs: Runs
    model: Model


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Result):
    """How well a model predicts measurements. It is the result of ``Fit.validate``.

    Attributes
    ----------
    residuals : tuple of mapping
        For each experiment, the measured values less the model's, as a Signal by name.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> c, k = sp.symbols("c k")
    >>> decay = sl.Model({c: -k * c}, parameters={k: 0.5}, initial={c: 10})
    >>> found = sl.fit(decay, {c: sl.Signal([1, 2, 3], [7.5, 5.4, 4.1])}, k)
    >>> round(found.validate({c: sl.Signal([5, 8], [2.2, 0.9])}).rms[c], 2)
    0.03
    """

    residuals: tuple[Named[Signal], ...]
    _trials: tuple[Trial, ...]

    @property
    def rms(self) -> Named[float]:
        """The root mean square of each measured variable's residuals, over all experiments."""
        found = {name: float(np.sqrt(np.mean(e**2))) for name, (_, e) in self._pooled().items()}
        return Named(found, "measurement")

    @property
    def r_squared(self) -> Named[float]:
        """The share of each variable's variance that the model explains. NaN if it is constant."""
        pooled = self._pooled().items()
        found = {
            k: float(1 - np.mean(e**2) / y.var()) if y.var() else np.nan for k, (y, e) in pooled
        }
        return Named(found, "measurement")

    def plot(self) -> Figure:
        """Plot each measurement with the model's response.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each measured variable, with a colour for each experiment.
        """
        return figure_of(self._chart(residuals=False))

    def plot_residuals(self) -> Figure:
        """Plot the measured values less the model's. They should look like noise.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each measured variable, with a colour for each experiment.
        """
        return figure_of(self._chart(residuals=True))

    def _pooled(self) -> dict[str, tuple[Array, Array]]:
        """Return each variable's measured values and residuals."""
        parts: dict[str, list[Array]] = {}
        for trial, residuals in zip(self._trials, self.residuals):
            for name, signal in trial.runs.experiment.measured.items():
                parts.setdefault(name, []).append(np.array([signal.values, residuals[name].values]))
        return {name: tuple(np.hstack(each)) for name, each in parts.items()}

    def _chart(self, residuals: bool) -> Chart:
        model = self._trials[0].model
        rules = [Rule(0, Pen("k", size=0.8))] if residuals else []
        panels = {
            name: Panel(y=Axis(with_unit(name, model.units.get(name)), rules=rules))
            for name in self.rms
        }
        legend, is_alone = {}, len(self._trials) == 1
        for i, (runs, started) in enumerate(self._trials):
            shown = self.residuals[i] if residuals else runs.experiment.measured
            times = np.linspace(0, runs.experiment.times[-1], _CURVE_POINTS)
            times = np.union1d(times, runs.experiment.times)
            curves = {} if residuals else runs.curves(started, times)
            for name, signal in shown.items():
                dots = Pen(f"C{i}", ".", 2 if len(signal.times) > _DENSE else 6, opacity=0.6)
                panels[name].curves.append(Curve(signal.times, signal.values, dots))
                legend["measured" if is_alone else f"experiment {i + 1}"] = dots
                if curves:
                    line = Pen("k" if is_alone else f"C{i}", size=1)
                    panels[name].curves.append(Curve(times, curves[name], line))
                    legend |= {"model": line} if is_alone else {}
        return over_time(list(panels.values()), model.time_unit, legend)

    def __blocks__(self) -> list[Block]:
        units, rms, explained = self._trials[0].model.units, self.rms, self.r_squared
        rows = [
            [name, len(e), rms[name], e.mean(), units.get(name), explained[name]]
            for name, (_, e) in self._pooled().items()
        ]
        return [Table("Residuals", ["name", "values", "rms", "mean", "unit", "R²"], rows, digits=4)]


def chart_of(compared: Validation, residuals: bool) -> Chart:
    """Return the chart of the measurements beside the model, or that of the residuals."""
    return compared._chart(residuals)  # noqa: SLF001


def residuals_of(trials: list[Trial]) -> tuple[Named[Signal], ...]:
    found = []
    for runs, model in trials:
        measured = runs.experiment.measured
        ends = np.cumsum([len(signal.times) for signal in measured.values()])
        predictions = np.split(runs.predictions(model), ends[:-1])
        signals = {
            k: Signal(s.times, s.values - y) for (k, s), y in zip(measured.items(), predictions)
        }
        found.append(Named(signals, "measurement"))
    return tuple(found)
