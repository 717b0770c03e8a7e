"""A routine's source, from its algorithm and any function of the model that it evaluates."""

import ast
import inspect
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...symbolic.equations import CACHE_SIZE
from ...symbolic.names import Array
from ...symbolic.routine import Function, Routine
from ..graph.autodiff import derive, unit_seeds
from ..graph.lowering import Lowering
from ..graph.operations import Graph, Level
from ..printers.c import CPrinter
from ..printers.c_procedures import CProcedures
from ..printers.printer import Printer
from ..printers.procedures import Procedure, Variable
from ..printers.python import NUMPY_HELPERS, NumPyPrinter
from ..templating import templates_of
from .algorithms import active_set, kalman_filter, predictive
from .translation import Translator


class _Algorithm(NamedTuple):
    """It takes the groups, then the array for its results, and its sizes by keyword."""

    entry: Callable[..., None]
    shared: str  # the template of what its NumPy form calls


# The filter has a NumPy form of its own, for batches. The MPC's is its source.
_ALGORITHMS = {
    "ekf_correct": _Algorithm(kalman_filter.correct, "ekf_shared"),
    "ekf_predict": _Algorithm(kalman_filter.predict, "ekf_shared"),
    "mpc": _Algorithm(predictive.mpc, "mpc_shared"),
}


@lru_cache(maxsize=CACHE_SIZE)
def lowered(function: Function) -> tuple[Graph, list[int]]:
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
    if not routine.function:
        return routine.operations
    g, nodes = lowered(routine.function)
    return routine.operations + routine.evaluations * sum(bool(g[n].args) for n in g.needed(nodes))


def function_body(function: Function, printer: Printer) -> list[str]:
    """Return the statements that give ``out`` from ``v``."""
    g, nodes = lowered(function)
    places = {i: node.data for i, node in enumerate(g.nodes) if node.op == "variable"}
    return printer.statements(g, [(f"out[{i}]", node) for i, node in enumerate(nodes)], places)


def _settings(routine: Routine) -> dict[str, Any]:
    """Return the sizes that the algorithm takes by keyword."""
    taken = inspect.signature(_ALGORITHMS[routine.algorithm].entry).parameters
    return {name: size for name, size in routine.sizes.items() if name in taken}


@lru_cache(maxsize=CACHE_SIZE)
def procedure_of(routine: Routine, epsilon: float) -> Procedure:
    """Return the routine as loops. Its function is the external procedure ``model``."""
    arguments = [Variable(name, float, shape) for name, shape in routine.groups.items()]
    arguments.append(Variable("out", float, (routine.results,)))
    constants = _settings(routine)
    if function := routine.function:
        v = Variable("v", float, (len(function.variables),))
        out = Variable("out", float, (len(lowered(function)[1]),))
        constants["model"] = Procedure.external("model", v, out)
    return Translator(epsilon).procedure(_ALGORITHMS[routine.algorithm].entry, arguments, constants)


def _filled(template: str, routine: Routine, printer: Printer, **context: Any) -> str:
    if function := routine.function:
        context |= {"body": function_body(function, printer), "values": len(lowered(function)[1])}
    return (
        templates_of(__package__)
        .get_template(template)
        .render(routine=routine, at=routine.places, **routine.sizes, **context)
    )


def _in_c(routine: Routine, printer: CPrinter, c: CProcedures, in_lanes: bool) -> str:
    entry = procedure_of(routine, c.epsilon)
    return _filled(
        "routine.c.j2",
        routine,
        printer,
        N=c.prefix,
        real=c.real,
        in_lanes=in_lanes,
        entry=entry,
        lengths={k: at.stop - at.start for k, at in routine.places.items() if at.stop > at.start},
        functions="".join(map(c.function, entry.with_callees())),
    )


def exported_c(routines: Iterable[Routine], printer: CPrinter, prefix: str) -> str:
    """Return static functions in the printer's precision, whose names have this prefix."""
    return "".join(
        _in_c(
            each,
            printer,
            CProcedures(f"{prefix}_{each.name}", printer.real, printer.literal),
            False,
        )
        for each in routines
    )


def runtime_c(routines: Iterable[Routine]) -> str:
    """Return functions on the runtime's ``real``, which run the routines for one lane at a time."""
    return "".join(_in_c(each, CPrinter(), CProcedures(each.name), True) for each in routines)


def numpy_source(routines: Iterable[Routine], printer: NumPyPrinter) -> str:
    """Return functions of NumPy, which need the printer's helpers."""
    routines, template = list(routines), templates_of(__package__).get_template
    shared = dict.fromkeys(_ALGORITHMS[routine.algorithm].shared for routine in routines)
    parts = [template(f"{name}.py.j2").render(mpc_source=_mpc_source) for name in shared]
    for routine in routines:
        if routine.function:
            parts.append(_filled("function.py.j2", routine, printer))
        parts.append(_filled(f"{routine.algorithm}.py.j2", routine, printer))
    return "".join(parts)


def _mpc_source() -> str:
    """Return the text of the MPC's modules, from below their imports."""
    lines = []
    for text in map(inspect.getsource, (active_set, predictive)):
        imports = [node for node in ast.parse(text).body if isinstance(node, ast.ImportFrom)]
        lines += text.splitlines(keepends=True)[imports[-1].end_lineno :]
    return "".join(lines)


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
