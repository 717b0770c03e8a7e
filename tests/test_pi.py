import numpy as np
import pytest
import sympy as sp
from symloop.design.lyapunov import common_lyapunov

import symloop as sl
from symloop.studies import chemostat as study

h, x, y, u = sp.symbols("h x y u")


def test_the_local_models_and_their_gains(chemostat):
    design = study.blend()(chemostat.model)
    found = [(r.centre, r.model.gain, r.model.time_constant) for r in design.regions]
    table = [
        (10.1620, 62.5718, 0.127740),
        (84.4231, 352.536, 0.848305),
        (174.369, 1019.95, 3.13223),
    ]
    assert np.array(found) == pytest.approx(np.array(table), rel=5e-6)
    assert [m.imc()[0] for m in study.PRINTED] == pytest.approx([0.0125, 1.609e-3, 3.66e-4], 2e-3)


def printed_alone(i):
    point = lambda plant: sl.equilibrium(plant, {"D": study.REGIONS[i]})  # noqa: E731
    return lambda plant: sl.pi(point(plant), model=study.PRINTED[i], tracking_time=1)


@pytest.mark.parametrize(
    ("design", "table"),
    [
        (printed_alone(0), (154.1, 0, 11.6, 213.2, 0, 34.2)),
        (printed_alone(1), (288.0, 1.5, 5.1, 784.0, 0, 70.5)),
        (printed_alone(2), (5082.0, 0, np.inf, 9178.6, 0, np.inf)),
        (study.blend(bias=True, printed=True), (2088.7, 0.6, 36.1, 261.9, 0, 6.2)),
        (study.alone(0), (277.4, 93.4, 9.9, 79.3, 13.5, 4.0)),
        (study.alone(2), (302.5, 6.0, 11.3, 644.1, 0, 57.0)),
        (study.blend(bias=True), (341.5, 21.7, 9.8, 159.4, 13.7, 9.7)),
        (study.blend(), (292.1, 7.5, 9.8, 216.4, 0, 9.7)),
    ],
)
def test_the_two_steps(chemostat, design, table):
    scenario = study.study.scenarios[0]
    arguments = {"initial": scenario.initial(chemostat), "signals": scenario.signals}
    controller = design(chemostat.model).controller
    run = sl.simulate(chemostat.model, controller, t=np.linspace(0, 400, 40001), **arguments)
    assert run.between(0, 174)["S"] == pytest.approx(300, abs=1e-6)  # the start has no bump
    assert [*study.metrics(run, chemostat).values()] == pytest.approx(table, rel=5e-3, abs=0.051)


def test_a_region_beyond_washout_is_refused(chemostat):
    with pytest.raises(
        sl.DesignError, match=r"D = 1\.1 lies beyond the washout of X at D = 0\.9781"
    ):
        sl.multi_model_pi(chemostat, regions=[0.2, 1.1])


def test_far_from_every_centre_the_nearest_region_rules(chemostat):
    design = sl.multi_model_pi(chemostat, regions=[0.2, 0.7], widths=[1, 1])
    demand = sl.numeric(design.controller).outputs([0], [1e5, 1e5 + 1])[1]
    assert demand == pytest.approx(0.7 + design.regions[1].k_p)


def test_a_conical_tank_gets_its_regions_proposed():
    tank = sl.Model({h: (u - sp.sqrt(h)) / h**2}, {u: 1}, initial={h: 1}, bounds={u: (0.3, 2)})
    design = sl.multi_model_pi(sl.equilibrium(tank), span=(0.6, 1.5), closed_loop_time=3)
    times = [region.model.time_constant for region in design.regions]
    assert times == pytest.approx([2 * region.input**5 for region in design.regions])
    assert np.all(np.abs(np.diff(np.log(times)) - 0.9) < 0.25)
    assert design.steady_state_map[h] == pytest.approx(design.steady_state_map[u] ** 2)
    signals = {"h_setpoint": sl.Signal([0, 100], [0.5, 2], "hold")}
    run = sl.simulate(tank, design.controller, t=[99, 200], signals=signals)
    assert run[h] == pytest.approx([0.5, 2], rel=1e-4)


def test_a_gain_that_changes_sign_is_refused():
    point = sl.equilibrium(sl.Model({y: u * (2 - u) - y}, {u: 0.5}))
    with pytest.raises(sl.DesignError, match="changes sign"):
        sl.multi_model_pi(point, regions=[0.5, 1.5])


def test_an_unstable_loop_is_refused(chemostat):
    with pytest.raises(sl.DesignError, match="signs of the gains"):
        sl.pi(chemostat, gains=(-0.001, -0.001))
    with pytest.raises(sl.DesignError, match="along the span"):
        sl.multi_model_pi(chemostat, regions=[0.2, 0.7], models=[sl.FirstOrder(-60, 1)] * 2)


def test_a_common_lyapunov_function_is_verified_or_absent(chemostat):
    design = study.blend()(chemostat.model)
    P = design.lyapunov
    assert np.linalg.cholesky(P) is not None
    assert all(np.linalg.cholesky(-A.T @ P - P @ A) is not None for A in design._loops)
    # Each is stable, but their mean is not.
    assert common_lyapunov([np.array([[-1, 5], [0, -1.0]]), np.array([[-1, 0], [5, -1.0]])]) is None


def test_a_measured_step_test_with_dead_time_and_noise():
    t = np.linspace(0, 60, 601)
    response = 7 - 3 * 0.5 * -np.expm1(-np.maximum(t - 10 - 2.5, 0) / 6)
    noise = np.random.default_rng(0).normal(0, 0.01, len(t))
    model = sl.fit_first_order(t, 1 + 0.5 * (t >= 10), response + noise)
    assert (model.gain, model.time_constant, model.dead_time) == pytest.approx((-3, 6, 2.5), 0.02)
    assert model.imc(4) == pytest.approx((6 / (-3 * 6.5), 1 / (-3 * 6.5)), rel=0.02)
    with pytest.raises(sl.DataError, match="one step"):
        sl.fit_first_order(t, np.sin(t), response)


def test_a_small_lag_becomes_dead_time(chemostat):
    point = sl.equilibrium(sl.Model({x: (u - x) / 0.5, y: (2 * x - y) / 10}, {u: 1}, outputs=[y]))
    for model in (sl.first_order(point), sl.first_order(point, step=0.1)):
        assert (model.gain, model.time_constant, model.dead_time) == pytest.approx(
            (2, 10, 0.5), 0.07
        )
    assert sl.first_order(chemostat, step=1e-4).gain == pytest.approx(352.536, rel=1e-3)
