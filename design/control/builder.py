"""Building a controller's equations, with the role of each of its own variables recorded.

A design method makes its controller in two steps.

1. It writes the equations with a ``Builder``, in a function that is cached by names and shapes.
   The result is a template: a Model in which every gain is a parameter, and every value is zero.
2. It puts the numbers in by ``with_gains``. So a new gain derives and compiles nothing.

This is the whole of an integral controller, ``u = sat(u_op + z)`` with ``z' = k (setpoint - y)``::

    @lru_cache(maxsize=CACHED_TEMPLATES)
    def _template(u: str, y: str, limits: Limits) -> Model:
        build = Builder(shared=(u, y))
        measured, setpoint, z = sp.Symbol(y), build.own(SETPOINT, y), build.own(INTEGRAL, u)
        return build.template(
            states={z: build.own("k", u) * (setpoint - measured)},
            inputs=[measured, setpoint],
            outputs=build.saturated(u, build.own(OPERATING_VALUE, u) + z, limits),
        )

    template = _template(u, y, limits_of(system, u))
    controller = with_gains(template, system, origin, values={Role("k", u): 2.0})

The gain belongs to its input, as ``<u>_k``, so that several such loops can be joined.
``design.py`` says how to return the controller, with its gains and its checks.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import sympy as sp

from ...symbolic.model import Model, Origin, replaced, with_values
from ...symbolic.names import Array, element
from ...symbolic.roles import (
    DEMAND,
    ESTIMATE,
    FILTERED,
    LOWER_LIMIT,
    OPERATING_VALUE,
    SETPOINT,
    UPPER_LIMIT,
    Role,
    free_name,
)
from ..analysis.linear import Linear
from .rate_limit import Limiter, clipped, limiter_variables
from .variables import Variable

CACHED_TEMPLATES = 64  # for each method; a sweep uses one, and a study a few

Names: TypeAlias = tuple[str, ...]  # a tuple, so that a template can be cached by it
Key: TypeAlias = Role | str  # "K" is short for Role("K"), which belongs to no plant variable
T = TypeVar("T")

# Variables of these kinds take their value, unit and description from the plant's variable.
_DESCRIPTIONS = {
    OPERATING_VALUE: "{} at the operating point",
    LOWER_LIMIT: "lower limit of {}",
    UPPER_LIMIT: "upper limit of {}",
    DEMAND: "{} before saturation",
    ESTIMATE: "estimate of {}",
    FILTERED: "estimate of {} with this sample's readings",
    SETPOINT: "set point of {}",
}


class Limits(NamedTuple):
    """Which limits an actuator has. That shapes the equations; the values are parameters."""

    has_lower: bool
    has_upper: bool
    has_rate: bool = False


def limits_of(system: Linear, name: str) -> Limits:
    """Return which limits the input ``name`` has."""
    low, high = system.limits(name)
    return Limits(
        has_lower=low > -np.inf, has_upper=high < np.inf, has_rate=bool(system.rate_limits(name))
    )


def symbols(names: Iterable[str]) -> list[sp.Symbol]:
    """Return the symbols of the plant's variables. Unlike ``sp.symbols``, it parses no name."""
    return [sp.Symbol(name) for name in names]


def add(*vectors: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Return the sum of vectors of expressions."""
    return [sp.Add(*terms) for terms in zip(*vectors)]


class Builder:
    """Makes a controller's own variables, and then its template.

    Models are joined by name, so a gain called ``k`` would merge with a measurement called ``k``.
    The builder gives each variable a name that is free, and records its role.

    Parameters
    ----------
    shared
        The plant's variables that the controller reads or sets, under their own names.
    """

    def __init__(self, shared: Iterable[str]) -> None:
        self._taken = set(shared)
        self._names: dict[Role, str] = {}
        self._positions: dict[sp.Symbol, sp.Expr] = {}  # the rate limiters' states, with rates

    def own(self, kind: str, of: str | None = None) -> sp.Symbol:
        """Return the controller's variable with this role, which is made at the first call.

        ``own(SETPOINT, "S")`` is named ``S_setpoint`` and ``own("k")`` is named ``k``, unless that
        name is taken. ``kind`` is one of those in ``roles.py``, or any word of the method's own.
        """
        role = Role(kind, of)
        if role not in self._names:
            name = free_name(role.usual_name, is_taken=lambda name: name in self._taken)
            self._names[role] = name
            self._taken.add(name)
        return sp.Symbol(self._names[role])

    def each(self, kind: str, names: Sequence[str]) -> list[sp.Symbol]:
        """Return a variable of this kind for each of the plant's variables ``names``."""
        return [self.own(kind, name) for name in names]

    def deviations(self, names: Sequence[str], kind: str | None = None) -> list[sp.Expr]:
        """Return ``x - x_op`` for each x or, for the ``kind`` ESTIMATE, ``x_hat - x_op``."""
        values = self.each(kind, names) if kind else symbols(names)
        return [value - op for value, op in zip(values, self.each(OPERATING_VALUE, names))]

    def matrix(self, name: str, rows: int, columns: int) -> list[sp.Expr]:
        """Return the elements of a matrix of parameters, row by row."""
        return [self.own(element(name, i, j)) for i in range(rows) for j in range(columns)]

    def product(self, matrix: str, rows: int, vector: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Return a matrix of parameters, named ``matrix``, times a vector. It exports as a loop."""
        return [
            sp.Add(*[self.own(element(matrix, i, j)) * entry for j, entry in enumerate(vector)])
            for i in range(rows)
        ]

    def saturated(
        self, name: str, demand: sp.Expr, limits: Limits, wanted: sp.Expr | None = None
    ) -> dict[sp.Symbol, sp.Expr]:
        """Return the outputs: the command ``name`` within its limits, and ``<name>_demand``.

        The command follows the demand or, if that is given, ``wanted``. A rate limit adds the
        output ``<name>_rate`` and a state, as ``rate_limit.py`` explains.
        """
        target = self.own(DEMAND, name) if wanted is None else wanted
        low = self.own(LOWER_LIMIT, name) if limits.has_lower else None
        high = self.own(UPPER_LIMIT, name) if limits.has_upper else None
        if not limits.has_rate:
            return {sp.Symbol(name): clipped(target, low, high), self.own(DEMAND, name): demand}

        limiter = Limiter(*(self.own(kind, name) for kind in Limiter.KINDS))
        self._positions[limiter.position] = limiter.rate
        return {
            sp.Symbol(name): clipped(limiter.command, low, high),
            self.own(DEMAND, name): demand,
            limiter.rate: limiter.rate_towards(target, low, high),
        }

    def template(
        self,
        states: Mapping[sp.Symbol, sp.Expr],
        inputs: Sequence[sp.Symbol],
        outputs: Mapping[sp.Symbol, sp.Expr],
        definitions: Mapping[sp.Symbol, sp.Expr] | None = None,
        time: str | None = None,
        updates: Mapping[sp.Symbol, sp.Expr] | None = None,
        dt: float | None = None,
    ) -> Model:
        """Return the controller as a Model in which every other symbol is a parameter, at zero.

        Parameters
        ----------
        states
            Each of the controller's states with its rate. For a sampled design, the rate is the
            change in one sample over ``dt``. A static controller passes ``{}``.
        inputs
            What it reads: measurements and set points.
        outputs
            What it gives, each with its expression: commands, demands and estimates.
        definitions
            Intermediate expressions, by name.
        time
            The name of time, if the equations use it.
        """
        states = {**states, **self._positions}
        equations = {**outputs, **(definitions or {}), **states, **(updates or {})}
        used = {symbol.name for e in equations.values() for symbol in sp.sympify(e).free_symbols}
        declared = {symbol.name for symbol in (*equations, *inputs)}
        parameters = sorted(used - declared - {time}, key=_parameter_order)
        model = Model(
            states=states,
            inputs=dict.fromkeys(inputs, 0.0),
            parameters=dict.fromkeys(parameters, 0.0),
            outputs=outputs,
            definitions=definitions,
            time=time,
            updates=updates,
            dt=dt,
        )
        present = used | declared
        roles = {name: role for role, name in self._names.items() if name in present}
        return replaced(model, roles=roles)


def _parameter_order(name: str) -> tuple[bool, str, list[str]]:
    """Return a sort key that puts scalars first, then each matrix row by row."""
    matrix, _, indices = name.partition("[")
    is_element = bool(indices)
    padded = [index.rjust(8) for index in indices.split(",")]  # so that K[0,2] precedes K[0,10]
    return is_element, matrix, padded


def with_gains(
    template: Model,
    system: Linear,
    origin: Origin,
    values: Mapping[Key, float | Array],
    descriptions: Mapping[Key, str] | None = None,
    units: Mapping[Key, str | None] | None = None,
    copied: Collection[str] = (),
    speed: float = 0.0,
) -> Model:
    """Return the controller: the template with its numbers, descriptions and units.

    Operating values, actuator limits and set points come from ``system``, and need not be given.

    Parameters
    ----------
    template
        From ``Builder.template``.
    system
        What the design was made on. The controller takes its sample time.
    origin
        From ``origin_of``.
    values, descriptions, units
        By the role that was given to ``Builder.own``, or the name that was given to
        ``Builder.product``. Every gain needs a value. A key that the template lacks is ignored.
    copied
        Further variables of the plant that the template uses under their own names, such as
        parameters. They take their values at the operating point.
    speed
        The size of the loop's fastest pole, roughly, which a rate limiter must far outrun.
    """
    values, descriptions = _by_element(values, descriptions or {})
    units = dict(units or {})
    for key, (value, text, unit) in limiter_variables(system, speed).items():
        descriptions[key], units[key] = text, unit
        if value is not None:
            values[key] = value
    numbers = {name: float(value) for name, value in _by_name(template, values).items()}
    texts = _by_name(template, descriptions)
    known_units = {name: unit for name, unit in _by_name(template, units).items() if unit}

    for name in template.parameters:
        role = template.internal.roles.get(name)
        if role and role.kind not in _DESCRIPTIONS and name not in numbers:
            raise ValueError(f"with_gains has no value for {name!r}, whose key is {role}.")

    plant = system.point.model if system.point else None
    signals = {*system.states, *system.inputs, *system.outputs, *copied}
    inherited = _inherit(template, system, signals)
    plant_names = plant.internal.equations.names if plant else signals
    return replaced(
        with_values(template, numbers | inherited.values),
        name=f"{plant.name}_{origin.method}" if plant else origin.method,
        bounds=template.bounds | inherited.bounds,
        units=template.units | (known_units | inherited.units),
        descriptions=template.descriptions | (texts | inherited.descriptions),
        time_unit=plant.time_unit if plant else None,
        dt=system.dt,
        origin=origin,
        # The template knew only the shared names. The plant may have a `K` of its own too.
        apart=frozenset(template.internal.roles).intersection(plant_names),
    )


def with_variables(
    template: Model,
    system: Linear,
    origin: Origin,
    variables: Mapping[Key, Variable],
    copied: Collection[str] = (),
    speed: float = 0.0,
) -> Model:
    """Return ``with_gains`` for scalars that each come with their description and unit."""
    return with_gains(
        template,
        system,
        origin,
        values={key: each.value for key, each in variables.items() if each.value is not None},
        descriptions={key: each.description for key, each in variables.items()},
        units={key: each.unit for key, each in variables.items()},
        copied=copied,
        speed=speed,
    )


def _by_element(
    values: Mapping[Key, float | Array], descriptions: Mapping[Key, str]
) -> tuple[dict[Key, float | Array], dict[Key, str]]:
    """Return both with each matrix spread over its elements, and described at the first."""
    numbers, texts = dict(values), dict(descriptions)
    for key, value in values.items():
        if isinstance(key, str) and np.ndim(value) == 2:
            for (row, column), entry in np.ndenumerate(np.asarray(value)):
                numbers[element(key, row, column)] = entry
            if key in texts:
                texts[element(key, 0, 0)] = texts.pop(key)
    return numbers, texts


def _by_name(template: Model, by_role: Mapping[Key, T]) -> dict[str, T]:
    """Return the items under the names that their roles have in the template."""
    names = {role: name for name, role in template.internal.roles.items()}
    found = {}
    for key, item in by_role.items():
        role = key if isinstance(key, Role) else Role(key)
        if role in names:
            found[names[role]] = item
    return found


class _Inherited(NamedTuple):
    """What a controller's variables take from the plant's, by the controller's names."""

    values: dict[str, float]
    descriptions: dict[str, str]
    units: dict[str, str]
    bounds: dict[str, tuple[float, float]]


def _inherit(template: Model, system: Linear, signals: Collection[str]) -> _Inherited:
    """Return what the plant knows of each shared variable ``S``, and so of ``S_op`` and its kin."""
    plant = system.point.model if system.point else None
    equations = template.internal.equations
    plant_names = plant.internal.equations.names if plant else ()
    found = _Inherited(values={}, descriptions={}, units={}, bounds={})
    for name in equations.names:
        role = template.internal.roles.get(name)  # a shared variable has none
        source = role.of if role else name
        if source is None or source not in signals or (role and role.kind not in _DESCRIPTIONS):
            continue

        if role and role.kind in (LOWER_LIMIT, UPPER_LIMIT):
            low, high = system.limits(source)
            found.values[name] = low if role.kind == LOWER_LIMIT else high
        elif system.point and name not in equations.definitions and source in plant_names:
            found.values[name] = system.point[source]

        meaning = plant.descriptions.get(source) if plant else None
        if role:
            found.descriptions[name] = _DESCRIPTIONS[role.kind].format(meaning or source)
        elif meaning:
            found.descriptions[name] = meaning

        if plant and source in plant.units:
            found.units[name] = plant.units[source]
        if plant and not role and name in plant.bounds:
            found.bounds[name] = plant.bounds[name]
    return found
