"""Finding the declared bounds beyond which a model's equations are undefined."""

from collections.abc import Mapping

import numpy as np

from ...symbolic.names import Array
from ..graph.interpreter import interpret
from .program import Program, Wall, program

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
    plain = program(code.equations, (), None)  # its rates need no signal and no held value
    own = code.sampling.controller.states if code.sampling else ()
    low, high = np.reshape([bounds.get(k, (-np.inf, np.inf)) for k in code.states], (-1, 2)).T
    start = next(iter(visited.values()))
    trials = [
        (Wall(name, upper), i, float(limit))
        for i, name in enumerate(code.states)
        for upper, limit in ((False, low[i]), (True, high[i]))
        if np.isfinite(limit) and name not in own and low[i] <= start[i] <= high[i]
    ]
    found: dict[Wall, float] = {}
    for t, state in visited.items() if trials else ():
        # For each trial, three points: inside the bound, on it, and beyond it.
        x = np.empty((len(state), len(trials), 3))
        state = np.clip(np.where(np.isfinite(state), state, start), low, high)
        aside = _moved_aside(state, start, high)
        for k, (wall, i, limit) in enumerate(trials):
            outwards = _BESIDE * (max(abs(limit), abs(start[i])) or 1.0) * (1 if wall.upper else -1)
            is_reached = t == max(visited) and (limit - state[i]) / outwards < 1
            x[:, k] = (state if is_reached else aside)[:, None]
            x[i, k] = limit - outwards, limit, limit + outwards
        named = dict(zip(code.states, x))
        variables = {
            node: named.get(name, np.zeros(())) for name, node in zip(plain.states, plain.x)
        }
        variables |= dict(zip(plain.slots, values)) | {plain.time: np.array(t)}
        rates = interpret(plain.graph, plain.rates, variables)
        finite = np.array(
            [np.broadcast_to(np.isfinite(rates[r]), x.shape[1:]) for r in plain.rates]
        )
        inside, on, beyond = finite.transpose(2, 1, 0)
        for k, (wall, _, limit) in enumerate(trials):
            if (inside[k] & ~beyond[k]).any():
                hair = max(4 * np.spacing(abs(limit)), _TINY) if (inside[k] & ~on[k]).any() else 0
                found.setdefault(wall, limit - hair if wall.upper else limit + hair)
    return found


def _moved_aside(state: Array, start: Array, high: Array) -> Array:
    sizes = np.maximum(np.abs(state), np.abs(start))
    uneven = np.random.default_rng(0).uniform(0.5, 1, len(state))
    step = _ASIDE * uneven * np.where(sizes > 0, sizes, 1.0)
    return np.where(state + step < high, state + step, state - step)
