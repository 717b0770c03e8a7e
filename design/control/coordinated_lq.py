"""LQ control of a plant that is split into subsystems."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ...symbolic.model import Model
from ...symbolic.names import Array, Name, Named, listing, names_of, resolve
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, Table
from ...symbolic.support.errors import DesignError
from ..analysis.linear import Linear
from ..analysis.linearize import System, as_linear, flag
from ..linalg.eigenvalues import sorted_poles
from ..linalg.overflow import refuses_overflow
from ..linalg.riccati import solve
from ..linalg.weights import Weights, state_weights, weights
from .builder import Names
from .design import Design, DesignRecord, Gain, degree_of_stability, origin_of, stability_check
from .state_feedback import FeedbackRecord, StateFeedback
from .structured_gain import QuadraticCost

STRUCTURED = "structured optimum"
_MARGINAL = 1e-13  # of the largest pole; one nearer the axis is on it but for rounding

Subsystem: TypeAlias = tuple[Iterable[Name], Iterable[Name]]  # its states and its inputs


class _Indices(NamedTuple):
    """Where a subsystem's states and inputs are among the plant's."""

    states: list[int]
    inputs: list[int]


class Score(NamedTuple):
    """How one method's gain does on the whole plant."""

    slowest_pole: float  # its real part
    cost_ratio: float  # to the central LQR's; infinite if a pole is not left of -stability_degree
    stable: bool


@dataclass(frozen=True, repr=False, eq=False)
class Coordinated(Design):
    """The result of ``coordinated_lq``: a score and a design for each method.

    ``result[method]`` is that method's ``StateFeedback``, and raises ``DesignError`` if it does not
    stabilise the whole plant. The result's own ``controller``, ``gains`` and ``checks`` are those
    of the structured optimum, in which each subsystem reads only its own states.

    Attributes
    ----------
    scores : mapping
        By method: the real part of the ``slowest_pole``, the ``cost_ratio`` to the central LQR, and
        whether the whole plant is ``stable``. The structured optimum is absent if none was found.

    Examples
    --------
    >>> import control
    >>> import numpy as np
    >>> import symloop as sl
    >>> A, I = [[-1, 2], [0.2, -1]], np.eye(2)
    >>> tanks = control.ss(A, I, I, 0, states=["h1", "h2"], inputs=["q1", "q2"])
    >>> result = sl.coordinated_lq(tanks, [(["h1"], ["q1"]), (["h2"], ["q2"])], Q=1, R=1)
    >>> result["local"].K.diagonal().round(3), result.scores["local"].stable
    (array([0.414, 0.414]), True)
    """

    scores: Named[Score]
    _designs: Named[StateFeedback]
    internal: DesignRecord

    def __getitem__(self, method: str) -> StateFeedback:
        if method == STRUCTURED and method not in self.scores:
            raise DesignError("no block-diagonal gain was found that meets the stability degree.")
        if not self.scores[method].stable:
            raise DesignError(
                f"{method!r} does not stabilise the whole plant: it leaves a pole with real part "
                f"{self.scores[method].slowest_pole:+.4g}. Use another method or stability degree."
            )
        return self._designs[method]

    @property
    def controller(self) -> Model:
        """The controller of the structured optimum."""
        return self[STRUCTURED].controller

    @property
    def checks(self) -> tuple[Check, ...]:  # type: ignore[override]
        """Those of the structured optimum, or one that fails if none was found."""
        if STRUCTURED not in self.scores:
            return (Check(name=STRUCTURED, passed=False, value=np.nan, limit="found"),)
        return self[STRUCTURED].checks

    @property
    def gains(self) -> dict[str, Gain]:
        """The K of the structured optimum, if one was found."""
        return self[STRUCTURED].gains if STRUCTURED in self.scores else {}

    def __summary__(self) -> list[Block]:
        columns = ["", "slowest pole", "cost ratio", "stable"]
        rows = [[method, *score] for method, score in self.scores.items()]
        return [Table("Coordinated LQ control", columns, rows, digits=5)]


@refuses_overflow
def coordinated_lq(
    system: System,
    subsystems: Sequence[Subsystem],
    Q: Weights,
    R: Weights,
    stability_degree: float = 0.0,
    *,
    relative: bool = False,
) -> Coordinated:
    """Return five designs of ``u = -K x`` for a plant of coupled subsystems, with their costs.

    The cost is that of ``lqr``, summed over a unit start in each state. Beside "no control", the
    methods are:

    - "local": each subsystem's own LQR, which ignores the coupling.
    - "method 1": the local design, corrected by a quasi-steady costate.
    - "method 2": the local design, with the coupling cancelled by least squares.
    - "structured optimum": a local minimum of the cost over block-diagonal K.
    - "central": the LQR of the whole plant, which no gain can beat.

    Parameters
    ----------
    system : OperatingPoint, control.StateSpace or control.TransferFunction
        A continuous plant.
    subsystems : sequence of (states, inputs)
        The names in each subsystem. Every state and input belongs to exactly one.
    Q, R : float, array_like or dict
        The weights on the whole plant's states and inputs, as for ``lqr``.
    stability_degree : float
        α, as for ``lqr``. A gain that leaves a pole at or right of ``-α`` has an infinite cost.
    relative : bool
        Whether states and inputs count, in the weights and the starts, as shares of their values
        at the operating point. K is in the plant's own units either way.

    Returns
    -------
    Coordinated
        With each method's ``scores``. ``result[method]`` is its design.

    Raises
    ------
    DesignError
        If the plant is discrete, the subsystems do not share out every state and input, one of
        them cannot be stabilised, or a relative variable is zero at the operating point.

    References
    ----------
    Mahmoud, "Coordinated control of waste water treatment process", for methods 1 and 2.

    B. D. O. Anderson and J. B. Moore, *Linear Optimal Control*, 1971, for the iteration that finds
    the structured optimum.

    Examples
    --------
    What it costs that each of two tanks reads only its own level:

    >>> import control
    >>> import numpy as np
    >>> import symloop as sl
    >>> A, I = [[-1, 2], [0.2, -1]], np.eye(2)
    >>> tanks = control.ss(A, I, I, 0, states=["h1", "h2"], inputs=["q1", "q2"])
    >>> result = sl.coordinated_lq(tanks, [(["h1"], ["q1"]), (["h2"], ["q2"])], Q=1, R=1)
    >>> for method in ("no control", "local", "structured optimum"):
    ...     print(method, round(result.scores[method].cost_ratio, 2))
    no control 2.51
    local 1.21
    structured optimum 1.05
    """
    plant = (
        as_linear(system)
        .continuous("coordinated_lq")
        .undelayed("coordinated_lq")
        .for_feedback("coordinated_lq")
    )
    degree = degree_of_stability(stability_degree)
    parts = _partition(plant, subsystems)
    relative = flag(relative, "relative")

    x_scale = _scale(plant, plant.states, relative)
    u_scale = _scale(plant, plant.inputs, relative)
    scaled = replace(
        plant,
        A=plant.A * x_scale / x_scale[:, None],
        B=plant.B * u_scale / x_scale[:, None],
        C=plant.C * x_scale,
    )
    Q = state_weights(Q, scaled)
    R = weights(R, "R", plant.inputs, strictly=True)
    cost = QuadraticCost(A=scaled.A + degree * np.eye(len(scaled.A)), B=scaled.B, Q=Q, R=R)
    gains = _gains(scaled, parts, cost, degree)
    least_cost = cost.of(gains["central"]) or np.nan  # zero costs have no ratio

    scores, designs = {}, {}
    for method, gain in gains.items():
        K = u_scale[:, None] * gain / x_scale
        poles = sorted_poles(plant.A - plant.B @ K)
        check = stability_check("slowest pole of the whole plant", plant, poles)
        scores[method] = Score(
            slowest_pole=check.value,
            cost_ratio=cost.of(gain) / least_cost,
            stable=bool(check.value < -_MARGINAL * np.abs(poles).max()),
        )
        origin = origin_of(
            method.replace(" ", "_"), plant, Q=Q, R=R, stability_degree=degree, relative=relative
        )
        designs[method] = StateFeedback(
            K=K, poles=poles, checks=(check,), internal=FeedbackRecord(system=plant, origin=origin)
        )
    return Coordinated(
        scores=Named(scores, "method"),
        _designs=Named(designs, "method"),
        internal=DesignRecord(system=plant, origin=origin_of("coordinated_lq", plant)),
    )


def _gains(
    plant: Linear, parts: list[_Indices], cost: QuadraticCost, degree: float
) -> dict[str, Array]:
    """Return each method's gain. The structured optimum is left out if none is found."""
    A, B, Q, R = cost.A, cost.B, cost.Q, cost.R  # this A is shifted by the stability degree

    # The local solutions, as the diagonal blocks of P and of the gain.
    P, local = 0 * Q, 0 * B.T
    in_block, coupling = 0 * B.T, plant.A.copy()
    for number, part in enumerate(parts, 1):
        xx = np.ix_(part.states, part.states)
        uu = np.ix_(part.inputs, part.inputs)
        ux = np.ix_(part.inputs, part.states)
        try:
            riccati = solve(_subsystem(plant, part), Q[xx], R[uu], degree)
        except DesignError as error:
            raise DesignError(f"in subsystem {number}, {error}") from None
        P[xx] = riccati.P
        local[ux] = riccati.K
        in_block[ux] = 1
        coupling[xx] = 0
    central = solve(plant, Q, R, degree).K

    # Method 1 writes the costate as P x + g, and takes g to be at rest: g = correction x.
    S = B @ np.linalg.solve(R, B.T)
    residual = Q + A.T @ P + P @ A - P @ S @ P  # of the whole plant's Riccati equation
    correction = np.linalg.lstsq(P @ S - A.T, residual, rcond=None)[0]

    gains = {
        "no control": 0 * local,
        "local": local,
        "method 1": np.linalg.solve(R, B.T @ (P + correction)),
        "method 2": local + np.linalg.pinv(B) @ coupling,
    }
    structured = cost.minimise(starts=[local, central * in_block, 0 * local], free=in_block > 0)
    if structured is not None:
        gains[STRUCTURED] = structured
    gains["central"] = central
    return gains


def _subsystem(plant: Linear, part: _Indices) -> Linear:
    """Return a subsystem without its coupling, and with no outputs."""
    return Linear(
        A=plant.A[np.ix_(part.states, part.states)],
        B=plant.B[np.ix_(part.states, part.inputs)],
        C=np.empty((0, len(part.states))),
        D=np.empty((0, len(part.inputs))),
        states=tuple(plant.states[i] for i in part.states),
        inputs=tuple(plant.inputs[i] for i in part.inputs),
        outputs=(),
    )


def _scale(plant: Linear, names: Names, relative: bool) -> Array:
    """Return the size that counts as one for each variable."""
    if not relative:
        return np.ones(len(names))
    sizes = np.abs(plant.nominal(names))
    for name, size in zip(names, sizes):
        if size == 0:
            raise DesignError(f"{name!r} is zero at the operating point, so it cannot be relative.")
    return sizes


def _partition(plant: Linear, subsystems: Sequence[Subsystem]) -> list[_Indices]:
    """Return the user's subsystems as indices, or refuse them."""
    subsystems = list(subsystems) if isinstance(subsystems, Iterable) else [subsystems]
    if not all(isinstance(part, tuple | list) and len(part) == 2 for part in subsystems):
        raise DesignError("give each subsystem as a pair: (its states, its inputs).")
    states = _share_out([states for states, _ in subsystems], plant.states, "state")
    inputs = _share_out([inputs for _, inputs in subsystems], plant.inputs, "input")
    return [_Indices(states=x, inputs=u) for x, u in zip(states, inputs)]


def _share_out(given: list[Iterable[Name]], names: Names, what: str) -> list[list[int]]:
    """Return each group's indices among ``names``, if every name is in exactly one group."""
    groups = [[resolve(name, names, what) for name in names_of(group)] for group in given]
    taken = [name for group in groups for name in group]
    if twice := [name for name in names if taken.count(name) > 1]:
        raise DesignError(f"the subsystems overlap: the {what} {twice[0]!r} is given twice.")
    if missing := [name for name in names if name not in taken]:
        raise DesignError(f"the subsystems miss the {what} {listing(map(repr, missing))}.")
    if [] in groups:
        raise DesignError(f"subsystem {groups.index([]) + 1} has no {what}. Merge it with one.")
    return [[names.index(name) for name in group] for group in groups]
