"""What a design cannot do is refused, or warned of, with the cause."""

import control
import numpy as np
import pytest
import sympy as sp
from helpers import system

import symloop as sl

x, y, u, k = sp.symbols("x y u k")
LAG = sl.Model({x: u - k * x}, {u: 1}, {k: 1}, initial={x: 1})
PAIR = system([[-1, 1], [0, -2]], [0, 1], [1, 0])
SAMPLED = PAIR.sample(0.1)
DIRECT = control.ss(-1, 1, 1, 2)
SPRING = system([[0, 1, 0], [-4, -1, 0], [1, 0, -3]], [[0, 1], [1, 0], [0, 1]])


def lag(rate=1):
    return sl.equilibrium(LAG.with_parameters({k: rate}))


REFUSALS = {
    "must be whole, not 2.5": lambda: sl.multi_model_pi(lag(), regions=2.5, span=(0, 2)),
    "number of regions must be a finite": lambda: sl.multi_model_pi(
        lag(), regions="a", span=(0, 2)
    ),
    "widths must be a list": lambda: sl.multi_model_pi(lag(), regions=[1, 2], widths=1),
    "is a FirstOrder, not a tuple": lambda: sl.pi(lag(), model=(1, 1)),
    "unknown must be a scalar": lambda: sl.gmc(lag(), unknown=None, g_1=1, g_2=1, tau=1),
    "negative; 2 may be meant": lambda: sl.lqr(PAIR, 1, 1, -2),
    "negative; 3 may be meant": lambda: sl.kalman(PAIR, 1, 1, -3),
    "needs as many inputs": lambda: sl.lqr(PAIR, 1, 1, integral={"x[0]": 1, "x[1]": 1}),
    "depends directly on an input": lambda: sl.lqr(DIRECT, {"y[0]": 1}, 1),
    "R must be positive definite, but its value": lambda: sl.lqr(SPRING, 1, [1, 0]),
    "R must be positive definite, but its terms": lambda: sl.lqr(SPRING, 1, [[1, 2], [2, 4]]),
    "real numbers": lambda: sl.lqr(PAIR, [1, 1j], 1),
    "not finite": lambda: sl.lqr(PAIR, [1, np.nan], 1),
    "has no inputs": lambda: sl.lqr(lag().using(inputs=[]), 1, []),
    "sampled at 0.1, not at dt = 0.2": lambda: sl.lqr(SAMPLED, 1, 1, dt=0.2),
    "no sample time": lambda: sl.lqr(system(0.5, 1, dt=True), 1, 1),
    "invariant_feedback needs a continuous": lambda: sl.invariant_feedback(SAMPLED, [-3]),
    "reduced_observer needs a continuous": lambda: sl.reduced_observer(SAMPLED, [-3]),
    "finite numbers": lambda: sl.place(PAIR, [-1, np.inf]),
    "without its conjugate. A real": lambda: sl.place(PAIR, [-1 + 1j, -1 - 2j]),
    "from 1 to 1 inputs": lambda: sl.invariant_feedback(system(-1, [[1, 2]]), [-2, -3]),
    "states, inputs and outputs": lambda: sl.truncate(lag().using(inputs=[])),
    "whole number from 1 to 2": lambda: sl.truncate(PAIR, 3),
    "2 unstable modes": lambda: sl.truncate(system(np.diag([1, 2, -1]), np.ones(3)), 1),
    "linearize takes an operating point": lambda: sl.linearize(LAG),
    "needs a Model": lambda: sl.equilibrium(PAIR.A),
    "both fixed and free": lambda: sl.equilibrium(LAG, {u: 2}, [u]),
    "takes a Model or an operating point": lambda: sl.decompose_exactly(PAIR.A),
    "starts at an operating point": lambda: sl.continuation(LAG, u, (0, 2)),
    "must hold u = 1": lambda: sl.continuation(lag(), u, (2, 3)),
    "a span is": lambda: sl.continuation(lag(), u, (0, 1, 2)),
    "sets inputs of the plant": lambda: sl.margins(LAG, sl.Model({}, {x: 0}, outputs={k: x})),
    "take an operating point": lambda: sl.sensitivities(sl.lqr(PAIR, 1, 1)),
    "a continuous lqr": lambda: sl.sensitivities(sl.lqr(lag(), 1, 1, dt=0.1)),
    "a model with states": lambda: sl.sensitivities(
        sl.equilibrium(sl.Model({}, {u: 1}, {k: 2}, {y: k * u}))
    ),
    "needs an operating point": lambda: sl.pi(PAIR.A),
    "name the input": lambda: sl.pi(lag().using(inputs=[])),
    "give either gains": lambda: sl.pi(lag(), gains=(1, 1), closed_loop_time=2),
    "or a model": lambda: sl.pi(lag(), gains=(1, 1), model=sl.FirstOrder(1, 1)),
    "needs a gain": lambda: sl.FirstOrder(0, 1),
    "dead time of zero or more": lambda: sl.FirstOrder(1, 1, -0.5),
    "needs a stable plant": lambda: sl.first_order(lag(-1)),
    "step cannot be zero": lambda: sl.first_order(lag(), step=0),
    "six or more samples": lambda: sl.fit_first_order(range(5), [0, 1, 1, 1, 1], range(5)),
    "at rising times": lambda: sl.fit_first_order([0, 1, 2, 4, 3, 5], [0, 1, 1, 1, 1, 1], range(6)),
    "four or more samples after": lambda: sl.fit_first_order(range(8), [0] * 6 + [1, 1], range(8)),
    "does not respond": lambda: sl.fit_first_order(range(8), [0, 0] + [1] * 6, [3] * 8),
    "has no bounds": lambda: sl.multi_model_pi(lag()),
    "needs a stable equilibrium": lambda: sl.multi_model_pi(lag(-1), regions=[1, 2]),
    "all different": lambda: sl.multi_model_pi(lag(), regions=[1, 2, 2]),
    "2 regions, but 1 widths": lambda: sl.multi_model_pi(lag(), regions=[1, 2], widths=[1]),
    "as a pair": lambda: sl.coordinated_lq(PAIR, [(["x[0]", "x[1]"],)], 1, 1),
    "subsystem 2 has no input": lambda: sl.coordinated_lq(
        PAIR, [(["x[0]"], ["u[0]"]), (["x[1]"], [])], 1, 1
    ),
    "cannot be relative": lambda: sl.coordinated_lq(
        PAIR, [(["x[0]", "x[1]"], ["u[0]"])], 1, 1, relative=True
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_names_its_cause(message):
    with pytest.raises(sl.SymloopError, match=message):
        REFUSALS[message]()


def test_an_unstable_pole_is_warned_of_in_a_feedback_and_refused_in_an_observer():
    with pytest.warns(sl.SymloopWarning, match="unstable"):
        assert sl.place(PAIR, [-1, 2]).poles == pytest.approx([-1, 2])
    with pytest.warns(sl.SymloopWarning, match="unstable"):
        sl.place(SAMPLED, [0.5, -1.1])
    with (
        pytest.warns(sl.SymloopWarning, match="unstable"),
        pytest.raises(sl.DesignError, match="slowest pole is 2"),
    ):
        sl.observer(PAIR, [-1, 2])


def test_an_input_whose_effect_dies_away_has_no_first_order_model():
    point = sl.equilibrium(sl.Model({x: u - x}, {u: 1}, outputs={y: u - x}))
    with pytest.raises(sl.DesignError, match="no lasting effect"):
        sl.first_order(point)


def test_a_conserved_quantity_leaves_no_single_sensitivity():
    model = sl.Model({x: y - k * x, y: k * x - y}, parameters={k: 2}, initial={x: 1})
    with pytest.raises(sl.DesignError, match="one of a family"):
        sl.sensitivities(sl.equilibrium(model))


def test_a_parameter_on_a_kink_gets_the_mean_sensitivity_and_a_warning():
    point = sl.equilibrium(sl.Model({x: sp.Max(k, 1) - x}, parameters={k: 1}))
    with pytest.warns(sl.SymloopWarning, match="kink"):
        assert sl.sensitivities(point).equilibrium.loc["x", "k"] == pytest.approx(0.5)


def test_the_certified_search_names_a_slow_mode_that_it_cannot_move():
    point = sl.equilibrium(sl.Model({x: -x, y: u - 5 * y}, {u: 0}, bounds={u: (-1, 1)}))
    with pytest.raises(sl.DesignError, match=r"mode at -1 .* cannot be moved"):
        sl.certified_control(point, 2)
