"""Poles, margins and designs of plants with dead time."""

import control
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import lambertw

import symloop as sl
from symloop.design.linalg.delta_system import DeltaSystem, FrequencyResponse
from symloop.design.linalg.pade import pade, phase_error
from symloop.design.linalg.system_poles import poles_of
from symloop.design.linalg.zero_order_hold import sampled

x, y, z, u, w, a, b, tau = sp.symbols("x y z u w a b tau")
HAYES = sl.Model({x: a * x + b * sl.delay(x, tau)}, parameters={a: 0, b: -1, tau: 1})
LAG = sl.Model(
    {y: (sl.delay(u, tau) - y) / 4}, inputs={u: 0}, parameters={tau: 1}, outputs=[y], name="lag"
)


def pi_law(gain, integral_time):
    return sl.Model({z: -y}, inputs={y: 0}, outputs={u: gain * (z / integral_time - y)})


def test_stability_ends_at_a_delay_of_half_pi():
    def point(length):
        return sl.equilibrium(HAYES.with_parameters({tau: length}))

    lengths = (0, 1e-9, 1, np.pi / 2 - 1e-7, np.pi / 2 + 1e-7, 50)
    assert [point(k).stable for k in lengths] == [True, True, True, True, False, False]
    assert point(1).poles[-1] == pytest.approx(lambertw(-1), rel=1e-9)
    branch = sl.continuation(point(1), tau, (0, 2))
    ((kind, where),) = branch.events
    assert (kind, where[tau]) == ("Hopf", pytest.approx(np.pi / 2, rel=1e-6))


@settings(max_examples=40)
@given(st.floats(-30, 3), st.floats(-30, 30).filter(lambda k: abs(k) > 1e-3), st.floats(0.01, 5))
def test_the_rightmost_pole_is_lamberts(own, delayed, length):
    poles = poles_of(DeltaSystem.of(np.array([[own, delayed], [1, 0]]), 1, None, [length]))
    exact = own + lambertw(delayed * length * np.exp(-own * length)) / length
    assert poles.real.max() == pytest.approx(exact.real, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_the_pade_model_is_python_controls(order):
    omega = np.array([0.1, 1, 7])
    theirs = control.tf(*control.pade(2.0, order))(1j * omega)
    assert FrequencyResponse(pade(2.0, order, None))(omega).ravel() == pytest.approx(theirs)


def test_the_model_of_many_samples_is_as_good_as_its_stated_error():
    omega = 0.9
    found = FrequencyResponse(pade(5.0, 6, 0.1))(np.array([omega])).item()
    error = abs(found - np.exp(-5j * omega))
    assert 1e-7 < error < 1e-4
    assert error == pytest.approx(phase_error(5.0, 6, 0.1, omega), rel=1e-6)


@pytest.mark.parametrize("gain, is_stable", [(0.9, True), (-0.99, True), (1.01, False)])
def test_a_loop_of_dead_time_alone(gain, is_stable):
    echo = sl.Model(outputs={y: gain * sl.delay(y, 2) + u}, inputs={u: 1})
    point = sl.equilibrium(echo)
    assert (point.stable, point[y]) == (is_stable, pytest.approx(1 / (1 - gain)))
    assert point.poles.real.max() == pytest.approx(np.log(abs(gain)) / 2, rel=1e-4)


@pytest.mark.parametrize(
    "plant, law, expected",
    [
        (LAG, pi_law(2, 4), (3.1416, 61.35, 2.1415)),
        (sl.Model({y: sl.delay(u, 1)}, inputs={u: 0}), pi_law(0.5, 8), (2.9634, 46.86, 1.5896)),
    ],
)
def test_skogestads_margins(plant, law, expected):
    found = sl.margins(plant, law)
    assert (found.gain, found.phase, found.delay) == pytest.approx(expected, rel=1e-4)


def test_a_dead_time_in_the_controller_has_the_same_margins():
    plant = sl.Model({y: (u - y) / 4}, inputs={u: 0})
    late = sl.Model({z: -y}, inputs={y: 0}, outputs={u: sl.delay(z / 2 - 2 * y, 1)})
    assert sl.margins(plant, late).gain == pytest.approx(np.pi, rel=1e-9)
    assert sl.margins(LAG, pi_law(7, 4)).disk == 0


def test_a_resonance_far_beyond_the_first_crossing_sets_the_gain_margin():
    s = control.tf("s")
    lag = 1 / (4 * s + 1) + 0.3 * 2 * s / (s**2 + 2 * s + 900**2)
    found = sl.margins(sl.as_model(lag, "u", "y", delay=1), pi_law(2, 4))
    omega = np.linspace(890, 910, 2_000_001)
    L = (lag * (2 + 0.5 / s))(1j * omega[::100]) * np.exp(-1j * omega[::100])
    crossing = np.flatnonzero((L.imag[:-1] * L.imag[1:] < 0) & (L.real[1:] < 0))
    assert found.gain == pytest.approx(1 / np.abs(L[crossing]).max(), rel=2e-3)
    assert found.gain < 3


@pytest.mark.parametrize("length", [0.05, 0.4, 1.0, 1.13, 300.1])
def test_the_gain_margin_of_a_sampled_loop_with_a_fraction_of_a_sample(length):
    dt, lag = 0.2, int(length / 0.2 + 1e-9)
    pole, rest = np.exp(-dt / 4), np.exp(-(dt - (length - lag * dt)) / 4)

    def loop(angle):  # the modified z-transform
        z = np.exp(1j * angle)
        return 0.5 * ((1 - rest) + (rest - pole) / z) / (z - pole) / z**lag

    angles = np.geomspace(1e-4, np.pi, 20001)
    k = np.argmax(np.unwrap(np.angle(loop(angles))) < -np.pi)
    crossing = brentq(lambda t: loop(t).imag, angles[k - 1], angles[k]) if k else np.pi
    law = sl.Model(inputs={y: 0}, outputs={u: -0.5 * y})
    sensor = sl.Model({x: (u - x) / 4}, inputs={u: 0}, outputs={y: sl.delay(x, length)})
    for plant in (LAG.with_parameters({tau: length}), sensor):
        assert sl.margins(plant, law, dt=dt).gain == pytest.approx(1 / abs(loop(crossing)))


def test_a_sampled_plant_with_a_dead_time_in_a_loop_against_the_sum_of_its_aliases():
    dt, omega = 0.3, np.array([0.2, 3.0, 9.0])
    M = np.array([[-1, 1, 0, -2], [0, -3, 1, 0], [1, 0, 0, 0], [1, 0, 0, 0.0]])
    found = FrequencyResponse(sampled(DeltaSystem.of(M, 2, None, [0.47]), dt))(omega).ravel()
    s = 1j * (omega + 2 * np.pi / dt * np.arange(-3000, 3001)[:, None])
    aliases = (1 / (s + 1 + 2 * np.exp(-0.47 * s)) / (s + 3) / s).sum(axis=0)
    assert found == pytest.approx(-np.expm1(-1j * omega * dt) / dt * aliases, rel=1e-8)


def test_linearize_states_its_order():
    point = sl.equilibrium(LAG)
    with pytest.warns(sl.SymloopWarning, match="dead time 1 by Padé of order 4"):
        assert sl.linearize(point).nstates == 5
    exact = np.exp(-2j) / (8j + 1)
    assert sl.linearize(point, pade=8)(2j) == pytest.approx(exact, rel=1e-10)
    with pytest.raises(sl.ModelError, match="whole number from 1 to 40"):
        sl.linearize(point, pade=0)


def test_pi_is_tuned_on_the_exact_dead_time():
    point = sl.equilibrium(LAG)
    found = sl.first_order(point)
    assert (found.gain, found.time_constant, found.dead_time) == pytest.approx((1, 4, 1), 1e-14)
    assert sl.first_order(point, step=0.1).dead_time == pytest.approx(1, rel=1e-4)
    assert sl.pi(point, gains=(6.2, 6.2 / 4)).checks[0].value < 0  # the limit is 2 π
    with pytest.raises(sl.DesignError, match="slowest pole of the loop"):
        sl.pi(point, gains=(6.3, 6.3 / 4))


@pytest.mark.parametrize("dt", [None, 0.25])
def test_lqr_predicts_across_the_dead_time(dt):
    unstable = sl.Model({y: y / 2 + sl.delay(u, 1)}, inputs={u: 0}, outputs=[y])
    point = sl.equilibrium(unstable)
    design = sl.lqr(point, 1, 1, dt=dt)
    assert design.checks[-1].name == "slowest pole with the exact dead time"
    if dt:
        assert design.gains["K"].columns == ("y", "u_lag1", "u_lag2", "u_lag3", "u_lag4")
    else:
        assert "Padé of order" in design.checks[-2].name
    # A predictor leaves the pole that the loop would have without dead time.
    assert design.checks[-1].value == pytest.approx(-np.sqrt(1.25), rel=0.1 if dt else 1e-3)
    both = sl.output_feedback(design, sl.kalman(point, {u: 1}, 0.01, dt=dt))
    for controller in (design.controller, both.controller):
        assert abs(sl.simulate(unstable, controller, t=25, initial={y: 1})[y][-1]) < 1e-5


def test_a_design_that_only_its_pade_model_survives_is_refused():
    coarse = sl.linearize(sl.equilibrium(LAG), pade=1)
    with pytest.raises(sl.DesignError, match=r"with the exact dead time.*higher order"):
        sl.place(coarse, [-30, -40])
    placed = sl.place(sl.equilibrium(LAG), [-1])
    assert placed.checks[-1].value == pytest.approx(-1, rel=1e-4)


def test_a_total_without_what_is_in_transit_is_doubted():
    pipe = sl.Model({x: sl.delay(y, 1) - x, y: x - y}, initial={y: 1})
    with pytest.warns(sl.SymloopWarning, match="in transit in delay.y, 1"):
        assert sl.equilibrium(pipe).stable


@pytest.mark.parametrize("gain, rightmost", [(0.019, -1), (0.021, 1)])
def test_a_resonance_too_high_for_any_pade_model(gain, rightmost):
    M = np.array([[0, 1000, 0], [-1000, -0.02, gain], [0, 1, 0]])
    poles = poles_of(DeltaSystem.of(M, 2, None, [2 * np.pi]))
    pole = poles[poles.real.argmax()]
    assert np.sign(pole.real) == rightmost
    assert abs(pole**2 + 0.02 * pole + 1e6 - gain * pole * np.exp(-2 * np.pi * pole)) < 1e-5


def test_no_pole_is_invented_where_stability_is_not_certain():
    echo = sl.Model(
        outputs={y: 0.6 * (sl.delay(y, 1) - sl.delay(sl.delay(y, 1), 1)) + u}, inputs={u: 1}
    )
    with pytest.warns(sl.SymloopWarning, match="not certain"):
        assert sl.equilibrium(echo).poles.real == pytest.approx(np.log(0.6) / 2, rel=1e-5)


def test_a_long_dead_time_does_not_blur_the_first_order_model():
    def model_of(length):
        return sl.first_order(
            sl.equilibrium(sl.as_model(control.tf(1, [0.5, 1.5, 1]), delay=length))
        )

    near, far = model_of(0), model_of(1e4)
    assert far.time_constant == pytest.approx(near.time_constant)
    assert far.dead_time == pytest.approx(near.dead_time + 1e4, abs=1e-6)


def test_a_stability_degree_must_hold_with_the_exact_dead_time():
    with pytest.raises(sl.DesignError, match=r"exact dead time .* must be < -3"):
        sl.lqr(sl.equilibrium(LAG), 1, 1, 3)


def test_margins_of_a_controller_that_reads_nothing_are_doubted():
    with pytest.warns(sl.SymloopWarning, match="there is no loop"):
        sl.margins(LAG, control.tf(100, 1, inputs="e", outputs="u"))


def test_the_old_controller_runs_although_its_pade_order_differs():
    def design(plant):
        return sl.lqr(sl.equilibrium(plant), 1, 1)

    study = sl.Study(LAG, design, sl.Scenario("upset", 9, initial={y: 1}), baselines={})
    assert study.run({tau: 3}, against=study.run()).comparison.checks


def test_the_pade_model_covers_a_resonance():
    point = sl.equilibrium(sl.Model({x: y, y: sl.delay(u, 10) - 0.1 * y - 4 * x}, {u: 0}))
    design = sl.lqr(point, {x: 1}, 1)
    assert design.checks[-1].value < 4 * -0.05  # the open loop's is -0.05, and -0.25 was designed
    with pytest.warns(sl.SymloopWarning, match="slowest pole is at -0.001.*not at -0.25"):
        sl.lqr(sl.linearize(point, pade=6), {x: 1}, 1)


def test_a_step_test_too_long_to_show_the_lag_says_so():
    echo = sl.Model({x: sl.delay(u, 1) + 0.02 * sl.delay(u, 2000) - x}, {u: 0})
    with pytest.warns(sl.SymloopWarning, match="too far apart"):
        sl.first_order(sl.equilibrium(echo))
    model = sl.first_order(sl.equilibrium(echo), t=10)
    assert (model.time_constant, model.dead_time) == pytest.approx((1, 1), rel=0.05)


def test_a_driven_parameter_was_at_the_points_value_before_the_start():
    model = sl.Model({x: sl.delay(a * u, 2) - x}, {u: 1}, parameters={a: 1})
    point = sl.equilibrium(model, fix={x: 3}, free=[a])
    assert sl.simulate(model, t=[1, 2, 5], initial=point, signals={a: 3})[x] == pytest.approx(3)
