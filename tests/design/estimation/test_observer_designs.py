"""The gains of observers, and the loops that are closed through them."""

import control
import numpy as np
import pytest
import sympy as sp
from helpers import system

import symloop as sl

x, u, d = sp.symbols("x u d")
DOUBLE = system([[0, 1], [0, 0]], [0, 1], [1, 0])  # a double integrator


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


def test_an_observer_and_an_integral_take_over_another_point_at_rest():
    v = sp.Symbol("v")
    plant = sl.Model({x: v - x, v: 3 * u - 2 * v}, {u: 2}, outputs=[x], bounds={u: (0, 9)})
    point = sl.equilibrium(plant)
    design = sl.output_feedback(sl.lqr(point, 1, 1, integral={x: 4}), sl.observer(point, [-3, -4]))
    controller = design.controller.with_parameters({"x_setpoint": 6})
    run = sl.simulate(plant, controller, t=5, initial=sl.equilibrium(plant, {u: 4}))
    for name, level in {"u": 4, "x": 6, "x_hat": 6, "v_hat": 6}.items():
        assert run[name] == pytest.approx(level)
