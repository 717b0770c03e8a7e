"""Set points for a state feedback, by feedforward."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...symbolic.names import Array, Name, listing, names_of, resolve
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, count
from ...symbolic.support.errors import DesignError, warn
from ..estimation.output_feedback import OutputFeedback, output_feedback
from ..invariance.feedback import InvariantFeedback
from ..invariance.search import CertifiedControl
from ..linalg.at_rest import solutions
from ..linalg.overflow import refuses_overflow
from ..predictive.result import PredictiveControl
from .builder import Names
from .coordinated_lq import STRUCTURED, Coordinated
from .design import Design, Gain, verified
from .lqr import LqrRecord
from .state_feedback import StateFeedback

_OFFSET = 1e-6  # of a step in a set point: the most that the linear loop may miss it by


@dataclass(frozen=True, repr=False, eq=False)
class Tracking(StateFeedback):
    """The result of ``tracking``: the law ``u = -K x + N r``, in deviations from the point.

    Attributes
    ----------
    K : ndarray
        The feedback gain, as it was.
    N : ndarray
        The feedforward gain, with a row for each input and a column for each set point.
    poles : ndarray
        Those of the feedback.
    checks : tuple of Check
        Those of the feedback, and the offset with which the linear loop follows a step.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> plant = control.ss(-1, 2, 1, 0, outputs="y")
    >>> sl.tracking(sl.place(plant, [-4])).N.round(6).tolist()
    [[2.0]]
    """

    N: Array

    @property
    def gains(self) -> dict[str, Gain]:
        """K, and N with the tracked variables as its columns."""
        return super().gains | {
            "N": Gain(self.N, self.internal.system.inputs, self.internal.tracked)
        }

    def __summary__(self) -> list[Block]:
        return [*super().__summary__(), "Set points r are fed forward: u = -K x + N r."]


@refuses_overflow
def tracking(
    design: Design, outputs: Name | Iterable[Name] | None = None
) -> Tracking | OutputFeedback:
    """Return a state feedback that follows set points, each an input ``<output>_setpoint``.

    The feedforward N moves the feedback's target to the steady state of the linearised plant at
    which the outputs are at their set points. With inputs to spare, that is the one with the least
    change of them, weighted by R for an ``lqr``.

    It is exact only on the linearised plant. To remove the offset that a nonlinear plant or a load
    leaves, give ``lqr`` integral action too: the two share their set points.

    Parameters
    ----------
    design : Design
        A state feedback, as from ``lqr`` or ``place``, or an ``output_feedback``.
    outputs : str, Symbol or list of them, optional
        Outputs or states, no more than there are inputs. The default is those with integral
        action, or else all outputs.

    Returns
    -------
    Tracking or OutputFeedback
        The second, with a ``Tracking`` as its ``feedback``, if one was given.

    Raises
    ------
    DesignError
        If the inputs cannot hold these variables at set points of their own.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> design = sl.tracking(sl.lqr(point, {"S": 1}, 1e4), "S")
    >>> run = sl.simulate(point.model, design.controller, t=20, signals={"S_setpoint": 80})
    >>> round(point["S"]), round(float(run["S"][-1]))
    (84, 80)
    """
    if isinstance(design, CertifiedControl | InvariantFeedback):
        warn("a certificate holds only while the set points are at the operating point.")
    if isinstance(design, CertifiedControl):
        observer = design.observer
        design = output_feedback(design.feedback, observer) if observer else design.feedback
    if isinstance(design, OutputFeedback) and isinstance(design.feedback, StateFeedback):
        return output_feedback(_tracking(design.feedback, outputs), design.observer)
    if isinstance(design, OutputFeedback | PredictiveControl):
        raise DesignError("an MPC takes its set points itself: give mpc(..., setpoints=).")
    if isinstance(design, Coordinated):
        design = design[STRUCTURED]
    if not isinstance(design, StateFeedback):
        raise DesignError("tracking takes a state feedback, as from lqr, or an output_feedback.")
    return _tracking(design, outputs)


def _tracking(feedback: StateFeedback, outputs: Name | Iterable[Name] | None) -> Tracking:
    record, system = feedback.internal, feedback.internal.system
    known = (*system.states, *system.outputs)
    given = [resolve(name, known, "state or output") for name in names_of(outputs)]
    tracked = tuple(dict.fromkeys([*given, *record.integrals] or system.outputs))
    n, m = system.B.shape
    if len(tracked) > m:
        raise DesignError(
            f"{count(m, 'input')} cannot hold {listing(tracked)} at set points of their own. Name "
            "no more outputs than there are inputs."
        )

    rows = [known.index(name) for name in tracked]
    C, D = np.vstack([np.eye(n), system.C])[rows], np.vstack([np.zeros((n, m)), system.D])[rows]
    A = system.A - np.eye(n) if system.dt else system.A  # so that A x + B u is zero at rest
    R = record.R if isinstance(record, LqrRecord) else np.eye(m)
    states, inputs = _steady_states(np.block([[A, system.B], [C, D]]), R, tracked)
    N = inputs + feedback.K[:, :n] @ states

    integrated = [tracked.index(name) for name in record.integrals]
    offset = _offset(np.block([[A, system.B], [C, D]]), feedback.K, N, integrated)
    check = Check.at_most("offset after a step in a set point", offset, _OFFSET)
    origin = replace(record.origin, settings={**record.origin.settings, "tracked": list(tracked)})
    return Tracking(
        K=feedback.K,
        N=N,
        poles=feedback.poles,
        checks=(*feedback.checks, *verified(check, advice="Choose other outputs.")),
        internal=replace(record, origin=origin, tracked=tracked, N=N),
    )


def _steady_states(M: Array, R: Array, tracked: Names) -> tuple[Array, Array]:
    """Return x and u at rest for a unit step in each set point, given ``M = [[A, B], [C, D]]``."""
    n, p = len(M) - len(tracked), len(tracked)
    found = solutions(M, np.r_[np.zeros((n, p)), np.eye(p)])
    if found is None:
        raise DesignError(
            f"the inputs cannot hold {listing(tracked)} at set points of their own: at rest, the "
            "gain is zero or singular, as that of a velocity is. Choose other outputs."
        )
    least = found.least(np.c_[np.zeros((len(R), n)), np.linalg.cholesky(R).T])
    return least[:n], least[n:]


def _offset(M: Array, K: Array, N: Array, integrated: list[int]) -> float:
    """Return the largest error at which the closed loop rests, after a unit step in a set point."""
    p = N.shape[1]
    n = len(M) - p
    # The rates of the states and the errors, in terms of the states and the integrals, and of r.
    closed = np.c_[M[:, :n], np.zeros((len(M), len(integrated)))] - M[:, n:] @ K
    driven = M[:, n:] @ N - np.r_[np.zeros((n, p)), np.eye(p)]
    at_rest = [*range(n), *(n + i for i in integrated)]
    errors = driven[n:] - closed[n:] @ np.linalg.solve(closed[at_rest], driven[at_rest])
    return float(np.abs(errors.diagonal()).max())
