"""Dimensional analysis: checking a model's equations against its units.

A variable without a unit fits anywhere, and so does a bare number in a sum or a comparison. The
measure of such an expression is None.
"""

from collections.abc import Iterable, Mapping

import sympy as sp

from .delay import Delay
from .equations import Equations
from .lookup import Lookup
from .routine import Call
from .support.errors import ModelError, warn
from .units import Measure, measure_of, same_unit

_DIMENSIONLESS = Measure({})
_TIME = {"[time]": 1}
_TEMPERATURE = {"[temperature]": 1}
_TIME_UNITS = ("d", "h", "min", "s", "ms", "us", "ns", "week", "year")  # that can be implied
# The arguments of these must all have one unit, which is that of the result.
_KEEP_UNIT = (sp.Add, sp.Min, sp.Max, sp.Mod, sp.Abs, sp.floor, sp.ceiling, sp.UnevaluatedExpr)


def check_units(
    equations: Equations, units: Mapping[str, str], time_unit: str | None
) -> str | None:
    """Check every equation, and return the unit of time: the given one, or the one implied."""
    known: dict[str, Measure | None] = {name: measure_of(unit) for name, unit in units.items()}
    time = None if time_unit is None else measure_of(time_unit)
    if time and time.powers != _TIME:
        raise ModelError(f"time cannot be in {time_unit}.")

    for name in equations.order:
        found = _Inference(known, name).measure(equations.definitions[name])
        declared = known.setdefault(name, found)  # without a unit, it takes its equation's
        if found and declared and not found.agrees(declared):
            raise ModelError(
                f"{name!r} is declared in {units[name]}, which its equation does not give: "
                f"{found.difference(declared)}."
            )

    for name, rate in equations.rates.items():
        if name in equations.updates:
            continue
        found = _Inference(known, name).measure(rate)
        state = known.get(name)
        if found is None or state is None or name in equations.algebraic:
            continue
        if time is None:
            time_unit = _time_unit_of(state / found)
            time = measure_of(time_unit or "s")  # if no unit fits, the check below fails
        if not found.agrees(state / time):
            raise ModelError(
                f"the equation of {name!r} does not give {units[name]} per "
                f"{time_unit or 'unit of time'}: {found.difference(state / time)}. A number "
                "in a product counts as pure; if it has a unit, make it a parameter."
            )

    _check_new_values(equations, known)
    time_unit = _check_dead_times(equations, known, time_unit)
    _warn_of_mixed_temperatures(equations, units)
    return time_unit


def _check_new_values(equations: Equations, known: Mapping[str, Measure | None]) -> None:
    """Check the conditions of events, and that updates and events give states their own units."""
    new_values = list(equations.updates.items())
    for event in equations.events:
        new_values += event.then.items()
        for relation in event.when.atoms(sp.Rel):
            _Inference(known, event.label).common(relation.args)
    for name, value in new_values:
        _Inference(known, name).common([sp.Symbol(name), value])


def _check_dead_times(
    equations: Equations, known: Mapping[str, Measure | None], time_unit: str | None
) -> str | None:
    """Check that each is in the unit of time, and return that, which a dead time may imply."""
    for delay in equations.delays:
        found = _Inference(known, str(delay)).measure(delay.length)
        if found is None:
            continue
        time_unit = time_unit or _time_unit_of(found)
        if time_unit is None or not found.agrees(measure_of(time_unit)):
            raise ModelError(f"the dead time in {delay} is not in {time_unit or 'a unit of time'}.")
    return time_unit


def _time_unit_of(measure: Measure) -> str | None:
    return next((unit for unit in _TIME_UNITS if measure_of(unit).agrees(measure)), None)


class _Inference:
    """Finds the measure of an expression in the equation of ``owner``, and checks its parts."""

    def __init__(self, known: Mapping[str, Measure | None], owner: str) -> None:
        self._known = known
        self._owner = owner

    def measure(self, e: sp.Basic) -> Measure | None:
        """Return the measure of an expression, or None if it fits anywhere."""
        if e.is_Symbol:
            return self._known.get(e.name)
        if e.is_number:
            return None
        if isinstance(e, _KEEP_UNIT):
            return self.common(e.args)
        if isinstance(e, sp.Piecewise):
            for _, condition in e.args:
                for relation in condition.atoms(sp.Rel):
                    self.common(relation.args)
            return self.common([value for value, _ in e.args])
        if isinstance(e, Call):
            return None
        if isinstance(e, Delay):
            return self.measure(e.source)
        if isinstance(e, Lookup):
            for place in e.places:  # the points are in whatever unit this has
                self.measure(place)
            return self.common(e.entries)
        if e.is_Mul:
            return self._product(e)
        if e.is_Pow:
            return self._power(e)

        # Any other function gives a pure number.
        if isinstance(e, sp.sign | sp.Heaviside | sp.atan2):
            self.common(e.args)
        elif isinstance(e, sp.log):
            self.measure(e.args[0])  # it may have a unit: log(c), as in pH, is customary
        else:
            for argument in e.args:
                self._require_pure(argument, self.measure(argument), within=e)
        return _DIMENSIONLESS

    def common(self, parts: Iterable[sp.Basic]) -> Measure | None:
        """Return the measure that all the parts must share."""
        measured = []
        for part in parts:
            if measure := self.measure(part):
                measured.append((part, measure))
        if not measured:
            return None
        first, expected = measured[0]
        for part, measure in measured[1:]:
            if not measure.agrees(expected):
                raise ModelError(
                    f"in the equation of {self._owner!r}, {part} does not go with {first}: "
                    f"{measure.difference(expected)}."
                )
        measures = [measure for _, measure in measured]
        return min(measures, key=lambda measure: len(measure.scales))  # the least ambiguous

    def _product(self, e: sp.Mul) -> Measure | None:
        # The literal factor is either a pure number, or a conversion such as 24 h/d.
        literal = abs(float(e.as_coeff_Mul()[0])) or 1.0
        result = Measure({}, scales=(1.0, 1 / literal))
        factors = [self.measure(factor) for factor in e.args if not factor.is_number]
        for factor in factors:
            if factor is None:
                return None
            result *= factor
        return result

    def _power(self, e: sp.Pow) -> Measure | None:
        base = self.measure(e.base)
        if e.exp.is_number:
            return base ** float(e.exp) if base else None
        exponent = self.measure(e.exp)
        if exponent and exponent.powers != _TEMPERATURE:  # θ^(T - 20) is the usual correction
            self._require_pure(e.exp, exponent, within=e)
        if e.base.is_number or (base and base.agrees(_DIMENSIONLESS)):
            return _DIMENSIONLESS
        return None

    def _require_pure(self, argument: sp.Basic, measure: Measure | None, within: sp.Basic) -> None:
        if measure and not measure.agrees(_DIMENSIONLESS):
            raise ModelError(
                f"in the equation of {self._owner!r}, {argument} in {within} must be a pure "
                f"number, and is not: {measure.difference(_DIMENSIONLESS)}."
            )


def _warn_of_mixed_temperatures(equations: Equations, units: Mapping[str, str]) -> None:
    """Warn of a difference of two temperatures, of which one is in °C and the other in K."""
    scales = {name: unit for name, unit in units.items() if measure_of(unit).powers == _TEMPERATURE}
    if len(set(scales.values())) < 2:
        return
    for owner, expression in (*equations.rates.items(), *equations.definitions.items()):
        for difference in filter(_is_difference, expression.atoms(sp.Add)):
            a, b = (str(term).removeprefix("-") for term in difference.args)
            if a in scales and b in scales and not same_unit(scales[a], scales[b]):
                warn(
                    f"the equation of {owner!r} takes the difference of {a} in {scales[a]} and "
                    f"{b} in {scales[b]}, whose zeros differ."
                )


def _is_difference(total: sp.Add) -> bool:
    if len(total.args) != 2:
        return False
    first, second = total.args
    return first.could_extract_minus_sign() != second.could_extract_minus_sign()
