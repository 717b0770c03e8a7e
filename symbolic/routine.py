"""Calls of routines: work with loops, such as a Kalman filter's, within a model's equations.

A routine maps groups of numbers to one flat vector. Its source is in ``codegen/routines/``, and
simulation and exported code share it.
"""

import hashlib
import math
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
    """An algorithm with its sizes. Only the first arguments and results have derivatives."""

    algorithm: str
    sizes: dict[str, Any]
    groups: dict[str, tuple[int, ...]]  # of the arguments, in order, with their shapes
    results: int
    smooth_arguments: int
    smooth_results: int
    operations: int  # roughly, without those of the function
    function: Function | None = None
    evaluations: int = 0  # of the function
    status: int | None = None  # of a search: the result that is zero if it succeeds

    @cached_property
    def name(self) -> str:
        """An identifier that changes with all that its code depends on."""
        parts: tuple = (self.sizes, self.groups)
        if function := self.function:
            parts += (function.equations.fingerprint, function.variables, str(function.rows))
        digest = hashlib.sha256(repr(parts).encode()).hexdigest()
        return f"{self.algorithm}_{digest[:_DIGEST_DIGITS]}"

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each group lies among the arguments. A matrix lies row by row."""
        sizes = [math.prod(shape) for shape in self.groups.values()]
        return {
            name: slice(end - size, end)
            for name, size, end in zip(self.groups, sizes, accumulate(sizes))
        }

    def call(self, **groups: list[sp.Expr]) -> list[sp.Expr]:
        """Return an expression for each result."""
        assert all(len(groups[name]) == math.prod(shape) for name, shape in self.groups.items())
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
        raise ModelError(
            "an extended Kalman filter or an MPC has no symbolic derivative. Use margins."
        )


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
        return f"{self.routine.algorithm}(...)[{self.index}]"

    def _latex(self, _: Any, exp: str | None = None) -> str:
        name = self.routine.algorithm.replace("_", r"\_")
        return rf"\mathrm{{{name}}}(\ldots)_{{{self.index}}}" + (f"^{{{exp}}}" if exp else "")
