"""Units, through pint: parsing, converting and comparing them."""

import importlib.util
import math
import os
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import permutations
from typing import TYPE_CHECKING, Any

from . import unit_spelling
from .support.cache import remembered
from .support.errors import ModelError
from .unit_spelling import ABSOLUTE, DEFINITIONS, GAUGE, readings

if TYPE_CHECKING:
    import pint

# A number before a unit: 1000, 1e3, 10^3 or 10³.
_FACTOR = re.compile(
    r"(?:10(?:\^|\*\*)(?P<power>-?\d\d?)|10(?P<raised>[²³⁶⁹])|(?P<plain>\d+\.?\d*(?:[eE][+-]?\d\d?)?))"
    r"\s*[*×·]?\s*(?P<unit>[^\d\s.*^⁰¹²³⁴-⁹].*)"
)
_TURNS = re.compile("turn|revolution")  # in pint's names

# pint works out powers of numbers, and would never finish with m**9**9**9. So it is given neither
# those nor a text far longer than any real unit.
_POWER_OF_NUMBER = re.compile(r"\d[\s)]*(\*\*|[⁰¹²³⁴-⁹])")
_LONGEST_UNIT = 60

_SAME_SIZE = 1e-12  # units this close differ only by the rounding in pint's factors
_SCALE_TOLERANCE = 1e-6  # lets a conversion factor in an equation be written to seven digits
_ZERO_POWER = 1e-9  # what is left when fractional powers, such as three thirds, cancel
_IN_WATER = {"ppm": "mg/L", "ppb": "ug/L"}
_MOST_SCALES = 16  # each literal factor doubles their number


def is_unit(text: str) -> bool:
    """Whether the text can be read as a unit."""
    try:
        _quantity(text)
    except ModelError:
        return False
    return True


def is_unit_of_time(text: str) -> bool:
    """Whether the text can be read as a unit of time."""
    return is_unit(text) and any(each.dimensionality == {"[time]": 1} for each in _readings(text))


def convert(values: Any, source: str, target: str) -> Any:
    """Return a number or an array in the ``source`` unit as one in the ``target`` unit."""
    if source == target:
        return values
    old, new = _as_meant(source, target), _quantity(target)
    may_have_offset = "[temperature]" in old.dimensionality
    if math.isclose(_size(old), _size(new), rel_tol=_SAME_SIZE) and not may_have_offset:
        return values  # mg/L and g/m³: leave the last digit alone
    try:
        converted = _registry().Quantity(values * old.magnitude, old.units).to(new.units)
    except TypeError:  # pint's errors of dimension are such
        raise ModelError(
            f"{source} cannot be converted to {target}: one is a temperature, and the other a "
            "difference of two."
        ) from None
    return converted.magnitude / new.magnitude


def in_seconds(time: float, unit: str) -> float:
    """Convert a time, without the wait for pint where the unit's likeliest reading is a time."""
    measure = measure_of(unit)
    return time * measure.scales[0] if measure.powers == {"[time]": 1} else convert(time, unit, "s")


def convert_difference(values: Any, source: str, target: str) -> Any:
    """Like ``convert``, for what is added to a variable: 2 K more is 2 °C more."""
    return values * (_size(_as_meant(source, target)) / _size(_quantity(target)))


def _as_meant(source: str, target: str) -> "pint.Quantity":
    """Return the one reading of ``source`` that can be converted to ``target``."""
    new = _quantity(target)
    in_water = _IN_WATER.get(source.strip().lower())
    if in_water and same_unit(target, "mg/L"):
        return _quantity(in_water)
    if any(GAUGE.search(a) and ABSOLUTE.search(b) for a, b in permutations((source, target))):
        raise ModelError(f"{source} and {target} differ by the air's pressure, which is not known.")
    fitting = {_size(each): each for each in _readings(source) if each.check(new.dimensionality)}
    if not fitting:
        raise ModelError(f"{source} cannot be converted to {target}.")
    if len(fitting) > 1:
        if source.lower() == target.lower():
            return new
        meanings = " or ".join(str(each.units) for each in fitting.values())
        raise ModelError(f"{source} may mean {meanings}. Write it out as one of them.")
    [old] = fitting.values()
    if new.dimensionality == {"[time]": -1}:
        return old * _turn_factor(old, new, f"{source} to {target}")
    return old


def _turn_factor(old: "pint.Quantity", new: "pint.Quantity", conversion: str) -> float:
    """Return the factor that mends pint's conversion of a frequency.

    To pint a turn is 2π and a hertz is 1/s. To an engineer, a hertz is a turn a second, and 1/min
    counts turns. But 1/s may count either turns or radians.
    """
    kinds = (_frequency_kind(old), _frequency_kind(new))
    is_alike = math.isclose(_size(old), _size(new))  # as rad/min and 1/min
    if set(kinds) in ({"turns", "1/s"}, {"angle", "1/min"}) and not is_alike:
        raise ModelError(
            f"converting {conversion} is ambiguous, by a factor of 2π. Write rad/s for an angular "
            "speed, and Hz or rpm for turns."
        )
    if kinds in (("hertz", "angle"), ("hertz", "turns"), ("1/min", "turns"), ("count", "turns")):
        return math.tau
    if kinds in (("angle", "hertz"), ("turns", "hertz"), ("turns", "1/min"), ("turns", "count")):
        return 1 / math.tau
    return 1.0


def _frequency_kind(unit: "pint.Quantity") -> str:
    name = str(unit.units)
    if _TURNS.search(name):
        return "turns"
    if "radian" in str(unit.to_root_units().units):
        return "angle"
    if "hertz" in name:
        return "hertz"
    return {"1 / second": "1/s", "1 / minute": "1/min"}.get(name, "count")


def composed(pattern: str, *units: str | None) -> str | None:
    """Return a unit such as ``{}/{}`` of others, or None if one of them is not known."""
    if None in units:
        return None
    bracketed = [unit if str(unit).isalnum() else f"({unit})" for unit in units]
    return pattern.format(*bracketed)


def same_unit(one: str, other: str) -> bool:
    """Whether two units have the same dimension, size and zero. So °C is not K."""
    if one == other:
        return True
    return measure_of(one).agrees(measure_of(other)) and convert(0.0, one, other) == 0


@dataclass(frozen=True)
class Measure:
    """A dimension with its size in pint's root units.

    A literal factor such as 24 may or may not be a conversion, so there can be several sizes. The
    first takes none of them as one.
    """

    powers: Mapping[str, float]  # by base dimension, such as "[length]"
    scales: tuple[float, ...] = (1.0,)

    def __mul__(self, other: "Measure") -> "Measure":
        powers = {}
        for base in {*self.powers, *other.powers}:
            power = self.powers.get(base, 0) + other.powers.get(base, 0)
            if abs(power) > _ZERO_POWER:
                powers[base] = power
        scales = tuple(dict.fromkeys(a * b for a in self.scales for b in other.scales))
        return Measure(powers, scales[:_MOST_SCALES])

    def __pow__(self, exponent: float) -> "Measure":
        powers = {base: power * exponent for base, power in self.powers.items()}
        return Measure(powers, tuple(scale**exponent for scale in self.scales))

    def __truediv__(self, other: "Measure") -> "Measure":
        return self * other**-1

    def agrees(self, other: "Measure") -> bool:
        """Whether the dimensions are the same, and the sizes can be."""
        ratio = self / other
        if ratio.powers:
            return False
        return any(math.isclose(scale, 1, rel_tol=_SCALE_TOLERANCE) for scale in ratio.scales)

    def difference(self, other: "Measure") -> str:
        """Return how the two differ, in words for a message."""
        ratio = self / other
        if not ratio.powers:
            factor = max(ratio.scales[0], 1 / ratio.scales[0])
            return f"their units differ by a factor of {factor:g}"
        bases = [
            base if power == 1 else f"{base}^{power:g}"
            for base, power in sorted(ratio.powers.items())
        ]
        return f"their dimensions differ by {' '.join(bases)}"


@cache
def measure_of(unit: str) -> Measure:
    """Return a unit's dimension and size. Its offset is left out, so °C and K measure the same."""

    def by_pint() -> tuple[dict[str, Any], float]:  # it types the powers as any kind of number
        quantity = _quantity(unit)
        return dict(quantity.dimensionality), _size(quantity)

    # Loading pint takes a third of a second, and checking a model's units needs only this.
    powers, size = remembered(repr((unit, _versions())), by_pint)
    return Measure(powers, (size,))


@cache
def _versions() -> list[tuple[str, int, int]]:
    """Return what tells one installation from another, of pint and of these rules."""
    pint = importlib.util.find_spec("pint")
    assert pint and pint.origin
    files = (pint.origin, __file__, unit_spelling.__file__)
    return [(file, os.stat(file).st_size, os.stat(file).st_mtime_ns) for file in files]


def _size(quantity: "pint.Quantity") -> float:
    factor, _ = _registry()._get_root_units(quantity.units._units, check_nonmult=False)  # noqa: SLF001
    return float(factor * quantity.magnitude)


def _quantity(text: str) -> "pint.Quantity":
    """Return a unit as it is written if pint knows it so, and otherwise its likeliest reading."""
    return _readings(text)[0]


@cache
def _readings(text: str) -> list["pint.Quantity"]:
    """Return all that a unit may mean, such as ``m3/d``, ``g COD/m³``, ``1e3 M3/H`` or ``1/°C``."""
    factor, unit = _split_factor(text.strip())
    spellings = readings(unit) if len(text) <= _LONGEST_UNIT and factor else []
    found = []
    for spelt in spellings:
        if not _POWER_OF_NUMBER.search(spelt) and (quantity := _parsed(factor, spelt)) is not None:
            found.append(quantity)
    if not found:
        raise ModelError(f"{text!r} is not a unit. Write one such as 'mg/L' or 'm^3/d'.")
    return found


def _split_factor(text: str) -> tuple[float, str]:
    found = _FACTOR.fullmatch(text)
    if not found:
        return 1.0, text
    power = found["power"] or unicodedata.normalize("NFKC", found["raised"] or "")
    return float(found["plain"] or f"1e{power}"), found["unit"]


def _parsed(factor: float, spelt: str) -> "pint.Quantity | None":
    with suppress(Exception):  # pint's parser raises many kinds
        return _registry().Quantity(factor, spelt)
    if spelt[:1].isdigit():  # it has a number within it, as in 1/(100 mL)
        with suppress(Exception):
            return factor * _registry().Quantity(_registry().parse_expression(spelt))
    return None


@cache
def _registry() -> "pint.UnitRegistry":
    import pint  # slow to load, and a model without units never needs it

    registry: pint.UnitRegistry = pint.UnitRegistry(on_redefinition="ignore")
    for definition in DEFINITIONS:
        registry.define(definition)
    return registry
