"""Units, through pint: parsing, conversion, and the dimension check of equations."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import sympy as sp

from .equations import Equations
from .support.errors import ModelError, warn

_BASIS = re.compile(r"(?<=g)[ _-]?\(?(?:COD|BOD5?|TSS|VSS|SS|NH4-N|NO3-N|N|O2|O₂|P)\)?(?![A-Za-z])")
_POWER = re.compile(r"(?<=[A-Za-z])(-?[1-4])(?![\w.])")
_SPELLINGS = {"": "1", "-": "1", "%": "percent", "mgd": "1e6 gallon/d"}


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(on_redefinition="ignore")


@cache
def _quantity(text: str) -> Any:
    """Parse a unit as engineers spell it: ``m3/d``, ``m³/h``, ``g COD/m³``, ``°C``."""
    spelt = _SPELLINGS.get(text.strip().lower(), text.strip())
    spelt = _POWER.sub(r"**\1", _BASIS.sub("", spelt)).replace("^", "**")
    spelt = "1" + spelt if spelt.startswith("/") else spelt
    try:
        if len(spelt) > 60 or re.search(r"\d[\s)]*(\*\*|[⁰¹²³⁴-⁹])", spelt):
            raise ValueError  # a tower of powers would take for ever
        if spelt[0].isdigit():
            return _registry().Quantity(_registry().parse_expression(spelt))
        return _registry().Quantity(1.0, spelt)
    except Exception:  # pint's parser raises many kinds
        raise ModelError(f"{text!r} is not a unit. Write one such as 'mg/L' or 'm^3/d'.") from None


def is_unit(text: str) -> bool:
    try:
        _quantity(text)
    except ModelError:
        return False
    return True


def convert(values: Any, source: str, target: str) -> Any:
    """Return values in the ``source`` unit as values in the ``target`` unit."""
    if source == target:
        return values
    one, other = _quantity(source), _quantity(target)
    if one.dimensionality != other.dimensionality:
        raise ModelError(f"{source} cannot be converted to {target}.")
    if math.isclose(_measure(source).scales[0], _measure(target).scales[0], rel_tol=1e-12) and (
        "[temperature]" not in one.dimensionality
    ):
        return values  # mg/L and g/m³: leave the last digit alone
    converted = _registry().Quantity(values * one.magnitude, one.units).to(other.units)
    return converted.magnitude / other.magnitude


def composed(pattern: str, *units: str | None) -> str | None:
    """Return a unit such as ``{}/{}`` of others, or None if one of them is not known."""
    if None in units:
        return None
    return pattern.format(*(unit if str(unit).isalnum() else f"({unit})" for unit in units))


def same_unit(one: str, other: str) -> bool:
    return one == other or (_measure(one).agrees(_measure(other)) and convert(0.0, one, other) == 0)


@dataclass(frozen=True)
class _Measure:
    """A dimension with its size in SI units.

    A literal factor such as 24 may or may not be a conversion, so there can be several sizes.
    """

    powers: Mapping[str, float]
    scales: tuple[float, ...] = (1.0,)

    def __mul__(self, other: "_Measure") -> "_Measure":
        keys = {*self.powers, *other.powers}
        powers = {k: self.powers.get(k, 0) + other.powers.get(k, 0) for k in keys}
        scales = tuple(dict.fromkeys(a * b for a in self.scales for b in other.scales))
        return _Measure({k: p for k, p in powers.items() if abs(p) > 1e-9}, scales[:16])

    def __pow__(self, power: float) -> "_Measure":
        powers = {k: p * power for k, p in self.powers.items()}
        return _Measure(powers, tuple(scale**power for scale in self.scales))

    def agrees(self, other: "_Measure") -> bool:
        ratio = self * other**-1
        return not ratio.powers and any(math.isclose(s, 1, rel_tol=1e-6) for s in ratio.scales)

    def versus(self, other: "_Measure") -> str:
        ratio = self * other**-1
        if not ratio.powers:
            return (
                f"their units differ by a factor of {max(ratio.scales[0], 1 / ratio.scales[0]):g}"
            )
        powers = " ".join(f"{k}^{p:g}" if p != 1 else k for k, p in sorted(ratio.powers.items()))
        return f"their dimensions differ by {powers}"


_ONE = _Measure({})


@cache
def _measure(text: str) -> _Measure:
    quantity = _quantity(text)
    # Without the offset: within an equation, °C and K are the same size.
    factor, _ = _registry()._get_root_units(quantity.units._units, check_nonmult=False)  # noqa: SLF001
    return _Measure(dict(quantity.dimensionality), (float(factor * quantity.magnitude),))


def check_units(eq: Equations, units: Mapping[str, str], time_unit: str | None) -> str | None:
    """Check every equation, and return the unit of time: the given one, or the one implied.

    A variable without a unit fits anywhere, and so does a bare number in a sum or comparison.
    """
    known: dict[str, _Measure | None] = {name: _measure(unit) for name, unit in units.items()}
    clock = None if time_unit is None else _measure(time_unit)
    if clock and clock.powers != {"[time]": 1}:
        raise ModelError(f"time cannot be in {time_unit}.")
    for name in eq.order:
        found = _infer(eq.definitions[name], known, name)
        declared = known.setdefault(name, found)
        if found and declared and not found.agrees(declared):
            raise ModelError(
                f"{name!r} is declared in {units[name]}, which its equation does not give: "
                f"{found.versus(declared)}."
            )
    for name, rate in eq.rates.items():
        found, state = _infer(rate, known, name), known.get(name)
        if found and state:
            if clock is None:
                implied = state * found**-1
                time_unit = next((u for u in _CLOCKS if _measure(u).agrees(implied)), None)
                clock = _measure(time_unit or "s")
            if not found.agrees(state * clock**-1):
                raise ModelError(
                    f"the equation of {name!r} does not give {units[name]} per "
                    f"{time_unit or 'unit of time'}: {found.versus(state * clock**-1)}. A number "
                    "in a product counts as pure; if it has a unit, make it a parameter."
                )
    _check_zeros(eq, units)
    return time_unit


def _check_zeros(eq: Equations, units: Mapping[str, str]) -> None:
    """Doubt a difference of two temperatures, of which one is in °C and the other in K."""
    scales = {k: unit for k, unit in units.items() if _measure(unit).powers == {"[temperature]": 1}}
    if len(set(scales.values())) < 2:
        return
    for owner, expression in (*eq.rates.items(), *eq.definitions.items()):
        for terms in (part.args for part in expression.atoms(sp.Add) if len(part.args) == 2):
            a, b = (str(term).removeprefix("-") for term in terms)
            opposed = sum(term.could_extract_minus_sign() for term in terms) == 1
            if opposed and a in scales and b in scales and not same_unit(scales[a], scales[b]):
                warn(
                    f"the equation of {owner!r} takes the difference of {a} in {scales[a]} and "
                    f"{b} in {scales[b]}, whose zeros differ."
                )


_CLOCKS = ("d", "h", "min", "s", "ms", "us", "ns", "week", "year")
_SAME = (sp.Add, sp.Min, sp.Max, sp.Mod, sp.Abs, sp.floor, sp.ceiling, sp.UnevaluatedExpr)


def _infer(e: sp.Basic, known: Mapping[str, _Measure | None], owner: str) -> _Measure | None:
    def common(parts: Any) -> _Measure | None:
        found = [(p, m) for p in parts if not p.is_number and (m := _infer(p, known, owner))]
        for part, measure in found[1:]:
            if not measure.agrees(found[0][1]):
                raise ModelError(
                    f"in the equation of {owner!r}, {part} does not go with {found[0][0]}: "
                    f"{measure.versus(found[0][1])}."
                )
        return min((m for _, m in found), key=lambda m: len(m.scales), default=None)

    def pure(argument: sp.Basic, *allowed: Mapping[str, float]) -> None:
        measure = None if argument.is_number else _infer(argument, known, owner)
        if measure and measure.powers not in allowed and not measure.agrees(_ONE):
            raise ModelError(
                f"in the equation of {owner!r}, {argument} in {e} must be a pure number, "
                f"and is not: {measure.versus(_ONE)}."
            )

    if e.is_Symbol:
        return known.get(e.name)
    if e.is_number:
        return None
    if isinstance(e, _SAME):
        return common(e.args)
    if isinstance(e, sp.Piecewise):
        for _, condition in e.args:
            for relation in condition.atoms(sp.Rel):
                common(relation.args)
        return common([value for value, _ in e.args])
    if e.is_Mul:
        literal = abs(float(e.as_coeff_Mul()[0])) or 1.0
        result = _Measure({}, (1.0, 1 / literal))
        factors = [_infer(arg, known, owner) for arg in e.args if not arg.is_number]
        for factor in factors:
            result *= factor or _ONE
        return result if all(factors) else None
    if e.is_Pow:
        base = _infer(e.base, known, owner)
        if e.exp.is_number:
            return base ** float(e.exp) if base else None
        pure(e.exp, {"[temperature]": 1})  # the usual correction θ^(T - 20)
        return _ONE if e.base.is_number or (base and base.agrees(_ONE)) else None
    if isinstance(e, sp.sign | sp.Heaviside | sp.atan2):
        common(e.args)
    elif isinstance(e, sp.log):
        _infer(e.args[0], known, owner)  # log(c), as in pH, is customary
    else:
        for argument in e.args:
            pure(argument)
    return _ONE
