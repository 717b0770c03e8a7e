"""What is too long, too large or too deep is refused by name, and the rest still works."""

import tracemalloc
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import sympy as sp
from scipy import stats

import symloop as sl
from symloop.codegen.solver import time_switches
from symloop.study import sampling

x, u, a, t = sp.symbols("x u a t")
STUDY = sl.Study(
    sl.Model({x: a * x + u}, {u: 0}, {a: -1}),
    lambda plant: sl.place(sl.equilibrium(plant), [-3]),
    sl.Scenario("release", t=np.linspace(0, 1, 201), initial={x: 1}),
    metrics=lambda run, point: {"end": run[x][-1]},
    dt=0.01,
)


def sweep(samples, **options):
    return sl.sweep(STUDY, samples, progress=False, **options)


@pytest.mark.parametrize("duration", [1e12, 1e308, np.inf, np.nan, 0, -1, "long"])
def test_a_duration_out_of_range(duration):
    with pytest.raises(sl.ModelError, match="the duration"):
        STUDY.run(duration=duration)
    with pytest.raises(sl.ModelError, match="the duration"):
        sweep({a: [-1]}, duration=duration)


@pytest.mark.parametrize("duration", ["1e12", "inf", "nan", "0", "-1"])
@pytest.mark.parametrize("command", [["run"], ["sweep", "--vary", "K_s=40"]])
def test_a_duration_out_of_range_on_the_command_line(cli, tmp_path, command, duration):
    cli("new", tmp_path / "study.py")
    options = ["--duration", duration, "--out", tmp_path / "out"]
    status, output = cli(*command, tmp_path / "study.py", *options)
    assert (status, "error: the duration" in output) == (2, True)
    assert not (tmp_path / "out").exists()


def test_outputs_that_are_thinned_are_told_of():
    with pytest.warns(sl.SymloopWarning, match="200,001 outputs, 0.05 apart"):
        assert sweep({a: [-1]}, duration=1e4).nominal.t[-1] == 1e4


@pytest.mark.parametrize(("times", "end"), [(1e9, 10), ([5e8], 10), ([0, 4, 8, 12], 8)])
def test_the_code_in_the_loop_stops_at_its_limit_of_samples(monkeypatch, quiet, times, end):
    ends, prepare = [], sampling.prepare

    def watched(plant, controller, times, *rest, **options):
        ends.append(times[-1])
        assert times[-1] == end
        return prepare(plant, controller, times, *rest, **options)

    monkeypatch.setattr(sampling, "_MOST_SAMPLES", 1000)
    monkeypatch.setattr(sampling, "prepare", watched)
    results = replace(STUDY, scenarios=sl.Scenario("long", times, initial={x: 1})).run()
    assert ends
    assert any(f"in the loop until t = {end}," in notice for notice in results.notices)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        ({a: range(10**7), x: range(10**7)}, {}, "not 100,000,000,000,000"),
        ({a: range(10**40)}, {}, "from 1 to 10,000,000"),
        ({a: []}, {}, "not 0"),
        ({a: [1, [2, 3]]}, {}, "finite number"),
        ({a: [1, np.nan]}, {}, "finite number"),
        ({a: stats.norm()}, {"n": 10**12}, "from 1 to 10,000,000"),
        ({a: stats.norm()}, {"n": -1}, "from 1 to 10,000,000"),
        ({a: stats.norm()}, {"n": 2.5}, "whole number"),
        ({a: stats.norm()}, {"n": "many"}, "number of samples"),
        ({a: stats.norm()}, {"seed": 0.5}, "the seed"),
        ({a: [1]}, {"workers": 10**6}, "up to 1024"),
    ],
)
def test_samples_out_of_range(samples, options, message):
    with pytest.raises(sl.ModelError, match=message):
        sweep(samples, **options)


def test_a_grid_with_draws_keeps_its_order():
    table = sweep({a: range(-1, -4, -2), x: stats.norm()}, n=2.0).table
    assert table["a"].tolist() == [-1, -1, -3, -3]
    assert table["x"][:2].tolist() == table["x"][2:].tolist()


@pytest.mark.parametrize(
    ("varied", "message"),
    [
        (["K_s=0:1:9999999", "Y=0:1:9999999"], "not 99,999,980,000,001"),
        (["K_s=0:1:100000000000"], "from 1 to 10,000,000"),
        (["K_s=0:1:2.5"], "whole number"),
        (["K_s=0:inf:3"], "finite"),
    ],
)
def test_a_grid_is_refused_before_it_is_built(cli, varied, message):
    tracemalloc.start()
    status, output = cli("sweep", "chemostat", *(f"--vary={each}" for each in varied))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (status, message in output) == (2, True)
    assert peak < 4e7  # one of those spans takes twice that


@pytest.mark.parametrize(
    "wave",
    [
        sp.sign(sp.sin(t)),
        sp.Piecewise((1, sp.Mod(t, 2) < 1), (0, True)),
        sp.Heaviside(t - 9e11) * sp.frac(t),
        sp.sin(t),
    ],
)
def test_a_wave_without_end_is_refused_after_little_work(monkeypatch, wave):
    pieces, enclose = [], time_switches.enclose

    def counted(graph, nodes, ranges):
        pieces.append(max(np.size(low) for low, _ in ranges.values()))
        return enclose(graph, nodes, ranges)

    monkeypatch.setattr(time_switches, "enclose", counted)
    with pytest.raises(sl.SimulationError, match=r"too often to follow up to t = 1e\+12"):
        sl.simulate(sl.Model({x: wave - x}, time=t), t=1e12)
    assert sum(pieces) < 3e6


def test_a_long_square_wave_within_the_limit_is_followed():
    model = sl.Model({x: sp.Piecewise((1, sp.Mod(t, 2) < 0.5), (0, True))}, time=t)
    assert sl.simulate(model, t=2e4)[x][-1] == pytest.approx(5e3, rel=1e-6)


def test_one_step_in_a_very_long_run_is_followed():
    model = sl.Model({x: 1e-9 * sp.Heaviside(t - 4e11)}, time=t)
    assert sl.simulate(model, t=1e12)[x][-1] == pytest.approx(600)


def nested(levels, function=sp.sin):
    expression = x
    for _ in range(levels):
        expression = function(expression, evaluate=False)
    return expression


def chain(length, function):
    names = [x, *sp.symbols(f"d1:{length + 1}")]
    definitions = {name: function(inner) for inner, name in pairwise(names)}
    return sl.Model({x: u - names[-1]}, {u: 0}, definitions=definitions, initial={x: 0.3})


@pytest.mark.parametrize(
    ("use", "name"),
    [
        (lambda e: sl.Model({x: e}), "the equation of 'x'"),
        (lambda e: sl.Model({x: -x}, outputs={"y": e}), "the equation of 'y'"),
        (lambda e: sl.Reactions({x: 1}, {"decay": (e, {x: -1})}), "the process 'decay'"),
        (lambda e: sl.taylor(e, {x: 0}), "the expression"),
        (lambda e: STUDY.plant.expand(e), "the expression"),
        (lambda e: sl.equilibrium(STUDY.plant).evaluate(e), "the expression"),
    ],
)
def test_deep_nesting_is_refused_by_name(use, name):
    with pytest.raises(sl.ModelError, match=f"{name} is nested 400 levels deep"):
        use(nested(400))


@pytest.mark.long
def test_nesting_at_the_limit_works(tmp_path):
    model, value = sl.Model({x: nested(350)}, initial={x: 1}), 1.0
    for _ in range(350):
        value = np.sin(value)
    assert repr(model).count("sin") == model._repr_latex_().count("sin") == 350
    assert sl.simulate(model, t=1e-6, method="scipy")[x][-1] - 1 == pytest.approx(1e-6 * value)
    assert len(model.jacobians()[0][0].args) == 350  # the chain rule's factors
    assert sl.export(model, tmp_path, dt=0.1)


@pytest.mark.parametrize(
    ("length", "function", "message"),
    [(400, sp.sin, "levels deep"), (40, lambda d: sp.sin(d) * sp.cos(d), "10,000,000 terms")],
)
def test_a_chain_of_definitions_runs_but_is_not_written_out(length, function, message):
    model = chain(length, function)
    assert sl.equilibrium(model).poles == pytest.approx([-1])
    assert model.expand("d2") == function(function(x))
    for use in (model.jacobians, lambda: model.expand(f"d{length}")):
        with pytest.raises(sl.ModelError, match=f"'d{length}' written out.*{message}"):
            use()


def test_a_taylor_expansion_of_too_high_an_order():
    with pytest.raises(sl.ModelError, match="up to 1000"):
        sl.taylor(sp.exp(x), {x: 0}, 10**9)


def test_odd_arguments_of_a_sweep_are_refused_by_name():
    from scipy import stats

    study = sl.Study.load("chemostat")
    for samples, options, message in [
        ({"K_s": stats.gamma}, {}, "needs its parameters"),
        ({"K_s": [1], sp.Symbol("K_s"): [2]}, {}, "'K_s' twice"),
        ({"K_s": [1]}, {"checkpoint": True}, "name of a file"),
    ]:
        with pytest.raises(sl.ModelError, match=message):
            sl.sweep(study, samples, **options)
    with pytest.raises(sl.ModelError, match="output times"):
        sl.simulate(study.plant, t=range(10**11))
