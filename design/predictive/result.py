"""The result of ``mpc``, and the numbers of its controller."""

from dataclasses import dataclass, replace
from functools import cached_property

from ...symbolic.model import Model
from ...symbolic.names import Array, listing
from ...symbolic.roles import SOFT_LIMITS, SOLVER_ITERATIONS, SOLVER_STATUS, Role
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, count, figures
from ..analysis.linear import Linear
from ..control.builder import Key, Names, with_gains
from ..control.design import (
    Design,
    DesignRecord,
    Gain,
    slowest_first,
)
from ..control.state_feedback import Estimates, dead_time_model
from .law import MATRICES, MpcShape, mpc_template
from .settings import MpcSettings


@dataclass(frozen=True, eq=False)
class MpcRecord(DesignRecord):
    """What an MPC's controller is made from."""

    settings: MpcSettings
    driven: Linear  # with the disturbances as further inputs
    shape: MpcShape
    matrices: dict[Key, Array]


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveControl(Design):
    """The result of ``mpc``. While no limit acts, its law is ``u = -K x + N w``.

    The variables are deviations from the operating point. w holds the measured disturbances, any
    that an observer estimates, and the set points.

    Attributes
    ----------
    K, P : ndarray
        The gain and the cost matrix of the LQR. P is the plan's terminal cost.
    N : ndarray
        The feedforward gain, with a row for each input and a column for each of w.
    poles : ndarray
        Those of the loop while no limit acts, in the z-plane.
    held : tuple of str
        The variables that the target keeps free of offset.
    max_iterations : int
        The most that the solver takes in a sample.
    checks : tuple of Check
        Those of the LQR, of the plan's cost, and of the offset at rest.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> lag = control.ss(-1, 1, 1, 0, states="x", inputs="u")
    >>> design = sl.mpc(lag, Q=1, R=1, dt=0.1, horizon=10, limits={"u": (-1, 1)})
    >>> design.K.round(3), list(design.controller.outputs)
    (array([[0.385]]), ['u', 'u_demand', 'mpc_status', 'mpc_iterations'])
    """

    K: Array
    P: Array
    N: Array
    poles: Array
    held: Names
    max_iterations: int
    checks: tuple[Check, ...]
    internal: MpcRecord

    @property
    def gains(self) -> dict[str, Gain]:
        """K, and N if there are disturbances or set points."""
        shape = self.internal.shape
        gains = {"K": Gain(self.K, shape.inputs, shape.states)}
        if self.N.size:
            columns = (*shape.measured, *shape.estimated, *shape.tracked)
            gains["N"] = Gain(self.N, shape.inputs, columns)
        return gains

    @cached_property
    def controller(self) -> Model:
        """The law in the plant's own units, reading every state."""
        return predictive_law(self.internal, None)

    def __summary__(self) -> list[Block]:
        shape = self.internal.shape
        poles = figures(slowest_first(self.internal.system, self.poles))
        blocks: list[Block] = [
            f"MPC over {count(sum(shape.blocks), 'sample')} in "
            f"{count(len(shape.blocks), 'block')}: {count(shape.width, 'unknown')}, "
            f"and at most {self.max_iterations} iterations.",
            f"While no limit acts, u = -K x{' + N w' * bool(self.N.size)}. "
            f"Poles, slowest first: {poles}",
        ]
        if shape.limited:
            blocks.append(f"Soft limits on {listing(shape.limited)}.")
        if self.N.size:
            blocks.append(f"Held without offset: {listing(self.held)}.")
        return blocks


def predictive_law(record: MpcRecord, estimates: Estimates | None) -> Model:
    """Return the controller that reads the states, or else an observer's estimates."""
    shape, driven = record.shape, record.driven
    if estimates:
        modelled = estimates.lacking(driven)
        shape = replace(shape, modelled=modelled, estimate_kind=estimates.kind)
    values: dict[Key, float | Array] = {**record.matrices, **dead_time_model(driven)}
    descriptions: dict[Key, str] = {
        **MATRICES,
        SOLVER_STATUS: "0 for the best plan, 1 at the cap on iterations, 2 if rounding stopped it",
        SOLVER_ITERATIONS: "iterations of the solver; 0 while no limit acts",
    }
    units: dict[Key, str | None] = {}
    for name, pair in record.settings.soft.items():
        for kind, limit, side in zip(SOFT_LIMITS, pair, ("lower", "upper")):
            role = Role(kind, name)
            values[role], descriptions[role] = limit, f"soft {side} limit of {name}"
            units[role] = driven.point.model.units.get(name) if driven.point else None
    assert driven.dt
    template = mpc_template(shape, driven.dt)
    return with_gains(template, driven, record.origin, values, descriptions, units)
