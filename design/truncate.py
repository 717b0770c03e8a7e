"""Balanced truncation of a nearly non-minimal system."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..symbolic.check import Check, check_table
from ..symbolic.display import Block, Result, Table, figure
from ..symbolic.errors import DesignError, ModelError
from ..symbolic.names import Array, positive
from .linear import Linear, System, as_linear
from .spectra import pole_doubts
from .staircase import unit_free

if TYPE_CHECKING:
    import control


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

    def _blocks(self) -> list[Block]:
        rows = [[i + 1, v, i < self.order] for i, v in enumerate(self.hankel_singular_values)]
        title = f"Order {self.order} of {len(rows)}, error at most {figure(self.error_bound, 3)}"
        return [Table(title, ["", "Hankel singular value", "kept"], rows), check_table(self.checks)]


def truncate(system: System, order: int | None = None, tolerance: float = 1e-4) -> Truncation:
    """Keep ``order`` states, or those with a Hankel value above ``tolerance`` times the largest.

    The values depend on the units of inputs and outputs, so make those comparable first.
    """
    from slycot import ab09md
    from slycot.exceptions import SlycotError

    full = as_linear(system).continuous("truncate")
    n, m, p = len(full.A), len(full.inputs), len(full.outputs)
    if not (n and m and p):
        raise DesignError("truncate needs a system with states, inputs and outputs.")
    if order is not None and order not in range(1, n + 1):
        raise ModelError(f"the order must be a whole number from 1 to {n}, not {order!r}.")
    d = unit_free(full.A, full.B, full.C).states
    poles, doubts = pole_doubts(full.A)
    edge = (
        -2 * np.abs(poles.real[np.abs(poles.real) <= doubts]).max(initial=0.0)
        - 1e-14 * np.abs(poles).max()
    )

    def reduce(size: int | None) -> tuple:
        matrices = full.A * d / d[:, None], full.B / d[:, None], full.C * d
        try:
            return ab09md("C", "B", "N", n, m, p, *matrices, alpha=edge, nr=size)
        except SlycotError as error:
            raise DesignError(f"the system could not be balanced: {error}") from None

    least, *_, stable, values = reduce(None)
    values = np.r_[np.full(n - stable, np.inf), values[:stable]]
    if order is None:
        largest = values[n - stable :].max(initial=0.0)
        order = int((values > positive(tolerance, "the tolerance") * largest).sum())
    if order < n - stable:
        raise DesignError(f"the system has {n - stable} unstable modes, and all must be kept.")
    order, A, B, C, _, _ = reduce(min(order, least))
    reduced = replace(full, A=A, B=B, C=C, states=tuple(f"z{i + 1}" for i in range(order)))

    bound = 2 * float(values[order:].sum())
    speeds = np.abs(poles[np.abs(poles) > doubts])
    speeds = speeds if len(speeds) else np.array([np.abs(full.A * d / d[:, None]).max() or 1.0])
    s = 1j * np.geomspace(speeds.min() / 10.1, speeds.max() * 10.3, 60)[:, None, None]
    exact, near = (k.C @ np.linalg.solve(s * np.eye(len(k.A)) - k.A, k.B) for k in (full, reduced))
    error = np.linalg.norm(exact - near, 2, axis=(1, 2)).max()
    check = Check.at_most("largest error found", error, bound + 1e-7 * np.abs(exact).max())
    if not check.passed:
        raise DesignError(f"the reduced system breaks its own error bound. {check}")
    return Truncation(order, values, bound, (check,), replace(reduced, point=None))
