"""A chart as a matplotlib figure. Matplotlib is imported only when one is made."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..display import label
from .chart import FILLED, MARKERS, NARROW, WIDE, Chart, Panel, Pen, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LETTERS_IN_AN_INCH = 12
_SLOW_LEGEND = 5000  # points; matplotlib looks at every one to find the best place for a legend


def figure_of(chart: Chart) -> Figure:
    """Return the chart as a figure that pyplot knows of."""
    import matplotlib.pyplot as plt
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    rows, columns = chart.shape
    size = (WIDE if columns > 1 else NARROW, chart.height)
    figure = plt.figure(figsize=size, layout="constrained")
    cells = figure.add_gridspec(rows, columns)
    drawn: dict[tuple[int, int], Axes] = {}
    for (row, column), panel in chart.panels.items():
        above = chart.panels.get((row - 1, column))
        shared = drawn[row - 1, column] if above and not above.x.label else None
        if chart.shares_x and drawn:
            shared = drawn[0, 0]
        drawn[row, column] = figure.add_subplot(cells[row, column], sharex=shared)
        _draw(drawn[row, column], panel, letters=_LETTERS_IN_AN_INCH * size[0] / columns)
    if chart.legend:
        handles = [
            Patch(**_options(pen)) if pen.style == FILLED else Line2D([], [], **_options(pen))
            for pen in chart.legend.values()
        ]
        names = [label(name) for name in chart.legend]
        figure.legend(handles, names, loc="outside upper center", ncols=6, frameon=False)
    return figure


def _options(pen: Pen) -> dict[str, Any]:
    options = {"color": pen.colour, "alpha": pen.opacity}
    if pen.style == FILLED:
        return options | {"linewidth": 0}
    if pen.style in MARKERS:
        marks = {"marker": pen.style, "markersize": pen.size, "linestyle": "none"}
        return options | marks | {"fillstyle": "none" if pen.style == "o" else "full"}
    return options | {"linestyle": pen.style, "linewidth": pen.size}


def _draw(axes: Axes, panel: Panel, letters: float) -> None:
    """``letters`` is how many fit across the panel."""
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    named = []
    for x, y, pen, name, layer in panel.curves:
        draw = axes.fill if pen.style == FILLED else axes.plot
        [artist] = draw(x, y, zorder=layer, label=label(name), **_options(pen))
        if name:
            named.append((artist, label(shortened(name, letters))))
    for at, pen in panel.x.rules:
        axes.axvline(at, **_options(pen))
    for at, pen in panel.y.rules:
        axes.axhline(at, **_options(pen))

    for which, axis, ruler in (("x", panel.x, axes.xaxis), ("y", panel.y, axes.yaxis)):
        if axis.scale == "log":
            axes.set(**{f"{which}scale": "log"})
        elif axis.scale == "symlog":
            getattr(axes, f"set_{which}scale")("symlog", linthresh=axis.linear_within)
        else:
            ruler.set_major_formatter(ScalarFormatter(useOffset=False))
        if axis.scale == "degrees":
            ruler.set_major_locator(MaxNLocator(6, steps=[1.5, 3, 4.5, 9]))
        if (axis.low, axis.high) != (None, None):
            axes.set(**{f"{which}lim": (axis.low, axis.high)})
        ruler.set_label_text(label(axis.label))
    axes.tick_params(labelbottom=bool(panel.x.label))
    axes.grid(alpha=0.3)
    title = "\n".join(shortened(line, letters) for line in panel.title.splitlines())
    axes.set_title(label(title), fontsize=9 if "\n" in panel.title else 10, loc="left")
    if panel.is_square:
        axes.set_aspect("equal")
    if named:
        is_slow = max(np.size(curve.x) for curve in panel.curves) >= _SLOW_LEGEND
        axes.legend(*zip(*named), fontsize=8, loc="upper right" if is_slow else "best")
