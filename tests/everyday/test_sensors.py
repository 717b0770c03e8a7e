"""Sensors and loads between a plant and its controller."""

from dataclasses import replace

import control
import numpy as np
import pytest
import sympy as sp
from loops import at_rest, s

import symloop as sl

G, C = 1 / (s + 1) ** 2, 2 + 1 / s
STEP = {"y_setpoint": 1}
ROUGH = sl.Sensor(noise=0.01, bias=0.1, resolution=0.02, lag=0.2, dropouts=[(3, 4)])


def loop(G=G, delay=0.0, **options):
    point = at_rest(G, delay)
    return sl.simulate(point.model, sl.pi(point, gains=(2, 1)).controller, **options)


@pytest.mark.parametrize("method", ["auto", "scipy"])
def test_a_lag_a_bias_and_a_load_act_as_their_transfer_functions_say(method):
    sensors, H = {"y": sl.Sensor(lag=0.3, bias=0.1)}, 1 / (0.3 * s + 1)
    run = loop(t=20, sensors=sensors, loads={"u": 0.5}, method=method, rtol=1e-9)
    response = control.feedback(G, C * H) * (0.5 - 0.1 * C)
    assert run["y"] == pytest.approx(control.step_response(response, run.t).outputs, abs=1e-6)
    assert run["u_applied"] == pytest.approx(run["u"] + 0.5) and not run.events


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_lag_starts_at_the_true_value(dt):
    plant = sl.plants.chemostat()
    controller = sl.pi(sl.equilibrium(plant)).controller
    other = sl.equilibrium(plant, {"D": 0.6})
    options = {"initial": other, "signals": {"S_setpoint": other["S"]}, "dt": dt}
    run = sl.simulate(plant, controller, t=5, sensors={"S": sl.Sensor(lag=1)}, **options)
    assert run["S_measured"] == pytest.approx(other["S"]) and run["D"] == pytest.approx(0.6)


def test_noise_is_seeded_white_and_independent_between_sensors():
    a, b = sp.symbols("a b")

    def noise(seed):
        sensors = dict.fromkeys("ab", sl.Sensor(noise=0.5, interval=1, seed=seed))
        run = sl.simulate(sl.Model({a: -a, b: -b}), t=np.arange(5000) + 0.5, sensors=sensors)
        return run["a_measured"], run["b_measured"]

    first, second = noise(1)
    assert first.std() == pytest.approx(0.5, rel=0.05)
    for other in (second, np.roll(first, 1), noise(2)[0]):
        assert abs(np.corrcoef(first, other)[0, 1]) < 0.05
    assert np.array_equal(first, noise(1)[0])


def test_a_sampled_controller_gets_new_noise_at_each_sample():
    point = at_rest(1e-9 * G)
    controller = sl.pi(point, gains=(1, 0)).controller
    times = 0.1 * np.arange(500) + 0.05
    run = sl.simulate(point.model, controller, t=times, dt=0.1, sensors={"y": sl.Sensor(noise=1)})
    assert run["u"] == pytest.approx(-run["y_noise"], abs=1e-6) and np.diff(run["u"]).all()


@pytest.mark.parametrize("dt", [None, 0.05])
@pytest.mark.parametrize("plant", [G, 1 / (s + 1)])
def test_a_set_point_between_two_steps_leaves_the_output_on_the_edge(plant, dt):
    run = loop(plant, t=60, dt=dt, signals=STEP, sensors={"y": sl.Sensor(resolution=0.3)})
    assert run.between(40)["y"] == pytest.approx(1.05, abs=0.03)
    if dt:
        assert run["y_measured"] == pytest.approx(0.3 * np.round(run["y"] / 0.3))


@pytest.mark.parametrize("value", [None, 0])
@pytest.mark.parametrize("discrete", [False, True])
def test_a_dropout_keeps_the_last_reading_or_gives_its_value(value, discrete):
    sensor = sl.Sensor(dropouts=[(1, 2), (5, np.inf)], dropout_value=value)
    plant = control.c2d(G, 0.25) if discrete else G
    run = loop(plant, t=[0.5, 1, 1.75, 3, 5, 9], signals=STEP, sensors={"y": sensor})
    y = run["y"]
    first, second = (y[1], y[4]) if value is None else (0, 0)
    assert run["y_measured"] == pytest.approx([y[0], first, first, y[3], second, second])


def test_a_lag_on_a_discrete_plant_is_the_sampled_one():
    plant, dt = control.c2d(G, 0.25), 0.25
    times = dt * np.arange(40)
    run = loop(plant, t=times, signals=STEP, sensors={"y": sl.Sensor(lag=1)})
    expected = control.forced_response(control.c2d(1 / (s + 1), dt), times, run["y"]).outputs
    assert run["y_measured"] == pytest.approx(expected)


def test_a_load_passes_through_the_dead_time():
    run = loop(1 / (s + 1), delay=0.3, t=[0.29, 0.5], loads={"u": 1})
    assert run["y"] == pytest.approx([0, 1 - np.exp(-0.2)], abs=1e-6)


def test_the_exported_code_runs_with_them(tmp_path):
    point = at_rest(G, 0.2)
    controller = sl.pid(point).controller
    sl.export(controller, tmp_path, dt=0.02)
    options = {"t": 20, "sensors": {"y": ROUGH}, "loads": {"u": sl.Signal([0, 9], [0, 1], "hold")}}
    checked = sl.verify_export(tmp_path, point.model, controller, **options)
    assert checked.passed and checked.run.between(17)["y"].mean() == pytest.approx(-0.1, abs=0.02)


def rough_study(sensor=ROUGH):
    return sl.Study(
        at_rest(G, 0.2).model,
        lambda plant: sl.pi(sl.equilibrium(plant), gains=(2, 1)),
        scenarios=[sl.Scenario("rough", 30, signals=STEP, sensors={"y": sensor}, loads={"u": 0.2})],
        requirements=[sl.Requirement("sensitivity_peak", at_most=1.6)],
        dt=0.02,
    )


def test_a_study_judges_the_margins_with_the_sensors_lag():
    results = rough_study().run()
    jw = 1j * np.geomspace(0.1, 10, 10001)
    L = (G * C / (0.2 * s + 1))(jw) * np.exp(-0.2 * jw)
    assert results.metrics["sensitivity_peak"] == pytest.approx(np.abs(1 / (1 + L)).max())
    assert [check.name[:16] for check in results.checks if not check.passed] == ["sensitivity_peak"]


def test_a_sweep_has_them_and_its_checkpoint_knows_them(tmp_path):
    values, path = {"u_to_y_delay": [0.2, 0.3]}, tmp_path / "sweep.json"
    found = sl.sweep(rough_study(), values, checkpoint=path)
    assert found.table["IAE_y"][0] == pytest.approx(rough_study().run().metrics["IAE_y"], 1e-4)
    with pytest.raises(sl.SymloopError, match="another"):
        sl.sweep(rough_study(replace(ROUGH, seed=1)), values, checkpoint=path)


def test_bad_sensors_and_loads_are_refused():
    for options in (
        {"noise": -1},
        {"seed": 0.5},
        {"dropouts": (1, 2)},
        {"dropouts": [(2, 1)]},
        {"interval": 0},
    ):
        with pytest.raises(sl.ModelError):
            sl.Sensor(**options)
    for options, message in (
        ({"sensors": {"u": ROUGH}}, "use loads"),
        ({"sensors": {"y": 0.1}}, "must be a Sensor"),
        ({"sensors": {"y": sl.Sensor(noise=1, interval=1e-9)}}, "longer interval"),
        ({"loads": {"y": 1}}, "input"),
        ({"loads": {"u": sl.Signal([0], [1], relative=True)}}, "relative"),
    ):
        with pytest.raises(sl.ModelError, match=message):
            loop(t=1, **options)
    with pytest.warns(sl.SymloopWarning, match="does not read 'y_x1'"):
        loop(t=1, sensors={"y_x1": ROUGH})


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_lag_is_at_rest_in_the_past_that_a_dead_time_sees(dt):
    y, u = sp.symbols("y u")
    plant = sl.Model({y: 3 * u - y}, inputs={u: 100}, initial={y: 300})
    controller = sl.Model(outputs={u: 100 + (300 - sl.delay(y, 1)) / 2}, inputs={y: 0})
    run = sl.simulate(plant, controller, t=5, dt=dt, sensors={y: sl.Sensor(lag=0.5)})
    assert run[u] == pytest.approx(100)


def test_a_reading_that_falls_on_another_step_does_not_fail_good_code(tmp_path):
    point = sl.equilibrium(sl.plants.chemostat())
    controller = sl.pid(point, gains=(0.003, 0.003, 0.0003)).controller
    sl.export(controller, tmp_path, dt=0.01, precision="single")
    sensors = {"S": sl.Sensor(noise=0.3, resolution=0.1)}
    checked = sl.verify_export(tmp_path, point.model, controller, t=300, sensors=sensors)
    assert checked.passed and "not rounded" in checked.checks[0].name


@pytest.mark.parametrize(("size", "unit"), [(2, "K"), (3.6, "degF"), (2, "delta_degC")])
def test_a_load_in_degrees_is_a_difference(size, unit):
    x, u = sp.symbols("x u")
    plant = sl.Model({x: u - x}, {u: 20}, units={u: "degC"})
    load = sl.Signal([0], [size], unit=unit)
    assert sl.simulate(plant, t=1, loads={"u": load})["u_applied"][-1] == pytest.approx(22)
    with pytest.raises(sl.DataError, match="difference of two"):
        sl.simulate(plant, t=1, signals={"u": replace(load, unit="delta_degC")})
