"""python-control's transfer functions and state spaces as models."""

from collections.abc import Hashable, Iterable
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from .delay import Delay
from .model import Model
from .names import Array, Name, listing, names_of, unused_name
from .realization import Realization, realization
from .support.errors import ModelError

if TYPE_CHECKING:
    import control

ModelLike: TypeAlias = "Model | control.LTI"  # text, since python-control loads slowly
T = TypeVar("T")


def as_model(
    system: "control.LTI",
    inputs: Name | Iterable[Name] | None = None,
    outputs: Name | Iterable[Name] | None = None,
    delay: ArrayLike = 0,
    *,
    name: str | None = None,
) -> Model:
    """Return a python-control transfer function or state space as a ``Model``, at rest at zero.

    A discrete system gives a discrete model. Each dead time becomes a parameter, such as
    ``u_to_y_delay``, so it can be changed and swept.

    Parameters
    ----------
    system : control.TransferFunction or control.StateSpace
        It must be proper. A state space keeps its states, unless its dead times differ both along
        a row and along a column.
    inputs, outputs : name, or list of names, optional
        The default is the system's own labels. States without labels are named after the first
        output, as in ``y_x1``.
    delay : float or matrix, optional
        The dead time of every entry, or of each: a row for each output, a column for each input.
    name : str, optional
        The model's name.

    Returns
    -------
    Model

    Raises
    ------
    ModelError
        If the system is of another kind or improper, or the names or dead times do not fit it.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> lag = sl.as_model(control.tf(2, [4, 1]), "u", "y", delay=1)
    >>> run = sl.simulate(lag, t=[1, 5], signals={"u": 1})
    >>> print(run["y"].round(4))
    [0.     1.2642]
    """
    if not is_linear_system(system):
        raise ModelError(
            "as_model takes a control.TransferFunction or a control.StateSpace, "
            f"not a {type(system).__name__}."
        )
    if system.dt is True:
        raise ModelError("the system is discrete but has no sample time. Give it one.")
    us, ys = _names(system, "input", inputs), _names(system, "output", outputs)
    found = realization(system, _dead_times(delay, len(ys), len(us)))
    if found.keeps_states and not (outputs is not None and has_default_labels(system, "state")):
        states = _names(system, "state", None)
    else:
        states = [f"{ys[0]}_x{k + 1}" for k in range(len(found.A))]
    is_unnamed = system.name.startswith("sys[")
    name = name or ("model" if is_unnamed else system.name)
    return _model(found, states, us, ys, name, system.dt or None)


def _model(
    found: Realization, states: list[str], us: list[str], ys: list[str], name: str, dt: float | None
) -> Model:
    lengths: dict[str, float] = {}

    def delayed(value: sp.Expr, length: float, path: str) -> sp.Expr:
        if not length:
            return value
        parameter = unused_name(f"{path}_delay", (*lengths, *states, *us, *ys))
        lengths[parameter] = length
        return Delay(value, sp.Symbol(parameter))

    driving = []
    for j, length, reached in found.inputs:
        path = (
            us[j]
            if len(reached) == len(ys) > 1
            else "_to_".join([us[j], *(ys[i] for i in reached[:1])])
        )
        driving.append(delayed(sp.Symbol(us[j]), length, path))
    variables = [*map(sp.Symbol, states), *driving]

    def rows(M: Array) -> list[sp.Expr]:
        return [sp.Add(*(_times(a, v) for a, v in zip(row, variables) if a)) for row in M]

    equations = dict(zip(states, rows(np.c_[found.A, found.B])))
    values = zip(ys, rows(np.c_[found.C, found.D]), found.output_delays)
    outputs = {y: delayed(value, length, y) for y, value, length in values}
    return Model(
        states=None if dt else equations,
        updates=equations if dt else None,
        outputs=outputs,
        inputs=dict.fromkeys(us, 0.0),
        parameters=lengths,
        bounds=dict.fromkeys(lengths, (0, None)),
        name=name,
        dt=dt,
    )


def _times(coefficient: float, variable: sp.Expr) -> sp.Expr:
    """Return the product, with no factor of 1.0 that would hide an output which is a state."""
    return int(coefficient) * variable if abs(coefficient) == 1 else float(coefficient) * variable


def _names(system: Any, role: str, given: Name | Iterable[Name] | None) -> list[str]:
    size = getattr(system, f"n{role}s")
    if given is None:
        own = getattr(system, "symloop_names", {})  # linearize's, whose labels have no dots
        names = [own.get(label, label) for label in getattr(system, f"{role}_labels")]
    else:
        names = list(names_of(given))
    if len(names) != size or len(set(names)) != size:
        raise ModelError(
            f"the system has {size} {role}s, and needs as many different names for them, "
            f"not {listing(names)}."
        )
    return names


def _dead_times(given: ArrayLike, outputs: int, inputs: int) -> Array:
    try:
        lengths = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"delay must be a number or a matrix of numbers, not {given!r}.") from None
    is_flat = lengths.shape == (outputs * inputs,) and 1 in (outputs, inputs)
    if lengths.ndim and lengths.shape != (outputs, inputs) and not is_flat:
        raise ModelError(
            f"delay needs a row for each of {outputs} outputs and a column for each of {inputs} "
            f"inputs, but has the shape {lengths.shape}."
        )
    if not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise ModelError("each dead time must be finite, and zero or more.")
    return np.resize(lengths, (outputs, inputs))


def is_linear_system(given: object) -> bool:
    """Whether this is a TransferFunction or StateSpace, without importing python-control."""
    return _is_linear_kind(cast(Hashable, type(given)))


@cache
def _is_linear_kind(kind: type) -> bool:
    bases = [base for base in kind.__mro__ if base.__module__.startswith("control.")]
    return any(base.__name__ in ("TransferFunction", "StateSpace") for base in bases)


def has_default_labels(system: Any, role: str) -> bool:
    """Whether the inputs, outputs or states have python-control's own labels, such as ``u[0]``."""
    labels = getattr(system, f"{role}_labels") or []
    letter = {"input": "u", "output": "y", "state": "x"}[role]
    return bool(labels) and labels == [f"{letter}[{k}]" for k in range(len(labels))]


def converted(given: T) -> T | Model:
    """Return a python-control system as a Model, and anything else as it is."""
    return as_model(given) if is_linear_system(given) else given


def converted_part(given: T, what: str, own_states: bool = False) -> T | Model:
    """As ``converted``, for a system that is to be connected to others by its names.

    With ``own_states``, states without labels are named so that they clash with no other part's.
    """
    if not is_linear_system(given):
        return given
    if has_default_labels(given, "input") and has_default_labels(given, "output"):
        raise ModelError(
            f"{what} is connected by names, and this system has none. Give it inputs= and "
            "outputs=, in python-control or in as_model."
        )
    return as_model(given, outputs=_names(given, "output", None) if own_states else None)
