"""Flat operations as statements. A language is a small subclass."""

from collections import Counter
from collections.abc import Mapping, Sequence

from ..graph.operations import HELPERS, Graph

_INFIX = {"add": ("+", 1), "sub": ("-", 1), "mul": ("*", 2), "div": ("/", 2)}
_ATOM = 3
_LONGEST = 72  # characters in an expression before it gets a name


class Printer:
    """Prints what is used once in place, and names the rest. The order of operations is kept."""

    def __init__(self) -> None:
        self.helpers: set[str] = set()  # those that were called

    def literal(self, value: float) -> str:
        raise NotImplementedError

    def function(self, op: str) -> str:
        raise NotImplementedError

    def declare(self, name: str, value: str) -> str:
        raise NotImplementedError

    def assign(self, target: str, value: str) -> str:
        raise NotImplementedError

    def product(self, name: str, matrix: str, vector: Sequence[str]) -> list[str]:
        raise NotImplementedError

    def rates(self, name: str, arguments: Sequence[str]) -> list[str]:
        raise NotImplementedError

    def element(self, vector: str, row: int) -> str:
        return f"{vector}[{row}]"

    def statements(
        self,
        graph: Graph,
        results: Sequence[tuple[str, int]],
        given: Mapping[int, str],
        names: Mapping[int, str] | None = None,
    ) -> list[str]:
        """Return statements that assign each result, from the text of the ``given`` nodes."""
        readable, names = names is not None, names or {}
        order = graph.needed((node for _, node in results), given)
        uses = Counter(node for _, node in results)
        uses.update(arg for node in order if node not in given for arg in graph[node].args)
        targets: dict[int, list[str]] = {}
        for target, node in results:
            targets.setdefault(node, []).append(target)

        lines: list[str] = []
        text: dict[int, tuple[str, int]] = {}
        temporaries = 0
        for node in order:
            op, args, data, _ = graph[node]
            if node in given:
                text[node] = (given[node], _ATOM)
            elif op in ("product", "rates"):
                temporaries += 1
                name, vector = f"t{temporaries}", [text[arg][0] for arg in args]
                text[node] = (name, _ATOM)
                is_product = op == "product"
                lines += (
                    self.product(name, data, vector) if is_product else self.rates(name, vector)
                )
            else:
                value, _ = text[node] = self._expression(op, [text[arg] for arg in args], data)
                shared = uses[node] > 1 and op not in ("constant", "element")
                if node in names or shared or (len(value) > _LONGEST and node not in targets):
                    temporaries += node not in names
                    text[node] = (names.get(node, f"t{temporaries}"), _ATOM)
                    lines.append(self.declare(text[node][0], value))
            if not readable:  # storing at once keeps the compiler's work small
                lines += [self.assign(target, text[node][0]) for target in targets.get(node, ())]
        if readable:
            lines += [self.assign(target, text[node][0]) for target, node in results]
        return lines

    def _expression(self, op: str, args: list[tuple[str, int]], data: float) -> tuple[str, int]:
        def operand(i: int, least: int) -> str:
            return args[i][0] if args[i][1] >= least else f"({args[i][0]})"

        if op == "constant":
            return self.literal(data), 1 if data < 0 else _ATOM
        if op == "fixed":
            return args[0]
        if op == "element":
            return self.element(args[0][0], int(data)), _ATOM
        if op == "neg":
            return f"-{operand(0, 2)}", 1
        if op in _INFIX:
            sign, rank = _INFIX[op]
            return f"{operand(0, rank)} {sign} {operand(1, rank + 1)}", rank
        if op in HELPERS:
            self.helpers.add(op)
        return f"{self.function(op)}({', '.join(text for text, _ in args)})", _ATOM
