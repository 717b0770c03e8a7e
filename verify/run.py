"""The result of a simulation, and its metrics."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from ..codegen.solver.task import Statistics
from ..symbolic.model import Model, bounds_of
from ..symbolic.names import Array, Name, name_of, number
from ..symbolic.support.charts.figure import figure_of
from ..symbolic.support.display import Block, Result, Table, count
from ..symbolic.support.errors import ModelError, warn
from . import metrics
from .plots import Panel, runs_chart
from .recording import Firing, Recording

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SETTLING_BAND = 0.02  # of the largest error: the textbook's 2 % criterion
_COARSE_INTEGRAL = 0.1  # outputs are too few if half of them change the IAE by this share
_NEGLIGIBLE_ERROR = 1e-4  # of the variable's size; a smaller error may be the integrator's noise


@dataclass(frozen=True, repr=False, eq=False)
class Run(Result):
    """The result of ``simulate``: every variable over time, with metrics and plots.

    ``run[name]`` gives any variable, or any sympy expression of them, as an array over ``run.t``.
    ``name in run`` tells whether there is such a variable.

    In the metrics, the error ``e`` is the variable less its target. They are taken over the output
    times with the trapezoidal rule, and warn if those times are too far apart.

    Attributes
    ----------
    statistics
        The integrator's work: its ``engine``, the ``steps`` that it tried, and how many of them
        were ``rejected`` or were ``stiff_steps``.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> run = sl.simulate(sl.Model({x: u - x}, inputs={u: 1}), t=10)
    >>> print(f"{run[x][-1]:.3f} {run[u - x][0]:.3f}")
    1.000 1.000
    >>> print(f"IAE {run.iae(x, 1):.2f}, settled at t = {run.settling_time(x, 1):.2f}")
    IAE 1.00, settled at t = 3.91
    >>> print(f"{run.between(1, 10).iae(x, 1):.2f}")
    0.37
    """

    internal: Recording
    statistics: Statistics

    @property
    def t(self) -> Array:
        """The output times."""
        return self.internal.t

    @property
    def model(self) -> Model:
        """The plant and the controller together."""
        return self.internal.model

    @property
    def names(self) -> tuple[str, ...]:
        """The states, outputs, inputs and signals."""
        return self.internal.names

    @property
    def events(self) -> tuple[Firing, ...]:
        """The events that fired, in order. Each has its time, ``t``, and its ``name``."""
        return self.internal.events

    def __contains__(self, variable: Name) -> bool:
        return variable in self.internal

    def __getitem__(self, variable: Name | sp.Expr) -> Array:
        return self.internal[variable]

    def between(self, start: float, end: float = np.inf) -> Run:
        """Return a part of the run, for the metrics or the plot of that part alone.

        Parameters
        ----------
        start, end
            The first and the last time, both included. The default is the end of the run.

        Raises
        ------
        ModelError
            If no output time lies between them.
        """
        return replace(self, internal=self.internal.between(start, end))

    def iae(self, name: Name, target: float | Name) -> float:
        """Return the integral of the absolute error, ``∫ |e| dt``.

        Parameters
        ----------
        name
            The variable to measure.
        target
            A number, or a variable such as a set point.
        """
        return self._integral(np.abs(self._error(name, target)))

    def ise(self, name: Name, target: float | Name) -> float:
        """Return the integral of the squared error, ``∫ e² dt``.

        Parameters
        ----------
        name
            The variable to measure.
        target
            A number, or a variable such as a set point.
        """
        return self._integral(self._error(name, target) ** 2)

    def overshoot(self, name: Name, target: float | Name) -> float:
        """Return how far the variable passes its target, as a share of the step: 0.1 is 10 %.

        For a fixed target, the step is the error at the start. For one that moves, this is the
        largest overshoot among its steps; those below a tenth of the largest are left out.

        Parameters
        ----------
        name
            The variable to measure.
        target
            A number, or a variable such as a set point.

        Raises
        ------
        ModelError
            If there is no step: the variable starts on a target that never moves.
        """
        values = self[name]
        error = self._error(name, target)
        goal = self[target] if _is_variable(target) else np.full(len(values), values[0] - error[0])
        steps = metrics.steps_of(goal, first_error=error[0])
        largest = max(abs(step.size) for step in steps)
        if largest == 0:
            raise ModelError(f"{name} starts on its target, so it has no step to overshoot.")
        if largest < metrics.SMALLEST_STEP * np.abs(error).max():
            warn(f"the error in {name} grows far beyond its step, so its overshoot says little.")
        return metrics.overshoot(values, goal, error, steps)

    def settling_time(self, name: Name, target: float | Name, band: float | None = None) -> float:
        """Return how long the error takes to stay within ``band``; infinity if it never does.

        The time counts from the start of the run. For a later step, use ``between`` first.

        Parameters
        ----------
        name
            The variable to measure.
        target
            A number, or a variable such as a set point.
        band
            The largest ``|e|`` that counts as settled, in the variable's unit. The default is 2 %
            of the largest error.
        """
        distance = np.abs(self._error(name, target))
        if band is None:
            band = SETTLING_BAND * distance.max()
        return metrics.settling_time(self.t, distance, band)

    def time_in_saturation(self, name: Name) -> float:
        """Return the time that an input spends on or beyond either of its bounds.

        Parameters
        ----------
        name
            The input. Without bounds in the model, its time is zero.
        """
        values = self[name]
        low, high = bounds_of(self.model, name_of(name))
        return self._integral((values <= low) | (values >= high))

    def effort(self, name: Name, nominal: float | None = None) -> float:
        """Return the control effort, ``∫ (u - nominal)² dt``.

        Parameters
        ----------
        name
            The input ``u``.
        nominal
            The value that costs no effort. The default is the plant's nominal input.
        """
        if nominal is None:
            nominal = self.internal.loop.plant.inputs[name]
        return self.ise(name, nominal)

    def to_dataframe(self) -> pd.DataFrame:
        """Return a pandas table with a column for each of ``names``, indexed by time."""
        import pandas as pd

        columns = {name: self[name] for name in self.names}
        return pd.DataFrame(columns, index=pd.Index(self.t, name="t"))

    def plot(
        self, names: Iterable[Panel] | None = None, against: Mapping[str, Run] | None = None
    ) -> Figure:
        """Draw variables over time, and return the matplotlib figure.

        Parameters
        ----------
        names
            A variable or an expression for each panel. A tuple shares one panel, in which a number
            draws a limit: ``("S", "S_setpoint", 80)``. The default is the plant's outputs with
            their set points, and the inputs that the controller or a signal moves.
        against
            Other runs to draw in the same panels, by label.
        """
        own_label = "designed" if self.internal.loop.controller else "no control"
        runs = {own_label: self, **(against or {})}
        return figure_of(runs_chart({label: run.internal for label, run in runs.items()}, names))

    def __blocks__(self) -> list[Block]:
        work = self.statistics
        title = f"Run of {self.model.name} to t = {self.t[-1]:g}: {count(work.steps, 'step')}"
        if work.engine == "c":
            title += f", {work.stiff_steps} of them stiff, in C"
        else:
            title += " in SciPy"
        rows = []
        for name in self.names:
            values, unit = self[name], self.model.units.get(name)
            rows.append([name, values[0], values[-1], values.min(), values.max(), unit])
        blocks: list[Block] = [Table(title, ["", "start", "end", "least", "most", "unit"], rows)]
        times: dict[str, list[float]] = {}
        for t, name in self.events:
            times.setdefault(name, []).append(t)
        if times:
            rows = [[name, len(ts), ts[0], ts[-1]] for name, ts in times.items()]
            blocks.append(Table("Events", ["", "fired", "first", "last"], rows))
        return blocks

    @cached_property
    def _weights(self) -> Array:
        return metrics.trapezoid_weights(self.t)

    def _integral(self, values: Array) -> float:
        return float(self._weights[0] @ values)

    def _error(self, name: Name, target: float | Name) -> Array:
        """Return the variable less its target, and warn if the outputs are too few to show it."""
        values = self[name]
        goal = self[target] if _is_variable(target) else number(target, "the target")
        error = values - goal
        # If half the outputs give another integral, all of them are too few as well.
        fine, coarse = self._weights @ np.abs(error)
        too_few = len(error) < 3 or abs(fine - coarse) > _COARSE_INTEGRAL * fine
        if too_few and np.abs(error).max() > _NEGLIGIBLE_ERROR * np.abs(values).max():
            warn(f"the output times are too far apart to measure {name} well. Give more in t.")
        return error


def _is_variable(target: float | Name) -> bool:
    return isinstance(target, str) or (isinstance(target, sp.Expr) and not target.is_number)
