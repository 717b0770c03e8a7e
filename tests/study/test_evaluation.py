"""Metrics, margins and checks say what they measure, and measure what they say."""

import control
import numpy as np
import pytest
import sympy as sp

import symloop as sl

x, y, v, z, u, k, r, d = sp.symbols("x y v z u k r d")
LAGS = sl.Model({x: v - x, v: k * u - v}, {u: 0}, {k: 1}, outputs=[x])
RINGING = np.exp(-np.pi / np.sqrt(3))  # the overshoot at a damping of a half


@pytest.mark.parametrize(
    "reference",
    [
        sl.Signal([0, 2], [0, -3], "hold"),
        sl.Signal([0, 2, 2.0001], [0, 0, 5]),
        sl.Signal([0, 1, 40], [0, 2, 1], "hold"),
    ],
)
def test_overshoot_is_a_share_of_the_step_whenever_that_comes(reference):
    loop = sl.Model({x: v, v: r - x - v}, {r: 0}, initial={x: 1e-6})
    run = sl.simulate(loop, t=np.linspace(0, 80, 8001), signals={r: reference})
    assert run.overshoot(x, r) == pytest.approx(RINGING, 1e-3)


def test_overshoot_without_a_step_is_doubted():
    run = sl.simulate(sl.Model({x: v, v: -x - v}, initial={x: -1e-6, v: 1}), t=20)
    with pytest.warns(sl.SymloopWarning, match="far beyond its step"):
        run.overshoot(x, 0)


def study_of(design, *scenarios, requirements=(), plant=LAGS):
    return sl.Study(plant, design, scenarios, requirements, dt=1e-3)


def test_default_metrics_follow_a_set_point_of_any_name():
    def design(plant):
        return sl.pi(sl.equilibrium(plant), gains=(0.3, 0.25), setpoint="wanted")

    results = study_of(design, sl.Scenario("step", 80, signals={"wanted": 2})).run()
    assert results.metrics["IAE_x"] == pytest.approx(2 / 0.25, 1e-3)
    assert results.metrics["open loop/IAE_x"] == pytest.approx(2 * 80)


def test_a_reference_that_the_default_metrics_cannot_know_is_noticed():
    own = sl.Model({z: r - x}, {x: 0, r: 0}, outputs={u: z / 4})
    with pytest.warns(sl.SymloopWarning, match="IAE and ISE of x are measured from the.* 'r'"):
        study_of(lambda plant: own, sl.Scenario("step", 20, signals={r: 1})).run()
    named = own.with_names({r: "x_setpoint"})
    results = study_of(lambda plant: named, sl.Scenario("step", 9, signals={"x_setpoint": 1})).run()
    assert results.metrics["open loop/IAE_x"] == pytest.approx(9)


def test_each_scenario_has_the_margins_of_its_own_plant():
    scenarios = [
        sl.Scenario("strong", 10, signals={k: sl.Signal([0], [6], relative=True)}),
        sl.Scenario("drifting", 10, signals={k: sl.Signal([0, 10], [1, 6])}),
    ]
    results = study_of(
        lambda plant: sl.pi(sl.equilibrium(plant), gains=(1, 1)),
        *scenarios,
        requirements=[sl.Requirement("phase_margin", at_least=45)],
    ).run()
    strong, drifting = results.checks[:2]
    expected = [control.margin(control.tf(gain, [1, 1, 0]))[1] for gain in (6, 1)]
    assert [strong.value, drifting.value] == pytest.approx(expected)
    assert (strong.name, strong.passed) == ("phase_margin, in strong", False)
    assert drifting.name == "phase_margin at nominal k, in drifting"


def test_a_requirement_that_sampling_loses_is_named():
    study = sl.Study(
        LAGS,
        lambda plant: sl.pi(sl.equilibrium(plant), gains=(1, 1)),
        sl.Scenario("release", 10, initial={x: 1}),
        [sl.Requirement("phase_margin", at_least=51)],
        dt=0.1,
    )
    failed = [check.name for check in study.run().checks if not check.passed]
    assert failed == ["requirements lost by sampling: phase_margin"]


def proportional(gain):
    return sl.Model({}, {y: 0}, outputs={u: -gain * y})


def test_margins_of_a_plant_with_poles_on_the_axis():
    plant = sl.Model({x: v, v: u - 4 * x}, {u: 0}, outputs={y: x + v})
    found = sl.margins(plant, proportional(3))
    _, phases, *_ = control.stability_margins(control.tf([3, 3], [1, 0, 4]), returnall=True)
    assert found.gain == np.inf
    assert found.phase == pytest.approx(np.abs(phases).min())


@pytest.mark.parametrize(
    ("rates", "output", "gain"),
    [
        ({x: v, v: u - v}, x, np.inf),  # the phase tends to -180 degrees at high frequency
        ({x: v, v: u}, x + v, np.inf),  # and at low frequency
        ({x: x + u}, x, 4),  # an unstable plant needs a least gain
        ({x: u - x}, x - u / 8, 2),  # a direct path of the other sign allows a largest
    ],
)
def test_the_ends_of_the_nyquist_curve(rates, output, gain):
    if output.has(u):  # a fast filter breaks the algebraic loop
        controller = sl.Model({z: 1e3 * (y - z)}, {y: 0}, outputs={u: -4 * z})
    else:
        controller = proportional(4)
    found = sl.margins(sl.Model(rates, {u: 0}, outputs={y: output}), controller)
    assert found.gain == pytest.approx(gain, 0.01)


def test_margins_pass_over_a_totaliser_and_read_any_definition():
    plant = sl.Model({x: u - x, z: x}, {u: 1}, definitions={y: 2 * x})
    controller = sl.Model({}, {y: 0}, outputs={u: 3 - y})
    assert sl.margins(plant, controller).phase == pytest.approx(120)


def test_margins_in_saturation_are_doubted():
    plant = sl.Model({x: u - x}, {u: 0}, bounds={u: (-1, 1)})
    with pytest.warns(sl.SymloopWarning, match="'u' does not respond"):
        sl.margins(plant, sl.Model({}, {x: 0}, outputs={u: sp.Min(9 - x, 1)}))


@pytest.mark.parametrize("dt", [None, 0.3])
def test_a_kalman_filter_whose_noise_also_reaches_the_outputs(dt):
    plant = sl.Model({x: v + d, v: u - x - v}, {u: 0}, {d: 0}, {"a": x + 2 * d, "b": v - u})
    design = sl.kalman(sl.equilibrium(plant), {d: 3, u: 0.5, v: 1}, [1, 2], dt=dt)
    A, G, H = np.array([[0, 1], [-1, -1]]), np.eye(2), np.array([[2, 0], [0, -1]])
    if dt:
        sampled = control.c2d(control.ss(A, G, np.eye(2), 0), dt)
        A, G = sampled.A, sampled.B
    W = np.diag([3, 0.5])
    Q, R, N = G @ W @ G.T + np.diag([0, 1]), np.diag([1, 2]) + H @ W @ H.T, G @ W @ H.T
    K, _, poles = (control.dlqr if dt else control.lqr)(A.T, np.eye(2), (Q + Q.T) / 2, R, N)
    assert design.L == pytest.approx(K.T)
    assert design.poles == pytest.approx(np.sort_complex(poles))


def test_a_proportional_controller_leaves_saturation_as_it_went_in():
    plant = sl.Model({x: u - x}, {u: 1}, initial={x: 30}, bounds={u: (0, 2)})
    design = sl.pi(sl.equilibrium(plant), gains=(5, 0), tracking_time=0.1)
    assert sl.simulate(plant, design.controller, t=[30])[x] == pytest.approx(1, 1e-6)


@pytest.mark.parametrize("kind", ["pi", "lqr", "by hand"])
def test_a_step_at_zero_is_like_a_later_one(kind):
    plant = sl.Model({x: u - x}, {u: 3})
    point = sl.equilibrium(plant)
    by_hand = sl.Model({z: r - x}, {x: 0, r: 0}, outputs={u: 2 * (r - x) + z})
    controller = {
        "pi": sl.pi(sl.equilibrium(plant, {u: 1})).controller,
        "lqr": sl.lqr(point, 1, 1, integral={x: 4}).controller,
        "by hand": by_hand.with_names({r: "x_setpoint"}),
    }[kind]

    def response(times, set_point):
        signals = {"x_setpoint": set_point}
        return sl.simulate(plant, controller, t=times, initial=point, signals=signals)[x]

    now = response([0.5, 1], 4)
    later = response([1.5, 2], sl.Signal([0, 1], [3, 4], "hold"))
    assert now == pytest.approx(later, 1e-5)


def test_an_estimate_at_rest_passes_and_a_wrong_one_is_named(tmp_path):
    a, b = sp.symbols("a b")
    rates = {x: a + b - 600 - x, y: 0.7 * a - 0.7 * b - y}
    plant = sl.Model(rates, {a: 300.1, b: 300.1}, bounds=dict.fromkeys((a, b), (0, 900)))
    point = sl.equilibrium(plant)
    controller = sl.output_feedback(sl.lqr(point, 1, 1), sl.kalman(point, 1, 1)).controller
    sl.export(controller, tmp_path, dt=0.01, precision="single", prefix="f")
    arguments = {"t": 5, "initial": {x: 50}}
    assert sl.verify_export(tmp_path, point.model, controller, **arguments).passed
    source = tmp_path / "f.c"
    source.write_text(source.read_text().replace("y_hat = x->y_hat;", "y_hat = x->y_hat + 0.1f;"))
    found = sl.verify_export(tmp_path, point.model, controller, **arguments)
    assert not found.passed
    assert found.checks[0].name.endswith("in y_hat")


@pytest.mark.parametrize(
    "reference",
    [
        sl.Signal([0, 80], [1, 1 + 1e-6]),
        sl.Signal([0, 1], [1, 1.001], "hold"),
        sl.Signal([0, 10, 10, 80], [0, 0, 1, 0.99]),
        sl.Signal([0, 80], [1, 1.2]),
    ],
)
def test_a_drift_or_a_trim_of_the_target_does_not_hide_an_overshoot(reference):
    loop = sl.Model({x: v, v: r - x - v}, {r: 0})
    run = sl.simulate(loop, t=np.linspace(0, 80, 8001), signals={r: reference})
    assert run.overshoot(x, r) == pytest.approx(RINGING, abs=3e-3)


def lag_study(scenarios, limit, **options):
    plant = sl.Model({y: k * u - y + d}, {u: 1}, {k: 1, d: 0}, initial={y: 1}, bounds={u: (-5, 5)})
    wanted = sl.Requirement("phase_margin", at_least=limit)
    return sl.Study(
        plant, lambda p: sl.pi(sl.equilibrium(p), gains=(3, 3)), scenarios, wanted, **options
    )


def test_a_saturated_loop_does_not_pass_on_its_margins():
    study = lag_study(sl.Scenario("rest", 10), 45)
    assert sl.sweep(study, {d: [0, 50]}, progress=False).table["passed"].tolist() == [True, False]


@pytest.mark.parametrize("order", [1, -1])
def test_sampling_is_judged_in_every_scenario(order, quiet):
    scenarios = [sl.Scenario("nominal", 3), sl.Scenario("high gain", 3, signals={k: 4})]
    checks = lag_study(scenarios[::order], 45, dt=0.2).run().checks
    failed = [check.name for check in checks if not check.passed]
    assert failed == ["requirements lost by sampling: phase_margin, in high gain"]


def test_a_metric_of_the_users_is_not_replaced_by_a_margin(quiet):
    study = lag_study(sl.Scenario("rest", 3), 45, metrics=lambda run, _: {"phase_margin": 3})
    assert study.run().checks[0].value == 3


def test_a_parameter_that_the_design_solves_for_cannot_be_swept():
    def design(plant):
        return sl.pi(sl.equilibrium(plant, {x: 2}, [k]), gains=(1, 1))

    study = sl.Study(LAGS.with_parameters({u: 1}), design, sl.Scenario("rest", 3))
    with pytest.raises(sl.ModelError, match="solves for 'k'"):
        sl.sweep(study, {k: [1, 2]}, redesign=True)
