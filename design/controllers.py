"""What all designs share: the result's shape, and the parts that controllers are built from.

A controller's equations are built once for each shape, as a template. A design only fills in
numbers, so a new gain derives and compiles nothing.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ..symbolic.check import Check, check_table
from ..symbolic.display import Block, Result, Table
from ..symbolic.errors import DesignError
from ..symbolic.model import Model, Origin
from ..symbolic.names import Array, element
from .linear import Linear
from .point import OperatingPoint

Limited = tuple[bool, bool]  # whether an input has a lower and an upper bound

_SUFFIXES = {
    "op": "{} at the operating point",
    "min": "lower limit of {}",
    "max": "upper limit of {}",
    "demand": "{} before saturation",
    "hat": "estimate of {}",
    "setpoint": "set point of {}",
}


class Gain(NamedTuple):
    values: Array
    rows: Sequence[str]
    columns: Sequence[str]


class Design(Result):
    """Every design has a ``controller``, its ``gains`` by name, and its ``checks``."""

    checks: tuple[Check, ...]
    _system: Linear

    @property
    def controller(self) -> Model:
        raise NotImplementedError

    @property
    def gains(self) -> dict[str, Gain]:
        raise NotImplementedError

    @property
    def point(self) -> OperatingPoint | None:
        """The operating point, unless the design was made on a StateSpace."""
        return self._system.point

    def _summary(self) -> list[Block]:
        raise NotImplementedError

    def _blocks(self) -> list[Block]:
        gains = [Table.matrix(name, *gain) for name, gain in self.gains.items()]
        return [*self._summary(), *gains, check_table(self.checks)]


def verified(*checks: Check, advice: str = "") -> tuple[Check, ...]:
    """Return the checks, or refuse the design if one fails."""
    for check in checks:
        if not check.passed:
            raise DesignError(
                f"the design failed its check: {check.name} is {check.value:.4g}, and must be "
                f"{check.limit}. {advice}".rstrip()
            )
    return checks


def stable_poles(name: str, system: Linear, poles: Array, degree: float = 0.0) -> Check:
    rounding = 1e-14 / system.dt if system.dt else 1e-15 * np.abs(poles).max(initial=0.0)
    growth = system.growth(poles).max(initial=-np.inf)
    return Check.below(name, growth if abs(growth) > rounding else 0.0, -degree)


def symbols(names: Sequence[str], suffix: str = "") -> list[sp.Symbol]:
    return [sp.Symbol(f"{name}_{suffix}" if suffix else name) for name in names]


def deviations(names: Sequence[str], suffix: str = "") -> list[sp.Expr]:
    return [value - op for value, op in zip(symbols(names, suffix), symbols(names, "op"))]


def times(matrix: str, rows: int, vector: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Return the product of a parameter matrix and a vector."""
    return [
        sp.Add(*[sp.Symbol(element(matrix, i, j)) * v for j, v in enumerate(vector)])
        for i in range(rows)
    ]


def limited(system: Linear, names: Sequence[str]) -> tuple[Limited, ...]:
    return tuple((low > -np.inf, high < np.inf) for low, high in map(system.limits, names))


def saturated(name: str, demand: sp.Expr, limits: Limited) -> dict[str, sp.Expr]:
    """Return the outputs ``name`` and ``name_demand``."""
    value = sp.Symbol(f"{name}_demand")
    if limits[0]:
        value = sp.Max(value, sp.Symbol(f"{name}_min"), evaluate=False)
    if limits[1]:
        value = sp.Min(value, sp.Symbol(f"{name}_max"), evaluate=False)
    return {name: value, f"{name}_demand": demand}


def template(
    states: Mapping[str, sp.Expr],
    inputs: Sequence[str],
    outputs: Mapping[str, sp.Expr],
    definitions: Mapping[str, sp.Expr] | None = None,
    time: str | None = None,
) -> Model:
    """Return a model in which every other symbol is a parameter, with all values at zero."""
    equations = {**outputs, **(definitions or {}), **states}
    used = {symbol.name for e in equations.values() for symbol in sp.sympify(e).free_symbols}
    others = sorted(used - {*equations, *inputs, time}, key=_natural)
    zeros = dict.fromkeys(inputs, 0.0), dict.fromkeys(others, 0.0)
    return Model(states, *zeros, outputs, definitions=definitions, time=time)


def _natural(name: str) -> tuple:
    head, _, index = name.partition("[")
    return bool(index), head, [part.rjust(8) for part in index.split(",")]


def filled(
    model: Model,
    system: Linear,
    origin: Origin,
    values: Mapping[str, Any],
    descriptions: Mapping[str, str] | None = None,
    units: Mapping[str, str | None] | None = None,
    copied: Collection[str] = (),
) -> Model:
    """Fill a template with ``values``, and with what the plant knows of its signals.

    ``copied`` are further variables of the plant that the template uses.
    """
    numbers: dict[str, float] = {}
    for name, value in values.items():
        if np.ndim(value) == 2:
            numbers |= {element(name, *at): float(v) for at, v in np.ndenumerate(value)}
        else:
            numbers[name] = float(value)
    plant = system.point.model if system.point else None
    known = {*system.states, *system.inputs, *system.outputs, *copied}
    # A matrix is described at its first element.
    texts = {
        element(k, 0, 0) if np.ndim(values.get(k, 0)) == 2 else k: text
        for k, text in (descriptions or {}).items()
    }
    texts = {k: text for k, text in texts.items() if k in model._equations.symbols}
    measures, bounds = {k: unit for k, unit in (units or {}).items() if unit}, {}
    for name in model._equations.names:
        base, _, suffix = name.rpartition("_")
        if name in known:
            base, suffix = name, ""
        elif base not in known or suffix not in _SUFFIXES:
            continue
        if suffix in ("min", "max"):
            numbers[name] = system.limits(base)[suffix == "max"]
        elif system.point and name not in model._equations.definitions:
            numbers[name] = system.point[base]
        meaning = plant.descriptions.get(base) if plant else None
        if suffix or meaning:
            texts[name] = _SUFFIXES.get(suffix, "{}").format(meaning or base)
        if plant and base in plant.units:
            measures[name] = plant.units[base]
        if plant and not suffix and name in plant.bounds:
            bounds[name] = plant.bounds[name]
    return model._with_values(numbers)._replace(
        name=f"{plant.name}_{origin.method}" if plant else origin.method,
        bounds=model.bounds | bounds,
        units=model.units | measures,
        descriptions=model.descriptions | texts,
        time_unit=plant.time_unit if plant else None,
        dt=system.dt,
        _origin=origin,
    )


def origin_of(method: str, system: Linear, /, **settings: Any) -> Origin:
    known = system.point is not None or system.dt is None
    return Origin(method, settings, system if known else None)
