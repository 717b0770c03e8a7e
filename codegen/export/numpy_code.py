"""The exported NumPy module."""

import textwrap
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..printer import NUMPY_HELPERS, NumPyPrinter
from .description import Description
from .rendering import render, wrapped


class _Printer(NumPyPrinter):
    def __init__(self, description: Description) -> None:
        super().__init__()
        self.fields = {f.name: f.identifier for f in description.parameters}

    def product(self, name: str, matrix: str, vector: Sequence[str]) -> list[str]:
        return [f"{name} = _times(p.{self.fields[matrix]}, _stack({', '.join(vector)}))"]

    def initialiser(self, value: Any) -> str:
        if np.ndim(value) == 0:
            return self.literal(value)
        rows = (textwrap.wrap(", ".join(map(self.literal, row)), 88) for row in value)
        lines = "".join("        [" + "\n         ".join(row) + "],\n" for row in rows)
        return f"_matrix(\n{lines}    )"


def _place(owner: str, name: Any, *index: int) -> str:
    if owner == "w":
        return f"w[{name}]"
    return f"{'inputs' if owner == 'in' else owner}.{name}" + "".join(f"[{i}]" for i in index)


def numpy_module(d: Description) -> str:
    printer = _Printer(d)

    def body(targets: list[str], nodes: list[int]) -> str:
        return wrapped(d.statements(printer, list(zip(targets, nodes)), _place), python=True)

    rates = [f"dx[{i}]" for i in range(len(d.states))]
    bodies = {"output": body([f"out.{f.identifier}" for f in d.outputs], d.output_nodes)}
    bodies["rates"] = body(rates, d.rates)
    if d.scheme == "exact":
        bodies["slope"] = body(rates, d.slopes)
    if d.is_plant and d.jacobians:
        cells = {
            f"out.{k}[..., {i}, {j}]": n for k, M in d.jacobians.items() for (i, j), n in M.items()
        }
        bodies["jacobians"] = body(list(cells), list(cells.values()))
    helpers = [source for name, source in NUMPY_HELPERS.items() if name in printer.helpers]
    return render("py.j2", d=d, py=printer, bodies=bodies, helpers=helpers)


def loaded(d: Description) -> Any:
    """Return the module that would be exported, ready to call."""
    scope: dict[str, Any] = {"__name__": __name__}
    exec(numpy_module(d), scope)  # users' text stands in its comments only
    return SimpleNamespace(scope=scope, **scope)
