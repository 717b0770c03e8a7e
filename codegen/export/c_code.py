"""The exported C: a header, a source file, a self-test, an example and a CMake file."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...symbolic.support.errors import ExportError
from ..graph import hold
from ..graph.operations import HELPERS
from ..graph.time_ties import ROUNDING_UNITS
from ..printers.c import CPrinter, c_number
from .description import Description
from .rendering import render, whole_vector, wrapped
from .vectors import Vectors

_SINGLE = np.finfo(np.float32)


class _Printer(CPrinter):
    def __init__(self, description: Description, single: bool) -> None:
        super().__init__()
        self.description, self.single = description, single
        self.real = "float" if single else "double"
        self.dtype = np.float32 if single else np.float64

    def literal(self, value: float) -> str:
        if not np.isfinite(value):
            return f"({self.real}){c_number(value)}"
        if not self.single:
            return c_number(value)
        if abs(value) > float(_SINGLE.max):
            raise ExportError(
                f"{value:g} is too large for single precision. Rescale, or use double."
            )
        return f"{np.float32(value if abs(value) >= float(_SINGLE.tiny) else 0)!s}f"

    def function(self, op: str) -> str:
        return f"{self.description.prefix}_{op}" if op in HELPERS else op + "f" * self.single

    def place(self, owner: str, *path: Any) -> str:
        if owner == "time rounding":
            return self.literal(ROUNDING_UNITS * float(np.finfo(self.dtype).eps))
        if owner == "k":
            return f"({self.real})k"
        if owner in ("x", "in", "held", "p"):
            owner, path = f"{owner}->{path[0]}", path[1:]
        return owner + "".join(f"[{i}]" for i in path)

    def product(self, name: str, matrix: str, vector: Sequence[str]) -> list[str]:
        field, (rows, columns) = self.description.matrix(matrix)
        v, lines = whole_vector(vector), []
        if v is None:
            v = f"v{name[1:]}"
            lines = _initialised(f"const {self.real} {v}[{columns}]", vector)
        return [
            *lines,
            f"{self.real} {name}[{rows}];",
            f"for (int i = 0; i < {rows}; i++) {{",
            f"    {name}[i] = {self.literal(0)};",
            f"    for (int j = 0; j < {columns}; j++) {{",
            f"        {name}[i] += p->{field}[i][j] * {v}[j];",
            "    }",
            "}",
        ]

    def rates(self, name: str, arguments: Sequence[str]) -> list[str]:
        d, n = self.description, len(self.description.states)
        x, inputs, lines = "x", "in", []
        if list(arguments[:n]) != [self.place("x", f.identifier) for f in d.states]:
            x = f"&v{name[1:]}"
            lines += _initialised(f"const {d.prefix}_variables {x[1:]}", arguments[:n])
        if d.clock and arguments[n] != self.place("in", d.clock):
            inputs = f"&in{name[1:]}"
            lines.append(f"{d.prefix}_inputs {inputs[1:]} = *in;")
            lines.append(f"{inputs[1:]}.{d.clock} = {arguments[n]};")
        held = "" if d.is_plant else "held, "
        call = f"{d.prefix}_rates(p, {x}, {inputs}, {held}{name});"
        return [*lines, f"{self.real} {name}[{n}];", call]

    def initialiser(self, value: Any, indent: int) -> str:
        if np.ndim(value) == 0:
            return self.literal(value)
        if np.ndim(value) == 1:
            lines = textwrap.wrap(", ".join(map(self.literal, value)), 96 - indent)
            return "{" + ("\n" + " " * (indent + 1)).join(lines) + "}"
        rows = (f"{' ' * (indent + 4)}{self.initialiser(row, indent + 4)},\n" for row in value)
        return "{\n" + "".join(rows) + " " * indent + "}"


def _initialised(declaration: str, entries: Sequence[str]) -> list[str]:
    return [f"{declaration} = {{", *(f"    {entry}," for entry in entries), "};"]


def c_files(d: Description, single: bool, vectors: Vectors) -> dict[str, str]:
    printer = _Printer(d, single)

    def body(arguments: str, results: list[tuple[str, int]]) -> str:
        lines = d.statements(printer, results, printer.place)
        text = "\n".join(lines)
        unused = [a for a in arguments.split() if not re.search(rf"(?<![\w>]){a}(->|\[)", text)]
        return wrapped([*(f"(void){name};" for name in unused), *lines])

    def array(name: str, nodes: list[int]) -> list[tuple[str, int]]:
        return [(f"{name}[{i}]", node) for i, node in enumerate(nodes)]

    outputs = [(f"out->{f.identifier}", node) for f, node in zip(d.outputs, d.step.outputs)]
    bodies = {"output": body("p x in out", outputs)}
    if d.states:
        bodies["rates"] = body("p x in" + " held" * (not d.is_plant), array("dx", d.step.rates))
        bodies["change"] = body("", array("change", d.step.change))
    if d.scheme == "exact":
        bodies["slope"] = body("p w", array("dx", d.step.linear_part))
    if d.is_plant and d.jacobians:
        cells = [
            (f"out->{k}[{i}][{j}]", n) for k, M in d.jacobians.items() for (i, j), n in M.items()
        ]
        bodies["jacobians"] = body("p x in", cells)
    for f in d.parameters:
        if single and np.ndim(f.value) == 0 and 0 < abs(f.value) < float(_SINGLE.tiny):
            raise ExportError(f"{f.name} = {f.value:g} is too small for single precision.")

    context = {"d": d, "N": d.prefix, "c": printer, "real": printer.real, "bodies": bodies}
    context |= {"hold": hold, "vectors": vectors, "tolerances": vectors.tolerances(d, single)}
    names = {"h": f"{d.prefix}.h", "c": f"{d.prefix}.c", "selftest.c": f"{d.prefix}_selftest.c"}
    names |= {"main.c": f"{d.prefix}_main.c", "cmake": "CMakeLists.txt"}
    return {name: render(f"{kind}.j2", **context) for kind, name in names.items()}
