"""Points at which to test a kernel, chosen so that every branch shows in some result.

A node's guard is what changes sign where the node changes branch or becomes undefined: ``a - b``
for ``max(a, b)``, and ``a`` for ``sqrt(a)``.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..symbolic.names import Array
from .graph.interpreter import interpret
from .graph.operations import Graph

_SCATTERED = 48  # points to start with
# The points take these in turn. The two lengths share no factor, so that every pair occurs.
_DECADES = (0.3, 0.3, 1.0, 2.0, 4.0, 7.0)  # how far a point's values spread on each side of one
_NEGATIVE_SHARES = (0.0, 0.0, 0.2, 0.5, 0.9)  # of a point's values
# Relative offsets from the typical values, far from which the equations may be undefined.
_NEAR_TYPICAL = np.geomspace(1e-6, 0.5, 8)
NEAR_TYPICAL_POINTS = range(_SCATTERED - len(_NEAR_TYPICAL) - 1, _SCATTERED)

_SEARCHES = 32  # for the boundary of a switch, in one round
_ROUNDS = 4  # each can meet one more of several conditions that must hold at once
# A larger graph is one formula many times over, whose scattered points are tests of each other.
_MOST_NODES_SEARCHED = 50_000
_SECANT_STEPS = 40  # enough to halve the distance to a window of 1e-9 each time
_SECOND_POINT_FACTOR = 1.01  # the secant rule needs a second start, near the first
_SECOND_POINT_OFFSET = 1e-9  # which moves a start of zero too
_SECANT_TOLERANCE = 1e-12  # relative, and well within the least of the offsets below
_BESIDE = (-1e-3, -1e-9, 1e-9, 1e-3)  # relative offsets from a boundary, to land on both sides

_BRANCHING = ("pick", "min", "max", "fabs")
_LIMITED_DOMAIN = ("sqrt", "log", "pow", "log1p", "acosh")
_EVERYWHERE = -1  # a set of points is held as the bits of an integer, and -1 has them all


def probe_points(
    graph: Graph, roots: Collection[int], variables: Sequence[int], typical: Mapping[int, float]
) -> Array:
    """Return a row for each variable and a column for each point. They are seeded, so they repeat.

    Points are scattered over signs and decades, and around the ``typical`` values. Where a branch
    is taken at none of them, further ones are placed just beside the boundary of its switch.
    """
    random = np.random.default_rng(0)
    points = _scattered(np.array([typical.get(v, 1.0) for v in variables]), random)
    newest = points
    for _ in range(_ROUNDS if len(graph.nodes) <= _MOST_NODES_SEARCHED else 0):
        guards = _untested_guards(graph, roots, dict(zip(variables, points)), points.shape[1])
        if not guards:
            break
        older = points[:, random.choice(points.shape[1], newest.shape[1] // 2)]
        newest = _beside_boundaries(graph, guards, variables, np.c_[newest, older], random)
        if not newest.size:
            break
        points = np.c_[points, newest]
    return points


def _scattered(typical: Array, random: np.random.Generator) -> Array:
    """Return points of many sizes and both signs. The last ones lie at and near ``typical``."""
    shape = (len(typical), _SCATTERED)
    points = 10 ** (np.resize(_DECADES, _SCATTERED) * random.uniform(-1, 1, shape))
    points[random.random(shape) < np.resize(_NEGATIVE_SHARES, _SCATTERED)] *= -1

    near = len(_NEAR_TYPICAL)
    sizes = np.where(typical == 0, 1.0, np.abs(typical))[:, None]
    offsets = sizes * _NEAR_TYPICAL * random.random((len(typical), near))
    points[:, -near:] = typical[:, None] + offsets
    points[:, -near - 1] = typical
    # In one point, half of the variables are zero: right on the commonest switch.
    points[random.random(len(typical)) < 0.5, -near - 2] = 0.0
    return points


def _guard(graph: Graph, node: int) -> int:
    op, args, _, _ = graph[node]
    if op in ("min", "max"):
        return graph.sub(args[0], args[1])
    if op == "acosh":
        return graph.sub(args[0], graph.one)
    if op == "log1p":
        return graph.add(args[0], graph.one)
    return args[0]


def _untested_guards(
    graph: Graph, roots: Collection[int], variables: Mapping[int, Array], count: int
) -> list[int]:
    """Return the guards behind each branch that reaches no finite result at any of the points."""
    order = graph.needed(roots)
    guards = {n: _guard(graph, n) for n in order if graph[n].op in (*_BRANCHING, *_LIMITED_DOMAIN)}
    if not guards:
        return []
    values = interpret(graph, {*roots, *guards.values()}, variables)

    def where(condition: Array) -> int:
        """Return a set of points as the bits of an integer."""
        return int.from_bytes(np.packbits(np.broadcast_to(condition, count)).tobytes())

    # Backwards from the results, find the points at which each node reaches a finite one.
    reaches: dict[int, int] = defaultdict(int, {r: where(np.isfinite(values[r])) for r in roots})
    untested = []
    for node in reversed(order):
        op, args, _, _ = graph[node]
        counts_at = [_EVERYWHERE] * len(args)
        if node in guards:
            guard = values[guards[node]]
            above, below = where(guard > 0), where(guard < 0)
            sides = (above, below) if op in _BRANCHING else (_EVERYWHERE,)
            if not all(reaches[node] & side for side in sides):
                untested.append(guards[node])
            if op == "pick":
                counts_at = [_EVERYWHERE, above, ~(above | below), below]
            elif op == "max":
                counts_at = [above, below]
            elif op == "min":
                counts_at = [below, above]
        for arg, points in zip(args, counts_at):
            reaches[arg] |= reaches[node] & points
    # A condition such as (x > 5) & (x < 6) is 0 or 1 and has no slope, so its parts are searched.
    parts = (guards[node] for node in graph.needed(untested) if node in guards)
    return sorted({*untested, *parts})


@np.errstate(all="ignore")
def _beside_boundaries(
    graph: Graph,
    guards: Sequence[int],
    variables: Sequence[int],
    starts: Array,
    random: np.random.Generator,
) -> Array:
    """Return points on both sides of a zero of the guards, by the secant rule in one variable."""
    row_of = {variable: i for i, variable in enumerate(variables)}
    reads = {guard: [row_of[n] for n in graph.needed([guard]) if n in row_of] for guard in guards}
    movable = [guard for guard in guards if reads[guard]]
    if not movable:
        return starts[:, :0]
    # Each search has a guard, a point to start from, and the one variable that it moves.
    targets = np.resize(random.permutation(movable), _SEARCHES).tolist()
    points = starts[:, random.choice(starts.shape[1], _SEARCHES)]
    moved_rows = np.array([random.choice(reads[guard]) for guard in targets])
    moved = (moved_rows, np.arange(_SEARCHES))

    def guards_at(position: Array) -> Array:
        points[moved] = position
        values = interpret(graph, targets, dict(zip(variables, points)))
        return np.array([values[guard][i] for i, guard in enumerate(targets)])

    old = points[moved]
    new = _SECOND_POINT_FACTOR * old + _SECOND_POINT_OFFSET
    old_value = guards_at(old)
    for _ in range(_SECANT_STEPS):
        new_value = guards_at(new)
        step = new_value * (new - old) / (new_value - old_value)
        step[~np.isfinite(step)] = 0.0
        old, old_value = new, new_value
        new = new - step
        if (np.abs(step) <= _SECANT_TOLERANCE * np.abs(new)).all():
            break
    found = []
    for offset in _BESIDE:
        points[moved] = new + offset * np.where(new == 0, 1.0, new)
        found.append(points.copy())
    return np.hstack(found)
