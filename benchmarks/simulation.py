"""The 14-day nitrogen loop, in four forms."""

import numpy as np
import peers
import sympy as sp
from harness import error_of, race, show, tuned

import symloop as sl

T = np.arange(14 * 96 + 1) / 96
DRIVEN = ["Q_in", "S_S_in", "S_NH_in"]


def influent(data):
    study = sl.Study.load("nitrogen-lqr")
    if data and (data / "nitrogen-dry-weather.csv").exists():
        signals = sl.read_signals(data / "nitrogen-dry-weather.csv")
        return np.transpose([signals[name](T) for name in DRIVEN])
    own = study.scenarios[0].data[0]
    return np.transpose([own[name](T) * study.plant.parameters[name] for name in DRIVEN])


def ours(plant, controller, inputs, states, **options):
    signals = {name: sl.Signal(T, column) for name, column in zip(DRIVEN, inputs.T)}

    def at(tolerance):
        def call():
            run = sl.simulate(plant, controller, t=T, signals=signals, rtol=tolerance, **options)
            return np.transpose([run[name] for name in states])

        return call

    return at


def contest(title, loop, own, inputs, with_python=False):
    eq = peers.Equations(loop, DRIVEN)
    candidates = {"symloop": own}
    if with_python:
        candidates["python-control, LSODA"] = peers.python_control(eq, T, inputs)
        candidates["lambdify, LSODA with the Jacobian"] = peers.lambdified(eq, T, inputs)
    candidates["CasADi CVODES, compiled, restarted"] = peers.cvodes(eq, T, inputs, restart=True)
    candidates["CasADi CVODES, compiled, on a table"] = peers.cvodes(eq, T, inputs, restart=False)
    reference = candidates["CasADi CVODES, compiled, restarted"](1e-11)()
    calls, errors = {}, {}
    for name, run in candidates.items():
        calls[name], errors[name] = tuned(run, reference)
        if name.startswith("CasADi"):
            calls[name](jit=True)
    times = race(calls, rounds=3)
    show(title, times, errors)
    return times["symloop"]


def chain(loop, length):
    """Return loops in a row, each fed a tenth of the nitrate that leaves the one before it."""
    links = []
    for i in range(length):
        own = [*loop.states, *loop.definitions, *loop.parameters]
        links.append(loop.with_names({k: f"plant{i}_{k}" for k in own if k not in DRIVEN}))
        if i:
            nitrate = sp.Symbol(f"plant{i - 1}_S_NO_nit")
            links.append(sl.Model({}, {nitrate: 10}, outputs={f"plant{i}_S_NO_in": nitrate / 10}))
    return sl.join(*links)


def main(data):
    study, inputs = sl.Study.load("nitrogen-lqr"), influent(data)
    design = study.design(study.plant)
    plant, controller = design.point.model, design.controller
    loop = sl.join(plant, controller)
    own = ours(plant, controller, inputs, loop.states)
    single = contest("The loop: 24 states", loop, own, inputs, with_python=True)

    eager = controller.with_parameters({"K": design.feedback.K * [[1], [1], [100]]})
    own = ours(plant, eager, inputs, loop.states)
    contest("With a hundredfold aeration gain", sl.join(plant, eager), own, inputs)

    sampled = ours(plant, controller, inputs, plant.states, dt=1 / 1440)
    reference, rk4 = sampled(1e-11)(), peers.sampled_rk4(plant, design, T, inputs, DRIVEN, 15)
    call, error = tuned(sampled, reference)
    errors = {
        "symloop": error,
        "CasADi RK4, compiled, one step a sample": error_of(rk4(), reference),
    }
    show("Sampled each minute", race(dict(zip(errors, (call, rk4)))), errors)

    long = chain(loop, 12)
    twelve = contest(
        "A chain of 12: 288 states", long, ours(long, None, inputs, long.states), inputs
    )
    print(f"  which is {twelve / single:.1f} times one plant")
