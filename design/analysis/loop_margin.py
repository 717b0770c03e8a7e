"""The margins of each loop of a linear system, from its frequency response."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array
from ..linalg.delta_system import DeltaSystem, FrequencyResponse, continuous_poles, frequency_grid
from ..linalg.eigenvalues import EPS, balanced
from ..linalg.system_poles import poles_of

_LARGEST_FACTOR = 1e6  # a gain margin beyond this is given as infinite
_ZERO_POLE = 8 * EPS  # of the largest pole; a smaller one is zero but for rounding

# The grid of frequencies on which crossings are bracketed.
_GRID_POINTS = 1500  # a hundred to a decade, even if the poles span eight decades
_BELOW_POLES = 1e-4  # times the slowest pole: where the grid starts
_ABOVE_POLES = 1e3  # times the fastest pole: where it ends, in continuous time
_BELOW_NYQUIST = 0.9999  # where it ends if sampled; the Nyquist frequency is treated apart
# A dead time turns the phase ever faster. Where that could limit a margin, the grid is made finer.
_FINE_TURN = np.pi / 8  # radians from one point to the next
_MOST_FINE_POINTS = 64  # in one interval; their four turns show all that the rest of it can
_MOST_CROSSINGS = 30  # of each kind are located: those nearest to the critical point
_MOST_PEAKS = 3  # phase crossovers beside which a peak, narrower than the grid, is sought
_ZERO_DELAYED_POLE = 1e-11  # as _ZERO_POLE, for poles that are found with large Padé models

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


class Crossings(NamedTuple):
    """One loop's margins and sensitivity peak, with the angular frequency that decides each.

    A frequency is NaN if nothing limits that margin, or an end of the Nyquist curve does.
    """

    margin: Margin
    sensitivity_peak: float
    gain_frequency: float = np.nan
    phase_frequency: float = np.nan
    peak_frequency: float = np.nan


def margins_by_input(closed: DeltaSystem) -> list[Crossings]:
    """Return the margins at each input of the plant, with the other loops closed."""
    closed = _balanced(closed)
    poles = _nonzero_poles(closed)
    all_at_zero = len(closed.A) > 0 and len(poles) == 0 and not closed.lengths
    if all_at_zero or poles.real.max(initial=-1) >= 0:
        none = Margin(gain=1.0, phase=0.0, disk=0.0, delay=0.0)
        return [Crossings(none, sensitivity_peak=np.inf)] * closed.free_inputs
    found = []
    for i in range(closed.free_inputs):
        loop = closed.part(outputs=[i], inputs=[i])
        opened = loop.A - loop.B[:, :1] @ loop.C[:1] / (1 + loop.D[0, 0])
        open_loop_poles = _nonzero_poles(loop._replace(A=opened, lengths=()))
        response = _Response(loop, _frequency_grid(np.r_[poles, open_loop_poles], loop))
        crossings = _single_loop_margin(response)
        if loop.lengths and response.refine(crossings):
            crossings = _single_loop_margin(response)
        found.append(crossings)
    return found


def _balanced(system: DeltaSystem) -> DeltaSystem:
    A, scales = balanced(system.A)
    return system._replace(A=A, B=system.B / scales[:, None], C=system.C * scales)


def _nonzero_poles(system: DeltaSystem) -> Array:
    """Return the poles in continuous time, without those that are zero but for rounding."""
    poles = poles_of(system)
    share = _ZERO_DELAYED_POLE if system.lengths else _ZERO_POLE
    rounding = share * np.abs(poles).max(initial=0.0)
    return continuous_poles(poles[np.abs(poles) > rounding], system.dt)


def _frequency_grid(poles: Array, system: DeltaSystem) -> Array:
    """Return rising angular frequencies that cover the poles' range, and each resonance closely."""
    sizes = np.r_[np.abs(poles), 1 / np.array(system.lengths)]
    if system.dt:
        sizes = np.r_[sizes, 1 / system.dt]
        highest = _BELOW_NYQUIST * np.pi / system.dt
    else:
        sizes = sizes if len(sizes) else np.ones(1)
        highest = _ABOVE_POLES * sizes.max()
    return frequency_grid(poles, _BELOW_POLES * sizes.min(), highest, _GRID_POINTS)


class _Response:
    """One loop's complementary sensitivity ``T = L / (1 + L)``: on a grid, and at any frequency."""

    def __init__(self, closed: DeltaSystem, omega: Array) -> None:
        self.system = closed
        self._gains = FrequencyResponse(closed)
        self.omega = omega
        self.on_grid = -self._gains(omega).ravel()  # the system gives the command, which is -T

    def at(self, omega: float) -> complex:
        """Return T at an angular frequency."""
        return -complex(self._gains(np.array([omega])).item())

    def refine(self, so_far: Crossings) -> bool:
        """Add points where dead times could hide a lower margin. Return whether there are any."""
        # |T| is at least this where the loop has a lower margin, a higher peak, or a gain of one.
        gain, _, disk, _ = so_far.margin
        level = min(1 / (gain - 1 or EPS), 1 / disk - 0.5, so_far.sensitivity_peak - 1, 0.5)
        bound = self._gains.bounds(self.omega)[1].ravel()
        matters = np.maximum(bound[:-1], bound[1:]) > max(level, _SIGNIFICANT)
        spacing = _FINE_TURN / sum(self.system.lengths)
        counts = np.minimum(np.diff(self.omega) // spacing, _MOST_FINE_POINTS) * matters
        added = [low + spacing * np.arange(1, n + 1) for low, n in zip(self.omega, counts) if n]
        if added:
            self.omega = np.unique(np.concatenate([self.omega, *added]))
            self.on_grid = -self._gains(self.omega).ravel()
        return bool(added)

    def crossings(
        self, function: Callable[[Array], Array], trusted: Array, distance: Array
    ) -> Array:
        """Return the frequencies where ``function(T)`` changes sign between trusted grid points.

        Of many, only those with the least ``distance`` on the grid are returned.
        """
        from scipy.optimize import brentq

        values = function(self.on_grid)
        changes = np.flatnonzero((values[:-1] * values[1:] < 0) & trusted[:-1] & trusted[1:])
        nearest = np.argsort(np.minimum(distance[changes], distance[changes + 1]), kind="stable")
        found = []
        for k in changes[nearest[:_MOST_CROSSINGS]]:
            low, high = self.omega[k], self.omega[k + 1]
            try:
                found.append(
                    brentq(
                        lambda w: function(np.array(self.at(w))),
                        low,
                        high,
                        xtol=_CROSSING_TOLERANCE * low,
                    )
                )
            except ValueError:  # the crossing is on a grid point, where rounding sets the sign
                found.append(low if abs(values[k]) < abs(values[k + 1]) else high)
        return np.array(found)

    def peak(self, size: Callable[[Array], Array], likely: Array) -> tuple[float, float]:
        """Return the largest ``size(T)`` and where: near the grid's best or a likely frequency."""
        from scipy.optimize import minimize_scalar

        values = size(self.on_grid)
        best = sorted(likely, key=lambda omega: -size(np.array(self.at(omega))))[:_MOST_PEAKS]
        peaks = [(at_end, np.nan) for at_end in size(np.array(self.ends()))]
        for omega in (self.omega[values.argmax()], *best):
            k = int(np.searchsorted(self.omega, omega))
            low, high = self.omega[np.clip([k - 1, k + 1], 0, len(values) - 1)]
            found = minimize_scalar(
                lambda share, low, high: -size(np.array(self.at(low + share * (high - low)))),
                bounds=(0, 1),
                args=(low, high),
            )
            peaks.append((-found.fun, low + found.x * (high - low)))
            peaks.append((size(np.array(self.at(omega))), omega))
        height, omega = max(peaks, key=lambda peak: peak[0])
        return float(height), float(omega)

    def ends(self) -> list[float]:
        """Return T at the ends of the Nyquist curve, where it is real."""
        dt, D = self.system.dt, self.system.D
        ends = []
        if dt:
            ends.append(self.at(np.pi / dt).real)
        elif not (D[0, 1:].any() and D[1:, 0].any()):  # else the curve circles without end
            ends.append(-float(D[0, 0]))
        # T cannot be evaluated at zero frequency if the loop has a hidden pole there. The start of
        # the grid stands in for it, if L has levelled off; with an integrator it never does.
        lowest = self.on_grid[0]
        change = abs(self.at(_LEVEL_SPAN * self.omega[0]) - lowest)
        if change < _LEVEL_CHANGE * min(abs(lowest), abs(1 - lowest)):
            ends.append(lowest.real)
        return ends


@np.errstate(divide="ignore")
def _single_loop_margin(response: _Response) -> Crossings:
    """Return one loop's margins, from its complementary sensitivity ``T = L / (1 + L)``.

    The loop is stable, so T is finite even where the loop gain L has a pole on the axis. Crossings
    are sought on the exact response: python-control's own search goes through polynomials or
    splines, which invent some.
    """
    T = response.on_grid
    ends = response.ends()

    # Phase crossovers: L is real where T is, and negative where T is outside [0, 1].
    significant = np.minimum(np.abs(T), np.abs(1 - T)) > _SIGNIFICANT
    from_one = np.abs(np.log(np.abs(T)) - np.log(np.abs(1 - T)))  # of |L|, as a factor
    distance = np.where((T.real < 0) | (T.real > 1), from_one, np.inf)
    phase_crossovers = response.crossings(np.imag, significant, distance)
    on_real_axis = [(response.at(w).real, w) for w in phase_crossovers]
    on_real_axis += [(t, np.nan) for t in ends]
    factors = [((t - 1) / t, w) for t, w in on_real_axis if t < 0 or t > 1]  # -1 / L
    gain, gain_frequency = min(((max(k, 1 / k), w) for k, w in factors), default=(np.inf, np.nan))
    if gain >= _LARGEST_FACTOR:
        gain, gain_frequency = np.inf, np.nan

    # Gain crossovers: |L| is one where the real part of T is a half.
    crossovers = response.crossings(lambda t: t.real - 0.5, np.isfinite(T), distance=-np.abs(T))
    lags = np.angle([t / (t - 1) for t in map(response.at, crossovers)])  # the angle of -L

    peak, _ = response.peak(lambda t: np.abs(t - 0.5), phase_crossovers)  # which is |S - 1/2|
    margin = Margin(
        gain=float(gain),
        phase=float(np.degrees(np.abs(lags).min(initial=np.inf))),
        disk=float(1 / max(peak, 0.5)),
        delay=float((lags % (2 * np.pi) / crossovers).min(initial=np.inf)),
    )
    likely = np.r_[phase_crossovers, crossovers]
    sensitivity_peak, peak_frequency = response.peak(lambda t: np.abs(1 - t), likely)
    return Crossings(
        margin=margin,
        sensitivity_peak=sensitivity_peak,
        gain_frequency=float(gain_frequency),
        phase_frequency=float(crossovers[np.abs(lags).argmin()]) if len(lags) else np.nan,
        peak_frequency=peak_frequency,
    )
