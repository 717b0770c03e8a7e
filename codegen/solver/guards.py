"""What the time loop watches so as to find the switches in the states (runtime/switches.c)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ..graph.operations import Graph, Level, Node, Switch

# A guard counts as zero within rtol times its scale. At a kink that scale is the size of its terms.
# At a jump the side matters however small the guard is, so only rounding is allowed for.
_JUMP_SHARE = 1e-9
_BEFORE_WRAPPING = 1e-5  # of a period

_PERIODIC = ("sin", "cos", "tan")
_FLAT_FAR_OUT = ("exp", "expm1", "tanh", "atan", "cosh", "sinh", "erf", "erfc")
_GENTLE_POWER = 8  # a bump made of no higher power still shows at 1e-8, ten widths away


class Guard(NamedTuple):
    """Two nodes: a value to watch, and the scale on which it is judged."""

    value: int
    scale: int


def may_have_bumps(graph: Graph, roots: Iterable[int]) -> bool:
    """Whether a term may be flat all around a narrow bump, which a long step would never notice."""
    nodes = (graph[node] for node in graph.needed(roots))
    return any(node.level >= Level.TIME and _is_flat_far_out(graph, node) for node in nodes)


def _is_flat_far_out(graph: Graph, node: Node) -> bool:
    if node.op != "pow":
        return node.op in _FLAT_FAR_OUT
    exponent = graph[node.args[1]]
    return exponent.op != "constant" or abs(exponent.data) > _GENTLE_POWER


def guards_of(graph: Graph, switches: Iterable[Switch]) -> list[Guard]:
    """Return a guard for each switch, which changes sign where it is crossed."""
    g, guards = graph, []
    for switch in switches:
        value = switch.guard
        if switch.periodic:  # one more just before it, to end a step on the top of a sawtooth
            for shift in (_BEFORE_WRAPPING, 0.0):
                angle = g.mul(g.constant(math.pi), g.add(value, g.constant(shift)))
                guards.append(Guard(g.apply("sin", angle), g.zero))
        elif switch.is_kink:
            guards.append(Guard(value, g.size(value)))
        else:
            guards.append(Guard(value, g.mul(g.constant(_JUMP_SHARE), g.size(value))))
    return guards


def arguments_in(graph: Graph, guards: Iterable[Guard]) -> list[Guard]:
    """Return the arguments of those functions in the guards that can hide a narrow feature.

    While each moves by less than half its scale, the function is nearly straight over that move.
    """
    g, found = graph, []
    for node in g.needed(guard.value for guard in guards):
        op, args, _, _ = g[node]
        moving = [arg for arg in args if g[arg].level >= Level.TIME]
        if not moving:
            continue
        if op == "tan":
            cosine = g.apply("cos", args[0])
            found.append(Guard(cosine, g.abs(cosine)))
        if op in _PERIODIC:
            found.append(Guard(args[0], g.constant(2)))  # a radian at a time
        elif op in _FLAT_FAR_OUT:
            found.append(Guard(args[0], g.add(g.one, g.abs(args[0]))))
        elif op == "pow" and args[1] in moving:
            exponent = g.mul(args[1], g.apply("log", args[0]))
            found.append(Guard(exponent, g.add(g.one, g.abs(exponent))))
        elif op in ("div", "log") and args[-1] in moving:
            found.append(Guard(args[-1], g.abs(args[-1])))
        elif op == "pow" and g[args[1]].op != "constant":  # the exponent may be negative
            base = g.abs(args[0])
            found.append(Guard(args[0], g.pick(args[1], g.constant(math.inf), base, base)))
        elif op == "atan2":
            found += [Guard(arg, g.add(*map(g.abs, args))) for arg in moving]
    return list(dict.fromkeys(found))
