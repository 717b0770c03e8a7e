"""A large kernel as C loops over the statements that have the same form.

A discretised pipe repeats a few formulas a thousand times. Written out, they cost the compiler
many seconds; as loops over tables of indices they cost it nothing, and give the same bits.

A statement works out a result, or a value that is used more than once, which goes to the work
array ``w``. Statements of one form run as one loop if they have the same depth, so that none needs
another's value.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from ..graph.operations import TABLE_OPERATIONS, Graph
from .c import CPrinter, c_number

_LEAST_OPERATIONS = 1500  # fewer take the compiler well under a second, and run faster written out
_LEAST_REPEATS = 16  # of a statement, to be worth a loop
_LEAST_SHARE = 0.6  # of the statements in loops; the others lose by their way through memory
_LARGEST_STATEMENT = 64  # operations, which also bounds the depth of recursion
_NUMBER = ""  # in place of an array's name, for a constant


class _Leaf(NamedTuple):
    """What a statement reads or writes: an entry of an array, or a constant."""

    array: str
    at: float  # the index, or the constant itself


class _Statement(NamedTuple):
    root: int
    target: _Leaf
    reads: dict[int, _Leaf]  # by node, in the order of their first use


def as_loops(
    graph: Graph, results: Mapping[int, int], places: Mapping[int, str]
) -> list[str] | None:
    """Return the body of a kernel, or None if it is small or has too little that repeats."""
    order = graph.needed(results.values(), places)
    operations = [node for node in order if graph[node].args and node not in places]
    if len(operations) + len(results) < _LEAST_OPERATIONS:
        return None
    if any(graph[node].op == "call" for node in operations):  # a routine's result is no number
        return None
    leaves = {node: _leaf(graph, node, places) for node in order}
    stored = _stored(graph, operations, results)
    leaves |= {node: _Leaf("w", i) for i, node in enumerate(stored)}

    depths: dict[int, int] = {}
    groups: dict[tuple[int, Hashable], list[_Statement]] = {}
    targets = [(node, _Leaf("w", i)) for i, node in enumerate(stored)]
    for root, target in [*targets, *((node, _Leaf("out", i)) for i, node in results.items())]:
        reads: dict[int, _Leaf] = {}
        form = _form(graph, root, leaves, reads, {}, expand=target.array == "w")
        depth = 1 + max((depths.get(node, 0) for node in reads), default=0)
        if target.array == "w":
            depths[root] = depth
        groups.setdefault((depth, (target.array, form)), []).append(_Statement(root, target, reads))

    sizes = [len(group) for group in groups.values()]
    if sum(size for size in sizes if size >= _LEAST_REPEATS) < _LEAST_SHARE * sum(sizes):
        return None
    lines = []
    for key in sorted(groups, key=lambda key: key[0]):
        group = groups[key]
        for statements in [group] if len(group) >= _LEAST_REPEATS else [[each] for each in group]:
            lines += _loop(graph, statements)
    if not stored:
        return lines
    # A thread's stack may be too small for w. Without memory, no result passes for a number.
    without_memory = f"if (!w) {{ out[{next(iter(results))}] = R(NAN); return; }}"
    allocation = f"real *const restrict w = __builtin_malloc({len(stored)} * sizeof(real));"
    return [allocation, without_memory, *lines, "__builtin_free(w);"]


def _leaf(graph: Graph, node: int, places: Mapping[int, str]) -> _Leaf | None:
    if node in places:
        array, _, index = places[node].removesuffix("]").partition("[")
        return _Leaf(array, int(index))
    return _Leaf(_NUMBER, graph[node].data) if graph[node].op == "constant" else None


def _stored(graph: Graph, operations: Sequence[int], results: Mapping[int, int]) -> list[int]:
    """Return the operations that get a place in the work array, in order."""
    uses = Counter(results.values())
    uses.update(arg for node in operations for arg in graph[node].args)
    stored, sizes = [], dict[int, int]()
    for node in operations:
        size = 1 + sum(sizes.get(arg, 0) for arg in graph[node].args)
        if uses[node] > 1 or size > _LARGEST_STATEMENT:
            stored.append(node)
        else:
            sizes[node] = size
    return stored


def _form(
    graph: Graph,
    node: int,
    leaves: Mapping[int, _Leaf | None],
    reads: dict[int, _Leaf],
    numbers: dict[int, int],
    expand: bool = False,
) -> Hashable:
    """Return the tree of a node with its leaves numbered, and add those to ``reads``."""
    if (leaf := leaves[node]) and not expand:
        reads[node] = leaf
        return leaf.array, numbers.setdefault(node, len(numbers))
    op, args, _, _ = graph.nodes[node]
    # Statements that read different tables stay apart, so that none is copied in each round.
    table = args[1:] if op in TABLE_OPERATIONS else None
    return op, table, *(_form(graph, arg, leaves, reads, numbers) for arg in args)


def _loop(graph: Graph, statements: Sequence[_Statement]) -> list[str]:
    """Return the block that runs these statements, which have one form."""
    first = statements[0]
    tables: dict[tuple[str, tuple[float, ...]], str] = {}

    def text(leaves: Sequence[_Leaf]) -> str:
        array, values = leaves[0].array, tuple(leaf.at for leaf in leaves)
        strides = {b - a for a, b in pairwise(values)}
        if len(set(values)) == 1:
            index = c_number(values[0]) if array == _NUMBER else str(values[0])
        elif array != _NUMBER and len(strides) == 1:
            index = f"{values[0]} + {strides.pop()} * i"
        else:
            kind = "double" if array == _NUMBER else "int"
            index = tables.setdefault((kind, values), f"table{len(tables)}") + "[i]"
        return f"R({index})" if array == _NUMBER else f"{array}[{index}]"

    columns = zip(*(statement.reads.values() for statement in statements))
    given = dict(zip(first.reads, map(text, columns)))
    target = text([statement.target for statement in statements])
    body = CPrinter().statements(graph, [(target, first.root)], given)
    lines = []
    for (kind, values), name in tables.items():
        entries = ", ".join(map(c_number if kind == "double" else str, values))
        lines.append(f"static const {kind} {name}[] = {{{entries}}};")
    if len(statements) > 1:
        body = [f"for (int i = 0; i < {len(statements)}; i++) {{", *body, "}"]
    return ["{", *lines, *body, "}"]
