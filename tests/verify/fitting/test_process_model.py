"""A process model from a log, beside the plant that made the log and beside SciPy."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.optimize import curve_fit

import symloop as sl

T = np.arange(0, 1200, 3.0)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(T))


def response(t, gain, tau, dead_time, level, second=0.0):
    """The input is 40, then 55 from 120 on, and 35 from 600 on."""

    def rise(since):
        since = np.maximum(since - dead_time, 0)
        fast = second * np.exp(-since / second) if second else 0
        return 1 - (tau * np.exp(-since / tau) - fast) / (tau - second)

    return level + gain * (15 * rise(t - 120) - 20 * rise(t - 600))


def test_it_agrees_with_scipy_and_rests_where_the_log_did():
    measured = response(T, -0.9, 150, 31, 58) + NOISE
    start = datetime(2024, 3, 12)
    log = {
        "t": sl.Signal([0, 2, 10], [40, 55, 35], unit="%", time_unit="min", start=start),
        "gain": sl.Signal(
            (T + 60) / 86400, measured, unit="°C", time_unit="d", start=start - timedelta(minutes=1)
        ),
    }
    found = sl.fit_process_model(log, "t", "gain")
    expected, covariance = curve_fit(
        lambda t, a, b, c, d: response(t, a, b, c, d), T, measured, [-1, 100, 30, 58]
    )
    assert [*found.parameters.values()] == pytest.approx(expected, rel=1e-4)
    assert [*found.standard_errors.values()] == pytest.approx(np.diag(covariance) ** 0.5, rel=0.02)
    point = sl.equilibrium(found.model)
    assert (point["t"], point["gain"]) == (40, pytest.approx(58, abs=0.02))
    assert (found.model.time_unit, found.model.units["gain"]) == ("s", "°C")


def test_two_lags_in_plain_numbers():
    log = {
        "u": sl.Signal(1000 + np.array([0, 120, 600]), [40, 55, 35]),
        "y": sl.Signal(1000 + T, response(T, 2, 150, 31, -5, second=25) + NOISE),
    }
    found = sl.fit_process_model(log, "u", "y", lags=2)
    assert [*found.parameters.values()] == pytest.approx([2, 150, 25, 31, -5], rel=0.02)


def test_a_plant_without_dead_time(quiet):
    log = {
        "u": sl.Signal([0, 120, 600], [40, 55, 35]),
        "y": sl.Signal(T, response(T, 1, 90, 0, 0) + NOISE),
    }
    found = sl.fit_process_model(log, "u", "y").parameters
    assert (found["time_constant"], found["dead_time"]) == pytest.approx((90, 0), abs=0.3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("u", "z"), {}, "'z'"),
        (("u", "u"), {}, "both 'u'"),
        (("number", "y"), {}, "as Signal"),
        (("still", "y"), {}, "must move"),
        (("late", "y"), {}, "comes before"),
        (("u", "y"), {"lags": 3}, "1 or 2"),
        (("u", "y"), {"time_unit": "m"}, "unit of time"),
    ],
)
def test_refusals(arguments, options, message):
    log = {"u": sl.Signal([0, 120], [40, 55]), "y": sl.Signal(T, NOISE), "number": 3}
    log |= {"still": sl.Signal([0], [1]), "late": sl.Signal([5000, 6000], [1, 2])}
    with pytest.raises(sl.SymloopError, match=message):
        sl.fit_process_model(log, *arguments, **options)


def test_the_plain_fit_points_here():
    with pytest.raises(sl.ModelError, match="fit_process_model"):
        sl.fit_first_order(T, sl.Signal(T, T), sl.Signal(T, T))


def test_the_first_sample_of_a_noisy_input_does_not_set_the_gain():
    logged = np.where(T < 120, 40, 55) + np.random.default_rng(1).normal(0, 0.1, len(T))
    logged[0] = 40.4
    log = {"u": sl.Signal(T[:200], logged[:200])}
    log["y"] = sl.Signal(T[:200], (response(T, 2, 60, 31, 5) + 3 * NOISE)[:200])
    with pytest.warns(sl.SymloopWarning, match="'u' is noisy.* 1\\.\\d times too small"):
        found = sl.fit_process_model(log, "u", "y")
    assert found.parameters["gain"] == pytest.approx(2, abs=0.008)  # the first sample gives 2.04
    assert found.model.inputs["u"] == pytest.approx(40, abs=0.05)


def test_an_output_of_mere_noise_is_refused(quiet):
    log = {"u": sl.Signal([0, 120], [40, 55]), "y": sl.Signal(T, 70 + NOISE)}
    with pytest.raises(sl.DesignError, match="does not respond"):
        sl.fit_process_model(log, "u", "y")
