"""Charts of runs and of poles."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from numbers import Real
from typing import TypeAlias

import numpy as np
import sympy as sp

from ..symbolic.calculus import symbol_names
from ..symbolic.model import bounds_of
from ..symbolic.names import Array, Name, name_of
from ..symbolic.roles import APPLIED, READING
from ..symbolic.support.charts import chart
from ..symbolic.support.charts.chart import Axis, Chart, Curve, Pen, Rule, over_time, with_unit
from .recording import Recording

Member: TypeAlias = Name | float  # a variable, an expression, or a number for a limit
Panel: TypeAlias = Name | Sequence[Member] | Mapping[str, Member]  # a mapping gives the labels

_COLOURS = 10  # after which they repeat
_POLE_MAP_HEIGHT = 3.2  # inches
_MOST_DEFAULT_OUTPUTS = 12  # more panels than this are too small to read
_ZERO_POLE = 1e-12  # of the largest pole: a smaller one is zero but for rounding


def runs_chart(runs: Mapping[str, Recording], panels: Iterable[Panel] | None) -> Chart:
    """Return a chart of runs, by label.

    A panel's first member is drawn for every run; the others, dashed, for the first run only.
    """
    first = next(iter(runs.values()))
    if isinstance(panels, str | sp.Expr):
        panels = [panels]
    legend: dict[str, Pen] = {}
    drawn = [_panel(_members(panel), runs, legend) for panel in panels or _default_panels(first)]
    return over_time(drawn, first.model.time_unit, legend)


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


def _panel(
    members: Mapping[str, Member], runs: Mapping[str, Recording], legend: dict[str, Pen]
) -> chart.Panel:
    """Return one panel, and add to the legend each run that is in it."""
    first = next(iter(runs.values()))
    (title, main), *others = members.items()
    variables = symbol_names(main) if isinstance(main, sp.Expr) else {name_of(main)}
    curves = []
    for i, (name, run) in enumerate(runs.items()):
        if i == 0 or all(variable in run for variable in variables):
            legend[name] = Pen(f"C{i}", "-" if i < _COLOURS else "--", 1.3 if i == 0 else 1.0)
            curves.append(Curve(run.t, run[main], legend[name], layer=3 - 0.1 * i))

    limits = [float(member) for _, member in others if isinstance(member, Real)]
    unit = None
    if variables == {str(main)}:  # a plain variable, not an expression
        unit = first.model.units.get(str(main))
        if str(main) in first.loop.commands:
            limits += [bound for bound in bounds_of(first.model, str(main)) if np.isfinite(bound)]
    if reading := first.loop.readings.get(str(main)):
        curves.append(Curve(first.t, first[reading], Pen("0.75", size=0.7), "measured", layer=1))
    dashed = [(name, member) for name, member in others if not isinstance(member, Real)]
    for (name, member), style in zip(dashed, cycle(("--", "-.", ":"))):
        curves.append(Curve(first.t, first[member], Pen("k", style, 1), name, layer=4))
    rules = [Rule(limit, Pen("0.3", ":", 1.2)) for limit in limits]
    return chart.Panel(with_unit(title, unit), y=Axis(rules=rules), curves=curves)


def poles_chart(groups: Mapping[str, Array], zeros: Array) -> Chart:
    """Return a map of groups of poles as crosses, by label, and of the plant's zeros as circles.

    They may lie decades apart, so the real axis is logarithmic beyond the smallest of them.
    """
    pens = (Pen("C0", "x", 9), Pen("C1", "x", 6))  # so that neither hides the other
    curves = [
        Curve(poles.real, poles.imag, pen, f"poles of the {name}")
        for (name, poles), pen in zip(groups.items(), pens)
    ]
    if len(zeros):
        curves.append(Curve(zeros.real, zeros.imag, Pen("C2", "o", 9), "zeros of the plant"))
    sizes = np.abs(np.concatenate([*groups.values(), zeros]))
    smallest = sizes[sizes > _ZERO_POLE * sizes.max()].min(initial=sizes.max() or 1.0)
    real = Axis("real part", "symlog", linear_within=10 ** np.floor(np.log10(smallest)))
    real.rules.append(Rule(0, Pen("0.3", size=1)))
    panel = chart.Panel(x=real, y=Axis("imaginary part"), curves=curves)
    return Chart({(0, 0): panel}, _POLE_MAP_HEIGHT)
