"""From the dicts that a user writes to checked equations in plain symbols.

A user may write a variable as ``q(t)``, ``q(t).diff(t)`` or ``K[0, 1]``. Inside, each is a plain
Symbol: ``q``, ``q_dot`` and ``K[0,1]``. The user's own forms are kept, to give results back in.
"""

from collections.abc import Collection, Iterable, Mapping

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from .equations import Equations
from .names import Name, Values, name_of, names_of, pairs, resolve
from .nesting import require_within_limits
from .support.errors import ModelError


def declare_equations(
    *,
    states: Values,
    inputs: Values | None,
    parameters: Values | None,
    outputs: Values | Iterable[Name] | None,
    definitions: Values | None,
    time: Name | None,
    input_names: tuple[str, ...],
    parameter_names: tuple[str, ...],
) -> Equations:
    """Return the equations that the arguments of ``Model`` describe.

    ``input_names`` and ``parameter_names`` are the keys by name, with a matrix as its elements.
    """
    rates = _plain_by_name(states, "states")
    defined = _plain_by_name(definitions, "definitions")
    variables = {*rates, *input_names, *parameter_names, *defined}
    groups = (states, inputs, parameters, definitions)
    keys = [key for group in groups for key, _ in pairs(group, "a group of variables")]
    if time is None:
        time = _implied_time(keys)

    if isinstance(outputs, Mapping):
        expressions = _plain_by_name(outputs, "outputs")
        defined |= _new_outputs(expressions, variables)
        keys.extend(outputs)
        output_names = tuple(expressions)
    else:
        listed = list(rates) if outputs is None else names_of(outputs)
        output_names = tuple(dict.fromkeys(resolve(name, variables, "variable") for name in listed))
    if not rates and not output_names:
        raise ModelError("a model needs at least one state or one output.")

    time_name = None if time is None else name_of(time)
    names = [*variables, *defined]
    if time_name:
        names.append(time_name)
    return Equations(
        rates=rates,
        inputs=input_names,
        parameters=parameter_names,
        definitions=defined,
        outputs=output_names,
        time=time_name,
        symbols=_users_symbols(names, [*rates.values(), *defined.values()], [*keys, time]),
    )


def plain(expression: object, what: str) -> sp.Expr:
    """Return a scalar expression in plain symbols. Text is refused, never parsed.

    ``what`` names the expression in the error message.
    """
    try:
        result = sp.sympify(expression, strict=True)
    except sp.SympifyError:
        result = None
    if not isinstance(result, sp.Expr) or result.is_Matrix:
        raise ModelError(f"{what} must be a scalar sympy expression, not {expression!r}.")
    require_within_limits(result, what)
    symbols = {
        part: sp.Symbol(name_of(part))
        for part in result.atoms(AppliedUndef, sp.Derivative, MatrixElement)
        if isinstance(part, MatrixElement) or _time_symbol_of(part) is not None
    }
    return result.xreplace(symbols) if symbols else result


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
        if isinstance(key, sp.Expr) and not key.is_Matrix:
            symbols[name_of(key)] = key
    return symbols


def _implied_time(variables: Iterable[Name]) -> sp.Symbol | None:
    """Return the ``t`` of the first variable that is written as ``q(t)``, if there is one."""
    for variable in variables:
        time = _time_symbol_of(variable)
        if time is not None:
            return time
    return None


def _time_symbol_of(variable: Name) -> sp.Symbol | None:
    """Return ``t`` for ``q(t)`` and its derivatives, and None for anything else."""
    function = variable.expr if isinstance(variable, sp.Derivative) else variable
    if not isinstance(function, AppliedUndef) or len(function.args) != 1:
        return None
    argument = function.args[0]
    return argument if argument.is_Symbol else None
