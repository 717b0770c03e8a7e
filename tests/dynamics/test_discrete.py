"""Discrete states, discrete plants, and several sample times."""

import control
import numpy as np
import pytest
import sympy as sp

import symloop as sl

x, y, z, u, r, n = sp.symbols("x y z u r n")
PLANT = sl.Model(updates={x: 0.9 * x + 0.2 * u}, inputs={u: 0}, outputs=[x], dt=0.5)


def test_a_state_is_assigned_exactly(method, tmp_path):
    model = sl.Model(updates={z: 1e-20 * u}, inputs={u: 1}, outputs=[z], initial={z: 1e9}, dt=0.1)
    assert sl.simulate(model, t=[0.05, 0.15], method=method)[z].tolist() == [1e9, 1e-20]
    sl.export(model, tmp_path, "numpy", prefix="exact")
    assert ",1e-20," not in (tmp_path / "exact_vectors.csv").read_text().splitlines()[1]
    assert ",1e-20," in (tmp_path / "exact_vectors.csv").read_text().splitlines()[2]


def test_a_discrete_plant_is_trimmed_linearised_and_designed_for():
    point = sl.equilibrium(PLANT, fix={x: 4}, free=[u])
    system = sl.linearize(point)
    assert (point[u], system.A.item(), system.B.item()) == pytest.approx((2, 0.9, 0.2))
    assert system.dt == 0.5
    design = sl.lqr(point, 1, 1)
    K, _, (pole,) = control.dlqr(0.9, 0.2, 1, 1)
    assert design.K == pytest.approx(K)
    run = sl.simulate(PLANT, design.controller, t=0.5 * np.arange(5), initial={x: 5})
    assert run[x] == pytest.approx(4 + pole.real ** np.arange(5))
    assert sl.margins(point, design.controller).gain == pytest.approx(1.9 / (0.2 * K.item()))
    noise = sl.kalman(point, {u: 1}, 1).L
    assert noise == pytest.approx(control.dlqe(0.9, 0.2, 1, 1, 1)[0])


def test_a_discrete_plant_with_a_dead_time_of_whole_samples():
    late = sl.Model(updates={x: 0.9 * x + sl.delay(u, 1)}, inputs={u: 0}, outputs=[x], dt=0.5)
    point = sl.equilibrium(late)
    assert sl.linearize(point)(2) == pytest.approx(1 / 4 / 1.1)
    deadbeat = sl.place(point, [0, 0, 0]).controller
    assert sl.simulate(late, deadbeat, t=[1, 1.5], initial={x: 1})[x] == pytest.approx([0.81, 0])
    model = sl.first_order(point)
    assert (model.time_constant, model.dead_time) == pytest.approx((-0.5 / np.log(0.9), 1), 1e-4)


def test_joined_controllers_keep_their_own_sample_times(method):
    outer = sl.Model(updates={z: z + 0.3 * (1 - x)}, inputs={x: 0}, outputs={r: z}, dt=0.3)
    inner = sl.Model(outputs={u: 2 * (r - x)}, inputs={r: 0, x: 0}, dt=0.2)
    run = sl.simulate(
        sl.Model({x: u}, {u: 0}), sl.join(outer, inner), t=0.1 * np.arange(30), method=method
    )
    level = integral = 0.0
    for k in range(30):
        assert run[x][k] == pytest.approx(level, abs=1e-9)
        if k % 3 == 0:
            setpoint, integral = integral, integral + 0.3 * (1 - level)
        if k % 2 == 0:
            command = 2 * (setpoint - level)
        level += 0.1 * command


def test_the_poles_of_a_model_with_two_sample_times():
    slow = sl.Model(outputs={u: -3 * x}, inputs={x: 0}, dt=1.0)
    point = sl.equilibrium(sl.join(PLANT, slow))
    assert point.poles[-1] ** 2 == pytest.approx(0.81 - 3 * 0.2 * 1.9)
    assert point.stable


@pytest.mark.parametrize("plant_dt", [None, 0.1])
def test_a_reading_that_depends_at_once_on_the_command_sees_the_old_one(plant_dt, method):
    valve = sl.Model(outputs={y: 2 * u}, inputs={u: 0}, dt=plant_dt)
    law = sl.Model(outputs={u: 0.25 * (1 - y)}, inputs={y: 0}, dt=0.1)
    run = sl.simulate(valve, law, t=[0.05, 0.15, 0.25], method=method)
    assert run[u] == pytest.approx([0.25, 0.125, 0.1875])
    assert sl.margins(valve, law).gain == pytest.approx(2)


def test_parts_that_cannot_share_a_clock_are_refused():
    with pytest.raises(sl.ModelError, match="not multiples"):
        sl.join(PLANT, sl.Model(updates={z: x}, inputs={x: 0}, dt=np.pi))
    with pytest.raises(sl.ModelError, match="dt"):
        sl.Model(updates={n: n + 1})


def test_period_doubling_with_two_sample_times():
    slow = sl.Model(outputs={u: -n * x}, inputs={x: 0}, parameters={n: 1}, dt=1.0)
    ((kind, point),) = sl.continuation(sl.equilibrium(sl.join(PLANT, slow)), n, (0, 6)).events
    assert (kind, point[n]) == ("period doubling", pytest.approx(1.81 / 0.38))


def test_pi_for_a_plant_that_settles_in_a_sample():
    quick = sl.Model(updates={x: 0.1 * x + u}, inputs={u: 0}, dt=1)
    assert sl.margins(quick, sl.pi(sl.equilibrium(quick)).controller).gain > 2
