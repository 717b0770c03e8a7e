"""Biology as a Petersen (Gujer) matrix, checked for what each process must conserve."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import NamedTuple

import sympy as sp

from ..calculus import substitute, symbol_names
from ..names import Name, Named, Values, names_of, numbers, pairs, resolve
from ..plain import plain
from ..support.display import Block, Math, Result, Table
from ..support.errors import ModelError

# The imbalance that passes as rounding, as a share of the sum of the terms' sizes. Published
# constants have three digits: 2.86 for 40/14 stays within it.
_ROUNDING = 1e-3
# A balance is tried at a second set of values too: each is scaled by one of these in turn, so that
# equal values part. A value of zero would hide its terms, so it is replaced first.
_TRIAL_FACTORS = tuple(0.7 + 0.05 * step for step in range(5))
_TRIAL_FOR_ZERO = 0.1

Row = Mapping[str, sp.Expr]  # of the stoichiometry or the composition, by component


class Process(NamedTuple):
    """One row of the Petersen matrix."""

    rate: sp.Expr
    stoichiometry: Row


class Reactions(Result):
    """Components, and the processes that turn them into each other: a Petersen (Gujer) matrix.

    Component ``i`` is made at the rate ``Σ_j ν_ji ρ_j``, where process ``j`` has the rate ``ρ_j``
    and the coefficients ``ν_ji``. The process conserves a quantity if ``Σ_i ν_ji c_i = 0``, where
    ``c_i`` is the amount of that quantity in a unit of component ``i``. This is checked
    symbolically. An imbalance within a thousandth of the terms is accepted as rounding.

    Parameters
    ----------
    components : dict
        Each with a typical concentration, at which a Flowsheet's tanks start.
    processes : dict
        By name: ``(rate, {component: coefficient})``, in the components and the parameters.
    parameters : dict, optional
        Each kinetic or stoichiometric parameter with its value.
    composition : dict, optional
        By conserved quantity, such as ``"COD"``: ``{component: amount in a unit of it}``.
    untracked : list, optional
        What processes make or use but the model leaves out, such as nitrogen gas. It counts in
        the balances only.
    particulates : list, optional
        The components that settle. A Flowsheet's settler needs them.
    solids : Expr, optional
        The total suspended solids, in the components. A Flowsheet's settler needs it.
    oxygen : Symbol or str, optional
        The component that aeration adds. A Flowsheet's aerated tank needs it.
    units : dict, optional
        A unit by component or parameter, and ``"t"`` for time. A Flowsheet's model checks them.
    name : str
        The name in displays.

    Attributes
    ----------
    components, parameters : mapping
        The values by name.
    processes : mapping
        By name, each with its ``rate`` and its ``stoichiometry``.
    balances : dict
        By ``(process, quantity)``: what the process makes of the quantity per unit of its rate.
        It is exactly zero, or else within the rounding.
    particulates, solids, oxygen, units, name
        As declared, with variables by name.

    Raises
    ------
    ModelError
        If a process does not conserve a quantity, or a name is not declared.

    References
    ----------
    M. Henze, W. Gujer, T. Mino and M. van Loosdrecht, *Activated Sludge Models ASM1, ASM2, ASM2d
    and ASM3*, IWA Publishing, 2000.

    Examples
    --------
    Biomass X grows on substrate S, and uses oxygen O for what it does not keep:

    >>> import sympy as sp
    >>> import symloop as sl
    >>> S, X, O, Y, mu = sp.symbols("S X O Y mu")
    >>> biology = sl.Reactions(
    ...     components={S: 50, X: 1000, O: 2},
    ...     processes={"growth": (mu * S * X, {S: -1 / Y, X: 1, O: 1 - 1 / Y})},
    ...     parameters={mu: 0.01, Y: 0.67},
    ...     composition={"COD": {S: 1, X: 1, O: -1}},
    ... )
    >>> biology.stoichiometry
    Matrix([[-1/Y, 1, 1 - 1/Y]])
    >>> biology.balances
    {('growth', 'COD'): 0}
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
        self.components = Named(numbers(components, known=None, what="component"), "component")
        self.parameters = Named(numbers(parameters, known=None, what="parameter"), "parameter")
        self._variables = (*self.components, *self.parameters)  # what an expression may use
        self._species = (*self.components, *names_of(untracked))  # what a row may have

        self.particulates = [self._component(variable) for variable in names_of(particulates)]
        self.oxygen = None if oxygen is None else self._component(oxygen)
        self.solids = None if solids is None else self._parse_expression(solids, "the solids")
        self.units = {
            resolve(variable, (*self._variables, "t"), "variable"): unit
            for variable, unit in pairs(units, "units")
        }

        parsed = {
            str(label): self._parse_process(label, process)
            for label, process in pairs(processes, "processes")
        }
        self.processes = Named(parsed, "process")
        self._composition = {
            quantity: self._parse_row(row, f"the {quantity} content")
            for quantity, row in pairs(composition, "composition")
        }
        self.balances = {
            (label, quantity): _exact_balance(process.stoichiometry, content)
            for label, process in self.processes.items()
            for quantity, content in self._composition.items()
        }
        self._require_conservation()

    @property
    def stoichiometry(self) -> sp.ImmutableMatrix:
        """The coefficients, with a row for each process and a column for each component."""
        rows = [process.stoichiometry for process in self.processes.values()]
        return sp.ImmutableMatrix([[row.get(name, 0) for name in self.components] for row in rows])

    def _component(self, variable: Name) -> str:
        return resolve(variable, self.components, "component")

    def _parse_process(self, label: str, process: object) -> Process:
        if not isinstance(process, tuple | list) or len(process) != 2:
            raise ModelError(f"give the process {label!r} as (rate, {{component: coefficient}}).")
        rate, coefficients = process
        where = f"the process {label!r}"
        return Process(
            rate=self._parse_expression(rate, where),
            stoichiometry=self._parse_row(coefficients, where),
        )

    def _parse_row(self, row: Values, where: str) -> Row:
        return {
            resolve(variable, self._species, "component"): self._parse_expression(value, where)
            for variable, value in pairs(row, where)
        }

    def _parse_expression(self, expression: sp.Expr, where: str) -> sp.Expr:
        """Check its names, and drop its symbols' assumptions so that like terms cancel."""
        expression = plain(expression, where)
        names = symbol_names(expression)
        for name in sorted(names):
            resolve(name, self._variables, f"component or parameter, in {where},")
        return substitute(expression, {name: sp.Symbol(name) for name in names})

    def _require_conservation(self) -> None:
        faults = [
            f"{label!r} does not conserve {quantity}: it makes {balance} per unit of its rate"
            for (label, quantity), balance in self.balances.items()
            if balance != 0 and not self._is_rounding(label, quantity)
        ]
        if faults:
            raise ModelError(
                f"the process {'; the process '.join(faults)}. Check the coefficients, or name "
                "what leaves the model, such as nitrogen gas, in untracked."
            )

    def _is_rounding(self, label: str, quantity: str) -> bool:
        """Whether the imbalance is small at two sets of values, so no chance value hides it."""
        nominal = {**self.components, **self.parameters}
        trial = {
            name: (value or _TRIAL_FOR_ZERO) * factor
            for (name, value), factor in zip(nominal.items(), cycle(_TRIAL_FACTORS))
        }
        stoichiometry = self.processes.by_name[label].stoichiometry
        terms = _balance_terms(stoichiometry, self._composition[quantity])
        for values in (nominal, trial):
            floats = {name: sp.Float(value) for name, value in values.items()}
            amounts = [complex(substitute(term, floats)) for term in terms]
            if not abs(sum(amounts)) <= _ROUNDING * sum(map(abs, amounts)):  # NaN fails too
                return False
        return True

    def __blocks__(self) -> list[Block]:
        rows = []
        for label in self.processes:
            balances = [self.balances[label, quantity] for quantity in self._composition]
            verdicts = ["exact" if balance == 0 else "to rounding" for balance in balances]
            rows.append([label, *verdicts])
        rates = [
            (sp.Symbol(f"rho_{number}"), process.rate)
            for number, process in enumerate(self.processes.values(), start=1)
        ]
        title = f"{self.name}: {len(self.components)} components; what each process conserves"
        return [Table(title, ["process", *self._composition], rows), Math("Rates", rates)]


def _balance_terms(stoichiometry: Row, content: Row) -> list[sp.Expr]:
    """Return how much of a quantity a process makes in each component."""
    return [nu * content[name] for name, nu in stoichiometry.items() if name in content]


def _exact_balance(stoichiometry: Row, content: Row) -> sp.Expr:
    terms = _balance_terms(_in_fractions(stoichiometry), _in_fractions(content))
    return sp.factor(sp.Add(*terms))


def _in_fractions(row: Row) -> Row:
    """Return the row with each decimal as a fraction, so that 0.1 + 0.2 - 0.3 is exactly zero."""
    exact = {}
    for name, entry in row.items():
        fractions = {x: sp.nsimplify(x, rational=True) for x in entry.atoms(sp.Float)}
        exact[name] = entry.xreplace(fractions)
    return exact
