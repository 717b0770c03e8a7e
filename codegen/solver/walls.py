"""Finding the declared bounds beyond which a model's equations are undefined."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...symbolic.equations import Equations
from ...symbolic.names import Array
from ..graph.interpreter import interpret
from ..graph.lowering import Lowering
from ..graph.operations import Graph, Level
from .program import Program, Wall

_BESIDE = 1e-6  # how far from a bound the equations are tried, as a share of the state's size
_ASIDE = 1e-3  # how far the other states are moved, likewise
_TINY = 1e-100  # just inside a bound of zero; its cube is still a number


def find_walls(
    code: Program,
    bounds: Mapping[str, tuple[float, float]],
    values: Array,
    visited: Mapping[float, Array],
) -> dict[Wall, float]:
    """Return each wall, with the value that the equations are to see when the state is on it.

    That is the bound itself or, for a term such as ``x log x`` that is undefined there, a hair
    inside it. ``visited`` holds the states at times of a run, the start first and its failure last.

    ``sqrt(x - y)`` is undefined beyond x = 0 only while y happens to be zero. So unless the run
    failed at the bound, the equations are tried with the other states moved aside.
    """
    low, high = np.reshape([bounds.get(k, (-np.inf, np.inf)) for k in code.states], (-1, 2)).T
    start = next(iter(visited.values()))
    trials = _trials(code, low, high, start)
    if not trials:
        return {}
    found: dict[Wall, float] = {}
    for t, state in visited.items():
        state = np.clip(np.where(np.isfinite(state), state, start), low, high)
        aside = _moved_aside(state, start, high)
        x = np.empty((len(state), len(trials), 3))  # inside each bound, on it, and beyond it
        for k, (_, i, limit, outwards) in enumerate(trials):
            is_reached = t == max(visited) and (limit - state[i]) / outwards < 1
            x[:, k] = (state if is_reached else aside)[:, None]
            x[i, k] = limit - outwards, limit, limit + outwards
            # The rates here do not show what the unknowns do, so a failure on the bound must tell.
            if code.algebraic and is_reached and abs(limit - state[i]) < abs(outwards):
                found.setdefault(trials[k].wall, limit)
        for trial, (inside, on, beyond) in zip(trials, _finite_rates(code, t, x, values)):
            if (inside & ~beyond).any():
                is_open = (inside & ~on).any()
                found.setdefault(trial.wall, _just_inside(trial) if is_open else trial.limit)
    return found


def is_on_a_bound(
    code: Program, bounds: Mapping[str, tuple[float, float]], start: Array, state: Array
) -> bool:
    """Whether a state that has no wall yet lies on one of its bounds."""
    low, high = np.reshape([bounds.get(k, (-np.inf, np.inf)) for k in code.states], (-1, 2)).T
    return any(
        trial.wall not in code.walls and abs(trial.limit - state[trial.row]) < abs(trial.outwards)
        for trial in _trials(code, low, high, start)
    )


class _Trial(NamedTuple):
    wall: Wall
    row: int  # of its state
    limit: float
    outwards: float  # a small step beyond it


def _trials(code: Program, low: Array, high: Array, start: Array) -> list[_Trial]:
    """Return the finite bounds of the plant's states that start within them."""
    unwalled = {*code.controller.equations.states, *code.states[len(code.x) :]}
    trials = []
    for i, name in enumerate(code.states):
        if name in unwalled or not low[i] <= start[i] <= high[i]:
            continue
        for upper, limit in ((False, float(low[i])), (True, float(high[i]))):
            if np.isfinite(limit):
                step = _BESIDE * (max(abs(limit), abs(start[i])) or 1.0)
                trials.append(_Trial(Wall(name, upper), i, limit, step if upper else -step))
    return trials


def _finite_rates(code: Program, t: float, x: Array, values: Array) -> Array:
    """Return whether each rate is finite: by trial, then by point, then by rate."""
    graph, nodes, rates = _rates_at_rest(code.equations)
    known = (
        dict(zip(code.states, x)) | dict(zip(code.names, values)) | {code.equations.time or "": t}
    )
    variables = {node: np.asarray(known.get(name, 0.0)) for name, node in nodes.items()}
    found = interpret(graph, rates, variables)
    return np.stack([np.broadcast_to(np.isfinite(found[k]), x.shape[1:]) for k in rates], axis=-1)


@lru_cache(maxsize=64)
def _rates_at_rest(eq: Equations) -> tuple[Graph, dict[str, int], list[int]]:
    """Return a graph, its variables and its rates, which need no signal, held value or history."""
    g, names = Graph(), (*eq.states, *eq.inputs, *eq.parameters, eq.time or "")
    nodes = {name: g.variable(name, Level.STATE) for name in names}
    return g, nodes, [*map(Lowering(g, eq.at_rest, nodes).rate, eq.states)]


def _just_inside(trial: _Trial) -> float:
    hair = max(4 * np.spacing(abs(trial.limit)), _TINY)
    return trial.limit - hair if trial.wall.upper else trial.limit + hair


def _moved_aside(state: Array, start: Array, high: Array) -> Array:
    sizes = np.maximum(np.abs(state), np.abs(start))
    uneven = np.random.default_rng(0).uniform(0.5, 1, len(state))
    step = _ASIDE * uneven * np.where(sizes > 0, sizes, 1.0)
    return np.where(state + step < high, state + step, state - step)
