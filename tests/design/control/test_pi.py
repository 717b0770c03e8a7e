"""PI and multi-model PI, and the first-order models that they are tuned on."""

import numpy as np
import pytest
import sympy as sp

import symloop as sl
from symloop.design.linalg.lyapunov import common_lyapunov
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
    """Return the design of one PI, tuned on the model that the paper prints for region i."""

    def design(plant):
        point = sl.equilibrium(plant, {"D": study.REGIONS[i]})
        return sl.pi(point, model=study.PRINTED[i], tracking_time=1)

    return design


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
    np.linalg.cholesky(P)  # raises unless it is positive definite
    for A in design._loops:
        np.linalg.cholesky(-A.T @ P - P @ A)
    # Each is stable, but their mean is not.
    assert common_lyapunov([np.array([[-1, 5], [0, -1.0]]), np.array([[-1, 0], [5, -1.0]])]) is None


def test_a_measured_step_test_with_dead_time_and_noise():
    t = np.linspace(0, 60, 601)
    response = 7 - 3 * 0.5 * -np.expm1(-np.maximum(t - 10 - 2.5, 0) / 6)
    noise = np.random.default_rng(0).normal(0, 0.01, len(t))
    model = sl.fit_first_order(t, 1 + 0.5 * (t >= 10), response + noise)
    assert (model.gain, model.time_constant, model.dead_time) == pytest.approx((-3, 6, 2.5), 0.02)
    assert model.imc(4) == pytest.approx((6 / (-3 * 6.5), 1 / (-3 * 6.5)), rel=0.02)
    with pytest.raises(sl.DataError, match="must move"):
        sl.fit_first_order(t, np.ones(len(t)), response)


def test_a_small_lag_becomes_dead_time(chemostat):
    point = sl.equilibrium(sl.Model({x: (u - x) / 0.5, y: (2 * x - y) / 10}, {u: 1}, outputs=[y]))
    for model in (sl.first_order(point), sl.first_order(point, step=0.1)):
        assert (model.gain, model.time_constant, model.dead_time) == pytest.approx(
            (2, 10, 0.5), 0.07
        )
    assert sl.first_order(chemostat, step=1e-4).gain == pytest.approx(352.536, rel=1e-3)


@pytest.fixture(scope="module")
def square():
    """At rest y = u², with a gain of 2 u and a time constant of 3."""
    return sl.equilibrium(sl.Model({y: (u**2 - y) / 3}, {u: 2}, bounds={u: (0.5, 5)}))


@pytest.mark.parametrize(("tracking_time", "expected"), [(None, 4), (0.5, 0.5)])
def test_the_pi_law_and_its_anti_windup(square, tracking_time, expected):
    design = sl.pi(square, gains=(2, 0.5), tracking_time=tracking_time)
    law = sl.numeric(design.controller, "numpy")
    for error in (0.25, 10, -10):
        arguments = [0.3], [4, 4 + error]  # the integral; the output and its set point
        demand = 2 + 2 * error + 0.3
        delivered = np.clip(demand, 0.5, 5)
        assert law.outputs(*arguments) == pytest.approx([delivered, demand])
        assert law.rhs(*arguments) == pytest.approx([0.5 * error + (delivered - demand) / expected])
    assert design.checks[0].value == pytest.approx(np.roots([3, 1 + 4 * 2, 4 * 0.5]).max())


@pytest.mark.parametrize("bias", [False, True])
def test_the_blend_has_gaussian_weights_and_the_poles_of_the_local_loop(square, bias):
    inputs, centres, widths = np.array([1, 2, 3]), np.array([1, 4, 9]), np.array([1.5, 2, 2.5])
    design = sl.multi_model_pi(square, regions=inputs, closed_loop_time=0.5, bias=bias)
    assert [region.width for region in design.regions] == pytest.approx(widths)

    def blend(values, level):
        return np.average(values, weights=np.exp(-(((level - centres) / widths) ** 2) / 2))

    def offset(level):
        return blend(inputs, level) if bias else 2

    k_i = 1 / (2 * inputs * 0.5)
    law = sl.numeric(design.controller, "numpy")
    assert law.outputs([0.1], [3, 3.2])[0] == pytest.approx(
        offset(3) + 0.2 * blend(3 * k_i, 3) + 0.1
    )
    assert law.outputs([*design.controller.initial.values()], [4, 4])[0] == pytest.approx(2)

    assert design.checked[[0, -1]] == pytest.approx([1, 3])
    for flow, pole in zip(design.checked, design.slowest_poles):
        gain, level = 2 * flow, flow**2
        slope = (offset(level + 1e-5) - offset(level - 1e-5)) / 2e-5
        damping = 1 + gain * (blend(3 * k_i, level) - slope)
        assert pole == pytest.approx(np.roots([3, damping, gain * blend(k_i, level)]).real.max())


def test_a_step_of_the_nonlinear_plant_gives_the_secant_gain(square):
    for options, gain in [({"step": 1}, 5), ({"step": -1, "t": 9}, 3), ({"t": 9}, 4)]:
        model = sl.first_order(square, **options)
        found = model.gain, model.time_constant, model.dead_time, model.misfit
        assert found == pytest.approx((gain, 3, 0, 0), rel=1e-3, abs=1e-4)


def test_the_misfit_is_the_root_mean_square_error_and_a_poor_fit_is_warned_of():
    t = np.linspace(0, 40, 201)
    since, inputs = np.maximum(t - 5, 0), 2.0 * (t >= 5)
    response = 1 + 6 * (1 - (1 + since / 3) * np.exp(-since / 3))
    model = sl.fit_first_order(t, inputs, response)
    rise = -np.expm1(-np.maximum(since - model.dead_time, 0) / model.time_constant)
    assert model.misfit == pytest.approx(np.std(response / (2 * model.gain) - rise), rel=1e-4)

    ringing = 1 - np.exp(-since / 20) * np.cos(since)
    for outputs, why in ((ringing, "misfit"), (since, "has not settled")):
        with pytest.warns(sl.SymloopWarning, match=why):
            sl.fit_first_order(t, inputs, outputs)


def test_the_default_closed_loop_time_is_the_longer_of_lag_and_dead_time():
    assert sl.FirstOrder(2, 3, 1).imc() == pytest.approx((3 / 8, 1 / 8))
    assert sl.FirstOrder(2, 3, 5).imc() == pytest.approx((3 / 20, 1 / 20))


def test_a_slow_tail_counts_in_the_gain():
    rates = {x: 100 * (u - x), h: (u - h) / 50}
    point = sl.equilibrium(sl.Model(rates, {u: 1}, outputs={y: x + 20 * h + u}))
    model = sl.first_order(point)
    assert model.gain == pytest.approx(1 + 20 + 1, rel=0.02)
    assert model.time_constant == pytest.approx(50, rel=0.15)


def test_the_lyapunov_function_falls_along_every_checked_loop(square):
    design = sl.multi_model_pi(square, regions=[2], span=(1, 4), models=[sl.FirstOrder(0.1, 3)])
    (region,), P = design.regions, design.lyapunov
    assert np.linalg.eigvalsh(P).min() > 0
    for flow in design.checked:
        gain = 2 * flow
        A = np.array([[-(1 + gain * region.k_p) / 3, gain / 3], [-region.k_i, 0]])
        assert np.linalg.eigvalsh(A.T @ P + P @ A).max() < 0


def test_proposed_regions_share_the_change_of_gain_evenly(square):
    design = sl.multi_model_pi(square, regions=2)
    low, high = 0.5 + 0.225, 5 - 0.225  # the bounds, less 5 % at each end
    assert design.checked[[0, -1]] == pytest.approx([low, high], rel=1e-4)
    expected = low * (high / low) ** np.array([0.25, 0.75])
    assert [region.input for region in design.regions] == pytest.approx(expected, rel=0.01)
    assert len(sl.multi_model_pi(square).regions) == 2  # the gain changes 6.6-fold, less than 3²


def test_a_step_test_down_through_zero_late_in_a_log():
    t = np.linspace(0, 30, 61)
    response = 2 + 8 * np.expm1(-np.maximum(t - 5, 0) / 4)
    model = sl.fit_first_order(1e7 + t, np.where(t >= 5, -1, 1), response)
    assert (model.gain, model.time_constant) == pytest.approx((4, 4), rel=1e-3)


def test_no_lyapunov_function_is_given_where_none_exists(square):
    design = sl.multi_model_pi(square, regions=[2], span=(1, 4), models=[sl.FirstOrder(100, 1e-3)])
    (region,) = design.regions
    slow, fast = (
        np.array([[-(1 + gain * region.k_p) / 3, gain / 3], [-region.k_i, 0]]) for gain in (2, 8)
    )
    # Shorten and Narendra: two stable 2 by 2 matrices share none if their product has a negative
    # real eigenvalue.
    assert any(value.imag == 0 and value.real < 0 for value in np.linalg.eigvals(slow @ fast))
    assert design.lyapunov is None


def test_a_purely_integral_controller(square):
    slowest = sl.pi(square, gains=(0, 0.01)).checks[0].value
    assert slowest == pytest.approx(np.roots([3, 1, 4 * 0.01]).max())


def test_a_step_test_in_which_the_plant_runs_away_is_not_fitted():
    point = sl.equilibrium(sl.Model({x: u + x**2}, {u: -1}, initial={x: -1}))
    with pytest.raises(sl.SimulationError):
        sl.first_order(point, step=2)


def test_the_span_is_what_is_checked_and_must_lie_on_the_branch(square):
    design = sl.multi_model_pi(square, regions=1, span=(1.5, 2.5))
    assert design.checked[[0, -1]] == pytest.approx([1.5, 2.5])
    for regions, bound in (([0.2, 2], r"0\.5"), ([2, 6], r"(5|4\.9999)")):
        with pytest.raises(sl.DesignError, match=f"beyond the bound at u = {bound}"):
            sl.multi_model_pi(square, regions=regions)
