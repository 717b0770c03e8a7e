"""Flat operations as statements. A language is a small subclass."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import count

from ...symbolic.routine import Routine
from ..graph.operations import TABLE_OPERATIONS, Graph, Node

# Precedence: how tightly an expression holds together. An atom is a name, a number or a call.
_SUM, _PRODUCT, _ATOM = 1, 2, 3
_INFIX = {"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)}
_LONGEST = 72  # characters in an expression before it gets a name


class Printer:
    """Prints what is used once in place, and names the rest. The order of operations is kept."""

    def __init__(self) -> None:
        self.helpers: set[str] = set()  # the operations that were called as functions
        self.routines: dict[Routine, None] = {}  # and the routines, in order

    def literal(self, value: float) -> str:
        """Return a number, which may be NaN or infinite."""
        raise NotImplementedError

    def function(self, op: str) -> str:
        """Return the name to call for one of ``FUNCTIONS`` or ``HELPERS``."""
        raise NotImplementedError

    def declare(self, name: str, value: str) -> str:
        """Return the statement that makes a local variable."""
        raise NotImplementedError

    def assign(self, target: str, value: str) -> str:
        """Return the statement that stores a result."""
        raise NotImplementedError

    def array(self, name: str, entries: Sequence[str], constant: bool) -> tuple[str, list[str]]:
        """Return an array of these entries, and the statements that make it if it must be made."""
        raise NotImplementedError

    def read(self, op: str, array: str, size: int, argument: str) -> str:
        """Return one of the ``TABLE_OPERATIONS`` on such an array."""
        raise NotImplementedError

    def product(self, name: str, matrix: str, vector: Sequence[str]) -> list[str]:
        """Return statements that make ``name`` the matrix times the vector. For export only."""
        raise NotImplementedError

    def rates(self, name: str, arguments: Sequence[str]) -> list[str]:
        """Return statements that make ``name`` the rates at these states and time. Likewise."""
        raise NotImplementedError

    def call(self, name: str, routine: Routine, arguments: Sequence[str]) -> list[str]:
        """Return statements that make ``name`` the results of a routine."""
        raise NotImplementedError

    def element(self, vector: str, row: int) -> str:
        """Return an entry of a vector that ``call``, ``product`` or ``rates`` has made."""
        return f"{vector}[{row}]"

    def statements(
        self,
        graph: Graph,
        results: Sequence[tuple[str, int]],
        given: Mapping[int, str],
        names: Mapping[int, str] | None = None,
    ) -> list[str]:
        """Return statements that assign each result, from the text of the ``given`` nodes.

        ``results`` pairs each target with its node. With ``names`` the code is for people to read:
        those nodes become local variables, and the assignments come last, in order. Without, each
        result is stored as soon as it is known, which keeps the compiler's work small.
        """
        store_at_once = names is None
        names = names or {}
        order = graph.needed((node for _, node in results), given)
        uses = Counter(node for _, node in results)
        uses.update(arg for node in order if node not in given for arg in graph[node].args)
        targets: dict[int, list[str]] = {}
        for target, node in results:
            targets.setdefault(node, []).append(target)

        lines: list[str] = []
        text: dict[int, str] = {}
        arrays: dict[tuple[int, ...], str] = {}
        precedence = dict.fromkeys(order, _ATOM)
        temporaries = (f"t{number}" for number in count(1))
        for node in order:
            op, args, data, _ = graph[node]
            if node in given:
                text[node] = given[node]
            elif op == "product":
                text[node] = next(temporaries)
                lines += self.product(text[node], data, [text[arg] for arg in args])
            elif op == "call":
                self.routines[data] = None
                text[node] = next(temporaries)
                lines += self.call(text[node], data, [text[arg] for arg in args])
            elif op == "rates":
                text[node] = next(temporaries)
                lines += self.rates(text[node], [text[arg] for arg in args])
            elif op in TABLE_OPERATIONS:
                entries = args[1:]
                if entries not in arrays:
                    constant = all(graph[entry].op == "constant" for entry in entries)
                    texts = [text[entry] for entry in entries]
                    arrays[entries], making = self.array(next(temporaries), texts, constant)
                    lines += making
                self.helpers.add(op)
                text[node] = names.get(node) or next(temporaries)
                value = self.read(op, arrays[entries], len(entries), text[args[0]])
                lines.append(self.declare(text[node], value))
            else:
                value, binding = self._expression(graph[node], text, precedence)
                is_shared = uses[node] > 1 and op not in ("constant", "element")
                is_long = len(value) > _LONGEST and node not in targets
                if node in names or is_shared or is_long:
                    text[node] = names[node] if node in names else next(temporaries)
                    lines.append(self.declare(text[node], value))
                else:
                    text[node], precedence[node] = value, binding
            if store_at_once:
                lines += [self.assign(target, text[node]) for target in targets.get(node, ())]
        if not store_at_once:
            lines += [self.assign(target, text[node]) for target, node in results]
        return lines

    def _expression(
        self, node: Node, text: Mapping[int, str], precedence: Mapping[int, int]
    ) -> tuple[str, int]:
        """Return the text and the precedence of one operation, from those of its arguments."""
        op, args, data, _ = node

        def operand(arg: int, least: int) -> str:
            return text[arg] if precedence[arg] >= least else f"({text[arg]})"

        if op == "constant":
            return self.literal(data), _SUM if data < 0 else _ATOM
        if op == "fixed":
            return text[args[0]], precedence[args[0]]
        if op == "element":
            return self.element(text[args[0]], data), _ATOM
        if op == "neg":
            return f"-{operand(args[0], _PRODUCT)}", _SUM
        if op in _INFIX:
            sign, own = _INFIX[op]
            # a + (b + c) keeps its brackets, since it rounds differently from a + b + c.
            return f"{operand(args[0], own)} {sign} {operand(args[1], own + 1)}", own
        self.helpers.add(op)
        return f"{self.function(op)}({', '.join(text[arg] for arg in args)})", _ATOM
