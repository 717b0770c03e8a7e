"""Every shipped study runs, and its code holds up on the host and on a microcontroller."""

import json
import re
import subprocess

import numpy as np
import pytest
from helpers import STRICT, imported, noisy, on_cortex_m4f, shared, stepped_in_c

import symloop as sl
from symloop.catalogue import SHIPPED
from symloop.cli import main

SLOWEST = ("bsm1", "bsm1-ammonium", "nitrogen-mpc")
STUDIES = [pytest.param(k, marks=pytest.mark.long) if k in SLOWEST else k for k in SHIPPED]


@pytest.mark.parametrize("name", STUDIES)
def test_the_study_and_its_code(name, tmp_path):
    assert main(["run", name, "--out", str(tmp_path)]) == 0
    checks = {c["name"]: c for c in json.loads((tmp_path / "results.json").read_text())["checks"]}
    assert checks["C in single precision: deviation in the loop"]["value"] <= 1e-4
    assert not re.search(r"<script|(src|href)=\"http", (tmp_path / "report.html").read_text())

    for folder in (tmp_path / "c", tmp_path / "c-single"):
        sanitisers = ["-O2", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        command = ["gcc", *STRICT.split(), *sanitisers, *folder.glob("*.c"), "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        assert b"self-test: 0 failures" in subprocess.check_output(folder / "a.out")
    # An MPC's rates are differences over dt of the solutions of QPs, which magnifies rounding.
    assert largest_difference_of_c_and_numpy(tmp_path) <= (1e-11 if "mpc" in name else 1e-12)


def largest_difference_of_c_and_numpy(folder):
    """Step both exports through the same noisy inputs, and compare each output to its size."""
    (path,) = (folder / "numpy").glob("*.py")
    module = imported(path)
    parameters = module.Parameters()
    state = module.init(parameters)
    rows = noisy(list(vars(module.Inputs()).values()))
    steps = (module.step(state, parameters, module.Inputs(*row))[0] for row in rows)
    from_numpy = [list(vars(outputs).values()) for outputs in steps]
    from_c = stepped_in_c(folder / "c" / f"{path.stem}.h", rows)[:, :-1]
    difference = np.abs(from_c - from_numpy)
    sizes = np.abs(from_numpy).max(axis=0)
    return (difference / np.where(sizes > 0, sizes, 1.0)).max()


@pytest.mark.parametrize("name", STUDIES)
def test_the_self_test_on_a_cortex_m4f(name, tmp_path, quiet):
    study = sl.Study.load(name)
    controller = study.internal.nominal.controller
    sl.export(controller, tmp_path, dt=study.dt, precision="single", prefix="ctl")
    flash, state, stack = on_cortex_m4f(tmp_path)
    print(f"{name}: flash {flash}, state {state}, stack {stack}")
    if name == "nitrogen-mpc":
        assert flash <= 12800
        assert state + stack <= 4096
    elif name.startswith("nitrogen"):
        assert flash <= 8192
        assert state + stack <= 1024


@pytest.mark.long
def test_the_qp_solver_takes_under_two_kilobytes(tmp_path):
    controller = sl.Study.load("nitrogen-mpc").internal.nominal.controller
    sl.export(controller, tmp_path, precision="single", prefix="ctl")
    on_cortex_m4f(tmp_path, "-fno-inline")  # so that each function keeps its name
    symbols = subprocess.check_output(["arm-none-eabi-nm", "-S", "ctl.o"], cwd=tmp_path, text=True)
    sizes = {k: int(size, 16) for size, k in re.findall(r"(\w+) t ctl_mpc_\w{8}_(\w+)", symbols)}
    print("bytes of code:", sizes)
    assert sizes["least_distance"] + sizes["take_in"] + sizes["release"] < 2000


def test_the_nitrogen_loop_in_dry_weather():
    file = shared("nitrogen-dry-weather.csv")
    study = sl.Study.load("nitrogen-lqr")
    signals = sl.read_signals(file)
    point = study.regenerate().point
    run = sl.simulate(point.model, t=signals["Q_in"].times, signals=signals)
    expected = {"S_NH_nit": 42.03, "S_NO_nit": 20.73, "S_O_nit": 15.92}
    assert {k: run.iae(k, point[k]) for k in expected} == pytest.approx(expected, abs=0.006)
    metrics = study.run(data=[file]).metrics
    assert metrics["IAE_S_O_nit"] <= expected["S_O_nit"] / 5
    assert metrics["IAE_S_NH_nit"] <= 0.75 * expected["S_NH_nit"]


@pytest.mark.long
def test_the_mpc_in_dry_weather():
    file, study = shared("nitrogen-dry-weather.csv"), sl.Study.load("nitrogen-mpc")
    signals = sl.read_signals(file)
    found = []
    for method in (study.design, study.baselines["with feedforward"]):
        design = method(study.plant)
        run = sl.simulate(study.plant, design.controller, t=signals["Q_in"].times, signals=signals)
        found.append([run.iae(k, design.point[k]) for k in ("S_NH_nit", "S_NO_nit", "S_O_nit")])
    assert all(iae <= most for iae, most in zip(found[0], (28.5, 17, 1.4)))
    assert found[1][0] <= 20.5


def test_the_oxygen_year():
    results = sl.Study.load("oxygen").run()
    table = {
        "": (18.840, 0.877, 27669.5),  # the designed controller's metrics have no prefix
        "GMC with tau 10/": (2.398, 0.468, 27674.8),
        "the paper's PI/": (322.67, 1.236, 12832.2),
        "fair PI/": (148.49, 0.874, 24928.7),
    }
    for label, figures in table.items():
        found = [results.metrics[label + k] for k in ("IAE_O", "largest_error", "Q_air_at_end")]
        assert found == pytest.approx(figures, rel=1e-3)
    assert results.runs["a year"]["designed"]["Q_air"][0] == pytest.approx(10523.31, abs=0.01)
