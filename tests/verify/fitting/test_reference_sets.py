"""Fits with published answers: NIST's reference data sets, and those of COPS."""

import json

import pytest
import sympy as sp
from helpers import shared

import symloop as sl

y, y1, y2, y3, y4, y5 = sp.symbols("y y1:6")
b1, b2, b3 = sp.symbols("b1:4")
p1, p2, p3, p4, p5 = sp.symbols("p1:6")
d = (p2 + p5) * y1 + y2
RATES = {
    "pinene": {
        y1: -(p1 + p2) * y1,
        y2: p1 * y1,
        y3: p2 * y1 - (p3 + p4) * y3 + p5 * y5,
        y4: p3 * y3,
        y5: p4 * y3 - p5 * y5,
    },
    "gasoil": {y1: -(p1 + p3) * y1**2, y2: p1 * y1**2 - p2 * y2},
    "methanol": {
        y1: -(2 * p2 - p1 * y2 / d + p3 + p4) * y1,
        y2: p1 * y1 * (p2 * y1 - y2) / d + p3 * y1,
        y3: p1 * y1 * (y2 + p5 * y1) / d + p4 * y1,
    },
}


def case(name):
    known = json.loads(shared("fitting/references.json").read_text())[name]
    return known, sl.read_signals(shared(f"fitting/{name}.csv"))


@pytest.mark.filterwarnings("ignore::symloop.SymloopWarning")
@pytest.mark.parametrize("name", RATES)
def test_the_published_sum_of_squares(name):
    known, data = case(name)
    guess = dict(zip((p1, p2, p3, p4, p5), known["guess"]))
    start = dict(zip(RATES[name], known["start"]))
    model = sl.Model(RATES[name], {}, guess, initial=start, bounds=dict.fromkeys(guess, (0, None)))
    found = sl.fit(model, data, list(guess))
    assert found.sum_of_squares == pytest.approx(known["published_sum_of_squares"], rel=1e-5)
    assert [*found.parameters.values()] == pytest.approx(known["computed_parameters"], rel=1e-3)
    assert len(found.checks) == 2
    assert all(check.passed for check in found.checks)
    assert any("p5 lies on its lower bound" in each for each in found.warnings) == (
        name == "methanol"
    )


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", ["BoxBOD", "Misra1a", "Rat42"])
def test_the_certified_values(name, start):
    known, data = case(name)
    guess = dict(zip((b1, b2, b3), known["guesses"][start]))
    if name == "Rat42":
        rate, initial = b3 * y * (1 - y / b1), {y: b1 / (1 + sp.exp(b2))}
    else:
        rate, initial = b2 * (b1 - y), None
    found = sl.fit(sl.Model({y: rate}, {}, guess), data, list(guess), initial=initial)
    assert found.sum_of_squares == pytest.approx(known["certified_sum_of_squares"], rel=1e-6)
    assert [*found.parameters.values()] == pytest.approx(known["certified_parameters"], rel=1e-5)
    errors = [*found.standard_errors.values()]
    assert errors == pytest.approx(known["certified_standard_errors"], rel=1e-5)
