"""What an MPC and its observer must tell each other, so that no offset is left.

The conditions are those of G. Pannocchia and J. B. Rawlings, "Disturbance models for offset-free
model-predictive control", AIChE Journal 49, 2003.
"""

from dataclasses import replace

from ...symbolic.names import listing
from ...symbolic.support.errors import DesignError, warn
from ..analysis.disturbances import Disturbance, driven_by
from ..predictive.result import PredictiveControl
from ..predictive.synthesis import designed
from .extended_kalman import ExtendedKalman
from .observers import Observer, observer_record
from .reduced_observer import ReducedObserver


def sharing_disturbances(
    feedback: PredictiveControl, observer: Observer | ExtendedKalman
) -> tuple[PredictiveControl, Observer | ExtendedKalman]:
    """Return the MPC with the observer's disturbances, and the observer with the MPC's."""
    settings, observed = feedback.internal.settings, observer.internal.system
    if isinstance(observer, ExtendedKalman):
        estimated = [Disturbance(k, k) for k in observer.estimates if k not in observed.states]
    else:
        estimated = [*observer_record(observer).disturbances]
    read = (*settings.moved, *settings.feedforward)
    if twice := [each.name for each in estimated if each.name in read]:
        raise DesignError(
            f"{listing(twice)} is both known to the MPC and estimated by the observer. Let the "
            "observer estimate another disturbance, such as a load on an input."
        )
    if isinstance(observer, Observer):
        observer = _reading(observer, [k for k in settings.feedforward if k not in observed.inputs])
    if not estimated:
        return feedback, observer

    # What the observer reads, it does not put down to a disturbance. So the target must see it.
    others = [name for name in observed.inputs if name not in read]
    system = settings.system
    if system.point is None:  # then only the observer has the columns of those
        system = replace(
            driven_by(observed, (*read, *others)),
            own_limits=system.own_limits,
            own_rate_limits=system.own_rate_limits,
        )
    settings = replace(settings, system=system, feedforward=(*settings.feedforward, *others))
    feedback = designed(settings, estimated)
    if not feedback.held and settings.hold is None:
        warn(
            "the inputs cannot hold all that Q weighs, so a disturbance leaves an offset. Name "
            "what must have none in mpc(..., hold=), or give hold=() to accept that."
        )
    return feedback, observer


def _reading(observer: Observer, names: list[str]) -> Observer:
    """Return the observer with these as further inputs."""
    if not names:
        return observer
    system = observer.internal.system
    if isinstance(observer, ReducedObserver) or system.point is None:
        raise DesignError(
            f"the observer must read {listing(names)}, which the MPC feeds forward. Design it with "
            "that among its inputs, or use kalman on the operating point."
        )
    wider = driven_by(system, (*system.inputs, *names))
    return replace(observer, internal=replace(observer.internal, system=wider))
