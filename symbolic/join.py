"""Joining models by name. Closing a loop is one case of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from .calculus import substitute
from .equations import Equations
from .errors import ModelError, warn
from .model import Model, Origin
from .names import Name, Named, listing, name_of, nearest, pairs, positive, resolve
from .units import same_unit

_GROUPS = ("initial", "inputs", "parameters", "bounds", "units", "descriptions")


def join(*models: Model, name: str | None = None) -> Model:
    """Return one model in which each input is fed by the variable of the same name.

    An input or a parameter is fed by another model's state, output or definition. Those that
    nothing feeds stay inputs and parameters, and are shared by name. A shared input takes its
    nominal value from the first model that has it.

    Raises
    ------
    ModelError
        If there is an algebraic loop, two models compute the same name, or values or units
        disagree.
    """
    if not models or not all(isinstance(model, Model) for model in models):
        raise ModelError("join takes one or more Models, as in join(plant, sensor).")
    if len({model.dt for model in models}) > 1:
        raise ModelError("a discrete model joins only others with the same dt. Use simulate.")
    eq = _join(tuple(model._equations for model in models))
    merged: dict[str, dict] = {group: {} for group in _GROUPS}
    for model in models:
        for key, value in model.parameters.items():
            if merged["parameters"].get(key, value) != value and key in eq.parameters:
                raise ModelError(
                    f"the parameter {key!r} is {merged['parameters'][key]:g} in one model and "
                    f"{value:g} in {model.name!r}. Make them equal, or rename one by with_names."
                )
        for key, unit in model.units.items():
            _check_same(key, merged["units"].get(key), unit)
        _check_same("time", models[0].time_unit, model.time_unit)
        for group, items in merged.items():
            merged[group] = getattr(model, group)._items | items
    merged["inputs"] = {key: merged["inputs"][key] for key in eq.inputs}
    merged["parameters"] = {key: merged["parameters"][key] for key in eq.parameters}
    merged["initial"] = {key: merged["initial"][key] for key in eq.states}
    return models[0]._replace(
        **{group: Named(items, getattr(models[0], group)._what) for group, items in merged.items()},
        name=name or " + ".join(dict.fromkeys(model.name for model in models)),
        time_unit=next((model.time_unit for model in models if model.time_unit), None),
        _equations=eq,
        _origin=_common_origin([model._origin for model in models]),
    )


def _common_origin(origins: list[Origin | None]) -> Origin | None:
    """Joined controllers are still a controller, of the plant that they share if there is one."""
    parts = [origin for origin in origins if origin]
    if len(parts) < len(origins):
        return None
    methods = [origin.method for origin in parts]
    labels = [f"{m} {i + 1}" if methods.count(m) > 1 else m for i, m in enumerate(methods)]
    settings = {f"{k}: {s}": v for k, part in zip(labels, parts) for s, v in part.settings.items()}
    points = [part.system and part.system.point for part in parts]
    shared = all(p and p.model._equations is points[0].model._equations for p in points)
    return Origin(" and ".join(methods), settings, parts[0].system if shared else None)


def _check_same(name: str, one: str | None, other: str | None) -> None:
    if one is not None and other is not None and not same_unit(one, other):
        raise ModelError(f"{name} is in {one} in one model and in {other} in another.")


@lru_cache(maxsize=256)
def _join(parts: tuple[Equations, ...]) -> Equations:
    time = next((part.time for part in parts if part.time), None)
    rates: dict[str, sp.Expr] = {}
    definitions: dict[str, sp.Expr] = {}
    for part in parts:
        if time and part.time and part.time != time:
            part = _rename(part, ((part.time, time),))
        for twice in (k for k in part.uses if k in rates or k in definitions):
            raise ModelError(f"two models both compute {twice!r}. Rename one by with_names.")
        rates |= part.rates
        definitions |= part.definitions
    fed = {*rates, *definitions}
    parameters = dict.fromkeys(k for part in parts for k in part.parameters if k not in fed)
    inputs = dict.fromkeys(k for p in parts for k in p.inputs if k not in {*fed, *parameters})
    outputs = dict.fromkeys(k for part in parts for k in part.outputs)
    symbols = {k: s for part in reversed(parts) for k, s in part.symbols.items()}
    return Equations(
        rates, tuple(inputs), tuple(parameters), definitions, tuple(outputs), time, symbols
    )


def rename(model: Model, names: Mapping[Name, Name]) -> Model:
    known = model._equations.names
    new = {resolve(k, known, "variable"): name_of(v) for k, v in pairs(names, "the new names")}
    groups = {group: getattr(model, group) for group in _GROUPS}
    return model._replace(
        **{g: Named({new.get(k, k): v for k, v in m.items()}, m._what) for g, m in groups.items()},
        _equations=_rename(model._equations, tuple(new.items())),
        _origin=model._origin and Origin(model._origin.method, model._origin.settings),
    )


@lru_cache(maxsize=256)
def _rename(eq: Equations, changes: tuple[tuple[str, str], ...]) -> Equations:
    new = {name: name for name in eq.names} | dict(changes)
    if len(set(new.values())) < len(new):
        taken = [name for _, name in changes if list(new.values()).count(name) > 1]
        raise ModelError(f"two variables would both be named {taken[0]!r}.")
    symbols = {old: sp.Symbol(name) for old, name in changes}
    return Equations(
        {new[k]: substitute(e, symbols) for k, e in eq.rates.items()},
        tuple(new[k] for k in eq.inputs),
        tuple(new[k] for k in eq.parameters),
        {new[k]: substitute(e, symbols) for k, e in eq.definitions.items()},
        tuple(new[k] for k in eq.outputs),
        new[eq.time] if eq.time else None,
        {new[k]: symbols.get(k, eq.symbols[k]) for k in eq.names},
    )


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
    commands, private, doubts = _wiring(plant._equations, controller._equations)
    for doubt in doubts:
        warn(doubt)
    if private:
        controller = rename(controller, {name: f"controller.{name}" for name in private})
    return Loop(join(plant, controller._replace(dt=plant.dt)), plant, controller, commands)


@lru_cache(maxsize=256)
def _wiring(plant: Equations, controller: Equations) -> tuple[tuple[str, ...], ...]:
    settable = (*plant.inputs, *plant.parameters)
    commands = tuple(k for k in controller.outputs if k in settable and k in controller.uses)
    reads = [k for k in controller.inputs if k in plant.names]
    if not commands and not reads:
        raise ModelError(
            f"the controller is not connected: it gives {listing(controller.outputs)} and reads "
            f"{listing(controller.inputs)}, while the plant takes {listing(plant.inputs)} and "
            f"gives {listing(plant.outputs)}. Match the names, or use with_names."
        )
    shared = {*commands, *reads, controller.time}
    private = tuple(k for k in controller.names if k in plant.names and k not in shared)
    doubts = [
        f"the controller's {role} {name!r} is connected to nothing. Did you mean {close!r}?"
        for role, names, targets in (
            ("input", controller.inputs, (*plant.states, *plant.outputs)),
            ("output", controller.outputs, plant.inputs),
        )
        for name in names
        if name not in plant.names and not name.endswith(("_setpoint", "_demand", "_hat"))
        if (close := nearest(name, set(targets) - shared, cutoff=0.8))
    ]
    if not commands and not any(k in plant.inputs for k in reads):
        doubts.append(f"the controller sets none of the plant's inputs, {listing(plant.inputs)}.")
    return commands, private, tuple(doubts)
