"""Joining models by name."""

from collections.abc import Collection
from functools import lru_cache

import sympy as sp

from .equations import Equations, renamed_equations
from .model import NAMED_GROUPS, Model, Origin, renamed, replaced
from .names import Named
from .roles import SETPOINT, Role, free_name
from .support.errors import ModelError, warn
from .units import same_unit


def join(*models: Model, name: str | None = None) -> Model:
    """Return one model in which each input is fed by the variable of the same name.

    An input or a parameter is fed by another model's state, output or definition. Those that
    nothing feeds stay inputs and parameters, and are shared by name. A shared input takes its
    nominal value from the first model that has it. If a design gave one of its own variables a
    name that its plant has too, that one becomes ``controller.<name>``.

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
    models = _kept_apart(models)
    eq = _join(tuple(model.internal.equations for model in models))
    merged: dict[str, dict] = {group: {} for group in NAMED_GROUPS}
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
            merged[group] = getattr(model, group).by_name | items
    merged["inputs"] = {key: merged["inputs"][key] for key in eq.inputs}
    merged["parameters"] = {key: merged["parameters"][key] for key in eq.parameters}
    merged["initial"] = {key: merged["initial"][key] for key in eq.states}
    return replaced(
        models[0],
        **{group: Named(items, getattr(models[0], group).noun) for group, items in merged.items()},
        name=name or " + ".join(dict.fromkeys(model.name for model in models)),
        time_unit=next((model.time_unit for model in models if model.time_unit), None),
        equations=eq,
        origin=_common_origin([model.internal.origin for model in models]),
        roles={k: role for model in reversed(models) for k, role in model.internal.roles.items()},
        apart=frozenset().union(*(model.internal.apart for model in models)),
    )


def _kept_apart(models: tuple[Model, ...]) -> tuple[Model, ...]:
    """Rename each design's variables that would merge with something else of the same name."""

    def separated(model: Model) -> Model:
        others = [other for other in models if other is not model]
        clashes = [
            k
            for k in sorted(model.internal.apart)
            if _means_otherwise(k, model.internal.roles[k], others)
        ]
        return set_apart(model, clashes, others)

    done = [separated(model) if model.internal.apart else model for model in models]
    for i, model in enumerate(done):
        if clashes := _other_gains(model, done[:i]):
            done[i] = set_apart(model, clashes, [*done[:i], *done[i + 1 :]], share_roles=False)
    return tuple(done)


def _other_gains(model: Model, earlier: Collection[Model]) -> list[str]:
    """Return a design's parameters, or whole matrices, to which another gave other values."""
    own = model.parameters.by_name
    differing = {
        name.partition("[")[0]
        for other in earlier
        for name in model.internal.roles.keys() & other.internal.roles.keys()
        if name in own and other.parameters.by_name.get(name, own[name]) != own[name]
    }
    return [k for k in own if k in model.internal.roles and k.partition("[")[0] in differing]


def _means_otherwise(name: str, role: Role | None, models: Collection[Model]) -> bool:
    """Whether one of the models has this name for something other than this role."""
    return any(
        name in model.internal.equations.symbols
        and (role is None or model.internal.roles.get(name) != role)
        for model in models
    )


def set_apart(
    model: Model, names: Collection[str], others: Collection[Model], share_roles: bool = True
) -> Model:
    """Return the model with these variables named ``controller.<name>``.

    With ``share_roles``, the new name may be one that another model has for the same role.
    """
    new: dict[str, str] = {}
    for name in names:
        role = model.internal.roles.get(name)

        def is_taken(candidate: str, shared: Role | None = role if share_roles else None) -> bool:
            own = candidate in model.internal.equations.symbols or candidate in new.values()
            return own or _means_otherwise(candidate, shared, others)

        new[name] = free_name(name, is_taken)
        if role and role.kind == SETPOINT:
            warn(
                f"the plant has a variable {name!r} too, so the controller's set point is called "
                f"{new[name]!r}. To feed it from the plant's, say so with "
                f"controller.with_names({{{name!r}: {name!r}}})."
            )
    return replaced(renamed(model, new), origin=model.internal.origin) if new else model


def _common_origin(origins: list[Origin | None]) -> Origin | None:
    """Joined controllers are still a controller, of the plant that they share if there is one."""
    parts = [origin for origin in origins if origin]
    if len(parts) < len(origins):
        return None
    methods = [origin.method for origin in parts]
    labels = [f"{m} {i + 1}" if methods.count(m) > 1 else m for i, m in enumerate(methods)]
    settings = {f"{k}: {s}": v for k, part in zip(labels, parts) for s, v in part.settings.items()}
    points = [part.system and part.system.point for part in parts]
    shared = all(
        p and p.model.internal.equations is points[0].model.internal.equations for p in points
    )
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
            part = renamed_equations(part, ((part.time, time),))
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
