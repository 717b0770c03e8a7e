"""Loops judged together, the relative gain array and transmission zeros."""

import control
import numpy as np
import pytest
import sympy as sp
from loops import at_rest, s, wood_and_berry

import symloop as sl


def four_tanks():
    """Johansson's process in its non-minimum-phase setting, in centimetres, seconds and volts."""
    h, (v1, v2) = sp.symbols("h1:5"), sp.symbols("v1 v2")
    q = [a * sp.sqrt(2 * 981 * level) for a, level in zip((0.071, 0.057, 0.071, 0.057), h)]
    first, second = 3.14 * v1, 3.29 * v2
    rates = [
        (q[2] - q[0] + 0.43 * first) / 28,
        (q[3] - q[1] + 0.34 * second) / 32,
        (0.66 * second - q[2]) / 28,
        (0.57 * first - q[3]) / 32,
    ]
    outputs = {"y1": h[0] / 2, "y2": h[1] / 2}
    start = dict.fromkeys(h, 10)
    return sl.equilibrium(
        sl.Model(dict(zip(h, rates)), {v1: 3.15, v2: 3.15}, outputs=outputs, initial=start)
    )


def test_johanssons_pair_is_stable_though_its_second_loop_alone_is_not():
    point = four_tanks()
    first = sl.pi(point, "v1", "y1", gains=(1.5, 1.5 / 110))
    with pytest.raises(sl.DesignError, match="alone=False and use multiloop"):
        sl.pi(point, "v2", "y2", gains=(-0.12, -0.12 / 220))
    second = sl.pi(point, "v2", "y2", gains=(-0.12, -0.12 / 220), alone=False)
    both = sl.multiloop(first, second)

    K = control.append(control.ss(1.5 + 1.5 / 110 / s), control.ss(-0.12 - 0.12 / 220 / s))
    poles = control.feedback(sl.linearize(point), K).poles()
    assert both.checks[0].value == pytest.approx(poles.real.max()) and poles.real.max() < 0
    assert both.essential == ("v1",) and "With the loop at v1 open" in repr(both)
    target = point["y1"] + 0.2
    run = sl.simulate(point.model, both.controller, t=1e4, signals={"y1_setpoint": target})
    assert (run["y1"][-1], run["y2"][-1]) == pytest.approx((target, point["y2"]), rel=1e-4)
    with pytest.raises(sl.DesignError, match="slowest pole"):
        sl.multiloop(second)


def test_loops_that_are_stable_alone_may_be_refused_together():
    point = four_tanks()
    with pytest.raises(sl.DesignError, match="Check the pairing"):
        sl.multiloop(sl.pi(point, "v1", "y1"), sl.pi(point, "v2", "y2"))


def test_a_set_that_is_barely_stable_is_warned_of():
    point = wood_and_berry()
    loops = [sl.pi(point, u, y, max_sensitivity=1.9) for u, y in (("R", "top"), ("S", "bottom"))]
    with pytest.warns(sl.SymloopWarning, match="with the other loops closed"):
        assert sl.multiloop(*loops).margins.sensitivity_peak > 2


def test_what_is_no_set_is_refused():
    point = four_tanks()
    first = sl.pi(point, "v1", "y1")
    elsewhere = sl.pi(sl.equilibrium(point.model, {"v1": 3}), "v2", "y2")
    for loops, message in (
        ((first, first), "both move"),
        ((first, elsewhere), "one operating"),
        (([first],), "Unpack"),
        ((), "takes"),
    ):
        with pytest.raises(sl.DesignError, match=message):
            sl.multiloop(*loops)


def test_the_tanks_relative_gain_and_zeros_are_johanssons_closed_forms():
    point = four_tanks()
    found = sl.rga(point)
    assert found.array[0, 0] == pytest.approx(0.43 * 0.34 / (0.43 + 0.34 - 1))
    assert found.pairing == {"y1": "v2", "y2": "v1"}
    T3, T4 = -1 / sl.linearize(point).A.diagonal()[2:]
    roots = np.roots([T3 * T4, T3 + T4, 1 - 0.57 * 0.66 / (0.43 * 0.34)])
    assert found.zeros == pytest.approx(np.sort(roots)) and roots.max() > 0
    assert "Transmission zeros: -0.05" in repr(found)


def test_the_columns_relative_gain_with_its_dead_times():
    point = wood_and_berry()
    found = sl.rga(point)
    assert found.array[0, 0] == pytest.approx(2.009, abs=5e-4)
    assert found.pairing == {"top": "R", "bottom": "S"} and found.zeros is None
    jw = 0.2j
    ratio = 18.9 * 6.6 / (12.8 * 19.4) * np.exp(-6 * jw)
    ratio *= (16.7 * jw + 1) * (14.4 * jw + 1) / ((21 * jw + 1) * (10.9 * jw + 1))
    assert sl.rga(point, 0.2).array[0, 0] == pytest.approx(1 / (1 - ratio))
    with pytest.raises(sl.DesignError, match="dead times shape"):
        sl.zeros(point)


def test_integrators_have_a_relative_gain_and_a_singular_plant_has_none():
    levels = control.ss(np.diag([0, -1]), [[1, 2], [3, 1]], np.eye(2), 0)
    assert sl.rga(levels).array[0, 0] == pytest.approx(-0.2)
    for A in (-np.eye(2), np.diag([-1, -2])):
        with pytest.raises(sl.DesignError, match="singular"):
            sl.rga(control.ss(A, [[1, 2], [2, 4]], np.eye(2), 0))


@pytest.mark.parametrize("seed", range(8))
def test_zeros_do_not_depend_on_units_or_hidden_modes(seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(5, 5)), rng.normal(size=(5, 2)), rng.normal(size=(2, 5))
    expected = np.sort_complex(control.ss(A, B, C, 0).zeros())
    T, speed = 10.0 ** rng.uniform(-5, 5, 5), 10.0 ** rng.uniform(-4, 4)
    A, B, C = speed * A * T / T[:, None], speed * B / T[:, None] * [1e-4, 1e3], C * T
    hidden = control.ss(
        np.diag([0] * 5 + [-speed]) + np.pad(A, (0, 1)), np.r_[B, [[1, 1]]], np.c_[C, [0, 0]], 0
    )
    found = sl.zeros(hidden) / speed
    assert np.poly(found) == pytest.approx(np.poly(expected), rel=1e-6)


def test_a_dead_time_on_a_whole_input_leaves_the_zeros():
    assert sl.zeros(at_rest((1 - 2 * s) / (s + 1) ** 2, delay=3)) == pytest.approx([0.5])
    sampled = control.c2d(1 / s**2, 0.1)
    assert sl.zeros(sampled) == pytest.approx([-1])


@pytest.mark.long
def test_zeros_at_infinity_do_not_come_back_as_fast_ones(quiet):
    point = sl.Study.load("bsm1").regenerate()[0].point
    loops = point.using(["KLa_5_command", "Q_a_command"], ["SO_5_measured", "SNO_2_measured"])
    assert np.abs(sl.zeros(loops)).max() < np.abs(point.poles).max()
    fast = (1 - s / 1e4) * (1 + s / 300) ** 2 / (s + 1) ** 6
    assert sl.zeros(fast) == pytest.approx([-300, -300, 1e4], rel=1e-4)
