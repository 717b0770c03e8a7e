"""Gain, phase, disk and delay margins of a loop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...symbolic.closed_loop import Loop, close_loop
from ...symbolic.model import Model
from ...symbolic.names import Array, Named
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import DesignError, warn
from ..linalg.eigenvalues import EPS, balanced
from ..steady_state.operating_point import OperatingPoint
from .linear_loop import DeltaSystem, continuous_poles, linearize_loop, loop_at_rest
from .sampled_gain import warn_of_changed_gain

_LARGEST_FACTOR = 1e6  # a gain margin beyond this is given as infinite
_ZERO_POLE = 8 * EPS  # of the largest pole; a smaller one is zero but for rounding

# The grid of frequencies on which crossings are bracketed.
_GRID_POINTS = 1500  # a hundred to a decade, even if the poles span eight decades
_BELOW_POLES = 1e-4  # times the slowest pole: where the grid starts
_ABOVE_POLES = 1e3  # times the fastest pole: where it ends, in continuous time
_BELOW_NYQUIST = 0.9999  # where it ends if sampled; the Nyquist frequency is treated apart
_RESONANT = 5  # a pole with Im > 5 |Re|, a damping ratio below 0.2, gets points of its own
_BESIDE_RESONANCE = np.geomspace(0.1, 1e3, 30)  # on either side, in half-widths of its peak
_NARROWEST_PEAK = 1e-9  # of its frequency; it gives an undamped pole a width

_CROSSING_TOLERANCE = 1e-12  # relative, in frequency: fine enough for the narrowest peak
# Where |T| or |1 - T| is below this, L is next to zero or infinite and its phase is rounding. A
# crossing there would give a gain margin ten times beyond the largest.
_SIGNIFICANT = 0.1 / _LARGEST_FACTOR
# L has levelled off towards zero frequency if T changes by under 1 % as the frequency triples.
_LEVEL_CHANGE = 0.01
_LEVEL_SPAN = 3


class Margin(NamedTuple):
    """The margins of one loop, with the meanings that ``Margins`` gives."""

    gain: float
    phase: float
    disk: float
    delay: float


@dataclass(frozen=True, repr=False)
class Margins(Result):
    """The stability margins of a loop, as ``margins`` returns them.

    Each is the least over the plant's inputs, with one loop broken at a time. A margin that
    nothing limits is infinite.

    Attributes
    ----------
    gain : float
        The factor, up or down, by which the loop gain may change before stability is lost. It is
        1 or more, and not in decibels. Beyond a million it is given as infinite.
    phase : float
        The phase margin, lag or lead, in degrees.
    disk : float
        The balanced disk margin ``1 / max |S - 1/2|``, from 0 to 2, where S is the sensitivity
        function. It covers changes of gain and phase together.
    delay : float
        The shortest added delay that makes the loop unstable, in the model's unit of time.
    loops : mapping
        By input, a named tuple of that loop's ``gain``, ``phase``, ``disk`` and ``delay``.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> found = sl.margins(point, sl.lqr(point, {"S": 1}, 1e4).controller)
    >>> found.gain, found.phase > 60  # as an LQR guarantees
    (inf, True)
    >>> found.loops["D"].phase == found.phase
    True
    """

    gain: float
    phase: float
    disk: float
    delay: float
    loops: Named[Margin]

    def __blocks__(self) -> list[Block]:
        if not self.disk:
            return ["The loop is not stable, so it has no margins."]
        columns = ["input", "gain (factor)", "phase (degrees)", "disk", "delay"]
        rows = [[name, *margin] for name, margin in self.loops.items()]
        return [Table("Margins, with one loop broken at a time", columns, rows, digits=4)]


def margins(plant: Model | OperatingPoint, controller: Model, dt: float | None = None) -> Margins:
    """Return the gain, phase, disk and delay margins at each input of the plant.

    The loop is linearised at its own equilibrium. It is broken at one input at a time, while the
    other loops stay closed. If an input is saturated there, its loop is open, and a warning says
    that its margins mean nothing.

    Parameters
    ----------
    plant : Model or OperatingPoint
        The continuous plant. The search for the loop's equilibrium starts at its initial state.
    controller : Model
        The controller, such as a design's ``.controller``. It is joined to the plant by names.
    dt : float, optional
        The sample time of a continuous controller, as in ``simulate``. A discrete controller is
        sampled at its own.

    Returns
    -------
    Margins
        For an unstable loop, the gain margin is 1 and the others are 0.

    Raises
    ------
    DesignError
        If the controller does not set inputs of the plant, no equilibrium of the loop is found,
        or a derivative is not finite there.
    ModelError
        If the two cannot be joined, the plant is discrete, or ``dt`` differs from the sample time
        of a discrete controller.

    References
    ----------
    P. Seiler, A. Packard and P. Gahinet, "An introduction to disk margins", IEEE Control Systems
    Magazine 40(5), 2020.

    Examples
    --------
    What sampling costs in phase margin:

    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> controller = sl.lqr(point, {"S": 1}, 1e4).controller
    >>> round(sl.margins(point, controller).phase)
    112
    >>> round(sl.margins(point, controller, dt=0.1).phase)
    103
    """
    return margins_and_saturation(plant, controller, dt)[0]


def margins_and_saturation(
    plant: Model | OperatingPoint, controller: Model, dt: float | None
) -> tuple[Margins, bool]:
    """Return the margins, and whether every input is saturated, so that they mean nothing."""
    loop = close_loop(plant.model if isinstance(plant, OperatingPoint) else plant, controller)
    sets_inputs = loop.commands and set(loop.commands) <= set(loop.plant.inputs)
    if loop.controller is None or not sets_inputs:
        raise DesignError("margins need a controller that sets inputs of the plant.")
    dt = loop.sample_time(dt)
    if dt:
        warn_of_changed_gain(controller, dt)
    closed = linearize_loop(loop, loop_at_rest(loop).model).closed(dt)
    saturated = _saturated_inputs(loop, closed)
    for name in saturated:
        warn(
            f"{name!r} does not respond where the loop comes to rest, as in saturation. "
            "Its loop is open there, so its margins say nothing."
        )
    each = _margins_by_input(closed, dt)
    least = Margins(
        gain=min(margin.gain for margin in each),
        phase=min(margin.phase for margin in each),
        disk=min(margin.disk for margin in each),
        delay=min(margin.delay for margin in each),
        loops=Named(zip(loop.commands, each), "input"),
    )
    return least, len(saturated) == len(each)


def _saturated_inputs(loop: Loop, closed: DeltaSystem) -> list[str]:
    """Return the bounded inputs whose command responds to nothing in the linearised loop."""
    return [
        name
        for name, C, D in zip(loop.commands, closed.C, closed.D)
        if name in loop.plant.bounds and not C.any() and not D.any()
    ]


def _margins_by_input(closed: DeltaSystem, dt: float | None) -> list[Margin]:
    """Return the margins at each input of the plant, with the other loops closed."""
    A, scales = balanced(closed.A)
    poles = _nonzero_poles(A, dt)
    all_at_zero = len(A) > 0 and len(poles) == 0
    if all_at_zero or poles.real.max(initial=-1) >= 0:
        return [Margin(gain=1.0, phase=0.0, disk=0.0, delay=0.0)] * len(closed.D)
    found = []
    for i in range(len(closed.D)):
        b = closed.B[:, [i]] / scales[:, None]
        c = closed.C[[i]] * scales
        d = closed.D[i, i]
        open_loop_poles = _nonzero_poles(A - b @ c / (1 + d), dt)
        omega = _frequency_grid(np.r_[poles, open_loop_poles], dt)
        found.append(_single_loop_margin(DeltaSystem(A, b, c, d), omega, dt))
    return found


def _nonzero_poles(A: Array, dt: float | None) -> Array:
    """Return the poles in continuous time, without those that are zero but for rounding."""
    poles = np.linalg.eigvals(A)
    rounding = _ZERO_POLE * np.abs(poles).max(initial=0.0)
    return continuous_poles(poles[np.abs(poles) > rounding], dt)


def _frequency_grid(poles: Array, dt: float | None) -> Array:
    """Return rising angular frequencies that cover the poles' range, and each resonance closely."""
    if dt:
        sizes = np.r_[np.abs(poles), 1 / dt]
        highest = _BELOW_NYQUIST * np.pi / dt
    else:
        sizes = np.abs(poles) if len(poles) else np.ones(1)
        highest = _ABOVE_POLES * sizes.max()
    resonant = poles[poles.imag > _RESONANT * np.abs(poles.real)]
    half_widths = np.abs(resonant.real) + _NARROWEST_PEAK * resonant.imag
    offsets = _BESIDE_RESONANCE[:, None] * half_widths
    omega = np.r_[
        np.geomspace(_BELOW_POLES * sizes.min(), highest, _GRID_POINTS),
        np.ravel(resonant.imag + np.r_[offsets, -offsets]),
    ]
    return np.unique(omega[(omega > 0) & (omega <= highest)])


class _Response:
    """One loop's complementary sensitivity ``T = L / (1 + L)``: on a grid, and at any frequency."""

    def __init__(self, closed: DeltaSystem, omega: Array, dt: float | None) -> None:
        import control

        self.system = control.ss(closed.A, closed.B, closed.C, closed.D) if len(closed.A) else None
        self.D = closed.D
        self.dt = dt
        self.omega = omega
        self.on_grid = self.at(omega)

    def at(self, omega: float | Array) -> Array:
        """Return T at angular frequencies. The system gives the command, which is ``-T``."""
        delta = np.expm1(1j * omega * self.dt) / self.dt if self.dt else 1j * omega
        if self.system is None:  # a loop without states
            return 0 * delta - self.D
        return -self.system(delta, warn_infinite=False)

    def crossings(self, function: Callable[[Array], Array], trusted: Array) -> Array:
        """Return the frequencies where ``function(T)`` changes sign between trusted grid points."""
        from scipy.optimize import brentq

        values = function(self.on_grid)
        changes = (values[:-1] * values[1:] < 0) & trusted[:-1] & trusted[1:]
        found = []
        for k in np.flatnonzero(changes):
            low, high = self.omega[k], self.omega[k + 1]
            tolerance = _CROSSING_TOLERANCE * low
            found.append(brentq(lambda w: function(self.at(w)), low, high, xtol=tolerance))
        return np.array(found)

    def ends(self) -> list[float]:
        """Return T at the ends of the Nyquist curve, where it is real."""
        highest = self.at(np.pi / self.dt).real if self.dt else -self.D
        ends = [float(highest)]
        # T cannot be evaluated at zero frequency if the loop has a hidden pole there. The start of
        # the grid stands in for it, if L has levelled off; with an integrator it never does.
        lowest = self.on_grid[0]
        change = abs(self.at(_LEVEL_SPAN * self.omega[0]) - lowest)
        if change < _LEVEL_CHANGE * min(abs(lowest), abs(1 - lowest)):
            ends.append(lowest.real)
        return ends


def _single_loop_margin(closed: DeltaSystem, omega: Array, dt: float | None) -> Margin:
    """Return one loop's margins, from its complementary sensitivity ``T = L / (1 + L)``.

    The loop is stable, so T is finite even where the loop gain L has a pole on the axis. Crossings
    are sought on the exact response: python-control's own search goes through polynomials or
    splines, which invent some.
    """
    response = _Response(closed, omega, dt)
    T = response.on_grid
    ends = response.ends()

    # Phase crossovers: L is real where T is, and negative where T is outside [0, 1].
    significant = np.minimum(np.abs(T), np.abs(1 - T)) > _SIGNIFICANT
    on_real_axis = [float(response.at(w).real) for w in response.crossings(np.imag, significant)]
    factors = [(t - 1) / t for t in (*on_real_axis, *ends) if t < 0 or t > 1]  # -1 / L
    gain = min((max(k, 1 / k) for k in factors), default=np.inf)

    # Gain crossovers: |L| is one where the real part of T is a half.
    crossovers = response.crossings(lambda t: t.real - 0.5, np.isfinite(T))
    lags = np.angle([t / (t - 1) for t in map(response.at, crossovers)])  # the angle of -L

    peak = np.abs(np.r_[T, ends] - 0.5).max()  # of |T - 1/2|, which is |S - 1/2|
    return Margin(
        gain=float(gain if gain < _LARGEST_FACTOR else np.inf),
        phase=float(np.degrees(np.abs(lags).min(initial=np.inf))),
        disk=float(1 / max(peak, 0.5)),
        delay=float((lags % (2 * np.pi) / crossovers).min(initial=np.inf)),
    )
