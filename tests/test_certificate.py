import json

import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from helpers import shared, system
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import symloop as sl
from symloop.studies.nitrogen import PAPERS_START, deficit

OSCILLATOR = system([[0, 1, 0], [-4, -1, 0], [1, 0, -3]], [[0, 1], [1, 0], [0, 1]])


@pytest.fixture(scope="module")
def paper():
    printed = json.loads(shared("nitrogen-printed.json").read_text())
    plant = system(*(printed[name] for name in "ABC"))
    feedback = sl.invariant_feedback(plant, np.diag([-170, -55, -51]), [-161.99, -54.87, -50.90])
    return feedback, sl.reduced_observer(plant, T=np.eye(6, 9))


def limits(high, low):
    return {f"u[{i}]": (-a, b) for i, (a, b) in enumerate(zip(low, high))}


def test_the_papers_gain(paper):
    F = """0.0012 -0.0051 0.0333 0.0729 -0.0810 -0.0966  1.0409 -0.0000 0.4194
           0.0001 -0.0005 0.0000 0.0001  0.0000 -0.0002  0.0017 -0.0000 0.0007
           0.0165 -0.0865 0.1593 0.0040 -0.1782 -0.2265 -0.0403 -0.0027 0.0964"""
    assert paper[0].F.ravel() == pytest.approx([*map(float, F.split())], abs=5e-5)


def test_the_papers_certificate_holds_for_its_own_limits_only(paper):
    box = ([-0.5, -0.5, -0.5, -0.825, -0.5, -0.5], [1, 1, 0.5, 1, 1, 1])
    found = sl.certify(*paper, limits=limits((200, 200, 20), (100, 100, 10)), error_box=box)
    printed = "-33981 -11000 -1018 -10 -44 -17 -14 -37 -34 -16974 -5500 -506 -5 -20 -16 -8 -18 -14"
    assert found.certified
    assert [*found.margins.values()] == pytest.approx([*map(float, printed.split())], abs=1)
    box[0][2] = -0.25
    real = sl.certify(*paper, limits=limits((0.49875, 1, 200), (0.12469, 1, 100)), error_box=box)
    assert not real.certified
    assert real.margins["u[0], low"] == pytest.approx(5.40, abs=0.005)


def test_the_papers_design_on_the_nonlinear_plant(paper, nitrogen):
    """Its matrices take the recycles as ratios, and all signals as deviations."""
    law, plant = sl.output_feedback(*paper).controller, nitrogen.model
    flows = list(zip(plant.inputs, (18446, 18446, 1)))
    readings = {f"y[{i}]": plant.symbol(k) - nitrogen[k] for i, k in enumerate(plant.outputs)}
    demands = {k: nitrogen[k] + size * sp.Symbol(f"u[{i}]") for i, (k, size) in enumerate(flows)}
    limited = {k: sp.Min(sp.Max(v, 0), plant.bounds[k][1]) for k, v in demands.items()}
    ports = sl.Model(
        {}, dict.fromkeys([*plant.outputs, "u[0]", "u[1]", "u[2]"], 0), outputs=readings | limited
    )
    run, days = settling(nitrogen, sl.join(law, ports), PAPERS_START)
    assert days == pytest.approx(53, abs=1)
    assert run.time_in_saturation("Q_r1") > 0


def test_a_complex_pair_moves_to_a_complex_pair():
    H = np.array([[-3.0, 2], [-2, -3]])
    found = sl.invariant_feedback(OSCILLATOR, H)
    F, A, B = found.F, OSCILLATOR.A, OSCILLATOR.B
    assert F @ A + F @ B @ F == pytest.approx(H @ F)
    assert np.poly(A + B @ F) == pytest.approx(np.poly([-3, -3 + 2j, -3 - 2j]))


@pytest.mark.parametrize(
    ("plant", "H", "move", "message"),
    [
        (OSCILLATOR, [-1, 1], None, "H must be stable"),
        (OSCILLATOR, np.eye(3), None, "shape"),
        (OSCILLATOR, [-1, -2], [-3, -7], "-7 is not an eigenvalue"),
        (OSCILLATOR, [-1, -2], [-3, -0.5 + 1.94j], "conjugate"),
        (system([[0, 1], [-4, -1]], [0, 1]), [-1], None, "split a complex pair"),
        (system(np.diag([1, 2]), [1, 1]), [-1], None, "2 eigenvalues that are not stable"),
        (system(np.diag([1, -2]), [1, 1]), [-1], [-2], "1 is not stable, so it must"),
        (system(np.diag([-1, -2]), [1, 1]), [-1], [-1], "shares the eigenvalue -1"),
        (system(np.diag([-1, -2]), [0, 1]), [-3], [-1], "mode at -1 .* cannot be moved"),
        (system(np.diag([-1, -2]), np.ones((2, 2))), [-3, -3], None, "Y is singular"),
    ],
)
def test_each_precondition_has_its_message(plant, H, move, message):
    with pytest.raises(sl.SymloopError, match=message):
        sl.invariant_feedback(plant, H, move)


def test_a_double_real_pole_is_no_complex_pair():
    plant = system([[0, 1], [-1.1 * 1.1, -2.2]], [0, 1])
    assert sl.invariant_feedback(plant, [-30]).poles == pytest.approx([-30, -1.1])


def test_outputs_that_give_every_state_need_no_dynamics():
    x, u = sp.symbols("x u")
    point = sl.equilibrium(sl.Model({x: x + u}, {u: 0}, outputs={"y": 2 * x}, bounds={u: (-1, 1)}))
    controller = sl.certified_control(point).controller
    assert sl.simulate(point.model, controller, t=9, initial={x: 0.1})[x][-1] == pytest.approx(
        0, abs=1e-6
    )


def test_without_an_observer_asymmetric_limits_decide():
    feedback = sl.invariant_feedback(OSCILLATOR, [[-3, 2], [-2, -3]])
    assert sl.certify(feedback, limits=limits((1, 1), (1, 1))).certified
    lopsided = sl.certify(feedback, limits=limits((1, 2), (1, 1)))
    assert (lopsided.certified, lopsided.margins["u[0], high"]) == (False, 1)
    assert "linear model" in repr(lopsided)


def test_the_largest_error_box_has_its_closed_form():
    plant = system([[-1, 1], [0, -2]], [1, 0], [1, 0])
    found = sl.certify(
        sl.invariant_feedback(plant, [-3]),
        sl.reduced_observer(plant, T=[[0, 1]]),
        limits=limits([4], [1]),
    )
    # F = (-2, -2), so u' = -3 u + 2 ε.
    assert np.ravel(found.error_box) == pytest.approx([-1.5, 6], rel=1e-5)
    assert found.contains({"x[1]": 1.4})
    assert not found.contains({"x[1]": 1.6})


@settings(max_examples=25)
@given(st.integers(0, 10_000))
def test_a_certified_loop_started_on_a_corner_stays_inside(seed):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(4, 4)) - 1.5 * np.eye(4), random.normal(size=(4, 2))
    x, u = sp.symbols("x:4"), sp.symbols("u:2")
    rates = dict(zip(x, sp.Matrix(A) * sp.Matrix(x) + sp.Matrix(B) * sp.Matrix(u)))
    bounds = {name: (-random.uniform(0.2, 2), random.uniform(0.2, 2)) for name in u}
    point = sl.equilibrium(sl.Model(rates, dict.fromkeys(u, 0), outputs=x[:2], bounds=bounds))
    try:
        design = sl.certified_control(point)
    except sl.DesignError:
        assume(False)
    F, o, box = design.feedback.F, design.observer, design.certificate
    corner = np.where(random.random(4) < 0.5, box.low, box.high)
    state = np.linalg.pinv(F) @ (corner[:2] - F @ o.P @ corner[2:])
    gain = np.c_[F @ o.V @ np.eye(2, 4), F @ o.P]
    loop = np.block([[A, np.zeros((4, 2))], [o.E @ np.eye(2, 4), o.D]]) + np.r_[B, o.G] @ gain
    watched = np.r_[gain, np.c_[-o.T, np.eye(2)]]
    for time in np.geomspace(1e-4, 30, 60):
        now = watched @ scipy.linalg.expm(loop * time) @ np.r_[state, o.T @ state + corner[2:]]
        assert (box.low * (1 + 1e-6) <= now).all()
        assert (now <= box.high * (1 + 1e-6)).all()


def test_the_search_says_when_it_finds_nothing():
    x, u = sp.symbols("x u")
    point = sl.equilibrium(sl.Model({x: x + u}, {u: 0}, bounds={u: (-1, 1)}))
    assert sl.certified_control(point, 0.5, initial={x: 0.6}).certificate.contains({x: 0.6})
    with pytest.raises(sl.DesignError, match="no certified design"):
        sl.certified_control(point, 0.5, initial={x: 1.1})


def settling(point, controller, start):
    run = sl.simulate(
        point.model, controller, t=np.r_[0, np.geomspace(1e-3, 150, 3000)], initial=start
    )
    return run, max(run.settling_time(k, point[k], 0.05 * point[k]) for k in point.model.states)


def test_a_design_on_all_twelve_states(nitrogen):
    feedback = sl.invariant_feedback(nitrogen, [-55, -0.15, -170], [-165.8, -54.8, -0.0743])
    observer = sl.reduced_observer(nitrogen)
    assert sl.certify(feedback, observer).certified
    run, days = settling(nitrogen, sl.output_feedback(feedback, observer).controller, PAPERS_START)
    assert (days, settling(nitrogen, None, PAPERS_START)[1]) == pytest.approx((50, 51), abs=1.5)
    assert max(run.time_in_saturation(name) for name in nitrogen.inputs) == 0


def test_verification_catches_the_washout_trap(nitrogen):
    linear, natural = sl.linearize(nitrogen), sl.reduced_observer(nitrogen, modal=False)
    poles, vectors = np.linalg.eig(natural.D)
    slow = np.argmax(poles.real)
    v = vectors[:, slow].real
    seen = linear.C @ linear.A @ natural.P @ v
    L = (poles[slow].real + 0.2) * np.outer(v, seen) / (seen @ seen)
    observer = sl.reduced_observer(nitrogen, T=natural.T - L @ linear.C, modal=True)
    feedback = sl.invariant_feedback(nitrogen, [-55, -0.2, -170], [-165.8, -54.8, -0.0743])
    proof = sl.certify(feedback, observer)
    assert observer.poles.real.max() == pytest.approx(-0.2)
    assert proof.certified

    study = sl.Study.load("nitrogen")
    trap = sl.Study(
        study.plant,
        lambda plant: sl.output_feedback(feedback, observer),
        study.scenarios[:1],
        study.requirements[:2],
        metrics=study.metrics,
        dt=0.001,
    ).run()
    run = trap.runs["biomass deficit"]["designed"]
    assert not trap.passed
    assert (run["Q_r2"][-1], run["X_A_nit"][-1] < 0.01 * nitrogen["X_A_nit"]) == (0, True)
    assert not proof.contains(deficit(nitrogen))
