"""What a run recorded, and the value of any variable or expression from that."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ..codegen.expression import evaluate
from ..symbolic.closed_loop import Loop
from ..symbolic.model import Model
from ..symbolic.names import Array, Name, name_of, resolve
from ..symbolic.support.errors import ModelError
from .signals import Signal


@dataclass(frozen=True, eq=False)
class Recording:
    """``run.internal``: what plots and studies need of a run, and users must not rely on."""

    t: Array
    loop: Loop
    columns: Mapping[str, Array]  # the states and the outputs
    signals: Mapping[str, Signal]

    @property
    def model(self) -> Model:
        return self.loop.model

    @property
    def names(self) -> tuple[str, ...]:
        """The states, outputs, inputs and signals."""
        return tuple(dict.fromkeys((*self.columns, *self.model.inputs, *self.signals)))

    def __contains__(self, variable: Name) -> bool:
        return name_of(variable) in (*self.model.internal.equations.names, *self.signals)

    def __getitem__(self, variable: Name | sp.Expr) -> Array:
        if isinstance(variable, str) and variable in self.columns:
            return self.columns[variable]
        eq = self.model.internal.equations
        if isinstance(variable, sp.Expr) and variable not in eq.symbols.values():
            return self._evaluate(variable)
        name = resolve(variable, (*eq.names, *self.signals, "t"), "variable")
        if name in self.columns:
            return self.columns[name]
        value = self.model.inputs.get(name, self.model.parameters.get(name))
        if signal := self.signals.get(name):
            return signal(self.t) * (value if signal.relative and value is not None else 1.0)
        if name in eq.definitions:
            return self._evaluate(sp.Symbol(name))
        if name in eq.rates:
            raise ModelError(f"{name!r} lies inside compiled code, and was not recorded.")
        return self.t if value is None else np.full(len(self.t), value)

    def _evaluate(self, expression: sp.Expr) -> Array:
        values = evaluate(
            self.model.internal.equations, expression, self.__getitem__, tuple(self.columns)
        )
        return np.broadcast_to(values, self.t.shape)

    def between(self, start: float, end: float = np.inf) -> "Recording":
        """Return the part of the run from ``start`` to ``end``, both included."""
        slack = 1e-12 * self.t[-1]
        first, last = np.searchsorted(self.t, [start - slack, end + slack])
        if last <= first:
            raise ModelError(f"the run has no output between t = {start:g} and {end:g}.")
        columns = {name: column[first:last] for name, column in self.columns.items()}
        return replace(self, t=self.t[first:last], columns=columns)
