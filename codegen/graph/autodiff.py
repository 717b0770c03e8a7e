"""Forward-mode automatic differentiation of a graph, with sparse tangents.

See Griewank and Walther, Evaluating Derivatives, 2nd edition, SIAM, 2008.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise

from .operations import OVERHANG, Graph

Tangents = dict[Hashable, int]  # the derivative in each direction in which it is not zero

_STEEP = {"sqrt", "pow", "asin", "acos", "acosh"}  # finite values with infinite slopes
_KINKED = {"min", "max", "gate"}  # the slope in an argument can be exactly zero
_OVERFLOWING = {"exp", "cosh", "sinh"}

# Of a difference through a routine. The first is the cube root of rounding, and the second leaves
# eight digits for an argument of zero beside others of size one.
_RELATIVE_STEP, _LEAST_STEP = 1e-5, 1e-8


def derive(
    graph: Graph, roots: Sequence[int], seeds: Mapping[int, Tangents], tie: int | None = None
) -> list[Tangents]:
    """Return the tangents of each root, given those of the variables or of other nodes.

    On a kink the slope is the mean of the two sides. ``tie`` is a node that holds the relative
    distance within which a point counts as on it, so that rounding does not choose the side.
    """
    tangents: dict[int, Tangents] = {}
    steep: set[int] = set()  # the nodes whose derivative may be infinite
    huge: set[int] = set()  # those whose value may overflow
    for node in graph.needed(roots, seeds):
        op, args, _, _ = graph[node]
        if not args or node in seeds:
            tangents[node] = seeds.get(node, {})
            continue
        if op in _STEEP or not steep.isdisjoint(args):
            steep.add(node)
        if op in _OVERFLOWING or (op != "div" and not huge.isdisjoint(args)):
            huge.add(node)
        of_args = [tangents[arg] for arg in args]
        if op in ("floor", "fixed", "call"):
            tangents[node] = {}
        elif op == "element" and graph[args[0]].op == "call":
            tangents[node] = _through_call(graph, node, tangents)
        elif op == "pick":
            tangents[node] = _through_pick(graph, node, of_args)
        elif op == "entry":
            tangents[node] = _through_entry(graph, node, of_args[1:])
        elif op in ("product", "element"):
            tangents[node] = _through_linear(graph, node, of_args)
        else:
            tangents[node] = _chain_rule(graph, node, of_args, tie, steep, huge)
    return [tangents[root] for root in roots]


def unit_seeds(variables: Sequence[int]) -> dict[int, Tangents]:
    """Seed variable i in direction i. Node 1 of every graph is the constant one."""
    return {variable: {i: 1} for i, variable in enumerate(variables)}


def _directions(tangents: Sequence[Tangents]) -> list[Hashable]:
    """Return the directions in which any of them is not zero, in the order of appearance."""
    return list(dict.fromkeys(direction for each in tangents for direction in each))


def _through_linear(g: Graph, node: int, of_args: list[Tangents]) -> Tangents:
    """Return the tangents of a linear operation, which is applied to those of its arguments."""
    op, _, data, _ = g[node]
    return {
        direction: g.apply(op, *(each.get(direction, g.zero) for each in of_args), data=data)
        for direction in _directions(of_args)
    }


def _through_call(g: Graph, node: int, tangents: Mapping[int, Tangents]) -> Tangents:
    """Return the tangents of a routine's result, by central differences in its arguments."""
    index, (_, args, routine, _) = g[node].data, g[g[node].args[0]]
    result: Tangents = {}
    for j, arg in enumerate(
        args[: routine.smooth_arguments if index < routine.smooth_results else 0]
    ):
        if not tangents[arg]:
            continue
        step = g.add(g.mul(g.constant(_RELATIVE_STEP), g.abs(arg)), g.constant(_LEAST_STEP))
        above, below = (
            g.apply(
                "element",
                g.apply("call", *args[:j], moved, *args[j + 1 :], data=routine),
                data=index,
            )
            for moved in (g.add(arg, step), g.sub(arg, step))
        )
        slope = g.div(g.sub(above, below), g.add(step, step))
        for direction, tangent in tangents[arg].items():
            result[direction] = g.add(result.get(direction, g.zero), g.mul(slope, tangent))
    return result


def _through_entry(g: Graph, node: int, of_values: list[Tangents]) -> Tangents:
    """Return the tangents of the value that is chosen."""
    index = g[node].args[0]
    return {
        direction: g.apply("entry", index, *(each.get(direction, g.zero) for each in of_values))
        for direction in _directions(of_values)
    }


def _through_pick(g: Graph, node: int, of_args: list[Tangents]) -> Tangents:
    """Return the tangents of the branch that is taken."""
    guard, value_above, _, value_below = g[node].args
    of_guard, *of_branches = of_args
    result = {}
    for direction in _directions(of_branches):
        above, at, below = (each.get(direction, g.zero) for each in of_branches)
        if value_above == value_below and direction in of_guard:
            at = above  # a value patched in at one point has the slope of the formula around it
        result[direction] = g.pick(guard, above, at, below)
    return result


def _chain_rule(
    g: Graph, node: int, of_args: list[Tangents], tie: int | None, steep: set[int], huge: set[int]
) -> Tangents:
    """Return the sum, over the arguments, of the partial derivative times the tangent.

    Where that product can read 0 * inf although the derivative is 0, it is a ``gate``.
    """
    op, args, _, _ = g[node]
    result: Tangents = {}
    for i, of_arg in enumerate(of_args):
        if not of_arg:
            continue
        partial = _partial(g, node, i, tie)
        for direction, tangent in of_arg.items():
            if g[tangent].op == "constant":
                is_gated = False
            elif op == "div" and i == 1 and args[1] in huge:
                is_gated = True  # 1 / (1 + exp(-x)) at x = -1000
            elif op in ("mul", "div") and args[i] in steep:
                # k sqrt(h) at k = h = 0 has the derivative 0 in h. But in sqrt(h) sqrt(h) the zero
                # is itself steep, and the derivative is not 0.
                other = 1 - i
                is_gated = direction not in of_args[other] or args[other] not in steep
            else:
                is_gated = op in _STEEP or op in _KINKED  # sqrt(max(h, 0)) at h < 0
            term = g.apply("gate", partial, tangent) if is_gated else g.mul(partial, tangent)
            result[direction] = g.add(result.get(direction, g.zero), term)
    return result


def _partial(g: Graph, node: int, i: int, tie: int | None) -> int:
    """Return the partial derivative of the node in its argument i."""
    op, args, _, _ = g[node]
    a, b, one = args[0], args[-1], g.one

    def side(guard: int) -> int:
        """Return the guard, or zero if it is within the tie of zero."""
        if tie is None:
            return guard
        return g.pick(g.sub(g.abs(guard), g.mul(tie, g.size(guard))), guard, g.zero, g.zero)

    def inverse_sqrt(value: int) -> int:
        return g.div(one, g.apply("sqrt", value))

    def one_minus_square() -> int:
        return g.mul(g.sub(one, a), g.add(one, a))  # which keeps its digits near a = 1

    match op:
        case "add":
            return one
        case "sub":
            return one if i == 0 else g.neg(one)
        case "neg":
            return g.neg(one)
        case "mul" | "gate":
            return args[1 - i]
        case "div":
            return g.div(one, b) if i == 0 else g.neg(g.mul(node, g.div(one, b)))
        case "pow" if i == 1:
            return g.apply("gate", node, g.apply("log", a))
        case "pow":
            return g.apply("gate", b, g.apply("pow", a, g.sub(b, one)))
        case "atan2":
            return g.div(b if i == 0 else g.neg(a), g.add(g.mul(a, a), g.mul(b, b)))
        case "min" | "max":
            taken_if_a_is_larger = 0 if op == "max" else 1
            if i == taken_if_a_is_larger:
                return g.step(side(g.sub(a, b)), 1, 0.5, 0)
            return g.step(side(g.sub(a, b)), 0, 0.5, 1)
        case "fabs":
            return g.step(side(a), 1, 0, -1)
        case "mod":
            return one if i == 0 else g.div(g.sub(node, a), b)
        case "exp":
            return node
        case "expm1":
            return g.apply("exp", a)
        case "log":
            return g.div(one, a)
        case "log1p":
            return g.div(one, g.add(one, a))
        case "sqrt":
            return g.div(g.constant(0.5), node)
        case "sinh":
            return g.apply("cosh", a)
        case "cosh":
            return g.apply("sinh", a)
        case "sin":
            return g.apply("cos", a)
        case "cos":
            return g.neg(g.apply("sin", a))
        case "tan":
            return g.add(one, g.mul(node, node))
        case "tanh":
            sech = g.div(one, g.apply("cosh", a))  # 1 - tanh² would lose every digit far out
            return g.mul(sech, sech)
        case "erf" | "erfc":
            bell = g.mul(g.constant(2 / math.sqrt(math.pi)), g.apply("exp", g.neg(g.mul(a, a))))
            return bell if op == "erf" else g.neg(bell)
        case "position":
            points = [g[point].data for point in args[1:]]
            slopes = [g.constant(1 / (high - low)) for low, high in pairwise(points)]
            middle = g.constant((len(points) - 1) / 2)
            room = g.sub(g.constant(g[middle].data + OVERHANG), g.abs(g.sub(node, middle)))
            return g.pick(room, g.apply("entry", g.apply("floor", node), *slopes), g.zero, g.zero)
        case "asin":
            return inverse_sqrt(one_minus_square())
        case "acos":
            return g.neg(inverse_sqrt(one_minus_square()))
        case "atan":
            return g.div(one, g.add(one, g.mul(a, a)))
        case "asinh":
            return inverse_sqrt(g.add(one, g.mul(a, a)))
        case "acosh":
            return inverse_sqrt(g.neg(one_minus_square()))
        case "atanh":
            return g.div(one, one_minus_square())
    raise AssertionError(f"no derivative rule for {op}")
