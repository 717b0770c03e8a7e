"""Choosing the rule by which a PI or a PID is tuned, and checking the loop that it gives."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ...symbolic.closed_loop import close_loop
from ...symbolic.model import Model
from ...symbolic.names import Array, number, positive
from ...symbolic.support.checks import Check
from ...symbolic.support.errors import DesignError, SymloopWarning, warn
from ..analysis.decompose import minimal_part
from ..analysis.first_order import FirstOrder, first_order
from ..analysis.linear_loop import LinearLoop, linearize_loop
from ..analysis.linearize import as_linear
from ..analysis.margins import margins_of
from ..analysis.single_loop import loop_stability_check
from ..analysis.time_constants import Factors, factors_of, of_first_order
from ..linalg.delta_system import FrequencyResponse
from ..steady_state.operating_point import OperatingPoint, without_unread
from .design import verified
from .pid_forms import Parallel
from .sensitivity_tuning import Plant, largest_integral_gain
from .simc import simc

ROBUST_PEAK = 2.0  # the textbooks' bound on the peak, for margins of at least 2 and 29°
_PEAKS = (1.6, ROBUST_PEAK, 2.5, 3, 4, 5, 7, 10, 20)  # tried in turn; SIMC aims at the first
# A plant that would bear any gain is tuned as if it had this much dead time.
_ALLOWED_DELAY = 0.1  # of its shortest time constant
_TRACKING_SHARE = 0.25  # of the loop's time; SIMC's is then half the dead time
_ROUNDING = 1e-9  # of the largest pole
_PEAK_RANGE = (1.01, 20)  # beyond these, the grid of frequencies is too coarse


class Tuning(NamedTuple):
    """Gains, and how they were come by."""

    gains: Parallel
    rule: str
    model: FirstOrder | None = None  # if the rule used one
    max_sensitivity: float | None = None  # what the loop must be shown to keep to
    loop_time: float = 0.0  # the time in which the integral alone would act, if the plant is stable

    @property
    def least_tracking_time(self) -> float:
        """A floor for the default, which a T_i far below the loop's own time would undercut."""
        return _TRACKING_SHARE * self.loop_time


class Request(NamedTuple):
    """The arguments of ``pi`` and ``pid`` that choose the gains."""

    gains: tuple[float, ...] | None
    rule: str | None = None
    closed_loop_time: float | None = None
    max_sensitivity: float | None = None
    model: FirstOrder | None = None


@dataclass(frozen=True)
class Tuner:
    """Tunes the one loop of a point. ``build`` makes the controller that has some gains."""

    point: OperatingPoint
    build: Callable[[Parallel], Model]
    derivative: bool = False
    filter_time: Callable[[Parallel], float] = lambda _: 0.0

    def tune(self, request: Request) -> Tuning:
        """Return the tuning that the arguments ask for."""
        self._validate(request)
        gains, rule, time, peak, model = request
        if gains is not None:
            return Tuning(Parallel(*(number(gain, "a gain") for gain in gains)), "given gains")
        if peak is not None:
            return self._within(peak) or self._refuse(peak)
        if rule is None and time is None and model is None:
            return self._robust()
        if rule == "simc" or self.derivative or not (rule or model or self._has_first_order):
            return self._by_simc(time, model)
        return self._by_imc(time, model or first_order(self.point))

    def checks(self, tuning: Tuning, controller: Model) -> tuple[Check, ...]:
        """Return the checks of the loop by itself, or raise an error if one fails."""
        advice = "Check the signs of the gains, or raise closed_loop_time."
        if len(self.point.model.inputs) > 1:
            advice += " If other loops make it stable, pass alone=False and use multiloop."
        stability = loop_stability_check(self.point, controller)
        if not stability.passed and not self._can_be_stable:
            advice = (
                "No gain can help: the plant has a mode that is not stable, and that this input "
                "does not move or this output does not show. decompose(point) names it."
            )
        checks = verified(stability, advice=advice)
        if tuning.max_sensitivity:
            peak = Check.at_most("sensitivity peak", self._peak(controller), tuning.max_sensitivity)
            checks += verified(peak, advice="Give closed_loop_time or gains.")
        return checks

    def _validate(self, request: Request) -> None:
        given = [name for name, value in request._asdict().items() if value is not None]
        terms = ("k_p", "k_i", "k_d") if self.derivative else ("k_p", "k_i")
        if "gains" in given and (
            len(given) > 1 or np.shape(cast(ArrayLike, request.gains)) != (len(terms),)
        ):
            raise DesignError(
                f"give either gains=({', '.join(terms)}), or a model and closed_loop_time to tune "
                "by, or max_sensitivity."
            )
        if "max_sensitivity" in given and len(given) > 1:
            other = next(name for name in given if name != "max_sensitivity")
            raise DesignError(f"max_sensitivity is a rule of its own, so it takes no {other}.")
        low, high = _PEAK_RANGE
        if (
            "max_sensitivity" in given
            and not low <= number(request.max_sensitivity, "the peak") <= high
        ):
            raise DesignError(f"max_sensitivity must be from {low} to {high}; 1.2 to 2 is usual.")
        if "closed_loop_time" in given:
            positive(request.closed_loop_time, "closed_loop_time")
        rules = ("simc",) if self.derivative else ("imc", "simc")
        if "rule" in given and request.rule not in rules:
            raise DesignError(f"the rule is {' or '.join(map(repr, rules))}, not {request.rule!r}.")
        if "model" in given and not isinstance(request.model, FirstOrder):
            kind = type(request.model).__name__
            raise DesignError(f"the model to tune on is a FirstOrder, not a {kind}.")

    # The rules.

    def _by_imc(self, closed_loop_time: float | None, model: FirstOrder) -> Tuning:
        gains = tuned_by_imc(model, closed_loop_time, self.point.model.dt)
        return Tuning(Parallel(*gains), "IMC", model)

    def _by_simc(self, closed_loop_time: float | None, model: FirstOrder | None) -> Tuning:
        time, dt = closed_loop_time and float(closed_loop_time), self.point.model.dt
        factors = of_first_order(model, dt) if model else self._factors
        try:
            found = simc(factors, self.derivative, time)
        except DesignError as error:
            if factors.own_times is not None and self._has_first_order:
                return self._by_simc(time, first_order(self.point))
            raise DesignError(f"{error} Give max_sensitivity, or gains.") from None
        return Tuning(found.gains, found.rule, model, loop_time=_loop_time(factors, found.gains))

    def _within(self, peak: float, by_default: bool = False) -> Tuning | None:
        """Return the largest integral gain under this peak, if any loop keeps to it."""
        system = self._linearized(self.build(Parallel(1.0, 1.0))).plant(self.point.model.dt, {})
        gains_at, allowed = FrequencyResponse(system), self._allowed_delay

        def response(omega: Array) -> Array:
            return gains_at(omega)[:, 0, 0] * np.exp(-1j * omega * allowed)

        plant = Plant(self._factors, response, dead_time=sum(system.lengths) + allowed)
        gains = largest_integral_gain(plant, float(peak), self.derivative, self.filter_time)
        if gains is None:
            return None
        rule = f"the largest integral gain with a sensitivity peak of {peak:g}"
        if allowed:
            rule += f", allowing for a dead time of {allowed:.3g}"
        if allowed and not (by_default and len(self._factors.times)):
            warn(
                f"this plant would bear any gain, so it is tuned as if it had a dead time of "
                f"{allowed:.3g}. Model its real lags, or give closed_loop_time."
            )
        return Tuning(
            gains, rule, max_sensitivity=float(peak), loop_time=_loop_time(self._factors, gains)
        )

    def _robust(self) -> Tuning:
        """Return the first simple rule that is robust here, or else the least peak within reach."""
        for tuning in self._simple_rules():
            controller = self.build(tuning.gains)
            if (
                loop_stability_check(self.point, controller).passed
                and self._peak(controller) <= ROBUST_PEAK
            ):
                return tuning._replace(max_sensitivity=ROBUST_PEAK)
        for peak in _PEAKS:
            if found := self._within(peak, by_default=True):
                if peak > ROBUST_PEAK:
                    warn(
                        f"no robust {self._kind} was found: this loop's sensitivity peak is "
                        f"{peak:g}, where {ROBUST_PEAK:g} is the usual bound. {self._remedy}"
                    )
                return found
        return self._refuse(_PEAKS[-1])

    def _simple_rules(self) -> Iterator[Tuning]:
        # The peak judges each, so a doubt about the fitted model is no news to the user.
        if not self.derivative and self._has_first_order:
            try:
                with warnings.catch_warnings(action="ignore", category=SymloopWarning):
                    model = first_order(self.point)
            except DesignError:
                pass
            else:
                yield self._by_imc(None, model)
        _ = self._factors  # raises if the input has no effect
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "a first-order model", SymloopWarning)
                by_simc = self._by_simc(None, None)
        except DesignError:
            return
        yield by_simc

    def _refuse(self, peak: float) -> Tuning:
        reached = next((k for k in _PEAKS if k > peak and self._within(k, by_default=True)), None)
        hint = f"One of {reached:g} can be had." if reached else self._remedy
        raise DesignError(
            f"no {self._kind} was found that makes this loop stable with a sensitivity peak of "
            f"{peak:g}. {hint}"
        )

    # What they need to know.

    @property
    def _kind(self) -> str:
        return "PID" if self.derivative else "PI"

    @property
    def _remedy(self) -> str:
        return "Try lqr with kalman." if self.derivative else "Try pid, or lqr with kalman."

    @cached_property
    def _factors(self) -> Factors:
        return factors_of(self.point)

    @property
    def _can_be_stable(self) -> bool:
        """Whether each mode that the loop cannot reach or see decays, or is a conserved total."""
        linear = as_linear(self.point)
        at_rest = 1 if linear.dt else 0

        def lasting(A: Array) -> int:
            poles = np.linalg.eigvals(A)
            rounding = _ROUNDING * np.abs(poles - at_rest).max(initial=0.0)
            moves = np.abs(poles - at_rest) > rounding
            return int((moves & (linear.growth(poles) > -rounding)).sum())

        return not len(linear.A) or lasting(linear.A) == lasting(minimal_part(linear).A)

    @property
    def _has_first_order(self) -> bool:
        """Whether a step test would settle, and show a lag."""
        point = without_unread(self.point)
        return bool(point.model.states) and point.stable and not point.internal.conserved

    @cached_property
    def _allowed_delay(self) -> float:
        """A dead time to tune for, if nothing in the plant limits the gains. Otherwise zero."""
        factors = self._factors
        is_limited = bool(factors.dead_time or factors.dt or (factors.leads.real < 0).any())
        relative_degree = len(factors.poles) - len(factors.leads)
        is_limited |= len(factors.times) > 0 and relative_degree > (2 if self.derivative else 1)
        if is_limited:
            return 0.0
        return _ALLOWED_DELAY * float(min(factors.times, default=1.0))

    def _linearized(self, controller: Model) -> LinearLoop:
        loop = close_loop(self.point.model, controller)
        return linearize_loop(loop, loop.model)

    def _peak(self, controller: Model) -> float:
        return margins_of(self._linearized(controller), self.point.model.dt).sensitivity_peak


def _loop_time(factors: Factors, gains: Parallel) -> float:
    return float(abs(1 / (factors.gain * gains.k_i))) if factors.is_stable else 0.0


def tuned_by_imc(
    model: FirstOrder, closed_loop_time: float | None, dt: float | None
) -> tuple[float, float]:
    """Return the gains. On a discrete plant, the hold and the summed integral lag by a sample."""
    return replace(model, dead_time=model.dead_time + (dt or 0.0)).imc(closed_loop_time)
