"""Where a plant's FMU must stop: its switches in time, its event indicators and its walls."""

from collections.abc import Iterator

import numpy as np

from ....symbolic.model import Model, values_of
from ....symbolic.names import Array
from ...graph.operations import Graph, Level, Switch
from ...printers.c import c_number
from ...solver.guards import guards_of
from ...solver.program import Program, Wall
from ...solver.walls import find_walls

_INSIDE = 1e-3  # of a state's size, by which one that starts on a bound is moved to look for walls
# An importer's solver may step over a stop, and only then go back to it. So it is also stopped at
# the foot of each pulse and smooth step: where such a function's argument has these values.
_LOG_HEIGHTS = (-25.0, -12.0, -4.0)  # near enough that the solver sees each from the one before
_FEET = {"exp": _LOG_HEIGHTS, "cosh": (*_LOG_HEIGHTS, *(-h for h in _LOG_HEIGHTS))}
_FEET |= {"tanh": (-12.0, 12.0), "erf": (-5.0, 5.0), "erfc": (-5.0, 5.0)}
_MILD_POWER = 8  # a higher one makes pulses of a sine


def switches_in_time(code: Program) -> list[Switch]:
    """Return the switches and peaks that a simulation would foresee, and the feet of pulses."""
    g, search = code.graph, code.time_switches
    timed = (node for node in g.needed(search.terms) if g[node].level == Level.TIME)
    feet = [Switch(guard, False, "", None) for node in timed for guard in _feet(g, node)]
    return list(
        {(s.guard, s.periodic): s for s in (*search.switches, *search.peaks, *feet)}.values()
    )


def _feet(g: Graph, node: int) -> list[int]:
    """Return what is zero at each foot of this function of time."""
    op, args, _, _ = g[node]
    if op != "pow":
        return [g.sub(args[0], g.constant(value)) for value in _FEET.get(op, ())]
    power = g[args[1]]
    if power.op == "constant" and abs(power.data) <= _MILD_POWER:
        return []
    return [g.sub(g.mul(node, node), g.constant(np.exp(2 * value))) for value in _LOG_HEIGHTS]


def enclosure(g: Graph, root: int, time: int) -> Iterator[str]:
    """Yield C that returns bounds on a node, from those on ``time``; see ``c/intervals.c``."""
    text = {time: "time"}
    for node in g.needed([root]):
        op, args, data, _ = g[node]
        if op in ("constant", "variable"):
            text.setdefault(node, f"POINT({c_number(data) if op == 'constant' else data})")
            continue
        given = [text[arg] for arg in args]
        if op in ("entry", "position"):
            storage = "static " * all(g[arg].op == "constant" for arg in args[1:])
            entries = (each.replace("POINT", "BOUNDS") for each in given[1:])
            yield f"{storage}const Interval table{node}[] = {{{', '.join(entries)}}};"
            given = [given[0], f"table{node}", str(len(args) - 1)]
        elif op == "mul" and args[0] == args[1]:  # as a product, [-1, 1]² would be [-1, 1]
            op, given = "square", given[:1]
        text[node] = f"t{node}"
        yield f"const Interval t{node} = i_{op}({', '.join(given)});"
    yield f"return {text[root]};"


def indicated(code: Program) -> list[int]:
    """Return the guards that an importer must watch, by index: the triggers, and then the jumps.

    A wall has none, since a state that rests on it would cross it at every rounding.
    """
    g = code.graph
    switches = g.switches_of(code.rates)
    jumps = guards_of(g, [s for s in switches if not (s.is_kink or s.expression.is_Symbol)])
    return [i for i, guard in enumerate(code.guards) if i < len(code.triggers) or guard in jumps]


def indicated_in_time(code: Program) -> list[int]:
    """Return the nodes of those jumps in time that move with an input, and cannot be foreseen."""
    g, inputs = code.graph, set(code.value_nodes[: len(code.equations.inputs)])
    jumps = [s for s in code.time_switches.switches if not s.is_kink]
    return [k.value for k in guards_of(g, [s for s in jumps if inputs & set(g.needed([s.guard]))])]


def walls_of(model: Model, start: dict[str, float]) -> dict[Wall, float]:
    """Return the bounds beyond which the equations are undefined. An FMU cannot look for them."""
    code, bounds = Program(model.internal.equations, (), None, (), ()), model.bounds.by_name
    x: Array = np.array([start[name] for name in code.states])
    low, high = np.reshape([bounds.get(k, (-np.inf, np.inf)) for k in code.states], (-1, 2)).T
    margin = _INSIDE * np.minimum(np.where(x == 0, 1.0, np.abs(x)), high - low)
    values = np.array([values_of(model)[name] for name in code.names])
    inside = np.clip(x, low + margin, high - margin)
    return dict(sorted(find_walls(code, bounds, values, {0.0: inside}).items()))
