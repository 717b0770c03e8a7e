"""The PID's law: its forms, weights, anti-windup, manual mode and sampling."""

import control
import numpy as np
import pytest
from loops import at_rest, motor, s

import symloop as sl

G = 1 / (s + 1) ** 3
STEP = {"y_setpoint": 1}


@pytest.mark.parametrize("seed", range(5))
def test_the_three_forms_are_one_transfer_function(seed):
    k_p, k_i, k_d = np.random.default_rng(seed).uniform([1, 0.1, 0], [2, 0.5, 0.5])
    design, x = sl.pid(at_rest(G), gains=(k_p, k_i, k_d)), 0.3 + 1.7j
    K_c, T_i, T_d = design.ideal
    assert K_c * (1 + 1 / (T_i * x) + T_d * x) == pytest.approx(k_p + k_i / x + k_d * x)
    K_c, T_i, T_d = design.series
    assert K_c * (1 + 1 / (T_i * x)) * (1 + T_d * x) == pytest.approx(k_p + k_i / x + k_d * x)


def test_a_form_that_does_not_exist_is_refused():
    with pytest.raises(sl.DesignError, match="T_i ≥ 4 T_d"):
        _ = sl.pid(at_rest(G), gains=(1, 1, 1)).series
    with pytest.raises(sl.DesignError, match="only the parallel"):
        _ = sl.pi(at_rest(G), gains=(0, 0.1)).ideal
    assert sl.pid(at_rest(G), gains=(1, 0, 1)).series == (1, np.inf, 1)


@pytest.mark.parametrize("b, c", [(1, 1), (0.5, 0), (0, 0.3)])
def test_the_set_point_weights(b, c):
    design = sl.pid(at_rest(G), gains=(2, 1, 1.5), filter_time=0.1, setpoint_weights=(b, c))
    run = sl.simulate(design.point.model, design.controller, t=20, signals=STEP, rtol=1e-9)
    D = 1.5 * s / (0.1 * s + 1)
    loop = (2 * b + 1 / s + c * D) * control.feedback(G, 2 + 1 / s + D)
    assert run["y"] == pytest.approx(control.step_response(loop, run.t).outputs, abs=1e-6)


def test_a_nonlinear_plant_stays_at_its_point_whatever_the_weights():
    point = sl.equilibrium(sl.plants.chemostat())
    design = sl.pid(point, gains=(0.002, 0.002, 0.0002), setpoint_weights=(0.3, 0))
    run = sl.simulate(point.model, design.controller, t=10)
    assert run["D"] == pytest.approx(point["D"])


def test_anti_windup_keeps_the_overshoot_small():
    point = at_rest(1 / (s * (s + 1)), 0.2, bounds=(-0.1, 0.1))

    def overshoot(**options):
        design = sl.pid(point, setpoint_weights=(1, 0), **options)
        run = sl.simulate(point.model, design.controller, t=100, signals={"y_setpoint": 2})
        assert np.abs(run["u"]).max() == 0.1
        return run.overshoot("y", 2)

    assert overshoot() < 0.05 and overshoot(tracking_time=1e9) > 0.5


@pytest.mark.parametrize("dt", [None, 0.05])
@pytest.mark.parametrize("k_i", [1, 0])
def test_the_return_to_automatic_is_bumpless(dt, k_i):
    point = at_rest(G)
    signals = {
        "y_setpoint": 1,
        "u_manual": sl.Signal([0, 15], [1, 0], "hold"),
        "u_manual_value": 0.3,
    }
    controller = sl.pid(point, gains=(2, k_i, 1.5)).controller
    run = sl.simulate(point.model, controller, t=[1, 14.99, 15.0001, 80], signals=signals, dt=dt)
    assert run["u"][:3] == pytest.approx(0.3, abs=2e-4)
    assert run["y"][-1] == pytest.approx(1 if k_i else 0.3, abs=1e-3)


def test_the_motor_settles_as_published():
    point = motor()
    controller = sl.pid(point, gains=(100, 200, 10), filter_time=1e-4).controller
    run = sl.simulate(point.model, controller, t=3, signals=STEP)
    assert run.settling_time("y", 1) == pytest.approx(0.257, rel=2e-3)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_exported_pid_keeps_its_derivative_gain(precision, tmp_path):
    point = motor()
    controller = sl.pid(point, gains=(100, 200, 10), filter_time=1e-4).controller
    sl.export(controller, tmp_path, dt=1e-3, precision=precision)
    checked = sl.verify_export(tmp_path, point.model, controller, t=3, signals=STEP)
    assert checked.passed
    assert round(checked.run.settling_time("y", 1), 2) == 0.26


def test_the_sampled_derivative_is_the_backward_difference():
    point, dt = at_rest(G), 0.1
    controller = sl.pid(point, gains=(2, 1, 1.5), filter_time=0.01).controller
    L = sl.margins(point, controller, dt).responses["u"]
    z = np.exp(1j * L.omega * dt)
    C = 2 + dt / (z - 1) + 1.5 * (1 - 1 / z) / (0.01 * (1 - 1 / z) + dt)
    assert L.frdata.ravel() == pytest.approx(C * control.c2d(G, dt)(z), rel=1e-6)


def test_the_exported_pid_goes_to_manual_and_back(tmp_path):
    point = at_rest(G, bounds=(-2, 2), rate=1)
    controller = sl.pid(point).controller
    sl.export(controller, tmp_path, dt=0.02)
    signals = STEP | {"u_manual": sl.Signal([0, 5, 9], [0, 1, 0], "hold"), "u_manual_value": 0.4}
    checked = sl.verify_export(tmp_path, point.model, controller, t=20, signals=signals)
    assert checked.passed and checked.run.between(8, 8.9)["u"] == pytest.approx(0.4)
