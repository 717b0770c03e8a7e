"""Units, through pint: parsing them as engineers spell them, converting and comparing."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from .support.errors import ModelError

if TYPE_CHECKING:
    import pint

# What a mass is measured as, such as the COD in "g COD/m³". It has no dimension, and is dropped.
_BASIS = re.compile(r"(?<=g)[ _-]?\(?(?:COD|BOD5?|TSS|VSS|SS|NH4-N|NO3-N|N|O2|O₂|P)\)?(?![A-Za-z])")
_BARE_POWER = re.compile(r"(?<=[A-Za-z])(-?[1-4])(?![\w.])")  # as in m3 and d-1
_SPELLINGS = {"": "1", "-": "1", "%": "percent", "mgd": "1e6 gallon/d"}

# pint works out powers of numbers, and would never finish with m**9**9**9. So it is given neither
# those nor a text far longer than any real unit.
_POWER_OF_NUMBER = re.compile(r"\d[\s)]*(\*\*|[⁰¹²³⁴-⁹])")
_LONGEST_UNIT = 60

_SAME_SIZE = 1e-12  # units this close differ only by the rounding in pint's factors
_SCALE_TOLERANCE = 1e-6  # lets a conversion factor in an equation be written to seven digits
_ZERO_POWER = 1e-9  # what is left when fractional powers, such as three thirds, cancel
_MOST_SCALES = 16  # each literal factor doubles their number


def is_unit(text: str) -> bool:
    """Whether the text can be read as a unit."""
    try:
        _quantity(text)
    except ModelError:
        return False
    return True


def convert(values: Any, source: str, target: str) -> Any:
    """Return a number or an array in the ``source`` unit as one in the ``target`` unit."""
    if source == target:
        return values
    old, new = _quantity(source), _quantity(target)
    if old.dimensionality != new.dimensionality:
        raise ModelError(f"{source} cannot be converted to {target}.")
    old_size, new_size = measure_of(source).scales[0], measure_of(target).scales[0]
    may_have_offset = "[temperature]" in old.dimensionality
    if math.isclose(old_size, new_size, rel_tol=_SAME_SIZE) and not may_have_offset:
        return values  # mg/L and g/m³: leave the last digit alone
    try:
        converted = _registry().Quantity(values * old.magnitude, old.units).to(new.units)
    except TypeError:  # pint's errors of dimension are such
        raise ModelError(
            f"{source} cannot be converted to {target}: one is a temperature, and the other a "
            "difference of two."
        ) from None
    return converted.magnitude / new.magnitude


def convert_difference(values: Any, source: str, target: str) -> Any:
    """Like ``convert``, for what is added to a variable: 2 K more is 2 °C more."""
    old, new = measure_of(source), measure_of(target)
    if (old / new).powers:
        raise ModelError(f"{source} cannot be converted to {target}.")
    return values * (old.scales[0] / new.scales[0])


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
    quantity = _quantity(unit)
    factor, _ = _registry()._get_root_units(quantity.units._units, check_nonmult=False)  # noqa: SLF001
    powers: dict[str, Any] = dict(quantity.dimensionality)  # pint types them as any kind of number
    return Measure(powers, (float(factor * quantity.magnitude),))


@cache
def _quantity(text: str) -> "pint.Quantity":
    """Parse a unit as engineers spell it: ``m3/d``, ``m³/h``, ``g COD/m³``, ``°C``."""
    spelt = _in_pints_spelling(text)
    refusal = ModelError(f"{text!r} is not a unit. Write one such as 'mg/L' or 'm^3/d'.")
    if len(spelt) > _LONGEST_UNIT or _POWER_OF_NUMBER.search(spelt):
        raise refusal
    try:
        if spelt[0].isdigit():  # it has a factor, as in 1e6 gallon/d
            return _registry().Quantity(_registry().parse_expression(spelt))
        return _registry().Quantity(1.0, spelt)
    except Exception:  # pint's parser raises many kinds
        raise refusal from None


def _in_pints_spelling(text: str) -> str:
    text = text.strip()
    text = _SPELLINGS.get(text.lower(), text)
    text = _BASIS.sub("", text)
    text = _BARE_POWER.sub(r"**\1", text).replace("^", "**")
    return f"1{text}" if text.startswith("/") else text


@cache
def _registry() -> "pint.UnitRegistry":
    import pint  # slow to load, and a model without units never needs it

    return pint.UnitRegistry(on_redefinition="ignore")
