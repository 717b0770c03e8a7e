"""Balanced truncation of a nearly non-minimal system."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from ...symbolic.names import Array, positive
from ...symbolic.support.checks import Check, check_table
from ...symbolic.support.display import Block, Result, Table, figure
from ...symbolic.support.errors import DesignError, ModelError
from ..linalg.eigenvalues import balanced, poles_by_block
from ..linalg.overflow import refuses_overflow
from ..linalg.scaling import Scaling, scalings
from .frequency_response import resolvent, speeds
from .linearize import Linear, System, as_linear
from .modes import first_to_pass

if TYPE_CHECKING:
    import control

_ROUNDING = 1e-14  # of the fastest pole; a pole this near the axis counts as unstable
_DOUBLE_POLE = 1e-6  # of the fastest pole; rounding splits one by the root of the precision
_OF_PEAK = 1e-7  # what rounding may add to the error bound, as a share of the largest gain
_RESONANCES = 20  # the most at which the error is checked


@dataclass(frozen=True, repr=False, eq=False)
class Truncation(Result):
    """At no frequency does the reduced response differ by more than ``error_bound``.

    An unstable mode is always kept, and its Hankel singular value is given as infinity.
    """

    order: int
    hankel_singular_values: Array
    error_bound: float
    checks: tuple[Check, ...]
    _reduced: Linear

    @cached_property
    def reduced(self) -> "control.StateSpace":
        return self._reduced.state_space()

    def __blocks__(self) -> list[Block]:
        rows = [[i + 1, v, i < self.order] for i, v in enumerate(self.hankel_singular_values)]
        title = f"Order {self.order} of {len(rows)}, error at most {figure(self.error_bound, 3)}"
        return [Table(title, ["", "Hankel singular value", "kept"], rows), check_table(self.checks)]


@refuses_overflow
def truncate(system: System, order: int | None = None, tolerance: float = 1e-4) -> Truncation:
    """Keep ``order`` states, or those with a Hankel value above ``tolerance`` times the largest.

    The values depend on the units of inputs and outputs, so make those comparable first.
    """
    full = as_linear(system).continuous("truncate")
    n, m, p = len(full.A), len(full.inputs), len(full.outputs)
    if not (n and m and p):
        raise DesignError("truncate needs a system with states, inputs and outputs.")
    if order is not None and not (isinstance(order, Real) and order in range(1, n + 1)):
        raise ModelError(f"the order must be a whole number from 1 to {n}, not {order!r}.")
    tolerance = positive(tolerance, "the tolerance")
    size = None if order is None else int(order)
    return first_to_pass(
        lambda scaling: _truncation(full, scaling, size, tolerance),
        scalings(full.A, full.B, full.C),
    )


def _truncation(full: Linear, scaling: Scaling, order: int | None, tolerance: float) -> Truncation:
    """Return the truncation under one scaling, or refuse it if it fails its check."""
    from slycot import ab09md
    from slycot.exceptions import SlycotError

    n, m, p = len(full.A), len(full.inputs), len(full.outputs)
    # Inputs, and outputs, share one factor: their ratios are part of the question.
    inputs, outputs, rate = scaling.inputs.min(), scaling.outputs.max(), scaling.rate
    scaling = scaling._replace(inputs=np.full(m, inputs), outputs=np.full(p, outputs))
    poles, doubts = poles_by_block(full.A)
    edge = -_axis_width(poles, doubts) / rate

    def reduce(size: int | None) -> tuple:
        matrices = scaling.apply(full.A, full.B, full.C)
        try:
            with warnings.catch_warnings(action="ignore"):  # that it lowered the order
                return ab09md("C", "B", "N", n, m, p, *matrices, alpha=edge, nr=size)
        except SlycotError as error:
            raise DesignError(f"the system could not be balanced: {error}") from None

    least, *_, stable, values = reduce(None)
    values = np.r_[np.full(n - stable, np.inf), values[:stable] * outputs / inputs]
    if order is None:
        largest = values[n - stable :].max(initial=0.0)
        order = int((values > tolerance * largest).sum())
    if order < n - stable:
        raise DesignError(f"the system has {n - stable} unstable modes, and all must be kept.")
    order, A, B, C, _, _ = reduce(min(order, least))
    both = np.sqrt(rate) * np.sqrt(outputs) / np.sqrt(inputs)  # so that it stays balanced
    reduced = full.with_states(A * rate, B * both, C * both)

    bound = 2 * float(values[order:].sum())
    error, peak = _largest_error(full, reduced, poles[np.abs(poles.real) > -edge * rate])
    check = Check.at_most("largest error found", error, bound + _OF_PEAK * peak)
    if not check.passed:
        raise DesignError(f"the reduced system breaks its own error bound. {check}")
    return Truncation(order, values, bound, (check,), reduced)


def _axis_width(poles: Array, doubts: Array) -> float:
    """Return how far to the left rounding may carry a pole that lies on the imaginary axis.

    It splits a repeated pole in any direction, and not in the same one in each routine.
    """
    fastest = np.abs(poles).max()
    seen = np.where(np.abs(poles) <= doubts, np.abs(poles), np.abs(poles.real))
    moved = np.maximum(seen, np.minimum(doubts, _DOUBLE_POLE * fastest))
    return 2 * moved[np.abs(poles.real) <= doubts].max(initial=0.0) + _ROUNDING * fastest


def _largest_error(full: Linear, reduced: Linear, damped: Array) -> tuple[float, float]:
    """Return the largest error and gain, on a grid and at the sharpest resonances of ``damped``."""
    slowest, fastest = speeds(full.A)[[0, -1]]
    ringing = damped[damped.imag > np.abs(damped.real)]
    sharpest = ringing[np.argsort(np.abs(ringing.real))][:_RESONANCES]
    points = 1j * np.r_[np.geomspace(slowest / 10.1, fastest * 10.3, 60), sharpest.imag]
    A, d = balanced(full.A)
    exact = np.array([full.C * d @ resolvent(A, full.B / d[:, None], s) for s in points])
    near = np.array([reduced.C @ resolvent(reduced.A, reduced.B, s) for s in points])
    return np.linalg.norm(exact - near, 2, axis=(1, 2)).max(), np.abs(exact).max()
