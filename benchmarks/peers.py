"""One loop in each peer, set up with compiled or cached functions and exact Jacobians."""

import casadi
import control
import numpy as np
import scipy.linalg
import sympy as sp
from scipy.integrate import solve_ivp
from sympy.printing.lambdarepr import LambdaPrinter

JIT = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O2", "-march=native"]}}


class Equations:
    """A model's rates in its states and the driven names, with every other value put in."""

    def __init__(self, model, driven):
        values = {model.symbol(k): v for k, v in (model.parameters | model.inputs).items()}
        self.u = [model.symbol(name) for name in driven]
        values = {k: sp.Float(v) for k, v in values.items() if k not in self.u}
        self.x = [model.symbol(name) for name in model.states]
        self.rates = [model.expand(rate).xreplace(values) for rate in model.states.values()]
        self.outputs = [model.expand(name).xreplace(values) for name in model.outputs]
        self.x0 = np.array([*model.initial.values()])

    def python(self, expressions):
        return sp.lambdify([self.x, self.u], expressions, "math", cse=True)

    def casadi(self, expressions):
        x, u = casadi.SX.sym("x", len(self.x)), casadi.SX.sym("u", len(self.u))
        names = {"fmin": casadi.fmin, "fmax": casadi.fmax}
        f = sp.lambdify([self.x, self.u], expressions, [names], printer=_Printer, cse=True)
        result = casadi.cse(casadi.vertcat(*f(casadi.vertsplit(x), casadi.vertsplit(u))))
        return casadi.Function("f", [x, u], [result])


class _Printer(LambdaPrinter):
    def _print_Min(self, e):
        return f"fmin({', '.join(map(self._print, e.args))})"

    def _print_Max(self, e):
        return f"fmax({', '.join(map(self._print, e.args))})"


def _interpolator(t, inputs):
    rows, step = inputs.tolist(), t[1] - t[0]

    def at(time):
        k = min(int(time / step), len(rows) - 2)
        share = time / step - k
        return [a + share * (b - a) for a, b in zip(rows[k], rows[k + 1])]

    return at


def lambdified(eq, t, inputs):
    rates = eq.python(eq.rates)
    real = {s: sp.Symbol(s.name, real=True) for s in (*eq.x, *eq.u)}
    x, u = ([real[s] for s in group] for group in (eq.x, eq.u))
    J = sp.Matrix(eq.rates).xreplace(real).jacobian(x)
    jacobian = sp.lambdify([x, u], J.tolist(), "math", cse=True)

    def run(tolerance):
        at = _interpolator(t, inputs)
        options = {"rtol": tolerance, "atol": 1e-3 * tolerance, "t_eval": t}
        options["jac"] = lambda time, x: jacobian(x.tolist(), at(time))
        f = lambda time, x: rates(x.tolist(), at(time))  # noqa: E731
        return lambda: solve_ivp(f, t[[0, -1]], eq.x0, "LSODA", **options).y.T

    return run


def python_control(eq, t, inputs):
    """The loop is one system, which is several times faster than an interconnection."""
    rates = eq.python(eq.rates)
    update = lambda time, x, u, _: rates(x.tolist(), u.tolist())  # noqa: E731
    system = control.nlsys(update, None, states=len(eq.x), inputs=len(eq.u))

    def run(tolerance):
        options = {"solve_ivp_method": "LSODA"}
        options["solve_ivp_kwargs"] = {"rtol": tolerance, "atol": 1e-3 * tolerance}
        return lambda: control.input_output_response(system, t, inputs.T, eq.x0, **options).states.T

    return run


def cvodes(eq, t, inputs, restart):
    """CVODES on compiled functions: restarted at each breakpoint, or run through a table."""
    f, m = eq.casadi(eq.rates), len(eq.u)
    if restart:
        time, x, u = casadi.SX.sym("t"), casadi.SX.sym("x", len(eq.x)), casadi.SX.sym("u", 2 * m)
        problem = {"t": time, "x": x, "u": u, "ode": f(x, u[:m] + u[m:] * time)}
        slopes = np.diff(inputs, axis=0) / np.diff(t)[:, None]
        given = {"u": np.c_[inputs[:-1] - slopes * t[:-1, None], slopes].T}
    else:
        time, x = casadi.MX.sym("t"), casadi.MX.sym("x", len(eq.x))
        table = casadi.interpolant("u", "linear", [t], inputs.ravel(), {"lookup_mode": ["binary"]})
        problem, given = {"t": time, "x": x, "ode": f(x, table(time))}, {}

    def run(tolerance):
        options = {"reltol": tolerance, "abstol": 1e-3 * tolerance, "max_num_steps": 10**7}
        options |= {"linear_solver": "csparse", "disable_internal_warnings": True}
        plain = casadi.integrator("F", "cvodes", problem, 0, t[1:], options)
        compiled = []

        def call(jit=False):
            if jit and not compiled:
                compiled.append(casadi.integrator("F", "cvodes", problem, 0, t[1:], options | JIT))
            integrator = compiled[0] if compiled else plain
            return np.r_[[eq.x0], np.array(integrator(x0=eq.x0, **given)["xf"]).T]

        return call

    return run


def sampled_rk4(plant, design, t, inputs, driven, per_output):
    """One RK4 step a sample and the exact hold of the LQG, all compiled as one function."""
    eq, system = Equations(plant, [*driven, *plant.inputs]), design.feedback.internal.system
    f, n, dt = eq.casadi(eq.rates), len(eq.x), (t[1] - t[0]) / per_output
    K, L, A, B, C = design.feedback.K, design.observer.L, system.A, system.B, system.C
    hold = scipy.linalg.expm(np.block([[A - L @ C, B, L], [np.zeros((6, n + 6))]]) * dt)[:n]
    low, high = np.transpose([plant.bounds[name] for name in plant.inputs])
    point = design.point

    state, ends = casadi.SX.sym("s", 2 * n + 1), casadi.SX.sym("w", 2 * len(driven))
    x, estimate, k = state[:n], state[n:-1], state[-1]
    u = casadi.fmin(casadi.fmax(point.u - K @ estimate, low), high)

    def rates(x, share):
        first, last = ends[: len(driven)], ends[len(driven) :]
        return f(x, casadi.vertcat(first + (k + share) / per_output * (last - first), u))

    k1 = rates(x, 0)
    k2 = rates(x + dt / 2 * k1, 0.5)
    k3 = rates(x + dt / 2 * k2, 0.5)
    k4 = rates(x + dt * k3, 1)
    measured = casadi.sparsify(casadi.DM(C)) @ (x - point.x)
    after = casadi.vertcat(
        x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4),
        hold @ casadi.vertcat(estimate, u - point.u, measured),
        k + 1,
    )
    step = casadi.Function("step", [state, ends], [casadi.cse(after)])
    s, w = casadi.MX.sym("s", 2 * n), casadi.MX.sym("w", 2 * len(driven))
    end = step.fold(per_output)(casadi.vertcat(s, 0), casadi.repmat(w, 1, per_output))
    whole = casadi.Function("quarter", [s, w], [end[:-1]]).mapaccum("run", len(t) - 1, JIT)
    start, table = casadi.DM(np.r_[eq.x0, np.zeros(n)]), casadi.DM(np.c_[inputs[:-1], inputs[1:]].T)
    return lambda: np.r_[[eq.x0], whole(start, table).full().T[:, :n]]
