"""Noticing when sampling changes what a controller does, beyond delaying it."""

from weakref import WeakKeyDictionary

import numpy as np

from ...codegen.graph.sampled_step import sampled_step
from ...symbolic.model import Model, values_of
from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError, warn
from .linear_loop import DeltaSystem, sampled_controller

# In radians a sample. Up to 0.2, the delay of a hold changes a gain by a tenth at the most.
_ANGLES = np.geomspace(0.2 / 64, 0.2, 13)
_NOTABLE = 1.25  # as a factor on the gain
_IN_A_ROW = 3  # frequencies; beside a notch or a peak, a small shift changes one or two by more
_NEGLIGIBLE = 1e-6  # of the largest gains of the same input and output: a path of mere rounding

_notes: WeakKeyDictionary[Model, dict[float, str | None]] = WeakKeyDictionary()


def warn_of_changed_gain(controller: Model, dt: float) -> None:
    """Warn if the controller's gain, well below the sampling rate, differs once it is sampled."""
    if controller.dt or not controller.initial:
        return
    notes = _notes.setdefault(controller, {})
    if dt not in notes:
        try:
            notes[dt] = _changed_gain(controller, dt)
        except (np.linalg.LinAlgError, DesignError):  # right on a pole, or growing beyond bounds
            notes[dt] = None
    if note := notes[dt]:
        warn(note)


@np.errstate(all="ignore")
def _changed_gain(controller: Model, dt: float) -> str | None:
    eq = controller.internal.equations
    step = sampled_step(eq, False)
    J = step.jacobians(values_of(controller))
    rows = [i for i, name in enumerate(eq.outputs) if name not in controller.internal.roles]
    if not rows or not eq.inputs or not all(np.isfinite(M).all() for M in J):
        return None
    designed = _gains(sampled_controller(step, J, None), 1j * _ANGLES / dt)[:, rows]
    sampled = _gains(sampled_controller(step, J, dt), np.expm1(1j * _ANGLES) / dt)[:, rows]
    beside = np.sqrt(designed.max(axis=1, keepdims=True) * designed.max(axis=2, keepdims=True))
    change = np.where(designed > _NEGLIGIBLE * beside, np.abs(np.log(sampled / designed)), 0.0)
    lasting = np.lib.stride_tricks.sliding_window_view(change, _IN_A_ROW, axis=0).min(axis=-1)
    if not lasting.max() > np.log(_NOTABLE):
        return None
    k, i, j = np.unravel_index(np.argmax(lasting), lasting.shape)
    k += _IN_A_ROW // 2
    return (
        f"sampling at dt = {dt:g} changes the controller's gain from {eq.inputs[j]!r} to "
        f"{eq.outputs[rows[i]]!r}: at the angular frequency {_ANGLES[k] / dt:.3g} it is "
        f"{sampled[k, i, j]:.3g}, not {designed[k, i, j]:.3g}. The usual cause is a state that is "
        "faster than the samples, such as a derivative filter. Slow that down, or shorten dt."
    )


def _gains(system: DeltaSystem, points: Array) -> Array:
    A, B, C, D = system
    return np.abs(C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B) + D)
