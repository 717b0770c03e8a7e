"""The QP solver, in NumPy and in C of both precisions, against daqp and Clarabel."""

from functools import partial

import numpy as np
import pytest
from helpers import by_clarabel, by_daqp, routine_in_c

from symloop.codegen.routines.algorithms.active_set import (
    INFEASIBLE,
    NO_LIMIT,
    SOLVED,
    STOPPED,
    least_distance,
)

ROWS, COLUMNS, CAP = 24, 8, 200


def workspace():
    square = (COLUMNS, COLUMNS)
    return (
        np.zeros(COLUMNS),
        np.zeros(square),
        np.zeros(square),
        np.zeros(COLUMNS),
        np.zeros(3, int),
    )


@pytest.fixture(scope="module", params=["numpy", "double", "float"])
def solver(request, tmp_path_factory):
    """A function that gives the solution and the status, and the accuracy that it must have."""
    function = partial(least_distance, most_iterations=CAP)
    if request.param != "numpy":
        like = (np.zeros((ROWS, COLUMNS)), np.zeros(ROWS), np.zeros(ROWS), *workspace())
        folder = tmp_path_factory.mktemp("qp")
        function = routine_in_c(folder, least_distance, like, request.param, most_iterations=CAP)

    def solve(G, low, high):
        v, *rest = workspace()
        return v, function(G.copy(), low.copy(), high.copy(), v, *rest)

    return solve, 3e-4 if request.param == "float" else 1e-9


def feasible(random, kind):
    G, inside = random.normal(size=(ROWS, COLUMNS)), 3 * random.normal(size=COLUMNS)
    below, above = random.exponential(size=(2, ROWS))
    if kind == "scaled":
        G *= 10 ** random.uniform(-4, 4, (ROWS, 1))
        below, above = np.array([below, above]) * np.abs(G).max(axis=1)
    elif kind == "stiff":  # as from a Hessian whose condition number is 1e6
        G *= np.geomspace(1, 1e-3, COLUMNS)
        inside /= np.geomspace(1, 1e-3, COLUMNS)
    elif kind == "repeated":
        G[8:16], G[16:20] = 2 * G[:8], G[:4] + G[4:8]
        below[8:16], below[16:20] = 2 * below[:8], below[:4] + below[4:8]
    elif kind == "one corner":  # all limits pass through one point, and some are equations
        G, inside = np.round(2 * G), np.round(inside)
        G[G @ inside < 0] *= -1
        below[:], above[:2] = 0, 0
    low, high = G @ inside - below, G @ inside + above
    high[-4:] = NO_LIMIT
    return G, low, high


@pytest.mark.parametrize("kind", ["plain", "scaled", "stiff", "repeated", "one corner"])
def test_random_problems_agree_with_daqp(solver, kind):
    (solve, accuracy), random = solver, np.random.default_rng(1)
    if kind == "stiff":  # the data's own rounding is magnified by G's condition number
        accuracy *= 10
    for _ in range(100):
        G, low, high = feasible(random, kind)
        v, status = solve(G, low, high)
        right = by_daqp(np.eye(COLUMNS), np.zeros(COLUMNS), G, low, high)
        assert status == SOLVED
        assert np.linalg.norm(v - right) <= accuracy * np.linalg.norm(right)


def test_clarabel_agrees_on_which_are_infeasible(solver):
    (solve, accuracy), random = solver, np.random.default_rng(2)
    verdicts = []
    for _ in range(100):
        G, low = random.normal(size=(ROWS, COLUMNS)), random.normal(-0.6, 1, ROWS)
        high = np.full(ROWS, NO_LIMIT)
        v, status = solve(G, low, high)
        right = by_clarabel(np.eye(COLUMNS), np.zeros(COLUMNS), G, low, high)
        assert status == (INFEASIBLE if right is None else SOLVED)
        if right is not None:
            assert np.linalg.norm(v - right) <= max(accuracy, 1e-6) * np.linalg.norm(right)
        verdicts.append(status)
    assert 20 < verdicts.count(INFEASIBLE) < 80


def test_the_cap_stops_it():
    G, low, high = feasible(np.random.default_rng(0), "plain")
    *arrays, counts = workspace()
    assert least_distance(G, low, high, *arrays, counts, most_iterations=3) == STOPPED
    assert counts[1] == 3
