"""Charts as SVG."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from symloop.symbolic.support.charts.chart import FILLED, Axis, Curve, Panel, Pen, over_time
from symloop.symbolic.support.charts.scale import Scale
from symloop.symbolic.support.charts.svg import svg_of

SVG = "{http://www.w3.org/2000/svg}"


def drawn(*curves, title="", **axes):
    chart = over_time(
        [Panel(title, curves=list(curves), **axes)], title, {title: Pen(), "b": Pen()}
    )
    return ElementTree.fromstring(svg_of(chart))


def points_of(root):
    area = root.find(f"{SVG}svg")
    numbers = re.findall(r"-?[\d.]+", area.find(f"{SVG}path").get("d"))
    return np.reshape([*map(float, numbers)], (-1, 2)) / [
        float(area.get(k)) for k in ("width", "height")
    ]


def number(text):
    text = text.translate(str.maketrans("−⁻", "--"))
    if power := re.fullmatch("(-?)10(-?[⁰¹²³⁴-⁹]+)", text):
        exponent = power[2].translate(str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789"))
        return float(f"{power[1]}1e{exponent}")
    return float(text)


@given(
    st.sampled_from(["linear", "degrees", "log", "symlog"]),
    st.floats(-30, 30),
    st.floats(-12, 8),
    st.booleans(),
)
def test_each_tick_says_the_value_at_its_place(kind, size, spread, negative):
    values = 10**size * np.array([1, 1 + 10**spread]) * (-1 if negative and kind != "log" else 1)
    if kind == "symlog":
        values = np.r_[values, 0]
    scale = Scale(Axis(scale=kind, linear_within=10.0 ** np.floor(size)), [values])
    ticks = scale.ticks(6)
    assert len({text for _, text in ticks}) == len(ticks) >= 2
    for share, text in ticks:
        assert scale.shares(number(text)) == pytest.approx(share, abs=5e-3)


def test_a_spike_survives_among_a_million_points():
    t = np.linspace(0, 1, 1_000_001)
    y = np.zeros(len(t))
    y[[250_001, 700_003]] = 1, -1
    points = points_of(drawn(Curve(t, y), x=Axis(low=0, high=1), y=Axis(low=-1, high=1)))
    assert len(points) < 10_000
    assert points[points[:, 1].argmin()] == pytest.approx([0.25, 0], abs=1e-3)
    assert points[points[:, 1].argmax()] == pytest.approx([0.7, 1], abs=1e-3)


@pytest.mark.parametrize("style", ["-", ".", "x", FILLED])
@pytest.mark.parametrize(
    "values", [[np.nan] * 3, [0, 0, 0], [1, np.inf, 2], [1e308, -1e308, 0], [5e-324, 0, 0], [7]]
)
def test_values_that_cannot_be_drawn_leave_a_sound_file(values, style):
    root = drawn(Curve(np.arange(len(values)), values, Pen(style=style), "a"))
    assert not re.search("nan|inf", ElementTree.tostring(root).decode())


def test_users_text_stays_text():
    name = '</text><script>alert("$x$")</script> & \x00'
    root = drawn(Curve([0, 1], [0, 1], label=name), title=name)
    assert not [each for each in root.iter() if "script" in each.tag]
    assert [each.text for each in root.iter(f"{SVG}text")].count(name[:-1] + " ") == 3


def test_a_line_from_far_away_keeps_its_direction():
    curve = Curve([0.25, 0.25 + 1e9], [0.5, 0.5 + 1e7])
    *_, start, end = points_of(drawn(curve, x=Axis(low=0, high=1), y=Axis(low=0, high=1)))
    assert start == pytest.approx([0.25, 0.5], abs=1e-3)
    assert (start[1] - end[1]) / (end[0] - start[0]) == pytest.approx(0.01, 1e-3)
