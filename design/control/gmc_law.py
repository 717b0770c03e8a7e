"""The equations of generic model control, derived from the plant's own."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from ...symbolic.affine import Split, relative_degree, split
from ...symbolic.calculus import substitute, symbol_names
from ...symbolic.equations import Equations
from ...symbolic.model import Model
from ...symbolic.names import resolve
from ...symbolic.roles import INTEGRAL, SETPOINT, Role
from ...symbolic.support.errors import DesignError
from ...symbolic.units import composed
from .builder import CACHED_TEMPLATES, Builder, Key, Limits, symbols

# The controller's variables that belong to none of the plant's.
_OWN = ("g_1", "g_2", "tau", "gain_floor", "Theta", "eta_hat", "known", "gain", "drive")


class Law(NamedTuple):
    """The output's balance, and the controller that inverts it."""

    balance: Split
    template: Model
    # The law holds a copy of each of the plant's variables in `known` and `gain`.
    shared: tuple[str, ...]  # those that keep their names, but for time
    renamed: Mapping[str, str]  # parameters with a name that the law needs, each with its key


@lru_cache(maxsize=CACHED_TEMPLATES)
def derive_law(
    equations: Equations,
    y: str,
    u: str,
    unknown: tuple[sp.Expr, ...],
    measured: frozenset[str],
    limits: Limits,
) -> Law:
    """Return the law by which u holds y, given the ``unknown`` terms and ``measured`` states."""
    _require_relative_degree_one(equations, y, u)
    for name in sorted({name for term in unknown for name in symbol_names(term)}):
        resolve(name, equations.names, "variable")
    if y in equations.rates:
        measured |= {y}
    balance = split(equations, y, u, unknown, measured)

    in_balance = symbol_names(balance.known) | symbol_names(balance.gain)
    used = sorted(in_balance & set(equations.names))
    reserved = {*_OWN, f"{u}_min", f"{u}_max", f"{u}_demand", f"{y}_setpoint", f"{y}_integral"}
    renamed = {
        name: f"plant_{name}" for name in used if name in reserved and name in equations.parameters
    }
    shared = [name for name in used if name not in renamed]

    build = Builder(shared=[u, y, *shared])
    own_symbols = {name: build.own(key) for name, key in renamed.items()}
    own_symbols |= {slope.name: build.own(slope.name) for slope in balance.curves}
    g_1, g_2, tau, floor, Theta, eta_hat, known, gain, drive = (build.own(key) for key in _OWN)
    integral, setpoint = build.own(INTEGRAL, y), build.own(SETPOINT, y)
    Y, U = sp.Symbol(y), sp.Symbol(u)
    error = Y - setpoint

    # This is drive / gain. Below the floor it falls to zero with the gain, and so stays finite.
    demand = drive * gain / sp.Max(gain**2, floor**2, evaluate=False)
    outputs = build.saturated(u, demand, limits)
    # The estimate obeys η̂' = τ (η - η̂). With Θ = η̂ - τ y as the state, that needs no y'.
    outputs[eta_hat] = Theta + tau * Y
    outputs[drive] = -g_1 * error - g_2 * integral - known - eta_hat
    rates = {
        # Whatever the input fails to deliver, in saturation or near zero gain, unwinds it.
        integral: error + (drive - gain * U) * g_1 / g_2,
        Theta: -tau * (known + gain * U + eta_hat),
    }

    signals = [name for name in used if name in equations.rates or name in equations.inputs]
    template = build.template(
        states=rates,
        inputs=[Y, *symbols(signals), setpoint],
        outputs=outputs,
        definitions={
            known: substitute(balance.known, own_symbols),
            gain: substitute(balance.gain, own_symbols),
        },
        time=equations.time if equations.time in used else None,
    )
    return Law(
        balance=balance,
        template=template,
        shared=tuple(name for name in shared if name != equations.time),
        renamed=renamed,
    )


def _require_relative_degree_one(equations: Equations, y: str, u: str) -> None:
    degree = relative_degree(equations, y, u)
    if degree != 1:
        found = f"does not depend on {u!r}" if degree is None else f"has relative degree {degree}"
        raise DesignError(
            f"{y!r} {found}, and generic model control needs relative degree one: {u!r} must be "
            "in the output's own balance, and not in the output. Control a state that it acts on."
        )


def descriptions_of(law: Law, y: str, u: str) -> dict[Key, str]:
    """Return what each of the law's own variables means."""
    descriptions: dict[Key, str] = {
        "g_1": "proportional rate",
        "g_2": "integral rate",
        "tau": "observer rate",
        "gain_floor": "input gain below which the law backs off",
        "Theta": "observer state",
        "eta_hat": "estimate of the unknown terms",
        "drive": f"what the input should add to the rate of {y}",
        Role(INTEGRAL, y): f"integral of the error in {y}",
    }
    for slope in law.balance.curves:
        descriptions[slope.name] = f"slope in {u} at the operating point"
    return descriptions


def units_of(plant: Model, y: str) -> dict[Key, str | None]:
    """Return the units of the law's own variables, from those of y and of time."""
    unit, time_unit = plant.units.get(y), plant.time_unit
    rate_of_y, per_time = composed("{}/{}", unit, time_unit), composed("1/{}", time_unit)
    return {
        "Theta": rate_of_y,
        "eta_hat": rate_of_y,
        "drive": rate_of_y,
        "g_1": per_time,
        "tau": per_time,
        "g_2": composed("1/{}^2", time_unit),
        Role(INTEGRAL, y): composed("{}*{}", unit, time_unit),
    }
