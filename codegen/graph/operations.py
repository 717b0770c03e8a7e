"""Flat operations on real numbers, each stored once."""

from collections.abc import Container, Iterable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import sympy as sp

FUNCTIONS = (
    *("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "fabs", "floor", "pow", "atan2"),
)
# Beside arithmetic and FUNCTIONS there are five helpers, all of which pass NaN on:
#   min, max, mod       as in sympy
#   pick(s, a, b, c)    a, b or c as s is positive, zero or negative
#   gate(a, b)          a * b, but zero if either is zero, whatever the other is
# fixed(a) is a, but has no slope. For export only there are two operations that give a vector,
# with element(vector) for a row of it: product(vector...) of a matrix, and rates(states..., time).
HELPERS = ("min", "max", "mod", "pick", "gate")


class Level(IntEnum):
    """How often a value changes. Slower work is done outside the inner loop."""

    CONSTANT = 0
    PARAMETER = 1
    HELD = 2
    TIME = 3
    STATE = 4


class Node(NamedTuple):
    op: str
    args: tuple[int, ...]
    data: Any  # a constant's value, a variable's place, a product's matrix or an element's row
    level: Level


class Switch(NamedTuple):
    """A kink or a jump: where ``guard`` changes sign or, if ``periodic``, is a whole number."""

    guard: int
    periodic: bool
    owner: str
    expression: Any

    @property
    def is_kink(self) -> bool:
        """Whether the value is continuous across it."""
        return isinstance(self.expression, sp.Min | sp.Max | sp.Abs)


class Graph:
    """Nodes are numbered in the order of creation, so arguments come before their users."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.switches: dict[int, Switch] = {}  # by the node that switches
        self._numbers: dict[tuple, int] = {}
        self._sizes: dict[int, int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def __getitem__(self, node: int) -> Node:
        return self.nodes[node]

    def _store(self, op: str, args: tuple[int, ...], data: Any, level: Level) -> int:
        number = self._numbers.setdefault((op, args, data), len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(Node(op, args, data, level))
        return number

    def constant(self, value: float) -> int:
        return self._store("constant", (), float(value), Level.CONSTANT)

    def variable(self, place: Any, level: Level) -> int:
        return self._store("variable", (), place, level)

    def apply(self, op: str, *args: int, data: Any = None) -> int:
        return self._store(op, args, data, max(self.nodes[arg].level for arg in args))

    def _negated(self, a: int) -> int | None:
        """Return b if ``a`` is ``-b``."""
        op, args, data, _ = self.nodes[a]
        if op == "constant" and data < 0:
            return self.constant(-data)
        return args[0] if op == "neg" else None

    def neg(self, a: int) -> int:
        if self.nodes[a].op == "constant":
            return self.constant(0.0 - self.nodes[a].data)
        return self.nodes[a].args[0] if self.nodes[a].op == "neg" else self.apply("neg", a)

    def add(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return b if a == self.zero else a
        minus_a, minus_b = self._negated(a), self._negated(b)
        if minus_b is not None:
            return self.apply("sub", a, minus_b)
        return self.apply("add", a, b) if minus_a is None else self.apply("sub", b, minus_a)

    def sub(self, a: int, b: int) -> int:
        return self.add(a, self.neg(b))

    def mul(self, a: int, b: int) -> int:
        if self.one in (a, b):
            return b if a == self.one else a
        if (minus := self._negated(a)) is not None:
            return self.neg(self.mul(minus, b))
        if (minus := self._negated(b)) is not None:
            return self.neg(self.mul(a, minus))
        return self.apply("mul", *sorted((a, b), key=lambda n: (self.nodes[n].level, n)))

    def div(self, a: int, b: int) -> int:
        if (minus := self._negated(a)) is not None:
            return self.neg(self.div(minus, b))
        return a if b == self.one else self.apply("div", a, b)

    def abs(self, a: int) -> int:
        if self.nodes[a].op == "constant":
            return self.constant(abs(self.nodes[a].data))
        return self.apply("fabs", self.nodes[a].args[0] if self.nodes[a].op == "neg" else a)

    def pick(self, s: int, above: int, at: int, below: int) -> int:
        return self.apply("pick", s, above, at, below)

    def step(self, s: int, above: float, at: float, below: float) -> int:
        return self.pick(s, *map(self.constant, (above, at, below)))

    def needed(self, roots: Iterable[int], given: Container[int] = ()) -> list[int]:
        """Return the nodes that the roots need, in order, not looking behind those ``given``."""
        seen: set[int] = set()
        stack = list(roots)
        while stack:
            node = stack.pop()
            if node not in seen:
                seen.add(node)
                if node not in given:
                    stack += self.nodes[node].args
        return sorted(seen)

    def copy(self, source: "Graph", roots: list[int], given: Mapping[int, int]) -> list[int]:
        """Return another graph's roots in this one. ``given`` has a node for each variable."""
        new = dict(given)
        switches = {n: source.switches[n] for n in source.needed(roots) if n in source.switches}
        for node in source.needed([*roots, *(s.guard for s in switches.values())], given):
            op, args, data, _ = source[node]
            if op == "constant":
                new[node] = self.constant(data)
            elif node not in given:
                new[node] = self.apply(op, *(new[arg] for arg in args), data=data)
        for node, switch in switches.items():
            self.switches.setdefault(new[node], switch._replace(guard=new[switch.guard]))
        return [new[root] for root in roots]

    def switches_of(self, roots: Iterable[int]) -> list[Switch]:
        found = (self.switches[n] for n in self.needed(roots) if n in self.switches)
        return list({(s.guard, s.periodic): s for s in found}.values())

    def size(self, root: int) -> int:
        """Return what the node would be if no terms cancelled: the scale of its rounding error."""
        sizes = self._sizes
        for node in self.needed([root], sizes):
            if node in sizes:
                continue
            op, args, _, _ = self.nodes[node]
            if op in ("add", "sub"):
                sizes[node] = self.add(sizes[args[0]], sizes[args[1]])
            elif op == "mul":
                a, b = args
                own = self.mul(sizes[a], self.abs(b))
                more = self.mul(self.abs(a), self.sub(sizes[b], self.abs(b)))
                sizes[node] = own if sizes[b] == self.abs(b) else self.add(own, more)
            elif op == "div":
                sizes[node] = self.div(sizes[args[0]], self.abs(args[1]))
            else:
                sizes[node] = sizes[args[0]] if op == "neg" else self.abs(node)
        return sizes[root]
