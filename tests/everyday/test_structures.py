"""The Smith predictor, feedforward and tracking."""

import control
import numpy as np
import pytest
import sympy as sp
from loops import at_rest, s

import symloop as sl

STEP = {"y_setpoint": 1}


def paths(G_u, G_d, delays=(0, 0)):
    G = control.combine_tf([[G_u, G_d]])
    return sl.equilibrium(sl.as_model(G, ["u", "d"], "y", delay=delays))


def test_a_smith_predictor_follows_a_step_as_if_there_were_no_dead_time():
    G = (1 - 0.3 * s) / ((2 * s + 1) * (s + 1))
    design = sl.smith_predictor(at_rest(G, delay=10), gains=(1, 0.5))
    run = sl.simulate(design.point.model, design.controller, t=(10, 50), signals=STEP, rtol=1e-9)
    expected = control.step_response(control.feedback(G * (1 + 0.5 / s)), run.t - 10).outputs
    assert run["y"] == pytest.approx(expected, abs=1e-6)


def test_its_default_beats_the_pi_and_bears_an_error_in_the_dead_time():
    point = at_rest(2 / (s + 1), delay=10)
    smith, plain = sl.smith_predictor(point), sl.pi(point, rule="simc")
    runs = [sl.simulate(point.model, d.controller, t=200, signals=STEP) for d in (smith, plain)]
    assert runs[0].iae("y", 1) == pytest.approx(15, rel=1e-3) and runs[1].iae("y", 1) > 21
    for delay in (5, 15):
        plant = point.model.with_parameters({"u_to_y_delay": delay})
        assert sl.margins(plant, smith.controller).gain > 1


@pytest.mark.parametrize(
    "G, delay, message", [(1 / s, 1, "stable"), (1 / (s + 1), 0, "no dead"), (s / s, 1, "a lag")]
)
def test_a_plant_that_does_not_suit_a_predictor_is_refused(G, delay, message):
    with pytest.raises(sl.DesignError, match=message):
        sl.smith_predictor(at_rest(G, delay))


@pytest.mark.parametrize("method", [sl.pi, sl.pid, sl.smith_predictor])
def test_a_feedforward_that_can_be_exact_is(method):
    point = paths(2 / (5 * s + 1), 1 / (3 * s + 1), delays=(1, 3))
    design = sl.feedforward(method(point, "u"), "d")
    assert design.terms["d"] == pytest.approx((-0.5, 5, 3, 2), rel=1e-5)
    run = sl.simulate(point.model, design.controller, t=40, signals={"d": 1})
    assert np.abs(run["y"]).max() < 1e-4 and run["u"][-1] == pytest.approx(-0.5, rel=1e-3)


@pytest.mark.parametrize(
    "G_u, G_d, delays",
    [
        (1 / (s + 1) ** 3, 2 / (2 * s + 1), (0, 0)),
        (1 / (s + 1), -1 / (s + 1) ** 4, (0, 0)),
        (1 / s / (s + 1), 3 / s, (1, 0.5)),
        ((1 - s) / (s + 1) ** 2, 1 / (4 * s + 1), (0, 0)),
    ],
)
def test_the_share_of_the_error_that_it_states_is_that_of_a_run(G_u, G_d, delays):
    point = paths(G_u, G_d, delays)
    feedback = sl.pi(point, "u")
    design = sl.feedforward(feedback, "d")
    times = np.linspace(0, 200, 20001)
    both = [
        sl.simulate(point.model, d.controller, t=times, signals={"d": 1})
        for d in (design, feedback)
    ]
    share = both[0].ise("y", 0) / both[1].ise("y", 0)
    assert design.checks[-1].value == pytest.approx(share, rel=0.03) and share < 0.5
    assert both[0]["u_integral"][-1] == pytest.approx(0, abs=1e-3)


def test_a_disturbance_that_cannot_be_offset_is_refused():
    for G_d, message in ((1 / s, "drift"), (s / (s + 1) ** 2, "no lasting change")):
        with pytest.raises(sl.DesignError, match=message):
            sl.feedforward(sl.pi(paths(1 / (s + 1), G_d), "u"), "d")


@pytest.mark.parametrize("rule", ["hold", "tustin"])
@pytest.mark.parametrize("method", [sl.pid, sl.smith_predictor])
def test_they_are_exported_with_limits(method, rule, tmp_path):
    plant = paths(2 / (5 * s + 1), 1 / (3 * s + 1), delays=(1, 3)).model
    plant = plant.with_bounds({"u": (-0.7, 0.7)}).with_rate_limits({"u": 0.5})
    controller = sl.feedforward(method(sl.equilibrium(plant), "u"), "d").controller
    sl.export(controller, tmp_path, dt=0.05, rule=rule)
    signals = STEP | {"d": sl.Signal([0, 40], [0, 2], "hold")}
    checked = sl.verify_export(tmp_path, plant, controller, t=100, signals=signals)
    assert checked.passed and checked.run["u"].max() == 0.7
    assert checked.run["y"][-1] == pytest.approx(1, abs=1e-3)


CART = control.ss([[0, 1], [2, -1]], [[0], [3]], [[2, 0]], 0, inputs="u", outputs="y")
FEEDBACKS = {
    "lqr": lambda: sl.lqr(CART, np.eye(2), 1),
    "place": lambda: sl.place(CART, [-2, -3]),
    "sampled": lambda: sl.lqr(CART, np.eye(2), 1, dt=0.1),
    "integral": lambda: sl.lqr(CART, np.eye(2), 1, integral={"y": 1}),
    "lqg": lambda: sl.output_feedback(sl.lqr(CART, np.eye(2), 1), sl.kalman(CART, 1, 1)),
}


@pytest.mark.parametrize("name", FEEDBACKS)
def test_any_state_feedback_follows_a_set_point(name):
    design = sl.tracking(FEEDBACKS[name]())
    run = sl.simulate(CART, design.controller, t=30, signals=STEP)
    assert run["y"][-1] == pytest.approx(1, abs=1e-5)
    if name == "integral":
        assert run["y_integral"][-1] == pytest.approx(0, abs=1e-5)


def test_the_feedforward_is_the_inverse_of_the_closed_loops_gain():
    design = sl.tracking(FEEDBACKS["lqr"]())
    closed = control.ss(CART.A - CART.B @ design.K, CART.B, CART.C, 0)
    assert design.N.item() == pytest.approx(1 / closed.dcgain())


def test_spare_inputs_share_the_work_by_their_weights():
    plant = control.ss(-1, [[1, 1]], 1, 0, inputs=["a", "b"], outputs="y")
    design = sl.tracking(sl.lqr(plant, 1, np.diag([1, 3])))
    run = sl.simulate(plant, design.controller, t=20, signals=STEP)
    assert (run["a"][-1], run["b"][-1]) == pytest.approx((0.75, 0.25), rel=1e-5)


def test_tracking_across_a_dead_time():
    point = at_rest(2 / (3 * s + 1), delay=1)
    design = sl.tracking(sl.lqr(point, {"y": 1}, 1))
    run = sl.simulate(point.model, design.controller, t=30, signals=STEP)
    assert run["y"][-1] == pytest.approx(1, abs=1e-4)


def test_what_cannot_be_tracked_is_refused():
    design = FEEDBACKS["lqr"]()
    for outputs, message in (("x[1]", "gain is zero"), (["y", "x[1]"], "1 input cannot")):
        with pytest.raises(sl.DesignError, match=message):
            sl.tracking(design, outputs)
    with pytest.raises(sl.DesignError, match="takes a state feedback"):
        sl.tracking(sl.pi(at_rest(1 / (s + 1))))


def test_a_lead_that_a_rate_limit_would_cut_off_is_warned_of():
    y, u, d = sp.symbols("y u d")
    plant = sl.Model({y: (sl.delay(u, 4) + d - y) / 5}, {u: 0}, {d: 0}, rate_limits={u: 2})
    with pytest.warns(sl.SymloopWarning, match="d_to_u_lead"):
        design = sl.feedforward(sl.pid(sl.equilibrium(plant)), "d")
    assert "d_to_u_lead" in design.controller.parameters
