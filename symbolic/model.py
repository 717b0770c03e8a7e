"""The Model: equations declared once, with the values that go with them.

A model has two parts. Its ``Equations`` hold the names and expressions, and the model itself holds
the numbers. Models that differ only in numbers share one ``Equations``, and with it everything
that was derived or compiled.

The public class comes first. After it come the records and functions that the other layers use.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy as sp

from .bounds import UNBOUNDED, Bounds, nearest_to_zero, parse_bounds, parse_rate_limits
from .declaration import declare_equations
from .dimensions import check_units
from .equations import Equations, renamed_equations
from .events import Event
from .names import Name, Named, Values, name_of, numbers, pairs, positive, resolve
from .plain import plain
from .presentation import headline, mathematics
from .roles import FILTER_STEP, SAMPLE_TIME, Role
from .support import display
from .support.errors import ModelError
from .support.terminal import printable


class Model:
    """A system ``x' = f(x, u, p, t)``, ``y = g(x, u, p, t)``: a plant, a controller or a loop.

    A variable is known by its name, so the symbol ``h`` and the string ``"h"`` mean the same as a
    key. All variables are real. A model never changes: the ``with_`` methods return a new one.

    Parameters
    ----------
    states : dict, optional
        Each state with its rate of change, in order. A static controller has none.
    inputs : dict, optional
        Each input with its nominal value.
    parameters : dict, optional
        Each parameter with its value. A ``MatrixSymbol`` takes a matrix.
    outputs : dict or list, optional
        Each output with its expression, or a list of variables. The default is every state.
    initial : dict, optional
        The state at the start of a run, and the first guess of an equilibrium. A state that is
        left out starts at zero, or at its nearest bound if zero is outside its bounds. For an
        algebraic unknown it is a guess, which chooses among several solutions.
    bounds : dict, optional
        ``(low, high)`` by variable, with None for no limit. Equilibria keep to the bounds, and a
        designed controller saturates the inputs at them.
    definitions : dict, optional
        Named intermediate expressions, such as a growth rate, which other equations may use.
    name : str
        The model's name in reports and in exported code.
    units : dict, optional
        A unit by variable, such as ``"m^3/h"``. The key ``"t"`` gives the unit of time. The
        equations are checked against the units, but no value is converted.
    descriptions : dict, optional
        A few words by variable, for reports and exported code.
    time : Symbol or str, optional
        The symbol that stands for time, if the equations use it. Functions of time such as
        ``q(t)`` imply it.
    dt : float, optional
        Makes the model discrete: each sample adds ``dt`` times its rate to each of ``states``.
    updates : dict, optional
        Each discrete state with its value at the next sample, which is assigned exactly. It
        needs ``dt``.
    algebraic : dict, optional
        Each unknown with a residual. Together the unknowns make all the residuals zero, and the
        residuals must fix them once the states are given (index one).
    events : list of Event, optional
        Jumps of the states, each when a condition turns true.
    rate_limits : dict, optional
        By input, its fastest change per unit of time, or ``(low, high)`` if it falls and rises
        at different rates. A designed controller keeps to them, as it does to the bounds.

    Attributes
    ----------
    inputs, parameters, initial, bounds, rate_limits, units, descriptions : mapping
        As declared, read-only, and indexed by symbol or by string. A matrix ``K`` is held as its
        elements, ``"K[0,0]"`` and so on. A missing limit is infinite.
    name : str
        As declared.
    dt : float or None
        The sample time, or None in continuous time.
    time_unit : str or None
        The unit of time: the declared one, or the one that the other units imply.

    Raises
    ------
    ModelError
        If a name is undeclared or declared twice, the definitions form an algebraic loop, a value
        is not a finite number, an input or a parameter is outside its bounds, units disagree, or
        the algebraic equations have an index above one.

    Examples
    --------
    A tank that drains through a hole:

    >>> import sympy as sp
    >>> import symloop as sl
    >>> h, q_in, q_out, area, k = sp.symbols("h q_in q_out area k")
    >>> tank = sl.Model(
    ...     name="tank",
    ...     states={h: (q_in - q_out) / area},
    ...     definitions={q_out: k * sp.sqrt(h)},
    ...     inputs={q_in: 2},
    ...     parameters={area: 3, k: 1},
    ...     initial={h: 1},
    ...     bounds={h: (0, None), q_in: (0, 5)},
    ... )
    >>> tank
    tank: 1 state, 1 input, 1 output, 2 parameters
      h' = (q_in - q_out)/area
      q_out = sqrt(h)*k
    >>> A, B, C, D = tank.jacobians()
    >>> A
    Matrix([[-k/(2*area*sqrt(h))]])
    >>> tank.with_parameters({area: 4}).parameters
    {'area': 4.0, 'k': 1.0}
    """

    def __init__(
        self,
        states: Values | None = None,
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
        updates: Values | None = None,
        algebraic: Values | None = None,
        events: Iterable[Event] | None = None,
        rate_limits: Values | None = None,
    ) -> None:
        self.name = str(name)
        self.dt = None if dt is None else positive(dt, "dt")
        self.inputs = Named(numbers(inputs, known=None, what="input"), "input")
        self.parameters = Named(numbers(parameters, known=None, what="parameter"), "parameter")

        equations, tables = declare_equations(
            states=states,
            inputs=inputs,
            parameters=parameters,
            outputs=outputs,
            definitions=definitions,
            updates=updates,
            algebraic=algebraic,
            events=events,
            time=time,
            dt=self.dt,
            input_names=tuple(self.inputs),
            parameter_names=tuple(self.parameters),
        )
        self.internal = Structure(equations)
        self.parameters |= tables

        self.bounds: Named[Bounds] = Named(
            parse_bounds(equations.names, bounds), "bounded variable"
        )
        self.rate_limits = Named(
            parse_rate_limits(self.inputs, rate_limits), "input with a rate limit"
        )
        start = {state: nearest_to_zero(bounds_of(self, state)) for state in equations.states}
        start |= numbers(initial, known=equations.states, what="state")
        self.initial = Named(start, "state")

        described = _parse_texts(equations, descriptions, "descriptions")
        self.descriptions = Named(described, "described variable")
        self.units = Named(_parse_texts(equations, units, "units"), "variable with a unit")
        self.time_unit = _declared_time_unit(equations, self.units)
        if self.units:
            self.time_unit = check_units(equations, self.units, self.time_unit)

        require_within_bounds(self, self.inputs.items(), self.parameters.items())

    @property
    def states(self) -> Named[sp.Expr]:
        """Each state with its rate of change."""
        equations = self.internal.equations
        rates = {k: rate for k, rate in equations.rates.items() if k not in equations.algebraic}
        return Named(rates, "state")

    @property
    def updates(self) -> Named[sp.Expr]:
        """Each discrete state with its next value. In ``states`` it has its change over dt."""
        return Named(self.internal.equations.updates, "discrete state")

    @property
    def algebraic(self) -> Named[sp.Expr]:
        """Each algebraic unknown with its residual."""
        equations = self.internal.equations
        return Named({name: equations.rates[name] for name in equations.algebraic}, "unknown")

    @property
    def events(self) -> tuple[Event, ...]:
        """The events, in the order in which simultaneous ones fire."""
        return tuple(
            Event(rule.when, rule.then, name=rule.name, at_start=rule.at_start)
            for rule in self.internal.equations.events
        )

    @property
    def definitions(self) -> Named[sp.Expr]:
        """Each named expression, including the outputs that have an expression of their own."""
        return Named(self.internal.equations.definitions, "definition")

    @property
    def outputs(self) -> Named[sp.Expr]:
        """Each output with its expression. That of a measured state is the state's symbol."""
        equations = self.internal.equations
        expressions = {
            name: equations.definitions.get(name, equations.symbols[name])
            for name in equations.outputs
        }
        return Named(expressions, "output")

    def symbol(self, name: Name) -> sp.Expr:
        """Return the symbol of a variable as it was declared, with its assumptions.

        Parameters
        ----------
        name : str or Symbol
            Any variable of the model.
        """
        equations = self.internal.equations
        return equations.symbols[resolve(name, equations.names, "variable")]

    def expand(self, expression: Name | sp.Expr) -> sp.Expr:
        """Return a variable or an expression with every definition written out.

        Parameters
        ----------
        expression : str or Expr
            The name of a variable, or a sympy expression in the model's variables.

        Examples
        --------
        >>> import symloop as sl
        >>> sl.plants.chemostat().expand("mu")
        S*mu_max/(K_s + S)
        """
        if isinstance(expression, str):
            expression = self.symbol(expression)
        equations = self.internal.equations
        expanded = equations.expand(plain(expression, "the expression"))
        return equations.as_written(expanded)

    def jacobians(self) -> tuple[sp.ImmutableMatrix, ...]:
        """Return the symbolic Jacobians ``A = ∂f/∂x``, ``B = ∂f/∂u``, ``C = ∂g/∂x``, ``D = ∂g/∂u``.

        They are in the symbols that were declared, with every definition written out. For numbers
        at an operating point, use ``linearize``. Algebraic unknowns are eliminated, and the rows of
        ``updates`` are the slopes of the next values. A model with dead time has no such matrices.
        """
        return self.internal.equations.jacobians

    def with_parameters(self, values: Values) -> "Model":
        """Return a model with other parameters or nominal inputs. It shares the compiled code.

        Parameters
        ----------
        values : dict
            New values by parameter or input, each within its bounds. The others keep theirs.
        """
        settable = self.parameters.by_name | self.inputs.by_name
        given = numbers(values, known=settable, what="parameter")
        require_within_bounds(self, given.items())
        return with_values(self, given)

    def with_initial(self, values: Values) -> "Model":
        """Return a model with another initial state. It shares the compiled code.

        Parameters
        ----------
        values : dict
            New initial values by state. The others keep theirs.
        """
        return with_values(self, numbers(values, known=self.initial, what="state"))

    def with_bounds(self, bounds: Values) -> "Model":
        """Return a model with other bounds. It shares the compiled code.

        Parameters
        ----------
        bounds : dict
            ``(low, high)`` by variable, with None for no limit. The others keep theirs. The nominal
            inputs and the parameters must lie within the new bounds.
        """
        model = replaced(
            self, bounds=self.bounds | parse_bounds(self.internal.equations.names, bounds)
        )
        require_within_bounds(model, self.inputs.items(), self.parameters.items())
        return model

    def with_rate_limits(self, rate_limits: Values) -> "Model":
        """Return a model with other rate limits. It shares the compiled code.

        Parameters
        ----------
        rate_limits : dict
            By input: a rate, ``(low, high)``, or None for no limit. The others keep theirs.
        """
        given = [
            resolve(name, self.inputs, "input") for name, _ in pairs(rate_limits, "rate_limits")
        ]
        kept = {name: limits for name, limits in self.rate_limits.items() if name not in given}
        limits = kept | parse_rate_limits(self.inputs, rate_limits)
        return replaced(self, rate_limits=Named(limits, self.rate_limits.noun))

    def with_names(self, names: Mapping[Name, Name]) -> "Model":
        """Return a model with variables renamed, ready to be joined to others.

        Parameters
        ----------
        names : dict
            The new name by the old. No two variables may end up with the same name.

        Examples
        --------
        >>> import symloop as sl
        >>> list(sl.plants.chemostat().with_names({"X": "biomass"}).states)
        ['biomass', 'S', 'O']
        """
        return renamed(self, names)

    def __repr__(self) -> str:
        return printable(mathematics_of(self).text())

    def _repr_latex_(self) -> str:
        return f"$${mathematics_of(self).latex(titled=True)}$$"


# What follows is for the other layers, and is not public.


@dataclass(frozen=True)
class Origin:
    """How a controller was designed, so that its export can be checked and traced."""

    method: str
    settings: Mapping[str, Any]
    # The design layer's Linear, which this layer cannot import. Its .plant is the Model at the
    # design point, built only when needed.
    system: Any = None
    # Where the loop must be stable: the plant's variables by name, the controller's by role.
    points: tuple[Mapping[str | Role, float], ...] = ({},)


class Structure(NamedTuple):
    """``model.internal``: what the other layers need of a model, and users must not rely on."""

    equations: Equations
    origin: Origin | None = None
    roles: Mapping[str, Role] = {}  # of the variables that a design made
    # Those of them whose names the design's plant has too. They are never joined by name.
    apart: frozenset[str] = frozenset()


# Values and copies. These functions trust their arguments, which the caller has checked.

_VALUE_GROUPS = ("initial", "inputs", "parameters")
NAMED_GROUPS = (*_VALUE_GROUPS, "bounds", "rate_limits", "units", "descriptions")  # held by name


def values_of(model: Model) -> dict[str, float]:
    """Return the initial states, the inputs and the parameters, in that order."""
    return {**model.initial.by_name, **model.inputs.by_name, **model.parameters.by_name}


def with_values(model: Model, values: Mapping[str, float]) -> Model:
    """Return a copy with these initial states, inputs and parameters. Other names are ignored."""
    groups = {}
    for group in _VALUE_GROUPS:
        old = getattr(model, group)
        changed = {name: values[name] for name in values if name in old.by_name}
        if changed:
            groups[group] = Named(old.by_name | changed, old.noun)
    return replaced(model, **groups)


def with_values_by_kind(model: Model, values: Mapping[str, float]) -> Model:
    """Return the model with a value for all its variables whose role is of each kind."""
    roles = model.internal.roles
    by_name = {name: values[role.kind] for name, role in roles.items() if role.kind in values}
    return with_values(model, by_name) if by_name else model


def at_sample_time(controller: Model, dt: float | None) -> Model:
    """Return a continuous controller with dt in those of its parameters that stand for it."""
    if dt and not controller.dt:
        return with_values_by_kind(controller, {SAMPLE_TIME: dt, FILTER_STEP: dt})
    return controller


def replaced(model: Model, **changes: Any) -> Model:
    """Return a copy with other attributes, or with other fields of its Structure."""
    structural = {key: changes.pop(key) for key in Structure._fields if key in changes}
    if structural:
        changes["internal"] = model.internal._replace(**structural)
    copy = object.__new__(type(model))  # without __init__, which would check everything again
    copy.__dict__ = model.__dict__ | changes
    return copy


# Bounds.


def bounds_of(model: Model, name: str) -> Bounds:
    """Return a variable's ``(low, high)``, which are infinite if it has none."""
    return model.bounds.by_name.get(name, UNBOUNDED)


def require_within_bounds(model: Model, *groups: Iterable[tuple[str, float]]) -> None:
    """Raise a ModelError for the first ``(name, value)`` that is outside its bounds."""
    for group in groups:
        for name, value in group:
            low, high = bounds_of(model, name)
            if not low <= value <= high:
                raise ModelError(f"{name} = {value:g} is outside its bounds, {low:g} to {high:g}.")


# Units and descriptions. In both, the key "t" means time, unless another variable has that name.


def _parse_texts(
    equations: Equations, texts: Mapping[Name, str] | None, what: str
) -> dict[str, str]:
    known = (*equations.names, "t")
    result = {resolve(key, known, "variable"): str(text) for key, text in pairs(texts, what)}
    if equations.time and "t" in result and "t" not in equations.names:
        result[equations.time] = result.pop("t")
    return result


def _declared_time_unit(equations: Equations, units: Mapping[str, str]) -> str | None:
    if equations.time:
        return units.get(equations.time)
    return None if "t" in equations.names else units.get("t")


# Renaming.


def renamed(model: Model, names: Mapping[Name, Name]) -> Model:
    """Return a copy with variables renamed everywhere: in the equations, the values and roles."""
    structure = model.internal
    new_names = {
        resolve(old, structure.equations.names, "variable"): name_of(new)
        for old, new in pairs(names, "the new names")
    }
    groups = {}
    for group in NAMED_GROUPS:
        named = getattr(model, group)
        items = {new_names.get(name, name): value for name, value in named.items()}
        groups[group] = Named(items, named.noun)

    origin = structure.origin
    if origin:  # the plant that it was designed for has the old names, so that is dropped
        origin = Origin(method=origin.method, settings=origin.settings)
    return replaced(
        model,
        equations=renamed_equations(structure.equations, tuple(new_names.items())),
        origin=origin,
        roles=_renamed_roles(structure.roles, new_names),
        apart=structure.apart.difference(new_names),  # a name that the user chose is to connect
        **groups,
    )


def rewired(controller: Model, names: Mapping[Any, str]) -> Model:
    """Return a controller that reads other, unbounded inputs. Its roles still speak of the old."""
    bounds = {name: each for name, each in controller.bounds.items() if name not in names}
    unbounded = replaced(controller, bounds=Named(bounds, controller.bounds.noun))
    own = controller.internal
    return replaced(renamed(unbounded, names), roles=own.roles, origin=own.origin)


def _renamed_roles(roles: Mapping[str, Role], new_names: Mapping[str, str]) -> dict[str, Role]:
    """Rename a design's own variables, and the plant's variables that their roles refer to."""
    result = {}
    for name, role in roles.items():
        if role.of is not None and role.of in new_names and role.of not in roles:
            role = Role(kind=role.kind, of=new_names[role.of])
        result[new_names.get(name, name)] = role
    return result


# Display.


def headline_of(model: Model) -> str:
    """Return a line such as ``tank: 1 state, 1 input, 1 output, 2 parameters``."""
    return headline(model.name, model.internal.equations)


def mathematics_of(model: Model) -> display.Math:
    """Return the equations for display."""
    return mathematics(model.name, model.internal.equations)
