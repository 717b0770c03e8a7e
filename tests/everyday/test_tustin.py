"""Tustin's rule, against python-control's and the trapezoidal rule by hand."""

import control
import numpy as np
import pytest
import sympy as sp
from loops import at_rest, motor, s

import symloop as sl

DT = 0.1


def loop_gain(point, controller):
    L = sl.margins(point, sl.tustin(controller, DT)).responses["u"]
    return np.exp(1j * L.omega * DT), L.frdata.ravel()


def test_a_pid_gets_the_bilinear_transform_and_needs_no_solver():
    G = 1 / (s + 1) ** 3
    point = at_rest(G)
    controller = sl.pid(point, gains=(2, 1, 1.5), filter_time=0.02).controller
    z, found = loop_gain(point, controller)
    C = control.c2d(2 + 1 / s + 1.5 * s / (0.02 * s + 1), DT, "tustin")
    assert found == pytest.approx(C(z) * control.c2d(G, DT)(z), rel=1e-6)
    assert not sl.tustin(controller, DT).algebraic


def test_so_does_an_observer_with_its_feedback(tmp_path):
    point = at_rest(1 / (s**2 + s + 4))
    P = sl.linearize(point)
    feedback, observer = sl.place(point, [-2, -3]), sl.observer(point, [-4, -5])
    controller = sl.output_feedback(feedback, observer).controller
    K = control.ss(P.A - P.B @ feedback.K - observer.L @ P.C, observer.L, feedback.K, 0)
    z, found = loop_gain(point, controller)
    assert found == pytest.approx(control.c2d(K, DT, "tustin")(z) * control.c2d(P, DT)(z), rel=1e-6)

    assert not sl.tustin(controller, DT).algebraic
    sl.export(controller, tmp_path, dt=DT, rule="tustin", precision="single")
    start = dict.fromkeys(point.model.initial, 1)
    assert sl.verify_export(tmp_path, point.model, controller, t=5, initial=start).passed


def test_a_nonlinear_state_follows_the_trapezoidal_rule():
    z, e = sp.symbols("z e")
    model = sl.tustin(sl.Model({z: e - z**3}, inputs={e: 0}), DT)
    found = sl.simulate(model, t=DT * np.arange(20), signals={e: 2})[z]
    rates = 2 - found**3
    assert np.diff(found) == pytest.approx(DT * (rates[1:] + rates[:-1]) / 2, abs=1e-8)


def test_the_motor_settles_as_published(tmp_path):
    point = motor()
    controller = sl.pid(point, gains=(100, 200, 10), filter_time=1e-4).controller
    sl.export(controller, tmp_path, dt=1e-3, rule="tustin")
    checked = sl.verify_export(tmp_path, point.model, controller, t=3, signals={"y_setpoint": 1})
    assert checked.passed
    assert checked.run.settling_time("y", 1) == pytest.approx(0.255, rel=5e-3)


def test_it_starts_bumplessly_at_another_point():
    plant = sl.plants.chemostat()
    controller = sl.tustin(sl.pid(sl.equilibrium(plant)).controller, 0.01)
    other = sl.equilibrium(plant, {"D": 0.6})
    run = sl.simulate(plant, controller, t=2, initial=other, signals={"S_setpoint": other["S"]})
    assert run["D"] == pytest.approx(0.6)


def test_an_export_by_it_is_checked_against_its_study(tmp_path, cli):
    study = sl.Study.load("column")
    controller = study.run().controller
    sl.export(controller, tmp_path, dt=study.dt, rule="tustin")
    assert cli("check", "column", tmp_path)[0] == 0


def test_what_it_does_not_suit_is_refused(tmp_path):
    z = sp.Symbol("z")
    with pytest.raises(sl.ModelError, match="not possible with events"):
        sl.tustin(sl.Model({z: 1}, events=[sl.Event(z > 1, {z: 0})]), DT)
    with pytest.raises(sl.ModelError, match="discrete already"):
        sl.tustin(sl.Model({z: 1}, dt=DT), DT)
    controller = sl.pi(at_rest(1 / (s + 1))).controller
    for options in ({"rule": "euler", "dt": DT}, {"rule": "tustin"}):
        with pytest.raises(sl.ExportError, match="rule"):
            sl.export(controller, tmp_path, **options)
