"""An operating point: an equilibrium with its exact linearisation and its evidence."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from ..codegen.expression import evaluate
from ..codegen.numeric import TIE, evaluator, pack
from ..symbolic.check import Check
from ..symbolic.closed_form import closed_forms
from ..symbolic.display import Block, Result, Table, count, figure, figures
from ..symbolic.errors import DesignError
from ..symbolic.model import Model
from ..symbolic.names import Array, Name, Named, listing, names_of, resolve
from .balance import TOLERANCE
from .spectra import sorted_poles


@dataclass(frozen=True, repr=False, eq=False)
class OperatingPoint(Result):
    """An equilibrium. ``op[name]`` gives any state, input, output or parameter there.

    ``model`` is the plant with this point as its initial state and nominal inputs. ``residual``
    is the largest imbalance of an equation, as a share of the size of its terms.
    """

    model: Model
    residual: float
    inputs: tuple[str, ...]  # those that a design may move
    outputs: tuple[str, ...]  # those that a design may measure
    _conserved: int
    _fixed: tuple[str, ...]
    _free: tuple[str, ...]

    @cached_property
    def x(self) -> Array:
        return np.array([*self.model.initial.values()])

    @cached_property
    def u(self) -> Array:
        return np.array([self.model.inputs[name] for name in self.inputs])

    @cached_property
    def y(self) -> Array:
        return np.array([self.values[name] for name in self.outputs])

    @cached_property
    def values(self) -> Named[float]:
        """The states, inputs and outputs by name."""
        model = self.model
        outputs = evaluator(model).values(self.x, pack(model)).value[len(self.x) :]
        return Named(
            {**dict(zip(model.initial, self.x.tolist())), **model.inputs._items}
            | dict(zip(model._equations.outputs, outputs.tolist())),
            "state, input or output",
        )

    def __getitem__(self, variable: Name) -> float:
        if variable in self.values:
            return self.values[variable]
        name = resolve(variable, self.model._equations.names, "variable")
        return self.evaluate(sp.Symbol(name))

    def evaluate(self, expression: sp.Expr) -> float:
        """Return the value here of any expression in the plant's variables."""
        values = self.model._values()
        return float(evaluate(self.model._equations, expression, lambda k: values.get(k, 0.0)))

    def _moved(self, values: dict[str, float]) -> "OperatingPoint":
        """Return a point beside this one, to evaluate at. It is no equilibrium."""
        return replace(self, model=self.model._with_values(values))

    def using(
        self, inputs: Iterable[Name] | None = None, outputs: Iterable[Name] | None = None
    ) -> "OperatingPoint":
        """Return this point for designs that move only these inputs, or measure only these."""
        eq = self.model._equations
        moved = [resolve(k, eq.inputs, "input") for k in names_of(inputs)]
        known = (*eq.outputs, *eq.states)
        measured = [resolve(k, known, "output or state") for k in names_of(outputs)]
        return replace(
            self,
            inputs=self.inputs if inputs is None else tuple(dict.fromkeys(moved)),
            outputs=self.outputs if outputs is None else tuple(dict.fromkeys(measured)),
        )

    @cached_property
    def _slopes(self) -> Array:
        return evaluator(self.model).slopes(self.x, pack(self.model, tie=TIE))

    def _matrices(self) -> tuple[Array, Array, Array, Array]:
        return self._blocks_of(self._slopes, 1.0)

    def _blocks_of(self, slopes: Array, own: float) -> tuple[Array, Array, Array, Array]:
        """Pick A, B, C, D. ``own`` is the slope of a measured state in itself."""
        eq, n = self.model._equations, len(self.model.initial)
        J = slopes[:, : n + len(eq.inputs)]
        if (self.inputs, self.outputs) != (eq.inputs, eq.outputs):
            rows = [*range(n), *(n + (*eq.outputs, *eq.states).index(k) for k in self.outputs)]
            columns = [*range(n), *(n + eq.inputs.index(k) for k in self.inputs)]
            J = np.vstack([J, own * np.eye(n, J.shape[1])])[np.ix_(rows, columns)]
        if not np.isfinite(J).all():
            i, j = np.argwhere(~np.isfinite(J))[0]
            row, column = (*eq.states, *self.outputs)[i], (*eq.states, *self.inputs)[j]
            raise DesignError(
                f"the equation of {row!r} has no finite slope in {column!r} at {column} = "
                f"{self[column]:g}, so there is no linearisation. Choose another point."
            )
        return J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:]

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues of A, fastest first. A state with an infinite slope is left out."""
        A = self._slopes[: len(self.x), : len(self.x)]
        smooth = np.isfinite(A).all(axis=0)
        return sorted_poles(A[np.ix_(smooth, smooth)])

    @cached_property
    def stable(self) -> bool:
        """Whether every pole, apart from those of conserved quantities, is clearly left of 0.

        On a kink, these are the poles of the mean slopes, which do not settle the matter.
        """
        n = len(self.x)
        if not self._decays(self.poles) or np.isposinf(self._slopes[:n].diagonal()).any():
            return False
        if self.kinks or not np.isfinite(self._slopes).all():
            return True
        # At a double root the slow pole is made by rounding, and changes sign just beside it.
        beside = self.x * (1 + np.array([[1e-7], [-1e-7]]))
        slopes = evaluator(self.model).slopes(beside, np.tile(pack(self.model), (2, 1)))
        finite = (A for A in slopes[:, :n, :n] if np.isfinite(A).all())
        return bool(self._conserved) or all(self._decays(sorted_poles(A)) for A in finite)

    def _decays(self, poles: Array) -> bool:
        poles = poles[np.argsort(np.abs(poles))][self._conserved :]
        return bool((poles.real < -1e-14 * np.abs(poles).max(initial=0.0)).all())

    @cached_property
    def kinks(self) -> tuple[str, ...]:
        """The kinks and jumps that the point lies on. There, a slope is the mean of both sides."""
        return evaluator(self.model).kinks(self.x, pack(self.model))

    @cached_property
    def closed_form(self) -> Named[sp.Expr] | None:
        """The states in terms of inputs and parameters, if sympy finds them within seconds."""
        values = self.model._values()
        for root in closed_forms(self.model._equations):
            at = [complex(e.evalf(subs={s: values[s.name] for s in e.free_symbols})) for e in root]
            if np.allclose(at, self.x, rtol=1e-7, atol=1e-12 * np.abs(self.x).max()):
                written = map(self.model._equations.as_written, root)
                return Named(zip(self.model.initial, written), "state")
        return None

    @property
    def checks(self) -> tuple[Check, ...]:
        return (Check.at_most("equilibrium residual", self.residual, TOLERANCE),)

    def _kink_note(self) -> str:
        return (
            f"the point lies on {count(len(self.kinks), 'kink')}: {listing(self.kinks, 4)}. No "
            "slope is exact there; a kink gets the mean of its sides, a jump the side in force."
        )

    def _blocks(self) -> list[Block]:
        model = self.model
        roles = dict.fromkeys(model.initial, "state") | dict.fromkeys(model.inputs, "input")
        rows = [[k, v, model.units.get(k), roles.get(k, "output")] for k, v in self.values.items()]
        title = (
            f"{'Stable' if self.stable else 'Not stable'}: equilibrium of {model.name}, "
            f"residual {figure(self.residual, 2)}"
        )
        return [
            Table(title, ["", "value", "unit", "role"], rows),
            f"Poles, slowest first: {figures(self.poles[::-1])}",
            *([f"Note: {self._kink_note()}"] if self.kinks else []),
        ]
