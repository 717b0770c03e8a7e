"""Building a controller's equations, with the role of each of its own variables recorded.

The equations are built once for each shape, as a template. A design only fills in numbers, so a
new gain derives and compiles nothing.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from ...symbolic.model import Model, Origin, replaced, with_values
from ...symbolic.names import element
from ...symbolic.roles import (
    DEMAND,
    ESTIMATE,
    LOWER_LIMIT,
    OPERATING_VALUE,
    SETPOINT,
    UPPER_LIMIT,
    Role,
    free_name,
)
from ..analysis.linearize import Linear

Limited = tuple[bool, bool]  # whether an input has a lower and an upper bound
Key = Role | str  # text stands for a role that belongs to no variable, such as the gain "K"

# Variables of these kinds take their value, unit and description from the plant's.
_DESCRIPTIONS = {
    OPERATING_VALUE: "{} at the operating point",
    LOWER_LIMIT: "lower limit of {}",
    UPPER_LIMIT: "upper limit of {}",
    DEMAND: "{} before saturation",
    ESTIMATE: "estimate of {}",
    SETPOINT: "set point of {}",
}


def limited(system: Linear, names: Sequence[str]) -> tuple[Limited, ...]:
    return tuple((low > -np.inf, high < np.inf) for low, high in map(system.limits, names))


class Builder:
    """Names a controller's own variables, so that none merges with another or with ``shared``.

    ``shared`` are the plant's variables that stand in the controller's equations.
    """

    def __init__(self, shared: Iterable[str]) -> None:
        self._taken = set(shared)
        self._names: dict[Role, str] = {}

    def own(self, kind: str, of: str | None = None) -> sp.Symbol:
        """Return the variable with this role. It is named ``<of>_<kind>`` if that is free."""
        role = Role(kind, of)
        if role not in self._names:
            self._names[role] = free_name(role.usual_name, self._taken.__contains__)
            self._taken.add(self._names[role])
        return sp.Symbol(self._names[role])

    def each(self, kind: str, names: Sequence[str]) -> list[sp.Symbol]:
        return [self.own(kind, name) for name in names]

    def deviations(self, names: Sequence[str], estimated: bool = False) -> list[sp.Expr]:
        """Return the plant's variables, or their estimates, less their operating values."""
        values = self.each(ESTIMATE, names) if estimated else map(sp.Symbol, names)
        return [value - op for value, op in zip(values, self.each(OPERATING_VALUE, names))]

    def product(self, matrix: str, rows: int, vector: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Return a matrix of parameters times a vector. It exports as a loop."""
        return [
            sp.Add(*[self.own(element(matrix, i, j)) * v for j, v in enumerate(vector)])
            for i in range(rows)
        ]

    def saturated(self, name: str, demand: sp.Expr, limits: Limited) -> dict[sp.Symbol, sp.Expr]:
        """Return two outputs: the command ``name``, and its demand before saturation."""
        value = self.own(DEMAND, name)
        if limits[0]:
            value = sp.Max(value, self.own(LOWER_LIMIT, name), evaluate=False)
        if limits[1]:
            value = sp.Min(value, self.own(UPPER_LIMIT, name), evaluate=False)
        return {sp.Symbol(name): value, self.own(DEMAND, name): demand}

    def template(
        self,
        states: Mapping[sp.Symbol, sp.Expr],
        inputs: Sequence[sp.Symbol],
        outputs: Mapping[sp.Symbol, sp.Expr],
        definitions: Mapping[sp.Symbol, sp.Expr] | None = None,
        time: str | None = None,
    ) -> Model:
        """Return a model in which every other symbol is a parameter, with all values at zero."""
        equations = {**outputs, **(definitions or {}), **states}
        used = {symbol.name for e in equations.values() for symbol in sp.sympify(e).free_symbols}
        declared = {symbol.name for symbol in (*equations, *inputs)}
        parameters = sorted(used - declared - {time}, key=_natural_order)
        zeros = dict.fromkeys(inputs, 0.0), dict.fromkeys(parameters, 0.0)
        model = Model(states, *zeros, outputs, definitions=definitions, time=time)
        roles = {name: role for role, name in self._names.items() if name in used | declared}
        return replaced(model, roles=roles)


def _natural_order(name: str) -> tuple:
    head, _, index = name.partition("[")
    return bool(index), head, [part.rjust(8) for part in index.split(",")]


def with_gains(
    template: Model,
    system: Linear,
    origin: Origin,
    values: Mapping[Any, Any],
    descriptions: Mapping[Any, str] | None = None,
    units: Mapping[Any, str | None] | None = None,
    copied: Collection[str] = (),
) -> Model:
    """Fill a template with ``values``, and with what the plant knows of its signals.

    The three mappings are by Key. ``copied`` are further variables of the plant that the template
    uses.
    """
    names = {role: name for name, role in template.internal.roles.items()}

    def by_name(given: Mapping[Key, Any]) -> dict[str, Any]:
        roles = {key if isinstance(key, Role) else Role(key): item for key, item in given.items()}
        return {names[role]: item for role, item in roles.items() if role in names}

    cells, texts = dict(values), dict(descriptions or {})
    for key, value in values.items():
        if np.ndim(value) == 2:
            cells |= {element(key, *at): v for at, v in np.ndenumerate(value)}
            if key in texts:  # a matrix is described at its first element
                texts[element(key, 0, 0)] = texts.pop(key)
    numbers = {name: float(value) for name, value in by_name(cells).items()}
    texts, bounds = by_name(texts), {}
    measures = {name: unit for name, unit in by_name(units or {}).items() if unit}

    plant = system.point.model if system.point else None
    known = {*system.states, *system.inputs, *system.outputs, *copied}
    for name in template.internal.equations.names:
        kind, base = template.internal.roles.get(name, ("", name))
        if base not in known or (kind and kind not in _DESCRIPTIONS):
            continue
        if kind in (LOWER_LIMIT, UPPER_LIMIT):
            numbers[name] = system.limits(base)[kind == UPPER_LIMIT]
        elif system.point and name not in template.internal.equations.definitions:
            numbers[name] = system.point[base]
        meaning = plant.descriptions.get(base) if plant else None
        if kind or meaning:
            texts[name] = _DESCRIPTIONS.get(kind, "{}").format(meaning or base)
        if plant and base in plant.units:
            measures[name] = plant.units[base]
        if plant and not kind and name in plant.bounds:
            bounds[name] = plant.bounds[name]
    return replaced(
        with_values(template, numbers),
        name=f"{plant.name}_{origin.method}" if plant else origin.method,
        bounds=template.bounds | bounds,
        units=template.units | measures,
        descriptions=template.descriptions | texts,
        time_unit=plant.time_unit if plant else None,
        dt=system.dt,
        origin=origin,
        apart=frozenset(template.internal.roles).intersection(
            plant.internal.equations.names if plant else known
        ),
    )
