"""The exported NumPy module."""

import textwrap
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...symbolic.names import Array
from ...symbolic.routine import Routine
from ..graph import hold
from ..graph.time_ties import TIME_ROUNDING
from ..printers.python import NUMPY_HELPERS, NumPyPrinter
from ..routines.source import numpy_source
from .description import OWNERS, Description
from .hybrid import limits
from .rendering import render, whole_vector, wrapped

# What a self-test allows, relative to an output's largest value. Another libm, or fused products,
# change only the last digits.
DOUBLE_TOLERANCE = 1e-10
_ROW_WIDTH = 88  # of a matrix's numbers on one line, which leaves room for indent and brackets


class _Printer(NumPyPrinter):
    """NumPy on the dataclasses of the exported module."""

    def __init__(self, description: Description) -> None:
        super().__init__()
        self.description = description

    def place(self, owner: str, *path: str | int) -> str:
        """Return a variable of the step as Python: ``("p", "K", 0, 1)`` is ``p.K[0][1]``."""
        if owner == "time rounding":
            return self.literal(TIME_ROUNDING)
        if owner == "dt":
            return "SAMPLE_TIME"
        if owner in OWNERS:
            record = "inputs" if owner == "in" else owner
            owner, path = f"{record}.{path[0]}", path[1:]
        return owner + "".join(f"[{i}]" for i in path)

    def array(self, name: str, entries: Sequence[str], constant: bool) -> tuple[str, list[str]]:
        if matrix := self.description.whole_matrix(entries, self.place):
            return f"p.{matrix.identifier}.ravel()", []
        return super().array(name, entries, constant)

    def call(self, name: str, routine: Routine, arguments: Sequence[str]) -> list[str]:
        passed = []
        for place in routine.places.values():
            entries = list(arguments[place])
            matrix = self.description.whole_matrix(entries, self.place)
            passed += [f"*p.{matrix.identifier}.ravel()"] if matrix else entries
        return super().call(name, routine, passed)

    def product(self, name: str, matrix: str, vector: Sequence[str]) -> list[str]:
        stacked = whole_vector(vector) or f"_stack({', '.join(vector)})"
        field, _ = self.description.matrix(matrix)
        return [f"{name} = _times(p.{field}, {stacked})"]

    def rates(self, name: str, arguments: Sequence[str]) -> list[str]:
        d, n = self.description, len(self.description.states)
        x, inputs = "x", "inputs"
        if list(arguments[:n]) != [self.place("x", f.identifier) for f in d.states]:
            delayed = [self.place("x", f.identifier) for f in d.delayed]
            x = f"Variables({', '.join([*arguments[:n], *delayed])})"
        if d.clock and arguments[n] != self.place("in", d.clock):
            inputs = f"dataclasses.replace(inputs, {d.clock}={arguments[n]})"
        call = f"rates(p, {x}, {inputs})" if d.is_plant else f"_rates(p, {x}, {inputs}, held)"
        return [f"{name} = {call}"]

    def initialiser(self, matrix: Array) -> str:
        """Return the default of a dataclass's field that is a matrix."""
        rows = (textwrap.wrap(", ".join(map(self.literal, row)), _ROW_WIDTH) for row in matrix)
        lines = "".join("        [" + "\n         ".join(row) + "],\n" for row in rows)
        return f"_matrix(\n{lines}    )"


def numpy_module(d: Description) -> str:
    """Return the text of the module."""
    printer = _Printer(d)

    def body(targets: list[str], nodes: list[int]) -> str:
        return wrapped(d.statements(printer, [*zip(targets, nodes)], printer.place), python=True)

    rates = [f"dx[{i}]" for i in range(len(d.states))]
    bodies = {"output": body([f"out.{f.identifier}" for f in d.outputs], d.step.outputs)}
    bodies["rates"] = body(rates, d.rates)
    if d.states:
        bodies["change"] = body([f"change[{i}]" for i in range(len(d.states))], d.step.change)
    for function, nodes in d.hybrid_results().items():
        bodies[function] = body([f"out[{i}]" for i in nodes], [*nodes.values()])
    if d.scheme == "exact":
        bodies["slope"] = body(rates, d.step.linear_part)
    if d.is_plant and d.jacobians:
        cells: dict[str, int] = {}
        for matrix, entries in d.jacobians.items():
            cells |= {f"out.{matrix}[..., {i}, {j}]": node for (i, j), node in entries.items()}
        bodies["jacobians"] = body(list(cells), list(cells.values()))
    routines = numpy_source(printer.routines, printer)
    helpers = [source for name, source in NUMPY_HELPERS.items() if name in printer.helpers]
    return render(
        "py.j2",
        d=d,
        py=printer,
        bodies=bodies,
        helpers=helpers,
        routines=routines,
        hold=hold,
        limits=limits(float(np.finfo(float).eps)),
        tolerance=DOUBLE_TOLERANCE,
    )


def loaded(d: Description) -> SimpleNamespace:
    """Return the module that would be exported, ready to call. Its ``scope`` holds its globals."""
    scope: dict[str, Any] = {"__name__": __name__}
    exec(numpy_module(d), scope)  # users' text stands in its comments only
    return SimpleNamespace(scope=scope, **scope)
