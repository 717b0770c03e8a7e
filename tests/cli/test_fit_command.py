"""From a log to new gains on the command line."""

import json

import numpy as np
import pytest

import symloop as sl


@pytest.fixture
def log(tmp_path):
    plant, t = sl.plants.chemostat(), np.arange(0, 20, 0.1)
    dilution = sl.Signal(t, plant.inputs["D"] * (1 + 0.2 * np.sign(np.sin(t))))
    run = sl.simulate(plant.with_parameters({"mu_max": 2.2}), t=t, signals={"D": dilution})
    noise = np.random.default_rng(0).normal(0, 0.01 * run["S"].std(), len(t))
    rows = np.c_[t, dilution.values, run["S"] + noise]
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="t,D,AT<1>", comments="")
    return "--signals", tmp_path / "log.csv", "--column", "AT<1>=S"


def test_a_fit_gives_a_parameter_file_that_a_run_takes(cli, log, tmp_path):
    out = tmp_path / "fit"
    command = ("fit", "chemostat", *log, "--estimate", "mu_max,X", "--out", out)
    status, text = cli(*command, "--validate", log[1], "--set", "S_f=500")
    assert (status, "On unseen data" in text) == (0, True)
    for name in ("parameters.toml", "fit.json"):
        values = sl.read_parameters(out / name, sl.plants.chemostat())
        assert values == pytest.approx({"mu_max": 2.2, "S_f": 500}, rel=0.005)
    assert (out / "fit.html").read_text().count("<img") == 4

    assert (
        cli("run", "chemostat", "--params", out / "parameters.toml", "--out", tmp_path / "new")[0]
        < 2
    )
    assert (
        json.loads((tmp_path / "new/results.json").read_text())["parameters"]["mu_max"]
        == values["mu_max"]
    )

    assert cli(*command)[0] == 0  # its own files may be replaced, but not an edited one
    (out / "parameters.toml").write_text("mu_max = 3")
    assert cli(*command)[0] == 2
    assert (out / "parameters.toml").read_text() == "mu_max = 3"


def test_bad_input_is_named(cli, log):
    assert "--estimate" in cli("fit", "chemostat", *log)[1]
    status, text = cli("fit", "chemostat", *log[:2], "--estimate", "mu_max")
    assert (status, "no measurement" in text, "--column" in text) == (2, True, True)
