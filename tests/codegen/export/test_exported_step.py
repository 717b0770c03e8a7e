"""The exported C and NumPy code each keep the documented contract of a step."""

import subprocess

import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from helpers import STRICT, imported, run_c

import symloop as sl

x, z, u, v, k, t = sp.symbols("x z u v k t")
OK, BAD_INPUT, BAD_RESULT = 0, 1, 2
both_languages = pytest.mark.parametrize("language", ["c", "numpy"])


def c_number(value):
    if np.isnan(value):
        return "(double)NAN"
    return repr(float(value)).replace("inf", "(double)INFINITY")


def replay(model, folder, language, dt, script):
    """Export, and return a row for each step: the status, the outputs, then the next state.

    A dict in the script is a step with those inputs, and a list is a call of ``set_state``.
    """
    files = sl.export(model, folder, language, dt, prefix="f")
    if language == "numpy":
        f = imported(files[0])
        p, rows = f.Parameters(), []
        s = f.init(p)
        for item in script:
            if isinstance(item, list):
                f.set_state(s, f.Variables(*item))
            else:
                out, status = f.step(s, p, f.Inputs(**item))
                rows.append([status, *vars(out).values(), *vars(s.x).values()])
        return np.array(rows, dtype=float)

    shown = [*(f"out.{name}" for name in model.outputs), *(f"s.x.{name}" for name in model.states)]
    # Fill both structs with a wrong number first, as uninitialised memory might.
    body = [spoil("s"), "N(init)(&s, &p);"]
    for item in script:
        if isinstance(item, list):
            values = ", ".join(map(c_number, item))
            body += [f"{{ const N(variables) x = {{{values}}}; N(set_state)(&s, &x); }}"]
        else:
            body += [spoil("out"), "in = N(nominal_inputs);"]
            body += [f"in.{name} = {c_number(value)};" for name, value in item.items()]
            body += [f"SHOW({value});" for value in ("N(step)(&s, &p, &in, &out)", *shown)]
    return run_c(folder, "f", "\n".join(body)).reshape(-1, 1 + len(shown))


def spoil(struct):
    return f"for (size_t i = 0; i < sizeof {struct}; i++) ((unsigned char *)&{struct})[i] = 0x55;"


@both_languages
def test_a_step_that_fails_changes_nothing(tmp_path, language):
    # Each input can spoil one thing only: u the second state, and v the second output.
    outputs = {"a": x + z, "b": sp.sqrt(v)}
    model = sl.Model({x: 1, z: 4 * u}, {u: 1, v: 9}, outputs=outputs, initial={x: 2, z: 3})
    failures = [{"u": np.nan}, {"v": -np.inf}, {"u": 1e308}, {"u": -1e308}, {"v": -1}]
    rows = replay(model, tmp_path, language, 0.5, [{"u": np.nan}, {"v": 4}, *failures, {}])
    assert rows.tolist() == [
        [BAD_INPUT, 5, 3, 2, 3],
        [OK, 5, 2, 2.5, 5],
        *[[BAD_INPUT, 5, 2, 2.5, 5]] * 2,
        *[[BAD_RESULT, 5, 2, 2.5, 5]] * 3,
        [OK, 7.5, 3, 3, 7],
    ]


@both_languages
def test_a_finite_change_that_overflows_the_state_is_refused(tmp_path, language):
    script = [[0], {"u": 1e308}, {"u": 1e308}, {"u": -1e308}]
    rows = replay(sl.Model({x: u}, {u: 0}), tmp_path, language, 1, script)
    assert rows.tolist() == [[OK, 0, 1e308], [BAD_RESULT, 0, 1e308], [OK, 1e308, 0]]


@both_languages
@pytest.mark.parametrize("states", [{}, {x: 1}])
def test_bad_values_are_noticed_where_they_reach_nothing_else(tmp_path, language, states):
    model = sl.Model(states, {u: 1, v: 4}, outputs={"y": sp.sqrt(v)})
    rows = replay(model, tmp_path, language, 1, [{"u": np.inf, "v": 9}, {"v": -1}, {"v": 9}])
    assert rows[:, :2].tolist() == [[BAD_INPUT, 2], [BAD_RESULT, 2], [OK, 3]]


@both_languages
def test_changes_below_rounding_add_up_until_the_state_is_set(tmp_path, language):
    big = 2.0**53  # from here on, doubles lie 2 apart
    script = [*[{"u": 0.75}] * 9, [0], {"u": 0}]
    rows = replay(sl.Model({x: u}, {u: 0}, initial={x: big}), tmp_path, language, 1, script)
    assert np.abs(rows[:9, -1] - big - 0.75 * np.arange(1, 10)).max() <= 1
    assert rows[-1].tolist() == [OK, 0, 0]


@both_languages
def test_nonlinear_timed_dynamics_follow_their_closed_form(tmp_path, language):
    rates = {x: u * sp.cos(t) * x**2, z: t - z}
    model = sl.Model(rates, {u: 0.25}, initial={x: 1, z: 2}, time=t)
    rows = replay(model, tmp_path, language, 1.5, [{"t": 0}, {"t": 1.5}])
    ends = np.array([1.5, 3])
    assert rows[:, -2] == pytest.approx(1 / (1 - np.sin(ends) / 4), rel=2e-5)
    assert rows[:, -1] == pytest.approx(ends - 1 + 3 * np.exp(-ends), rel=2e-5)


@both_languages
def test_linear_dynamics_follow_the_matrix_exponential(tmp_path, language):
    model = sl.Model({x: z, z: u - 9 * x - z}, {u: 2}, initial={x: 1, z: -1})
    step = scipy.linalg.expm(0.3 * np.array([[0, 1, 0], [-9, -1, 1], [0, 0, 0]]))
    assert replay(model, tmp_path, language, 0.3, [{}])[0, -2:] == pytest.approx(
        step[:2] @ [1, -1, 2], rel=1e-12
    )


@both_languages
def test_switches_take_each_side(tmp_path, language):
    cases = [sp.Max(u, v), sp.Min(u, v), sp.sign(v - u), sp.Mod(u, v - 2)]
    model = sl.Model({}, {u: 1, v: 9}, outputs={f"y{i}": case for i, case in enumerate(cases)})
    points = [(a, b) for a in (-4.5, -3, 0.5, 3, 4.5) for b in (0.5, 3)]
    script = [{"u": a, "v": b} for a, b in points]
    expected = [[OK, max(a, b), min(a, b), np.sign(b - a), a % (b - 2)] for a, b in points]
    assert replay(model, tmp_path, language, 1, script).tolist() == expected


@both_languages
@pytest.mark.parametrize("switch", [sp.Max, sp.Min, lambda a, b: sp.sign(a - b)])
def test_a_switch_does_not_turn_nan_into_a_number(tmp_path, language, switch):
    model = sl.Model({}, {u: 1, v: 9}, outputs={"y": switch(sp.sqrt(u), sp.sqrt(v))})
    rows = replay(model, tmp_path, language, 1, [{"u": -1}, {"v": -1}, {}])
    assert rows[:, 0].tolist() == [BAD_RESULT, BAD_RESULT, OK]


@both_languages
def test_a_model_without_inputs_steps(tmp_path, language):
    rows = replay(sl.Model({x: 2}, initial={x: 1}), tmp_path, language, 0.5, [{}])
    assert rows.tolist() == [[OK, 1, 2]]


def test_rates_and_all_four_jacobians_of_a_plant(tmp_path):
    model = sl.Model(
        {x: u * z, z: -k * x**2}, {u: 2}, {k: 5}, {"y": u * x}, initial={x: 3, z: 7}, name="f"
    )
    expected = [14, -45, 0, 2, -30, 0, 7, 0, 2, 0, 3]
    sl.export(model, tmp_path, dt=0.001)
    cells = ["dx[0]", "dx[1]", "J.A[0][0]", "J.A[0][1]", "J.A[1][0]", "J.A[1][1]", "J.B[0][0]"]
    cells += ["J.B[1][0]", "J.C[0][0]", "J.C[0][1]", "J.D[0][0]"]
    body = f"""double dx[2]; N(matrices) J; {spoil("J")}
        N(rates)(&p, &s.x, &in, dx); N(jacobians)(&p, &s.x, &in, &J);"""
    assert run_c(tmp_path, "f", body + "".join(f"SHOW({c});" for c in cells)).tolist() == expected

    f = imported(sl.export(model, tmp_path, "numpy", dt=0.001)[0])
    arguments = f.Parameters(), f.Variables(), f.Inputs()
    J = f.jacobians(*arguments)
    assert np.concatenate([f.rates(*arguments), J.A, J.B, J.C, J.D], axis=None).tolist() == expected


def test_the_slope_of_a_product_with_a_steep_factor(tmp_path):
    model = sl.Model({}, {u: 4}, {k: 3}, {"y": k * sp.sqrt(u)}, name="f")
    sl.export(model, tmp_path)
    slope = "N(jacobians)(&p, &s.x, &in, &J); SHOW(J.D[0][0]);"
    found = run_c(tmp_path, "f", f"N(matrices) J; {slope} p.k = in.u = 0; {slope}")
    assert found.tolist() == [0.75, 0]


def test_a_new_hold_serves_every_state_or_is_refused(tmp_path):
    model = sl.Model({x: z + 3 * u, z: u - k * x - z}, {u: 1}, {k: 4}, name="f")
    expected = scipy.linalg.expm(0.5 * np.array([[0, 1, 3], [-20, -1, 1], [0, 0, 0]]))[:2, 2]
    sl.export(model, tmp_path, dt=0.5)
    body = """p.k = 20; SHOW(N(update_hold)(&p));
        N(step)(&s, &p, &in, &out); SHOW(s.x.x); SHOW(s.x.z);
        p.k = (double)NAN; SHOW(N(update_hold)(&p));"""
    assert run_c(tmp_path, "f", body) == pytest.approx([OK, *expected, BAD_RESULT], rel=1e-11)

    f = imported(sl.export(model, tmp_path, "numpy", dt=0.5)[0])
    p = f.Parameters(k=20)
    s = f.init(p)
    assert f.update_hold(p) == OK
    f.step(s, p, f.Inputs())
    assert [s.x.x, s.x.z] == pytest.approx(expected, rel=1e-11)
    for unusable in (np.nan, -1e9):  # the second grows by exp(15811) in a sample
        assert f.update_hold(f.Parameters(k=unusable)) == BAD_RESULT


def test_the_three_holds_agree(tmp_path):
    """symloop's own hold matrix, and those that the exported C and NumPy work out for a new k."""
    model = sl.Model({x: 1e3 * z, z: u - k * x - z, v: x}, {u: 1}, {k: 0.004}, name="f")
    retuned = model.with_parameters({k: 0.1})
    own = imported(sl.export(retuned, tmp_path / "retuned", "numpy", dt=0.5)[0]).Parameters().hold

    sl.export(model, tmp_path, dt=0.5)
    body = """p.k = 0.1; SHOW(N(update_hold)(&p));
        for (int i = 0; i < 9; i++) { SHOW(p.hold[i / 3][i % 3]); }"""
    assert run_c(tmp_path, "f", body) == pytest.approx([OK, *own.flat], rel=1e-11)

    f = imported(sl.export(model, tmp_path, "numpy", dt=0.5)[0])
    p = f.Parameters(k=0.1)
    assert f.update_hold(p) == OK
    assert p.hold == pytest.approx(own, rel=1e-11)


def test_a_hold_for_ever_faster_dynamics_is_right_until_it_is_refused(tmp_path):
    rates = np.geomspace(1, 200, 25)
    sl.export(sl.Model({x: u - k * x}, {u: 1}, {k: 1}, name="f"), tmp_path, dt=1)
    each = "SHOW(N(update_hold)(&p)); N(init)(&s, &p); N(step)(&s, &p, &in, &out); SHOW(s.x.x);"
    body = "".join(f"p.k = {c_number(rate)}; {each}" for rate in rates)
    status, found = run_c(tmp_path, "f", body).reshape(-1, 2).T
    assert (status[rates <= 8] == OK).all()
    assert found[status == OK] == pytest.approx((-np.expm1(-rates) / rates)[status == OK], rel=1e-8)


def test_the_numpy_hold_suits_a_sample_of_many_time_constants(tmp_path):
    model = sl.Model({x: u - k * x}, {u: 1}, {k: 1}, name="f")
    f = imported(sl.export(model, tmp_path, "numpy", dt=60)[0])
    for rate in (0.01, 0.3, 50):
        p = f.Parameters(k=rate)
        s = f.init(p)
        assert f.update_hold(p) == OK
        f.step(s, p, f.Inputs())
        assert s.x.x == pytest.approx(-np.expm1(-60 * rate) / rate, rel=1e-12)


def test_plain_python_numbers_follow_the_rules_of_floats(tmp_path):
    model = sl.Model({x: 1 / x - u}, {u: 1}, outputs={"y": 1 / x}, initial={x: 1}, name="f")
    f = imported(sl.export(model, tmp_path, "numpy", dt=0.01)[0])
    arguments = f.Parameters(), f.Variables(x=0), f.Inputs()  # Python itself would refuse 1 / 0
    found = [f.output(*arguments).y, f.rates(*arguments)[0], f.jacobians(*arguments).A[0, 0]]
    assert found == [np.inf, np.inf, -np.inf]


def test_the_numpy_state_shares_nothing_with_its_caller(tmp_path):
    f = imported(sl.export(sl.Model({x: u}, {u: 1}, name="f"), tmp_path, "numpy", dt=1)[0])
    p, start = f.Parameters(), f.Variables(x=5)
    s = f.init(p)
    f.set_state(s, start)
    start.x = 99
    out, _ = f.step(s, p, f.Inputs())
    out.x = 99
    assert f.step(s, p, f.Inputs(u=np.nan))[0].x == 5


def test_the_self_test_notices_a_wrong_output_and_a_wrong_status(tmp_path):
    model = sl.Model({x: u - x}, {u: 1e-3}, initial={x: 1e-3}, name="f")
    sl.export(model, tmp_path, dt=0.1)
    # The self-test calls this in place of the real step.
    (tmp_path / "faulty.c").write_text("""
        #include "f.h"
        #include <math.h>
        #include <stdio.h>
        static double error;
        static int silent;
        f_status faulty(f_state *s, const f_parameters *p, const f_inputs *in, f_outputs *out)
        {
            const f_status status = f_step(s, p, in, out);
            out->x += error;
            return silent ? F_OK : status;
        }
        int main(void)
        {
            const double errors[] = {0, 1e-9, -1e-9, NAN, 0};
            for (int i = 0; i < 5; i++) {
                error = errors[i];
                silent = i == 4;
                printf("%d\\n", f_selftest());
            }
        }
    """)
    subprocess.run(["gcc", "-c", "-Df_step=faulty", "f_selftest.c"], cwd=tmp_path, check=True)
    subprocess.run(["gcc", "faulty.c", "f.c", "f_selftest.o", "-lm"], cwd=tmp_path, check=True)
    in_c = [int(count) for count in subprocess.check_output(tmp_path / "a.out").split()]

    f = imported(sl.export(model, tmp_path, "numpy", dt=0.1)[0])
    step, in_numpy = f.step, []
    for error, silent in [(0, False), (1e-9, False), (-1e-9, False), (np.nan, False), (0, True)]:

        def faulty(*arguments, error=error, silent=silent):
            out, status = step(*arguments)
            return f.Outputs(out.x + error), OK if silent else status

        f.step = faulty
        in_numpy.append(f.selftest())
    for counts in (in_c, in_numpy):
        assert counts[:4] == [0, 40, 40, 40]
        assert counts[4] > 0


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only"])
def test_the_c_refuses_fast_math(tmp_path, flag):
    sl.export(sl.Model({x: u}, {u: 0}, name="f"), tmp_path, dt=1)
    command = ["gcc", *STRICT.split(), flag, "-fsyntax-only", "f.c"]
    built = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert built.returncode != 0
    assert "Fast math" in built.stderr


def test_verification_follows_a_start_and_a_gain_that_are_not_the_designs(tmp_path):
    plant = sl.Model({x: u - x}, {u: 0})
    controller = sl.Model({z: x + sp.S.Half - k * z}, {x: 0}, {k: 2}, outputs={u: -z})
    sl.export(controller, tmp_path, dt=0.25, plant=plant)
    retuned = {k: sl.Signal([0, 1.1], [2, 6], "hold")}
    found = sl.verify_export(tmp_path, plant, controller, t=3, initial={z: 4}, signals=retuned)
    assert found.passed
    assert found.run[u][0] == -4


def test_verification_fails_if_the_code_refuses_a_step(tmp_path):
    plant = sl.Model({x: u - x}, {u: 0})
    controller = sl.Model({}, {x: 0, v: 0}, outputs={u: sp.tanh(v) / 1e9 - x})
    sl.export(controller, tmp_path, dt=0.25, precision="single", plant=plant)
    too_large = {v: sl.Signal([0, 19.4], [0, 1e39], "hold")}  # for a float, once x has settled
    found = sl.verify_export(tmp_path, plant, controller, t=20, initial={x: 1}, signals=too_large)
    assert max(found.deviations.values()) < 1e-4
    assert not found.passed
