"""What a study's report and summary show, and in which order."""

import re
from dataclasses import replace

import control
import numpy as np
import pytest
import sympy as sp
from loops import at_rest, s

import symloop as sl


def second_order_study(**options):
    """An integral gain of one on a lag gives a loop of damping 1/2 and frequency 1."""
    steps = sl.Signal([0, 5, 40], [0, 2, 1], "hold")
    return sl.Study(
        at_rest(1 / (s + 1)).model,
        lambda plant: sl.pi(sl.equilibrium(plant), gains=(0, 1)),
        scenarios=[
            sl.Scenario("steps", np.linspace(0, 80, 8001), signals={"y_setpoint": steps}),
            sl.Scenario("load", 20, loads={"u": 1}),
        ],
        **{"dt": 0.01} | options,
    )


def test_the_figures_of_a_step_are_the_closed_forms_and_can_be_required():
    required = [
        sl.Requirement("overshoot_y", at_most=0.1, scenario="steps"),
        sl.Requirement("settling_time_y", at_most=9, scenario="steps"),
    ]
    results = second_order_study(requirements=required).run()
    overshoot, settling = results.checks[:2]
    assert overshoot.value == pytest.approx(np.exp(-np.pi / np.sqrt(3)), 1e-4)
    assert settling.value == pytest.approx(8.076, 1e-3)
    assert settling.passed and not overshoot.passed


def test_the_summary_has_every_scenario_with_its_steps_and_units():
    text = repr(second_order_study(metric_units={"IAE_*": "m*s"}).run())
    steps, load = text.split("Metrics: load")
    assert re.search(r"overshoot_y +0\.163.*of the step", steps) and "overshoot" not in load
    assert re.search(r"IAE_y .* m\*s", load)


def test_the_report_leads_with_pictures_and_names_its_files(tmp_path, cli):
    (tmp_path / "targets.csv").write_text("t,top_setpoint\n0,0\n100,0.1\n200,0.1\n")
    (tmp_path / "values.toml").write_text("reflux_to_top_gain = 12\n")
    files = ("--signals", tmp_path / "targets.csv", "--params", tmp_path / "values.toml")
    cli("run", "column", *files, "--out", tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    sections = re.findall(r"<h2[^>]*>(.*?)</h2>", page)
    assert sections[:4] == ["Verdict", "Responses", "Frequency response", "Design and gains"]
    verdict = page.split("<h2")[1]
    assert all(text in verdict for text in ("targets.csv", "top_setpoint", "values.toml"))
    assert "Relative gains" in page and "2.009" not in page


def test_the_report_has_the_matrices_and_zeros_of_all_loops(tmp_path):
    A, B = np.diag([-1, -2, -3]), [[1, 0], [0, 1], [0.5, 0.25]]
    plant = sl.as_model(control.ss(A, B, [[1, 0, 1], [0, 1, 0]], 0), ["u", "v"], ["a", "b"])

    def design(plant):
        return [sl.pi(sl.equilibrium(plant), u, y) for u, y in ("ua", "vb")]

    scenario = sl.Scenario("step", 20, signals={"a_setpoint": 1})
    sl.Study(plant, design, [scenario]).run().save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "1 transmission zero from u, v to a, b" in page and "-2.33333" in page
    assert ">0.25<" in page.split(">Matrices</h2>")[1]


@pytest.mark.parametrize(
    "t, setpoint",
    [
        (30, 1),
        ((2, 40), sl.Signal([0, 5], [0, -3], "hold")),
        (40, 2 * sp.Heaviside(sp.Symbol("t") - 5.01)),
        (60, sl.Signal([5, 5, 40, 50], [0, 1, 1, 3])),
    ],
)
def test_a_step_is_found_however_it_is_written(t, setpoint):
    scenario = sl.Scenario("step", t, signals={"y_setpoint": setpoint})
    metrics = replace(second_order_study(), scenarios=[scenario]).run().metrics
    for label in ("", "sampled/"):
        assert metrics[f"{label}overshoot_y"] == pytest.approx(0.163, abs=0.005)
        assert metrics[f"{label}settling_time_y"] == pytest.approx(8.08, abs=0.05)


def test_a_window_after_the_step_has_no_figures_of_it_and_the_same_sampled_run():
    scenario = sl.Scenario("late", (2, 30), signals={"y_setpoint": 1})
    study = replace(second_order_study(), scenarios=[scenario])
    metrics = study.run().metrics
    assert "overshoot_y" not in metrics
    assert metrics["sampled/IAE_y"] == pytest.approx(metrics["IAE_y"], rel=0.03)
    with pytest.raises(sl.ModelError, match="y_setpoint makes no step"):
        replace(study, requirements=[sl.Requirement("overshoot_y", at_most=1)]).run()


def test_a_margin_can_be_required_relative_to_a_baseline():
    study = second_order_study(
        baselines={"slow": lambda plant: sl.pi(sl.equilibrium(plant), gains=(1, 1))},
        requirements=[sl.Requirement("phase_margin", at_least=0.5, relative_to="slow")],
    )
    assert study.run().checks[0].value == pytest.approx(51.827 / 90, rel=1e-4)


@pytest.mark.parametrize(
    "start",
    [
        {"initial": {"y": 70}, "signals": {"y_setpoint": 60}},
        {"initial": lambda point: sl.equilibrium(point.model, fix={"y": 70}, free=["u"])},
    ],
)
def test_a_step_from_another_start_goes_the_way_that_the_output_moves(start):
    y, u = sp.symbols("y u")
    study = sl.Study(
        sl.Model({y: u - y}, {u: 50}, initial={y: 50}),
        lambda plant: sl.pi(sl.equilibrium(plant), gains=(1, 4)),
        scenarios=[sl.Scenario("down", 30, **start)],
        dt=0.005,
    )
    results = study.run()
    run = next(iter(results.runs["down"].values()))
    target = run["y_setpoint"][0]
    assert results.metrics["overshoot_y"] == pytest.approx(
        (target - run["y"].min()) / (70 - target)
    )
