"""Which compiler is used, and what a user sees of it."""

import io
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import sympy as sp
from scipy import special

import symloop as sl
from symloop.codegen.solver.build import widest_lanes
from symloop.codegen.toolchain import choice, progress, system

x, u, k = sp.symbols("x u k")
posix = pytest.mark.skipif(sys.platform == "win32", reason="the mock is a shell script")


@pytest.fixture
def only(tmp_path, monkeypatch):
    """Return a function that leaves nothing on the path but a script `cc`, which logs its calls."""

    def install(script=None):
        if script:
            (tmp_path / "cc").write_text(f"#!/bin/sh\necho >> {tmp_path}/calls\n{script}\n")
            (tmp_path / "cc").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path))
        monkeypatch.delenv("CC", raising=False)

    return install


def sweep_ends(samples):
    study = sl.Study(
        sl.Model({x: 0.7 * k + u - x}, {u: 0}, {k: 1}),
        lambda plant: sl.Model({}, {x: 0}, outputs={u: -x}),
        sl.Scenario("settle", 20),
        metrics=lambda run, point: {"end": run[x][-1]},
    )
    return sl.sweep(study, {k: samples}, progress=False).table["end"].values


@posix
def test_a_compiler_that_fails_is_not_asked_again(only, tmp_path, monkeypatch):
    only("exit 1")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    monkeypatch.setattr("symloop.codegen.compiler._noticed", set())
    with pytest.warns(sl.SymloopWarning, match="pip install ziglang"):
        assert sweep_ends(np.arange(1, 41)) == pytest.approx(0.35 * np.arange(1, 41), 1e-5)
    assert len((tmp_path / "calls").read_text()) == 2


@posix
@pytest.mark.parametrize(
    "fault", ["exit 1", "exit 0", 'for a; do [ "$b" = -o ] && echo > "$a"; b=$a; done; exit 0']
)
def test_ziglang_takes_over_from_a_compiler_that_builds_nothing_to_load(only, fault):
    pytest.importorskip("ziglang")
    only(f'case " $* " in *" -shared "*) {fault};; esac; echo "#define A 1"')
    run = sl.simulate(sl.Model({x: -x}, initial={x: 1}), t=1)
    assert (run.statistics.engine, run[x][-1]) == ("c", pytest.approx(1 / np.e, 1e-5))
    assert choice.chosen().name == "ziglang"


@posix
@pytest.mark.parametrize("named", ["gcc -nostdinc", "g++", "gcc -std=c89", "gcc -m32"])
def test_ziglang_takes_over_from_a_gcc_that_cannot_serve(named, monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.setenv("CC", named)
    with pytest.warns(sl.SymloopWarning, match="ziglang is used"):
        assert sl.numeric(sl.Model({x: sp.exp(x)})).rhs([1])[0] == pytest.approx(np.e)
    assert choice.chosen().name == "ziglang"


def test_a_stale_cc_is_named_and_none_turns_compiling_off(monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.setenv("CC", "long-gone-gcc")
    with pytest.warns(sl.SymloopWarning, match="'long-gone-gcc'.* ziglang is used"):
        assert choice.chosen().name == "ziglang"
    monkeypatch.setenv("CC", "none")
    assert choice.chosen() is None


@pytest.mark.parametrize("precision", ["double", "single"])
def test_ziglang_links_every_function_that_exported_code_can_call(only, precision, tmp_path):
    pytest.importorskip("ziglang")
    only()
    names = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc Abs floor"
    inner = 0.3 + 0.1 * sp.tanh(x)
    terms = [getattr(sp, name)(inner) for name in names.split()]
    terms += [sp.acosh(1 + inner), sp.atan2(inner, 2), 2**inner, 10**inner, inner**1.7]
    terms += [sp.Mod(inner, 0.5), sp.Max(inner, 0.1), sp.exp(inner) - 1, sp.log(1 + inner)]
    controller = sl.Model({}, {x: 0}, outputs={u: -sum(terms) / 20}, name="ctl")
    plant = sl.Model({x: u - x}, {u: 0}, initial={x: 1})
    sl.export(controller, tmp_path / "c", dt=0.1, precision=precision)
    assert sl.verify_export(tmp_path / "c", plant, controller, t=2).passed
    rate = sl.numeric(sl.Model({x: sp.erf(x) + 2**x})).rhs([0.3])[0]
    assert rate == pytest.approx(special.erf(0.3) + 2**0.3, 1e-14)


@pytest.mark.long
def test_the_main_job_with_ziglang_alone(tmp_path):
    pytest.importorskip("ziglang")
    call = [sys.executable, "-m", "symloop", "run", "nitrogen-lqr", "--out", tmp_path / "out"]
    (tmp_path / "temp").mkdir()
    own = {"PATH": str(tmp_path), "CC": "", "TMPDIR": str(tmp_path / "temp")}
    done = subprocess.run(call, env=os.environ | own, capture_output=True, text=True, check=True)
    assert "deviation in the loop" in (tmp_path / "out" / "results.json").read_text("utf-8")
    assert "compiler" not in done.stderr
    assert not list((tmp_path / "temp").iterdir())


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (r"C:\mingw64\bin\gcc.exe -m64", [r"C:\mingw64\bin\gcc.exe", "-m64"]),
        (r'"C:\Program Files\LLVM\clang.exe" -O1', [r"C:\Program Files\LLVM\clang.exe", "-O1"]),
        (r"\\server\tools\gcc", [r"\\server\tools\gcc"]),
        ('"unclosed', ['"unclosed']),
    ],
)
def test_cc_keeps_its_backslashes_on_windows(command, words, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    monkeypatch.setattr(sys, "platform", "win32")
    assert system.words_of(command, "") == words


@posix
@pytest.mark.parametrize(
    ("macro", "lanes"), [("__AVX512DQ__", 8), ("__AVX2__", 4), ("__ARM_NEON", 4), ("__SSE2__", 1)]
)
def test_the_compiler_tells_whether_there_are_lanes(only, macro, lanes):
    only(f'echo "#define {macro} 1"')
    assert widest_lanes() == lanes


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_build_says_so_and_a_short_one_does_not(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.showing_progress():
        pass
    assert stream.getvalue() == ""
    for name in ("_PATIENCE", "_PATIENCE_OF_A_LOG"):
        monkeypatch.setattr(progress, name, 0.0)
    with progress.showing_progress(), progress.showing_progress():
        deadline = time.monotonic() + 30
        while not stream.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
    assert "compiling C code" in stream.getvalue()
    assert stream.getvalue().endswith(" \r" if is_terminal else "...\n")


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "utf-8"])
def test_results_print_into_any_pipe(encoding, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    alpha = sp.Symbol("α")
    plant = sl.Model({alpha: u - alpha}, {u: 0})
    with pytest.raises(sl.ModelError) as error:
        plant.with_parameters({"λ": 1})
    print(plant, sl.lqr(sl.equilibrium(plant), 1, 1), error.value, flush=True)
    text = stream.buffer.getvalue().decode(encoding)
    expected = ("α'", "≤", "'λ'") if encoding == "utf-8" else (r"\alpha'", "<=", r"'\lambda'")
    assert [each for each in expected if each not in text] == []
