"""Wood and Berry's column after a step in the top's set point, beside python-control with Padé."""

import warnings

import control
import numpy as np
from harness import error_of, race, show, tuned

import symloop as sl
from symloop.studies import column

TIMES = np.linspace(0, 200, 2001)
GAIN, LAG, DELAY = np.reshape([*column.PATHS.values()], (2, 2, 3)).transpose(2, 0, 1)
K_C, T_I = np.transpose([*column.LOOPS.values()])
SETPOINT = np.array([1.0, 0.0])
ORDERS = (2, 4, 6, 8, 10, 12, 15, 20, 25, 30)


def by_trapezoids(parts):
    """Return top and bottom by the trapezoidal rule, on a grid that holds every dead time."""
    h = TIMES[1] / parts
    lags, steps = np.round(DELAY / h).astype(int), parts * (len(TIMES) - 1)
    flows, products = np.zeros((steps + 1, 2)), np.zeros((steps + 1, 2))
    x, integral, flows[0] = np.zeros((2, 2)), np.zeros(2), K_C * SETPOINT
    for k in range(steps):
        delayed = (flows[k - lags, [0, 1]] + flows[k + 1 - lags, [0, 1]]) / 2 * (k >= lags)
        x = x + h * (GAIN * delayed - x) / (LAG + h / 2)
        products[k + 1] = x.sum(axis=1)
        integral += h * (SETPOINT - (products[k] + products[k + 1]) / 2)
        flows[k + 1] = K_C * (SETPOINT - products[k + 1] + integral / T_I)
    return products[::parts]


def pade_loop(order):
    def path(i, j):
        lag = control.ss(control.tf(GAIN[i, j], [LAG[i, j], 1]))
        return lag * control.ss(control.tf(*control.pade(DELAY[i, j], order)))

    paths = control.append(*(path(i, j) for i in range(2) for j in range(2)))
    plant = np.kron(np.eye(2), [1, 1]) * paths * np.kron([[1], [1]], np.eye(2))
    laws = [control.ss(control.tf([k * time, k], [time, 0])) for k, time in zip(K_C, T_I)]
    return control.feedback(plant * control.append(*laws), np.eye(2))


def main(data):
    reference = (4 * by_trapezoids(20) - by_trapezoids(10)) / 3  # by Richardson's extrapolation
    controller = sl.join(*(loop.controller for loop in column.design(column.plant)))
    steps = np.outer(SETPOINT, np.ones(len(TIMES)))

    def ours(rtol):
        def call():
            signals = {"top_setpoint": 1}
            run = sl.simulate(column.plant, controller, t=TIMES, signals=signals, rtol=rtol)
            return np.c_[run["top"], run["bottom"]]

        return call

    def linear(loop):
        return lambda: control.forced_response(loop, TIMES, steps).outputs.T

    def general(loop):  # the only way once the plant has a limit or any other nonlinearity
        options = {"solve_ivp_method": "LSODA", "solve_ivp_kwargs": {"rtol": 1e-6, "atol": 1e-8}}
        return lambda: control.input_output_response(loop, TIMES, steps, **options).outputs.T

    with warnings.catch_warnings(action="ignore"):  # high orders are badly conditioned
        loops = {order: pade_loop(order) for order in ORDERS}
        misses = {order: error_of(linear(loop)(), reference) for order, loop in loops.items()}
    print("\nPadé's error by order:", ", ".join(f"{k}: {v:.1e}" for k, v in misses.items()))
    best = min(ORDERS, key=lambda order: np.nan_to_num(misses[order], nan=np.inf))
    calls = {
        "symloop": tuned(ours, reference)[0],
        f"forced_response, Padé of order {best}": linear(loops[best]),
        f"input_output_response, Padé of order {best}": general(loops[best]),
    }
    errors = {name: error_of(call(), reference) for name, call in calls.items()}
    show("The column, 200 minutes", race(calls), errors)
    print(f"  symloop at rtol=1e-10 errs by {error_of(ours(1e-10)(), reference):.1e}")
