"""What a run recorded, and the value of any variable or expression from that."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..codegen.expression import evaluate
from ..symbolic.closed_loop import Loop
from ..symbolic.model import Model
from ..symbolic.names import Array, Name, name_of, resolve
from ..symbolic.support.errors import ModelError
from .signals import Signal

_TIME_ROUNDING = 1e-12  # of the run's length, so that an output at 0.1 + 0.2 counts as at 0.3


class Firing(NamedTuple):
    """An event that fired: when, and the event's name or else its condition."""

    t: float
    name: str


@dataclass(frozen=True, eq=False)
class Recording:
    """``run.internal``: what plots and studies need of a run, and users must not rely on."""

    t: Array
    loop: Loop
    columns: Mapping[str, Array]  # the states and the outputs
    signals: Mapping[str, Signal]
    events: tuple[Firing, ...] = ()
    missed: tuple[str, ...] = ()  # the events whose conditions held from the start
    dt: float | None = None  # the sample time
    start: Mapping[str, float] = field(default_factory=dict)  # the states at time zero
    # Each set point before time zero, where that is not its nominal value.
    earlier_setpoints: Mapping[str, float] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        """The plant and the controller together."""
        return self.loop.model

    @property
    def names(self) -> tuple[str, ...]:
        """The states, outputs, inputs and signals."""
        return tuple(dict.fromkeys((*self.columns, *self.model.inputs, *self.signals)))

    def __contains__(self, variable: Name) -> bool:
        return name_of(variable) in (*self.model.internal.equations.names, *self.signals)

    def __getitem__(self, variable: Name | sp.Expr) -> Array:
        if isinstance(variable, str) and variable in self.columns:  # the usual case, kept quick
            return self.columns[variable]
        equations = self.model.internal.equations
        if isinstance(variable, sp.Expr) and variable not in equations.symbols.values():
            return self._evaluate(variable)
        name = resolve(variable, (*equations.names, *self.signals, "t"), "variable")
        if name in self.columns:
            return self.columns[name]
        nominal = self.model.inputs.get(name, self.model.parameters.get(name))
        if name in self.signals:
            signal = self.signals[name]
            factor = nominal if signal.relative and nominal is not None else 1.0
            return signal(self.t) * factor
        if name in equations.definitions:
            return self._evaluate(sp.Symbol(name))
        if name in equations.rates:
            raise ModelError(f"{name!r} lies inside compiled code, and was not recorded.")
        if nominal is not None:
            return np.full(len(self.t), nominal)
        return self.t  # the only name left is that of time

    def _evaluate(self, expression: sp.Expr) -> Array:
        equations = self.model.internal.equations
        values = evaluate(equations, expression, self.__getitem__, tuple(self.columns))
        return np.broadcast_to(values, self.t.shape)

    def between(self, start: float, end: float = np.inf) -> "Recording":
        """Return the part of the run from ``start`` to ``end``, both included."""
        slack = _TIME_ROUNDING * self.t[-1]
        first, last = np.searchsorted(self.t, [start - slack, end + slack])
        if last <= first:
            raise ModelError(f"the run has no output between t = {start:g} and {end:g}.")
        columns = {name: column[first:last] for name, column in self.columns.items()}
        events = tuple(each for each in self.events if start - slack <= each.t <= end + slack)
        return replace(self, t=self.t[first:last], columns=columns, events=events)
