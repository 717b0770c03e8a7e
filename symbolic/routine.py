"""Calls of routines: work with loops, such as a Kalman filter's, within a model's equations.

A routine maps one flat vector to another. Its source is a template in ``codegen/routines/``, in C
and in NumPy, which simulation and exported code share.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import sympy as sp

from .support.errors import ModelError

if TYPE_CHECKING:
    from .equations import Equations

_DIGEST_DIGITS = 8  # tells apart the routines of one model


@dataclass(frozen=True, eq=False)
class Function:
    """Expressions of a model that a routine evaluates, with their Jacobian.

    It takes the ``variables``. It gives the ``rows``, and then row by row their derivatives in the
    first ``directions`` of the variables.
    """

    equations: "Equations"
    rows: tuple[sp.Expr, ...]
    variables: tuple[str, ...]
    directions: int


@dataclass(frozen=True, eq=False)
class Routine:
    """A template with its sizes. Derivatives pass from the first arguments to the first results."""

    template: str
    sizes: dict[str, int]
    groups: dict[str, int]  # of the arguments, in order, with their lengths
    results: int
    smooth_arguments: int
    smooth_results: int
    operations: int  # roughly, without those of the function
    evaluations: int  # of the function
    function: Function
    shared: tuple[str, ...] = ()  # the templates of what it calls

    @cached_property
    def name(self) -> str:
        """An identifier that changes with all that its code depends on."""
        function = self.function
        parts = (self.sizes, self.groups, function.equations.fingerprint, function.variables)
        digest = hashlib.sha256(repr((*parts, str(function.rows))).encode()).hexdigest()
        return f"{self.template}_{digest[:_DIGEST_DIGITS]}"

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each group lies among the arguments."""
        ends = accumulate(self.groups.values())
        return {
            name: slice(end - size, end) for (name, size), end in zip(self.groups.items(), ends)
        }

    def call(self, **groups: list[sp.Expr]) -> list[sp.Expr]:
        """Return an expression for each result."""
        assert {name: len(group) for name, group in groups.items()} == self.groups
        arguments = _Arguments(*(each for name in self.groups for each in groups[name]))
        return [Call(_Callee(self), i, arguments) for i in range(self.results)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Routine) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)


class _Callee(sp.Atom):
    """A routine as a leaf of an expression."""

    def __init__(self, routine: Routine) -> None:
        self.routine = routine

    def __new__(cls, _: Routine) -> Any:
        return super().__new__(cls)

    def __getnewargs__(self) -> tuple[Routine]:
        return (self.routine,)

    def __getstate__(self) -> dict[str, Routine]:
        return {"routine": self.routine}

    def _hashable_content(self) -> tuple[str]:
        return (self.routine.name,)

    def _sympystr(self, _: Any) -> str:
        return self.routine.name


class _Arguments(sp.Tuple):
    """All results share these, so their symbols are looked for once."""

    @cached_property
    def free_symbols(self) -> set[sp.Basic]:
        return set().union(*(each.free_symbols for each in self.args))

    def fdiff(self, _: int) -> sp.Expr:
        """The chain rule ends here."""
        raise ModelError("an extended Kalman filter has no symbolic derivative. Use margins.")


class Call(sp.Function):
    """One result of a routine."""

    is_commutative = True

    @property
    def routine(self) -> Routine:
        routine: Routine = self.args[0].routine
        return routine

    @property
    def index(self) -> int:
        return int(self.args[1])

    @property
    def arguments(self) -> sp.Tuple:
        return self.args[2]

    def _eval_evalf(self, precision: int) -> None:
        return None  # sympy would look for a function of this name in mpmath

    def _sympystr(self, _: Any) -> str:
        return f"{self.routine.template}(...)[{self.index}]"

    def _latex(self, _: Any, exp: str | None = None) -> str:
        name = self.routine.template.replace("_", r"\_")
        return rf"\mathrm{{{name}}}(\ldots)_{{{self.index}}}" + (f"^{{{exp}}}" if exp else "")
