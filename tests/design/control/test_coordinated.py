"""Coordinated LQ control: each method's gain and score, and the refusals."""

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import sympy as sp
from helpers import system

import symloop as sl
from symloop.studies.coordinated import BASIN, SETTLER, Q, R, design, plant


@pytest.fixture(scope="module")
def point():
    return sl.equilibrium(plant)


def test_the_equilibrium(point):
    states = [30, 3.069153, 875.2435, 20.99576, 1327.442, 1.971339, 2590.131, 1707.792, 40.96734]
    poles = [-410.068, -100.794, -32.7266, -13.5325, -13.3870, -4.19187, -4, -0.174472, -0.079679]
    assert point.x == pytest.approx(states, rel=5e-7)
    assert point.poles == pytest.approx(poles, rel=6e-6)


def test_the_table():
    scores = design(plant).scores
    table = {"no control": (-0.0797, 2.7243), "local": (-0.0170, 7.1725), "central": (-0.1762, 1)}
    table |= {"method 1": (-0.2129, 1.9654), "method 2": (-0.1481, 4.4867)}
    for method, figures in table.items():
        score = scores[method]
        assert (score.slowest_pole, score.cost_ratio) == pytest.approx(figures, abs=5e-5)
    assert 1 < scores["structured optimum"].cost_ratio < 1.00875


def test_an_unstable_design_is_not_handed_back(point):
    found = sl.coordinated_lq(point, [BASIN, SETTLER], Q, R, 0.5, relative=True)
    assert found.scores["central"].slowest_pole == pytest.approx(-0.8706, abs=5e-5)
    assert found["structured optimum"].poles.real.max() < -0.5
    with pytest.raises(sl.DesignError, match=r"does not stabilise.*\+0\.208"):
        found["method 1"]


def test_the_papers_settler_block_is_refused():
    settler = system(83.77 * np.eye(3), [[1, 2], [3, 1], [2, 2]])
    with pytest.raises(sl.DesignError, match=r"subsystem 1, the mode at 83\.77 \(mostly"):
        sl.coordinated_lq(settler, [(settler.state_labels, settler.input_labels)], 1, 1)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([BASIN, ([*SETTLER[0], "S_O"], SETTLER[1])], "overlap: the state 'S_O'"),
        ([BASIN, (SETTLER[0][1:], SETTLER[1])], "miss the state 'X_H_rec'"),
        ([BASIN, (SETTLER[0], ["Q_r"])], "miss the input 'Q_w'"),
        ([BASIN, (SETTLER[0], ["Q_r", "Qw"])], "Did you mean 'Q_w'"),
    ],
)
def test_a_bad_partition_is_named(point, parts, message):
    with pytest.raises(sl.SymloopError, match=message):
        sl.coordinated_lq(point, parts, Q, R)


def test_three_pendulums_on_springs():
    springs = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    A = np.kron(np.eye(3), [[0, 1], [3, 0]]) - np.kron(springs, [[0, 0], [1, 0]])
    B = np.kron(np.eye(3), [[0], [1]])
    parts = [([f"x[{2 * i}]", f"x[{2 * i + 1}]"], [f"u[{i}]"]) for i in range(3)]
    found = sl.coordinated_lq(system(A, B), parts, 1, 1)

    def cost(K):
        return np.trace(scipy.linalg.solve_continuous_lyapunov((A - B @ K).T, -np.eye(6) - K.T @ K))

    best, mask = found["structured optimum"].K, np.kron(np.eye(3), [1, 1])
    assert found["central"].K == pytest.approx(control.lqr(A, B, np.eye(6), np.eye(3))[0])
    assert (A - B @ found["method 2"].K)[:2, 2:] == pytest.approx(0)
    assert not (best * (1 - mask)).any()
    nudges = np.random.default_rng(0).normal(0, 0.01, (20, 3, 6)) * mask
    assert cost(best) < min(cost(best + nudge) for nudge in nudges)
    assert not found.scores["no control"].stable


def test_the_scores_with_a_degree_of_stability_are_the_discounted_costs():
    A, B = np.array([[-1, 0.5], [0.8, -2]]), np.diag([2, 0.5])
    weights, prices, degree = np.diag([1, 3]), np.diag([2, 0.5]), 0.4
    parts = [(["x[0]"], ["u[0]"]), (["x[1]"], ["u[1]"])]
    found = sl.coordinated_lq(system(A, B), parts, weights, prices, degree)
    shifted = A + degree * np.eye(2)

    def cost(K):
        load = weights + K.T @ prices @ K
        return np.trace(scipy.linalg.solve_continuous_lyapunov((shifted - B @ K).T, -load))

    central = control.lqr(shifted, B, weights, prices)[0]
    local = control.lqr(np.diag(shifted.diagonal()), B, weights, prices)[0]
    best = scipy.optimize.minimize(lambda k: cost(np.diag(k)), local.diagonal(), tol=1e-12).x
    assert found["central"].K == pytest.approx(central)
    assert found["local"].K == pytest.approx(local)
    assert found["structured optimum"].K == pytest.approx(np.diag(best), rel=1e-4)
    for method, score in found.scores.items():
        K = found[method].K
        assert score.cost_ratio == pytest.approx(cost(K) / cost(central))
        assert score.slowest_pole == pytest.approx(np.linalg.eigvals(A - B @ K).real.max())


def test_relative_weights_are_absolute_ones_over_the_squares_of_the_point(point):
    found = sl.coordinated_lq(point, [BASIN, SETTLER], 1, 1, relative=True)
    expected = sl.lqr(point, point.x**-2, point.u**-2).K
    assert found["central"].K == pytest.approx(expected, rel=1e-6)


def test_there_is_no_controller_if_no_block_diagonal_gain_is_stable():
    # The only working input reads x[0] and drives x[1]. The two last states are unstable together,
    # and x[0] shows nothing of them.
    blind = system([[-1, 0, 0], [0, -1, 3], [0, 3, -1]], [[1, 0, 0], [1, 0, 0], [0, 0, 0]])
    parts = [([f"x[{i}]"], [f"u[{i}]"]) for i in range(3)]
    found = sl.coordinated_lq(blind, parts, 1, 1)
    assert found.scores["central"].stable
    assert not found.checks[0].passed
    with pytest.raises(sl.DesignError, match="no block-diagonal gain"):
        _ = found.controller


def test_a_relative_weight_on_an_output_is_in_its_own_units():
    x, u = sp.symbols("x u")
    point = sl.equilibrium(sl.Model({x: 3 * u - x}, {u: 2}, outputs={"y": 5 * x}))
    found = sl.coordinated_lq(point, [([x], [u])], {"y": 1}, 1, relative=True)
    assert found["central"].K == pytest.approx(control.lqr(-1, 3, 5**2, 1 / 2**2)[0])
