"""Gain, phase, disk and delay margins of a loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...symbolic.closed_loop import close_loop
from ...symbolic.model import Model
from ...symbolic.names import Array, Named
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import DesignError, warn
from ..linalg.eigenvalues import EPS, balanced
from ..steady_state.operating_point import OperatingPoint
from .linear_loop import DeltaSystem, continuous_poles, linearize_loop, loop_at_rest
from .sampled_gain import warn_of_changed_gain

_LARGEST_FACTOR = 1e6  # a gain margin beyond this is given as infinite
_BELOW_POLES, _ABOVE_POLES = 1e-4, 1e3  # the range of frequencies, against the poles' sizes


class Margin(NamedTuple):
    """A factor up or down, degrees, the size of the balanced disk, and a time."""

    gain: float
    phase: float
    disk: float
    delay: float


@dataclass(frozen=True, repr=False)
class Margins(Result):
    """The least of each margin over the inputs, and the ``loops`` one at a time."""

    gain: float
    phase: float
    disk: float
    delay: float
    loops: Named[Margin]

    def __blocks__(self) -> list[Block]:
        columns = ["input", "gain (factor)", "phase (degrees)", "disk", "delay"]
        rows = [[name, *margin] for name, margin in self.loops.items()]
        table = Table("Margins, with one loop broken at a time", columns, rows, digits=4)
        return [table] if self.disk else ["The loop is not stable, so it has no margins."]


def margins(plant: Model | OperatingPoint, controller: Model, dt: float | None = None) -> Margins:
    """Return the margins at each input of the plant, at the closed loop's equilibrium.

    An unstable loop has none: a factor of one, and zero for the rest. ``dt`` samples a
    continuous controller, as in ``simulate``. A discrete one is sampled at its own.
    """
    return margins_and_saturation(plant, controller, dt)[0]


def margins_and_saturation(
    plant: Model | OperatingPoint, controller: Model, dt: float | None
) -> tuple[Margins, bool]:
    """Return the margins, and whether every input is saturated, so that they mean nothing."""
    loop = close_loop(plant.model if isinstance(plant, OperatingPoint) else plant, controller)
    if (
        loop.controller is None
        or not loop.commands
        or not set(loop.commands) <= set(loop.plant.inputs)
    ):
        raise DesignError("margins need a controller that sets inputs of the plant.")
    dt = loop.sample_time(dt)
    if dt:
        warn_of_changed_gain(controller, dt)
    closed = linearize_loop(loop, loop_at_rest(loop).model).closed(dt)
    saturated = [
        name
        for name, C, D in zip(loop.commands, closed.C, closed.D)
        if name in loop.plant.bounds and not C.any() and not D.any()
    ]
    for name in saturated:
        warn(
            f"{name!r} does not respond where the loop comes to rest, as in saturation. "
            "Its loop is open there, so its margins say nothing."
        )
    loops = dict(zip(loop.commands, _each(closed, dt)))
    gain, phase, disk, delay = map(min, zip(*loops.values()))
    return Margins(gain, phase, disk, delay, Named(loops, "input")), len(saturated) == len(loops)


def _each(closed: DeltaSystem, dt: float | None) -> list[Margin]:
    A, d = balanced(closed.A)
    poles = _poles(A, dt)
    if poles.real.max(initial=-1) >= 0 or (len(A) and not len(poles)):
        return [Margin(1.0, 0.0, 0.0, 0.0)] * len(closed.D)
    found = []
    for i in range(len(closed.D)):
        b, c = closed.B[:, [i]] / d[:, None], closed.C[[i]] * d
        opened = _poles(A - b @ c / (1 + closed.D[i, i]), dt)
        omega = _frequencies(np.r_[poles, opened], dt)
        found.append(_margin(DeltaSystem(A, b, c, closed.D[i, i]), omega, dt))
    return found


def _poles(A: Array, dt: float | None) -> Array:
    """Return the poles in continuous time, without those that are zero but for rounding."""
    poles = np.linalg.eigvals(A)
    rounding = 8 * EPS * np.abs(poles).max(initial=0.0)
    return continuous_poles(poles[np.abs(poles) > rounding], dt)


def _frequencies(poles: Array, dt: float | None) -> Array:
    """Cover the poles' range, and each resonance closely."""
    sizes = np.r_[np.abs(poles), [1 / dt] if dt else []] if len(poles) or dt else np.ones(1)
    top = 0.9999 * np.pi / dt if dt else _ABOVE_POLES * sizes.max()
    ringing = poles[poles.imag > 5 * np.abs(poles.real)]
    offsets = np.geomspace(0.1, 1e3, 30)[:, None] * (np.abs(ringing.real) + 1e-9 * ringing.imag)
    omega = np.r_[
        np.geomspace(_BELOW_POLES * sizes.min(), top, 1500),
        np.ravel(ringing.imag + np.r_[offsets, -offsets]),
    ]
    return np.unique(omega[(omega > 0) & (omega <= top)])


def _margin(closed: DeltaSystem, omega: Array, dt: float | None) -> Margin:
    """Return one loop's margins, from its complementary sensitivity ``T = L / (1 + L)``.

    The loop is stable, so T is finite even where L has a pole on the axis. L is real where T is,
    and has size one where T's real part is a half. Crossings are sought on the exact response:
    python-control's own search goes through polynomials or splines, which invent some.
    """
    import control
    from scipy.optimize import brentq

    system = control.ss(*closed) if len(closed.A) else None

    def response(w: Any) -> Any:
        delta = np.expm1(1j * w * dt) / dt if dt else 1j * w
        return -system(delta, warn_infinite=False) if system else 0 * delta - closed.D

    T = response(omega)

    def crossings(part: Callable, among: Array) -> Array:
        changes = np.flatnonzero((part(T[:-1]) * part(T[1:]) < 0) & among[:-1] & among[1:])
        brackets = zip(omega[changes], omega[changes + 1])
        return np.array(
            [brentq(lambda w: part(response(w)), a, b, xtol=1e-12 * a) for a, b in brackets]
        )

    # Where L is next to zero or infinite, the sign of its phase is rounding.
    significant = np.minimum(np.abs(T), np.abs(1 - T)) > 0.1 / _LARGEST_FACTOR
    on_real_axis = [response(w).real for w in crossings(np.imag, significant)]
    # The curve also ends on the real axis. A pole at zero that the loop cannot see forbids zero
    # frequency itself. That end counts if L has levelled off; with an integrator it never does.
    ends = [response(np.pi / dt).real if dt else -float(closed.D)]
    lowest, above = T[0], response(3 * omega[0])
    if abs(above - lowest) < 0.01 * min(abs(lowest), abs(1 - lowest)):
        ends.append(lowest.real)
    factors = [(t - 1) / t for t in (*on_real_axis, *ends) if t < 0 or t > 1]  # -1 / L
    gain = min((max(k, 1 / k) for k in factors), default=np.inf)

    unity = crossings(lambda value: value.real - 0.5, np.isfinite(T))
    lags = np.angle([t / (t - 1) for t in map(response, unity)])
    return Margin(
        gain=float(gain if gain < _LARGEST_FACTOR else np.inf),
        phase=float(np.degrees(np.abs(lags).min(initial=np.inf))),
        disk=float(1 / max(np.abs(np.r_[T, ends] - 0.5).max(), 0.5)),
        delay=float((lags % (2 * np.pi) / unity).min(initial=np.inf)),
    )
