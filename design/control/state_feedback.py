"""State feedback as a controller: saturated, with optional integral action and anti-windup."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
import sympy as sp

from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.roles import DEMAND, ESTIMATE, INTEGRAL, OPERATING_VALUE, SETPOINT, Role
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, figures
from ..analysis.linear import Linear
from .builder import (
    CACHED_TEMPLATES,
    Builder,
    Key,
    Limits,
    Names,
    add,
    limits_of,
    symbols,
    with_gains,
)
from .dead_time import dead_time_checks
from .design import Design, DesignRecord, Gain, slowest_first

_ANTI_WINDUP = "unwind"  # the name of that gain in the controller, and so in exported code


@dataclass(frozen=True, eq=False)
class FeedbackRecord(DesignRecord):
    """What a state feedback was made on, with its integral action."""

    integrals: Names = ()  # the variables whose errors are integrated
    anti_windup: Array | None = None  # from each input's excess over its limit to those integrals
    tracked: Names = ()  # the variables whose set points are fed forward
    N: Array | None = None  # from those set points to the inputs


@dataclass(frozen=True, repr=False, eq=False)
class StateFeedback(Design):
    """The law ``u = -K x``, in deviations from the operating point, as ``place`` gives it.

    In the plant's own units the controller computes ``u = sat(u_op - K (x - x_op))``, where sat
    keeps each input within its bounds. With integral action, x ends with the integral of each
    regulated variable less its set point.

    Attributes
    ----------
    K : ndarray
        The gain, with a row for each input and a column for each state and integral.
    poles : ndarray
        The eigenvalues of ``A - B K``; in the z-plane if the design is sampled.
    checks : tuple of Check
        What the method verified.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> mass = control.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0, states=["x", "v"], inputs="f")
    >>> design = sl.place(mass, [-1, -2])
    >>> design.K.round(6)
    array([[2., 3.]])
    >>> list(design.controller.inputs), list(design.controller.outputs)
    (['x', 'v'], ['f', 'f_demand'])
    """

    K: Array
    poles: Array
    checks: tuple[Check, ...]
    internal: FeedbackRecord

    @property
    def gains(self) -> dict[str, Gain]:
        """K, with the inputs as its rows and the states and integrals as its columns."""
        system = self.internal.system
        columns = (*system.states, *integral_names(self.internal.integrals))
        return {"K": Gain(self.K, rows=system.inputs, columns=columns)}

    @cached_property
    def controller(self) -> Model:
        """The law in the plant's own units, reading every state."""
        return control_law(self, None)

    def __summary__(self) -> list[Block]:
        method = self.internal.origin.method
        law = "u = F x" if "F" in self.gains else "u = -K x"
        poles = figures(slowest_first(self.internal.system, self.poles))
        return [f"State feedback by {method}: {law}. Poles, slowest first: {poles}"]


Feedback = TypeVar("Feedback", bound=StateFeedback)


def checked_on_dead_time(feedback: Feedback, degree: float = 0.0) -> Feedback:
    """Return the feedback, with further checks if its plant has a dead time."""
    more = dead_time_checks(
        feedback.internal.system, lambda: feedback.controller, feedback.poles, degree
    )
    return replace(feedback, checks=(*feedback.checks, *more)) if more else feedback


def integral_names(regulated: Names) -> Names:
    """Return the labels of the states that integral action adds."""
    return tuple(Role(INTEGRAL, name).usual_name for name in regulated)


class Estimates(NamedTuple):
    """What an observer gives to a feedback."""

    kind: str  # their role
    names: Names

    def lacking(self, system: Linear) -> Names:
        """Return the states of dead times that the feedback must work out for itself."""
        is_shared = not system.has_shift_registers and set(system.delay_states) <= set(self.names)
        return () if is_shared else system.delay_states


def modelled_kind(estimate_kind: str | None) -> str:
    """Return the role of those states. An observer may have its own under the usual one."""
    return "modelled" if estimate_kind else ESTIMATE


def dead_time_model(system: Linear) -> dict[Key, Array]:
    """Return the rows of the dead times' states. A controller runs them, as none is measured."""
    n, A, B = len(system.plant_states), system.A, system.B
    if system.dt:  # a sampled Model steps by x⁺ = x + dt x'
        A, B = (A - np.eye(len(A))) / system.dt, B / system.dt
    return {"A": A[n:], "B": B[n:]}


def control_law(feedback: StateFeedback, estimates: Estimates | None) -> Model:
    """Return the controller that reads the states, or else an observer's estimates."""
    record = feedback.internal
    system = record.system
    # The gain is K, or F = -K for an invariant feedback, whose literature writes u = F x.
    gain_name, gain = next(iter(feedback.gains.items()))
    template = _template(
        states=system.states,
        modelled=estimates.lacking(system) if estimates else system.delay_states,
        inputs=system.inputs,
        limits=tuple(limits_of(system, name) for name in system.inputs),
        regulated=record.integrals,
        tracked=record.tracked,
        estimate_kind=estimates.kind if estimates else None,
        gain_name=gain_name,
    )

    values: dict[Key, Array] = {gain_name: gain.values}
    if record.anti_windup is not None:
        values[_ANTI_WINDUP] = record.anti_windup
    descriptions: dict[Key, str] = {gain_name: "feedback gain", _ANTI_WINDUP: "anti-windup gain"}
    if record.N is not None:
        values["N"], descriptions["N"] = record.N, "feedforward gain from the set points"
    if system.delay_states:
        values |= dead_time_model(system)
        descriptions |= dict.fromkeys(("A", "B"), "model of the dead time")
    for name in record.integrals:
        descriptions[Role(INTEGRAL, name)] = f"integral of the error in {name}"
    speed = np.abs(feedback.poles).max(initial=0.0)
    return with_gains(template, system, record.origin, values, descriptions, speed=speed)


@lru_cache(maxsize=CACHED_TEMPLATES)
def _template(
    states: Names,
    modelled: Names,
    inputs: Names,
    limits: tuple[Limits, ...],
    regulated: Names,
    tracked: Names,
    estimate_kind: str | None,
    gain_name: str,
) -> Model:
    """Return these equations, where z holds the integrals and y the regulated variables.

    demand = u_op - K [x - x_op; z] + N (setpoint - y_op)
    u = sat(demand)
    z' = y - setpoint + unwind (u - demand)
    """
    given = states[: len(states) - len(modelled)]
    build = Builder(shared=(*inputs, *regulated, *(() if estimate_kind else given)))
    integrals = build.each(INTEGRAL, regulated)
    setpoints = build.each(SETPOINT, regulated)

    internal = build.each(modelled_kind(estimate_kind), modelled)
    deviations = [*build.deviations(given, estimate_kind), *internal]
    feedback = build.product(gain_name, len(inputs), [*deviations, *integrals])
    outputs: dict[sp.Symbol, sp.Expr] = {}
    moves = [build.own(SETPOINT, name) - build.own(OPERATING_VALUE, name) for name in tracked]
    forward = build.product("N", len(inputs), moves)
    for name, term, ahead, limit in zip(inputs, feedback, forward, limits):
        nominal = build.own(OPERATING_VALUE, name) + ahead
        demand = nominal + term if gain_name == "F" else nominal - term
        outputs |= build.saturated(name, demand, limit)

    # Anti-windup by back-calculation: what saturation cuts off draws the integrals back.
    cut_off = [sp.Symbol(name) - build.own(DEMAND, name) for name in inputs]
    unwinding = build.product(_ANTI_WINDUP, len(regulated), cut_off)
    measurements = symbols(regulated)
    rates = {
        integral: y - setpoint + correction
        for integral, y, setpoint, correction in zip(integrals, measurements, setpoints, unwinding)
    }

    from_states = build.product("A", len(modelled), deviations)
    from_inputs = build.product("B", len(modelled), build.deviations(inputs))
    rates |= dict(zip(internal, add(from_states, from_inputs)))
    fed_back = build.each(estimate_kind, given) if estimate_kind else symbols(given)
    reads = [*fed_back, *measurements, *setpoints, *build.each(SETPOINT, tracked)]
    return build.template(states=rates, inputs=reads, outputs=outputs)
