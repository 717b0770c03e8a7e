"""Runs with dead time, against closed forms."""

import math
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import symloop as sl
from symloop.studies import column

x, y, u, t, tau = sp.symbols("x y u t tau")
DECAY = sl.Model({x: -sl.delay(x, tau)}, parameters={tau: 1}, initial={x: 1})


def by_steps(time, length):
    """The solution of DECAY, by the method of steps."""
    terms = range(int(time / length) + 2)
    return sum((-1) ** k * max(time - (k - 1) * length, 0) ** k / math.factorial(k) for k in terms)


def test_the_textbook_equation(method):
    run = sl.simulate(DECAY, t=[2, 3, 5, 10], method=method, rtol=1e-10)
    assert run[x] == pytest.approx([-1 / 2, -1 / 6, 19 / 120, 0.0202411265], abs=2e-9)


@settings(max_examples=25)
@given(st.floats(0.05, 3), st.sampled_from(["explicit", "stiff"]))
def test_any_length_without_compiling_again(length, method):
    run = sl.simulate(DECAY.with_parameters({tau: length}), t=[4], method=method, rtol=1e-9)
    assert run[x][0] == pytest.approx(by_steps(4, length), abs=3e-8)


@pytest.mark.parametrize("length", [0, 1e-9, 1e-4])
def test_a_dead_time_far_shorter_than_a_step(length, method):
    run = sl.simulate(DECAY.with_parameters({tau: length}), t=[1, 5], method=method, rtol=1e-9)
    pole = lambertw(-length).real / length if length else -1
    assert run[x][1] / run[x][0] == pytest.approx(np.exp(4 * pole), rel=1e-7)
    assert run.statistics.steps < 500


@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_the_order_of_convergence_is_five(method):
    # x = sin t, once the start has passed through the delay.
    model = sl.Model(
        {x: -sl.delay(x, 1) + sp.cos(t) + sp.sin(sp.Max(t - 1, 0))}, time=t, initial={x: 0}
    )
    times = np.linspace(1, 60, 200)
    runs = [
        sl.simulate(model, t=times, method=method, rtol=rtol, atol=rtol)
        for rtol in np.geomspace(1e-7, 1e-11, 5)
    ]
    errors = [np.abs(run[x] - np.sin(times)).max() for run in runs]
    order = -np.polyfit(np.log([run.statistics.steps for run in runs]), np.log(errors), 1)[0]
    assert 4.5 < order < 6.5


@pytest.mark.parametrize(
    "stepped, expected", [("top", (4.5341, 16.496)), ("bottom", (3.3315, 31.986))]
)
def test_wood_and_berrys_column(stepped, expected, method):
    controller = sl.join(*(loop.controller for loop in column.design(column.plant)))
    signals = {f"{stepped}_setpoint": 1}
    run = sl.simulate(
        column.plant, controller, t=np.linspace(0, 200, 20001), signals=signals, method=method
    )
    assert [*column.metrics(run, None).values()] == pytest.approx(expected, rel=3e-5)


def test_the_columns_relative_gain():
    gain = sl.linearize(sl.equilibrium(column.plant), pade=1).dcgain()
    assert (gain * np.linalg.inv(gain).T)[0, 0] == pytest.approx(2.009, abs=5e-4)


def test_an_input_was_at_its_nominal_value_before_the_start(method):
    pipe = sl.Model(outputs={y: sl.delay(sl.delay(u, 1) ** 2, 0.5)}, inputs={u: 2})
    run = sl.simulate(pipe, t=[1.4, 1.6, 3], signals={u: t + 3}, method=method)
    assert run[y] == pytest.approx([4, 3.1**2, 4.5**2])


def test_a_sampled_controller_interpolates_between_samples(method):
    law = sl.Model(outputs={u: sl.delay(x, 0.23)}, inputs={x: 0})
    plant = sl.Model({x: 1, y: u}, inputs={u: 0})
    run = sl.simulate(plant, law, t=[0.15, 0.35, 1.05], dt=0.1, method=method)
    assert run[u] == pytest.approx([0, 0.07, 0.77])


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
def test_memory_does_not_grow_with_the_length_of_a_run():
    script = """
import re, sympy as sp, symloop as sl
x = sp.Symbol("x")
old = sl.delay(x, 17)
blood = sl.Model({x: 0.2 * old / (1 + old**10) - 0.1 * x}, initial={x: 1.2})
for end in (1e4, 2e6):
    steps = sl.simulate(blood, t=[end], rtol=1e-7).statistics.steps
    print(steps, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    _, short, steps, long = map(
        int, subprocess.check_output([sys.executable, "-c", script]).split()
    )
    assert steps > 1e6  # whose history would take 80 MB
    assert long - short < 2000  # kB


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sl.delay(x, -1), "cannot be negative"),
        (lambda: sl.Model({x: -sl.delay(x, x)}), "depends on 'x'"),
        (lambda: sl.simulate(DECAY.with_parameters({tau: -1}), t=1), "cannot be negative"),
        (lambda: sl.equilibrium(DECAY.with_parameters({tau: -1})).stable, "zero or more"),
        (
            lambda: sl.Model({x: sp.Function("u")(t - 5)}, {sp.Function("u")(t): 0}, time=t),
            "delay",
        ),
    ],
)
def test_a_bad_dead_time_is_refused(call, message):
    with pytest.raises(sl.SymloopError, match=message):
        call()


def test_a_start_at_a_point_fills_every_dead_time():
    setpoint = sp.Symbol("y_setpoint")
    plant = sl.Model({y: 2 * sl.delay(u, 1) - y}, inputs={u: 1})
    law = sl.Model({x: sl.delay(setpoint, 1) - y}, {y: 2, setpoint: 2}, outputs={u: x / 10})
    point = sl.equilibrium(plant, fix={y: 6}, free=[u])
    assert sl.simulate(plant, law, t=5, initial=point, signals={setpoint: 6})[y] == pytest.approx(6)
    assert sl.simulate(plant, t=5, initial=point, signals={u: 3})[y] == pytest.approx(6)


def test_a_constant_signal_sets_a_dead_time():
    assert sl.simulate(DECAY, t=[3], signals={tau: 2})[x] == pytest.approx(by_steps(3, 2))
    with pytest.raises(sl.ModelError, match="must be constant"):
        sl.simulate(DECAY, t=3, signals={tau: 1 + t})
