"""Units as plants spell them. Each factor is from the unit's definition."""

import math

import pytest

import symloop as sl
from symloop.symbolic.units import convert, is_unit

GALLON, FOOT, POUND = 3.785411784e-3, 0.3048, 0.45359237
FACTORS = [
    *(
        (text, "g/m^3", 1)
        for text in ("Mg/L", "MG/L", "mg/l", "MG N/L", "mg/L as N", "ppm", "G/M3")
    ),
    *((text, "m^3/d", 24) for text in ("M3/H", "m3/hr", "M³/Hr", "m3 per hour", "cu m/h")),
    *((text, "m^3/d", 1000) for text in ("1e3 m3/d", "10^3 m3/d", "10³ m³/d", "ML/d", "MLD")),
    *((text, "m^3/d", 1e6 * GALLON) for text in ("MGD", "mgd", "MG/D", "Mgal/d")),
    ("GPM", "m^3/min", GALLON),
    ("CFS", "m^3/s", FOOT**3),
    ("cfm", "m^3/min", FOOT**3),
    ("LBS/DAY", "kg/d", POUND),
    ("L/S", "m^3/s", 1e-3),
    ("M/S", "m/s", 1),
    ("MM", "m", 1e-3),
    ("MS", "s", 1e-3),
    ("MS/CM", "S/m", 0.1),
    ("MA", "A", 1e-3),
    ("MBAR", "Pa", 100),
    ("MPA", "kPa", 1e3),
    ("mPa*s", "Pa*s", 1e-3),
    ("PSIG", "Pa", POUND * 9.80665 / 0.0254**2),
    ("MT/H", "kg/h", 1e3),
    ("bbl", "m^3", 42 * GALLON),
    ("kg/cm2", "Pa", 98066.5),
    ("ppb", "mg/L", 1e-3),
    ("KW", "W", 1e3),
    ("MW", "kW", 1e3),
    ("MV", "mV", 1),
    ("Volts", "mV", 1e3),
    ("NM3/H", "Nm3/d", 24),
    ("1/°C", "1/K", 1),
    ("1/degF", "1/K", 1.8),
    ("M", "mol/L", 1),
    ("mM", "mol/L", 1e-3),
    ("H", "mH", 1e3),
    ("RPM", "1/min", 1),
    ("1/min", "rpm", 1),
    ("U/min", "rpm", 1),
    ("rpm", "Hz", 1 / 60),
    ("rpm", "rad/s", math.tau / 60),
    ("Hz", "rad/s", math.tau),
    ("rad/s", "Hz", 1 / math.tau),
    ("Hz", "rpm", 60),
    ("Hz", "1/min", 60),
    ("rad/s", "1/s", 1),
]


@pytest.mark.parametrize(("written", "target", "factor"), FACTORS)
def test_a_unit_converts_as_it_is_meant(written, target, factor):
    assert convert(1.0, written, target) == pytest.approx(factor, rel=1e-9)


@pytest.mark.parametrize("written", ["Deg C", "DEGC", "deg. c", "ºC", "℃", "C", "degrees Celsius"])
def test_degrees(written):
    assert convert(100.0, written, "degF") == pytest.approx(212)


@pytest.mark.parametrize(
    ("written", "target", "cause"),
    [
        ("rpm", "1/s", "2π"),
        ("1/min", "rad/s", "2π"),
        ("ML/MIN", "L/s", "megaliter"),
        ("Mg/d", "kg/d", "milligram"),
        ("MLB/HR", "kg/h", "kilopound"),
        ("psig", "bara", "air's pressure"),
        ("Nm3/h", "m^3/h", "cannot be converted"),
        ("ppm", "mg/m^3", "cannot be converted"),
    ],
)
def test_what_is_ambiguous_is_refused(written, target, cause):
    with pytest.raises(sl.ModelError, match=cause):
        convert(1.0, written, target)


@pytest.mark.parametrize("text", ["m**9**9**9", "10^9^9 m", "0 m", "North", "m/" * 40 + "m"])
def test_what_is_no_unit(text):
    assert not is_unit(text)
