"""The LQR, and the Riccati solver under it."""

import json
from decimal import Decimal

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
DOUBLE = system([[0, 1], [0, 0]], [0, 1], [1, 0])  # a double integrator


@pytest.fixture(params=["compiled", "general"])
def either_solver(request, monkeypatch):
    if request.param == "general":
        monkeypatch.setattr("symloop.codegen.fast_path.LARGEST_ORDER", 0)


def residual(A, B, Q, R, P):
    """The terms cancel, so they are summed in 28 digits."""
    exact = np.vectorize(Decimal, [object])
    A, B, Q, P = map(exact, (A, B, Q, P))
    PA, PB = P @ A, P @ B
    terms = [Q, PA.T, PA, -PB @ exact(np.linalg.solve(R, PB.T.astype(float)))]
    sizes = [np.linalg.norm(M.astype(float)) for M in (sum(terms), *terms)]
    return sizes[0] / sum(sizes[1:])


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


@pytest.mark.parametrize("dt", [None, 0.05])
def test_integral_action_removes_an_offset_and_does_not_wind_up(dt):
    plant = sl.Model({x: u + d - x}, {u: 0}, {d: 0}, bounds={u: (-1, 1)})
    controller = sl.lqr(sl.equilibrium(plant), 1, 1, integral={x: 4}, dt=dt).controller
    signals = {d: 0.3, "x_setpoint": sl.Signal([0, 100], [5, 0.5], "hold")}
    run = sl.simulate(plant, controller, t=120, signals=signals)
    assert run[u].max() == 1
    assert run.between(100).settling_time(x, 0.5) < 5
    assert run[x][-1] == pytest.approx(0.5, abs=1e-5)


def test_a_linearisation_that_was_changed_is_taken_as_it_is():
    linear = sl.linearize(sl.equilibrium(sl.Model({x: u - x / 2}, {u: 0})))
    linear.dt = 1
    assert sl.lqr(linear, 1, 1).K == pytest.approx(control.dlqr(linear, 1, 1)[0])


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


def test_a_weight_of_rank_one_and_an_input_given_as_a_vector():
    A, Q = DOUBLE.A, np.outer([1, 3], [1, 3])
    K = control.lqr(DOUBLE, Q, 2)[0]
    assert sl.lqr(DOUBLE, Q, 2).K == pytest.approx(K)
    assert sl.riccati(A, [0, 1], Q, 2).K == pytest.approx(K)


def test_weights_are_judged_in_their_own_units():
    Q = np.array([[1e6, 0.5], [0.5, 1e-6]])
    plant = system(-np.eye(2), np.eye(2))
    assert sl.lqr(plant, Q, Q).K == pytest.approx((2**0.5 - 1) * np.eye(2), abs=1e-7)
    Q[0, 1] = Q[1, 0] = 1.5
    with pytest.raises(sl.DesignError, match="off the diagonal"):
        sl.lqr(plant, Q, 1)
