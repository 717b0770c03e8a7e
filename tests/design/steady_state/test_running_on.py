"""States that feed nothing may run on while the others rest."""

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import symloop as sl
from symloop.design.steady_state.operating_point import refuse_running, without_unread
from symloop.design.steady_state.unread import unread_states

a, w, h, m, y, u, q, k, g, S, X = sp.symbols("a w h m y u q k g S X")
FAN = {a: w, w: k * u - w**2}
TANK = {m: q, h: q - k * y, y: u - y}  # a meter on the inflow, and the level


def fan(outputs=(w,)):
    return sl.Model(
        FAN,
        inputs={u: 3},
        parameters={k: 3},
        outputs=outputs,
        initial={a: 5, w: 1},
        bounds={w: (0, None)},
    )


def tank(**more):
    return sl.Model(
        TANK, inputs={q: 1, u: 1}, parameters={k: 2}, outputs=[y], initial={h: 4}, **more
    )


@pytest.mark.parametrize(
    ("rates", "more", "unread"),
    [
        ({a: w, w: y, y: -y}, {}, ("a", "w")),
        ({a: w, w: -a, y: -y}, {}, ()),
        ({a: w - a, w: y, y: -y}, {}, ()),
        ({a: y, y: g - y}, {"definitions": {g: h, h: a}}, ()),
        ({a: g, y: -y}, {"definitions": {g: a}}, ()),
        ({a: y, y: -y}, {"definitions": {g: a}}, ("a",)),
        ({a: y, w: y, y: -y}, {"definitions": {g: a}, "outputs": {"z": 2 * g}}, ("w",)),
        ({a: y, y: -y}, {"outputs": None}, ()),
    ],
)
def test_the_structure_says_which_states_are_unread(rates, more, unread):
    options = {"outputs": [y], **more}
    assert unread_states(sl.Model(rates, **options).internal.equations) == unread


@pytest.mark.parametrize(
    ("asked", "angle", "speed", "drive"),
    [
        ({}, 5, 3, 3),
        ({"guess": {a: -1}}, -1, 3, 3),
        ({"fix": {w: 6, a: 2}, "free": [u]}, 2, 6, 12),
    ],
)
def test_an_angle_keeps_its_value_and_is_named(asked, angle, speed, drive):
    point = sl.equilibrium(fan(), **asked)
    assert (point[a], point[w], point[u]) == (angle, approx(speed), approx(drive))
    assert dict(point.running_on) == {"a": approx(speed)}
    assert f"Running on: a at a rate of {speed}" in repr(point)
    assert point.stable and point.poles == approx([-2 * speed, 0])
    assert sl.linearize(point).A == approx(np.array([[0, 1], [0, -2 * speed]]))


def test_a_state_that_is_an_output_must_rest():
    with pytest.raises(sl.DesignError, match=r"rate of a at 3\..*outputs=\[\.\.\.\] without a"):
        sl.equilibrium(fan(outputs=None))


def test_a_meter_of_a_meter_runs_on_too():
    model = sl.Model({a: w, w: y, y: 2 - y}, outputs=[y], initial={w: 7})
    assert dict(sl.equilibrium(model).running_on) == approx({"a": 7, "w": 2})


def test_a_rate_that_is_not_finite_is_refused():
    with pytest.raises(sl.DesignError, match="rate of a is inf"):
        sl.equilibrium(sl.Model({a: 1 / y, y: -y}, outputs=[y]))


@pytest.mark.parametrize("fix", [{}, {h: 4}])
def test_a_free_input_balances_the_level_and_not_the_meter(fix):
    point = sl.equilibrium(tank(), fix, [q])
    assert (point[h], point[q], point.stable) == (4, approx(2), True)
    assert dict(point.running_on) == approx({"m": 2})
    assert sl.sensitivities(point).equilibrium["k"]["q"] == approx(1)
    assert [other[q] for other in sl.equilibria(tank(), fix, [q])] == approx([2])


def test_a_free_input_that_cannot_balance_the_level_says_why():
    with pytest.raises(sl.DesignError, match="bounds of q"):
        sl.equilibrium(tank(bounds={q: (0.5, 1.5)}), free=[q])
    with pytest.raises(sl.DesignError, match="family"):
        sl.equilibrium(fan(), {w: 2}, [u, k])


def test_what_can_rest_does_so_and_takes_up_its_total():
    point = sl.equilibrium(sl.Model({y: -2 * y, m: 2 * y}, outputs=[y], initial={y: 3}))
    assert (point.x, point.stable, dict(point.running_on)) == (approx([0, 3]), True, {})


@pytest.mark.parametrize(("sign", "stable"), [(-1, True), (1, False)])
def test_only_the_pole_of_an_unread_state_is_excused(sign, stable):
    rates = {a: sp.sin(y), y: sign * y}
    assert sl.equilibrium(sl.Model(rates, outputs=[y])).stable == stable
    assert not sl.equilibrium(sl.Model(rates)).stable


def test_a_working_reactor_is_not_washed_out_to_stop_its_meter():
    growth = 2 * S / (1 + S)
    rates = {S: 10 - S - growth * X, X: (growth - 1) * X, m: X}
    bounds = {S: (0, None), X: (0, None)}
    model = sl.Model(rates, outputs=[S], initial={S: 5, X: 1}, bounds=bounds)
    working, washout = sl.equilibria(model)
    assert (working.x, washout.x) == (approx([1, 9, 0]), approx([10, 0, 0]))
    assert sl.equilibrium(working.model).x == approx(working.x)
    point = sl.equilibrium(model)
    assert point.x == approx(working.x) and point.running_on[m] == approx(9)


def test_branches_derivatives_and_formulas_hold_the_running_state():
    point = sl.equilibrium(fan())
    branch = sl.continuation(point, k, (1, 12))
    assert (branch[a] == 5).all() and branch.stable.all() and not branch.events
    assert branch[w] == approx(np.sqrt(3 * branch[k]))
    assert [p.running_on[a] for p in branch.points] == approx(branch[w])
    assert sl.sensitivities(point).equilibrium["k"].to_dict() == approx({"a": 0, "w": 0.5})
    assert dict(point.closed_form) == {"w": sp.sqrt(k * u)}


def test_a_design_is_regenerated_while_a_state_runs_on():
    def design(plant):
        return sl.pi(sl.equilibrium(plant, {w: 3}, [u]), gains=(1, 1))

    study = sl.Study(fan(), design, sl.Scenario("", 1))
    for value in (3.05, 30):
        point = study.regenerate({k: value}).point
        assert (point[u], point[a], point.running_on[a]) == approx((9 / value, 5, 3))


def test_a_design_can_leave_out_a_running_state_or_refuse_to_read_it():
    point = sl.equilibrium(fan())
    lag = sl.first_order(without_unread(point))
    assert (lag.gain, lag.time_constant) == approx((0.5, 1 / 6))
    with pytest.raises(sl.DesignError, match="'a' only sums its rate"):
        without_unread(point.using(outputs=[a]))
    refuse_running(point, "pi", point.outputs)
    with pytest.raises(sl.DesignError, match="'a' runs on here, at a rate of 3"):
        refuse_running(point, "lqr", point.model.initial)


def test_designs_at_a_point_that_runs_on():
    angle, speed, volts = sp.symbols("angle speed volts")
    motor = sl.Model({angle: speed, speed: 3 * volts - 2 * speed}, {volts: 1}, outputs=[speed])
    point = sl.equilibrium(motor)
    design = sl.pi(point)
    assert (design.model.gain, design.model.time_constant) == pytest.approx((1.5, 0.5))
    study = sl.Study(
        motor,
        lambda plant: sl.pi(sl.equilibrium(plant)),
        sl.Scenario("faster", 10, signals={"speed_setpoint": 2}),
        [sl.Requirement("phase_margin", at_least=89)],
    )
    assert study.run(against=study.run()).comparison.checks[-1].passed
    for refused in (lambda: sl.lqr(point, 1, 1), lambda: sl.place(point, [-1, -2])):
        with pytest.raises(sl.DesignError, match="'angle' runs on here"):
            refused()


@pytest.mark.parametrize("guess", [2.5, 4])
def test_an_angle_does_not_move_the_speed_to_another_root(guess):
    model = sl.Model({w: -w * (w - 1) * (w - 3), a: w}, outputs=[w], initial={w: guess})
    assert sl.equilibrium(model).x == approx([3, 0])


def test_a_totaliser_does_not_change_a_multi_model_design():
    def gains(more):
        tank = sl.Model({w: u - sp.sqrt(w), **more}, {u: 2}, outputs=[w], initial={w: 4})
        return sl.multi_model_pi(sl.equilibrium(tank), regions=[1, 2, 3]).gains["PI"].values

    assert gains({m: sp.sqrt(w)}) == approx(gains({}))
