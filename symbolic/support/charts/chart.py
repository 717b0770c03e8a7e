"""What a chart shows, whoever draws it. Text is plain text, and sizes are in points or inches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from numpy.typing import ArrayLike

WIDE, NARROW = 10, 7.5  # inches. On a page all charts are wide, so that they line up.
MARKERS = (".", "x", "o")  # as a style, in place of a line
FILLED = "filled"  # as a style: the area that the points enclose

_ROW_HEIGHT = 1.8  # inches, of a panel over time
_MARGIN_HEIGHT = 0.9  # for the legend and the time axis


class Pen(NamedTuple):
    """How something is drawn, in matplotlib's words."""

    colour: str = "C0"  # C0 to C9, k, or a grey from 0 to 1
    style: str = "-"  # or --, -., :, one of MARKERS, or FILLED
    size: float = 1.5  # the width of a line, or that of a marker
    opacity: float = 1.0


class Curve(NamedTuple):
    x: ArrayLike
    y: ArrayLike
    pen: Pen = Pen()
    label: str = ""  # in the panel's own legend
    layer: float = 2.0  # a higher one lies on top


class Rule(NamedTuple):
    """A line right across a panel."""

    at: float
    pen: Pen


@dataclass
class Axis:
    label: str = ""
    scale: str = "linear"  # or "log"; "degrees", with ticks at round angles; or "symlog"
    low: float | None = None  # None leaves an end to the data
    high: float | None = None
    linear_within: float = 1.0  # for symlog, which is logarithmic beyond this on either side
    rules: list[Rule] = field(default_factory=list)


@dataclass
class Panel:
    title: str = ""
    x: Axis = field(default_factory=Axis)
    y: Axis = field(default_factory=Axis)
    curves: list[Curve] = field(default_factory=list)
    is_square: bool = False  # a circle looks round


@dataclass
class Chart:
    """Panels by their row and column. Only an axis x that has a label shows its numbers."""

    panels: dict[tuple[int, int], Panel]
    height: float
    legend: dict[str, Pen] = field(default_factory=dict)  # above all the panels
    shares_x: bool = False  # in all panels

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = zip(*self.panels)
        return max(rows) + 1, max(columns) + 1


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} [{unit}]" if unit else name


def shortened(text: str, most: float) -> str:
    """Return the text with at most so many characters. Names tend to differ at either end."""
    half = max(int(most - 1) // 2, 1)
    return text if len(text) <= most else f"{text[:half]}…{text[-half:]}"


def over_time(panels: Sequence[Panel], time_unit: str | None, legend: dict[str, Pen]) -> Chart:
    """Return the panels in a grid that shares its time axis."""
    if len(panels) <= 3:
        columns = 1
    elif len(panels) <= 8:
        columns = 2
    else:
        columns = 3
    for panel in panels[-columns:]:  # the lowest of each column
        panel.x.label = with_unit("t", time_unit)
    return Chart(
        panels={divmod(i, columns): panel for i, panel in enumerate(panels)},
        height=_MARGIN_HEIGHT + _ROW_HEIGHT * math.ceil(len(panels) / columns),
        legend=legend if len(legend) > 1 else {},
        shares_x=True,
    )
