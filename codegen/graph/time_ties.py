"""Switches in time that fall on a sample, decided as exact arithmetic would decide them.

The third sample of 0.3 is at 0.8999999999999999, so ``t >= 0.9`` would act a whole sample late.
"""

import numpy as np

from .autodiff import derive
from .operations import Graph

# The sample time, its product with the count, and the threshold each round by half a unit.
ROUNDING_UNITS = 4
TIME_ROUNDING = ROUNDING_UNITS * float(np.finfo(float).eps)

# Through these, an error in the time has a finite effect that its slope describes.
_GENTLE = {"add", "sub", "neg", "mul", "div", "mod", "floor", "pick"}
_GENTLE |= {"sin", "cos", "fabs", "min", "max"}


def with_exact_ties(graph: Graph, roots: list[int], time: int, rounding: int) -> list[int]:
    """Return the roots again, with a gap that is zero but for the time's rounding set to zero.

    ``rounding`` is a node that holds the relative error of the time.
    """
    g = graph
    new, gentle = {time: time}, {time}  # only what depends on time is made anew
    for node in g.needed(roots):
        op, args, data, _ = g[node]
        timed = [arg for arg in args if arg in new]
        if not timed:
            continue
        divides_by_time = op in ("div", "mod") and args[1] in new
        if op in _GENTLE and gentle.issuperset(timed) and not divides_by_time:
            gentle.add(node)
        first, *rest = (new.get(arg, arg) for arg in args)
        slope = None
        if op in ("pick", "floor", "mod") and args[0] in gentle:
            slope = derive(g, args[:1], {time: {0: g.one}})[0].get(0)
        if slope is None:
            new[node] = g.apply(op, first, *rest, data=data)
            continue
        slack = g.mul(rounding, g.abs(g.mul(slope, time)))
        if op == "pick":
            new[node] = g.pick(_zero_near(g, first, first, slack), *rest)
        elif op == "floor":
            new[node] = g.apply("floor", g.add(first, slack))
        else:
            remainder = g.apply("mod", first, *rest)
            distance = g.apply("min", g.abs(remainder), g.abs(g.sub(remainder, rest[0])))
            new[node] = _zero_near(g, remainder, distance, slack)
    return [new.get(root, root) for root in roots]


def _zero_near(g: Graph, value: int, distance: int, slack: int) -> int:
    return g.pick(g.sub(g.abs(distance), slack), value, g.zero, g.zero)
