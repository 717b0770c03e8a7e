"""The branch in which each node is worked out, if a pick is to evaluate only what it chooses.

A PLC may stop at a division by zero or the logarithm of a negative number, even if the result is
then thrown away. So ``log(x)`` must be worked out only within the test that ``x`` is positive.
"""

from collections import defaultdict
from collections.abc import Container, Iterable
from itertools import takewhile

from .operations import Graph

# The way to a branch: each pick on it, with the node that it chooses. The top is ``()``.
Path = tuple[tuple[int, int], ...]

_DEEPEST = 16  # nested picks; compilers limit the nesting, and a reader's patience does too
_MOST_COPIES = 4  # of a node that several branches need, so that the code cannot explode
_HARMLESS = {"add", "sub", "mul", "neg", "fabs", "floor", "min", "max", "gate", "fixed", "pick"}
_HARMLESS |= {"constant", "variable", "entry", "position", "element", "product", "call"}
_LARGE = {"product", "call", "element"}  # are never copied


def branch_of(path: Path, pick: int, chosen: int) -> Path:
    """Return where the node that a pick chooses is needed."""
    return (*path, (pick, chosen)) if len(path) < _DEEPEST else path


def nodes_by_branch(g: Graph, roots: Iterable[int], given: Container[int]) -> dict[Path, list[int]]:
    """Return the nodes of each branch, in order. Those that are ``given`` lie in none."""
    roots = list(roots)
    order = [node for node in g.needed(roots, given) if node not in given]
    may_fault: set[int] = set()
    for node in order:
        if g[node].op not in _HARMLESS or not may_fault.isdisjoint(g[node].args):
            may_fault.add(node)

    wanted: dict[int, dict[Path, None]] = defaultdict(dict, {root: {(): None} for root in roots})
    found: dict[Path, list[int]] = defaultdict(list)
    for node in reversed(order):
        op, args, _, _ = g[node]
        paths = [
            path
            for path in wanted[node]
            if not any(path[:depth] in wanted[node] for depth in range(len(path)))
        ]
        if node not in may_fault or op in _LARGE or len(paths) > _MOST_COPIES:
            paths = [_common_start(paths)]
        for path in paths:
            found[path].append(node)
            for i, arg in enumerate(args):
                wanted[arg][branch_of(path, node, arg) if op == "pick" and i else path] = None
    return {path: nodes[::-1] for path, nodes in found.items()}


def _common_start(paths: list[Path]) -> Path:
    shared = takewhile(lambda steps: len(set(steps)) == 1, zip(*paths))
    return tuple(steps[0] for steps in shared)
