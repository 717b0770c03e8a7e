"""State feedback as a controller: saturated, with optional integral action and anti-windup."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.roles import DEMAND, ESTIMATE, INTEGRAL, OPERATING_VALUE, SETPOINT, Role
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, figures
from .builder import Builder, Key, Limited, limited, with_gains
from .design import Basis, Design, Gain


@dataclass(frozen=True, eq=False)
class FeedbackBasis(Basis):
    integrals: tuple[str, ...] = ()  # the variables whose errors are integrated
    anti_windup: Array | None = None  # from each input's excess over its limit to those integrals


@dataclass(frozen=True, repr=False, eq=False)
class StateFeedback(Design):
    """``u = -K x`` in deviations from the operating point, and the closed loop's ``poles``.

    With integral action, x ends with the integral of each regulated variable less its set point.
    """

    K: Array
    poles: Array
    checks: tuple[Check, ...]
    internal: FeedbackBasis

    @property
    def gains(self) -> dict[str, Gain]:
        columns = (
            *self.internal.system.states,
            *(f"{name}_integral" for name in self.internal.integrals),
        )
        return {"K": Gain(self.K, self.internal.system.inputs, columns)}

    @cached_property
    def controller(self) -> Model:
        """The law in the plant's own units, reading every state."""
        return control_law(self, estimated=False)

    def __summary__(self) -> list[Block]:
        law = "u = F x" if "F" in self.gains else "u = -K x"
        poles = figures(
            self.poles[np.argsort(-self.internal.system.growth(self.poles), kind="stable")]
        )
        return [
            f"State feedback by {self.internal.origin.method}: {law}. Poles, slowest first: {poles}"
        ]


def control_law(feedback: StateFeedback, estimated: bool) -> Model:
    """Return the controller that reads the states or, if ``estimated``, their estimates."""
    s, (name, gain) = feedback.internal.system, next(iter(feedback.gains.items()))
    shape = (s.states, s.inputs, limited(s, s.inputs), feedback.internal.integrals, estimated, name)
    values = {name: gain.values} | (
        {"unwind": feedback.internal.anti_windup} if feedback.internal.integrals else {}
    )
    texts: dict[Key, str] = {name: "feedback gain", "unwind": "anti-windup gain"}
    texts |= {
        Role(INTEGRAL, k): f"integral of the error in {k}" for k in feedback.internal.integrals
    }
    return with_gains(_template(*shape), s, feedback.internal.origin, values, texts)


@lru_cache(maxsize=64)
def _template(
    states: tuple[str, ...],
    inputs: tuple[str, ...],
    limits: tuple[Limited, ...],
    integrals: tuple[str, ...],
    estimated: bool,
    gain: str,
) -> Model:
    build = Builder((*inputs, *integrals, *(() if estimated else states)))
    sums, setpoints = build.each(INTEGRAL, integrals), build.each(SETPOINT, integrals)
    action = build.product(gain, len(inputs), [*build.deviations(states, estimated), *sums])
    outputs: dict[sp.Symbol, sp.Expr] = {}
    for name, term, limit in zip(inputs, action, limits):
        op = build.own(OPERATING_VALUE, name)
        outputs |= build.saturated(name, op + term if gain == "F" else op - term, limit)
    excess = [sp.Symbol(name) - build.own(DEMAND, name) for name in inputs]
    measured = [*map(sp.Symbol, integrals)]
    unwinding = build.product("unwind", len(integrals), excess)
    rates = {z: y - r + w for z, y, r, w in zip(sums, measured, setpoints, unwinding)}
    fed_back = build.each(ESTIMATE, states) if estimated else map(sp.Symbol, states)
    return build.template(rates, [*fed_back, *measured, *setpoints], outputs)
