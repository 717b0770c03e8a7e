"""Closing a loop: joining a controller to its plant, and knowing afterwards which is which."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from .equations import CACHE_SIZE, Equations
from .join import join, set_apart
from .model import Model, replaced, with_values
from .names import listing, nearest, positive
from .roles import DEMAND, OPERATING_VALUE, SETPOINT, Role
from .support.errors import ModelError, warn

# How alike two names must be for a warning. It is stricter than for the hint in an error, since an
# unconnected name may well be meant. "levl" and "level" score 0.89.
_MISSPELLING_SIMILARITY = 0.8


@dataclass(frozen=True)
class Loop:
    """A plant and its controller as one model."""

    model: Model
    plant: Model
    controller: Model | None  # under the names that it has in the loop
    commands: tuple[str, ...]  # the plant's variables that the controller sets

    def sample_time(self, dt: float | None) -> float | None:
        """Return the given sample time, or the controller's own. They must not differ."""
        if self.plant.dt:
            raise ModelError(f"{self.plant.name!r} is discrete, so it can only be the controller.")
        own = self.controller.dt if self.controller else None
        if dt is None:
            return own
        dt = positive(dt, "dt")
        if self.controller is None:
            raise ModelError("dt samples a controller, and there is none. For output times, use t.")
        if own and not math.isclose(dt, own):
            raise ModelError(f"the controller was designed for dt = {own:g}, not for {dt:g}.")
        return dt

    def model_at(self, values: Mapping[str | Role, float]) -> Model:
        """Return the loop with other values: by name, or the controller's own by role."""
        roles = self.controller.internal.roles if self.controller else {}
        by_name = {key: value for key, value in values.items() if isinstance(key, str)}
        by_role = {name: values[role] for name, role in roles.items() if role in values}
        return with_values(self.model, by_name | by_role)

    @cached_property
    def setpoints(self) -> dict[str, str]:
        """The name of the set point of each of the plant's variables that has one.

        A design records its set points. A controller written by hand records nothing, so there the
        manual's convention holds: the user names it ``<name>_setpoint``.
        """
        if self.controller is None:
            return {}
        roles = self.controller.internal.roles
        recorded = {
            role.of: name for name, role in roles.items() if role.kind == SETPOINT and role.of
        }
        if roles:
            # A design may read a variable of the plant that merely has such a name.
            in_controller = self.controller.internal.equations.symbols.keys()
            candidates = in_controller - self.plant.internal.equations.symbols.keys()
            candidates.update(recorded.values())
        else:
            candidates = set(self.model.internal.equations.symbols)

        conventional = {}
        for output in self.plant.outputs:
            name = Role(SETPOINT, output).usual_name
            if name in candidates:
                conventional[output] = name
        return conventional | recorded


def close_loop(plant: Model, controller: Model | None) -> Loop:
    """Join a controller to a plant. The controller's inner variables stay its own.

    One whose name the plant also has becomes ``controller.<name>``. So a controller keeps the
    parameter values that it was designed with when the plant's drift.
    """
    if not isinstance(plant, Model):
        raise ModelError(f"the plant must be a Model, not a {type(plant).__name__}.")
    if controller is None:
        return Loop(model=plant, plant=plant, controller=None, commands=())
    if not isinstance(controller, Model):
        hint = " Pass its .controller." if hasattr(type(controller), "controller") else ""
        raise ModelError(f"the controller must be a Model, not {type(controller).__name__}.{hint}")

    equations, roles = controller.internal.equations, controller.internal.roles
    wiring = _wiring(
        plant.internal.equations,
        equations,
        apart=controller.internal.apart | _saturated_demands(controller, plant),
        designed=frozenset(name for name in equations.inputs + equations.outputs if name in roles),
    )
    for warning in wiring.warnings:
        warn(warning)
    _warn_of_missing_measurements(controller, plant)

    controller = set_apart(controller, wiring.clashes, [plant], share_roles=False)
    # join wants one dt. The controller's own stays on Loop.controller, for whoever samples it.
    model = join(plant, replaced(controller, dt=plant.dt))
    return Loop(model=model, plant=plant, controller=controller, commands=wiring.commands)


def _saturated_demands(controller: Model, plant: Model) -> set[str]:
    """Return the outputs such as ``u_demand`` whose saturated value ``u`` drives the plant.

    They must drive nothing themselves, even if this plant has an input of that name.
    """
    roles = controller.internal.roles
    return {
        name
        for name in controller.internal.equations.outputs
        if name in roles and roles[name].kind == DEMAND and roles[name].of in plant.inputs
    }


def _warn_of_missing_measurements(controller: Model, plant: Model) -> None:
    roles = controller.internal.roles.values()
    fed_back = {role.of for role in roles if role.kind == OPERATING_VALUE}
    missing = [
        name
        for name in controller.internal.equations.inputs
        if name in fed_back and name not in plant.internal.equations.symbols
    ]
    if missing:
        warn(
            f"the controller reads {listing(missing)}, which the plant does not have. Feedback on "
            "a reduced model needs an observer: see output_feedback."
        )


class _Wiring(NamedTuple):
    commands: tuple[str, ...]  # the plant's variables that the controller sets
    clashes: tuple[str, ...]  # the controller's inner variables whose names the plant has too
    warnings: tuple[str, ...]  # returned, so that they are issued on a cache hit too


@lru_cache(maxsize=CACHE_SIZE)
def _wiring(
    plant: Equations, controller: Equations, apart: frozenset[str], designed: frozenset[str]
) -> _Wiring:
    """Match a controller's inputs and outputs to the plant's variables by name.

    Names in ``apart`` never connect. Those in ``designed`` come from a design, so are not misspelt.
    """
    settable = {*plant.inputs, *plant.parameters} - apart
    computed_outputs = [name for name in controller.outputs if name in controller.uses]
    commands = tuple(name for name in computed_outputs if name in settable)
    reads = [name for name in controller.inputs if name in plant.names and name not in apart]
    if not commands and not reads:
        raise ModelError(
            f"the controller is not connected: it gives {listing(controller.outputs)} and reads "
            f"{listing(controller.inputs)}, while the plant takes {listing(plant.inputs)} and "
            f"gives {listing(plant.outputs)}. Match the names, or use with_names."
        )
    shared = {*commands, *reads, controller.time}
    clashes = tuple(name for name in controller.names if name in plant.names and name not in shared)

    def unconnected(names: Collection[str]) -> list[str]:
        return [name for name in names if name not in plant.names and name not in designed]

    unread = {name for name in plant.states + plant.outputs if name not in shared}
    undriven = {name for name in plant.inputs if name not in shared}
    warnings = _misspellings("input", unconnected(controller.inputs), unread)
    warnings += _misspellings("output", unconnected(controller.outputs), undriven)
    is_observer = any(name in plant.inputs for name in reads)
    if not commands and not is_observer:
        warnings.append(f"the controller sets none of the plant's inputs, {listing(plant.inputs)}.")
    return _Wiring(commands=commands, clashes=clashes, warnings=tuple(warnings))


def _misspellings(side: str, names: Collection[str], targets: Collection[str]) -> list[str]:
    """Return a warning for each unconnected name that is very like one of the ``targets``."""
    warnings = []
    for name in names:
        close = nearest(name, targets, cutoff=_MISSPELLING_SIMILARITY)
        if close and not name.startswith(f"{close}_"):  # level_setpoint is no misspelling of level
            warnings.append(
                f"the controller's {side} {name!r} is connected to nothing. Did you mean {close!r}?"
            )
    return warnings
