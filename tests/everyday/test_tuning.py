"""The rules that tune pi and pid, against published figures and brute force."""

import control
import numpy as np
import pytest
import sympy as sp
from loops import at_rest, peak_by_hand, s

import symloop as sl

CUBE = 1 / (s + 1) ** 3


@pytest.mark.parametrize(
    "G, ideal, figures",
    [
        (1 / (4 * s + 1), (2, 4), (3.1416, 61.35, 1.5905, 2.1415)),
        (1 / s, (0.5, 8), (2.9634, 46.86, 1.7035, 1.5896)),
    ],
)
def test_simc_gives_skogestads_settings_and_margins(G, ideal, figures):
    point = at_rest(G, delay=1)
    design = sl.pi(point, rule="simc")
    assert design.ideal == pytest.approx((*ideal, 0))
    assert sl.pi(point, closed_loop_time=1).ideal == pytest.approx(design.ideal)
    m = sl.margins(point, design.controller)
    assert (m.gain, m.phase, m.sensitivity_peak, m.delay) == pytest.approx(figures, rel=1e-4)


# Table 4 of Skogestad (2003): K_c and T_i, then K_c, T_i and T_d in series form.
@pytest.mark.parametrize(
    "G, delay, as_pi, as_pid",
    [
        (1 / (s + 1) ** 4, 0, (0.3, 1.5), (0.5, 1.5, 1)),
        (
            1 / ((s + 1) * (0.2 * s + 1) * (0.04 * s + 1) * (0.008 * s + 1)),
            0,
            (3.72, 1.1),
            (17.9, 0.224, 0.22),
        ),
        ((1 - 2 * s) / (s + 1) ** 3, 0, (0.214, 1.5), (0.3, 1.5, 1)),
        (
            2 * (15 * s + 1) / ((20 * s + 1) * (s + 1) * (0.1 * s + 1) ** 2),
            0,
            (2.33, 1.05),
            (6.67, 0.4, 0.15),
        ),
        (1 / s**2, 1, None, (0.0625, 8, 8)),
    ],
)
def test_the_half_rule_gives_the_papers_settings(G, delay, as_pi, as_pid):
    point = at_rest(G, delay)
    if as_pi:
        assert sl.pi(point, rule="simc").series[:2] == pytest.approx(as_pi, rel=5e-3)
    assert sl.pid(point, rule="simc").series == pytest.approx(as_pid, rel=5e-3)


@pytest.mark.parametrize(
    "G, delay, peak, gains",
    [
        (CUBE, 0, 1.4, (0.632, 0.3253)),
        (CUBE, 0, 2, (1.219, 0.6852)),
        (CUBE, 15, 1.4, (0.164, 0.02662)),
        (CUBE, 15, 2, (0.265, 0.04820)),
        ((1 - 2 * s) * CUBE, 0, 1.4, (0.179, 0.1006)),
        ((1 - 2 * s) * CUBE, 0, 2, (0.294, 0.1843)),
    ],
)
def test_the_largest_integral_gain_is_the_published_one(G, delay, peak, gains):
    design = sl.pi(at_rest(G, delay), max_sensitivity=peak)
    assert (design.k_p, design.k_i) == pytest.approx(gains, rel=5e-3)
    assert peak - 1e-3 < peak_by_hand(G, delay, design.k_p, design.k_i) <= peak


@pytest.mark.parametrize("G, delay", [(1 / (s - 1), 0.2), (-3 / s, 2), (control.tf(2, 1), 1)])
def test_no_neighbour_has_a_larger_integral_gain(G, delay):
    design = sl.pi(at_rest(G, delay), max_sensitivity=2)
    for factor in np.linspace(0.7, 1.3, 13):
        assert peak_by_hand(G, delay, factor * design.k_p, 1.003 * design.k_i) > 2


PLANTS = {
    "lag": (-2 / (4 * s + 1), 1),
    "integrating": (1 / (s * (s + 1)), 0.5),
    "unstable": (1 / (s - 1), 0.2),
    "unstable without delay": (1 / (s - 1), 0),
    "inverse response": ((1 - 5 * s) * CUBE, 1),
    "pure dead time": (control.tf(2, 1), 1),
    "resonant": (9 / (s**2 + 0.4 * s + 9) / (s + 1), 0.1),
}


@pytest.mark.parametrize("method", [sl.pi, sl.pid])
@pytest.mark.parametrize("name", PLANTS)
def test_with_no_option_the_loop_is_robust_and_follows_a_step(method, name):
    G, delay = PLANTS[name]
    point = at_rest(G, delay)
    design = method(point)
    assert f"Rule: {design.rule}" in repr(design)
    peak = peak_by_hand(G, delay, *design.parallel, getattr(design, "filter_time", 0))
    assert peak <= 2 and design.checks[-1].value == pytest.approx(peak, rel=1e-3)
    run = sl.simulate(point.model, design.controller, t=150, signals={"y_setpoint": 1})
    assert run["y"][-1] == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize("scale", [1e-5, 1e6])
def test_the_tuning_does_not_depend_on_the_units(scale):
    usual = sl.pid(at_rest((1 - s) * CUBE, 1), max_sensitivity=1.6)
    G = scale * (1 - scale * s) / (scale * s + 1) ** 3
    K_c, T_i, T_d = sl.pid(at_rest(G, scale), max_sensitivity=1.6).ideal
    assert (K_c * scale, T_i / scale, T_d / scale) == pytest.approx(usual.ideal, rel=5e-3)


def test_a_derivative_raises_the_integral_gain_under_the_same_peak():
    point = at_rest(CUBE)
    design = sl.pid(point, max_sensitivity=1.4)
    assert design.k_i > 2.5 * sl.pi(point, max_sensitivity=1.4).k_i
    assert peak_by_hand(CUBE, 0, *design.parallel, design.filter_time) == pytest.approx(1.4, 1e-3)


def test_a_discrete_plant_is_tuned_as_it_is_sampled():
    dt, G = 0.5, control.c2d(1 / (s + 1) ** 2, 0.5)
    design = sl.pid(at_rest(G, delay=1), max_sensitivity=1.5)
    z = np.exp(1j * np.linspace(1e-4, np.pi, 100_001))
    backward = (1 - 1 / z) / dt
    C = design.k_p + design.k_i * dt / (z - 1)
    C += design.k_d * backward / (design.filter_time * backward + 1)
    assert np.abs(1 / (1 + C * G(z) / z**2)).max() == pytest.approx(1.5, rel=1e-3)


def test_what_cannot_be_had_is_said():
    hard = at_rest(1 / (s - 1), 0.6)
    with pytest.warns(sl.SymloopWarning, match="no robust PI was found"):
        assert sl.pi(hard).checks[-1].value > 2
    with pytest.raises(sl.DesignError, match=r"One of 2\.5 can be had"):
        sl.pid(hard, max_sensitivity=2)
    with pytest.raises(sl.DesignError, match=r"no PI was found.*Try pid"):
        sl.pi(at_rest(1 / s**2, 1))
    with pytest.warns(sl.SymloopWarning, match="would bear any gain"):
        sl.pi(at_rest(1 / (s + 1)), max_sensitivity=1.4)
    with pytest.warns(sl.SymloopWarning, match="no time scale"):
        sl.pi(at_rest(1 / s))


@pytest.mark.parametrize(
    "G, options, message",
    [
        (s * CUBE, {}, "no lasting effect"),
        (1 / (s**2 + 0.1 * s + 1), {"rule": "simc"}, "oscillates"),
        (CUBE, {"max_sensitivity": 1}, "from 1.01 to 20"),
        (CUBE, {"max_sensitivity": 2, "closed_loop_time": 1}, "takes no closed_loop_time"),
        (CUBE, {"gains": (1, 1)}, "k_p, k_i, k_d"),
        (CUBE, {"gains": (0, 0.1, 1)}, "filter_time"),
        (CUBE, {"gains": (100, 1, 0)}, "slowest pole"),
        (CUBE, {"rule": "imc"}, "the rule is 'simc'"),
        (CUBE, {"setpoint_weights": 0.5}, "a pair"),
    ],
)
def test_bad_requests_are_refused(G, options, message):
    with pytest.raises(sl.DesignError, match=message):
        sl.pid(at_rest(G), **options)


@pytest.mark.parametrize(
    "delay, peak, reached", [(0.5, 2.645, 0.505), (0.2, 1.41, 0.505), (0.4, 1.96, 0.15)]
)
def test_an_unstable_plant_gets_at_least_what_a_search_by_hand_found(delay, peak, reached):
    design = sl.pid(at_rest(1 / (s - 1), delay), max_sensitivity=peak)
    assert design.k_i >= 0.99 * reached
    assert peak_by_hand(1 / (s - 1), delay, *design.parallel, design.filter_time) <= peak


@pytest.mark.parametrize("method", [sl.pi, sl.pid])
def test_a_loop_that_is_all_integral_stays_on_its_limit(method):
    point = at_rest(1 / (s**2 + 0.04 * s + 1), 0.3, bounds=(-1, 1))
    design = method(point)
    run = sl.simulate(point.model, design.controller, t=600, dt=0.1, signals={"y_setpoint": 2})
    assert run.between(300)["u"].min() == 1


def test_a_pade_model_is_not_taken_for_the_plants_own_lags():
    x, y, u = sp.symbols("x y u")
    bypass = sl.Model({x: u - sl.delay(u, 8) / 2 - x, y: (x - y) / 2}, {u: 0}, outputs=[y])
    with pytest.warns(sl.SymloopWarning, match="dead time of 0.1\\."):
        sl.pid(sl.equilibrium(bypass), max_sensitivity=1.5)
    recycle = sl.Model({y: (sl.delay(u, 5) + 0.3 * sl.delay(y, 2) - y) / 2}, {u: 0})
    point = sl.equilibrium(recycle)
    assert sl.smith_predictor(point, closed_loop_time=20).k_i == pytest.approx(0.7 / 20, rel=0.05)
    assert sl.pid(point, closed_loop_time=20).k_i == pytest.approx(0.7 / 25, rel=0.05)


def test_a_slow_loop_is_tuned_on_the_gain_that_it_sees():
    design = sl.pi(at_rest((10 * s + 1) / (s + 1) ** 3), rule="simc", closed_loop_time=200)
    assert design.k_i == pytest.approx(1 / 200, rel=0.05)


def test_a_hidden_unstable_mode_is_named_as_the_cause():
    plant = control.ss(np.diag([-1, 1]), [[1], [0]], [[1, 1]], 0)
    with pytest.raises(sl.DesignError, match="No gain can help"):
        sl.pi(plant, gains=(1, 1))
