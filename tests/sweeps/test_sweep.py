"""Sweeps of a first-order plant, whose runs are known in closed form."""

import os
import signal
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import symloop as sl
from symloop.codegen.solver.build import widest_lanes

x, u, a, d = sp.symbols("x u a d")
PLANT = sl.Model({x: a * x + u + sp.sqrt(d)}, {u: 0}, {a: -1, d: 0}, initial={x: 0})
STUDY = sl.Study(
    PLANT,
    lambda plant: sl.place(sl.equilibrium(plant), [-3]),
    sl.Scenario("release", t=np.linspace(0, 1, 201), initial={x: 1}),
    [sl.Requirement("end", at_most=np.exp(-2))],
    metrics=lambda run, point: {"end": run[x][-1]},
)
DRAWN = {"samples": {a: stats.uniform(-2, 4), x: stats.norm(1, 0.1)}, "n": 200, "progress": False}


def test_a_grid_with_the_controller_fixed_or_designed_anew():
    grid = {a: [-1, -0.5, 1], x: [1, 2]}
    fixed = sl.sweep(STUDY, grid, progress=False)
    anew = sl.sweep(STUDY, grid, redesign=True, progress=False)
    table = fixed.table
    assert table["end"].values == pytest.approx(table["x"] * np.exp(table["a"] - 2), rel=1e-5)
    assert anew.table["end"].values == pytest.approx(table["x"] * np.exp(-3), rel=1e-5)
    assert (fixed.pass_rate, anew.pass_rate) == (0.5, 1)
    assert (fixed.worst["a"], fixed.worst["x"]) == (1, 2)
    assert fixed.replay()[x][-1] == pytest.approx(2 / np.e, rel=1e-5)
    t = fixed.nominal.t
    assert fixed.envelopes["x"] == pytest.approx(np.array([np.exp(-3 * t), 2 * np.exp(-t)]), 1e-5)
    interval = stats.binomtest(3, 6).proportion_ci(0.9)
    assert fixed.confidence_interval(0.9) == pytest.approx((interval.low, interval.high))
    assert len(fixed.plot().axes) == 2


@pytest.mark.parametrize("redesign", [False, True])
def test_a_failed_sample_is_a_row_with_its_reason(redesign):
    samples = pd.DataFrame({"d": [0, -1, 0, 0, 0]})
    table = sl.sweep(STUDY, samples, redesign=redesign, progress=False).table
    assert table["passed"].tolist() == [True, False, True, True, True]
    assert ("no equilibrium" if redesign else "'x' is not a finite number") in table["reason"][1]


@pytest.mark.parametrize("sampler", ["random", "sobol", "halton", "latin"])
def test_results_depend_on_the_seed_and_not_on_the_workers(sampler):
    one = sl.sweep(STUDY, **DRAWN, sampler=sampler, workers=1)
    three = sl.sweep(STUDY, **DRAWN, sampler=sampler, workers=3)
    assert one.table.equals(three.table)
    assert (one.envelopes["u"] == three.envelopes["u"]).all()
    assert not one.table.equals(sl.sweep(STUDY, **DRAWN, sampler=sampler, seed=1).table)
    low, high = one.confidence_interval(0.999)
    assert low < 0.5 < high


@pytest.mark.parametrize("name", ["nitrogen-lqr", "oxygen", "chemostat"])
def test_lanes_agree_with_the_scalar_path(name, monkeypatch):
    study = sl.Study.load(name)
    key = next(k for k in ("b_H", "K_s") if k in study.plant.parameters)
    samples = {key: study.plant.parameters[key] * np.linspace(0.9, 1.1, 5)}
    tables = []
    for lanes in (1, max(widest_lanes(), 4)):
        monkeypatch.setattr("symloop.sweeps.job.widest_lanes", lambda lanes=lanes: lanes)
        tables.append(sl.sweep(study, samples, progress=False).table.filter(regex="IAE"))
    assert tables[0].values == pytest.approx(tables[1].values, rel=1e-4)
    assert tables[0].iloc[:, 0].is_unique


def test_an_interrupted_sweep_resumes_with_nothing_lost(tmp_path):
    calls = []

    def metrics(run, point):
        calls.append(None)
        if len(calls) == 110:
            raise KeyboardInterrupt
        return STUDY.metrics(run, point)

    options = DRAWN | {"checkpoint": tmp_path / "checkpoint", "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        sl.sweep(replace(STUDY, metrics=metrics), **options)
    with pytest.raises(sl.DataError, match="other samples"):
        sl.sweep(STUDY, **options, seed=5)
    done = len(calls)
    resumed = sl.sweep(replace(STUDY, metrics=metrics), **options)
    whole = sl.sweep(STUDY, **DRAWN)
    # At least two chunks of 32 were kept, and the nominal case is run again.
    assert len(calls) - done <= 200 - 64 + 1
    assert resumed.table.equals(whole.table)
    assert (resumed.envelopes["x"] == whole.envelopes["x"]).all()


def test_trajectories_are_not_kept():
    def peak(n):
        tracemalloc.start()
        sl.sweep(STUDY, **DRAWN | {"n": n}, workers=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(32)  # fills the caches
    assert peak(2000) - peak(200) < 1800 * 500  # one trajectory is ten times that


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    import distributed

    marker, parent = tmp_path / "lost", os.getpid()

    def metrics(run, point):
        if os.getpid() != parent and run["a"][0] > 1.95 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"end": run["x"][-1]}

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        remote = sl.sweep(replace(STUDY, metrics=metrics), **DRAWN, client=client)
    assert marker.exists()
    assert remote.table.equals(sl.sweep(STUDY, **DRAWN).table)


def test_the_command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("new", "study.py")
    varied = ["--vary", "K_s=normal(44,2)", "--vary", "mu_max=1:1.1:2", "--samples", 3]
    status, output = cli("sweep", "study.py", *varied)
    assert status == 0
    assert "6 of 6 samples pass" in output
    table = pd.read_csv("sweep/sweep.csv")
    assert cli("sweep", "study.py", "--table", "sweep/worst.csv")[0] == 0
    assert pd.read_csv("sweep/sweep.csv")["slack"][0] == pytest.approx(table["slack"].min(), 1e-4)
    for bad, message in (
        ("K_s=normal(1,print(2))", "not a number"),
        ("D=1,2", "by the controller"),
    ):
        status, output = cli("sweep", "study.py", "--vary", bad)
        assert status == 2
        assert message in output


@pytest.mark.parametrize("rows", ["0.7,low\n0.8,high", "n/a,0.3\n0.8,0.3"])
def test_a_table_with_words_for_numbers_is_refused(tmp_path, rows):
    (tmp_path / "table.csv").write_text(f"mu_A_max,b_H\n{rows}")
    with pytest.raises(sl.DataError, match=r"line 2.* number"):
        sl.sweep(sl.Study.load("nitrogen-lqr"), tmp_path / "table.csv", progress=False)


def test_each_sample_has_its_own_nominal_input():
    study = replace(
        STUDY,
        design=lambda plant: sl.place(sl.equilibrium(plant, {x: 2}, [u]), [-3]),
        metrics=lambda run, point: {"end": 0, "effort": run.effort(u)},
    )
    table = sl.sweep(study, {a: [-1, 0, 1]}, redesign=True, progress=False).table
    assert table["effort"].values == pytest.approx((table["a"] + 3) ** 2 * (1 - np.e**-6) / 6, 1e-3)


LIMIT = 5.0


def beyond(limit):
    return lambda run, point: {"end": np.mean(run[x] > limit + LIMIT)}


def resting(**changes):
    """Return a study whose nominal run shows nothing of the changes."""
    scenario = sl.Scenario("rest", 1, signals={d: changes.pop("d", 0)})
    return replace(STUDY, **{"scenarios": scenario, "metrics": beyond(1)} | changes)


@pytest.mark.parametrize(
    "other",
    [
        resting(design=lambda plant: sl.place(sl.equilibrium(plant), [-4])),
        resting(d=1e-30),
        resting(metrics=beyond(2)),
        resting(metrics=lambda run, point: {"end": np.mean(run[x] < -9)}),
        resting(plant=PLANT.with_bounds({u: (-1, 1)})),
        resting(requirements=[sl.Requirement("end", at_most=1)]),
        None,
    ],
    ids=["controller", "signal", "setting", "metrics", "bounds", "requirement", "global"],
)
def test_a_checkpoint_serves_one_sweep_only(other, tmp_path, monkeypatch):
    options = {"samples": {x: [1, 9]}, "checkpoint": tmp_path / "kept", "progress": False}
    first = sl.sweep(resting(), **options)
    assert sl.sweep(resting(), **options).table.equals(first.table)
    if other is None:  # the same study, but its metrics read another global
        monkeypatch.setitem(globals(), "LIMIT", 6.0)
    with pytest.raises(sl.DataError, match="belongs to another"):
        sl.sweep(other or resting(), **options)


def test_two_columns_for_one_parameter_are_refused(tmp_path):
    (tmp_path / "table.csv").write_text("a,a\n0.1,0.2\n0.3,0.4\n")
    with pytest.raises(sl.DataError, match="two columns for 'a'"):
        sl.sweep(STUDY, tmp_path / "table.csv", progress=False)
