"""Bode and Nyquist plots with the margins marked, and the four sensitivity functions.

python-control draws the curves. The marks are symloop's margins, which are exact with dead time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.display import figure as rounded
from ...symbolic.support.display import label
from ...symbolic.support.figures import NARROW, WIDE, new_figure
from .loop_response import LoopResponse

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 3
_ROW_HEIGHT = 4.4  # inches
_VIEW = 2.0  # a Nyquist plot shows this far from the origin, and further if a margin lies there
_FURTHEST_VIEW = 20.0
_MOST_CURVES = 6  # in a panel, the largest; state feedback has one for each state
_LOWEST_GAIN = 1e-5  # of a panel's largest, or of one; its axis ends there
_MARK: dict[str, Any] = {"color": "C3", "linewidth": 1.8}
_GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": ":", "linewidth": 1}


def bode(response: LoopResponse, commands: Sequence[str], detached: bool = False) -> Figure:
    """Return the gain and the phase of each loop, side by side."""
    import control
    from matplotlib.ticker import MaxNLocator

    figure, axes = _grid(len(commands), rows_each=2, detached=detached)
    for command, (gain_axis, phase_axis) in zip(commands, axes):
        found, L = response.crossings[command], response.loop_gain(command)
        omega, phase = response.omega, np.degrees(np.unwrap(np.angle(L)))
        # Of the phases that differ by whole turns, show the one that lags at the crossover.
        crossover = np.nan_to_num(found.phase_frequency, nan=omega[0])
        phase -= 360 * np.ceil((np.interp(crossover, omega, phase) - 45) / 360)
        if L.any():
            control.bode_plot(
                response.as_data(L, command),
                ax=np.array([[gain_axis], [phase_axis]]),
                dB=False,
                deg=True,
                Hz=False,
                initial_phase=phase[0],
                wrap_phase=False,
                title=False,
                color="C0",
            )

        gain_axis.axhline(1, **_GUIDE)
        if L.any():
            lowest = _LOWEST_GAIN * min(np.abs(L).max(), 1.0)
            gain_axis.set_ylim(max(gain_axis.get_ylim()[0], lowest), 3 * max(np.abs(L).max(), 1.0))
        if np.isfinite(w := found.gain_frequency):
            gain_axis.plot([w, w], [1, np.interp(w, omega, np.abs(L))], **_MARK)
            phase_axis.axvline(w, **_GUIDE)
        critical = -180.0
        if np.isfinite(w := found.phase_frequency):
            there = np.interp(w, omega, phase)
            critical += 360 * np.round((there + 180) / 360)
            phase_axis.plot([w, w], [critical, there], **_MARK)
            gain_axis.axvline(w, **_GUIDE)
        phase_axis.axhline(critical, **_GUIDE)
        phase_axis.set_ylim(bottom=max(phase_axis.get_ylim()[0], critical - 270))
        phase_axis.yaxis.set_major_locator(MaxNLocator(6, steps=[1.5, 3, 4.5, 9]))
        _tidy(gain_axis, omega)
        _tidy(phase_axis, omega)

        gain_axis.set(ylabel="loop gain")
        gain_axis.tick_params(labelbottom=False)
        phase_axis.set(xlabel=_frequency_label(response), ylabel="phase [degrees]")
        _title(gain_axis, response, command)
    return figure


def nyquist(response: LoopResponse, commands: Sequence[str], detached: bool = False) -> Figure:
    """Return each loop's curve about -1, with the circle that its sensitivity peak keeps clear."""
    from control.freqplot import NyquistResponseData, nyquist_plot

    figure, axes = _grid(len(commands), rows_each=1, detached=detached)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 181))
    for command, (axis,) in zip(commands, axes):
        found, L = response.crossings[command], response.loop_gain(command)
        # python-control would count encirclements on the grid. The poles say it exactly.
        curve = NyquistResponseData(0, 1j * response.omega, L, 0, "loop")
        if L.any():
            nyquist_plot(
                [curve], ax=axis, title=False, arrows=0, max_curve_magnitude=np.inf, color="C0"
            )

        at_gain, at_phase = np.interp(
            [found.gain_frequency, found.phase_frequency], response.omega, L
        )
        axis.plot(circle.real, circle.imag, **_GUIDE)
        if np.isfinite(found.sensitivity_peak):
            clear = circle / found.sensitivity_peak - 1
            axis.fill(clear.real, clear.imag, color="C3", alpha=0.12, linewidth=0)
        axis.plot([-1, at_gain.real], [0, at_gain.imag], **_MARK)
        arc = -np.exp(1j * np.linspace(0, np.angle(-at_phase)))
        axis.plot(arc.real, arc.imag, **_MARK)

        view = np.clip(1.1 * np.nan_to_num(abs(at_gain)), _VIEW, _FURTHEST_VIEW)
        axis.set(xlim=(-view, 0.75 * view), ylim=(-0.875 * view, 0.875 * view), aspect="equal")
        axis.set(xlabel="real part", ylabel="imaginary part")
        axis.grid(alpha=0.3)
        _title(axis, response, command)
    return figure


def gang_of_four(response: LoopResponse, commands: Sequence[str], detached: bool = False) -> Figure:
    """Return the gains of S, T, PS and CS at these commands, with every loop closed."""
    import control

    S, T, PS, CS = response.sensitivities
    index = {name: response.linear.loop.commands.index(name) for name in commands}
    pairs = [(u, i, y, j) for u, i in index.items() for j, y in enumerate(response.linear.reads)]
    panels: dict[str, dict[str, Array]] = {
        "Sensitivity, S": {u: S[:, i, i] for u, i in index.items()},
        "Complementary sensitivity, T": {u: T[:, i, i] for u, i in index.items()},
        "From a load to a reading, PS": {f"{u} → {y}": PS[:, j, i] for u, i, y, j in pairs},
        "From noise to a command, CS": {f"{y} → {u}": CS[:, i, j] for u, i, y, j in pairs},
    }
    figure = new_figure((WIDE, 1.3 * _ROW_HEIGHT), detached)
    axes = figure.subplots(2, 2, sharex=True).ravel()
    for axis, (title, curves) in zip(axes, panels.items()):
        peaks = {name: np.abs(gains).max() for name, gains in curves.items() if gains.any()}
        largest = sorted(peaks, key=lambda name: -peaks[name])[:_MOST_CURVES]
        lines = {}
        for k, name in enumerate(name for name in curves if name in largest):
            data = response.as_data(curves[name], "gain")
            options = {"plot_phase": False, "dB": False, "Hz": False, "title": False}
            drawn = control.bode_plot(data, ax=np.array([[axis]]), color=f"C{k}", **options)
            lines[label(name)] = drawn.lines[0, 0][0]
        if lines:
            axis.legend(lines.values(), lines, fontsize=8)
            highest = max(peaks.values())
            axis.set_ylim(max(axis.get_ylim()[0], _LOWEST_GAIN * highest), 2 * highest)
        _tidy(axis, response.omega)
        left_out = f" (the largest {_MOST_CURVES})" if len(peaks) > _MOST_CURVES else ""
        axis.set(xlabel=_frequency_label(response) if axis in axes[2:] else "", ylabel="gain")
        axis.set_title(title + left_out, fontsize=10, loc="left")
    return figure


def _grid(loops: int, rows_each: int, detached: bool) -> tuple[Figure, list[list[Axes]]]:
    """Return a figure, and for each loop a column of axes that share their horizontal axis."""
    rows = math.ceil(loops / _MOST_COLUMNS)
    columns = math.ceil(loops / rows)
    width = WIDE if columns > 1 or detached else NARROW
    figure = new_figure((width, _ROW_HEIGHT * rows), detached)
    cells = figure.add_gridspec(rows * rows_each, columns)
    axes = []
    for k in range(loops):
        row, column = rows_each * (k // columns), k % columns
        first = figure.add_subplot(cells[row, column])
        below = range(row + 1, row + rows_each)
        axes.append([first, *(figure.add_subplot(cells[i, column], sharex=first) for i in below)])
    return figure, axes


def _tidy(axis: Axes, omega: Array) -> None:
    axis.set(xscale="log", xlim=(omega[0], omega[-1]))
    axis.grid(False, which="minor")
    axis.grid(True, alpha=0.3)


def _title(axis: Axes, response: LoopResponse, command: str) -> None:
    found = response.crossings[command]
    text = "The loop is not stable."
    if np.isfinite(found.sensitivity_peak):
        gain, phase = (rounded(x, 3) if np.isfinite(x) else "∞" for x in found.margin[:2])
        text = f"gain {gain}, phase {phase}°, peak {found.sensitivity_peak:.3g}"
    axis.set_title(f"Margins at {label(command)}\n{text}", fontsize=9, loc="left")


def _frequency_label(response: LoopResponse) -> str:
    unit = response.linear.loop.model.time_unit
    return label("frequency", f"rad/{unit or 'unit of time'}")
