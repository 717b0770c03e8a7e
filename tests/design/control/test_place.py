"""Pole placement, and the saturation of a state feedback."""

import numpy as np
import pytest
import sympy as sp
from helpers import system
from hypothesis import given, settings
from hypothesis import strategies as st

import symloop as sl

x, u = sp.symbols("x u")
DOUBLE = system([[0, 1], [0, 0]], [0, 1], [1, 0])  # a double integrator


def test_placement_takes_repeated_poles():
    two_lags = system([[-1, 0], [1, -2]], [1, 0])
    assert sl.place(two_lags, [-4, -4]).K == pytest.approx(np.array([[5, 4]]))
    chain = system(np.eye(5, k=1), np.eye(5)[4])
    assert sl.place(chain, [-1] * 5).K[0] == pytest.approx([1, 5, 10, 10, 5])


@settings(max_examples=30)
@given(st.integers(2, 5), st.integers(1, 3), st.integers(0, 1000))
def test_placed_poles_are_those_asked_for(n, m, seed):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(n, n)), random.normal(size=(n, m))
    poles = [-1 + 1j, -1 - 1j, *[-2.0] * (n - 2)]
    assert np.poly(A - B @ sl.place(system(A, B), poles).K) == pytest.approx(
        np.poly(poles), rel=1e-6
    )


def test_placement_refuses_what_it_cannot_do():
    fixed = system([[-2, 1], [1, -2]], [1, 1])
    with pytest.raises(sl.DesignError, match="mode at -3"):
        sl.place(fixed, [-5, -6])
    assert sl.place(fixed, [-5, -3]).poles == pytest.approx([-5, -3])
    with pytest.raises(sl.DesignError, match="conjugate"):
        sl.place(DOUBLE, [-1 + 1j, -2])
    with pytest.raises(sl.DesignError, match="2 poles are needed"):
        sl.place(DOUBLE, [-1])
    with pytest.raises(sl.DesignError, match="too sensitive"):
        sl.place(system(np.diag(np.arange(1.0, 21)), np.ones(20)), -np.arange(1.0, 21))


@pytest.mark.parametrize("bounds", [(-1, 2), (-1, None), (None, 2)])
def test_a_feedback_saturates_at_the_bounds_that_there_are(bounds):
    point = sl.equilibrium(sl.Model({x: u - x}, {u: 0.5}, bounds={u: bounds}))
    law = sl.numeric(sl.place(point, [-3]).controller, "numpy")
    for reading in (-10, 0.6, 10):
        demand = 0.5 - 2 * (reading - 0.5)
        assert law.outputs([], [reading]) == pytest.approx([np.clip(demand, *bounds), demand])


def test_placement_keeps_the_fixed_mode_wherever_it_is_listed():
    plant = system([[-1, 1, 1], [0, -2, 1], [0, 0, -7]], [0, 1, 0])
    K = sl.place(plant, [-3, -7, -9]).K
    assert np.poly(plant.A - plant.B @ K) == pytest.approx(np.poly([-3, -7, -9]))
