"""The Kalman decomposition."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...symbolic.names import Array, positive
from ...symbolic.support.checks import Check, check_table
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import DesignError, ModelError, warn
from ..linalg.overflow import refuses_overflow
from ..linalg.staircase import ControllablePart, controllable_part
from .frequency_response import response_error
from .linear import Linear
from .linearize import System, with_pade_stated
from .modes import Mode, Scaled, as_sum, each_scaled, first_to_pass

if TYPE_CHECKING:
    import control

PARTS = (
    "controllable, unobservable",
    "controllable, observable",
    "uncontrollable, unobservable",
    "uncontrollable, observable",
)

# The checks allow this error, in the blocks taken as zero and in the response: far above rounding,
# and far below what a wrong rank decision makes. A wide tolerance raises it.
_LARGEST_ERROR = 1e-6
_NEAR_TOLERANCE = 100  # as a factor; a coupling this near the tolerance may be on the wrong side


class Decision(NamedTuple):
    """The weakest coupling that counted and the strongest that did not, for a system of norm 1."""

    question: str
    kept: float
    dropped: float
    tolerance: float


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition(Result):
    """A system in Kalman's four-block form, as ``decompose`` returns it.

    Attributes
    ----------
    T : ndarray
        The change of coordinates ``x = T z``.
    A, B, C : ndarray
        The matrices in z. The blocks that the form makes zero are exactly zero.
    blocks : dict of str to slice
        The entries of z in each part. In order, the keys are "controllable, unobservable",
        "controllable, observable", "uncontrollable, unobservable" and "uncontrollable, observable".
    controllable_order, observable_order, minimal_order : int
        The number of states that are controllable, that are observable, and that are both.
    hidden_modes : tuple
        The uncontrollable modes, then the unobservable ones, each slowest first. A mode has a
        ``pole``, a ``kind``, whether it is ``stable``, and coefficients by name in ``states``:
        the weighted sum that no input affects, or the direction that no output shows.
    decisions : tuple
        For each of the three orders, the ``question``, the weakest coupling that was ``kept``, the
        strongest that was ``dropped``, and the ``tolerance`` between them.
    checks : tuple of Check
        The size of the blocks taken as zero, and the error of the minimal model's response.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> parts = sl.decompose(control.ss([[-1, 0], [0, 2]], [[1], [0]], [[1, 1]], 0))
    >>> print(parts.hidden_modes[0])
    the mode at 2 (mostly x[1])
    >>> parts.stabilizable, parts.detectable
    (False, True)
    """

    T: Array
    A: Array
    B: Array
    C: Array
    blocks: dict[str, slice]
    controllable_order: int
    observable_order: int
    minimal_order: int
    hidden_modes: tuple[Mode, ...]
    decisions: tuple[Decision, ...]
    checks: tuple[Check, ...]
    internal: Linear  # the minimal model

    @cached_property
    def minimal(self) -> "control.StateSpace":
        """The controllable and observable part, which has the system's transfer function."""
        return self.internal.state_space()

    @property
    def stabilizable(self) -> bool:
        """Whether every uncontrollable mode is stable."""
        return all(m.stable for m in self.hidden_modes if m.kind == "uncontrollable")

    @property
    def detectable(self) -> bool:
        """Whether every unobservable mode is stable."""
        return all(m.stable for m in self.hidden_modes if m.kind == "unobservable")

    def __blocks__(self) -> list[Block]:
        stabilisable = "stabilisable" if self.stabilizable else "not stabilisable"
        detectable = "detectable" if self.detectable else "not detectable"
        blocks: list[Block] = [
            f"States: {len(self.T)} in all, {self.controllable_order} controllable, "
            f"{self.observable_order} observable, {self.minimal_order} both. The system is "
            f"{stabilisable} and {detectable}."
        ]
        if self.hidden_modes:
            rows = [[m.pole, m.kind, m.stable, as_sum(m.states)] for m in self.hidden_modes]
            blocks.append(Table("Hidden modes", ["pole", "kind", "stable", "states"], rows))
        blocks.append(Table("Rank decisions", Decision._fields, self.decisions, digits=2))
        blocks.append(check_table(self.checks))
        return blocks


@refuses_overflow
def decompose(system: System, tolerance: float | None = None) -> Decomposition:
    """Split a system into its controllable and observable parts, by orthogonal staircase forms.

    The system is first scaled to a norm of one, in a way that does not depend on the units of
    time, states, inputs or outputs. The minimal model is checked against the system's frequency
    response, and each hidden mode against its poles. If either check fails, other scalings are
    tried.

    Parameters
    ----------
    system : OperatingPoint, control.StateSpace or control.TransferFunction
        The system, continuous or sampled.
    tolerance : float, optional
        A coupling below this share of the norm counts as none. The default is a little above
        rounding. A coupling that is kept within a factor of 100 of it gives a warning.

    Returns
    -------
    Decomposition
        The orders, the hidden modes, and the ``minimal`` model to design on.

    Raises
    ------
    DesignError
        If no scaling gives a decomposition that passes its checks.
    ModelError
        If ``system`` is of another type, or ``tolerance`` is not between 0 and 1.

    References
    ----------
    R. E. Kalman, "Mathematical description of linear dynamical systems", SIAM Journal on Control
    1(2), 1963.

    P. Van Dooren, "The generalized eigenstructure problem in linear system theory", IEEE
    Transactions on Automatic Control 26(1), 1981.

    Examples
    --------
    The chemostat's oxygen does not show in its substrate, and the dilution rate cannot move one
    sum of biomass and substrate:

    >>> import symloop as sl
    >>> parts = sl.decompose(sl.equilibrium(sl.plants.chemostat()))
    >>> parts.controllable_order, parts.observable_order, parts.minimal.nstates
    (2, 2, 1)
    >>> for mode in parts.hidden_modes:
    ...     print(f"{mode.kind}: {mode}")
    uncontrollable: the mode at -0.7 (mostly X + 0.372 S)
    unobservable: the mode at -20.7 (mostly O)
    """
    linear = with_pade_stated(system)
    if tolerance is not None:
        tolerance = positive(tolerance, "the tolerance")
        if tolerance >= 1:
            raise ModelError(
                f"the tolerance is a share of the system's norm, so {tolerance:g} is too large."
            )
    found = first_to_pass(_decomposition, each_scaled(linear, tolerance))
    for d in found.decisions:
        if d.kept < _NEAR_TOLERANCE * d.tolerance:
            warn(
                f"the {d.question} order hangs on a coupling of {d.kept:.1e}, near the tolerance "
                f"of {d.tolerance:.1e}. truncate(system) shows how much each state matters."
            )
    return found


def minimal_part(linear: Linear) -> Linear:
    """Return the minimal model, or the system as it is if that is minimal or cannot be told."""
    try:
        found = first_to_pass(_decomposition, each_scaled(linear, None)).internal
    except DesignError:
        return linear
    return found if len(found.A) < len(linear.A) else linear


def _decomposition(scaled: Scaled) -> Decomposition:
    """Return the decomposition under one scaling, or refuse it if it fails a check."""
    limit = max(_LARGEST_ERROR, _NEAR_TOLERANCE * scaled.tolerance)
    controllable = scaled.controllable()
    observable = scaled.observable()
    V = controllable.Z[:, : controllable.order]
    both = controllable_part(V.T @ scaled.A.T @ V, (scaled.C @ V).T, scaled.tolerance)

    bases = _bases(controllable, observable, both)
    T = np.hstack(bases)
    sizes = [basis.shape[1] for basis in bases]
    edges = np.cumsum([0, *sizes]).tolist()
    blocks = {part: slice(start, end) for part, (start, end) in zip(PARTS, pairwise(edges))}
    A, B, C, dropped = _block_form(scaled, T, sizes)
    zeros_check = Check.at_most("blocks taken as zero", dropped, limit)
    if not zeros_check.passed:
        raise _too_close()

    # Back to the system's own units of time, inputs and outputs.
    scaling = scaled.scaling
    A = A * scaling.rate + scaled.shift * np.eye(len(A))
    B = B * scaling.rate / scaling.inputs
    C = scaling.outputs[:, None] * C

    answers = {"controllable": controllable, "observable": observable, "minimal": both}
    decisions = [Decision(k, r.kept, r.dropped, scaled.tolerance) for k, r in answers.items()]
    hidden = (
        *scaled.hidden(controllable, "uncontrollable"),
        *scaled.hidden(observable, "unobservable"),
    )
    core = blocks["controllable, observable"]
    minimal = scaled.system.with_states(A[core, core], B[core], C[:, core])
    response_check = _check_response(scaled, minimal, hidden, limit)
    return Decomposition(
        T=scaling.states[:, None] * T,
        A=A,
        B=B,
        C=C,
        blocks=blocks,
        controllable_order=controllable.order,
        observable_order=observable.order,
        minimal_order=both.order,
        hidden_modes=hidden,
        decisions=tuple(decisions),
        checks=(zeros_check, response_check),
        internal=minimal,
    )


def _bases(
    controllable: ControllablePart, observable: ControllablePart, both: ControllablePart
) -> list[Array]:
    """Return a basis of each of the four ``PARTS``.

    ``both`` is the observable part of the controllable subspace, in that subspace's coordinates.
    """
    V = controllable.Z[:, : controllable.order]
    unobservable = observable.Z[:, observable.order :]
    only_controllable = V @ both.Z[:, both.order :]
    minimal = V @ both.Z[:, : both.order]

    # What is left of the unobservable subspace once its controllable part is projected out.
    size = unobservable.shape[1] - only_controllable.shape[1]
    if not 0 <= size <= len(V) - controllable.order:
        raise _too_close()
    remainder = unobservable - only_controllable @ (only_controllable.T @ unobservable)
    neither = np.linalg.svd(remainder)[0][:, :size]

    # The last part is the orthogonal complement of the other three.
    known = np.c_[V, neither]
    only_observable = np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]
    return [only_controllable, minimal, neither, only_observable]


def _block_form(scaled: Scaled, T: Array, sizes: list[int]) -> tuple[Array, Array, Array, float]:
    """Return A, B and C in the basis T, and the largest entry that was set to zero in them."""
    try:
        A = np.linalg.solve(T, scaled.A @ T)
        B = np.linalg.solve(T, scaled.B)
    except np.linalg.LinAlgError:
        raise _too_close() from None
    C = scaled.C @ T
    controllable = np.repeat([True, True, False, False], sizes)
    observable = np.repeat([False, True, False, True], sizes)
    # No controllable state acts on an uncontrollable one, nor an unobservable on an observable one.
    zero_in_A = np.outer(~controllable, controllable) | np.outer(observable, ~observable)
    zeros = [(A, zero_in_A), (B, ~controllable), (C.T, ~observable)]
    largest = max(np.abs(M[is_zero]).max(initial=0.0) for M, is_zero in zeros)
    for M, is_zero in zeros:
        M[is_zero] = 0.0
    return A, B, C, largest


def _check_response(
    scaled: Scaled, minimal: Linear, hidden: tuple[Mode, ...], limit: float
) -> Check:
    """Return the check that the minimal model has the system's response, or refuse the model."""
    removed = np.array([mode.pole for mode in hidden])
    typical_gains = scaled.scaling.outputs[:, None] / scaled.scaling.inputs
    error = response_error(scaled.system, minimal, removed, typical_gains)
    check = Check.at_most("error of the minimal model's response", error, limit)
    if not check.passed:
        raise DesignError(
            f"no minimal model was found that has the system's frequency response: it is off by "
            f"{error:.1e}. Give a smaller tolerance, or use truncate(system)."
        )
    return check


def _too_close() -> DesignError:
    return DesignError(
        "the rank decisions contradict each other: the system is too near a hidden mode for its "
        "structure to be told. Give another tolerance, or use truncate(system)."
    )
