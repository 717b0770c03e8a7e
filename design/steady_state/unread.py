"""States that feed nothing, such as an angle or a totaliser, and a model without them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

from ...symbolic.equations import Equations
from ...symbolic.model import Model, replaced
from ...symbolic.names import Named

T = TypeVar("T")


@lru_cache(maxsize=128)
def states_read(equations: Equations) -> dict[str, frozenset[str]]:
    """Return the states that each rate and each definition reads, also through definitions."""
    read: dict[str, frozenset[str]] = {}
    for owner in (*equations.order, *equations.states):
        used = equations.uses[owner]
        indirect = (read[name] for name in used if name in equations.definitions)
        read[owner] = frozenset(used & equations.rates.keys()).union(*indirect)
    return read


@lru_cache(maxsize=256)
def unread_states(equations: Equations, outputs: tuple[str, ...] | None = None) -> tuple[str, ...]:
    """Return the states that no output reads, and no rate but those of other such states.

    A state that feeds its own rate, directly or in a ring, is not among them. ``outputs`` stands
    in for the model's own.
    """
    read = states_read(equations)
    shown = set(equations.algebraic)
    for name in equations.outputs if outputs is None else outputs:
        shown |= read[name] if name in equations.definitions else {name}
    kept = set(equations.states)
    while True:  # dropping a meter may leave unread the state that it reads
        needed = shown.union(*(read[name] for name in kept))
        if kept <= needed:
            break
        kept &= needed
    return tuple(name for name in equations.states if name not in kept)


def with_states_held(model: Model, states: tuple[str, ...]) -> Model:
    """Return the model with these states as parameters, at their initial values."""
    if not states:
        return model
    initial = model.initial
    return replaced(
        model,
        equations=_held_equations(model.internal.equations, states),
        initial=Named({k: v for k, v in initial.items() if k not in states}, "state"),
        parameters=model.parameters | {name: initial[name] for name in states},
    )


@lru_cache(maxsize=128)
def _held_equations(eq: Equations, states: tuple[str, ...]) -> Equations:

    def kept(values: Mapping[str, T]) -> dict[str, T]:
        return {name: value for name, value in values.items() if name not in states}

    return replace(
        eq,
        rates=kept(eq.rates),
        parameters=(*eq.parameters, *states),
        outputs=tuple(name for name in eq.outputs if name not in states),
        updates=kept(eq.updates),
        events=tuple(event._replace(then=kept(event.then)) for event in eq.events),
    )
