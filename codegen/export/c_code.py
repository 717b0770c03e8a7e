"""The exported C: a header, a source file, a self-test, an example and a CMake file."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...symbolic.errors import ExportError
from ..graph import HELPERS
from ..printer import CPrinter, c_number
from .description import Description
from .rendering import render, wrapped
from .vectors import Vectors

_SINGLE = np.finfo(np.float32)


class _Printer(CPrinter):
    def __init__(self, description: Description, single: bool) -> None:
        super().__init__()
        self.description, self.single = description, single
        self.real = "float" if single else "double"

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

    def product(self, name: str, matrix: str, vector: Sequence[str]) -> list[str]:
        rows, columns = self.description.shapes[matrix]
        field = next(f.identifier for f in self.description.parameters if f.name == matrix)
        v = f"v{name[1:]}"
        return [
            f"const {self.real} {v}[{columns}] = {{",
            *(f"    {entry}," for entry in vector),
            "};",
            f"{self.real} {name}[{rows}];",
            f"for (int i = 0; i < {rows}; i++) {{",
            f"    {name}[i] = {self.literal(0)};",
            f"    for (int j = 0; j < {columns}; j++) {{",
            f"        {name}[i] += p->{field}[i][j] * {v}[j];",
            "    }",
            "}",
        ]

    def initialiser(self, value: Any, indent: int) -> str:
        if np.ndim(value) == 0:
            return self.literal(value)
        if np.ndim(value) == 1:
            lines = textwrap.wrap(", ".join(map(self.literal, value)), 96 - indent)
            return "{" + ("\n" + " " * (indent + 1)).join(lines) + "}"
        rows = (f"{' ' * (indent + 4)}{self.initialiser(row, indent + 4)},\n" for row in value)
        return "{\n" + "".join(rows) + " " * indent + "}"


def _place(owner: str, name: Any, *index: int) -> str:
    if owner == "w":
        return f"w[{name}]"
    return f"{owner}->{name}" + "".join(f"[{i}]" for i in index)


def c_files(d: Description, single: bool, vectors: Vectors) -> dict[str, str]:
    printer = _Printer(d, single)

    def body(arguments: str, results: list[tuple[str, int]]) -> str:
        lines = d.statements(printer, results, _place)
        text = "\n".join(lines)
        unused = [a for a in arguments.split() if not re.search(rf"(?<![\w>]){a}(->|\[)", text)]
        return wrapped([*(f"(void){name};" for name in unused), *lines])

    def array(name: str, nodes: list[int]) -> list[tuple[str, int]]:
        return [(f"{name}[{i}]", node) for i, node in enumerate(nodes)]

    outputs = [(f"out->{f.identifier}", node) for f, node in zip(d.outputs, d.output_nodes)]
    bodies = {"output": body("p x in out", outputs)}
    if d.states:
        bodies["rates"] = body("p x in" + " held" * (not d.is_plant), array("dx", d.rates))
    if d.scheme == "exact":
        bodies["slope"] = body("p w", array("dx", d.slopes))
    if d.is_plant and d.jacobians:
        cells = [
            (f"out->{k}[{i}][{j}]", n) for k, M in d.jacobians.items() for (i, j), n in M.items()
        ]
        bodies["jacobians"] = body("p x in", cells)
    for f in d.parameters:
        if single and np.ndim(f.value) == 0 and 0 < abs(f.value) < float(_SINGLE.tiny):
            raise ExportError(f"{f.name} = {f.value:g} is too small for single precision.")

    context = {"d": d, "N": d.prefix, "c": printer, "real": printer.real, "bodies": bodies}
    context |= {"vectors": vectors, "tolerances": vectors.tolerances(single)}
    names = {"h": f"{d.prefix}.h", "c": f"{d.prefix}.c", "selftest.c": f"{d.prefix}_selftest.c"}
    names |= {"main.c": f"{d.prefix}_main.c", "cmake": "CMakeLists.txt"}
    return {name: render(f"{kind}.j2", **context) for kind, name in names.items()}
