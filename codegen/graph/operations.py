"""Flat operations on real numbers, each stored once.

A node's ``op`` is one of these.

    constant, variable
    add, sub, mul, div, neg
    one of FUNCTIONS      as in C
    min, max, mod         as in sympy; unlike C's fmin and fmax, they pass NaN on
    pick(s, a, b, c)      a, b or c as s is positive, zero or negative; NaN if s is NaN
    gate(a, b)            a * b, but zero if either is zero, even if the other is infinite or NaN
    fixed(a)              a, but with a derivative of zero
    entry(i, values...)   value number i, from zero; the nearest if there is none
    position(a, points...)   i at point i, straight between points, and at most OVERHANG beyond
    element(vector)       an entry of what one of the following gives
    call(arguments...)    the results of a routine; see symbolic/routine.py

For export only, two more give a vector:

    product(vector...)       a matrix of parameters times the vector
    rates(states..., time)   a call of the model's rates
"""

from collections.abc import Container, Iterable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import sympy as sp

from ...symbolic.lookup import Lookup

# fmt: off
FUNCTIONS = (
    "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan",
    "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "fabs", "floor", "pow", "atan2",
    "erf", "erfc",
)
# fmt: on
HELPERS = ("min", "max", "mod", "pick", "gate")  # not in libm, so generated code defines them
TABLE_OPERATIONS = ("entry", "position")  # all their arguments but the first form an array
OVERHANG = 0.25  # so that a position passes through a whole number at the end points too


class Level(IntEnum):
    """How often a value changes. Slower work is done outside the inner loop."""

    CONSTANT = 0
    PARAMETER = 1  # from run to run
    HELD = 2  # from sample to sample
    TIME = 3
    STATE = 4


class Node(NamedTuple):
    """One operation. ``args`` are the numbers of other nodes."""

    op: str
    args: tuple[int, ...]
    data: Any  # a constant's value, a variable's place, a matrix, a routine or an element's row
    level: Level


class Switch(NamedTuple):
    """A kink or a jump: where ``guard`` changes sign or, if ``periodic``, is a whole number."""

    guard: int
    periodic: bool
    owner: str  # the variable in whose equation it stands
    expression: sp.Basic  # as the user wrote it, for messages

    @property
    def is_kink(self) -> bool:
        """Whether the value is continuous across it."""
        return isinstance(self.expression, sp.Min | sp.Max | sp.Abs | Lookup)


class Graph:
    """Nodes are numbered in the order of creation, so arguments come before their users.

    Each method that makes a node returns its number, which is that of an equal node if there is
    one. So common subexpressions are shared. The arithmetic methods drop a term of zero and a
    factor of one, and move signs outwards, none of which changes the rounding.
    """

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
        """Return the operation as it is given, with no simplification."""
        return self._store(op, args, data, max(self.nodes[arg].level for arg in args))

    def _negated(self, a: int) -> int | None:
        """Return b if ``a`` is ``-b``."""
        op, args, data, _ = self.nodes[a]
        if op == "constant" and data < 0:
            return self.constant(-data)
        return args[0] if op == "neg" else None

    def neg(self, a: int) -> int:
        if self.nodes[a].op == "constant":
            return self.constant(0.0 - self.nodes[a].data)  # so that zero does not become -0.0
        if self.nodes[a].op == "neg":
            return self.nodes[a].args[0]
        return self.apply("neg", a)

    def add(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return b if a == self.zero else a
        minus_a, minus_b = self._negated(a), self._negated(b)
        if minus_b is not None:
            return self.apply("sub", a, minus_b)
        if minus_a is not None:
            return self.apply("sub", b, minus_a)
        return self.apply("add", a, b)

    def sub(self, a: int, b: int) -> int:
        return self.add(a, self.neg(b))

    def mul(self, a: int, b: int) -> int:
        if self.one in (a, b):
            return b if a == self.one else a
        if (minus := self._negated(a)) is not None:
            return self.neg(self.mul(minus, b))
        if (minus := self._negated(b)) is not None:
            return self.neg(self.mul(a, minus))
        # In a fixed order, a * b and b * a are one node.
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
        """Return a pick among three numbers."""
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
        """Return the switches that the roots pass through, one for each guard."""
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
                sizes[node] = self._size_of_product(args[0], args[1])
            elif op == "div":
                sizes[node] = self.div(sizes[args[0]], self.abs(args[1]))
            elif op == "neg":
                sizes[node] = sizes[args[0]]
            else:
                sizes[node] = self.abs(node)
        return sizes[root]

    def _size_of_product(self, a: int, b: int) -> int:
        """Return ``size(a) |b| + |a| (size(b) - |b|)``: each factor's error, to first order."""
        sizes = self._sizes
        from_a = self.mul(sizes[a], self.abs(b))
        from_b = self.mul(self.abs(a), self.sub(sizes[b], self.abs(b)))
        return from_a if sizes[b] == self.abs(b) else self.add(from_a, from_b)
