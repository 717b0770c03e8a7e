"""The zero-order hold."""

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError


@np.errstate(all="ignore")
def hold_integral(A: Array, dt: float) -> Array:
    """Return ``∫ exp(A s) ds`` over one sample, which takes a rate to the change of state."""
    from scipy.linalg import expm, matrix_balance

    n = len(A)
    A, (d, _) = matrix_balance(A, permute=False, separate=True)
    hold = expm(np.block([[A * dt, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]
    if not np.isfinite(hold).all():
        raise DesignError(f"the system grows beyond any number within one sample of {dt:g}.")
    return dt * d[:, None] * hold / d
