"""Sensitivity peaks, frequency responses and their plots."""

import control
import numpy as np
import pytest
import sympy as sp
from loops import at_rest, peak_by_hand, s, wood_and_berry

import symloop as sl


def lag_under_pi(dt=None):
    point = at_rest(1 / (4 * s + 1), delay=1)
    return sl.margins(point, sl.pi(point, gains=(2, 0.5)).controller, dt)


def column():
    point = wood_and_berry()
    top = sl.pi(point, "R", "top", gains=(0.375, 0.375 / 8.29))
    bottom = sl.pi(point, "S", "bottom", gains=(-0.075, -0.075 / 23.6))
    return sl.margins(point, sl.join(top.controller, bottom.controller))


def test_the_response_is_the_loop_gain_with_its_exact_dead_time():
    L = lag_under_pi().responses["u"]
    assert isinstance(L, control.FrequencyResponseData)
    jw = 1j * L.omega
    assert L.frdata.ravel() == pytest.approx(np.exp(-jw) / (2 * jw), rel=1e-9)


def test_a_sampled_response_is_that_of_the_held_plant():
    G, dt = 1 / (s + 1) ** 2, 0.2
    point = at_rest(G)
    L = sl.margins(point, sl.pi(point, gains=(1, 0.5)).controller, dt).responses["u"]
    z = np.exp(1j * L.omega * dt)
    assert L.frdata.ravel() == pytest.approx((1 + 0.5 * dt / (z - 1)) * control.c2d(G, dt)(z))


def test_each_of_several_loops_is_seen_with_the_others_closed():
    found = column()
    L = found.responses["R"]
    jw = 1j * L.omega

    def g(gain, lag, delay):
        return gain * np.exp(-delay * jw) / (lag * jw + 1)

    first, second = 0.375 * (1 + 1 / (8.29 * jw)), -0.075 * (1 + 1 / (23.6 * jw))
    through_other = g(-18.9, 21, 3) * g(6.6, 10.9, 7) * second / (1 + g(-19.4, 14.4, 3) * second)
    expected = first * (g(12.8, 16.7, 1) - through_other)
    assert L.frdata.ravel() == pytest.approx(expected, rel=1e-7)
    assert found.sensitivity_peaks["R"] == pytest.approx(np.abs(1 / (1 + expected)).max())
    assert found.sensitivity_peak == max(found.sensitivity_peaks.values())


@pytest.mark.parametrize("seed", range(6))
def test_the_peak_agrees_with_a_dense_grid(seed):
    rng = np.random.default_rng(seed)
    lag, delay, damping = rng.uniform([0.5, 0.1, 0.1], [5, 3, 1])
    G = 1 / (lag * s + 1) / (s**2 + 2 * damping * s + 1)
    gains = (0.2 * damping, 0.1 * damping)
    point = at_rest(G, delay)
    found = sl.margins(point, sl.pi(point, gains=gains).controller)
    assert found.sensitivity_peak == pytest.approx(peak_by_hand(G, delay, *gains), rel=1e-6)


def test_an_unstable_loop_has_an_infinite_peak_and_can_still_be_drawn():
    point = at_rest(1 / (4 * s + 1), delay=1)
    found = sl.margins(point, sl.pi(point, gains=(20, 1), alone=False).controller)
    assert found.sensitivity_peak == np.inf
    for figure in (found.plot_bode(), found.plot_nyquist()):
        assert "not stable" in figure.axes[0].get_title("left")


def marks(axis):
    return [line.get_xydata() for line in axis.lines if line.get_color() == "C3"]


def test_the_bode_plot_marks_both_margins_on_the_curve():
    gain_axis, phase_axis = lag_under_pi().plot_bode().axes
    assert marks(gain_axis)[0].ravel() == pytest.approx([np.pi / 2, 1, np.pi / 2, 1 / np.pi])
    assert marks(phase_axis)[0].ravel() == pytest.approx([0.5, -180, 0.5, -118.648], rel=1e-5)
    assert np.interp(0.5, *phase_axis.lines[0].get_data()) == pytest.approx(-118.648, rel=1e-5)


def test_the_nyquist_plot_marks_both_margins():
    (axis,) = lag_under_pi().plot_nyquist().axes
    gain, phase = marks(axis)
    assert gain[-1] == pytest.approx([-1 / np.pi, 0], abs=1e-9)
    assert phase[-1] == pytest.approx([-np.sin(0.5), -np.cos(0.5)])


def test_the_four_sensitivity_functions():
    axes = lag_under_pi().plot_sensitivities().axes
    jw = 1j * axes[0].lines[0].get_xdata()
    P, C = np.exp(-jw) / (4 * jw + 1), 2 + 0.5 / jw
    for axis, top in zip(axes, (1, P * C, P, C), strict=True):
        assert axis.lines[0].get_ydata() == pytest.approx(np.abs(top / (1 + P * C)))


def test_one_of_several_loops_can_be_drawn():
    found = column()
    assert len(found.plot_bode().axes) == 4
    assert "Margins at S" in found.plot_nyquist("S").axes[0].get_title("left")
    with pytest.raises(sl.ModelError, match="top"):
        found.plot_bode("top")


def test_a_nyquist_curve_is_not_joined_across_an_undamped_pole():
    x, v, u, y, z = sp.symbols("x v u y z")
    plant = sl.Model({x: v, v: u - 1.1 * x}, {u: 0}, outputs={y: v + x / 2})
    controller = sl.Model({z: -y}, {y: 0}, outputs={u: z - 2 * y})
    (axis,) = sl.margins(plant, controller).plot_nyquist().axes
    L = axis.lines[0].get_xydata() @ [1, 1j]
    assert np.isnan(L).sum() == 1
    assert not ((L[:-1] * L[1:].conj()).real < 0).any()
