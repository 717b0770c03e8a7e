"""Invariant feedback, its certificate, and the search for a certified design."""

import itertools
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
    """The feedback and observer of Mesquine and Bakka, from their printed matrices."""
    printed = json.loads(shared("nitrogen-printed.json").read_text())
    plant = system(*(printed[name] for name in "ABC"))
    feedback = sl.invariant_feedback(plant, np.diag([-170, -55, -51]), [-161.99, -54.87, -50.90])
    return feedback, sl.reduced_observer(plant, T=np.eye(6, 9))


def limits(high, low):
    """Limits by input, from how far each may rise and how far it may fall."""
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
    run = sl.simulate(point.model, controller, t=9, initial={x: 0.1})
    assert run[x][-1] == pytest.approx(0, abs=1e-6)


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


@pytest.mark.long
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
    # The loop's state is the plant's, then the observer's. ``watched`` takes it to (u, ε).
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
    """Return the run, and the time after which every state is within 5 % of the point."""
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
    """A faster observer is still certified, yet from outside its box the biomass washes out."""
    linear, natural = sl.linearize(nitrogen), sl.reduced_observer(nitrogen, modal=False)
    poles, vectors = np.linalg.eig(natural.D)
    slow = np.argmax(poles.real)  # L moves this pole alone, to -0.2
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
    assert run["Q_r2"][-1] == 0
    assert run["X_A_nit"][-1] < 0.01 * nitrogen["X_A_nit"]
    assert not proof.contains(deficit(nitrogen))


SENSED = system([[0, 1, 0], [-4, -1, 0.5], [1, 0, -3]], [[0, 1], [1, 0], [0, 1]], [1, 0.5, -1])


@pytest.mark.parametrize("order", ["full", "reduced"])
def test_the_certificates_matrix_is_that_of_the_real_loop(order):
    A, B, C = SENSED.A, SENSED.B, SENSED.C
    feedback = sl.invariant_feedback(SENSED, [[-5, 1], [-0.5, -7]])
    F = feedback.F
    # The loop's state is the plant's, then the observer's. ``watched`` takes it to (u, ε).
    if order == "full":
        o = sl.observer(SENSED, [-2, -4, -6])
        loop = np.block([[A, B @ F], [o.L @ C, A + B @ F - o.L @ C]])
        watched = np.block([[np.zeros((2, 3)), F], [-np.eye(3), np.eye(3)]])
    else:
        o = sl.reduced_observer(SENSED, [-2, -4])
        gain = np.c_[F @ o.V @ C, F @ o.P]
        loop = np.block([[A, np.zeros((3, 2))], [o.E @ C, o.D]]) + np.r_[B, o.G] @ gain
        watched = np.r_[gain, np.c_[-o.T, np.eye(2)]]
    errors = len(loop) - 3
    box = -np.linspace(0.2, 0.5, errors), np.linspace(0.9, 0.6, errors)
    found = sl.certify(feedback, o, limits=limits((3, 2), (1, 4)), error_box=box)
    assert found.M @ watched == pytest.approx(watched @ loop, abs=1e-9)

    low, high = np.r_[-1, -4, box[0]], np.r_[3, 2, box[1]]
    corners = np.array(list(itertools.product(*zip(low, high))))
    rates = corners @ (watched @ loop @ np.linalg.pinv(watched)).T
    upwards = np.where(corners == high, rates, -np.inf).max(axis=0)
    downwards = np.where(corners == low, -rates, -np.inf).max(axis=0)
    assert [*found.margins.values()] == pytest.approx([*upwards, *downwards])

    for start in np.random.default_rng(0).uniform(-0.4, 0.4, (40, 3)):
        at = watched[:, :3] @ start
        inside = ((low <= at) & (at <= high)).all()
        assert found.contains(dict(zip(SENSED.state_labels, start))) == inside


def test_the_largest_error_box_of_a_full_observer_about_a_point():
    x, u = sp.symbols("x u")
    point = sl.equilibrium(sl.Model({x: u - x}, {u: 10}, bounds={u: (9, 14)}))
    found = sl.certify(sl.invariant_feedback(point, [-3]), sl.observer(point, [-5]))
    # F = -2 and L = 4, so u' = -3 u + 8 ε with ε = x̂ - x, and u may fall by 1 or rise by 4.
    assert found.certified
    assert np.ravel(found.error_box) == pytest.approx([-3 / 8, 12 / 8], rel=1e-5)
    inside = [found.contains({x: start}) for start in (8.4, 8.6, 10.3, 10.4)]
    assert inside == [False, True, True, False]


def test_a_side_without_a_limit_cannot_be_crossed():
    plant = system([[-1, 1], [0, -2]], [1, 0], [1, 0])
    parts = sl.invariant_feedback(plant, [-3]), sl.reduced_observer(plant, T=[[0, 1]])
    found = sl.certify(*parts, limits={"u[0]": (-1, None)})
    assert (found.certified, found.margins["u[0], high"]) == (True, -np.inf)
    assert found.error_box[0] == pytest.approx([-1.5], rel=1e-5)


def test_an_error_that_spirals_has_no_invariant_box():
    observer = sl.reduced_observer(SENSED, [-1 + 3j, -1 - 3j])
    feedback = sl.invariant_feedback(SENSED, [-5, -7])
    found = sl.certify(feedback, observer, limits=limits((1, 1), (1, 1)))
    assert not found.certified
    assert not found.checks[0].passed
    assert all(face.startswith("error") for face, rate in found.margins.items() if rate > 0)


def test_a_certificate_refuses_what_it_cannot_speak_of():
    feedback = sl.invariant_feedback(SENSED, [-5, -7])
    observer = sl.reduced_observer(SENSED, [-2, -4])
    one_input = sl.invariant_feedback(system(SENSED.A, SENSED.B[:, 0], SENSED.C), [-5])
    elsewhere = sl.reduced_observer(system(2 * SENSED.A, SENSED.B, SENSED.C), [-2, -4])
    bounded = {"limits": limits((1, 1), (1, 1))}
    for parts, options, message in [
        ([sl.lqr(SENSED, 1, 1)], bounded, "invariant_feedback"),
        ([feedback], {}, "no input has a limit"),
        ([feedback], {"limits": limits((1, 1), (1, 0))}, r"u\[1\] = 0 must lie strictly inside"),
        ([feedback], bounded | {"error_box": ([], [])}, "needs an observer"),
        ([feedback, observer], bounded | {"error_box": ([-1, 1], [1, 2])}, "low < 0 < high"),
        ([feedback, elsewhere], bounded, "same point"),
        ([one_input, observer], {"limits": limits([1], [1])}, "same inputs"),
    ]:
        with pytest.raises(sl.DesignError, match=message):
            sl.certify(*parts, **options)


def test_the_slowest_eigenvalues_move_by_default():
    plant = system(np.diag([-6, -1, -4, -2]), [[1, 0], [1, 1], [0, 1], [1, -1]])
    found = sl.invariant_feedback(plant, [-7, -8])
    assert np.sort(found.moved) == pytest.approx([-2, -1])
    assert np.poly(plant.A + plant.B @ found.F) == pytest.approx(np.poly([-4, -6, -7, -8]))


def test_the_search_meets_its_degree_of_stability():
    x, y, u = sp.symbols("x y u")
    point = sl.equilibrium(sl.Model({x: u - 3 * x, y: x - 20 * y}, {u: 0}, bounds={u: (-1, 1)}))
    A, B = np.array([[-3, 0], [1, -20]]), np.array([[1], [0]])
    for asked, degree in ((None, 6), (10, 10)):  # by default, twice the slowest pole
        F = sl.certified_control(point, asked).feedback.F
        assert np.linalg.eigvals(A + B @ F).real.max() == pytest.approx(-degree)
    with pytest.raises(sl.DesignError, match="2 eigenvalues at or right of -25"):
        sl.certified_control(point, 25)


def test_the_controller_adds_f_x_to_the_input_at_the_point():
    x, u = sp.symbols("x u")
    point = sl.equilibrium(sl.Model({x: u - x}, {u: 10}, bounds={u: (9, 14)}))
    law = sl.numeric(sl.invariant_feedback(point, [-3]).controller, "numpy")
    assert law.outputs([], [9.5]) == pytest.approx([11, 11])  # F = -2


def test_a_named_pair_moves_together_or_not_at_all():
    pair = np.roots([1, 1, 4])
    found = sl.invariant_feedback(OSCILLATOR, [-5, -6], pair)
    assert np.poly(OSCILLATOR.A + OSCILLATOR.B @ found.F) == pytest.approx(np.poly([-3, -5, -6]))
    near = system([[-1, 0.01, 0], [-0.01, -1, 0], [0, 0, -1.012]], [[1, 0], [0, 1], [1, 1]])
    with pytest.raises(sl.DesignError, match="cannot move without its conjugate"):
        sl.invariant_feedback(near, [-5, -6], [-1, -1.012])


def test_an_unstable_mode_that_no_output_shows_is_refused():
    x, y, u = sp.symbols("x y u")
    plant = sl.Model({x: x + u, y: u - 5 * y}, {u: 0}, outputs=[y], bounds={u: (-1, 1)})
    with pytest.raises(sl.DesignError, match=r"mode at 1 .* cannot be seen"):
        sl.certified_control(sl.equilibrium(plant), 2)


def test_the_quickest_design_beats_the_roomiest_on_the_nonlinear_plant(nitrogen):
    start, days = deficit(nitrogen), []
    for quickest in (True, False):
        design = sl.certified_control(nitrogen, initial=start, quickest=quickest)
        run, settled = settling(nitrogen, design.controller, start)
        assert design.certificate.contains(start)
        assert sl.certify(
            design.feedback, design.observer, error_box=design.certificate.error_box
        ).certified
        assert max(run.time_in_saturation(name) for name in nitrogen.inputs) == 0
        days.append(settled)
    assert days[0] <= 23 < days[1]


def test_a_start_from_which_the_nonlinear_plant_escapes_gives_a_warning():
    x, u = sp.symbols("x u")
    point = sl.equilibrium(sl.Model({x: x + 40 * x**3 + u}, {u: 0}, bounds={u: (-1, 1)}))
    with pytest.warns(sl.SymloopWarning, match="does not come back"):
        assert sl.certified_control(point, initial={x: 0.3}).certificate.certified


def test_an_input_without_limits_takes_part_in_the_quickest_design():
    x, y, u, w = sp.symbols("x y u w")
    plant = sl.Model({x: y + u, y: w - y}, {u: 0, w: 0}, bounds={u: (-1, 1)})
    design = sl.certified_control(sl.equilibrium(plant), initial={x: 0.1, y: 0.1})
    run = sl.simulate(plant, design.controller, t=10, initial={x: 0.1, y: 0.1})
    assert np.abs(run["u_demand"]).max() <= 1 and abs(run[x][-1]) < 1e-6
