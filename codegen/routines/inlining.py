"""A procedure's statements in place of its call, for a language that passes no arrays."""

from collections.abc import Callable, Mapping

from ..printers.procedures import (
    Assign,
    Branch,
    Invoke,
    Loop,
    Procedure,
    Scalar,
    Statement,
    Variable,
    read,
)
from .tensors import Tensor

# Gives the statements of an external procedure, from a Tensor for each of its parameters.
External = Callable[..., list[Statement]]


def inlined(
    procedure: Procedure,
    arguments: Mapping[str, Tensor],
    target: Scalar | None = None,
    external: External | None = None,
) -> list[Statement]:
    """Return what a call does, with all the calls within it written out too.

    All copies of a procedure share its local variables, which is safe as none calls itself.
    """
    if procedure.is_external:
        assert external
        return external(*(arguments[each.name] for each in procedure.parameters))
    statements: list[Statement] = []
    bound: dict[Variable, Tensor] = {}
    for parameter in procedure.parameters:
        given = arguments[parameter.name]
        if parameter.shape or (not given.at().args and parameter not in procedure.written):
            bound[parameter] = given
        else:
            statements.append(Assign(read(parameter), given.at()))
    copy = _Copy(bound, external)
    statements += copy.statements(procedure.body)
    if target and procedure.result:
        statements.append(Assign(target, copy.value(procedure.result)))
    return statements


class _Copy:
    """Rewrites statements with arguments in place of parameters."""

    def __init__(self, bound: Mapping[Variable, Tensor], external: External | None) -> None:
        self.bound, self.external = bound, external

    def value(self, value: Scalar) -> Scalar:
        args = tuple(map(self.value, value.args))
        if value.op == "read" and value.data in self.bound:
            return self.bound[value.data].at(*args)
        return value._replace(args=args)

    def statements(self, statements: list[Statement]) -> list[Statement]:
        return [copy for statement in statements for copy in self._statement(statement)]

    def _statement(self, statement: Statement) -> list[Statement]:
        value, statements = self.value, self.statements
        match statement:
            case Assign(target, source):
                return [Assign(value(target), value(source))]
            case Loop(counter, start, stop, step, body):
                return [Loop(counter, value(start), value(stop), step, statements(body))]
            case Branch(condition, then, otherwise):
                return [Branch(value(condition), statements(then), statements(otherwise))]
            case Invoke(callee, arguments, result):
                given = {p.name: self._argument(a) for p, a in zip(callee.parameters, arguments)}
                return inlined(callee, given, result and value(result), self.external)
        return [statement]

    def _argument(self, argument: Variable | Scalar) -> Tensor:
        if isinstance(argument, Variable):
            return self.bound.get(argument) or Tensor.of(argument)
        return Tensor.of(self.value(argument))
