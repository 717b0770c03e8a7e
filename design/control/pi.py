"""PI control, plain or blended over regions, with anti-windup."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
from ..analysis.linearize import Linear, as_linear
from ..analysis.single_loop import idle_modes, loop_matrices, single_loop, slowest
from ..steady_state.operating_point import OperatingPoint
from .builder import Builder, Limits, limits_of, with_gains
from .design import Basis, Design, Gain, origin_of, verified

_NEVER = 1e30  # a tracking time that turns anti-windup off, and still fits a float
_MEANINGS = {
    "k_p": "proportional gain",
    "k_i": "integral gain",
    "bias": "input at rest",
    "centre": "output at rest",
    "width": "width of the weight",
}


@dataclass(frozen=True, repr=False, eq=False)
class PI(Design):
    """``u = sat(u_op + k_p e + I)`` and ``I' = k_i e + (u - demand) / tracking_time``."""

    k_p: float
    k_i: float
    model: FirstOrder | None
    checks: tuple[Check, ...]
    _controller: Model
    internal: Basis

    @property
    def controller(self) -> Model:
        return self._controller

    @property
    def gains(self) -> dict[str, Gain]:
        return {
            "PI": Gain(
                np.array([[self.k_p, self.k_i]]), self.internal.system.inputs, ("k_p", "k_i")
            )
        }

    def __summary__(self) -> list[Block]:
        title = (
            f"PI control of {self.internal.system.outputs[0]} by {self.internal.system.inputs[0]}"
        )
        return [title, *(blocks_of(self.model) if self.model else [])]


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
    """Return a PI controller on ``e = setpoint - output``, with an input ``<output>_setpoint``.

    Give ``gains = (k_p, k_i)``, or have them tuned by IMC on ``model``, which defaults to
    ``first_order(point)``. ``tracking_time`` is that of the anti-windup, by default ``k_p / k_i``.
    With ``k_i = 0`` nothing can wind up, so it is off.
    ``setpoint`` gives that input another name, so that several loops can share it.

    Raises
    ------
    DesignError
        If the loop is unstable on the linearised plant.
    """
    point = single_loop(point, input, output)
    if gains is None:
        model = model or first_order(point)
        gains = model.imc(closed_loop_time)
    elif model or closed_loop_time is not None or np.shape(gains) != (2,):
        raise DesignError(
            "give either gains=(k_p, k_i), or a model and closed_loop_time to tune by."
        )
    k_p, k_i = (number(gain, "a gain") for gain in gains)
    system = as_linear(point)
    origin = origin_of("pi", system, k_p=k_p, k_i=k_i, tracking_time=tracking_time)
    controller = pi_model(system, origin, [{"k_p": k_p, "k_i": k_i}], tracking_time)
    if setpoint is not None:
        own = next(
            name for name, role in controller.internal.roles.items() if role.kind == SETPOINT
        )
        controller = controller.with_names({own: setpoint})
        controller = replaced(controller, origin=origin)
    (closed,) = loop_matrices(point.model, controller)
    check = Check.below(
        "slowest pole of the loop", slowest(closed, idle_modes(system) + (k_i == 0)), 0
    )
    advice = "Check the signs of the gains, or raise closed_loop_time."
    return PI(k_p, k_i, model, verified(check, advice=advice), controller, Basis(system, origin))


def pi_model(
    system: Linear, origin: Origin, regions: Sequence[Mapping[str, float]], tracking: float | None
) -> Model:
    """Names start with the input's, so that several loops can be joined."""
    (u,), (y,) = system.inputs, system.outputs
    if tracking is None:
        resets = [abs(r["k_p"] / r["k_i"]) for r in regions if r["k_p"] and r["k_i"]]
        slowest_rate = min(np.abs(system.A.diagonal()), default=0.0)
        tracking = min(resets, default=1 / (slowest_rate or 1.0))
    tracking = positive(tracking, "the tracking time")
    if not any(region["k_i"] for region in regions):
        tracking = _NEVER  # it would charge an integral that nothing empties
    tracking_time, integral, plant = Role("tracking_time", u), Role(INTEGRAL, u), system.plant
    values = {tracking_time: tracking}
    texts = {tracking_time: "anti-windup time", integral: f"integral part of {u}"}
    units = {integral: plant.units.get(u), tracking_time: plant.time_unit}
    moved, measured = plant.units.get(u), plant.units.get(y)
    kinds = {"bias": moved, "centre": measured, "width": measured}
    kinds["k_p"] = composed("{}/{}", moved, measured)
    kinds["k_i"] = composed("{}/{}/{}", moved, measured, plant.time_unit)
    for i, region in enumerate(regions):
        for key, value in region.items():
            role = Role(_kind(key, i, len(regions)), u)
            values[role] = value
            texts[role] = _MEANINGS[key] + f" in region {i + 1}" * (len(regions) > 1)
            units[role] = kinds[key]
    model = _template(u, y, limits_of(system, u), len(regions), "bias" in regions[0])
    return with_gains(model, system, origin, values, texts, units)


def _kind(key: str, region: int, regions: int) -> str:
    return f"{key}_{region + 1}" if regions > 1 else key


@lru_cache(maxsize=64)
def _template(u: str, y: str, limits: Limits, regions: int, bias: bool) -> Model:
    build = Builder((u, y))

    def own(kind: str) -> sp.Symbol:
        return build.own(kind, u)

    def each(key: str) -> list[sp.Symbol]:
        return [own(_kind(key, i, regions)) for i in range(regions)]

    measured, setpoint = sp.Symbol(y), build.own(SETPOINT, y)
    error, definitions = setpoint - measured, {}
    if regions > 1:
        # Far from every centre all the weights underflow, so they are taken against the largest.
        for distance, centre, width in zip(each("distance"), each("centre"), each("width")):
            definitions[distance] = ((measured - centre) / width) ** 2 / 2
        definitions[own("nearest")] = sp.Min(*each("distance"), evaluate=False)
        for weight, distance in zip(each("weight"), each("distance")):
            definitions[weight] = sp.exp(own("nearest") - distance)
        for key in ("k_p", "k_i", "bias") if bias else ("k_p", "k_i"):
            blend = sp.Add(*[weight * value for weight, value in zip(each("weight"), each(key))])
            definitions[own(key)] = blend / sp.Add(*each("weight"))
    demand = own("bias" if bias else OPERATING_VALUE) + own("k_p") * error + own(INTEGRAL)
    rate = own("k_i") * error + (sp.Symbol(u) - own(DEMAND)) / own("tracking_time")
    outputs = build.saturated(u, demand, limits)
    return build.template({own(INTEGRAL): rate}, [measured, setpoint], outputs, definitions)
