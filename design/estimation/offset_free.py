"""What an MPC and its observer must tell each other, so that no offset is left.

The conditions are those of G. Pannocchia and J. B. Rawlings, "Disturbance models for offset-free
model-predictive control", AIChE Journal 49, 2003.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...symbolic.names import listing
from ...symbolic.support.errors import DesignError, warn
from ..analysis.disturbances import Disturbance, driven_by
from ..analysis.shift_registers import with_shift_registers
from ..predictive.result import PredictiveControl
from ..predictive.synthesis import designed, require_exact_dead_times
from .extended_kalman import ExtendedKalman
from .filter_equations import COPY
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
    else:
        _require_read(observer, settings.feedforward)
    require_exact_dead_times(settings, observer.internal.system)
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
    inputs = (*system.inputs, *names)
    if not (system.has_shift_registers and system.dt):
        return replace(
            observer, internal=replace(observer.internal, system=driven_by(system, inputs))
        )
    wider = with_shift_registers(system, system.dt, inputs)
    if wider is None or not {*system.states} <= {*wider.states}:
        raise DesignError(f"the dead times of {listing(names)} hold too many samples. Lengthen dt.")
    # The past of a reading is known, so its states need no correction.
    record = observer_record(observer)
    old, new = ([*each.states, *(k.name for k in record.disturbances)] for each in (system, wider))
    spread = np.eye(len(new))[:, [*map(new.index, old)]]
    M = None if record.M is None else spread @ record.M
    return replace(observer, L=spread @ observer.L, internal=replace(record, system=wider, M=M))


def _require_read(observer: ExtendedKalman, names: Sequence[str]) -> None:
    """Refuse a filter that would keep a measured disturbance at its nominal value."""
    roles = observer.controller.internal.roles.values()
    if ignored := [role.of for role in roles if role.kind == COPY and role.of and role.of in names]:
        raise DesignError(
            f"the MPC feeds {listing(ignored)} forward, which the extended Kalman filter does not "
            "read. Make that an input of the plant, and of the filter's point."
        )
