"""Declaring, joining and expanding models, and checking their units."""

import numpy as np
import pytest
import sympy as sp
from sympy.physics.mechanics import dynamicsymbols

import symloop as sl

x, y, u, k, t = sp.symbols("x y u k t")


def test_jacobians_are_in_the_users_symbols():
    S = sp.Symbol("S", positive=True)
    rate = sp.Symbol("rate")
    model = sl.Model(
        {S: u - rate}, {u: 1}, {k: 2}, {"y": S**2}, definitions={rate: k * S / (1 + S)}
    )
    A, B, C, D = model.jacobians()
    assert sp.simplify(A[0] + k / (1 + S) ** 2) == 0
    assert (B[0], C[0], D[0]) == (1, 2 * S, 0)


def test_symbolic_slopes_are_real_and_have_no_dirac_delta():
    A = sl.Model({x: x * sp.Abs(x) + (x - 1) * sp.Heaviside(x - 1)}).jacobians()[0]
    assert (A[0].subs(x, -3), A[0].subs(x, 2)) == (6, 5)


def test_functions_of_time_are_variables():
    q, F = dynamicsymbols("q F")
    model = sl.Model({q: q.diff(), q.diff(): F - sp.sin(q)}, {F: 0})
    assert list(model.states) == ["q", "q_dot"]
    assert model.jacobians()[0] == sp.Matrix([[0, 1], [-sp.cos(q), 0]])


def test_a_matrix_parameter_is_set_as_a_whole():
    K = sp.MatrixSymbol("K", 1, 2)
    model = sl.Model({x: K[0, 0] * x + K[0, 1]}, parameters={K: [[1, 2]]})
    assert sl.numeric(model.with_parameters({"K": [[3, 4]]})).rhs([10]) == [34]
    with pytest.raises(sl.ModelError, match="shape"):
        model.with_parameters({"K": [[1]]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"states": {x: -k * x}}, "'k', in the equation of 'x'"),
        ({"states": {x: sp.Symbol("mu_mx")}, "parameters": {"mu_max": 1}}, "Did you mean 'mu_max'"),
        ({"states": {x: t}}, "time=t"),
        ({"states": {x: "x + 1"}}, "sympy expression"),
        ({"states": {x: -x}, "inputs": {x: 1}}, "declared twice"),
        ({"states": {x: 1, sp.Symbol("x", positive=True): 2}}, "both named 'x'"),
        ({"states": {x: k}, "parameters": {k: "one"}}, "finite number"),
        ({"states": {x: k}, "parameters": {k: np.nan}}, "finite number"),
        ({"states": {x: u}, "inputs": {u: 2}, "bounds": {u: (0, 1)}}, "outside its bounds"),
        ({"states": {x: -x}, "bounds": {x: (1, 0)}}, "must rise"),
        ({"states": {x: -x}, "outputs": {"x": 2 * x}}, "name of its own"),
        ({"states": [x]}, "dict by name"),
    ],
)
def test_a_bad_model_is_refused_by_name(arguments, message):
    with pytest.raises(sl.ModelError, match=message):
        sl.Model(**arguments)


def test_join_connects_by_name():
    source = sl.Model({x: -x}, outputs={"u": 2 * x})
    joined = sl.join(source, sl.Model({y: u - k * y}, {u: 0}, {k: 3}))
    assert not joined.inputs
    assert joined.jacobians()[0] == sp.Matrix([[-1, 0], [2, -k]])


def test_an_algebraic_loop_is_named():
    one = sl.Model({}, inputs={u: 0}, outputs={y: 2 * u})
    other = sl.Model({}, inputs={y: 0}, outputs={u: y + 1})
    with pytest.raises(sl.ModelError, match=r"algebraic loop: (y -> u -> y|u -> y -> u)"):
        sl.join(one, other)


def test_join_refuses_to_choose_between_two_values():
    with pytest.raises(sl.ModelError, match="'k' is 1 in one model and 2"):
        sl.join(sl.Model({x: k}, parameters={k: 1}), sl.Model({y: k}, parameters={k: 2}))


def test_join_refuses_units_that_differ_by_an_offset():
    with pytest.raises(sl.ModelError, match="degC in one model and in K"):
        sl.join(sl.Model({x: 0}, units={x: "degC"}), sl.Model({y: x}, {x: 0}, units={x: "K"}))


def test_a_controller_keeps_its_own_parameters():
    plant = sl.Model({x: u - k * x}, {u: 0}, {k: 1}, initial={x: 1})
    controller = sl.Model({}, inputs={x: 0}, parameters={k: 2}, outputs={u: -k * x})
    assert sl.simulate(plant, controller, t=1)["x"][-1] == pytest.approx(np.exp(-3), rel=1e-5)


def test_a_controller_that_is_not_connected_is_noticed():
    plant = sl.Model({"level": u}, {u: 0})
    with pytest.raises(sl.ModelError, match="not connected"):
        sl.simulate(plant, sl.Model({}, {y: 0}, outputs={"v": y}), t=1)
    with pytest.warns(sl.SymloopWarning, match="'levl' is connected to nothing.*'level'"):
        sl.simulate(plant, sl.Model({}, {"levl": 0}, outputs={u: sp.Symbol("levl")}), t=1)


@pytest.mark.parametrize("order", range(5))
def test_taylor_agrees_with_series(order):
    f = sp.exp(x) / (1 + x)
    found = sl.taylor(f, {x: 1}, order)
    assert sp.expand(found.polynomial - f.series(x, 1, order + 1).removeO()) == 0
    assert sp.simplify(found.polynomial + found.remainder - f) == 0
    values = [found.lagrange.subs({x: 1.2, found.theta: s}) for s in np.linspace(0, 1, 11)]
    assert min(values) <= found.remainder.subs(x, 1.2) <= max(values)


def test_taylor_in_two_variables():
    assert sp.expand(sl.taylor(sp.exp(x) * sp.cos(y), {x: 0, y: 0}, 2).polynomial) == (
        1 + x + x**2 / 2 - y**2 / 2
    )
    with pytest.raises(sl.ModelError, match="not finite"):
        sl.taylor(sp.sqrt(x), {x: 0})
    with pytest.raises(sl.ModelError, match="kink"):
        sl.taylor(abs(x), {x: 0})


def test_equations_show_as_mathematics():
    latex = sl.plants.chemostat()._repr_latex_()
    assert r"\frac{d X}{dt}" in latex
    assert r"\mu_{\mathrm{max}}" in latex


V, Q, c = sp.symbols("V Q c")
TANK = {"states": {c: -Q / V * c}, "parameters": {Q: 1, V: 1}}


def test_the_unit_of_time_follows_from_the_equations():
    assert sl.Model(**TANK, units={c: "mg/l", Q: "m³/h", V: "m3"}).time_unit == "h"


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ({c: "mg/L", Q: "m^3/d", V: "m^2", "t": "d"}, r"'c'.*\[length\]"),
        ({c: "mg/L", Q: "m^3/h", V: "m^3", "t": "d"}, "factor of 24"),
        ({c: "furlongs per blah"}, "not a unit"),
        ({c: "m**9**9**9"}, "not a unit"),
    ],
)
def test_wrong_units_are_refused(units, message):
    with pytest.raises(sl.ModelError, match=message):
        sl.Model(**TANK, units=units)


def test_sums_and_exponents_are_checked():
    units = {c: "mg/L", V: "m^3"}
    with pytest.raises(sl.ModelError, match="does not go with"):
        sl.Model({c: c + V}, parameters={V: 1}, units=units)
    with pytest.raises(sl.ModelError, match="pure number"):
        sl.Model({c: sp.exp(V)}, parameters={V: 1}, units=units)


@pytest.mark.parametrize("name", ["nitrogen", "oxygen", "chemostat", "coordinated", "bsm1"])
def test_every_shipped_plant_has_units(name):
    plant = getattr(sl.plants, name)()
    assert {*plant.states, *plant.inputs, *plant.parameters} <= set(plant.units)
    assert plant.time_unit == "d"


def test_celsius_minus_kelvin_gives_a_warning():
    T, air = sp.symbols("T air")
    with pytest.warns(sl.SymloopWarning, match="zeros differ"):
        sl.Model({T: k * (air - T)}, {air: 20}, {k: 1}, units={T: "K", air: "degC"})


def test_units_of_time_are_compared_past_a_model_that_has_none():
    hours = sl.Model({y: -y}, units={"t": "h"}, time="t")
    days = sl.Model({u: -u}, units={"t": "d"}, time="s")
    with pytest.raises(sl.ModelError, match="time is in h in one model and in d"):
        sl.join(sl.Model({x: -x}), hours, days)


def test_a_sawtooth_has_no_expansion_at_its_jump():
    with pytest.raises(sl.ModelError, match="kink or a jump"):
        sl.taylor(sp.frac(x), {x: 1})


def test_values_may_come_as_a_pandas_series():
    import pandas as pd

    assert sl.Model({x: -k * x}, parameters=pd.Series({"k": 2.0})).parameters == {"k": 2.0}
