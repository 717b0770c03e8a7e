"""A plant may use any name that a design makes, and gets the same loop as under other names."""

import random
import warnings

import numpy as np
import pytest
import sympy as sp

import symloop as sl

x, y, u = sp.symbols("x y u")
SPARE = ("other", "feed", "load", "flux", "valve")  # a state, parameters, a definition, an input


def plant_with(names):
    other, feed, load, flux, valve = map(sp.Symbol, names)
    return sl.Model(
        states={x: feed * u - flux + valve, other: x - 2 * other - load},
        definitions={flux: x**2 / 4 + x - other / 2},
        inputs={u: 2, valve: 0.3},
        parameters={feed: 1.2, load: 0.4},
        outputs=[x],
        initial={x: 1.5, other: 0.5},
        bounds={u: (0.5, 3)},
    )


def lqg(point, **options):
    feedback = sl.lqr(point, 1, 1, integral={x: 1}, **options)
    return sl.output_feedback(feedback, sl.kalman(point, 1, 1, **options))


DESIGNS = {
    "lqr": lambda point: sl.lqr(point, 1, 1, integral={x: 1}),
    "lqg": lqg,
    "discrete lqg": lambda point: lqg(point, dt=0.1),
    "lqg on every state": lambda point: lqg(point.using(outputs=point.model.states)),
    "reduced": lambda p: sl.output_feedback(sl.place(p, [-2, -3]), sl.reduced_observer(p)),
    "invariant": lambda point: sl.invariant_feedback(point, [-5]),
    "pi": lambda point: sl.pi(point, gains=(2, 3)),
    "blend": lambda point: sl.multi_model_pi(point, regions=[1, 2.5], bias=True),
    "gmc": lambda point: sl.gmc(point, measured=point.model.states, g_1=4, g_2=4, tau=9),
}


def outcome(method, names):
    plant = plant_with(names)
    point = sl.equilibrium(plant).using(inputs=[u])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the plant has a variable", sl.SymloopWarning)
        controller = DESIGNS[method](point).controller
        run = sl.simulate(point.model, controller, t=[0.3, 1, 4], initial={x: 4})
        found = [run[x], run[u], run[names[0]], run[names[3]]]
        if not controller.dt:
            joined = sl.simulate(sl.join(point.model, controller), t=[0.3, 1, 4], initial={x: 4})
            found.append(joined[x])
    return controller, np.array(found)


@pytest.mark.parametrize("method", DESIGNS)
def test_every_name_that_a_design_makes(method, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "none")  # each set of names would be compiled anew
    warnings.filterwarnings("ignore", "no working C compiler")
    controller, expected = outcome(method, SPARE)
    own = [*controller.states, *controller.inputs, *controller.parameters, *controller.definitions]
    made = [name for name in own if name not in (*SPARE, "x", "u") and "other" not in name]
    made += ["controller.x_op", "controller.x_hat", "plant_g_1"]
    for seed in range(2):  # so that each name is tried in two roles
        shuffled = random.Random(seed).sample(made, len(made))
        for first in range(0, len(made), len(SPARE)):
            names = (*shuffled[first : first + len(SPARE)], *SPARE)[: len(SPARE)]
            assert outcome(method, names)[1] == pytest.approx(expected, 1e-4), names


def test_a_design_on_matrices_meets_a_plant_with_its_names():
    demand = sp.Symbol("u_demand")
    plain = sl.Model({x: u - x}, {u: 0})
    controller = sl.lqr(sl.equilibrium(plain), 3, 1).controller
    run = sl.simulate(sl.Model({x: u - x + demand}, {u: 0}, {demand: 1}), controller, t=[20])
    assert (run[x], run[demand], run["controller.u_demand"]) == pytest.approx((0.5, 1, -0.5))


def test_a_set_point_is_fed_by_the_plant_only_when_that_is_asked_for():
    plant = sl.Model({x: u - x}, {u: 1}, {"x_setpoint": 7})
    point = sl.equilibrium(plant)
    with pytest.warns(sl.SymloopWarning, match="set point is called 'controller.x_setpoint'"):
        controller = sl.pi(point).controller
        apart = sl.simulate(plant, controller, t=[40], signals={"controller.x_setpoint": 2})
    assert apart[x] == pytest.approx(2, 1e-4)
    for fed in (
        sl.pi(point, setpoint="x_setpoint").controller,
        controller.with_names({"x_setpoint": "x_setpoint"}),
    ):
        assert sl.simulate(plant, fed, t=[40])[x] == pytest.approx(7, 1e-4)


def test_clashing_names_through_a_whole_study():
    def results(names):
        study = sl.Study(
            plant_with(names),
            lambda plant: DESIGNS["lqr"](sl.equilibrium(plant).using(inputs=[u])),
            sl.Scenario("release", 5, initial={x: 4}),
            [sl.Requirement("phase_margin", at_least=50)],
            dt=0.01,
        )
        return study.run()

    clashing = results(("x_op", "u_demand", "u_max", "x_integral", "u_op"))
    assert clashing.passed
    assert clashing.metrics == pytest.approx(results(SPARE).metrics, 1e-4)


def test_the_errors_of_a_reduced_observer_beside_a_state_of_its_name():
    point = sl.equilibrium(plant_with(("z_1", *SPARE[1:]))).using(inputs=[u])
    observer = sl.reduced_observer(point)
    run = sl.simulate(point.model, observer.controller, t=[0, 1], initial={"z_1": 3})
    first, second = run[observer.errors["z_1"]]
    assert second / first == pytest.approx(np.exp(-2), 1e-4)


def test_joined_designs_keep_their_own_gains():
    states, inputs = sp.symbols("a:c"), sp.symbols("u:w")
    rates = {x: u - (i + 1) * x for i, (x, u) in enumerate(zip(states, inputs))}
    point = sl.equilibrium(sl.Model(rates, dict.fromkeys(inputs, 0)))
    joined = sl.join(*(sl.lqr(point.using([u]), 1, 1).controller for u in inputs))
    gains = [np.hypot(rate, 1) - rate for rate in (1, 2, 3)]
    assert sl.numeric(joined).jacobians([])[3][::2] == pytest.approx(-np.diag(gains))
