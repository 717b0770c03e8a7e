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
        monkeypatch.setattr("symloop.codegen.fast_path.MOST", 0)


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


def test_a_discrete_degree_of_stability_discounts_the_cost():
    degree, dt, Q, R = 1.5, 0.2, np.diag([1.0, 2]), 3
    found, sampled = sl.lqr(DOUBLE, Q, R, degree, dt=dt), control.c2d(DOUBLE, dt)
    growth = np.exp(degree * dt)
    K, P, _ = control.dlqr(growth * sampled.A, growth * sampled.B, Q, R)
    closed = sampled.A - sampled.B @ found.K
    assert (found.K, found.P) == (pytest.approx(K), pytest.approx(P))
    assert np.poly(found.poles) == pytest.approx(np.poly(closed))
    assert np.abs(np.linalg.eigvals(closed)).max() < np.exp(-degree * dt)

    state, cost = np.array([1.0, 0]), 0.0
    for k in range(100):
        cost += np.exp(2 * degree * k * dt) * (state @ Q @ state + R * (found.K[0] @ state) ** 2)
        state = closed @ state
    assert found.P[0, 0] == pytest.approx(cost)


def test_a_continuous_degree_of_stability_has_its_closed_form(either_solver):
    found = sl.lqr(system(-1, 1), 5, 1, 3)  # shifted by 3, this is x' = 2 x + u
    assert (found.K[0, 0], found.poles[0]) == pytest.approx((5, -6))
    assert (found.checks[-1].value, found.checks[-1].passed) == (pytest.approx(-6), True)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_fixed_mode_limits_the_degree_of_stability(dt):
    plant = system(np.diag([-2, 1]), [0, 1])
    assert sl.lqr(plant, 1, 1, 1.9, dt=dt).checks[-1].value == pytest.approx(-2)
    with pytest.raises(sl.DesignError, match="stability degree below 2"):
        sl.lqr(plant, 1, 1, 2.1, dt=dt)
    with pytest.raises(sl.DesignError, match=r"no weight on .* The edge is at -2"):
        sl.lqr(system(np.diag([-2, 1]), [1, 1]), [0, 1], 1, 2, dt=dt)


@pytest.mark.parametrize("dt", [None, 0.25])
def test_integral_action_is_the_lqr_of_the_augmented_plant(dt):
    plant = control.ss([[-1, 2], [0, -3]], [[0.5], [1]], [[2, -1]], 0.7)
    found = sl.lqr(plant, [1, 2], 3, integral={"y[0]": 4}, dt=dt)
    if dt:
        P = plant.sample(dt)
        A, B = np.block([[P.A, np.zeros((2, 1))], [dt * P.C, 1]]), np.r_[P.B, dt * P.D]
        K = control.dlqr(A, B, np.diag([1, 2, 4]), 3)[0]
    else:
        A, B = np.block([[plant.A, np.zeros((2, 1))], [plant.C, 0]]), np.r_[plant.B, plant.D]
        K = control.lqr(A, B, np.diag([1, 2, 4]), 3)[0]
    assert found.K == pytest.approx(K)


@pytest.mark.parametrize(("dt", "weight"), [(None, 4), (0.05, 4), (0.5, 1e4)])
def test_a_saturated_integral_is_drawn_back_at_twice_its_own_pace(dt, weight):
    v = sp.Symbol("v")
    plant = sl.Model({x: v - x, v: u - v}, {u: 0}, bounds={u: (-1, 1)})
    design = sl.lqr(sl.equilibrium(plant), 1, 1, integral={x: weight}, dt=dt)
    k_x, k_v, k_i = design.K[0]
    pace = 2 * k_i / (1 + k_x + k_v)  # x = v = u settles at minus half this, times the integral
    if dt:
        pace = min(pace, 1 / dt)  # any faster would overshoot within a sample
    slope = sl.numeric(design.controller, "numpy").jacobians([100])[0]
    assert slope[0, 0] == pytest.approx(-pace)


@pytest.mark.parametrize("bounds", [(-1, 2), (-1, None), (None, 2)])
def test_a_feedback_saturates_at_the_bounds_that_there_are(bounds):
    point = sl.equilibrium(sl.Model({x: u - x}, {u: 0.5}, bounds={u: bounds}))
    law = sl.numeric(sl.place(point, [-3]).controller, "numpy")
    for reading in (-10, 0.6, 10):
        demand = 0.5 - 2 * (reading - 0.5)
        assert law.outputs([], [reading]) == pytest.approx([np.clip(demand, *bounds), demand])


@pytest.mark.parametrize("dt", [None, 0.2])
def test_margins_of_two_coupled_loops_with_feedthrough_follow_the_frequency_response(dt):
    a, b, v, w, y, z = sp.symbols("a b v w y z")
    direct = 0 if dt else 0.3  # a sampled controller would read it before it acts
    plant = sl.Model(
        {a: u + v / 2 - a, b: a - 2 * b + v, x: b - x},
        {u: 0, v: 0},
        outputs={y: x, z: b + direct * u},
    )
    controller = sl.Model({w: z - 3 * w}, {y: 0, z: 0}, outputs={u: -9 * y, v: -8 * w - z / 2})
    found = sl.margins(plant, controller, dt)

    P = control.ss(
        [[-1, 0, 0], [1, -2, 0], [0, 1, -1]],
        [[1, 0.5], [0, 1], [0, 0]],
        [[0, 0, 1], [0, 1, 0]],
        [[0, 0], [direct, 0]],
    )
    K = control.ss(-3, [[0, 1]], [[0], [8]], [[9, 0], [0, 0.5]])
    omega = np.geomspace(1e-2, np.pi / dt if dt else 1e2, 3000)
    L = (K.sample(dt) * P.sample(dt))(np.exp(1j * omega * dt)) if dt else (K * P)(1j * omega)
    for name, own, other in (("u", 0, 1), ("v", 1, 0)):
        loop = L[own, own] - L[own, other] * L[other, own] / (1 + L[other, other])
        (crossings,) = np.nonzero(np.diff(np.sign(np.abs(loop) - 1)))
        lags = np.angle(-loop[crossings])
        margin = found.loops[name]
        assert margin.disk == pytest.approx(1 / np.abs(1 / (1 + loop) - 0.5).max(), rel=1e-2)
        assert margin.phase == pytest.approx(np.degrees(np.abs(lags).min(initial=np.inf)), abs=0.5)
        assert margin.delay == pytest.approx(
            (lags % (2 * np.pi) / omega[crossings]).min(initial=np.inf), 2e-2
        )
    assert found.phase == min(margin.phase for margin in found.loops.values())


@pytest.mark.parametrize("dt", [1e-4, 1e4])
def test_margins_of_a_sampled_integrator_in_any_unit_of_time(dt):
    plant, law = sl.Model({x: u}, {u: 0}), sl.Model({}, {x: 0}, {d: 0.5 / dt}, outputs={u: -d * x})
    found = sl.margins(plant, law, dt)
    turn = 2 * np.arcsin(0.25)  # where |0.5 / (z - 1)| = 1
    phase = (np.pi - turn) / 2
    expected = (4, np.degrees(phase), phase / turn * dt)
    assert (found.gain, found.phase, found.delay) == pytest.approx(expected, rel=1e-3)


def test_the_ranking_of_sensitivities_is_in_relative_changes():
    a, b = sp.symbols("a b")
    point = sl.equilibrium(sl.Model({x: b**3 * u - a**2 * x}, {u: 5}, {a: 2, b: 1.5}))
    ranking = sl.sensitivities(point).ranking
    assert list(ranking.index) == ["b", "a"]
    assert ranking.to_numpy() == pytest.approx(np.array([[3, 0], [2, 2]]))

    pole = sp.sqrt(a**4 + b**6)  # of the LQR with unit weights
    gain = (pole - a**2) / b**3
    ranking = sl.sensitivities(sl.lqr(point, 1, 1)).ranking
    for column, value in (("poles", pole), ("gain", gain)):
        shares = [float(abs(k * value.diff(k) / value).subs({a: 2, b: 1.5})) for k in (a, b)]
        assert ranking.loc[["a", "b"], column].tolist() == pytest.approx(shares)


def test_truncation_reports_the_hankel_values_and_an_error_that_is_real():
    whole = system([[-1, 20, 0], [0, -3, 0.01], [0, 0, -8]], [1, 0.2, 30], [2, -5, 0.1])
    found = sl.truncate(whole, 2)
    gramians = control.gram(whole, "c") @ control.gram(whole, "o")
    hankel = np.sort(np.sqrt(np.linalg.eigvals(gramians).real))[::-1]
    assert found.hankel_singular_values == pytest.approx(hankel)
    assert found.error_bound == pytest.approx(2 * hankel[2])
    s = 1j * np.geomspace(0.1, 80, 300)
    error = np.abs(whole(s) - found.reduced(s)).max()
    assert found.checks[0].value == pytest.approx(error, rel=0.01)
    between = np.sqrt(hankel[1] * hankel[2]) / hankel[0]
    assert sl.truncate(whole, tolerance=between).order == 2
    assert sl.truncate(whole, 3).error_bound == 0


def test_sensitivities_with_an_output_held():
    a, y, z = sp.symbols("a y z")
    plant = sl.Model({x: u - a * x}, {u: 1}, {a: 2}, {y: x**2, z: a**2 * x}, initial={x: 1})
    found = sl.sensitivities(sl.equilibrium(plant, {z: 12}, [u])).equilibrium["a"]
    # x = 12 / a², u = 12 / a and y = 144 / a⁴.
    assert found[["x", "u", "y", "z"]].tolist() == pytest.approx([-3, -3, -18, 0])


def test_a_hidden_mode_is_named_in_the_states_own_units():
    # No input changes x[0] + 1000 x[1], and the output does not show the direction (1, -0.002).
    found = sl.decompose(system(-np.eye(2), [1000, -1], [1, 500])).hidden_modes
    assert {mode.kind: dict(mode.states) for mode in found} == {
        "uncontrollable": pytest.approx({"x[1]": 1, "x[0]": 0.001}),
        "unobservable": pytest.approx({"x[0]": 1, "x[1]": -0.002}),
    }


def test_an_observer_and_an_integral_take_over_another_point_at_rest():
    v = sp.Symbol("v")
    plant = sl.Model({x: v - x, v: 3 * u - 2 * v}, {u: 2}, outputs=[x], bounds={u: (0, 9)})
    point = sl.equilibrium(plant)
    design = sl.output_feedback(sl.lqr(point, 1, 1, integral={x: 4}), sl.observer(point, [-3, -4]))
    controller = design.controller.with_parameters({"x_setpoint": 6})
    run = sl.simulate(plant, controller, t=5, initial=sl.equilibrium(plant, {u: 4}))
    for name, level in {"u": 4, "x": 6, "x_hat": 6, "v_hat": 6}.items():
        assert run[name] == pytest.approx(level)


def test_a_weight_of_rank_one_and_an_input_given_as_a_vector():
    A, Q = DOUBLE.A, np.outer([1, 3], [1, 3])
    K = control.lqr(DOUBLE, Q, 2)[0]
    assert sl.lqr(DOUBLE, Q, 2).K == pytest.approx(K)
    assert sl.riccati(A, [0, 1], Q, 2).K == pytest.approx(K)


def test_the_minimal_part_of_a_sampled_system_has_its_response():
    whole = system([[-1, 2, 1], [0, -3, 1], [0, 0, -2]], [1, 4, 0], [1, 0.5, 2]).sample(0.1)
    found = sl.decompose(whole)
    assert (found.minimal.dt, found.minimal.nstates) == (0.1, 2)
    assert found.minimal(np.exp(0.3j)) == pytest.approx(whole(np.exp(0.3j)))
    assert [mode.pole for mode in found.hidden_modes] == pytest.approx([np.exp(-0.2)])


def test_margins_of_a_discrete_controller_on_states_of_unlike_size():
    y, z, dt = *sp.symbols("y z"), 0.2
    plant = sl.Model({x: 1e4 * u - x, y: x / 1e4 - y}, {u: 0})
    law = sl.Model({z: 3 * y - 2 * z}, {y: 0}, outputs={u: -2 * z}, dt=dt)
    loop = control.ss(1 - 2 * dt, 3 * dt, 2, 0, dt) * control.ss(control.tf(1, [1, 2, 1])).sample(
        dt
    )
    gain, phase, _, _, crossing, _ = control.stability_margins(loop, method="frd")
    found = sl.margins(plant, law)
    expected = (gain, phase, np.radians(phase) / crossing)
    assert (found.gain, found.phase, found.delay) == pytest.approx(expected, rel=1e-3)


def test_placement_keeps_the_fixed_mode_wherever_it_is_listed():
    plant = system([[-1, 1, 1], [0, -2, 1], [0, 0, -7]], [0, 1, 0])
    K = sl.place(plant, [-3, -7, -9]).K
    assert np.poly(plant.A - plant.B @ K) == pytest.approx(np.poly([-3, -7, -9]))


def test_weights_are_judged_in_their_own_units():
    Q = np.array([[1e6, 0.5], [0.5, 1e-6]])
    plant = system(-np.eye(2), np.eye(2))
    assert sl.lqr(plant, Q, Q).K == pytest.approx((2**0.5 - 1) * np.eye(2), abs=1e-7)
    Q[0, 1] = Q[1, 0] = 1.5
    with pytest.raises(sl.DesignError, match="off the diagonal"):
        sl.lqr(plant, Q, 1)


@pytest.mark.parametrize("frequency", [0.013, 1300])
def test_margins_of_a_loop_that_passes_one_only_at_a_narrow_peak(frequency):
    v = sp.Symbol("v")
    plant = sl.Model({x: d * v, v: d * (u - x - 2e-5 * v)}, {u: 0}, {d: frequency})
    found = sl.margins(plant, sl.Model({}, {v: 0}, outputs={u: -1e-4 * v}))
    # The loop traces the circle through 0 and 5, which meets the unit circle at acos(1 / 5).
    assert found.phase == pytest.approx(180 - np.degrees(np.arccos(1 / 5)), rel=1e-4)
