"""An LQR along a parameter path: trim, linearise, solve."""

import control
import mpmath
import numpy as np
import peers
import sympy as sp
from harness import race, show

import symloop as sl

PATH = np.linspace(0.7, 1.0, 40)
Q, R = np.diag([0, 0, 0, 2, 0.1, 20, 0, 0, 0, 0, 0, 0]), np.diag([2300.0, 9000, 50]) ** 2


def exact_gain(plant, value, near):
    """Newton's method on the equilibrium and then Kleinman's on the gain, in 40 digits."""
    eq = peers.Equations(plant.with_parameters({"mu_A_max": value}), list(plant.inputs))
    u, rates, n = list(plant.inputs.values()), sp.Matrix(eq.rates), len(eq.x)
    f, A, B = (
        sp.lambdify([eq.x, eq.u], M, "mpmath")
        for M in (rates, rates.jacobian(eq.x), rates.jacobian(eq.u))
    )
    with mpmath.workdps(40):
        x, K = mpmath.matrix(near.point.x), mpmath.matrix(near.K)
        for _ in range(3):
            x -= mpmath.lu_solve(A(list(x), u), f(list(x), u))
        A, B, weight = A(list(x), u), B(list(x), u), mpmath.matrix(np.linalg.inv(R))
        P = mpmath.matrix(near.P)
        for _ in range(4):  # the residual is exact; a correction needs no more than doubles
            residual = A.T * P + P * A - P * B * mpmath.matrix(R) * B.T * P + mpmath.matrix(Q)
            closed = np.array((A - B * K).tolist(), dtype=float)
            right = np.array(residual.tolist(), dtype=float).reshape(n, n)
            P += mpmath.matrix(control.lyap(closed.T, (right + right.T) / 2))
            K = weight**-1 * B.T * P
    return np.array(K.tolist(), dtype=float)


def main(data):
    plant, weight = sl.plants.nitrogen(), np.linalg.inv(R)
    study = sl.Study(plant, lambda p: sl.lqr(sl.equilibrium(p), Q, weight), sl.Scenario("", 1))

    def ours():
        design = None
        for value in PATH:
            design = study.regenerate({"mu_A_max": value}, design)
        return design

    eq, u = peers.Equations(plant, [*plant.inputs, "mu_A_max"]), list(plant.inputs.values())
    rates = eq.python(eq.rates)
    update = lambda t, x, u, p: rates(x.tolist(), [*u.tolist(), p["mu"]])  # noqa: E731
    system = control.nlsys(update, None, states=12, inputs=3)

    def theirs():
        x = eq.x0
        for value in PATH:
            x = control.find_operating_point(system, x, u, params={"mu": value}).states
            K = control.lqr(system.linearize(x, u, params={"mu": value}), Q, weight)[0]
        return K

    exact = exact_gain(plant, PATH[-1], ours())
    gains = {"symloop": ours().K, "python-control": theirs()}
    errors = {k: np.linalg.norm(K - exact) / np.linalg.norm(exact) for k, K in gains.items()}
    times = race({"symloop": ours, "python-control": theirs})
    show("Regenerating an LQR, per gain", {k: v / len(PATH) for k, v in times.items()}, errors)
