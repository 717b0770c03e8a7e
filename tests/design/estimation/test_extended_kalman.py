"""The extended Kalman filter, beside the linear one and beside a plain one in NumPy."""

import pickle

import numpy as np
import pytest
import sympy as sp
from helpers import imported, on_cortex_m4f, run_c
from scipy.integrate import solve_ivp

import symloop as sl

x, v, u, y, c, d, t = sp.symbols("x v u y c d t")
DT = 0.05
PENDULUM = sl.Model(
    {x: v, v: u - 9 * sp.sin(x) - c * v},
    {u: 0},
    {c: 0.2},
    outputs={y: sp.sin(x) + 0.1 * v, v: v},
    initial={x: 0.5},
    bounds={c: (0, 5)},
)
Q, R = np.diag([1e-6, 1e-4, 1e-5]), np.array([[1e-3, 5e-4], [5e-4, 4e-3]])
P = np.diag([0.1, 0.1, 0.2])


@pytest.fixture(scope="module")
def pendulum():
    return sl.extended_kalman(PENDULUM, Q, R, dt=DT, estimate=c, P=P, substeps=8)


def replay(design, folder, rows):
    """Return the outputs of the exported NumPy module, for a row of inputs at each sample."""
    sl.export(design.controller, folder, "numpy", prefix="ekf")
    module = imported(folder / "ekf.py")
    parameters = module.Parameters()
    state = module.init(parameters)
    steps = [module.step(state, parameters, module.Inputs(*row)) for row in rows]
    assert not any(status for _, status in steps)
    return {name: np.array([vars(out)[name] for out, _ in steps]) for name in vars(steps[0][0])}


def plain_filter(rows):
    """The textbook's filter, with the transition matrix from the variational equations."""

    def rates(_, w, push):
        A = np.array([[0, 1, 0], [-9 * np.cos(w[0]), -w[2], -w[1]], [0, 0, 0]])
        return np.r_[
            w[1], push - 9 * np.sin(w[0]) - w[2] * w[1], 0, (A @ w[3:].reshape(3, 3)).ravel()
        ]

    z, covariance, found = np.array([0.5, 0, 0.2]), P, []
    for *readings, push in rows:
        before, has = np.r_[z, np.sqrt(covariance.diagonal())], np.isfinite(readings)
        H = np.array([[np.cos(z[0]), 0.1, 0], [0, 1, 0]])[has]
        K = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + R[has][:, has])
        z = z + K @ (np.array(readings) - [np.sin(z[0]) + 0.1 * z[1], z[1]])[has]
        z[2] = np.clip(z[2], 0, 5)
        found.append(np.r_[before, z])
        w = solve_ivp(rates, (0, DT), np.r_[z, np.eye(3).ravel()], args=(push,), rtol=1e-10).y[
            :, -1
        ]
        z, F = w[:3], w[3:].reshape(3, 3)
        covariance = F @ (covariance - K @ H @ covariance) @ F.T + Q
    return np.array(found)


def test_it_agrees_with_a_plain_filter_and_skips_lost_readings(pendulum, tmp_path):
    times, rng = DT * np.arange(200), np.random.default_rng(0)
    push = sl.Signal(times, 3 * np.sin(2 * times), "hold")
    run = sl.simulate(PENDULUM.with_parameters({c: 0.6}), t=times, signals={u: push})
    rows = np.c_[np.c_[run[y], run[v]] + rng.multivariate_normal([0, 0], R, 200), push.values]
    rows[20:30, 0] = rows[25:40, 1] = np.nan
    found = replay(pendulum, tmp_path, rows)
    names = [f"{name}_{kind}" for kind in ("hat", "std", "filtered") for name in "xvc"]
    assert np.column_stack([found[k] for k in names]) == pytest.approx(plain_filter(rows), abs=5e-5)
    assert abs(found["c_hat"][-1] - 0.6) < 2 * found["c_std"][-1] < 0.1

    # The compiled loop, SciPy's and the exported C give the same.
    signals = {k: sl.Signal(times, np.nan_to_num(r), "hold") for k, r in zip("yvu", rows.T)}
    signals |= {
        f"{k}_lost": sl.Signal(times, 1 * np.isnan(r), "hold") for k, r in zip("yv", rows.T)
    }
    for method in ("auto", "scipy"):
        run = sl.simulate(pendulum.controller, t=times, signals=signals, method=method)
        assert run["c_hat"] == pytest.approx(found["c_hat"], abs=1e-10)
    sl.export(pendulum.controller, tmp_path / "c", prefix="ekf")
    literal = ", ".join(map(repr, rows.ravel().tolist())).replace("nan", "NAN")
    body = f"""const double rows[] = {{{literal}}};
    for (int k = 0; k < 600; k += 3) {{
        in.y = rows[k], in.v = rows[k + 1], in.u = rows[k + 2];
        if (N(step)(&s, &p, &in, &out)) return 1;
        SHOW(out.c_hat);
    }}
    in.u = NAN;
    SHOW(N(step)(&s, &p, &in, &out) == EKF_BAD_INPUT);"""
    assert run_c(tmp_path / "c", "ekf", body) == pytest.approx([*found["c_hat"], 1], abs=1e-10)


LINEAR = {
    "stiff": sl.Model({x: v - x, v: 1e6 * (u + d - v - x)}, {u: 0}, {d: 0}, {y: x + d}),
    "discrete": sl.Model({x: v, v: u + d - x - v}, {u: 0}, {d: 0}, {y: x + u}, dt=DT),
}


@pytest.mark.parametrize("noise", [0.01, [[0.02, 0.01], [0.01, 0.01]], {x: 0.01, d: 1, u: 0.5}])
@pytest.mark.parametrize("kind", LINEAR)
def test_on_a_linear_plant_it_settles_to_the_kalman_gain(kind, noise):
    plant = LINEAR[kind]
    linear = sl.kalman(sl.equilibrium(plant), noise, 0.1, dt=DT)
    extended = sl.extended_kalman(plant, noise, 0.1, dt=DT)
    assert extended.L == pytest.approx(linear.L, rel=1e-6, abs=1e-9)
    options = {"t": 30, "signals": {u: sl.Signal([0, 22], [0, 1], "hold")}}
    options["sensors"] = {y: sl.Sensor(noise=0.3)}
    one, other = (
        sl.simulate(plant, k.controller, **options).between(20) for k in (linear, extended)
    )
    assert other["v_hat"] == pytest.approx(one["v_hat"], abs=1e-6)


def test_a_plant_that_depends_on_time():
    plant = sl.Model({x: c * sp.cos(t) - x}, {}, {c: 1}, time=t)
    design = sl.extended_kalman(plant, {c: 1e-4}, 1e-4, dt=0.1, estimate=c, substeps=4)
    run = sl.simulate(plant.with_parameters({c: 2}), design.controller, t=10)
    assert run["c_hat"][-1] == pytest.approx(2, rel=1e-3)


def test_estimates_keep_to_their_bounds_where_a_slope_is_infinite():
    tank = sl.Model({x: u - c * sp.sqrt(x)}, {u: 0}, {c: 1}, initial={x: 1})
    tank = tank.with_bounds({x: (0, 2), c: (0.5, 1.1)})
    design = sl.extended_kalman(tank, 1e-4, 0.01, dt=0.1, estimate=c)
    true = tank.with_bounds({c: (0, 9)}).with_parameters({c: 2})
    run = sl.simulate(true, design.controller, t=5, sensors={x: sl.Sensor(noise=0.1)})
    assert (run["x_hat"].min(), run["x_filtered"].min(), run["c_hat"].max()) == (0, 0, 1.1)


def test_single_precision_keeps_a_covariance_that_spans_sixteen_decades(tmp_path):
    plant = sl.Model({x: v, v: u}, {u: 0}, outputs=[x])
    design = sl.extended_kalman(plant, {v: 1e-12}, 1e-8, dt=1, P=1e4)
    spreads = []
    for precision in ("single", "double"):
        sl.export(design.controller, tmp_path / precision, precision=precision, prefix="ekf")
        body = "for (int k = 0; k < 500; k++) { N(step)(&s, &p, &in, &out); SHOW(out.v_std); }"
        spreads.append(run_c(tmp_path / precision, "ekf", body))
    assert (spreads[0] > 0).all()
    assert spreads[0][-1] == pytest.approx(spreads[1][-1], rel=1e-3)


def test_a_dropout_is_skipped_and_not_believed(pendulum):
    broken = {k: sl.Sensor(dropouts=[(5, 7)], dropout_value=99) for k in (y, v)}
    run = sl.simulate(PENDULUM, pendulum.controller, t=np.arange(200) * DT, sensors=broken)
    assert run["x_hat"] == pytest.approx(run[x], abs=1e-3)
    assert run["x_std"][139] > 2 * run["x_std"][99]


def test_a_soft_sensor_for_oxygen_uptake_on_a_cortex_m4f(tmp_path):
    plant = sl.equilibrium(sl.plants.oxygen(), fix={"O": 2}, free=["Q_air"]).model
    uptake = plant.symbol("growth") / plant.symbol("Y_O2")
    design = sl.extended_kalman(
        plant,
        {"S_f": 100},
        {"O": 0.05**2},
        dt=1 / 1440,
        estimate="S_f",
        outputs={"OUR": uptake},
        P={"S": 1, "X": 100, "X_r": 1e4, "T": 0.01},
    )
    feed = sl.Signal([0, 0.2], [1, 1.2], "hold", relative=True)
    probe = {"O": sl.Sensor(noise=0.05)}
    run = sl.simulate(plant, design.controller, t=1, signals={"S_f": feed}, sensors=probe)
    assert run[uptake][-1] > 1.05 * run[uptake][0]
    assert run.between(0.4)["OUR_hat"] == pytest.approx(run.between(0.4)[uptake], rel=0.02)
    sl.export(design.controller, tmp_path, precision="single", prefix="ctl")
    print("flash, state and stack:", on_cortex_m4f(tmp_path))


def lqg(plant, extended=True):
    point = sl.equilibrium(plant)
    feedback = sl.lqr(point, 1, 1e5, dt=DT)
    observer = (sl.extended_kalman if extended else sl.kalman)(
        point, {"S_f": 1e4, "X": 1}, 1, dt=DT
    )
    return sl.output_feedback(feedback, observer)


def test_with_a_feedback_it_has_the_margins_and_poles_of_the_linear_design(chemostat):
    extended, linear = lqg(chemostat.model), lqg(chemostat.model, extended=False)
    assert extended.poles == pytest.approx(linear.poles, abs=1e-6)
    found, right = (sl.margins(chemostat, k.controller) for k in (extended, linear))
    assert (found.gain, found.disk) == pytest.approx((right.gain, right.disk), rel=1e-5)
    follower = sl.tracking(extended, "S").controller
    goal = 1.02 * chemostat["S"]
    run = sl.simulate(
        chemostat.model, follower, t=40, initial=chemostat, signals={"S_setpoint": goal}
    )
    assert run["S"][-1] == pytest.approx(goal, rel=2e-3)
    copy = pickle.loads(pickle.dumps(extended.controller))
    assert copy.internal.equations.updates == extended.controller.internal.equations.updates


def test_in_a_study_and_its_sweep(chemostat, tmp_path):
    upset = sl.Scenario("upset", 10, initial=lambda point: {"X": 0.9 * point["X"]})
    study = sl.Study(
        chemostat.model, lqg, scenarios=[upset], metrics=lambda run, _: {"peak": run["S"].max()}
    )
    results = study.run()
    assert results.passed
    results.save(tmp_path)
    assert study.run({"mu_max": 1.1}, against=tmp_path).passed
    values = [1.0, 1.03, 1.06, 1.09, 1.12]
    swept = sl.sweep(study, {"mu_max": values})
    controller = lqg(chemostat.model).controller
    start = {"X": 0.9 * chemostat["X"]}
    alone = sl.simulate(
        chemostat.model.with_parameters({"mu_max": 1.03}), controller, t=10, initial=start
    )
    assert swept.table["peak"][1] == pytest.approx(alone["S"].max(), rel=1e-5)


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (PENDULUM, {"dt": None}, "give dt"),
        (PENDULUM, {"estimate": "cc"}, "Did you mean 'c'"),
        (PENDULUM, {"substeps": 0}, "whole number"),
        (PENDULUM, {"outputs": {"x": v}}, "x_hat already"),
        (LINEAR["discrete"], {"dt": 1}, "is discrete"),
        (sl.Model({x: sl.delay(u, 1) - x}, {u: 0}), {}, "not possible with dead time"),
        (sl.Model({x: x, v: -v}, outputs=[v]), {}, "unstable mode"),
    ],
)
def test_what_cannot_be_filtered_is_refused(plant, options, message):
    with pytest.raises(sl.SymloopError, match=message):
        sl.extended_kalman(plant, 1, 1, **{"dt": DT} | options)


def test_it_says_what_the_readings_cannot_determine():
    plant = sl.Model({x: c * u - x, v: d - v}, {u: 0}, {c: 1, d: 1}, outputs=[x])
    assert sl.extended_kalman(plant, 1, 1, dt=DT, estimate=c).undetermined == ("c",)
    assert (
        sl.extended_kalman(plant.with_parameters({u: 1}), 1, 1, dt=DT, estimate=c).undetermined
        == ()
    )
    with pytest.warns(sl.SymloopWarning, match="no reading depends on d"):
        sl.extended_kalman(plant, 1, 1, dt=DT, estimate=d)
    with pytest.warns(sl.SymloopWarning, match="Give more substeps"):
        sl.extended_kalman(PENDULUM, 1, 1, dt=0.5, substeps=1)


def test_a_symbolic_jacobian_is_refused(pendulum):
    with pytest.raises(sl.ModelError, match="no symbolic derivative"):
        pendulum.controller.jacobians()


def with_integral(estimate, Q):
    point = sl.equilibrium(sl.plants.chemostat(), fix={"S": 40}, free=["D"])
    feedback = sl.lqr(point, {"S": 1}, {"D": 1e4}, integral={"S": 10}, dt=0.02)
    observer = sl.extended_kalman(point, {"X": 1, "S": 1} | Q, 1, dt=0.02, estimate=estimate)
    return point, sl.output_feedback(feedback, observer)


def test_integral_action_passes_over_a_lost_reading(tmp_path):
    point, design = with_integral("mu_max", {"mu_max": 1e-6})
    broken = {"S": sl.Sensor(dropouts=[(1, 3)], dropout_value=0)}
    assert sl.simulate(point.model, design.controller, t=5, sensors=broken)["S"] == pytest.approx(
        40
    )
    sl.export(design.controller, tmp_path, prefix="ekf")
    body = "in.S = NAN; SHOW(N(step)(&s, &p, &in, &out)); SHOW(out.D);"
    assert run_c(tmp_path, "ekf", body) == pytest.approx([0, point["D"]])


def test_the_margins_are_those_where_the_loop_really_rests():
    point, design = with_integral("mu_max", {"mu_max": 1e-6})
    near = sl.margins(point, design.controller).phase
    assert sl.margins(sl.plants.chemostat(), design.controller).phase == pytest.approx(
        near, rel=1e-4
    )
    assert sl.margins(point.model.with_parameters({"S_f": 600}), design.controller).phase > near


def test_estimates_that_cannot_be_told_apart_are_named():
    with pytest.warns(sl.SymloopWarning, match="cannot tell X.* S_f apart"):
        point, design = with_integral("S_f", {"S_f": 1})
    with pytest.raises(sl.DesignError, match="do not determine X_hat"):
        sl.margins(point, design.controller)
    pi = sl.tustin(sl.pi(point, "D", "S").controller, 0.02)
    watched = sl.join(pi, design.observer.controller)
    assert sl.margins(point, watched).phase == pytest.approx(sl.margins(point, pi).phase)


@pytest.mark.parametrize("bounds", [None, {u: (0, 8)}])
def test_a_prediction_far_from_the_start_does_not_go_wrong_in_silence(bounds):
    plant = sl.Model({x: u - x**3}, {u: 0}, bounds=bounds)
    design = sl.extended_kalman(plant, 1e-6, 0.01, dt=0.5)
    run = sl.simulate(plant, design.controller, t=np.arange(20) / 2, signals={u: 8})
    assert (np.abs(run["x_hat"] - run[x]) < 3 * run["x_std"]).all()
    assert run["x_filtered"] == pytest.approx(run[x], abs=0.01)
