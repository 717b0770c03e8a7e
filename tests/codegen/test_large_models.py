"""Models of hundreds of states: kernels as loops, and equilibria by sparse algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import sympy as sp
from scipy.integrate import solve_ivp

import symloop as sl
from symloop.codegen import evaluator
from symloop.codegen.printers.c_loops import as_loops
from symloop.codegen.solver.program import program
from symloop.codegen.solver.program_kernels import kernels_of
from symloop.design.linalg.sparse import surely_decays

N = 300
C = sp.symbols(f"c0:{N}")
u, k = sp.symbols("u k")
MIXING = 400 + 100 * np.sin(np.arange(N - 1.0))  # between each cell and the next


def pipe(reaction, flow=50.0, **more):
    fluxes = [flow * u]
    fluxes += [flow * a + d * (a - b) for a, b, d in zip(C, C[1:], MIXING)]
    fluxes.append(flow * C[-1])
    rates = {c: into - out + reaction(c) for c, into, out in zip(C, fluxes, fluxes[1:])}
    options = {"outputs": {"out": C[-1]}, "initial": dict.fromkeys(C, 0.1)} | more
    return sl.Model(rates, {u: 1}, {k: 0.3}, **options)


def transport(flow=50.0):
    A = np.diag(flow + MIXING, -1) + np.diag(MIXING, 1)
    return A - np.diag(np.r_[flow + MIXING, flow] + np.r_[0, MIXING])


INFLOW = 50.0 * np.eye(N)[0]
REACTIONS = {
    "a root and a limit": (
        lambda c: -k * sp.Min(sp.sqrt(1 + c), 1.3) * c,
        lambda c: -0.3 * np.minimum(np.sqrt(1 + c), 1.3) * c,
    ),
    "a table": (
        lambda c: -k * sl.lookup(c, [0, 0.3, 2], [0, 0.5, 0.7]),
        lambda c: -0.3 * np.interp(c, [0, 0.3, 2], [0, 0.5, 0.7]),
    ),
}


@pytest.mark.parametrize("name", REACTIONS)
def test_a_pipe_in_loops_beside_scipy(name):
    symbolic, numeric = REACTIONS[name]
    model, A = pipe(symbolic), transport()
    kernel = kernels_of(program(model.internal.equations, (), None))["rates"]
    assert len(as_loops(kernel.graph, kernel.results, kernel._places())) < N
    options = {"rtol": 1e-10, "atol": 1e-12, "method": "LSODA", "lband": 1, "uband": 1}
    exact = solve_ivp(lambda _, c: A @ c + INFLOW + numeric(c), (0, 2), np.full(N, 0.1), **options)
    run = sl.simulate(model, t=[2])
    assert run.statistics.engine == "c"
    assert [run[c][0] for c in C] == pytest.approx(exact.y[:, -1], rel=1e-4)
    rest = sl.equilibrium(model).x
    assert A @ rest + INFLOW + numeric(rest) == pytest.approx(0, abs=1e-9)


@pytest.mark.long
def test_a_linear_pipe_in_every_use(monkeypatch):
    model, A = pipe(lambda c: -k * c), transport()
    rest = np.linalg.solve(A - 0.3 * np.eye(N), -INFLOW)
    with monkeypatch.context() as patch:
        patch.setattr(evaluator.Evaluator, "jacobian", None)  # the dense one
        point = sl.equilibrium(model)
        assert (point.x, point.stable) == (pytest.approx(rest, 1e-10), True)
        aimed = sl.equilibrium(model, fix={"out": 0.5}, free=[u])
    assert aimed[u] == pytest.approx(0.5 / rest[-1], 1e-10)
    assert sl.linearize(point).A == pytest.approx(A - 0.3 * np.eye(N))
    assert sl.numeric(model).jacobians(np.ones((2, N)))[0][1] == pytest.approx(A - 0.3 * np.eye(N))

    study = sl.Study(
        model,
        lambda plant: sl.Model({}, {"out": 0}, outputs={u: 1}),
        sl.Scenario("fill", [5.0], initial=dict.fromkeys(C, 0.1)),
        metrics=lambda run, point: {"end": run["out"][-1]},
    )
    table = sl.sweep(study, {k: [0.1, 0.2, 0.5]}, progress=False).table
    for rate, end in zip(table["k"], table["end"]):
        M = A - rate * np.eye(N)
        rest = np.linalg.solve(M, -INFLOW)
        assert end == pytest.approx((rest + scipy.linalg.expm(5 * M) @ (0.1 - rest))[-1], 1e-5)


def test_a_closed_pipe_keeps_its_total():
    start = dict(zip(C, np.linspace(0, 2, N)))
    point = sl.equilibrium(pipe(lambda c: 0, flow=0.0, initial=start))
    assert (point.x, point.stable) == (pytest.approx(1), True)


def test_an_unstable_pipe_is_not_called_stable():
    point = sl.equilibrium(pipe(lambda c: k * (c - 1), flow=1.0))
    assert (point.x, point.stable) == (pytest.approx(1), False)


def test_a_reaction_that_dominance_cannot_prove_stable():
    cells = 110
    a, b = (sp.symbols(f"{name}0:{cells}") for name in "ab")
    rates = {}
    for i in range(cells):  # each cell is a damped oscillator
        rates[a[i]] = (a[i - 1] if i else 1) - 2 * a[i] - 9 * (b[i] - 1) + 1
        rates[b[i]] = 9 * (a[i] - 1) - 2 * (b[i] - 1) * b[i]
    point = sl.equilibrium(sl.Model(rates, initial=dict.fromkeys(rates, 1.3)))
    assert (point.x, point.stable) == (pytest.approx(1), True)


@pytest.mark.parametrize("seed", range(30))
def test_dominance_is_never_wrong_and_is_exact_without_negative_links(seed):
    random = np.random.default_rng(seed)
    links = random.random((12, 12)) * (random.random((12, 12)) < 0.3)
    units = 10 ** random.uniform(-3, 3, 12)
    for signs in (1, random.choice([-1, 1], (12, 12))):
        A = links * signs * (1 - np.eye(12)) - np.diag(random.uniform(0.5, 3, 12))
        proved = surely_decays(scipy.sparse.csr_array(A * units / units[:, None]), 1e-14)
        stable = np.linalg.eigvals(A).real.max() < 0
        assert proved == stable if np.ndim(signs) == 0 else stable or not proved


@pytest.mark.parametrize("cells", [150, 400])
def test_the_poles_of_a_flow_with_growth(cells):
    c, down, up = sp.symbols(f"c0:{cells}"), cells + 0.002 * cells**2, 0.002 * cells**2
    neighbours = zip((0, *c), c, (*c[1:], 0))
    rates = {b: down * (a - b) + up * (d - b) + k * b for a, b, d in neighbours}
    model = sl.Model(rates, parameters={k: 1}, outputs=[c[0]])
    edge = down + up - 2 * np.sqrt(down * up) * np.cos(np.pi / (cells + 1))
    for growth in (-20, 1):
        point = sl.equilibrium(model.with_parameters({k: edge + growth}))
        assert (point.poles[-1], point.stable) == (pytest.approx(growth, 1e-6), growth < 0)


@pytest.mark.parametrize("decay", [0.95, 1.05])
@pytest.mark.parametrize("gains", [[3] * 60 + [1 / 3] * 60, [2.0**-119] + [2] * 119])
def test_the_poles_of_a_ring_whose_gains_multiply_to_one(gains, decay):
    c = sp.symbols("c0:120")
    point = sl.equilibrium(sl.Model({c[i]: gains[i] * c[i - 1] - decay * c[i] for i in range(120)}))
    assert np.abs(point.poles + decay) == pytest.approx(1)
    assert point.stable == (decay > 1)


def test_poles_that_hang_on_rounding_say_so():
    """They solve ((s + 0.5) (s + 2))^60 = 0.5, so the slowest is at -0.0046."""
    c, decay = sp.symbols("c0:120"), [0.5] * 60 + [2] * 60
    upstream = (1 + c[-1] / 2, *c)
    point = sl.equilibrium(sl.Model({b: a - k * b for a, b, k in zip(upstream, c, decay)}))
    assert point.stable
    with pytest.warns(sl.SymloopWarning, match="poles hang on rounding"):
        assert len(point.poles) == 120


def test_a_front_behind_which_all_underflows(monkeypatch):
    monkeypatch.setattr(np.linalg, "pinv", None)  # the dense way
    c = sp.symbols("c0:1000")
    rates = {b: 100 * (a - b) - 2 * b / (1e-3 + b) for a, b in zip((u, *c), c)}
    model = sl.Model(rates, {u: 1}, bounds=dict.fromkeys(c, (0, None)), outputs=[c[0]])
    exact = [1.0]
    for _ in c:  # each cell's balance is a quadratic
        half = (1e-3 + 0.02 - exact[-1]) / 2
        root = np.sqrt(half**2 + 1e-3 * exact[-1])
        exact.append(1e-3 * exact[-1] / (root + half) if half > 0 else root - half)
    assert sl.equilibrium(model).x == pytest.approx(exact[1:], rel=1e-8, abs=1e-290)
