"""Each kind of equation with each use: the pair works, or is refused by the feature's name."""

import subprocess
from typing import NamedTuple

import control
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from fmu_importer import Instance, exported
from helpers import STRICT, imported
from plc import Plc

import symloop as sl

y, u, r, z, v, q, on, k, t, i = sp.symbols("y u r z v q on k t i")
T, L = sp.symbols("T L")
UNITS = dict.fromkeys((y, u, r, z, q, v, L), "m") | {"t": "s", T: "s"}


def model(name, **parts):
    parts["parameters"] = {T: 2, k: 0.5, L: 3}
    groups = ("inputs", "parameters", "states", "updates", "algebraic", "outputs")
    names = {"t", *(key for group in groups for key in parts.get(group) or ())}
    return sl.Model(name=name, units={key: UNITS[key] for key in names & UNITS.keys()}, **parts)


def plant(**parts):
    """Each plant rests at zero, where its gain from u to y is 2 k."""
    return model("plant", inputs={u: 0}, outputs=[y], **parts)


def law(command=k * (r - y) + z, **parts):
    parts.setdefault("states", {z: k * (r - y) / T})
    return model("law", inputs={y: 0, r: 0}, outputs={u: command}, **parts)


class Case(NamedTuple):
    plant: sl.Model
    law: sl.Model
    refused: tuple = ()  # the uses, with the feature's name as the reason


SLOW = sl.Model(updates={v: y}, inputs={y: 0}, outputs=[v], dt=0.3)
CASES = {
    "dead time": Case(
        plant(states={y: (2 * k * sl.delay(u, T / 3) - y) / T}),
        law(k * (r - sl.delay(y, T / 8)) + z),
        refused=("numeric", "jacobians", "gmc", "reduced_observer", "decompose_exactly"),
    ),
    "events": Case(
        plant(
            states={y: (2 * k * u - y) * (1 + on) / T, on: 0}, events=[sl.Event(y > u / 2, {on: 1})]
        ),
        law(
            k * (1 + on) * (r - y) + z,
            states={z: k * (r - y) / T, on: 0},
            events=[sl.Event(y > r / 3, {on: 1, z: z / 2})],
        ),
    ),
    "discrete states": Case(
        plant(updates={y: 0.95 * y + 0.1 * k * u}, dt=0.1),
        law(states=None, updates={z: z + k * (r - y) / 20}, dt=0.1),
        refused=("gmc", "reduced_observer"),
    ),
    "several sample times": Case(
        sl.join(plant(updates={y: 0.95 * y + 0.1 * k * u}, dt=0.1), SLOW),
        sl.join(
            law(states=None, updates={z: z + k * (r - y) / 20}, dt=0.1).with_names({y: q}),
            SLOW.with_names({v: q}),
        ),
        refused=(
            *("numeric", "jacobians", "linearize", "decompose_exactly", "sensitivities", "margins"),
            *("lqr_and_kalman", "pi", "gmc", "reduced_observer"),
        ),
    ),
    "algebraic equations": Case(
        plant(states={y: (q - y) / T}, algebraic={q: q + q**3 / L**2 - 2 * k * u}),
        law(q + z, states={z: q / T}, algebraic={q: q + q**3 / L**2 - k * (r - y)}),
        refused=("numeric", "gmc"),
    ),
    "tables": Case(
        plant(states={y: (2 * k * L * sl.lookup(u / L, [-1, 0.4, 3], [-1, 0.4, 3.5]) - y) / T}),
        law(
            sl.lookup((y / L, r / L), ([-1, 1, 2], [-1, 2]), [[4, 5], [6, 7], [5, 9]], smooth=True)
            * (r - y)
            / 10
            + z
        ),
    ),
    "sums and special functions": Case(
        plant(states={y: (2 * k * u * sp.sinc(y / L / 3) - sp.Sum(y / 2, (i, 1, 2))) / T}),
        law(k * L * sp.erf((r - y) / L) + sp.Derivative(z**2 / L / 2, z) * L),
    ),
    "python-control": Case(
        control.ss(-0.5, 0.5, 1, 0, inputs="u", outputs="y", states="y"),
        control.tf(
            [[[-0.5, -0.25], [0.5, 0.25]]], [[[1, 0], [1, 0]]], inputs=["y", "r"], outputs="u"
        ),
    ),
}
STEP = {"t": 30, "signals": {r: 1}}


def as_model(system):
    return system if isinstance(system, sl.Model) else sl.as_model(system)


def settles(run):
    return run[y][-1] == pytest.approx(1, abs=0.02)


def display(case, _):
    for part in map(as_model, case[:2]):
        assert all(name in repr(part) for name in part.initial)
        assert part._repr_latex_().startswith("$$")
    assert "Stable" in repr(sl.equilibrium(case.plant))


def join_and_rename(case, _):
    loop = sl.join(case.plant, as_model(case.law).with_names(clashing(case)))
    point = sl.equilibrium(loop.with_names({y: "level"}).with_parameters({r: 0.2}), guess={})
    assert point.stable
    assert point["level"] == pytest.approx(0.2)


def clashing(case):
    """New names for the controller's inner variables that the plant has too."""
    own, taken = as_model(case.law), as_model(case.plant)
    return {name: f"own_{name}" for name in own.initial if name in taken.initial}


def numeric(case, _):
    states = len(as_model(case.plant).initial)
    assert sl.numeric(case.plant, "numpy").rhs(np.zeros(states), [1e-3])[0] == pytest.approx(5e-4)


def jacobians(case, _):
    assert as_model(case.plant).jacobians()[1][0] != 0


def linearize(case, _):
    system = sl.linearize(sl.equilibrium(case.plant), pade=2)
    assert system(np.exp(1e-9j) if system.dt else 1e-9j) == pytest.approx(1)


def decompose_exactly(case, _):
    assert sl.decompose_exactly(case.plant).controllable_order == 1


def sensitivities(case, _):
    point = sl.equilibrium(case.plant)
    poles = sl.sensitivities(point).poles
    if "T" in poles and not point.model.dt:
        assert poles["T"].iloc[0] == pytest.approx(0.25)
    assert len(poles) == len(point.model.states)


def margins(case, _):
    assert 45 < sl.margins(case.plant, case.law).phase < 100


def closes(case, controller):
    assert abs(sl.simulate(case.plant, controller, t=40, initial={y: -0.2})[y][-1]) < 1e-4


def lqr_and_kalman(case, _):
    point = sl.equilibrium(case.plant)
    closes(case, sl.output_feedback(sl.lqr(point, 1, 1), sl.kalman(point, {u: 1}, 1)).controller)


def pi(case, _):
    assert sl.pi(sl.equilibrium(case.plant), u, y).model.gain == pytest.approx(1, rel=0.01)


def gmc(case, _):
    assert sl.gmc(sl.equilibrium(case.plant), u, y, g_1=1, g_2=0.2, tau=0.1).checks


def reduced_observer(case, _):
    lag = sl.Model({"x": y - sp.Symbol("x")}, inputs={y: 0}, dt=as_model(case.plant).dt)
    point = sl.equilibrium(sl.join(case.plant, lag)).using(outputs=["x"])
    assert sl.reduced_observer(point, [-3]).poles == pytest.approx([-3])


def both_paths(case, _):
    times = np.linspace(0, 30, 31)
    for dt in (None, 0.1):
        c, scipy = (
            sl.simulate(*case[:2], t=times, signals={r: 1}, dt=dt, method=method, rtol=1e-7)
            for method in ("auto", "scipy")
        )
        assert settles(c)
        assert c[y] == pytest.approx(scipy[y], abs=1e-5)
        assert [event.name for event in c.events] == [event.name for event in scipy.events]


def study_of(case):
    scenario = sl.Scenario("step", 30, signals={r: 1})
    return sl.Study(
        case.plant,
        lambda _: case.law,
        scenario,
        metrics=lambda run, _: {"iae_y": run.iae(y, 1)},
        dt=0.1,
    )


def sweep_in_lanes(case, _):
    if not isinstance(case.plant, sl.Model):
        case = case._replace(plant=sl.as_model(case.plant, delay=0.3))
    name = "k" if "k" in case.plant.parameters else "u_to_y_delay"
    values = np.linspace(0.3, 0.7, 9)
    samples = {name: values} | ({T: 4 * values} if name == "k" else {})
    table = sl.sweep(study_of(case), pd.DataFrame(samples), workers=1, progress=False).table
    one = case.plant.with_parameters({key: column[6] for key, column in samples.items()})
    run = sl.simulate(one, case.law, **STEP)
    assert table["iae_y"][6] == pytest.approx(np.trapezoid(abs(1 - run[y]), run.t), rel=2e-3)


def study(case, folder):
    results = study_of(case).run()
    results.save(folder)
    assert results.passed
    assert sum("deviation in the loop" in check.name for check in results.checks) == 2


def export(case, folder):
    for part, name in ((case.law, "law"), (case.plant, "plant")):
        for language, precision in (("c", "single"), ("c", "double"), ("numpy", "double")):
            where = folder / name / language / precision
            sl.export(
                part,
                where,
                language,
                0.1,
                precision,
                prefix=name,
                plant=case.plant if name == "law" else None,
            )
            if language == "numpy":
                assert imported(where / f"{name}.py").selftest() == 0
            else:
                subprocess.run(
                    ["gcc", *STRICT.split(), *where.glob("*.c"), "-lm"], cwd=where, check=True
                )
                subprocess.run([where / "a.out"], check=True, stdout=subprocess.DEVNULL)


def structured_text(case, folder):
    for part, plant in ((case.law, case.plant), (case.plant, None)):
        for precision, dialect in (("double", "iec"), ("single", "siemens")):
            options = {"plant": plant, "dialect": dialect, "overwrite": True}
            plc = Plc(sl.export(part, folder, "st", 0.1, precision, **options))
            assert (plc.selftest(), plc.faults) == (0, {})


def coupled_fmus(case, folder):
    plant = Instance(exported(case.plant, folder / "plant", dt=0.1))
    law = Instance(exported(case.law, folder / "law", dt=0.1, plant=case.plant))
    found = []
    for _ in range(100):
        found.append(plant["y"])
        plant.set(u=law.set(y=found[-1], r=1)["u"]).step(0.1)
        law.step(0.1)
    times = 0.1 * np.arange(100)
    run = sl.simulate(case.plant, case.law, t=times, dt=0.1, signals={r: 1}, rtol=1e-10)
    assert found == pytest.approx(run[y], abs=1e-6)


USES = (
    *(display, join_and_rename, numeric, jacobians, linearize, decompose_exactly, sensitivities),
    *(margins, lqr_and_kalman, pi, gmc, reduced_observer),
    *(both_paths, sweep_in_lanes, study, export, structured_text),
    pytest.param(coupled_fmus, marks=pytest.mark.long),
)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("feature", CASES)
def test_the_pair_works_or_is_refused_by_name(feature, use, tmp_path, quiet):
    case = CASES[feature]
    if use.__name__ in case.refused:
        reason = "sampled" if feature == "discrete states" else feature
        with pytest.raises(sl.SymloopError, match=reason):
            use(case, tmp_path)
    else:
        use(case, tmp_path)
