"""Kernels: functions ``f(x, p, out)`` over three flat arrays, in C or in NumPy."""

import ctypes
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.resources import files

import numpy as np

from ..symbolic.names import Array
from ..symbolic.routine import Routine
from .graph.operations import Graph, Node
from .printers.c import CPrinter
from .printers.c_loops import as_loops
from .printers.printer import Printer
from .printers.python import NUMPY_HELPERS, SCALAR_FUNCTIONS, NumPyPrinter, ScalarPrinter
from .routines.source import operations_of, runtime_c, twin_of

KernelPointer = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


def view(address: int, size: int) -> Array:
    """Return the doubles that C has at an address, without a copy."""
    return np.ctypeslib.as_array((ctypes.c_double * size).from_address(address))


@dataclass(frozen=True)
class Kernel:
    """The part of a graph that gives some results, ready to be printed as a function.

    Each variable of the graph has its place as text, such as ``x[3]``.
    """

    graph: Graph
    results: Mapping[int, int]  # the node for each index of out
    given: Mapping[int, str] = field(default_factory=dict)  # the places of nodes already stored

    @classmethod
    def of(cls, graph: Graph, nodes: list[int]) -> "Kernel":
        """Return the kernel that writes these nodes to out, in order."""
        return cls(graph, dict(enumerate(nodes)))

    @cached_property
    def _operations(self) -> list[Node]:
        nodes = self.graph.needed(self.results.values(), self.given)
        return [self.graph[n] for n in nodes if self.graph[n].args and n not in self.given]

    @property
    def cost(self) -> int:
        """The number of operations."""
        return sum(operations_of(n.data) if n.op == "call" else 1 for n in self._operations)

    @property
    def routines(self) -> list[Routine]:
        """Those that it calls."""
        return list(dict.fromkeys(node.data for node in self._operations if node.op == "call"))

    def _places(self) -> dict[int, str]:
        places = {i: node.data for i, node in enumerate(self.graph.nodes) if node.op == "variable"}
        return places | dict(self.given)

    def _statements(self, printer: Printer) -> list[str]:
        results = [(f"out[{i}]", node) for i, node in self.results.items()]
        return printer.statements(self.graph, results, self._places())

    def c_source(self, name: str) -> str:
        """Return the C function, which follows ``real.h`` and ``routines_source``."""
        body = as_loops(self.graph, self.results, self._places()) or self._statements(CPrinter())
        return f"KERNEL({name})\n{{\n{_indented(body)}}}\n"

    def python(self) -> Callable[[Array, Array, Array], None]:
        """Return the NumPy function. Batches lie along the trailing axes."""
        scope: dict = {}
        exec("\n".join(NUMPY_HELPERS.values()), scope)
        return np.errstate(all="ignore")(self._function(NumPyPrinter(), scope))

    def scalar(self) -> Callable[[list[float], list[float], list[float]], None]:
        """Return the function on lists, which for one point is some five times as fast."""
        on_floats = self._function(ScalarPrinter(), dict(SCALAR_FUNCTIONS))
        numpy_kernel = cache(self.python)  # made only if it is needed

        def kernel(x: list[float], p: list[float], out: list[float]) -> None:
            try:
                on_floats(x, p, out)
            except (ArithmeticError, ValueError):  # perhaps in a branch that is not taken
                results = np.array(out)
                numpy_kernel()(np.array(x), np.array(p), results)
                out[:] = results.tolist()

        return kernel

    def _function(self, printer: Printer, scope: dict) -> Callable:
        scope["np"] = np
        source = f"def kernel(x, p, out):\n{_indented(self._statements(printer))}    return\n"
        scope |= {f"_{routine.name}": twin_of(routine) for routine in printer.routines}
        exec(source, scope)  # it holds numbers and indices, and no text of the user's
        return scope["kernel"]

    def evaluate(self, x: Array, p: Array) -> Array:
        """Run once in NumPy, which is quicker than compiling."""
        out = np.zeros((len(self.results), *np.broadcast_shapes(x.shape[1:], p.shape[1:])))
        self.python()(x, p, out)
        return out


def _indented(lines: Iterable[str]) -> str:
    return "".join(f"    {line}\n" for line in lines)


def jacobian_function(
    graph: Graph, rows: Sequence[Mapping[Hashable, int]], width: int, variables: Sequence[int]
) -> Callable[[list[float]], Array]:
    """Return the matrix of these tangents, as a function of the values of ``variables``."""
    nonzero = flat_entries(rows, width)
    indices = list(nonzero)
    places = {node: f"x[{i}]" for i, node in enumerate(variables)}
    kernel = Kernel(graph, dict(enumerate(nonzero.values())), places).scalar()

    def function(values: list[float]) -> Array:
        entries = [0.0] * len(indices)
        kernel(values, [], entries)
        matrix = np.zeros((len(rows), width))
        matrix.put(indices, entries)
        return matrix

    return function


def flat_entries(rows: Sequence[Mapping[Hashable, int]], width: int) -> dict[int, int]:
    """Return the nodes of a sparse matrix, by their index in the flattened matrix."""
    return {
        i * width + j: row[j] for i, row in enumerate(rows) for j in columns_of(row, below=width)
    }


def columns_of(row: Mapping[Hashable, int], below: int) -> list[int]:
    """Return the directions of a row of tangents that are columns of a matrix, in order."""
    return sorted(j for j in row if isinstance(j, int) and j < below)


def routines_source(kernels: Iterable[Kernel]) -> str:
    """Return the C of the routines that these kernels call."""
    routines = dict.fromkeys(routine for kernel in kernels for routine in kernel.routines)
    return runtime_c(routines) if routines else ""


def runtime_source(*names: str, lanes: int = 1) -> str:
    """Return these files of ``runtime/`` as one text, for ``lanes`` runs at once."""
    folder = files(__package__) / "runtime"
    texts = [(folder / name).read_text(encoding="utf-8") for name in names]
    return f"#define LANES {lanes}\n" + "".join(texts)
