"""The margins, sensitivities and reductions by which a design is judged."""

import control
import numpy as np
import pytest
import sympy as sp
from helpers import system

import symloop as sl

x, u, d = sp.symbols("x u d")


def test_margins_of_known_loops():
    a, b = sp.symbols("a b")
    lags = sl.Model({x: a - x, a: b - a, b: u - b}, {u: 0})
    found = sl.margins(lags, sl.Model({}, {x: 0}, outputs={u: -4 * x}))
    crossing = np.sqrt(4 ** (2 / 3) - 1)
    phase = np.pi - 3 * np.arctan(crossing)
    L = 4 / (1 + 1j * np.linspace(0, 5, 50001)) ** 3
    expected = (2, np.degrees(phase), 1 / np.abs(1 / (1 + L) - 0.5).max(), phase / crossing)
    assert (found.gain, found.phase, found.disk, found.delay) == pytest.approx(expected, rel=1e-3)
    unstable = sl.Model({x: x + u}, {u: 0})
    assert sl.margins(unstable, sl.Model({}, {x: 0}, outputs={u: -3 * x})).gain == pytest.approx(3)
    assert sl.margins(lags, sl.Model({}, {x: 0}, outputs={u: -9 * x})).phase == 0


@pytest.mark.parametrize("trim", [{}, {"fix": {"S": 40}, "free": ["D"]}])
def test_sensitivities_agree_with_differences(trim):
    S, X = sp.symbols("S X")
    plant = sl.join(
        sl.plants.chemostat(), sl.Model({}, {S: 1, X: 1}, outputs={"load": S * X / 100})
    )

    def design(changes):
        point = sl.equilibrium(plant.with_parameters(changes), **trim)
        return sl.lqr(point, {"load": 1, "O": 1}, 1e4, 0.1, integral={"S": 1})

    found = sl.sensitivities(design({}))
    for j, name in enumerate(found.equilibrium.columns):
        value = plant.parameters[name]
        step = 1e-5 * (value or 1)
        up, down = design({name: value + step}), design({name: value - step})
        for exact, of in (
            (found.equilibrium[name].values[:3], lambda d: d.point.x),
            (found.poles[name].values, lambda d: d.poles),
            (found.gain[:, :, j], lambda d: d.K),
        ):
            noise = 1e-12 * np.abs(of(up)).max() / step
            assert exact == pytest.approx((of(up) - of(down)) / (2 * step), rel=1e-5, abs=noise)
    assert found.ranking["gain"].is_monotonic_decreasing
    assert found.plot().axes


def test_margins_beside_a_sharp_resonance():
    a, b = sp.symbols("a b")
    plant = sl.Model({a: b, b: u - a - 2e-4 * b, x: a - x}, {u: 0})
    assert sl.margins(plant, sl.Model({}, {x: 0}, outputs={u: x / 2})).gain == pytest.approx(2)


def test_margins_of_a_deadbeat_loop():
    point = sl.equilibrium(sl.Model({x: u}, {u: 0}))
    found = sl.margins(point, sl.lqr(point, 1, 1e-20, dt=1).controller)
    assert (found.gain, found.phase) == pytest.approx((2, 60), rel=1e-3)


def test_a_slow_instability_is_not_lost_beside_a_fast_pole():
    y = sp.Symbol("y")
    slow = sl.Model({x: 1e-5 * (x + u), y: 1e8 * (x - y)}, {u: 0})
    assert sl.margins(slow, sl.Model({}, {y: 0}, outputs={u: -y / 2})).phase == 0
    fast = sl.equilibrium(sl.Model({x: u - x, y: 1e6 * (x - y)}, {u: 0}, outputs=[y]))
    no_gain = sl.equilibrium(sl.Model({x: u - x, y: u - 2 * y}, {u: 0}, outputs={"o": x - 2 * y}))
    for point, gains in ((fast, (1, -1e-7)), (no_gain, (0.1, 0.1))):
        with pytest.raises(sl.DesignError, match="slowest pole"):
            sl.pi(point, gains=gains)
    drifting = sl.equilibrium(sl.Model({x: u - x, y: x}, {u: 0}, outputs=[x]))
    assert sl.pi(drifting, gains=(1, 1)).checks[0].passed
    assert sl.lqr(system(np.diag([-1e6, 0, -1e-7]), [1, 1, 0]), 1, 1).K[0, 1] == pytest.approx(1)


def test_a_repeated_pole_has_no_sensitivity():
    a, b = sp.symbols("a b")
    point = sl.equilibrium(sl.Model({x: a, a: b, b: -d * x - 3 * a - 3 * b}, parameters={d: 1}))
    assert sl.sensitivities(point).poles.isna().all(axis=None)


def test_margins_of_a_sampled_observer_agree_with_python_control():
    v, dt = sp.Symbol("v"), 0.1
    point = sl.equilibrium(sl.Model({x: v, v: u - v}, {u: 0}, outputs=[x]))
    feedback, observer = sl.lqr(point, 1, 0.1), sl.kalman(point, 1, 0.01)
    P, K, L = sl.linearize(point), feedback.K, observer.L
    held = control.ss(P.A - L @ P.C, np.c_[P.B, L], K, 0).sample(dt)
    law = control.ss(held.A - held.B[:, :1] @ K, held.B[:, 1:], K, 0, dt)
    gain, phase, *_ = control.stability_margins(
        law * control.ss(P.A, P.B, P.C, 0).sample(dt), method="frd"
    )
    found = sl.margins(point, sl.output_feedback(feedback, observer).controller, dt)
    assert (found.gain, found.phase) == pytest.approx((gain, phase), rel=1e-3)


@pytest.mark.parametrize("dt", [None, 0.2])
def test_margins_of_two_coupled_loops_with_feedthrough_follow_the_frequency_response(dt):
    a, b, v, w, y, z = sp.symbols("a b v w y z")
    direct = 0 if dt else 0.3  # a sampled controller would read it before it acts
    plant = sl.Model(
        {a: u + v / 2 - a, b: a - 2 * b + v, x: b - x},
        {u: 0, v: 0},
        outputs={y: x, z: b + direct * u},
    )
    controller = sl.Model({w: z - 3 * w}, {y: 0, z: 0}, outputs={u: -9 * y, v: -8 * w - z / 2})
    found = sl.margins(plant, controller, dt)

    P = control.ss(
        [[-1, 0, 0], [1, -2, 0], [0, 1, -1]],
        [[1, 0.5], [0, 1], [0, 0]],
        [[0, 0, 1], [0, 1, 0]],
        [[0, 0], [direct, 0]],
    )
    K = control.ss(-3, [[0, 1]], [[0], [8]], [[9, 0], [0, 0.5]])
    omega = np.geomspace(1e-2, np.pi / dt if dt else 1e2, 3000)
    L = (K.sample(dt) * P.sample(dt))(np.exp(1j * omega * dt)) if dt else (K * P)(1j * omega)
    for name, own, other in (("u", 0, 1), ("v", 1, 0)):
        loop = L[own, own] - L[own, other] * L[other, own] / (1 + L[other, other])
        (crossings,) = np.nonzero(np.diff(np.sign(np.abs(loop) - 1)))
        lags = np.angle(-loop[crossings])
        margin = found.loops[name]
        assert margin.disk == pytest.approx(1 / np.abs(1 / (1 + loop) - 0.5).max(), rel=1e-2)
        assert margin.phase == pytest.approx(np.degrees(np.abs(lags).min(initial=np.inf)), abs=0.5)
        assert margin.delay == pytest.approx(
            (lags % (2 * np.pi) / omega[crossings]).min(initial=np.inf), 2e-2
        )
    assert found.phase == min(margin.phase for margin in found.loops.values())


@pytest.mark.parametrize("dt", [1e-4, 1e4])
def test_margins_of_a_sampled_integrator_in_any_unit_of_time(dt):
    plant, law = sl.Model({x: u}, {u: 0}), sl.Model({}, {x: 0}, {d: 0.5 / dt}, outputs={u: -d * x})
    found = sl.margins(plant, law, dt)
    turn = 2 * np.arcsin(0.25)  # where |0.5 / (z - 1)| = 1
    phase = (np.pi - turn) / 2
    expected = (4, np.degrees(phase), phase / turn * dt)
    assert (found.gain, found.phase, found.delay) == pytest.approx(expected, rel=1e-3)


def test_the_ranking_of_sensitivities_is_in_relative_changes():
    a, b = sp.symbols("a b")
    point = sl.equilibrium(sl.Model({x: b**3 * u - a**2 * x}, {u: 5}, {a: 2, b: 1.5}))
    ranking = sl.sensitivities(point).ranking
    assert list(ranking.index) == ["b", "a"]
    assert ranking.to_numpy() == pytest.approx(np.array([[3, 0], [2, 2]]))

    pole = sp.sqrt(a**4 + b**6)  # of the LQR with unit weights
    gain = (pole - a**2) / b**3
    ranking = sl.sensitivities(sl.lqr(point, 1, 1)).ranking
    for column, value in (("poles", pole), ("gain", gain)):
        shares = [float(abs(k * value.diff(k) / value).subs({a: 2, b: 1.5})) for k in (a, b)]
        assert ranking.loc[["a", "b"], column].tolist() == pytest.approx(shares)


def test_truncation_reports_the_hankel_values_and_an_error_that_is_real():
    whole = system([[-1, 20, 0], [0, -3, 0.01], [0, 0, -8]], [1, 0.2, 30], [2, -5, 0.1])
    found = sl.truncate(whole, 2)
    gramians = control.gram(whole, "c") @ control.gram(whole, "o")
    hankel = np.sort(np.sqrt(np.linalg.eigvals(gramians).real))[::-1]
    assert found.hankel_singular_values == pytest.approx(hankel)
    assert found.error_bound == pytest.approx(2 * hankel[2])
    s = 1j * np.geomspace(0.1, 80, 300)
    error = np.abs(whole(s) - found.reduced(s)).max()
    assert found.checks[0].value == pytest.approx(error, rel=0.01)
    between = np.sqrt(hankel[1] * hankel[2]) / hankel[0]
    assert sl.truncate(whole, tolerance=between).order == 2
    assert sl.truncate(whole, 3).error_bound == 0


def test_sensitivities_with_an_output_held():
    a, y, z = sp.symbols("a y z")
    plant = sl.Model({x: u - a * x}, {u: 1}, {a: 2}, {y: x**2, z: a**2 * x}, initial={x: 1})
    found = sl.sensitivities(sl.equilibrium(plant, {z: 12}, [u])).equilibrium["a"]
    # x = 12 / a², u = 12 / a and y = 144 / a⁴.
    assert found[["x", "u", "y", "z"]].tolist() == pytest.approx([-3, -3, -18, 0])


def test_a_hidden_mode_is_named_in_the_states_own_units():
    # No input changes x[0] + 1000 x[1], and the output does not show the direction (1, -0.002).
    found = sl.decompose(system(-np.eye(2), [1000, -1], [1, 500])).hidden_modes
    assert {mode.kind: dict(mode.states) for mode in found} == {
        "uncontrollable": pytest.approx({"x[1]": 1, "x[0]": 0.001}),
        "unobservable": pytest.approx({"x[0]": 1, "x[1]": -0.002}),
    }


def test_the_minimal_part_of_a_sampled_system_has_its_response():
    whole = system([[-1, 2, 1], [0, -3, 1], [0, 0, -2]], [1, 4, 0], [1, 0.5, 2]).sample(0.1)
    found = sl.decompose(whole)
    assert (found.minimal.dt, found.minimal.nstates) == (0.1, 2)
    assert found.minimal(np.exp(0.3j)) == pytest.approx(whole(np.exp(0.3j)))
    assert [mode.pole for mode in found.hidden_modes] == pytest.approx([np.exp(-0.2)])


def test_margins_of_a_discrete_controller_on_states_of_unlike_size():
    y, z = sp.symbols("y z")
    dt = 0.2
    plant = sl.Model({x: 1e4 * u - x, y: x / 1e4 - y}, {u: 0})
    law = sl.Model({z: 3 * y - 2 * z}, {y: 0}, outputs={u: -2 * z}, dt=dt)
    sampled_plant = control.ss(control.tf(1, [1, 2, 1])).sample(dt)
    loop = control.ss(1 - 2 * dt, 3 * dt, 2, 0, dt) * sampled_plant
    gain, phase, _, _, crossing, _ = control.stability_margins(loop, method="frd")
    found = sl.margins(plant, law)
    expected = (gain, phase, np.radians(phase) / crossing)
    assert (found.gain, found.phase, found.delay) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("frequency", [0.013, 1300])
def test_margins_of_a_loop_that_passes_one_only_at_a_narrow_peak(frequency):
    v = sp.Symbol("v")
    plant = sl.Model({x: d * v, v: d * (u - x - 2e-5 * v)}, {u: 0}, {d: frequency})
    found = sl.margins(plant, sl.Model({}, {v: 0}, outputs={u: -1e-4 * v}))
    # The loop traces the circle through 0 and 5, which meets the unit circle at acos(1 / 5).
    assert found.phase == pytest.approx(180 - np.degrees(np.arccos(1 / 5)), rel=1e-4)
