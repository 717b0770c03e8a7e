"""The forward sensitivity equations, ``S' = J S + f_p``, as further equations of a model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import sympy as sp

from .calculus import differentiate, symbol_names
from .delay import Delay
from .equations import CACHE_SIZE, Equations
from .routine import Call

_JUMPING = (sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.frac, sp.Mod)


def tangent_name(name: str, direction: int) -> str:
    """Return the name of a variable's derivative in a direction."""
    return f"d({name})/d({direction})"


def is_differentiable(equations: Equations, parameters: Collection[str]) -> bool:
    """Whether the sensitivity equations hold. They miss a jump that comes at another time."""
    sampled = (*equations.updates.values(), *equations.definitions.values())
    calls_routine = any(side.has(Call) for side in sampled)
    if equations.events or equations.counters or calls_routine:
        return False
    moving = {*equations.states, *parameters}
    for side in (*equations.rates.values(), *equations.definitions.values()):
        deciding = [*side.atoms(*_JUMPING), *side.atoms(sp.Rel)]
        deciding += [delay.length for delay in side.atoms(Delay)]
        if any(moving & equations.behind(symbol_names(part)) for part in deciding):
            return False
    return True


@lru_cache(maxsize=CACHE_SIZE)
def with_sensitivities(
    equations: Equations, directions: tuple[str | None, ...], wanted: tuple[str, ...]
) -> Equations:
    """Return the equations with a derivative of each state in each direction.

    A direction is a parameter, or None for one in which only the initial state moves. The
    derivative of its parameter is a new parameter, which scales the others. The outputs are the
    ``wanted`` variables and their derivatives.
    """
    partials = _Partials()
    rates, definitions, updates = (
        dict(sides) for sides in (equations.rates, equations.definitions, equations.updates)
    )
    algebraic, parameters = list(equations.algebraic), list(equations.parameters)
    outputs = list(wanted)
    needed = equations.behind({*wanted}.union(*(equations.uses[k] for k in equations.states)))
    for i, parameter in enumerate(directions):
        moving = [*equations.states, *filter(None, [parameter])]
        tangents = {name: sp.Symbol(tangent_name(name, i)) for name in moving}
        for name in equations.order:
            tangent = (
                partials.tangent(equations.definitions[name], tangents) if name in needed else 0
            )
            if tangent != 0 or name in wanted:
                tangents[name] = sp.Symbol(tangent_name(name, i))
                definitions[tangent_name(name, i)] = tangent
        for own, sides in ((equations.rates, rates), (equations.updates, updates)):
            sides |= {tangent_name(k, i): partials.tangent(e, tangents) for k, e in own.items()}
        algebraic += [tangent_name(name, i) for name in equations.algebraic]
        parameters += [tangent_name(parameter, i)] if parameter else []
        outputs += [tangent_name(name, i) for name in wanted]
    added = {name: sp.Symbol(name) for name in (*rates, *definitions, *parameters)}
    return replace(
        equations,
        rates=rates,
        definitions=definitions,
        updates=updates,
        algebraic=tuple(algebraic),
        parameters=tuple(parameters),
        outputs=tuple(outputs),
        symbols=added | dict(equations.symbols),
    )


class _Partials:
    """Keeps each partial derivative, which all directions share."""

    def __init__(self) -> None:
        self._known: dict[tuple[sp.Expr, str], sp.Expr] = {}

    def tangent(self, expression: sp.Expr, tangents: Mapping[str, sp.Expr]) -> sp.Expr:
        """Return an expression's derivative, given those of its variables."""
        delays: Sequence[Delay] = sorted(expression.atoms(Delay), key=sp.default_sort_key)
        stand_ins = {delay: sp.Symbol(f"delayed {i}") for i, delay in enumerate(delays)}
        plain, known = expression.xreplace(stand_ins), dict(tangents)
        for delay, stand_in in stand_ins.items():
            known[stand_in.name] = Delay(self.tangent(delay.source, tangents), delay.length)
        restored = {stand_in: delay for delay, stand_in in stand_ins.items()}
        terms = []
        for name in sorted(symbol_names(plain) & known.keys()):
            if (plain, name) not in self._known:
                self._known[plain, name] = differentiate(plain, name)
            terms.append(self._known[plain, name].xreplace(restored) * known[name])
        return sp.Add(*terms)
