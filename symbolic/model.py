"""The Model: equations declared once, with the values that go with them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from .equations import Equations
from .names import Name, Named, Values, name_of, names_of, number, numbers, pairs, positive, resolve
from .nesting import require_within_limits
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
        self._origin: Origin | None = None
        self._roles: Mapping[str, Role] = {}  # of the variables that a design made
        # Those of them whose names the design's plant has too. They are never joined by name.
        self._apart: frozenset[str] = frozenset()
        self._equations = eq = _declare(
            states, inputs, parameters, outputs, definitions, time, self.inputs, self.parameters
        )
        self.bounds: Named[tuple[float, float]] = Named(self._limits(bounds), "bounded variable")
        start = {k: min(max(0.0, self._range(k)[0]), self._range(k)[1]) for k in eq.states}
        self.initial = Named(start | numbers(initial, eq.states, "state"), "state")
        self.descriptions = Named(self._texts(descriptions, "descriptions"), "described variable")
        self.units = Named(self._texts(units, "units"), "variable with a unit")
        self.time_unit = self.units.get(eq.time or "t") if eq.time or "t" not in eq.names else None
        if self.units:
            self.time_unit = check_units(eq, self.units, self.time_unit)
        self._check_bounds(self.inputs.items(), self.parameters.items())

    @property
    def states(self) -> Named[sp.Expr]:
        """Each state's rate of change."""
        return Named(self._equations.rates, "state")

    @property
    def definitions(self) -> Named[sp.Expr]:
        return Named(self._equations.definitions, "definition")

    @property
    def outputs(self) -> Named[sp.Expr]:
        eq = self._equations
        return Named({k: eq.definitions.get(k, eq.symbols[k]) for k in eq.outputs}, "output")

    def symbol(self, name: Name) -> sp.Expr:
        """Return the symbol of a variable, as it was declared."""
        return self._equations.symbols[resolve(name, self._equations.names, "variable")]

    def expand(self, expression: Name | sp.Expr) -> sp.Expr:
        """Return a variable or an expression with every definition written out."""
        if isinstance(expression, str):
            expression = self.symbol(expression)
        eq = self._equations
        return eq.as_written(eq.expand(plain(expression, "the expression")))

    def jacobians(self) -> tuple[sp.ImmutableMatrix, ...]:
        """Return ``A, B, C, D`` in the user's own symbols, all taken as real."""
        return self._equations.jacobians

    def with_parameters(self, values: Values) -> "Model":
        """Return a model with other parameters or nominal inputs. It shares the compiled code."""
        given = numbers(values, {**self.parameters._items, **self.inputs._items}, "parameter")
        self._check_bounds(given.items())
        return self._with_values(given)

    def with_initial(self, values: Values) -> "Model":
        """Return a model with another initial state. It shares the compiled code."""
        return self._with_values(numbers(values, self.initial, "state"))

    def with_bounds(self, bounds: Values) -> "Model":
        """Return a model with other bounds. It shares the compiled code."""
        model = self._replace(bounds=self.bounds | self._limits(bounds))
        model._check_bounds(self.inputs.items(), self.parameters.items())
        return model

    def with_names(self, names: Mapping[Name, Name]) -> "Model":
        """Return a model with variables renamed, ready to be joined to others."""
        from .join import rename

        return rename(self, names)

    def _with_values(self, values: Mapping[str, float]) -> "Model":
        """Set states, inputs and parameters from checked numbers; other names are passed over."""
        groups = {}
        for group in ("initial", "inputs", "parameters"):
            old = getattr(self, group)
            if changed := {k: values[k] for k in values if k in old._items}:
                groups[group] = Named(old._items | changed, old._what)
        return self._replace(**groups)

    def _replace(self, **fields: Any) -> "Model":
        model = object.__new__(type(self))
        model.__dict__ = self.__dict__ | fields
        return model

    def _values(self) -> dict[str, float]:
        return {**self.initial._items, **self.inputs._items, **self.parameters._items}

    def _range(self, name: str) -> tuple[float, float]:
        return self.bounds._items.get(name, UNBOUNDED)

    def _limits(self, bounds: Values | None) -> dict[str, tuple[float, float]]:
        result = {}
        for variable, pair in pairs(bounds, "bounds"):
            name = resolve(variable, self._equations.names, "variable")
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ModelError(f"the bounds of {name!r} must be (low, high), not {pair!r}.")
            low, high = (
                end if limit is None or _is(limit, end) else number(limit, f"a bound of {name!r}")
                for limit, end in zip(pair, UNBOUNDED)
            )
            if low >= high:
                raise ModelError(f"the bounds of {name!r} must rise, but are {low:g} to {high:g}.")
            result[name] = (low, high)
        return result

    def _check_bounds(self, *groups: Iterable[tuple[str, float]]) -> None:
        for name, value in (item for group in groups for item in group):
            low, high = self._range(name)
            if not low <= value <= high:
                raise ModelError(f"{name} = {value:g} is outside its bounds, {low:g} to {high:g}.")

    def _texts(self, texts: Mapping[Name, str] | None, what: str) -> dict[str, str]:
        known = (*self._equations.names, "t")
        result = {resolve(k, known, "variable"): str(v) for k, v in pairs(texts, what)}
        if self._equations.time and "t" in result and "t" not in self._equations.names:
            result[self._equations.time] = result.pop("t")
        return result

    def _summary(self) -> str:
        eq = self._equations
        counts = zip((eq.states, eq.inputs, eq.outputs, eq.parameters), _ROLES)
        return f"{self.name}: " + ", ".join(display.count(len(n), role) for n, role in counts)

    def _mathematics(self, most: int = 30) -> display.Math:
        eq = self._equations
        rows = [(display.Rate(k), e) for k, e in eq.rates.items()]
        lines = [*rows, *((sp.Symbol(k), e) for k, e in eq.definitions.items())]
        if len(lines) > most or len(eq.parameters) > 5 * most:
            short = [line for line in lines[: most * 2] if len(eq.uses[line[0].name]) < 20][:6]
            return display.Math(self._summary(), short, omitted=len(lines) - len(short))
        return display.Math(self._summary(), lines)

    def __repr__(self) -> str:
        return self._mathematics().text()

    def _repr_latex_(self) -> str:
        return f"$${self._mathematics().latex(titled=True)}$$"


_ROLES = ("state", "input", "output", "parameter")


def _is(limit: Any, infinity: float) -> bool:
    return not hasattr(limit, "__len__") and bool(limit == infinity)


def plain(expression: Any, what: str) -> sp.Expr:
    """Return a scalar expression in plain symbols. Text is never parsed."""
    try:
        result = sp.sympify(expression, strict=True)
    except sp.SympifyError:
        result = None
    if not isinstance(result, sp.Expr) or result.is_Matrix:
        raise ModelError(f"{what} must be a scalar sympy expression, not {expression!r}.")
    require_within_limits(result, what)
    found = result.atoms(AppliedUndef, sp.Derivative, MatrixElement)
    variables = [v for v in found if isinstance(v, MatrixElement) or _clock_of(v) is not None]
    return result.xreplace({v: sp.Symbol(name_of(v)) for v in variables}) if variables else result


def _clock_of(variable: Any) -> sp.Symbol | None:
    """Return t for ``q(t)`` and its derivatives."""
    inner = variable.expr if isinstance(variable, sp.Derivative) else variable
    if isinstance(inner, AppliedUndef) and len(inner.args) == 1 and inner.args[0].is_Symbol:
        return inner.args[0]
    return None


def _declare(
    states: Values,
    inputs: Values | None,
    parameters: Values | None,
    outputs: Values | Iterable[Name] | None,
    definitions: Values | None,
    time: Name | None,
    input_names: Iterable[str],
    parameter_names: Iterable[str],
) -> Equations:
    rates = _expressions(states, "states")
    defined = _expressions(definitions, "definitions")
    keys = [*states, *(inputs or ()), *(parameters or ()), *(definitions or ())]
    if time is None:
        time = next((clock for clock in map(_clock_of, keys) if clock is not None), None)
    variables = {*rates, *input_names, *parameter_names, *defined}

    if isinstance(outputs, Mapping):
        given = _expressions(outputs, "outputs")
        keys += outputs
        for name, expression in given.items():
            if name not in variables:
                defined[name] = expression
            elif getattr(expression, "name", None) != name:
                raise ModelError(
                    f"the output {name!r} is {expression}, but another variable has that name. "
                    "Give the output a name of its own."
                )
        shown = list(given)
    else:
        shown = list(rates) if outputs is None else names_of(outputs)
        shown = list(dict.fromkeys(resolve(k, variables, "variable") for k in shown))
    if not rates and not shown:
        raise ModelError("a model needs at least one state or one output.")

    clock = None if time is None else name_of(time)
    symbols = {k: sp.Symbol(k) for k in (*variables, *defined, *([clock] if clock else []))}
    for expression in (*rates.values(), *defined.values()):
        symbols |= {s.name: s for s in sorted(expression.free_symbols, key=sp.default_sort_key)}
    symbols |= {name_of(k): k for k in (*keys, time) if isinstance(k, sp.Expr) and not k.is_Matrix}
    return Equations(
        rates, tuple(input_names), tuple(parameter_names), defined, tuple(shown), clock, symbols
    )


def _expressions(given: Values | None, what: str) -> dict[str, sp.Expr]:
    result: dict[str, sp.Expr] = {}
    for variable, expression in pairs(given, what):
        name = name_of(variable)
        if name in result:
            raise ModelError(f"two different symbols among the {what} are both named {name!r}.")
        result[name] = plain(expression, f"the equation of {name!r}")
    return result
