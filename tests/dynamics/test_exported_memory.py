"""The rings that exported code keeps for dead times."""

import numpy as np
import pytest
import sympy as sp
from helpers import imported, run_c

import symloop as sl

x, y, u, r, z, model, tau = sp.symbols("x y u r z model tau")
PIPE = sl.Model(
    outputs={y: sl.delay(u, tau)},
    inputs={u: 7},
    parameters={tau: 0.25},
    bounds={tau: (0, 0.4)},
    name="pipe",
    dt=0.1,
)


def expected_of(length):
    return np.interp(np.arange(12) - length / 0.1, np.arange(-1, 12), [7, *range(12)])


@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_ring_holds_any_length_up_to_the_bound(precision, tmp_path):
    sl.export(PIPE, tmp_path, precision=precision)
    assert "ring_1[5];" in (tmp_path / "pipe.h").read_text()
    ramp = "for (int k = 0; k < 12; k++) { in.u = k; N(step)(&s, &p, &in, &out); SHOW(out.y); }"
    lengths = (0, 0.03, 0.25, 0.3, 0.4)
    body = "".join(f"p.tau = {length}; N(init)(&s, &p); {ramp}" for length in lengths)
    for length in (0.51, -0.1, "NAN"):
        body += f"p.tau = {length}; SHOW(N(step)(&s, &p, &in, &out));"
    body += "p.tau = 0.25; in.u = 3; N(set_past)(&s, &p, &in);" + ramp
    expected = [*np.ravel([expected_of(k) for k in lengths]), 2, 2, 2, 3]
    assert run_c(tmp_path, "pipe", body, "-std=c99")[:64] == pytest.approx(expected, abs=1e-5)


def test_the_numpy_code_takes_a_batch_of_lengths(tmp_path):
    sl.export(PIPE, tmp_path, "numpy")
    code = imported(tmp_path / "pipe.py")
    p = code.Parameters(tau=np.array([0, 0.03, 0.3, 0.51]))
    state = code.init(p)
    outputs, statuses = zip(*(code.step(state, p, code.Inputs(k)) for k in range(12)))
    found = np.array([out.y for out in outputs]).T
    assert found[:3] == pytest.approx(np.array([expected_of(k) for k in p.tau[:3]]))
    assert statuses[-1].tolist() == [0, 0, 0, 2]


def test_a_smith_predictor_verifies_from_a_start_that_is_not_at_rest(tmp_path):
    plant = sl.Model({y: (sl.delay(u, 2.03) - y) / 4}, inputs={u: 0.5}, initial={y: 0.2})
    error = r - (y + model - sl.delay(model, 2.03))
    predictor = sl.Model(
        {z: error, model: (u - model) / 4},
        inputs={y: 0, r: 1},
        outputs={u: 4 * error + z},
        initial={model: 0.4},
    )
    sl.export(predictor, tmp_path, dt=0.05, plant=plant)
    verification = sl.verify_export(tmp_path, plant, predictor, t=40, initial={model: 0.1})
    assert verification.deviations[u] < 1e-7
    assert verification.run[y][-1] == pytest.approx(1, abs=1e-3)


def test_a_sample_time_that_the_dead_time_does_not_allow(tmp_path):
    plant = sl.Model({y: sl.delay(u, 1)}, inputs={u: 0})
    law = sl.Model(outputs={u: -1.2 * y}, inputs={y: 0})
    # The edge is where z³ - z² + 1.2 (2 dt - 1) z + 1.2 (1 - dt) has a root on the unit circle.
    edges = [
        np.abs(np.roots([1, -1, 2.4 * dt - 1.2, 1.2 - 1.2 * dt])).max() for dt in (0.769, 0.77)
    ]
    assert edges[0] < 1 < edges[1]
    with pytest.raises(sl.ExportError, match=r"largest sample time that works is 0\.769"):
        sl.export(law, tmp_path, dt=1, plant=plant)
