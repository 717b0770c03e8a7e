"""The result of a simulation, and its metrics."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import sympy as sp

from ..codegen.expression import evaluate
from ..codegen.solver.task import Statistics
from ..symbolic.closed_loop import Loop
from ..symbolic.model import Model
from ..symbolic.names import Array, Name, name_of, number, resolve
from ..symbolic.support.display import Block, Result, Table, count
from ..symbolic.support.errors import ModelError, warn
from .signals import Signal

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

    t: Array
    model: Model  # plant and controller together
    statistics: Statistics
    _columns: Mapping[str, Array]
    _signals: Mapping[str, Signal]
    _loop: Loop

    @property
    def names(self) -> tuple[str, ...]:
        """The states, outputs, inputs and signals."""
        return tuple(dict.fromkeys((*self._columns, *self.model.inputs, *self._signals)))

    def __contains__(self, variable: Name) -> bool:
        return name_of(variable) in (*self.model._equations.names, *self._signals)

    def __getitem__(self, variable: Name | sp.Expr) -> Array:
        if isinstance(variable, str) and variable in self._columns:
            return self._columns[variable]
        eq = self.model._equations
        if isinstance(variable, sp.Expr) and variable not in eq.symbols.values():
            return self._evaluate(variable)
        name = resolve(variable, (*eq.names, *self._signals, "t"), "variable")
        if name in self._columns:
            return self._columns[name]
        value = self.model.inputs.get(name, self.model.parameters.get(name))
        if signal := self._signals.get(name):
            return signal(self.t) * (value if signal.relative and value is not None else 1.0)
        if name in eq.definitions:
            return self._evaluate(sp.Symbol(name))
        if name in eq.rates:
            raise ModelError(f"{name!r} lies inside compiled code, and was not recorded.")
        return self.t if value is None else np.full(len(self.t), value)

    def _evaluate(self, expression: sp.Expr) -> Array:
        values = evaluate(self.model._equations, expression, self.__getitem__, tuple(self._columns))
        return np.broadcast_to(values, self.t.shape)

    def between(self, start: float, end: float = np.inf) -> "Run":
        """Return the part of the run from ``start`` to ``end``, both included."""
        slack = 1e-12 * self.t[-1]
        first, last = np.searchsorted(self.t, [start - slack, end + slack])
        if last <= first:
            raise ModelError(f"the run has no output between t = {start:g} and {end:g}.")
        columns = {name: column[first:last] for name, column in self._columns.items()}
        return replace(self, t=self.t[first:last], _columns=columns)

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
        values, (low, high) = self[name], self.model._range(name_of(name))
        return float(self._weights[0] @ ((values <= low) | (values >= high)))

    def effort(self, name: Name, nominal: float | None = None) -> float:
        """Return ``∫ (u - nominal)² dt``. The default is the plant's nominal input."""
        return self.ise(name, self._loop.plant.inputs[name] if nominal is None else nominal)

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
        from .plots import plot_runs

        return plot_runs(
            {"designed" if self._loop.controller else "no control": self, **(against or {})}, names
        )

    def _blocks(self) -> list[Block]:
        s = self.statistics
        title = f"Run of {self.model.name} to t = {self.t[-1]:g}: {count(s.steps, 'step')}" + (
            f", {s.stiff_steps} of them stiff, in C" if s.engine == "c" else " in SciPy"
        )
        columns = {name: self[name] for name in self.names}
        rows = [
            [k, v[0], v[-1], v.min(), v.max(), self.model.units.get(k)] for k, v in columns.items()
        ]
        return [Table(title, ["", "start", "end", "least", "most", "unit"], rows)]
