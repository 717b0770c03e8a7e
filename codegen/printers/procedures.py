"""Procedures of loops over single numbers, which a printer can write in any language."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias


@dataclass(eq=False)
class Variable:
    """A number, or an array of a fixed shape."""

    name: str
    kind: type  # float, int or bool
    shape: tuple[int, ...] = ()
    table: tuple[float, ...] | None = None  # its entries, if it is a constant


class Scalar(NamedTuple):
    """An expression for one number.

    Its ``op`` is "number", with the value as ``data``; "read", of the variable ``data`` at the
    indices ``args``; "choose", as ``a ? b : c``; "real", of a whole number; or one of ``_FOLDS``,
    "sqrt" and "isfinite". All arguments are safe to evaluate, since a PLC skips none.

    For Structured Text it may also be "isnan", "index", or a function of a graph. A comparison
    whose ``data`` is ``ORDERED`` is known to meet no NaN.
    """

    op: str
    kind: type
    args: tuple["Scalar", ...] = ()
    data: Any = None


class Assign(NamedTuple):
    target: Scalar
    value: Scalar


class Loop(NamedTuple):
    """As ``for counter in range(start, stop, step)``, with a step of 1 or -1."""

    counter: Variable
    start: Scalar
    stop: Scalar
    step: int
    body: list["Statement"]


class Branch(NamedTuple):
    condition: Scalar
    then: list["Statement"]
    otherwise: list["Statement"]


class Break(NamedTuple):
    """Leaves the innermost loop."""


class Comment(NamedTuple):
    text: str


class Invoke(NamedTuple):
    """A call. Arrays are passed whole and by reference, and numbers by value."""

    procedure: "Procedure"
    arguments: tuple[Variable | Scalar, ...]
    target: Scalar | None


Statement: TypeAlias = Assign | Loop | Branch | Break | Comment | Invoke


@dataclass(eq=False)
class Procedure:
    """A function for given shapes of its arguments."""

    name: str
    summary: str = ""
    parameters: list[Variable] = field(default_factory=list)
    locals: list[Variable] = field(default_factory=list)
    body: list[Statement] = field(default_factory=list)
    result: Scalar | None = None
    written: set[Variable] = field(default_factory=set)
    is_external: bool = False

    @classmethod
    def external(cls, name: str, *parameters: Variable) -> "Procedure":
        """Return one that writes its last parameter, and whose body comes from a graph."""
        return cls(name, parameters=[*parameters], written={parameters[-1]}, is_external=True)

    def with_callees(self) -> list["Procedure"]:
        """Return it after all that it calls, each once."""
        called = (each.procedure for each in walk(self.body) if isinstance(each, Invoke))
        found = [inner for callee in called for inner in callee.with_callees()]
        return [] if self.is_external else list(dict.fromkeys([*found, self]))


def walk(statements: list[Statement]) -> Iterator[Statement]:
    """Yield the statements, and those within them."""
    for statement in statements:
        yield statement
        if isinstance(statement, Loop):
            yield from walk(statement.body)
        elif isinstance(statement, Branch):
            yield from walk(statement.then + statement.otherwise)


def variables_in(statements: list[Statement]) -> set[Variable]:
    """Return those that are read or written."""
    found = set()
    for statement in walk(statements):
        arguments = statement.arguments if isinstance(statement, Invoke) else ()
        pending = [*statement, *arguments]
        while pending:
            part = pending.pop()
            if isinstance(part, Variable):
                found.add(part)
            elif isinstance(part, Scalar):
                pending += [*part.args, part.data]
    return found


def number(value: float) -> Scalar:
    return Scalar("number", type(value), data=value)


def read(variable: Variable, *indices: Scalar) -> Scalar:
    return Scalar("read", variable.kind, indices, variable)


ZERO, ONE = number(0), number(1)
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
ORDERED = "ordered"
_FOLDS: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs", *COMPARISONS)},
    "div": operator.truediv,
    "floordiv": operator.floordiv,  # of whole numbers that are not negative
    "pow": operator.pow,  # of known numbers only
    "not": operator.not_,
    "and": operator.and_,
    "or": operator.or_,
}


def as_real(value: Scalar) -> Scalar:
    if value.kind is float:
        return value
    return number(float(value.data)) if value.op == "number" else Scalar("real", float, (value,))


def apply(op: str, *args: Scalar) -> Scalar:
    """Return an operation, with what is known worked out, and no mix of reals and whole numbers."""
    if op in _FOLDS and all(arg.op == "number" for arg in args):
        return number(_FOLDS[op](*(arg.data for arg in args)))
    if op in ("and", "or") and args[0].op == "number":
        return args[1] if args[0].data == (op == "and") else args[0]
    if op in ("not", "and", "or", "isfinite"):
        return Scalar(op, bool, args)
    if op in ("div", "sqrt") or any(arg.kind is float for arg in args):
        return Scalar(op, bool if op in COMPARISONS else float, tuple(map(as_real, args)))
    if op in ("add", "sub"):
        return _index_sum(args[0], args[1], 1 if op == "add" else -1)
    if op == "mul" and ZERO in args:
        return ZERO
    if op == "mul" and ONE in args:
        return args[1] if args[0] == ONE else args[0]
    return Scalar(op, bool if op in COMPARISONS else int, args)


def choose(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    if condition.op == "number":
        return yes if condition.data else no
    if yes.kind is not no.kind:
        yes, no = as_real(yes), as_real(no)
    return Scalar("choose", yes.kind, (condition, yes, no))


def _index_sum(a: Scalar, b: Scalar, sign: int) -> Scalar:
    """Return ``a ± b`` with like terms gathered, so that ``x[i : i + 3]`` has a known length."""
    counts: dict[Scalar, int] = {}
    constant, pending = 0, [(b, sign), (a, 1)]
    while pending:
        term, factor = pending.pop()
        if term.op in ("add", "sub"):
            pending += [(term.args[1], factor if term.op == "add" else -factor)]
            pending += [(term.args[0], factor)]
        elif term.op == "number":
            constant += factor * term.data
        else:
            counts[term] = counts.get(term, 0) + factor
    terms = [(apply("mul", number(abs(k)), term), k > 0) for term, k in counts.items() if k]
    if constant:
        terms.append((number(abs(constant)), constant > 0))
    terms.sort(key=lambda each: not each[1])  # what is added comes first
    total = terms.pop(0)[0] if terms and terms[0][1] else ZERO
    for term, is_added in terms:
        total = Scalar("add" if is_added else "sub", int, (total, term))
    return total
