"""Each way of solving the Riccati equation by itself, against SciPy: its time and its accuracy."""

import decimal
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
from harness import race, show

from symloop.design.linalg.riccati import by_doubling
from symloop.design.linalg.riccati_equation import ERROR, RiccatiEquation

SIZES = {4: 1, 12: 3, 32: 8, 100: 25}  # states, and their inputs; doubling stops at 32
CASES = 200  # in each ill-conditioned family
DIGITS = 60  # of the reference
SETTLED = 1e-18  # the last correction of the reference: far below the rounding of a double


class Problem(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    discrete: bool = False


class SchurOnly(RiccatiEquation):
    def by_pencil(self, d):
        return None


class PencilOnly(RiccatiEquation):
    by_schur = RiccatiEquation.by_pencil


def plain_scipy(problem):
    A, B, Q, R, discrete = problem
    solver = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    try:
        return solver(A, B, Q, R)
    except (np.linalg.LinAlgError, ValueError):
        return None


def doubling(problem):
    found = None if problem.discrete else by_doubling(problem.A, problem.B, problem.Q, problem.R)
    return found.P if found else None


def refined(kind):
    def way(problem):
        found = kind(*problem).solve()
        return found.P if found else None

    return way


# Each returns P, or None if it gives up. SciPy comes first, so that times are multiples of its own.
WAYS = {
    "SciPy": plain_scipy,
    "doubling, compiled": doubling,
    "Schur, refined": refined(SchurOnly),
    "pencil, refined": refined(PencilOnly),
}
BOTH = {"Schur, then pencil": refined(RiccatiEquation)}


def random_problem(random, n, m, discrete=False):
    A, C = random.normal(size=(2, n, n)) / np.sqrt(n)
    return Problem(A, random.normal(size=(n, m)), C.T @ C, np.eye(m), discrete)


def mixed_units(problem, random):
    d = 10 ** random.uniform(-8, 8, len(problem.A))
    A, B, Q, R, _ = problem
    return Problem(A * d / d[:, None], B / d[:, None], Q * np.outer(d, d), R)


def cheap_control(problem, random):
    return problem._replace(R=problem.R * 10 ** random.uniform(-18, -10))


def expensive_control(problem, random):
    return problem._replace(R=problem.R * 10 ** random.uniform(10, 20))


def barely_damped(problem, random):
    return problem._replace(A=problem.A - problem.A.T, Q=problem.Q * 10 ** random.uniform(-24, -12))


FAMILIES = {
    "States in units up to 1e16 apart": mixed_units,
    "Cheap control, R from 1e-18 to 1e-10": cheap_control,
    "Expensive control, R from 1e10 to 1e20": expensive_control,
    "Undamped modes, Q from 1e-24 to 1e-12": barely_damped,
}

as_decimal = np.frompyfunc(decimal.Decimal, 1, 1)


def relative_size(change, P):
    """Return the largest entry of a change of P, in the units that give P a diagonal of ones."""
    sizes = np.sqrt(np.abs(P.diagonal().astype(float)))
    return float(np.abs(change.astype(float) / np.outer(sizes, sizes)).max())


def newton_step(problem, P):
    """Return Newton's correction, or None if P does not stabilise. Its residual has many digits."""
    A, B, Q, R = (as_decimal(M) for M in problem[:4])
    BP = B.T @ P
    weight, right = (R + BP @ B, BP @ A) if problem.discrete else (R, BP)
    K = as_decimal(np.linalg.solve(weight.astype(float), right.astype(float)))
    closed = A - B @ K
    product = closed.T @ P
    # In this form, the rounding of K enters the residual only as its square.
    change = product @ closed - P if problem.discrete else product + product.T
    residual = (change + Q + K.T @ R @ K).astype(float)

    closed, (d, _) = scipy.linalg.matrix_balance(closed.astype(float), permute=False, separate=True)
    poles, outer = np.linalg.eigvals(closed), np.outer(d, d)
    if problem.discrete and np.abs(poles).max() < 1:
        return scipy.linalg.solve_discrete_lyapunov(closed.T, residual * outer) / outer
    if not problem.discrete and poles.real.max() < 0:
        return scipy.linalg.solve_continuous_lyapunov(closed.T, -residual * outer) / outer
    return None


def reference(problem, answers):
    """Return P to more digits than a double has, refined from any of the answers, or None."""
    for answer in reversed(answers):  # SciPy's own, the least accurate, is the last resort
        P = as_decimal((answer + answer.T) / 2)
        for _ in range(10):
            correction = newton_step(problem, P)
            if correction is None:
                break
            P = P + as_decimal((correction + correction.T) / 2)
            if relative_size(correction, P) < SETTLED:
                return P
    return None


def errors_of(problem, ways):
    """Return the error of each way that gives an answer, or None if there is no reference."""
    answers = {name: P for name, way in ways.items() if (P := way(problem)) is not None}
    with decimal.localcontext(prec=DIGITS):
        exact = reference(problem, list(answers.values()))
        if exact is None:
            return None
        return {name: relative_size(as_decimal(P) - exact, exact) for name, P in answers.items()}


def calls(names, problems):
    return {name: lambda way=WAYS[name]: [way(p) for p in problems] for name in names}


def time_one(title, problem, ways):
    errors = errors_of(problem, ways)
    show(title, race(calls(errors, [problem]), rounds=3), errors)


def count_family(title, spoil):
    """Print how many problems each way solves, how many it alone solves, and how well."""
    random = np.random.default_rng(0)
    problems = [
        spoil(random_problem(random, random.integers(2, 7), random.integers(1, 3)), random)
        for _ in range(CASES)
    ]
    results = [errors for p in problems if (errors := errors_of(p, WAYS | BOTH)) is not None]
    solvers = [{name for name, error in errors.items() if error <= ERROR} for errors in results]
    times = race(calls(WAYS, problems[:20]), rounds=2)
    print(f"\n{title}: {len(results)} of {CASES} problems have a reference")
    print(f"  {'':<22}{'time':>8}{'solved':>8}{'alone':>7}{'wrong':>7}{'worst error':>13}")
    for name in WAYS | BOTH:
        errors = [result[name] for result in results if name in result]
        solved = sum(name in names for names in solvers)
        alone = sum(names - BOTH.keys() == {name} for names in solvers)
        ratio = f"{times[name] / times['SciPy']:.2f} x" if name in times else ""
        worst = f"{max(errors):.1e}" if errors else ""
        print(f"  {name:<22}{ratio:>8}{solved:>8}{alone:>7}{len(errors) - solved:>7}{worst:>13}")


def main(data):
    random = np.random.default_rng(0)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for n, m in SIZES.items():
            time_one(f"The Riccati equation, {n} states", random_problem(random, n, m), WAYS)
        discrete_ways = {name: WAYS[name] for name in ("SciPy", "pencil, refined")}
        problem = random_problem(random, 12, 3, discrete=True)
        time_one("The discrete Riccati equation, 12 states", problem, discrete_ways)
        for title, spoil in FAMILIES.items():
            count_family(title, spoil)
