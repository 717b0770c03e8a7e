"""From the dicts that a user writes to checked equations in plain symbols."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from .equations import Equations
from .names import Name, Values, name_of, names_of, pairs, resolve
from .nesting import require_within_limits
from .support.errors import ModelError


def plain(expression: Any, what: str) -> sp.Expr:
    """Return a scalar expression in plain symbols. Text is never parsed."""
    try:
        result = sp.sympify(expression, strict=True)
    except sp.SympifyError:
        result = None
    if not isinstance(result, sp.Expr) or result.is_Matrix:
        raise ModelError(f"{what} must be a scalar sympy expression, not {expression!r}.")
    require_within_limits(result, what)
    found = result.atoms(AppliedUndef, sp.Derivative, MatrixElement)
    variables = [v for v in found if isinstance(v, MatrixElement) or _clock_of(v) is not None]
    return result.xreplace({v: sp.Symbol(name_of(v)) for v in variables}) if variables else result


def _clock_of(variable: Any) -> sp.Symbol | None:
    """Return t for ``q(t)`` and its derivatives."""
    inner = variable.expr if isinstance(variable, sp.Derivative) else variable
    if isinstance(inner, AppliedUndef) and len(inner.args) == 1 and inner.args[0].is_Symbol:
        return inner.args[0]
    return None


def declare(
    states: Values,
    inputs: Values | None,
    parameters: Values | None,
    outputs: Values | Iterable[Name] | None,
    definitions: Values | None,
    time: Name | None,
    input_names: Iterable[str],
    parameter_names: Iterable[str],
) -> Equations:
    rates = _expressions(states, "states")
    defined = _expressions(definitions, "definitions")
    keys = [*states, *(inputs or ()), *(parameters or ()), *(definitions or ())]
    if time is None:
        time = next((clock for clock in map(_clock_of, keys) if clock is not None), None)
    variables = {*rates, *input_names, *parameter_names, *defined}

    if isinstance(outputs, Mapping):
        given = _expressions(outputs, "outputs")
        keys += outputs
        for name, expression in given.items():
            if name not in variables:
                defined[name] = expression
            elif getattr(expression, "name", None) != name:
                raise ModelError(
                    f"the output {name!r} is {expression}, but another variable has that name. "
                    "Give the output a name of its own."
                )
        shown = list(given)
    else:
        shown = list(rates) if outputs is None else names_of(outputs)
        shown = list(dict.fromkeys(resolve(k, variables, "variable") for k in shown))
    if not rates and not shown:
        raise ModelError("a model needs at least one state or one output.")

    clock = None if time is None else name_of(time)
    symbols = {k: sp.Symbol(k) for k in (*variables, *defined, *([clock] if clock else []))}
    for expression in (*rates.values(), *defined.values()):
        symbols |= {s.name: s for s in sorted(expression.free_symbols, key=sp.default_sort_key)}
    symbols |= {name_of(k): k for k in (*keys, time) if isinstance(k, sp.Expr) and not k.is_Matrix}
    return Equations(
        rates, tuple(input_names), tuple(parameter_names), defined, tuple(shown), clock, symbols
    )


def _expressions(given: Values | None, what: str) -> dict[str, sp.Expr]:
    result: dict[str, sp.Expr] = {}
    for variable, expression in pairs(given, what):
        name = name_of(variable)
        if name in result:
            raise ModelError(f"two different symbols among the {what} are both named {name!r}.")
        result[name] = plain(expression, f"the equation of {name!r}")
    return result
