"""Seeded random models, on which two ways to the same answer must agree."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import symloop as sl

u, k, t = sp.symbols("u k t")
TIMES = np.linspace(0, 6, 25)
SHAPES = [
    sp.tanh,
    sp.sin,
    lambda a: a / (1 + a**2),
    lambda a: sp.Max(a, -0.2),
    lambda a: sp.Min(abs(a), 0.5),
    lambda a: sp.exp(-(a**2)),
]


def random_plant(seed):
    """Return lags over five decades with kinks and a jump, in a cascade so as to rule out chaos."""
    random = np.random.default_rng(seed)
    states = sp.symbols(f"x:{random.integers(2, 6)}")
    rates, sources = {}, [u + k * sp.sin(t)]
    for state in states:
        drive = sum(
            random.normal() * SHAPES[random.integers(len(SHAPES))](source) for source in sources
        )
        if len(sources) == 2:
            drive += sp.Piecewise((0.5, sources[1] > random.uniform(-0.3, 0.3)), (0, True))
        speed = 10 ** random.uniform(-0.5, 4.5 if seed % 2 else 0.5)
        rates[state] = speed * k * (drive + sources[-1] - state)
        sources.append(state)
    initial = dict(zip(states, random.normal(size=len(states))))
    return sl.Model(rates, {u: 0}, {k: 1}, initial=initial, time=t)


def table(run, names):
    return np.array([run[name] for name in names])


@pytest.mark.parametrize("seed", range(8))
def test_c_agrees_with_scipy(seed, quiet):
    plant, z = random_plant(seed), sp.Symbol("z")
    first = plant.symbol("x0")
    rate = [first - z, sp.tanh(first), first - z**3][seed % 3]
    controller = sl.Model({z: rate}, {first: 0}, outputs={u: -sp.Max(z, -0.1) / 5})
    options = {"t": TIMES, "rtol": 1e-8, "dt": 0.3 if seed > 3 else None}
    options["signals"] = {k: sl.Signal([0, 2, 2, 5], [1, 2, 0.5, 1])}
    ours, theirs = (sl.simulate(plant, controller, **options, method=m) for m in ("auto", "scipy"))
    names = [*plant.states, z, u]
    assert table(ours, names) == pytest.approx(table(theirs, names), abs=2e-5)


@pytest.mark.parametrize("seed", range(4))
def test_names_and_units_change_nothing(seed):
    plant, random = random_plant(seed), np.random.default_rng(seed)
    sizes = dict(zip(plant.states, 10 ** random.uniform(-12, 12, 5)))
    clock = 10 ** random.uniform(-6, 6)
    new = {name: sp.Symbol(f"{9 - i} µ*/") for i, name in enumerate(sizes)}
    change = {plant.symbol(name): new[name] / sizes[name] for name in sizes} | {t: t / clock}
    rates = {new[n]: sizes[n] / clock * plant.states[n].xreplace(change) for n in reversed(sizes)}
    initial = {new[name]: sizes[name] * plant.initial[name] for name in sizes}
    other = sl.Model(rates, {u: 0}, {k: 1}, initial=initial, time=t)
    scaled = table(sl.simulate(other, t=clock * TIMES, rtol=1e-8), new.values())
    expected = table(sl.simulate(plant, t=TIMES, rtol=1e-8), sizes)
    assert scaled / np.c_[list(sizes.values())] == pytest.approx(expected, abs=2e-5)


def ends(run, point):
    return {name: run[name][-1] for name in point.model.states} | {"effort": run.effort(u)}


def study_of(plant, design):
    return sl.Study(plant, design, sl.Scenario("run", 6, initial=plant.initial), metrics=ends)


@pytest.mark.parametrize("seed", range(4))
def test_a_sample_gives_the_same_bits_among_any_neighbours(seed, quiet):
    plant = random_plant(seed)
    controller = sl.Model({}, {"x0": 0}, outputs={u: -plant.symbol("x0") / 5})
    study = study_of(plant, lambda _: controller if seed < 2 else sampled)
    sampled = sl.Model({}, {"x0": 0}, outputs=dict(controller.outputs), dt=0.01)
    values = [1, 1e4, -50, 0.01, 3, 300]  # stiff, blowing up and slow, side by side
    together = sl.sweep(study, {k: values}, progress=False).table
    alone = pd.concat(sl.sweep(study, {k: [value]}, progress=False).table for value in values)
    assert together.equals(alone.reset_index(drop=True))

    loop = plant.with_parameters({k: 3}), study.design(plant)
    single = sl.simulate(*loop, t=6)
    expected = [single[name][-1] for name in plant.states]
    assert together.loc[4, list(plant.states)].tolist() == pytest.approx(expected, abs=1e-4)


def test_samples_that_differ_in_their_switches_bounds_and_sample_times():
    x = sp.Symbol("x")
    rate = u - k * sp.sqrt(x) + sp.Piecewise((1, (t > k) & (t < k + 0.01)), (0, True))
    plant = sl.Model({x: rate}, {u: 0}, {k: 1}, initial={x: 1}, bounds={x: (0, None)}, time=t)

    def design(plant):
        return sl.Model({}, {x: 0}, outputs={u: 0.1 * x}, dt=0.5 / plant.parameters[k])

    study = replace(study_of(plant, design), metrics=lambda run, _: {"area": run.iae(x, 0)})
    values = [0.2, 1, 3, 0.4]
    table = sl.sweep(study, {k: values}, redesign=True, progress=False).table
    each = (plant.with_parameters({k: value}) for value in values)
    expected = [sl.simulate(own, design(own), t=6).iae(x, 0) for own in each]
    assert table["area"].tolist() == pytest.approx(expected, 1e-4)
