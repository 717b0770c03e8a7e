"""Sparse forward derivatives of flat operations."""

from collections.abc import Hashable, Mapping, Sequence

from .operations import Graph

Tangents = dict[Hashable, int]  # the derivative in each direction in which it is not zero

_STEEP = {"sqrt", "pow", "asin", "acos", "acosh"}  # finite values with infinite slopes
_KINKED = {"min", "max", "gate"}


def derive(
    graph: Graph, roots: Sequence[int], seeds: Mapping[int, Tangents], tie: int | None = None
) -> list[Tangents]:
    """Return the tangents of each root, given those of the variables or of other nodes.

    On a kink the slope is the mean of the two sides. ``tie`` is a node that holds the relative
    distance within which a point counts as on it, so that rounding does not choose the side.
    """
    g = graph
    tangents: dict[int, Tangents] = {}
    steep: set[int] = set()
    huge: set[int] = set()  # may overflow, as in 1 / (1 + exp(-x)) far out
    for node in g.needed(roots, seeds):
        op, args, data, _ = g[node]
        if not args or node in seeds:
            tangents[node] = seeds.get(node, {})
            continue
        parts = [tangents[arg] for arg in args]
        if op in _STEEP or not steep.isdisjoint(args):
            steep.add(node)
        if op in ("exp", "cosh", "sinh") or (op != "div" and not huge.isdisjoint(args)):
            huge.add(node)
        result: Tangents = {}
        if op in ("pick", "product", "element"):  # linear in each argument but pick's first
            fixed = args[:1] if op == "pick" else ()
            for key in dict.fromkeys(k for part in parts[len(fixed) :] for k in part):
                moving = [part.get(key, g.zero) for part in parts[len(fixed) :]]
                if op == "pick" and args[1] == args[3] and key in parts[0]:
                    moving[1] = moving[0]  # a value patched in at one point has no slope of its own
                result[key] = g.apply(op, *fixed, *moving, data=data)
        elif op not in ("floor", "fixed"):
            for i, part in enumerate(parts):
                slope = _partial(g, node, i, tie) if part else g.zero
                for key, tangent in part.items():
                    # Zero beats infinity only where the zero cannot itself be the steep part.
                    gated = op in _STEEP or op in _KINKED
                    if op in ("mul", "div") and args[i] in steep:
                        gated = key not in parts[1 - i] or args[1 - i] not in steep
                    gated |= op == "div" and i == 1 and args[1] in huge
                    gated = gated and g[tangent].op != "constant"
                    term = g.apply("gate", slope, tangent) if gated else g.mul(slope, tangent)
                    result[key] = g.add(result.get(key, g.zero), term)
        tangents[node] = result
    return [tangents[root] for root in roots]


def unit_seeds(variables: Sequence[int]) -> dict[int, Tangents]:
    """Seed variable i in direction i. Node 1 of every graph is the constant one."""
    return {variable: {i: 1} for i, variable in enumerate(variables)}


def _partial(g: Graph, node: int, i: int, tie: int | None) -> int:
    op, args, _, _ = g[node]
    a, b, one = args[0], args[-1], g.one

    def side(gap: int) -> int:
        if tie is None:
            return gap
        return g.pick(g.sub(g.abs(gap), g.mul(tie, g.size(gap))), gap, g.zero, g.zero)

    def root(value: int) -> int:
        return g.div(one, g.apply("sqrt", value))

    def one_minus_square() -> int:
        return g.mul(g.sub(one, a), g.add(one, a))

    match op:
        case "add":
            return one
        case "sub" | "neg":
            return one if op == "sub" and i == 0 else g.neg(one)
        case "mul" | "gate":
            return args[1 - i]
        case "div":
            return g.neg(g.mul(node, g.div(one, b))) if i else g.div(one, b)
        case "pow" if i:
            return g.apply("gate", node, g.apply("log", a))
        case "pow":
            return g.apply("gate", b, g.apply("pow", a, g.sub(b, one)))
        case "atan2":
            return g.div(g.neg(a) if i else b, g.add(g.mul(a, a), g.mul(b, b)))
        case "min" | "max":
            first = float((op == "max") == (i == 0))
            return g.step(side(g.sub(a, b)), first, 0.5, 1 - first)
        case "fabs":
            return g.step(side(a), 1, 0, -1)
        case "mod":
            return g.div(g.sub(node, a), b) if i else one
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
        case "sin" | "sinh" | "cosh":
            return g.apply({"sin": "cos", "sinh": "cosh", "cosh": "sinh"}[op], a)
        case "cos":
            return g.neg(g.apply("sin", a))
        case "tan":
            return g.add(one, g.mul(node, node))
        case "tanh":
            sech = g.div(one, g.apply("cosh", a))  # 1 - tanh² would lose every digit far out
            return g.mul(sech, sech)
        case "asin":
            return root(one_minus_square())
        case "acos":
            return g.neg(root(one_minus_square()))
        case "atan":
            return g.div(one, g.add(one, g.mul(a, a)))
        case "asinh":
            return root(g.add(one, g.mul(a, a)))
        case "acosh":
            return root(g.neg(one_minus_square()))
        case "atanh":
            return g.div(one, one_minus_square())
    raise AssertionError(f"no derivative rule for {op}")
