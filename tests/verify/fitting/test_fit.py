"""Fits to data from closed forms and from SciPy's solver, and what a fit says of itself."""

import datetime

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import symloop as sl

x, y, z, u, a, b, c, theta = sp.symbols("x y z u a b c theta")
T = np.linspace(0.25, 10, 40)
LAG = sl.Model({x: (b * u - x) / a}, {u: 1}, {a: 1, b: 1}, outputs={y: 100 * x})


def rise(t, a=2.0, b=3.0):
    return b * -np.expm1(-np.maximum(t, 0) / a)


def noisy(values, sigma, seed=0, t=T):
    return sl.Signal(t, np.random.default_rng(seed).normal(values, sigma))


@pytest.mark.parametrize("method", ["auto", "stiff", "scipy"])
@pytest.mark.parametrize("sigma", [None, 0.05])
def test_it_agrees_with_curve_fit_on_the_closed_form(sigma, method):
    data = noisy(rise(T), 0.05)
    found = sl.fit(LAG, {x: data}, [a, b], sigma, method=method)
    values, covariance = curve_fit(rise, T, data.values, sigma=sigma, absolute_sigma=bool(sigma))
    assert [*found.parameters.values()] == pytest.approx(values, rel=1e-6)
    assert found.covariance == pytest.approx(covariance, rel=1e-4)
    assert sl.simulate(found.model, t=T)[x] == pytest.approx(rise(T, *values), rel=1e-5)
    assert found.residuals[0][x].values == pytest.approx(data.values - rise(T, *values), abs=1e-6)


@pytest.mark.parametrize("loss", ["linear", "huber"])
@pytest.mark.parametrize("size", [1e-15, 1e-9, 1e9])
def test_the_unit_of_the_data_does_not_matter(size, loss):
    data = noisy(rise(T), 0.05)
    plain = sl.fit(LAG, {x: data}, [a, b], loss=loss)
    found = sl.fit(LAG, {x: sl.Signal(T, size * data.values)}, {a: 1, b: size}, loss=loss)
    for name, factor in (("a", 1), ("b", size)):
        assert found.parameters[name] / factor == pytest.approx(plain.parameters[name], rel=1e-5)
        error = found.standard_errors[name] / factor
        assert error == pytest.approx(plain.standard_errors[name], rel=1e-3)


@pytest.mark.filterwarnings("ignore::symloop.SymloopWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": {x: 0.05, y: 20}},
        pytest.param({"sigma": "estimate"}, marks=pytest.mark.long),
        pytest.param({"sigma": "estimate", "loss": "soft_l1"}, marks=pytest.mark.long),
    ],
)
def test_the_intervals_cover_the_truth(options):
    hits = []
    for seed in range(200):
        data = {x: noisy(rise(T), 0.05, seed), y: noisy(100 * rise(T[::2]), 20, 999 - seed, T[::2])}
        intervals = sl.fit(LAG, data, {a: 2, b: 3}, **options).intervals()
        hits.append([low < truth < high for (low, high), truth in zip(intervals.values(), (2, 3))])
    assert (np.abs(np.mean(hits, axis=0) - 0.945) <= 0.045).all()


def test_four_kinetic_parameters_from_fourteen_noisy_days():
    plant, t = sl.plants.nitrogen(), np.arange(14 * 96 + 1) / 96
    truth = {"mu_A_max": 0.88, "mu_H_max": 0.66, "K_NH_A": 1.3, "K_S": 16.0}
    data = {"Q_in": sl.Signal(t, 1 + 0.3 * np.sin(2 * np.pi * t), relative=True)}
    run = sl.simulate(plant.with_parameters(truth), t=t, signals=data, rtol=1e-9)
    for i, name in enumerate([*plant.outputs, "S_S_nit"]):
        data[name] = noisy(run[name][i :: i + 1], 0.1 * (i + 1), i, t[i :: i + 1])
    found = sl.fit(plant, data, list(truth), "estimate")
    for name, value in truth.items():
        assert abs(found.parameters[name] - value) < 3 * found.standard_errors[name] < 0.15 * value


def test_each_experiment_has_its_own_start_and_inputs():
    def response(start, level):
        return {x: sl.Signal(T, start * np.exp(-T / 2) + level * rise(T)), u: level}

    data = [response(5, 0), response(-1, 2)]
    found = sl.fit(LAG, data, [a, b, x])
    assert found.parameters == pytest.approx({"a": 2, "b": 3, "x": 5, "x (experiment 2)": -1})
    known = sl.fit(LAG, data, [a, b], initial=[{x: 5}, {x: -1}])
    assert (known.parameters, known.model.initial[x]) == (pytest.approx({"a": 2, "b": 3}), 5)
    assert known.validate(response(1, 1), initial={x: 1}).rms[x] < 1e-6
    assert known.validate(response(5, 1) | {u: 1.1}).rms[x] == pytest.approx(
        np.sqrt(np.mean((0.1 * rise(T)) ** 2)), rel=1e-5
    )


def test_a_run_can_start_at_rest_with_its_dead_time_filled():
    model = sl.Model({x: (b * sl.delay(u, theta) - x) / a}, {u: 0}, {a: 1, b: 1, theta: 0})
    data = {u: sl.Signal([0, 2], [4, 5], "hold"), x: sl.Signal(T, 12 + rise(T - 3.3))}
    found = sl.fit(model, data, [a, b, theta], initial=sl.equilibrium)
    assert found.parameters == pytest.approx({"a": 2, "b": 3, "theta": 1.3}, rel=1e-5)
    assert "differences for theta." in str(found)


def reference(rate, start=0.0):
    return solve_ivp(rate, (0, 10), [start], t_eval=T, rtol=1e-11, atol=1e-13).y[0]


GUESS, steps = {a: 1.6, b: 2.5}, np.arange(1, 41)
KINDS = {
    "algebraic": (
        {"states": {x: (b - z) / a}, "algebraic": {z: z + z**3 - x - x**3}},
        rise(T),
        True,
    ),
    "discrete": ({"updates": {x: x + (b - x) / a / 4}, "dt": 0.25}, 3 - 3 * 0.875**steps, True),
    "table": ({"states": {x: (b - sl.lookup(x, [0, 1, 9], [0, 1, 9])) / a}}, rise(T), True),
    "kink": (
        {"states": {x: sp.Min(b - x, a)}},
        reference(lambda _, v: np.minimum(3 - v, 2)),
        True,
    ),
    "delayed state": (
        {"states": {x: (b - x) / a, z: sl.delay(x, 1) - z}},
        rise(T),
        True,
    ),
    "jump": (
        {"states": {x: sp.Piecewise((a, x < b), (1, True))}},
        np.minimum(2 * T, T + 1.5),
        False,
    ),
    "event": (
        {"states": {x: a - z, z: 0}, "events": [sl.Event(x > b, {z: a - 1})]},
        np.minimum(2 * T, T + 1.5),
        False,
    ),
    "empty at first": (
        {"states": {x: b - a * sp.sqrt(x)}, "bounds": {x: (0, None)}},
        reference(lambda _, v: 3 - 2 * np.sqrt(np.abs(v))),
        True,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_equation(kind):
    equations, values, is_exact = KINDS[kind]
    found = sl.fit(sl.Model(parameters=GUESS, **equations), {x: sl.Signal(T, values)}, [a, b])
    assert found.parameters == pytest.approx({"a": 2, "b": 3}, rel=1e-5)
    assert ("by differences" not in str(found)) == is_exact


def test_files_are_aligned_by_their_dates_and_converted():
    model = sl.Model({x: (b * u - x) / a}, {u: 0}, {a: 1, b: 1}, units={"t": "h", x: "m"})
    noon = datetime.datetime(2024, 5, 1, 12)
    valve = sl.Signal([0, 60], [0, 1], "hold", time_unit="min", start=noon)
    later = noon + datetime.timedelta(hours=2)
    level = sl.Signal(T / 24, 100 * rise(T + 1), unit="cm", time_unit="d", start=later)
    assert sl.fit(model, {u: valve, x: level}, [a, b]).parameters == pytest.approx({"a": 2, "b": 3})


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_loss_passes_over_outliers(loss):
    data = noisy(rise(T) + 5 * (np.arange(40) % 13 == 5), 0.02)
    assert sl.fit(LAG, {x: data}, [a, b]).parameters[a] != pytest.approx(2, rel=0.1)
    found = sl.fit(LAG, {x: data}, [a, b], loss=loss)
    assert found.parameters == pytest.approx({"a": 2, "b": 3}, rel=0.015)


def test_several_starts_find_the_frequency_and_are_seeded(capsys):
    swing = sl.Model({x: y, y: -(a**2) * x}, {}, {a: 0.6}, initial={x: 1}, bounds={a: (0.5, 5)})
    data = {x: noisy(np.cos(3 * T), 0.05)}
    with pytest.warns(sl.SymloopWarning, match="correlated|bound"):
        assert sl.fit(swing, data, a).parameters[a] < 2
    fits = [sl.fit(swing, data, a, starts=12, seed=4, progress=True) for _ in range(2)]
    assert fits[0].parameters == fits[1].parameters == pytest.approx({"a": 3}, rel=0.01)
    assert "12/12" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "values", "options", "message"),
    [
        (sl.Model({x: (3 - x) * a * b}, {}, GUESS), rise(T), {}, "cannot tell a, b apart"),
        (sl.Model({x: (3 - x) / a, z: b}, {}, GUESS), rise(T), {}, "b has no effect"),
        (LAG, rise(T, 60, 1.5), {}, "hardly tell a and b apart"),
        (LAG.with_bounds({b: (0, 2.95)}), rise(T), {}, "b lies on its upper bound"),
        (LAG, rise(T) + 0.1 * np.sin(T), {}, "residuals of x are correlated"),
        (LAG, rise(T), {"sigma": 0.001}, "times as large as sigma"),
        (
            sl.Model({x: (b - x) / a**2}, {}, GUESS, bounds={a: (-3, 3)}),
            rise(T),
            {"starts": 6},
            "another solution",
        ),
    ],
)
def test_it_says_what_the_data_leave_open(model, values, options, message):
    with pytest.warns(sl.SymloopWarning) as caught:
        found = sl.fit(model, {x: noisy(values, 0.01)}, [a, b], **options)
    assert [str(each.message) for each in caught] == list(found.warnings)
    assert message in " ".join(found.warnings)
    assert np.isinf(found.standard_errors[b]) == ("cannot" in message or "no effect" in message)


def test_a_start_that_contradicts_the_data_is_pointed_out():
    t = np.arange(40.0)
    with pytest.warns(sl.SymloopWarning, match="measured as 3.* at t = 0"):
        sl.fit(LAG.with_parameters({a: 0.1}), {x: noisy(np.full(40, 3), 0.01, t=t)}, b)


@pytest.mark.parametrize(
    ("data", "unknowns", "options", "message"),
    [
        ({u: 1}, a, {}, "no measurement"),
        ({x: 3}, a, {}, "initial="),
        ({x: sl.Signal([-1, 1], [0, 1])}, a, {}, "starts at t = 0"),
        ({x: sl.Signal([1], [1])}, [a, b], {}, "cannot determine 2"),
        ({x: noisy(T, 1), a: 2}, a, {}, "cannot also be estimated"),
        ({x: noisy(T, 1)}, "aa", {}, "Did you mean 'a'"),
        ({x: noisy(T, 1)}, [], {}, "name the parameters"),
        ({x: noisy(T, 1)}, {a: 0}, {}, "cannot go on from its guess"),
        ({x: noisy(T, 1), y: noisy(T, 1)}, a, {"sigma": {x: 1}}, "lacks y"),
        ({x: noisy(T, 1)}, a, {"loss": "l1"}, "one of linear"),
        ({x: noisy(T, 1)}, a, {"initial": [{}, {}]}, "2 initial states"),
    ],
)
def test_bad_arguments_are_refused(data, unknowns, options, message):
    with pytest.raises(sl.SymloopError, match=message):
        sl.fit(LAG, data, unknowns, **options)


def test_the_plots_show_the_measurements_and_the_residuals():
    data = noisy(rise(T), 0.05)
    found = sl.fit(LAG, {x: data}, [a, b])
    dots, curve = found.plot().axes[0].lines
    assert dots.get_ydata().tolist() == data.values.tolist()
    assert curve.get_ydata() == pytest.approx(rise(curve.get_xdata(), **found.parameters), abs=1e-6)
    assert found.plot_residuals().axes[0].lines[0].get_ydata().std() == pytest.approx(
        0.04, abs=0.01
    )


@pytest.mark.parametrize("shape", ["binary", "two steps", "uneven", "two rows"])
def test_a_first_order_model_from_any_input(shape):
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 200, 600)) if shape == "uneven" else np.arange(600) / 3
    inputs = np.repeat(rng.integers(0, 2, 30), 20) + 4.0
    if shape == "two steps":
        inputs = 1.0 * (t > 10) + 0.1 * (t > 100)
    if shape == "two rows":
        t, inputs = np.r_[0, t], np.r_[0, np.ones(600)]
    moves = np.flatnonzero(np.diff(inputs)) + 1
    outputs = 7 + sum((inputs[k] - inputs[k - 1]) * rise(t - t[k] - 4.2, 9, -2) for k in moves)
    found = sl.fit_first_order(t, inputs, outputs + rng.normal(0, 0.005, len(t)))
    assert (found.gain, found.time_constant, found.dead_time) == pytest.approx((-2, 9, 4.2), 0.01)


def test_a_discrete_model_is_fitted_to_a_log_with_rounded_times(tmp_path):
    model = sl.Model(updates={x: a * x + b * u}, inputs={u: 0}, parameters=GUESS, dt=1 / 1440)
    inputs = np.random.default_rng(0).normal(size=60)
    outputs = np.r_[0, np.convolve(0.5 * inputs, 0.8 ** np.arange(60))[:59]]
    rows = np.c_[np.round(np.arange(60) / 1440, 7), inputs, outputs]
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="t,u,x")
    log = sl.read_signals(tmp_path / "log.csv", kind="hold")
    found = sl.fit(model, log, {a: 0.5, b: 1})
    assert found.parameters == pytest.approx({"a": 0.8, "b": 0.5})
    run = sl.simulate(found.model, t=np.arange(60) / 1440, signals={u: log["u"]})
    assert run[x] == pytest.approx(outputs)
