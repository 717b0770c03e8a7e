import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import symloop as sl
from symloop.symbolic import closed_form

x, y, z, u, k, S, X = sp.symbols("x y z u k S X")
mu = 2 * S / (1 + S)
WASHOUT = {S: 10 - S - mu * X, X: (mu - 1) * X}


def test_the_nitrogen_plant(nitrogen):
    states = [69.7529, 624.0071, 13.5080, 3.1873, 10.4368, 2.5717]
    states += [68.9772, 625.6847, 20.9229, 8.9313, 5.2755, 1359.1521]
    assert nitrogen.x == pytest.approx(states, abs=5e-5)
    poles = [-165.808, -54.8116, -47.6050, -44.0672 - 0.1045j, -44.0672 + 0.1045j]
    poles += [-35.9865 - 3.6552j, -35.9865 + 3.6552j, -34.6198, -30.9425]
    poles += [-24.9347, -24.8076, -0.0743]
    assert nitrogen.poles == pytest.approx(poles, abs=7e-5, rel=3e-6)
    linear = sl.linearize(nitrogen)
    assert linear.input_labels == ["Q_r1", "Q_r2", "Q_air"]
    assert np.sort_complex(linear.poles()) == pytest.approx(nitrogen.poles)


@settings(max_examples=15)
@given(st.integers(0, 1000))
def test_a_rough_guess_is_enough(nitrogen, seed):
    guess = nitrogen.x * 10 ** np.random.default_rng(seed).uniform(-1.5, 1.5, 12)
    found = sl.equilibrium(nitrogen.model, guess=dict(zip(nitrogen.model.states, guess)))
    assert found.x == pytest.approx(nitrogen.x, rel=1e-9)


def test_success_means_a_root():
    point = sl.equilibrium(sl.Model({x: x * (6 - x) - 1}, initial={x: 3}))
    assert point[x] == pytest.approx(3 + 2 * np.sqrt(2), rel=1e-14)


def test_no_root_is_refused_with_the_least_residual():
    with pytest.raises(sl.DesignError, match=r"rate of x at -1, where x = (2|1\.999|2\.000)"):
        sl.equilibrium(sl.Model({x: x * (4 - x) - 5}))


@pytest.mark.parametrize(
    "rates",
    [{x: sp.exp(-x)}, {x: 1 - x / (1 + x)}, {x: 1 - sp.tanh(x)}, {x: 1 + y - x, y: x - y}, {x: 1}],
)
def test_a_root_at_infinity_is_no_root(rates):
    with pytest.raises(sl.DesignError, match="no equilibrium"):
        sl.equilibrium(sl.Model(rates, bounds={x: (0, None)}))


@pytest.mark.parametrize("bounds", [{}, {S: (0, None), X: (0, None)}])
@pytest.mark.parametrize("start", [(5, 1), (10, 0.01), (0, 0), (100, 100)])
def test_a_stable_root_is_preferred_to_washout(start, bounds):
    point = sl.equilibrium(sl.Model(WASHOUT, initial=dict(zip(WASHOUT, start)), bounds=bounds))
    assert (point.x, point.stable) == (pytest.approx([1, 9]), True)


def test_an_unstable_root_near_the_guess_is_kept():
    pendulum = sl.Model({x: y, y: sp.sin(x) - y})
    upright = sl.equilibrium(pendulum, guess={x: 0.2})
    assert (upright.x, upright.stable) == (pytest.approx([0, 0]), False)
    assert sl.equilibrium(pendulum, guess={x: 3})[x] == pytest.approx(np.pi)
    assert sl.equilibrium(sl.Model(WASHOUT), guess={S: 10, X: 0})[X] == 0


def test_bounds_choose_the_root():
    model = sl.Model({x: 4 - x**2}, initial={x: 1}, bounds={x: (None, 1)})
    assert sl.equilibrium(model)[x] == pytest.approx(-2)


def test_states_many_decades_apart():
    rates = {x: 1e-3 * y * 1e-9 - 1e12 * x**2, y: 1e9 - y - 1e20 * x * z, z: 1e-14 - z}
    point = sl.equilibrium(sl.Model(rates, initial=dict.fromkeys(rates, 1), bounds={x: (0, None)}))
    assert point.x == pytest.approx([np.sqrt(1e-15), 1e9, 1e-14], rel=1e-9, abs=0)


def test_a_total_that_a_fixed_state_sets_does_not_count_against_stability():
    tanks = sp.symbols("tank0:4")
    ring = sl.Model({tanks[i]: tanks[i - 1] - tanks[i] for i in range(4)})
    point = sl.equilibrium(ring, fix={tanks[3]: 2})
    assert point.x == pytest.approx(2) and point.stable


def test_conserved_quantities_keep_their_values():
    binding = 2 * x * y - z
    model = sl.Model({x: -binding, y: -binding, z: binding}, initial={x: 3, y: 1})
    point = sl.equilibrium(model)
    bound = (9 - np.sqrt(33)) / 4
    assert (point.x, point.stable) == (pytest.approx([3 - bound, 1 - bound, bound]), True)
    assert len(sl.equilibria(model.with_bounds({y: (0, None)}))) == 1


def test_trimming_a_state_an_output_and_a_parameter(chemostat):
    plant = chemostat.model
    assert sl.equilibrium(plant, {"S": 40}, ["D"])["D"] == pytest.approx(1.064 * 40 / 83.9)
    assert sl.equilibrium(plant, {"X": 100}, ["S_f"])["S_f"] == pytest.approx(353.0234, rel=1e-5)
    model = sl.Model({x: u - x}, {u: 1}, outputs={"y": x**3}, initial={x: 1})
    assert sl.equilibrium(model, {"y": 27}, u)[u] == pytest.approx(3)


def test_a_trim_that_cannot_be_done_says_why(chemostat):
    with pytest.raises(sl.DesignError, match="name as many inputs in free"):
        sl.equilibrium(sl.Model({x: u - x}, {u: 1}), {x: 2})
    with pytest.raises(sl.DesignError, match="bounds of u"):
        sl.equilibrium(sl.Model({x: u - x}, {u: 1}, bounds={u: (0, 1)}), {x: 2}, [u])
    with pytest.raises(sl.DesignError, match="family"):
        sl.equilibrium(chemostat.model, free=["D"])


def test_a_kink_is_reported_and_gets_the_mean_slope():
    point = sl.equilibrium(sl.Model({x: 0.3 - x - 2 * sp.Max(x - 0.1 * 3, 0)}))
    with pytest.warns(sl.SymloopWarning, match="lies on 1 kink"):
        assert sl.linearize(point).A[0, 0] == -2


def test_an_infinite_slope_has_no_linearisation():
    point = sl.equilibrium(sl.Model({x: -sp.sqrt(x)}, bounds={x: (0, None)}))
    with pytest.raises(sl.DesignError, match="no finite slope in 'x'"):
        sl.linearize(point)


def test_the_chemostat_has_two_equilibria_with_closed_forms(chemostat):
    working, washout = sl.equilibria(sl.plants.chemostat())
    assert (working.stable, washout.stable) == (True, False)
    assert (working["S"], washout["S"], washout["X"]) == pytest.approx((84.4231, 500, 0), abs=1e-4)
    K_s, D, mu_max = sp.symbols("K_s D mu_max")
    assert sp.simplify(working.closed_form["S"] - K_s * D / (mu_max - D)) == 0


def test_the_search_for_a_closed_form_never_hangs(nitrogen, monkeypatch):
    monkeypatch.setattr(closed_form, "SECONDS", 1.0)
    assert nitrogen.closed_form is None


def test_all_roots_within_the_bounds():
    points = sl.equilibria(sl.Model({x: sp.sin(x)}, bounds={x: (-1, 10)}))
    assert [p[x] / np.pi for p in points] == pytest.approx([1, 3, 0, 2])
    assert [p.stable for p in points] == [True, True, False, False]


def test_continuation_passes_both_folds():
    point = sl.equilibrium(sl.Model({x: k + x - x**3}, parameters={k: -1}, initial={x: -1}))
    branch = sl.continuation(point, k, (-1, 1))
    fold = 2 / np.sqrt(27)
    assert [(e.kind, e.point[k]) for e in branch.events] == [
        ("fold", pytest.approx(fold)),
        ("fold", pytest.approx(-fold)),
    ]
    clear = np.abs(3 * branch[x] ** 2 - 1) > 1e-4
    assert (branch.stable == (3 * branch[x] ** 2 > 1))[clear].all()
    assert branch[k][-1] == pytest.approx(1)
    assert len(branch.plot().axes) == 1


def test_continuation_marks_washout_and_a_hopf_point(chemostat):
    (event,) = sl.continuation(chemostat, "D", (0.1, 1.4)).events
    assert (event.kind, event.point["D"]) == ("exchange of stability", pytest.approx(0.978121))
    brusselator = sl.Model({x: 1 - (k + 1) * x + x**2 * y, y: k * x - x**2 * y}, parameters={k: 1})
    (event,) = sl.continuation(sl.equilibrium(brusselator), k, (0.5, 3)).events
    assert (event.kind, event.point[k]) == ("Hopf", pytest.approx(2))


def test_continuation_closes_an_isola():
    point = sl.equilibrium(sl.Model({x: 1 - x**2 - k**2}, parameters={k: 0}, initial={x: 1}))
    assert [e.point[k] for e in sl.continuation(point, k, (-2, 2)).events] == pytest.approx([1, -1])


@pytest.mark.parametrize(
    ("rates", "start", "root"),
    [
        ({x: -((x - 1) ** 3)}, [2], [1]),
        ({x: -((x - 1) ** 2)}, [2], [1]),
        (
            {x: -sp.sign(x - y) * sp.sqrt(abs(x - y)), y: sp.sign(x - y) * sp.sqrt(abs(x - y))},
            [2, 1],
            [1.5, 1.5],
        ),
        ({x: 1 / (1 + sp.exp(1000 - 1000 * x)) - x}, [0], [0]),
    ],
)
def test_flat_and_steep_roots(rates, start, root):
    assert sl.equilibrium(sl.Model(rates, initial=dict(zip(rates, start)))).x == pytest.approx(root)


@pytest.mark.parametrize(
    ("rates", "start"),
    [
        ({x: 1e6 * (y - x) + 1e-5, y: 1e6 * (x - y)}, [1, 2]),
        ({x: 1 + sp.tan(x) ** 2}, [np.pi / 2]),
        ({x: (x - 1e6) ** 2 + 1e-6}, [1e6 + 1]),
    ],
)
def test_near_misses_are_no_roots(rates, start):
    with pytest.raises(sl.DesignError, match="no equilibrium"):
        sl.equilibrium(sl.Model(rates, initial=dict(zip(rates, start))))


def test_a_double_root_is_not_stable():
    assert not sl.equilibrium(sl.Model({x: x * (4 - x) - 4}, initial={x: 3})).stable


def test_an_epidemic_runs_its_course():
    rates = {x: -x * y, y: x * y - y / 2, z: y / 2}
    model = sl.Model(rates, initial={x: 0.99, y: 0.01}, bounds=dict.fromkeys(rates, (0, None)))
    left = sl.equilibrium(model)[x]
    assert np.log(left / 0.99) == pytest.approx(2 * (left - 1), rel=1e-4)
    assert left < 0.5


def test_outputs_keep_to_their_bounds():
    model = sl.Model({x: 1 - x**2}, outputs={"y": 10 * x}, initial={x: 1}, bounds={"y": (None, 1)})
    assert sl.equilibrium(model)["y"] == pytest.approx(-10)


def test_a_continuum_is_shown_by_one_point():
    gap = 1 - x**2 - y**2
    assert len(sl.equilibria(sl.Model({x: gap * x, y: gap * y}))) == 2  # the circle and its centre


@pytest.mark.parametrize(("centre", "reach"), [(300, 100), (1000, 50)])
def test_small_folds_on_a_large_state_are_found(centre, reach):
    model = sl.Model(
        {x: k + (x - centre) - (x - centre) ** 3}, parameters={k: -20}, initial={x: centre - 3}
    )
    events = sl.continuation(sl.equilibrium(model), k, (-reach, reach)).events
    assert [e.point[k] for e in events] == pytest.approx([0.3849, -0.3849], abs=1e-4)


def test_a_branch_ends_at_its_span_or_says_why_not():
    def branch(rate, start, span):
        model = sl.Model({x: rate}, parameters={k: start})
        return sl.continuation(sl.equilibrium(model), k, span)

    assert branch(sp.exp(k) - x, 0, (0, 30))[k][-1] == pytest.approx(30)
    assert branch(1 - k * x, 1, (-1, 1)).events[0].kind == "infinity"
    assert np.abs(branch(k - x**2, 0, (-1, 4))[x][[0, -1]]) == pytest.approx([2, 2])


def test_a_hopf_point_beside_a_slow_pole():
    model = sl.Model({x: k * x - y, y: x + k * y, z: -1e-7 * z}, parameters={k: -1})
    assert [e.kind for e in sl.continuation(sl.equilibrium(model), k, (-1, 1)).events] == ["Hopf"]


def test_a_guess_near_the_middle_state_of_a_reactor_finds_it():
    rate = 7.2e10 * sp.exp(-8750 / y) * x
    model = sl.Model({x: 1 - x - rate, y: 350 - y + 209.205 * rate + 2.09205 * (300 - y)})
    assert sl.equilibrium(model, guess={x: 0.5, y: 345})[y] == pytest.approx(350, abs=0.1)


def test_a_cart_and_pole_has_two_equilibria():
    found = sl.equilibria(sl.Study.load("cart-pole").plant)
    assert sorted(point["theta"] for point in found) == pytest.approx([0, np.pi])
