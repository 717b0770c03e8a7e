"""The lead-lag with dead time that best offsets a step in a disturbance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...symbolic.closed_loop import close_loop
from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError
from ..analysis.finite_model import exact_system
from ..analysis.frequency_response import speeds
from ..analysis.linear_loop import linearize_loop
from ..linalg.delta_system import DeltaSystem, FrequencyResponse, delta_of
from ..steady_state.operating_point import OperatingPoint

_MOST_LEAD = 10  # times the lag, as the PID's derivative is limited

# The static gain is taken at this share of the slowest speed, so that an integrator has a gain.
_STEADY = 1e-7
_SETTLED = 1e-4  # relative; a ratio that changes by more at ten times that frequency has no limit

# The frequencies over which the squared error is summed, and the search.
_BELOW, _ABOVE = 1e-4, 100  # times the slowest and the fastest speed
_POINTS = 2000
_LAG_STARTS = 25
_DEAD_TIME_STARTS = 25
_REFINED = 4  # of the best starts
_NO_BETTER = 1e-4  # of the error without feedforward: a dead time that gains less is left out


class LeadLag(NamedTuple):
    """``gain exp(-dead_time s) (lead s + 1) / (lag s + 1)``."""

    gain: float
    lead: float
    lag: float
    dead_time: float


def fit_lead_lag(point: OperatingPoint, feedback: Model, disturbance: str) -> tuple[LeadLag, float]:
    """Return the term, and the share of the squared error that it leaves."""
    system = exact_system(point, more_inputs=(disturbance,))
    plant = FrequencyResponse(system)
    loop = close_loop(point.model, feedback)
    controller = FrequencyResponse(linearize_loop(loop, loop.model).controller(system.dt, {}))
    known = np.r_[_speeds(system), _speeds(controller.system)]
    gain = _static_gain(plant, known.min(), point, disturbance)

    highest = np.pi / system.dt if system.dt else _ABOVE * known.max()
    omega = np.geomspace(_BELOW * known.min(), highest, _POINTS)
    from_input, from_disturbance = plant(omega)[:, 0].T
    # By Parseval's theorem, on a logarithmic grid, for a step that the loop works against.
    weight = 1 / np.sqrt(omega) / np.abs(1 - controller(omega)[:, 0, 0] * from_input)
    weight /= np.linalg.norm(weight * from_disturbance)
    fit = _Fit(omega, weight * from_disturbance, weight * gain * from_input, system.dt)

    lags = np.geomspace(1 / known.max() / _MOST_LEAD, 1 / known.min(), _LAG_STARTS)
    lag, dead_time = fit.best(lags, [0.0])
    # A dead time can stand for the disturbance's own, and for its shorter lags.
    longest = sum(system.lengths) + (1 / _speeds(system)).sum()
    differences = np.abs(np.subtract.outer(*[np.r_[0, system.lengths]] * 2)).ravel()
    delayed = fit.best(
        lags, np.unique(np.r_[differences, np.linspace(0, longest, _DEAD_TIME_STARTS)])
    )
    if fit.cost(*delayed) < fit.cost(lag, dead_time) - _NO_BETTER:
        lag, dead_time = delayed
    lead, _ = fit.lead_and_error(lag, dead_time)
    return LeadLag(gain, lead, lag, dead_time), fit.cost(lag, dead_time)


def _speeds(system: DeltaSystem) -> Array:
    return np.r_[speeds(system.A) if system.A.any() else [], 1 / np.array(system.lengths)]


def _static_gain(
    plant: FrequencyResponse, slowest: float, point: OperatingPoint, name: str
) -> float:
    gains = plant(_STEADY * slowest * np.array([1.0, 10.0]))[:, 0]
    ratio, higher = -gains[:, 1] / gains[:, 0]
    (u,), (y,) = point.inputs, point.outputs
    if abs(higher - ratio) < _SETTLED * abs(ratio):
        return float(ratio.real)
    if abs(higher) >= abs(ratio):
        raise DesignError(f"{name!r} needs no lasting change of {u!r} to hold {y!r}. Leave it out.")
    raise DesignError(f"{name!r} makes {y!r} drift, which no constant change of {u!r} can stop.")


@dataclass(frozen=True)
class _Fit:
    """The error is ``uncompensated + compensation F(jω)``, where F is the term over its gain."""

    omega: Array
    uncompensated: Array
    compensation: Array
    dt: float | None

    def lead_and_error(self, lag: float, dead_time: float) -> tuple[float, Array]:
        """Return the best lead, in which the error is linear, and that error."""
        h, delta = self.dt or 0.0, delta_of(1j * self.omega, self.dt)
        lagged = self.compensation * np.exp(-1j * self.omega * dead_time) / ((lag + h) * delta + 1)
        rest, per_lead = self.uncompensated + lagged * (1 + h * delta), lagged * delta
        lead = -np.vdot(per_lead, rest).real / np.vdot(per_lead, per_lead).real
        lead = float(np.clip(lead, 0, _MOST_LEAD * (lag + h)))
        return lead, rest + lead * per_lead

    def cost(self, lag: float, dead_time: float) -> float:
        return float(np.linalg.norm(self.lead_and_error(lag, dead_time)[1]) ** 2)

    def best(self, lags: Array, dead_times: Sequence[float] | Array) -> tuple[float, float]:
        """Return the best lag and dead time within the ranges of these starts."""
        from scipy.optimize import least_squares

        longest = max(dead_times)

        def times(shape: Sequence[float]) -> tuple[float, float]:
            return float(np.exp(shape[0])), float(shape[1] * longest)

        def errors(shape: Sequence[float]) -> Array:
            return self.lead_and_error(*times(shape))[1].view(float)

        def cost(shape: Sequence[float]) -> float:
            return self.cost(*times(shape))

        logs = np.log(lags)
        starts = [(log, dead_time / (longest or 1.0)) for log in logs for dead_time in dead_times]
        bounds = ([logs[0], 0], [logs[-1] + np.log(_MOST_LEAD), 1])
        best = sorted(starts, key=cost)[:_REFINED]
        return times(min((least_squares(errors, k, bounds=bounds).x for k in best), key=cost))
