"""Statements with loops as Structured Text, in the strict core of IEC 61131-3."""

import math
from collections.abc import Callable

from .procedures import (
    COMPARISONS,
    ONE,
    ORDERED,
    Assign,
    Branch,
    Break,
    Comment,
    Loop,
    Scalar,
    Statement,
    Variable,
    apply,
    read,
)

_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _ATOM = range(6)  # how tightly each holds together
_SIGNS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=", "ne": "<>"}
_INFIX = {
    "or": ("OR", _OR),
    "and": ("AND", _AND),
    **{op: (sign, _COMPARISON) for op, sign in _SIGNS.items()},
    "add": ("+", _SUM),
    "sub": ("-", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "floordiv": ("/", _PRODUCT),
}
_STANDARD = {op: op.upper() for op in ("abs", "sqrt", "exp", "sin", "cos", "tan")}
_STANDARD |= {"log": "LN", "asin": "ASIN", "acos": "ACOS", "atan": "ATAN"}
_HELPERS = {
    "isnan": "is_nan",
    "isfinite": "is_finite",
    "lt": "less",
    "le": "at_most",
    "eq": "equal",
}
_MIRRORED = {"gt": "lt", "ge": "le"}


class StructuredText:
    """Prints statements that call no procedure.

    Comparing a NaN can stop a PLC, so reals are compared by functions that first look for one.
    ``call`` gives the text that calls such a function, ``literal`` that of a real, and ``name``
    that of a variable.
    """

    def __init__(
        self,
        real: str,
        literal: Callable[[float], str],
        call: Callable[..., str],
        name: Callable[[Variable], str],
    ) -> None:
        self.real, self.literal, self.call, self.name = real, literal, call, name
        self._counters: dict[tuple[str, int], Variable] = {}
        self._running: dict[Variable, Variable] = {}  # for each loop that is open, its counter
        self._before: list[str] = []  # what the expression in hand needs to be done first

    def counter(self, name: str) -> Variable:
        """Return the counter for a loop. Loops share one, unless they lie within one another."""
        depth = sum(each.name == name for each in self._running)
        return self._counters.setdefault((name, depth), Variable(name, int))

    def lines(self, statements: list[Statement]) -> list[str]:
        found: list[str] = []
        for statement in statements:
            outer, self._before = self._before, []
            own = self._statement(statement)
            found += [*self._before, *own]
            self._before = outer
        return found

    def _block(self, statements: list[Statement]) -> list[str]:
        is_empty = all(isinstance(each, Comment) for each in statements)
        return [f"    {line}" for line in self.lines(statements) + [";"] * is_empty]

    def _statement(self, statement: Statement) -> list[str]:
        match statement:
            case Assign(target, Scalar("choose", _, (condition, yes, no))):
                then: list[Statement] = [] if yes == target else [Assign(target, yes)]
                otherwise: list[Statement] = [] if no == target else [Assign(target, no)]
                return self._statement(Branch(condition, then, otherwise))
            case Assign(target, value):
                return [f"{self.text(target)} := {self.text(value)};"]
            case Loop(counter, start, stop, step, body):
                last = apply("sub" if step > 0 else "add", stop, ONE)
                span = f"{self.text(start)} TO {self.text(last)}{' BY -1' * (step < 0)}"
                self._running[counter] = self.counter(counter.name)
                head = f"FOR {self.text(read(counter))} := {span} DO"
                lines = [head, *self._block(body), "END_FOR;"]
                del self._running[counter]
                return lines
            case Branch(condition, [], otherwise) if otherwise:
                return self._statement(Branch(apply("not", condition), otherwise, []))
            case Branch(condition, then, otherwise):
                lines = [f"IF {self.text(condition)} THEN", *self._block(then)]
                rest = self._block(otherwise) if otherwise else []
                if sum(line.startswith(("    IF ", "    END_IF")) for line in rest) == 2 and (
                    rest[0].startswith("    IF ") and rest[-1] == "    END_IF;"
                ):
                    return [*lines, f"ELS{rest[0].lstrip()}", *(line[4:] for line in rest[1:])]
                return [*lines, *["ELSE"] * bool(rest), *rest, "END_IF;"]
            case Comment(text):
                return [f"(* {text} *)"]
            case Break():
                return ["EXIT;"]
        raise NotImplementedError("a call must be written out first")

    def text(self, value: Scalar, least: int = _OR) -> str:
        """Return an expression, in brackets if it holds together less tightly than ``least``."""
        text, binding = self._expression(value)
        return text if binding >= least else f"({text})"

    def _expression(self, value: Scalar) -> tuple[str, int]:
        op, kind, args, data = value
        if op == "number":
            return self._number(kind, data), _COMPARISON if data < 0 else _ATOM
        if op == "read":
            indices = f"[{', '.join(map(self.text, args))}]" if args else ""
            return self.name(self._running.get(data, data)) + indices, _ATOM
        if op == "choose":  # SEL is spelt differently from one maker to the next
            chosen = read(Variable("choice", kind))
            self._before += self.lines([Assign(chosen, value)])
            return self._expression(chosen)
        if op in COMPARISONS and args[0].kind is float and data != ORDERED:
            if op == "ne":
                return self._expression(apply("not", value._replace(op="eq")))
            if op in _MIRRORED:
                op, args = _MIRRORED[op], args[::-1]
        elif op in _INFIX:
            sign, own = _INFIX[op]
            if own < _COMPARISON:
                left = self.text(args[0], own if args[0].op == op else _SUM)
                return f"{left} {sign} {self.text(args[1], _SUM)}", own
            return f"{self.text(args[0], own)} {sign} {self.text(args[1], own + 1)}", own
        if op == "neg":
            return f"-{self.text(args[0], _ATOM)}", _COMPARISON
        if op == "not":
            return f"NOT {self.text(args[0], _ATOM)}", _PRODUCT
        if op in _STANDARD or op == "real":
            function = _STANDARD.get(op, f"DINT_TO_{self.real}")
            return f"{function}({self.text(args[0])})", _ATOM
        return self.call(_HELPERS.get(op, op), *map(self.text, args)), _ATOM

    def _number(self, kind: type, value: float) -> str:
        if kind is not float:
            return str(value).upper()
        return self.call("nan", "0.0") if math.isnan(value) else self.literal(value)
