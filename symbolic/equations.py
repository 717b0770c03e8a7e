"""The structure of a model: its equations and names, without any value."""

import graphlib
import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache

import sympy as sp

from .calculus import differentiate, substitute, symbol_names
from .delay import Delay, delays_in, present_names, without_delays
from .events import Rule
from .names import listing, nearest
from .nesting import Extent, extent, make_room_for, refusing_recursion
from .structure import require_index_one
from .support.errors import ModelError

# Results kept by each cache of renamed, joined or wired equations. A repeated call then returns the
# same Equations, with all that was derived from them. The bound keeps a long session's memory flat.
CACHE_SIZE = 256

# The keys of Equations.features, worded for messages.
DEAD_TIME = "dead time"
EVENTS = "events"
ALGEBRAIC = "algebraic equations"
SAMPLE_TIMES = "several sample times"

_COMMUTATIVE = (sp.Add, sp.Mul, sp.Min, sp.Max, sp.And, sp.Or)
_HASH_DIGITS = 24  # 96 bits. Exported folders store these hashes, so they must never change.


@dataclass(frozen=True, eq=False)
class Equations:
    """What models that differ only in values share.

    Every state has a rate that is zero at rest. That of an ``algebraic`` unknown is its residual,
    and that of a state in ``updates`` is its change in a sample, divided by dt.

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
    algebraic: tuple[str, ...] = ()
    updates: Mapping[str, sp.Expr] = field(default_factory=dict)  # next values, assigned exactly
    events: tuple[Rule, ...] = ()
    counters: Mapping[str, int] = field(default_factory=dict)  # of samples, with their periods

    def __post_init__(self) -> None:
        self._require_unique_names()
        self._require_declared_names()
        _ = self.order  # raises if there is an algebraic loop
        self._require_constant_delays()
        if self.algebraic:
            require_index_one(self.algebraic, self.rates, self.present)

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
                "the same instant. Break the loop with a state, such as a sensor or actuator lag, "
                "or have it solved by declaring one of them in algebraic."
            ) from None

    @cached_property
    def present(self) -> dict[str, set[str]]:
        """The variables that each equation needs at the same instant, through any definitions."""
        found: dict[str, set[str]] = {}
        sides = self._right_sides()
        for name in (*self.order, *self.rates):
            used = present_names(sides[name]) if self.delays else self.uses[name]
            found[name] = used.union(*(found[k] for k in used if k in self.definitions))
        return found

    def behind(self, names: Collection[str]) -> set[str]:
        """Return these names, and all that the definitions among them use, however indirectly."""
        found = set(names)
        for name in reversed(self.order):
            if name in found:
                found |= self.uses[name]
        return found

    def upstream(self, names: Collection[str]) -> set[str]:
        """Return these names, and all that they depend on through definitions and states."""
        found: set[str] = set()
        pending = set(names)
        while pending:
            found |= pending
            pending = {used for name in pending for used in self.uses.get(name, ())} - found
        return found

    @cached_property
    def delays(self) -> tuple[Delay, ...]:
        """Each delay in the equations and events."""
        in_events = (e for event in self.events for e in event.expressions)
        return delays_in((*self._right_sides().values(), *in_events))

    @cached_property
    def in_dead_times(self) -> set[str]:
        """The parameters that the length of some delay is made of."""
        used = self.behind([name for delay in self.delays for name in symbol_names(delay.length)])
        return used.intersection(self.parameters)

    @cached_property
    def modes(self) -> tuple[str, ...]:
        """The states that only events change."""
        reset = {name for event in self.events for name in event.then}
        return tuple(name for name, rate in self.rates.items() if name in reset and rate.is_zero)

    @cached_property
    def features(self) -> dict[str, str]:
        """What an ordinary differential equation lacks: an example of each, by its name."""
        found = {
            DEAD_TIME: map(str, self.delays),
            EVENTS: (event.label for event in self.events),
            ALGEBRAIC: self.algebraic,
            SAMPLE_TIMES: self.counters,
        }
        return {feature: first for feature, of in found.items() if (first := next(iter(of), ""))}

    def refuse(self, what: str, *features: str, advice: str = "") -> None:
        """Raise a ModelError if ``what`` is asked of equations that have one of these features."""
        for feature in features:
            if feature in self.features:
                message = f"{what} is not possible with {feature} ({self.features[feature]})."
                raise ModelError(f"{message} {advice}".strip())

    @cached_property
    def at_rest(self) -> "Equations":
        """The equations of an equilibrium: without delays and events, and at one sample time."""
        if not (self.delays or self.events or self.counters):
            return self
        # Every part then acts at every sample: each test of a counter holds.
        zeros = dict.fromkeys(self.counters, sp.S.Zero)

        def is_count(e: sp.Basic) -> bool:
            return isinstance(e, sp.Eq) and e.lhs.is_Symbol and e.lhs.name in zeros

        def rewrite(sides: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
            return {
                name: without_delays(side).replace(is_count, lambda _: sp.true)
                for name, side in sides.items()
            }

        return replace(
            self,
            rates=rewrite(self.rates) | {name: -sp.Symbol(name) for name in self.counters},
            definitions=rewrite(self.definitions),
            updates=rewrite(self.updates) | zeros,
            events=(),
            counters={},
        )

    def _require_constant_delays(self) -> None:
        for delay in self.delays:
            used = self.behind(symbol_names(delay.length))
            varying = sorted(used - {*self.parameters, *self.definitions})
            if varying:
                raise ModelError(
                    f"the dead time in {delay} depends on {varying[0]!r}. It must be a number, or "
                    "made of parameters. Model transport at a varying flow as tanks in series."
                )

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
        in_events = {
            event.label: symbol_names(sp.Tuple(*event.expressions)) for event in self.events
        }
        for owner, used in (*self.uses.items(), *in_events.items()):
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
                make_room_for(self._extents[name])
                expanded[name] = substitute(self.definitions[name], expanded)
        return expanded

    # Derivatives.

    @cached_property
    def jacobians(self) -> tuple[sp.ImmutableMatrix, ...]:
        """``A, B, C, D`` in the user's own symbols."""
        advice = "Use linearize, at an operating point."
        self.refuse("a symbolic Jacobian", DEAD_TIME, SAMPLE_TIMES, advice=advice)
        states = [name for name in self.states if name not in self.algebraic]
        rows = [self.expand(self.updates.get(name, self.rates[name])) for name in states]
        rows += [self.expand(sp.Symbol(name)) for name in self.outputs]
        columns, n = [*states, *self.inputs], len(states)
        with refusing_recursion("the Jacobians"):
            J = self._jacobian(rows, columns)
            if self.algebraic:  # by the implicit function theorem
                residuals = [self.expand(self.rates[name]) for name in self.algebraic]
                in_unknowns = self._jacobian(residuals, self.algebraic)
                slopes = -in_unknowns.LUsolve(self._jacobian(residuals, columns))
                J += self._jacobian(rows, self.algebraic) * slopes
        return J[:n, :n], J[:n, n:], J[n:, :n], J[n:, n:]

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

        digests = {name: digest(side) for name, side in self._right_sides().items()}
        digests |= {name: _hash("algebraic", digests[name]) for name in self.algebraic}
        digests |= {name: _hash("update", digests[name]) for name in self.updates}
        for i, event in enumerate(self.events, start=1):
            parts = map(digest, event.expressions)
            digests[f"event {i}"] = _hash(*parts, *event.then, bool(event.at_start))
        return digests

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
        algebraic=rename(equations.algebraic),
        updates=rewrite(equations.updates),
        events=tuple(
            event.rewritten(lambda e: substitute(e, new_symbols), new_names)
            for event in equations.events
        ),
        counters={new_names[name]: period for name, period in equations.counters.items()},
    )


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_HASH_DIGITS]
