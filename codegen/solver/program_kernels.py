"""The kernels that the time loop calls, with work that changes seldom moved out of them."""

import threading
from collections.abc import Sequence
from functools import reduce
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from ...symbolic.names import Array
from ..graph.autodiff import Tangents, derive
from ..graph.operations import Level
from ..graph.reciprocals import with_reciprocals
from ..kernels import Kernel
from .layout import padded
from .program import Program
from .triggers import reset_results

# Each program's are made once, since that gives it more slots.
_made: WeakKeyDictionary[Program, dict[str, Kernel]] = WeakKeyDictionary()
_making = threading.Lock()  # a sweep's threads share programs


def kernels_of(code: Program) -> dict[str, Kernel]:
    """Return the kernels by name.

    prepare     once a run: what depends on parameters alone, into p
    read        at a sample: what the controller reads before its outputs change, into p
    sample      at a sample: the new held values
    hold        at a sample: what depends on those, into p
    drive       at a sample: what moves the carried states
    assign      at a sample: the next values of those that are assigned
    rates       in each stage of a step
    residuals   before any other, in Newton's method on the unknowns
    couplings   for the slopes of the unknowns
    jacobian    in each stiff step
    switches    after a step: the guards
    divide      after a step: the divisors
    sources     after a step: what goes into the delays
    conditions  at a restart: whether each event's holds
    reset       there too: the states after one event
    observe     at each output time
    """
    with _making:
        if code not in _made:
            _made[code] = _kernels(code)
        return _made[code]


def start_slots(
    code: Program, x0: Array, values: Array, walls: Sequence[float] | None = None
) -> Array:
    """Return ``p`` at the start of a run. Without ``walls``, each is out of the way."""
    kernels_of(code)  # which adds the slots for their own use
    if walls is None:
        walls = [np.inf if wall.upper else -np.inf for wall in code.walls]
    at, p = code.slots, np.zeros(code.size)
    p[at.values : at.walls] = values
    p[at.walls : at.slopes] = walls
    p[at.carried : at.held] = x0[len(code.x) :]
    return p


def _guard_results(code: Program) -> list[int]:
    """Return each guard's value, slope in time and scale, as Guard in runtime/state.h."""
    g, guards = code.graph, [*code.guards, *code.arguments]
    places = range(padded(len(code.x)), padded(len(code.x)) + len(code.x))  # after the states
    speeds = [*(g.variable(f"x[{place}]", Level.STATE) for place in places), g.one]
    seeds: dict[int, Tangents] = {}
    for node, tangents in code.unknowns.tangents.items():
        terms = (g.mul(slope, speeds[cast(int, j)]) for j, slope in tangents.items())
        seeds[node] = {0: reduce(g.add, terms, g.zero)}
    results = []
    for guard, slope in zip(guards, derive(g, [guard.value for guard in guards], seeds)):
        results += [guard.value, slope.get(0, g.zero), guard.scale]
    return results


def _jacobian_results(code: Program) -> dict[int, int]:
    """Return the entries in the pattern of the LU, and after those the slopes in time."""
    n, place, rows = len(code.x), code.plan.place, code.jacobian
    entries = {k: rows[i][j] for (i, j), k in place.items() if j in rows[i]}
    return entries | {len(place) + i: row[n] for i, row in enumerate(rows) if n in row}


def _kernels(code: Program) -> dict[str, Kernel]:
    g, controller, jacobian = code.graph, code.controller, _jacobian_results(code)
    results = {
        "rates": dict(enumerate(with_reciprocals(g, code.rates))),
        "observe": dict(enumerate(code.outputs)),
        "drive": dict(enumerate([*code.linear.drives, g.one])),
        "switches": dict(enumerate(_guard_results(code))),
        "divide": dict(enumerate(code.divisors)),
        "jacobian": jacobian,
    }
    # These run while what is held is changing, so they read nothing that comes from it.
    early = {"sample": dict(enumerate(controller.sampled))}
    if controller.read or code.is_hybrid:
        early["read"] = controller.read
    if code.following:
        results["assign"] = code.following
    if code.is_hybrid:
        results |= _hybrid_results(code)
    roots = [node for result in results.values() for node in result.values()]
    hold = _hoisted(code, roots, Level.HELD)
    roots += [node for result in early.values() for node in result.values()]
    prepare = _hoisted(code, roots, Level.PARAMETER)
    constants = {node: f"p[{slot}]" for slot, node in prepare.items()}
    held = {node: f"p[{slot}]" for slot, node in hold.items()}
    return {
        "prepare": Kernel(g, prepare),
        "hold": Kernel(g, hold, constants),
        **{name: Kernel(g, result, constants) for name, result in early.items()},
        **{name: Kernel(g, result, constants | held) for name, result in results.items()},
    }


def _hybrid_results(code: Program) -> dict[str, dict[int, int]]:
    _ = code.sign_slots  # which count towards the size of p
    states = {k: node for k, node in code.state_nodes.items() if k not in code.algebraic}
    return {
        "residuals": code.unknowns.residuals.flat(),
        "couplings": code.unknowns.couplings,
        "sources": code.delays.results(),
        "conditions": dict(enumerate(code.conditions)),
        "reset": reset_results(code.graph, code.firing, states, code.resets),
    }


def _hoisted(code: Program, roots: list[int], level: Level) -> dict[int, int]:
    """Give a slot to each node of this level that faster work needs. Returns them by slot."""
    g = code.graph
    faster = (node for node in g.needed(roots) if g[node].level > level)
    wanted = {*roots, *(arg for node in faster for arg in g[node].args)}
    nodes = sorted(node for node in wanted if g[node].args and g[node].level == level)
    first = code.size
    code.p.size += len(nodes)
    return dict(enumerate(nodes, first))
