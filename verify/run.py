"""The result of a simulation, and its metrics."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import sympy as sp

from ..codegen.solver.task import Statistics
from ..symbolic.model import Model, bounds_of
from ..symbolic.names import Array, Name, name_of, number
from ..symbolic.support.display import Block, Result, Table, count
from ..symbolic.support.errors import ModelError, warn
from .plots import plot_runs
from .recording import Recording

if TYPE_CHECKING:
    import pandas as pd

_SMALLEST_STEP = 0.1  # of the largest; a smaller one is a leftover or noise
_ABRUPT = 10  # a change of slope by this factor parts a jump from the drift beside it


def _is_variable(target: Any) -> bool:
    return isinstance(target, str) or (isinstance(target, sp.Expr) and not target.is_number)


class _Move(NamedTuple):
    """A jump or a ramp of a target, whose new values are those from ``first`` up to ``end``."""

    first: int
    end: int
    size: float

    @property
    def is_jump(self) -> bool:
        return self.end - self.first == 1


def _moves(goal: Array) -> list[_Move]:
    change = np.diff(goal)
    before, after = np.r_[0, change], np.r_[change, 0]
    least, most = np.sort(np.abs([before, after]), axis=0)
    edges = np.flatnonzero((np.sign(before) != np.sign(after)) | (most > _ABRUPT * least)).tolist()
    return [_Move(a + 1, b + 1, goal[b] - goal[a]) for a, b in pairwise(edges) if change[a]]


@dataclass(frozen=True, repr=False, eq=False)
class Run(Result):
    """``run[name]`` gives any variable, or any expression of them, at the times ``run.t``.

    Metrics are taken over those times, with the trapezoidal rule. A ``target`` is a number, or
    the name of a variable such as a set point.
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

    def __contains__(self, variable: Name) -> bool:
        return variable in self.internal

    def __getitem__(self, variable: Name | sp.Expr) -> Array:
        return self.internal[variable]

    def between(self, start: float, end: float = np.inf) -> "Run":
        """Return the part of the run from ``start`` to ``end``, both included."""
        return replace(self, internal=self.internal.between(start, end))

    @cached_property
    def _weights(self) -> Array:
        """The trapezoidal rule on all outputs, and on every second one."""
        weights, half = np.zeros((2, len(self.t))), np.diff(self.t) / 2
        weights[0, 1:] = half
        weights[0, :-1] += half
        weights[1] = weights[0]
        weights[1, 1:-1:2] = 0
        weights[1, :-2:2] += half[1::2]
        weights[1, 2::2] += half[:-1:2]
        return weights

    def _error(self, name: Name, target: float | Name) -> Array:
        values = self[name]
        error = values - (self[target] if _is_variable(target) else number(target, "the target"))
        # If half the outputs give another integral, all of them are too few as well.
        fine, coarse = self._weights @ np.abs(error)
        rough = len(error) < 3 or abs(fine - coarse) > 0.1 * fine
        if rough and np.abs(error).max() > 1e-4 * np.abs(values).max():
            warn(f"the output times are too far apart to measure {name} well. Give more in t.")
        return error

    def iae(self, name: Name, target: float | Name) -> float:
        """Return ``∫ |e| dt``."""
        return float(self._weights[0] @ np.abs(self._error(name, target)))

    def ise(self, name: Name, target: float | Name) -> float:
        """Return ``∫ e² dt``."""
        return float(self._weights[0] @ self._error(name, target) ** 2)

    def overshoot(self, name: Name, target: float | Name) -> float:
        """Return how far the variable passes its target, as a share of the step.

        For a fixed target, the step is the error at the start. For one that moves, this is the
        largest overshoot among its steps; those below a tenth of the largest are left out.
        """
        values = self[name]
        error = self._error(name, target)
        goal = self[target] if _is_variable(target) else np.full(len(values), values[0] - error[0])
        moves = [_Move(0, 1, -error[0]), *_moves(goal)]
        largest = max(abs(move.size) for move in moves)
        if largest == 0:
            raise ModelError(f"{name} starts on its target, so it has no step to overshoot.")
        if largest < _SMALLEST_STEP * np.abs(error).max():
            warn(f"the error in {name} grows far beyond its step, so its overshoot says little.")

        # A jump is followed until the next jump, and a ramp until the next move of either kind.
        shares, next_jump, next_move = [0.0], len(values), len(values)
        for move in reversed(moves):
            if abs(move.size) < _SMALLEST_STEP * largest:
                continue
            during = values[move.first : move.end] - goal[move.end - 1]
            afterwards = error[move.end : next_jump if move.is_jump else next_move]
            shares.append(np.max(np.r_[during, afterwards] / move.size))
            next_move = move.first
            if move.is_jump:
                next_jump = move.first
        return float(np.max(shares))

    def settling_time(self, name: Name, target: float | Name, band: float | None = None) -> float:
        """Return how long the error takes to stay within ``band``; infinity if it never does.

        The band is in the variable's unit. The default is 2 % of the largest error.
        """
        error = np.abs(self._error(name, target))
        band = 0.02 * error.max() if band is None else band
        outside = np.flatnonzero(~(error <= band))
        if not len(outside):
            return 0.0
        i = outside[-1]
        if i == len(error) - 1:
            return np.inf
        share = (error[i] - band) / (error[i] - error[i + 1])
        return float(self.t[i] + share * (self.t[i + 1] - self.t[i]) - self.t[0])

    def time_in_saturation(self, name: Name) -> float:
        """Return the time that an input spends on either of its bounds."""
        values, (low, high) = self[name], bounds_of(self.model, name_of(name))
        return float(self._weights[0] @ ((values <= low) | (values >= high)))

    def effort(self, name: Name, nominal: float | None = None) -> float:
        """Return ``∫ (u - nominal)² dt``. The default is the plant's nominal input."""
        return self.ise(name, self.internal.loop.plant.inputs[name] if nominal is None else nominal)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a column for each of ``names``, indexed by time."""
        import pandas as pd

        return pd.DataFrame({k: self[k] for k in self.names}, index=pd.Index(self.t, name="t"))

    def plot(
        self, names: Iterable[Any] | None = None, against: "Mapping[str, Run] | None" = None
    ) -> Any:
        """Draw a panel for each name, or for each tuple of names, and return the figure.

        The default is the plant's outputs and inputs. ``against`` adds other runs, by label.
        """
        own = "designed" if self.internal.loop.controller else "no control"
        runs = {own: self, **(against or {})}
        return plot_runs({label: run.internal for label, run in runs.items()}, names)

    def __blocks__(self) -> list[Block]:
        s = self.statistics
        title = f"Run of {self.model.name} to t = {self.t[-1]:g}: {count(s.steps, 'step')}" + (
            f", {s.stiff_steps} of them stiff, in C" if s.engine == "c" else " in SciPy"
        )
        columns = {name: self[name] for name in self.names}
        rows = [
            [k, v[0], v[-1], v.min(), v.max(), self.model.units.get(k)] for k, v in columns.items()
        ]
        return [Table(title, ["", "start", "end", "least", "most", "unit"], rows)]
