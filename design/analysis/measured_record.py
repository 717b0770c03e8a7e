"""The first-order model with dead time that fits a measured record of input and output."""

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.support.errors import DataError, ModelError, warn
from ..linalg.overflow import refuses_overflow
from .first_order import POOR_FIT, FirstOrder, fit_to_step
from .input_sequence import fit_to_sequence
from .linearize import matrix

_FEWEST_SAMPLES = 6  # four unknowns are fitted, and some samples must be left over
_FEWEST_AFTER_STEP = 4  # three of the unknowns show only there
_INPUT_NOISE = 0.1  # of the step; an input that scatters more about its two levels is no step


@refuses_overflow
def fit_first_order(times: ArrayLike, inputs: ArrayLike, outputs: ArrayLike) -> FirstOrder:
    """Return the first-order model with dead time that best fits a record of input and output.

    The input may be any sequence: a step, pulses, or normal operation. The fit is by least squares,
    and includes the output's level. For a single step, the plant must be at rest before it. A
    warning says if the misfit is above 10 %, or the record hardly shows the time constant.

    Parameters
    ----------
    times : array_like
        Six or more times, which need not be evenly spaced. A step may have two rows at one time.
    inputs : array_like
        The input at those times. It keeps each value until the next time.
    outputs : array_like
        The output at those times.

    Returns
    -------
    FirstOrder
        The gain, time constant and dead time, and the misfit.

    Raises
    ------
    DataError
        If there are too few samples, the times fall, or the input does not move in good time.
    DesignError
        If the output does not respond.
    ModelError
        If the three differ in length, or hold anything but finite numbers.

    See Also
    --------
    fit_process_model : Takes a log's signals, and gives a plant with their names and levels.

    Examples
    --------
    >>> import numpy as np
    >>> import symloop as sl
    >>> t = np.arange(60.0)
    >>> u = np.where(t < 10, 1.0, 1.5)
    >>> y = 21 - np.exp(-np.maximum(t - 12.5, 0) / 8)
    >>> model = sl.fit_first_order(t, u, y)
    >>> round(model.gain, 2), round(model.time_constant, 2), round(model.dead_time, 2)
    (2.0, 8.0, 2.5)
    """
    if any(hasattr(each, "times") for each in (times, inputs, outputs)):
        raise ModelError("fit_first_order takes plain arrays. For signals, use fit_process_model.")
    t = matrix(times, "the times").ravel()
    u = matrix(inputs, "the inputs").ravel()
    y = matrix(outputs, "the outputs").ravel()
    if not len(t) == len(u) == len(y):
        raise ModelError(
            f"there are {len(t)} times, {len(u)} inputs and {len(y)} outputs. Give one of each for "
            "every sample."
        )
    if len(np.unique(t)) < _FEWEST_SAMPLES or (np.diff(t) < 0).any():
        raise DataError("a record needs six or more samples, at rising times.")
    moves = np.flatnonzero(np.diff(u)) + 1
    if not len(moves) or len(t) - moves[0] < _FEWEST_AFTER_STEP:
        raise DataError("the input must move, with four or more samples after that.")
    k = int(np.argmax(np.abs(np.diff(u)))) + 1  # the first sample after the largest jump
    before, after = np.median(u[:k]), np.median(u[k:])
    noise = np.r_[u[:k] - before, u[k:] - after]
    is_white = np.diff(noise).std() >= noise.std()  # a second, small step is no noise
    is_one_step = is_white and noise.std() < _INPUT_NOISE * abs(after - before)
    if is_one_step and len(t) - k >= _FEWEST_AFTER_STEP:
        return fit_to_step(t, y, step_time=t[k], step=after - before, from_zero=False)
    found = fit_to_sequence(t, u, y)
    model = FirstOrder(found.gain, found.time_constant, found.dead_time, found.misfit)
    if model.misfit > POOR_FIT:
        warn(
            f"a first-order model describes this record poorly: misfit {100 * model.misfit:.2g} %."
        )
    elif not found.is_determined:
        warn(
            "the record hardly shows the time constant. Use an input with both long and short "
            "moves."
        )
    return model
