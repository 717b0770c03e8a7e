"""Skogestad's SIMC rules for PI and PID control."""

from typing import NamedTuple

import numpy as np

from ...symbolic.support.errors import DesignError, warn
from ..analysis.time_constants import Factors, Reduced, half_rule
from .pid_forms import Parallel

_INTEGRAL_TIMES = 4  # times τ_c + θ: the shortest T_i that gives no slow oscillation
# With one lag, T_d is this share of the dead time: the "improved" rule of Grimholt and Skogestad,
# "Optimal PI and PID control of first-order plus delay processes" (2018).
_DERIVATIVE_SHARE = 1 / 3
_BEYOND_UNSTABLE = 4  # without dead time, the loop is this many times as fast as an unstable pole
_MISMATCH = 3  # as a factor on the gain; an error of SIMC's whole gain margin


class Simc(NamedTuple):
    gains: Parallel
    rule: str  # as a design states it


def simc(plant: Factors, derivative: bool, closed_loop_time: float | None) -> Simc:
    """Return the gains. The closed-loop time τ_c is by default the reduced model's dead time θ."""
    model = half_rule(plant, 2 if derivative else 1, closed_loop_time)
    order = model.integrators + len(model.lags)
    if order == 2 and model.lags and model.lags[-1] < _DERIVATIVE_SHARE * model.dead_time:
        model, order = half_rule(plant, 1, closed_loop_time), 1  # it is not worth cancelling

    tau_c = closed_loop_time or model.dead_time or _without_dead_time(plant, model)
    total = tau_c + model.dead_time
    longest = _INTEGRAL_TIMES * total
    _require_alike(plant, model, omega=1 / total)

    # In series form, with k_i = K_c / T_i, which stays finite for a pure dead time.
    T_d = model.lags[-1] if order == 2 and model.lags else 0.0
    if order < 2 and derivative:
        T_d = _DERIVATIVE_SHARE * model.dead_time
    if model.integrators == 2:
        T_i = T_d = longest
        k_i = 1 / (model.gain * total * longest**2)
    elif model.integrators == 1:
        T_i = longest
        k_i = 1 / (model.gain * total * T_i)
    else:
        lag = model.lags[0] if model.lags else 0.0
        T_i = min(lag, longest)
        k_i = max(lag / longest, 1.0) / (model.gain * total)
    gains = Parallel(k_p=k_i * (T_i + T_d) + 0.0, k_i=k_i, k_d=k_i * T_i * T_d + 0.0)  # never -0.0
    return Simc(gains, f"SIMC, for a closed-loop time of {tau_c:.4g}")


def _require_alike(plant: Factors, model: Reduced, omega: float) -> None:
    """Refuse a reduced model whose gain is not the plant's where the loop will cross over."""
    reduced = Factors(model.gain, model.integrators, np.array(model.lags), np.empty(0), 0.0, None)
    if not 1 / _MISMATCH < reduced.size_at(omega) / plant.size_at(omega) < _MISMATCH:
        raise DesignError("SIMC's reduced model does not describe this plant at the loop's speed.")


def _without_dead_time(plant: Factors, model: Reduced) -> float:
    """Return a closed-loop time for a plant that would bear any."""
    unstable = -plant.lags.real[plant.lags.real < 0]
    times = np.r_[model.lags, unstable / _BEYOND_UNSTABLE]
    if len(times) or len(plant.times):
        return float((times if len(times) else plant.times).min())
    warn("the plant has no time scale, so the loop is given one of 1. Give closed_loop_time.")
    return 1.0
