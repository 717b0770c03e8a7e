"""From an operating point or a python-control system to a ``Linear``, and back."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.equations import SAMPLE_TIMES
from ...symbolic.model import Model
from ...symbolic.names import Array, listing, unused_name
from ...symbolic.support.checks import Check
from ...symbolic.support.errors import DesignError, ModelError, warn
from ..steady_state.equilibrium import as_point
from ..steady_state.linearization import moving_states
from ..steady_state.operating_point import OperatingPoint, kink_note, matrices_of
from .finite_model import MOST_ORDER, exact_system, finite_model
from .linear import Linear

if TYPE_CHECKING:
    import control

System: TypeAlias = "OperatingPoint | control.LTI"  # text, since python-control loads slowly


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
    eq.refuse("a linear model", SAMPLE_TIMES, advice="Linearise each part by itself.")
    if point.kinks:
        warn(kink_note(point))
    added: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()
    if eq.delays:
        (A, B, C, D, *_), added, checks = finite_model(exact_system(point), pade_order)
        added = tuple(unused_name(name, eq.names) for name in added)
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
    if linear.pade_checks:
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
