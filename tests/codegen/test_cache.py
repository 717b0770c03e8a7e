import os
import subprocess
import sys

import pytest
import sympy as sp

import symloop as sl

SCRIPT = """
import sympy as sp, symloop as sl
x = sp.Symbol("x")
print(sl.numeric(sl.Model({x: -3 * x})).rhs([2])[0])
"""


def start(script, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    variables = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.Popen([sys.executable, "-c", script], env=variables, **pipes)


def test_new_parameters_are_never_stale():
    x, k = sp.symbols("x k")
    fast = sl.Model({x: -k * x}, parameters={k: 4})
    slow = fast.with_parameters({k: 1})
    assert [sl.numeric(m).jacobians([1])[0][0, 0] for m in (fast, slow, fast)] == [-4, -1, -4]


def test_processes_share_a_cache_and_mend_it(tmp_path):
    processes = [start(SCRIPT, SYMLOOP_CACHE=tmp_path) for _ in range(3)]
    assert [process.communicate() for process in processes] == [("-6.0\n", "")] * 3
    entries = list(tmp_path.rglob("*.so"))
    assert len({entry.parent for entry in entries}) == 1
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:3000])
    assert start(SCRIPT, SYMLOOP_CACHE=tmp_path).communicate() == ("-6.0\n", "")


def test_a_cache_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    assert start(SCRIPT, SYMLOOP_CACHE=tmp_path / "file" / "cache").communicate() == ("-6.0\n", "")


@pytest.mark.parametrize("environment", [{"PATH": "/nowhere", "CC": ""}, {"CC": "false"}])
def test_without_a_compiler_scipy_runs_it_with_one_notice(environment, tmp_path):
    script = """
import sys, symloop as sl
sys.modules["ziglang"] = None  # as if it were not installed
design = sl.lqr(sl.equilibrium(sl.plants.chemostat()), {"S": 1}, 1e4)
for dt in (None, 0.05):
    run = sl.simulate(design.point.model, design.controller, t=1, initial={"S": 60}, dt=dt)
    print(run.statistics.engine, run["S"][-1])
"""
    output, errors = start(script, SYMLOOP_CACHE=tmp_path, **environment).communicate()
    compiled = start(script).communicate()[0].split()
    fallback = output.split()  # the engine and the result of one run, then of the other
    assert fallback[::2] == ["scipy", "scipy"]
    assert compiled[::2] == ["c", "c"]
    expected = [float(result) for result in compiled[1::2]]
    assert [float(result) for result in fallback[1::2]] == pytest.approx(expected, rel=1e-5)
    assert errors.count("no working C compiler") == 1


def test_remembered_units_and_templates_spare_pint_and_survive_damage(tmp_path):
    script = f"""
import sys, sympy as sp, symloop as sl
x, u = sp.symbols("x u")
units = {{"t": "min", x: "m", u: "m/min"}}
sl.export(sl.Model({{x: u}}, {{u: 0}}, units=units, name="f"), {str(tmp_path / "c")!r}, dt=2)
try:
    sl.Model({{x: u}}, {{u: 0}}, units=units | {{u: "m/s"}})
except sl.ModelError as error:
    print("factor of 60" in str(error), "pint" in sys.modules)
"""
    cache = tmp_path / "cache"
    assert start(script, SYMLOOP_CACHE=cache).communicate() == ("True True\n", "")
    assert start(script, SYMLOOP_CACHE=cache).communicate() == ("True False\n", "")
    for file in cache.glob("notes/*"):
        data = file.read_bytes()  # a template stays valid code with this change, but gives wrong C
        file.write_bytes(data.replace(b"] += ", b"] *= ") if b"] += " in data else data[:-3])
    assert start(script, SYMLOOP_CACHE=cache).communicate() == ("True True\n", "")
    assert "2 min (120 s)" in (tmp_path / "c" / "f.h").read_text()
    assert "] *= " not in (tmp_path / "c" / "f.c").read_text()
