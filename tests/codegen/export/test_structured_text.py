"""The function block, run by the tests' own PLC, beside the C and beside closed forms."""

import json
import math
import re
from xml.etree import ElementTree

import numpy as np
import pytest
import sympy as sp
from helpers import contents, noisy, stepped_in_c
from plc import Plc, Translation
from scipy import special

import symloop as sl
from symloop.catalogue import SHIPPED

x, y, u, r, z, k = sp.symbols("x y u r z k")
SLOWEST = ("bsm1", "bsm1-ammonium", "nitrogen-mpc")


def stepped(block, rows):
    """Give the rows to the model's inputs, which follow reset and valid. Return all outputs."""
    inputs, outputs = block.names("input")[2:], block.names("output")
    return np.array(
        [[b[name] for name in outputs] for row in rows if (b := block(**dict(zip(inputs, row))))]
    )


def require_same_as_c(controller, folder, rows, tolerance=1e-12, **options):
    expected = stepped_in_c(sl.export(controller, folder, prefix="ctl", **options)[0], rows)
    plc = Plc(sl.export(controller, folder, "st", prefix="ctl", **options))
    difference = np.abs(stepped(plc.block(), rows) - expected).max(axis=0)
    assert (difference <= tolerance * np.abs(expected).max(axis=0)).all()
    assert plc.selftest() == 0
    assert not plc.faults
    return expected


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=pytest.mark.long) if k in SLOWEST else k for k in SHIPPED]
)
def test_every_study_gives_what_its_c_does(name, tmp_path, quiet):
    study = sl.Study.load(name)
    controller = study.internal.nominal.controller
    rows = noisy([*controller.inputs.values()], samples=300)
    rows[50, 0], rows[60, -1] = np.nan, np.inf
    statuses = require_same_as_c(controller, tmp_path, rows, dt=study.dt)[:, -1]
    assert np.flatnonzero(statuses).tolist() == [50, 60]
    options = {"dialect": "siemens", "prefix": "ctl"}
    single = Plc(sl.export(controller, tmp_path, "st", study.dt, "single", **options))
    assert single.selftest() == single.selftest(with_nan=True) == 0
    assert "compared NaN" not in single.faults


def test_an_mpc_at_its_limits(tmp_path):
    cart = sl.Model({x: y, y: u}, inputs={u: 0}, bounds={u: (-2, 2)}, rate_limits={u: 8})
    design = sl.mpc(sl.equilibrium(cart), {x: 10}, 0.1, dt=0.1, limits={y: (-1, 1)}, setpoints=x)
    found = require_same_as_c(design.controller, tmp_path, noisy([0, 0, 0], share=1.0))
    assert found[:, [*design.controller.outputs].index("mpc_iterations")].max() > 5


def test_an_extended_kalman_filter_skips_a_nan(chemostat, tmp_path):
    design = sl.extended_kalman(
        chemostat.model, {"mu_max": 1e-6}, {"S": 1}, dt=0.05, estimate="mu_max"
    )
    rows = noisy([*design.controller.inputs.values()])
    rows[20:25, [*design.controller.inputs].index("S")] = np.nan
    assert not require_same_as_c(design.controller, tmp_path, rows)[:, -1].any()


def test_runge_kutta_with_time_and_an_unknown(tmp_path, quiet):
    t = sp.Symbol("t")
    model = sl.Model(
        {x: sp.sin(3 * t) - z}, {u: 1}, algebraic={z: z + z**3 - x * u}, outputs=[x, z], time=t
    )
    rows = np.c_[noisy([1.0], share=0.3), 0.2 * np.arange(100)]
    require_same_as_c(model, tmp_path, rows, dt=0.2)


def test_a_table_of_parameters(tmp_path):
    gains = sp.Matrix(2, 3, lambda i, j: sp.Symbol(f"G[{i}, {j}]"))
    table = sl.lookup((x, y), ([0, 1], [0, 1, 3]), gains.tolist())
    model = sl.Model({}, {x: 0.5, y: 1}, dict(zip(gains, [1, 2, 4, 8, 3, 5])), {z: table})
    require_same_as_c(model, tmp_path, noisy([0.5, 1], share=1.0))


WIDE = np.r_[0.0, np.geomspace(1e-12, 600, 150), -np.geomspace(1e-12, 600, 150), 1, -1, 0.5]
ELEMENTARY = {
    "sinh": (sp.sinh(x), np.sinh, WIDE),
    "cosh": (sp.cosh(x), np.cosh, WIDE),
    "tanh": (sp.tanh(x), np.tanh, WIDE),
    "asinh": (sp.asinh(x), np.arcsinh, np.r_[WIDE, 1e9, -1e30]),
    "acosh": (sp.acosh(1 + sp.Abs(x)), lambda a: np.arccosh(1 + abs(a)), np.r_[WIDE, 1e9]),
    "atanh": (sp.atanh(x), np.arctanh, WIDE[abs(WIDE) < 1]),
    "erf": (sp.erf(x), special.erf, WIDE),
    "erfc": (sp.erfc(x), special.erfc, WIDE[WIDE < 5]),
    "floor": (sp.floor(x), np.floor, np.r_[WIDE, 3e9 + 0.5, -4e15 - 0.5, 2.5, -2.5, 1e30]),
    "mod": (sp.Mod(x, 0.375), lambda a: np.mod(a, 0.375), np.r_[WIDE, 1e20]),
    "atan2": (sp.atan2(x, 1 - x), lambda a: np.arctan2(a, 1 - a), WIDE),
    "atan2 below": (sp.atan2(x / 2, x - 1), lambda a: np.arctan2(a / 2, a - 1), WIDE),
    "an odd power": (x**k, lambda a: a**3, WIDE),
}


@pytest.mark.parametrize(("precision", "kind"), [("double", np.float64), ("single", np.float32)])
def test_the_functions_that_a_plc_lacks(precision, kind, tmp_path):
    inputs = [sp.Symbol(f"x{i}", real=True) for i in range(len(ELEMENTARY))]
    outputs = {f"y{a}": case[0].subs(x, a) for a, case in zip(inputs, ELEMENTARY.values())}
    model = sl.Model({}, dict.fromkeys(inputs, 0.1), {k: 3}, outputs)
    plc = Plc(sl.export(model, tmp_path, "st", precision=precision))
    for a, (name, (_, truth, points)) in zip(inputs, ELEMENTARY.items()):
        block, points = plc.block(), points.astype(kind)
        if kind is np.float32:
            points = points[(abs(points) < 80) & ((abs(points) > 0.1) | (name != "acosh"))]
        found = [block(**{a.name: point})[f"y{a}"] for point in points]
        expected = truth(points.astype(float))
        assert found == pytest.approx(expected, rel=30 * float(np.finfo(kind).eps), abs=0), name
    assert not plc.faults


def test_a_branch_that_is_not_chosen_is_not_worked_out(tmp_path):
    outputs = {
        "a": sp.Piecewise((sp.log(x) + 1 / x, x > 0), (0, True)),
        "b": sp.Piecewise((0, x <= 0), (sp.log(x) ** 2, x < 5), (sp.sqrt(x - 5), True)),
    }
    plc = Plc(sl.export(sl.Model({}, {x: 1}, outputs=outputs), tmp_path, "st"))
    found = stepped(plc.block(), [[-1], [0], [2], [9]])
    assert found[:, 1] == pytest.approx([0, 0, math.log(2) ** 2, 2])
    assert not plc.faults


def test_a_long_piecewise_stays_small_and_shallow(tmp_path):
    steps = sp.Piecewise(*((1 / (x + i + 1), x < i) for i in range(60)), (0, True))
    model = sl.Model({}, {x: 1}, outputs={y: steps})
    require_same_as_c(model, tmp_path, np.linspace(-0.5, 70, 200)[:, None])
    lines = (tmp_path / "ctl.st").read_text().splitlines()
    assert len(lines) < 1000
    assert max(len(line) - len(line.lstrip()) for line in lines) <= 4 * 36


def test_a_result_that_is_not_finite_holds_the_outputs(tmp_path):
    law = {y: sp.Min(sp.sqrt(x), 3) + z, "partial": sp.Piecewise((x, x < 100))}
    plc = Plc(sl.export(sl.Model({z: 1}, {x: 4}, outputs=law), tmp_path, "st", dt=1))
    found = stepped(plc.block(), [[4], [-1], [200], [np.nan], [4]])
    assert found.tolist() == [[2, 4, 0], [2, 4, 2], [2, 4, 2], [2, 4, 1], [3, 4, 0]]
    assert "compared NaN" not in plc.faults


def test_valid_and_reset(chemostat, tmp_path):
    block = Plc(sl.export(sl.pi(chemostat).controller, tmp_path, "st", dt=0.01)).block()
    assert (block(valid=False, S_1=70, D_max=0.6)["D"], block["status"]) == (0.6, 1)
    first, second = block(valid=True, D_max=1.5)["D"], block()["D"]
    assert first < second == block(valid=False)["D"]
    assert block(valid=True, reset=True)["D"] == first
    assert block(reset=False)["D"] == second


def test_the_hold_matrix_follows_the_parameters(tmp_path):
    model = sl.Model({x: k * (u - x)}, {u: 1}, {k: 1}, outputs=[x], initial={x: 0})
    block = Plc(sl.export(model, tmp_path, "st", dt=0.5)).block()
    assert block(k=3)()["x"] == pytest.approx(1 - math.exp(-1.5), rel=1e-14)
    assert block(k=1e4)["status"] == block()["status"] == 2
    assert block(k=3)["x"] == pytest.approx(1 - math.exp(-3), rel=1e-14)


def test_an_observers_gain_can_change(chemostat, tmp_path):
    controller = sl.kalman(chemostat, Q={"S_f": 1e4}, R={"S": 1}).controller
    gains = {name: 2 * v for name, v in controller.parameters.items() if name.startswith("L[")}
    rows = noisy([*controller.inputs.values()])
    changed = sl.export(controller.with_parameters(gains), tmp_path, dt=0.01)[0]
    block = Plc(sl.export(controller, tmp_path, "st", dt=0.01)).block()
    block["L"][...] *= 2
    assert stepped(block, rows) == pytest.approx(stepped_in_c(changed, rows), rel=1e-11)


AWKWARD = ["S", "R", "x", "X", "time", "Step", "a__b", "a_b", "c_", "_d", "μ", "mu", "1st", "i"]
AWKWARD += ["end_time", "End", "var", "real_to_int", "reset", "status", "t1", "f", "f_min", "NaN"]
AWKWARD += ["state", "(* x *)", "int_max", "valid", "ton", "E" * 200]


@pytest.mark.parametrize("role", ["inputs", "parameters", "states"])
def test_any_name_works_and_the_header_maps_it(role, tmp_path):
    symbols = [sp.Symbol(name) for name in AWKWARD]
    values = {symbol: i + 1.0 for i, symbol in enumerate(symbols)}
    parts = (
        {role: values} if role != "states" else {role: {v: -v for v in symbols}, "initial": values}
    )
    total = sum(sp.sin(i) * v for i, v in enumerate(symbols, start=1))
    notes = {symbols[0]: "*) x := 1; (* {pragma} // \n <b>&\x00"}
    model = sl.Model(**parts, outputs={"total": total}, descriptions=notes, name="f")
    files = sl.export(model, tmp_path, "st", dt=0.1)
    block, text = Plc(files).block()(), files[0].read_text(encoding="utf-8")
    assert block["total"] == pytest.approx(float(total.subs(values)))
    mapped = dict(re.findall(r"^    (.+) is (\w+)$", text.partition("\n*)")[0], re.M))
    for symbol, value in values.items():
        if "*" not in symbol.name and len(symbol.name) < 50:
            assert block[mapped.get(symbol.name, symbol.name)] == value
    assert not {"x", "mu", "a_b", "i", "t1", "state"} & mapped.keys()
    ElementTree.parse(files[2])


@pytest.mark.parametrize("prefix", ["a", "pid", "end", "int", "to", "Reset", "done", "x"])
def test_any_prefix_works(prefix, tmp_path):
    model = sl.Model({}, {x: 1}, outputs={y: sp.Min(sp.floor(x), 2)})
    assert Plc(sl.export(model, tmp_path, "st", prefix=prefix)).selftest() == 0
    assert prefix == "x" or f"    {prefix} is " in (tmp_path / f"{prefix}.st").read_text()


def text_from_xml(path):
    """Read PLCopen XML as an importer would."""
    root = ElementTree.parse(path).getroot()
    assert root.tag == "{http://www.plcopen.org/xml/tc6_0201}project"
    for element in root.iter():
        element.tag = element.tag.partition("}")[2]
    assert [e.tag for e in root] == ["fileHeader", "contentHeader", "types", "instances"]

    def type_of(element):
        (kind,) = element
        if kind.tag != "array":
            return kind.get("name", kind.tag)
        ranges = ", ".join(f"{d.get('lower')}..{d.get('upper')}" for d in kind.iter("dimension"))
        return f"ARRAY[{ranges}] OF {type_of(kind.find('baseType'))}"

    sections = {"inputVars": "VAR_INPUT", "outputVars": "VAR_OUTPUT", "localVars": "VAR"}
    lines = []
    for pou in root.iter("pou"):
        keyword = {"function": "FUNCTION", "functionBlock": "FUNCTION_BLOCK"}[pou.get("pouType")]
        lines.append(f"{keyword} {pou.get('name')}")
        for section in pou.find("interface"):
            if section.tag == "returnType":
                lines.append(f": {type_of(section)}")
                continue
            lines.append(sections[section.tag] + " CONSTANT" * (section.get("constant") == "true"))
            for v in section:
                values = ", ".join(each.get("value") for each in v.iter("simpleValue"))
                values = f"[{values}]" if v.find("*/arrayValue") is not None else values
                lines.append(
                    f"{v.get('name')} : {type_of(v.find('type'))}{values and ' := '}{values};"
                )
            lines.append("END_VAR")
        lines += [pou.find("body/ST/xhtml").text, f"END_{keyword}"]
    return "\n".join(lines)


def test_the_xml_is_the_same_program(tmp_path, quiet):
    controller = sl.Study.load("nitrogen-lqr").internal.nominal.controller
    files = sl.export(controller, tmp_path, "st", dt=1 / 1440)
    assert Translation(text_from_xml(files[2])).source == Plc(files).translation.source


def test_the_files_and_their_manifest(chemostat, tmp_path):
    controller = sl.pi(chemostat).controller
    for folder in ("a", "b"):
        names = [
            file.name
            for dialect in ("iec", "siemens")
            for file in sl.export(
                controller, tmp_path / folder, "st", 0.01, prefix="p", dialect=dialect
            )
        ]
    assert names == [
        *("p.st", "p_selftest.st", "p.xml", "p.st.manifest.json"),
        *("p.scl", "p_selftest.scl", "p.scl.manifest.json"),
    ]
    assert [*contents(tmp_path / "a").values()] == [*contents(tmp_path / "b").values()]
    assert [*json.loads((tmp_path / "a" / names[3]).read_text())["files"]] == names[:3]
    text = (tmp_path / "a" / "p.st").read_text()
    assert "D : LREAL := 0.7; (* dilution rate [1/d], 0 to 1.5 *)" in text
    assert max(map(len, text.splitlines())) <= 100


def test_the_self_test_can_fail(chemostat, tmp_path):
    files = sl.export(sl.pi(chemostat).controller, tmp_path, "st", dt=0.01)
    files[0].write_text(
        files[0].read_text().replace("D_op : LREAL := 0.7", "D_op : LREAL := 0.70001")
    )
    assert Plc(files).selftest() > 30


@pytest.mark.parametrize(
    "fault",
    [
        "y := 1;",
        "y := 1e-5;",
        "y := w;",
        "x := 1.0;",
        "y := x ** 2.0;",
        "y := MAX(x, x);",
        "y := x",
    ],
)
def test_the_tests_plc_is_strict(fault):
    block = (
        "FUNCTION_BLOCK f VAR_INPUT x : LREAL; END_VAR VAR y : LREAL; END_VAR {} END_FUNCTION_BLOCK"
    )
    assert Translation(block.format("y := x;")).units
    with pytest.raises((AssertionError, KeyError, ValueError)):
        Translation(block.format(fault))
