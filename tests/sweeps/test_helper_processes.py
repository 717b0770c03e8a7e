"""A long sweep's work in other processes gives what the threads would."""

import importlib
import os
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import symloop as sl
from symloop.sweeps import batches, helpers

x, u, k = sp.symbols("x u k")
SAMPLES = {k: np.linspace(1, 2, 32 * 8)}


@pytest.fixture
def hired(monkeypatch):
    """Hire at once, wait for the trial, and return the processes that passed it."""
    passed, hire = [], helpers.Helpers.hire_if_it_pays

    def hire_and_wait(self, *arguments, **options):
        hire(self, *arguments, **options)
        for trial in self._trials:
            trial.join()
        passed.extend(each._process for each in self._hired if each._process.poll() is None)

    monkeypatch.setattr(helpers, "_LEAST_SAVING", -np.inf)
    monkeypatch.setattr(batches, "_cores", lambda: 2)
    monkeypatch.setattr(helpers.Helpers, "hire_if_it_pays", hire_and_wait)
    return passed


def swept(metrics, workers=2):
    study = sl.Study(
        sl.Model({x: k * x + u}, {u: 0}, {k: 1}, initial={x: 0}),
        lambda plant: sl.lqr(sl.equilibrium(plant), 1, 1),
        sl.Scenario("kick", 1, initial={x: 1}),
        metrics=metrics,
    )
    return sl.sweep(study, SAMPLES, redesign=True, workers=workers, progress=False)


def test_the_same_results_and_warnings_and_no_process_left(hired):
    parent = os.getpid()

    def metrics(run, point):
        print("a line that must not reach the replies", flush=True)
        if os.getpid() != parent and point[k] > 1.1:
            warnings.warn("from afar", UserWarning, stacklevel=1)
        if 1.5 < point[k] < 1.6:
            raise ValueError("no such plant")
        return {"end": run[x][-1]}

    with pytest.warns(UserWarning, match="from afar"):
        found = swept(metrics)
    alone = swept(metrics, workers=1)
    pd.testing.assert_frame_equal(found.table, alone.table, check_exact=True)
    assert np.array_equal(found.envelopes["x"], alone.envelopes["x"])
    done = found.table.dropna()
    assert done["end"].values == pytest.approx(np.exp(-np.hypot(done["k"], 1)), 1e-5)
    [process] = hired
    assert process.poll() is not None


def test_a_function_that_keeps_a_list_stays_in_this_process(hired):
    seen = []
    swept(lambda run, point: seen.append(point[k]) or {"end": 0})
    assert not hired
    assert set(seen) == set(SAMPLES[k])


def test_a_list_that_only_later_samples_add_to_is_whole(hired):
    seen = []
    swept(lambda run, point: (point[k] > 1.5 and seen.append(point[k])) or {"end": 0})
    assert hired
    assert sorted(seen) == SAMPLES[k][SAMPLES[k] > 1.5].tolist()


@pytest.mark.parametrize("owner", ["module", "class"])
def test_a_setting_that_was_changed_in_a_module_counts(owner, hired, tmp_path, monkeypatch):
    source = (
        "LIMIT = 9\nclass Own:\n    LIMIT = 9\ndef capped(v): return min(v, LIMIT, Own.LIMIT)\n"
    )
    (tmp_path / f"settings_of_{owner}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    settings = importlib.import_module(f"settings_of_{owner}")
    (settings if owner == "module" else settings.Own).LIMIT = 1.5
    table = swept(lambda run, point: {"capped": settings.capped(point[k])}).table
    assert table["capped"].tolist() == np.minimum(SAMPLES[k], 1.5).tolist()


def test_a_helper_that_dies_loses_nothing(hired):
    parent = os.getpid()

    def metrics(run, point):
        if os.getpid() != parent and point[k] > 1.1:
            os._exit(1)
        return {"k again": point[k]}

    assert swept(metrics).table["k again"].tolist() == SAMPLES[k].tolist()
    assert hired


def test_what_cannot_be_pickled_stays_on_threads(hired):
    lock = batches.Event()
    table = swept(lambda run, point: {"is set": lock.is_set()}).table
    assert not hired
    assert set(table["is set"]) == {0}
