"""Simulation against known solutions, its metrics, and what it refuses."""

import _thread
import signal

import control
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import symloop as sl

x, y, z, u, k, t = sp.symbols("x y z u k t")
METHODS = ["auto", "explicit", "stiff", "scipy"]


def radau(model, times, x0):
    f = sp.lambdify([t, [model.symbol(s) for s in model.states]], [*model.states.values()])
    return solve_ivp(f, (0, times[-1]), x0, "Radau", times, rtol=1e-10, atol=1e-14).y


@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_order_of_convergence(method):
    """A loose tolerance and a signal's breakpoints together make the step fixed."""
    model = sl.Model({x: sp.cos(t) * x**2 / 4 + k}, parameters={k: 0}, initial={x: 1}, time=t)
    ends, middles = [], []
    for steps in (16, 32):
        grid = sl.Signal(np.linspace(0, 2, steps + 1), np.zeros(steps + 1))
        run = sl.simulate(model, t=2, signals={k: grid}, atol=1e9, method=method)
        assert run.statistics.steps == steps + 1  # and a tiny one, to the peak of the cosine at 0
        error = np.abs(run[x] - 1 / (1 - np.sin(run.t) / 4))
        ends.append(error[::125].max())  # every 125th of 2001 outputs ends one of 16 steps
        middles.append(error.max())
    assert np.log2(ends[0] / ends[1]) == pytest.approx(5, abs=0.45)
    assert np.log2(middles[0] / middles[1]) > 4


# The rates, the start and the output times.
STIFF = {
    "Robertson": (
        {x: -0.04 * x + 1e4 * y * z, y: 0.04 * x - 1e4 * y * z - 3e7 * y**2, z: 3e7 * y**2},
        [1, 0, 0],
        np.geomspace(1e-3, 1e5, 30),
    ),
    "van der Pol": ({x: y, y: 1000 * (1 - x**2) * y - x}, [2, 0], np.arange(1, 5) * 500.0),
    "Oregonator": (
        {
            x: 77.27 * (y + x * (1 - 8.375e-6 * x - y)),
            y: (z - (1 + x) * y) / 77.27,
            z: 0.161 * (x - z),
        },
        [1, 2, 3],
        np.arange(1, 7) * 30.0,
    ),
    "Prothero and Robinson": ({x: -1e6 * (x - sp.sin(t)) + sp.cos(t)}, [0], np.arange(1.0, 7)),
}


@pytest.mark.parametrize("problem", STIFF)
def test_stiff_problems_agree_with_radau(problem):
    rates, x0, times = STIFF[problem]
    model = sl.Model(rates, initial=dict(zip(rates, x0)), time=t)
    run = sl.simulate(model, t=times, rtol=1e-8, atol=1e-13)
    assert [run[s] for s in rates] == pytest.approx(radau(model, times, x0), rel=2e-5)
    assert run.statistics.stiff_steps > 0
    assert run.statistics.steps < 30_000


def test_a_smooth_problem_stays_explicit():
    run = sl.simulate(sl.Model({x: y, y: -x}, initial={x: 1}), t=1000, rtol=1e-9)
    assert run[x] == pytest.approx(np.cos(run.t), abs=2e-6)
    assert run.statistics.stiff_steps < 0.15 * run.statistics.steps


def test_a_bad_pivot_falls_back_to_row_swaps():
    model = sl.Model({x: 1e9 * y, y: 1e9 * (sp.sin(t) - x - 2 * y)}, time=t)
    run = sl.simulate(model, t=np.arange(1.0, 6), method="stiff")
    assert run.statistics.pivoted > 0
    assert run[x] == pytest.approx(np.sin(run.t), abs=1e-5)


def test_a_large_system_uses_the_tabled_factorisation():
    random, states = np.random.default_rng(0), sp.symbols("x:27")
    A = random.normal(size=(27, 27)) - np.diag(np.geomspace(8, 1e5, 27))
    model = sl.Model(dict(zip(states, sp.Matrix(A) * sp.Matrix(states))))
    run = sl.simulate(model, t=[0.2], initial=dict.fromkeys(states, 1), method="stiff", rtol=1e-8)
    assert [run[s][0] for s in states] == pytest.approx(expm(0.2 * A).sum(axis=1), rel=1e-5)


HOUR = sp.Rational(1, 24)
# A rate, and its integral over 14 days.
PULSES = {
    "piecewise": (sp.Piecewise((48, (t > 7) & (t < 7 + HOUR)), (0, True)), 2),
    "Heaviside": (48 * (sp.Heaviside(t - k) - sp.Heaviside(t - k - HOUR)), 2),
    "daily": (sp.Piecewise((24, sp.Mod(t - 0.3, 1) < HOUR), (0, True)), 14),
    "floor": (24 * (sp.floor(t + HOUR) - sp.floor(t)), 14),
    "a window": (sp.Piecewise((1e4, (t - k) ** 2 < 1e-8), (0, True)), 2),
    "a crest": (sp.Heaviside(sp.sin(2 * sp.pi * t) - sp.cos(sp.pi / 1000)) * 1000, 14),
    "a triangle": (sp.Max(0, 200 - 2e4 * sp.Abs(t - k)), 2),
    "a bell": (sp.exp(-(((t - k) / 1e-3) ** 2)) * 1e3 / sp.sqrt(sp.pi), 1),
    "soft edges": (24 * (sp.tanh(1e3 * (t - k)) - sp.tanh(1e3 * (t - k - HOUR))), 2),
}


@pytest.mark.parametrize("method", ["auto", "stiff", "scipy"])
@pytest.mark.parametrize("pulse", PULSES)
def test_no_pulse_is_stepped_over(pulse, method):
    rate, total = PULSES[pulse]
    model = sl.Model({x: rate}, parameters={k: 7}, time=t)
    assert sl.simulate(model, t=[14], method=method)[x][0] == pytest.approx(total, rel=2e-5)


@pytest.mark.parametrize("method", METHODS)
def test_signals_hold_ramp_jump_and_keep_their_ends(method):
    model = sl.Model({x: u, y: k}, {u: 0}, {k: 2})
    signals = {u: sl.Signal([0, 7, 7 + 1 / 24], [0, 48, 0], "hold")}
    signals[k] = sl.Signal([1, 2, 2, 3], [1, 2, 0, 1], relative=True)
    run = sl.simulate(model, t=14, signals=signals, method=method)
    assert (run[x][-1], run[y][-1]) == pytest.approx((2, 2 * (1 + 1.5 + 0.5 + 11)), rel=1e-6)
    assert (run[k][0], run[k][-1]) == (2, 2)


@pytest.mark.parametrize("method", METHODS)
def test_accuracy_across_saturation(method):
    model = sl.Model({x: sp.Max(-1, -20 * x)}, initial={x: 3})
    run = sl.simulate(model, t=3.2, method=method)
    exact = np.where(run.t < 2.95, 3 - run.t, 0.05 * np.exp(-20 * (run.t - 2.95)))
    assert run[x] == pytest.approx(exact, abs=5e-7)


@pytest.mark.parametrize(
    "rate",
    [sp.Piecewise((1e3, (x > 5) & (x < 5.001)), (0, True)), sp.Max(0, 1e3 - 1e6 * abs(x - 5))],
)
def test_a_narrow_window_in_a_state_is_found(rate):
    model = sl.Model({x: 1, y: rate})
    assert sl.simulate(model, t=[10])[y][0] == pytest.approx(1, rel=1e-4)


def test_a_state_that_starts_tiny_is_resolved():
    run = sl.simulate(sl.Model({x: x * (1 - x)}, initial={x: 1e-15}), t=[35])
    assert run[x][0] == pytest.approx(1 / (1 + 1e15 * np.exp(-35)), rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (-y * sp.sqrt(y - 2), "rate of 'y' is not a finite number at t = 0"),
        (y**2, r"'y' blows up at t = (1|0\.9999)"),
        (-1e3 * sp.sign(y), "stalled on 'y' at t = 0.001"),
        (sp.log(1 - t), "'y'.* at t = (1|0.9999)"),
    ],
)
def test_a_run_that_cannot_go_on_names_the_state_and_the_time(rate, message, method):
    model = sl.Model({x: -x, y: rate}, initial={x: 1, y: 1}, time=t)
    with pytest.raises(sl.SimulationError, match=message):
        sl.simulate(model, t=100, method=method)


def test_ctrl_c_stops_a_long_run(monkeypatch):
    model = sl.Model({x: y, y: -x}, initial={x: 1})
    # Ctrl-C is pressed the first time that the C loop pauses before its end.
    monkeypatch.setattr("symloop.codegen.solver.runner.raise_if_cancelled", _thread.interrupt_main)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            sl.simulate(model, t=2e7)
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("method", METHODS)
def test_a_sampled_loop_matches_the_discrete_system(method):
    plant = sl.Model({x: y, y: u - x - y}, {u: 0}, initial={x: 1})
    controller = sl.Model({z: 5 * (x - z) + u}, {x: 0}, outputs={u: -2 * z - x / 2})
    run = sl.simulate(plant, controller, t=np.arange(41) / 10, dt=0.1, rtol=1e-9, method=method)
    P = control.c2d(control.ss([[0, 1], [-1, -1]], [[0], [1]], np.eye(2), 0), 0.1)
    C = control.c2d(control.ss(-5, [[5, 1]], 1, 0), 0.1)
    state, own = np.array([1.0, 0]), 0.0
    for i in range(41):
        command = -2 * own - state[0] / 2
        assert (run[x][i], run[z][i], run[u][i]) == pytest.approx(
            (state[0], own, command), abs=1e-7
        )
        own = C.A[0, 0] * own + C.B[0] @ [state[0], command]
        state = P.A @ state + P.B[:, 0] * command


def test_fast_sampling_of_a_nonlinear_controller_agrees_with_scipy():
    plant = sl.Model({x: u - x**3}, {u: 0}, initial={x: 1})
    for rate in (sp.tanh(x) - z, x - z**3):  # the first has an exact update, the second has none
        controller = sl.Model({z: rate}, {x: 0}, outputs={u: -3 * z})
        ours, theirs = (
            sl.simulate(plant, controller, t=np.linspace(0, 2, 21), dt=0.005, method=method)
            for method in ("auto", "scipy")
        )
        assert ours.to_dataframe()[["x", "z", "u"]].values == pytest.approx(
            theirs.to_dataframe()[["x", "z", "u"]].values, abs=3e-6
        )


def test_metrics_of_a_known_response():
    run = sl.simulate(sl.Model({x: 1 - x}), t=np.linspace(0, 20, 20001))
    assert (run.iae(x, 1), run.ise(x, 1)) == pytest.approx((1, 0.5), rel=1e-5)
    assert run.settling_time(x, 1) == pytest.approx(np.log(50), rel=1e-4)
    assert run.between(0, 1).settling_time(x, 1) == np.inf
    ringing = sl.simulate(sl.Model({x: y, y: 1 - x - y}), t=20)
    assert ringing.overshoot(x, 1) == pytest.approx(np.exp(-np.pi / np.sqrt(3)), rel=1e-4)
    assert ringing[x + 2 * y] == pytest.approx(ringing[x] + 2 * ringing[y])


def test_saturation_and_effort():
    plant = sl.Model({x: u}, {u: 0}, initial={x: 3}, bounds={u: (-1, 1)})
    run = sl.simulate(plant, sl.lqr(sl.equilibrium(plant, {x: 0}), 1, 1).controller, t=12)
    assert (run.time_in_saturation(u), run.effort(u)) == pytest.approx((2, 2.5), rel=5e-3)
    assert len(run.plot().axes) == 2
    with pytest.warns(sl.SymloopWarning, match="takes u to -3, outside"):
        sl.simulate(plant, sl.Model({}, {x: 0}, outputs={u: -x}), t=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": -1}, "positive"),
        ({"t": [2, 1]}, "must rise"),
        ({"t": 1, "initial": {"SS": 1}}, "Did you mean 'S'"),
        ({"t": 1, "signals": {"Sf": 1}}, "Did you mean 'S_f'"),
        ({"t": 1, "signals": {"S_f": [1, 2]}}, "Signal"),
        ({"t": 1, "dt": 0.1}, "samples a controller"),
        ({"t": 1, "rtol": 0}, "rtol"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sl.SymloopError, match=message):
        sl.simulate(sl.plants.chemostat(), **arguments)


@pytest.mark.parametrize(
    "arguments", [([1, 0], [1, 2]), ([0, 1], [1]), ([0, 1], [1, np.nan]), ([], []), ([0], [1], "x")]
)
def test_bad_signals(arguments):
    with pytest.raises(sl.DataError):
        sl.Signal(*arguments)


@pytest.mark.parametrize("method", ["auto", "scipy"])
@pytest.mark.parametrize(
    ("rate", "signal", "total"),
    [
        (sp.Piecewise((1, sp.Mod(t, k) > 0.9), (0, True)), 1, 1.4),
        (sp.exp(-(((t - k) * 100) ** 2)), 7.3, np.sqrt(np.pi) / 100),
        (sp.Piecewise((1, (k - 7) ** 2 < 0.01), (0, True)), sl.Signal([0, 14], [0, 14]), 0.2),
    ],
)
def test_pulses_that_depend_on_a_signal(rate, signal, total, method):
    model = sl.Model({x: rate}, parameters={k: 0}, time=t)
    assert sl.simulate(model, t=[14], signals={k: signal}, method=method)[x] == pytest.approx(
        total, 1e-4
    )


def test_a_long_train_of_pulses():
    model = sl.Model({x: sp.Piecewise((1, sp.Mod(t, 60) < 1), (0, True))}, time=t)
    assert sl.simulate(model, t=[100 * 86400])[x] == pytest.approx(144_000)


@pytest.mark.parametrize("method", ["auto", "scipy"])
@pytest.mark.parametrize(
    ("rates", "total"),
    [
        (
            {y: 2 * sp.pi, x: sp.Piecewise((1, sp.sin(y) > 0.9), (0, True))},
            14 * np.arccos(0.9) / np.pi,
        ),
        ({y: 1, x: sp.Piecewise((24, sp.Mod(y, 1) > 1 - HOUR), (0, True))}, 14),
    ],
)
def test_switches_on_a_state_that_keeps_time(rates, total, method):
    assert sl.simulate(sl.Model(rates), t=[14], method=method)[x] == pytest.approx(total, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "scipy"])
def test_accuracy_does_not_depend_on_the_size_of_a_state(method):
    run = sl.simulate(sl.Model({x: y, y: u - x}, {u: 1e-12}), t=20, method=method)
    assert 1e12 * run[x] == pytest.approx(1 - np.cos(run.t), abs=1e-4)
    comeback = sl.Model({x: x * sp.sign(t - 40)}, initial={x: 1}, time=t)
    assert sl.simulate(comeback, t=[80], method=method)[x] == pytest.approx(1, rel=1e-3)


def test_slow_chatter_is_given_up_promptly():
    with pytest.raises(sl.SimulationError, match="stalled on 'x' at t = 1"):
        sl.simulate(sl.Model({x: -sp.sign(x)}, initial={x: 1}), t=2)


def test_a_pair_of_times_is_a_span_and_a_list_is_not():
    model = sl.Model({x: -x}, initial={x: 1})
    assert sl.simulate(model, t=(0, 10)).iae(x, 0) == pytest.approx(1, rel=1e-3)
    with pytest.warns(sl.SymloopWarning, match="too far apart"):
        sl.simulate(model, t=[0, 10]).iae(x, 0)


@pytest.mark.parametrize("method", ["auto", "scipy"])
def test_the_tank_that_runs_dry_is_blamed(method):
    model = sl.Model({x: sp.sqrt(y) - sp.sqrt(x), y: -sp.sqrt(y) - 0.1}, initial={x: 100, y: 1})
    with pytest.raises(sl.SimulationError, match="rate of 'y'"):
        sl.simulate(model, t=5, method=method)


def test_outputs_see_the_exact_time():
    model = sl.Model({}, outputs={"a": sp.sqrt(1 - t)}, time=t)
    assert sl.simulate(model, t=[0, 1])["a"].tolist() == [1, 0]


def test_a_metric_on_too_few_outputs_is_doubted():
    with pytest.warns(sl.SymloopWarning, match="too far apart"):
        sl.simulate(sl.Model({x: -1000 * x}, initial={x: 1}), t=100).iae(x, 0)
