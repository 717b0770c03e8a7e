"""Algebraic equations of index one."""

import numpy as np
import pytest
import sympy as sp
from helpers import imported, run_c
from scipy.integrate import solve_ivp

import symloop as sl

x, y, z, u, h, w, a, t = sp.symbols("x y z u h w a t")
TANK = sl.Model(  # w is the acid less the base
    {w: -0.01 - w},
    algebraic={h: h - 1e-14 / h - w},
    outputs={"pH": -sp.log(h, 10)},
    initial={w: 0.01, h: 1},
    name="tank",
)


def ph_of(excess):
    root = np.sqrt(excess**2 + 4e-14)
    return -np.log10(np.where(excess > 0, (excess + root) / 2, 2e-14 / (root + abs(excess))))


def test_robertsons_kinetics_equal_their_ordinary_form(method):
    def rates(x, y, z):
        return [-0.04 * x + 1e4 * y * z, 0.04 * x - 1e4 * y * z - 3e7 * y**2, 3e7 * y**2]

    model = sl.Model(
        dict(zip((x, y), rates(x, y, z))), algebraic={z: x + y + z - 1}, initial={x: 1}
    )
    times = [0.4, 40, 4e4]
    run = sl.simulate(model, t=times, method=method, rtol=1e-8, atol=1e-14)
    ordinary = solve_ivp(
        lambda _, c: rates(*c), (0, 4e4), [1, 0, 0], "LSODA", times, rtol=1e-11, atol=1e-16
    )
    assert np.array([run[x], run[y], run[z]]) == pytest.approx(ordinary.y, rel=2e-6)


def test_a_tank_passes_the_equivalence_point(method):
    run = sl.simulate(TANK, t=np.linspace(0, 20, 401), method=method, rtol=1e-9)
    assert run["pH"] == pytest.approx(ph_of(0.02 * np.exp(-run.t) - 0.01), abs=1e-5)
    assert run["pH"][[0, -1]] == pytest.approx([2, 12])


@pytest.mark.parametrize("precision", ["double", "single"])
def test_exported_code_solves_across_ten_decades(precision, tmp_path):
    meter = sl.Model(
        algebraic=TANK.algebraic, inputs={w: 0.01}, outputs=TANK.outputs, initial={h: 1}
    )
    excesses = np.array([0.01, -0.01, 1e-7, 0, -1e-5, 0.01])
    sl.export(meter, tmp_path, precision=precision, prefix="meter")
    body = "".join(f"in.w = {k:e}f; N(step)(&s, &p, &in, &out); SHOW(out.pH);" for k in excesses)
    assert run_c(tmp_path, "meter", body, "-std=c99") == pytest.approx(ph_of(excesses), abs=1e-5)
    sl.export(meter, tmp_path, "numpy", prefix="meter")
    code = imported(tmp_path / "meter.py")
    out, status = code.step(code.init(code.Parameters()), code.Parameters(), code.Inputs(excesses))
    assert out.pH == pytest.approx(ph_of(excesses), abs=1e-12)
    assert not status.any()


@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_the_order_of_convergence_is_five(method):
    # z = sin t, and x = 1 - cos t.
    residual = z + z**3 + x - (sp.sin(t) + sp.sin(t) ** 3 + 1 - sp.cos(t))
    model = sl.Model({x: z}, algebraic={z: residual}, time=t)
    times = np.linspace(1, 30, 100)
    runs = [
        sl.simulate(model, t=times, method=method, rtol=rtol, atol=rtol)
        for rtol in np.geomspace(1e-7, 1e-11, 5)
    ]
    errors = [np.abs(run[z] - np.sin(times)).max() for run in runs]
    order = -np.polyfit(np.log([run.statistics.steps for run in runs]), np.log(errors), 1)[0]
    assert 4.3 < order < 6.5


def test_a_pendulum_in_cartesian_coordinates_has_index_three():
    states = {x: u, y: w, u: -z * x, w: -z * y - 9.81}
    with pytest.raises(sl.ModelError, match=r"index 3.*x\*\*2 \+ y\*\*2 - 1"):
        sl.Model(states, algebraic={z: x**2 + y**2 - 1})


def test_the_linearisation_is_that_of_the_solved_form():
    common = {"inputs": {u: 1}, "parameters": {a: 3}, "outputs": {y: x * z}, "initial": {x: 1}}
    implicit = sl.Model({x: u - z}, algebraic={z: sp.exp(z) - a * x - u}, **common)
    solved = sl.Model({x: u - z}, definitions={z: sp.log(a * x + u)}, **common)
    one, other = sl.equilibrium(implicit), sl.equilibrium(solved)
    for name in "ABCD":
        assert getattr(sl.linearize(one), name) == pytest.approx(getattr(sl.linearize(other), name))
    assert one.poles == pytest.approx(other.poles)
    found, expected = (
        sl.sensitivities(sl.lqr(point, {x: 1}, 1, integral={x: 1})) for point in (one, other)
    )
    assert found.gain == pytest.approx(expected.gain)


def test_a_conserved_total_leaves_the_unknowns_out():
    model = sl.Model({x: y - z, y: 2 * x - y}, algebraic={z: z - 2 * x}, initial={x: 3, z: 50})
    assert sl.equilibrium(model).x == pytest.approx([1, 2, 2])


def test_a_run_past_a_fold_says_so():
    fold = sl.Model({x: -1}, algebraic={z: z**2 - x}, initial={x: 1, z: 1})
    with pytest.raises(sl.SimulationError, match="'z'"):
        sl.simulate(fold, t=2)


def test_a_step_that_lands_on_the_root_beyond_a_pole_is_not_taken(method):
    meter = sl.Model(algebraic={h: h - 1 / h - w}, inputs={w: 1e9}, initial={h: 1e9})
    run = sl.simulate(
        meter, t=[2], signals={w: sl.Signal([0, 1], [1e9, -1e9], "hold")}, method=method
    )
    assert run[h] == pytest.approx([1e-9], rel=1e-9, abs=0)


def test_a_tank_empties_through_an_implicit_valve(method):
    tank = sl.Model(
        {h: -z}, algebraic={z: z * abs(z) - h}, initial={h: 1, z: 1}, bounds={h: (0, None)}
    )
    assert sl.simulate(tank, t=[1, 3], method=method)[h] == pytest.approx([0.25, 0], abs=1e-6)


def test_a_table_is_inverted_after_a_step(method):
    inverse = sl.Model(algebraic={z: sl.lookup(z, [0, 1, 2, 3], [0, 1, 3, 4]) - u}, inputs={u: 0.1})
    step = sl.Signal([0, 1], [0.1, 3.9], "hold")
    assert sl.simulate(inverse, t=[2], signals={u: step}, method=method)[z] == pytest.approx([2.9])


def test_an_unknown_that_leaves_its_bounds_is_reported():
    model = sl.Model({x: -1}, algebraic={z: z - x}, initial={x: 1}, bounds={z: (0, None)})
    with pytest.warns(sl.SymloopWarning, match="'z' leaves its bounds at t = 2"):
        sl.simulate(model, t=[0.5, 2])


def test_a_branch_does_not_leap_a_pole():
    tank = sl.Model({w: u - w}, {u: 1e-3}, algebraic=TANK.algebraic, initial={h: 1e-3})
    assert sl.continuation(sl.equilibrium(tank), u, (-0.01, 0.01))[h].min() == pytest.approx(
        1e-12, abs=1e-14
    )
