"""From a function in plain NumPy to a procedure of loops, for given shapes of its arguments.

The function may use this much of Python.

- Numbers, and arrays of one or two axes from ``np.zeros`` and ``np.empty``. A variable keeps the
  type that it first has. One that is given a known value once is a constant, as ``len(x)`` is.
- Indices and slices that are not negative, ``reshape`` of a vector, and names for such views.
- Arithmetic, ``@``, comparisons, ``abs``, ``min``, ``max``, ``np.sqrt``, ``np.isfinite``,
  ``np.clip``, ``np.where`` and ``a if b else c``. Both sides of a choice are evaluated.
- ``for`` over a ``range``, ``if``, ``break``, and ``return`` as the last statement.
- Calls of other such functions, with whole arrays. Keyword-only arguments are constants.

An array is assigned entry by entry, so the right side must not read entries that the left has
already written. ``EPSILON`` is the rounding of the precision that is printed.
"""

import ast
import builtins
import inspect
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial, reduce
from itertools import count
from types import FunctionType
from typing import Any

import numpy as np

from ..printers import procedures as loops
from ..printers.procedures import (
    ONE,
    ZERO,
    Assign,
    Procedure,
    Scalar,
    Statement,
    Variable,
    apply,
    choose,
    number,
    read,
)
from .tensors import Tensor, common_length, each_entry

_OPERATORS: dict[type, str] = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow",
    ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne",
    ast.FloorDiv: "floordiv", ast.USub: "neg", ast.Not: "not", ast.And: "and", ast.Or: "or",
}  # fmt: skip
_ENTRYWISE: dict[Any, Callable[..., Scalar]] = {
    abs: partial(apply, "abs"),
    np.sqrt: partial(apply, "sqrt"),
    np.isfinite: partial(apply, "isfinite"),
    np.where: choose,
    min: lambda a, b: choose(apply("lt", b, a), b, a),
    max: lambda a, b: choose(apply("gt", b, a), b, a),
    np.clip: lambda a, low, high: choose(
        apply("lt", a, low), low, choose(apply("gt", a, high), high, a)
    ),
}
_COUNTERS = "ijklmpqrs"  # the names of loops that the translation adds


class Translator:
    """Translates functions for one precision, each once for the same shapes and constants."""

    def __init__(self, epsilon: float) -> None:
        self.epsilon = epsilon
        self._done: dict[tuple, Procedure] = {}

    def procedure(
        self, function: Any, arguments: Sequence[Variable], constants: Mapping[str, Any]
    ) -> Procedure:
        """Return the procedure. Only the kinds and shapes of the arguments count."""
        key = (function, *((each.kind, each.shape) for each in arguments), *constants.items())
        if key not in self._done:
            self._done[key] = _Function(self, function, arguments, constants).procedure
            if earlier := sum(other[0] is function for other in self._done) - 1:
                self._done[key].name += f"_{earlier + 1}"
        return self._done[key]


@cache
def _parsed(function: FunctionType) -> tuple[ast.FunctionDef, dict[int, str]]:
    """Return a function's syntax tree, and its comments by the line of code that they explain."""
    source = inspect.getsource(function)
    tree = ast.parse(source).body[0]
    assert isinstance(tree, ast.FunctionDef)
    comments, pending = {}, []
    for i, line in enumerate(source.splitlines(), start=1):
        code, _, comment = line.partition("# ")
        if comment:
            pending.append(comment)
        if code.strip() and pending:
            comments[i], pending = " ".join(pending), []
    return tree, comments


class _Function:
    """The translation of one function. A name stands for a Tensor, or for any Python constant."""

    def __init__(
        self,
        translator: Translator,
        function: FunctionType,
        arguments: Sequence[Variable],
        constants: Mapping[str, Any],
    ) -> None:
        tree, self.comments = _parsed(function)
        self.translator = translator
        self.procedure = made = Procedure(tree.name.lstrip("_"), ast.get_docstring(tree) or "")
        self.block = made.body
        self.unnamed: list[Variable] = []
        names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
        self.assignments = Counter(node.id for node in names if isinstance(node.ctx, ast.Store))
        self.taken = {*(node.id for node in names), *(each.arg for each in tree.args.args)}
        self.outer = {**vars(builtins), **function.__globals__, "EPSILON": translator.epsilon}
        self.scope: dict[str, Any] = {k: self._constant(k, v) for k, v in constants.items()}
        for parameter, given in zip(tree.args.args, arguments, strict=True):
            made.parameters.append(Variable(parameter.arg, given.kind, given.shape))
            self.scope[parameter.arg] = Tensor.of(made.parameters[-1])

        body = tree.body[bool(made.summary) :]
        if isinstance(last := body[-1], ast.Return) and last.value:
            self._statements(body[:-1])
            made.result = self._value(last.value).at()
        else:
            self._statements(body)
        used = loops.variables_in([*made.body, Assign(ZERO, made.result or ZERO)])
        made.locals = [variable for variable in made.locals if variable in used]
        made.parameters = [variable for variable in made.parameters if variable in used]

    def _constant(self, name: str, value: Any) -> Any:
        if isinstance(value, tuple):
            return self._declare(Variable(name, int, (len(value),), table=value))
        return Tensor.of(number(value)) if isinstance(value, int | float) else value

    def _declare(self, variable: Variable) -> Tensor:
        self.procedure.locals.append(variable)
        return Tensor.of(variable)

    def _new(self, kind: type, stem: str) -> Scalar:
        """Return a variable for a sum or a result."""
        name = next(k for k in (f"{stem}{i}" for i in count(1)) if k not in self.taken)
        self.taken.add(name)
        self.unnamed.append(Variable(name, kind))
        return self._declare(self.unnamed[-1]).at()

    @contextmanager
    def _within(self, block: list[Statement]) -> Iterator[None]:
        outer, self.block = self.block, block
        yield
        self.block = outer

    @contextmanager
    def _over(self, shape: Sequence[Scalar]) -> Iterator[tuple[Scalar, ...]]:
        """Put what follows into a loop over each axis, and give the indices."""
        if not shape:
            yield ()
            return
        if shape[0] == ONE:
            with self._over(shape[1:]) as inner:
                yield (ZERO, *inner)
            return
        counter = Variable(next(k for k in _COUNTERS if k not in self.taken), int)
        loop = loops.Loop(counter, ZERO, shape[0], 1, [])
        self.taken.add(counter.name)
        with self._within(loop.body), self._over(shape[1:]) as inner:
            yield (read(counter), *inner)
        self.taken.remove(counter.name)
        if loop.body and shape[0] != ZERO:
            self.block.append(loop)

    def _statements(self, nodes: list[ast.stmt]) -> list[Statement]:
        for node in nodes:
            first = len(self.block)
            self._statement(node)
            if node.lineno in self.comments and len(self.block) > first:
                self.block.insert(first, loops.Comment(self.comments[node.lineno]))
        return self.block

    def _nested(self, nodes: list[ast.stmt]) -> list[Statement]:
        with self._within([]):
            return self._statements(nodes)

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):  # none may read an earlier
                for target, value in zip(targets, values, strict=True):
                    self._assign(target, self._value(value), _is_view(value))
            case ast.Assign([ast.Tuple(targets)], shape):
                for target, length in zip(targets, self._value(shape), strict=True):
                    self._assign(target, length, is_view=False)
            case ast.Assign([target], value):
                self._assign(target, self._value(value), _is_view(value))
            case ast.AugAssign(target, op, value):
                self._store(self._value(target), self._value(ast.BinOp(target, op, value)))
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), arguments), body):
                self._loop(name, [self._value(each).at() for each in arguments], body)
            case ast.If(test, then, otherwise):
                condition = self._value(test).at()
                if condition.op == "number":
                    self._statements(then if condition.data else otherwise)
                else:
                    branch = loops.Branch(condition, self._nested(then), self._nested(otherwise))
                    self.block.append(branch)
            case ast.Break():
                self.block.append(loops.Break())
            case ast.Expr(ast.Call() as call):
                self._value(call)
            case _:
                raise NotImplementedError(f"a routine cannot hold {ast.unparse(node)!r}")

    def _loop(self, name: str, ends: list[Scalar], body: list[ast.stmt]) -> None:
        start, stop = ends[:2] if len(ends) > 1 else (ZERO, ends[0])
        step = ends[2].data if len(ends) > 2 else 1
        if start.op == stop.op == "number" and not range(start.data, stop.data, step):
            return
        is_unnamed = name == "_"
        if is_unnamed:
            name = next(k for k in (f"round{i}" for i in count(1)) if k not in self.taken)
            self.taken.add(name)
        counter = Variable(name, int)
        self.scope[name] = Tensor.of(read(counter))
        self.block.append(loops.Loop(counter, start, stop, step, self._nested(body)))

    def _assign(self, target: ast.expr, value: Tensor, is_view: bool) -> None:
        if isinstance(target, ast.Name) and target.id not in self.scope:
            is_constant = not value.shape and value.at().op == "number"
            if (is_constant and self.assignments[target.id] == 1) or (value.shape and is_view):
                self.scope[target.id] = value
                return
            if value.whole is None and not value.shape and value.at().data in self.unnamed:
                self.taken.remove(value.at().data.name)  # the sum or result takes the name
                value.at().data.name, self.scope[target.id] = target.id, value
                self.unnamed.remove(value.at().data)
                return
            assert all(length.op == "number" for length in value.shape), target.id
            with self._within([]):  # only its kind is wanted
                first = value.at(*(ZERO for _ in value.shape))
            shape = tuple(length.data for length in value.shape)
            self.scope[target.id] = self._declare(Variable(target.id, first.kind, shape))
            if first.op == "unset":
                return
        self._store(self._value(target), value)

    def _store(self, target: Tensor, value: Tensor) -> None:
        with self._over(each_entry(min, target, value).shape) as indices:
            place, entry = target.at(*indices), value.entry(indices)
            entry = loops.as_real(entry) if place.kind is float else entry
            assert entry.kind is place.kind, f"{place.data.name} changes its type"
            self.procedure.written.add(place.data)
            self.block.append(Assign(place, entry))

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return self._constant("", value)
            case ast.Name(name):
                return self.scope.get(name) or self._constant(name, self.outer[name])
            case ast.Tuple(parts):
                return list(map(self._value, parts))
            case ast.Attribute(owner, "shape"):
                return list(map(Tensor.of, self._value(owner).shape))
            case ast.Call(ast.Attribute(owner, "reshape"), shape):
                return self._value(owner).reshaped(*(self._value(each).at() for each in shape))
            case ast.Attribute(owner, name):
                return getattr(self._value(owner), name)
            case ast.Subscript(ast.Attribute(_, "shape") as shape, ast.Constant(axis)):
                return self._value(shape)[axis]
            case ast.Subscript(owner, keys):
                parts = keys.elts if isinstance(keys, ast.Tuple) else [keys]
                return self._value(owner).part([self._key(part) for part in parts])
            case ast.BinOp(left, ast.MatMult(), right):
                return self._product(self._value(left), self._value(right))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._entrywise(partial(apply, _OPERATORS[type(op)]), left, right)
            case ast.UnaryOp(op, operand):
                return self._entrywise(partial(apply, _OPERATORS[type(op)]), operand)
            case ast.BoolOp(op, operands):
                both = partial(apply, _OPERATORS[type(op)])
                return self._entrywise(lambda *all_: reduce(both, all_), *operands)
            case ast.IfExp(test, yes, no):
                return self._entrywise(choose, test, yes, no)
            case ast.Call(function, arguments, keywords):
                return self._call(self._value(function), arguments, keywords)
        raise NotImplementedError(f"a routine cannot hold {ast.unparse(node)!r}")

    def _key(self, node: ast.expr) -> Any:
        if not isinstance(node, ast.Slice):
            return self._value(node).at()
        return tuple(end and self._value(end).at() for end in (node.lower, node.upper))

    def _entrywise(self, rule: Callable[..., Scalar], *operands: ast.expr) -> Tensor:
        return each_entry(rule, *map(self._value, operands))

    def _product(self, a: Tensor, b: Tensor) -> Tensor:
        inner, rows = common_length(a.shape[-1], b.shape[0]), len(a.shape) - 1
        total = self._new(float, "sum")

        def at(*indices: Scalar) -> Scalar:
            if inner == ZERO:
                return number(0.0)
            self.block.append(Assign(total, number(0.0)))
            with self._over([inner]) as (k,):
                term = apply("mul", a.at(*indices[:rows], k), b.at(k, *indices[rows:]))
                self.block.append(Assign(total, apply("add", total, term)))
            return total

        shape = (*a.shape[:-1], *b.shape[1:])
        return Tensor(shape, at) if shape else Tensor.of(at())

    def _call(self, function: Any, arguments: list[ast.expr], keywords: list[ast.keyword]) -> Any:
        if function in _ENTRYWISE:
            return self._entrywise(_ENTRYWISE[function], *arguments)
        values = list(map(self._value, arguments))
        if function is len:
            return Tensor.of(values[0].shape[0])
        if function in (np.zeros, np.empty):
            lengths = values[0] if isinstance(values[0], list) else values[:1]
            kind = values[1] if len(values) > 1 else float
            entry = number(kind(0)) if function is np.zeros else Scalar("unset", kind)
            return Tensor(tuple(length.at() for length in lengths), lambda *_: entry)
        if isinstance(function, Procedure):
            return self._invoke(function, [each.name for each in function.parameters], values)
        constants = {str(each.arg): _known(self._value(each.value)) for each in keywords}
        given = [each.whole or Variable("", each.at().kind) for each in values]
        callee = self.translator.procedure(function, given, constants)
        return self._invoke(callee, [each.arg for each in _parsed(function)[0].args.args], values)

    def _invoke(self, callee: Procedure, names: list[str], values: list[Tensor]) -> Tensor | None:
        if callee.result and callee.result.op == "number" and not callee.body:
            return Tensor.of(callee.result)
        given = dict(zip(names, values, strict=True))
        passed: list[Variable | Scalar] = []
        for parameter in callee.parameters:
            value = given[parameter.name]
            passed.append(value.whole if value.whole and value.shape else value.at())
            if value.whole and value.shape and parameter in callee.written:
                self.procedure.written.add(value.whole)
        target = callee.result and self._new(callee.result.kind, "result")
        self.block.append(loops.Invoke(callee, tuple(passed), target))
        return target and Tensor.of(target)


def _known(value: Any) -> Any:
    """Return a constant as it would be given from Python."""
    if not isinstance(value, Tensor):
        return value
    if value.whole and value.whole.table:
        return value.whole.table
    assert value.at().op == "number"
    return value.at().data


def _is_view(node: ast.expr) -> bool:
    match node:
        case ast.Subscript() | ast.Call(ast.Attribute(_, "reshape")):
            return True
    return False
