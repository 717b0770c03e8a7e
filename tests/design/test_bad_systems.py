"""Degenerate and bad input gets an answer or one of our errors, never another library's."""

import contextlib
from itertools import product

import control
import numpy as np
import pytest
import sympy as sp

import symloop as sl

x, y, u, v = sp.symbols("x y u v")
A, B, C = np.array([[-1, 0.5], [1, -2]]), np.array([[1, 0], [0.3, 1]]), np.array([[0, 1.0]])
SIZES = (0, 1e-320, 1e-200, 1, 1e200, 8e307)
BAD = (None, "a", [], [1, [2]], np.nan, -1, 1e308, [10**400] * 2, 1j, np.ones((2, 2, 2)), {1: 2}, x)


def attempt(function, *arguments, **keywords):
    """Call the function and show its result. Only another library's error fails the test."""
    with contextlib.suppress(sl.SymloopError):
        repr(function(*arguments, **keywords))


def design_in_every_way(plant):
    attempt(sl.decompose, plant)
    attempt(sl.truncate, plant)
    attempt(sl.first_order, plant)
    attempt(sl.certified_control, plant)
    attempt(sl.coordinated_lq, plant, [("x[0]", "u[0]"), ("x[1]", "u[1]")], 1, 1)
    for poles in ([], [-3], [-3, -4]):
        attempt(sl.place, plant, poles)
        attempt(sl.invariant_feedback, plant, poles)


def test_systems_that_lack_a_part(quiet):
    design_in_every_way(control.ss([], [], [], [[2.0]]))
    design_in_every_way(sl.equilibrium(sl.Model({x: -x})))
    design_in_every_way(sl.equilibrium(sl.Model({x: u - x}, {u: 0}, outputs=[])))


def test_huge_and_tiny_numbers(quiet, capfd):
    times = np.arange(12.0)
    for a, b in product(SIZES, SIZES):
        design_in_every_way(control.ss(a * A, b * B, C, 0))
        for discrete in (False, True):
            attempt(sl.riccati, a * A, B, np.eye(2), b * np.eye(2), discrete=discrete)
    for a, b in product(SIZES[:-1], SIZES[:-1]):
        attempt(sl.fit_first_order, times, a * (times > 3), b * (times > 4))
    assert "illegal value" not in "".join(capfd.readouterr())  # LAPACK's complaint


def test_arguments_of_the_wrong_kind(quiet):
    bounds = {u: (-1, 1), v: (-1, 1)}
    plant = sl.Model({x: u - x, y: x + v - 2 * y}, {u: 0, v: 0}, outputs=[y], bounds=bounds)
    point, times = sl.equilibrium(plant), np.arange(12.0)
    feedback = sl.invariant_feedback(point, [-3, -4])
    calls = {
        sl.decompose: {"system": point, "tolerance": None},
        sl.truncate: {"system": point, "order": None, "tolerance": 1e-4},
        sl.place: {"system": point, "poles": [-3, -4]},
        sl.riccati: {"A": A, "B": B, "Q": np.eye(2), "R": np.eye(2), "discrete": False},
        sl.fit_first_order: {"times": times, "inputs": times > 3, "outputs": times > 4},
        sl.invariant_feedback: {"system": point, "H": [-3, -4], "move": None},
        sl.certify: {"feedback": feedback, "observer": sl.reduced_observer(point), "error_box": 0},
        sl.coordinated_lq: {"system": point, "subsystems": [(x, u), (y, v)], "Q": 1, "R": 1}
        | {"relative": False},
    }
    for function, keywords in calls.items():
        for name, bad in product(keywords, BAD):
            attempt(function, **keywords | {name: bad})


def test_an_overflow_is_named():
    with pytest.raises(sl.DesignError, match="floating point"):
        sl.invariant_feedback(control.ss(A, 1e200 * B, C, 0), [-3, -4])
