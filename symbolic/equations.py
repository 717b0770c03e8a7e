"""The structure of a model: its equations and names, without any value."""

import graphlib
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import sympy as sp

from .calculus import differentiate, substitute, symbol_names
from .names import listing, nearest
from .nesting import Extent, extent, refusing_recursion
from .support.errors import ModelError

_UNORDERED = (sp.Add, sp.Mul, sp.Min, sp.Max, sp.And, sp.Or)


@dataclass(frozen=True, eq=False)
class Equations:
    """What models that differ only in values share. Symbols are told apart by name alone."""

    rates: Mapping[str, sp.Expr]
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    definitions: Mapping[str, sp.Expr]
    outputs: tuple[str, ...]
    time: str | None
    symbols: Mapping[str, sp.Expr]  # as the user wrote them

    def __post_init__(self) -> None:
        declared: dict[str, str] = {}
        for role, names in self.roles.items():
            for name in names:
                if name in declared:
                    raise ModelError(
                        f"{name!r} is declared twice, as {declared[name]} and as {role}. "
                        "Give each variable its own name."
                    )
                declared[name] = role
        for owner, used in self.uses.items():
            for name in sorted(used - declared.keys()):
                close = nearest(name, declared)
                hint = f"Did you mean {close!r}?" if close else "Declare it as one of them."
                if name == "t" and self.time is None:
                    hint = "If it stands for time, pass time=t."
                if name.endswith("_dot") and name.removesuffix("_dot") in declared:
                    hint = "A velocity must be a state too, with its own rate."
                if owner.endswith("_ddot"):
                    hint = "The keys of states are the states themselves, not their derivatives."
                raise ModelError(
                    f"{name!r}, in the equation of {owner!r}, is not a state, an input, "
                    f"a parameter or time. {hint}"
                )
        _ = self.order

    @property
    def roles(self) -> dict[str, tuple[str, ...]]:
        return {
            "a state": self.states,
            "an input": self.inputs,
            "a parameter": self.parameters,
            "an output or definition": tuple(self.definitions),
            "time": (self.time,) if self.time else (),
        }

    @cached_property
    def states(self) -> tuple[str, ...]:
        return tuple(self.rates)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for names in self.roles.values() for name in names)

    @cached_property
    def uses(self) -> dict[str, set[str]]:
        """The names in the equation of each state and definition."""
        return {k: symbol_names(e) for k, e in {**self.rates, **self.definitions}.items()}

    @cached_property
    def order(self) -> tuple[str, ...]:
        """The definitions, each after those that it uses."""
        needs = {k: sorted(self.uses[k] & self.definitions.keys()) for k in self.definitions}
        try:
            return tuple(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            raise ModelError(
                f"algebraic loop: {' -> '.join(error.args[1])}. Each needs the one before it at "
                "the same instant. Break the loop with a state, such as a sensor or actuator lag."
            ) from None

    @cached_property
    def _extents(self) -> dict[str, Extent]:
        """The depth and size that each definition has when it is written out."""
        done: dict[str, Extent] = {}
        for name in self.order:
            done[name] = extent(self.definitions[name], done)
        return done

    @cached_property
    def expanded(self) -> dict[str, sp.Expr]:
        """Each definition that is within the limits, in states, inputs, parameters and time."""
        done: dict[str, sp.Expr] = {}
        for name in self.order:
            if not self._extents[name].excess:
                done[name] = substitute(self.definitions[name], done)
        return done

    def expand(self, expression: sp.Expr) -> sp.Expr:
        if excess := extent(expression, self._extents).excess:
            used = sorted(symbol_names(expression) & self.definitions.keys())
            raise ModelError(
                f"with {listing(map(repr, used))} written out, an expression {excess}. Simulation, "
                "equilibrium and export write nothing out, and an operating point has the "
                "Jacobians in numbers."
            )
        with refusing_recursion("the definitions, written out,"):
            return substitute(expression, self.expanded)

    def as_written(self, expression: sp.Expr) -> sp.Expr:
        return substitute(expression, self.symbols)

    @cached_property
    def jacobians(self) -> tuple[sp.ImmutableMatrix, ...]:
        rates = [self.expand(rate) for rate in self.rates.values()]
        outputs = [self.expand(sp.Symbol(name)) for name in self.outputs]
        with refusing_recursion("the Jacobians"):
            return tuple(
                self._jacobian(rows, columns)
                for rows in (rates, outputs)
                for columns in (self.states, self.inputs)
            )

    def _jacobian(self, rows: list[sp.Expr], columns: tuple[str, ...]) -> sp.ImmutableMatrix:
        cells = []
        for row in rows:
            used = symbol_names(row)
            cells += [self.as_written(differentiate(row, c)) if c in used else 0 for c in columns]
        return sp.ImmutableMatrix(len(rows), len(columns), cells)

    @cached_property
    def digests(self) -> dict[str, str]:
        """A hash of each equation that does not depend on sympy's order of terms."""

        @cache
        def digest(e: sp.Basic) -> str:
            if e.is_Symbol:
                return _hash("symbol", e.name)
            if not e.args:
                return _hash("number", repr(float(e)) if e.is_Float else str(e))
            parts = [digest(arg) for arg in e.args]
            return _hash(type(e).__name__, *(sorted(parts) if isinstance(e, _UNORDERED) else parts))

        return {k: digest(e) for k, e in {**self.rates, **self.definitions}.items()}

    @cached_property
    def fingerprint(self) -> str:
        return _hash(*self.roles.values(), self.outputs, self.digests)


@lru_cache(maxsize=256)
def renamed_equations(eq: Equations, changes: tuple[tuple[str, str], ...]) -> Equations:
    new = {name: name for name in eq.names} | dict(changes)
    if len(set(new.values())) < len(new):
        taken = [name for _, name in changes if list(new.values()).count(name) > 1]
        raise ModelError(f"two variables would both be named {taken[0]!r}.")
    symbols = {old: sp.Symbol(name) for old, name in changes}
    return Equations(
        {new[k]: substitute(e, symbols) for k, e in eq.rates.items()},
        tuple(new[k] for k in eq.inputs),
        tuple(new[k] for k in eq.parameters),
        {new[k]: substitute(e, symbols) for k, e in eq.definitions.items()},
        tuple(new[k] for k in eq.outputs),
        new[eq.time] if eq.time else None,
        {new[k]: symbols.get(k, eq.symbols[k]) for k in eq.names},
    )


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
