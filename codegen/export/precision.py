"""Numbers in the precision of the exported code."""

import numpy as np

from ...symbolic.support.errors import ExportError
from .description import Description

_LARGEST_SINGLE = float(np.finfo(np.float32).max)
_SMALLEST_SINGLE = float(np.finfo(np.float32).tiny)  # with all its digits


def digits(value: float, single: bool) -> str:
    """Return the shortest text that gives a finite number in this precision."""
    if not single:
        return repr(float(value))
    if abs(value) > _LARGEST_SINGLE:
        raise ExportError(f"{value:g} is too large for single precision. Rescale, or use double.")
    return "0.0" if abs(value) < _SMALLEST_SINGLE else str(np.float32(value))


def require_fit(d: Description, single: bool) -> None:
    """Refuse a parameter that this precision would turn into zero."""
    for f in d.parameters:
        if single and np.ndim(f.value) == 0 and 0 < abs(f.value) < _SMALLEST_SINGLE:
            raise ExportError(f"{f.name} = {f.value:g} is too small for single precision.")
