"""First-order models with dead time, from a linearisation or from a step test."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from ...codegen.graph.hold import hold_integral
from ...codegen.solver.driver import integrate
from ...codegen.solver.program import program
from ...codegen.solver.task import Task
from ...symbolic.names import Array, Name, number, positive
from ...symbolic.support.display import Block, Result, figure
from ...symbolic.support.errors import DataError, DesignError, ModelError, warn
from ..linalg.overflow import refuses_overflow
from ..steady_state.operating_point import OperatingPoint, without_unread
from .linearize import Linear, as_linear, matrix
from .single_loop import single_loop


@dataclass(frozen=True, repr=False)
class FirstOrder(Result):
    """``gain exp(-dead_time s) / (time_constant s + 1)``.

    ``misfit`` is the root mean square error of its step response, as a share of the whole step.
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
        """Return ``k_p = τ / (K (λ + θ))`` and ``k_i = k_p / τ``. By default ``λ = max(τ, θ)``."""
        usual = max(self.time_constant, self.dead_time)
        wanted = positive(
            usual if closed_loop_time is None else closed_loop_time, "closed_loop_time"
        )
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
    """Return the local model from an input to an output.

    It comes from the linearisation, exactly if that is of first order, or from a run of the
    nonlinear plant with a ``step`` in the input. The response is fitted up to the time ``t``; by
    default until it has settled. A shorter time leaves out slow drift.
    """
    point = without_unread(single_loop(point, input, output))
    system = as_linear(point)
    (u,), (y,) = point.inputs, point.outputs
    if not len(point.x) or not point.stable or point.internal.conserved:
        raise DesignError(
            "a step test needs a stable plant with states. Give gains=(k_p, k_i), or use lqr."
        )
    rest = -np.linalg.solve(system.A, system.B)
    gain = float((system.C @ rest + system.D)[0, 0])
    if abs(gain) <= 1e-10 * (np.abs(system.C) @ np.abs(rest) + np.abs(system.D))[0, 0]:
        raise DesignError(f"{u!r} has no lasting effect on {y!r} at {u} = {point[u]:g}.")
    if step is None and t is None and (exact := _exact(system, gain)):
        return exact
    end = _settling(system, rest, gain) if t is None else positive(t, "t")
    times = np.linspace(0, end, 601)
    if step is None:
        return _fit(times, _linear_step(system, times), 0.0, 1.0, known_start=True)
    if number(step, "the step") == 0:
        raise DesignError("the step cannot be zero.")
    times *= 3 if t is None else 1  # the plant may be slower where the step leads
    change = _nonlinear_step(point, step, times) - point[y]
    return _fit(times, change, 0.0, step, known_start=True)


def _exact(system: Linear, gain: float) -> FirstOrder | None:
    """Return the first-order model if it has the system's response, at every pole's speed."""
    slope = float((system.C @ system.B)[0, 0])
    if system.D.any() or slope * gain <= 0:
        return None
    s = 1j * np.abs(np.linalg.eigvals(system.A))[:: max(len(system.A) // 8, 1)]
    response = system.C @ np.linalg.solve(
        s[:, None, None] * np.eye(len(system.A)) - system.A, system.B
    )
    same = np.allclose(response.ravel(), gain / (gain / slope * s + 1), rtol=1e-8, atol=0)
    return FirstOrder(gain, gain / slope) if same else None


def _settling(system: Linear, rest: Array, gain: float) -> float:
    """Return twice a time after which the step response stays within 1 %."""
    poles = np.linalg.eigvals(system.A)
    t, last = 0.1 / np.abs(poles).max(), 0.1 / np.abs(poles).max()
    transition = scipy.linalg.expm(system.A * t)
    while t < 40 / np.abs(poles.real).min():
        if abs((system.C @ transition @ rest)[0, 0]) > 0.01 * abs(gain):
            last = t
        t, transition = 2 * t, transition @ transition
    return 3 * last


def _linear_step(system: Linear, times: Array) -> Array:
    hold, x, y = hold_integral(system.A, times[1]), np.zeros_like(system.B), []
    for _ in times:
        y.append((system.C @ x + system.D)[0, 0])
        x = x + hold @ (system.A @ x + system.B)
    return np.array(y)


def _nonlinear_step(point: OperatingPoint, step: float, times: Array) -> Array:
    (u,), (y,) = point.inputs, point.outputs
    model = point.model.with_parameters({u: point[u] + step})
    code = program(model.internal.equations, (), None)
    values = np.array([[*model.inputs.values(), *model.parameters.values()]])
    task = Task(code, 0.0, times, rtol=1e-9, bounds=model.bounds)
    table, _, error, _ = next(integrate(task, point.x[None], values))
    if error:
        raise error
    return table[:, code.columns.index(y)]


@refuses_overflow
def fit_first_order(times: Any, inputs: Any, outputs: Any) -> FirstOrder:
    """Fit a measured step test: the plant at rest, one step in the input, and the response."""
    t = matrix(times, "the times").ravel()
    u, y = matrix(inputs, "the inputs").ravel(), matrix(outputs, "the outputs").ravel()
    if not len(t) == len(u) == len(y):
        raise ModelError(
            f"there are {len(t)} times, {len(u)} inputs and {len(y)} outputs. Give one of each for "
            "every sample."
        )
    if len(t) < 6 or (np.diff(t) <= 0).any():
        raise DataError("a step test needs six or more samples, at rising times.")
    k = int(np.argmax(np.abs(np.diff(u)))) + 1
    before, after = np.median(u[:k]), np.median(u[k:])
    spread = np.r_[u[:k] - before, u[k:] - after].std()
    if spread >= 0.1 * abs(after - before) or len(t) - k < 4:
        raise DataError("the inputs must show one step, with some samples before it and after it.")
    return _fit(t, y, t[k], after - before, known_start=False)


def _fit(t: Array, y: Array, start: float, step: float, known_start: bool) -> FirstOrder:
    from scipy.optimize import least_squares

    span = t[-1] - start
    s = (t - start) / span

    def fitted(shape: Any) -> tuple[Array, Array]:
        rise = -np.expm1(-np.maximum(s - shape[1], 0) / np.exp(shape[0]))
        basis = rise[:, None] if known_start else np.c_[rise, np.ones(len(s))]
        sizes = np.linalg.lstsq(basis, y, rcond=None)[0]
        return (basis @ sizes - y) / (np.ptp(y) or 1.0), sizes

    grid = [
        (np.log(tau), theta)
        for tau in np.geomspace(0.003, 1, 8)
        for theta in (1e-3, 0.03, 0.1, 0.3)
    ]
    guess = min(grid, key=lambda shape: np.linalg.norm(fitted(shape)[0]))
    best = least_squares(lambda shape: fitted(shape)[0], guess, bounds=([-12, 0], [3, 0.9]))
    size, tau, theta = fitted(best.x)[1][0], np.exp(best.x[0]) * span, best.x[1] * span
    if not np.ptp(y) or size == 0:
        raise DesignError("the output does not respond to the step.")
    model = FirstOrder(float(size / step), float(tau), float(theta) * bool(theta > 1e-3 * tau))
    model = replace(model, misfit=float(np.sqrt(np.mean(best.fun**2)) * np.ptp(y) / abs(size)))
    if model.misfit > 0.1 or tau > 2 * span:
        why = f"misfit {100 * model.misfit:.2g} %" if model.misfit > 0.1 else "it has not settled"
        warn(f"a first-order model describes this step response poorly: {why}.")
    return model
