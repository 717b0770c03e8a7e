"""Biology as a Petersen (Gujer) matrix, checked for what each process must conserve."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import sympy as sp

from ..calculus import substitute, symbol_names
from ..declaration import plain
from ..names import Name, Named, Values, name_of, names_of, numbers, pairs, resolve
from ..support.display import Block, Math, Result, Table
from ..support.errors import ModelError

_ROUNDING = 1e-3  # of the sum of the terms; 2.86 for 40/14 stays within it


class Process(NamedTuple):
    rate: sp.Expr
    stoichiometry: Mapping[str, sp.Expr]


class Reactions(Result):
    """Components, and the processes that turn them into each other.

    Parameters
    ----------
    components
        Each with a typical concentration, at which tanks start.
    processes
        By name: ``(rate, {component: coefficient})``.
    composition
        By conserved quantity, such as ``"COD"``: its amount in a unit of each component.
    untracked
        What processes make or use but the model leaves out, such as nitrogen gas. It counts in
        the balances only.
    particulates, solids, oxygen
        For a Flowsheet: the components that settle, the suspended solids as an expression, and
        the component that aeration adds.

    Raises
    ------
    ModelError
        If a process does not conserve a quantity. ``balances`` holds what is left of each, which
        is exactly zero, or else within the rounding of three-digit constants.
    """

    def __init__(
        self,
        components: Values,
        processes: Mapping[str, tuple[sp.Expr, Values]],
        parameters: Values | None = None,
        composition: Mapping[str, Values] | None = None,
        *,
        untracked: Iterable[Name] = (),
        particulates: Iterable[Name] = (),
        solids: sp.Expr | None = None,
        oxygen: Name | None = None,
        units: Mapping[Name, str] | None = None,
        name: str = "reactions",
    ) -> None:
        self.name = name
        self.components = Named(numbers(components, None, "component"), "component")
        self.parameters = Named(numbers(parameters, None, "parameter"), "parameter")
        self._species = (*self.components, *names_of(untracked))
        self.particulates = [
            resolve(k, self.components, "component") for k in names_of(particulates)
        ]
        self.oxygen = None if oxygen is None else resolve(oxygen, self.components, "component")
        self.solids = None if solids is None else self._checked(solids, "the solids")
        known = (*self.components, *self.parameters, "t")
        self.units = {resolve(k, known, "variable"): unit for k, unit in pairs(units, "units")}
        found = {}
        for label, process in pairs(processes, "processes"):
            if not isinstance(process, tuple | list) or len(process) != 2:
                raise ModelError(
                    f"give the process {label!r} as (rate, {{component: coefficient}})."
                )
            where = f"the process {label!r}"
            found[str(label)] = Process(
                self._checked(process[0], where), self._row(process[1], where)
            )
        self.processes = Named(found, "process")
        contents = {
            k: self._row(row, f"the {k} content") for k, row in pairs(composition, "composition")
        }
        self.balances = {
            (label, quantity): self._balance(process, content)
            for label, process in found.items()
            for quantity, content in contents.items()
        }
        self._quantities = list(contents)
        faults = [
            f"{label!r} does not conserve {quantity}: it makes {left} per unit of its rate"
            for (label, quantity), left in self.balances.items()
            if left != 0 and not self._rounded(found[label], contents[quantity])
        ]
        if faults:
            raise ModelError(
                f"the process {'; the process '.join(faults)}. Check the coefficients, or name "
                "what leaves the model, such as nitrogen gas, in untracked."
            )

    def _checked(self, expression: sp.Expr, where: str) -> sp.Expr:
        expression = plain(expression, where)
        names = symbol_names(expression)
        for name in sorted(names):
            resolve(
                name, (*self.components, *self.parameters), f"component or parameter, in {where},"
            )
        return substitute(expression, {name: sp.Symbol(name) for name in names})

    def _row(self, row: Values, where: str) -> dict[str, sp.Expr]:
        items = pairs(row, where)
        return {
            resolve(name_of(k), self._species, "component"): self._checked(v, where)
            for k, v in items
        }

    @staticmethod
    def _terms(process: Process, content: Mapping[str, sp.Expr]) -> list[sp.Expr]:
        return [v * content[k] for k, v in process.stoichiometry.items() if k in content]

    def _balance(self, process: Process, content: Mapping[str, sp.Expr]) -> sp.Expr:
        exact = Process(process.rate, {k: _exact(v) for k, v in process.stoichiometry.items()})
        return sp.factor(sp.Add(*self._terms(exact, {k: _exact(v) for k, v in content.items()})))

    def _rounded(self, process: Process, content: Mapping[str, sp.Expr]) -> bool:
        """Whether the imbalance is small here and elsewhere, so that no chance value hides it."""
        values = {**self.components, **self.parameters}
        elsewhere = {
            k: (v or 0.1) * (0.7 + 0.05 * (i % 5)) for i, (k, v) in enumerate(values.items())
        }
        for at in (values, elsewhere):
            given = {name: sp.Float(value) for name, value in at.items()}
            terms = [complex(substitute(term, given)) for term in self._terms(process, content)]
            if not abs(sum(terms)) <= _ROUNDING * sum(map(abs, terms)):
                return False
        return True

    @property
    def stoichiometry(self) -> sp.ImmutableMatrix:
        """A row for each process, and a column for each component."""
        rows = (process.stoichiometry for process in self.processes.values())
        return sp.ImmutableMatrix([[row.get(k, 0) for k in self.components] for row in rows])

    def __blocks__(self) -> list[Block]:
        rows = [
            [
                label,
                *(
                    "exact" if self.balances[label, k] == 0 else "to rounding"
                    for k in self._quantities
                ),
            ]
            for label in self.processes
        ]
        rates = [(sp.Symbol(f"rho_{i + 1}"), p.rate) for i, p in enumerate(self.processes.values())]
        title = f"{self.name}: {len(self.components)} components; what each process conserves"
        return [Table(title, ["process", *self._quantities], rows), Math("Rates", rates)]


def _exact(expression: sp.Expr) -> sp.Expr:
    return expression.xreplace(
        {f: sp.nsimplify(f, rational=True) for f in expression.atoms(sp.Float)}
    )
