"""Balanced truncation of a nearly non-minimal system."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...symbolic.names import Array, Name, Values, names_of, numbers, pairs, positive, resolve
from ...symbolic.support.checks import Check, check_table
from ...symbolic.support.display import Block, Result, Table, figure
from ...symbolic.support.errors import DesignError, ModelError
from ..linalg.eigenvalues import balanced, poles_by_block
from ..linalg.overflow import refuses_overflow
from ..linalg.scaling import Scaling, scalings
from .disturbances import driven_by, sources_of
from .frequency_response import resolvent, speeds
from .linear import Linear
from .linearize import System, with_pade_stated
from .modes import first_to_pass

if TYPE_CHECKING:
    import control

_ROUNDING = 1e-14  # of the fastest pole; a pole this near the axis counts as unstable
_DOUBLE_POLE = 1e-6  # of the fastest pole; rounding splits one by the root of the precision
_OF_PEAK = 1e-7  # what rounding may add to the error bound, as a share of the largest gain
_RESONANCES = 20  # the most at which the error is checked
_GRID_POINTS = 60  # at which it is checked besides
# The grid passes the slowest and fastest poles by these factors. They are not round, so that no
# point falls on an undamped pole.
_BELOW_POLES = 10.1
_ABOVE_POLES = 10.3


@dataclass(frozen=True, repr=False, eq=False)
class Truncation(Result):
    """A reduced model with its error bound, as ``truncate`` returns it.

    Attributes
    ----------
    order : int
        The number of states kept.
    hankel_singular_values : ndarray
        One for each state of the full system, largest first. That of an unstable mode is given
        as infinity.
    error_bound : float
        Twice the sum of the values left out. At no frequency does the reduced response differ
        from the full one by more.
    checks : tuple of Check
        The largest error found on a grid of frequencies, against the bound.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> lags = control.ss([[-1, 0], [0, -100]], [[1], [1]], [[1, 1]], 0)
    >>> truncation = sl.truncate(lags, order=1)
    >>> truncation.hankel_singular_values.round(4).tolist(), round(truncation.error_bound, 4)
    ([0.5002, 0.0048], 0.0096)
    """

    order: int
    hankel_singular_values: Array
    error_bound: float
    checks: tuple[Check, ...]
    _reduced: Linear

    @cached_property
    def reduced(self) -> "control.StateSpace":
        """The reduced model, with the same inputs and outputs and new states z1, z2, …"""
        return self._reduced.state_space()

    def __blocks__(self) -> list[Block]:
        rows = [[i + 1, v, i < self.order] for i, v in enumerate(self.hankel_singular_values)]
        title = f"Order {self.order} of {len(rows)}, error at most {figure(self.error_bound, 3)}"
        return [Table(title, ["", "Hankel singular value", "kept"], rows), check_table(self.checks)]


@refuses_overflow
def truncate(
    system: System,
    order: int | None = None,
    tolerance: float = 1e-4,
    *,
    disturbances: Name | Iterable[Name] | None = None,
    sizes: Values | None = None,
) -> Truncation:
    """Return a model of fewer states, by balanced truncation, with a bound on its error.

    It keeps the states with the largest Hankel singular values: those that the inputs drive and
    the outputs show most. A mode that is not stable is always kept. The values depend on the
    units of inputs and outputs, so make those comparable by ``sizes``.

    Parameters
    ----------
    system : OperatingPoint, control.StateSpace or control.TransferFunction
        A continuous system.
    order : int, optional
        The number of states to keep. Fewer are kept if the others have no effect at all.
    tolerance : float, optional
        Without ``order``, the states are kept whose Hankel singular value is above this share of
        the largest finite one.
    disturbances : name or list of names, optional
        Parameters of the plant, such as an influent, that become the model's last inputs. A
        design on it can measure or estimate them, and does not move them.
    sizes : dict, optional
        ``{name: size}``: a typical change in an input or an output, by default one. The singular
        values and the error bound are in these units. The reduced model keeps the plant's.

    Returns
    -------
    Truncation
        The ``reduced`` model, the Hankel singular values and the error bound.

    Raises
    ------
    DesignError
        If the system is sampled or lacks states, inputs or outputs, if ``order`` is below the
        number of unstable modes, or if the result breaks its own error bound.
    ModelError
        If ``order`` is not a whole number from 1 to the number of states, or ``tolerance`` is not
        positive.

    References
    ----------
    B. C. Moore, "Principal component analysis in linear systems: controllability, observability,
    and model reduction", IEEE Transactions on Automatic Control 26(1), 1981. The computation is
    SLICOT's AB09MD, by the square-root method.

    Examples
    --------
    Of two lags side by side, the fast one adds a hundredth to the gain:

    >>> import control
    >>> import symloop as sl
    >>> lags = control.ss([[-1, 0], [0, -100]], [[1], [1]], [[1, 1]], 0)
    >>> reduced = sl.truncate(lags, tolerance=0.05).reduced
    >>> print(f"{reduced.nstates} state, gain {reduced.dcgain():.2f} of {lags.dcgain():.2f}")
    1 state, gain 1.00 of 1.01
    """
    full = with_pade_stated(system).continuous("truncate")
    further = [resolve(k, sources_of(full), "input or parameter") for k in names_of(disturbances)]
    further = [*dict.fromkeys(further)]
    moved = [name for name in full.inputs if name not in further]
    full = replace(driven_by(full, (*moved, *further)), disturbances=tuple(further))
    n = len(full.A)
    if not (n and full.inputs and full.outputs):
        raise DesignError("truncate needs a system with states, inputs and outputs.")
    if order is not None and not (isinstance(order, Real) and order in range(1, n + 1)):
        raise ModelError(f"the order must be a whole number from 1 to {n}, not {order!r}.")
    tolerance = positive(tolerance, "the tolerance")
    size = None if order is None else int(order)
    given = numbers(dict(pairs(sizes, "sizes")), (*full.inputs, *full.outputs), "input or output")
    of_inputs, of_outputs = (
        np.array([positive(given.get(name, 1), f"the size of {name!r}") for name in names])
        for names in (full.inputs, full.outputs)
    )
    full = _rescaled(full, of_inputs, of_outputs)
    return first_to_pass(
        lambda scaling: _truncation(
            full, scaling, size, tolerance, (1 / of_inputs, 1 / of_outputs)
        ),
        scalings(full.A, full.B, full.C),
    )


def _rescaled(system: Linear, inputs: Array, outputs: Array) -> Linear:
    """Return the system with its inputs and outputs in these units."""
    rows = outputs[:, None]
    return replace(system, B=system.B * inputs, C=system.C / rows, D=system.D * inputs / rows)


def _truncation(
    full: Linear,
    scaling: Scaling,
    order: int | None,
    tolerance: float,
    own_units: tuple[Array, Array],
) -> Truncation:
    """Return the truncation under one scaling, or refuse it if it fails its check."""
    # The inputs share one factor, and so do the outputs: their ratios are part of the question.
    input_scale = scaling.inputs.min()
    output_scale = scaling.outputs.max()
    rate = scaling.rate
    scaling = scaling._replace(
        inputs=np.full(len(full.inputs), input_scale),
        outputs=np.full(len(full.outputs), output_scale),
    )
    poles, error_bounds = poles_by_block(full.A)
    boundary = -_axis_width(poles, error_bounds) / rate

    minimal = _balance(full, scaling, boundary, order=None)
    unstable = len(full.A) - len(minimal.hankel_values)
    stable_values = minimal.hankel_values * output_scale / input_scale
    values = np.r_[np.full(unstable, np.inf), stable_values]
    if order is None:
        order = int(np.count_nonzero(values > tolerance * stable_values.max(initial=0.0)))
    if order < unstable:
        raise DesignError(f"the system has {unstable} unstable modes, and all must be kept.")
    kept = _balance(full, scaling, boundary, order=min(order, minimal.order))
    # B and C take equal parts of the scaling back, so that the model stays balanced.
    factor = np.sqrt(rate) * np.sqrt(output_scale) / np.sqrt(input_scale)
    reduced = full.with_states(kept.A * rate, kept.B * factor, kept.C * factor)

    bound = 2 * float(values[kept.order :].sum())
    damped = poles[np.abs(poles.real) > -boundary * rate]
    error, peak = _largest_error(full, reduced, damped)
    check = Check.at_most("largest error found", error, bound + _OF_PEAK * peak)
    if not check.passed:
        raise DesignError(f"the reduced system breaks its own error bound. {check}")
    return Truncation(
        order=kept.order,
        hankel_singular_values=values,
        error_bound=bound,
        checks=(check,),
        _reduced=_rescaled(reduced, *own_units),
    )


class _Balanced(NamedTuple):
    order: int
    A: Array
    B: Array
    C: Array
    hankel_values: Array  # of the full system's stable part


def _balance(full: Linear, scaling: Scaling, boundary: float, order: int | None) -> _Balanced:
    """Return the scaled system, balanced and cut to ``order`` or else to its minimal order.

    Poles that are not left of ``boundary`` count as unstable, and are kept as they are.
    """
    from slycot import ab09md
    from slycot.exceptions import SlycotError

    n, m, p = len(full.A), len(full.inputs), len(full.outputs)
    A, B, C = scaling.apply(full.A, full.B, full.C)
    try:
        with warnings.catch_warnings(action="ignore"):  # that it lowered the order
            # Continuous time, the square-root method with Balancing, No further scaling.
            found = ab09md("C", "B", "N", n, m, p, A, B, C, alpha=boundary, nr=order)
    except SlycotError as error:
        raise DesignError(f"the system could not be balanced: {error}") from None
    kept, A, B, C, stable, values = found
    return _Balanced(order=kept, A=A, B=B, C=C, hankel_values=values[:stable])


def _axis_width(poles: Array, error_bounds: Array) -> float:
    """Return how far to the left rounding may carry a pole that lies on the imaginary axis.

    It splits a repeated pole in any direction, and not in the same one in each routine.
    """
    fastest = np.abs(poles).max()
    maybe_at_zero = np.abs(poles) <= error_bounds
    maybe_on_axis = np.abs(poles.real) <= error_bounds
    moved_here = np.where(maybe_at_zero, np.abs(poles), np.abs(poles.real))
    may_move = np.maximum(moved_here, np.minimum(error_bounds, _DOUBLE_POLE * fastest))
    return 2 * may_move[maybe_on_axis].max(initial=0.0) + _ROUNDING * fastest


def _largest_error(full: Linear, reduced: Linear, damped: Array) -> tuple[float, float]:
    """Return the largest error and gain, on a grid and at the sharpest resonances of ``damped``."""
    slowest, fastest = speeds(full.A)[[0, -1]]
    grid = np.geomspace(slowest / _BELOW_POLES, fastest * _ABOVE_POLES, _GRID_POINTS)
    resonant = damped[damped.imag > np.abs(damped.real)]
    sharpest = resonant[np.argsort(np.abs(resonant.real))][:_RESONANCES]
    points = 1j * np.r_[grid, sharpest.imag]
    A, scales = balanced(full.A)
    B, C = full.B / scales[:, None], full.C * scales
    exact = np.array([C @ resolvent(A, B, s) for s in points])
    approximate = np.array([reduced.C @ resolvent(reduced.A, reduced.B, s) for s in points])
    return np.linalg.norm(exact - approximate, 2, axis=(1, 2)).max(), np.abs(exact).max()
