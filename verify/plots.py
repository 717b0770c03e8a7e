"""Plots of runs and of poles."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp

from ..symbolic.calculus import symbol_names
from ..symbolic.model import bounds_of
from ..symbolic.names import Array, name_of
from ..symbolic.support.display import label
from .recording import Recording


def panels_of(count: int, detached: bool = False) -> list[Any]:
    """Return axes that share their time. A ``detached`` figure is unknown to pyplot."""
    columns = 1 if count <= 3 else 2 if count <= 8 else 3
    rows = -(-count // columns)
    figure = new_figure((10 if columns > 1 or detached else 7.5, 0.9 + 1.8 * rows), detached)
    axes = figure.subplots(rows, columns, sharex=True, squeeze=False).ravel().tolist()
    for spare in axes[count:]:
        spare.remove()
    for axis in axes[:count]:
        axis.grid(alpha=0.3)
        axis.ticklabel_format(useOffset=False)
    for axis in axes[max(count - columns, 0) : count]:
        axis.tick_params(labelbottom=True)
        axis.set_xlabel("t")
    return axes[:count]


def new_figure(size: tuple[float, float], detached: bool) -> Any:
    if detached:
        from matplotlib.figure import Figure

        return Figure(size, layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def finish(axes: list[Any], time_unit: str | None, lines: Mapping[str, Any]) -> Any:
    """Label the time, put one legend above the panels, and return the figure."""
    for axis in axes:
        axis.set_xlabel(axis.get_xlabel() and label("t", time_unit))
    figure = axes[0].figure
    if len(lines) > 1:
        figure.legend(
            lines.values(), map(label, lines), loc="outside upper center", ncols=6, frameon=False
        )
    return figure


def usual_panels(run: Recording) -> list[Any]:
    plant = run.loop.plant
    outputs, setpoints = list(plant.outputs)[:12], run.loop.setpoints
    tracked = [(k, setpoints[k]) if k in setpoints else k for k in outputs]
    return [*tracked, *(run.loop.commands or [k for k in plant.inputs if k in run.signals])]


def _members(panel: Any) -> dict[str, Any]:
    if isinstance(panel, Mapping):
        return dict(panel)
    items = panel if isinstance(panel, tuple | list) else [panel]
    return {str(item): item for item in items}


def plot_runs(
    runs: Mapping[str, Recording], panels: Iterable[Any] | None, detached: bool = False
) -> Any:
    """A panel's first member is drawn for every run; the others, dashed, for the first run.

    A member is a variable, an expression, or a number for a limit.
    """
    first = next(iter(runs.values()))
    listed = [panels] if isinstance(panels, str | sp.Expr) else panels or usual_panels(first)
    shown = [_members(panel) for panel in listed]
    axes, lines = panels_of(len(shown), detached), {}
    for axis, members in zip(axes, shown):
        (title, lead), *others = members.items()
        needs = symbol_names(lead) if isinstance(lead, sp.Expr) else {name_of(lead)}
        for i, (name, run) in enumerate(runs.items()):
            if i == 0 or all(k in run for k in needs):
                style = {"color": f"C{i}", "linewidth": 1.0 if i else 1.3, "zorder": 3 - 0.1 * i}
                (lines[name],) = axis.plot(run.t, run[lead], **style)
        single = next(iter(needs)) if len(needs) == 1 and str(lead) in needs else None
        limits: list[Any] = [v for _, v in others if isinstance(v, Real)]
        if single and single in first.loop.commands:
            limits += [v for v in bounds_of(first.model, single) if np.isfinite(v)]
        for limit in limits:
            axis.axhline(limit, color="0.3", linestyle=":", linewidth=1.2)
        curves = [(k, v) for k, v in others if not isinstance(v, Real)]
        for (name, member), dashes in zip(curves, ("--", "-.", ":") * len(curves)):
            axis.plot(
                first.t, first[member], f"k{dashes}", linewidth=1, label=label(name), zorder=4
            )
        if curves:
            axis.legend(fontsize=8, loc="best" if len(first.t) < 5000 else "upper right")
        axis.set_title(
            label(title, single and first.model.units.get(single)), fontsize=10, loc="left"
        )
    return finish(axes, first.model.time_unit, lines)


def plot_poles(groups: Mapping[str, Array]) -> Any:
    """Draw poles that lie decades apart, on axes that are logarithmic away from zero."""
    figure = new_figure((10, 3.2), detached=True)
    axis = figure.subplots()
    sizes = np.abs(np.concatenate([*groups.values()]))
    least = sizes[sizes > 1e-12 * sizes.max()].min(initial=sizes.max() or 1.0)
    for (name, poles), marker in zip(groups.items(), "ox"):
        axis.plot(poles.real, poles.imag, marker, label=name, fillstyle="none")
    axis.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    axis.axvline(0, color="0.3", linewidth=1)
    axis.set(xlabel="real part", ylabel="imaginary part")
    axis.grid(alpha=0.3)
    axis.legend()
    return figure
