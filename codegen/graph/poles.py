"""Where a graph divides by something that can pass through zero."""

from collections.abc import Iterable

from .operations import Graph, Level

_NEVER_NEGATIVE = ("exp", "cosh", "sqrt")


def divisors_in(graph: Graph, roots: Iterable[int]) -> list[int]:
    """Return the factors of the divisors that move with the states. A root has a pole at each zero.

    Far from its pole a term such as ``S / (K + S)`` is flat, so error control alone steps over it.
    """
    g, waiting, factors = graph, [], set()
    for node in g.needed(roots):
        op, args, _, _ = g[node]
        if op == "div":
            waiting.append(args[1])
        elif op == "tan":
            waiting.append(g.apply("cos", args[0]))
    while waiting:
        op, args, _, level = g[node := waiting.pop()]
        if level < Level.STATE or op in _NEVER_NEGATIVE:
            continue
        if op in ("mul", "div", "neg", "fabs"):
            waiting += args
        else:
            factors.add(node)
    return sorted(factors)
