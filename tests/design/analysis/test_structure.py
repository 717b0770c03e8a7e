"""Controllability, observability and reduction: by numbers, and in exact arithmetic."""

import json

import numpy as np
import pytest
import sympy as sp
from helpers import shared, system
from hypothesis import given, settings
from hypothesis import strategies as st

import symloop as sl


def rescaled(A, B, C, random):
    """The same system, in random units of its states and of time."""
    d, rate = 10 ** random.uniform(-6, 6, len(A)), 10 ** random.uniform(-6, 6)
    return system(rate * A * d / d[:, None], rate * B / d[:, None], C * d)


@pytest.mark.long
def test_every_ctdsx_system_gets_its_exact_orders_in_any_units():
    examples = json.loads(shared("slicot/ctdsx.json").read_text())["examples"]
    examples = [e for e in examples if "E" not in e]  # no descriptor systems
    random = np.random.default_rng(0)
    assert len(examples) == 39
    for example in examples:
        A, B, C = (np.array(example[name], dtype=float) for name in "ABC")
        for case in (system(A, B, C), *(rescaled(A, B, C, random) for _ in range(3))):
            found = sl.decompose(case)
            orders = (found.controllable_order, found.observable_order)
            assert orders == (example["controllable_dim"], example["observable_dim"]), example["id"]


@settings(max_examples=80)
@given(st.tuples(*[st.integers(0, 3)] * 4), st.integers(0, 1000))
def test_planted_hidden_modes_are_found(sizes, seed):
    random = np.random.default_rng(seed)
    sizes = np.add(sizes, [0, 1, 0, 0])  # of Kalman's four parts; the minimal one is never empty
    n = sizes.sum()
    driven = np.repeat([True, True, False, False], sizes)
    seen = np.repeat([False, True, False, True], sizes)
    A, B, C = random.normal(size=(n, n)), random.normal(size=(n, 2)), random.normal(size=(1, n))
    A[np.outer(~driven, driven) | np.outer(seen, ~seen)] = 0
    B[~driven] = 0
    C[:, ~seen] = 0
    T = np.linalg.qr(random.normal(size=(n, n)))[0]
    whole = rescaled(T @ A @ T.T, T @ B, C @ T.T, random)
    found = sl.decompose(whole)
    assert [s.stop - s.start for s in found.blocks.values()] == sizes.tolist()
    rate = np.abs(whole.poles()).max() / np.abs(np.linalg.eigvals(A)).max()
    hidden = [mode.pole / rate for mode in found.hidden_modes if mode.kind == "uncontrollable"]
    planted = np.linalg.eigvals(A[np.ix_(~driven, ~driven)])
    assert np.poly(hidden) == pytest.approx(np.poly(planted), abs=1e-7)
    s = 0.7j * rate
    response = C @ np.linalg.solve(0.7j * np.eye(n) - A, B)
    assert found.minimal(s) == pytest.approx(response, rel=1e-7)
    assert found.C @ np.linalg.solve(s * np.eye(n) - found.A, found.B) == pytest.approx(response)
    assert found.T @ found.B == pytest.approx(whole.B, rel=1e-7, abs=0)


def test_rank_does_not_depend_on_the_unit_of_time():
    A = -np.diag([1.0, 5, 20, 100, 500, 2000])
    assert [sl.decompose(system(k * A, np.ones(6))).controllable_order for k in (1, 1e-5)] == [6, 6]


def test_a_mode_hidden_but_for_rounding():
    assert sl.decompose(system([[-0.7, 0.2], [0.6, -0.3]], [0.1, 0.3])).controllable_order == 1


def test_the_observable_subspace_is_the_right_one():
    found = sl.decompose(system(np.diag([-1, -2]), [1, 1], [0, 1]))
    assert found.T[0, found.blocks["controllable, observable"]] == 0
    assert [(m.pole, m.states) for m in found.hidden_modes] == [(pytest.approx(-1), {"x[0]": 1})]


def test_stabilisable_and_detectable():
    found = sl.decompose(system(np.diag([1, -2]), [0, 1], [1, 0]))
    assert (found.stabilizable, found.detectable, found.minimal.nstates) == (False, True, 0)


def test_a_near_decision_is_reported():
    with pytest.warns(sl.SymloopWarning, match="controllable order hangs on"):
        sl.decompose(system(np.diag([-1, -1 - 3e-11]), [1, 1]))


def test_the_chemostat_has_one_uncontrollable_and_one_unobservable_mode(chemostat, monkeypatch):
    monkeypatch.setattr("symloop.symbolic.closed_form.SECONDS", 300)  # however busy the machine
    found = sl.decompose(chemostat)
    assert (found.controllable_order, found.observable_order, found.minimal.nstates) == (2, 2, 1)
    assert found.minimal.dcgain() == pytest.approx(352.536, rel=1e-5)
    assert found.hidden_modes[0].states == pytest.approx({"X": 1, "S": 0.3723})
    exact = sl.decompose_exactly(chemostat)
    assert (exact.sizes, exact.A[2, 2]) == ((1, 1, 0, 1), -sp.Symbol("D"))


def test_the_nitrogen_plant_is_minimal_but_only_just(nitrogen):
    found = sl.decompose(nitrogen)
    assert (found.controllable_order, found.observable_order) == (12, 12)
    linear = sl.linearize(nitrogen)
    reduced = sl.truncate(system(linear.A, linear.B * [18446, 18446, 1], linear.C))
    hankel = [3.3266, 1.4150, 0.7444, 0.5545, 0.2582, 0.0512, 0.0203, 0.0015]
    assert reduced.hankel_singular_values[:8] == pytest.approx(hankel, abs=5e-5)
    assert (reduced.order, reduced.reduced.nstates) == (8, 8)
    assert 0 < reduced.checks[0].value <= reduced.error_bound < 8e-4


def test_truncation_keeps_unstable_modes():
    reduced = sl.truncate(system(np.diag([1, -1, -2]), [1e-3, 1, 1e-4], [1e-3, 1, 1e-4])).reduced
    assert np.sort(reduced.poles().real) == pytest.approx([-1, 1], rel=1e-6)


def test_a_generic_rank_comes_with_its_condition():
    x, y, u, v, K, a = sp.symbols("x y u v K a")
    found = sl.decompose_exactly(sl.Model({x: u - x, y: u - K * y}, {u: 0}, {K: 2}))
    assert found.controllable_order == 2
    assert [sp.solve(condition, K) for condition in found.controllability_drops] == [[1]]
    assert found.observability_drops == ()
    two = sl.Model({x: u + v - x, y: u + a * v - K * y}, {u: 0, v: 0}, {K: 2, a: 2})
    (both,) = sl.decompose_exactly(two).controllability_drops
    assert sp.solve(both.args) == {K: 1, a: 1}


def test_the_exact_decomposition_never_hangs():
    with pytest.raises(sl.DesignError, match="too large"):
        sl.decompose_exactly(sl.plants.nitrogen(), seconds=1)


def test_related_functions_do_not_give_a_wrong_exact_order():
    x, y, u, k = sp.symbols("x y u k")
    with pytest.raises(sl.DesignError, match="depend on each other"):
        sl.decompose_exactly(sl.Model({x: k * y + u * sp.sqrt(k), y: x + u}, {u: 0}, {k: 2}))


def test_a_conserved_mode_of_a_sampled_system_is_not_stable():
    sampled = system([[-1, -1, 1], [0, 0, 0], [-1, -1, 1]], [1, 1, 1], [-2, 0, 1]).sample(1e-3)
    assert not sl.decompose(sampled).stabilizable


def test_truncation_keeps_a_chain_of_integrators():
    A = [[0, 1, -1, 2], [0, 3, -3, 4], [0, 0, 0, -2], [0, -2, 2, -4]]
    for whole in (
        system([[1, -1], [1, -1]], [1, 0], [1, 0]),
        system(A, [1, 2, 3, 1], [0, 1, -1, 1]),
    ):
        assert sl.truncate(whole).reduced(1j) == pytest.approx(whole(1j))


@pytest.mark.parametrize(
    "reduce", [lambda p: sl.decompose(p).minimal, lambda p: sl.truncate(p, 1).reduced]
)
def test_a_design_on_a_reduced_model_fits_the_plant(reduce):
    speed, current, heat, volts = sp.symbols("z1 current heat volts")
    rates = {speed: 2 * current - speed / 2 - 1, current: 10 * (volts - current - speed / 2)}
    rates[heat] = current - heat
    motor = sl.Model(rates, {volts: 6}, outputs={"y": speed}, bounds={volts: (0, 12)})
    point = sl.equilibrium(motor)
    feedback = sl.lqr(reduce(point), 1, 1)
    controller = sl.output_feedback(feedback, sl.kalman(reduce(point), 1, 1)).controller
    assert sl.simulate(motor, controller, t=40)["y"][-1] == pytest.approx(22 / 3)
    assert controller.parameters["volts_max"] == 12
    with pytest.warns(sl.SymloopWarning, match="reads z1_.* needs an observer"):
        sl.simulate(motor, feedback.controller, t=1)
