"""A command that rests right on its limit, as that of a heater which is off."""

from collections.abc import Mapping

import sympy as sp

from ...codegen.routines.algorithms.active_set import NO_LIMIT
from ...symbolic.model import Model, values_of, with_values
from ...symbolic.roles import DEMAND, LOWER_LIMIT, OPERATING_VALUE, UPPER_LIMIT, Role
from .linearization import value_at_rest

_TOUCHING = 1e-6  # of the command's size; far more than the rounding of an equilibrium


def without_touching_limits(loop: Model) -> Model:
    """Return a closed loop without those limits of a designed controller that its demands touch.

    Such a limit acts on one side only. The mean of the two slopes would halve the loop's gain, and
    hide an instability on the side where the loop is closed.
    """
    by_role = {role: name for name, role in loop.internal.roles.items()}
    values = values_of(loop)
    lifted: dict[str, float] = {}
    for role, demand in by_role.items():
        if role.kind != DEMAND or not (limits := _limits(by_role, role.of, values)):
            continue
        rest = values.get(by_role.get(Role(OPERATING_VALUE, role.of), ""), 0.0)
        sizes = [abs(values[name]) for name in limits if abs(values[name]) < NO_LIMIT]
        near = _TOUCHING * (max([abs(rest), *sizes]) or 1.0)
        asked = value_at_rest(loop.internal.equations, values, sp.Symbol(demand))
        lifted |= {name: far for name, far in limits.items() if abs(asked - values[name]) <= near}
    return with_values(loop, lifted) if lifted else loop


def _limits(
    by_role: Mapping[Role, str], command: str | None, values: Mapping[str, float]
) -> dict[str, float]:
    """Return the parameters that limit a command, each with a value that is out of the way."""
    found = {LOWER_LIMIT: -NO_LIMIT, UPPER_LIMIT: NO_LIMIT}
    names = {by_role.get(Role(kind, command), ""): far for kind, far in found.items()}
    return {name: far for name, far in names.items() if name in values}
