"""The relative gain array, and the pairing of inputs with outputs that it suggests."""

from dataclasses import dataclass

import numpy as np

from ...symbolic.names import Array, number
from ...symbolic.support.display import Block, Result, Table, figures
from ...symbolic.support.errors import DesignError, warn
from ..linalg.delta_system import DeltaSystem, FrequencyResponse, continuous_poles
from ..linalg.overflow import refuses_overflow
from ..linalg.system_poles import poles_of
from ..steady_state.operating_point import OperatingPoint
from .frequency_response import port_weights, speeds
from .linearize import System, as_linear
from .zeros import delta_system_of, zeros

# The steady state is taken at this share of the slowest speed, so that an integrator has a gain.
_STEADY = 1e-7
_SETTLED = 1e-4  # an array that changes by more from ten times that frequency has no limit
_SINGULAR = 1e-9  # of the largest singular value, with inputs and outputs scaled alike
_NO_GAIN = 1e-9  # a smaller relative gain is zero but for rounding
_ILL_CONDITIONED = 10  # Skogestad and Postlethwaite's bound for "large" relative gains


@dataclass(frozen=True, repr=False, eq=False)
class RelativeGains(Result):
    """The result of ``rga``.

    Attributes
    ----------
    array : ndarray
        A row for each output and a column for each input. It is complex at a frequency above zero.
    inputs, outputs : tuple of str
        The names of its columns and its rows.
    frequency : float
        The angular frequency.
    pairing : dict
        The suggested input for each output. It is empty if every pairing has a relative gain of
        zero or less.
    zeros : ndarray or None
        The transmission zeros, or None if dead times shape them.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> plant = control.ss([], [], [], [[1, 2], [3, 1]], inputs=["u", "v"], outputs=["a", "b"])
    >>> sl.rga(plant).pairing
    {'a': 'v', 'b': 'u'}
    """

    array: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    frequency: float
    pairing: dict[str, str]
    zeros: Array | None

    def __blocks__(self) -> list[Block]:
        where = f"the frequency {self.frequency:g}" if self.frequency else "steady state"
        blocks: list[Block] = [
            Table.matrix(f"Relative gains at {where}", self.array, self.outputs, self.inputs)
        ]
        pairs = ", ".join(f"{output} by {input}" for output, input in self.pairing.items())
        blocks.append(f"Suggested pairing: {pairs or 'none has only positive relative gains'}.")
        if np.abs(self.array).max() > _ILL_CONDITIONED:
            blocks.append("Relative gains so large make single loops fight each other.")
        if self.zeros is None:
            blocks.append("The dead times shape the transmission zeros, so they are not listed.")
        else:
            blocks.append(
                f"Transmission zeros: {figures(self.zeros) if len(self.zeros) else 'none'}"
            )
        return blocks


@refuses_overflow
def rga(system: System, frequency: float = 0.0) -> RelativeGains:
    """Return the relative gain array, the pairing that it suggests, and the transmission zeros.

    An entry is the gain from an input to an output with the other loops open, over that gain with
    them closed tightly. The pairing has its entries as near 1 as can be. It avoids any of zero or
    less, with which a loop, or the rest, is unstable as soon as another is opened.

    Parameters
    ----------
    system : OperatingPoint, StateSpace or TransferFunction
        Choose a point's inputs and outputs by ``point.using``. If they differ in number, the
        pseudo-inverse is used, and the array depends on the units of the more numerous.
    frequency : float
        An angular frequency, such as the loops' crossover. Dead times are exact.

    Returns
    -------
    RelativeGains
        With the ``array``, the ``pairing`` and the ``zeros``.

    Raises
    ------
    DesignError
        If the gain matrix is singular, so that the outputs cannot be held independently.

    References
    ----------
    E. H. Bristol, "On a new measure of interaction for multivariable process control", IEEE
    Transactions on Automatic Control 11, 1966.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> column = control.ss([], [], [], [[12.8, -18.9], [6.6, -19.4]])
    >>> sl.rga(column).array.round(3).tolist()
    [[2.009, -1.009], [-1.009, 2.009]]
    """
    frequency = number(frequency, "the frequency")
    exact = delta_system_of(system)
    named = system if isinstance(system, OperatingPoint) else as_linear(system)
    if frequency < 0 or not (named.inputs and named.outputs):
        raise DesignError("rga needs inputs, outputs, and a frequency of zero or more.")

    if frequency:
        (gains,) = FrequencyResponse(exact)(np.array([frequency]))
        array = _relative(gains)
    else:
        gains, array = _at_steady_state(exact)
    rows, columns = _pairing(array)
    if not len(rows):
        warn("no pairing has only positive relative gains, so none is suggested. Consider lqr.")
    if not frequency and len(rows) > 2 and _fails_niederlinski(exact, gains[np.ix_(rows, columns)]):
        warn("with this pairing, loops with integral action are unstable, by Niederlinski's test.")

    try:
        found = zeros(system)
    except DesignError:
        found = None
    pairing = {named.outputs[i]: named.inputs[j] for i, j in zip(rows, columns)}
    return RelativeGains(array, named.inputs, named.outputs, frequency, pairing, found)


def _relative(gains: Array) -> Array:
    if not np.isfinite(gains).all():
        raise DesignError("the plant has a pole right at this frequency. Give another.")
    inputs, outputs = port_weights(np.abs(gains))
    # Only a scaling of the less numerous side leaves the array as it is.
    p, m = gains.shape
    scaled = (outputs[:, None] if p <= m else 1.0) * gains * (inputs if m <= p else 1.0)
    singular = np.linalg.svd(outputs[:, None] * gains * inputs, compute_uv=False)
    if singular[-1] <= _SINGULAR * singular[0]:
        raise DesignError(
            "the gain matrix is singular, so these inputs cannot hold these outputs independently."
        )
    return scaled * np.linalg.pinv(scaled, rcond=0).T


def _at_steady_state(exact: DeltaSystem) -> tuple[Array, Array]:
    """Return the gains at a very low frequency, and the array's limit there."""
    slowest = min([speeds(exact.A)[0] if len(exact.A) else 1.0, *(1 / k for k in exact.lengths)])
    gains, higher = FrequencyResponse(exact)(_STEADY * slowest * np.array([1.0, 10.0]))
    array = _relative(gains)
    if np.abs(array - _relative(higher)).max() > _SETTLED * np.abs(array).max():
        raise DesignError(
            "the gain matrix is singular at steady state, so these inputs cannot hold these "
            "outputs independently there. Give a frequency."
        )
    return gains, np.where(np.abs(array.real) > _NO_GAIN, array.real, 0.0)


def _pairing(array: Array) -> tuple[Array, Array]:
    """Return the rows and the columns of the pairs whose relative gains lie nearest one."""
    from scipy.optimize import linear_sum_assignment

    is_positive = array.real > 0
    distance = np.abs(np.log(np.where(is_positive, array, 1.0)))  # so that 1/2 is as far as 2
    try:
        return linear_sum_assignment(np.where(is_positive, distance, np.inf))
    except ValueError:  # every pairing has an infinite distance
        return np.empty(0, dtype=int), np.empty(0, dtype=int)


def _fails_niederlinski(exact: DeltaSystem, paired: Array) -> bool:
    """Whether a stable plant's determinant and the product of its paired gains differ in sign."""
    is_stable = (continuous_poles(poles_of(exact), exact.dt).real < 0).all()
    return bool(is_stable and np.linalg.det(paired / paired.diagonal()).real < 0)
