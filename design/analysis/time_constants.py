"""One loop's plant as a gain, time constants and a dead time, and Skogestad's half rule."""

from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError
from ..linalg.eigenvalues import balanced
from ..steady_state.linearization import moving_states
from ..steady_state.operating_point import OperatingPoint, without_unread
from .finite_model import exact_system
from .first_order import FirstOrder
from .frequency_response import speeds
from .step_test import without_transport
from .zeros import minimal, zeros_of

_AT_ZERO = 1e-7  # of the plant's speed; rounding splits a double pole at zero by about 1e-8
_SURELY_AT_ZERO = 1e-13  # likewise, for a simple one
_LEAST_DAMPING = 0.5  # of a slow pair of poles, if it is to pass for two lags
_ENDLESS = 1e12  # times the plant's longest time; an integrator is a lag as long as this
_ROUNDS = 10  # the rules for zeros need the dead time that they give, so they are repeated
# From the paper's rules T1 to T3.
_NEAR = 1.6  # a lead within this factor above a lag is cancelled by it
_SLOW = 5  # dead times; a lead so long acts only through its gain


class Factors(NamedTuple):
    """``gain exp(-dead_time s) ∏(1 + lead s) / (sⁿ ∏(1 + lag s))``, with n integrators.

    A lag or a lead is negative for a root right of the axis, and complex for an oscillation. For a
    discrete plant they are those of δ, which have the same sum as those of s.
    """

    gain: float
    integrators: int
    lags: Array
    leads: Array
    dead_time: float
    dt: float | None
    # If further dead times are among the factors as Padé models: they, and the plant's own lags.
    own_times: Array | None = None

    @property
    def poles(self) -> Array:
        return np.r_[np.zeros(self.integrators), -1 / self.lags]

    @property
    def is_stable(self) -> bool:
        """Whether the output comes to rest after a step."""
        least = (self.dt or 0.0) / 2  # which is where |z| is one
        return not self.integrators and bool((self.lags.real > least).all())

    @property
    def times(self) -> Array:
        """The sizes of all its time constants, its dead time and its sample time."""
        own = np.r_[self.lags, self.leads] if self.own_times is None else self.own_times
        times = np.abs(np.r_[own, self.dead_time, self.dt or 0.0])
        return times[times > 0]

    def size_at(self, omega: float) -> float:
        """Return the size of the response at an angular frequency."""
        leads, lags = (np.log(np.abs(1 + 1j * omega * k)).sum() for k in (self.leads, self.lags))
        return float(abs(self.gain) * np.exp(leads - lags) / omega**self.integrators)


def factors_of(point: OperatingPoint) -> Factors:
    """Return the factors of the transfer function from the point's one input to its one output."""
    point = without_unread(point)
    whole, transport = without_transport(point)
    system = minimal(whole)
    speed = np.abs(balanced(system.A)[0]).max(initial=0.0) if len(system.A) else 0.0
    speed = max(speed, 1 / transport if transport else 0.0) or 1.0
    poles, integrators = _without_those_at_zero(np.linalg.eigvals(system.A), speed)
    zeros, differentiators = _without_those_at_zero(zeros_of(whole, system), speed)
    lags, leads = -1 / poles, -1 / zeros
    integrators -= differentiators

    # The gain is what the factors leave of the response at any one s: here a slow, odd one.
    s = (0.3 + 0.7j) * np.abs(np.r_[poles, zeros, speed]).min()
    response = system.C @ np.linalg.solve(s * np.eye(len(system.A)) - system.A, system.B) + system.D
    gain = (response.item() * s**integrators * np.prod(1 + lags * s) / np.prod(1 + leads * s)).real
    if integrators < 0 or gain == 0:
        (u,), (y,) = point.inputs, point.outputs
        raise DesignError(f"{u!r} has no lasting effect on {y!r} at {u} = {point[u]:g}.")
    own_times = None
    if len(whole.A) > len(moving_states(point.model.internal.equations)):
        exact = exact_system(point)
        own_times = np.r_[1 / speeds(exact.A) if exact.A.any() else [], exact.lengths]
    return Factors(gain, integrators, lags, leads, transport, system.dt, own_times)


def _without_those_at_zero(roots: Array, speed: float) -> tuple[Array, int]:
    """Return the roots that are not zero but for rounding, and the number of those that are."""
    at_zero = np.abs(roots) <= _AT_ZERO * speed
    if abs(roots[at_zero].sum()) > _SURELY_AT_ZERO * speed:  # so they are slow, and not split
        at_zero = np.abs(roots) <= _SURELY_AT_ZERO * speed
    return roots[~at_zero].astype(complex), int(at_zero.sum())


class Reduced(NamedTuple):
    """``gain exp(-dead_time s) / (sⁿ ∏(1 + lag s))``, with n integrators; longest lag first."""

    gain: float
    integrators: int
    lags: tuple[float, ...]
    dead_time: float


def of_first_order(model: FirstOrder, dt: float | None) -> Factors:
    """Return the factors of a model that was given or fitted, on a plant of this sample time."""
    dead_time = model.dead_time + (dt or 0.0) / 2  # the hold's share
    return Factors(model.gain, 0, np.array([model.time_constant]), np.empty(0), dead_time, dt)


def half_rule(plant: Factors, order: int, closed_loop_time: float | None = None) -> Reduced:
    """Return a model with at most ``order`` lags and integrators.

    Half of the longest lag that is left out goes to the shortest that is kept. Its other half, the
    shorter lags and any inverse response go to the dead time. An unstable pole counts as an
    integrator, which it resembles at the loop's speed.

    The rule is from S. Skogestad, "Simple analytic rules for model reduction and PID controller
    tuning", Journal of Process Control 13 (2003).
    """
    if plant.own_times is not None:
        raise DesignError("SIMC does not suit a plant with dead times within it.")
    by_size = plant.lags[np.argsort(-np.abs(plant.lags))]
    is_oscillation = np.abs(by_size.real) < _LEAST_DAMPING * np.abs(by_size)
    if is_oscillation[: order + 1].any():
        raise DesignError("SIMC does not suit a plant that oscillates.")
    unstable = by_size.real[(by_size.real < 0) & ~is_oscillation]
    integrators = plant.integrators + len(unstable)
    endless = _ENDLESS * plant.times.max(initial=1.0)
    lags = [endless] * integrators + sorted(by_size.real[by_size.real > 0], reverse=True)
    leads = sorted(plant.leads.real[plant.leads.real > 0], reverse=True)

    # A discrete integrator lags by half a sample, and so does the controller's.
    sampling = (plant.dt or 0.0) * (plant.integrators + 1) / 2
    pure = plant.dead_time + sampling - plant.leads.real[plant.leads.real < 0].sum()
    dead_time = pure
    for _ in range(_ROUNDS):
        factor, left = _cancelled(leads, lags, closed_loop_time or dead_time)
        kept, dropped = left[:order], left[order:]
        if dropped:
            kept[-1] += dropped[0] / 2
        dead_time = pure + sum(dropped) - sum(dropped[:1]) / 2

    still_endless = sum(lag >= endless / 2 for lag in left)
    if still_endless > order:
        kind = "PID" if order > 1 else "PI"
        raise DesignError(f"SIMC has no {kind} for {still_endless} integrators or unstable poles.")
    gain = factor * plant.gain / np.prod(unstable) * endless ** (integrators - still_endless)
    finite = sorted(map(float, kept[still_endless:]), reverse=True)
    return Reduced(float(gain), still_endless, tuple(finite), float(dead_time))


def _cancelled(leads: list[float], lags: list[float], theta: float) -> tuple[float, list[float]]:
    """Cancel each lead against a lag near it, as a loop of the closed-loop time θ sees them.

    Returns the factor on the gain, and the lags that are left.
    """
    factor, lags = 1.0, list(lags)
    for lead in leads:
        if not lags:
            break
        above = min((lag for lag in lags if lag >= lead), default=np.inf)
        below = max((lag for lag in lags if lag < lead), default=0.0)
        is_near_below = below and lead / below < min(above / lead, _NEAR)
        lag = below if is_near_below or above == np.inf else above
        lags.remove(lag)
        if lag < lead:  # T1, T1a and T1b
            factor *= max(lead / max(lag, theta), 1.0)
        elif lead >= _SLOW * theta:  # T2
            factor *= lead / lag
        else:  # T3
            shortened = min(lag, _SLOW * theta)
            factor *= shortened / lag
            lags.append(shortened - lead)
    return factor, sorted((lag for lag in lags if lag > 0), reverse=True)
