"""One sampled step: simulation, exported code, poles and margins all agree with python-control."""

import json
from dataclasses import replace

import control
import numpy as np
import pytest
import sympy as sp
from helpers import imported, run_c

import symloop as sl

x, v, z, f, u, k, r, t = sp.symbols("x v z f u k r t")
PLANT = sl.Model({x: v, v: k * u - x - v}, {u: 0}, {k: 1}, outputs=[x])


def lqg(plant, dt=0.4):
    point = sl.equilibrium(plant)
    return sl.output_feedback(sl.lqr(point, 20, 1, dt=dt), sl.kalman(point, {u: 1}, 0.01, dt=dt))


def loop_gain(design, gain, dt=0.4):
    """Return L(z) at the plant's input, for a plant whose gain is not the design's."""
    P = control.c2d(control.ss([[0, 1], [-1, -1]], [[0], [1]], [[1, 0]], 0), dt)
    K, L = design.feedback.K, design.observer.L
    return gain * control.ss(P.A - P.B @ K - L @ P.C, L, K, 0, dt) * P


STUDY = sl.Study(PLANT, lqg, sl.Scenario("release", 8, initial={x: 1}))


def test_the_poles_of_a_discrete_loop_in_the_results(tmp_path):
    results = STUDY.run()
    results.save(tmp_path)
    stored = sl.read_results(tmp_path)["poles"]  # as pairs of a real and an imaginary part
    poles = {name: np.array(pairs) @ [1, 1j] for name, pairs in stored.items()}
    expected = np.sort_complex(control.feedback(loop_gain(results.design, 1)).poles())
    assert np.sort_complex(poles["loop_z"].round(9)) == pytest.approx(expected, abs=1e-8)
    assert np.exp(0.4 * poles["loop"]) == pytest.approx(poles["loop_z"])
    assert "log(z) / dt" in (tmp_path / "report.html").read_text()


def test_a_deadbeat_loop_is_stored_and_has_margins(tmp_path):
    def deadbeat(plant):
        return sl.Model({}, {x: 0}, outputs={u: -2 * x}, dt=0.5)

    plant = sl.Model({x: u}, {u: 0})
    sl.Study(plant, deadbeat, sl.Scenario("release", 5, initial={x: 1})).run().save(tmp_path)
    assert sl.read_results(tmp_path)["poles"]["loop_z"] == [pytest.approx([0, 0], abs=1e-15)]
    found = sl.margins(plant, deadbeat(plant))  # L = 1 / (z - 1)
    assert (found.gain, found.phase, found.delay) == pytest.approx((2, 60, 0.5))


def test_margins_of_a_discrete_controller():
    design = lqg(PLANT)
    found, L = sl.margins(PLANT, design.controller), loop_gain(design, 1)
    for factor, stable in ((0.999, True), (1.001, False)):
        assert (np.abs(control.feedback(factor * found.gain * L).poles()).max() < 1) == stable
    omega = np.linspace(1e-3, np.pi / 0.4, 200_000)
    response = L(np.exp(0.4j * omega))
    assert found.disk == pytest.approx(1 / np.abs(1 / (1 + response) - 0.5).max(), 1e-4)


@pytest.mark.parametrize("gain", [1.5, 8])
def test_the_old_controller_keeps_its_own_sample_time(gain, tmp_path, quiet):
    old = STUDY.run()
    old.save(tmp_path)
    faster = replace(STUDY, design=lambda plant: lqg(plant, dt=0.05))
    radius = np.abs(control.feedback(loop_gain(old.design, gain)).poles()).max()
    check = faster.run({k: gain}, against=tmp_path).comparison.checks[-1]
    assert (check.passed, check.value) == (radius < 1, pytest.approx(np.log(radius) / 0.4))

    record = json.loads((tmp_path / "results.json").read_text())
    del record["controller"]["dt"]  # as the first release wrote it
    (tmp_path / "results.json").write_text(json.dumps(record))
    assert faster.run({k: gain}, against=tmp_path).comparison.checks[-1] == check


def pid(filter_rate):
    e = r - x
    law = 4 * e + z + 2 * filter_rate * (e - f)
    return sl.Model({z: e, f: filter_rate * (e - f)}, {x: 0, r: 0}, outputs={u: law})


@pytest.mark.parametrize(
    "use",
    [
        lambda c, folder: sl.export(c, folder, dt=0.01, plant=PLANT),
        lambda c, folder: sl.simulate(PLANT, c, t=1, dt=0.01),
        lambda c, folder: sl.margins(PLANT, c, dt=0.01),
    ],
    ids=["export", "simulate", "margins"],
)
def test_a_gain_that_sampling_changes_is_named(use, tmp_path):
    use(pid(10), tmp_path)
    with pytest.warns(sl.SymloopWarning, match="changes the controller's gain from '[xr]' to 'u'"):
        use(pid(300), tmp_path)


# A command, and the samples (0.3 apart) at which it is 1. Several sample times round to the wrong
# side of the switch: 3 * 0.3 < 0.9.
TIMERS = {
    "from": (sp.Piecewise((1, t >= 0.9), (0, True)), range(3, 20)),
    "after": (sp.Piecewise((1, t > 2.1), (0, True)), range(8, 20)),
    "at": (sp.Piecewise((1, sp.Eq(t, 1.8)), (0, True)), [6]),
    "every third": (sp.Piecewise((1, sp.Mod(t, 0.9) < 0.3), (0, True)), range(0, 20, 3)),
    "by turns": (sp.Mod(sp.floor(t / 0.9), 2), [i for i in range(20) if i // 3 % 2]),
}


@pytest.mark.parametrize("timer", TIMERS)
def test_a_switch_in_time_that_falls_on_a_sample(timer, tmp_path):
    command, samples = TIMERS[timer]
    expected = np.isin(np.arange(20), samples)
    controller = sl.Model({z: command}, outputs={u: command, z: z}, time=t, dt=0.3, name="f")
    for method in ("auto", "scipy"):
        run = sl.simulate(PLANT, controller, t=0.3 * np.arange(20) + 0.1, method=method)
        assert run[u].tolist() == expected.tolist()
        assert run[z][-1] == pytest.approx(0.3 * expected[:-1].sum())
    for precision, real in (("double", "double"), ("single", "float")):
        sl.export(controller, tmp_path, precision=precision)
        body = f"""for (int i = 0; i < 20; i++) {{
            in.t = ({real})i * F_SAMPLE_TIME; N(step)(&s, &p, &in, &out); SHOW(out.u); }}"""
        assert run_c(tmp_path, "f", body).tolist() == expected.tolist()


@pytest.mark.parametrize("rate", [x - 3 * z + u, sp.tanh(x) - u, x - z**3 + sp.cos(t)])
def test_each_scheme_steps_alike_in_simulation_and_in_exported_code(rate, tmp_path):
    controller = sl.Model({z: rate}, {x: 0}, outputs={u: -z - x / 2}, time=t, name="f")
    module = imported(sl.export(controller, tmp_path, "numpy", dt=0.05, plant=PLANT)[0])
    for method in ("auto", "scipy"):
        options = {"initial": {x: 1}, "dt": 0.05, "rtol": 1e-9, "method": method}
        run = sl.simulate(PLANT, controller, t=np.arange(40) / 20, **options)
        parameters = module.Parameters()
        state = module.init(parameters)
        steps = (module.step(state, parameters, module.Inputs(*at)) for at in zip(run[x], run.t))
        assert np.array([out.u for out, _ in steps]) == pytest.approx(run[u], abs=1e-5)
