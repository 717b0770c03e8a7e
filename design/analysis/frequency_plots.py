"""Bode and Nyquist charts with the margins marked, and the four sensitivity functions."""

import math
from collections.abc import Sequence

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.charts.chart import FILLED, Axis, Chart, Curve, Panel, Pen, Rule, with_unit
from ...symbolic.support.display import figure as rounded
from .loop_response import LoopResponse

_MOST_COLUMNS = 3
_ROW_HEIGHT = 4.4  # inches
_VIEW = 2.0  # a Nyquist plot shows this far from the origin, and further if a margin lies there
_FURTHEST_VIEW = 20.0
_MOST_CURVES = 6  # in a panel, the largest; state feedback has one for each state
_LOWEST_GAIN = 1e-5  # of a panel's largest, or of one; its axis ends there
_MOST_LAG = 270  # degrees beyond the critical phase; a dead time's goes on without end
_MARK = Pen("C3", size=1.8)
_GUIDE = Pen("0.35", ":", 1)


def bode(response: LoopResponse, commands: Sequence[str]) -> Chart:
    """Return the gain and the phase of each loop, side by side."""
    return _grid([_gain_and_phase(response, command) for command in commands])


def _gain_and_phase(response: LoopResponse, command: str) -> list[Panel]:
    found, L = response.crossings[command], response.loop_gain(command)
    omega, gain, phase = response.omega, np.abs(L), np.degrees(np.unwrap(np.angle(L)))
    # Of the phases that differ by whole turns, show the one that lags at the crossover.
    crossover = np.nan_to_num(found.phase_frequency, nan=omega[0])
    phase -= 360 * np.ceil((np.interp(crossover, omega, phase) - 45) / 360)
    upper = Panel(_title(response, command), _frequencies(response, labelled=False))
    lower = Panel(x=_frequencies(response), y=Axis("phase [degrees]", "degrees"))
    upper.y = Axis("loop gain", "log", rules=[Rule(1, _GUIDE)])
    if L.any():
        upper.curves.append(Curve(omega, gain))
        lower.curves.append(Curve(omega, phase))
        upper.y.low = max(min(gain.min(), 1.0) / 2, _LOWEST_GAIN * min(gain.max(), 1.0))
        upper.y.high = 3 * max(gain.max(), 1.0)
    if np.isfinite(w := found.gain_frequency):
        upper.curves.append(Curve([w, w], [1, np.interp(w, omega, gain)], _MARK))
        lower.x.rules.append(Rule(w, _GUIDE))
    critical = -180.0
    if np.isfinite(w := found.phase_frequency):
        there = np.interp(w, omega, phase)
        critical += 360 * np.round((there + 180) / 360)
        lower.curves.append(Curve([w, w], [critical, there], _MARK))
        upper.x.rules.append(Rule(w, _GUIDE))
    lower.y.rules.append(Rule(critical, _GUIDE))
    if phase.min() < critical - _MOST_LAG:
        lower.y.low, lower.y.high = critical - _MOST_LAG, max(phase.max(), critical) + 20
    return [upper, lower]


def nyquist(response: LoopResponse, commands: Sequence[str]) -> Chart:
    """Return each loop's curve about -1, with the circle that its sensitivity peak keeps clear."""
    return _grid([[_nyquist_panel(response, command)] for command in commands])


def _nyquist_panel(response: LoopResponse, command: str) -> Panel:
    found, L = response.crossings[command], response.loop_gain(command)
    at_gain, at_phase = np.interp([found.gain_frequency, found.phase_frequency], response.omega, L)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 181))
    L = _with_gaps(L)
    curves = [(L, Pen()), (L.conj(), Pen(style="--", size=1)), (circle, _GUIDE)]
    if np.isfinite(found.sensitivity_peak):
        curves.append((circle / found.sensitivity_peak - 1, Pen("C3", FILLED, opacity=0.12)))
    curves.append((np.array([-1 + 0j]), Pen("k", "x", 5)))
    curves.append((np.array([-1, at_gain]), _MARK))
    curves.append((-np.exp(1j * np.linspace(0, np.angle(-at_phase))), _MARK))
    view = np.clip(1.1 * np.nan_to_num(abs(at_gain)), _VIEW, _FURTHEST_VIEW)
    return Panel(
        title=_title(response, command),
        x=Axis("real part", low=-view, high=0.75 * view),
        y=Axis("imaginary part", low=-0.875 * view, high=0.875 * view),
        curves=[Curve(z.real, z.imag, pen) for z, pen in curves],
        is_square=True,
    )


def _with_gaps(L: Array) -> Array:
    """Return the curve with NaN where it passes through infinity, at a pole on the axis."""
    size = np.r_[0, np.abs(L), 0]
    turns_over = (L[:-1] * L[1:].conj()).real < 0
    at_a_peak = (size[1:-2] > size[:-3]) & (size[2:-1] > size[3:])
    return np.insert(L, np.flatnonzero(turns_over & at_a_peak) + 1, complex(np.nan, np.nan))


def gang_of_four(response: LoopResponse, commands: Sequence[str]) -> Chart:
    """Return the gains of S, T, PS and CS at these commands, with every loop closed."""
    S, T, PS, CS = response.sensitivities
    index = {name: response.linear.loop.commands.index(name) for name in commands}
    pairs = [(u, i, y, j) for u, i in index.items() for j, y in enumerate(response.linear.reads)]
    functions: dict[str, dict[str, Array]] = {
        "Sensitivity, S": {u: S[:, i, i] for u, i in index.items()},
        "Complementary sensitivity, T": {u: T[:, i, i] for u, i in index.items()},
        "From a load to a reading, PS": {f"{u} → {y}": PS[:, j, i] for u, i, y, j in pairs},
        "From noise to a command, CS": {f"{y} → {u}": CS[:, i, j] for u, i, y, j in pairs},
    }
    panels = {}
    for k, (title, curves) in enumerate(functions.items()):
        gains = {name: np.abs(curve) for name, curve in curves.items() if curve.any()}
        largest = sorted(gains, key=lambda name: -gains[name].max())[:_MOST_CURVES]
        shown = [name for name in gains if name in largest]
        left_out = f" (the largest {_MOST_CURVES})" if len(gains) > _MOST_CURVES else ""
        panel = Panel(
            title + left_out, _frequencies(response, labelled=k >= 2), Axis("gain", "log")
        )
        for i, name in enumerate(shown):
            panel.curves.append(Curve(response.omega, gains[name], Pen(f"C{i}"), name))
        if shown:
            highest, lowest = gains[largest[0]].max(), min(gains[name].min() for name in shown)
            panel.y.low, panel.y.high = max(lowest / 2, _LOWEST_GAIN * highest), 2 * highest
        panels[divmod(k, 2)] = panel
    return Chart(panels, 1.3 * _ROW_HEIGHT, shares_x=True)


def _grid(loops: Sequence[Sequence[Panel]]) -> Chart:
    """Return each loop's panels one above the other, and the loops side by side."""
    rows = math.ceil(len(loops) / _MOST_COLUMNS)
    columns = math.ceil(len(loops) / rows)
    panels = {
        (len(own) * (k // columns) + i, k % columns): panel
        for k, own in enumerate(loops)
        for i, panel in enumerate(own)
    }
    return Chart(panels, _ROW_HEIGHT * rows)


def _title(response: LoopResponse, command: str) -> str:
    found = response.crossings[command]
    text = "The loop is not stable."
    if np.isfinite(found.sensitivity_peak):
        gain, phase = (rounded(x, 3) if np.isfinite(x) else "∞" for x in found.margin[:2])
        text = f"gain {gain}, phase {phase}°, peak {found.sensitivity_peak:.3g}"
    return f"Margins at {command}\n{text}"


def _frequencies(response: LoopResponse, labelled: bool = True) -> Axis:
    unit = response.linear.loop.model.time_unit
    label = with_unit("frequency", f"rad/{unit or 'unit of time'}") if labelled else ""
    return Axis(label, "log", low=response.omega[0], high=response.omega[-1])
