"""From sympy expressions to flat operations. No name of the user's gets past this point."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

from ...symbolic.calculus import substitute, symbol_names
from ...symbolic.delay import Delay
from ...symbolic.elementary import in_elementary_terms
from ...symbolic.equations import Equations
from ...symbolic.lookup import Lookup
from ...symbolic.names import element
from ...symbolic.routine import Call
from ...symbolic.singularities import Guard, guard_of
from ...symbolic.support.errors import ModelError
from .operations import FUNCTIONS, Graph, Switch
from .singularities import guarded, sinc
from .tables import lower_table

_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin"}
_RECIPROCALS |= {"coth": "tanh", "sech": "cosh", "csch": "sinh"}
_OF_RECIPROCAL = {f"a{outer}": f"a{inner}" for outer, inner in _RECIPROCALS.items()}
# Whether a relation holds when its left side is above, at and below its right side.
_HOLDS = {">": (1, 0, 0), ">=": (1, 1, 0), "<": (0, 0, 1), "<=": (0, 1, 1)}
_HOLDS |= {"==": (0, 1, 0), "!=": (1, 0, 1)}
_MOST_FACTORS = 8  # a whole power up to this is multiplied out, which is quicker than pow
_EXACT_INTEGERS = 2**53  # a double holds every integer below this


class _Cell(NamedTuple):
    """Where a parameter such as ``K[0, 2]`` lies in its matrix."""

    matrix: str
    row: int
    column: int
    width: int


class _Factor(NamedTuple):
    node: int
    divides: bool


class Lowering:
    """Lowers a model's expressions, given a node for each state, input, parameter and time.

    A node given for a definition stands in for it. Sums along a row of one of ``matrices``
    become products, which print as loops. ``lazily`` lowers only the definitions that get used.
    ``delayed`` gives the node of a delay, from those of its source and its length.
    """

    def __init__(
        self,
        graph: Graph,
        equations: Equations,
        variables: Mapping[str, int],
        matrices: Mapping[str, tuple[int, int]] | None = None,
        lazily: bool = False,
        delayed: Callable[[Delay, int, int], int] | None = None,
    ) -> None:
        self._delayed = delayed
        self._delays: dict[str, Delay] = {}  # those that _expand has written as symbols
        self.graph, self.equations = graph, equations
        self.named = dict(variables)  # the node of each variable and definition
        self._given = set(variables)
        self._expanded: dict[str, sp.Expr] = {}
        self._cells = {
            element(name, i, j): _Cell(matrix=name, row=i, column=j, width=columns)
            for name, (rows, columns) in (matrices or {}).items()
            for i in range(rows)
            for j in range(columns)
        }
        self._done: dict[sp.Basic, int] = {}
        self._owner = ""
        if not lazily:
            for name in equations.order:
                if name not in self.named:
                    self.named[name] = self.lower(equations.definitions[name], name)

    def rate(self, state: str) -> int:
        """Return the node of a state's rate."""
        return self.lower(self.equations.rates[state], state)

    def lower(self, expression: sp.Expr, owner: str) -> int:
        """Return the node of an expression. Messages say that it stands in ``owner``'s equation."""
        self._owner = owner
        return self._node(expression)

    def truth(
        self, condition: Boolean, owner: str, side: Callable[[int, sp.Rel], int] | None = None
    ) -> int:
        """Return 1 or 0. ``side`` gives what stands for the difference in each comparison."""
        self._owner = owner
        return self._truth(condition, side)

    def _node(self, e: sp.Basic) -> int:
        if e.is_Symbol:
            if e.name in self._delays:
                return self._node(self._delays[e.name])
            if e.name not in self.named:
                self.named[e.name] = self._node(self.equations.definitions[e.name])
            return self.named[e.name]
        if e not in self._done:
            self._done[e] = self._convert(e)
        return self._done[e]

    def _convert(self, e: sp.Basic) -> int:
        g = self.graph
        if e.is_number:
            try:
                return g.constant(float(e))
            except (TypeError, OverflowError):
                raise self._refusal(f"{e}, which is not a real number") from None
        if e.is_Add:
            return self._sum(e)
        if e.is_Mul or _is_reciprocal(e):
            return self._product(e)
        if e.is_Pow:
            return self._power(self._node(e.base), e.exp)
        if isinstance(e, sp.Piecewise):
            return self._piecewise(e)
        if isinstance(e, Delay):
            if self._delayed is None:
                raise ModelError(f"{e} cannot be worked out here. Make it an output of the model.")
            return self._delayed(e, self._node(e.source), self._node(e.length))
        if isinstance(e, Lookup):
            return self._table(e)
        if isinstance(e, Call):
            key = sp.Tuple(*e.args[::2])  # the routine and its arguments, which all results share
            if key not in self._done:
                self._done[key] = g.apply("call", *map(self._node, e.arguments), data=e.routine)
            return g.apply("element", self._done[key], data=e.index)
        if (plain := in_elementary_terms(e)) is not None:
            return self._node(plain)
        name = type(e).__name__
        is_undefined = not type(e).__module__  # the user's own, such as Function("exp")
        rule = None if is_undefined else self._rule(name, e)
        if rule is None:
            raise self._refusal(f"{name}, for which no code can be generated")
        return rule(*map(self._node, e.args))

    def _refusal(self, what: str) -> ModelError:
        return ModelError(
            f"the equation of {self._owner!r} holds {what}. Use real arithmetic, the elementary "
            "functions, erf, Min, Max, Abs, sign, Heaviside, Piecewise, floor, Mod and lookup."
        )

    def _rule(self, name: str, e: sp.Basic) -> Callable[..., int] | None:
        """Return what makes the node of a sympy function from those of its arguments."""
        g = self.graph

        def switch(node: int, guard: int, periodic: bool = False) -> int:
            return self._switch(node, guard, e, periodic)

        def min_or_max(*args: int) -> int:
            result, *others = sorted(args, key=lambda n: -g[n].level)
            for other in others:
                result = switch(g.apply(name.lower(), result, other), g.sub(result, other))
            return result

        def floor(a: int) -> int:
            return switch(g.apply("floor", a), a, periodic=True)

        if name in FUNCTIONS and name != "floor":
            return lambda *args: g.apply(name, *args)
        if name in _RECIPROCALS:
            return lambda a: g.div(g.one, g.apply(_RECIPROCALS[name], a))
        if name in _OF_RECIPROCAL:
            return lambda a: g.apply(_OF_RECIPROCAL[name], g.div(g.one, a))
        rules: dict[str, Callable[..., int]] = {
            "Min": min_or_max,
            "Max": min_or_max,
            "Abs": lambda a: switch(g.abs(a), a),
            "sign": lambda a: switch(g.step(a, 1, 0, -1), a),
            "Heaviside": lambda a, at: switch(g.pick(a, g.one, at, g.zero), a),
            "sinc": lambda a: sinc(g, a),
            "floor": floor,
            "ceiling": lambda a: g.neg(floor(g.neg(a))),
            "frac": lambda a: g.sub(a, floor(a)),
            "Mod": lambda a, b: switch(g.apply("mod", a, b), g.div(a, b), periodic=True),
            "UnevaluatedExpr": lambda a: a,
            # sympy brings these in for symbols that are not declared real.
            "re": lambda a: a,
            "im": lambda a: g.zero,
            "conjugate": lambda a: a,
        }
        return rules.get(name)

    def _switch(self, node: int, guard: int, e: sp.Basic, periodic: bool = False) -> int:
        """Record that the node has a kink or a jump, and return it."""
        switch = Switch(guard=guard, periodic=periodic, owner=self._owner, expression=e)
        self.graph.switches.setdefault(node, switch)
        return node

    def _sum(self, e: sp.Add) -> int:
        """Add slow terms first, so that their sum can be computed once. Negative ones come last."""
        g = self.graph
        terms, rows = self._matrix_rows(e) if self._cells else (list(e.args), [])
        nodes = [*map(self._node, terms), *rows]
        nodes.sort(key=lambda n: (g[n].level, g[n].op == "neg"))
        return reduce(g.add, nodes)

    def _matrix_rows(self, e: sp.Add) -> tuple[list[sp.Expr], list[int]]:
        """Split a sum into its other terms, and the nodes of whole rows of matrix products."""
        others = []
        by_row: dict[tuple[str, int], list[tuple[_Cell, sp.Symbol, sp.Expr]]] = {}
        for term in e.args:
            gain = next((f for f in sp.Mul.make_args(term) if str(f) in self._cells), None)
            if gain is None:
                others.append(term)
            else:
                cell = self._cells[gain.name]
                by_row.setdefault((cell.matrix, cell.row), []).append((cell, gain, term))
        rows = []
        for (matrix, row), found in by_row.items():
            cells, gains, terms = zip(*sorted(found, key=lambda each: each[0].column))
            width = cells[0].width
            if width > 1 and [cell.column for cell in cells] == list(range(width)):
                vector = [self._node(term / gain) for term, gain in zip(terms, gains)]
                rows.append(self._row_times(matrix, row, vector))
            else:
                others += terms
        return others, rows

    def _row_times(self, matrix: str, row: int, vector: list[int]) -> int:
        """Return one row of a product. ``K (-v)`` becomes ``-(K v)``, which can be shared."""
        g = self.graph
        is_negated = all(g[entry].op == "neg" for entry in vector)
        if is_negated:
            vector = [g.neg(entry) for entry in vector]
        result = g.apply("element", g.apply("product", *vector, data=matrix), data=row)
        return g.neg(result) if is_negated else result

    def _product(self, e: sp.Expr) -> int:
        g = self.graph
        for factor in sp.Mul.make_args(e):
            if isinstance(factor, sp.sign) and e.has(sp.Abs(factor.args[0], evaluate=False)):
                return self._odd(factor, sp.Mul(*[f for f in e.args if f is not factor]))
        coefficient, rest = e.as_coeff_Mul()
        factors = []
        for factor in sp.Mul.make_args(rest):
            if _is_reciprocal(factor):
                divisor = self._power(self._node(factor.base), -factor.exp)
                factors.append(_Factor(divisor, divides=True))
            else:
                factors.append(_Factor(self._node(factor), divides=False))
        if coefficient.is_Rational and abs(coefficient.p) == 1 and coefficient.q < _EXACT_INTEGERS:
            # At x = 49, x / 49 is exact and x * (1 / 49) is not.
            factors.append(_Factor(g.constant(coefficient.q), divides=True))
        else:
            factors.append(_Factor(self._node(abs(coefficient)), divides=False))
        result = _multiply(g, factors)
        return g.neg(result) if coefficient < 0 else result

    def _odd(self, sign: sp.sign, rest: sp.Expr) -> int:
        """Lower ``sign(a) f(|a|)``, whose slope at zero is that of f, unlike its factors'."""
        g, a = self.graph, sign.args[0]
        above, below = (self._node(rest.xreplace({sp.Abs(a, evaluate=False): s})) for s in (a, -a))
        at = g.sub(above, g.apply("fixed", above))  # zero, with the slope of f
        return self._switch(g.pick(self._node(a), above, at, g.neg(below)), self._node(a), sign)

    def _power(self, base: int, exponent: sp.Expr) -> int:
        g = self.graph
        if exponent.is_Number:
            value = float(exponent)
            if value in range(1, _MOST_FACTORS + 1):
                return reduce(g.mul, [base] * int(value))
            if value == 0.5:
                return g.apply("sqrt", base)
        return g.apply("pow", base, self._node(exponent))

    def _table(self, e: Lookup) -> int:
        g = self.graph
        places, entries = [*map(self._node, e.places)], [*map(self._node, e.entries)]

        def formula(expression: sp.Expr, nodes: dict[str, int]) -> int:
            return Lowering(g, self.equations, nodes, lazily=True).lower(expression, self._owner)

        switches = dict(g.switches)
        value, axes = lower_table(g, e, places, entries, formula)
        g.switches = switches  # those within the formulas are no kinks of the table
        for axis in axes:
            self._switch(axis.nearest, axis.position, e, periodic=True)
        return value

    def _piecewise(self, e: sp.Piecewise) -> int:
        g = self.graph
        found = guard_of(e, self._expand)
        if isinstance(found, Guard):
            return guarded(g, found, self._node, self._switch)
        if found is not None:
            return self._node(found)
        result = g.constant(math.nan)  # where no condition holds
        for value, condition in reversed(e.args):
            node = self._node(value)
            if condition is sp.true:
                result = node
            elif isinstance(condition, sp.Rel):
                result = self._relation(condition, node, result)
            else:
                result = g.pick(self._truth(condition), node, result, result)
        return result

    def _expand(self, e: sp.Expr) -> sp.Expr:
        """Write out the definitions, but for those that a given node stands in for."""
        definitions = self.equations.definitions
        if self._delayed and (delays := e.atoms(Delay)):  # each stands for a variable of its own
            self._delays |= {str(delay): delay for delay in delays}
            e = e.xreplace({delay: sp.Symbol(str(delay)) for delay in delays})
        for name in (symbol_names(e) & definitions.keys()) - self._given:
            if name not in self._expanded:
                self._expanded[name] = self._expand(definitions[name])
        return substitute(e, self._expanded)

    def _relation(self, relation: sp.Rel, true: int, false: int) -> int:
        """Return the node ``true`` where the relation holds, and ``false`` elsewhere."""
        guard = self.graph.sub(self._node(relation.lhs), self._node(relation.rhs))
        above, at, below = (true if holds else false for holds in _HOLDS[relation.rel_op])
        return self._switch(self.graph.pick(guard, above, at, below), guard, relation)

    def _truth(self, condition: Boolean, side: Callable[[int, sp.Rel], int] | None = None) -> int:
        """Return 1, 0, or NaN if the answer hangs on a NaN."""
        g = self.graph

        def both(a: int, b: int) -> int:
            return g.apply("gate", a, b)  # so that (x > 0) & (log(x) > 1) is false at x = -1

        if condition in (sp.true, sp.false):
            return g.one if condition is sp.true else g.zero
        if isinstance(condition, sp.Rel) and side:
            difference = g.sub(self._node(condition.lhs), self._node(condition.rhs))
            return g.step(side(difference, condition), *_HOLDS[condition.rel_op])
        if isinstance(condition, sp.Rel):
            return self._relation(condition, g.one, g.zero)
        if isinstance(condition, sp.ITE | sp.Xor | sp.Implies | sp.Equivalent):
            return self._truth(condition.to_nnf(simplify=False), side)
        if isinstance(condition, sp.Not):
            return g.sub(g.one, self._truth(condition.args[0], side))
        if isinstance(condition, sp.And):
            return reduce(both, (self._truth(arg, side) for arg in condition.args))
        if isinstance(condition, sp.Or):
            falsities = (g.sub(g.one, self._truth(arg, side)) for arg in condition.args)
            return g.sub(g.one, reduce(both, falsities))  # De Morgan's law
        raise self._refusal(f"the condition {condition}, which is not a comparison")


def _is_reciprocal(e: sp.Basic) -> bool:
    """Return whether it is a negative power, which is how sympy writes a divisor."""
    return bool(e.is_Pow and e.exp.is_Number and e.exp < 0)


def _multiply(g: Graph, factors: list[_Factor]) -> int:
    """Multiply slow factors first, so that their product can be computed once and shared."""
    result = g.one
    waiting = g.one  # divisors whose own level has nothing to divide
    in_order = sorted(factors, key=lambda factor: (g[factor.node].level, factor.node))
    for _, members in groupby(in_order, key=lambda factor: g[factor.node].level):
        group = list(members)
        numerator = reduce(g.mul, (f.node for f in group if not f.divides), g.one)
        denominator = reduce(g.mul, (f.node for f in group if f.divides), waiting)
        if numerator == g.one:
            waiting = denominator
        else:
            result = g.mul(result, g.div(numerator, denominator))
            waiting = g.one
    return g.div(result, waiting)
