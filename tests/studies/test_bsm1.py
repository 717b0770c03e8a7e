"""Reactions, flowsheets, and the benchmark BSM1 against its published values."""

import json
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from helpers import shared

import symloop as sl
from symloop.studies import bsm1

pytestmark = pytest.mark.usefixtures("quiet")
S, X, O, Y, mu = sp.symbols("S X O Y mu")


def growth(oxygen, **more):
    processes = {"growth": (mu * S * X, {S: -1 / Y, X: 1, O: oxygen})}
    contents = {"COD": {S: 1, X: 1, O: -1}}
    return sl.Reactions({S: 1, X: 1, O: 1}, processes, {Y: 0.6, mu: 0.01}, contents, **more)


def test_a_process_that_does_not_conserve_is_named():
    assert growth(1 - 1 / Y).balances["growth", "COD"] == 0
    assert "to rounding" in repr(growth(-1.001 * (1 - Y) / Y))
    with pytest.raises(sl.ModelError, match="'growth' does not conserve COD"):
        growth(-(1 - Y))
    with pytest.raises(sl.ModelError, match="does not conserve"):
        growth(-sp.Rational(2, 3))  # right at Y = 0.6 only


def test_asm1_conserves_everything_exactly():
    asm1 = sl.plants.asm1()
    assert len(asm1.balances) == 24
    assert set(asm1.balances.values()) == {0}
    assert asm1.stoichiometry.shape == (8, 13)


def test_a_layout_of_ones_own_conserves_its_inert_solids():
    works = sl.Flowsheet(sl.plants.asm1())
    works.influent("in", 1000, {"SS": 200, "XI": 40, "SNH": 30, "SALK": 7})
    works.mix("mixed", ["in", "back"])
    works.tank("basin", "mixed", volume=600, KLa=150)
    works.settler(
        "s", "basin", "out", {"back": 900, "waste": 25}, area=90, height=3, layers=6, feed_layer=3
    )
    point = sl.equilibrium(works.model(outputs=["SNH_out"]))
    assert point["XI_out"] * 975 + point["XI_waste"] * 25 == pytest.approx(40 * 1000)
    assert point.stable
    assert point["SNH_out"] < 2
    with pytest.raises(sl.ModelError, match="fed to two units"):
        works.tank("again", "mixed", volume=1)
    works.tank("lost", "basn", volume=1)
    with pytest.raises(sl.ModelError, match="Did you mean 'basin'"):
        works.model()


@pytest.fixture(scope="module")
def steady():
    return sl.equilibrium(sl.plants.bsm1())


@pytest.fixture(scope="module")
def published():
    return json.loads(shared("bsm1/reference.json").read_text())["published"]


def weather(name):
    return sl.read_signals(shared(f"bsm1/{name}influent.ascii"), columns=bsm1.study.columns)


def test_the_steady_state_from_the_rough_start(steady):
    assert len(steady.x) == 145
    found = [steady[k] for k in ("SNH_5", "SNO_5", "SO_5", "TSS_layer_5")]
    assert found == pytest.approx([1.7334, 10.4152, 0.49094, 356.07], rel=1e-4)
    assert steady.poles.real.max() == pytest.approx(-0.117, abs=5e-4)
    assert len(repr(steady).splitlines()) + len(repr(steady.model).splitlines()) < 35
    with pytest.warns(sl.SymloopWarning, match="4 kinks"):
        sl.linearize(steady)


@pytest.mark.long
def test_the_closed_loop_steady_state():
    point = bsm1.design(bsm1.plant)[0].point
    assert (point["Q_a"], point["KLa_5"]) == pytest.approx((16485.6074, 131.651), rel=1e-5)


def test_every_published_steady_value(steady, published):
    table = published["steady_state_open_loop"]
    streams = {f"tank{i}": str(i) for i in range(1, 6)} | {"underflow": "r", "effluent": "e"}
    for place, stream in streams.items():
        assert {k: steady[f"{k}_{stream}"] for k in table[place]} == pytest.approx(
            table[place], 1e-4
        )
    layers = [steady[f"TSS_layer_{j}"] for j in range(1, 11)]
    assert layers == pytest.approx(table["settler_TSS_top_to_bottom"], rel=1e-4)


def after_dry_weather(plant, controller, signals, name):
    first = sl.simulate(plant, controller, t=[14], signals=signals | weather("dry"))
    start = {k: first[k][-1] for k in first.model.states}
    run = sl.simulate(
        plant, controller, t=bsm1.days, signals=signals | weather(name), initial=start
    )
    return bsm1.indices(run, None)


@pytest.mark.long
def test_the_open_loop_in_dry_weather(steady, published):
    found, table = after_dry_weather(steady.model, None, {}, "dry"), published["open_loop"]["dry"]
    names = found.keys() & table.keys()
    assert {"EQI", "OCI", "IQI", "SNH_e", "TN_e95"} <= names
    assert {k: found[k] for k in names} == pytest.approx({k: table[k] for k in names}, rel=1e-3)
    assert found["SNH_violation_days"] == pytest.approx(table["SNH_viol_days"], abs=1.1 / 96)
    assert found["TN_violations"] == table["TN_viol_count"]


@pytest.mark.parametrize("name", ["dry", "rain", "storm"])
@pytest.mark.long
def test_the_closed_loops_in_each_weather(published, name):
    found = {}
    for label in ("bsm1", "bsm1-ammonium"):
        study = sl.Study.load(label)
        designed = study.internal.nominal
        signals = study.scenarios[0].signals
        found[label] = after_dry_weather(designed.point.model, designed.controller, signals, name)
    default, cascade = found["bsm1"], found["bsm1-ammonium"]
    table = published["closed_loop"][name]
    assert (default["EQI"], default["OCI"]) == pytest.approx((table["EQI"], table["OCI"]), rel=2e-3)
    assert all(cascade[k] < default[k] for k in ("AE", "EQI", "SNH_violation_days"))


@pytest.mark.long
def test_the_protocol_on_headerless_files(tmp_path):
    """Files run one after another, so a first one that starves the plant shows in the second."""
    row = [69.5, 28.17, 202.32, 51.2, 31.56, 30, 6.95, 10.59]
    for name, flow in (("low", 4000), ("usual", 18446)):
        np.savetxt(tmp_path / name, [[0, *row, flow], [2, *row, flow]], delimiter="\t")
    study = replace(bsm1.study, scenarios=[sl.Scenario("short", np.arange(193) / 96)])
    alone = study.run(data=[tmp_path / "usual"]).metrics
    chained = study.run(data=[tmp_path / "low", tmp_path / "usual"]).metrics
    assert alone["SNH_e"] == pytest.approx(0.67193, rel=1e-3)
    assert chained["IQI"] == pytest.approx(alone["IQI"])
    assert chained["SNH_e"] > 1.1 * alone["SNH_e"]
