"""A 13-state sludge loop beside heyoka, whose Taylor method is compiled through LLVM.

The nitrogen plant has a PI loop on oxygen that never saturates, so the rates are smooth, as
Taylor's method needs. The influent is a table, and then a formula, which suits heyoka best.
"""

import heyoka
import numpy as np
import sympy as sp
from harness import error_of, race, show, tuned
from simulation import DRIVEN, T, influent

import symloop as sl

SAMPLES = np.linspace(0.7, 0.9, 512)  # of mu_A_max
VARIED = "mu_A_max"


def oxygen_loop(point):
    oxygen, air, integral = sp.symbols("S_O_nit Q_air integral")
    error = point["S_O_nit"] - oxygen
    command = point["Q_air"] + 25 * error + 500 * integral
    return sl.Model({integral: error}, {oxygen: 0}, outputs={air: command})


def rhythm(loop):
    """Return the made-up influent of the shipped study, as formulas."""
    t = sp.Symbol("t")
    formulas = {}
    for name, swing, peak in zip(DRIVEN, (0.3, 0.2, 0.22), (0.55, 0.5, 0.48)):
        angle = 2 * np.pi * (t - peak)
        factor = 1 + swing * (sp.cos(angle) + 0.35 * sp.cos(2 * angle + 1))
        formulas[name] = loop.parameters[name] * factor
    return formulas


def equations(loop, inputs):
    """Constants are numbers. Parameter 0 is the one varied, and the rest are a table's lines."""
    names = {name: heyoka.expression(name) for name in loop.states}
    names |= {"t": heyoka.time, VARIED: heyoka.par[0]}
    if isinstance(inputs, dict):
        names |= {
            name: heyoka.from_sympy(e, {sp.Symbol("t"): heyoka.time}) for name, e in inputs.items()
        }
    else:
        lines = (heyoka.par[1 + 2 * i] + heyoka.par[2 + 2 * i] * heyoka.time for i in range(3))
        names |= dict(zip(DRIVEN, lines))
    values = {k: v for k, v in (loop.parameters | loop.inputs).items() if k not in names}
    # Each definition and each shared term is worked out once; sympy's own form repeats them.
    numbers = {loop.symbol(k): sp.Float(v) for k, v in values.items()}
    shared, rates = sp.cse([loop.expand(rate).xreplace(numbers) for rate in loop.states.values()])
    known = {sp.Symbol(name): value for name, value in names.items()}
    for symbol, expression in shared:
        known[symbol] = heyoka.from_sympy(expression, known)
    return [(names[k], heyoka.from_sympy(rate, known)) for k, rate in zip(loop.states, rates)]


def taylor(loop, inputs, samples):
    """Return the run at a tolerance: in scalar mode for one sample, and in batches for more."""
    system, x0 = equations(loop, inputs), np.array([*loop.initial.values()])
    width = 1 if len(samples) == 1 else heyoka.recommended_simd_size()
    lanes = () if width == 1 else (width,)

    def spread(values):
        return np.multiply.outer(values, np.ones(lanes))

    grid, segments = spread(T), None
    if not isinstance(inputs, dict):
        slopes = np.diff(inputs, axis=0) / np.diff(T)[:, None]
        lines = np.stack([inputs[:-1] - slopes * T[:-1, None], slopes], axis=2).reshape(-1, 6)
        segments = list(zip(T[1:].tolist(), spread(lines)))

    def run(tolerance):
        kind = heyoka.taylor_adaptive if width == 1 else heyoka.taylor_adaptive_batch
        solver = kind(system, spread(x0), tol=tolerance, fast_math=True)
        state, parameters = solver.state, solver.pars
        driven, until = parameters[1:], solver.propagate_until

        def batch(values):
            if width == 1:
                solver.time = 0.0
            else:
                solver.set_time(0.0)
            state[:], parameters[0] = spread(x0), values.reshape(lanes)
            if segments is None:
                return solver.propagate_grid(grid)[-1]
            table = np.empty((len(T), *state.shape))
            table[0] = state
            for row, (end, line) in zip(table[1:], segments):
                driven[:] = line
                until(end)
                row[:] = state
            return table

        def call():
            for values in samples.reshape(-1, width):
                table = batch(values)
            return table if width == 1 else table[:, :, -1]

        return call

    return run


def signals_of(inputs):
    if isinstance(inputs, dict):
        return inputs
    return {name: sl.Signal(T, column) for name, column in zip(DRIVEN, inputs.T)}


def ours(loop, inputs):
    signals = signals_of(inputs)

    def at(tolerance):
        def call():
            run = sl.simulate(loop, t=T, signals=signals, rtol=tolerance)
            return np.transpose([run[name] for name in loop.states])

        return call

    return at


def our_sweep(point, controller, inputs):
    """Return ``sl.sweep`` on one core, with a metric, and the states of its last sample."""
    states = sl.join(point.model, controller).states
    scenario = sl.Scenario("influent", t=T, data=[signals_of(inputs)])
    study = sl.Study(point.model, lambda plant: controller, scenario, metrics=peak_ammonium)

    def call():
        result = sl.sweep(study, {VARIED: SAMPLES}, workers=1, progress=False)
        run = result.replay(len(SAMPLES) - 1)
        return np.transpose([run[name] for name in states])

    return call


def peak_ammonium(run, point):
    return {"peak": run["S_NH_nit"].max()}


def contest(title, own, peer, error):
    reference = peer(1e-15)()
    found = {"symloop": tuned(own, reference, error), "heyoka": tuned(peer, reference, error)}
    calls, errors = ({name: pair[i] for name, pair in found.items()} for i in range(2))
    show(title, race(calls, rounds=9), errors)


def main(data):
    point = sl.equilibrium(sl.plants.nitrogen())
    controller = oxygen_loop(point)
    loop = sl.join(point.model, controller)
    nominal = np.array([loop.parameters[VARIED]])
    for form, inputs in (("a table", influent(data)), ("a formula", rhythm(loop))):
        for error in (1e-5, 1e-9):
            title = f"13 states, with {form}, to {error:g}"
            contest(title, ours(loop, inputs), taylor(loop, inputs, nominal), error)
        title = f"{len(SAMPLES)} samples, {heyoka.recommended_simd_size()} to a batch of heyoka's"
        own, peer = our_sweep(point, controller, inputs), taylor(loop, inputs, SAMPLES)
        # A sweep has no tolerance to set, so heyoka must only be as accurate as it happens to be.
        contest(title, lambda _, own=own: own, peer, 1.01 * error_of(own(), peer(1e-15)()))
