"""The observer of full order, and the placing of its poles."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.roles import ESTIMATE, FILTERED, Role
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, figures
from ..analysis.disturbances import Disturbance, with_constants
from ..analysis.linearize import System, as_linear
from ..control.builder import CACHED_TEMPLATES, Builder, Key, Names, add, symbols, with_gains
from ..control.dead_time import with_delay_poles
from ..control.design import (
    Design,
    DesignRecord,
    Gain,
    origin_of,
    slowest_first,
    stability_check,
    verified,
)
from ..control.place import assign_poles


@dataclass(frozen=True, eq=False)
class ObserverRecord(DesignRecord):
    """What a Kalman filter has beyond a plain observer. ``system`` is the plant without it."""

    disturbances: tuple[Disturbance, ...] = ()
    M: Array | None = None  # from the innovations to the estimates at the same sample


@dataclass(frozen=True, repr=False, eq=False)
class Observer(Design):
    """The estimator ``x̂' = A x̂ + B u + L (y - C x̂ - D u)``, from ``observer`` or ``kalman``.

    The variables are deviations from the operating point. If the design is sampled, ``x̂⁺`` stands
    in place of ``x̂'``. The ``controller`` is the observer as a Model in the plant's own units: it
    reads the outputs and the inputs, and gives ``<state>_hat`` for every state. Simulate it beside
    the plant, or close a loop through it with ``output_feedback``.

    Attributes
    ----------
    L : ndarray
        The gain, with a row for each state and disturbance, and a column for each output.
    poles : ndarray
        Those of the estimation error, the eigenvalues of ``A - L C``.
    checks : tuple of Check
        What the method verified, and the slowest pole.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> estimator = sl.kalman(point, Q={"S_f": 1e4}, R={"S": 1}).controller
    >>> list(estimator.inputs), list(estimator.outputs)
    (['S', 'D'], ['X_hat', 'S_hat', 'O_hat'])
    """

    L: Array
    poles: Array
    checks: tuple[Check, ...]
    internal: DesignRecord

    @property
    def gains(self) -> dict[str, Gain]:
        """L, with the states as its rows and the outputs as its columns."""
        record = observer_record(self)
        rows = (*record.system.states, *(each.name for each in record.disturbances))
        gains = {"L": self.L} if record.M is None else {"L": self.L, "M": record.M}
        return {name: Gain(gain, rows, record.system.outputs) for name, gain in gains.items()}

    @cached_property
    def controller(self) -> Model:
        """The observer as a Model, which gives ``<state>_hat`` for every state."""
        record = observer_record(self)
        system = with_constants(record.system, record.disturbances)
        A, B, L = system.A, system.B, self.L
        if system.dt:  # a sampled Model steps by x⁺ = x + dt x'
            A = (A - np.eye(len(A))) / system.dt
            B = B / system.dt
            L = L / system.dt
        values: dict[Key, Array] = {"A": A, "B": B, "C": system.C, "D": system.D, "L": L}
        descriptions: dict[Key, str] = dict.fromkeys(("A", "B", "C", "D"), "linearised plant")
        descriptions["L"] = "observer gain"
        if record.M is not None:
            values["M"], descriptions["M"] = record.M, "gain to the estimates at the same sample"
        template = _template(
            system.states,
            system.inputs,
            system.outputs,
            feedthrough=bool(system.D.any()),
            is_current=record.M is not None,
        )
        known = system.point.model.units if system.point else {}
        units: dict[Key, str | None] = {
            Role(kind, each.name): known.get(each.of)
            for each in record.disturbances
            for kind in (ESTIMATE, FILTERED)
        }
        return with_gains(template, system, self.internal.origin, values, descriptions, units)

    def __summary__(self) -> list[Block]:
        method = self.internal.origin.method
        poles = figures(slowest_first(self.internal.system, self.poles))
        return [f"Observer by {method}. Poles of the error, slowest first: {poles}"]


def observer_record(design: Observer) -> ObserverRecord:
    """Return the record of any linear observer as that of a Kalman filter."""
    record = design.internal
    return (
        record
        if isinstance(record, ObserverRecord)
        else ObserverRecord(record.system, record.origin)
    )


@lru_cache(maxsize=CACHED_TEMPLATES)
def _template(
    states: Names, inputs: Names, outputs: Names, feedthrough: bool, is_current: bool
) -> Model:
    """Return the equations of ``Observer``. Without ``feedthrough`` they have no D."""
    build = Builder(shared=(*outputs, *inputs))
    n, p = len(states), len(outputs)
    x = build.deviations(states, ESTIMATE)
    u = build.deviations(inputs)

    predicted = build.product("C", p, x)
    if feedthrough:
        predicted = add(predicted, build.product("D", p, u))
    errors = [y - expected for y, expected in zip(build.deviations(outputs), predicted)]
    innovations = build.each("innovation", outputs)

    rates = add(
        build.product("A", n, x), build.product("B", n, u), build.product("L", n, innovations)
    )
    estimates = build.each(ESTIMATE, states)
    given: dict[sp.Symbol, sp.Expr] = {estimate: estimate for estimate in estimates}
    if is_current:
        given |= zip(
            build.each(FILTERED, states), add(estimates, build.product("M", n, innovations))
        )
    return build.template(
        states=dict(zip(estimates, rates)),
        inputs=symbols((*outputs, *inputs)),
        outputs=given,
        definitions=dict(zip(innovations, errors)),
    )


def observer(system: System, poles: ArrayLike) -> Observer:
    """Return the observer of full order whose estimation error has these poles.

    The observer is ``x̂' = A x̂ + B u + L (y - C x̂ - D u)``, so the error obeys
    ``e' = (A - L C) e``. L comes from ``place`` on the dual system.

    Parameters
    ----------
    system : OperatingPoint, control.StateSpace or control.TransferFunction
        The plant, continuous or discrete. ``point.using(outputs=...)`` chooses what is measured.
    poles : array_like
        One stable pole for each state, with complex ones in conjugate pairs; in the z-plane for a
        discrete system. A mode that does not show in the outputs must be among them.

    Returns
    -------
    Observer
        With the gain ``L``, the ``poles`` achieved, and the observer as its ``controller``.

    Raises
    ------
    DesignError
        If a pole is unstable, a mode that does not show is not among them, or ``place`` would
        refuse them.

    References
    ----------
    D. G. Luenberger, "An introduction to observers", IEEE Transactions on Automatic Control 16,
    1971.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> mass = control.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)  # the position is measured
    >>> sl.observer(mass, [-4, -5]).L.round(6)
    array([[ 9.],
           [20.]])
    """
    plant = as_linear(system)
    placed = assign_poles(plant.dual, with_delay_poles(plant, poles), dual=True)
    checks = verified(
        placed.check, stability_check("slowest pole", plant, placed.poles), *plant.pade_checks
    )
    origin = origin_of("observer", plant, poles=placed.poles)
    return Observer(
        L=placed.K.T,
        poles=placed.poles,
        checks=checks,
        internal=DesignRecord(system=plant, origin=origin),
    )
