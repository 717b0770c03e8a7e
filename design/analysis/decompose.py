"""The Kalman decomposition."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...symbolic.names import Array, positive
from ...symbolic.support.checks import Check, check_table
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import DesignError, ModelError, warn
from ..linalg.overflow import refuses_overflow
from ..linalg.staircase import Reach, reach
from .frequency_response import response_error
from .linearize import Linear, System, as_linear
from .modes import Mode, Scaled, as_sum, each_scaled, first_to_pass

if TYPE_CHECKING:
    import control

PARTS = (
    "controllable, unobservable",
    "controllable, observable",
    "uncontrollable, unobservable",
    "uncontrollable, observable",
)

ERROR = 1e-6  # of the blocks taken as zero and of the response; a wide tolerance raises it


class Decision(NamedTuple):
    """The weakest coupling that counted and the strongest that did not, for a system of norm 1."""

    question: str
    kept: float
    dropped: float
    tolerance: float


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition(Result):
    """With ``x = T z``, the matrices ``A``, ``B`` and ``C`` of z are in Kalman's four-block form.

    ``blocks`` gives the slice of z for each of the four parts, by name.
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
    _minimal: Linear

    @cached_property
    def minimal(self) -> "control.StateSpace":
        """The controllable and observable part, which has the system's transfer function."""
        return self._minimal.state_space()

    @property
    def stabilizable(self) -> bool:
        return all(m.stable for m in self.hidden_modes if m.kind == "uncontrollable")

    @property
    def detectable(self) -> bool:
        return all(m.stable for m in self.hidden_modes if m.kind == "unobservable")

    def __blocks__(self) -> list[Block]:
        modes = [[m.pole, m.kind, m.stable, as_sum(m.states)] for m in self.hidden_modes]
        return [
            f"States: {len(self.T)} in all, {self.controllable_order} controllable, "
            f"{self.observable_order} observable, {self.minimal_order} both. The system is "
            f"{'' if self.stabilizable else 'not '}stabilisable and "
            f"{'' if self.detectable else 'not '}detectable.",
            *(
                [Table("Hidden modes", ["pole", "kind", "stable", "states"], modes)]
                if modes
                else []
            ),
            Table("Rank decisions", Decision._fields, self.decisions, digits=2),
            check_table(self.checks),
        ]


@refuses_overflow
def decompose(system: System, tolerance: float | None = None) -> Decomposition:
    """Split a system into its controllable and observable parts, by orthogonal staircase forms.

    The system is first scaled to a norm of one, in a way that does not depend on the units of
    time, states, inputs or outputs. A coupling below ``tolerance`` counts as none; the default
    is a little above rounding. A decision within a factor of 100 of it gives a warning.

    The minimal model is checked against the system's frequency response, and each hidden mode
    against its poles. If either check fails, other scalings are tried.

    Raises
    ------
    DesignError
        If no scaling gives a decomposition that passes its checks.
    """
    linear = as_linear(system)
    if tolerance is not None and (tolerance := positive(tolerance, "the tolerance")) >= 1:
        raise ModelError(
            f"the tolerance is a share of the system's norm, so {tolerance:g} is too large."
        )
    found = first_to_pass(_decomposition, each_scaled(linear, tolerance))
    for d in found.decisions:
        if d.kept < 100 * d.tolerance:
            warn(
                f"the {d.question} order hangs on a coupling of {d.kept:.1e}, near the tolerance "
                f"of {d.tolerance:.1e}. truncate(system) shows how much each state matters."
            )
    return found


def _decomposition(scaled: Scaled) -> Decomposition:
    """Return the decomposition under one scaling, or refuse it if it fails a check."""
    linear, limit = scaled.system, max(ERROR, 100 * scaled.tolerance)
    A, B, C, n = scaled.A, scaled.B, scaled.C, len(linear.A)
    controllable, observable = scaled.controllable(), scaled.observable()
    V = controllable.Z[:, : controllable.order]
    both = reach(V.T @ A.T @ V, (C @ V).T, scaled.tolerance)
    parts = _bases(controllable, observable, both)
    edges = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
    blocks = dict(zip(PARTS, map(slice, edges, edges[1:])))

    T = np.hstack(parts)
    try:
        A, B, C = np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T
    except np.linalg.LinAlgError:
        raise _too_close() from None
    part = np.repeat(np.arange(4), np.diff(edges))
    driven, seen = part < 2, part % 2 == 1
    zeros = [(A, np.outer(~driven, driven) | np.outer(seen, ~seen)), (B, ~driven), (C.T, ~seen)]
    left = max(np.abs(M[zero]).max(initial=0.0) for M, zero in zeros)
    check = Check.at_most("blocks taken as zero", left, limit)
    if not check.passed:
        raise _too_close()
    for M, zero in zeros:
        M[zero] = 0.0
    s = scaled.scaling
    A, B, C = A * s.rate + scaled.shift * np.eye(n), B * s.rate / s.inputs, s.outputs[:, None] * C

    answers = {"controllable": controllable, "observable": observable, "minimal": both}
    decisions = [Decision(k, r.kept, r.dropped, scaled.tolerance) for k, r in answers.items()]
    hidden = (
        *scaled.hidden(controllable, "uncontrollable"),
        *scaled.hidden(observable, "unobservable"),
    )
    core = blocks[PARTS[1]]
    minimal = linear.with_states(A[core, core], B[core], C[:, core])
    removed = np.array([mode.pole for mode in hidden])
    error = response_error(linear, minimal, removed, s.outputs[:, None] / s.inputs)
    response = Check.at_most("error of the minimal model's response", error, limit)
    if not response.passed:
        raise DesignError(
            f"no minimal model was found that has the system's frequency response: it is off by "
            f"{error:.1e}. Give a smaller tolerance, or use truncate(system)."
        )
    return Decomposition(
        T=s.states[:, None] * T,
        A=A,
        B=B,
        C=C,
        blocks=blocks,
        controllable_order=controllable.order,
        observable_order=observable.order,
        minimal_order=both.order,
        hidden_modes=hidden,
        decisions=tuple(decisions),
        checks=(check, response),
        _minimal=minimal,
    )


def _bases(controllable: Reach, observable: Reach, both: Reach) -> list[Array]:
    """Return a basis of each of the four parts."""
    V, unseen = controllable.Z[:, : controllable.order], observable.Z[:, observable.order :]
    first, second = V @ both.Z[:, both.order :], V @ both.Z[:, : both.order]
    width = unseen.shape[1] - first.shape[1]
    if not 0 <= width <= len(V) - controllable.order:
        raise _too_close()
    third = np.linalg.svd(unseen - first @ (first.T @ unseen))[0][:, :width]
    known = np.c_[V, third]
    return [first, second, third, np.linalg.qr(known, mode="complete")[0][:, known.shape[1] :]]


def _too_close() -> DesignError:
    return DesignError(
        "the rank decisions contradict each other: the system is too near a hidden mode for its "
        "structure to be told. Give another tolerance, or use truncate(system)."
    )
