"""From the dicts that a user writes to checked equations in plain symbols.

The user's own forms, such as ``q(t)``, are kept, to give results back in.
"""

from collections.abc import Collection, Iterable, Mapping

import sympy as sp

from .equations import Equations
from .events import Event, Rule
from .names import Name, Values, name_of, names_of, pairs, resolve
from .plain import in_plain_symbols, plain, time_symbol_of
from .resolution import Resolution
from .structure import on_delay_loops
from .support.errors import ModelError


def declare_equations(
    *,
    states: Values | None,
    inputs: Values | None,
    parameters: Values | None,
    outputs: Values | Iterable[Name] | None,
    definitions: Values | None,
    updates: Values | None,
    algebraic: Values | None,
    events: Iterable[Event] | None,
    time: Name | None,
    dt: float | None,
    input_names: tuple[str, ...],
    parameter_names: tuple[str, ...],
) -> tuple[Equations, dict[str, float]]:
    """Return the equations that the arguments of ``Model`` describe, and the values of tables.

    ``input_names`` and ``parameter_names`` are the keys by name, with a matrix as its elements.
    """
    rates = _plain_by_name(states, "states")
    following = _plain_by_name(updates, "updates")
    residuals = _plain_by_name(_as_residuals(algebraic), "algebraic unknowns")
    defined = _plain_by_name(definitions, "definitions")
    state_names = _state_names(rates, following, residuals)
    if following and dt is None:
        raise ModelError("a model with updates needs its sample time. Pass dt.")
    rules = _rules(events, settable=[*rates, *following])

    variables = {*state_names, *input_names, *parameter_names, *defined}
    groups = (states, updates, algebraic, inputs, parameters, definitions)
    keys = [key for group in groups for key, _ in pairs(group, "a group of variables")]
    if time is None:
        time = _implied_time(keys)
    time_name = None if time is None else name_of(time)

    if isinstance(outputs, Mapping):
        expressions = _plain_by_name(outputs, "outputs")
        defined |= _new_outputs(expressions, variables)
        keys.extend(outputs)
        output_names = tuple(expressions)
    else:
        listed = state_names if outputs is None else names_of(outputs)
        output_names = tuple(dict.fromkeys(resolve(name, variables, "variable") for name in listed))
    if not state_names and not output_names:
        raise ModelError("a model needs at least one state or one output.")

    resolution = Resolution(defined, {*variables, *defined}, parameter_names, time_name)
    rates, following, residuals, defined = map(
        resolution.of_all, (rates, following, residuals, defined)
    )
    rules = [rule.rewritten(lambda e: resolution.of(e, "event")) for rule in rules]
    if resolution.has_delay:
        residuals |= {k: defined.pop(k) - sp.Symbol(k) for k in on_delay_loops(defined)}
    rates |= {name: (value - sp.Symbol(name)) / dt for name, value in following.items()}
    rates |= residuals

    names = [*variables, *defined, *residuals, *resolution.tables]
    if time_name:
        names.append(time_name)
    equations = Equations(
        rates=rates,
        inputs=input_names,
        parameters=(*parameter_names, *resolution.tables),
        definitions=defined,
        outputs=output_names,
        time=time_name,
        symbols=_users_symbols(names, [*rates.values(), *defined.values()], [*keys, time]),
        algebraic=tuple(residuals),
        updates=following,
        events=tuple(rules),
    )
    return equations, resolution.tables


def _as_residuals(algebraic: Values | None) -> dict[Name, object]:
    """Let ``Eq(a, b)`` stand for the residual ``a - b``."""
    given = pairs(algebraic, "algebraic")
    return {name: e.lhs - e.rhs if isinstance(e, sp.Eq) else e for name, e in given}


def _state_names(*groups: Collection[str]) -> list[str]:
    names: dict[str, None] = {}
    for name in (name for group in groups for name in group):
        if name in names:
            raise ModelError(f"{name!r} is in more than one of states, updates and algebraic.")
        names[name] = None
    return list(names)


def _rules(events: Iterable[Event] | None, settable: Collection[str]) -> list[Rule]:
    if events is None:
        return []
    listed = list(events) if isinstance(events, Iterable) else [events]
    rules = []
    for event in listed:
        if not isinstance(event, Event):
            raise ModelError(f"events must be a list of Event(when, then), but holds {event!r}.")
        then = _plain_by_name(event.then, "states of an event")
        for name in then:
            if name not in settable:
                raise ModelError(
                    f"the event {event.when} sets {name!r}, which is not a state. A value that "
                    f"only events change is a state whose rate is zero: states={{{name}: 0}}."
                )
        when = in_plain_symbols(event.when, "the condition of an event")
        label = None if event.name is None else str(event.name)
        at_start = None if event.at_start is None else bool(event.at_start)
        rules.append(Rule(when=when, then=then, name=label, at_start=at_start))
    return rules


def _plain_by_name(given: Values | None, what: str) -> dict[str, sp.Expr]:
    result: dict[str, sp.Expr] = {}
    for variable, expression in pairs(given, what):
        name = name_of(variable)
        if name in result:
            raise ModelError(f"two different symbols among the {what} are both named {name!r}.")
        result[name] = plain(expression, f"the equation of {name!r}")
    return result


def _new_outputs(outputs: Mapping[str, sp.Expr], variables: Collection[str]) -> dict[str, sp.Expr]:
    """Return the outputs that define a new variable. One such as ``{x: x}`` only shows ``x``."""
    new = {}
    for name, expression in outputs.items():
        if name not in variables:
            new[name] = expression
        elif getattr(expression, "name", None) != name:
            raise ModelError(
                f"the output {name!r} is {expression}, but another variable has that name. "
                "Give the output a name of its own."
            )
    return new


def _users_symbols(
    names: Iterable[str], expressions: Iterable[sp.Expr], keys: Iterable[Name | None]
) -> dict[str, sp.Expr]:
    """Return each variable as the user wrote it: as a key if possible, else in an expression."""
    symbols = {name: sp.Symbol(name) for name in names}
    for expression in expressions:
        # Sorted, so that of two symbols with one name the same one always wins.
        for symbol in sorted(expression.free_symbols, key=sp.default_sort_key):
            symbols[symbol.name] = symbol
    for key in keys:
        if isinstance(key, sp.Expr) and not key.is_Matrix and not isinstance(key, sp.IndexedBase):
            symbols[name_of(key)] = key
    return symbols


def _implied_time(variables: Iterable[Name]) -> sp.Symbol | None:
    """Return the ``t`` of the first variable that is written as ``q(t)``, if there is one."""
    for variable in variables:
        time = time_symbol_of(variable)
        if time is not None:
            return time
    return None
