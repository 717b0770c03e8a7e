"""From a graph to statements with branches and loops, and with its routines written out."""

import copy
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...symbolic.routine import Function, Routine
from ..graph.branches import Path, branch_of, nodes_by_branch
from ..graph.operations import OVERHANG, Graph
from ..printers.procedures import (
    ORDERED,
    ZERO,
    Assign,
    Branch,
    Comment,
    Loop,
    Scalar,
    Statement,
    Variable,
    apply,
    number,
    read,
)
from .algorithms import tables
from .inlining import inlined
from .source import lowered, procedure_of
from .tensors import Tensor
from .translation import Translator

TEMPORARY = "t"  # the name of every variable that stands for nothing in the model
_MOST_OPERATIONS = 8  # in an expression, before it gets a name
_ROUTINE_TITLES = {
    "mpc": "The MPC's plan.",
    "ekf_correct": "The extended Kalman filter takes in the readings.",
    "ekf_predict": "The extended Kalman filter looks one sample ahead.",
}


class GraphStatements:
    """Gives statements for nodes, and uses again what earlier ones have stored.

    So it serves only as long as the graph's variables keep their values. ``place`` gives each of
    those from its place, and ``matrix`` the matrix of a product from its name. The nodes in
    ``names`` are stored in those variables.
    """

    def __init__(
        self,
        graph: Graph,
        translator: Translator,
        place: Callable[[Any], Scalar],
        matrix: Callable[[str], Variable] | None = None,
        names: Mapping[int, Variable] | None = None,
    ) -> None:
        self.graph, self.translator, self.place, self.matrix = graph, translator, place, matrix
        self.names = names or {}
        self._values: dict[int, Scalar] = {}
        self._vectors: dict[int, Variable] = {}  # of the products and calls
        self._tables: dict[tuple, Variable] = {}
        self._kept: set[int] = set()  # the nodes that are stored outside any branch
        self._uses: Counter[int] = Counter()
        self._branches: dict[Path, list[int]] = {}

    def assign(
        self, results: Sequence[tuple[Scalar, int]], later: Sequence[int] = ()
    ) -> list[Statement]:
        """Return statements that give each target its node. The ``later`` nodes will follow."""
        g, roots = self.graph, [node for _, node in results]
        self._uses = Counter([*roots, *later])
        for node in set(g.needed([*roots, *later], self._kept)) - self._kept:
            self._uses.update(set(g[node].args) if g[node].op == "pick" else g[node].args)
        self._branches = nodes_by_branch(g, roots, self._kept)
        statements = self._branch(())
        values = [(target, self._values[node]) for target, node in results]
        return statements + [Assign(target, value) for target, value in values if target != value]

    def in_branch(self) -> "GraphStatements":
        """Return one for statements that may be skipped, so that no later ones rely on them."""
        other = copy.copy(self)
        vars(other).update(_kept=set(self._kept), _values=dict(self._values))
        return other

    def _branch(self, path: Path) -> list[Statement]:
        block: list[Statement] = []
        for node in self._branches.get(path, ()):
            op = self.graph[node].op
            if op in ("product", "call"):
                self._vectors[node] = self._vector(node, block)
                is_stored = True
            elif op in ("pick", "position"):
                self._values[node] = self._variable(node)
                block += self._pick(node, path) if op == "pick" else self._position(node)
                is_stored = True
            else:
                value = self._expression(node, block)
                is_shared = self._uses[node] > 1 and value.op not in ("number", "read")
                is_stored = is_shared or node in self.names or _size(value) > _MOST_OPERATIONS
                self._values[node] = self._variable(node) if is_stored else value
                if is_stored:
                    block.append(Assign(self._values[node], value))
            if is_stored and not path:
                self._kept.add(node)
        return block

    def _variable(self, node: int) -> Scalar:
        return read(self.names.get(node) or Variable(TEMPORARY, float))

    def _arguments(self, node: int) -> list[Scalar]:
        return [self._values[arg] for arg in self.graph[node].args]

    def _expression(self, node: int, block: list[Statement]) -> Scalar:
        op, args, data, _ = self.graph[node]
        if op == "constant":
            return number(data)
        if op == "variable":
            return self.place(data)
        if op == "element":
            return read(self._vectors[args[0]], number(data))
        first, *others = self._arguments(node)
        if op == "fixed":
            return first
        if op == "entry":
            index = read(Variable("entry", int))
            block.append(Assign(index, Scalar("index", int, (first, number(len(others))))))
            value = read(Variable(TEMPORARY, float))
            block.append(Assign(value, self._array(others, (len(others),), block).at(index)))
            return value
        return Scalar("abs" if op == "fabs" else op, float, (first, *others))

    def _pick(self, node: int, path: Path) -> list[Statement]:
        sign, above, at, below = self.graph[node].args
        target, statements = self._values[node], []
        guard = self._values[sign]
        if guard.op not in ("number", "read"):
            statements.append(Assign(target, guard))
            guard = target

        def chosen(choice: int) -> list[Statement]:
            inner = branch_of(path, node, choice)
            work = self._branch(inner) if inner != path else []
            return [*work, Assign(target, self._values[choice])]

        def test(op: str, choice: int, otherwise: list[Statement]) -> list[Statement]:
            return [
                Branch(Scalar(op, bool, (guard, number(0.0)), ORDERED), chosen(choice), otherwise)
            ]

        if above == at:
            choices = test("ge", above, chosen(below))
        elif at == below:
            choices = test("gt", above, chosen(below))
        elif above == below:
            choices = test("ne", above, chosen(at))
        else:
            choices = test("gt", above, test("lt", below, chosen(at)))
        is_nan = Scalar("isnan", bool, (guard,))
        if guard == target:
            return [*statements, Branch(apply("not", is_nan), choices, [])]
        return [Branch(is_nan, [Assign(target, guard)], choices)]

    def _position(self, node: int) -> list[Statement]:
        place, *points = self._arguments(node)
        block: list[Statement] = []
        arguments = {"points": self._array(points, (len(points),), block), "a": Tensor.of(place)}
        shapes = [Variable("", float, (len(points),)), Variable("", float)]
        search = self.translator.procedure(tables.position, shapes, {"overhang": OVERHANG})
        return block + inlined(search, arguments, self._values[node])

    def _vector(self, node: int, block: list[Statement]) -> Variable:
        op, _, data, _ = self.graph[node]
        entries = self._arguments(node)
        if op == "call":
            return self._call(data, entries, block)
        assert self.matrix
        matrix = self.matrix(data)
        result = Variable(f"{matrix.name}_product", float, matrix.shape[:1])
        block += product(matrix, self._array(entries, (len(entries),), block), result)
        return result

    def _call(self, routine: Routine, entries: list[Scalar], block: list[Statement]) -> Variable:
        block.append(Comment(_ROUTINE_TITLES[routine.algorithm]))
        entry = procedure_of(routine, self.translator.epsilon)
        results = Variable(f"{routine.algorithm}_results", float, (routine.results,))
        arguments = {"out": Tensor.of(results)}
        for group in entry.parameters[:-1]:
            own = entries[routine.places[group.name]]
            arguments[group.name] = self._array(own, group.shape, block, group.name)

        def model(v: Tensor, out: Tensor) -> list[Statement]:
            assert routine.function
            return self._function(routine.function, v, out)

        block += inlined(entry, arguments, external=model)
        return results

    def _function(self, function: Function, v: Tensor, out: Tensor) -> list[Statement]:
        g, nodes = lowered(function)
        places = {f"v[{i}]": v.at(number(i)) for i in range(len(function.variables))}
        inner = GraphStatements(g, self.translator, places.__getitem__)
        return inner.assign([(out.at(number(i)), node) for i, node in enumerate(nodes)])

    def _array(
        self, entries: list[Scalar], shape: tuple[int, ...], block: list[Statement], name: str = ""
    ) -> Tensor:
        """Return an array of these entries: one that exists, a table, or one that is filled."""
        if not shape:
            return Tensor.of(entries[0])
        whole = entries[0].data
        if entries[0].op == "read" and whole.shape and entries == cells(whole):
            if whole.shape == shape:
                return Tensor.of(whole)
            if len(shape) == 1:
                return Tensor.flat(whole)
        if all(entry.op == "number" and np.isfinite(entry.data) for entry in entries):
            values = tuple(entry.data for entry in entries)
            table = Variable(name or "table", float, shape, values)
            return Tensor.of(self._tables.setdefault((shape, values), table))
        array = Variable(name or "vector", float, shape)
        block += map(Assign, cells(array), entries)
        return Tensor.of(array)


def cells(variable: Variable) -> list[Scalar]:
    """Return the entries, row by row."""
    return [read(variable, *map(number, at)) for at in np.ndindex(variable.shape)]


def product(matrix: Variable, vector: Tensor, result: Variable) -> list[Statement]:
    """Return the loops that make ``result`` the matrix times the vector."""
    (rows, columns), i, j = matrix.shape, Variable("i", int), Variable("j", int)
    total = read(result, read(i))
    term = apply("mul", read(matrix, read(i), read(j)), vector.at(read(j)))
    row = Loop(j, ZERO, number(columns), 1, [Assign(total, apply("add", total, term))])
    return [Loop(i, ZERO, number(rows), 1, [Assign(total, number(0.0)), row])]


def _size(value: Scalar) -> int:
    return 0 if value.op in ("number", "read") else 1 + sum(map(_size, value.args))
