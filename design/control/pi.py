"""PI control with anti-windup. Its equations serve the multi-model PI too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy as sp

from ...symbolic.model import Model, Origin, replaced
from ...symbolic.names import Name, number, positive
from ...symbolic.roles import DEMAND, INTEGRAL, OPERATING_VALUE, SETPOINT, Role
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, blocks_of
from ...symbolic.support.errors import DesignError
from ...symbolic.units import composed
from ..analysis.first_order import FirstOrder, first_order
from ..analysis.linear import Linear
from ..analysis.linearize import as_linear
from ..analysis.single_loop import (
    loop_stability_check,
    single_loop,
)
from ..steady_state.operating_point import OperatingPoint
from .builder import CACHED_TEMPLATES, Builder, Key, Limits, limits_of, with_gains
from .design import Design, DesignRecord, Gain, origin_of, verified

_NEVER = 1e30  # a tracking time that turns anti-windup off, and still fits single precision

# The parameters that a region may have.
_DESCRIPTIONS = {
    "k_p": "proportional gain",
    "k_i": "integral gain",
    "bias": "input at rest",
    "centre": "output at rest",
    "width": "width of the weight",
}


@dataclass(frozen=True, repr=False, eq=False)
class PI(Design):
    """The result of ``pi``: the law ``u = sat(u_op + k_p e + I)``, with ``e = setpoint - output``.

    The integral part obeys ``I' = k_i e + (u - demand) / tracking_time``, where the demand is u
    before saturation.

    Attributes
    ----------
    k_p, k_i : float
        The proportional and the integral gain, in parallel form.
    model : FirstOrder or None
        The model that they were tuned on, unless they were given.
    checks : tuple of Check
        The slowest pole of the linearised loop.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> controller = sl.pi(point).controller
    >>> list(controller.inputs), list(controller.states), list(controller.outputs)
    (['S', 'S_setpoint'], ['D_integral'], ['D', 'D_demand'])
    """

    k_p: float
    k_i: float
    model: FirstOrder | None
    checks: tuple[Check, ...]
    _controller: Model
    internal: DesignRecord

    @property
    def controller(self) -> Model:
        """The law as a Model, which reads the output and its set point."""
        return self._controller

    @property
    def gains(self) -> dict[str, Gain]:
        """One row, named "PI", with k_p and k_i."""
        values = np.array([[self.k_p, self.k_i]])
        return {"PI": Gain(values, rows=self.internal.system.inputs, columns=("k_p", "k_i"))}

    def __summary__(self) -> list[Block]:
        system = self.internal.system
        blocks: list[Block] = [f"PI control of {system.outputs[0]} by {system.inputs[0]}"]
        if self.model:
            blocks += blocks_of(self.model)
        return blocks


def pi(
    point: OperatingPoint,
    input: Name | None = None,
    output: Name | None = None,
    *,
    closed_loop_time: float | None = None,
    model: FirstOrder | None = None,
    gains: tuple[float, float] | None = None,
    tracking_time: float | None = None,
    setpoint: Name | None = None,
) -> PI:
    """Return a PI controller with anti-windup, tuned by IMC or with the gains given.

    The law is ``u = sat(u_op + k_p e + I)`` with ``I' = k_i e + (u - demand) / tracking_time`` and
    ``e = setpoint - output``. The set point is the controller's input ``<output>_setpoint``, which
    rests at the output's operating value.

    For a plant of gain K, time constant τ and dead time θ, internal model control (IMC) gives
    ``k_p = τ / (K (λ + θ))`` and ``k_i = k_p / τ``.

    Parameters
    ----------
    point : OperatingPoint
        Where the loop is tuned and checked.
    input, output : str or Symbol, optional
        The input to move, and the output or state to hold. Each is needed only if the point has
        several.
    closed_loop_time : float, optional
        λ, the time constant wanted of the loop. The default is the larger of τ and θ.
    model : FirstOrder, optional
        The model to tune on. The default is ``first_order(point)``.
    gains : (float, float), optional
        ``(k_p, k_i)``, in place of tuning. They are negative if the output falls as the input
        rises.
    tracking_time : float, optional
        The time constant of the anti-windup. The default is ``k_p / k_i`` or, with ``k_p = 0``,
        the longest ``1 / |A[i, i]|`` of the plant. With ``k_i = 0`` nothing can wind up, so it is
        off.
    setpoint : str or Symbol, optional
        Another name for the set point, so that several loops can share it, or another controller
        can drive it.

    Returns
    -------
    PI
        With ``k_p``, ``k_i`` and the ``controller``.

    Raises
    ------
    DesignError
        If the loop is unstable on the linearised plant, the plant has no first-order model to tune
        on, or ``gains`` comes with ``model`` or ``closed_loop_time``.
    ModelError
        If the output depends directly on the input, which makes an algebraic loop.

    References
    ----------
    D. E. Rivera, M. Morari and S. Skogestad, "Internal model control. 4. PID controller design",
    Industrial & Engineering Chemistry Process Design and Development 25, 1986.

    K. J. Åström and T. Hägglund, *Advanced PID Control*, 2006, for the anti-windup.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> design = sl.pi(point, "D", "S", closed_loop_time=2)
    >>> round(design.k_p, 5), round(design.k_i, 5)
    (0.0012, 0.00142)
    """
    point = single_loop(point, input, output)
    if model is not None and not isinstance(model, FirstOrder):
        raise DesignError(f"the model to tune on is a FirstOrder, not a {type(model).__name__}.")
    if gains is None:
        model = model or first_order(point)
        gains = tuned_by_imc(model, closed_loop_time, point.model.dt)
    elif model or closed_loop_time is not None or np.shape(gains) != (2,):
        raise DesignError(
            "give either gains=(k_p, k_i), or a model and closed_loop_time to tune by."
        )
    k_p, k_i = (number(gain, "a gain") for gain in gains)

    system = as_linear(point)
    origin = origin_of("pi", system, k_p=k_p, k_i=k_i, tracking_time=tracking_time)
    controller = pi_controller(system, origin, [{"k_p": k_p, "k_i": k_i}], tracking_time)
    if setpoint is not None:
        roles = controller.internal.roles
        usual_name = next(name for name, role in roles.items() if role.kind == SETPOINT)
        controller = replaced(controller.with_names({usual_name: setpoint}), origin=origin)

    # With k_i = 0 the integral never moves, so its pole at zero does no harm.
    stability = loop_stability_check(point, controller, idle=1 if k_i == 0 else 0)
    checks = verified(stability, advice="Check the signs of the gains, or raise closed_loop_time.")
    return PI(
        k_p=k_p,
        k_i=k_i,
        model=model,
        checks=checks,
        _controller=controller,
        internal=DesignRecord(system=system, origin=origin),
    )


def tuned_by_imc(
    model: FirstOrder, closed_loop_time: float | None, dt: float | None
) -> tuple[float, float]:
    """Return the gains. On a discrete plant, the hold and the summed integral lag by a sample."""
    return replace(model, dead_time=model.dead_time + (dt or 0.0)).imc(closed_loop_time)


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
    return with_gains(template, system, origin, values, descriptions, units)


def _tracking_time(
    given: float | None, system: Linear, regions: Sequence[Mapping[str, float]]
) -> float:
    """Return the anti-windup's time constant: by default the shortest integral time."""
    if given is None:
        integral_times = [abs(r["k_p"] / r["k_i"]) for r in regions if r["k_p"] and r["k_i"]]
        own_rates = (system.A.diagonal() - 1) / system.dt if system.dt else system.A.diagonal()
        slowest_rate = min(np.abs(own_rates), default=0.0)
        given = min(integral_times, default=1 / (slowest_rate or 1.0))
        given = max(given, system.dt or 0.0)  # any shorter, and one sample would overshoot
    time = positive(given, "the tracking time")
    if not any(region["k_i"] for region in regions):
        return _NEVER  # anti-windup would charge an integral that nothing empties
    return time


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
