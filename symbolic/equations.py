"""The structure of a model: its equations and names, without any value."""

import graphlib
import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import sympy as sp

from .calculus import differentiate, substitute, symbol_names
from .names import listing, nearest
from .nesting import Extent, extent, refusing_recursion
from .support.errors import ModelError

# Results kept by each cache of renamed, joined or wired equations. A repeated call then returns the
# same Equations, with all that was derived from them. The bound keeps a long session's memory flat.
CACHE_SIZE = 256

_COMMUTATIVE = (sp.Add, sp.Mul, sp.Min, sp.Max, sp.And, sp.Or)
_HASH_DIGITS = 24  # 96 bits. Exported folders store these hashes, so they must never change.


@dataclass(frozen=True, eq=False)
class Equations:
    """What models that differ only in values share.

    Symbols are told apart by name alone. Instances compare and hash by identity, which makes them
    cheap keys for the caches of derived and compiled code.
    """

    rates: Mapping[str, sp.Expr]  # by state
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    definitions: Mapping[str, sp.Expr]  # with the outputs that have an expression of their own
    outputs: tuple[str, ...]
    time: str | None
    symbols: Mapping[str, sp.Expr]  # as the user wrote them, such as q(t) or a positive Symbol

    def __post_init__(self) -> None:
        self._require_unique_names()
        self._require_declared_names()
        _ = self.order  # raises if there is an algebraic loop

    # Names, and which equation uses which.

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        return tuple(self.rates)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The states, inputs, parameters, definitions and time, in that order."""
        return tuple(name for names in self._names_by_kind().values() for name in names)

    @cached_property
    def uses(self) -> dict[str, set[str]]:
        """The names in the equation of each state and definition."""
        return {name: symbol_names(side) for name, side in self._right_sides().items()}

    @cached_property
    def order(self) -> tuple[str, ...]:
        """The definitions in topological order: each after those that it uses."""
        defined = self.definitions.keys()
        needs = {name: sorted(self.uses[name] & defined) for name in defined}
        try:
            return tuple(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1]
            raise ModelError(
                f"algebraic loop: {' -> '.join(cycle)}. Each needs the one before it at "
                "the same instant. Break the loop with a state, such as a sensor or actuator lag."
            ) from None

    def _names_by_kind(self) -> dict[str, tuple[str, ...]]:
        """Return the names of each kind of variable. The keys are worded for messages."""
        return {
            "a state": self.states,
            "an input": self.inputs,
            "a parameter": self.parameters,
            "an output or definition": tuple(self.definitions),
            "time": (self.time,) if self.time else (),
        }

    def _right_sides(self) -> dict[str, sp.Expr]:
        return {**self.rates, **self.definitions}

    def _require_unique_names(self) -> None:
        kinds: dict[str, str] = {}
        for kind, names in self._names_by_kind().items():
            for name in names:
                if name in kinds:
                    raise ModelError(
                        f"{name!r} is declared twice, as {kinds[name]} and as {kind}. "
                        "Give each variable its own name."
                    )
                kinds[name] = kind

    def _require_declared_names(self) -> None:
        declared = set(self.names)
        for owner, used in self.uses.items():
            if not used <= declared:
                name = min(used - declared)
                raise ModelError(
                    f"{name!r}, in the equation of {owner!r}, is not a state, an input, "
                    f"a parameter or time. {self._hint_for_undeclared(name, owner)}"
                )

    def _hint_for_undeclared(self, name: str, owner: str) -> str:
        if owner.endswith("_ddot"):
            return "The keys of states are the states themselves, not their derivatives."
        if name.endswith("_dot") and name.removesuffix("_dot") in self.names:
            return "A velocity must be a state too, with its own rate."
        if name == "t" and self.time is None:
            return "If it stands for time, pass time=t."
        close = nearest(name, self.names)
        return f"Did you mean {close!r}?" if close else "Declare it as one of them."

    # Writing the definitions out.

    def expand(self, expression: sp.Expr) -> sp.Expr:
        """Return an expression with every definition written out, unless it would be too large."""
        excess = extent(expression, self._extents).excess
        if excess:
            used = sorted(symbol_names(expression) & self.definitions.keys())
            raise ModelError(
                f"with {listing(map(repr, used))} written out, an expression {excess}. Simulation, "
                "equilibrium and export write nothing out, and an operating point has the "
                "Jacobians in numbers."
            )
        with refusing_recursion("the definitions, written out,"):
            return substitute(expression, self._expanded)

    def as_written(self, expression: sp.Expr) -> sp.Expr:
        """Return an expression in the user's own symbols."""
        return substitute(expression, self.symbols)

    @cached_property
    def _extents(self) -> dict[str, Extent]:
        """The depth and size that each definition has when it is written out."""
        extents: dict[str, Extent] = {}
        for name in self.order:
            extents[name] = extent(self.definitions[name], extents)
        return extents

    @cached_property
    def _expanded(self) -> dict[str, sp.Expr]:
        """Each definition that is within the limits, in states, inputs, parameters and time."""
        expanded: dict[str, sp.Expr] = {}
        for name in self.order:
            if not self._extents[name].excess:
                expanded[name] = substitute(self.definitions[name], expanded)
        return expanded

    # Derivatives.

    @cached_property
    def jacobians(self) -> tuple[sp.ImmutableMatrix, ...]:
        """``A, B, C, D`` in the user's own symbols."""
        rates = [self.expand(rate) for rate in self.rates.values()]
        outputs = [self.expand(sp.Symbol(name)) for name in self.outputs]
        with refusing_recursion("the Jacobians"):
            A = self._jacobian(rates, self.states)
            B = self._jacobian(rates, self.inputs)
            C = self._jacobian(outputs, self.states)
            D = self._jacobian(outputs, self.inputs)
        return A, B, C, D

    def _jacobian(self, rows: list[sp.Expr], variables: Collection[str]) -> sp.ImmutableMatrix:
        entries = []
        for row in rows:
            used = symbol_names(row)
            for name in variables:
                entries.append(self.as_written(differentiate(row, name)) if name in used else 0)
        return sp.ImmutableMatrix(len(rows), len(variables), entries)

    # Hashes, by which stored files recognise a model.

    @cached_property
    def digests(self) -> dict[str, str]:
        """A hash of each equation that does not depend on sympy's order of terms."""

        @cache
        def digest(node: sp.Basic) -> str:
            if node.is_Symbol:
                return _hash("symbol", node.name)
            if not node.args:
                return _hash("number", repr(float(node)) if node.is_Float else str(node))
            parts = [digest(arg) for arg in node.args]
            if isinstance(node, _COMMUTATIVE):
                parts.sort()
            return _hash(type(node).__name__, *parts)

        return {name: digest(side) for name, side in self._right_sides().items()}

    @cached_property
    def fingerprint(self) -> str:
        """One hash of all the names, in their order, and all the equations."""
        return _hash(*self._names_by_kind().values(), self.outputs, self.digests)


@lru_cache(maxsize=CACHE_SIZE)
def renamed_equations(equations: Equations, changes: tuple[tuple[str, str], ...]) -> Equations:
    """Return the equations with each ``(old, new)`` name changed, all at once."""
    new_names = {name: name for name in equations.names} | dict(changes)
    all_new = list(new_names.values())
    if len(set(all_new)) < len(all_new):
        repeated = next(new for _, new in changes if all_new.count(new) > 1)
        raise ModelError(f"two variables would both be named {repeated!r}.")
    new_symbols = {old: sp.Symbol(new) for old, new in changes}

    def rename(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(new_names[name] for name in names)

    def rewrite(sides: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
        return {new_names[name]: substitute(side, new_symbols) for name, side in sides.items()}

    symbols = {**equations.symbols, **new_symbols}
    return Equations(
        rates=rewrite(equations.rates),
        inputs=rename(equations.inputs),
        parameters=rename(equations.parameters),
        definitions=rewrite(equations.definitions),
        outputs=rename(equations.outputs),
        time=new_names[equations.time] if equations.time else None,
        symbols={new_names[name]: symbols[name] for name in equations.names},
    )


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_HASH_DIGITS]
