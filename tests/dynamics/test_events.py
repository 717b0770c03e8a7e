"""Events, against closed forms."""

import numpy as np
import pytest
import sympy as sp

import symloop as sl

h, v, x, y, u, T, on, t, e, slip = sp.symbols("h v x y u T on t e slip")
BALL = sl.Model(
    {h: v, v: -9.81},
    parameters={e: 0.8},
    initial={h: 1},
    events=[sl.Event(h <= 0, {v: -e * v}, name="bounce")],
)
RELAY = [sl.Event(T < 19, {on: 1}, name="on"), sl.Event(T > 21, {on: 0}, name="off")]
ROOM = sl.Model({T: (10 + 20 * on - T) / 2, on: 0}, initial={T: 20}, events=RELAY)


def times_of(run):
    return np.array([event.t for event in run.events])


def test_a_bouncing_ball(method):
    run = sl.simulate(BALL, t=2, method=method)
    assert times_of(run) == pytest.approx([0.451524, 1.173961, 1.751912], abs=1e-6)
    with pytest.raises(sl.SimulationError, match=r"4\.0637"):
        sl.simulate(BALL, t=5, method=method)


def test_a_thermostat(method):
    run = sl.simulate(ROOM, t=3, method=method, rtol=1e-9)
    assert [event.name for event in run.events][:3] == ["on", "off", "on"]
    assert np.diff(times_of(run)) == pytest.approx(0.401341, abs=1e-6)


def test_friction_that_sticks(method):
    turn = sl.Event(slip * v < 0, {v: 0, slip: sp.Piecewise((-slip, abs(x) > 0.1), (0, True))})
    mass = sl.Model(
        {x: v, v: abs(slip) * (-x - 0.1 * slip), slip: 0},
        initial={x: 1.05, slip: -1},
        events=[turn],
    )
    run = sl.simulate(mass, t=[np.pi, 2 * np.pi, 20], method=method, rtol=1e-9)
    assert run[x] == pytest.approx([-0.85, 0.65, -0.05], abs=1e-7)
    assert times_of(run)[-1] == pytest.approx(5 * np.pi, abs=1e-6)


def test_simultaneous_events_fire_in_order_and_set_off_others(method):
    events = [
        sl.Event(y > 5, {y: y + 100}, name="third"),
        sl.Event(t >= 1, {x: y, y: x}, name="first"),
        sl.Event(t >= 1, {y: 10 * y}, name="second"),
    ]
    model = sl.Model({x: 0, y: 0}, initial={x: 1, y: 2}, events=events, time=t)
    run = sl.simulate(model, t=[0.5, 2], method=method)
    assert [event.name for event in run.events] == ["first", "second", "third"]
    assert (run[x][1], run[y][1]) == (2, 110)


def test_events_that_set_each_other_off_without_end(method):
    events = [sl.Event(t > 1, {x: 1}), sl.Event(x > 0, {x: -1}), sl.Event(x < 0, {x: 1})]
    with pytest.raises(sl.SimulationError, match="pile up"):
        sl.simulate(sl.Model({x: 0}, events=events, time=t), t=2, method=method)


def test_a_condition_that_holds_from_the_start():
    with pytest.warns(sl.SymloopWarning, match="'on' did not fire at the start"):
        assert not sl.simulate(ROOM, t=1, initial={T: 15}).events
    eager = [sl.Event(T < 19, {on: 1}, at_start=True)]
    run = sl.simulate(sl.Model(ROOM.states, events=eager), t=1)
    assert run.events[0].t == 0
    with pytest.warns(sl.SymloopWarning, match="event 'on' holds at this equilibrium"):
        assert sl.equilibrium(ROOM)[T] == pytest.approx(10)


def test_a_sampled_relay_acts_at_the_samples_and_so_does_its_code(method, tmp_path):
    room = sl.Model({T: (10 + 20 * u - T) / 2}, inputs={u: 0}, initial={T: 20})
    relay = sl.Model({on: 0}, inputs={T: 20}, outputs={u: on}, events=RELAY, name="relay")
    run = sl.simulate(room, relay, t=2, dt=0.1, method=method)
    assert times_of(run)[:2] == pytest.approx([0.3, 0.8])  # 0.21 and then 0.77 if continuous
    if method == "auto":
        with pytest.warns(sl.SymloopWarning, match="not be checked, since the event 'on' keeps"):
            sl.export(relay, tmp_path, dt=0.1, precision="single", plant=room)
        assert sl.verify_export(tmp_path, room, relay, t=5).deviations[u] == 0


def test_a_study_of_a_relay_starts_from_the_plant_as_it_is_declared(quiet, tmp_path):
    tank = sl.Model({T: 2 * u - 1}, inputs={u: 0}, initial={T: 20.05})
    relay = sl.Model({on: 0}, inputs={T: 20}, outputs={u: on}, events=RELAY)
    study = sl.Study(
        tank,
        lambda _: relay,
        sl.Scenario("day", 10),
        metrics=lambda run, _: {"n": len(run.events)},
        dt=0.1,
    )
    results = study.run()
    assert results.passed
    assert results.metrics["n"] == 5
    results.save(tmp_path)
    assert "keep this loop from rest" in (tmp_path / "report.html").read_text()
    with pytest.raises(sl.DesignError):
        sl.margins(tank, relay)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sl.Event(x, {x: 0}), "needs a condition"),
        (lambda: sl.Model({x: u}, {u: 1}, events=[sl.Event(x > 1, {u: 0})]), "not a state"),
        (lambda: sl.Model({x: 1}, events=[sl.Event(y > 1, {x: 0})]), "'y'"),
        (lambda: sl.Model({x: 1}, events=[x > 1]), "list of Event"),
    ],
)
def test_a_bad_event_is_refused(call, message):
    with pytest.raises(sl.ModelError, match=message):
        call()


@pytest.mark.parametrize("dt, period", [(0.1, 1), (1 / 1440, 0.25), (0.3, 0.9)])
def test_a_sampled_timer_is_not_made_late_by_rounding(dt, period, method, quiet, tmp_path):
    events = [sl.Event(x >= period, {x: 0, on: 1 - on})]
    timer = sl.Model({x: 1, on: 0}, outputs={u: on}, events=events, dt=dt)
    lag = sl.Model({y: u - y}, {u: 0})
    for run in (
        sl.simulate(*parts, t=3.5 * period, method=method) for parts in ([lag, timer], [timer])
    ):
        assert times_of(run) == pytest.approx(period * np.array([1, 2, 3]))
    if method == "auto":
        sl.export(timer, tmp_path, precision="single")
        assert sl.verify_export(tmp_path, lag, timer, t=3.5 * period).passed


def test_a_mode_keeps_its_value_in_an_equilibrium():
    model = sl.Model(
        {x: on * u - x, on: 0}, {u: 1}, initial={on: 1}, events=[sl.Event(x > 9, {on: 0})]
    )
    with pytest.raises(sl.DesignError, match="name as many inputs in free"):
        sl.equilibrium(model, fix={x: 0.5})
    point = sl.equilibrium(model, fix={x: 0.5}, free=[u])
    assert (point[u], point[on], point.stable) == (0.5, 1, True)
    assert sl.equilibrium(model, fix={on: 1}).stable
    assert sl.equilibrium(model).closed_form[x] == on * u


def test_events_and_dead_times_go_on_from_one_set_of_data_to_the_next(quiet):
    rain, tau = sp.symbols("rain tau")
    plant = sl.Model(
        {y: sl.delay(u, tau) + rain * (1 - on) - y, on: 0},
        inputs={u: 0},
        parameters={rain: 0, tau: 0.2},
        outputs=[y],
        events=[sl.Event(rain > 1, {on: 1})],
    )
    law = sl.Model({x: 1 - y}, inputs={y: 0}, outputs={u: x / 2})

    def study_of(scenario):
        def metrics(run, _):
            return {"y": run[y][-1], "on": run[on][-1]}

        return sl.Study(plant, lambda _: law, scenario, metrics=metrics, baselines={}, dt=0.01)

    data = [{rain: 0, tau: 1}, {rain: 2, tau: 1}]
    found = study_of(sl.Scenario("storm", 2, initial={y: 0, x: 0}, data=data)).run().metrics
    signals = {rain: sl.Signal([0, 2], [0, 2], "hold")}
    longer = plant.with_parameters({tau: 1, u: 1})  # the study's point, which fills the dead time
    for label, dt in (("", None), ("sampled/", 0.01)):
        whole = sl.simulate(longer, law, t=4, signals=signals, dt=dt, initial={y: 0})
        assert found[label + "on"] == 1
        assert found[label + "y"] == pytest.approx(whole[y][-1], rel=1e-5)


def test_a_sweep_fails_a_sample_whose_event_held_from_the_start():
    trip = sl.Event(y > e, {on: 1})
    plant = sl.Model({y: u - y, on: 0}, {u: 1}, {e: 3}, outputs=[y], events=[trip])
    study = sl.Study(
        plant, lambda p: sl.pi(sl.equilibrium(p)), sl.Scenario("rest", 1), baselines={}
    )
    table = sl.sweep(study, {e: [0.5, 2]}, workers=1, progress=False).table
    assert table["passed"].tolist() == [False, True]


@pytest.mark.parametrize("period", [0.5, 1])
def test_a_sampled_timer_that_counts_down_is_not_late_either(period, quiet, tmp_path):
    events = [sl.Event(x <= 0, {x: period, on: 1 - on})]
    timer = sl.Model({x: -1, on: 0}, outputs={u: on}, initial={x: period}, events=events, dt=0.1)
    lag = sl.Model({y: u - y}, {u: 0})
    for parts in ([lag, timer], [timer]):
        run = sl.simulate(*parts, t=3.5 * period)
        assert times_of(run) == pytest.approx(period * np.array([1, 2, 3]))
    if period == 1:
        sl.export(timer, tmp_path, precision="single")
        assert sl.verify_export(tmp_path, lag, timer, t=3.5).passed


def test_a_branch_keeps_each_mode_at_its_value():
    events = [sl.Event(x > 10, {on: 1})]
    model = sl.Model({x: u - x + on, on: 0}, {u: 1}, outputs=[x], initial={on: 0.5}, events=events)
    point = sl.equilibrium(model)
    branch = sl.continuation(point, u, (0, 3))
    assert [p[x] - p[u] for p in branch.points] == pytest.approx([0.5] * len(branch.points))
    assert all(p.stable and p[on] == 0.5 for p in branch.points)
    assert len(sl.multi_model_pi(point, regions=[0, 1, 2]).regions) == 3


def test_a_timer_that_keeps_a_plant_from_rest_is_named():
    events = [sl.Event(y >= 1, {y: 0, x: 5 * x}, name="kick")]
    with pytest.warns(sl.SymloopWarning, match="'kick' waits for 'y', which runs on"):
        sl.equilibrium(sl.Model({y: 1, x: -x}, outputs=[x], events=events))
