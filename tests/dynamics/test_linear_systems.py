"""python-control's systems as plants and controllers."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import symloop as sl

s = control.tf("s")
PLANT = control.tf(2 / (s**2 + 3 * s + 2), inputs="u", outputs="y")
LAW = control.tf(-(1 + 0.5 / s), inputs="y", outputs="u")


def response(model, omega):
    return sl.linearize(sl.equilibrium(model), pade=12)(1j * omega, squeeze=False)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["entry", "row", "column"]), st.booleans())
def test_the_model_has_the_systems_response(seed, differing, as_transfer_function):
    random = np.random.default_rng(seed)
    A = random.normal(size=(2, 2)) - 4 * np.eye(2)
    system = control.ss(A, *random.normal(size=(3, 2, 2)))
    shape = {"entry": (2, 2), "row": (2, 1), "column": (1, 2)}[differing]
    lengths = np.broadcast_to(random.uniform(0, 2, shape), (2, 2))
    given_system = control.tf(system) if as_transfer_function else system
    model = sl.as_model(given_system, ["p", "q"], ["v", "w"], lengths)
    assert response(model, 1.3) == pytest.approx(system(1.3j) * np.exp(-1.3j * lengths), rel=1e-8)


def test_a_shared_integrator_is_one_state_or_is_doubted():
    tank = control.tf([[[1], [2]], [[3], [6]]], [[[1, 0]] * 2] * 2)
    assert len(sl.as_model(tank, delay=[[1, 2], [1, 2]]).states) == 1
    assert len(sl.as_model(tank, delay=[[1, 1], [2, 2]]).states) == 1
    with pytest.warns(sl.SymloopWarning, match="share the pole 0"):
        sl.as_model(tank, delay=[[1, 2], [3, 1]])


def test_every_function_takes_a_system_as_it_is(tmp_path):
    t = np.linspace(0, 8, 9)
    assert sl.simulate(PLANT, t=t, signals={"u": 1}, rtol=1e-9)["y"] == pytest.approx(
        control.step_response(PLANT, t).outputs
    )
    assert sl.margins(PLANT, LAW).phase == pytest.approx(control.margin(-LAW * PLANT)[1])
    assert sl.equilibrium(sl.join(PLANT, LAW)).poles == pytest.approx(
        np.sort_complex(control.feedback(PLANT, -LAW).poles())
    )
    assert sl.equilibrium(PLANT, fix={"y": 3}, free=["u"])["u"] == pytest.approx(3)
    assert sl.numeric(PLANT).outputs([1, 0], [0]) == [1]
    assert sl.linearize(PLANT).dcgain() == pytest.approx(1)
    assert sl.decompose(PLANT).minimal_order == sl.decompose_exactly(PLANT).minimal_order == 2
    assert sl.first_order(PLANT).gain == pytest.approx(1, rel=0.01)
    both = sl.output_feedback(sl.lqr(PLANT, {"y": 1}, 1), sl.kalman(PLANT, 1, 1))
    for design in (sl.pi(PLANT), both):
        assert sl.margins(PLANT, design.controller).phase > 45
    sl.export(LAW, tmp_path, dt=0.1, plant=PLANT)
    assert sl.verify_export(tmp_path, PLANT, LAW, t=5, initial={"y_x1": 1}).passed
    study = sl.Study(PLANT, lambda _: LAW, sl.Scenario("release", 5, initial={"y_x1": 1}))
    assert study.run().passed


def test_a_discrete_system_and_a_summing_junction():
    plant = control.c2d(PLANT, 0.5)
    error = control.summing_junction(["r", "-y"], "e")
    law = control.tf([1, -0.6], [1, -1], 0.5, inputs="e", outputs="u")
    t = 0.5 * np.arange(12)
    run = sl.simulate(plant, sl.join(error, law), t=t, signals={"r": 1})
    assert run["y"] == pytest.approx(
        control.step_response(control.feedback(plant * law), t).outputs
    )


def test_a_linearisation_comes_back_as_a_model():
    point = sl.equilibrium(sl.plants.chemostat())
    model = sl.as_model(sl.linearize(point))
    assert list(model.states) == list(point.model.states)
    assert sl.equilibrium(model).poles == pytest.approx(point.poles)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sl.as_model(s + 1), "improper"),
        (lambda: sl.as_model(control.tf(1, [1, 1], True)), "no sample time"),
        (lambda: sl.as_model(PLANT, ["a", "b"]), "has 1 inputs"),
        (lambda: sl.as_model(PLANT, delay=[[1, 2]]), "a row for each"),
        (lambda: sl.as_model(PLANT, delay=-1), "zero or more"),
        (lambda: sl.as_model(control.tf([np.nan], [1, 1])), "finite"),
        (lambda: sl.as_model(control.frd(PLANT, [1, 2])), "not a FrequencyResponseData"),
        (lambda: sl.simulate(1 / (s + 1), -1 / s, t=1), "connected by names"),
    ],
)
def test_what_is_no_model_is_refused(call, message):
    with pytest.raises(sl.ModelError, match=message):
        call()
