"""The Model: equations declared once, with the values that go with them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy as sp

from .declaration import declare, plain
from .equations import Equations, renamed_equations
from .names import Name, Named, Values, name_of, number, numbers, pairs, positive, resolve
from .roles import Role
from .support import display
from .support.errors import ModelError
from .units import check_units

UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Origin:
    """How a controller was designed, so that its export can be checked and traced."""

    method: str
    settings: Mapping[str, Any]
    system: Any = None  # its .plant is the Model at the design point, built only when needed
    # Where the loop must be stable: the plant's variables by name, the controller's by role.
    points: tuple[Mapping[str | Role, float], ...] = field(default=({},))


class Structure(NamedTuple):
    """``model.internal``: what the other layers need of a model, and users must not rely on."""

    equations: Equations
    origin: Origin | None = None
    roles: Mapping[str, Role] = {}  # of the variables that a design made
    # Those of them whose names the design's plant has too. They are never joined by name.
    apart: frozenset[str] = frozenset()


class Model:
    """A system ``x' = f(x, u, p, t)``, ``y = g(x, u, p, t)``: a plant, a controller or a loop.

    Parameters
    ----------
    states
        Each state with its rate of change, in order. A static controller passes ``{}``.
    inputs, parameters
        Each with its nominal value. A ``MatrixSymbol`` parameter takes a matrix.
    outputs
        Each name with its expression, or a list of variables. The default is every state.
    initial
        The start of a run, and the first guess of an equilibrium. The default is zero.
    bounds
        ``(low, high)`` by variable, with None for no limit. Designs saturate inputs at them.
    definitions
        Named intermediate expressions, such as a growth rate, which other equations may use.
    units, descriptions
        Text by variable. Equations are checked against the units. The key ``"t"`` is time.
    time
        The symbol that stands for time.
    dt
        Makes the model discrete: each sample adds ``dt`` times its rate to a state.
    """

    def __init__(
        self,
        states: Values,
        inputs: Values | None = None,
        parameters: Values | None = None,
        outputs: Values | Iterable[Name] | None = None,
        initial: Values | None = None,
        bounds: Values | None = None,
        *,
        definitions: Values | None = None,
        name: str = "model",
        units: Mapping[Name, str] | None = None,
        descriptions: Mapping[Name, str] | None = None,
        time: Name | None = None,
        dt: float | None = None,
    ) -> None:
        self.name = str(name)
        self.dt = None if dt is None else positive(dt, "dt")
        self.inputs = Named(numbers(inputs, None, "input"), "input")
        self.parameters = Named(numbers(parameters, None, "parameter"), "parameter")
        eq = declare(
            states, inputs, parameters, outputs, definitions, time, self.inputs, self.parameters
        )
        self.internal = Structure(eq)
        self.bounds: Named[tuple[float, float]] = Named(
            parse_bounds(self, bounds), "bounded variable"
        )
        start = {k: min(max(0.0, bounds_of(self, k)[0]), bounds_of(self, k)[1]) for k in eq.states}
        self.initial = Named(start | numbers(initial, eq.states, "state"), "state")
        self.descriptions = Named(self._texts(descriptions, "descriptions"), "described variable")
        self.units = Named(self._texts(units, "units"), "variable with a unit")
        self.time_unit = self.units.get(eq.time or "t") if eq.time or "t" not in eq.names else None
        if self.units:
            self.time_unit = check_units(eq, self.units, self.time_unit)
        require_within_bounds(self, self.inputs.items(), self.parameters.items())

    @property
    def states(self) -> Named[sp.Expr]:
        """Each state's rate of change."""
        return Named(self.internal.equations.rates, "state")

    @property
    def definitions(self) -> Named[sp.Expr]:
        return Named(self.internal.equations.definitions, "definition")

    @property
    def outputs(self) -> Named[sp.Expr]:
        eq = self.internal.equations
        return Named({k: eq.definitions.get(k, eq.symbols[k]) for k in eq.outputs}, "output")

    def symbol(self, name: Name) -> sp.Expr:
        """Return the symbol of a variable, as it was declared."""
        return self.internal.equations.symbols[
            resolve(name, self.internal.equations.names, "variable")
        ]

    def expand(self, expression: Name | sp.Expr) -> sp.Expr:
        """Return a variable or an expression with every definition written out."""
        if isinstance(expression, str):
            expression = self.symbol(expression)
        eq = self.internal.equations
        return eq.as_written(eq.expand(plain(expression, "the expression")))

    def jacobians(self) -> tuple[sp.ImmutableMatrix, ...]:
        """Return ``A, B, C, D`` in the user's own symbols, all taken as real."""
        return self.internal.equations.jacobians

    def with_parameters(self, values: Values) -> "Model":
        """Return a model with other parameters or nominal inputs. It shares the compiled code."""
        given = numbers(values, {**self.parameters.by_name, **self.inputs.by_name}, "parameter")
        require_within_bounds(self, given.items())
        return with_values(self, given)

    def with_initial(self, values: Values) -> "Model":
        """Return a model with another initial state. It shares the compiled code."""
        return with_values(self, numbers(values, self.initial, "state"))

    def with_bounds(self, bounds: Values) -> "Model":
        """Return a model with other bounds. It shares the compiled code."""
        model = replaced(self, bounds=self.bounds | parse_bounds(self, bounds))
        require_within_bounds(model, self.inputs.items(), self.parameters.items())
        return model

    def with_names(self, names: Mapping[Name, Name]) -> "Model":
        """Return a model with variables renamed, ready to be joined to others."""
        return renamed(self, names)

    def _texts(self, texts: Mapping[Name, str] | None, what: str) -> dict[str, str]:
        known = (*self.internal.equations.names, "t")
        result = {resolve(k, known, "variable"): str(v) for k, v in pairs(texts, what)}
        if (
            self.internal.equations.time
            and "t" in result
            and "t" not in self.internal.equations.names
        ):
            result[self.internal.equations.time] = result.pop("t")
        return result

    def __repr__(self) -> str:
        return mathematics_of(self).text()

    def _repr_latex_(self) -> str:
        return f"$${mathematics_of(self).latex(titled=True)}$$"


# The functions below are the other layers' way to a model. They check nothing twice.

VALUE_GROUPS = ("initial", "inputs", "parameters")
NAMED_GROUPS = (*VALUE_GROUPS, "bounds", "units", "descriptions")


def replaced(model: Model, **changes: Any) -> Model:
    """Return a copy with other attributes, or other fields of its Structure."""
    copy = object.__new__(type(model))
    if inner := {key: changes.pop(key) for key in Structure._fields if key in changes}:
        changes["internal"] = model.internal._replace(**inner)
    copy.__dict__ = model.__dict__ | changes
    return copy


def with_values(model: Model, values: Mapping[str, float]) -> Model:
    """Set states, inputs and parameters from checked numbers; other names are passed over."""
    groups = {}
    for group in VALUE_GROUPS:
        old = getattr(model, group)
        if changed := {k: values[k] for k in values if k in old.by_name}:
            groups[group] = Named(old.by_name | changed, old.noun)
    return replaced(model, **groups)


def values_of(model: Model) -> dict[str, float]:
    """Return the initial states, the inputs and the parameters, in that order."""
    return {**model.initial.by_name, **model.inputs.by_name, **model.parameters.by_name}


def bounds_of(model: Model, name: str) -> tuple[float, float]:
    return model.bounds.by_name.get(name, UNBOUNDED)


def parse_bounds(model: Model, bounds: Values | None) -> dict[str, tuple[float, float]]:
    """Return bounds as a user gave them, by name and with infinity for None."""
    result = {}
    for variable, pair in pairs(bounds, "bounds"):
        name = resolve(variable, model.internal.equations.names, "variable")
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ModelError(f"the bounds of {name!r} must be (low, high), not {pair!r}.")
        low, high = (
            end if _is_open(limit, end) else number(limit, f"a bound of {name!r}")
            for limit, end in zip(pair, UNBOUNDED)
        )
        if low >= high:
            raise ModelError(f"the bounds of {name!r} must rise, but are {low:g} to {high:g}.")
        result[name] = (low, high)
    return result


def _is_open(limit: Any, infinity: float) -> bool:
    return limit is None or (not hasattr(limit, "__len__") and bool(limit == infinity))


def require_within_bounds(model: Model, *groups: Iterable[tuple[str, float]]) -> None:
    for name, value in (item for group in groups for item in group):
        low, high = bounds_of(model, name)
        if not low <= value <= high:
            raise ModelError(f"{name} = {value:g} is outside its bounds, {low:g} to {high:g}.")


def renamed(model: Model, names: Mapping[Name, Name]) -> Model:
    eq, origin, roles, apart = model.internal
    new = {resolve(k, eq.names, "variable"): name_of(v) for k, v in pairs(names, "the new names")}
    groups = {}
    for group in NAMED_GROUPS:
        old = getattr(model, group)
        groups[group] = Named({new.get(k, k): v for k, v in old.items()}, old.noun)
    of_the_plant = {old: name for old, name in new.items() if old not in roles}
    return replaced(
        model,
        equations=renamed_equations(eq, tuple(new.items())),
        origin=origin and Origin(origin.method, origin.settings),
        roles={
            new.get(k, k): role._replace(of=of_the_plant[role.of])
            if role.of in of_the_plant
            else role
            for k, role in roles.items()
        },
        apart=apart.difference(new),  # a name that the user chose is meant to connect
        **groups,
    )


def headline_of(model: Model) -> str:
    eq = model.internal.equations
    groups = {
        "state": eq.states,
        "input": eq.inputs,
        "output": eq.outputs,
        "parameter": eq.parameters,
    }
    counts = (display.count(len(names), noun) for noun, names in groups.items())
    return f"{model.name}: {', '.join(counts)}"


def mathematics_of(model: Model, most: int = 30) -> display.Math:
    eq = model.internal.equations
    rows = [(display.Rate(k), e) for k, e in eq.rates.items()]
    lines = [*rows, *((sp.Symbol(k), e) for k, e in eq.definitions.items())]
    if len(lines) > most or len(eq.parameters) > 5 * most:
        short = [line for line in lines[: most * 2] if len(eq.uses[line[0].name]) < 20][:6]
        return display.Math(headline_of(model), short, omitted=len(lines) - len(short))
    return display.Math(headline_of(model), lines)
