"""Noticing when sampling changes what a controller does, beyond delaying it."""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...codegen.graph.sampled_step import sampled_step
from ...symbolic.model import Model, at_sample_time, values_of
from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError, warn
from ..linalg.delta_system import FrequencyResponse
from .linear_loop import linear_controller

# In radians a sample. Up to 0.2, the delay of a hold changes a gain by a tenth at the most.
_ANGLES = np.geomspace(0.2 / 64, 0.2, 13)
_NOTABLE = 1.25  # as a factor on the gain
_IN_A_ROW = 3  # frequencies; beside a notch or a peak, a small shift changes one or two by more
_NEGLIGIBLE = 1e-6  # of the largest gains of the same input and output: a path of mere rounding

# The warning, or None, by controller and sample time, so that repeated runs work it out once.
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
    note = notes[dt]
    if note:
        warn(note)


@np.errstate(all="ignore")
def _changed_gain(controller: Model, dt: float) -> str | None:
    """Return the text of the warning, or None if sampling changes no gain notably."""
    eq = controller.internal.equations
    step = sampled_step(eq, False)
    # An output with a role, such as an estimate, is there to be watched and is not a command.
    rows = [i for i, name in enumerate(eq.outputs) if name not in controller.internal.roles]
    if not rows or not eq.inputs:
        return None

    def gains(sample_time: float | None) -> Array:
        """Return them by frequency, output and input."""
        values = values_of(at_sample_time(controller, sample_time))
        response = FrequencyResponse(linear_controller(step, values, sample_time))
        return np.abs(response(_ANGLES / dt))[:, rows]

    designed, sampled = gains(None), gains(dt)
    typical = np.sqrt(designed.max(axis=1, keepdims=True) * designed.max(axis=2, keepdims=True))
    change = np.where(designed > _NEGLIGIBLE * typical, np.abs(np.log(sampled / designed)), 0.0)
    lasting = sliding_window_view(change, _IN_A_ROW, axis=0).min(axis=-1)
    if not lasting.max() > np.log(_NOTABLE):  # written so that NaN gives no warning
        return None
    k, i, j = np.unravel_index(np.argmax(lasting), lasting.shape)
    k += _IN_A_ROW // 2  # the middle of the window
    return (
        f"sampling at dt = {dt:g} changes the controller's gain from {eq.inputs[j]!r} to "
        f"{eq.outputs[rows[i]]!r}: at the angular frequency {_ANGLES[k] / dt:.3g} it is "
        f"{sampled[k, i, j]:.3g}, not {designed[k, i, j]:.3g}. The usual cause is a state that is "
        "faster than the samples, such as a derivative filter. Slow that down, or shorten dt."
    )
