"""The positive-invariance certificate: inputs that start within their limits stay within them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...symbolic.model import parse_bounds
from ...symbolic.names import Array, Named, Values, numbers, pairs, resolve
from ...symbolic.support.checks import Check, verdict
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import DesignError, ModelError
from ..analysis.linearize import Linear, matrix
from ..estimation.observers import Observer
from ..estimation.output_feedback import require_same_plant
from ..estimation.reduced_observer import ReducedObserver, typical_sizes
from ..linalg.overflow import refuses_overflow
from .feedback import InvariantFeedback

SCOPE = (
    "A certificate speaks of the linear model, for starts inside the box. "
    "Only a run on the nonlinear plant shows what that does."
)


@dataclass(frozen=True, repr=False, eq=False)
class Certificate(Result):
    """Whether the box ``low ≤ (u, ε) ≤ high`` is positively invariant under ``M``.

    u is in deviations, and ε is the observer's error. ``margins`` holds, for each face of the box,
    the fastest that a trajectory can cross it outwards; none may be positive.
    """

    certified: bool
    margins: Named[float]
    names: tuple[str, ...]
    low: Array
    high: Array
    M: Array
    _start: Array  # (u, ε) for a deviation of the state, with the observer at rest
    _system: Linear

    @property
    def error_box(self) -> tuple[Array, Array]:
        m = len(self._system.inputs)
        return self.low[m:], self.high[m:]

    @property
    def checks(self) -> tuple[Check, ...]:
        worst = max(self.margins.values())
        return (Check("certificate on the linear model", self.certified, worst, "≤ 0"),)

    def contains(self, initial: Values) -> bool:
        """Say whether a start lies in the box, if the observer begins at the operating point."""
        at = self._start @ deviation(self._system, initial)
        return bool(((self.low <= at) & (at <= self.high)).all())

    def __blocks__(self) -> list[Block]:
        upper, lower = np.reshape([*self.margins.values()], (2, -1))
        faces = zip(self.names, self.low, self.high, lower, upper)
        rows = [[verdict(max(face[3:]) <= 0), *face] for face in faces]
        title = "Certified: the box is positively invariant" if self.certified else "Not certified"
        return [Table(title, ["", "", "low", "high", "margin at low", "at high"], rows, 4), SCOPE]


def deviation(system: Linear, initial: Values) -> Array:
    given = numbers(initial, system.states, "state")
    centre = system.nominal(system.states)
    return np.array([given.get(name, at) for name, at in zip(system.states, centre)]) - centre


@refuses_overflow
def certify(
    feedback: InvariantFeedback,
    observer: Observer | None = None,
    *,
    limits: Values | None = None,
    error_box: tuple[Any, Any] | None = None,
) -> Certificate:
    """Test whether the inputs, and the observer's error, stay in their box on the linear model.

    ``limits`` are ``(low, high)`` by input, over the plant's bounds. ``error_box`` is
    ``(low, high)`` for ε. Without it, linear programming finds the largest box: first the largest
    multiple of the error that a like relative change of all states makes, then the widest sides.
    """
    if not isinstance(feedback, InvariantFeedback):
        raise DesignError("a certificate needs a design by invariant_feedback.")
    if observer is not None:
        require_same_plant(feedback, observer)
        if observer.internal.system.inputs != feedback.internal.system.inputs:
            raise DesignError("the feedback and the observer must have the same inputs.")
    elif error_box is not None:
        raise DesignError("an error box needs an observer.")
    return certificate(feedback, observer, input_room(feedback.internal.system, limits), error_box)


def input_room(system: Linear, limits: Values | None) -> Array:
    """Return how far each input may rise, in row 0, and fall, in row 1."""
    given = {resolve(k, system.inputs, "input"): pair for k, pair in pairs(limits, "limits")}
    ranges = parse_bounds(system.plant, given) if given else {}
    low, high = np.array([ranges.get(k, system.limits(k)) for k in system.inputs]).T
    centre = system.nominal(system.inputs)
    room = np.array([high - centre, centre - low])
    if np.isinf(room).all():
        raise DesignError("no input has a limit. Give bounds in the model, or limits=.")
    for i in np.flatnonzero((room <= 0).any(axis=0))[:1]:
        raise DesignError(
            f"{system.inputs[i]} = {centre[i]:g} must lie strictly inside its limits, "
            f"{low[i]:g} to {high[i]:g}."
        )
    return room


def coupled(F: Array, H: Array, observer: Observer | None) -> tuple[Array, Array]:
    """Return M in ``(u, ε)' = M (u, ε)``, and the map from a state's deviation to ``(u, ε)``."""
    if observer is None:
        return H, F
    A, C = observer.internal.system.A, observer.internal.system.C
    if isinstance(observer, ReducedObserver):
        direct = F @ observer.V @ C
        D, link, start = observer.D, -direct @ A @ observer.P, np.r_[direct, -observer.T]
    else:
        D, link, start = A - observer.L @ C, -F @ observer.L @ C, np.r_[0 * F, -np.eye(len(A))]
    return np.block([[H, link], [np.zeros(link.T.shape), D]]), start


def outward(M: Array) -> Array:
    """Return the matrix that takes the box's ``[high, -low]`` to the margins of its faces."""
    diagonal = np.diag(M.diagonal())
    along, against = diagonal + np.maximum(M - diagonal, 0), np.maximum(diagonal - M, 0)
    return np.block([[along, against], [against, along]])


def certificate(
    feedback: InvariantFeedback,
    observer: Observer | None,
    room: Array,
    error_box: tuple[Any, Any] | None = None,
    shape: Array | None = None,
) -> Certificate:
    system, m = feedback.internal.system, len(feedback.H)
    M, start = coupled(feedback.F, feedback.H, observer)
    errors = len(M) - m
    if error_box is not None:
        listed = isinstance(error_box, tuple | list) or np.ndim(error_box) > 0
        if not listed or len(error_box) != 2:
            raise ModelError(f"the error box must be a pair (low, high), not {error_box!r}.")
        low, high = (
            matrix(side, "each side of the error box", (1, errors))[0] for side in error_box
        )
        box = np.array([high, -low])
        if (box <= 0).any():
            raise DesignError("the error box must be (low, high), with low < 0 < high throughout.")
    else:
        shape = np.abs(start[m:]) @ typical_sizes(system) if shape is None else shape
        box = _largest(outward(M), room, shape) if errors else np.empty((2, 0))
    q = np.c_[room, box].ravel()
    margins = _margins(outward(M), q)
    own = (
        tuple(observer.gains["D"].rows) if isinstance(observer, ReducedObserver) else system.states
    )
    names = (*system.inputs, *(f"error in {name}" for name in own[:errors]))
    faces = [f"{name}, {side}" for side in ("high", "low") for name in names]
    certified = bool((margins <= 0).all() and (q > 0).all())
    named = Named(zip(faces, margins.tolist()), "face")
    return Certificate(certified, named, names, -q[len(M) :], q[: len(M)], M, start, system)


@np.errstate(invalid="ignore")
def _margins(W: Array, q: Array) -> Array:
    """A face at infinity cannot be crossed, and acts on no row that does not use it."""
    return np.where(np.isinf(q), -np.inf, np.where(W == 0, 0.0, W * q).sum(axis=1))


def _largest(W: Array, room: Array, shape: Array) -> Array:
    from scipy.optimize import linprog

    k, shapes = len(shape), np.tile(shape, 2)
    is_error = np.tile(np.arange(len(W) // 2) >= room.shape[1], 2)
    slack = -_margins(W, np.c_[room, np.zeros((2, k))].ravel())
    if (slack[~is_error] <= 0).any():
        return np.zeros((2, k))
    push = W[:, is_error] * shapes
    limiting = ~is_error & np.isfinite(slack)
    inputs, own = push[limiting] / slack[limiting, None], push[is_error]
    unit = 1 / (inputs.sum(axis=1).max(initial=0.0) or 1.0)  # so that the answer is near one
    own = own / np.abs(own.diagonal())[:, None] + 1e-6 * np.eye(2 * k)  # strictly inwards
    rows, right = np.r_[inputs * unit, own], np.r_[np.ones(len(inputs)) - 1e-6, np.zeros(2 * k)]

    floors = np.c_[-np.eye(2 * k), np.ones(2 * k)]
    A, b = np.r_[np.c_[rows, np.zeros(len(rows))], floors], np.r_[right, np.zeros(2 * k)]
    first = linprog(-np.eye(2 * k + 1)[-1], A, b, bounds=[(0, None)] * (2 * k) + [(0, 1)])
    if first.status or first.x[-1] < 1e-9:  # no box is invariant; show the faces at fault
        return (1 - 1e-6) * unit * shapes.reshape(2, k)
    least = first.x[-1] * (1 - 1e-3)
    second = linprog(-np.ones(2 * k), rows, right, bounds=(least, 100 * first.x[:-1].max()))
    return ((first.x[:-1] if second.status else second.x) * unit * shapes).reshape(2, k)
