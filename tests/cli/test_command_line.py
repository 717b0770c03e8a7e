"""The commands, on the study that ``symloop new`` writes."""

import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import sympy as sp
from helpers import contents

import symloop as sl
from symloop.catalogue import SHIPPED
from symloop.cli import main


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    assert main(["new", str(folder / "study.py")]) == 0
    assert main(["run", str(folder / "study.py"), "--out", str(folder / "out")]) == 0
    return folder


@pytest.fixture
def here(earlier, tmp_path, monkeypatch):
    """A folder with study.py and the out/ of one run of it."""
    shutil.copytree(earlier, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def edit(old, new):
    """Replace some text in study.py."""
    text = Path("study.py").read_text()
    assert old in text
    Path("study.py").write_text(text.replace(old, new))


def test_what_a_run_writes(here):
    results = sl.read_results("out")
    assert results["equilibrium"]["D"] == pytest.approx(1.064 * 40 / 83.9)
    assert (results["format_version"], results["parameters"]["S_f"]) == (1, 500)
    assert all(check["passed"] for check in results["checks"])
    assert set(results["gains"]) == {"K", "L"}
    assert pd.read_csv("out/trajectory.csv").set_index("t")["S"][10] == pytest.approx(40, abs=0.1)
    report = Path("out/report.html").read_text()
    order = [
        "Verdict",
        "Responses",
        "Frequency response",
        "Design and gains",
        "Poles and zeros",
        "Equations",
        "Equilibrium",
        "Matrices",
        "All checks",
    ]
    assert sorted(order, key=lambda title: report.index(f">{title}</h2>")) == order
    assert "<math" in report


def test_new_parameters_give_new_gains_and_compile_no_model(tmp_path):
    def run(*options):
        command = [sys.executable, "-m", "symloop", "run", "nitrogen-lqr", *options]
        subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"SYMLOOP_CACHE": "cache"}, check=True
        )
        return sl.read_results(tmp_path / "out")["gains"]["K"], contents(tmp_path / "cache")

    gain, cache = run()
    new_gain, new_cache = run("--set", "mu_A_max=0.9")
    assert new_gain != gain
    assert new_cache == cache != {}


def test_a_run_against_an_earlier_one(here, cli):
    Path("new.toml").write_text("mu_max = 0.9")
    status, output = cli(
        "run", "study.py", "--params", "new.toml", "--against", "out", "--out", "new"
    )
    old, new = sl.read_results("out"), sl.read_results("new")
    assert status == 0
    assert "The old controller on the new plant" in output
    assert new["comparison"]["parameters"][0] == pytest.approx(
        {"name": "mu_max", "old": 1.064, "new": 0.9, "change": 0.9 / 1.064 - 1}
    )
    moved = {change["name"]: change for change in new["comparison"]["gains"]}
    assert moved["K[D, S]"]["old"] == old["gains"]["K"][0][1]
    assert moved["K[D, S]"]["new"] == new["gains"]["K"][0][1]
    study = sl.Study.load("study.py")
    design, drifted = study.regenerate(), study.regenerate({"mu_max": 0.9})
    run = sl.simulate(
        drifted.point.model, design.controller, t=10, signals=study.scenarios[0].signals
    )
    assert new["metrics"]["old controller/IAE_S"] == pytest.approx(run.iae("S", 40), rel=1e-4)


@pytest.mark.parametrize(
    "name", ["nitrogen-lqr", "nitrogen-mpc", "nitrogen", "oxygen", "chemostat", "coordinated"]
)
def test_regeneration_derives_and_compiles_nothing(name, monkeypatch):
    study = sl.Study.load(name)
    before = study.regenerate().controller
    changed = next(k for k in ("mu_A_max", "mu_max", "k_La_max") if k in study.plant.parameters)
    changes = {changed: 1.02 * study.plant.parameters[changed]}
    with monkeypatch.context() as patch:
        patch.setattr("symloop.codegen.compiler.load", None)
        patch.setattr("symloop.symbolic.equations.Equations.__post_init__", None)
        patch.setattr("symloop.codegen.graph.operations.Graph.__init__", None)
        after = study.regenerate(changes).controller
    assert after.parameters != before.parameters
    cold = study.design(study.plant.with_parameters(changes)).controller
    assert dict(after.parameters) == pytest.approx(dict(cold.parameters), rel=1e-6, abs=1e-9)


def test_regeneration_along_a_path(here):
    study, design = sl.Study.load("study.py"), None
    for rate in (1.0, 0.9, 0.8):
        design = study.regenerate({"mu_max": rate}, design)
        assert design.point["D"] == pytest.approx(rate * 40 / 83.9)


def test_a_requirement_holds_in_every_scenario(here, cli):
    edit("scenarios=[", 'scenarios=[sl.Scenario("a flood", t=10, signals={"S_f": 900}), ')
    edit('at_most=0.5, relative_to="open loop"', "at_most=0")
    output = cli("run", "study.py")[1]
    assert "FAIL  IAE_S, in a flood" in output
    assert "FAIL  IAE_S, in a stronger feed" in output


def test_a_margin_lost_by_sampling_fails():
    x, u = sp.symbols("x u")
    study = sl.Study(
        sl.Model({x: u}, {u: 0}),
        lambda plant: sl.lqr(sl.equilibrium(plant), 1, 1),
        sl.Scenario("a step", t=10, initial={x: 1}),
        sl.Requirement("phase_margin", at_least=70),
        dt=1,  # a deadbeat loop, with 60 degrees for the continuous 90
    )
    failed = [check.name for check in study.run().checks if not check.passed]
    assert failed == ["requirements lost by sampling: phase_margin"]


def test_a_design_that_ignores_its_plant_is_tried_on_the_new_one(here):
    edit("def design(plant:", "def design(ignored:")
    study = sl.Study.load("study.py")
    with pytest.warns(sl.SymloopWarning, match="other values of mu_max"):
        study.regenerate({"mu_max": 0.9})
    with pytest.warns(sl.SymloopWarning, match="other values of mu_max"):
        assert study.run({"mu_max": 0.9}).point["D"] == pytest.approx(0.9 * 40 / 83.9)


def test_a_failed_requirement_gives_status_one(here, cli):
    edit("at_least=45", "at_least=120")
    status, output = cli("run", "study.py")
    assert status == 1
    assert "FAIL  phase_margin" in output
    assert sl.read_results("out")["passed"] is False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["study.py", "--set", "mu_mx=1"], "Did you mean 'mu_max'"),
        (["study.py", "--set", "mu_max=fast"], "'fast' is not a number"),
        (["study.py", "--set", "mu_max=nan"], "finite number"),
        (["study.py", "--set", "mu_max"], "NAME=VALUE"),
        (["runaway.py"], "no equilibrium"),
        (["study.py", "--signals", "absent.csv"], "absent.csv does not exist"),
        (["study.py", "--params", "absent.toml"], "absent.toml does not exist"),
        (["study.py", "--against", "absent"], "cannot read"),
        (["study.py", "--out", "study.py"], "must be a folder"),
        (["nitrogen-lgr"], "Did you mean 'nitrogen-lqr'"),
        (["out/results.json"], "not a Python file"),
    ],
)
def test_bad_input_gives_one_message_and_leaves_the_output(here, cli, arguments, message):
    Path("runaway.py").write_text(Path("study.py").read_text().replace("(mu - D) * X", "X / X"))
    before = contents(here)
    status, output = cli("run", *arguments)
    assert status == 2
    assert output.count("error:") == 1
    assert "Traceback" not in output
    assert message in output
    assert contents(here) == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('Q={"S": 1}', 'Q={"SS": 1}', "Did you mean 'S'"),
        ("mu = mu_max", "mu = mu_top", "NameError"),
        ("mu = mu_max", "mu = __import__('numpy').exp(S)", "Use sympy's"),
        ("def design(plant:", "def design((plant:", "line"),
    ],
)
def test_a_mistake_in_a_study_is_shown_at_its_line(here, cli, old, new, message):
    edit(old, new)
    line = next(
        i for i, text in enumerate(Path("study.py").read_text().splitlines(), 1) if new in text
    )
    status, output = cli("run", "study.py")
    assert status == 2
    assert f"study.py, line {line}:" in output
    assert message in output


@pytest.mark.parametrize("moves", [1, 6, 25])
def test_an_interrupted_write_leaves_the_earlier_output_whole(here, cli, monkeypatch, moves):
    before = contents(here)
    replace = Path.replace
    count = itertools.count()

    def interrupted(source, target):
        if "out" in Path(target).parts and next(count) == moves:
            raise KeyboardInterrupt
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    assert cli("run", "study.py", "--set", "mu_max=1")[0] == 130
    assert contents(here) == before


def test_a_run_replaces_its_own_files_and_no_others(here, cli):
    Path("out/notes.txt").write_text("mine")
    edit('name="reactor"', 'name="vessel"')
    assert cli("run", "study.py")[0] == 0
    assert Path("out/notes.txt").exists()
    assert not Path("out/c/reactor_lqr.c").exists()
    Path("out/c/vessel_lqr.c").write_text("mine")
    assert cli("run", "study.py")[0] == 2
    assert cli("run", "study.py", "--overwrite")[0] == 0


def test_data_that_end_early_are_reported(here, cli):
    Path("feed.csv").write_text("t,FT7\n0,500\n1,550\n2,600\n")
    _, output = cli("run", "study.py", "--signals", "feed.csv", "--column", "FT7=S_f")
    assert "the data end at t = 2" in output
    assert pd.read_csv("out/trajectory.csv")["S_f"].iloc[-1] == 600
    assert "the data end at t = 2" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("K_s: 43.9", "K_s: 50", "parameter K_s changed from 43.9 to 50"),
        ('R={"D": 1e4}', 'R={"D": 2e4}', "design setting lqr: R changed"),
        ("(mu - D) * X", "(mu - 1.1 * D) * X", "plant's equations changed: X"),
        ("dt=1 / 1440", "dt=1 / 720", "sample time"),
        ("D: (0, 1.5)", "D: (0, 1.2)", "bounds of D"),
    ],
)
def test_check_names_what_changed(here, cli, old, new, message):
    assert cli("check", "study.py", "out")[0] == 0
    edit(old, new)
    status, output = cli("check", "study.py", "out/c")
    assert status == 1
    assert message in output


def test_check_notices_edits_but_not_line_ends(here, cli):
    path = Path("out/c/reactor_lqr.c")
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert cli("check", "study.py", "out")[0] == 0
    path.write_text("edited")
    assert cli("check", "study.py", "out") == (1, f"out is stale:\n  {path} was edited\n")
    assert cli("check", "study.py", "nowhere")[0] == 2


def test_list_show_and_new(here, cli):
    _, listed = cli("list")
    assert [line.split()[0] for line in listed.splitlines()] == list(SHIPPED)
    _, shown = cli("show", "study.py")
    assert ["D", "0.7", "1/d", "0", "1.5"] in [line.split() for line in shown.splitlines()]
    assert cli("new", "study.py")[0] == 2
    assert cli("new", "--from", "coordinated")[0] == 0
    assert sl.Study.load("coordinated.py").name == "coordinated"


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "symloop", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ)
    assert "sweep" in done.stdout
    assert not any(name in done.stderr for name in ("numpy", "sympy"))


def test_users_text_stays_text_in_html_and_csv(tmp_path):
    names = ["<script>alert(1)</script>", "=cmd|x", r"$\href{javascript:x}{y}$", 'a,"b"\nc']
    x, y, u, k = map(sp.Symbol, names)
    plant = sl.Model(
        {x: u - k * x, y: x - y}, {u: 1}, {k: 1}, name=names[0], descriptions={k: names[0]}
    )
    scenario = sl.Scenario("../" + names[0], 5, initial={x: 2})
    study = sl.Study(
        plant, lambda p: sl.lqr(sl.equilibrium(p), 1, 1), scenario, description=names[0]
    )
    assert all(path.is_relative_to(tmp_path) for path in study.run().save(tmp_path))
    report = (tmp_path / "report.html").read_text()
    assert "<script" not in report
    assert 'href="javascript' not in report
    assert list(pd.read_csv(tmp_path / "trajectory.csv"))[1:3] == [names[0], "'=cmd|x"]
    assert names[3] in json.loads((tmp_path / "results.json").read_text())["parameters"]
