"""Discrete models with different sample times, brought to the one time that divides them all.

A slower model counts the fast samples. When its counter is at zero, it reads its inputs and works
out its outputs and next states. It holds those outputs, and takes on those states as its period
ends.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

import sympy as sp

from .equations import ALGEBRAIC, CACHE_SIZE, Equations
from .model import Model, replaced
from .names import Named, listing, unused_name
from .support.errors import ModelError

_MOST_SUBDIVISIONS = 100  # of the shortest sample time; finer would waste nearly every sample
_SAME_TIME = 1e-9  # relative; leaves room for the rounding of times such as 1 / 1440


def at_common_sample_time(models: Sequence[Model]) -> list[Model]:
    """Return the models with one dt. A continuous one without states takes that of the others."""
    times = sorted({model.dt for model in models if model.dt})
    if not times:
        return list(models)
    for model in models:
        if model.dt is None and len(model.states):
            raise ModelError(
                f"{model.name!r} is continuous, and a discrete model joins only others that have "
                "a dt. For a discrete controller on a continuous plant, use simulate. To join a "
                "continuous controller to a discrete one, use tustin."
            )
    dt = common_sample_time(times)
    taken = {name for model in models for name in model.internal.equations.names}
    result = []
    for model in models:
        result.append(sampled_faster(model, dt, taken))
        taken.update(result[-1].initial)
    return result


def common_sample_time(times: Sequence[float]) -> float:
    """Return the longest time of which each is a whole multiple."""
    shortest = min(times)
    ratios = [Fraction(time / shortest).limit_denominator(_MOST_SUBDIVISIONS) for time in times]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    exact = all(math.isclose(r * shortest, t, rel_tol=_SAME_TIME) for r, t in zip(ratios, times))
    if not exact or parts > _MOST_SUBDIVISIONS:
        raise ModelError(
            f"the sample times {listing(f'{time:g}' for time in times)} are not multiples of one "
            "dt. Make each a whole multiple of the shortest."
        )
    return shortest / parts


def sampled_faster(model: Model, dt: float, taken: Collection[str]) -> Model:
    """Return a model with this dt that acts as the given one. Its new names avoid ``taken``."""
    period = round((model.dt or dt) / dt)
    if period == 1:
        return model if model.dt == dt else replaced(model, dt=dt)
    own = model.internal.equations
    own.refuse(f"running {model.name!r} beside a faster model", ALGEBRAIC)
    equations = _counting(own, dt, period, frozenset(taken))
    initial = {name: model.initial.get(name, 0.0) for name in equations.states}
    return replaced(model, dt=dt, equations=equations, initial=Named(initial, "state"))


@lru_cache(maxsize=CACHE_SIZE)
def _counting(eq: Equations, dt: float, period: int, taken: frozenset[str]) -> Equations:
    def new_symbol(name: str) -> sp.Symbol:
        return sp.Symbol(unused_name(name, {*taken, *eq.names}))

    counter = new_symbol(f"count_to_{period}")
    is_first, is_last = sp.Eq(counter, 0), sp.Eq(counter, period - 1)
    definitions, updates = dict(eq.definitions), {}

    def held(value: sp.Expr, name: str) -> sp.Expr:
        memory = new_symbol(name)
        updates[memory.name] = sp.Piecewise((value, is_first), (memory, True))
        return updates[memory.name]

    for name, rate in eq.rates.items():
        state = sp.Symbol(name)
        following = held(eq.updates.get(name, state + period * dt * rate), f"{name}_next")
        updates[name] = sp.Piecewise((following, is_last), (state, True))
    for name in eq.outputs:
        if name in definitions:
            definitions[name] = held(definitions[name], f"{name}_held")
    updates[counter.name] = sp.Mod(counter + 1, period)
    in_order = dict.fromkeys((*eq.states, *updates))
    return replace(
        eq,
        rates={name: (updates[name] - sp.Symbol(name)) / dt for name in in_order},
        definitions=definitions,
        symbols={name: sp.Symbol(name) for name in updates} | dict(eq.symbols),
        updates=updates,
        events=tuple(event._replace(due=event.due & is_first) for event in eq.events),
        counters={k: n * period for k, n in eq.counters.items()} | {counter.name: period},
    )
