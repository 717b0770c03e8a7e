"""Plots of runs and of poles. Matplotlib is imported only when a figure is made."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import sympy as sp

from ..symbolic.calculus import symbol_names
from ..symbolic.model import bounds_of
from ..symbolic.names import Array, Name, name_of
from ..symbolic.roles import APPLIED, READING
from ..symbolic.support.display import label
from ..symbolic.support.figures import NARROW, WIDE, new_figure
from .recording import Recording

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Member: TypeAlias = Name | float  # a variable, an expression, or a number for a limit
Panel: TypeAlias = Name | Sequence[Member] | Mapping[str, Member]  # a mapping gives the labels

# Heights in inches.
_ROW_HEIGHT = 1.8
_MARGIN_HEIGHT = 0.9  # for the legend and the time axis
_POLE_MAP_HEIGHT = 3.2

_MOST_DEFAULT_OUTPUTS = 12  # more panels than this are too small to read
_SLOW_LEGEND = 5000  # points; matplotlib looks at every one to find the best place for a legend
_ZERO_POLE = 1e-12  # of the largest pole: a smaller one is zero but for rounding


def plot_runs(
    runs: Mapping[str, Recording], panels: Iterable[Panel] | None, detached: bool = False
) -> Figure:
    """Return a figure of runs, by label. ``detached`` is as in ``new_figure``.

    A panel's first member is drawn for every run; the others, dashed, for the first run only.
    """
    first = next(iter(runs.values()))
    if isinstance(panels, str | sp.Expr):
        panels = [panels]
    members = [_members(panel) for panel in panels or _default_panels(first)]
    axes = new_panels(len(members), detached)
    lines: dict[str, Artist] = {}
    for axis, shown in zip(axes, members):
        lines |= _draw_panel(axis, shown, runs)
    return finish_figure(axes, first.model.time_unit, lines)


def _default_panels(run: Recording) -> list[Panel]:
    """Return the plant's outputs, each with its set point, and then the inputs that move."""
    plant, setpoints = run.loop.plant, run.loop.setpoints
    panels: list[Panel] = []
    added = [name for name, role in plant.internal.roles.items() if role.kind in (READING, APPLIED)]
    outputs = [name for name in plant.outputs if name not in added]
    for name in outputs[:_MOST_DEFAULT_OUTPUTS]:
        panels.append((name, setpoints[name]) if name in setpoints else name)
    panels += run.loop.commands or [name for name in plant.inputs if name in run.signals]
    return panels


def _members(panel: Panel) -> dict[str, Member]:
    """Return what a panel shows, by label."""
    if isinstance(panel, Mapping):
        return dict(panel)
    members = panel if isinstance(panel, tuple | list) else [panel]
    return {str(member): member for member in members}


def _draw_panel(
    axis: Axes, members: Mapping[str, Member], runs: Mapping[str, Recording]
) -> dict[str, Artist]:
    """Draw one panel, and return the line of each run in it."""
    first = next(iter(runs.values()))
    (title, main), *others = members.items()
    variables = symbol_names(main) if isinstance(main, sp.Expr) else {name_of(main)}
    lines: dict[str, Artist] = {}
    for i, (name, run) in enumerate(runs.items()):
        if i == 0 or all(variable in run for variable in variables):
            width = 1.3 if i == 0 else 1.0  # the first run stands out, and lies on top
            (lines[name],) = axis.plot(
                run.t, run[main], color=f"C{i}", linewidth=width, zorder=3 - 0.1 * i
            )

    limits = [float(member) for _, member in others if isinstance(member, Real)]
    unit = None
    if variables == {str(main)}:  # a plain variable, not an expression
        unit = first.model.units.get(str(main))
        if str(main) in first.loop.commands:
            limits += [bound for bound in bounds_of(first.model, str(main)) if np.isfinite(bound)]
    reading = first.loop.readings.get(str(main))
    if reading:
        axis.plot(first.t, first[reading], color="0.75", linewidth=0.7, label="measured", zorder=1)
    for limit in limits:
        axis.axhline(limit, color="0.3", linestyle=":", linewidth=1.2)

    curves = [(name, member) for name, member in others if not isinstance(member, Real)]
    for (name, member), style in zip(curves, cycle(("k--", "k-.", "k:"))):
        axis.plot(first.t, first[member], style, linewidth=1, label=label(name), zorder=4)
    if curves or reading:
        axis.legend(fontsize=8, loc="best" if len(first.t) < _SLOW_LEGEND else "upper right")
    axis.set_title(label(title, unit), fontsize=10, loc="left")
    return lines


def plot_poles(groups: Mapping[str, Array], zeros: Array) -> Figure:
    """Return a map of groups of poles as crosses, by label, and of the plant's zeros as circles.

    They may lie decades apart, so the real axis is logarithmic beyond the smallest of them.
    """
    figure = new_figure((WIDE, _POLE_MAP_HEIGHT), detached=True)
    axis = figure.subplots()
    sizes = np.abs(np.concatenate([*groups.values(), zeros]))
    smallest = sizes[sizes > _ZERO_POLE * sizes.max()].min(initial=sizes.max() or 1.0)
    for (name, poles), size in zip(groups.items(), (9, 6)):  # so that neither hides the other
        axis.plot(poles.real, poles.imag, "x", markersize=size, label=f"poles of the {name}")
    if len(zeros):
        axis.plot(
            zeros.real,
            zeros.imag,
            "C2o",
            markersize=9,
            fillstyle="none",
            label="zeros of the plant",
        )
    axis.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)))
    axis.axvline(0, color="0.3", linewidth=1)
    axis.set(xlabel="real part", ylabel="imaginary part")
    axis.grid(alpha=0.3)
    axis.legend()
    return figure


def new_panels(count: int, detached: bool = False) -> list[Any]:
    """Return ``count`` axes of a new figure, in a grid that shares its time axis."""
    if count <= 3:
        columns = 1
    elif count <= 8:
        columns = 2
    else:
        columns = 3
    rows = math.ceil(count / columns)
    width = WIDE if columns > 1 or detached else NARROW
    figure = new_figure((width, _MARGIN_HEIGHT + _ROW_HEIGHT * rows), detached)
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False).ravel().tolist()
    for spare in grid[count:]:
        spare.remove()
    axes = grid[:count]
    for axis in axes:
        axis.grid(alpha=0.3)
        axis.ticklabel_format(useOffset=False)
    for axis in axes[-columns:]:  # the lowest of each column
        axis.tick_params(labelbottom=True)
        axis.set_xlabel("t")
    return axes


def finish_figure(axes: list[Axes], time_unit: str | None, lines: Mapping[str, Artist]) -> Figure:
    """Label the time, put one legend above the panels, and return the figure."""
    for axis in axes:
        if axis.get_xlabel():
            axis.set_xlabel(label("t", time_unit))
    figure = cast("Figure", axes[0].figure)  # never a subfigure
    if len(lines) > 1:
        labels = [label(name) for name in lines]
        figure.legend(lines.values(), labels, loc="outside upper center", ncols=6, frameon=False)
    return figure
