"""The equations of PID control: a filtered derivative, set-point weights and a manual mode."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...symbolic.model import Model, Origin
from ...symbolic.roles import (
    DEMAND,
    FILTER_STEP,
    INTEGRAL,
    MANUAL_VALUE,
    OPERATING_VALUE,
    SAMPLE_TIME,
    SETPOINT,
    SLOPE,
    Role,
)
from ...symbolic.units import composed
from ..analysis.linear import Linear
from .builder import CACHED_TEMPLATES, Builder, Key, Limits, limits_of, with_variables
from .pi_law import NEVER, longest_own_time, loop_speed
from .pid_forms import Parallel
from .variables import Variable, filter_step_variable, sample_time_variable

# Of the tracking time. The change to automatic bumps by what the demand moves in so short a time.
_MANUAL_SHARE = 1e-4
_LEAST_SHARE = 0.25  # of T_i, so that a slight derivative does not make the tracking violent


class Settings(NamedTuple):
    """What a PID has beside its gains."""

    filter_time: float
    setpoint_weights: tuple[float, float]
    tracking_time: float


def default_tracking_time(system: Linear, gains: Parallel) -> float:
    """Return Åström and Hägglund's ``sqrt(T_i T_d)``, or T_i without a derivative."""
    k_p, k_i, k_d = np.abs(gains)
    if k_i and k_d:
        return float(max(np.sqrt(k_d / k_i), _LEAST_SHARE * k_p / k_i))
    return float(k_p / k_i) if k_i and k_p else longest_own_time(system)


def pid_controller(system: Linear, origin: Origin, gains: Parallel, settings: Settings) -> Model:
    """Return the controller. Its variables belong to the input, so that loops can be joined."""
    (u,), (y,) = system.inputs, system.outputs
    plant = system.plant
    u_unit, y_unit, time = plant.units.get(u), plant.units.get(y), plant.time_unit
    b, c = settings.setpoint_weights
    tracking = settings.tracking_time
    variables = {
        "k_p": Variable(gains.k_p, "proportional gain", composed("{}/{}", u_unit, y_unit)),
        "k_i": Variable(gains.k_i, "integral gain", composed("{}/{}/{}", u_unit, y_unit, time)),
        "k_d": Variable(gains.k_d, "derivative gain", composed("{}*{}/{}", u_unit, time, y_unit)),
        "b": Variable(b, "weight of the set point in the proportional part", None),
        "c": Variable(c, "weight of the set point in the derivative part", None),
        "filter_time": Variable(settings.filter_time, "time constant of the derivative", time),
        # With k_i = 0, anti-windup would charge an integral that nothing empties.
        "tracking_time": Variable(tracking if gains.k_i else NEVER, "anti-windup time", time),
        "manual": Variable(0.0, "1 for manual control, 0 for automatic", None),
        MANUAL_VALUE: Variable(system.nominal([u])[0], f"{u} in manual control", u_unit),
        "manual_lag": Variable(_MANUAL_SHARE * tracking, "tracking time in manual control", time),
        SAMPLE_TIME: sample_time_variable(system),
        FILTER_STEP: filter_step_variable(system),
        INTEGRAL: Variable(None, f"integral part of {u}", u_unit),
        "filter": Variable(None, "state of the derivative's filter", y_unit),
        SLOPE: Variable(None, "filtered derivative", composed("{}/{}", y_unit, time)),
    }
    by_role: dict[Key, Variable] = {Role(kind, u): each for kind, each in variables.items()}
    template = _template(u, y, limits_of(system, u), derivative=gains.k_d != 0)
    speed = loop_speed(system, gains, settings.filter_time or np.inf)
    return with_variables(template, system, origin, by_role, speed=speed)


@lru_cache(maxsize=CACHED_TEMPLATES)
def _template(u: str, y: str, limits: Limits, derivative: bool) -> Model:
    build = Builder(shared=(u, y))
    measured, setpoint = sp.Symbol(y), build.own(SETPOINT, y)
    integral, h = build.own(INTEGRAL, u), build.own(SAMPLE_TIME, u)

    def weighted_error(weight: str) -> sp.Expr:
        rest = build.own(OPERATING_VALUE, y)
        return build.own(weight, u) * (setpoint - rest) - (measured - rest)

    demand = build.own(OPERATING_VALUE, u) + build.own("k_p", u) * weighted_error("b") + integral
    rates, outputs = {}, {}
    if derivative:
        # The slope is an output, so it is held, and a sample moves the filter by just dt times it.
        # That is the backward difference: it keeps k_d, and is stable however short the filter is.
        state, slope = build.own("filter", u), build.own(SLOPE, u)
        lag = build.own("filter_time", u) + build.own(FILTER_STEP, u)
        outputs[slope] = (weighted_error("c") - state) / lag
        rates[state] = slope
        demand += build.own("k_d", u) * slope

    is_manual = build.own("manual", u) > sp.Rational(1, 2)
    wanted = sp.Piecewise((build.own(MANUAL_VALUE, u), is_manual), (build.own(DEMAND, u), True))

    def tracking(time: str) -> sp.Expr:
        """Return the rate that draws the demand to the command, and not past it in a sample."""
        cut_off = sp.Symbol(u) - build.own(DEMAND, u)
        return cut_off / sp.Max(build.own(time, u), h, evaluate=False)

    automatic = build.own("k_i", u) * (setpoint - measured) + tracking("tracking_time")
    return build.template(
        states={integral: sp.Piecewise((tracking("manual_lag"), is_manual), (automatic, True))}
        | rates,
        inputs=[measured, setpoint],
        outputs=build.saturated(u, demand, limits, wanted) | outputs,
    )
