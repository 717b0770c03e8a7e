"""Procedures of loops as C99."""

import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from .c import c_number
from .procedures import (
    Assign,
    Branch,
    Break,
    Comment,
    Invoke,
    Loop,
    Procedure,
    Scalar,
    Statement,
    Variable,
    apply,
    number,
    walk,
)

_WIDTH = 100
_LARGEST_INT = 2**15 - 1  # on the smallest processors
_NO_BREAK = "\N{NO-BREAK SPACE}"
_CHOICE, _LOGIC, _COMPARISON, _SUM, _PRODUCT, _ATOM = range(6)  # how tightly each holds together
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_INFIX = {
    "or": ("||", _LOGIC),
    "and": ("&&", _LOGIC),
    **{op: (sign, _COMPARISON) for op, sign in _COMPARISONS.items()},
    "add": ("+", _SUM),
    "sub": ("-", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "floordiv": ("/", _PRODUCT),
}


class CProcedures:
    """Prints static functions in one precision. Arrays are flat, and lie row by row.

    ``context`` declares pointers that come first for an external procedure, and for its caller.
    """

    def __init__(
        self,
        prefix: str,
        real: str = "double",
        literal: Callable[[float], str] = c_number,
        context: Sequence[str] = (),
    ) -> None:
        self.prefix, self.real, self.literal, self.context = prefix, real, literal, context
        self.epsilon = float(np.finfo(np.float32 if real == "float" else float).eps)

    def function(self, procedure: Procedure) -> str:
        """Return its definition, after an empty line and its summary."""
        called = (each.procedure for each in walk(procedure.body) if isinstance(each, Invoke))
        parameters = [*self.context] if any(callee.is_external for callee in called) else []
        for each in procedure.parameters:
            const = "const " if each.shape and each not in procedure.written else ""
            parameters.append(f"{const}{self._type(each)} {'*' * bool(each.shape)}{each.name}")
        result = procedure.result
        kind = self._type(result) if result else "void"
        body = self._declarations(procedure.locals)
        body += [""] * bool(body) + self._lines(procedure.body)
        if result:
            body.append(f"return {self._text(result)};")
        summary = textwrap.indent(procedure.summary, "   ").lstrip()
        whole = ", ".join(each.replace(" ", _NO_BREAK) for each in parameters)
        head = _broken(f"static {kind} {self.prefix}_{procedure.name}({whole})")
        lines = [
            *(line.replace(_NO_BREAK, " ") for line in head),
            "{",
            *(x for line in _indented(body) for x in _broken(line)),
            "}",
        ]
        return f"\n/* {summary} */\n" + "\n".join(lines) + "\n"

    def _type(self, value: Variable | Scalar) -> str:
        return self.real if value.kind is float else "int"

    def _declarations(self, variables: list[Variable]) -> list[str]:
        lines, groups = [], defaultdict(list)
        for each in variables:
            if each.table:
                entries = ", ".join(map(str, each.table))
                lines.append(f"static const int {each.name}[] = {{{entries}}};")
            else:
                size = f"[{' * '.join(map(str, each.shape))}]" if each.shape else ""
                groups[self._type(each), bool(size)].append(each.name + size)
        return lines + [f"{kind} {', '.join(names)};" for (kind, _), names in groups.items()]

    def _lines(self, statements: list[Statement]) -> list[str]:
        return [line for statement in statements for line in self._statement(statement)]

    def _block(self, head: str, statements: list[Statement]) -> list[str]:
        return [f"{head} {{", *_indented(self._lines(statements)), "}"]

    def _statement(self, statement: Statement) -> list[str]:
        match statement:
            case Assign(target, Scalar("add" | "sub" | "mul" | "div" as op, _, (a, b))) if (
                a == target
            ):
                return [f"{self._text(a)} {_INFIX[op][0]}= {self._text(b)};"]
            case Assign(target, value):
                return [f"{self._text(target)} = {self._text(value)};"]
            case Loop(Variable(name), start, stop, step, body):
                test, move = ("<", "++") if step > 0 else (">", "--")
                first, end = self._text(start), self._text(stop, _SUM)
                kind = "long" if stop.op == "number" and stop.data > _LARGEST_INT else "int"
                return self._block(
                    f"for ({kind} {name} = {first}; {name} {test} {end}; {name}{move})", body
                )
            case Branch(condition, then, otherwise):
                lines = self._block(f"if ({self._text(condition)})", then)
                if len(otherwise) == 1 and isinstance(otherwise[0], Branch):
                    first, *rest = self._lines(otherwise)
                    return [*lines[:-1], f"}} else {first}", *rest]
                return [*lines[:-1], *self._block("} else", otherwise)] if otherwise else lines
            case Invoke(callee, arguments, target):
                texts = [a.name if isinstance(a, Variable) else self._text(a) for a in arguments]
                if callee.is_external:
                    texts[:0] = [each.rpartition("*")[2] for each in self.context]
                call = f"{self.prefix}_{callee.name}({', '.join(texts)});"
                return [f"{self._text(target)} = {call}" if target else call]
            case Comment(text):
                return [f"/* {text} */"]
            case Break():
                return ["break;"]

    def _text(self, value: Scalar, least: int = _CHOICE) -> str:
        text, binding = self._expression(value)
        return text if binding >= least else f"({text})"

    def _expression(self, value: Scalar) -> tuple[str, int]:
        op, kind, args, data = value
        if op == "number":
            text = self.literal(data) if kind is float else str(int(data))
            return text, _SUM if data < 0 else _ATOM
        if op == "read":
            if len(args) == 2:
                args = (apply("add", apply("mul", number(data.shape[1]), args[0]), args[1]),)
            return data.name + "".join(f"[{self._text(index)}]" for index in args), _ATOM
        if op in _INFIX:
            sign, own = _INFIX[op]
            left = self._text(args[0], own + (own < _SUM))
            return f"{left} {sign} {self._text(args[1], own + 1)}", own
        if op == "choose":
            return "{} ? {} : {}".format(*(self._text(arg, _LOGIC) for arg in args)), _CHOICE
        if op in ("neg", "not", "real"):
            sign = {"neg": "-", "not": "!", "real": f"({self.real})"}[op]
            return sign + self._text(args[0], _ATOM), _SUM if op == "neg" else _ATOM
        suffix = "f" if self.real == "float" and op != "isfinite" else ""
        return f"{'fabs' if op == 'abs' else op}{suffix}({self._text(args[0])})", _ATOM


def _indented(lines: list[str]) -> list[str]:
    return [line and f"    {line}" for line in lines]


def _broken(line: str) -> list[str]:
    indent = " " * (len(line) - len(line.lstrip()) + (3 if "/*" in line else 4))
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent=indent, break_long_words=False)
    wrapper.break_on_hyphens = False
    return wrapper.wrap(line) or [""]
