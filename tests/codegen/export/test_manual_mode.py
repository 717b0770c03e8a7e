"""Manual control in the function block, and the change back to automatic, in a closed loop."""

import control
import numpy as np
import pytest
import sympy as sp
from plc import Plc

import symloop as sl

y, w, u, v, r, z, on, t = sp.symbols("y w u v r z on t")
DT = 0.05
LAG = sl.Model({y: 2 * u - y}, {u: 1}, outputs=[y], bounds={u: (0, 4)})


def own(command, states, **parts):
    return sl.Model(states, {y: 2, r: 2}, outputs={u: command}, **parts)


def clip(value):
    return sp.Min(sp.Max(value, 0), 4)


def lqg(point):
    feedback = sl.lqr(point, Q=1, R=1, integral={y: 1})
    return sl.output_feedback(feedback, sl.kalman(point, Q={u: 1}, R={y: 1})).controller


FREE = 1 + (r - y) / 2 + z
INTEGRATING = {
    "pi": lambda point: sl.pi(point, gains=(0.5, 0.5)).controller,
    "pid": lambda point: sl.pid(point, gains=(0.5, 0.5, 0.05)).controller,
    "lqg": lqg,
    "tustin": lambda point: sl.tustin(sl.pi(point, gains=(0.5, 0.5)).controller, DT),
    "own": lambda _: own(clip(1 + (r - y) / 2 + 3 * z), {z: (r - y) / 6}),
    "back-calculation": lambda _: own(clip(FREE), {z: (r - y) / 2 + clip(FREE) - FREE}),
    "conditional": lambda _: own(
        clip(FREE), {z: sp.Piecewise(((r - y) / 2, abs(FREE - 2) < 2), (0, True))}
    ),
    "reset feedback": lambda _: own(clip(FREE), {z: u - 1 - z}),
    "clamped": lambda _: own(
        clip(z), None, updates={z: clip(z + (r - y) / 50)}, dt=DT, initial={z: 1}
    ),
    "own, discrete": lambda _: own(clip(1 + z), None, updates={z: z + (r - y) / 50}, dt=DT),
    "velocity form": lambda _: sl.Model(
        {u: (r - y) / 3}, {y: 2, r: 2}, outputs=[u], initial={u: 1}
    ),
}


def loop(controller, folder, plant=LAG):
    plc = Plc(sl.export(controller, folder, "st", DT, plant=plant))
    block, state = plc.block(), [2.0]

    def run(samples, **inputs):
        commands = []
        for _ in range(samples):
            commands.append(block(y=state[0], **inputs)["u"])
            state[0] += (2 * commands[-1] - state[0]) * -np.expm1(-DT)
        assert not plc.faults
        return np.array(commands)

    return run, block


@pytest.mark.parametrize("case", INTEGRATING)
def test_the_integrator_follows_so_that_no_fade_is_needed(case, tmp_path, quiet):
    run, block = loop(INTEGRATING[case](sl.equilibrium(LAG)), tmp_path)
    assert run(5) == pytest.approx(1)
    assert (run(600, manual=True, u_manual_value=3) == 3).all()
    after = run(1500, manual=False, transfer_samples=0)
    assert after[0] == pytest.approx(3, abs=1e-6)
    assert np.abs(np.diff(after)).max() < 0.2
    assert (after[-1], block["status"]) == (pytest.approx(1, abs=1e-3), 0)


@pytest.mark.parametrize("kind", ["lqr", "mpc"])
def test_a_law_without_an_integrator_fades_in(kind, tmp_path):
    point = sl.equilibrium(LAG)
    design = sl.lqr(point, Q=1, R=10) if kind == "lqr" else sl.mpc(point, 1, 10, dt=DT)
    run, block = loop(design.controller, tmp_path)
    run(200, manual=True, u_manual_value=3)
    after = run(10, manual=False)
    assert after[0] == 3
    assert np.diff(after) == pytest.approx(np.diff(after).mean(), rel=0.1)
    assert run(1)[0] == block["u_demand"] < 1


def test_the_rate_limiter_starts_from_the_manual_value(tmp_path):
    plant = sl.Model({y: 2 * u - y}, {u: 1}, outputs=[y], bounds={u: (0, 4)}, rate_limits={u: 0.2})
    run, _ = loop(sl.lqr(sl.equilibrium(plant), Q=1, R=10).controller, tmp_path, plant)
    run(200, manual=True, u_manual_value=3)
    assert run(20, manual=False) == pytest.approx(3 - 0.2 * DT * np.arange(1, 21))


def test_manual_control_keeps_the_limits_and_needs_no_measurement(tmp_path):
    controller = INTEGRATING["pi"](sl.equilibrium(LAG))
    plc = Plc(sl.export(controller, tmp_path, "st", DT))
    block = plc.block()
    assert (block(manual=True, u_manual_value=9, y=np.nan)["u"], block["status"]) == (4, 1)
    assert block(u_max=3.5, valid=False)["u"] == 3.5
    for bad in (np.nan, -np.inf):
        assert (block(u_manual_value=bad, valid=True, y=2)["u"], block["status"]) == (3.5, 1)
    # The integrator has had no good sample to follow in, so the fade does it all.
    assert (block(manual=False)["u"], block["status"]) == (3.5, 0)
    assert not plc.faults


def test_a_relay_does_not_fade(tmp_path, quiet):
    events = [sl.Event(y < r - 0.1, {on: 1}), sl.Event(y > r + 0.1, {on: 0})]
    run, _ = loop(own(4 * on, {on: 0}, events=events), tmp_path)
    run(50, manual=True, u_manual_value=2.5)
    assert set(run(100, manual=False)) == {0, 4}


def test_a_clock_is_no_integrator(tmp_path, quiet):
    run, block = loop(own(clip(1 + z / 100), {z: 1}), tmp_path)
    run(21, manual=True, u_manual_value=3)
    assert block["z"] == pytest.approx(20 * DT)


def test_a_smith_predictor_sees_the_manual_value(tmp_path, quiet):
    plant = sl.as_model(control.tf(2, [1, 1]), "u", "y", delay=1)
    controller = sl.smith_predictor(sl.equilibrium(plant), closed_loop_time=1).controller
    block = Plc(sl.export(controller, tmp_path, "st", DT)).block()
    for k in range(400):
        measured = 2 * -np.expm1(-max(k * DT - 1, 0))
        block(manual=True, u_manual_value=1, y=measured)
        assert block["y_predicted"] == pytest.approx(2 * -np.expm1(-k * DT), abs=1e-9)
    assert block(manual=False, transfer_samples=0)["u"] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("integrals", [{y: 1, w: 2}, {y: 1}])
def test_coupled_integrators(integrals, tmp_path):
    plant = sl.Model({y: u + 2 * v - y, w: v - u - w}, {u: 0, v: 0}, outputs=[y, w])
    design = sl.lqr(sl.equilibrium(plant), Q=1, R=1, integral=integrals)
    block = Plc(sl.export(design.controller, tmp_path, "st", DT)).block()
    wanted = np.array([0.3, -0.7])
    for _ in range(2):
        block(manual=True, u_manual_value=wanted[0], v_manual_value=wanted[1], y=1, w=2)
    left = wanted - [block["u_demand"], block["v_demand"]]
    assert design.K[:, 2:].T @ left == pytest.approx(0, abs=1e-12)  # the normal equations
    assert [block(manual=False)["u"], block["v"]] == pytest.approx(wanted, abs=1e-15)


def test_a_limit_holds_during_the_fade(tmp_path):
    run, _ = loop(INTEGRATING["pi"](sl.equilibrium(LAG)), tmp_path)
    run(1, manual=True, u_manual_value=4)
    assert run(10, manual=False, u_max=0.5).max() == 0.5


def test_a_limit_that_is_nan_never_reaches_the_command(tmp_path):
    block = Plc(sl.export(INTEGRATING["pi"](sl.equilibrium(LAG)), tmp_path, "st", DT)).block()
    assert (block(u_max=np.nan)["u"], block["status"]) == (1, 2)
    design = sl.mpc(sl.equilibrium(LAG), 1, 1, dt=DT, horizon=3, limits={y: (None, 3)})
    assert Plc(sl.export(design.controller, tmp_path, "st")).block()(y_high=np.nan)["status"] == 1


def test_a_law_that_levels_off_does_not_run_away(tmp_path):
    run, block = loop(own(1 + 4 * sp.tanh(z), {z: (r - y) / 10}), tmp_path)
    assert (run(50, manual=True, u_manual_value=4.9) == 4).all()  # the plant's bound
    run(50, u_manual_value=0)
    assert block["z"] == 0
    assert "stand still in manual control: z" in (tmp_path / "model.st").read_text()
    assert run(1000, manual=False)[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("command", [1, sp.Piecewise((1, z < 100), (0, True)), clip(2 - z / 100)])
def test_a_total_goes_on_counting(command, tmp_path, quiet):
    law, options = own(command, {z: y}), {"plant": LAG, "overwrite": True}
    if sp.sympify(command).has(sp.Min):
        with pytest.warns(sl.SymloopWarning, match="z will be moved or stopped"):
            sl.export(law, tmp_path, "st", DT, **options)
        options["integrators"] = []
    block = Plc(sl.export(law, tmp_path, "st", DT, **options)).block()
    for _ in range(21):
        block(manual=True, u_manual_value=0, y=3)
    assert block["z"] == pytest.approx(3)


def test_split_range(tmp_path, quiet):
    plant = sl.Model({y: u - v - y}, {u: 0, v: 0}, outputs=[y])
    law = sl.Model({z: r - y}, {y: 0, r: 0}, outputs={u: clip(r - y + z), v: clip(y - r - z)})
    block = Plc(sl.export(law, tmp_path, "st", DT, plant=plant)).block()
    for heat, cool in ((1, 0), (0, 3), (4, 0)):
        for _ in range(30):
            block(manual=True, u_manual_value=heat, v_manual_value=cool)
        block(manual=False, transfer_samples=0)
        assert [block["u"], block["v"]] == pytest.approx([heat, cool], abs=1e-3)


def test_a_smith_predictor_by_tustins_rule(tmp_path, quiet):
    plant = sl.as_model(control.tf(2, [1, 1]), "u", "y", delay=1).with_bounds({u: (-2, 2)})
    controller = sl.smith_predictor(sl.equilibrium(plant), closed_loop_time=1).controller
    block = Plc(sl.export(controller, tmp_path, "st", DT, rule="tustin")).block()
    for _ in range(600):
        block(manual=True, u_manual_value=0.2, y=1, y_setpoint=1)
    assert block(manual=False, transfer_samples=0)["u"] == pytest.approx(0.2, abs=1e-6)


def test_the_outer_loop_of_a_designed_cascade_follows_the_inner_measurement(tmp_path):
    plant = sl.Model(
        {w: 2 * (u - w), y: (2 * w - y) / 8}, {u: 0}, outputs=[w, y], bounds={u: (-2, 2)}
    )
    inner = sl.pi(sl.equilibrium(plant), u, w, gains=(2, 4)).controller
    outer = sl.pi(sl.equilibrium(sl.join(plant, inner)), "w_setpoint", y, gains=(2, 0.25))
    block = Plc(
        sl.export(sl.join(inner, outer.controller), tmp_path, "st", DT, plant=plant)
    ).block()
    for _ in range(2):
        block(manual=True, u_manual_value=1.5, w=1.5, y=3, y_setpoint=3)
    assert [block(manual=False)["u"] for _ in range(30)] == pytest.approx([1.5] * 30, abs=1e-12)


def test_the_outer_loop_of_ones_own_cascade_stands_still(tmp_path):
    inner = z + (w + (r - y) / 5 - y)
    law = own(clip(1 + inner), {w: (r - y) / 9, z: w + (r - y) / 5 - y}, initial={w: 2})
    run, block = loop(law, tmp_path)
    run(400, manual=True, u_manual_value=3)
    assert block["w"] == 2
    assert run(1, manual=False, transfer_samples=0)[0] == pytest.approx(3, abs=1e-6)


def test_a_named_integrator_that_cannot_follow_gets_a_warning(tmp_path):
    filtered = own(w, {z: r - y, w: FREE - w})
    with pytest.warns(sl.SymloopWarning, match="z will stand still"):
        sl.export(filtered, tmp_path, "st", DT, plant=LAG, integrators=["z"])


def test_a_plant_has_no_manual_mode(tmp_path):
    block = Plc(sl.export(LAG, tmp_path, "st", DT)).block()
    assert block.names("input") == ["RESET", "VALID", "U"]
