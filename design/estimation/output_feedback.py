"""State feedback on an observer's estimate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...symbolic.join import join
from ...symbolic.model import Model, replaced
from ...symbolic.names import Array, listing
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block
from ...symbolic.support.errors import DesignError
from ..control.design import Basis, Design, Gain, summary_of
from ..control.state_feedback import StateFeedback, control_law
from .observers import Observer


@dataclass(frozen=True, repr=False, eq=False)
class OutputFeedback(Design):
    """A controller that reads only the outputs. Its observer is fed the inputs after saturation."""

    feedback: StateFeedback
    observer: Observer
    checks: tuple[Check, ...]
    internal: Basis

    @property
    def poles(self) -> Array:
        """Those of the feedback and of the observer, which together are the loop's."""
        return np.sort_complex(np.r_[self.feedback.poles, self.observer.poles])

    @property
    def gains(self) -> dict[str, Gain]:
        return self.feedback.gains | self.observer.gains

    @cached_property
    def controller(self) -> Model:
        law, estimator = control_law(self.feedback, estimated=True), self.observer.controller
        whole = join(law, estimator, name=law.name)
        assert whole.internal.origin
        return replaced(
            whole,
            origin=replace(whole.internal.origin, system=self.feedback.internal.origin.system),
        )

    def __summary__(self) -> list[Block]:
        return [*summary_of(self.feedback), *summary_of(self.observer)]


def output_feedback(feedback: StateFeedback, observer: Observer) -> OutputFeedback:
    """Apply a state feedback to an observer's estimate. With lqr and kalman, this is LQG."""
    require_same_plant(feedback, observer)
    unmeasured = [
        k for k in feedback.internal.integrals if k not in observer.internal.system.outputs
    ]
    if unmeasured:
        raise DesignError(
            f"integral action needs {listing(unmeasured)} among the measured outputs."
        )
    observed = (replace(check, name=f"observer: {check.name}") for check in observer.checks)
    return OutputFeedback(feedback, observer, (*feedback.checks, *observed), feedback.internal)


def require_same_plant(feedback: StateFeedback, observer: Observer) -> None:
    if not isinstance(feedback, StateFeedback) or not isinstance(observer, Observer):
        raise DesignError("give a state feedback, as from lqr, then an observer, as from kalman.")
    one, other = feedback.internal.system, observer.internal.system
    if one.dt != other.dt:
        raise DesignError(f"the feedback has dt = {one.dt} and the observer dt = {other.dt}.")
    moved = [other.inputs.index(name) for name in one.inputs if name in other.inputs]
    if not (
        one.states == other.states
        and len(moved) == len(one.inputs)
        and np.allclose(one.A, other.A, 1e-9, 1e-14 * np.abs(one.A).max())
        and np.allclose(one.B, other.B[:, moved], 1e-9, 1e-14 * np.abs(one.B).max())
        and np.allclose(one.nominal(one.states), other.nominal(one.states), 1e-9, 0)
    ):
        raise DesignError("the feedback and the observer must be designed at the same point.")
