"""State feedback on an observer's estimate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ...symbolic.join import join
from ...symbolic.model import Model, replaced, rewired
from ...symbolic.names import Array, listing
from ...symbolic.roles import ACCEPTED, ESTIMATE, FILTERED
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block
from ...symbolic.support.errors import DesignError
from ..analysis.disturbances import driven_by
from ..analysis.linear import Linear
from ..analysis.linearize import linear_at
from ..control.dead_time import dead_time_checks
from ..control.design import Design, DesignRecord, Gain, summary_of
from ..control.state_feedback import Estimates, StateFeedback, control_law
from ..predictive.result import PredictiveControl, predictive_law
from .extended_kalman import ExtendedKalman, settled_at
from .observers import Observer, observer_record
from .offset_free import sharing_disturbances

# Two searches for one equilibrium agree only to their tolerance, and so do the Jacobians there.
_SAME = 1e-9  # relative
_ZERO = 1e-14  # of a matrix's largest entry, for one that is zero but for rounding

Feedback: TypeAlias = StateFeedback | PredictiveControl


@dataclass(frozen=True, repr=False, eq=False)
class OutputFeedback(Design):
    """The result of ``output_feedback``: the law ``u = -K x̂`` and its observer, as one controller.

    Attributes
    ----------
    feedback : StateFeedback or PredictiveControl
        The design that gave K.
    observer : Observer
        The design that gives x̂.
    checks : tuple of Check
        Those of the feedback, then those of the observer.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> mass = control.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    >>> design = sl.output_feedback(sl.place(mass, [-1, -2]), sl.observer(mass, [-4, -5]))
    >>> list(design.gains), design.poles.real.round(6)
    (['K', 'L'], array([-5., -4., -2., -1.]))
    """

    feedback: Feedback
    observer: Observer | ExtendedKalman
    checks: tuple[Check, ...]
    internal: DesignRecord

    @property
    def poles(self) -> Array:
        """Those of the feedback and of the observer, which together are the loop's."""
        return np.sort_complex(np.concatenate([self.feedback.poles, self.observer.poles]))

    @property
    def gains(self) -> dict[str, Gain]:
        """Those of the feedback and of the observer."""
        return self.feedback.gains | self.observer.gains

    @cached_property
    def controller(self) -> Model:
        """The law and the observer as one Model, which reads the outputs in place of the states."""
        estimates = _estimates_of(self.observer)
        if isinstance(self.feedback, PredictiveControl):
            law = predictive_law(self.feedback.internal, estimates)
        else:
            law = control_law(self.feedback, estimates)
        if isinstance(self.observer, ExtendedKalman):
            law = _on_accepted_readings(law, self.observer.controller)
        joined = join(law, self.observer.controller, name=law.name)
        assert joined.internal.origin
        # An export is checked against the plant that the feedback was designed on.
        origin = replace(joined.internal.origin, system=self.feedback.internal.origin.system)
        return replaced(joined, origin=origin)

    def __summary__(self) -> list[Block]:
        return [*summary_of(self.feedback), *summary_of(self.observer)]


def output_feedback(feedback: Feedback, observer: Observer | ExtendedKalman) -> OutputFeedback:
    """Return the controller that applies a state feedback to an observer's estimate, ``u = -K x̂``.

    With ``lqr`` and ``kalman``, this is LQG control. The observer is fed the inputs after
    saturation, so its estimate stays right at the actuator limits. By the separation principle
    the loop has the poles of both designs. It need not have the margins of the state feedback, so
    check them with ``margins``.

    Parameters
    ----------
    feedback : StateFeedback or PredictiveControl
        From ``lqr``, ``place``, ``invariant_feedback`` or ``mpc``. An MPC moves its target by any
        disturbances that the observer estimates, and tells the observer of those that it measures.
    observer : Observer or ExtendedKalman
        From ``kalman``, ``observer``, ``reduced_observer`` or ``extended_kalman``, at the same
        point and sample time. A sampled feedback on a continuous plant needs one of the filters.

    Returns
    -------
    OutputFeedback
        Its ``controller`` reads the outputs, any set points, and any input that the observer
        knows and the feedback does not move.

    Raises
    ------
    DesignError
        If the two were designed at different points or sample times, or a variable with integral
        action is not measured.

    References
    ----------
    B. D. O. Anderson and J. B. Moore, *Optimal Control: Linear Quadratic Methods*, 1990.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> feedback = sl.lqr(point, Q={"S": 1}, R={"D": 1e4}, integral={"S": 10})
    >>> design = sl.output_feedback(feedback, sl.kalman(point, Q={"S_f": 1e4}, R={"S": 1}))
    >>> list(design.controller.inputs)
    ['S', 'S_setpoint']
    """
    if isinstance(observer, ExtendedKalman) and isinstance(feedback, Feedback):
        observer = _for_feedback(observer, feedback.internal.system)
    else:
        require_same_plant(feedback, observer)
    unmeasured = []
    if isinstance(feedback, PredictiveControl):
        feedback, observer = sharing_disturbances(feedback, observer)
    else:
        measured = observer.internal.system.outputs
        unmeasured = [name for name in feedback.internal.integrals if name not in measured]
    if unmeasured:
        raise DesignError(
            f"integral action needs {listing(unmeasured)} among the measured outputs."
        )
    observer_checks = [replace(check, name=f"observer: {check.name}") for check in observer.checks]
    design = OutputFeedback(
        feedback=feedback,
        observer=observer,
        checks=(*feedback.checks, *observer_checks),
        internal=feedback.internal,
    )
    poles = np.r_[feedback.poles, observer.poles]
    on_dead_time = dead_time_checks(feedback.internal.system, lambda: design.controller, poles)
    if not on_dead_time:
        return design
    exact = replace(on_dead_time[-1], name=f"with the observer: {on_dead_time[-1].name}")
    return replace(design, checks=(*design.checks, exact))


def _estimates_of(observer: Observer | ExtendedKalman) -> Estimates:
    is_current = isinstance(observer, Observer) and observer_record(observer).M is not None
    return Estimates(FILTERED if is_current else ESTIMATE, observer.internal.system.states)


def _on_accepted_readings(law: Model, observer: Model) -> Model:
    """Return the law with its integrals on the filter's readings, which are never lost."""
    roles = observer.internal.roles.items()
    names = {r.of: name for name, r in roles if r.kind == ACCEPTED and r.of in law.inputs}
    return rewired(law, names)


def _for_feedback(observer: ExtendedKalman, controlled: Linear) -> ExtendedKalman:
    """Return the filter as it settles at the feedback's point, if it serves that feedback."""
    observed = observer.internal.system
    if controlled.dt != observed.dt:
        raise DesignError(
            f"the feedback has dt = {controlled.dt} and the filter dt = {observed.dt}. Design both "
            "with one dt."
        )
    lacking = [name for name in controlled.states if name not in observer.estimates]
    lacking += [name for name in controlled.inputs if name not in observed.inputs]
    if lacking:
        raise DesignError(f"the feedback needs {listing(lacking)}, which the filter does not have.")
    return settled_at(observer, controlled.point) if controlled.point else observer


def require_same_plant(feedback: Feedback, observer: Observer | ExtendedKalman) -> None:
    """Raise a DesignError unless these are a feedback and an observer for one linear system."""
    if isinstance(observer, ExtendedKalman) and isinstance(feedback, Feedback):
        raise DesignError("this needs a linear observer, and not an extended Kalman filter.")
    if not isinstance(feedback, Feedback) or not isinstance(observer, Observer):
        raise DesignError("give a state feedback, as from lqr, then an observer, as from kalman.")
    controlled, observed = feedback.internal.system, observer.internal.system
    if controlled.dt != observed.dt:
        raise DesignError(
            f"the feedback has dt = {controlled.dt} and the observer dt = {observed.dt}. Design "
            "both with the same."
        )
    if not _same_point(controlled, observed):
        raise DesignError("the feedback and the observer must be designed at the same point.")


def _same_point(controlled: Linear, observed: Linear) -> bool:
    """Return whether the two agree. The observer may know more inputs than the feedback moves."""
    states = controlled.plant_states
    if states != observed.plant_states or not set(controlled.inputs) <= set(observed.inputs):
        return False
    controlled, observed = (
        _without_registers(controlled, observed),
        _without_registers(observed, controlled),
    )
    if controlled.states != observed.states:
        return False
    moved = [observed.inputs.index(name) for name in controlled.inputs]
    return (
        _same_matrix(controlled.A, observed.A)
        and _same_matrix(controlled.B, observed.B[:, moved])
        and np.allclose(controlled.nominal(states), observed.nominal(states), rtol=_SAME, atol=0)
    )


def _without_registers(system: Linear, other: Linear) -> Linear:
    """Return the system with the other's kind of Padé model, since registers differ by input."""
    if not (system.has_shift_registers and system.point):
        return system
    plain = linear_at(system.point, other.pade_order).without_modes()
    return driven_by(plain.sampled(system.dt), system.inputs)


def _same_matrix(one: Array, other: Array) -> bool:
    return np.allclose(one, other, rtol=_SAME, atol=_ZERO * np.abs(one).max())
