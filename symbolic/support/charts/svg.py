"""A chart as SVG, for a page. Matplotlib would take longer over it than all the rest of a study.

Lengths are in points, with y downwards.
"""

import html
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...names import Array
from .chart import WIDE, Chart, Panel, Pen, shortened
from .scale import Scale
from .svg_marks import mark, sample

_INCH = 72
_PIXELS = 1150  # of its width, as shown
_FONT, _SMALL_FONT = 9.5, 8.0
_LETTER = 0.6  # of the font's size: no usual font has wider digits
_LINE = 13  # from one line of text to the next
_GAP = 8
_TICK = 3.5
_X_TICK_ROOM, _Y_TICK_ROOM = 36, 16  # the least distance between two
_SAMPLE = 20  # the length of a line in a legend
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


class _Box(NamedTuple):
    left: float
    top: float
    width: float
    height: float

    @property
    def right(self) -> float:
        return self.left + self.width

    @property
    def bottom(self) -> float:
        return self.top + self.height

    def attributes(self) -> str:
        return 'x="{:.1f}" y="{:.1f}" width="{:.1f}" height="{:.1f}"'.format(*self)


def svg_of(chart: Chart) -> str:
    """Return the text of an SVG file."""
    width, height = WIDE * _INCH, chart.height * _INCH
    (rows, columns), panels = chart.shape, chart.panels
    parts = [*_legend_above(chart.legend, width)]
    top = _LINE * _legend_rows(chart.legend, width)[1] + _GAP / 2

    above, below = np.full((2, rows), _GAP / 2)
    for (row, _), panel in panels.items():
        above[row] = max(above[row], _GAP / 2 + _LINE * len(panel.title.splitlines()))
        below[row] = max(below[row], _GAP / 2 + (2 * _LINE + _TICK) * bool(panel.x.label))
    inner = (height - top - above.sum() - below.sum()) / rows
    y_scales = {cell: _scale(panel, "y") for cell, panel in panels.items()}
    lefts = np.zeros(columns)
    for (row, column), scale in y_scales.items():
        longest = max((len(text) for _, text in scale.ticks(_most(inner, _Y_TICK_ROOM))), default=0)
        room = _LETTER * _FONT * longest + _GAP + _LINE * bool(panels[row, column].y.label)
        lefts[column] = max(lefts[column], room + _TICK)

    all_x = [curve.x for panel in panels.values() for curve in panel.curves]
    shared = Scale(panels[0, 0].x, all_x) if chart.shares_x else None
    for (row, column), panel in panels.items():
        box = _Box(
            left=column * width / columns + lefts[column],
            top=top + above[: row + 1].sum() + below[:row].sum() + row * inner,
            width=width / columns - lefts[column] - 2 * _GAP,
            height=inner,
        )
        x, y = shared or _scale(panel, "x"), y_scales[row, column]
        parts += _panel(panel, _squared(box, x, y) if panel.is_square else box, x, y)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height:.0f}" '
        f'width="{_PIXELS}" font-family="sans-serif" font-size="{_FONT}">\n'
        + "\n".join(['<rect width="100%" height="100%" fill="#fff"/>', *parts, "</svg>\n"])
    )


def _scale(panel: Panel, which: str) -> Scale:
    axis = getattr(panel, which)
    return Scale(axis, [*(getattr(c, which) for c in panel.curves), *(r.at for r in axis.rules)])


def _most(length: float, room: float) -> int:
    return max(int(length / room), 3)


def _squared(box: _Box, x: Scale, y: Scale) -> _Box:
    """Return the middle part of the box in which both axes have the same unit."""
    across, up = x.high - x.low, y.high - y.low
    unit = min(box.width / across, box.height / up)
    width, height = unit * across, unit * up
    left, top = box.left + (box.width - width) / 2, box.top + (box.height - height) / 2
    return _Box(left, top, width, height)


def _panel(panel: Panel, box: _Box, x: Scale, y: Scale) -> Iterator[str]:
    yield from _frame(panel, box, x, y)
    yield f"<svg {box.attributes()}>"  # which cuts off what lies outside
    drawn = []
    for curve in sorted(panel.curves, key=lambda curve: curve.layer):
        drawn.append(np.array([x.shares(curve.x), 1 - y.shares(curve.y)]))
        yield mark(box.width * drawn[-1][0], box.height * drawn[-1][1], curve.pen)
    for at, pen in panel.x.rules:
        yield mark(box.width * x.shares([at, at]), np.array([0, box.height]), pen)
    for at, pen in panel.y.rules:
        yield mark(np.array([0, box.width]), box.height * (1 - y.shares([at, at])), pen)
    yield "</svg>"
    if named := {curve.label: curve.pen for curve in panel.curves if curve.label}:
        yield from _legend_within(named, box, np.hstack(drawn))


def _frame(panel: Panel, box: _Box, x: Scale, y: Scale) -> Iterator[str]:
    """Yield the grid, the ticks and all the text about a panel."""
    grid, ticks = [], []
    for share, text in x.ticks(_most(box.width, _X_TICK_ROOM)):
        at = box.left + share * box.width
        grid.append(f"M{at:.1f} {box.top:.1f}V{box.bottom:.1f}")
        ticks.append(f"M{at:.1f} {box.bottom:.1f}v{_TICK}")
        if panel.x.label:
            yield _text(text, at, box.bottom + _TICK + _FONT + 1, "middle")
    for share, text in y.ticks(_most(box.height, _Y_TICK_ROOM)):
        at = box.bottom - share * box.height
        grid.append(f"M{box.left:.1f} {at:.1f}H{box.right:.1f}")
        ticks.append(f"M{box.left:.1f} {at:.1f}h-{_TICK}")
        yield _text(text, box.left - _TICK - 2, at + _FONT / 3, "end")
    yield f'<path d="{"".join(grid)}" stroke="#e4e4e4" stroke-width=".8"/>'
    yield f'<path d="{"".join(ticks)}" stroke="#000" stroke-width=".8"/>'
    yield f'<rect {box.attributes()} fill="none" stroke="#000" stroke-width=".8"/>'

    for i, line in enumerate(reversed(panel.title.splitlines())):
        yield _text(line, box.left, box.top - _GAP / 2 - i * _LINE, room=box.width)
    middle = box.left + box.width / 2
    yield _text(panel.x.label, middle, box.bottom + _TICK + 2 * _LINE - 2, "middle", room=box.width)
    numbers = [len(text) for _, text in y.ticks(_most(box.height, _Y_TICK_ROOM))]
    left = box.left - _TICK - _GAP - _LETTER * _FONT * max(numbers, default=0)
    yield f'<g transform="translate({left:.1f} {box.top + box.height / 2:.1f}) rotate(-90)">'
    yield _text(panel.y.label, 0, 0, "middle", room=box.height) + "</g>"


def _entry_width(name: str, size: float) -> float:
    return _SAMPLE + 2 * _GAP + _LETTER * size * len(name)


def _entry(name: str, pen: Pen, left: float, middle: float, size: float) -> str:
    return sample(pen, left, middle, _SAMPLE) + _text(
        name, left + _SAMPLE + _GAP / 2, middle + size / 3, size=size
    )


def _legend_rows(legend: Mapping[str, Pen], width: float) -> tuple[int, int]:
    """Return the entries in a row, and the number of rows."""
    widest = max((_entry_width(name, _FONT) for name in legend), default=width)
    across = max(min(int(width / widest), len(legend)), 1)
    return across, -(-len(legend) // across)


def _legend_above(legend: Mapping[str, Pen], width: float) -> Iterator[str]:
    across, _ = _legend_rows(legend, width)
    for i, (name, pen) in enumerate(legend.items()):
        widest = max(_entry_width(each, _FONT) for each in legend)
        left = max(width - across * widest, 0) / 2 + i % across * widest
        yield _entry(name, pen, left, _LINE * (i // across + 0.7), _FONT)


def _legend_within(legend: Mapping[str, Pen], box: _Box, shares: Array) -> Iterator[str]:
    """Yield a legend in the corner that hides the fewest of the points at these ``shares``."""
    line = _SMALL_FONT + 2
    most = (box.width - _entry_width("", _SMALL_FONT)) / (_LETTER * _SMALL_FONT)
    entries = [(shortened(name, most), pen) for name, pen in legend.items()]
    width = max(_entry_width(name, _SMALL_FONT) for name, _ in entries) - _GAP
    height = line * len(legend) + _GAP / 2
    across, down = box.left + box.width * shares[0], box.top + box.height * shares[1]

    def hidden(place: _Box) -> int:
        beside = (across > place.left) & (across < place.right)
        return int((beside & (down > place.top) & (down < place.bottom)).sum())

    corners = (
        _Box(left, top, width, height)
        for top in (box.top + _TICK, box.bottom - _TICK - height)
        for left in (box.right - _TICK - width, box.left + _TICK)
    )
    place = min(corners, key=hidden)
    yield f'<rect {place.attributes()} rx="2" fill="#fff" fill-opacity=".8" stroke="#ccc"/>'
    for i, (name, pen) in enumerate(entries):
        yield _entry(name, pen, place.left + _TICK, place.top + line * (i + 0.7), _SMALL_FONT)


def _text(
    text: str, x: float, y: float, anchor: str = "start", size: float = _FONT, room: float = np.inf
) -> str:
    """Return a line of text, made smaller if it would not fit its ``room``."""
    if not text:
        return ""
    size = min(size, room / (_LETTER * len(text)) * 1.15)  # words are narrower than digits
    safe = html.escape(_NOT_IN_XML.sub(" ", text))
    return (
        f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" font-size="{size:.1f}">{safe}</text>'
    )
