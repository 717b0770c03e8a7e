"""The choice of method, switches in the states, and bounds, on both simulation paths."""

import tracemalloc

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad
from scipy.special import lambertw

import symloop as sl

x, y, z, v, u, k, t = sp.symbols("x y z v u k t")
PATHS = ["auto", "stiff", "scipy"]

CHANGING = {
    "relaxation": ({x: y, y: 3e5 * ((1 - x**2) * y - x)}, {x: 2}, 20),
    "stiff at first": ({x: y, y: -x, z: 1e7 * sp.exp(-t) * (x - z)}, {x: 1}, 3000),
    "stiff at last": ({x: y, y: -x, z: sp.exp(t / 20) * (x - z)}, {x: 1}, 400),
    "stiff by turns": ({x: y, y: -x, z: sp.exp(14 * sp.sin(t / 30)) * (x - z)}, {x: 1}, 1500),
    "mildly stiff": ({x: y, y: -x, z: 300 * (x - z)}, {x: 1}, 300),
    "ringing dies out": ({x: 1e3 * y, y: -1e3 * x - 20 * y + sp.sin(t)}, {x: 1}, 500),
    "too stiff to start": ({x: y / 1e3, y: -x / 1e3, z: 1e12 * (x - z)}, {x: 1, z: 1}, 1e6),
}


@pytest.mark.parametrize("problem", CHANGING)
def test_auto_is_never_far_behind_the_stiff_method(problem):
    rates, initial, end = CHANGING[problem]
    model = sl.Model(rates, initial=initial, time=t)
    auto, stiff = (sl.simulate(model, t=[end], method=method) for method in ("auto", "stiff"))
    assert auto.statistics.steps < 2 * stiff.statistics.steps
    assert auto[x] == pytest.approx(stiff[x], abs=5e-3)


def test_auto_returns_to_the_explicit_method():
    rates, initial, end = CHANGING["stiff at first"]
    model = sl.Model(rates, initial=initial, time=t)
    auto, stiff = (sl.simulate(model, t=[end], method=method) for method in ("auto", "stiff"))
    assert auto.statistics.stiff_steps < 0.15 * stiff.statistics.steps


# Each condition holds for this long while y falls and rises again, or v runs from -6 to 4.
BRIEF = {
    "a limit": (y < 0, 0.02),
    "a sum of states": (y + 1e-3 * v < 0, 2 * np.sqrt(1e-6 + 1e-4)),
    "a square": (v**2 < 1e-6, 2e-3),
    "a bell": (sp.exp(-1e4 * (v - 1) ** 2) > 0.5, 2 * np.sqrt(np.log(2) / 1e4)),
    "a resonance": (1 / (1 + 1e6 * (v - 1) ** 2) > 0.5, 2e-3),
    "two soft edges": (sp.tanh(1e4 * (v - 1)) - sp.tanh(1e4 * (v - 1.01)) > 1, 0.01),
    "a distance": (sp.sqrt((v - 1) ** 2 + 9e-6) < 5e-3, 8e-3),
    "crests": (sp.sin(10 * sp.pi * v) > 0.9999, 10 * np.arccos(0.9999) / np.pi),
    "a state and the time": (v * t < -8.9999, 0.02),
    "three crossings": ((v - 3) * (v - 3.01) * (v - 3.03) > 0, 0.98),
}


@pytest.mark.parametrize("method", PATHS)
@pytest.mark.parametrize("guard", BRIEF)
def test_a_switch_that_is_crossed_and_crossed_back(guard, method):
    condition, lasts = BRIEF[guard]
    rates = {y: v, v: 1, x: sp.Piecewise((1, condition), (0, True))}
    model = sl.Model(rates, initial={y: 18 - 5e-5, v: -6}, time=t)
    assert sl.simulate(model, t=[10], method=method)[x] == pytest.approx(lasts, rel=2e-3)


@pytest.mark.parametrize("method", PATHS)
def test_a_kink_that_an_oscillation_grazes(method):
    model = sl.Model({y: v, v: -y, x: sp.Max(y - 0.9995, 0)}, initial={v: 1})
    angle = np.arccos(0.9995)
    run = sl.simulate(model, t=[20 * np.pi], rtol=1e-8, method=method)
    assert run[x] == pytest.approx(20 * (np.sin(angle) - 0.9995 * angle), rel=2e-3)


@pytest.mark.parametrize("method", ["explicit", *PATHS])
def test_a_tank_stays_empty_until_it_is_fed(method):
    rates = {x: u - sp.sqrt(x), y: sp.sqrt(x)}
    tank = sl.Model(rates, {u: 0}, initial={x: 4}, bounds={x: (0, None)})
    feed = {u: sl.Signal([0, 6], [0, 1], "hold")}
    run = sl.simulate(tank, t=[2, 5, 6, 8], signals=feed, method=method)
    refilled = (1 + lambertw(-np.exp(-2)).real) ** 2
    assert run[x] == pytest.approx([1, 0, 0, refilled], abs=2e-5)
    assert run[y][2] == pytest.approx(4, 1e-5)
    assert run[x].min() == 0


@pytest.mark.parametrize("method", PATHS)
def test_a_state_leaves_an_upper_bound_when_its_rate_turns(method):
    model = sl.Model({x: 2 - t, y: sp.sqrt(1.5 - x)}, bounds={x: (None, 1.5)}, time=t)
    run = sl.simulate(model, t=[0.5, 1.5, 3], method=method)
    assert run[x] == pytest.approx([0.875, 1.5, 1], abs=1e-5)
    before = (np.sqrt(3) - np.arccosh(2) / 2) / np.sqrt(2)  # ∫ √((t - 2)² - 1) / √2 up to t = 1
    assert run[y][-1] == pytest.approx(before + 0.5 / np.sqrt(2), 1e-4)


@pytest.mark.parametrize("method", PATHS)
def test_a_bound_on_which_the_equation_is_undefined_too(method):
    model = sl.Model({x: -1 - x * sp.log(x) ** 2}, initial={x: 0.5}, bounds={x: (0, None)})
    assert sl.simulate(model, t=[3], method=method)[x] == 0


@pytest.mark.parametrize("method", PATHS)
@pytest.mark.parametrize("level", [0, 0.3, 70])
def test_a_state_that_a_jump_brings_to_a_halt(level, method):
    rates = {x: sp.Piecewise((-1 - y, x > level), (0, True)), y: 1e6 * (sp.sin(t) / 2 - y)}
    run = sl.simulate(sl.Model(rates, initial={x: level + 1}, time=t), t=[3], method=method)
    assert run[x] == pytest.approx(level, rel=1e-6, abs=1e-8)
    assert run.statistics.steps < 2000


def test_a_bound_clips_nothing_that_is_defined_beyond_it():
    model = sl.Model({x: -1, y: -sp.sqrt(y)}, initial={y: 1}, bounds=dict.fromkeys((x, y), (0, 5)))
    run = sl.simulate(model, t=[4])
    assert (run[x], run[y]) == pytest.approx((-4, 0))
    with pytest.raises(sl.SimulationError, match="rate of 'y' is not a finite number at t = 0"):
        sl.simulate(model, t=1, initial={y: -1})


def test_an_empty_tank_under_exported_code(tmp_path):
    tank = sl.Model({x: u - k - sp.sqrt(x)}, {u: 1}, {k: 0}, initial={x: 1})
    tank = tank.with_bounds({x: (0, None), u: (0, 2)})
    controller = sl.pi(sl.equilibrium(tank)).controller
    sl.export(controller, tmp_path, dt=0.01)
    draw = {k: sl.Signal([0, 5], [4, 0], "hold")}
    found = sl.verify_export(tmp_path, tank, controller, t=40, signals=draw)
    assert found.passed
    assert (found.run.between(2, 5)[x].max(), found.run[x][-1]) == pytest.approx((0, 1), abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "scipy"])
@pytest.mark.parametrize("size", [1e-11, 1e-16, 1e-22])
def test_a_tiny_state_from_zero_in_any_unit(size, method):
    model = sl.Model({x: size * (1 - (x / size) ** 2)})
    run = sl.simulate(model, t=[1, 300], method=method)
    assert run[x] / size == pytest.approx(np.tanh(run.t), rel=1e-4)


def test_a_state_that_is_all_rounding_is_not_followed():
    model = sl.Model({y: 1, x: sp.sin(2 * y) - 2 * sp.sin(y) * sp.cos(y) - x})
    run = sl.simulate(model, t=100)
    assert np.abs(run[x]).max() < 1e-11
    assert run.statistics.steps < 10_000


def test_a_result_that_rounding_decides_is_doubted():
    """Ions are made in pairs and recombine, and one kind also binds quickly and reversibly."""
    made, bound = sp.symbols("made bound")
    flows = {made: 1e-12 * sp.exp(-t / 1e4) - 1e9 * x * y, bound: 3e6 * y - 1e5 * z}
    model = sl.Model({x: made, y: made - bound, z: bound}, definitions=flows, time=t)
    with pytest.warns(sl.SymloopWarning, match="rounding.* decides"):
        sl.simulate(model, t=[1e15], atol=1e-26)
    assert sl.simulate(model, t=[1e3], atol=1e-26)[x] > 0


def test_scipy_starts_on_a_very_stiff_problem():
    model = sl.Model({y: -1e-7 * y, x: 1e8 * (y - x)}, initial={x: 1, y: 1})
    assert sl.simulate(model, t=[1e7], method="scipy")[x] == pytest.approx(1 / np.e, 1e-4)


def test_scipy_takes_many_stiff_segments_in_bounded_memory():
    states = sp.symbols("x:60")
    model = sl.Model({s: 1e4 * (u - s) for s in states}, {u: 0}, initial=dict.fromkeys(states, 1))

    def kept(segments):
        ramps = {u: sl.Signal(np.arange(segments + 1), 1 + np.arange(segments + 1) % 2 / 1e3)}
        before = tracemalloc.get_traced_memory()[0]
        run = sl.simulate(model, t=[segments], signals=ramps, rtol=1e-3, method="scipy")
        assert run[states[0]] == pytest.approx(1, 1e-3)
        return tracemalloc.get_traced_memory()[0] - before

    kept(2)
    tracemalloc.start()
    growth = kept(60)
    tracemalloc.stop()
    assert growth < 60 * 60 * 60 * 8 / 2  # a solver's matrix is not kept for each segment


@pytest.mark.parametrize("method", PATHS)
@pytest.mark.parametrize("feed", [0, 1e-3])
def test_a_substrate_is_not_stepped_through_its_half_saturation_constant(feed, method):
    uptake = x * y / (k + x)
    model = sl.Model({x: u - uptake, y: uptake / 2}, {u: feed}, {k: 1e-4}, initial={x: 100, y: 1})
    end = 9.5  # the substrate runs out at 2 log(51)
    run = sl.simulate(model, t=[end], method=method)
    assert (run[x], run[y]) == pytest.approx((0, 51 + feed * end / 2), abs=1e-4)


@pytest.mark.parametrize("method", PATHS)
def test_a_pole_that_cancels_is_crossed(method):
    model = sl.Model({y: 1, x: y / (1 - sp.exp(-y)) - y / 2}, initial={y: -1.1})
    exact = quad(lambda a: a / 2 / np.tanh(a / 2), -1.1, 1.9, points=[0])[0]
    run = sl.simulate(model, t=[3], method=method)
    assert run[x] == pytest.approx(exact, 1e-5) and run.statistics.steps < 400


@pytest.mark.parametrize("method", PATHS)
def test_a_window_beside_each_pole_of_a_tangent(method):
    model = sl.Model({y: 1, x: sp.Piecewise((1, sp.tan(y) > 1000), (0, True))})
    assert sl.simulate(model, t=[10], method=method)[x] == pytest.approx(3e-3, 1e-2)


@pytest.mark.parametrize("method", PATHS)
def test_a_runaway_is_never_damped_into_a_result(method):
    with pytest.raises(sl.SimulationError, match=r"t = 0\.3678"):
        sl.simulate(sl.Model({x: sp.exp(x)}, initial={x: 1}), t=20, method=method)


@pytest.mark.parametrize("method", PATHS)
def test_a_population_grows_back_from_next_to_nothing(method):
    model = sl.Model({x: u * x}, {u: 0}, initial={x: 1})
    seasons = {u: sl.Signal([0, 150], [-1, 1], "hold")}
    assert sl.simulate(model, t=[300], signals=seasons, method=method)[x] == pytest.approx(1, 1e-3)


def test_scipy_gets_through_a_reactant_that_burns_out():
    rate = x * sp.exp(25 - 10000 / y)
    model = sl.Model({x: -rate, y: 300 * rate - (y - 350) / 100}, initial={x: 1, y: 350})
    compiled, plain = (sl.simulate(model, t=[100], method=way) for way in ("auto", "scipy"))
    assert plain[y] == pytest.approx(compiled[y], 1e-5) and plain.statistics.steps < 20_000


@pytest.mark.parametrize("method", PATHS)
def test_an_empty_tank_notices_a_passing_feed(method):
    def peak(clock):
        rates = {x: 1 - (clock - 5) ** 2 - sp.sqrt(x), y: 1}
        return sl.simulate(sl.Model(rates, bounds={x: (0, None)}, time=t), t=20, method=method)[
            x
        ].max()

    assert peak(y) == pytest.approx(peak(t), 1e-4)
    assert peak(y) > 0.4


def test_one_tank_that_empties_clips_no_other_state():
    rates = {x: -sp.sqrt(x), y: -1, v: -2, z: sp.sqrt(y - v)}
    model = sl.Model(rates, initial={x: 1, y: 1}, bounds=dict.fromkeys((x, y), (0, None)))
    assert sl.simulate(model, t=[10])[y] == pytest.approx(-9)


@pytest.mark.parametrize("method", PATHS)
@pytest.mark.parametrize("edge", [sp.tanh, lambda a: 2 / (1 + sp.exp(-a))])
def test_a_pulse_between_two_smooth_steps_in_time(edge, method):
    pulse = (1 + x) * edge(100 * (t - 5.3)) - (1 + x) * edge(100 * (t - 5.4))
    run = sl.simulate(sl.Model({x: 1, y: pulse}, time=t), t=[10], method=method)
    assert run[y] == pytest.approx(0.2 * 6.35, 1e-4)
