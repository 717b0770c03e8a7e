"""The positive-invariance certificate: inputs that start within their limits stay within them.

A box is kept as an array of two rows: how far each variable may rise, and how far it may fall.
Flattened, that is ``[high, -low]``, with one entry for each face.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.bounds import parse_bounds
from ...symbolic.names import Array, Named, Values, numbers, pairs, resolve
from ...symbolic.support.checks import Check, verdict
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import DesignError, ModelError
from ..analysis.linear import Linear
from ..analysis.linearize import matrix
from ..estimation.observers import Observer, observer_record
from ..estimation.output_feedback import require_same_plant
from ..estimation.reduced_observer import ReducedObserver, typical_sizes
from ..linalg.overflow import refuses_overflow
from .feedback import InvariantFeedback

SCOPE = (
    "A certificate speaks of the linear model, for starts inside the box. "
    "Only a run on the nonlinear plant shows what that does."
)

# The linear programs for the largest error box.
_INWARDS = 1e-6  # each face keeps this margin, since the solver may break a constraint by 1e-7
_NO_BOX = 1e-9  # a smaller multiple of the wanted shape is the solver's zero
_GIVE = 1e-3  # the share by which a side may shrink, so that the second program is feasible
_WIDEST = 100  # times the first box's widest side; it bounds a side that no input limits


@dataclass(frozen=True, repr=False, eq=False)
class Certificate(Result):
    """Whether the box ``low ≤ (u, ε) ≤ high`` is positively invariant, as ``certify`` finds.

    Here u holds the inputs' deviations and ε the observer's error, with ``(u, ε)' = M (u, ε)``. A
    trajectory that starts in an invariant box stays in it, so no input saturates. This holds for
    the linear model only.

    Attributes
    ----------
    certified : bool
        Whether no margin is positive, and the box has the origin strictly inside.
    margins : mapping of str to float
        For each face, such as "D, high", the fastest that a trajectory can cross it outwards.
        Negative is safe.
    names : tuple of str
        The name of each component of ``(u, ε)``.
    low, high : ndarray
        The corners of the box.
    M : ndarray
        The matrix of the dynamics of ``(u, ε)``.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> feedback = sl.invariant_feedback(control.ss(1, 1, 1, 0, inputs="u", states="x"), H=[-2])
    >>> certificate = sl.certify(feedback, limits={"u": (-1, 3)})
    >>> certificate.margins
    {'u, high': -6.0, 'u, low': -2.0}
    >>> certificate.contains({"x": 0.3}), certificate.contains({"x": 0.4})  # u = -3 x
    (True, False)
    """

    certified: bool
    margins: Named[float]
    names: tuple[str, ...]
    low: Array
    high: Array
    M: Array
    _start: Array  # maps a deviation of the state to (u, ε), with the observer at rest
    _system: Linear

    @property
    def error_box(self) -> tuple[Array, Array]:
        """The ``(low, high)`` corners for ε alone. They are empty if there is no observer."""
        m = len(self._system.inputs)
        return self.low[m:], self.high[m:]

    @property
    def checks(self) -> tuple[Check, ...]:
        """The verdict as one check, whose value is the largest margin."""
        worst = max(self.margins.values())
        return (Check("certificate on the linear model", self.certified, worst, "≤ 0"),)

    def contains(self, initial: Values) -> bool:
        """Say whether a start lies in the box, if the observer begins at the operating point.

        Parameters
        ----------
        initial : dict
            Values of the plant's states, by name. The others are at the operating point.

        Returns
        -------
        bool
            Whether ``(u, ε)`` starts in the box. That proves something only if ``certified``.

        Raises
        ------
        ModelError
            If a name is not a state, or a value is not a finite number.
        """
        at = self._start @ deviation(self._system, initial)
        return bool(((self.low <= at) & (at <= self.high)).all())

    def __blocks__(self) -> list[Block]:
        at_high, at_low = np.reshape(list(self.margins.values()), (2, -1))
        rows = []
        for i, name in enumerate(self.names):
            passed = max(at_low[i], at_high[i]) <= 0
            rows.append([verdict(passed), name, self.low[i], self.high[i], at_low[i], at_high[i]])
        title = "Certified: the box is positively invariant" if self.certified else "Not certified"
        columns = ["", "", "low", "high", "margin at low", "at high"]
        return [Table(title, columns, rows, digits=4), SCOPE]


def deviation(system: Linear, initial: Values) -> Array:
    """Return the state less the operating point. States that are not given deviate by zero."""
    given = numbers(initial, system.states, "state")
    centre = system.nominal(system.states)
    return np.array([given.get(name, at) for name, at in zip(system.states, centre)]) - centre


@refuses_overflow
def certify(
    feedback: InvariantFeedback,
    observer: Observer | None = None,
    *,
    limits: Values | None = None,
    error_box: tuple[ArrayLike, ArrayLike] | None = None,
) -> Certificate:
    """Test whether the inputs, and the observer's error, stay in their box on the linear model.

    The inputs' deviations u and the error ε obey ``(u, ε)' = M (u, ε)``. A box is positively
    invariant if and only if that motion points outwards nowhere on its faces, which is one linear
    inequality for each face. The result says nothing of the nonlinear plant, or of starts outside
    the box.

    Parameters
    ----------
    feedback : InvariantFeedback
        A design by ``invariant_feedback``.
    observer : Observer, optional
        A full or reduced observer, designed at the same point. Without one, every state is
        taken as measured.
    limits : dict, optional
        ``(low, high)`` by input, in place of the plant's bounds. These are values of the input,
        not deviations.
    error_box : pair of array_like, optional
        ``(low, high)`` for ε. Without it, linear programming finds the largest box: first the
        largest multiple of the error that an equal relative change of all states makes, then
        the widest sides.

    Returns
    -------
    Certificate
        The verdict in ``certified``, and the margin of each face. A box that is not invariant is
        a result, not an error.

    Raises
    ------
    DesignError
        If the feedback is of another kind, the observer does not match it, no input has a limit,
        the operating point is not strictly inside the limits, or ``error_box`` lacks an observer
        or does not have zero strictly inside.
    ModelError
        If ``limits`` names an unknown input, or ``error_box`` has the wrong shape.

    References
    ----------
    A. Benzaouia and C. Burgat, "Regulator problem for linear discrete-time systems with
    non-symmetrical constrained control", International Journal of Control 48(6), 1988.

    Mesquine and Bakka, "Observer based regulator problem for WWTP with constraints on the control",
    for continuous time and an observer.

    Examples
    --------
    How large an error of the estimate can an unstable plant bear, with its input within ±1?

    >>> import control
    >>> import symloop as sl
    >>> plant = control.ss(1, 1, 1, 0, inputs="u")
    >>> feedback = sl.invariant_feedback(plant, H=[-2])
    >>> certificate = sl.certify(feedback, sl.observer(plant, [-4]), limits={"u": (-1, 1)})
    >>> certificate.certified, certificate.high.round(3).tolist()
    (True, [1.0, 0.133])
    """
    if not isinstance(feedback, InvariantFeedback):
        raise DesignError("a certificate needs a design by invariant_feedback.")
    if observer is not None:
        require_same_plant(feedback, observer)
        if observer_record(observer).disturbances:
            raise DesignError("a certificate does not cover an observer of disturbances.")
        if observer.internal.system.inputs != feedback.internal.system.inputs:
            raise DesignError("the feedback and the observer must have the same inputs.")
    elif error_box is not None:
        raise DesignError("an error box needs an observer.")
    room = input_room(feedback.internal.system, limits)
    return certificate(feedback, observer, room, error_box)


def input_room(system: Linear, limits: Values | None) -> Array:
    """Return how far each input may rise, in row 0, and fall, in row 1."""
    for name in system.inputs:
        if system.rate_limits(name):
            raise DesignError(
                f"a certificate does not cover the rate limit of {name!r}. Simulate the loop, or "
                f"certify the plant without it: with_rate_limits({{{name!r}: None}})."
            )
    given = {resolve(k, system.inputs, "input"): pair for k, pair in pairs(limits, "limits")}
    ranges = parse_bounds(system.inputs, given) if given else {}
    low, high = np.array([ranges.get(k, system.limits(k)) for k in system.inputs]).T
    centre = system.nominal(system.inputs)
    room = np.array([high - centre, centre - low])
    if np.isinf(room).all():
        raise DesignError("no input has a limit. Give bounds in the model, or limits=.")
    outside = np.flatnonzero((room <= 0).any(axis=0))
    if len(outside):
        i = outside[0]
        raise DesignError(
            f"{system.inputs[i]} = {centre[i]:g} must lie strictly inside its limits, "
            f"{low[i]:g} to {high[i]:g}."
        )
    return room


def joint_dynamics(F: Array, H: Array, observer: Observer | None) -> tuple[Array, Array]:
    """Return M in ``(u, ε)' = M (u, ε)``, and the map from a state's deviation to ``(u, ε)``.

    The map holds at the start, when the observer's own state is zero.
    """
    if observer is None:
        return H, F
    A, C = observer.internal.system.A, observer.internal.system.C
    if isinstance(observer, ReducedObserver):
        direct = F @ observer.V @ C  # from the state to u, through the measurements
        error_dynamics = observer.D
        coupling = -direct @ A @ observer.P
        start_map = np.r_[direct, -observer.T]
    else:
        error_dynamics = A - observer.L @ C
        coupling = -F @ observer.L @ C
        start_map = np.r_[np.zeros_like(F), -np.eye(len(A))]
    M = np.block([[H, coupling], [np.zeros(coupling.T.shape), error_dynamics]])
    return M, start_map


def certificate(
    feedback: InvariantFeedback,
    observer: Observer | None,
    room: Array,
    error_box: tuple[ArrayLike, ArrayLike] | None = None,
    shape: Array | None = None,
) -> Certificate:
    """Return the certificate for the inputs' ``room`` and a box of the observer's error.

    That is ``error_box`` if it is given, and else the largest box around a multiple of ``shape``.
    """
    system = feedback.internal.system
    m = len(feedback.H)
    M, start_map = joint_dynamics(feedback.F, feedback.H, observer)
    W = _face_matrix(M)
    n_errors = len(M) - m
    if error_box is not None:
        error_room = _given_box(error_box, n_errors)
    elif n_errors:
        if shape is None:
            shape = np.abs(start_map[m:]) @ typical_sizes(system)
        error_room = _largest_box(W, room, shape)
    else:
        error_room = np.empty((2, 0))
    box = np.c_[room, error_room]
    margins = _margins(W, box)

    estimated = observer.gains["D"].rows if isinstance(observer, ReducedObserver) else system.states
    names = (*system.inputs, *(f"error in {name}" for name in estimated[:n_errors]))
    faces = [f"{name}, {side}" for side in ("high", "low") for name in names]
    return Certificate(
        certified=bool((margins <= 0).all() and (box > 0).all()),
        margins=Named(zip(faces, margins.tolist()), "face"),
        names=names,
        low=-box[1],
        high=box[0],
        M=M,
        _start=start_map,
        _system=system,
    )


def _given_box(error_box: tuple[ArrayLike, ArrayLike], size: int) -> Array:
    """Return the user's ``(low, high)`` as a box."""
    is_sequence = isinstance(error_box, tuple | list) or np.ndim(error_box) > 0
    if not is_sequence or len(error_box) != 2:
        raise ModelError(f"the error box must be a pair (low, high), not {error_box!r}.")
    low, high = (matrix(side, "each side of the error box", (1, size))[0] for side in error_box)
    box = np.array([high, -low])
    if (box <= 0).any():
        raise DesignError("the error box must be (low, high), with low < 0 < high throughout.")
    return box


def outward_rates(M: Array, box: Array) -> Array:
    """Return the fastest rate at which ``v' = M v`` leaves each face of a box."""
    return _margins(_face_matrix(M), box)


def _face_matrix(M: Array) -> Array:
    """Return the matrix W that takes a flattened box to the margins of its faces.

    On the high face of a variable, its rate is largest where each variable with a positive
    coefficient is high too, and each with a negative one is low. The low face is the mirror image.
    """
    diagonal = np.diag(M.diagonal())
    same_side = diagonal + np.maximum(M - diagonal, 0)
    other_side = np.maximum(diagonal - M, 0)
    return np.block([[same_side, other_side], [other_side, same_side]])


@np.errstate(invalid="ignore")
def _margins(W: Array, box: Array) -> Array:
    """Return the fastest outward rate on each face, where some faces may be at infinity.

    Such a face cannot be crossed. Nor does it act through a zero in W, though ``0 * inf`` is NaN.
    """
    faces = box.ravel()
    rates = np.where(W == 0, 0.0, W * faces).sum(axis=1)
    return np.where(np.isinf(faces), -np.inf, rates)


def _largest_box(W: Array, room: Array, shape: Array) -> Array:
    """Return the largest box of errors that is invariant together with the inputs' ``room``.

    If there is none, return a box whose margins show the faces at fault.
    """
    n_errors = len(shape)
    no_errors = np.zeros((2, n_errors))
    is_error = np.tile(np.arange(len(W) // 2) >= room.shape[1], 2)  # by face
    slack = -_margins(W, np.c_[room, no_errors])
    if (slack[~is_error] <= 0).any():  # an input can leave its limits even with an exact estimate
        return no_errors

    # The unknowns are the distances of the error's faces, as multiples of ``unit * shape``.
    shapes = np.tile(shape, 2)
    rates = W[:, is_error] * shapes
    # On each finite face of an input, the errors may use up its slack, and no more.
    is_limit = ~is_error & np.isfinite(slack)
    input_rows = rates[is_limit] / slack[is_limit, None]
    unit = 1 / (input_rows.sum(axis=1).max(initial=0.0) or 1.0)  # so that the answer is near one
    # On each face of an error, the rate must point strictly inwards.
    error_rows = rates[is_error]
    error_rows = error_rows / np.abs(error_rows.diagonal())[:, None]
    error_rows += _INWARDS * np.eye(2 * n_errors)

    multiples = _widest_sides(
        A=np.r_[input_rows * unit, error_rows],
        b=np.r_[np.full(len(input_rows), 1 - _INWARDS), np.zeros(2 * n_errors)],
    )
    if multiples is None:
        return (1 - _INWARDS) * unit * shapes.reshape(2, n_errors)
    return (multiples * unit * shapes).reshape(2, n_errors)


def _widest_sides(A: Array, b: Array) -> Array | None:
    """Return the x with ``A x ≤ b`` whose least entry, and then whose sum, is largest.

    Return None if no such x is positive throughout.
    """
    from scipy.optimize import linprog

    # First maximise one more unknown, t, with t ≤ x in each entry.
    n = A.shape[1]
    first = linprog(
        c=np.r_[np.zeros(n), -1.0],
        A_ub=np.block([[A, np.zeros((len(A), 1))], [-np.eye(n), np.ones((n, 1))]]),
        b_ub=np.r_[b, np.zeros(n)],
        bounds=[(0, None)] * n + [(0, 1)],
    )
    if not first.success or first.x[-1] < _NO_BOX:
        return None
    x, t = first.x[:-1], first.x[-1]
    second = linprog(c=-np.ones(n), A_ub=A, b_ub=b, bounds=(t * (1 - _GIVE), _WIDEST * x.max()))
    return second.x if second.success else x
