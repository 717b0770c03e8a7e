"""The linear system that a design works on, from an operating point or a StateSpace."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import sympy as sp

from ...codegen.graph.hold import hold_integral
from ...symbolic.model import Model, bounds_of, replaced
from ...symbolic.names import Array, listing, positive
from ...symbolic.support.display import figure
from ...symbolic.support.errors import DesignError, ModelError, warn
from ..steady_state.operating_point import OperatingPoint, kink_note, matrices_of, refuse_running
from ..steady_state.solution import Solution

if TYPE_CHECKING:
    import control

System: TypeAlias = "OperatingPoint | control.StateSpace"  # text, since python-control loads slowly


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
    point: OperatingPoint | None = None
    dt: float | None = None
    # Where the inputs and outputs deviate from, if the states are no longer the plant's.
    reduced_from: OperatingPoint | None = None

    def nominal(self, names: Sequence[str]) -> Array:
        return np.array([self.point.values[k] if self.point else 0.0 for k in names])

    def limits(self, name: str) -> tuple[float, float]:
        return bounds_of(self.point.model, name) if self.point else (-np.inf, np.inf)

    @property
    def dual(self) -> "Linear":
        A, B, C, D = self.A.T, self.C.T, self.B.T, self.D.T
        return replace(self, A=A, B=B, C=C, D=D, inputs=self.outputs, outputs=self.inputs)

    def sampled(self, dt: float | None) -> "Linear":
        """Return the system as seen through a hold of ``dt``."""
        if dt is None:
            return self
        dt = positive(dt, "dt")
        if self.dt is not None:
            if not np.isclose(dt, self.dt, rtol=1e-9, atol=0):
                raise DesignError(f"the system is sampled at {self.dt:g}, not at dt = {dt:g}.")
            return self
        n = len(self.A)
        hold = hold_integral(self.A, dt)
        return replace(self, A=np.eye(n) + hold @ self.A, B=hold @ self.B, dt=dt)

    def growth(self, poles: Array) -> Array:
        """Return each pole's rate of growth per unit of time."""
        return np.log(np.maximum(np.abs(poles), 1e-300)) / self.dt if self.dt else np.real(poles)

    def for_feedback(self, method: str) -> "Linear":
        """Return the system, unless feedback of every state would stop one that runs on."""
        if self.point:
            refuse_running(self.point, method, self.states)
        return self

    def continuous(self, method: str) -> "Linear":
        if self.dt:
            raise DesignError(f"{method} needs a continuous system; this one is sampled.")
        return self

    @cached_property
    def plant(self) -> Model:
        """The nonlinear plant at the point or, failing that, the matrices as a Model."""
        if self.point:
            return self.point.model
        return self._as_model(None)

    def _as_model(self, around: OperatingPoint | None) -> Model:
        """Return the matrices as a Model, whose inputs and outputs rest at those of ``around``."""
        rest = {k: around.values[k] if around else 0 for k in (*self.inputs, *self.outputs)}
        x = sp.Matrix(len(self.states), 1, [*map(sp.Symbol, self.states)])
        u = sp.Matrix(len(self.inputs), 1, [sp.Symbol(k) - rest[k] for k in self.inputs])
        rates = sp.Matrix(self.A) * x + sp.Matrix(self.B) * u
        y = sp.Matrix(self.C) * x + sp.Matrix(self.D) * u
        outputs = {
            name: sp.Symbol(name) if name in (*self.states, *self.inputs) else rest[name] + change
            for name, change in zip(self.outputs, y)
        }
        inputs = {name: rest[name] for name in self.inputs}
        return Model(dict(zip(self.states, rates)), inputs, outputs=outputs)

    @cached_property
    def with_own_point(self) -> "Linear":
        """A reduced system as a plant at rest, so that its controllers fit the whole plant."""
        if self.reduced_from is None:
            return self
        whole, signals = self.reduced_from.model, {*self.inputs, *self.outputs}
        model = self._as_model(self.reduced_from)
        known = {
            group: getattr(model, group)
            | {k: v for k, v in getattr(whole, group).items() if k in signals}
            for group in ("bounds", "units", "descriptions")
        }
        model = replaced(model, name=whole.name, time_unit=whole.time_unit, **known)
        point = OperatingPoint(Solution(model), 0.0, self.inputs, self.outputs)
        values = model.initial | {k: self.reduced_from.values[k] for k in signals}
        vars(point).update(values=values)  # known already, so nothing need be compiled for them
        return replace(self, point=point, reduced_from=None)

    def with_states(self, A: Array, B: Array, C: Array) -> "Linear":
        """Return a system with the same inputs and outputs, and new states z1, z2, …"""
        taken = {*self.inputs, *self.outputs}
        if self.point:
            taken |= set(self.point.model.internal.equations.names)
        states = tuple(_unused(f"z{i + 1}", taken) for i in range(len(A)))
        return replace(self, A=A, B=B, C=C, states=states, point=None, reduced_from=self.point)

    def _labels(self) -> dict[str, str]:
        """Return a distinct label for each name. python-control keeps the dot for itself."""
        names = (*self.states, *self.inputs, *self.outputs)
        labels = {name: name for name in names if "." not in name}
        for name in names:
            if name not in labels:
                labels[name] = _unused(name.replace(".", "_"), set(labels.values()))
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
            # It cannot be built with one row and no column, so a spare input is taken off after.
            B, D, names["inputs"] = np.ones((len(self.A), 1)), np.zeros((len(self.C), 1)), ["spare"]
        matrices = (self.A, B, self.C, D)
        system = control.StateSpace(*matrices, self.dt or 0, remove_useless_states=False, **names)
        if not self.inputs:
            system.B, system.D = self.B, self.D
            system.set_inputs(0)
        system.symloop_names = {label: name for name, label in labels.items()}
        if self.point or self.reduced_from:
            system.symloop_source = self
        return system


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def as_linear(system: System) -> Linear:
    if isinstance(system, Linear):
        return system
    if isinstance(system, OperatingPoint):
        if system.model.dt:
            raise DesignError("a discrete Model is a controller. Pass dt to the design instead.")
        if system.kinks:
            warn(kink_note(system))
        states = system.model.internal.equations.states
        return Linear(*matrices_of(system), states, system.inputs, system.outputs, system)
    if not hasattr(system, "state_labels") or not hasattr(system, "A"):
        hint = " Pass equilibrium(model)." if isinstance(system, Model) else ""
        raise ModelError(
            "a system is an operating point or a control.StateSpace, "
            f"not a {type(system).__name__}.{hint}"
        )
    A, B, C, D = (matrix(getattr(system, name), name) for name in "ABCD")
    # A system from linearize or a reduction knows its point, unless it has been changed since.
    source: Linear | None = getattr(system, "symloop_source", None)
    same = source and all(np.array_equal(getattr(source, k), getattr(system, k)) for k in "ABCD")
    if source and same and not system.dt:
        return source.with_own_point
    if system.dt is True:
        raise DesignError("the StateSpace is discrete but has no sample time. Give it one.")
    states, inputs, outputs = (
        _names(system, role, size)
        for role, size in (("state", len(A)), ("input", B.shape[1]), ("output", len(C)))
    )
    return Linear(A, B, C, D, states, inputs, outputs, dt=system.dt or None)


def _names(system: "control.StateSpace", role: str, size: int) -> tuple[str, ...]:
    labels = getattr(system, f"{role}_labels")
    if len(labels) != size:
        raise ModelError(
            f"the StateSpace has {size} {role}s, and their labels are {listing(labels)}. "
            "Give each its own label."
        )
    names = getattr(system, "symloop_names", {})
    return tuple(names.get(label, label) for label in labels)


def linearize(point: OperatingPoint) -> "control.StateSpace":
    """Return the exact linearisation, in deviations from the point, with the signals' names.

    On a kink, the slope is the mean of the two sides, and a warning says so.
    """
    if not isinstance(point, OperatingPoint):
        raise ModelError("linearize takes an operating point. Pass equilibrium(model).")
    return as_linear(point).state_space()


def matrix(given: Any, name: str, shape: tuple[int, int] | None = None) -> Array:
    """Return a real, finite, two-dimensional array."""
    try:
        M = np.array(given, ndmin=2)
        if M.dtype.kind == "c" and M.imag.any():
            raise TypeError
        M = M.real.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{name} must be a matrix of real numbers.") from None
    if shape and shape[1] == 1 and np.ndim(given) == 1:
        M = M.T
    if M.ndim != 2 or (shape and M.shape != shape):
        raise ModelError(f"{name} must have shape {shape or '(rows, columns)'}, not {M.shape}.")
    if not np.isfinite(M).all():
        raise ModelError(f"{name} holds a value that is not finite.")
    return M


def flag(given: Any, name: str) -> bool:
    if not (given is None or isinstance(given, int | np.integer | np.bool_)):
        raise ModelError(f"{name} must be True or False, not {given!r}.")
    return bool(given)


def mostly(shares: Mapping[str, float]) -> str:
    """Write the larger parts of a direction as a sum, such as ``level_1 - 0.5 level_2``."""
    terms = []
    for name, share in list(shares.items())[:5]:
        size = "" if abs(abs(share) - 1) < 5e-3 else f"{figure(abs(share), 3)} "
        terms.append(f"{'-' if share < 0 else '+'} {size}{name}")
    return " ".join(terms).removeprefix("+ ") + (" …" if len(shares) > 5 else "")


def named(noun: str, names: Sequence[str]) -> str:
    if not names:
        return f"any {noun}, as there is none"
    return f"the {noun}{'s' * (len(names) > 1)} {listing(map(repr, names))}"
