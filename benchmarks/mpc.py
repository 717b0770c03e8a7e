"""The 14-day nitrogen loop under MPC, beside daqp in a Python loop around SciPy's integrators."""

import daqp
import numpy as np
import peers
from harness import race, show, tuned
from scipy.integrate import odeint, solve_ivp
from simulation import DRIVEN, T, influent, ours

from symloop.design.analysis.disturbances import with_constants
from symloop.studies import nitrogen_mpc


def solver(G):
    """Return the least v within given limits on G v. daqp keeps its factors and its active set."""
    workspace, rows = daqp.Model(), len(G)
    workspace.setup(
        np.eye(G.shape[1]), np.zeros(G.shape[1]), G.copy(), np.ones(rows), -np.ones(rows)
    )
    workspace.settings = {"primal_tol": 1e-9}

    def solve(low, high):
        workspace.update(bupper=high, blower=low)
        return workspace.solve()[0]

    return solve


def python_law(design):
    """Return the controller's step, with the same two QPs written out as dense matrices."""
    record, observer, point = design.feedback.internal, design.observer, design.point
    matrices, plant, blocks = record.matrices, record.system, record.shape.blocks
    n, m = plant.B.shape
    # Each row holds weights on the states, the last inputs and the plan.
    x, u, v = np.split(np.eye(n + m + m * len(blocks)), [n, n + m])
    rows = []
    for law, part, length in zip(
        np.split(matrices["laws"], len(blocks)), np.split(v, len(blocks)), blocks
    ):
        before, u = u, law[:, n:] @ part - law[:, :n] @ x
        rows += [u, u - before]
        for _ in range(length):
            x = plant.A @ x + plant.B @ u
    free, G = np.split(np.vstack(rows), [n + m], axis=1)
    plan, target = solver(G), solver(matrices["target_limits"])

    u_op, y_op = plant.nominal(plant.inputs), plant.nominal(plant.outputs)
    low, high = np.transpose([plant.limits(name) for name in plant.inputs]) - u_op
    move = plant.dt * np.array([plant.rate_limits(name)[1] for name in plant.inputs])
    model = with_constants(observer.internal.system, observer.internal.disturbances)
    measured = [[*point.model.states].index(name) for name in plant.outputs]
    M, L = observer.gains["M"].values, observer.L

    def step(state, estimate, last):
        innovation = state[measured] - y_op - model.C @ estimate
        now = estimate + M @ innovation
        rest = matrices["to_target"] @ now[n:]
        rest += matrices["target_moves"] @ target(low - rest[n:], high - rest[n:])
        signals = free @ (np.concatenate([now[:n], last]) - rest)
        lowest = np.tile(np.concatenate([low - rest[n:], -move]), len(blocks))
        highest = np.tile(np.concatenate([high - rest[n:], move]), len(blocks))
        u = rest[n:] + signals[:m] + G[:m] @ plan(lowest - signals, highest - signals)
        return u, model.A @ estimate + model.B @ u + L @ innovation

    return step, u_op, len(model.A)


def python_loop(design, inputs, integrate):
    plant = design.point.model
    eq = peers.Equations(plant, [*DRIVEN, *plant.inputs])
    rates, (step, u_op, estimates) = eq.python(eq.rates), python_law(design)
    slopes = (np.diff(inputs, axis=0) / T[1]).tolist()

    def f(time, x, start, slope, u):
        return rates(x.tolist(), [a + time * b for a, b in zip(start, slope)] + u)

    def run(tolerance):
        def call():
            states, estimate, u = [design.point.x], np.zeros(estimates), np.zeros(len(u_op))
            for start, slope in zip(inputs.tolist(), slopes):
                u, estimate = step(states[-1], estimate, u)
                states.append(
                    integrate(f, states[-1], (start, slope, (u_op + u).tolist()), tolerance)
                )
            return np.array(states)

        return call

    return run


def by_solve_ivp(f, x, args, tolerance):
    return solve_ivp(f, T[:2], x, args=args, rtol=tolerance, atol=1e-3 * tolerance).y[:, -1]


def by_odeint(f, x, args, tolerance):
    return odeint(f, x, T[:2], args, rtol=tolerance, atol=1e-3 * tolerance, tfirst=True)[-1]


def main(data):
    design, inputs = nitrogen_mpc.design(nitrogen_mpc.study.plant), influent(data)
    plant = design.point.model
    candidates = {
        "symloop": ours(plant, design.controller, inputs, plant.states),
        "daqp, and solve_ivp": python_loop(design, inputs, by_solve_ivp),
        "daqp, and odeint": python_loop(design, inputs, by_odeint),
    }
    reference = candidates["daqp, and odeint"](1e-12)()
    calls, errors = {}, {}
    for name, run in candidates.items():
        calls[name], errors[name] = tuned(run, reference)
    show("14 days of MPC, 1,344 samples", race(calls, rounds=3), errors)
