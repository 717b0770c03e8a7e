"""The equations of PI control with anti-windup, which serve the multi-model PI too."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from ...symbolic.model import Model, Origin, replaced
from ...symbolic.names import Name, positive
from ...symbolic.roles import DEMAND, INTEGRAL, OPERATING_VALUE, SETPOINT, Role
from ...symbolic.units import composed
from ..analysis.linear import Linear
from .builder import CACHED_TEMPLATES, Builder, Key, Limits, limits_of, with_gains
from .pid_forms import Parallel

NEVER = 1e30  # a tracking time that turns anti-windup off, and still fits single precision

# The parameters that a region may have.
_DESCRIPTIONS = {
    "k_p": "proportional gain",
    "k_i": "integral gain",
    "bias": "input at rest",
    "centre": "output at rest",
    "width": "width of the weight",
}


def pi_controller(
    system: Linear,
    origin: Origin,
    regions: Sequence[Mapping[str, float]],
    tracking_time: float | None,
) -> Model:
    """Return a PI controller or, for several regions, a blend of them.

    Each region has a k_p and a k_i, a centre and a width if there are several, and perhaps a bias.
    These variables belong to the input, as in ``D_k_p``, so that several loops can be joined.
    """
    (u,), (y,) = system.inputs, system.outputs
    plant = system.plant
    u_unit, y_unit = plant.units.get(u), plant.units.get(y)
    unit_of = {
        "k_p": composed("{}/{}", u_unit, y_unit),
        "k_i": composed("{}/{}/{}", u_unit, y_unit, plant.time_unit),
        "bias": u_unit,
        "centre": y_unit,
        "width": y_unit,
    }

    tracking, integral = Role("tracking_time", u), Role(INTEGRAL, u)
    values: dict[Key, float] = {tracking: _tracking_time(tracking_time, system, regions)}
    descriptions: dict[Key, str] = {tracking: "anti-windup time", integral: f"integral part of {u}"}
    units: dict[Key, str | None] = {integral: u_unit, tracking: plant.time_unit}
    for i, region in enumerate(regions):
        where = f" in region {i + 1}" if len(regions) > 1 else ""
        for key, value in region.items():
            role = Role(_numbered(key, i, len(regions)), u)
            values[role] = value
            descriptions[role] = _DESCRIPTIONS[key] + where
            units[role] = unit_of[key]

    template = _template(u, y, limits_of(system, u), len(regions), bias="bias" in regions[0])
    speed = max(loop_speed(system, Parallel(each["k_p"], each["k_i"])) for each in regions)
    return with_gains(template, system, origin, values, descriptions, units, speed=speed)


def _tracking_time(
    given: float | None, system: Linear, regions: Sequence[Mapping[str, float]]
) -> float:
    """Return the anti-windup's time constant: by default the shortest integral time."""
    if given is None:
        integral_times = [abs(r["k_p"] / r["k_i"]) for r in regions if r["k_p"] and r["k_i"]]
        given = min(integral_times, default=longest_own_time(system))
        given = max(given, system.dt or 0.0)  # any shorter, and one sample would overshoot
    time = positive(given, "the tracking time")
    if not any(region["k_i"] for region in regions):
        return NEVER  # anti-windup would charge an integral that nothing empties
    return time


def longest_own_time(system: Linear) -> float:
    """Return the longest ``1 / |A[i, i]|``: a time scale for a controller that has none."""
    own_rates = (system.A.diagonal() - 1) / system.dt if system.dt else system.A.diagonal()
    return float(1 / (min(np.abs(own_rates), default=0.0) or 1.0))


def _numbered(key: str, region: int, regions: int) -> str:
    """Return ``k_p_2`` for the second of several regions, and plain ``k_p`` for the only one."""
    return f"{key}_{region + 1}" if regions > 1 else key


@lru_cache(maxsize=CACHED_TEMPLATES)
def _template(u: str, y: str, limits: Limits, regions: int, bias: bool) -> Model:
    """Return the equations of ``PI``. With ``bias``, that stands in place of ``u_op``."""
    build = Builder(shared=(u, y))
    measured, setpoint = sp.Symbol(y), build.own(SETPOINT, y)
    error = setpoint - measured

    definitions = {}
    if regions > 1:
        blended = ("k_p", "k_i", "bias") if bias else ("k_p", "k_i")
        definitions = _blend(build, u, measured, regions, blended)

    nominal = build.own("bias" if bias else OPERATING_VALUE, u)
    demand = nominal + build.own("k_p", u) * error + build.own(INTEGRAL, u)
    k_i = build.own("k_i", u)
    cut_off = sp.Symbol(u) - build.own(DEMAND, u)
    rate = k_i * error + cut_off / build.own("tracking_time", u)
    return build.template(
        states={build.own(INTEGRAL, u): rate},
        inputs=[measured, setpoint],
        outputs=build.saturated(u, demand, limits),
        definitions=definitions,
    )


def _blend(
    build: Builder, u: str, measured: sp.Symbol, regions: int, keys: Sequence[str]
) -> dict[sp.Symbol, sp.Expr]:
    """Return definitions that make each of ``keys`` a mean over the regions, by Gaussian weight."""

    def by_region(key: str) -> list[sp.Symbol]:
        return [build.own(_numbered(key, i, regions), u) for i in range(regions)]

    definitions = {}
    distances = by_region("distance")
    for distance, centre, width in zip(distances, by_region("centre"), by_region("width")):
        definitions[distance] = ((measured - centre) / width) ** 2 / 2

    # Far from every centre all the weights would underflow, so the largest is scaled to one.
    nearest = build.own("nearest", u)
    definitions[nearest] = sp.Min(*distances, evaluate=False)
    weights = by_region("weight")
    for weight, distance in zip(weights, distances):
        definitions[weight] = sp.exp(nearest - distance)

    for key in keys:
        total = sp.Add(*[weight * value for weight, value in zip(weights, by_region(key))])
        definitions[build.own(key, u)] = total / sp.Add(*weights)
    return definitions


def loop_speed(system: Linear, gains: Parallel, filter_time: float = np.inf) -> float:
    """Return about the size of the fastest pole that these gains give the loop."""
    if system.dt or not system.rate_limits(system.inputs[0]):
        return 0.0  # only a continuous rate limiter needs it
    at_once = gains.k_p + gains.k_d / filter_time
    speeds = np.abs(np.linalg.eigvals(system.A - at_once * system.B @ system.C))
    integral_rate = abs(gains.k_i / gains.k_p) if gains.k_p else 0.0
    return float(max(*speeds, integral_rate, 1 / filter_time))


def with_setpoint_named(controller: Model, setpoint: Name | None) -> Model:
    """Return a single loop's controller with another name for its set point, if one is given."""
    if setpoint is None:
        return controller
    roles, origin = controller.internal.roles, controller.internal.origin
    usual_name = next(name for name, role in roles.items() if role.kind == SETPOINT)
    return replaced(controller.with_names({usual_name: setpoint}), origin=origin)
