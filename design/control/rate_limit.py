"""The rate limiter that a designed controller has on each input with a rate limit.

Its state is the actuator's position, and with h for the sample time::

    position' = rate = clip((target - position) / max(h, lag), min_rate, max_rate)
    command = position + h rate

Sampled, the command moves by at most ``h max_rate`` in a sample, and is the target if that is in
reach. In continuous time h is zero, and the command follows the target with a very short lag.
Anti-windup and observers read the command, so they see what the limiter cuts off.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import sympy as sp

from ...symbolic.roles import POSITION, RATE, RATE_LIMITS, SAMPLE_TIME, Role
from ...symbolic.units import composed
from ..analysis.linear import Linear
from .variables import Variable, sample_time_variable

# Of the loop's shortest time constant. Such a lag costs under a tenth of a degree of phase margin.
_LAG_SHARE = 1e-3


def clipped(value: sp.Expr, low: sp.Expr | None, high: sp.Expr | None) -> sp.Expr:
    """Return the value within whichever limits there are."""
    if low is not None:
        value = sp.Max(value, low, evaluate=False)
    if high is not None:
        value = sp.Min(value, high, evaluate=False)
    return value


@dataclass(frozen=True)
class Limiter:
    """The variables of one rate limiter. ``KINDS`` has their roles, in the same order."""

    position: sp.Symbol
    rate: sp.Symbol
    lag: sp.Symbol
    dt: sp.Symbol
    min_rate: sp.Symbol
    max_rate: sp.Symbol

    KINDS: ClassVar = (POSITION, RATE, "rate_lag", SAMPLE_TIME, *RATE_LIMITS)

    @property
    def command(self) -> sp.Expr:
        return self.position + self.dt * self.rate

    def rate_towards(self, target: sp.Expr, low: sp.Expr | None, high: sp.Expr | None) -> sp.Expr:
        """Return the position's rate. ``low`` and ``high`` are the input's bounds."""
        # The position stops a hair beyond a bound, so that the command gets right onto it.
        target = clipped(
            target,
            None if low is None else low + self.lag * self.min_rate,
            None if high is None else high + self.lag * self.max_rate,
        )
        free = (target - self.position) / sp.Max(self.dt, self.lag, evaluate=False)
        return clipped(free, self.min_rate, self.max_rate)


def limiter_variables(system: Linear, speed: float) -> dict[Role, Variable]:
    """Return the variables of the system's rate limiters, for a loop of about this speed."""
    limited = {name: limits for name in system.inputs if (limits := system.rate_limits(name))}
    if not limited:
        return {}
    plant = system.plant
    if system.dt:
        lag = _LAG_SHARE * system.dt
    else:
        lag = _LAG_SHARE / (np.abs(np.linalg.eigvals(system.A)).max(initial=speed) or 1.0)

    found: dict[Role, Variable] = {}
    for name, (low, high) in limited.items():
        unit, time_unit = plant.units.get(name), plant.time_unit
        per_time = composed("{}/{}", unit, time_unit)
        variables = (
            Variable(system.nominal([name])[0], f"{name} as the rate limiter last left it", unit),
            Variable(None, f"rate of change of {name}", per_time),
            Variable(lag, "lag of the rate limiter in continuous time", time_unit),
            sample_time_variable(system),
            Variable(low, f"fastest fall of {name}", per_time),
            Variable(high, f"fastest rise of {name}", per_time),
        )
        found |= {Role(kind, name): each for kind, each in zip(Limiter.KINDS, variables)}
    return found
