"""A routine's source, from its template and the function of the model that it evaluates."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from ...symbolic.equations import CACHE_SIZE
from ...symbolic.names import Array
from ...symbolic.routine import Function, Routine
from ..graph.autodiff import derive, unit_seeds
from ..graph.lowering import Lowering
from ..graph.operations import Graph, Level
from ..printers.c import CPrinter
from ..printers.printer import Printer
from ..printers.python import NUMPY_HELPERS, NumPyPrinter
from ..templating import templates_of


@lru_cache(maxsize=CACHE_SIZE)
def _lowered(function: Function) -> tuple[Graph, list[int]]:
    """Return the nodes of the rows and of their Jacobian. The variables are ``v[0]`` and on."""
    g = Graph()
    variables = [g.variable(f"v[{i}]", Level.STATE) for i in range(len(function.variables))]
    lowering = Lowering(
        g, function.equations, dict(zip(function.variables, variables)), lazily=True
    )
    rows = [lowering.lower(row, str(row)) for row in function.rows]
    tangents = derive(g, rows, unit_seeds(variables[: function.directions]))
    return g, rows + [row.get(j, g.zero) for row in tangents for j in range(function.directions)]


def operations_of(routine: Routine) -> int:
    """Return roughly how many arithmetic operations a call takes."""
    g, nodes = _lowered(routine.function)
    return routine.operations + routine.evaluations * sum(bool(g[n].args) for n in g.needed(nodes))


def _body(function: Function, printer: Printer) -> list[str]:
    g, nodes = _lowered(function)
    places = {i: node.data for i, node in enumerate(g.nodes) if node.op == "variable"}
    return printer.statements(g, [(f"out[{i}]", node) for i, node in enumerate(nodes)], places)


def _filled(routines: Iterable[Routine], suffix: str, printer: Printer, **context: Any) -> str:
    """Return each routine's template, after those that they share."""
    routines, template = list(routines), templates_of(__package__).get_template
    shared = dict.fromkeys(name for routine in routines for name in routine.shared)
    parts = [template(f"{name}.{suffix}.j2").render(**context) for name in shared]
    for routine in routines:
        own = {
            "routine": routine,
            "at": routine.places,
            "body": _body(routine.function, printer),
            "values": len(_lowered(routine.function)[1]),
            **routine.sizes,
        }
        for name in ("function", routine.template):
            parts.append(template(f"{name}.{suffix}.j2").render(**context, **own))
    return "".join(parts)


def exported_c(routines: Iterable[Routine], printer: CPrinter, prefix: str) -> str:
    """Return static functions in the printer's precision, whose names have this prefix."""
    suffix = "f" if printer.real == "float" else ""
    return _filled(routines, "c", printer, N=prefix, real=printer.real, f=suffix, in_lanes=False)


def runtime_c(routines: Iterable[Routine]) -> str:
    """Return functions on the runtime's ``real``, which run the routines for one lane at a time."""
    return _filled(routines, "c", CPrinter(), N="scalar", real="double", f="", in_lanes=True)


def numpy_source(routines: Iterable[Routine], printer: NumPyPrinter) -> str:
    """Return functions of NumPy, which need the printer's helpers."""
    return _filled(routines, "py", printer)


@lru_cache(maxsize=CACHE_SIZE)
def scope_of(routine: Routine) -> dict[str, Any]:
    """Return the NumPy functions of a routine, by name."""
    scope: dict[str, Any] = {"np": np}
    # It holds numbers and indices, and no text of the user's.
    exec("\n".join([*NUMPY_HELPERS.values(), numpy_source([routine], NumPyPrinter())]), scope)
    return scope


def twin_of(routine: Routine) -> Callable[..., Array]:
    """Return the routine in NumPy. Any argument may be a batch, and the results are rows."""
    return np.errstate(all="ignore")(scope_of(routine)[f"_{routine.name}"])
