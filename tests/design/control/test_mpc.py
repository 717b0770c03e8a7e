"""MPC in the loop: limits, targets, observers, dead time, and every other feature beside it."""

import control
import numpy as np
import pytest
import sympy as sp
from helpers import STRICT, imported, run_c

import symloop as sl
from symloop.codegen import compiler

x, v, f, y, u, w, d = sp.symbols("x v f y u w d")


def cart(**more):
    return sl.Model({x: v, v: f + d}, {f: 0}, {d: 0}, {y: x}, bounds={f: (-2, 2)}, **more)


def cart_mpc(**more):
    return sl.mpc(sl.equilibrium(cart()), {x: 10}, 0.1, dt=0.1, limits={v: (-1, 1)}, **more)


def heater(dead_time=3.5):
    rates = {x: (2 * sl.delay(u, dead_time) + d - x) / 10}
    return sl.Model(rates, {u: 1}, {d: 0}, {y: x}, initial={x: 2}, bounds={u: (0, 5)})


def quadruple_tank():
    """Johansson's (2000), in its non-minimum-phase setting."""
    h, pumps = sp.symbols("h1:5"), sp.symbols("v1:3")
    out = [a * sp.sqrt(2 * 981 * level) for a, level in zip((0.071, 0.057, 0.071, 0.057), h)]
    q1, q2 = 3.14 * pumps[0], 3.29 * pumps[1]
    flows = (out[2] + 0.43 * q1, out[3] + 0.34 * q2, 0.66 * q2, 0.57 * q1)
    rates = {k: (q - o) / A for k, q, o, A in zip(h, flows, out, (28, 32, 28, 32))}
    bounds = dict.fromkeys(pumps, (0, 6)) | dict.fromkeys(h, (0, None))
    model = sl.Model(rates, dict.fromkeys(pumps, 3.15), initial=dict.fromkeys(h, 8), bounds=bounds)
    return sl.equilibrium(model).using(outputs=h[:2])


@pytest.mark.parametrize(("blocks", "has_observer"), [(None, False), (3, True), ([2, 10], False)])
def test_while_no_limit_acts_it_is_the_lqr(chemostat, blocks, has_observer):
    plan = {"horizon": 12, "blocks": blocks, "limits": {"S": (0, 200)}, "rate_limits": {"D": 50}}
    designs = [sl.mpc(chemostat, 1, 1e5, dt=0.05, **plan), sl.lqr(chemostat, 1, 1e5, dt=0.05)]
    if has_observer:
        observer = sl.kalman(chemostat, {"S_f": 1e4}, 1, dt=0.05)
        designs = [sl.output_feedback(design, observer) for design in designs]
    start = {"S": 1.05 * chemostat["S"]}
    found, right = (sl.simulate(chemostat.model, k.controller, t=5, initial=start) for k in designs)
    assert np.ptp(right["D"]) > 1e-3 and not found["mpc_iterations"].any()
    assert found["D"] == pytest.approx(right["D"], rel=1e-9)
    margins = [sl.margins(chemostat, design.controller).disk for design in designs]
    assert margins[0] == pytest.approx(margins[1], rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "scipy"])
def test_all_limits_hold_on_the_way_to_a_set_point(method):
    controller = cart_mpc(setpoints=x, rate_limits={f: 5}).controller
    t = np.arange(81) / 10 + 0.05
    run = sl.simulate(cart(), controller, t=t, signals={"x_setpoint": 4}, method=method)
    assert run[x][-1] == pytest.approx(4, abs=1e-3) and run[x].max() < 4.1
    assert run[v].max() == pytest.approx(1, abs=0.01)
    assert np.abs(run[f]).max() <= 2 and np.abs(np.diff(run[f])).max() == pytest.approx(0.5)


def test_stopped_early_it_keeps_the_hard_limits_and_says_so():
    controller = cart_mpc(setpoints=x, rate_limits={f: 5}, max_iterations=2).controller
    with pytest.warns(sl.SymloopWarning, match="stopped early at t = 0.05"):
        run = sl.simulate(
            cart(), controller, t=np.arange(50) / 10 + 0.05, signals={"x_setpoint": 4}
        )
    assert set(run["mpc_status"]) <= {0, 1} and run["mpc_iterations"].max() == 2
    assert np.abs(run[f]).max() <= 2 and np.abs(np.diff(run[f])).max() <= 0.5 + 1e-12


def test_a_start_beyond_a_soft_limit_returns_as_fast_as_it_can():
    run = sl.simulate(cart(), cart_mpc().controller, t=[0.5, 0.9, 20], initial={x: -9, v: 3})
    assert run[v][:2] == pytest.approx([2, 1.2]) and run[x][-1] == pytest.approx(0, abs=1e-6)


def test_a_light_weight_on_a_limit_lets_it_be_passed():
    runs = [
        sl.simulate(cart(), cart_mpc(limit_weights={v: k}).controller, t=10, initial={x: -5})
        for k in (10, 1e3)
    ]
    assert runs[0][v].max() > 1.5 > runs[1][v].max() > 1.01


def test_the_non_minimum_phase_tanks_end_on_their_set_points():
    point = quadruple_tank()
    assert sl.linearize(point).zeros().real.max() > 0
    feedback = sl.mpc(point, {"h1": 1, "h2": 1}, 0.1, dt=10, horizon=5, setpoints=["h1", "h2"])
    observer = sl.kalman(point, 1e-4, 0.01, dt=10, disturbances={"v1": 1e-3, "v2": 1e-3})
    goals = {"h1_setpoint": point["h1"] + 1.5, "h2_setpoint": point["h2"] - 0.5}
    controller = sl.output_feedback(feedback, observer).controller
    run = sl.simulate(point.model, controller, t=4000, initial=point, signals=goals)
    assert [run["h1"][-1], run["h2"][-1]] == pytest.approx([*goals.values()], abs=1e-4)
    assert run.time_in_saturation("v2") > 0


@pytest.mark.parametrize("current", [False, True])
@pytest.mark.parametrize("model", ["mu_max", "D", "S"])
def test_any_disturbance_model_leaves_no_offset_on_a_nonlinear_plant(chemostat, model, current):
    drift = {"mu_max": 1e-5, "D": 1e-5, "S": 1}[model]
    observer = sl.kalman(
        chemostat, {"S": 1}, 1, dt=0.1, disturbances={model: drift}, current=current
    )
    design = sl.output_feedback(sl.mpc(chemostat, {"S": 1}, 1e5, dt=0.1, horizon=5), observer)
    feed = {"mu_max": 1.05 * chemostat["mu_max"]}
    run = sl.simulate(chemostat.model, design.controller, t=300, initial=chemostat, signals=feed)
    assert np.ptp(run["S"]) > 0.5 and run["S"][-1] == pytest.approx(chemostat["S"], rel=1e-6)


def test_the_current_estimate_is_the_textbook_filter():
    plant = control.ss([[1, 0.1], [0, 0.9]], [[0], [1]], [[1, 0]], 0, 0.1)
    P = control.dlqe(plant.A, np.eye(2), plant.C, np.eye(2), 0.5)[1]
    M = sl.kalman(plant, 1, 0.5, current=True).gains["M"].values
    assert M == pytest.approx(P[:, :1] / (P[0, 0] + 0.5))


@pytest.mark.parametrize("names", [["y"], ["f", "d"]])
def test_disturbances_that_cannot_be_detected_are_refused(names):
    with pytest.raises(sl.DesignError, match="not detectable"):
        sl.kalman(sl.equilibrium(cart()), 1, 1, dt=0.1, disturbances=dict.fromkeys(names, 1))


def two_heaters():
    bounds = {u: (-1, 1), w: (-3, 3)}
    return sl.equilibrium(sl.Model({x: u + w + d - x}, {u: 0, w: 0}, {d: 0}, {y: x}, bounds=bounds))


def test_a_spare_input_takes_over_from_one_at_its_limit():
    point = two_heaters()
    controller = sl.mpc(point, 1, {u: 1, w: 100}, dt=0.1, horizon=3, setpoints=x).controller
    ends = [
        [
            sl.simulate(point.model, controller, t=30, signals={"x_setpoint": r})[k][-1]
            for k in (x, u, w)
        ]
        for r in (0.505, 3, 7)
    ]
    assert ends == pytest.approx(np.array([[0.505, 0.5, 0.005], [3, 1, 2], [4, 1, 3]]), abs=1e-3)


def test_an_input_that_only_the_observer_reads_leaves_no_offset():
    point = two_heaters()
    feedback = sl.mpc(point.using(inputs=[w]), 1, 1, dt=0.1, horizon=3)
    design = sl.output_feedback(feedback, sl.kalman(point, 1, 1, dt=0.1, disturbances={d: 1}))
    run = sl.simulate(point.model, design.controller, t=40, signals={u: 0.5, d: 1})
    assert [run[k][-1] for k in (x, w, "d_hat")] == pytest.approx([0, -1.5, 1], abs=1e-6)


@pytest.mark.parametrize("has_observer", [False, True])
def test_a_measured_load_on_the_input_is_cancelled_at_once(has_observer):
    design = cart_mpc(feedforward=d)
    if has_observer:
        observer = sl.kalman(design.point, 1, 1, dt=0.1, disturbances={f: 1})
        design = sl.output_feedback(design, observer)
    run = sl.simulate(cart(), design.controller, t=5, signals={d: 1.5})
    assert run[x] == pytest.approx(0, abs=1e-9) and run[f] == pytest.approx(-1.5)


def test_with_dead_time_it_is_the_lqr_of_the_exact_model():
    point, a = sl.equilibrium(heater()), np.exp(-0.05)
    # Over a sample, the input of four samples ago acts for the first half, and the next one after.
    A = np.diag([0, 1, 1, 1], -1) + np.outer(
        [1, 0, 0, 0, 0], [a * a, 0, 0, 2 * (1 - a), 2 * a * (1 - a)]
    )
    K = control.dlqr(A, np.eye(5)[:, 1:2], np.diag([1, 0, 0, 0, 0]), 0.01)[0]
    for method in (sl.mpc, sl.lqr):
        assert method(point, {x: 1}, 0.01, dt=1).K == pytest.approx(K)


@pytest.mark.parametrize("has_observer", [False, True])
def test_a_soft_limit_holds_through_a_dead_time(has_observer):
    point = sl.equilibrium(heater())
    design = sl.mpc(point, {x: 1}, 0.01, dt=1, limits={y: (None, 5)}, setpoints=y)
    if has_observer:
        design = sl.output_feedback(design, sl.kalman(point, 1e-3, 1, dt=1, disturbances={u: 0.01}))
    signals = {"y_setpoint": 6, d: sl.Signal([0, 60], [0, -1], "hold")}
    run = sl.simulate(point.model, design.controller, t=np.arange(300), signals=signals)
    assert run[u].max() == 5 and run[y].max() < 5.05 and run[y][59] == pytest.approx(5, abs=0.01)
    assert (run[y][-1] == pytest.approx(5, abs=0.01)) == has_observer


def test_an_extended_kalman_filter_moves_the_target():
    point = two_heaters()
    estimator = sl.extended_kalman(point, {d: 0.1}, 0.01, dt=0.1, estimate=d)
    design = sl.output_feedback(sl.mpc(point, 1, 1, dt=0.1, horizon=3), estimator)
    run = sl.simulate(point.model, design.controller, t=30, signals={d: 3})
    assert [run[k][-1] for k in (x, u, w)] == pytest.approx([0, -1, -2], abs=1e-4)


def test_new_values_compile_nothing(monkeypatch):
    model = sl.Model({x: v, v: f / d}, {f: 0}, {d: 1}, bounds={f: (-1, 1)})

    def run(mass, weight):
        plant = model.with_parameters({d: mass})
        design = sl.mpc(sl.equilibrium(plant), weight, 1, dt=0.1, limits={v: (-weight, weight)})
        return sl.simulate(plant, design.controller, t=20, initial={x: 9})[v].min()

    assert run(1, 1) == pytest.approx(-1, abs=0.01)
    monkeypatch.setattr(compiler, "load", None)
    assert run(2, 0.5) == pytest.approx(-0.5, abs=0.01)


def test_two_join_in_one_loop():
    names = {k: f"{k}2" for k in ("x", "v", "f", "y", "d")}
    other = cart().with_names(names)
    second = sl.mpc(sl.equilibrium(other), 10, 0.1, dt=0.1, limits={"v2": (-0.5, 0.5)})
    both = sl.join(cart_mpc().controller, second.controller)
    run = sl.simulate(sl.join(cart(), other), both, t=20, initial={x: -5, "x2": -5})
    assert [run[v].max(), run["v2"].max()] == pytest.approx([1, 0.5], abs=0.01)


def test_a_sweep_gives_what_single_runs_give():
    scenario = sl.Scenario("far", t=8, initial={x: -4})
    design = lambda plant: sl.mpc(sl.equilibrium(plant), 10, 0.1, dt=0.1, limits={v: (-1, 1)})  # noqa: E731
    study = sl.Study(cart(), design, [scenario], metrics=lambda run, _: {"end": run[x][-1]})
    loads = np.linspace(-1, 1, 9)
    swept = sl.sweep(study, {d: loads})
    controller = design(cart()).controller
    single = [
        sl.simulate(cart(), controller, t=8, initial={x: -4}, signals={d: k})[x][-1] for k in loads
    ]
    assert swept.table["end"].to_numpy() == pytest.approx(single, abs=1e-6)


def test_the_exported_code(tmp_path):
    design = cart_mpc(setpoints=x, rate_limits={f: 5}, blocks=[1, 1, 3, 5, 10])
    observer = sl.kalman(design.point, 1, 1, dt=0.1, disturbances={d: 1}, current=True)
    controller = sl.output_feedback(design, observer).controller
    for precision in ("double", "single"):
        sl.export(controller, tmp_path / precision, precision=precision)
        signals = {"x_setpoint": 3, d: 0.5}
        assert sl.verify_export(
            tmp_path / precision, cart(), controller, t=8, signals=signals
        ).passed
    sl.export(controller, tmp_path, prefix="ctl")
    sl.export(controller, tmp_path, "numpy", prefix="ctl")
    module = imported(tmp_path / "ctl.py")
    assert module.selftest() == 0
    p = module.Parameters()
    out, _ = module.step(module.init(p), p, module.Inputs(y=0, x_setpoint=np.array([0.01, 3])))
    body = "in.x_setpoint = 3; N(step)(&s, &p, &in, &out); SHOW(out.f); SHOW(out.mpc_iterations);"
    assert run_c(tmp_path, "ctl", body) == pytest.approx([0.5, out.mpc_iterations[1]])
    assert out.f == pytest.approx([0.01 * design.N[0, 0], 0.5])


def test_a_limit_may_be_infinite_but_not_nan_or_crossed(tmp_path):
    controller = cart_mpc(setpoints=x).controller
    for language in ("c", "numpy"):
        sl.export(controller, tmp_path, language, prefix="ctl")
    body = "in.x_setpoint = 3; in.v = 1;" + "".join(
        f"p.v_high = {high}; SHOW(N(step)(&s, &p, &in, &out)); SHOW(out.f);"
        for high in ("NAN", -2, "INFINITY")
    )
    assert run_c(tmp_path, "ctl", body).tolist() == [2, 0, 2, 0, 0, 2]
    module = imported(tmp_path / "ctl.py")
    p = module.Parameters(v_high=np.array([np.nan, -2, np.inf]))
    out, _ = module.step(module.init(p), p, module.Inputs(x_setpoint=3, v=1))
    assert out.f == pytest.approx([np.nan, np.nan, 2], nan_ok=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": None}, "give dt"),
        ({"horizon": 2.5}, "horizon is a whole number"),
        ({"blocks": [1, 2]}, "add up to 3 samples"),
        ({"blocks": 21}, "do not fit"),
        ({"horizon": 400}, "fewer blocks"),
        ({"limits": {"z": (0, 1)}}, "'z'"),
        ({"limits": {u: (2, 3)}}, "leave out its operating value"),
        ({"limits": {x: (3, 1)}}, "must rise"),
        ({"limits": {x: (0, 3)}, "horizon": 3}, "outlast any dead time"),
        ({"limits": {x: (0, 3)}, "dt": 0.01}, "need the dead times exactly"),
        ({"limit_weights": {x: 1}}, "soft limit"),
        ({"rate_limits": {u: -1}}, "rate limit"),
        ({"setpoints": [x, y]}, "cannot hold x, y"),
        ({"feedforward": x}, "input or parameter"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"max_iterations": 10**12}, "at most"),
        ({"feedforward": u}, "none to move"),
    ],
)
@pytest.mark.filterwarnings("ignore:the dead times take more than")
def test_refusals(arguments, message):
    with pytest.raises(sl.SymloopError, match=message):
        sl.mpc(sl.equilibrium(heater()), 1, 1, **{"dt": 1, **arguments})


def test_what_cannot_take_an_mpc_says_so():
    design = cart_mpc(feedforward=d)
    with pytest.raises(sl.DesignError, match="setpoints="):
        sl.tracking(design)
    with pytest.raises(sl.DesignError, match="invariant_feedback"):
        sl.certify(design)
    with pytest.raises(sl.DesignError, match="both known to the MPC and estimated"):
        sl.output_feedback(design, sl.kalman(design.point, 1, 1, dt=0.1, disturbances={d: 1}))


def test_it_is_designed_on_a_reduced_model_that_keeps_a_measured_parameter(nitrogen):
    sizes = {"Q_r1": 2000, "Q_r2": 9000, "Q_air": 50, "S_NH_in": 7}
    truncation = sl.truncate(nitrogen, 10, disturbances="S_NH_in", sizes=sizes)
    richer = sl.equilibrium(nitrogen.model.with_parameters({"S_NH_in": nitrogen["S_NH_in"] + 1e-4}))
    slope = (richer["S_NH_nit"] - nitrogen["S_NH_nit"]) / 1e-4
    assert truncation.reduced.dcgain()[0, 3] == pytest.approx(slope, abs=truncation.error_bound / 7)

    weights = {name: 1 / sizes[name] ** 2 for name in nitrogen.inputs}
    feedback = sl.mpc(
        truncation.reduced, {"S_O_nit": 10}, weights, dt=0.01, horizon=4, feedforward="S_NH_in"
    )
    biases = dict.fromkeys(nitrogen.outputs, 0.1)
    observer = sl.kalman(truncation.reduced, 1e-3, 0.01, dt=0.01, disturbances=biases)
    controller = sl.output_feedback(feedback, observer).controller
    run = sl.simulate(nitrogen.model, controller, t=200, signals={"S_NH_in": 35})
    assert run["S_O_nit"][-1] == pytest.approx(nitrogen["S_O_nit"], abs=1e-5)


@pytest.mark.parametrize("dead_time", [0.6, 0.78])
@pytest.mark.parametrize("options", [{}, {"disturbances": {u: 0.1}, "current": True}])
def test_an_observer_of_an_exact_model_changes_nothing(dead_time, options):
    plant = sl.Model(
        {x: sl.delay(u + d, dead_time) - x}, {u: 0}, {d: 0}, {y: 2 * x}, bounds={u: (-3, 3)}
    )
    point = sl.equilibrium(plant)
    design = sl.mpc(point, {y: 1}, 0.1, dt=0.2, setpoints=y, limits={y: (None, 1)}, feedforward=d)
    observed = sl.output_feedback(design, sl.kalman(point, 0.01, 0.01, dt=0.2, **options))
    signals = {"y_setpoint": 1, d: sl.Signal([0, 5], [0.1, 0.3], "hold")}
    t = np.arange(60) / 5 + 0.1
    right, found = (
        sl.simulate(plant, k.controller, t=t, signals=signals, rtol=1e-10)
        for k in (design, observed)
    )
    assert found[u] == pytest.approx(right[u], abs=1e-4) and found[y][-1] == pytest.approx(
        1, abs=1e-3
    )


def test_a_discrete_plant_with_a_long_dead_time():
    plant = sl.Model({}, {u: 0}, updates={x: 0.9 * x + sl.delay(u, 30)}, dt=1)
    design = sl.mpc(
        sl.equilibrium(plant), 1, 0.1, horizon=40, blocks=5, setpoints=x, limits={x: (None, 2)}
    )
    run = sl.simulate(plant, design.controller, t=np.arange(90), signals={"x_setpoint": 3})
    assert [run[x][30], run[x].max(), run[x][-1]] == pytest.approx([0, 2, 2], abs=1e-3)


def test_an_operating_point_beyond_a_soft_limit_moves_the_target():
    plant = sl.Model({x: u + v - x, v: w - v}, {u: 0, w: 0})
    design = sl.mpc(sl.equilibrium(plant), {x: 1}, 1, dt=0.1, limits={v: (1, None)})
    run = sl.simulate(plant, design.controller, t=30)
    assert [run[x][-1], run[v][-1]] == pytest.approx([0, 1], abs=1e-3)


def test_a_reduced_model_s_disturbance_is_estimated_and_not_moved():
    point = two_heaters()
    reduced = sl.truncate(point, disturbances=[d, w]).reduced
    observer = sl.kalman(reduced, 1, 1, dt=0.1, disturbances={d: 1})
    design = sl.output_feedback(sl.mpc(reduced, {y: 1}, 1, dt=0.1, horizon=3), observer)
    run = sl.simulate(point.model, design.controller, t=40, signals={d: 0.5})
    assert [run[k][-1] for k in (y, u, w, "d_hat")] == pytest.approx([0, -0.5, 0, 0.5], abs=1e-6)


def test_a_filter_that_ignores_a_measured_disturbance_is_refused():
    design = cart_mpc(feedforward=d)
    with pytest.raises(sl.DesignError, match="does not read"):
        sl.output_feedback(design, sl.extended_kalman(design.point, 1, 1, dt=0.1))


@pytest.mark.parametrize("smallest", [{"horizon": 1}, {"max_iterations": 1}, {"blocks": 1}])
def test_the_smallest_problems_compile_without_warnings(smallest, tmp_path):
    design = sl.mpc(sl.equilibrium(cart()), {x: 10}, 0.1, dt=0.1, **smallest)
    sl.export(design.controller, tmp_path, prefix="ctl")
    body = "in.x = 9; N(step)(&s, &p, &in, &out); SHOW(out.f);"
    for level in ("-O2", "-Os"):
        assert run_c(tmp_path, "ctl", body, f"{STRICT} {level}") == [-2]


@pytest.mark.parametrize("lag", [0.047, 0.1, 0.15, 0.2, 0.3])
def test_a_plant_that_is_nearly_a_pure_dead_time(lag):
    plant = sl.Model({x: (2 * sl.delay(u, 19.9999) - x) / lag}, {u: 0}, outputs=[x])
    design = sl.mpc(sl.equilibrium(plant), {x: 1}, 1, dt=2, setpoints=x)
    system = design.internal.system
    Q = np.diag(np.eye(len(system.A))[0])
    P = Q
    for _ in range(100):
        gain = system.B.T @ P @ system.A / (1 + system.B.T @ P @ system.B)
        P = Q + system.A.T @ P @ (system.A - system.B @ gain)
    assert design.K == pytest.approx(gain, abs=1e-12)


def test_a_dead_time_of_too_many_samples_gets_a_warning():
    point = sl.equilibrium(heater(dead_time=9))
    with pytest.warns(sl.SymloopWarning, match="more than 64 past samples.*longer sample time"):
        sl.mpc(point, 1, 1, dt=0.1)
