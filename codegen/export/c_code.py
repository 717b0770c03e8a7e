"""The exported C: a header, a source file, a self-test, an example and a CMake file."""

import re
import textwrap
from collections.abc import Callable, Sequence

import numpy as np

from ...symbolic.names import Array
from ...symbolic.routine import Routine
from ..graph.operations import HELPERS, OVERHANG
from ..graph.time_ties import ROUNDING_UNITS
from ..printers.c import CPrinter, c_number
from ..printers.c_procedures import CProcedures
from ..printers.procedures import Procedure
from ..routines.source import exported_c, procedure_of
from .description import OWNERS, Description
from .hybrid import limits
from .precision import digits, require_fit
from .procedures import hold_procedure, newton_procedure
from .rendering import WIDTH, render, whole_vector, wrapped
from .vectors import Vectors


class _Printer(CPrinter):
    """C99 in one precision, on the structs of the exported header."""

    def __init__(self, description: Description, single: bool) -> None:
        super().__init__()
        self.description, self.single = description, single
        self.real = "float" if single else "double"
        self.dtype = np.float32 if single else np.float64

    def literal(self, value: float) -> str:
        if not np.isfinite(value):
            return f"({self.real}){c_number(value)}"
        return digits(value, self.single) + ("f" if self.single else "")

    def function(self, op: str) -> str:
        if op in HELPERS:
            return f"{self.description.prefix}_{op}"
        return f"{op}f" if self.single else op

    def call(self, name: str, routine: Routine, arguments: Sequence[str]) -> list[str]:
        entry = procedure_of(routine, float(np.finfo(self.dtype).eps))
        lines, passed = [], []
        for group in entry.parameters[:-1]:
            entries = list(arguments[routine.places[group.name]])
            if not group.shape:
                passed += entries
            elif matrix := self.description.whole_matrix(entries, self.place):
                passed.append(f"(const {self.real}*)p->{matrix.identifier}")
            else:
                passed.append(f"{name}_{group.name}")
                lines += _initialised(f"const {self.real} {passed[-1]}[{len(entries)}]", entries)
        function = f"{self.description.prefix}_{routine.name}_{entry.name}"
        results = f"{self.real} {name}[{routine.results}];"
        return [*lines, results, f"{function}({', '.join([*passed, name])});"]

    def place(self, owner: str, *path: str | int) -> str:
        """Return a variable of the step as C: ``("p", "K", 0, 1)`` is ``p->K[0][1]``."""
        if owner == "time rounding":
            return self.literal(ROUNDING_UNITS * float(np.finfo(self.dtype).eps))
        if owner == "dt":
            return f"{self.description.prefix.upper()}_SAMPLE_TIME"
        if owner == "k":
            return f"({self.real})k"
        if owner in OWNERS:
            owner, path = f"{owner}->{path[0]}", path[1:]
        return owner + "".join(f"[{i}]" for i in path)

    def array(self, name: str, entries: Sequence[str], constant: bool) -> tuple[str, list[str]]:
        if matrix := self.description.whole_matrix(entries, self.place):
            return f"p->{matrix.identifier}", []
        storage = "static const" if constant else "const"
        return name, [f"{storage} {self.real} {name}[{len(entries)}] = {{{', '.join(entries)}}};"]

    def read(self, op: str, array: str, size: int, argument: str) -> str:
        d = self.description
        if op == "position":
            return f"{d.prefix}_position({array}, {size}, {argument})"
        index = f"{d.prefix}_index({argument}, {size})"
        matrix = next((f for f in d.parameters if array == f"p->{f.identifier}"), None)
        if matrix is None:
            return f"{array}[{index}]"
        rows, columns = matrix.value.shape
        if rows == 1:
            return f"{array}[0][{index}]"
        return f"{array}[{index} / {columns}][{index} % {columns}]"

    def product(self, name: str, matrix: str, vector: Sequence[str]) -> list[str]:
        field, (rows, columns) = self.description.matrix(matrix)
        array = whole_vector(vector)
        lines = []
        if array is None:
            array = f"v{name.removeprefix('t')}"
            lines = _initialised(f"const {self.real} {array}[{columns}]", vector)
        return [
            *lines,
            f"{self.real} {name}[{rows}];",
            f"for (int i = 0; i < {rows}; i++) {{",
            f"    {name}[i] = {self.literal(0)};",
            f"    for (int j = 0; j < {columns}; j++) {{",
            f"        {name}[i] += p->{field}[i][j] * {array}[j];",
            "    }",
            "}",
        ]

    def rates(self, name: str, arguments: Sequence[str]) -> list[str]:
        d, n = self.description, len(self.description.states)
        number = name.removeprefix("t")
        x, inputs = "x", "in"
        lines = []
        # A stage of Runge-Kutta needs structs of its own, with other states and a later time.
        if list(arguments[:n]) != [self.place("x", f.identifier) for f in d.states]:
            delayed = [self.place("x", f.identifier) for f in d.delayed]
            lines += _initialised(
                f"const {d.prefix}_variables v{number}", [*arguments[:n], *delayed]
            )
            x = f"&v{number}"
        if d.clock and arguments[n] != self.place("in", d.clock):
            lines.append(f"{d.prefix}_inputs in{number} = *in;")
            lines.append(f"in{number}.{d.clock} = {arguments[n]};")
            inputs = f"&in{number}"
        held = "" if d.is_plant else "held, "
        call = f"{d.prefix}_rates(p, {x}, {inputs}, {held}{name});"
        return [*lines, f"{self.real} {name}[{n}];", call]

    def initialiser(self, value: float | Array, indent: int) -> str:
        """Return a number, or a vector or matrix in braces, for a line with this indent."""
        value = np.asarray(value)
        if value.ndim == 0:
            return self.literal(float(value))
        if value.ndim == 1:
            lines = textwrap.wrap(", ".join(map(self.literal, value)), WIDTH - indent)
            return "{" + ("\n" + " " * (indent + 1)).join(lines) + "}"
        rows = (f"{' ' * (indent + 4)}{self.initialiser(row, indent + 4)},\n" for row in value)
        return "{\n" + "".join(rows) + " " * indent + "}"


def _initialised(declaration: str, entries: Sequence[str]) -> list[str]:
    return [f"{declaration} = {{", *(f"    {entry}," for entry in entries), "};"]


def c_files(d: Description, single: bool, vectors: Vectors) -> dict[str, str]:
    """Return each file's text by its name."""
    printer = _Printer(d, single)
    bodies = _bodies(d, printer)
    require_fit(d, single)
    context = {
        "d": d,
        "N": d.prefix,
        "c": printer,
        "real": printer.real,
        "bodies": bodies,
        "routines": exported_c(printer.routines, printer, d.prefix),
        "procedures": _procedures(d, printer),
        "limits": limits(float(np.finfo(printer.dtype).eps)),
        "overhang": OVERHANG,
        "vectors": vectors,
        "tolerances": vectors.tolerances(d, single),
    }
    templates = {
        f"{d.prefix}.h": "h.j2",
        f"{d.prefix}.c": "c.j2",
        f"{d.prefix}_selftest.c": "selftest.c.j2",
        f"{d.prefix}_main.c": "main.c.j2",
        "CMakeLists.txt": "cmake.j2",
    }
    return {name: render(template, **context) for name, template in templates.items()}


def _procedures(d: Description, printer: _Printer) -> dict[str, str]:
    """Return the text of the search for the unknowns, and of the series for the hold matrix."""

    def printed(make: Callable[[Description, float], Procedure], *context: str) -> str:
        c = CProcedures(d.prefix, printer.real, printer.literal, context)
        return "".join(map(c.function, make(d, c.epsilon).with_callees()))

    p, texts = f"const {d.prefix}_parameters *p", {}
    if d.unknowns:
        x, inputs = f"{d.prefix}_variables *x", f"const {d.prefix}_inputs *in"
        texts["newton"] = printed(newton_procedure, p, x, inputs)
    if d.scheme == "exact":
        texts["hold"] = printed(hold_procedure, p)
    return texts


def _bodies(d: Description, printer: _Printer) -> dict[str, str]:
    """Return the body of each function that is printed from the graph."""

    def body(arguments: list[str], results: list[tuple[str, int]]) -> str:
        lines = d.statements(printer, results, printer.place)
        text = "\n".join(lines)
        # A cast to void keeps a strict compiler from warning of an unused argument.
        casts = [f"(void){name};" for name in arguments if not _is_used(name, text)]
        return wrapped([*casts, *lines])

    def array(name: str, nodes: list[int]) -> list[tuple[str, int]]:
        return [(f"{name}[{i}]", node) for i, node in enumerate(nodes)]

    outputs = [(f"out->{f.identifier}", node) for f, node in zip(d.outputs, d.step.outputs)]
    bodies = {"output": body(["p", "x", "in"], outputs)}
    if d.states:
        arguments = ["p", "x", "in"] if d.is_plant else ["p", "x", "in", "held"]
        bodies["rates"] = body(arguments, array("dx", d.rates))
        bodies["change"] = body([], array("change", d.step.change))
    for function, nodes in d.hybrid_results().items():
        arguments = {"weights": ["p"], "assign": ["p", "x", "in", "held"]}.get(
            function, ["p", "x", "in"]
        )
        bodies[function] = body(arguments, [(f"out[{i}]", node) for i, node in nodes.items()])
    if d.scheme == "exact":
        bodies["slope"] = body(["p", "w"], array("dx", d.step.linear_part))
    if d.is_plant and d.jacobians:
        cells = []
        for matrix, entries in d.jacobians.items():
            cells += [(f"out->{matrix}[{i}][{j}]", node) for (i, j), node in entries.items()]
        bodies["jacobians"] = body(["p", "x", "in"], cells)
    return bodies


def _is_used(pointer: str, code: str) -> bool:
    """Return whether the code has ``pointer->`` or ``pointer[``, other than as a member's name."""
    return re.search(rf"(?<![\w>]){pointer}(->|\[)", code) is not None
