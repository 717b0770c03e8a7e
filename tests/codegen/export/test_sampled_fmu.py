"""The FMU of a controller or of a discrete plant, beside its C and beside ``simulate``."""

import json

import fmpy
import numpy as np
import pytest
import sympy as sp
from fmpy.fmi1 import FMICallException
from fmu_importer import Instance, contents_of, exported, run
from helpers import noisy, stepped_in_c

import symloop as sl
from symloop.catalogue import SHIPPED

x, y, u, k, t = sp.symbols("x y u k t")


@pytest.mark.parametrize("fmi", [3, 2])
@pytest.mark.parametrize(
    "name", [k if k == "chemostat" else pytest.param(k, marks=pytest.mark.long) for k in SHIPPED]
)
def test_every_shipped_controller_is_its_c(name, fmi, tmp_path, quiet):
    study = sl.Study.load(name)
    controller = study.internal.nominal.controller
    options = {"dt": study.dt, "prefix": "ctl"}
    path = exported(controller, tmp_path, fmi=fmi, **options)
    header, source, *_ = sl.export(controller, tmp_path, **options)
    assert contents_of(path)["sources/ctl.c"] == source.read_bytes()

    rows = noisy([*controller.inputs.values()])
    rows[30, 0] = np.nan
    fmu, names = Instance(path), [*controller.outputs, "status"]
    dt = float(fmu.description.defaultExperiment.stepSize)
    for row, expected in zip(rows, stepped_in_c(header, rows)):
        fmu.set(**dict(zip(controller.inputs, row)))
        assert [fmu[name] for name in names] == expected.tolist()  # before the step, and after
        assert [fmu.step(dt)[name] for name in names[:1]] + [fmu[k] for k in names[1:]] == [
            *expected
        ]
    assert fmu.messages == ["An input is not finite, so the outputs hold."]


@pytest.fixture(scope="module")
def lag(tmp_path_factory):
    """A lag with a clock, as a controller."""
    law = sl.Model(
        {x: k * (y - x)}, {y: 1}, {k: 1}, outputs={u: x / 4, "seen": t}, time=t, name="fmu"
    )
    plant = sl.Model({y: u - y}, {u: 0}, outputs=[y])
    return exported(law, tmp_path_factory.mktemp("fmu"), dt=0.1, plant=plant)


@pytest.mark.parametrize("step", [0.1, 0.025, 0.5, 1 / 3])
def test_it_keeps_its_own_clock(lag, step):
    fmu = Instance(lag, start=5.0, x=0.5)
    for _ in range(round(1 / step)):
        fmu.step(step)
    assert fmu["seen"] == pytest.approx(5.9)
    assert fmu["x"] == pytest.approx(1 - 0.5 * np.exp(-1), rel=1e-14)


def test_no_sample_slips_at_a_late_start(lag):
    fmu = Instance(lag, start=1.7e9)
    for i in range(300):
        fmu.fmu.doStep(1.7e9 + i * 0.1, 0.1)
        assert fmu["x"] == pytest.approx(-np.expm1(-0.1 * (i + 1)), rel=1e-13)


def test_a_new_parameter_renews_the_hold_matrix(lag):
    fmu = Instance(lag, k=2).step(0.5).set(k=4).step(0.5)
    assert fmu["x"] == pytest.approx(1 - np.exp(-3), rel=1e-14)
    with pytest.raises(FMICallException):
        fmu.set(k=1e5).step(0.1)
    assert "too fast" in fmu.messages[-1]


def test_a_discrete_plant_is_not_late(tmp_path):
    plant = sl.Model(updates={x: x / 2 + sl.delay(u, 0.2)}, inputs={u: 1}, outputs=[x], dt=0.1)
    path = exported(plant, tmp_path)
    assert fmpy.read_model_description(path).modelExchange is None
    result = run(path, "CoSimulation", 1, points=10, start_values={"u": 3})
    reference = sl.simulate(plant.with_parameters({u: 3}), t=result["time"])
    assert result["x"] == pytest.approx(reference["x"], rel=1e-14)


def test_a_law_without_memory_in_single_precision(tmp_path):
    law = sl.Model({}, {y: 1}, outputs={u: -y / 3, "time": y, "status": 2 * y})
    path = exported(law, tmp_path, precision="single", plant=sl.Model({y: u - y}, {u: 0}))
    fmu = Instance(path).step(0.3).set(y=2)
    assert (fmu["u"], fmu["time"], fmu["time_1"]) == (np.float32(-2 / 3), 0.3, 2)
    assert "status_1" in fmu.references


@pytest.mark.long
@pytest.mark.parametrize("folder", ["fmu", "fmu2"])
def test_the_nitrogen_loop_of_two_fmus(folder, tmp_path, quiet):
    study = sl.Study.load("nitrogen-lqr")
    results = study.run(export=folder)
    results.save(tmp_path)
    designed = results.controller
    plant, controller = (
        Instance(str(tmp_path / folder / f"{model.name.replace('-', '_')}.fmu"))
        for model in (study.plant, designed)
    )
    times, (influent,) = study.dt * np.arange(14 * 1440 + 1), study.scenarios[0].data
    reference = sl.simulate(results.point.model, designed, t=times, signals=influent, dt=study.dt)
    driven = {name: reference[name] for name in influent}
    measured = [name for name in designed.inputs if name in plant.references]
    commands = [name for name in designed.outputs if name in study.plant.inputs]
    found = []
    for i in range(len(times)):
        found.append({name: plant[name] for name in measured})
        controller.set(**found[-1])
        plant.set(**{name: controller[name] for name in commands})
        plant.set(**{name: values[i : i + 2].mean() for name, values in driven.items()}).step(
            study.dt
        )
        controller.step(study.dt)
    for name in set(measured) & set(study.plant.outputs):
        error = np.abs([row[name] - results.point[name] for row in found])
        iae = reference.iae(name, results.point[name])
        assert np.trapezoid(error, times) == pytest.approx(iae, rel=1e-3)


@pytest.mark.long
def test_a_run_writes_and_checks_them(cli, tmp_path):
    arguments = ("run", "chemostat", "--out", tmp_path)
    cli(*arguments, "--export", "st,fmu", "--export", "scl-single")
    assert {path.name for path in (tmp_path / "fmu").glob("*.fmu")} == {
        "chemostat.fmu",
        "chemostat_multi_model_pi.fmu",
    }
    saved = json.loads((tmp_path / "results.json").read_text())["files"]
    assert {name.partition("/")[0] for name in saved} >= {"st", "fmu", "scl-single", "c"}
    assert cli("check", "chemostat", tmp_path)[0] == 0

    status, text = cli("check", "chemostat", tmp_path / "fmu", "--set", "mu_max=1.3")
    assert (status, "the plant's parameter mu_max changed" in text) == (1, True)
    for path in (next((tmp_path / "st").glob("*.xml")), tmp_path / "fmu" / "chemostat.fmu"):
        before = path.read_bytes()
        path.write_bytes(before + b" ")
        assert f"{path} was edited" in cli("check", "chemostat", tmp_path)[1]
        path.write_bytes(before)

    cli(*arguments)  # which leaves no code behind that would go out of date
    assert not (tmp_path / "fmu").exists()
    assert cli(*arguments, "--export", "st,plc")[1].startswith("error: there is no export 'plc'")
