"""Division by a parameter as a product with its reciprocal, which is worked out once a run.

A division takes several times as long as a product. The two may differ in the last digit, so a
division stays where that digit could decide: ``49 * (1 / 49)`` is below one.
"""

from collections.abc import Sequence

from .operations import Graph, Level

_ARITHMETIC = ("add", "sub", "mul", "div", "neg")


def with_reciprocals(graph: Graph, roots: Sequence[int]) -> list[int]:
    """Return the roots, with products in place of the divisions that only arithmetic reads."""
    order = graph.needed(roots)
    exact = set(graph.needed(_read_closely(graph, order)))
    new: dict[int, int] = {}
    for node in order:
        op, args, _, level = graph[node]
        if node in exact or op not in _ARITHMETIC or level < Level.TIME:
            new[node] = node
        elif op == "div" and graph[args[1]].level == Level.PARAMETER:
            new[node] = graph.mul(graph.div(graph.one, args[1]), new[args[0]])
        else:
            new[node] = graph.apply(op, *(new[arg] for arg in args))
    return [new[root] for root in roots]


def _read_closely(graph: Graph, order: Sequence[int]) -> list[int]:
    """Return what is no arithmetic, the divisors, and sums such as ``1 - x / K``."""
    nodes = []
    for node in order:
        op, args, _, _ = graph[node]
        has_number = any(graph[arg].op == "constant" for arg in args)
        if op not in _ARITHMETIC or (op in ("add", "sub") and has_number):
            nodes.append(node)
        elif op == "div":
            nodes.append(args[1])
    return nodes
