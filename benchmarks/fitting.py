"""Four kinetic parameters of the nitrogen plant from 14 noisy days, beside lmfit."""

import os
import tempfile
import time

import lmfit
import numpy as np
from harness import show
from peers import Equations, lambdified

import symloop as sl

TRUTH = {"mu_A_max": 0.88, "mu_H_max": 0.66, "K_NH_A": 1.3, "K_S": 16.0}
NOISE = {"S_NH_nit": 0.2, "S_NO_nit": 0.3, "S_O_nit": 0.1, "S_S_nit": 0.5}
AGREEMENT = 0.1  # standard errors; the peer gets the loosest tolerance that ends this near
TIMES = np.arange(14 * 96 + 1) / 96


def influent(data):
    """Return the dry-weather file's signals or, without it, a daily wave."""
    if data and (data / "nitrogen-dry-weather.csv").exists():
        signals = sl.read_signals(data / "nitrogen-dry-weather.csv")
        return {name: sl.Signal(TIMES, signal(TIMES)) for name, signal in signals.items()}
    wave, nominal = np.sin(2 * np.pi * TIMES), sl.plants.nitrogen().parameters
    return {k: sl.Signal(TIMES, nominal[k] * (1 + 0.3 * wave)) for k in ("Q_in", "S_NH_in")}


def with_lmfit(plant, drivers, measured):
    """Levenberg-Marquardt over LSODA, with lambdified rates and their exact Jacobian."""
    equations = Equations(plant, [*drivers, *TRUTH])
    inputs = np.zeros((len(TIMES), len(drivers) + len(TRUTH)))
    inputs[:, : len(drivers)] = np.column_stack([signal.values for signal in drivers.values()])
    solver = lambdified(equations, TIMES, inputs)
    columns = [list(plant.states).index(name) for name in NOISE]
    values = np.column_stack([measured[name].values for name in NOISE])

    def search(tolerance):
        def residuals(trial):
            inputs[:, len(drivers) :] = [trial[name].value for name in TRUTH]
            return ((solver(tolerance)()[:, columns] - values) / list(NOISE.values())).ravel()

        guess = lmfit.create_params(**{name: plant.parameters[name] for name in TRUTH})
        # Its differences are over the root of epsfcn, which must stand clear of the solver's error.
        found = lmfit.minimize(residuals, guess, epsfcn=tolerance, ftol=tolerance, xtol=tolerance)
        return {name: found.params[name].value for name in TRUTH}

    return search


def timed(call, *arguments):
    start = time.perf_counter()
    return call(*arguments), time.perf_counter() - start


def main(data):
    plant, drivers, rng = sl.plants.nitrogen(), influent(data), np.random.default_rng(0)
    true_run = sl.simulate(plant.with_parameters(TRUTH), t=TIMES, signals=drivers, rtol=1e-9)
    measured = {k: sl.Signal(TIMES, rng.normal(true_run[k], noise)) for k, noise in NOISE.items()}

    def own():
        return sl.fit(plant, drivers | measured, list(TRUTH), NOISE)

    with tempfile.TemporaryDirectory() as empty:
        before, os.environ["SYMLOOP_CACHE"] = os.environ.get("SYMLOOP_CACHE", ""), empty
        found, first = timed(own)
        os.environ["SYMLOOP_CACHE"] = before
    times = {"symloop": min(timed(own)[1] for _ in range(3)), "symloop, with compiling": first}

    search = with_lmfit(plant, drivers, measured)
    for tolerance in 10.0 ** -np.arange(4, 11):
        estimates, seconds = timed(search, tolerance)
        apart = max(
            abs(estimates[k] - found.parameters[k]) / found.standard_errors[k] for k in TRUTH
        )
        if apart < AGREEMENT:
            break
    times[f"lmfit, lambdify and LSODA at {tolerance:.0e}"] = seconds
    show(f"Fitting the nitrogen plant; the estimates agree to {apart:.2g} standard errors", times)
    for name, truth in TRUTH.items():
        print(
            f"  {name} = {found.parameters[name]:.4g} ± {found.standard_errors[name]:.2g} ({truth})"
        )
