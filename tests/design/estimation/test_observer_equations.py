"""Observers obey their stated equations, on a plant with no symmetry and no zero to hide a sign."""

import control
import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from helpers import system

import symloop as sl

A = np.array([[-1.0, 2, 0.5], [-3, -0.5, 1], [0.4, -1, -2]])
B = np.array([[1.0, -0.5], [0.3, 2], [-1, 0.7]])
C = np.array([[1.0, 0.5, -2], [0.2, -1, 3]])
D = np.array([[0.5, -2], [1.5, 0.25]])
Q, R = np.diag([1.0, 2, 3]), np.array([[2, 0.5], [0.5, 1]])


def evaluate(model, state, inputs):
    """Return the rates, and the outputs by name."""
    functions, u = sl.numeric(model, "numpy"), [inputs[name] for name in model.inputs]
    return functions.rhs(state, u), dict(zip(model.outputs, functions.outputs(state, u)))


def readings(plant, u, y):
    return dict(zip([*plant.input_labels, *plant.output_labels], [*u, *y]))


@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_full_observer_subtracts_the_feedthrough(dt):
    plant = control.ss(A, B, C, D)
    plant = plant.sample(dt) if dt else plant
    estimate, u, y = np.array([1, -2, 0.5]), np.array([3, -1]), np.array([0.7, 2])
    for design in (sl.kalman(plant, Q, R), sl.observer(plant, [-0.5, -0.6, -0.7])):
        rates, _ = evaluate(design.controller, estimate, readings(plant, u, y))
        found = estimate + dt * rates if dt else rates
        innovation = y - C @ estimate - D @ u
        assert found == pytest.approx(plant.A @ estimate + plant.B @ u + design.L @ innovation)


def test_an_estimate_is_not_upset_by_an_input_that_reaches_the_output():
    x, u = sp.symbols("x u")
    point = sl.equilibrium(sl.Model({x: u - x}, {u: 2}, outputs={"y": x + 3 * u}))
    observer = sl.observer(point, [-4]).controller
    run = sl.simulate(point.model, observer, t=2, initial={x: 3}, signals={u: 5}, rtol=1e-9)
    assert run["x_hat"] - run[x] == pytest.approx(-np.exp(-4 * run.t), abs=1e-6)


@pytest.mark.parametrize("dt", [None, 0.2])
def test_the_kalman_filter_with_a_degree_of_stability(dt):
    degree = 2.5
    found = sl.kalman(system(A, B, C), Q, R, degree, dt=dt)
    if dt:
        step, growth = scipy.linalg.expm(A * dt), np.exp(degree * dt)
        L = control.dlqe(growth * step, np.eye(3), growth * C, Q, R)[0]
        poles = np.linalg.eigvals(step - L @ C)
        assert np.abs(poles).max() < np.exp(-degree * dt)
    else:
        L = control.lqe(A + degree * np.eye(3), np.eye(3), C, Q, R)[0]
        poles = np.linalg.eigvals(A - L @ C)
    assert found.L == pytest.approx(L)
    assert np.poly(found.poles) == pytest.approx(np.poly(poles))


def test_sampled_noise_on_an_input_or_a_parameter_is_held_over_the_sample():
    x, u, d = sp.symbols("x u d")
    point = sl.equilibrium(sl.Model({x: 2 * u + 3 * d - x}, {u: 0}, {d: 0}))
    decay = np.exp(-0.5)
    covariance = 0.1 + (1 - decay) ** 2 * (2**2 * 5 + 3**2 * 7)
    found = sl.kalman(point, {x: 0.1, u: 5, d: 7}, 2, dt=0.5)
    assert found.L == pytest.approx(control.dlqe(decay, 1, 1, covariance, 2)[0])


@pytest.mark.parametrize("modal", [False, True])
@pytest.mark.parametrize("poles", [[-3, -5], [-3 - 2j, -3 + 2j]])
def test_a_reduced_observer_that_starts_right_stays_right(poles, modal):
    plant = system(A, B, C[:1])
    design = sl.reduced_observer(plant, poles, modal=modal)
    x, u = np.array([1, -2, 0.5]), np.array([3, -1])
    rates, outputs = evaluate(design.controller, design.T @ x, readings(plant, u, C[:1] @ x))
    assert rates == pytest.approx(design.T @ (A @ x + B @ u))
    assert [outputs[f"{name}_hat"] for name in plant.state_labels] == pytest.approx(x)
    assert np.poly(design.D) == pytest.approx(np.poly(poles))
    if modal:
        turn = abs(poles[0].imag)
        assert np.abs([design.D[0, 1], design.D[1, 0]]) == pytest.approx([turn, turn], abs=1e-9)


def test_the_error_of_a_reduced_observer_is_taken_about_the_point():
    x, v, u = sp.symbols("x v u")
    point = sl.equilibrium(sl.Model({x: v - 2, v: 1 + u - x}, {u: 0}, outputs=[x]))
    design = sl.reduced_observer(point, T=[[-3, 1]])
    run = sl.simulate(point.model, design.controller, t=2, initial={v: 3}, rtol=1e-9)
    (error,) = design.errors.values()
    assert run[error] == pytest.approx(-np.exp(-3 * run.t), abs=1e-6)


def test_a_reduced_observer_refuses_feedthrough_and_too_many_outputs():
    with pytest.raises(sl.DesignError, match="depends directly on an input"):
        sl.reduced_observer(control.ss(A, B, C, D))
    with pytest.raises(sl.DesignError, match="not independent"):
        sl.reduced_observer(system(-1, 1, [[1], [2]]))


def test_output_feedback_has_the_poles_of_both_its_parts():
    plant = control.ss(A, B, C, D)
    design = sl.output_feedback(sl.place(plant, [-1, -2, -3]), sl.observer(plant, [-4, -5, -6]))
    assert design.poles == pytest.approx([-6, -5, -4, -3, -2, -1])
    a, b, c, d = sl.numeric(design.controller, "numpy").jacobians(np.zeros(3))
    commands = [list(design.controller.outputs).index(name) for name in plant.input_labels]
    loop = control.feedback(plant, control.ss(a, b, c[commands], d[commands]), sign=1)
    assert np.sort_complex(loop.poles()) == pytest.approx([-6, -5, -4, -3, -2, -1])


def test_output_feedback_refuses_parts_that_do_not_belong_together():
    plant = system(A, B, C)
    feedback, observer = sl.lqr(plant, Q, R), sl.kalman(plant, Q, R)
    for first, second, message in [
        (observer, feedback, "give a state feedback"),
        (feedback, feedback, "give a state feedback"),
        (feedback, sl.kalman(plant, Q, R, dt=0.1), "dt = 0.1"),
        (feedback, sl.kalman(system(1.001 * A, B, C), Q, R), "same point"),
        (feedback, sl.kalman(system(A, 1.001 * B, C), Q, R), "same point"),
        (feedback, sl.kalman(system(A, B[:, 0], C), Q, R), "same point"),
        (sl.lqr(plant, Q, R, integral={"x[0]": 1}), observer, "among the measured outputs"),
    ]:
        with pytest.raises(sl.DesignError, match=message):
            sl.output_feedback(first, second)


def test_the_same_matrices_at_another_point_are_another_plant():
    x, u = sp.symbols("x u")
    here, there = (sl.equilibrium(sl.Model({x: u - x}, {u: level})) for level in (1, 2))
    with pytest.raises(sl.DesignError, match="same point"):
        sl.output_feedback(sl.lqr(here, 1, 1), sl.kalman(there, 1, 1))
