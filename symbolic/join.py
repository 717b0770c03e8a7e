"""Joining models by name."""

from collections.abc import Collection, Sequence
from functools import lru_cache, partial

import sympy as sp

from .equations import CACHE_SIZE, Equations, renamed_equations
from .events import Rule
from .linear_systems import ModelLike, converted_part
from .model import NAMED_GROUPS, Model, Origin, renamed, replaced
from .multirate import at_common_sample_time
from .names import Named
from .roles import SETPOINT, SOLVER_ITERATIONS, SOLVER_STATUS, Role, free_name
from .structure import on_delay_loops
from .support.errors import ModelError, warn
from .units import same_unit


def join(*models: ModelLike, name: str | None = None) -> Model:
    """Return one model in which each input is fed by the variable of the same name.

    An input or a parameter is fed by another model's state, output or definition. Those that
    nothing feeds stay inputs and parameters, and are shared by name. A shared input takes its
    nominal value from the first model that has it. If a design gave one of its own variables a
    name that its plant has too, that one becomes ``controller.<name>``.

    Parameters
    ----------
    *models : Model
        The parts: all continuous, or all discrete. Discrete ones may differ in ``dt``; the result
        runs at the longest time that divides them all. A part without states goes with either.
        To connect variables whose names differ, rename one first with ``Model.with_names``.
    name : str, optional
        The name of the result. The default is the parts' names, as in ``"tank + sensor"``.

    Returns
    -------
    Model
        It has the states and the outputs of all the parts, in the order given.

    Raises
    ------
    ModelError
        If there is an algebraic loop, two models compute the same name, they disagree on a
        unit or on the value of a shared parameter, or their sample times do not fit together.

    Examples
    --------
    Add a sensor with a first-order lag to a plant whose output is ``S``:

    >>> import sympy as sp
    >>> import symloop as sl
    >>> S, reading = sp.symbols("S reading")
    >>> sensor = sl.Model({reading: (S - reading) / 0.1}, inputs={S: 0}, name="sensor")
    >>> both = sl.join(sl.plants.chemostat(), sensor)
    >>> both.name, list(both.states), list(both.inputs)
    ('chemostat + sensor', ['X', 'S', 'O', 'reading'], ['D'])
    """
    models = tuple(converted_part(model, "each part", own_states=True) for model in models)
    if not models or not all(isinstance(model, Model) for model in models):
        raise ModelError("join takes one or more Models, as in join(plant, sensor).")
    return join_as_they_are(at_common_sample_time(models), name)


def join_as_they_are(models: Sequence[Model], name: str | None = None) -> Model:
    """Join models whatever their sample times. The result has the first one's."""
    parts = _without_name_clashes(models)
    equations = _join_equations(tuple(part.internal.equations for part in parts))
    groups = _merged_groups(parts, equations)

    roles: dict[str, Role] = {}
    for part in reversed(parts):  # so that the first model wins
        roles.update(part.internal.roles)
    return replaced(
        parts[0],
        name=name or " + ".join(dict.fromkeys(part.name for part in parts)),
        time_unit=next((part.time_unit for part in parts if part.time_unit), None),
        equations=equations,
        origin=_common_origin(parts),
        roles=roles,
        apart=frozenset(own for part in parts for own in part.internal.apart),
        **groups,
    )


@lru_cache(maxsize=CACHE_SIZE)
def _join_equations(parts: tuple[Equations, ...]) -> Equations:
    time = next((part.time for part in parts if part.time), None)
    rates: dict[str, sp.Expr] = {}
    definitions: dict[str, sp.Expr] = {}
    updates: dict[str, sp.Expr] = {}
    events: list[Rule] = []
    for part in parts:
        if time and part.time and part.time != time:
            part = renamed_equations(part, ((part.time, time),))
        for name in (*part.rates, *part.definitions):
            if name in rates or name in definitions:
                raise ModelError(f"two models both compute {name!r}. Rename one by with_names.")
        rates |= part.rates
        definitions |= part.definitions
        updates |= part.updates
        events += part.events
    algebraic = [name for part in parts for name in part.algebraic]
    if any(part.delays for part in parts):
        for name in on_delay_loops(definitions):
            rates[name] = definitions.pop(name) - sp.Symbol(name)
            algebraic.append(name)

    # Dicts serve as ordered sets. What is a parameter in one part and an input in another is a
    # parameter of the whole.
    parameters = dict.fromkeys(name for part in parts for name in part.parameters)
    inputs = dict.fromkeys(name for part in parts for name in part.inputs)
    outputs = dict.fromkeys(name for part in parts for name in part.outputs)
    computed = {*rates, *definitions}
    symbols: dict[str, sp.Expr] = {}
    for part in reversed(parts):  # so that the first model wins
        symbols.update(part.symbols)
    return Equations(
        rates=rates,
        inputs=tuple(name for name in inputs if name not in computed and name not in parameters),
        parameters=tuple(name for name in parameters if name not in computed),
        definitions=definitions,
        outputs=tuple(outputs),
        time=time,
        symbols=symbols,
        algebraic=tuple(algebraic),
        updates=updates,
        events=tuple(events),
        counters={name: period for part in parts for name, period in part.counters.items()},
    )


def _merged_groups(models: Sequence[Model], joined: Equations) -> dict[str, Named]:
    """Return the values, bounds and texts of the whole. The first model that has a name wins."""
    merged: dict[str, dict] = {group: {} for group in NAMED_GROUPS}
    time_unit = next((model.time_unit for model in models if model.time_unit), None)
    for model in models:
        for name, value in model.parameters.items():
            earlier = merged["parameters"].get(name, value)
            if earlier != value and name in joined.parameters:
                raise ModelError(
                    f"the parameter {name!r} is {earlier:g} in one model and "
                    f"{value:g} in {model.name!r}. Make them equal, or rename one by with_names."
                )
        for name, unit in model.units.items():
            _require_same_unit(name, merged["units"].get(name), unit)
        _require_same_unit("time", time_unit, model.time_unit)
        for group in NAMED_GROUPS:
            merged[group] = getattr(model, group).by_name | merged[group]

    # Drop the values of what is now fed, and put the rest in the order of the equations.
    # A definition that became an unknown starts from the nominal value of the input that it feeds.
    merged["initial"] = dict.fromkeys(joined.algebraic, 0.0) | merged["inputs"] | merged["initial"]
    merged["inputs"] = {name: merged["inputs"][name] for name in joined.inputs}
    merged["parameters"] = {name: merged["parameters"][name] for name in joined.parameters}
    merged["initial"] = {name: merged["initial"][name] for name in joined.states}
    return {group: Named(merged[group], getattr(models[0], group).noun) for group in NAMED_GROUPS}


def _require_same_unit(name: str, one: str | None, other: str | None) -> None:
    if one is not None and other is not None and not same_unit(one, other):
        raise ModelError(f"{name} is in {one} in one model and in {other} in another.")


def _common_origin(models: Sequence[Model]) -> Origin | None:
    """Return the origin of joined controllers, or None if any part is not a designed one."""
    origins = [model.internal.origin for model in models if model.internal.origin]
    if len(origins) < len(models):
        return None
    methods = [origin.method for origin in origins]
    settings = {}
    for position, origin in enumerate(origins, start=1):
        is_repeated = methods.count(origin.method) > 1
        label = f"{origin.method} {position}" if is_repeated else origin.method
        for key, value in origin.settings.items():
            settings[f"{label}: {key}"] = value
    system = origins[0].system if _share_a_plant(origins) else None
    return Origin(method=" and ".join(methods), settings=settings, system=system)


def _share_a_plant(origins: Sequence[Origin]) -> bool:
    """Whether all were designed at operating points of the same equations."""
    if not all(origin.system and origin.system.point for origin in origins):
        return False
    plants = {origin.system.point.model.internal.equations for origin in origins}
    return len(plants) == 1


# A design names its own variables, such as its gains. The user did not choose those names, so they
# must not connect to something else by accident.


def set_apart(
    model: Model, names: Collection[str], others: Collection[Model], share_roles: bool = True
) -> Model:
    """Return the model with these variables named ``controller.<name>``.

    The new names are free in the model and in the ``others``. With ``share_roles``, a new name may
    also be one that another model has for the same role.
    """
    new_names: dict[str, str] = {}

    def is_taken(candidate: str, shared_role: Role | None) -> bool:
        if candidate in model.internal.equations.symbols or candidate in new_names.values():
            return True
        return _has_other_meaning(candidate, shared_role, others)

    for name in names:
        role = model.internal.roles.get(name)
        shared_role = role if share_roles else None
        new_names[name] = free_name(name, partial(is_taken, shared_role=shared_role))
        if role and role.kind == SETPOINT:
            warn(
                f"the plant has a variable {name!r} too, so the controller's set point is called "
                f"{new_names[name]!r}. To feed it from the plant's, say so with "
                f"controller.with_names({{{name!r}: {name!r}}})."
            )
    if not new_names:
        return model
    # The plant's variables keep their names, so the whole origin still holds.
    return replaced(renamed(model, new_names), origin=model.internal.origin)


def _without_name_clashes(models: Sequence[Model]) -> list[Model]:
    """Rename each design's variables that would merge with something else of the same name."""
    parts = [_apart_from_plant(model, models) for model in models]
    for i, part in enumerate(parts):
        earlier, later = parts[:i], parts[i + 1 :]
        own = _conflicting_gains(part, earlier) + _conflicting_reports(part, earlier)
        if own:
            parts[i] = set_apart(part, own, earlier + later, share_roles=False)
    return parts


def _apart_from_plant(model: Model, models: Sequence[Model]) -> Model:
    """Rename those of ``model.internal.apart`` that mean something else in another model."""
    if not model.internal.apart:
        return model
    others = [other for other in models if other is not model]
    clashes = [
        name
        for name in sorted(model.internal.apart)
        if _has_other_meaning(name, model.internal.roles[name], others)
    ]
    return set_apart(model, clashes, others)


def _conflicting_gains(model: Model, earlier: Collection[Model]) -> list[str]:
    """Return a design's parameters to which an earlier design gave other values.

    If one element of a matrix differs, all its elements are returned.
    """
    values, roles = model.parameters.by_name, model.internal.roles
    conflicting = set()
    for other in earlier:
        for name in roles.keys() & other.internal.roles.keys():
            if name in values and other.parameters.by_name.get(name, values[name]) != values[name]:
                conflicting.add(_without_index(name))
    return [name for name in values if name in roles and _without_index(name) in conflicting]


def _conflicting_reports(model: Model, earlier: Collection[Model]) -> list[str]:
    """Return the outputs that tell of an MPC's solver, if an earlier MPC has them too."""
    return [
        name
        for name, role in model.internal.roles.items()
        if role.kind in (SOLVER_STATUS, SOLVER_ITERATIONS)
        and any(name in other.internal.roles for other in earlier)
    ]


def _without_index(name: str) -> str:
    """Return ``K`` for ``K[0,1]``, and the name of a scalar as it is."""
    return name.partition("[")[0]


def _has_other_meaning(name: str, role: Role | None, models: Collection[Model]) -> bool:
    """Whether one of the models has this name for something other than this role."""
    return any(
        name in model.internal.equations.symbols
        and (role is None or model.internal.roles.get(name) != role)
        for model in models
    )
