"""Flat operations as statements. A language is a small subclass."""

import math
import operator
from collections import Counter
from collections.abc import Mapping, Sequence

from ..graph.operations import FUNCTIONS, HELPERS, Graph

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


class CPrinter(Printer):
    """C for the runtime, where ``real`` is a double or a vector of them (runtime/real.h)."""

    real = "real"

    def literal(self, value: float) -> str:
        return f"R({c_number(value)})"

    def function(self, op: str) -> str:
        return f"r_{op}"

    def declare(self, name: str, value: str) -> str:
        return f"const {self.real} {name} = {value};"

    def assign(self, target: str, value: str) -> str:
        return f"{target} = {value};"


def c_number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "-INFINITY" if value < 0 else "INFINITY"


class NumPyPrinter(Printer):
    """NumPy, in which every value may be a batch."""

    def literal(self, value: float) -> str:
        return repr(float(value)).replace("inf", "np.inf").replace("nan", "np.nan")

    def function(self, op: str) -> str:
        special = {"min": "minimum", "max": "maximum", "pow": "power"}
        return f"_{op}" if op in NUMPY_HELPERS else f"np.{special.get(op, _arc(op))}"

    def declare(self, name: str, value: str) -> str:
        return f"{name} = {value}"

    def assign(self, target: str, value: str) -> str:
        return self.declare(target, value)


class ScalarPrinter(NumPyPrinter):
    """Plain Python on floats. It raises an error where NumPy would give NaN or infinity."""

    def function(self, op: str) -> str:
        return op


SCALAR_FUNCTIONS = {
    **{name: getattr(math, name) for name in FUNCTIONS},
    "floor": lambda a: float(math.floor(a)),
    "min": lambda a, b: a if a < b or a != a else b,
    "max": lambda a, b: a if a > b or a != a else b,
    "mod": operator.mod,
    "pick": lambda s, above, at, below: above if s > 0 else below if s < 0 else at if s == 0 else s,
    "gate": lambda a, b: a * b if a and b else 0.0,
}


def _arc(op: str) -> str:
    return f"arc{op[1:]}" if op.startswith("a") else op


NUMPY_HELPERS = {
    "pick": '''def _pick(s, above, at, below):
    """Choose by the sign of s. NaN stays NaN."""
    return np.where(s > 0, above, np.where(s < 0, below, np.where(s == 0, at, np.nan)))
''',
    "gate": '''def _gate(a, b):
    """Multiply, with zero times anything being zero."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)
''',
}
