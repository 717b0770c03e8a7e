"""Kernels: functions ``f(x, p, out)`` over three flat arrays, in C or in NumPy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib.resources import files

import numpy as np

from ..symbolic.names import Array
from .graph import Graph
from .printer import NUMPY_HELPERS, CPrinter, NumPyPrinter, Printer


@dataclass(frozen=True)
class Kernel:
    """Variables have their place as text, such as ``x[3]``. ``given`` are nodes already stored."""

    graph: Graph
    results: Mapping[int, int]  # the node for each index of out
    given: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, graph: Graph, nodes: list[int]) -> "Kernel":
        return cls(graph, dict(enumerate(nodes)))

    @property
    def cost(self) -> int:
        nodes = self.graph.needed(self.results.values(), self.given)
        return sum(bool(self.graph[n].args) and n not in self.given for n in nodes)

    def _body(self, printer: Printer) -> str:
        places = {i: node.data for i, node in enumerate(self.graph.nodes) if node.op == "variable"}
        results = [(f"out[{i}]", node) for i, node in self.results.items()]
        lines = printer.statements(self.graph, results, places | dict(self.given))
        return "".join(f"    {line}\n" for line in lines)

    def c_source(self, name: str) -> str:
        return f"KERNEL({name})\n{{\n{self._body(CPrinter())}}}\n"

    def python(self) -> Callable[[Array, Array, Array], None]:
        """Return the NumPy function. Batches lie along the trailing axes."""
        source = f"def kernel(x, p, out):\n{self._body(NumPyPrinter())}    return\n"
        scope: dict = {"np": np}
        exec("\n".join([*NUMPY_HELPERS.values(), source]), scope)  # numbers and indices only
        return np.errstate(all="ignore")(scope["kernel"])

    def evaluate(self, x: Array, p: Array) -> Array:
        """Run once in NumPy, which is quicker than compiling."""
        out = np.zeros((len(self.results), *np.broadcast_shapes(x.shape[1:], p.shape[1:])))
        self.python()(x, p, out)
        return out


def runtime_source(*names: str, lanes: int = 1) -> str:
    folder = files(__package__) / "runtime"
    return f"#define LANES {lanes}\n" + "".join((folder / name).read_text() for name in names)
