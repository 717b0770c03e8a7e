"""Points at which to test a kernel, chosen so that every branch shows in some result."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..symbolic.names import Array
from .graph.interpreter import interpret
from .graph.operations import Graph

_SCATTERED = 48  # points to start with
_SEARCHES = 32  # for the boundary of a switch, in one round
_ROUNDS = 4  # each can meet one more of several conditions that must hold at once
_SECANT_STEPS = 40  # enough to halve the distance to a window of 1e-9 each time
_BESIDE = (-1e-3, -1e-9, 1e-9, 1e-3)  # relative offsets from a boundary, to land on both sides
_BRANCHING = ("pick", "min", "max", "fabs")
_LIMITED_DOMAIN = ("sqrt", "log", "pow", "log1p", "acosh")


def probe_points(
    graph: Graph, roots: Collection[int], variables: Sequence[int], typical: Mapping[int, float]
) -> Array:
    """Return a row for each variable and a column for each point. They are seeded, so they repeat.

    Points are scattered over signs and decades, and around the ``typical`` values. Where a branch
    is taken at none of them, further ones are placed just beside the boundary of its switch.
    """
    random = np.random.default_rng(0)
    points = newest = _scattered(np.array([typical.get(v, 1.0) for v in variables]), random)
    for _ in range(_ROUNDS):
        gaps = _untested_gaps(graph, roots, dict(zip(variables, points)), points.shape[1])
        if not gaps:
            break
        starts = np.c_[newest, points[:, random.choice(points.shape[1], newest.shape[1] // 2)]]
        newest = _beside_boundaries(graph, gaps, variables, starts, random)
        if not newest.size:
            break
        points = np.c_[points, newest]
    return points


def _scattered(typical: Array, random: np.random.Generator) -> Array:
    shape = (len(typical), _SCATTERED)
    decades = np.resize([0.3, 0.3, 1.0, 2.0, 4.0, 7.0], _SCATTERED)
    negative_share = np.resize([0.0, 0.0, 0.2, 0.5, 0.9], _SCATTERED)
    points = 10 ** (decades * random.uniform(-1, 1, shape))
    points[random.random(shape) < negative_share] *= -1
    # Equations may be undefined far from where they are meant to be used.
    nearness = np.geomspace(1e-6, 0.5, 8)
    sizes = np.where(typical == 0, 1.0, np.abs(typical))[:, None]
    points[:, -8:] = typical[:, None] + sizes * nearness * random.random((len(typical), 8))
    points[:, -9] = typical
    points[random.random(len(typical)) < 0.5, -10] = 0.0  # right on the commonest switch
    return points


def _gap(graph: Graph, node: int) -> int:
    """Return what changes sign where the node changes branch or becomes undefined."""
    op, args, _, _ = graph[node]
    if op in ("min", "max", "acosh"):
        return graph.sub(args[0], graph.one if op == "acosh" else args[1])
    return graph.add(args[0], graph.one) if op == "log1p" else args[0]


def _untested_gaps(
    graph: Graph, roots: Collection[int], variables: Mapping[int, Array], count: int
) -> list[int]:
    """Return the gaps behind each branch that reaches no finite result at any of the points."""
    order = graph.needed(roots)
    gaps = {n: _gap(graph, n) for n in order if graph[n].op in (*_BRANCHING, *_LIMITED_DOMAIN)}
    if not gaps:
        return []
    values = interpret(graph, {*roots, *gaps.values()}, variables)

    def where(condition: Array) -> int:
        """Return a set of points as the bits of an integer."""
        return int.from_bytes(np.packbits(np.broadcast_to(condition, count)).tobytes())

    shown: dict[int, int] = defaultdict(int, {r: where(np.isfinite(values[r])) for r in roots})
    untested = []
    for node in reversed(order):
        op, args, _, _ = graph[node]
        chosen = [-1] * len(args)  # the points at which each argument counts: all
        if node in gaps:
            above, below = where(values[gaps[node]] > 0), where(values[gaps[node]] < 0)
            sides = (above, below) if op in _BRANCHING else (-1,)
            if not all(shown[node] & side for side in sides):
                untested.append(gaps[node])
            if op == "pick":
                chosen = [-1, above, ~(above | below), below]
            elif op in ("min", "max"):
                chosen = [above, below] if op == "max" else [below, above]
        for arg, points in zip(args, chosen):
            shown[arg] |= shown[node] & points
    # A condition made of several has no slope of its own, so its parts are searched.
    parts = (gaps[node] for node in graph.needed(untested) if node in gaps)
    return sorted({*untested, *parts})


@np.errstate(all="ignore")
def _beside_boundaries(
    graph: Graph,
    gaps: Sequence[int],
    variables: Sequence[int],
    starts: Array,
    random: np.random.Generator,
) -> Array:
    """Return points on both sides of a zero of the gaps, by the secant rule in one variable."""
    row_of = {variable: i for i, variable in enumerate(variables)}
    reads = {gap: [row_of[n] for n in graph.needed([gap]) if n in row_of] for gap in gaps}
    movable = [gap for gap in gaps if reads[gap]]
    if not movable:
        return starts[:, :0]
    targets = np.resize(random.permutation(movable), _SEARCHES).tolist()
    points = starts[:, random.choice(starts.shape[1], _SEARCHES)]
    moved = np.array([random.choice(reads[gap]) for gap in targets]), np.arange(_SEARCHES)

    def gap_at(position: Array) -> Array:
        points[moved] = position
        values = interpret(graph, targets, dict(zip(variables, points)))
        return np.array([values[gap][i] for i, gap in enumerate(targets)])

    old, new = points[moved], 1.01 * points[moved] + 1e-9
    old_gap = gap_at(old)
    for _ in range(_SECANT_STEPS):
        new_gap = gap_at(new)
        step = new_gap * (new - old) / (new_gap - old_gap)
        step[~np.isfinite(step)] = 0.0
        old, old_gap, new = new, new_gap, new - step
        if (np.abs(step) <= 1e-12 * np.abs(new)).all():
            break
    found = []
    for offset in _BESIDE:
        points[moved] = new + offset * np.where(new == 0, 1.0, new)
        found.append(points.copy())
    return np.hstack(found)
