"""Generic model control: the split of the balance, the law, and its error bounds."""

import numpy as np
import pytest
import scipy.integrate
import scipy.signal
import sympy as sp

import symloop as sl

x, y, v, u, load = sp.symbols("x y v u load")
GAINS = {"g_1": 20, "g_2": 10, "tau": 1}


@pytest.fixture(scope="module")
def design():
    point = sl.equilibrium(sl.plants.oxygen(), {"O": 2}, ["Q_air"])
    return sl.gmc(point, unknown=["growth"], **GAINS)


def test_the_operating_point_and_the_derived_slope(design):
    found = [design.point[k] for k in ("S", "X", "T", "X_r", "Q_air", "k_La")]
    assert found == pytest.approx(
        [105.1236, 2448.563, 36.00890, 7926.082, 7241.575, 61.47149], 5e-7
    )
    assert design.constants["K_bar"] == pytest.approx(0.007224440, abs=5e-10)
    k_La = design.point.model.expand("k_La")
    assert design.point.evaluate(k_La.diff("T")) == pytest.approx(1.217297, abs=5e-7)


def test_the_split_is_exact_and_the_controller_reads_only_oxygen(design):
    plant = design.point.model
    O, O_sat, O_f, Q_f, Q_r, V, K_bar = sp.symbols("O O_sat O_f Q_f Q_r V K_bar")
    assert sp.expand(design.known - (Q_f * O_f - (Q_f + Q_r) * O) / V) == 0
    assert design.gain == K_bar * (O_sat - O)
    gain = design.gain.subs(K_bar, design.constants["K_bar"])
    parts = design.known + gain * plant.symbol("Q_air")
    run = sl.simulate(plant, t=1, initial={"O": 5, "T": 30}, signals={"Q_air": 20000})
    assert run[parts + design.eta] == pytest.approx(run[plant.states["O"]], abs=1e-9)
    assert list(design.controller.inputs) == ["O", "O_setpoint"]
    assert "$$" in design._repr_markdown_()


def test_the_range_of_the_expansion(design):
    for air in design.input_range(0.02):
        exact = 166 * (1 - np.exp(-air / 23040)) * 1.02**16.0089
        assert 61.47149 + 0.00722444 * (air - 7241.575) == pytest.approx(1.02 * exact, rel=1e-6)


def test_the_remaining_states_are_the_zeros(design):
    assert design.zeros == pytest.approx(np.sort_complex(sl.linearize(design.point).zeros()))


@pytest.fixture(scope="module")
def car():
    """Drag and the road's slope are unknown, and the throttle's effect flattens out."""
    plant = sl.Model(
        {v: 4 * sp.tanh(u) - v**2 / 400 - load}, {u: 0.2}, {load: 0}, bounds={u: (0, 1)}
    )
    point = sl.equilibrium(plant.with_initial({v: 20}), {v: 20}, [u])
    return sl.gmc(point, unknown=[v**2, load], g_1=2, g_2=1, tau=5)


def test_a_car_holds_its_speed_and_does_not_wind_up(car):
    signals = {load: 0.5, "v_setpoint": sl.Signal([0, 100], [60, 20], "hold")}
    run = sl.simulate(car.point.model, car.controller, t=130, signals=signals)
    assert run.time_in_saturation(u) > 95
    assert run.between(100).settling_time(v, 20) < 10
    assert (run[v][-1], run["eta_hat"][-1]) == pytest.approx((20, run[car.eta][-1]), rel=1e-5)


def test_the_error_bounds_hold_and_are_not_slack():
    plant = sl.Model({y: u + load}, {u: 0}, {load: 0})
    design = sl.gmc(sl.equilibrium(plant), unknown=[load], g_1=2, g_2=1, tau=5)
    bounds = design.error_bounds(rate=1)
    assert (bounds.estimation, bounds.regulation) == pytest.approx((0.2, 0.2 * 2 / np.e), rel=1e-4)
    zigzag = sl.Signal(np.arange(5) * 15, [0, 15, 0, 15, 0])
    run = sl.simulate(plant, design.controller, t=60, signals={load: zigzag})
    assert np.abs(run["eta_hat"] - run[load]).max() == pytest.approx(bounds.estimation, rel=1e-3)
    assert 0.9 * bounds.regulation < np.abs(run[y]).max() <= bounds.regulation
    noisy = design.error_bounds(rate=1, noise=0.02)
    assert (noisy.estimation, noisy.best_tau) == pytest.approx((0.4, 5))


def test_the_controller_survives_a_gain_of_zero(design):
    run = sl.simulate(design.point.model, design.controller, t=30, initial={"O": 7})
    assert np.isfinite(run["Q_air"]).all()
    assert run["O"][-1] == pytest.approx(2, abs=0.01)


def test_a_plant_parameter_may_share_a_name_with_a_gain():
    tau = sp.Symbol("tau")
    point = sl.equilibrium(sl.Model({y: (u - y) / tau}, {u: 1}, {tau: 7}))
    controller = sl.gmc(point, g_1=2, g_2=1, tau=5).controller
    run = sl.simulate(point.model, controller, t=3, initial={y: 2, "Theta": -10})
    assert run[y] == pytest.approx(1 + (1 - run.t) * np.exp(-run.t), abs=1e-5)


@pytest.mark.parametrize(
    ("rates", "unknown", "message"),
    [
        ({y: x, x: u - x - y}, [], "relative degree 2"),
        ({y: -y, x: u - x}, [], "does not depend on 'u'"),
        ({y: u - y, x: y - x}, [x * y], r"unknown term x\*y is not in the balance"),
        ({y: u - x - y, x: y - x}, [], "needs x, which is not measured"),
        ({y: u - x - y, x: 2 * y + x}, [x], "remaining states"),
        ({y: u**2 - y, x: -x}, [], "no effect"),
    ],
)
def test_refusals_name_the_cause(rates, unknown, message):
    point = sl.equilibrium(sl.Model(rates, {u: 0}, outputs=[y]))
    with pytest.raises(sl.DesignError, match=message):
        sl.gmc(point, unknown=unknown, **GAINS)


@pytest.fixture(scope="module")
def integrator():
    return sl.equilibrium(sl.Model({y: u + load}, {u: 0}, {load: 0}))


@pytest.mark.parametrize(("g_1", "g_2"), [(3, 2), (1, 4), (0.03, 2e-4), (100, 4e4)])
def test_the_regulation_bound_is_the_area_under_the_impulse_responses(integrator, g_1, g_2):
    design = sl.gmc(integrator, unknown=[load], g_1=g_1, g_2=g_2, tau=5)
    bounds = design.error_bounds(rate=3, noise=0.1)
    assert (bounds.estimation, bounds.best_tau) == pytest.approx((3 / 5 + 2 * 5 * 0.1, 15**0.5))

    t = np.linspace(0, 40 / g_1, 40001)

    def area(numerator):
        residues, poles, _ = scipy.signal.residue(numerator, [1, g_1, g_2])
        return scipy.integrate.trapezoid(np.abs(np.exp(np.outer(t, poles)) @ residues), t)

    # The estimation error reaches y through s, and the noise through g_1 s + g_2.
    expected = bounds.estimation * area([1, 0]) + 0.1 * area([g_1, g_2])
    assert bounds.regulation == pytest.approx(expected, rel=1e-4)


def test_the_law_and_its_observer_are_the_stated_ones():
    plant = sl.Model({y: (3 - y) * u - 2 * y + load}, {u: 2}, {load: 1}, bounds={u: (0, 4)})
    point = sl.equilibrium(plant, {y: 1}, [u])
    controller = sl.gmc(point, unknown=[load], g_1=3, g_2=2, tau=5).controller
    law = sl.numeric(controller, "numpy")
    assert dict(controller.initial) == pytest.approx({"y_integral": 0, "Theta": 1 - 5})

    def at(reading, setpoint, integral, eta_hat):
        arguments = [integral, eta_hat - 5 * reading], [reading, setpoint]
        return dict(zip(controller.outputs, law.outputs(*arguments))), law.rhs(*arguments)

    # At y = 0.5, known = -1 and gain = 2.5.
    for setpoint, delivered in [(1, 0.56), (10, 4), (-10, 0)]:
        outputs, rates = at(0.5, setpoint, 0.2, 0.7)
        error = 0.5 - setpoint
        demand = (-3 * error - 2 * 0.2 + 1 - 0.7) / 2.5
        assert (outputs["u"], outputs["u_demand"]) == pytest.approx((delivered, demand))
        unwinding = 2.5 * (demand - delivered) * 3 / 2
        assert rates == pytest.approx([error + unwinding, -5 * (-1 + 2.5 * delivered + 0.7)])

    # Below 1 % of the nominal gain of 2, the demand falls with the gain.
    outputs, _ = at(2.99, 2.99, 0, 0)
    assert outputs["u_demand"] == pytest.approx(2 * 2.99 * 0.01 / 0.02**2)


def test_an_observer_too_slow_for_the_unknown_term_is_refused():
    point = sl.equilibrium(sl.Model({y: u + 10 * y}, {u: 0}))
    with pytest.raises(sl.DesignError, match="Raise tau"):
        sl.gmc(point, unknown=[10 * y], g_1=2, g_2=1, tau=1)
    assert sl.gmc(point, unknown=[10 * y], g_1=2, g_2=1, tau=50).checks[-1].value == pytest.approx(
        np.roots(np.polysub(np.polymul([1, 2, 1], [1, 50]), [10, 0, 0])).real.max()
    )


def test_a_remaining_state_that_drifts_is_warned_of():
    point = sl.equilibrium(sl.Model({y: u - y, x: y}, {u: 0}, outputs=[y]))
    with pytest.warns(sl.SymloopWarning, match="may drift"):
        sl.gmc(point, **GAINS)


@pytest.mark.parametrize("low", [-100, 95])
def test_the_range_of_a_square_has_its_closed_form(low):
    plant = sl.Model({y: u**2 - y}, {u: 100}, bounds={u: (low, 1000)}, initial={y: 1e4})
    # The tangent at 100 misses u² by (u - 100)², which is 1 % of it where |u - 100| = u / 10.
    found = sl.gmc(sl.equilibrium(plant), **GAINS).input_range(0.01)
    assert found == pytest.approx((max(100 / 1.1, low), 100 / 0.9))


def test_a_measured_state_is_read_and_cancelled():
    point = sl.equilibrium(sl.Model({y: u - 3 * x, x: y - x}, {u: 3}, outputs=[y]))
    controller = sl.gmc(point, measured=[x], **GAINS).controller
    assert list(controller.inputs) == ["y", "x", "y_setpoint"]
    outputs = sl.numeric(controller, "numpy").outputs([*controller.initial.values()], [1, 2, 1])
    assert outputs[0] == pytest.approx(6)
