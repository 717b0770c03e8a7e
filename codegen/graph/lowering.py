"""From sympy expressions to flat operations. No name of the user's gets past this point."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import groupby
from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from ...symbolic.calculus import substitute, symbol_names
from ...symbolic.elementary import in_elementary_terms
from ...symbolic.equations import Equations
from ...symbolic.names import element
from ...symbolic.singularities import Guard, guard_of
from ...symbolic.support.errors import ModelError
from .operations import FUNCTIONS, Graph, Switch
from .singularities import guarded, sinc

_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin"}
_RECIPROCALS |= {"coth": "tanh", "sech": "cosh", "csch": "sinh"}
_OF_RECIPROCAL = {f"a{outer}": f"a{inner}" for outer, inner in _RECIPROCALS.items()}
# Whether a relation holds when its left side is above, at and below its right side.
_HOLDS = {">": (1, 0, 0), ">=": (1, 1, 0), "<": (0, 0, 1), "<=": (0, 1, 1)}
_HOLDS |= {"==": (0, 1, 0), "!=": (1, 0, 1)}


class Lowering:
    """Lowers a model's expressions, given a node for each state, input, parameter and time.

    A node given for a definition stands in for it. Sums along a row of one of ``matrices``
    become products, which print as loops. ``lazily`` lowers only the definitions that get used.
    """

    def __init__(
        self,
        graph: Graph,
        equations: Equations,
        variables: Mapping[str, int],
        matrices: Mapping[str, tuple[int, int]] | None = None,
        lazily: bool = False,
    ) -> None:
        self.graph, self.equations = graph, equations
        self.named = dict(variables)
        self._given = set(variables)
        self._expanded: dict[str, sp.Expr] = {}
        self._cells = {
            element(name, i, j): (name, i, j, columns)
            for name, (rows, columns) in (matrices or {}).items()
            for i in range(rows)
            for j in range(columns)
        }
        self._done: dict[sp.Basic, int] = {}
        self._owner = ""
        for name in () if lazily else equations.order:
            if name not in self.named:
                self.named[name] = self.lower(equations.definitions[name], name)

    def rate(self, state: str) -> int:
        return self.lower(self.equations.rates[state], state)

    def lower(self, expression: sp.Expr, owner: str) -> int:
        self._owner = owner
        return self._node(expression)

    def _node(self, e: sp.Basic) -> int:
        if e.is_Symbol:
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
        if e.is_Mul or (e.is_Pow and e.exp.is_Number and e.exp < 0):
            return self._product(e)
        if e.is_Pow:
            return self._power(self._node(e.base), e.exp)
        if isinstance(e, sp.Piecewise):
            return self._piecewise(e)
        if (plain := in_elementary_terms(e)) is not None:
            return self._node(plain)
        name = type(e).__name__
        rule = self._rule(name, e) if type(e).__module__ else None  # else the user's own Function
        if rule is None:
            raise self._refusal(f"{name}, for which no code can be generated")
        return rule(*map(self._node, e.args))

    def _refusal(self, what: str) -> ModelError:
        return ModelError(
            f"the equation of {self._owner!r} holds {what}. Use real arithmetic, the elementary "
            "functions, Min, Max, Abs, sign, Heaviside, Piecewise, floor and Mod."
        )

    def _rule(self, name: str, e: sp.Basic) -> Callable[..., int] | None:
        g = self.graph

        def switch(node: int, gap: int, periodic: bool = False) -> int:
            return self._switch(node, gap, e, periodic)

        def extreme(a: int, b: int) -> int:
            return switch(g.apply(name.lower(), a, b), g.sub(a, b))

        def floor(a: int) -> int:
            return switch(g.apply("floor", a), a, periodic=True)

        if name in FUNCTIONS and name != "floor":
            return lambda *args: g.apply(name, *args)
        if name in _RECIPROCALS:
            return lambda a: g.div(g.one, g.apply(_RECIPROCALS[name], a))
        if name in _OF_RECIPROCAL:
            return lambda a: g.apply(_OF_RECIPROCAL[name], g.div(g.one, a))
        rules: dict[str, Any] = {
            "Min": lambda *args: reduce(extreme, sorted(args, key=lambda n: -g[n].level)),
            "Abs": lambda a: switch(g.abs(a), a),
            "sign": lambda a: switch(g.step(a, 1, 0, -1), a),
            "Heaviside": lambda a, at: switch(g.pick(a, g.one, at, g.zero), a),
            "sinc": lambda a: sinc(g, a),
            "floor": floor,
            "ceiling": lambda a: g.neg(floor(g.neg(a))),
            "frac": lambda a: g.sub(a, floor(a)),
            "Mod": lambda a, b: switch(g.apply("mod", a, b), g.div(a, b), periodic=True),
            "re": lambda a: a,  # sympy brings these in for symbols not declared real
            "im": lambda a: g.zero,
        }
        same = {"Max": "Min", "conjugate": "re", "UnevaluatedExpr": "re"}
        return rules.get(same.get(name, name))

    def _switch(self, node: int, gap: int, e: sp.Basic, periodic: bool = False) -> int:
        self.graph.switches.setdefault(node, Switch(gap, periodic, self._owner, e))
        return node

    def _sum(self, e: sp.Add) -> int:
        g = self.graph
        terms, rows = self._rows(e) if self._cells else (list(e.args), [])
        nodes = [*map(self._node, terms), *rows]
        nodes.sort(key=lambda n: (g[n].level, g[n].op == "neg"))
        return reduce(g.add, nodes)

    def _rows(self, e: sp.Add) -> tuple[list[sp.Expr], list[int]]:
        """Split a sum into whole rows of matrix products, and the other terms."""
        g = self.graph
        rest, rows = [], []
        found: dict[tuple[str, int, int], list] = {}
        for term in e.args:
            cell = next((f for f in sp.Mul.make_args(term) if str(f) in self._cells), None)
            if cell is None:
                rest.append(term)
            else:
                name, i, j, width = self._cells[cell.name]
                found.setdefault((name, i, width), []).append((j, term, cell))
        for (name, i, width), parts in found.items():
            parts.sort(key=lambda part: part[0])
            if width < 2 or [j for j, _, _ in parts] != list(range(width)):
                rest += [term for _, term, _ in parts]
                continue
            vector = [self._node(term / cell) for _, term, cell in parts]
            negative = all(g[v].op == "neg" for v in vector)
            product = g.apply("product", *(map(g.neg, vector) if negative else vector), data=name)
            row = g.apply("element", product, data=i)
            rows.append(g.neg(row) if negative else row)
        return rest, rows

    def _product(self, e: sp.Expr) -> int:
        """Multiply slow factors first, so that they can be computed once and shared."""
        g = self.graph
        for factor in sp.Mul.make_args(e):
            if isinstance(factor, sp.sign) and e.has(sp.Abs(factor.args[0], evaluate=False)):
                return self._odd(factor, sp.Mul(*[f for f in e.args if f is not factor]))
        coefficient, rest = e.as_coeff_Mul()
        factors = []
        for factor in sp.Mul.make_args(rest):
            below = bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)
            node = self._power(self._node(factor.base), -factor.exp) if below else None
            factors.append((self._node(factor) if node is None else node, below))
        if coefficient.is_Rational and abs(coefficient.p) == 1 and coefficient.q < 2**53:
            factors.append((g.constant(coefficient.q), True))  # x/49 is exact where x*(1/49) is not
        else:
            factors.append((self._node(abs(coefficient)), False))

        result, divisor = g.one, g.one
        factors.sort(key=lambda factor: (g[factor[0]].level, factor[0]))
        for _, members in groupby(factors, key=lambda factor: g[factor[0]].level):
            group = list(members)
            top = reduce(g.mul, (node for node, below in group if not below), g.one)
            bottom = reduce(g.mul, (node for node, below in group if below), divisor)
            if top == g.one:
                divisor = bottom
            else:
                result, divisor = g.mul(result, g.div(top, bottom)), g.one
        result = g.div(result, divisor)
        return g.neg(result) if coefficient < 0 else result

    def _odd(self, sign: sp.sign, rest: sp.Expr) -> int:
        """Lower ``sign(a) f(|a|)``, whose slope at zero is that of f, unlike its factors'."""
        g, a = self.graph, sign.args[0]
        above, below = (self._node(rest.xreplace({sp.Abs(a, evaluate=False): s})) for s in (a, -a))
        at = g.sub(above, g.apply("fixed", above))
        return self._switch(g.pick(self._node(a), above, at, g.neg(below)), self._node(a), sign)

    def _power(self, base: int, exponent: sp.Expr) -> int:
        g = self.graph
        value = float(exponent) if exponent.is_Number else math.nan
        if value in range(1, 9):
            return reduce(g.mul, [base] * int(value))
        return g.apply("sqrt", base) if value == 0.5 else g.apply("pow", base, self._node(exponent))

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
        for name in (symbol_names(e) & definitions.keys()) - self._given:
            if name not in self._expanded:
                self._expanded[name] = self._expand(definitions[name])
        return substitute(e, self._expanded)

    def _relation(self, relation: sp.Rel, true: int, false: int) -> int:
        gap = self.graph.sub(self._node(relation.lhs), self._node(relation.rhs))
        branches = (true if holds else false for holds in _HOLDS[relation.rel_op])
        return self._switch(self.graph.pick(gap, *branches), gap, relation)

    def _truth(self, condition: Boolean) -> int:
        """Return 1, 0, or NaN if the answer hangs on a NaN."""
        g = self.graph
        if condition in (sp.true, sp.false):
            return g.constant(condition is sp.true)
        if isinstance(condition, sp.Rel):
            return self._relation(condition, g.one, g.zero)
        if isinstance(condition, sp.Not):
            return g.sub(g.one, self._truth(condition.args[0]))
        if isinstance(condition, sp.And):
            return reduce(lambda a, b: g.apply("gate", a, b), map(self._truth, condition.args))
        if isinstance(condition, sp.Or):
            falsities = (g.sub(g.one, self._truth(arg)) for arg in condition.args)
            return g.sub(g.one, reduce(lambda a, b: g.apply("gate", a, b), falsities))
        if isinstance(condition, sp.ITE | sp.Xor | sp.Implies | sp.Equivalent):
            return self._truth(condition.to_nnf(simplify=False))
        raise self._refusal(f"the condition {condition}, which is not a comparison")
