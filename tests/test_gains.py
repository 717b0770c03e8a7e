import json

import control
import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from helpers import shared, system
from hypothesis import given, settings
from hypothesis import strategies as st

import symloop as sl

x, u, d = sp.symbols("x u d")
DOUBLE = system([[0, 1], [0, 0]], [0, 1], [1, 0])


@pytest.fixture(params=["compiled", "general"])
def either_solver(request, monkeypatch):
    if request.param == "general":
        monkeypatch.setattr("symloop.codegen.small.MOST", 0)


def residual(A, B, Q, R, P):
    A, B, Q, P = (np.array(M, dtype=np.longdouble) for M in (A, B, Q, P))
    terms = [Q, A.T @ P, P @ A, -P @ B @ np.linalg.solve(R, (B.T @ P).astype(float))]
    return np.linalg.norm(sum(terms)) / sum(map(np.linalg.norm, terms))


def test_carex(either_solver):
    for example in json.loads(shared("slicot/carex.json").read_text())["examples"]:
        matrices = [np.array(example[name], dtype=float) for name in "ABQR"]
        if example["id"] == "2.5":
            with pytest.raises(sl.DesignError, match="no stabilising solution"):
                sl.riccati(*matrices)
            continue
        found = sl.riccati(*matrices)
        assert max(found.residual, residual(*matrices, found.P)) <= 1e-9, example["id"]
        if exact := example["X_exact"]:
            assert np.linalg.norm(found.P - exact) <= 1e-8 * np.linalg.norm(exact), example["id"]


@settings(max_examples=40)
@given(st.integers(1, 8), st.integers(0, 1000), st.booleans())
def test_riccati_in_any_units_agrees_with_scipy_in_good_ones(either_solver, n, seed, discrete):
    random = np.random.default_rng(seed)
    A, B, C = random.normal(size=(n, n)) / 2, random.normal(size=(n, 2)), random.normal(size=(2, n))
    solver = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    s = 10 ** random.uniform(-5, 5, n)
    scaled = A * s / s[:, None], B / s[:, None], (C * s).T @ (C * s), np.eye(2)
    found = sl.riccati(*scaled, discrete=discrete).P / np.outer(s, s)
    expected = solver(A, B, C.T @ C, np.eye(2))
    assert found == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("b", [1, 1e-9, 1e-15, 1e9])
def test_a_weak_or_strong_input(either_solver, b):
    assert sl.lqr(system(1, b), 1, 1).K[0, 0] == pytest.approx((1 + np.hypot(1, b)) / b, rel=1e-12)


@pytest.mark.parametrize("r", [1e-16, 1, 1e16])
def test_bad_scaling(either_solver, r):
    expected = [r**-0.5, np.sqrt(2) * r**-0.25]
    assert sl.lqr(DOUBLE, np.diag([1, 0]), r).K[0] == pytest.approx(expected, rel=1e-11, abs=0)


def test_symmetry_to_the_last_bit_is_enough():
    Q = np.array([[900, 300], [np.nextafter(300, 400), 900]])
    assert sl.lqr(DOUBLE, Q, 1).K == pytest.approx(control.lqr(DOUBLE, (Q + Q.T) / 2, 1)[0])


@pytest.mark.parametrize(
    ("plant", "arguments", "message"),
    [
        (system(-2, 1), (3, -1), "R must be positive definite"),
        (system(-2, 1), (-3, 1), "Q must be positive semidefinite"),
        (DOUBLE, ([[1, 2], [2, 1]], 1), "off the diagonal"),
        (DOUBLE, ([[1, 0.5], [0, 1]], 1), "symmetric"),
        (DOUBLE, (np.eye(3), 1), r"shape \(2, 2\)"),
        (DOUBLE, ([0, 1], 1), r"no weight on the mode at 0 \(mostly x\[0\]\)"),
        (
            system([[-1, 1], [1, -1]], [1, -1]),
            (1, 1),
            r"mode at 0 \(mostly x\[0\] \+ x\[1\]\) cannot",
        ),
        (system(np.diag([-1, 1]), [0, 1]), (1, 1, 2), "stability degree below 1"),
        (system([[0, 1, 0], [-1, 0, 0], [0, 0, 1]], [0, 0, 1]), (1, 1), "mode at 0.1j"),
        (system(1, [[1, 1]]), (1, {"u[0]": 1}), r"R lacks 'u\[1\]'"),
        (sl.plants.chemostat(), (1, 1), r"equilibrium\(model\)"),
    ],
)
def test_lqr_refuses_with_the_cause(either_solver, plant, arguments, message):
    with pytest.raises(sl.SymloopError, match=message):
        sl.lqr(plant, *arguments)


def test_lqr_by_name_with_a_degree_of_stability(nitrogen):
    design = sl.lqr(nitrogen, {"S_O_nit": 2}, {"Q_r1": 1e-7, "Q_r2": 1e-8, "Q_air": 1e-3}, 0.5)
    linear = sl.linearize(nitrogen)
    Q, R = 2 * np.outer(linear.C[2], linear.C[2]), np.diag([1e-7, 1e-8, 1e-3])
    assert design.K == pytest.approx(
        control.lqr(linear.A + 0.5 * np.eye(12), linear.B, Q, R)[0], 1e-6
    )
    assert design.poles.real.max() < -0.5


def test_a_linearisation_remembers_its_point(chemostat):
    controller = sl.lqr(sl.linearize(chemostat), 1, 1e4).controller
    assert sl.simulate(chemostat.model, controller, t=1)["D"] == pytest.approx(0.7)


def test_kalman_and_the_discrete_designs_agree_with_python_control():
    Q, sampled = np.diag([1.0, 2]), control.c2d(DOUBLE, 0.1)
    assert sl.kalman(DOUBLE, Q, 3).L == pytest.approx(
        control.lqe(DOUBLE.A, np.eye(2), DOUBLE.C, Q, 3)[0]
    )
    assert sl.kalman(DOUBLE, {"u[0]": 4}, 3).L == pytest.approx(control.lqe(DOUBLE, 4, 3)[0])
    K, L = control.dlqr(sampled, Q, 3)[0], control.dlqe(sampled.A, np.eye(2), sampled.C, Q, 3)[0]
    for plant, dt in ((DOUBLE, 0.1), (sampled, None)):
        assert sl.lqr(plant, Q, 3, dt=dt).K == pytest.approx(K)
        assert sl.kalman(plant, Q, 3, dt=dt).L == pytest.approx(L)


def test_noise_on_a_parameter_enters_through_its_slope():
    point = sl.equilibrium(sl.Model({x: u + 3 * d - x}, {u: 0}, {d: 0}))
    assert sl.kalman(point, {d: 1}, 1).L[0, 0] == pytest.approx(np.sqrt(10) - 1)


def test_a_discrete_lqg_runs_as_designed():
    v = sp.Symbol("v")
    plant = sl.Model({x: v, v: u - x}, {u: 0}, outputs=[x])
    point = sl.equilibrium(plant)
    design = sl.output_feedback(sl.lqr(point, 1, 1, dt=0.5), sl.kalman(point, 1, 1, dt=0.5))
    run = sl.simulate(plant, design.controller, t=np.arange(12) / 2, initial={x: 1}, rtol=1e-9)
    P, K, L = control.c2d(sl.linearize(point), 0.5), design.feedback.K, design.observer.L
    loop = np.block([[P.A, -P.B @ K], [L @ P.C, P.A - P.B @ K - L @ P.C]])
    assert run[x] == pytest.approx(
        [np.linalg.matrix_power(loop, i)[0, 0] for i in range(12)], abs=1e-7
    )
    with pytest.raises(sl.ModelError, match=r"designed for dt = 0\.5"):
        sl.simulate(plant, design.controller, t=1, dt=0.1)


@pytest.mark.parametrize("dt", [None, 0.05])
def test_integral_action_removes_an_offset_and_does_not_wind_up(dt):
    plant = sl.Model({x: u + d - x}, {u: 0}, {d: 0}, bounds={u: (-1, 1)})
    controller = sl.lqr(sl.equilibrium(plant), 1, 1, integral={x: 4}, dt=dt).controller
    signals = {d: 0.3, "x_setpoint": sl.Signal([0, 100], [5, 0.5], "hold")}
    run = sl.simulate(plant, controller, t=120, signals=signals)
    assert run[u].max() == 1
    assert run.between(100).settling_time(x, 0.5) < 5
    assert run[x][-1] == pytest.approx(0.5, abs=1e-5)


def test_placement_takes_repeated_poles():
    assert sl.place(system([[-1, 0], [1, -2]], [1, 0]), [-4, -4]).K == pytest.approx(
        np.array([[5, 4]])
    )
    chain = system(np.eye(5, k=1), np.eye(5)[4])
    assert sl.place(chain, [-1] * 5).K[0] == pytest.approx([1, 5, 10, 10, 5])


@settings(max_examples=30)
@given(st.integers(2, 5), st.integers(1, 3), st.integers(0, 1000))
def test_placed_poles_are_those_asked_for(n, m, seed):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(n, n)), random.normal(size=(n, m))
    poles = [-1 + 1j, -1 - 1j, *[-2.0] * (n - 2)]
    assert np.poly(A - B @ sl.place(system(A, B), poles).K) == pytest.approx(
        np.poly(poles), rel=1e-6
    )


def test_placement_refuses_what_it_cannot_do():
    fixed = system([[-2, 1], [1, -2]], [1, 1])
    with pytest.raises(sl.DesignError, match="mode at -3"):
        sl.place(fixed, [-5, -6])
    assert sl.place(fixed, [-5, -3]).poles == pytest.approx([-5, -3])
    with pytest.raises(sl.DesignError, match="conjugate"):
        sl.place(DOUBLE, [-1 + 1j, -2])
    with pytest.raises(sl.DesignError, match="2 poles are needed"):
        sl.place(DOUBLE, [-1])
    with pytest.raises(sl.DesignError, match="too sensitive"):
        sl.place(system(np.diag(np.arange(1.0, 21)), np.ones(20)), -np.arange(1.0, 21))


def test_observers_converge_at_their_poles():
    v = sp.Symbol("v")
    plant = sl.Model({x: v - 2, v: 1 + u - x}, {u: 0}, outputs=[x])
    point = sl.equilibrium(plant)
    assert sl.observer(point, [-2, -3]).L[:, 0] == pytest.approx([5, 5])
    reduced = sl.reduced_observer(point, [-3])
    run = sl.simulate(point.model, reduced.controller, t=2, initial={v: 3}, signals={u: 1})
    assert run["v_hat"] - run[v] == pytest.approx(-np.exp(-3 * run.t), abs=1e-5)
    assert sl.reduced_observer(point, T=[[-4, 1]]).D[0, 0] == pytest.approx(-4)


def test_observers_refuse_with_the_cause():
    blind = system(np.diag([1, -1]), [1, 1], [0, 1])
    for design in (lambda: sl.kalman(blind, 1, 1), lambda: sl.reduced_observer(blind, [-2])):
        with pytest.raises(sl.DesignError, match=r"mode at 1 .* cannot be seen"):
            design()
    with pytest.raises(sl.DesignError, match="singular"):
        sl.reduced_observer(DOUBLE, T=[[2, 0]])
    with pytest.raises(sl.DesignError, match="Give poles"):
        sl.reduced_observer(DOUBLE)
    with pytest.raises(sl.DesignError, match="same point"):
        sl.output_feedback(sl.lqr(DOUBLE, 1, 1), sl.kalman(system(-np.eye(2), [1, 1]), 1, 1))


def test_margins_of_known_loops():
    a, b = sp.symbols("a b")
    lags = sl.Model({x: a - x, a: b - a, b: u - b}, {u: 0})
    found = sl.margins(lags, sl.Model({}, {x: 0}, outputs={u: -4 * x}))
    crossing = np.sqrt(4 ** (2 / 3) - 1)
    phase = np.pi - 3 * np.arctan(crossing)
    L = 4 / (1 + 1j * np.linspace(0, 5, 50001)) ** 3
    expected = (2, np.degrees(phase), 1 / np.abs(1 / (1 + L) - 0.5).max(), phase / crossing)
    assert (found.gain, found.phase, found.disk, found.delay) == pytest.approx(expected, rel=1e-3)
    unstable = sl.Model({x: x + u}, {u: 0})
    assert sl.margins(unstable, sl.Model({}, {x: 0}, outputs={u: -3 * x})).gain == pytest.approx(3)
    assert sl.margins(lags, sl.Model({}, {x: 0}, outputs={u: -9 * x})).phase == 0


@pytest.mark.parametrize("trim", [{}, {"fix": {"S": 40}, "free": ["D"]}])
def test_sensitivities_agree_with_differences(trim):
    S, X = sp.symbols("S X")
    plant = sl.join(
        sl.plants.chemostat(), sl.Model({}, {S: 1, X: 1}, outputs={"load": S * X / 100})
    )

    def design(changes):
        point = sl.equilibrium(plant.with_parameters(changes), **trim)
        return sl.lqr(point, {"load": 1, "O": 1}, 1e4, 0.1, integral={"S": 1})

    found = sl.sensitivities(design({}))
    for j, name in enumerate(found.equilibrium.columns):
        value = plant.parameters[name]
        step = 1e-5 * (value or 1)
        up, down = design({name: value + step}), design({name: value - step})
        for exact, of in (
            (found.equilibrium[name].values[:3], lambda d: d.point.x),
            (found.poles[name].values, lambda d: d.poles),
            (found.gain[:, :, j], lambda d: d.K),
        ):
            noise = 1e-12 * np.abs(of(up)).max() / step
            assert exact == pytest.approx((of(up) - of(down)) / (2 * step), rel=1e-5, abs=noise)
    assert found.ranking["gain"].is_monotonic_decreasing
    assert found.plot().axes


def test_margins_beside_a_sharp_resonance():
    a, b = sp.symbols("a b")
    plant = sl.Model({a: b, b: u - a - 2e-4 * b, x: a - x}, {u: 0})
    assert sl.margins(plant, sl.Model({}, {x: 0}, outputs={u: x / 2})).gain == pytest.approx(2)


def test_margins_of_a_deadbeat_loop():
    point = sl.equilibrium(sl.Model({x: u}, {u: 0}))
    found = sl.margins(point, sl.lqr(point, 1, 1e-20, dt=1).controller)
    assert (found.gain, found.phase) == pytest.approx((2, 60), rel=1e-3)


def test_a_slow_instability_is_not_lost_beside_a_fast_pole():
    y = sp.Symbol("y")
    slow = sl.Model({x: 1e-5 * (x + u), y: 1e8 * (x - y)}, {u: 0})
    assert sl.margins(slow, sl.Model({}, {y: 0}, outputs={u: -y / 2})).phase == 0
    fast = sl.equilibrium(sl.Model({x: u - x, y: 1e6 * (x - y)}, {u: 0}, outputs=[y]))
    no_gain = sl.equilibrium(sl.Model({x: u - x, y: u - 2 * y}, {u: 0}, outputs={"o": x - 2 * y}))
    for point, gains in ((fast, (1, -1e-7)), (no_gain, (0.1, 0.1))):
        with pytest.raises(sl.DesignError, match="slowest pole"):
            sl.pi(point, gains=gains)
    drifting = sl.equilibrium(sl.Model({x: u - x, y: x}, {u: 0}, outputs=[x]))
    assert sl.pi(drifting, gains=(1, 1)).checks[0].passed
    assert sl.lqr(system(np.diag([-1e6, 0, -1e-7]), [1, 1, 0]), 1, 1).K[0, 1] == pytest.approx(1)


def test_a_repeated_pole_has_no_sensitivity():
    a, b = sp.symbols("a b")
    point = sl.equilibrium(sl.Model({x: a, a: b, b: -d * x - 3 * a - 3 * b}, parameters={d: 1}))
    assert sl.sensitivities(point).poles.isna().all(axis=None)


def test_a_linearisation_that_was_changed_is_taken_as_it_is():
    linear = sl.linearize(sl.equilibrium(sl.Model({x: u - x / 2}, {u: 0})))
    linear.dt = 1
    assert sl.lqr(linear, 1, 1).K == pytest.approx(control.dlqr(linear, 1, 1)[0])


def test_margins_of_a_sampled_observer_agree_with_python_control():
    v, dt = sp.Symbol("v"), 0.1
    point = sl.equilibrium(sl.Model({x: v, v: u - v}, {u: 0}, outputs=[x]))
    feedback, observer = sl.lqr(point, 1, 0.1), sl.kalman(point, 1, 0.01)
    P, K, L = sl.linearize(point), feedback.K, observer.L
    held = control.ss(P.A - L @ P.C, np.c_[P.B, L], K, 0).sample(dt)
    law = control.ss(held.A - held.B[:, :1] @ K, held.B[:, 1:], K, 0, dt)
    gain, phase, *_ = control.stability_margins(
        law * control.ss(P.A, P.B, P.C, 0).sample(dt), method="frd"
    )
    found = sl.margins(point, sl.output_feedback(feedback, observer).controller, dt)
    assert (found.gain, found.phase) == pytest.approx((gain, phase), rel=1e-3)
