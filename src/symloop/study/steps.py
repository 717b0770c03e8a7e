"""The overshoot and the settling time after each step in a set point."""

from collections.abc import Mapping

import numpy as np

from ..symbolic.closed_loop import Loop
from ..symbolic.model import values_of
from ..verify import metrics
from ..verify.run import SETTLING_BAND, Run
from ..verify.signals import Signal

_NO_STEP = 1e-6  # of the set point; two searches for an equilibrium differ by less


def step_names(output: str) -> tuple[str, str]:
    """Return the names of an output's two metrics."""
    return f"overshoot_{output}", f"settling_time_{output}"


def step_metrics(run: Run, loop: Loop, earlier: Mapping[str, float]) -> dict[str, float]:
    """Return the worst of each figure, for each output whose set point in ``loop`` steps.

    ``earlier`` has the set points before the run, where they are not nominal. A step before the
    first output time is not seen.
    """
    found: dict[str, float] = {}
    before = values_of(loop.model) | dict(earlier)
    nominal = loop.model.initial
    is_upset = any(nominal.get(name, x) != x for name, x in run.internal.start.items())
    for output, setpoint in loop.setpoints.items():
        if setpoint not in run or output not in run:
            continue
        values, target = run[output], run[setpoint]
        at_start = target[0] - before.get(setpoint, target[0]) if run.t[0] == 0 else 0.0
        if at_start and is_upset and setpoint not in earlier:  # it never rested at the nominal one
            at_start = target[0] - values[0]
        signal = run.internal.signals.get(setpoint)
        moves = metrics.steps_of(target, first_error=-at_start)

        figures = []
        for move, end in zip(moves, [*(later.first for later in moves[1:]), len(target)]):
            is_step = move.is_jump and abs(move.size) > _NO_STEP * abs(target[move.first])
            if is_step and end - move.first > 1:
                t = run.t[move.first : end]
                error = (values - target)[move.first : end] / move.size
                settling = metrics.settling_time(t, np.abs(error), SETTLING_BAND)
                unseen = t[0] - _time_of_step(signal, run.t[max(move.first - 1, 0)], t[0])
                figures.append((max(error.max(), 0.0), unseen + settling))
        if figures:
            found |= zip(step_names(output), np.max(figures, axis=0).tolist())
    return found


def _time_of_step(signal: Signal | None, after: float, by: float) -> float:
    """Return when a step between two output times is made, if the signal's points tell."""
    if signal is None:
        return by
    return float(min(signal.times[(after < signal.times) & (signal.times <= by)], default=by))
