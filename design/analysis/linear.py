"""The linear system that a design works on: matrices, names, and the point that they belong to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from ...codegen.graph.hold import hold_integral
from ...symbolic.equations import DEAD_TIME
from ...symbolic.model import Model, bounds_of, replaced
from ...symbolic.names import Array, positive, unused_name
from ...symbolic.support.checks import Check
from ...symbolic.support.errors import DesignError
from ..steady_state.operating_point import OperatingPoint, refuse_running
from ..steady_state.solution import Solution

if TYPE_CHECKING:
    import control


_SAME_SAMPLE_TIME = 1e-9  # relative; 0.3 and 3 * 0.1 are one sample time
_SMALLEST_POLE = 1e-300  # keeps the logarithm of a pole at z = 0 finite


@dataclass(frozen=True, eq=False)
class Linear:
    """``x' = A x + B u``, ``y = C x + D u`` in deviations; with ``dt``, ``x⁺`` for ``x'``."""

    A: Array
    B: Array
    C: Array
    D: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    point: OperatingPoint | None = None  # what the variables deviate from, if that is known
    dt: float | None = None
    # Where the inputs and outputs deviate from, if the states are no longer the plant's.
    reduced_from: OperatingPoint | None = None
    disturbances: tuple[
        str, ...
    ] = ()  # the last inputs of a reduced system, which no design may move
    delay_states: tuple[str, ...] = ()  # the last states, which stand for the plant's dead times
    pade_order: int | None = None  # if the user chose one
    pade_checks: tuple[Check, ...] = ()
    has_shift_registers: bool = False  # its delay states are past samples, not a Padé model's
    # What a design was given in place of the plant's own, by input.
    own_limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    own_rate_limits: Mapping[str, tuple[float, float] | None] = field(default_factory=dict)

    @property
    def plant_states(self) -> tuple[str, ...]:
        """The states that do not stand for dead times."""
        return tuple(name for name in self.states if name not in self.delay_states)

    def nominal(self, names: Sequence[str]) -> Array:
        """Return the variables' values at the operating point, or zeros if there is none."""
        return np.array([self.point.values.get(k, 0.0) if self.point else 0.0 for k in names])

    def limits(self, name: str) -> tuple[float, float]:
        """Return a variable's declared bounds, which are infinite if there are none."""
        if name in self.own_limits:
            return self.own_limits[name]
        return bounds_of(self.point.model, name) if self.point else (-np.inf, np.inf)

    def rate_limits(self, name: str) -> tuple[float, float] | None:
        """Return an input's lowest and highest rate of change, if it has such limits."""
        if name in self.own_rate_limits:
            return self.own_rate_limits[name]
        return self.point.model.rate_limits.by_name.get(name) if self.point else None

    @property
    def dual(self) -> "Linear":
        """The transposed system. An observer's gain is the transpose of a feedback gain for it."""
        return replace(
            self,
            A=self.A.T,
            B=self.C.T,
            C=self.B.T,
            D=self.D.T,
            inputs=self.outputs,
            outputs=self.inputs,
        )

    def sampled(self, dt: float | None) -> "Linear":
        """Return the system discretised with a zero-order hold, or unchanged if ``dt`` is None."""
        if dt is None:
            return self
        dt = positive(dt, "dt")
        if self.dt is not None:
            if not np.isclose(dt, self.dt, rtol=_SAME_SAMPLE_TIME, atol=0):
                raise DesignError(f"the system is sampled at {self.dt:g}, not at dt = {dt:g}.")
            return self
        n = len(self.A)
        hold = hold_integral(self.A, dt)
        return replace(self, A=np.eye(n) + hold @ self.A, B=hold @ self.B, dt=dt)

    def growth(self, poles: Array) -> Array:
        """Return each pole's rate of growth per unit of time."""
        if self.dt:
            return np.log(np.maximum(np.abs(poles), _SMALLEST_POLE)) / self.dt
        return np.real(poles)

    def for_feedback(self, method: str) -> "Linear":
        """Return the system, or refuse ``method`` if a state is not at rest, as a totaliser is not.

        Feedback of every state would bring that one to rest too, away from the operating point.
        """
        if self.point:
            refuse_running(self.point, method, self.states)
        return self

    def continuous(self, method: str) -> "Linear":
        """Return the system, or refuse ``method`` if the system is sampled."""
        if self.dt:
            raise DesignError(f"{method} needs a continuous system; this one is sampled.")
        return self

    def undelayed(self, method: str) -> "Linear":
        """Return the system, or refuse ``method``, whose promise a Padé model would not keep."""
        if self.point and (self.delay_states or self.pade_checks):
            advice = "Use lqr or place with kalman or observer, or use pi."
            self.point.model.internal.equations.refuse(method, DEAD_TIME, advice=advice)
        return self

    def without_modes(self) -> "Linear":
        """Return the system without the states that only events change, which no input can."""
        modes = self.point.model.internal.equations.modes if self.point else ()
        if not modes:
            return self
        kept = [i for i, name in enumerate(self.states) if name not in modes]
        states = tuple(self.states[i] for i in kept)
        A = self.A[np.ix_(kept, kept)]
        return replace(self, A=A, B=self.B[kept], C=self.C[:, kept], states=states)

    @cached_property
    def plant(self) -> Model:
        """The nonlinear plant at the point or, failing that, the matrices as a Model."""
        if self.point:
            return self.point.model
        return self._as_model(None)

    def _as_model(self, around: OperatingPoint | None) -> Model:
        """Return the matrices as a Model, whose inputs and outputs rest at those of ``around``."""
        rest = {k: around[k] if around else 0 for k in (*self.inputs, *self.outputs)}
        x = sp.Matrix(len(self.states), 1, [*map(sp.Symbol, self.states)])
        u = sp.Matrix(len(self.inputs), 1, [sp.Symbol(k) - rest[k] for k in self.inputs])
        rates = sp.Matrix(self.A) * x + sp.Matrix(self.B) * u
        y = sp.Matrix(self.C) * x + sp.Matrix(self.D) * u
        outputs = {}
        for name, deviation in zip(self.outputs, y):
            if name in self.states or name in self.inputs:  # measured as it is
                outputs[name] = sp.Symbol(name)
            else:
                outputs[name] = rest[name] + deviation
        inputs = {name: rest[name] for name in self.inputs if name not in self.disturbances}
        parameters = {name: rest[name] for name in self.disturbances}
        equations = dict(zip(self.states, rates))
        if self.dt:
            return Model(
                updates=equations, inputs=inputs, parameters=parameters, outputs=outputs, dt=self.dt
            )
        return Model(equations, inputs, parameters, outputs=outputs)

    @cached_property
    def with_own_point(self) -> "Linear":
        """A reduced system as a plant at rest, so that its controllers fit the whole plant."""
        if self.reduced_from is None or self.point:
            return self
        whole = self.reduced_from.model
        signals = {*self.inputs, *self.outputs}
        model = self._as_model(self.reduced_from)
        inherited = {}
        for group in ("bounds", "rate_limits", "units", "descriptions"):
            of_signals = {k: v for k, v in getattr(whole, group).items() if k in signals}
            if group == "rate_limits":
                of_signals = {k: v for k, v in of_signals.items() if k in model.inputs}
            inherited[group] = getattr(model, group) | of_signals
        model = replaced(model, name=whole.name, time_unit=whole.time_unit, **inherited)
        moved = tuple(model.inputs)
        point = OperatingPoint(Solution(model), residual=0.0, inputs=moved, outputs=self.outputs)
        values = model.initial | {k: self.reduced_from[k] for k in signals}
        # Fill the cached property: the values are known, so nothing need be compiled to find them.
        vars(point).update(values=values)
        m = len(moved)
        return replace(
            self, B=self.B[:, :m], D=self.D[:, :m], inputs=moved, point=point, disturbances=()
        )

    def with_states(self, A: Array, B: Array, C: Array) -> "Linear":
        """Return a system with the same inputs and outputs, and new states z1, z2, …"""
        taken = {*self.inputs, *self.outputs}
        if self.point:
            taken |= set(self.point.model.internal.equations.names)
        states = tuple(unused_name(f"z{i + 1}", taken) for i in range(len(A)))
        return Linear(
            A,
            B,
            C,
            self.D,
            states,
            self.inputs,
            self.outputs,
            dt=self.dt,
            reduced_from=self.point,
            disturbances=self.disturbances,
        )

    def _labels(self) -> dict[str, str]:
        """Return a distinct label for each name. python-control allows no dot in one."""
        names = (*self.states, *self.inputs, *self.outputs)
        labels = {name: name for name in names if "." not in name}
        for name in names:
            if name not in labels:
                labels[name] = unused_name(name.replace(".", "_"), set(labels.values()))
        return labels

    def state_space(self) -> "control.StateSpace":
        """Return a StateSpace. ``as_linear`` gets back the names that its labels stand for."""
        import control

        labels = self._labels()
        names = {
            role: [labels[name] for name in getattr(self, role)]
            for role in ("states", "inputs", "outputs")
        }
        B, D = self.B, self.D
        if not self.inputs:
            # python-control cannot build a matrix of one row and no column. So build the system
            # with a spare input, and take that off afterwards.
            B = np.ones((len(self.A), 1))
            D = np.zeros((len(self.C), 1))
            names["inputs"] = ["spare"]
        system = control.StateSpace(
            self.A, B, self.C, D, self.dt or 0, remove_useless_states=False, **names
        )
        if not self.inputs:
            system.B, system.D = self.B, self.D
            system.set_inputs(0)
        system.symloop_names = {label: name for name, label in labels.items()}
        if self.point or self.reduced_from:
            system.symloop_source = self
        return system
