"""Expressions give the same, right value in both back ends and in exported code."""

import re

import numpy as np
import pytest
import sympy as sp
from helpers import imported, run_c, stepped_in_c
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from plc import Plc

import symloop as sl

S, K, n, h = sp.symbols("S K n h")
pw, ex, e, double, double_ = sp.symbols("pow exp e double double_")
KLa, NH4, mu = sp.Symbol("K_L*a"), sp.Symbol("S_{NH,4}"), sp.Symbol("μ")
guarded = sp.Piecewise((sp.log(S) + sp.log(S) ** 2, S > 0), (0, True))

# The expression, S, the parameters, its value and its slope in S.
CASES = {
    "display names": (S / KLa + NH4 + mu, 1, {KLa: 4, NH4: 2, mu: 1}, 3.25, 0.25),
    "names of functions": (pw * sp.exp(S) ** 2 + ex + e, 0, {pw: 2, ex: 3, e: 4}, 9, 4),
    "keywords": (double - double_, 0, {double: 5, double_: 3}, 2, 0),
    "one name, two symbols": (sp.Symbol("S", positive=True) ** 2, 3, {}, 9, 6),
    "integer arithmetic": (sp.sign(S) / (1 + sp.sign(K)), 1, {K: 1}, 0.5, 0),
    "a large integer": (S / (S + 10**20), 1e20, {}, 0.5, 2.5e-21),
    "modulo": (sp.Mod(S - 8, 24), 2, {}, 18, 1),
    "a negative modulus": (sp.Mod(S, K), 7, {K: -3}, -2, 1),
    "floor of a quotient": (sp.floor(S / 49), 49, {}, 1, 0),
    "a real symbol": (S * sp.Abs(S), -3, {}, -9, 6),
    "a real part": (sp.Abs(sp.exp(S)), 0, {}, 1, 1),
    "no Dirac delta": ((S - 1) * sp.Heaviside(S - 1), 2, {}, 1, 1),
    "zero times infinity": (sp.sqrt(sp.Max(S - 1, 0)), 0.5, {}, 0, 0),
    "a closed valve": (K * sp.sqrt(S), 0, {K: 0}, 0, 0),
    "a power at zero": (S**n / (K**n + S**n), 0, {K: 1, n: 2}, 0, 0),
    "a state in the exponent": (K**S, 2, {K: 0}, 0, 0),
    "a guard": (guarded, 0, {}, 0, 0),
    "a guard in a condition": (
        sp.Piecewise((1, (S > 0) & (sp.log(S) > 1)), (2, True)),
        -1,
        {},
        2,
        0,
    ),
    "digits": ((1 + 2**-50) * S - 1, 1, {}, 2**-50, 1 + 2**-50),
    "a sharp slope": (-S / (1e-6 + S), 0, {}, 0, -1e6),
    "an odd saturation": (sp.sign(S) * sp.Min(sp.Abs(S), 1), 0, {}, 0, 1),
    "an orifice": (sp.sign(S) * sp.sqrt(sp.Abs(S)), -4, {}, -2, 0.25),
    "a steep sigmoid": (1 / (1 + sp.exp(-K * S)), -1, {K: 1000}, 0, 0),
    "on a kink": (sp.Max(S, 3 * S - 2), 1, {}, 1, 2),
}


@pytest.mark.parametrize("backend", ["c", "numpy"])
@pytest.mark.parametrize("case", CASES)
def test_value_and_slope(case, backend):
    expression, at, parameters, value, slope = CASES[case]
    functions = sl.numeric(sl.Model({S: expression}, parameters=parameters), backend)
    assert functions.backend == backend
    assert functions.rhs([at])[0] == pytest.approx(value, rel=1e-15, abs=0)
    assert functions.jacobians([at])[0][0, 0] == pytest.approx(slope, rel=1e-15, abs=0)


@pytest.mark.parametrize("case", CASES)
def test_exported_value_and_slope(case, tmp_path):
    expression, at, parameters, value, slope = CASES[case]
    model = sl.Model({}, {S: at}, parameters, {"y": expression}, name="f")
    sl.export(model, tmp_path)
    body = """N(matrices) J; N(step)(&s, &p, &in, &out); N(jacobians)(&p, &s.x, &in, &J);
        SHOW(out.y); SHOW(J.D[0][0]);"""
    assert run_c(tmp_path, "f", body) == pytest.approx([value, slope], rel=1e-15, abs=0)
    f = imported(sl.export(model, tmp_path, "numpy")[0])
    arguments = f.Parameters(), f.Variables(), f.Inputs()
    found = [f.output(*arguments).y, f.jacobians(*arguments).D[0, 0]]
    assert found == pytest.approx([value, slope], rel=1e-15, abs=0)


@pytest.mark.parametrize("backend", ["c", "numpy"])
def test_nan_is_never_swallowed(backend):
    switches = [sp.Max(S, 0), sp.Min(0, S), sp.sign(S), sp.Heaviside(S), guarded, sp.Mod(S, 2)]
    model = sl.Model({S: 0}, outputs={f"y{i}": e for i, e in enumerate(switches)})
    assert np.isnan(sl.numeric(model, backend).outputs([np.nan])).all()


@pytest.mark.parametrize("backend", ["c", "numpy"])
def test_constants_broadcast_over_a_batch(backend):
    functions = sl.numeric(sl.Model({S: S**2, h: 3 * S + K}, {K: 1}), backend)
    x = np.arange(24).reshape(3, 4, 2)
    A, B, _, D = functions.jacobians(x)
    assert (A.shape, B.shape, D.shape, A.dtype) == ((3, 4, 2, 2), (3, 4, 2, 1), (3, 4, 2, 1), float)
    assert (A[..., 0, 0] == 2 * x[..., 0]).all()
    assert (A[..., 1, 0] == 3).all()
    assert functions.rhs([1, 0], u=[[1], [2]]).tolist() == [[1, 4], [1, 5]]
    with pytest.raises(sl.ModelError, match="length 2: S, h"):
        functions.rhs([1, 2, 3])


def test_single_precision_has_no_double_operation(tmp_path):
    model = sl.Model({}, {S: 1}, outputs={"y": 0.1 * sp.exp(S) + sp.pi * S**2}, name="f")
    sl.export(model, tmp_path, precision="single")
    source = (tmp_path / "f.c").read_text()
    assert not re.search(r"M_PI|\bexp\(|\bdouble\b|\d\.\d+(?![\def])", source)
    found = run_c(tmp_path, "f", "N(step)(&s, &p, &in, &out); SHOW(out.y);")
    assert found == pytest.approx(0.1 * np.e + np.pi, rel=3e-7)


@pytest.mark.parametrize(
    ("expression", "name"),
    [
        (sp.gamma(S), "gamma"),
        (sp.I * S, "I"),
        (sp.Function("exp")(S, S), "exp"),
        (S * sp.zoo, "zoo"),
    ],
)
def test_anything_else_is_refused_by_name(expression, name):
    with pytest.raises(sl.ModelError, match=f"'S' holds.*{name}"):
        sl.numeric(sl.Model({S: expression}))


a, b = sp.symbols("a b", real=True)
UNARY = [sp.sin, sp.cos, sp.tan, sp.atan, sp.tanh, sp.asinh, sp.sech, sp.Abs, sp.sign, sp.floor]
UNARY += [sp.Heaviside, sp.ceiling, lambda v: sp.exp(sp.sin(v)), lambda v: sp.log(1 + v**2)]
UNARY += [lambda v, f=f: f(sp.sin(v) / 2) for f in (sp.asin, sp.acos, sp.atanh, sp.sinh, sp.cosh)]
UNARY += [lambda v, f=f: f(2 + v**2) for f in (sp.sqrt, sp.cbrt, sp.acosh, sp.acot)]
BINARY = [sp.Add, sp.Mul, sp.Min, sp.Max, lambda v, w: v - w, lambda v, w: v / (2 + w**2)]
BINARY += [lambda v, w: (1 + v**2) ** sp.cos(w), lambda v, w: sp.atan2(v, 2 + sp.cos(w))]
BINARY += [lambda v, w: sp.Piecewise((v, a > b), (w, True))]
BINARY += [lambda v, w: sp.Mod(v, 2 + sp.cos(w), evaluate=False)]
expressions = st.recursive(
    st.sampled_from([a, b, a + sp.Rational(2, 7), 3 * b - a]),
    lambda inner: (
        st.builds(lambda f, v: f(v), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, v, w: f(v, w), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=60)
@given(expressions, st.integers(0, 1000))
def test_both_back_ends_agree_with_high_precision_sympy(expression, seed):
    point = np.random.default_rng(seed).uniform(-2, 2, 2)
    p, q, step = sp.Float(point[0], 60), sp.Float(point[1], 60), sp.Float("1e-25", 60)

    def exact(p, q):
        return expression.xreplace({a: p, b: q}).evalf(60)

    value = exact(p, q)
    differences = exact(p + step, q) - exact(p - step, q), exact(p, q + step) - exact(p, q - step)
    slopes = [float(difference / (2 * step)) for difference in differences]
    assume(max(map(abs, slopes)) < 1e6)
    for backend in ("c", "numpy"):
        functions = sl.numeric(sl.Model({a: expression, b: 0}), backend)
        assert functions.rhs(point)[0] == pytest.approx(float(value), rel=1e-9, abs=1e-12)
        assert functions.jacobians(point)[0][0] == pytest.approx(slopes, rel=1e-9, abs=1e-11)


def test_structured_text_gives_each_case(tmp_path):
    outputs, values = {}, {}
    for i, (expression, at, parameters, _, _) in enumerate(CASES.values()):
        given = {"S": at} | {str(key): value for key, value in parameters.items()}
        values |= {f"{key} {i}": value for key, value in given.items()}
        own = {key: sp.Symbol(f"{key} {i}", real=True) for key in expression.free_symbols}
        outputs[f"y{i}"] = expression.xreplace(own)
    plc = Plc(sl.export(sl.Model({}, {}, values, outputs, name="f"), tmp_path, "st"))
    block = plc.block()()
    assert block["status"] == 0
    assert [block[y] for y in outputs] == pytest.approx([c[3] for c in CASES.values()], rel=1e-15)
    assert "compared NaN" not in plc.faults


@settings(max_examples=4)
@given(st.lists(expressions, min_size=25, max_size=25))
def test_structured_text_agrees_with_c(tmp_path_factory, drawn):
    folder = tmp_path_factory.mktemp("plc")
    model = sl.Model({}, {a: 0.3, b: 0.4}, outputs={f"y{i}": e for i, e in enumerate(drawn)})
    rows = np.random.default_rng(1).uniform(-2, 2, (50, 2))
    expected = stepped_in_c(sl.export(model, folder)[0], rows)
    plc = Plc(sl.export(model, folder, "st"))
    block = plc.block()
    found = [[block(a=p, b=q)[y] for y in block.names("output")] for p, q in rows]
    assert np.array(found) == pytest.approx(expected, rel=1e-10, abs=1e-13)
    assert not plc.faults
