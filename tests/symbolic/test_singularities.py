"""A value patched in at one point has the slope of the formula's limit."""

from typing import NamedTuple

import mpmath
import numpy as np
import pytest
import sympy as sp
from helpers import imported, run_c
from sympy import Abs, Eq, Ne, Piecewise, exp, log
from sympy.codegen import cfunctions
from sympy.codegen.numpy_nodes import logaddexp

import symloop as sl

x, b, u, k, t = sp.symbols("x b u k t")
bernoulli = x / (exp(x) - 1)
log_mean = (x - b) / log(x / b)
gate = (x + 40) / (1 - exp(-(x + 40) / 10))


def patched(value, formula, at=0):
    return Piecewise((value, Eq(x, at)), (formula, True))


class Case(NamedTuple):
    """An expression with a patch at x = point, and its value and slopes there, for b = 2."""

    expression: sp.Expr
    point: float
    value: float
    slope_in_x: float
    slope_in_b: float


ROWS = {
    "Eq": (patched(1, bernoulli), 0, 1, -0.5, 0),
    "Ne": (Piecewise((bernoulli, Ne(x, 0)), (1, True)), 0, 1, -0.5, 0),
    "a window": (Piecewise((1, Abs(x) < 1e-9), (bernoulli, True)), 0, 1, -0.5, 0),
    "outside a window": (Piecewise((bernoulli, x**2 > 1e-16), (1, True)), 0, 1, -0.5, 0),
    "two sides": (Piecewise((bernoulli, x > 0), (bernoulli, x < 0), (1, True)), 0, 1, -0.5, 0),
    "two thresholds": (Piecewise((bernoulli, (x > 1e-9) | (x < -1e-9)), (1, True)), 0, 1, -0.5, 0),
    "two formulas": (Piecewise((exp(x) - 1, x > 0), (x, x < 0), (0, True)), 0, 0, 1, 0),
    "a rate in the exponent": (patched(b, (1 - exp(-b * x)) / x), 0, 2, -2, 1),
    "Hodgkin and Huxley": (patched(10, gate, -40), -40, 10, 0.5, 0),
    "decimals": (
        patched(7.1, (x + 54.3) / (1 - exp(-(x + 54.3) / 7.1)), -54.3),
        -54.3,
        7.1,
        0.5,
        0,
    ),
    "the log mean": (patched(b, log_mean, b), 2, 2, 0.5, 0.5),
    "a relative window": (Piecewise((x, Abs(x - b) < 1e-7 * b), (log_mean, True)), 2, 2, 0.5, 0.5),
    "a window in the log": (
        Piecewise((x, Abs(log(x / b)) < 1e-9), (log_mean, True)),
        2,
        2,
        0.5,
        0.5,
    ),
    "a further branch": (
        Piecewise((0, x * b <= 0), (x, Eq(x, b)), (log_mean, True)),
        2,
        2,
        0.5,
        0.5,
    ),
    "a double zero": (patched(0.5, (exp(x) - 1 - x) / x**2), 0, 0.5, 1 / 6, 0),
    "Langevin": (patched(0, sp.coth(x) - 1 / x), 0, 0, 1 / 3, 0),
    "an arc": (patched(1, sp.atan(x + x**2) / x), 0, 1, 1, 0),
    "a polynomial": (patched(b, (x**2 + b * x) / x), 0, 2, 1, 1),
    "sinc": (b * sp.sinc(x) + x, 0, 2, 1, 1),
}
CASES = {name: Case(*row) for name, row in ROWS.items()}


@pytest.mark.parametrize("case", CASES)
def test_the_slope_at_and_beside_the_point(case):
    expression, at, value, *slopes = CASES[case]
    model = sl.Model({x: expression, b: 0})
    functions = sl.numeric(model, "numpy")
    points = [[at + step, 2] for step in (0, 1e-14, -1e-11, 1e-8)]
    assert functions.rhs(points)[:, 0] == pytest.approx(value, abs=1e-7)
    assert functions.jacobians(points)[0][:, 0] == pytest.approx(np.tile(slopes, (4, 1)), abs=1e-7)
    symbolic = model.jacobians()[0][0, :].subs({x: at, b: 2})
    assert [*map(float, symbolic)] == pytest.approx(slopes, abs=1e-14)


def test_compiled_and_exported_slopes(tmp_path):
    cases = list(CASES.values())
    # Each is shifted, so that all have their point at x = 0.
    outputs = {f"y{i}": case.expression.subs(x, x + case.point) for i, case in enumerate(cases)}
    model = sl.Model({}, {x: 0, b: 2}, outputs=outputs, name="f")
    slopes = np.array([[case.slope_in_x, case.slope_in_b] for case in cases])
    assert sl.numeric(model).jacobians([])[3] == pytest.approx(slopes, abs=1e-12)
    f = imported(sl.export(model, tmp_path, "numpy")[0])
    found = f.jacobians(f.Parameters(), f.Variables(), f.Inputs()).D
    assert found == pytest.approx(slopes, abs=1e-12)
    sl.export(model, tmp_path)
    body = f"""N(matrices) J; N(jacobians)(&p, &s.x, &in, &J);
        for (int i = 0; i < {len(slopes)}; i++) {{ SHOW(J.D[i][0]); SHOW(J.D[i][1]); }}"""
    assert run_c(tmp_path, "f", body) == pytest.approx(slopes.ravel(), abs=1e-12)


@pytest.mark.parametrize("backend", ["c", "numpy"])
@pytest.mark.parametrize(
    ("expression", "formula", "error"),
    [(sp.sinc(x), sp.sin(x) / x, 1e-14), (patched(1, bernoulli), bernoulli, 1e-11)],
)
def test_no_digits_are_lost_at_any_distance(expression, formula, error, backend):
    points = np.geomspace(1e-18, 3, 60) * (-1) ** np.arange(60)
    functions = sl.numeric(sl.Model({x: expression}), backend)
    exact = sp.lambdify(x, [formula, formula.diff(x)], "mpmath")
    with mpmath.workdps(80):
        values, slopes = np.array([exact(mpmath.mpf(p)) for p in points], dtype=float).T
    assert functions.rhs(points[:, None])[:, 0] == pytest.approx(values, rel=error, abs=0)
    found = functions.jacobians(points[:, None])[0][:, 0, 0]
    assert found == pytest.approx(slopes, rel=error, abs=0)


def test_a_guard_through_definitions_is_no_kink():
    shifted, ratio = sp.symbols("shifted ratio")
    definitions = {shifted: x + 40, ratio: shifted / (1 - exp(-shifted / k))}
    rates = {x: u - Piecewise((k, Eq(x, -40)), (ratio, True))}
    model = sl.Model(rates, {u: 10}, {k: 10}, initial={x: -30}, definitions=definitions)
    point = sl.equilibrium(model)
    assert (point[x], point.kinks) == (pytest.approx(-40), ())
    assert sl.linearize(point).A[0, 0] == pytest.approx(-0.5)
    assert sl.simulate(model, t=80)["x"][-1] == pytest.approx(-40)


@pytest.mark.parametrize("pulse", [sp.sinc(t - 3), patched(1, sp.sin(x) / x).subs(x, t - 3)])
def test_a_guard_in_time(pulse):
    run = sl.simulate(sl.Model({x: pulse}, time=t), t=6)
    assert run["x"][-1] == pytest.approx(2 * float(sp.Si(3)), rel=1e-5)


@pytest.mark.parametrize(
    "expression",
    [
        patched(0, 1 / x),
        patched(0, bernoulli),
        patched(0, x / Abs(x)),
        Piecewise((0, Abs(x) < 1e-9), (x * log(Abs(x)), True)),
    ],
)
def test_a_point_with_no_slope_is_refused_by_name(expression, quiet):
    model = sl.Model({x: -x}, outputs={"y": expression})
    with pytest.raises(sl.DesignError, match="'y' has no finite slope in 'x'"):
        sl.linearize(sl.equilibrium(model))
    assert model.jacobians()[2][0, 0].subs(x, 0) is sp.nan


@pytest.mark.parametrize(
    ("expression", "slope"),
    [
        (Piecewise((0, Abs(x) < 1e-9), (x, True)), 0),
        (Piecewise((1, Abs(x) < 0.5), (bernoulli, True)), 0),
        (Piecewise((1e7 * x, Abs(x) < 1e-7), (x / Abs(x), True)), 1e7),
        (Piecewise((3 * x, Eq(k, 0)), (x / k, True)), 3),
    ],
)
def test_a_dead_band_or_a_mode_keeps_its_own_slope(expression, slope):
    model = sl.Model({x: expression}, parameters={k: 0})
    assert sl.numeric(model, "numpy").jacobians([0])[0][0, 0] == slope
    assert float(model.jacobians()[0][0, 0].subs({x: 0, k: 0})) == slope


@pytest.mark.parametrize(
    ("expression", "same"),
    [
        (cfunctions.log2(x) + cfunctions.log10(x), log(x, 2) + log(x, 10)),
        (cfunctions.exp2(x) + cfunctions.hypot(x, 2), 2**x + sp.sqrt(x**2 + 4)),
        (cfunctions.Sqrt(x) + cfunctions.Cbrt(x), sp.sqrt(x) + sp.cbrt(x)),
        (cfunctions.fma(x, x, 1), x**2 + 1),
        (logaddexp(1000 * x, 1), 1000 * x),
        (sp.SingularityFunction(x, 1, 2) + sp.SingularityFunction(x, 5, 1), (x - 1) ** 2),
    ],
)
def test_further_functions(expression, same):
    model = sl.Model({x: expression})
    functions = sl.numeric(model, "numpy")
    slope = float(same.diff(x).subs(x, 3))
    assert functions.rhs([3])[0] == pytest.approx(float(same.subs(x, 3)))
    assert functions.jacobians([3])[0][0, 0] == pytest.approx(slope)
    assert float(model.jacobians()[0][0, 0].subs(x, 3)) == pytest.approx(slope)
