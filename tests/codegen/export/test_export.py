import json
import os
import re
import shutil
import subprocess
import sys

import control
import numpy as np
import pytest
import sympy as sp
from helpers import STRICT, contents, imported, run_c

import symloop as sl

x, z, u, k, t = sp.symbols("x z u k t")
MINUTE = 1 / 1440


@pytest.fixture(scope="module")
def lqg(chemostat):
    feedback = sl.lqr(chemostat, {"S": 1}, 1e4)
    return sl.output_feedback(feedback, sl.kalman(chemostat, {"S_f": 1e4}, 1))


def test_a_gain_matrix_is_an_array_and_a_loop(lqg, tmp_path):
    names = [path.name for path in sl.export(lqg.controller, tmp_path, dt=MINUTE, prefix="ctl")]
    assert names[:5] == ["ctl.h", "ctl.c", "ctl_selftest.c", "ctl_main.c", "CMakeLists.txt"]
    assert "p->K[i][j] * v1[j]" in (tmp_path / "ctl.c").read_text()
    header = (tmp_path / "ctl.h").read_text()
    for fact in ("double K[1][3];", "dilution rate [1/d], 0 to 1.5", "(60 s)", "exact hold", "lqr"):
        assert fact in header
    assert re.search(r"Operations in a step: \d+", header)


def test_it_needs_only_libm_has_no_mutable_global_and_suits_cpp(lqg, tmp_path):
    sl.export(lqg.controller, tmp_path, dt=MINUTE, prefix="ctl")
    subprocess.run(["gcc", "-c", "-fno-stack-protector", "ctl.c"], cwd=tmp_path, check=True)
    symbols = subprocess.check_output(["nm", "ctl.o"], cwd=tmp_path, text=True).splitlines()
    assert all(re.search(r" [tTrR] ctl_\w+$", line) for line in symbols), symbols
    subprocess.run(["g++", "-x", "c++", "ctl_main.c", "-c"], cwd=tmp_path, check=True)
    subprocess.run(["gcc", "ctl_main.o", "ctl.o", "ctl_selftest.c"], cwd=tmp_path, check=True)
    assert b"self-test: 0 failures" in subprocess.check_output(tmp_path / "a.out")


def test_cmake_builds_it_and_runs_the_self_test(lqg, tmp_path):
    if not shutil.which("cmake"):
        pytest.skip("cmake is not installed")
    sl.export(lqg.controller, tmp_path, dt=MINUTE)
    for command in ("cmake -B build", "cmake --build build", "ctest --test-dir build"):
        output = subprocess.check_output(command.split(), cwd=tmp_path, text=True)
    assert "100% tests passed" in output


def test_the_hold_of_linear_dynamics_is_exact(tmp_path):
    model = sl.Model({x: z, z: u - k * x - z}, {u: 1}, {k: 400}, name="f")
    sl.export(model, tmp_path, dt=0.5)
    step = "N(step)(&s, &p, &in, &out); SHOW(s.x.x); SHOW(s.x.z);"
    body = f"{step} N(init)(&s, &p); p.k = 900; SHOW(N(update_hold)(&p)); {step}"
    body += "p.k = 1e9; SHOW(N(update_hold)(&p));"
    before, after = (
        control.c2d(control.ss([[0, 1], [-value, -1]], [[0], [1]], [[1, 0]], 0), 0.5).B[:, 0]
        for value in (400, 900)
    )
    assert run_c(tmp_path, "f", body) == pytest.approx([*before, 0, *after, 2], rel=1e-11)
    f = imported(sl.export(model, tmp_path, "numpy", dt=0.5)[0])
    p = f.Parameters(k=900)
    assert f.update_hold(p) == f.OK
    assert p.hold[:, 1] == pytest.approx(after, rel=1e-11)


def test_nonlinear_and_timed_dynamics_take_enough_steps(tmp_path):
    model = sl.Model({x: sp.cos(t) * x**2 / 4}, initial={x: 1}, time=t, name="f")
    sl.export(model, tmp_path, dt=1)
    body = "for (int i = 0; i < 2; i++) { in.t = i; N(step)(&s, &p, &in, &out); } SHOW(s.x.x);"
    assert run_c(tmp_path, "f", body) == pytest.approx(1 / (1 - np.sin(2) / 4), rel=1e-5)
    module = sl.export(model, tmp_path, "numpy", dt=1)[0]
    assert subprocess.run([sys.executable, module]).returncode == 0  # its self-test


def test_a_plant_comes_with_its_jacobians(nitrogen, tmp_path):
    plant = nitrogen.model
    sl.export(plant, tmp_path)
    body = """N(matrices) J; N(jacobians)(&p, &s.x, &in, &J);
        for (int i = 0; i < 144; i++) { SHOW(J.A[i / 12][i % 12]); }"""
    symbolic = plant.jacobians()[0].subs(plant.initial | plant.inputs | plant.parameters)
    assert run_c(tmp_path, "nitrogen", body) == pytest.approx([*map(float, symbolic)], rel=1e-12)


@pytest.mark.parametrize("bad", ["NAN", "INFINITY"])
def test_a_lost_measurement_holds_the_output_and_the_state(lqg, tmp_path, bad):
    sl.export(lqg.controller, tmp_path, dt=MINUTE, prefix="f")
    step = "SHOW(N(step)(&s, &p, &in, &out)); SHOW(out.D); SHOW(s.x.S_hat);"
    body = f"in.S = (double){bad}; {step} in.S = 60; {step} {step} in.S = (double){bad}; {step}"
    body += f"in.S = 1e308; {step}"
    first, _, good, held, overflowed = run_c(tmp_path, "f", body).reshape(5, 3)
    assert first == pytest.approx([1, 0.7, lqg.point["S"]])
    assert (good[0], held[0], *held[1:]) == (0, 1, *good[1:])
    assert (overflowed[0], *overflowed[1:]) == (2, *good[1:])


def test_gains_and_the_state_can_be_set_at_run_time(chemostat, tmp_path):
    sl.export(sl.pi(chemostat).controller, tmp_path, dt=MINUTE, prefix="f")
    body = """N(variables) x = {0.25}; N(set_state)(&s, &x); p.D_k_p = 0.5; in.S -= 0.1;
        N(step)(&s, &p, &in, &out); SHOW(out.D);"""
    assert run_c(tmp_path, "f", body) == pytest.approx(0.7 + 0.25 + 0.05)


def test_single_precision_does_not_stall_at_a_sample_of_one_second(tmp_path):
    sl.export(
        sl.Model({z: u}, {u: 1}, initial={z: 1000}, name="f"), tmp_path, "c", 1 / 86400, "single"
    )
    assert np.float32(1000) + np.float32(1 / 86400) == 1000  # where a plain sum stays
    body = "for (int i = 0; i < 86400; i++) { N(step)(&s, &p, &in, &out); } SHOW(s.x.z);"
    assert run_c(tmp_path, "f", body) == pytest.approx(1001, abs=1e-4)


def test_a_loop_in_single_precision_at_one_second(tmp_path):
    study = sl.Study.load("nitrogen-lqr")
    design = study.regenerate()
    sl.export(design.controller, tmp_path, dt=1 / 86400, precision="single")
    arguments = {"t": 5, "signals": study.scenarios[0].data[0]}
    assert sl.verify_export(tmp_path, design.point.model, design.controller, **arguments).passed


def test_numpy_takes_batches_and_needs_only_numpy(lqg, tmp_path):
    path = sl.export(lqg.controller, tmp_path, "numpy", dt=MINUTE)[0]
    assert re.findall(r"^import (\w+)", path.read_text(), re.M) == [
        "dataclasses",
        "pathlib",
        "numpy",
    ]
    f = imported(path)
    p, readings = f.Parameters(), np.array([60, np.nan, 90])
    batch, singles = f.init(p), [f.init(p) for _ in readings]
    for _ in range(3):
        out, status = f.step(batch, p, f.Inputs(S=readings))
        each = [f.step(s, p, f.Inputs(S=value))[0].D for s, value in zip(singles, readings)]
    assert (out.D, status.tolist()) == (pytest.approx(each, rel=1e-14), [0, 1, 0])
    assert f.selftest() == 0


def test_an_unstable_sample_time_is_refused_with_the_largest_that_works(tmp_path):
    plant = sl.Model({x: u}, {u: 0})
    designed = sl.place(sl.equilibrium(plant), [-30]).controller
    own = sl.Model({}, {x: 0}, outputs={u: -30 * x})
    for controller, options in ((designed, {}), (own, {"plant": plant})):
        with pytest.raises(sl.ExportError, match=r"largest sample time that works is 0\.0666"):
            sl.export(controller, tmp_path, dt=0.1, **options)
    assert not contents(tmp_path)
    assert sl.export(designed, tmp_path, dt=0.0666)
    with pytest.raises(sl.ExportError, match="at any sample time"):
        sl.export(sl.Model({}, {x: 0}, outputs={u: x}), tmp_path, dt=0.1, plant=plant)


def test_an_anti_windup_that_sampling_would_upset_is_refused(chemostat, tmp_path):
    with pytest.raises(sl.ExportError, match=r"works is 0\.0(199|2)"):
        sl.export(sl.pi(chemostat, tracking_time=0.01).controller, tmp_path, dt=0.05)


def test_verification_runs_the_files_as_they_stand(lqg, tmp_path):
    sl.export(lqg.controller, tmp_path, dt=0.01, prefix="f")
    arguments = {"t": 5, "initial": {"S": 60}, "signals": {"D_max": sl.Signal([0, 1], [0.75, 1])}}
    assert sl.verify_export(tmp_path, lqg.point.model, lqg.controller, **arguments).passed
    source = tmp_path / "f.c"
    source.write_text(source.read_text().replace("+= p->K[i][j]", "+= 1.1 * p->K[i][j]"))
    found = sl.verify_export(tmp_path, lqg.point.model, lqg.controller, **arguments)
    assert [check.passed for check in found.checks] == [False, False]


def test_the_same_input_gives_the_same_bytes(tmp_path):
    script = """import sys, symloop as sl
controller = sl.Study.load("oxygen").regenerate().controller
for language in ("c", "numpy"):
    sl.export(controller, sys.argv[1], language, dt=0.001)"""
    for seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        subprocess.run([sys.executable, "-c", script, tmp_path / seed], env=environment, check=True)
    assert [*contents(tmp_path / "1").values()] == [*contents(tmp_path / "2").values()]


def test_nothing_is_overwritten_unasked(lqg, tmp_path):
    def export(dt, **options):
        return sl.export(lqg.controller, tmp_path, dt=dt, prefix="f", **options)

    (tmp_path / "CMakeLists.txt").write_text("mine")
    with pytest.raises(sl.ExportError, match=r"CMakeLists\.txt .* not written by symloop"):
        export(0.01)
    export(0.01, overwrite=True)
    export(0.02)
    assert json.loads((tmp_path / "f.c.manifest.json").read_text())["dt"] == 0.02
    (tmp_path / "f.h").write_text("edited")
    before = contents(tmp_path)
    with pytest.raises(sl.ExportError, match=r"f\.h .* was edited"):
        export(0.01)
    assert contents(tmp_path) == before


BREAK_OUT_OF_COMMENTS = ['*/ #error "x" /*', "a\nimport os", "??/", '"""', "back\\"]
NOT_IDENTIFIERS = ["int", "μ", "mu", "x[0]", "class", "lambda", "9", "_"]  # μ is spelt mu
TAKEN_BY_THE_CODE = ["p", "in", "t1", "Outputs", "F_STATES", "hold", "f_min"]
TAKEN_BY_LIBRARIES = ["NAN", "M_PI", "expf", "np"]
NASTY = BREAK_OUT_OF_COMMENTS + NOT_IDENTIFIERS + TAKEN_BY_THE_CODE + TAKEN_BY_LIBRARIES


def test_any_text_stays_text(tmp_path):
    s = [sp.Symbol(name) for name in NASTY]
    in_each_role = {
        "states": {v: u - v for v in s},
        "inputs": {v: i for i, v in enumerate(s)},
        "parameters": {v: i for i, v in enumerate(s)},
        "definitions": {v: sp.exp(u / (i + 1)) for i, v in enumerate(s)},
    }
    for shift, (role, variables) in enumerate(in_each_role.items()):
        parts = {"states": {x: -x}, "inputs": {u: 1}, "parameters": {}, "definitions": {}}
        parts[role] |= variables
        model = sl.Model(
            **parts,
            outputs={"total": sp.Max(sum(s), 0)},
            name=NASTY[shift],
            descriptions=dict(zip(NASTY, NASTY[::-1])),
        )
        expected = sl.numeric(model).outputs([*model.initial.values()])
        folder = tmp_path / role
        sl.export(model, folder, dt=0.1, prefix="f")
        assert run_c(folder, "f", "SHOW(s.last.total);") == pytest.approx(expected)
        command = ["gcc", *STRICT.split(), "f.c", "f_main.c", "f_selftest.c", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        subprocess.run(["g++", "-fsyntax-only", "-x", "c++", "f_main.c"], cwd=folder, check=True)
        f = imported(sl.export(model, folder, "numpy", dt=0.1)[0])
        assert f.init(f.Parameters()).last.total == pytest.approx(expected[0])
        assert not hasattr(f, "os")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a sample time"),
        ({"dt": -1}, "positive"),
        ({"dt": MINUTE, "language": "rust"}, "'c', 'numpy', 'st' or 'fmu'"),
        ({"dt": MINUTE, "language": "st", "dialect": "codesys"}, "'iec' or 'siemens'"),
        ({"dt": MINUTE, "language": "st", "integrators": "nothing"}, "'nothing'"),
        ({"dt": MINUTE, "integrators": []}, "for Structured Text"),
        ({"dt": MINUTE, "dialect": "siemens"}, "for Structured Text"),
        ({"dt": MINUTE, "precision": "half"}, "'double' or 'single'"),
    ],
)
def test_bad_arguments(lqg, tmp_path, options, message):
    with pytest.raises(sl.SymloopError, match=message):
        sl.export(lqg.controller, tmp_path, **options)


def test_the_fixed_step_suits_the_whole_range_of_the_inputs(tmp_path):
    model = sl.Model({x: u * (1 - x)}, {u: 0}, bounds={u: (0, 30)}, name="f")
    sl.export(model, tmp_path, dt=0.1)
    found = run_c(tmp_path, "f", "in.u = 30; N(step)(&s, &p, &in, &out); SHOW(s.x.x);")
    assert found == pytest.approx(1 - np.exp(-3), rel=1e-4)


def test_a_batch_of_parameters(tmp_path):
    model = sl.Model({x: -k * x, z: x - z}, parameters={k: 1}, name="f")
    f = imported(sl.export(model, tmp_path, "numpy", dt=0.1)[0])
    p = f.Parameters(k=np.array([1, 20]))
    assert f.jacobians(p, f.Variables(), f.Inputs()).A[:, 0, 0].tolist() == [-1, -20]
    with pytest.raises(ValueError, match="cannot be a batch"):
        f.update_hold(p)


def test_a_controller_that_switches_in_time_verifies(tmp_path):
    plant = sl.Model({x: u - x}, {u: 0})
    command = sp.Piecewise((1, t > 1), (0, True)) - z
    controller = sl.Model({z: x}, {x: 0}, outputs={u: command}, time=t)
    sl.export(controller, tmp_path, dt=0.1, plant=plant)
    assert sl.verify_export(tmp_path, plant, controller, t=[0.5, 2, 3], initial={x: 1}).passed


def test_joined_loops_are_checked_together(tmp_path):
    a, b, u, v = sp.symbols("a b u v")
    point = sl.equilibrium(sl.Model({a: u + 2 * v - a, b: 2 * u + v - b}, {u: 0, v: 0}))
    first, second = sl.pi(point, u, a).controller, sl.pi(point, v, b).controller
    with pytest.raises(sl.ExportError, match="unstable at any sample time"):
        sl.export(sl.join(first, second), tmp_path, dt=0.01)
    with pytest.warns(sl.SymloopWarning, match="not checked"):
        sl.export(first.with_names({a: "level"}), tmp_path, dt=0.01)


def test_a_run_in_which_nothing_moves_is_doubted(tmp_path):
    point = sl.equilibrium(sl.plants.chemostat())
    controller = sl.pi(point).controller
    sl.export(controller, tmp_path, dt=0.01)
    with pytest.warns(sl.SymloopWarning, match="never move"):
        sl.verify_export(tmp_path, point.model, controller, t=1)


def test_a_design_on_matrices_has_its_sample_time_checked(tmp_path):
    # With x' = u - x and u = -9 x, the sampled pole is 10 exp(-dt) - 9, and -1 at dt = ln 1.25.
    controller = sl.place(control.ss(-1, 1, 1, 0), [-10]).controller
    with pytest.raises(sl.ExportError, match=r"largest sample time that works is 0\.223"):
        sl.export(controller, tmp_path, dt=0.3)


def test_a_discrete_design_knows_its_plant_and_its_sample_time(tmp_path):
    controller = sl.lqr(sl.equilibrium(sl.Model({x: u}, {u: 0})), 1, 1, dt=0.5).controller
    assert sl.export(controller, tmp_path)  # with no warning that the loop went unchecked
    with pytest.raises(sl.ExportError, match=r"designed for dt = 0\.5"):
        sl.export(controller, tmp_path, dt=0.25)
