"""Evaluating a graph node by node in NumPy, with no generated source and no C compiler."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping

import numpy as np

from ...symbolic.names import Array
from ...symbolic.routine import Routine
from ..routines.source import twin_of
from .operations import FUNCTIONS, OVERHANG, Graph


def _pick(s: Array, above: Array, at: Array, below: Array) -> Array:
    return np.where(s > 0, above, np.where(s < 0, below, np.where(s == 0, at, np.nan)))


def _gate(a: Array, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _entry(index: Array, *values: Array) -> Array:
    chosen, _ = np.broadcast_arrays(values[0], index)
    for i, value in enumerate(values[1:], start=1):
        chosen = np.where(index >= i, value, chosen)
    return chosen


def position(a: Array, *points: Array) -> Array:
    """Return the operation of that name."""
    axis = np.array(points)
    i = np.searchsorted(axis[1:-1], a, "right")
    found = i + (a - axis[i]) / (axis[i + 1] - axis[i])
    return np.clip(found, -OVERHANG, len(axis) - 1 + OVERHANG)


erf, erfc = (np.vectorize(function, otypes=[float]) for function in (math.erf, math.erfc))

# Operations that never round.
_EXACT: dict[str, Callable[..., Array]] = {
    "neg": np.negative,
    "fixed": np.positive,
    "fabs": np.fabs,
    "floor": np.floor,
    "min": np.minimum,
    "max": np.maximum,
    "pick": _pick,
    "entry": _entry,
}
_OPERATIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in FUNCTIONS if hasattr(np, name)},
    "erf": erf,
    "erfc": erfc,
    "position": position,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "mod": np.mod,
    "gate": _gate,
    **_EXACT,
}


@np.errstate(all="ignore")
def interpret(
    graph: Graph,
    wanted: Collection[int],
    variables: Mapping[int, Array],
    rounding: Array | None = None,
    searched_points: Collection[int] = (),
) -> dict[int, Array]:
    """Return the value of each wanted node, from those of the variables. Values may be batches.

    With ``rounding``, each result that a computer would round is multiplied by one of its rows.
    That shows how far rounding can move the results.

    A routine that searches is slow in NumPy. So it gives NaN, but for its first call at the
    ``searched_points``, which index the last axis.
    """
    order, kept = graph.needed(wanted, variables), set(wanted)
    uses = Counter(arg for node in order if node not in variables for arg in graph[node].args)
    values: dict[int, Array] = {}
    called: set[Routine] = set()
    for node in order:
        op, args, data, _ = graph.nodes[node]
        if node in variables:
            values[node] = variables[node]
        elif op == "constant":
            values[node] = np.array(data)
        elif op == "element":
            values[node] = values[args[0]][data]
        elif op == "call":
            arguments = [values[arg] for arg in args]
            if rounding is not None:  # a routine's own rounding acts as errors in its arguments
                arguments = [a * rounding[j % len(rounding)] for j, a in enumerate(arguments)]
            if data.status is None:
                values[node] = twin_of(data)(*arguments)
            else:
                values[node] = _searched(data, arguments, () if data in called else searched_points)
                called.add(data)
        else:
            value = _OPERATIONS[op](*[values[arg] for arg in args])
            if rounding is not None and op not in _EXACT:
                value = value * rounding[node % len(rounding)]
            values[node] = value
            for arg in args:  # a large graph's values would not all fit in memory
                uses[arg] -= 1
                if not uses[arg] and arg not in kept:
                    del values[arg]
    return values


def _searched(routine: Routine, arguments: list[Array], points: Collection[int]) -> Array:
    """Return the results that do not depend on the way that a successful search took."""
    shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
    results = np.full((routine.results, *shape), np.nan)
    for point in points:
        for trial in np.ndindex(shape[:-1]):
            at = (*trial, point)
            found = twin_of(routine)(*(np.broadcast_to(each, shape)[at] for each in arguments))
            if found[routine.status] != 0:
                break
            results[(slice(routine.status), *at)] = found[: routine.status]
    return results
