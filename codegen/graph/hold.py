"""The integral of the zero-order hold, ``∫ exp(A s) ds`` over one sample.

All of symloop gets it from ``hold_integral``, and so does the matrix that exported code starts
with. But when a parameter changes on the target, the exported ``update_hold`` must work it out
again there, where SciPy is not to be had. So it sums Taylor's series over short steps:

- C and Structured Text print ``hold_series``, which takes a number of steps that is fixed at
  export, one column at a time. It needs no matrix beside the result and takes a bounded time, and
  it refuses dynamics that are too fast.
- ``py.j2`` sums one step and doubles it as often as needed, since it can multiply matrices.

Both take their figures from here, and ``test_the_three_holds_agree`` compares them with this one.
"""

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError

# For the exported series. With these, C can still follow dynamics that become eight times faster:
# a step is then two time constants long, and the last term is 2¹⁷ / 18! = 2e-11 of the first.
STEPS_PER_TIME_CONSTANT = 4
SERIES_TERMS = 18
LARGEST_LAST_TERM = 1e-9  # relative to the sum; beyond it, C takes the series not to have converged


@np.errstate(all="ignore")
def hold_integral(A: Array, dt: float) -> Array:
    """Return ``∫ exp(A s) ds`` over one sample, which takes a rate to the change of state.

    It is a block of the exponential of a larger matrix, so A may be singular. See Van Loan,
    Computing integrals involving the matrix exponential, IEEE Transactions on Automatic Control 23
    (1978).
    """
    from scipy.linalg import expm, matrix_balance

    n = len(A)
    # Balancing keeps the states' units from costing accuracy.
    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    augmented = np.block([[balanced * dt, np.eye(n)], [np.zeros((n, 2 * n))]])
    mean = expm(augmented)[:n, n:]  # of exp(A s) over the sample
    if not np.isfinite(mean).all():
        raise DesignError(f"the system grows beyond any number within one sample of {dt:g}.")
    return dt * scale[:, None] * mean / scale


def series_steps(A: Array, dt: float) -> int:
    """Return the number of steps into which the exported C divides a sample for its series."""
    # The spectral radius of |A| bounds that of A and, unlike a norm, does not depend on the units.
    fastest_rate = np.abs(np.linalg.eigvals(np.abs(A))).max()
    return max(int(np.ceil(STEPS_PER_TIME_CONSTANT * fastest_rate * dt)), 1)
