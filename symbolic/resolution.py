"""Resolving the parts of an equation whose meaning depends on the rest of the model."""

from collections.abc import Collection, Mapping

import sympy as sp
from sympy.core.function import AppliedUndef

from .calculus import differentiate, substitute, symbol_names
from .delay import Delay
from .lookup import Lookup
from .support.errors import ModelError

_UNRESOLVED = (sp.Derivative, sp.Subs, Lookup, Delay, AppliedUndef)


class Resolution:
    """Works out derivatives, makes the numbers of tables parameters, and takes time out of delays.

    ``tables`` gathers the values of those parameters.
    """

    def __init__(
        self,
        definitions: Mapping[str, sp.Expr],
        variables: Collection[str],
        parameters: Collection[str],
        time: str | None,
    ) -> None:
        self.definitions, self.variables = definitions, variables
        self.parameters, self.time = parameters, time
        self.tables: dict[str, float] = {}
        self.has_delay = False
        self._matrices: dict[tuple, str] = {}  # the name that each table of numbers was given
        self._expanding: list[str] = []

    def of_all(self, sides: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
        return {name: self.of(side, name) for name, side in sides.items()}

    def of(self, e: sp.Basic, owner: str) -> sp.Basic:
        """Return an expression from the equation of ``owner``, resolved from the inside out."""
        if not e.has(*_UNRESOLVED):
            return e
        args = [self.of(argument, owner) for argument in e.args]
        if isinstance(e, sp.Derivative):
            return self._derivative(e, args[0], owner)
        if isinstance(e, sp.Subs):
            return substitute(args[0], {k.name: value for k, value in zip(args[1], args[2])})
        if isinstance(e, AppliedUndef) and e.name in self.variables and len(args) == 1:
            raise ModelError(
                f"the equation of {owner!r} holds {e}. For the value of {e.name} some time ago, "
                f"write sl.delay({e.name}, dead_time)."
            )
        e = e.func(*args)
        if isinstance(e, Lookup) and all(entry.is_number for entry in e.entries):
            return self._table(e, owner)
        if isinstance(e, Delay):
            self.has_delay = True
            return self._without_time(e)
        return e

    def _expanded(self, e: sp.Expr, through: str) -> sp.Expr:
        """Write out the definitions in which the variable ``through`` stands."""
        written = {}
        for name in sorted(symbol_names(e) & self.definitions.keys() - {through}):
            if name in self._expanding:  # a loop, which is judged when all is resolved
                continue
            self._expanding.append(name)
            side = self._expanded(self.of(self.definitions[name], name), through)
            self._expanding.pop()
            if through in symbol_names(side):
                written[name] = side
        return substitute(e, written)

    def _derivative(self, e: sp.Derivative, result: sp.Expr, owner: str) -> sp.Expr:
        if result.has(AppliedUndef):
            return e  # of an unknown function, which is refused where code is made
        for variable in e.variables:
            result = self._expanded(result, variable.name)
            moving = symbol_names(result) - {*self.parameters, *self.tables, self.time}
            if result.has(Delay) or (variable.name == self.time and moving):
                raise ModelError(
                    f"the equation of {owner!r} holds {e}, which is not the derivative of a known "
                    "expression. For the rate of a state, name its right side as a definition."
                )
            if variable.name not in {*self.variables, *symbol_names(result), self.time}:
                raise ModelError(
                    f"the equation of {owner!r} holds {e}, but {variable.name!r} is no variable of "
                    "the model. For the rate of a state, name its right side as a definition."
                )
            result = differentiate(result, variable.name)
        return result

    def _table(self, table: Lookup, owner: str) -> Lookup:
        content = table.args[1:3], table.label
        if content not in self._matrices:
            taken = {name.partition("[")[0] for name in (*self.variables, *self.tables)}
            if table.label in taken:
                raise ModelError(f"a table and something else are both named {table.label!r}.")
            name, count = table.label or f"{owner}_table", 1
            while name in taken:
                count += 1
                name = f"{owner}_table_{count}"
            self._matrices[content] = name
        table, values = table.as_parameters(self._matrices[content])
        self.tables |= values
        return table

    def _without_time(self, delay: Delay) -> sp.Expr:
        """Write ``delay(f(t, x), T)`` as ``f(t - T, delay(x, T))``, whose past is constant."""
        if self.time is None:
            return delay
        source = self._expanded(delay.source, self.time)
        if self.time not in symbol_names(source):
            return delay
        past = {
            part: part - delay.length
            if part.is_Symbol and part.name == self.time
            else Delay(part, delay.length)
            for part in source.atoms(sp.Symbol, Delay)
        }
        return source.xreplace(past)
