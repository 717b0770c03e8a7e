"""Structure and gains of plants that are hard to scale, and of plants in other units."""

import control
import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from helpers import system

import symloop as sl
from symloop.codegen import fast_path
from symloop.design.linalg import scaling


def banded(n, below, diagonal, above):
    return below * np.eye(n, k=-1) + diagonal * np.eye(n) + above * np.eye(n, k=1)


def vibrating(M, K, at):
    """A lightly damped structure of mass M and stiffness K, pushed and measured at one node."""
    n, W = len(M), np.linalg.inv(M)
    A = np.block([[0 * M, np.eye(n)], [-W @ K, -3e-5 * W @ K - 0.01 * np.eye(n)]])
    return A, np.r_[np.zeros(n), W[:, at]][:, None], np.eye(2 * n)[[at, n + at]]


def string(n, at):
    return vibrating(banded(n, 1, 4, 1) / (6 * n), n * banded(n, -1, 2, -1), at)


def beam(elements):
    """A cantilever of Euler-Bernoulli finite elements, pushed at its tip."""
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    M, K = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for i in range(0, 2 * elements, 2):
        M[i : i + 4, i : i + 4] += m / (420 * elements)
        K[i : i + 4, i : i + 4] += k * elements**3
    return vibrating(M[2:, 2:], K[2:, 2:], 2 * elements - 2)


def rod(n, heated, measured, flow=0):
    """Heat conduction by finite elements. With a flow, it is a pipe."""
    W = np.linalg.inv(banded(n, 1, 4, 1) / 6)
    return W @ banded(n, 1 + flow, -2 - flow, 1), W[:, [heated]], np.eye(n)[[measured]]


def lags(rates):
    ends = np.eye(len(rates))
    return np.diag(rates[1:], -1) - np.diag(rates), rates[0] * ends[:, :1], ends[-1:]


def twice(A, B, C):
    """Two copies on one input, so that their difference is uncontrollable."""
    return scipy.linalg.block_diag(A, A), np.r_[B, B], np.c_[C, 2 * C]


def with_rounding(*matrices):
    random = np.random.default_rng(0)
    return [M + 1e-17 * np.abs(M).max() * random.normal(size=M.shape) for M in matrices]


def response(A, B, C, s):
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B)


def in_units(A, B, C, d):
    """The same system, with each state measured in units of its entry in d."""
    return A * d / d[:, None], B / d[:, None], C * d


# Each plant, with its controllable and its minimal order.
PLANTS = {
    "a string": (string(45, 44), 90, 90),
    "a string plucked in the middle": (string(21, 10), 22, 22),
    "two like strings": (twice(*string(8, 0)), 16, 16),
    "a beam": (beam(12), 48, 48),
    "a rod": (rod(50, 0, 49), 50, 50),
    "a rod heated in the middle": (rod(31, 15, 2), 16, 16),
    "a pipe": (rod(40, 0, 39, flow=3), 40, 40),
    "a long chain": (lags(np.arange(1.0, 31)), 30, 30),
    "two like chains": (twice(*lags(np.ones(8))), 8, 8),
    "rounding for zeros": (with_rounding(*lags(np.arange(1.0, 9))), 8, 8),
}


@pytest.mark.parametrize("form", ["plain", "other units", "sampled"])
@pytest.mark.parametrize("name", PLANTS)
def test_a_minimal_model_has_the_plants_response_and_poles(name, form):
    (A, B, C), controllable, minimal = PLANTS[name]
    poles, dt = np.linalg.eigvals(A), 0
    points = 1j * np.abs(poles).min() * np.array([0.1, 0.7, 2.3])
    if form == "sampled":
        dt = 1 / np.abs(poles).max()
        held = system(A, B, C).sample(dt)
        A, B, points, poles = held.A, held.B, np.exp(points * dt), np.exp(poles * dt)
    plant = system(A, B, C, dt)
    if form == "other units":
        units = 10 ** np.random.default_rng(1).uniform(-6, 6, len(A))
        plant = system(*in_units(A, B, C, units))
    found = sl.decompose(plant)
    assert (found.controllable_order, found.minimal_order) == (controllable, minimal)
    assert found.stabilizable
    assert found.detectable
    assert found.checks[1].name == "error of the minimal model's response"
    for s in points:
        assert found.minimal(s, squeeze=False) == pytest.approx(response(A, B, C, s), rel=1e-6)
    for mode in found.hidden_modes:
        assert np.abs(poles - mode.pole).min() < 1e-8 * abs(mode.pole)


def test_a_channel_with_no_gain_does_not_fail_the_check():
    A = [[0, 0, 0, 0], [0, 0, 0, 0], [-3, -1, 0, 0], [2, 1, 1, 0]]
    C = [[2, 1, 0, 0], [1, 1, 0, 0], [1, 3, 1, 2]]
    found = sl.decompose(system(A, [[0, 0], [0, 0], [1, 0], [-1, 0]], C))
    assert found.minimal(1j) == pytest.approx(np.array([[0, 0], [0, 0], [1j - 2, 0]]))


def test_a_scaling_that_fails_the_check_is_passed_over_or_refused(monkeypatch):
    def lopsided(A, B, C):
        return scaling.Scaling(np.array([1, 1e20]), np.ones(1), np.ones(1), 2.0)

    def offer_only(*methods):
        monkeypatch.setattr(
            "symloop.design.analysis.modes.scalings",
            lambda A, B, C, _: scaling.scalings(A, B, C, methods),
        )

    plant = system([[-1, 0], [1, -2]], [1, 0], [0, 1])
    offer_only(lopsided, scaling.by_response)
    assert sl.decompose(plant).minimal(1j) == pytest.approx(1 / ((1j + 1) * (1j + 2)))
    offer_only(lopsided)
    with pytest.raises(sl.DesignError, match="frequency response"):
        sl.decompose(plant)


@pytest.mark.parametrize("name", ["a string", "a beam", "a pipe", "a long chain"])
def test_truncation_has_the_hankel_values_of_the_gramians(name):
    A, B, C = PLANTS[name][0]
    reached = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
    seen = scipy.linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
    largest = np.sqrt(np.sort(np.linalg.eigvals(reached @ seen).real)[::-1][:3])
    d = 10 ** np.random.default_rng(2).uniform(-6, 6, len(A))
    found = sl.truncate(system(*in_units(A, B, C, d)), 6)
    assert found.hankel_singular_values[:3] == pytest.approx(largest, rel=1e-4)
    error = found.reduced(0.05j, squeeze=False) - response(A, B, C, 0.05j)
    assert np.linalg.norm(error) <= found.error_bound


def test_the_poles_of_a_string_can_be_moved():
    A, B, C = string(45, 44)
    wanted = np.linalg.eigvals(A) - 0.01
    achieved = np.linalg.eigvals(A - B @ sl.place(system(A, B, C), wanted).K)
    assert np.abs(achieved[:, None] - wanted).min(axis=0).max() < 1e-4


def test_the_mode_that_cannot_move_is_named():
    A, B, _ = string(45, 44)
    A, B = scipy.linalg.block_diag(A, 0.25), np.r_[B, [[0]]]
    with pytest.raises(sl.DesignError, match=r"mode at 0.25 \(mostly x\[90\]\)"):
        sl.riccati(A, B, np.eye(91), 1)


@pytest.mark.parametrize("seed", range(40))
def test_the_compiled_riccati_solver_agrees_with_the_general_one(seed, monkeypatch):
    random = np.random.default_rng(seed)
    n = random.integers(1, 13)
    m = random.integers(1 + n // 4, n + 2)
    d = 10 ** random.uniform(-2, 2, n)
    A, B, C = in_units(*(random.normal(size=shape) for shape in ((n, n), (n, m), (n, n))), d)
    problem = A, B, C.T @ C, np.diag(10 ** random.uniform(-1, 1, m))
    compiled = fast_path.riccati(*problem)
    assert compiled is not None
    monkeypatch.setattr(fast_path, "riccati", lambda *_: None)
    general = sl.riccati(*problem)
    P, K, closed, _, _ = compiled
    for ours, theirs in (
        (P / np.outer(d, d), general.P / np.outer(d, d)),
        (K / d, general.K / d),
        (np.poly(closed), np.poly(general.poles)),
    ):
        assert np.linalg.norm(ours - theirs) <= 1e-7 * np.linalg.norm(theirs)


@pytest.mark.parametrize("seed", range(25))
def test_other_units_give_the_same_orders_poles_and_gains(seed):
    random = np.random.default_rng(seed)
    n, m, hidden = random.integers(2, 6), random.integers(1, 3), random.integers(0, 3)
    fixed = -1.0 - np.arange(hidden)
    A = scipy.linalg.block_diag(random.normal(size=(n, n)), np.diag(fixed))
    A[:n, n:] = random.normal(size=(n, hidden))
    B = np.r_[random.normal(size=(n, m)), np.zeros((hidden, m))]
    T = np.linalg.qr(random.normal(size=A.shape))[0]
    A, B, C = T @ A @ T.T, T @ B, random.normal(size=(1, len(A)))
    x, u, rate = (10 ** random.uniform(-5, 5, size) for size in (len(A), m, None))
    one, other = system(A, B, C), system(*in_units(rate * A, rate * B * u, C, x))

    for plant, speed in ((one, 1), (other, rate)):
        found = sl.decompose(plant)
        orders = found.controllable_order, found.observable_order, found.minimal_order
        assert orders == (n, n + hidden, n)
        assert [mode.pole / speed for mode in found.hidden_modes] == pytest.approx(fixed)

    poles = np.r_[fixed, -0.7 - 0.6 * np.arange(n)]
    for first, second, unique in (
        (sl.lqr(one, 1, 1), sl.lqr(other, x**2, u**2), True),
        (sl.place(one, poles), sl.place(other, rate * poles), m == 1),
    ):
        assert np.poly(second.poles / rate) == pytest.approx(np.poly(first.poles), rel=1e-6)
        if unique:
            K = u[:, None] * second.K / x
            assert K == pytest.approx(first.K, abs=1e-5 * abs(first.K).max())


def dotted():
    a, b, c, u, v = (sp.Symbol(name) for name in ("a.b", "a_b", "a_b_", "u.1", "u_1"))
    rates = {a: u - a, b: a - 2 * b + v, c: b - 3 * c}
    return sl.Model(rates, {u: 0, v: 0}, outputs={"y.1": a, "y_1": b, "z1": c})


def test_every_name_gets_a_label_of_its_own():
    point = sl.equilibrium(dotted())
    linear = sl.linearize(point)
    assert linear.state_labels == ["a_b__", "a_b", "a_b_"]
    for model in (linear, sl.decompose(point).minimal, sl.truncate(point, 3).reduced):
        assert len({*model.state_labels, *model.input_labels, *model.output_labels}) == 8
        assert model["y_1", "u_1"].dcgain() == pytest.approx(0.5)


def test_a_design_on_relabelled_signals_connects_to_the_plant():
    plant = dotted()
    point = sl.equilibrium(plant)
    for model in (sl.linearize(point), sl.decompose(point).minimal, sl.truncate(point, 3).reduced):
        feedback, observer = sl.place(model, [-4, -5, -6]), sl.observer(model, [-7, -8, -9])
        loop = sl.join(plant, sl.output_feedback(feedback, observer).controller)
        poles = np.sort(np.linalg.eigvals(sl.numeric(loop, "numpy").jacobians(np.zeros(6))[0]))
        assert poles == pytest.approx([-9, -8, -7, -6, -5, -4])


def test_repeated_labels_are_refused():
    with pytest.raises(sl.ModelError, match="its own label"):
        sl.decompose(control.ss(-np.eye(2), [[1], [1]], [[1, 0]], 0, states=["a", "a"]))
