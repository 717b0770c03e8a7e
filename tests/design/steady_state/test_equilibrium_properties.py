"""Equilibria on bounds and at far scales, and what must hold for any model."""

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy.optimize import brentq

import symloop as sl
from symloop.design.steady_state.balance import Balance

x, y, z, w, u, a, b, c = sp.symbols("x y z w u a b c")
SCALES = [1e-12, 1e-6, 1, 1e6]


def network(rates):
    bounds = dict.fromkeys(rates, (0, None))
    return sl.Model(rates, parameters={a: 1, b: 1, c: 1}, bounds=bounds)


def varied(model, start, scale, cases=4):
    """Yield the model with random rate constants, and its start made larger or smaller."""
    random = np.random.default_rng(0)
    for _ in range(cases):
        x0 = np.array(start) * scale * random.uniform(0.5, 2)
        constants = dict(zip((a, b, c), 10 ** random.uniform(-1, 1, 3)))
        yield model.with_parameters(constants).with_initial(dict(zip(model.initial, x0))), x0


ENZYME = network(
    {x: b * z - a * x * y, y: (b + c) * z - a * x * y, z: a * x * y - (b + c) * z, w: c * z}
)
DIMER = network({x: -2 * a * x**2, y: a * x**2})
TANKS = network({x: -a * sp.sqrt(x), y: a * sp.sqrt(x)})
EXTINCTION = network({x: -a * x, y: x / 90 - b * y, z: 70 * y - c * w - a * x, w: 70 * y - c * w})


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    ("model", "start", "end"),
    [
        (ENZYME, [5, 0.1, 9, 0], [0, 9.1, 0, 14]),
        (DIMER, [4, 0], [0, 2]),
        (TANKS, [3, 0], [0, 3]),
        (EXTINCTION, [2, 0.01, 2, 0], [0, 0, 0, 0]),
    ],
)
def test_a_root_on_its_bounds_keeps_its_totals(model, start, end, scale):
    for case, x0 in varied(model, start, scale):
        expected = np.array(end) * x0[0] / start[0]
        assert sl.equilibrium(case).x == approx(expected, rel=1e-10, abs=1e-12 * scale)


def test_a_fixed_state_overrules_only_its_own_total():
    model = network({x: y - x, y: x - y, z: w - 3 * z, w: 3 * z - w})
    point = sl.equilibrium(model.with_initial({x: 1, y: 2, z: 8}), fix={x: 5})
    assert point.x == approx([5, 5, 2, 6])


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_an_epidemic_spares_as_many_as_its_final_size_equation_says(scale):
    infections = a * x * y / (x + y + z)
    model = network({x: -infections, y: infections - b * y, z: b * y})
    for case, x0 in varied(model, [3, 1, 0], scale):
        ratio = case.parameters[a] / case.parameters[b]
        spared = brentq(lambda s, r: s - 0.75 * np.exp(r * (s - 1)), 0, 0.75, args=(ratio,))
        assert sl.equilibrium(case).x / x0.sum() == approx([spared, 0, 1 - spared], abs=1e-4)


def test_a_branch_ends_where_a_tank_runs_empty():
    tank = network({x: a - 0.5 - sp.sqrt(x)})
    (event,) = sl.continuation(sl.equilibrium(tank), a, (0, 2)).events
    assert (event.kind, event.point[a]) == ("bound", approx(0.5, abs=1e-3))


def test_a_branch_that_starts_on_a_fold_marks_it_once():
    point = sl.equilibrium(sl.Model({x: a - x**2}, parameters={a: 0}))
    assert [event.kind for event in sl.continuation(point, a, (-1, 1)).events] == ["fold"]


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_a_branch_at_the_ends_of_the_floats(size):
    point = sl.equilibrium(sl.Model({x: size * a - x}, parameters={a: 1}))
    branch = sl.continuation(point, a, (0.5, 2))
    assert branch[x] / size == approx(branch[a])


def test_a_model_with_nothing_to_solve_for():
    static = sl.Model({}, {u: 1}, outputs={"y": 2 * u})
    assert [point["y"] for point in sl.equilibria(static)] == [2]
    with pytest.raises(sl.DesignError, match="family"):
        sl.equilibria(static, free=[u])
    (point,) = sl.equilibria(network({x: a - x}), fix={x: 1})
    with pytest.raises(sl.DesignError, match="more values are fixed"):
        sl.sensitivities(point)


def test_a_formula_is_matched_on_each_states_own_scale():
    model = sl.Model({x: 1e15 - x, y: (y - 1) * (2 - y)}, initial={x: 1e15, y: 2})
    assert sl.equilibrium(model).closed_form["y"] == 2


def random_plant(seed, names=(x, y, z), scales=(1, 1, 1)):
    """Return a plant whose root is near one in each state, in units that are ``scales`` smaller."""
    random = np.random.default_rng(seed)
    values = [name / scale for name, scale in zip(names, scales)]
    A = random.normal(size=(3, 3)) - 1.5 * np.eye(3)
    shapes = [sp.sin, sp.tanh, lambda v: v**2, lambda v: v / (1 + v**2)]
    rates = {}
    for i, name in enumerate(names):
        curved = shapes[random.integers(4)](values[random.integers(3)] - 1)
        linear = sum(A[i, j] * (values[j] - 1) for j in range(3))
        rates[name] = scales[i] * (linear + 0.2 * curved + random.normal() * (u - 1))
    return sl.Model(rates, {u: 1.01}, initial=dict(zip(names, scales)))


@pytest.mark.parametrize("seed", range(5))
def test_the_compiled_fast_path_gives_what_the_general_path_gives(seed, monkeypatch):
    model = random_plant(seed)
    trims = [({}, ()), ({"x": 1.002}, ("u",))]
    assert Balance(model, {}, ()).polished() is not None
    quick = [sl.equilibrium(model, *trim) for trim in trims]
    monkeypatch.setattr(Balance, "polished", lambda self: None)
    for point, trim in zip(quick, trims):
        general = sl.equilibrium(model, *trim)
        assert dict(point.values) == approx(dict(general.values), rel=1e-11)
        assert (point.poles, point.stable) == (approx(general.poles), general.stable)


@pytest.mark.parametrize("seed", range(5))
def test_names_and_units_do_not_change_an_equilibrium(seed):
    scales = 10.0 ** np.random.default_rng(seed).integers(-9, 10, 3)
    names = sp.symbols("u_op z_hat x_demand")
    plain, other = random_plant(seed), random_plant(seed, names, scales)
    for start in (1, 1.3):  # by the fast path, and by the general path
        first = sl.equilibrium(plain, guess=dict.fromkeys((x, y, z), start))
        second = sl.equilibrium(other, guess=dict(zip(names, start * scales)))
        assert (second.x / scales, second.stable) == (approx(first.x, rel=1e-9), first.stable)
