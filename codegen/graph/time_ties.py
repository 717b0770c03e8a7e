"""Switches in time that fall on a sample, decided as exact arithmetic would decide them.

The third sample of 0.3 is at 0.8999999999999999, so ``t >= 0.9`` would act a whole sample late.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import sympy as sp

from ...symbolic.calculus import symbol_names
from ...symbolic.equations import Equations
from .autodiff import derive
from .lowering import Lowering
from .operations import Graph

# The sample time, its product with the count, and the threshold each round by half a unit.
ROUNDING_UNITS = 4
TIME_ROUNDING = ROUNDING_UNITS * float(np.finfo(float).eps)
# A simulation sums a state's changes without compensation: this allows for ten million of them.
_SUM_ROUNDING = 1e-9

# Through these, an error in the time has a finite effect that its slope describes.
_BOUNDED_SLOPE = {"add", "sub", "neg", "mul", "div", "mod", "floor", "pick"}
_BOUNDED_SLOPE |= {"sin", "cos", "fabs", "min", "max"}


def with_exact_ties(graph: Graph, roots: list[int], time: int, rounding: int) -> list[int]:
    """Return the roots again, with each guard that is zero but for the time's rounding made zero.

    ``rounding`` is a node that holds the relative error of the time.
    """
    g = graph
    new = {time: time}  # only what depends on time is made anew
    bounded = {time}  # what depends on it through _BOUNDED_SLOPE alone
    for node in g.needed(roots):
        op, args, data, _ = g[node]
        timed = [arg for arg in args if arg in new]
        if not timed:
            continue
        divides_by_time = op in ("div", "mod") and args[1] in new
        if op in _BOUNDED_SLOPE and bounded.issuperset(timed) and not divides_by_time:
            bounded.add(node)
        new_args = [new.get(arg, arg) for arg in args]
        slope = None
        if op in ("pick", "floor", "mod") and args[0] in bounded:
            [tangents] = derive(g, [args[0]], {time: {0: g.one}})
            slope = tangents.get(0)
        if slope is None:
            new[node] = g.apply(op, *new_args, data=data)
        else:
            error = g.mul(rounding, g.abs(g.mul(slope, time)))
            new[node] = _with_tie(g, op, new_args, error)
    return [new.get(root, root) for root in roots]


def with_summed_tie(
    lowering: Lowering, difference: int, states: Mapping[str, int], rounding: int
) -> int:
    """Return an event's trigger, made zero if it is no more than the rounding of summed states.

    Ten samples of 0.1 add up to 0.9999999999999999, so a timer would run a whole sample late. One
    that counts down to zero ends with the rounding of the value that it was set to.
    """
    g = lowering.graph
    needed = set(g.needed([difference]))
    read = {name: node for name, node in states.items() if node in needed}
    if not read:
        return difference
    size = g.size(difference)
    for name, preset in _presets(lowering.equations, read):
        [slopes] = derive(g, [difference], {read[name]: {0: g.one}})
        size = g.add(size, g.abs(g.mul(slopes.get(0, g.zero), lowering.lower(preset, name))))
    share = g.apply("max", rounding, g.constant(_SUM_ROUNDING))
    return _zero_near(g, difference, difference, g.mul(share, size))


def _presets(eq: Equations, names: Iterable[str]) -> Iterator[tuple[str, sp.Expr]]:
    """Yield each fixed value that an event gives to one of these states, if it is a plain sum."""
    steady = {*eq.parameters, *eq.modes}
    for name in names:
        if name in eq.rates and symbol_names(eq.rates[name]) <= steady:
            for value in (event.then[name] for event in eq.events if name in event.then):
                if symbol_names(value) <= set(eq.parameters):
                    yield name, value


def _with_tie(g: Graph, op: str, args: list[int], error: int) -> int:
    """Return a pick, floor or mod that is on its switch if its first argument is within error."""
    first, *rest = args
    if op == "pick":
        return g.pick(_zero_near(g, first, first, error), *rest)
    if op == "floor":
        return g.apply("floor", g.add(first, error))
    [period] = rest
    remainder = g.apply("mod", first, period)
    distance = g.apply("min", g.abs(remainder), g.abs(g.sub(remainder, period)))
    return _zero_near(g, remainder, distance, error)


def _zero_near(g: Graph, value: int, distance: int, error: int) -> int:
    """Return zero if the distance is within the error, and else the value."""
    return g.pick(g.sub(g.abs(distance), error), value, g.zero, g.zero)
