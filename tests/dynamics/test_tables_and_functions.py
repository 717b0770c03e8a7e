"""Tables, and the rest of ordinary sympy."""

import numpy as np
import pytest
import sympy as sp
from helpers import run_c
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, special

import symloop as sl

x, y, u, w, t, i = sp.symbols("x y u w t i")
POINTS, AT = [0, 1, 1.5, 4, 5], np.linspace(-1, 6, 57)
CURVES = {
    smooth: sl.Model(outputs={y: sl.lookup(u, POINTS, [0] * 5, smooth=smooth)}, inputs={u: 0})
    for smooth in (False, True)
}


@settings(max_examples=30)
@given(st.lists(st.integers(-5, 5), min_size=5, max_size=5), st.sampled_from(["c", "numpy"]))
def test_a_table_is_scipys_whatever_its_values(values, backend):
    inside = np.clip(AT, 0, 5)
    cubic = interpolate.PchipInterpolator(POINTS, values)
    for smooth, expected in ((False, np.interp(AT, POINTS, values)), (True, cubic(inside))):
        model = CURVES[smooth].with_parameters(dict(zip(CURVES[smooth].parameters, values)))
        functions, no_states = sl.numeric(model, backend), np.empty((len(AT), 0))
        assert functions.outputs(no_states, AT[:, None])[:, 0] == pytest.approx(expected, abs=1e-12)
    slopes = functions.jacobians(no_states, AT[:, None] + 0.01)[3].ravel()
    assert slopes == pytest.approx(cubic(inside + 0.01, 1) * (AT >= 0) * (AT < 5), abs=1e-11)


def test_a_table_in_two_dimensions_exports_as_an_array(tmp_path):
    axes, values = ([0, 1, 3], [10, 20]), [[1, 2], [4, 8], [0, -3]]
    pump = sl.Model(outputs={y: sl.lookup((u, w), axes, values, name="head")}, inputs={u: 0, w: 10})
    sl.export(pump, tmp_path, prefix="pump")
    assert "double head[3][2];" in (tmp_path / "pump.h").read_text()
    step = "N(step)(&s, &p, &in, &out); SHOW(out.y);"
    body = f"in.u = 2.5; in.w = 12; {step} p.head[2][1] = 7; in.u = in.w = 99; {step}"
    expected = interpolate.RegularGridInterpolator(axes, values)((2.5, 12)).item()
    assert run_c(tmp_path, "pump", body) == pytest.approx([expected, 7])


def test_a_run_across_a_tables_corners(method):
    model = sl.Model({x: sl.lookup(x, [0, 1, 2], [1, 2, 2])})
    run = sl.simulate(model, t=[np.log(2), np.log(2) + 3], method=method, rtol=1e-9)
    assert run[x] == pytest.approx([1, 7], rel=1e-7)


def test_sums_indices_and_special_functions(method):
    c = sp.IndexedBase("c")
    rate = sp.Sum(c[i] * sp.sinc(t) * i, (i, 1, 2)) + sp.Derivative(sp.erf(t), t)
    model = sl.Model({x: rate}, parameters={c[1]: 1, c[2]: 0.5}, time=t)
    run = sl.simulate(model, t=[1, 4], method=method, rtol=1e-9)
    assert run[x] == pytest.approx(2 * special.sici(run.t)[0] + special.erf(run.t), rel=1e-7)


def test_a_signal_may_be_an_expression_of_time(method):
    pulse = sp.cos(t) + sp.Piecewise((100, (t > 2) & (t < 2.01)), (0, True))
    run = sl.simulate(sl.Model({x: u}, {u: 0}), t=[9], signals={u: pulse}, method=method, rtol=1e-9)
    assert run[x] == pytest.approx(np.sin(9) + 1, rel=1e-7)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sl.lookup(x, [0, 0], [1, 2]), "must rise"),
        (lambda: sl.lookup(x, [0, 1], [1, 2, 3]), "as many values"),
        (lambda: sl.lookup(x, [0, 1], [1, np.nan]), "each value"),
        (lambda: sl.lookup((x, y), [0, 1, 2], [1, 2]), "two dimensions"),
        (lambda: sl.Model({x: sp.Sum(x**i, (i, 1, sp.oo))}), "Sum"),
    ],
)
def test_a_bad_table_or_sum_is_refused(call, message):
    with pytest.raises(sl.ModelError, match=message):
        call()


def test_the_equilibria_on_a_table_and_the_branch_round_its_corners():
    model = sl.Model({x: u - sl.lookup(x, [300, 310, 320, 330], [0, 2, 1, 3])}, inputs={u: 1.5})
    points = sl.equilibria(model)
    assert sorted(point[x] for point in points) == pytest.approx([307.5, 315, 322.5])
    events = sl.continuation(points[0], u, (0.2, 2.8)).events
    assert [(kind, round(point[u], 5)) for kind, point in events] == [("fold", 2), ("fold", 1)]
