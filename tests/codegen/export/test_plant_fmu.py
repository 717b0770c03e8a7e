"""A plant's FMU in fmpy and CasADi, beside ``simulate`` and closed forms."""

import ctypes
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fmpy
import numpy as np
import pytest
import sympy as sp
from fmpy.fmi1 import FMICallException
from fmu_importer import KINDS, Instance, contents_of, exported, largest_deviation, run, steps

import symloop as sl
from symloop.codegen import compiler
from symloop.codegen.export.fmu.contents import c_text
from symloop.codegen.export.fmu.switches import enclosure
from symloop.codegen.graph.intervals import enclose
from symloop.codegen.graph.operations import FUNCTIONS, OVERHANG, Graph, Level
from symloop.codegen.kernels import runtime_source

x, y, v, h, z, u, k, t, on, lag, w = sp.symbols("x y v h z u k t on lag w")
long = pytest.mark.long  # each FMU takes seconds to compile

# A ball, a tank that runs empty, an unknown, and a pulse and a bump that are very narrow.
MIXED = sl.Model(
    {
        y: v,
        v: -10,
        h: -k * sp.sqrt(h),
        x: u - z,
        on: sp.Piecewise((1e4, (t > 1.2345) & (t < 1.2346)), (0, True))
        + sp.exp(-(((t - lag) / w) ** 2)) / (w * sp.sqrt(sp.pi)),
    },
    inputs={u: 2},
    parameters={k: 2, lag: 0.4321, w: 1e-4},
    algebraic={z: z + z**3 - k * x},
    outputs={"flow": k * z * u, "y": y, "z": z, "u": u},
    events=[sl.Event(y < 0, {v: -0.8 * v}, name="100% bounce")],
    initial={y: 1, h: 1, x: 0.5},
    bounds={h: (0, 3), k: (0, 10)},
    units={"y": "cm", "v": "cm/min", "t": "min"},
    descriptions={y: 'height <&"\x00>'},
    time=t,
    name="mixed",
)


def step(before, time, after):
    return sl.Signal([0, time, time, 1e9], [before, before, after, after]) if time else after


@pytest.fixture(scope="module", params=[3, pytest.param(2, marks=long)])
def mixed(request, tmp_path_factory):
    return exported(MIXED, tmp_path_factory.mktemp("fmu"), fmi=request.param)


@pytest.mark.parametrize("kind", KINDS)
def test_events_walls_unknowns_and_narrow_pulses(mixed, kind):
    names = ["y", "v", "h", "x", "z", "on"]
    result = run(mixed, kind, 2, output=names, input=steps(u=(2, 0.5, 3)), start_values={"k": 3})
    signals = {u: step(2, 0.5, 3)}
    plant = MIXED.with_parameters({k: 3})
    reference = sl.simulate(plant, t=result["time"], signals=signals, rtol=1e-10)
    assert largest_deviation(result, reference, names) < (1e-6 if kind == KINDS[0] else 1e-5)
    assert result["on"][-1] == pytest.approx(2, rel=1e-5)
    assert result["h"] == pytest.approx(np.maximum(1 - 1.5 * result["time"], 0) ** 2, abs=1e-6)


def test_one_long_step_misses_nothing(mixed):
    fmu = Instance(mixed).step(2)
    assert (fmu["on"], fmu["h"]) == (pytest.approx(2, rel=1e-6), 0)


def test_directional_derivatives_are_exact(mixed):
    fmu = Instance(mixed, "ModelExchange", x=1, u=3)  # so z = 1, and z + z³ has the slope 4
    found = fmu.slopes(["der(x)", "der(h)", "flow", "z", "y", "u_1"], ["x", "u", "k", "h", "y"])
    expected = [
        [-0.5, 1, -0.25, 0, 0],
        [0, 0, -1, -1, 0],
        [3, 2, 4.5, 0, 0],
        [0.5, 0, 0.25, 0, 0],
        [0, 0, 0, 0, 1],
        [0, 1, 0, 0, 0],
    ]
    assert found == pytest.approx(np.array(expected), abs=1e-14)
    assert fmu.set(h=0).slopes(["der(h)"], ["x"]) == 0  # beside an infinite slope


def test_the_description(mixed):
    description = fmpy.read_model_description(mixed)
    variables = {each.name: each for each in description.modelVariables}
    assert variables["y"].description == 'height <&" >'
    assert (variables["h"].min, variables["h"].max, variables["k"].start) == ("0.0", "3.0", "2.0")
    assert [variables[name].unit for name in ("time", "y", "der(y)")] == ["min", "cm", "cm/min"]
    speed = next(unit.baseUnit for unit in description.unitDefinitions if unit.name == "cm/min")
    assert (speed.m, speed.s, speed.factor) == (1, -1, pytest.approx(0.01 / 60))
    flow = next(each for each in description.outputs if each.variable.name == "flow")
    assert {each.name for each in flow.dependencies} - {"k"} == {"x", "u"}


def test_instances_are_apart_and_run_at_once(mixed):
    def last(fmu):
        for _ in range(200):
            fmu.step(0.01)
        return fmu["x"]

    alone = [last(Instance(mixed, k=value)) for value in (1, 2, 3, 4)]
    with ThreadPoolExecutor(4) as pool:
        assert [*pool.map(last, [Instance(mixed, k=value) for value in (1, 2, 3, 4)])] == alone
    assert len(set(alone)) == 4


def test_a_parameter_can_be_tuned_and_a_reset_starts_again(mixed):
    fmu = Instance(mixed).step(0.25).set(k=1).step(0.5)
    assert fmu["h"] == pytest.approx((1 - 0.25 - 0.25) ** 2, rel=1e-7)
    fmu.fmu.reset()
    assert (fmu["k"], fmu["h"]) == (2, 1)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda fmu: fmu.set(k=11), "'k' is outside its bounds"),
        (lambda fmu: fmu.set(k=np.nan), "'k' is not a number"),
        (lambda fmu: fmu.set(flow=1), "'flow' is calculated"),
        (lambda fmu: fmu.set(x=1), "only before the start"),
        (lambda fmu: fmu.set(u=np.nan).step(1), "'u' is not a finite number"),
        (lambda fmu: fmu.fmu.doStep(5, 1), "from where the last one ended"),
        (lambda fmu: fmu.step(10), "ever faster, without end. 100%"),
    ],
)
def test_errors_are_logged_by_name(mixed, misuse, message):
    fmu = Instance(mixed)
    with pytest.raises(FMICallException):
        misuse(fmu)
    assert message in fmu.messages[-1]


def test_the_sources_match_the_standards_headers(mixed, tmp_path):
    version = fmpy.read_model_description(mixed).fmiVersion[0]
    (tmp_path / "a.c").write_bytes(contents_of(mixed)["sources/mixed_fmu.c"])
    header = Path(fmpy.__file__).with_name("c-code") / f"fmi{version}Functions.h"
    for prefix in ([], [f"-DFMI{version}_FUNCTION_PREFIX=mixed_"]):
        check = ["gcc", "-std=c99", "-fsyntax-only", "-Werror", "-include", header, *prefix, "a.c"]
        subprocess.run(check, cwd=tmp_path, check=True)


@long
@pytest.mark.parametrize(
    "name", ["chemostat", "oxygen", "coordinated", "nitrogen", "bsm1", "column", "cart-pole"]
)
@pytest.mark.parametrize("fmi", [3, 2])
def test_every_shipped_plant(name, fmi, tmp_path, quiet):
    make = getattr(sl.plants, name, None)
    point = sl.equilibrium(make()) if make else sl.Study.load(name).internal.nominal.point
    path, states = exported(point.model, tmp_path, fmi=fmi), [*point.model.initial]
    changes = {key: (value, 0.25, 0.9 * value or 0.01) for key, value in point.model.inputs.items()}
    signals = {key: step(*change) for key, change in changes.items()}
    for kind in KINDS[: 1 if name == "column" else 2]:  # which has dead times
        # The settler's kinks leave CVODE with a thousand times the error that it is asked for.
        tolerance = 1e-10 if (name, kind) == ("bsm1", "ModelExchange") else None
        options = {"output": states, "input": steps(**changes), "relative_tolerance": tolerance}
        result = run(path, kind, 1, points=1000, **options)
        reference = sl.simulate(point.model, t=result["time"], signals=signals, rtol=1e-10)
        assert largest_deviation(result, reference, states) < 1e-5


@long
def test_dead_time_is_for_co_simulation_alone(tmp_path):
    plant = sl.Model(
        {x: sl.delay(u, lag) - sl.delay(x, 0.3) + z},
        {u: 1},
        {lag: 0.77},
        algebraic={z: z - sl.delay(z, 0.4) / 2 - u / 10},
        outputs={"x": x, "late": sl.delay(x * u, 0.5)},
        initial={x: 0.2},
    )
    with pytest.warns(sl.SymloopWarning, match="Model Exchange cannot hold the dead time"):
        path = exported(plant, tmp_path)
    assert fmpy.read_model_description(path).modelExchange is None
    for nominal, time in ((1, 0.0), (3, 0.5)):
        start = {"lag": 0.61, "u": nominal}
        result = run(path, KINDS[0], 4, 9, input=steps(u=(nominal, time, 2)), start_values=start)
        changed = plant.with_parameters(start)
        reference = sl.simulate(
            changed, t=result["time"], signals={u: step(nominal, time, 2)}, rtol=1e-10
        )
        assert largest_deviation(result, reference, ["x", "late"]) < 1e-6


@long
def test_tiny_states_and_a_rate_that_jumps_from_zero(tmp_path):
    rates = {x: 1e-12 * u - x, y: x - y, v: 1, z: sp.Heaviside(v - 0.7), h: (v + 0.1) - v - 0.1}
    fmu = Instance(exported(sl.Model(rates, {u: 1}), tmp_path)).step(5)
    assert fmu["y"] == pytest.approx(1e-12 * (1 - 6 * np.exp(-5)), rel=1e-6, abs=0)
    assert fmu["z"] == pytest.approx(4.3, rel=1e-7)


@long
@pytest.mark.parametrize("kind", KINDS)
def test_a_thermostat_and_a_square_wave(kind, tmp_path):
    events = [sl.Event(x >= 0.6, {on: 0}), sl.Event(x <= 0.4, {on: 1}, at_start=True)]
    rates = {x: on - x, on: 0, y: sp.Mod(sp.floor(7.3 * t), 2) - y}
    plant = sl.Model(rates, events=events, time=t)
    result = run(exported(plant, tmp_path), kind, 5, points=7)
    assert largest_deviation(result, sl.simulate(plant, t=result["time"], rtol=1e-10), "xy") < 1e-5


PULSES = {  # each with its integral from 0 to 20
    sp.Piecewise((1, (t > 2.3) & (t < 2.5)), (0, True)): 0.2,
    sp.Piecewise((1, sp.Mod(t, 1) < 0.1), (0, True)): 2,
    sp.Piecewise((1, sp.sin(2 * sp.pi * t) > 0.99), (0, True)): 20 * np.arccos(0.99) / np.pi,
    sp.Piecewise((1, (t - 5) ** 2 < 1e-6), (0, True)): 0.002,
    sp.Heaviside(t - u): 17.7,
    sp.exp(-(((t - 7.3) / 0.01) ** 2)): 0.01 * np.pi**0.5,
    sp.exp(-(((sp.Mod(t, 1) - 0.5) / 0.01) ** 2)): 0.2 * np.pi**0.5,
    sp.tanh(1e3 * (t - 11.2)) - sp.tanh(1e3 * (t - 11.21)): 0.02,
    sp.Max(0, 1 - 500 * sp.Abs(t - 13.7)): 0.002,
    sl.lookup(t, [0, 15.2, 15.21, 15.22, 30], [0, 0, 1, 0, 0]): 0.01,
    sp.sin(t) ** 2 + sp.cos(t) ** 2: 20,
}


@long
@pytest.mark.parametrize("which", [*range(len(PULSES))])
def test_no_switch_or_pulse_in_time_is_missed(which, tmp_path):
    rate, area = [*PULSES.items()][which]
    path = exported(sl.Model({x: rate}, {u: 2.3}, time=t), tmp_path, fmi=2 + which % 2)
    assert Instance(path).step(20)["x"] == pytest.approx(area, rel=1e-6)
    assert run(path, "ModelExchange", 20, points=4)["x"][-1] == pytest.approx(area, rel=1e-5)
    if rate.has(sp.Piecewise, sp.Heaviside):  # which error control would not see on a large state
        assert Instance(path, x=1e5).step(7).step(13)["x"] - 1e5 == pytest.approx(area, abs=1e-8)


def test_bounds_in_c_are_those_in_numpy(tmp_path):
    g = Graph()
    time = g.variable("time", Level.TIME)
    half, other = g.mul(g.constant(0.5), time), g.apply("cos", time)
    table = [*map(g.constant, (-1.0, 0.2, 0.5, 3.0))]
    roots = [g.apply(op, half) for op in (*FUNCTIONS, "neg", "fixed") if op not in ("pow", "atan2")]
    binary = ("add", "sub", "mul", "div", "gate", "min", "max", "pow", "atan2", "mod")
    roots += [g.apply(op, time, other) for op in binary]
    roots += [
        g.mul(time, time),
        g.apply("pow", time, g.constant(2)),
        g.pick(other, half, time, g.one),
    ]
    roots += [g.apply(op, time, *table) for op in ("entry", "position")]
    cases = "".join(f"case {k}: {{{''.join(enclosure(g, k, time))}}}" for k in roots)
    source = runtime_source("real.h") + f"#include <float.h>\n#define OVERHANG {OVERHANG}\n"
    source += "#define sign_of(a) (((a) > 0) - ((a) < 0))\n" + c_text("intervals.c")
    source += f"static Interval of(int k, Interval time) {{ switch (k) {{ {cases} }} }}"
    source += "void bounds(int k, Interval *x) { *x = of(k, *x); }"
    library = compiler.load_files([], {"a.c": source}, ["-w"])
    starts = np.random.default_rng(0).uniform(-4, 4, 200)
    ends = starts + np.geomspace(1e-3, 7, len(starts))
    expected = enclose(g, g.needed(roots), {time: (starts, ends)})
    for root in roots:
        found = np.c_[starts, ends]
        for row in found:
            library.bounds(root, ctypes.c_void_p(row.ctypes.data))
        assert found.T == pytest.approx(np.array(expected[root]), rel=1e-12, nan_ok=True), g[
            root
        ].op


@long
def test_a_tank_that_empties_and_refills_has_no_storm_of_events(tmp_path):
    plant = sl.Model(
        {h: 0.3 * sp.sin(t) - sp.sqrt(h)}, bounds={h: (0, None)}, time=t, initial={h: 1}
    )
    result = fmpy.simulate_fmu(exported(plant, tmp_path), stop_time=20, fmi_type="ModelExchange")
    assert len(result) < 1100
    assert result["h"][-1] == pytest.approx(sl.simulate(plant, t=20)["h"][-1], rel=1e-5)


@long
@pytest.mark.parametrize("kind", KINDS)
def test_a_plant_without_states(kind, tmp_path):
    path = exported(sl.Model({}, {u: 2}, outputs={y: u**2}), tmp_path)
    assert run(path, kind, 1, points=2, start_values={"u": 3})["y"].tolist() == [9, 9, 9]


@long
@pytest.mark.parametrize("fmi", [3, 2])
def test_casadi_reads_it(fmi, chemostat, tmp_path):
    import casadi

    plant = chemostat.model
    folder = fmpy.extract(exported(plant, tmp_path, fmi=fmi), tmp_path / "unzipped")
    imported = casadi.DaeBuilder("plant", str(folder))
    assert imported.x() == [*plant.initial]
    rates = imported.create("rates", ["x", "u"], ["ode"])
    at, inputs = 1.1 * np.array([*plant.initial.values()]), [*plant.inputs.values()]
    states = casadi.MX.sym("x", len(at))
    slopes = casadi.Function("A", [states], [casadi.jacobian(rates(states, inputs), states)])
    own = sl.numeric(plant)
    assert rates(at, inputs).full().ravel() == pytest.approx(own.rhs(at), rel=1e-13)
    assert slopes(at).full() == pytest.approx(own.jacobians(at)[0], rel=1e-13)


@long
def test_the_same_bytes_from_another_process_and_cache(tmp_path):
    program = "import symloop as sl, sys; sl.export(sl.plants.nitrogen(), sys.argv[1], 'fmu')"
    for seed in "12":
        environment = os.environ | {
            "PYTHONHASHSEED": seed,
            "SYMLOOP_CACHE": str(tmp_path / f"c{seed}"),
        }
        subprocess.run(
            [sys.executable, "-c", program, tmp_path / seed], env=environment, check=True
        )
    first, second = (next((tmp_path / seed).glob("*.fmu")).read_bytes() for seed in "12")
    assert first == second


@long
def test_without_a_compiler_the_sources_build_elsewhere(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(sl.SymloopWarning, match="sources alone"):
        patch.setenv("CC", "none")
        path = exported(MIXED, tmp_path)
    assert not [name for name in contents_of(path) if name.startswith("binaries")]
    folder = Path(fmpy.extract(path, tmp_path / "unzipped"))
    library = folder / "binaries" / fmpy.platform_tuple / f"mixed{fmpy.sharedLibraryExtension}"
    library.parent.mkdir(parents=True)
    build = ["gcc", "-std=c99", "-shared", "-fPIC", "sources/mixed_fmu.c", "-lm", "-o", library]
    subprocess.run(build, cwd=folder, check=True)
    assert run(str(folder), KINDS[0], 2, output=["on"])["on"][-1] == pytest.approx(2)
    symbols = subprocess.check_output(["nm", "-D", "--defined-only", library], text=True).split()[
        2::3
    ]
    assert symbols and all("fmi3" in name for name in symbols)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": "single"}, "double precision"),
        ({"fmi": 1}, "2 or 3"),
        ({"dt": 0}, "positive"),
    ],
)
def test_bad_options(options, message, tmp_path):
    with pytest.raises(sl.SymloopError, match=message):
        sl.export(MIXED, tmp_path, "fmu", **options)


@long
@pytest.mark.parametrize(
    "pulse",
    [sp.sin(t) ** 200, sp.sin(t) ** 20, sp.Max(0, sp.sin(t)) ** k, sp.exp(-400 * sp.sin(t) ** 2)],
)
def test_an_importers_solver_sees_smooth_pulses(pulse, tmp_path):
    path = exported(sl.Model({x: pulse}, parameters={k: 100}, time=t), tmp_path)
    period = np.linspace(0, 2 * np.pi, 10_000, endpoint=False)
    exact = 40 * np.pi * sp.lambdify(t, pulse.subs(k, 100))(period).mean()
    for tolerance, error in ((1e-8, 1e-5), (None, 1e-4)):
        result = run(path, "ModelExchange", 40 * np.pi, points=4, relative_tolerance=tolerance)
        assert result["x"][-1] == pytest.approx(exact, rel=error)


@long
@pytest.mark.parametrize("at_start", [None, True])
def test_an_event_at_the_very_start_is_as_in_simulate(at_start, tmp_path):
    event = sl.Event(t > k, {x: x + 1}, name="go", at_start=at_start)
    path = exported(sl.Model({x: 0}, parameters={k: 1}, time=t, events=[event]), tmp_path)
    for start in (0.0, 0.5, 100.0):
        fmu = Instance(path, start=start, k=start).step(1)
        assert fmu["x"] == bool(at_start)
        assert any("'go' does not fire" in each for each in fmu.messages) != bool(at_start)
