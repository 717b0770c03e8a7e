"""The variables of an FMU, as its description lists them. A value reference is an index."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain, count

from ....symbolic.bounds import UNBOUNDED
from ....symbolic.model import Model, bounds_of
from ....symbolic.support.errors import ModelError
from ....symbolic.units import convert, measure_of

# The standard's base units, by pint's dimensions.
_BASES = {"[mass]": "kg", "[length]": "m", "[time]": "s", "[current]": "A", "[temperature]": "K"}
_BASES |= {"[substance]": "mol", "[luminosity]": "cd"}
_GRAM = 1e-3  # kg; pint's root unit of mass
_FACTOR_DIGITS = 14  # the further ones are pint's rounding


class Access(IntEnum):
    """When an importer may set a variable."""

    NEVER_SET = 0
    SET_BEFORE_START = 1
    SET_AS_STATE = 2  # likewise, and at any time in Model Exchange
    SET_ALWAYS = 3


@dataclass
class Variable:
    """The standard's attributes. What is calculated has no ``start``."""

    name: str
    causality: str
    variability: str
    initial: str | None = None
    start: float | None = None
    unit: str | None = None
    description: str = ""
    bounds: tuple[float, float] = UNBOUNDED
    is_integer: bool = False
    is_reset: bool = False  # by an event
    derivative_of: int | None = None
    is_indicator: bool = False
    depends_on: Iterable[int] = ()  # at the same instant

    @property
    def access(self) -> Access:
        if self.causality == "input" or self.variability == "tunable":
            return Access.SET_ALWAYS
        if self.start is None:
            return Access.NEVER_SET
        is_state = (self.variability, self.initial) == ("continuous", "exact")
        return Access.SET_AS_STATE if is_state else Access.SET_BEFORE_START


class Variables(list[Variable]):
    """Starts with the time, and keeps the names apart."""

    def __init__(self, model: Model) -> None:
        super().__init__([Variable("time", "independent", "continuous", unit=model.time_unit)])
        self.model = model
        self._taken = {"time"}
        self._users = set(model.internal.equations.names)

    def add(self, name: str, causality: str, variability: str, **others: object) -> int:
        """Add one of the model's, and return its value reference."""
        model = self.model
        known = {
            "unit": model.units.get(name),
            "description": model.descriptions.get(name, ""),
            "bounds": bounds_of(model, name),
        }
        low, high = bounds_of(model, name)
        if isinstance(start := others.get("start"), float) and not low <= start <= high:
            del known["bounds"]  # which the standard would not allow
        return self._append(name, {name}, causality, variability, **known | others)

    def add_own(self, name: str, causality: str, variability: str, **others: object) -> int:
        """Add one that the model does not have, such as a derivative."""
        return self._append(name, set(), causality, variability, **others)

    def _append(
        self, name: str, own: set[str], causality: str, variability: str, **others: object
    ) -> int:
        wanted = one_line(name)
        choices = chain([wanted], (f"{wanted}_{i}" for i in count(1)))
        free = next(
            k for k in choices if k not in self._taken and (k in own or k not in self._users)
        )
        self._taken.add(free)
        self.append(Variable(free, causality, variability, **others))  # type: ignore[arg-type]
        return len(self) - 1

    def units(self) -> dict[str, dict[str, float] | None]:
        """Return each unit in the standard's base units, or None if it cannot be said in them."""
        return {unit: _in_base_units(unit) for unit in dict.fromkeys(v.unit for v in self) if unit}


def one_line(text: str) -> str:
    """Return text that XML can hold in an attribute."""
    return "".join(c if c.isprintable() else " " for c in text)


def _in_base_units(unit: str) -> dict[str, float] | None:
    try:
        measure = measure_of(unit)
    except ModelError:
        return None
    powers = measure.powers
    if not all(base in _BASES and power == int(power) for base, power in powers.items()):
        return None
    found: dict[str, float] = {_BASES[base]: int(powers[base]) for base in _BASES if base in powers}
    factor = measure.scales[0] * _GRAM ** powers.get("[mass]", 0)
    if not math.isclose(factor, 1):
        found["factor"] = float(f"{factor:.{_FACTOR_DIGITS}g}")
    if powers == {"[temperature]": 1}:
        with suppress(ModelError):  # a difference of temperatures has none
            if offset := convert(0.0, unit, "K"):
                found["offset"] = float(f"{offset:.{_FACTOR_DIGITS}g}")
    return found
