"""The linear system that a design works on, from an operating point or a StateSpace."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ...codegen.graph.hold import hold_integral
from ...symbolic.equations import DEAD_TIME, SAMPLE_TIMES
from ...symbolic.model import Model, bounds_of, replaced
from ...symbolic.names import Array, listing, positive
from ...symbolic.support.checks import Check
from ...symbolic.support.errors import DesignError, ModelError, warn
from ..steady_state.equilibrium import as_point
from ..steady_state.linearization import moving_states
from ..steady_state.operating_point import OperatingPoint, kink_note, matrices_of, refuse_running
from ..steady_state.solution import Solution
from .finite_model import MOST_ORDER, exact_system, finite_model

if TYPE_CHECKING:
    import control

System: TypeAlias = "OperatingPoint | control.LTI"  # text, since python-control loads slowly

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
    delay_states: tuple[str, ...] = ()  # the last states, which stand for the plant's dead times
    pade_order: int | None = None  # if the user chose one
    pade_checks: tuple[Check, ...] = ()

    @property
    def plant_states(self) -> tuple[str, ...]:
        """The states that do not stand for dead times."""
        return tuple(name for name in self.states if name not in self.delay_states)

    def nominal(self, names: Sequence[str]) -> Array:
        """Return the variables' values at the operating point, or zeros if there is none."""
        return np.array([self.point.values.get(k, 0.0) if self.point else 0.0 for k in names])

    def limits(self, name: str) -> tuple[float, float]:
        """Return a variable's declared bounds, which are infinite if there are none."""
        return bounds_of(self.point.model, name) if self.point else (-np.inf, np.inf)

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
        if self.delay_states and self.point:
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
        rest = {k: around.values[k] if around else 0 for k in (*self.inputs, *self.outputs)}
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
        inputs = {name: rest[name] for name in self.inputs}
        equations = dict(zip(self.states, rates))
        if self.dt:
            return Model(updates=equations, inputs=inputs, outputs=outputs, dt=self.dt)
        return Model(equations, inputs, outputs=outputs)

    @cached_property
    def with_own_point(self) -> "Linear":
        """A reduced system as a plant at rest, so that its controllers fit the whole plant."""
        if self.reduced_from is None:
            return self
        whole = self.reduced_from.model
        signals = {*self.inputs, *self.outputs}
        model = self._as_model(self.reduced_from)
        inherited = {}
        for group in ("bounds", "units", "descriptions"):
            of_signals = {k: v for k, v in getattr(whole, group).items() if k in signals}
            inherited[group] = getattr(model, group) | of_signals
        model = replaced(model, name=whole.name, time_unit=whole.time_unit, **inherited)
        point = OperatingPoint(
            Solution(model), residual=0.0, inputs=self.inputs, outputs=self.outputs
        )
        values = model.initial | {k: self.reduced_from.values[k] for k in signals}
        # Fill the cached property: the values are known, so nothing need be compiled to find them.
        vars(point).update(values=values)
        return replace(self, point=point, reduced_from=None)

    def with_states(self, A: Array, B: Array, C: Array) -> "Linear":
        """Return a system with the same inputs and outputs, and new states z1, z2, …"""
        taken = {*self.inputs, *self.outputs}
        if self.point:
            taken |= set(self.point.model.internal.equations.names)
        states = tuple(_unused(f"z{i + 1}", taken) for i in range(len(A)))
        return Linear(
            A, B, C, self.D, states, self.inputs, self.outputs, dt=self.dt, reduced_from=self.point
        )

    def _labels(self) -> dict[str, str]:
        """Return a distinct label for each name. python-control allows no dot in one."""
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


def _unused(name: str, taken: Container[str]) -> str:
    """Return the name, with as many underscores after it as make it new."""
    while name in taken:
        name += "_"
    return name


def as_linear(system: System) -> Linear:
    """Return the matrices and names of whatever a user may pass to a design function.

    Dead times become Padé models. A design then refuses them by ``undelayed``, or checks its
    controller on them by ``dead_time_checks``.
    """
    if isinstance(system, Linear):
        return system
    if hasattr(system, "state_labels") and hasattr(system, "A"):
        return _from_state_space(system).without_modes()
    point = as_point(system)
    if not isinstance(point, OperatingPoint):
        hint = " Pass equilibrium(model)." if isinstance(system, Model) else ""
        raise ModelError(
            "a system is an operating point, a control.StateSpace or a control.TransferFunction, "
            f"not a {type(system).__name__}.{hint}"
        )
    return linear_at(point).without_modes()


def linear_at(point: OperatingPoint, pade_order: int | None = None) -> Linear:
    """Return the linearisation at a point, with all its states."""
    eq, dt = point.model.internal.equations, point.model.dt
    if eq.counters:
        eq.refuse("a linear model", SAMPLE_TIMES, advice="Linearise each part by itself.")
    if point.kinks:
        warn(kink_note(point))
    added: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()
    if eq.delays:
        (A, B, C, D, *_), added, checks = finite_model(exact_system(point), pade_order)
        added = tuple(_unused(name, eq.names) for name in added)
    else:
        A, B, C, D = matrices_of(point)
    if dt:
        A, B = np.eye(len(A)) + dt * A, dt * B
    return Linear(
        *(A, B, C, D),
        states=(*moving_states(eq), *added),
        inputs=point.inputs,
        outputs=point.outputs,
        point=point,
        dt=dt,
        delay_states=added,
        pade_order=pade_order,
        pade_checks=checks,
    )


def with_pade_stated(system: System) -> Linear:
    """Return ``as_linear(system)``, with a warning if that approximates a dead time unasked."""
    linear = as_linear(system)
    if isinstance(system, OperatingPoint):
        _warn_of_pade(linear)
    return linear


def _warn_of_pade(linear: Linear) -> None:
    if linear.pade_checks and not linear.pade_order:
        stated = "; ".join(f"{check.name} is {check.value:.1g}" for check in linear.pade_checks)
        warn(f"the model is approximate ({stated}). linearize(point, pade=...) sets the order.")


def _from_state_space(system: "control.StateSpace") -> Linear:
    A, B, C, D = (matrix(getattr(system, name), name) for name in "ABCD")
    # A system from linearize or a reduction knows its point, unless it has been changed since.
    source: Linear | None = getattr(system, "symloop_source", None)
    if source and (system.dt or None) == source.dt:
        is_unchanged = all(np.array_equal(getattr(source, k), getattr(system, k)) for k in "ABCD")
        if is_unchanged:
            return source.with_own_point
    if system.dt is True:
        raise DesignError("the StateSpace is discrete but has no sample time. Give it one.")
    states = _names(system, "state", len(A))
    inputs = _names(system, "input", B.shape[1])
    outputs = _names(system, "output", len(C))
    return Linear(A, B, C, D, states, inputs, outputs, dt=system.dt or None)


def _names(system: "control.StateSpace", role: str, size: int) -> tuple[str, ...]:
    """Return the names that the labels of the states, inputs or outputs stand for."""
    labels = getattr(system, f"{role}_labels")
    if len(labels) != size:
        raise ModelError(
            f"the StateSpace has {size} {role}s, and their labels are {listing(labels)}. "
            "Give each its own label."
        )
    names = getattr(system, "symloop_names", {})
    return tuple(names.get(label, label) for label in labels)


def linearize(point: OperatingPoint, *, pade: int | None = None) -> "control.StateSpace":
    """Return the linearisation at an operating point, as a python-control ``StateSpace``.

    The system is ``x' = A x + B u``, ``y = C x + D u``, in deviations from the point. The
    Jacobians are exact derivatives of the equations, not finite differences. On a kink, such as
    that of ``abs(x)`` at 0, a derivative is the mean of the two sides, and a warning says so.

    A discrete model gives a discrete system. Algebraic unknowns are eliminated, and events are left
    out. Each dead time becomes a Padé approximation, whose states come last.

    Parameters
    ----------
    point : OperatingPoint
        An equilibrium. ``point.using(inputs, outputs)`` chooses the columns of B and the rows of C.
    pade : int, optional
        The order for every dead time, from 1 to 40. By default each gets the least order whose
        phase is right to 0.001 rad as far as a loop is likely to act, and a warning states it.

    Returns
    -------
    control.StateSpace
        Labelled with the model's names, in the model's order; a dot in a name becomes an
        underscore. While its matrices are unchanged, a design on it is a design at ``point``.

    Raises
    ------
    ModelError
        If ``point`` is not an operating point, or its model has several sample times.
    DesignError
        If a derivative is not finite, as that of ``sqrt(h)`` at 0.

    Examples
    --------
    >>> import symloop as sl
    >>> system = sl.linearize(sl.equilibrium(sl.plants.chemostat()))
    >>> system.state_labels, system.input_labels, system.output_labels
    (['X', 'S', 'O'], ['D'], ['S'])
    >>> print(f"{system.dcgain():.1f}")
    352.5
    """
    point = as_point(point)
    if not isinstance(point, OperatingPoint):
        raise ModelError("linearize takes an operating point. Pass equilibrium(model).")
    if pade is not None and (isinstance(pade, bool) or pade not in range(1, MOST_ORDER + 1)):
        raise ModelError(f"pade must be a whole number from 1 to {MOST_ORDER}, not {pade!r}.")
    linear = linear_at(point, None if pade is None else int(pade))
    _warn_of_pade(linear)
    return linear.state_space()


def matrix(given: ArrayLike, name: str, shape: tuple[int, int] | None = None) -> Array:
    """Return ``given`` as a real, finite, 2-D array, of ``shape`` if there is one."""
    try:
        M = np.array(given, ndmin=2)
        if M.dtype.kind == "c" and M.imag.any():
            raise TypeError
        M = M.real.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{name} must be a matrix of real numbers.") from None
    if shape and shape[1] == 1 and np.ndim(given) == 1:
        M = M.T  # a flat list, where a column is wanted
    if M.ndim != 2 or (shape and M.shape != shape):
        raise ModelError(f"{name} must have shape {shape or '(rows, columns)'}, not {M.shape}.")
    if not np.isfinite(M).all():
        raise ModelError(f"{name} holds a value that is not finite.")
    return M


def flag(given: object, name: str) -> bool:
    """Return an argument as a bool. A string or a list is refused: it would pass for True."""
    if not (given is None or isinstance(given, int | np.integer | np.bool_)):
        raise ModelError(f"{name} must be True or False, not {given!r}.")
    return bool(given)
