"""The explicit method of order 8, which "auto" takes where the solution is smooth."""

from itertools import pairwise

import numpy as np
import pytest
import sympy as sp
from scipy.special import ellipj, ellipk

import symloop as sl

x, v, k, t, u = sp.symbols("x v k t u")
PENDULUM = sl.Model({x: v, v: -k * sp.sin(x)}, parameters={k: 1}, initial={x: 2})
T = np.linspace(0, 100, 21)


def swing(times):
    m = np.sin(1.0) ** 2
    return 2 * np.arcsin(np.sqrt(m) * ellipj(ellipk(m) - times, m)[0])


@pytest.mark.parametrize("rtol", [1e-8, 1e-10, 1e-12])
def test_it_takes_fewer_steps_and_errs_no_more(rtol):
    auto, low = (sl.simulate(PENDULUM, t=T, rtol=rtol, method=m) for m in ("auto", "explicit"))
    assert auto.statistics.steps < 0.6 * low.statistics.steps
    assert np.abs(auto[x] - swing(T)).max() < np.abs(low[x] - swing(T)).max()


def test_outputs_that_repeat_crowd_or_lie_on_breakpoints():
    times = np.sort(np.r_[T, T, T[1:] * (1 - 1e-15), T[:-1] + 1e-9, np.linspace(50, 51, 300)])
    signals = {k: sl.Signal(T[::3], np.ones(7))}
    run = sl.simulate(PENDULUM, t=times, signals=signals, rtol=1e-11)
    assert run[x] == pytest.approx(swing(times), abs=1e-8)


@pytest.mark.parametrize("rate", [480, 520, 542, 560, 600])
def test_the_zero_of_its_error_estimate_hides_nothing(rate):
    """One step for each breakpoint would put h λ near -5.65, where the estimate reads zero."""
    times = np.arange(961) / 96
    values = 2 + np.random.default_rng(0).uniform(-1, 1, 961) * 0.01
    model = sl.Model({x: k * (u - x)}, {u: 2}, {k: rate}, initial={x: values[0]})
    run = sl.simulate(model, t=times, signals={u: sl.Signal(times, values)})
    exact = [values[0]]
    for a, b in pairwise(values):
        lag = (b - a) * 96 / rate
        exact.append(b - lag + (exact[-1] - a + lag) * np.exp(-rate / 96))
    assert run[x] == pytest.approx(exact, rel=3e-6)


def test_a_switch_after_a_long_smooth_stretch():
    area = sp.Symbol("area")
    rates = {x: v, v: -x + 0.02 * v, area: sp.Piecewise((1, x > 2), (0, True))}
    model = sl.Model(rates, initial={x: 1})
    auto, low = (sl.simulate(model, t=[90], rtol=1e-10, method=m) for m in ("auto", "explicit"))
    assert auto.statistics.steps < low.statistics.steps
    assert auto[area] == pytest.approx(low[area], rel=1e-6)
    assert low[area] > 1


@pytest.mark.parametrize("capacity", [49.0, 98.0, 103.0])
def test_an_unstable_rest_is_kept_exactly(capacity):
    """Its quotient must be one, which it is not as a product with the reciprocal."""
    model = sl.Model({x: x * (x / k - 1)}, parameters={k: capacity}, initial={x: capacity})
    assert sl.simulate(model, t=[100])[x][-1] == capacity


def test_a_band_made_of_a_high_power_is_not_passed_over():
    clock, area, centre = sp.symbols("clock area centre")
    rates = {clock: 1, area: 1 / (1 + ((clock - centre) / 0.03) ** 20), x: v, v: -x / 4}
    model = sl.Model(rates, parameters={centre: 5}, initial={clock: 0.5, area: 1, x: 1})
    exact = 1 + 0.06 * (np.pi / 20) / np.sin(np.pi / 20)
    for place in np.linspace(2, 9, 30):
        run = sl.simulate(model.with_parameters({centre: place}), t=[10], rtol=1e-8)
        assert run[area][0] == pytest.approx(exact, abs=1e-5)


def test_its_long_steps_pass_over_no_bump():
    area, centre = sp.symbols("area centre")
    rates = {x: v, v: -x, area: sp.exp(-(((x - centre) / 0.02) ** 2))}
    model = sl.Model(rates, parameters={centre: 0}, initial={x: 1})
    for place in np.linspace(-0.7, 0.7, 15):
        moved = model.with_parameters({centre: place})
        auto, low = (sl.simulate(moved, t=[20 * np.pi], method=m) for m in ("auto", "explicit"))
        assert auto.statistics.steps > 0.9 * low.statistics.steps
        passes = 20 * 0.02 * np.sqrt(np.pi / (1 - place**2))
        # Order 5 may miss one pass of the twenty, as the manual warns. Order 8 missed up to eight.
        assert auto[area][0] == pytest.approx(passes, rel=0.06)
