"""Closing a loop: joining a controller to its plant, and knowing afterwards which is which."""

import graphlib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import sympy as sp

from .equations import CACHE_SIZE, SAMPLE_TIMES, Equations
from .join import join_as_they_are, set_apart
from .linear_systems import ModelLike, converted, converted_part
from .model import Model, at_sample_time, renamed, replaced, with_values
from .multirate import at_common_sample_time
from .names import listing, nearest, positive
from .roles import DEMAND, OPERATING_VALUE, READING, SETPOINT, Role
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
    # The readings that a sampled controller takes before its outputs change, since they depend on
    # those at once. Each has the name under which the model holds it, as an algebraic unknown.
    late: tuple[tuple[str, str], ...] = ()

    def sample_time(self, dt: float | None) -> float | None:
        """Return the given sample time, or the controller's own. They must not differ."""
        own = self.plant.dt or (self.controller.dt if self.controller else None)
        if dt is None:
            return own
        dt = positive(dt, "dt")
        if self.controller is None and not own:
            raise ModelError("dt samples a controller, and there is none. For output times, use t.")
        if self.plant.dt and not math.isclose(dt, self.plant.dt):
            raise ModelError(
                f"a loop with the discrete plant {self.plant.name!r} runs at dt = {own:g}, not at "
                f"{dt:g}. For another rate, give the controller a dt of its own."
            )
        if own and not math.isclose(dt, own):
            raise ModelError(f"the controller was designed for dt = {own:g}, not for {dt:g}.")
        return dt

    def sampled_at(self, dt: float | None) -> "Loop":
        """Return the loop with a continuous controller told the time at which it is sampled."""
        if self.controller is None:
            return self
        controller = at_sample_time(self.controller, dt)
        if controller is self.controller:
            return self
        model = with_values(self.model, controller.parameters.by_name)
        return replace(self, model=model, controller=controller)

    def model_at(self, values: Mapping[str | Role, float]) -> Model:
        """Return the loop with other values: by name, or the controller's own by role."""
        roles = self.controller.internal.roles if self.controller else {}
        by_name = {key: value for key, value in values.items() if isinstance(key, str)}
        by_role = {name: values[role] for name, role in roles.items() if role in values}
        return with_values(self.model, by_name | by_role)

    @cached_property
    def readings(self) -> dict[str, str]:
        """The name of the reading of each of the plant's variables that a run gave a sensor."""
        roles = self.plant.internal.roles.items()
        return {role.of: name for name, role in roles if role.kind == READING and role.of}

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


def close_loop(plant: ModelLike, controller: "ModelLike | None", sampled: bool = False) -> Loop:
    """Join a controller to a plant. The controller's inner variables stay its own.

    One whose name the plant also has becomes ``controller.<name>``. So a controller keeps the
    parameter values that it was designed with when the plant's drift. ``sampled`` says that
    a controller without a dt of its own will be given one.
    """
    plant, controller = converted(plant), converted_part(controller, "a controller")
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
    if plant.dt and controller.dt:
        plant, controller = at_common_sample_time([plant, controller])
    late: tuple[tuple[str, str], ...] = ()
    if sampled or controller.dt or plant.dt:
        late = _late_readings(
            plant.internal.equations, controller.internal.equations, wiring.commands
        )
    # The model has the plant's dt. The controller's stays on Loop.controller, for whoever samples
    # it.
    model = join_as_they_are([plant, *_reading_late(controller, late)])
    return Loop(model, plant, controller, commands=wiring.commands, late=late)


@lru_cache(maxsize=CACHE_SIZE)
def _late_readings(
    plant: Equations, controller: Equations, commands: tuple[str, ...]
) -> tuple[tuple[str, str], ...]:
    """Return the readings that depend at once on a command, unless they can see its new value.

    They can if no command depends on itself that way, and nothing must be solved or fired first.
    """
    through_unknowns = plant.behind([k for name in plant.algebraic for k in plant.uses[name]])
    felt = {}
    for name in controller.inputs:
        behind = plant.behind([name])
        if not behind.isdisjoint(plant.algebraic):
            behind |= through_unknowns
        if name not in commands and not behind.isdisjoint(commands):
            felt[name] = behind.intersection(commands)
    if not felt:
        return ()
    needs = felt | {name: controller.behind([name]) & felt.keys() for name in commands}
    try:
        graphlib.TopologicalSorter(needs).prepare()
        is_simple = not (plant.algebraic or controller.features.keys() - {SAMPLE_TIMES})
    except graphlib.CycleError:
        is_simple = False
    return () if is_simple else tuple((name, f"{name} as read") for name in felt)


def _reading_late(controller: Model, late: tuple[tuple[str, str], ...]) -> list[Model]:
    """Return the controller with its late readings renamed, and a model that links the names."""
    if not late:
        return [controller]
    link = with_values(_link(late), {as_read: controller.inputs[name] for name, as_read in late})
    units = {name: controller.units[name] for name, _ in late if name in controller.units}
    link = replaced(link, name=controller.name, units=link.units | units)
    return [renamed(controller, dict(late)), link]


@lru_cache(maxsize=CACHE_SIZE)
def _link(late: tuple[tuple[str, str], ...]) -> Model:
    residuals = {as_read: sp.Symbol(name) - sp.Symbol(as_read) for name, as_read in late}
    return Model(algebraic=residuals, inputs=dict.fromkeys(dict(late), 0.0), outputs=[])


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
    gives_estimates = any(
        name in designed for name in controller.outputs if name in controller.rates
    )
    is_observer = gives_estimates or any(name in plant.inputs for name in reads)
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
