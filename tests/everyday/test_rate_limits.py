"""Every designed controller keeps to a rate limit, without winding up."""

import control
import numpy as np
import pytest
import sympy as sp
from loops import at_rest, s

import symloop as sl

LOW, HIGH = -0.02, 0.05
DESIGNS = {
    "pi": lambda p: sl.pi(p, closed_loop_time=0.5),
    "pid": lambda p: sl.pid(p, gains=(0.003, 0.003, 0.0002)),
    "multi-model": lambda p: sl.multi_model_pi(p, regions=[0.5, 0.7], closed_loop_time=1),
    "gmc": lambda p: sl.gmc(p, "D", "S", unknown=["mu"], g_1=4, g_2=4, tau=10),
    "lqr": lambda p: sl.lqr(p, {"S": 1}, 1e5, integral={"S": 1}),
    "lqg": lambda p: sl.output_feedback(DESIGNS["lqr"](p), sl.kalman(p, 1, 1)),
}


def limited():
    return sl.equilibrium(sl.plants.chemostat().with_rate_limits({"D": (LOW, HIGH)}))


@pytest.mark.parametrize("dt", [None, 0.02])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_command_keeps_to_the_limits_and_the_loop_settles(name, dt):
    point = limited()
    targets = point["S"] - np.array([30, 10])
    run = sl.simulate(
        point.model,
        DESIGNS[name](point).controller,
        t=np.arange(4000) * 0.02 + 0.01,
        initial=point,
        signals={"S_setpoint": sl.Signal([0, 40], targets, "hold")},
        dt=dt,
    )
    rates = np.diff(run["D"]) / 0.02
    assert (rates.min(), rates.max()) == pytest.approx((LOW, HIGH), rel=2e-3)
    assert run["S"][[1990, -1]] == pytest.approx(targets, rel=1e-3)
    assert run["S"].min() > targets[0] - 0.3 * 30


@pytest.mark.parametrize("dt", [None, 0.02])
@pytest.mark.parametrize("name", ["pi", "lqg"])
def test_the_margins_are_those_without_the_limit_even_on_a_plant_that_has_drifted(name, dt):
    drifted = sl.plants.chemostat().with_parameters({"mu_max": 1.2})
    points = (limited(), sl.equilibrium(sl.plants.chemostat()))
    with_limit, without = (sl.margins(drifted, DESIGNS[name](p).controller, dt) for p in points)
    assert with_limit.phase == pytest.approx(without.phase, abs=0.1 if dt is None else 1e-6)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_sampled_pi_equals_the_textbook_recursion(discrete):
    dt, a = 0.1, np.exp(-0.1)
    G = control.c2d(1 / (s + 1), dt) if discrete else 1 / (s + 1)
    point = at_rest(G, bounds=(-1, 1.05), rate=0.5)
    controller = sl.pi(point, gains=(3, 4), tracking_time=2).controller
    times = np.arange(100) * dt + dt / 2
    run = sl.simulate(point.model, controller, t=times, dt=dt, signals={"y_setpoint": 1})
    y = integral = u = 0.0
    for found in run["u"]:
        demand = 3 * (1 - y) + integral
        u = min(np.clip(demand, u - 0.5 * dt, u + 0.5 * dt), 1.05)
        assert found == pytest.approx(u, abs=2e-4)
        integral += dt * (4 * (1 - y) + (u - demand) / 2)
        y = a * y + (1 - a) * u
    assert run["u"].max() == 1.05


@pytest.mark.parametrize("name", ["pi", "lqg", "gmc"])
def test_the_exported_code_keeps_to_it(name, tmp_path):
    point = limited()
    controller = DESIGNS[name](point).controller
    sl.export(controller, tmp_path, dt=0.01, precision="single")
    checked = sl.verify_export(tmp_path, point.model, controller, t=20, signals={"S_setpoint": 55})
    assert checked.passed
    assert np.diff(checked.run["D"]).min() == pytest.approx(LOW * 0.01, rel=1e-3)


def test_another_controller_that_breaks_it_is_warned_of():
    free = sl.pi(sl.equilibrium(sl.plants.chemostat())).controller
    with pytest.warns(sl.SymloopWarning, match="moves D faster than its rate limit of -0.02"):
        sl.simulate(limited().model, free, t=9, signals={"S_setpoint": sl.Signal([1, 2], [84, 9])})


def test_a_certificate_refuses_it():
    with pytest.raises(sl.DesignError, match="does not cover the rate limit of 'D'"):
        sl.certified_control(limited(), initial={"S": 100})


def test_the_limit_goes_with_its_input():
    x, u = sp.symbols("x u")
    plant = sl.Model({x: u - x}, inputs={u: 0}, rate_limits={u: 2})
    joined = sl.join(plant.with_names({u: "v"}), sl.Model(outputs={"y": x}, inputs={x: 0}))
    assert joined.rate_limits == {"v": (-2, 2)}
    assert not plant.with_rate_limits({u: None}).rate_limits
    for bad in ({u: 0}, {u: (1, 2)}, {u: (-1, 1, 1)}, {u: "fast"}, {x: 1}):
        with pytest.raises(sl.ModelError):
            plant.with_rate_limits(bad)
