"""Closing a loop: joining a controller to its plant, and knowing afterwards which is which."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

from .equations import Equations
from .join import join, set_apart
from .model import Model, replaced, with_values
from .names import listing, nearest, positive
from .roles import DEMAND, OPERATING_VALUE, SETPOINT, Role
from .support.errors import ModelError, warn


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
        own = {name: values[role] for name, role in roles.items() if role in values}
        return with_values(
            self.model, {k: v for k, v in values.items() if isinstance(k, str)} | own
        )

    @cached_property
    def setpoints(self) -> dict[str, str]:
        """The name of the set point of each of the plant's variables that has one.

        A design records its set points. A controller written by hand records nothing, so there the
        manual's convention holds: the user names it ``<name>_setpoint``.
        """
        if self.controller is None:
            return {}
        roles = self.controller.internal.roles
        recorded = {r.of: name for name, r in roles.items() if r.kind == SETPOINT and r.of}
        scope = (self.controller if roles else self.model).internal.equations.symbols
        named = {}
        for name in self.plant.outputs:
            usual = Role(SETPOINT, name).usual_name
            if usual in recorded.values() or (usual in scope and not self._is_plants(usual)):
                named[name] = usual
        return named | recorded

    def _is_plants(self, name: str) -> bool:
        """Whether a design merely reads this variable, as it reads any state."""
        assert self.controller
        return (
            bool(self.controller.internal.roles) and name in self.plant.internal.equations.symbols
        )


def close_loop(plant: Model, controller: Model | None) -> Loop:
    """Join a controller to a plant. The controller's inner variables stay its own.

    One whose name the plant also has becomes ``controller.<name>``. So a controller keeps the
    parameter values that it was designed with when the plant's drift.
    """
    if not isinstance(plant, Model):
        raise ModelError(f"the plant must be a Model, not a {type(plant).__name__}.")
    if controller is None:
        return Loop(plant, plant, None, ())
    if not isinstance(controller, Model):
        hint = " Pass its .controller." if hasattr(type(controller), "controller") else ""
        raise ModelError(f"the controller must be a Model, not {type(controller).__name__}.{hint}")
    eq, roles = controller.internal.equations, controller.internal.roles
    # A demand commands nothing while its saturated value does, whichever plant this is.
    demands = (k for k in eq.outputs if k in roles and roles[k].kind == DEMAND)
    apart = controller.internal.apart.union(k for k in demands if roles[k].of in plant.inputs)
    designed = frozenset(k for k in (*eq.inputs, *eq.outputs) if k in roles)
    commands, private, doubts = _wiring(plant.internal.equations, eq, apart, designed)
    for doubt in doubts:
        warn(doubt)
    measured = {role.of for role in roles.values() if role.kind == OPERATING_VALUE}
    if missing := [
        k for k in eq.inputs if k in measured and k not in plant.internal.equations.symbols
    ]:
        warn(
            f"the controller reads {listing(missing)}, which the plant does not have. Feedback on "
            "a reduced model needs an observer: see output_feedback."
        )
    controller = set_apart(controller, private, [plant], share_roles=False)
    return Loop(join(plant, replaced(controller, dt=plant.dt)), plant, controller, commands)


@lru_cache(maxsize=256)
def _wiring(
    plant: Equations, controller: Equations, apart: frozenset[str], designed: frozenset[str]
) -> tuple[tuple[str, ...], ...]:
    """Return the commands, the controller's names that must change, and any likely misspelling."""
    settable = {*plant.inputs, *plant.parameters} - apart
    commands = tuple(k for k in controller.outputs if k in settable and k in controller.uses)
    reads = [k for k in controller.inputs if k in plant.names and k not in apart]
    if not commands and not reads:
        raise ModelError(
            f"the controller is not connected: it gives {listing(controller.outputs)} and reads "
            f"{listing(controller.inputs)}, while the plant takes {listing(plant.inputs)} and "
            f"gives {listing(plant.outputs)}. Match the names, or use with_names."
        )
    shared = {*commands, *reads, controller.time}
    private = tuple(k for k in controller.names if k in plant.names and k not in shared)
    doubts = [
        f"the controller's {side} {name!r} is connected to nothing. Did you mean {close!r}?"
        for side, names, targets in (
            ("input", controller.inputs, (*plant.states, *plant.outputs)),
            ("output", controller.outputs, plant.inputs),
        )
        for name in names
        if name not in plant.names and name not in designed
        if (close := nearest(name, set(targets) - shared, cutoff=0.8))
        if not name.startswith(f"{close}_")  # as in level_setpoint, which is no misspelling
    ]
    if not commands and not any(k in plant.inputs for k in reads):
        doubts.append(f"the controller sets none of the plant's inputs, {listing(plant.inputs)}.")
    return commands, private, tuple(doubts)
