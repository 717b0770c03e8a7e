"""The PI or PID with the largest integral gain under a sensitivity peak.

The integral of the error after a step in the load is ``1 / k_i``, so this rejects loads best. The
aim is that of Åström, Panagopoulos and Hägglund, "Design of PI controllers based on non-convex
optimization", Automatica 34 (1998). The search is global:

1. Fix T_i and T_d, so that the loop gain is ``k_i L(jω)``.
2. At each frequency, the k_i that bring it too near -1 are an interval, from a quadratic equation.
3. Stability cannot change between those intervals. Nyquist's criterion finds the top stable gap.
4. Scan T_i and T_d, and close in on the best.

T_d is at most ``T_i / 4``. Beyond that the controller's zeros are complex, and the largest k_i
comes with a loop that rings.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...symbolic.names import Array
from ..analysis.time_constants import Factors
from ..linalg.delta_system import continuous_poles, delta_of, frequency_grid
from .pid_forms import Parallel

# Of T_d to T_i, in the ideal form. An unstable plant may need a long T_i, and so a small one.
_RATIOS = np.geomspace(2e-4, 0.25, 16)
_RATIO_ZOOMS = 4
_WORTHWHILE = 1.005  # a term that raises k_i by less than this factor is left out

# The scan of T_i.
_SHORTEST, _LONGEST = 1e-3, 1e3  # times the plant's shortest and longest times
_TIMES_PER_DECADE = 6
_ZOOMS = 10  # each halves the step, to a twentieth of a per cent

# The grid of frequencies.
_BEYOND = 1e2  # times the speeds of the scan's ends
_POINTS_PER_DECADE = 60
_TURN = np.pi / 24  # of the dead time's phase from one point to the next
_TURNS = 1200  # such steps; higher up, its phase is taken to be the worst
_NEAR_PEAK = 0.95  # of the bound; where |S| has a maximum above this, the grid is made finer
_MOST_PEAKS = 6
_FINE_POINTS = 101  # across two of the grid's intervals on either side
_ALLOWANCE = 1e-4  # relative; for what the peak may rise by between two fine points
_HIGH_GAIN = 3  # |L| at the grid's start must exceed this, for the turns of its curve to be counted


@dataclass(frozen=True)
class Plant:
    """What the search needs of the plant."""

    factors: Factors
    response: Callable[[Array], Array]  # exact, at angular frequencies
    dead_time: float  # the sum of all, which bounds how fast its phase turns


def largest_integral_gain(
    plant: Plant, peak: float, derivative: bool, filter_time: Callable[[Parallel], float]
) -> Parallel | None:
    """Return the gains, or None if no stable loop keeps the peak."""
    times = np.r_[plant.factors.times, [plant.dead_time] if plant.dead_time else []]
    low, high = np.log([_SHORTEST * times.min(), _LONGEST * times.max()])
    step = np.log(10) / _TIMES_PER_DECADE
    omega = _frequencies(plant, np.exp(-high) / _BEYOND, np.exp(-low))
    search = _Search(plant, omega, peak * (1 - _ALLOWANCE), filter_time)

    def scanned(ratio: float) -> tuple[float, float]:
        start = max(np.arange(low, high, step), key=lambda log: search.best_gain(log, ratio))
        return search.zoomed(start, ratio, step), ratio

    def gain_of(shape: tuple[float, float]) -> float:
        return search.best_gain(*shape)

    shapes = [(-np.inf, 0.0), scanned(0.0)]  # the integral alone, and a PI
    if derivative:
        best, factor = max(map(scanned, _RATIOS), key=gain_of), _RATIOS[1] / _RATIOS[0]
        for _ in range(_RATIO_ZOOMS):
            factor = factor**0.5
            ratios = (best[1] / factor, min(best[1] * factor, _RATIOS[-1]))
            best = max(
                [best, *((search.zoomed(best[0], k, 2 * step), k) for k in ratios)], key=gain_of
            )
        shapes.append(best)
    largest = max(map(gain_of, shapes))
    log_time, ratio = next(shape for shape in shapes if _WORTHWHILE * gain_of(shape) >= largest)

    for _ in range(2):  # the second time, in case the first moved the peaks
        if not search.best_gain(log_time, ratio):
            return None
        search = search.finer(log_time, ratio)
        log_time = search.zoomed(log_time, ratio, step / 2)
    k_i = search.sign * search.best_gain(log_time, ratio)
    return Parallel(*(float(k_i * gain) + 0.0 for gain in _shape(log_time, ratio))) if k_i else None


def _shape(log_time: float, ratio: float) -> Parallel:
    """Return the gains for a k_i of one."""
    T_i = np.exp(log_time)
    return Parallel(k_p=T_i, k_i=1.0, k_d=ratio * T_i**2)


def _frequencies(plant: Plant, low: float, high: float) -> Array:
    factors = plant.factors
    high = np.pi / factors.dt if factors.dt else high
    roots = continuous_poles(-1 / np.r_[factors.lags, factors.leads], factors.dt)
    omega = frequency_grid(roots, low, high, int(_POINTS_PER_DECADE * np.log10(high / low)))
    if plant.dead_time:
        omega = np.r_[omega, _TURN / plant.dead_time * np.arange(1, _TURNS + 1)]
    return np.unique(omega[omega <= high])


@dataclass(frozen=True)
class _Search:
    plant: Plant
    omega: Array
    peak: float
    filter_time: Callable[[Parallel], float]

    @cached_property
    def sign(self) -> float:
        """That of k_i in any stable loop. Each unstable real pole turns it round."""
        factors = self.plant.factors
        return float(np.sign(factors.gain * np.prod(factors.lags / np.abs(factors.lags)).real))

    @cached_property
    def _delta(self) -> Array:
        return delta_of(1j * self.omega, self.plant.factors.dt)

    @cached_property
    def _response(self) -> Array:
        return self.sign * self.plant.response(self.omega)

    @cached_property
    def _resolved(self) -> int:
        """The number of frequencies at which the grid follows the phase."""
        if self.plant.dead_time:
            return int(np.searchsorted(self.omega, _TURN * _TURNS / self.plant.dead_time, "right"))
        return len(self.omega) if self.plant.factors.dt else len(self.omega) - 1

    @cached_property
    def _turn_of_poles(self) -> Array:
        """The phase of a factor that swaps each pole of ``1 + L`` for a stable one."""
        factors, delta = self.plant.factors, self._delta[: self._resolved]
        stable = -1 / (factors.dt or factors.times.max(initial=self.plant.dead_time))
        poles = np.r_[0.0, factors.poles][:, None]
        return np.angle((delta - poles) / (delta - stable)).sum(axis=0)

    @cached_property
    def _without_poles(self) -> Array:
        return np.exp(1j * self._turn_of_poles)

    def loop_gain(self, log_time: float, ratio: float) -> Array:
        """Return L for a k_i of one."""
        shape, delta = _shape(log_time, ratio), self._delta
        lag = self.filter_time(shape) + (self.plant.factors.dt or 0.0)
        return self._response * (1 / delta + shape.k_p + shape.k_d * delta / (lag * delta + 1))

    def best_gain(self, log_time: float, ratio: float) -> float:
        """Return the largest size of k_i that gives a stable loop within the peak, or zero."""
        L = self.loop_gain(log_time, ratio)
        L, beyond = L[: self._resolved], np.abs(L[self._resolved :]).max(initial=0.0)
        radius = 1 / self.peak

        # |1 + k L| < radius between these two roots. Neighbours' intervals join into one.
        size = np.abs(L)
        cosine = -L.real / np.where(size > 0, size, np.inf)
        near = np.flatnonzero(cosine > np.sqrt(1 - radius**2))
        half_width = np.sqrt(np.maximum(cosine[near] ** 2 - 1 + radius**2, 0))
        lows, highs = ((cosine[near] + side * half_width) / size[near] for side in (-1, 1))
        if len(near):
            firsts = np.flatnonzero(np.diff(near, prepend=-2) > 1)
            lows, highs = np.minimum.reduceat(lows, firsts), np.maximum.reduceat(highs, firsts)
        if beyond:
            lows, highs = np.r_[lows, (1 - radius) / beyond], np.r_[highs, np.inf]

        order = np.argsort(lows)
        covered = np.maximum.accumulate(np.r_[0.0, highs[order]])[:-1]
        for k in lows[order][lows[order] > covered][::-1]:
            if k * size[0] > _HIGH_GAIN and self._is_stable(k * L):
                return float(k)
        return 0.0

    def _is_stable(self, L: Array) -> bool:
        """Nyquist's criterion: each unstable pole of the closed loop adds half a turn."""
        curve = (1 + L) * self._without_poles
        turned = np.angle(curve[1:] / curve[:-1]).sum()
        if self._resolved < len(self.omega):  # higher up, |L| < 1, so it takes the short way to 1
            turned -= np.angle(1 + L[-1]) + self._turn_of_poles[-1]
        return bool(abs(turned) < np.pi / 2)

    def zoomed(self, log_time: float, ratio: float, step: float) -> float:
        """Return the best logarithm of T_i within about a step of this one."""
        best = self.best_gain(log_time, ratio)
        for _ in range(_ZOOMS):
            step /= 2
            for tried in (log_time - step, log_time + step):
                if (gain := self.best_gain(tried, ratio)) > best:
                    best, log_time = gain, tried
        return log_time

    def finer(self, log_time: float, ratio: float) -> "_Search":
        """Return the search with more frequencies where this loop's |S| nears the bound."""
        S = 1 / np.abs(1 + self.best_gain(log_time, ratio) * self.loop_gain(log_time, ratio))
        inner = S[1:-1]
        is_peak = (inner >= S[:-2]) & (inner >= S[2:]) & (inner > _NEAR_PEAK * self.peak)
        peaks = 1 + np.flatnonzero(is_peak)
        added = [
            np.linspace(self.omega[max(k - 2, 0)], self.omega[min(k + 2, len(S) - 1)], _FINE_POINTS)
            for k in peaks[np.argsort(-S[peaks])][:_MOST_PEAKS]
        ]
        omega = np.unique(np.concatenate([self.omega, *added]))
        return _Search(self.plant, omega, self.peak, self.filter_time)
