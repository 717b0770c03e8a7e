"""First-order models with dead time, and the one that fits a plant's step response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...symbolic.names import Array, Name, number, positive
from ...symbolic.support.display import Block, Result, figure
from ...symbolic.support.errors import DesignError, warn
from ..linalg.delta_system import DeltaSystem
from ..linalg.overflow import refuses_overflow
from ..steady_state.operating_point import OperatingPoint, without_unread
from .linearize import as_linear
from .single_loop import single_loop
from .step_test import (
    linear_step_response,
    nonlinear_step_response,
    settled_by,
    times_of_test,
    without_transport,
)

_NO_GAIN = 1e-10  # of the size of its terms; a static gain this small is their rounding
_SAME_RESPONSE = 1e-8  # relative; a plant that agrees this well is of first order but for rounding
_FREQUENCIES = 8  # at least this many poles' speeds are compared, if there are as many
_LONG_DEAD_TIME = 30  # time constants; a test's samples are then too few to show the rise
_NONLINEAR_MARGIN = 3  # times as long a test, since the plant may be slower where the step leads

# The fit. Times are shares of the time from the step to the end of the test.
_TIME_CONSTANT_STARTS = np.geomspace(0.003, 1, 8)
_DEAD_TIME_STARTS = (1e-3, 0.03, 0.1, 0.3)
_LOG_TIME_CONSTANT_RANGE = (-12, 3)  # from as good as a jump to as good as a ramp
_LONGEST_DEAD_TIME = 0.9  # so that some of the response is left to fit
_NO_DEAD_TIME = 1e-3  # of the time constant; the fit only nears its bound of zero
POOR_FIT = 0.1  # a larger misfit gives a warning
_UNSETTLED = 2  # so does a longer time constant: the test then shows under 40 % of the response


@dataclass(frozen=True, repr=False)
class FirstOrder(Result):
    """A first-order model with dead time: ``gain exp(-dead_time s) / (time_constant s + 1)``.

    ``first_order`` and ``fit_first_order`` return one. Make one yourself from known figures.

    Parameters
    ----------
    gain : float
        The static gain K: the lasting change of the output for a unit change of the input.
    time_constant : float
        The time constant τ.
    dead_time : float, optional
        The dead time θ.
    misfit : float, optional
        The root mean square error of a fitted step response, as a share of the whole step.

    Raises
    ------
    ModelError
        If the gain or the dead time is not a finite number, or the time constant is not positive.
    DesignError
        If the gain is zero or the dead time is negative.

    Examples
    --------
    >>> import symloop as sl
    >>> model = sl.FirstOrder(gain=2, time_constant=10, dead_time=1)
    >>> model.imc(closed_loop_time=4)
    (1.0, 0.1)
    """

    gain: float
    time_constant: float
    dead_time: float = 0.0
    misfit: float = 0.0

    def __post_init__(self) -> None:
        positive(self.time_constant, "the time constant")
        if number(self.gain, "the gain") == 0 or number(self.dead_time, "the dead time") < 0:
            raise DesignError("a first-order model needs a gain, and a dead time of zero or more.")

    def imc(self, closed_loop_time: float | None = None) -> tuple[float, float]:
        """Return the gains of a PI controller by the rule of internal model control.

        Parameters
        ----------
        closed_loop_time : float, optional
            The time constant λ wanted of the closed loop. The default is ``max(τ, θ)``.

        Returns
        -------
        k_p, k_i : float
            ``k_p = τ / (K (λ + θ))`` and ``k_i = k_p / τ``.

        Raises
        ------
        ModelError
            If ``closed_loop_time`` is not positive.

        References
        ----------
        D. E. Rivera, M. Morari and S. Skogestad, "Internal model control. 4. PID controller
        design", Industrial & Engineering Chemistry Process Design and Development 25(1), 1986.
        """
        if closed_loop_time is None:
            closed_loop_time = max(self.time_constant, self.dead_time)
        wanted = positive(closed_loop_time, "closed_loop_time")
        k_p = self.time_constant / (self.gain * (wanted + self.dead_time))
        return k_p, k_p / self.time_constant

    def __blocks__(self) -> list[Block]:
        return [
            f"First order: gain {figure(self.gain)}, time constant {figure(self.time_constant)}, "
            f"dead time {figure(self.dead_time)}, misfit {100 * self.misfit:.2g} %"
        ]


@refuses_overflow
def first_order(
    point: OperatingPoint,
    input: Name | None = None,
    output: Name | None = None,
    *,
    step: float | None = None,
    t: float | None = None,
) -> FirstOrder:
    """Return a first-order model with dead time, from one input to one output of a plant.

    The model is exact if the linearisation is of first order, and neither ``step`` nor ``t`` is
    given. Otherwise it is fitted to a step response by least squares, and a warning says if it
    fits poorly.

    Parameters
    ----------
    point : OperatingPoint
        A stable equilibrium.
    input : str or Symbol, optional
        The input that steps. It may be left out if the point has only one.
    output : str or Symbol, optional
        The output or state that responds. It may be left out if the point has only one output.
    step : float, optional
        The size of a step on which the nonlinear plant is simulated. Without it, the response is
        that of the linearisation.
    t : float, optional
        The time up to which the response is fitted; by default, until it has settled. A shorter
        time leaves out slow drift.

    Returns
    -------
    FirstOrder
        The gain, time constant and dead time, and the misfit.

    Raises
    ------
    DesignError
        If the plant does not settle, the input has no lasting effect on the output, ``step`` is
        zero, or the input or output must be named and is not.
    ModelError
        If ``point`` is not an operating point, a name is unknown, or ``t`` is not positive.
    SimulationError
        If the run of the nonlinear plant fails.

    Examples
    --------
    >>> import symloop as sl
    >>> model = sl.first_order(sl.equilibrium(sl.plants.chemostat()), "D", "S")
    >>> round(model.gain, 1), round(model.time_constant, 3), model.dead_time
    (352.5, 0.848, 0.0)
    """
    point = without_unread(single_loop(point, input, output))
    as_linear(point)  # warns of a kink, and refuses what has no linear model
    system, transport = without_transport(point)
    (u,), (y,) = point.inputs, point.outputs
    if not len(system.A) or not point.stable or point.internal.conserved:
        raise DesignError(
            "a step test needs a stable plant with states. Give gains=(k_p, k_i), or use lqr."
        )
    final_state = -np.linalg.solve(system.A, system.B)  # after a unit step
    gain = float((system.C @ final_state + system.D)[0, 0])
    terms = (np.abs(system.C) @ np.abs(final_state) + np.abs(system.D))[0, 0]
    if abs(gain) <= _NO_GAIN * terms:
        raise DesignError(f"{u!r} has no lasting effect on {y!r} at {u} = {point[u]:g}.")
    if step is None and t is None:
        exact = _exact_model(system, gain)
        if exact is not None:
            return replace(exact, dead_time=transport)

    end = settled_by(system, final_state, gain) if t is None else positive(t, "t") - transport
    if end <= 0:
        raise DesignError(f"a test of t = {t:g} ends within the dead time of {transport:g}.")
    if step is not None and t is None:
        end *= _NONLINEAR_MARGIN
    times = times_of_test(end, system.dt)
    if step is None:
        response = linear_step_response(system, times)
    elif number(step, "the step") == 0:
        raise DesignError("the step cannot be zero.")
    else:
        response = nonlinear_step_response(point, step, transport + times) - point[y]
    model = fit_to_step(times, response, step_time=0.0, step=step or 1.0, from_zero=True)
    if model.dead_time > _LONG_DEAD_TIME * model.time_constant and not system.dt:
        warn("the dead time is so long beside the lag that the time constant is only rough.")
    elif model.time_constant < times[1] and times[1] > (system.dt or 0):
        warn(
            f"the test runs to t = {end:.3g}, so its samples are too far apart to show the lag and "
            "the dead time. Give a shorter t."
        )
    return replace(model, dead_time=model.dead_time + transport)


def _exact_model(system: DeltaSystem, gain: float) -> FirstOrder | None:
    """Return the first-order model if it has the system's response, at its poles' speeds."""
    initial_slope = float((system.C @ system.B)[0, 0])
    if system.dt or system.D.any() or initial_slope * gain <= 0:
        return None
    time_constant = gain / initial_slope
    n = len(system.A)
    stride = max(n // _FREQUENCIES, 1)
    s = 1j * np.abs(np.linalg.eigvals(system.A))[::stride]
    response = system.C @ np.linalg.solve(s[:, None, None] * np.eye(n) - system.A, system.B)
    if np.allclose(response.ravel(), gain / (time_constant * s + 1), rtol=_SAME_RESPONSE, atol=0):
        return FirstOrder(gain, time_constant)
    return None


def fit_to_step(t: Array, y: Array, step_time: float, step: float, from_zero: bool) -> FirstOrder:
    """Return the model that fits a step response. Unless ``from_zero``, its level is fitted too.

    The response is linear in its amplitude and level. So only its shape, the logarithm of the time
    constant and the dead time, is searched for: the method of variable projection.
    """
    from scipy.optimize import least_squares

    span = t[-1] - step_time
    scaled_time = (t - step_time) / span

    def linear_fit(shape: Sequence[float]) -> tuple[Array, float]:
        """Return the residuals as shares of the output's range, and the amplitude."""
        log_time_constant, dead_time = shape
        rise = -np.expm1(-np.maximum(scaled_time - dead_time, 0) / np.exp(log_time_constant))
        basis = rise[:, None] if from_zero else np.c_[rise, np.ones(len(t))]
        coefficients = np.linalg.lstsq(basis, y, rcond=None)[0]
        return (basis @ coefficients - y) / (np.ptp(y) or 1.0), coefficients[0]

    def residuals(shape: Sequence[float]) -> Array:
        return linear_fit(shape)[0]

    starts = [(np.log(tau), theta) for tau in _TIME_CONSTANT_STARTS for theta in _DEAD_TIME_STARTS]
    start = min(starts, key=lambda shape: np.linalg.norm(residuals(shape)))
    shortest, longest = _LOG_TIME_CONSTANT_RANGE
    best = least_squares(residuals, start, bounds=([shortest, 0], [longest, _LONGEST_DEAD_TIME]))
    _, amplitude = linear_fit(best.x)
    time_constant = np.exp(best.x[0]) * span
    dead_time = best.x[1] * span
    if not np.ptp(y) or amplitude == 0:
        raise DesignError("the output does not respond to the step.")
    if dead_time <= _NO_DEAD_TIME * time_constant:
        dead_time = 0.0
    model = FirstOrder(
        gain=float(amplitude / step),
        time_constant=float(time_constant),
        dead_time=float(dead_time),
        misfit=float(np.sqrt(np.mean(best.fun**2)) * np.ptp(y) / abs(amplitude)),
    )
    poorly = "a first-order model describes this step response poorly"
    if model.misfit > POOR_FIT:
        warn(f"{poorly}: misfit {100 * model.misfit:.2g} %.")
    elif time_constant > _UNSETTLED * span:
        warn(f"{poorly}: it has not settled.")
    return model
