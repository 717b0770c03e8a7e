"""A model with dt is judged by its samples, x + dt * rate."""

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import symloop as sl

x, y, r, a, b, c, d = sp.symbols("x y r a b c d")
LOGISTIC = sl.Model({x: r * x * (1 - x) - x}, parameters={r: 2}, initial={x: 0.2}, dt=1)


@pytest.mark.parametrize("dt", [0.1, 1, 3])
def test_the_poles_are_those_of_one_sample(dt):
    rates = {x: a * x + b * y, y: c * x + d * y}
    model = sl.Model(rates, parameters=dict.fromkeys((a, b, c, d), 0), dt=dt)
    for A in np.random.default_rng(0).normal(size=(15, 2, 2)) - np.eye(2):
        point = sl.equilibrium(model.with_parameters(dict(zip((a, b, c, d), A.ravel()))))
        poles = np.linalg.eigvals(np.eye(2) + dt * A)
        assert np.sort_complex(point.poles) == approx(np.sort_complex(poles))
        assert np.abs(point.poles) == approx(np.sort(np.abs(poles)))
        assert point.stable == (np.abs(poles).max() < 1)


@pytest.mark.parametrize(
    ("damping", "dt", "stable"),
    [(1, 1e-20, True), (-1, 1e-20, False), (2e-9, 1e-9, True), (0.5e-9, 1e-9, False)],
)
def test_a_tiny_sample_time_is_not_lost_against_one(damping, dt, stable):
    spring = sl.Model({x: y, y: -x - c * y}, parameters={c: damping}, dt=dt)
    assert sl.equilibrium(spring).stable == stable


def test_the_text_names_the_plane_and_shows_a_pole_near_one():
    text = repr(sl.equilibrium(sl.Model({x: -2 * x}, dt=1e-9)))
    assert "Poles in the z-plane (dt = 1e-09), slowest first: 1-2e-09" in text


def test_the_unit_circle_and_an_infinite_slope_are_not_stable():
    assert not sl.equilibrium(sl.Model({x: -2 * x}, dt=1)).stable
    assert not sl.equilibrium(sl.Model({x: -sp.sqrt(x)}, bounds={x: (0, None)}, dt=0.1)).stable


def test_joined_models_are_discrete_too():
    plant = sl.Model({x: y}, {y: 0}, dt=1)
    gain = sl.Model({}, {x: 0}, outputs={"y": -2.5 * x}, dt=1)
    point = sl.equilibrium(sl.join(plant, gain))
    assert (point.poles, point.stable) == (approx([-1.5]), False)


def test_roots_that_are_overshot_come_last():
    model = sl.Model({x: -x * (x - 2) * (x - 3)}, dt=0.5)  # the poles are -2, 2 and -0.5
    found = sl.equilibria(model)
    assert [(p[x], p.stable) for p in found] == [(approx(3), True), (0, False), (approx(2), False)]


def test_a_population_that_cycles_is_not_given_as_extinct():
    point = sl.equilibrium(LOGISTIC.with_parameters({r: 3.4}))
    assert (point[x], point.stable) == (approx(1 - 1 / 3.4), False)


def test_the_bifurcations_of_maps():
    events = sl.continuation(sl.equilibrium(LOGISTIC), r, (0.5, 3.5)).events
    assert [(e.kind, e.point[r]) for e in events] == [
        ("exchange of stability", approx(1)),
        ("period doubling", approx(3)),
    ]
    rates = {x: r * x * (1 - y) - x, y: x - y}
    delayed = sl.Model(rates, parameters={r: 1.5}, initial={x: 0.3, y: 0.3}, dt=1)
    branch = sl.continuation(sl.equilibrium(delayed), r, (1.2, 2.5))
    assert [(e.kind, e.point[r]) for e in branch.events] == [("Neimark-Sacker", approx(2))]
    assert (branch.stable == (branch[r] < 2))[np.abs(branch[r] - 2) > 1e-6].all()


def test_sensitivities_are_those_of_the_z_plane():
    found = sl.sensitivities(sl.equilibrium(sl.Model({x: 1 - r * x}, parameters={r: 2}, dt=0.1)))
    assert found.poles["r"].to_dict() == approx({"0.8": -0.1})
    assert found.equilibrium["r"]["x"] == approx(-0.25)
