"""A compiler that makes wrong code is found out, and its code is never used."""

import shutil
import warnings

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import block_diag, expm

import symloop as sl
from symloop.codegen import compiler, fast_path
from symloop.codegen.solver import build
from symloop.codegen.toolchain import choice

x, y, u, k = sp.symbols("x y u k")


@pytest.fixture
def faulty(tmp_path, monkeypatch):
    """Return a function that installs a compiler which edits its sources, if given ``flag``."""
    real = shutil.which("gcc")

    def install(edit, flag="-shared", version="1.0"):
        script = tmp_path / "cc"
        script.write_text(f"""#!/bin/sh
case " $* " in *" --version "*) echo "cc {version}"; exit;; esac
echo "$*" >> {tmp_path}/calls
case " $* " in *" {flag} "*) for a; do case $a in *.c) sed -i '{edit}' "$a";; esac; done;; esac
exec {real} "$@"
""")
        script.chmod(0o755)
        monkeypatch.setenv("CC", str(script))
        monkeypatch.setenv("SYMLOOP_CACHE", str(tmp_path / "cache"))
        choice._choice_in.cache_clear()

    return install


BRANCHES = {
    "a plain term": (0.4321 - x, {x: 0}),
    "far out": (sp.Piecewise((0.4321, x > 3e8), (0, True)), {x: 4e8}),
    "a narrow window": (sp.Piecewise((0.4321, (x > 5) & (x < 5.0001)), (0, True)), {x: 5.00005}),
    "a parabola's dip": (sp.Piecewise((0.4321, (x - 70) ** 2 < 1e-6), (0, True)), {x: 70}),
    "two conditions": (
        sp.Piecewise((0.4321, (abs(x - 9e3) < 1) & (abs(y + 700) < 1)), (0, True)),
        {x: 9e3, y: -700},
    ),
    "inside a maximum": (sp.Max(0, 0.4321 - (x - 40) ** 2), {x: 40}),
    "a small domain": (0.4321 * sp.sqrt(1 - (x - 20_000) ** 2), {x: 2e4}),
}


@pytest.mark.parametrize("branch", BRANCHES)
def test_a_wrong_number_is_found_on_any_branch(faulty, branch):
    faulty("s/0[.]4321/0.4322/")
    rate, there = BRANCHES[branch]
    with pytest.warns(sl.SymloopWarning, match="makes wrong code.* NumPy and SciPy run"):
        functions = sl.numeric(sl.Model({x: rate, y: -y}))
    assert functions.rhs([there[x], there.get(y, 0)])[0] == pytest.approx(0.4321, 1e-12)


def test_safer_flags_are_tried_first_and_their_build_is_cached(faulty, tmp_path):
    faulty("s/0[.]4321/0.5321/", flag="-O2")
    with pytest.warns(sl.SymloopWarning, match="kernel 'rates' gave.* built again with -O1"):
        run = sl.simulate(sl.Model({x: 0.4321 - x}), t=40)
    assert (run.statistics.engine, run[x][-1]) == ("c", pytest.approx(0.4321))
    calls = (tmp_path / "calls").read_text()
    assert sl.simulate(sl.Model({x: 0.4321 - x}), t=40)[x][-1] == pytest.approx(0.4321)
    assert (tmp_path / "calls").read_text() == calls


def test_a_fault_in_the_lanes_alone_is_found(faulty):
    faulty("s/value, value}/value, 2 * value}/")
    if build.widest_lanes() == 1:
        pytest.skip("this processor has no lanes")
    study = sl.Study(
        sl.Model({x: 0.3 * k + u - x}, {u: 0}, {k: 1}),
        lambda plant: sl.Model({}, {x: 0}, outputs={u: -x}),
        sl.Scenario("settle", 20),
        metrics=lambda run, point: {"end": run[x][-1]},
    )
    with pytest.warns(sl.SymloopWarning, match="one at a time"):
        table = sl.sweep(study, {k: [1, 2, 3, 4]}, progress=False).table
    assert table["end"].values == pytest.approx(0.15 * table["k"], 1e-5)


@pytest.mark.parametrize(
    "edit",
    [
        "s|125.0 / 192|125.1 / 192|",  # a weight of the explicit method
        "s/4.450312892752409/4.450412892752409/",  # one of that of order 8
        "s/-14.155112264123755/-14.255/",  # one of the stiff method
        "s/87487479700.0/87587479700.0/",  # the dense output
        "s/even + odd/even - odd/",  # a sampled controller's update
    ],
)
def test_a_wrong_runtime_fails_its_known_problem(faulty, edit, monkeypatch):
    faulty(edit)
    monkeypatch.setattr(compiler, "_SAFER", ())
    monkeypatch.setattr(compiler, "NATIVE", ("-O0",))  # which is quick to build
    with pytest.warns(sl.SymloopWarning, match="its time loop"):
        run = sl.simulate(sl.Model({x: -x}, initial={x: 1}), t=1)
    assert (run.statistics.engine, run[x][-1]) == ("scipy", pytest.approx(1 / np.e, 1e-5))


def test_a_wrong_short_cut_is_not_used(faulty, monkeypatch):
    # With R doubled throughout, the wrong gain has a small residual and would be accepted.
    faulty(r"s|problem.R\[k\]|(2 * problem.R[k])|")
    monkeypatch.setattr(compiler, "_SAFER", ())
    monkeypatch.setattr(fast_path, "_library", fast_path._library.__wrapped__)
    assert sl.riccati(0, 1, 1, 4).K == pytest.approx(0.5)
    assert fast_path._library() is None  # or else the edit no longer matches the source


def test_another_version_of_the_compiler_builds_anew(faulty, tmp_path):
    for version in ("1.0", "1.1"):
        faulty("", version=version)
        sl.numeric(sl.Model({x: -2.5 * x}))
    assert len(list((tmp_path / "cache").rglob("*.so"))) == 2


def test_right_code_raises_no_alarm_under_cancellation_or_overflow():
    rates = {x: (1e16 * x + y) - 1e16 * sp.sin(x) + sp.exp(x * y) / sp.cosh(k * y)}
    rates[y] = sp.Mod(x * y, k) + sp.floor(x / k) * sp.tan(y) + abs(x) ** y + sp.atanh(x * k)
    with warnings.catch_warnings(action="error"):
        assert sl.numeric(sl.Model(rates, parameters={k: 3})).backend == "c"


def test_a_dense_linear_kernel_with_terms_of_rounding_size():
    """The kind of kernel that gcc 12.2 gets wrong when it packs statements into vectors."""
    random, states = np.random.default_rng(3), sp.symbols("x:20")
    blocks = [random.normal(size=(5, 5)) * 1e-15 + np.eye(5, k=-1) * 10 for _ in range(4)]
    for block in blocks:
        block[0] = -np.poly(-random.uniform(1, 3, 5))[1:] / 10.0 ** np.arange(5)
    A = block_diag(*blocks)
    model = sl.Model(dict(zip(states, sp.Matrix(A) * sp.Matrix(states))))
    run = sl.simulate(model, t=[1], initial=dict.fromkeys(states, 1), rtol=1e-9)
    assert [run[s][0] for s in states] == pytest.approx(expm(A).sum(axis=1), rel=1e-6)
