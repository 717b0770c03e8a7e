"""The past that delays read, in Python. runtime/history.c and history_fit.c explain it."""

import bisect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ...symbolic.names import Array
from . import settings
from .settings import NO_BREAK, NODES, PIECE_HEAD

SHARES = (np.array(settings.NODE_PLACES) + 1) / 2  # of a step, at which its nodes lie
_FIT = np.reshape(settings.FIT_MATRIX, (NODES, NODES))
_TRIM_EVERY = 64  # pieces, since dropping the oldest moves all the others


class Piece(NamedTuple):
    """A polynomial for each source, with the order of the break at its start."""

    start: float
    length: float
    coefficients: list[list[float]]
    orders: list[int]

    def at(self, i: int, t: float) -> tuple[float, float]:
        """Return source i and its slope. Beyond the piece, it follows the tangent."""
        place = 2 * (t - self.start) / self.length - 1
        u = min(max(place, -1.0), 1.0)
        value = rise = 0.0
        for coefficient in reversed(self.coefficients[i]):
            rise = rise * u + value
            value = value * u + coefficient
        return value + rise * (place - u), 2 * rise / self.length

    def continued(self, i: int, t: float) -> float:
        """Return source i by its polynomial, however far away."""
        return float(polyval(2 * (t - self.start) / self.length - 1, self.coefficients[i]))


class Samples(NamedTuple):
    """A step's values at its nodes: a row for each node, and a column for each delay."""

    start: float
    length: float
    sources: Array
    sizes: Array  # of the sources' terms
    readings: Array  # what came out of the delays

    def piece(self) -> Piece:
        return Piece(
            self.start, self.length, _fit(self.sources), [NO_BREAK] * self.sources.shape[1]
        )


def _fit(values: Array) -> list[list[float]]:
    middle = values[NODES // 2]
    coefficients = _FIT @ (values - middle)
    coefficients[0] += middle
    return coefficients.T.tolist()


class History:
    """The pieces that are in reach, and perhaps a ``trial`` for the step that is being tried."""

    def __init__(
        self, past: Array, lengths: Sequence[float], rtol: float, instant: Callable[[float], float]
    ) -> None:
        self.lengths, self.rtol, self.instant = lengths, rtol, instant
        self.used = [i for i, length in enumerate(lengths) if length > 0]
        self.shortest = min((lengths[i] for i in self.used), default=np.inf)
        self.peaks = np.zeros(len(lengths))
        self.pieces: list[Piece] = []
        self.breaks: list[tuple[float, int]] = []  # when each comes out, and its order; sorted
        self.trial: Piece | None = None
        self.rough = NO_BREAK
        for row in past:
            lines = row[PIECE_HEAD:].reshape(-1, NODES + 1)
            self._append(
                Piece(row[0], row[1], lines[:, :NODES].tolist(), [*map(int, lines[:, NODES])])
            )

    def rows(self) -> Array:
        """Return the pieces in the form that ``past`` has."""
        return np.array(
            [[p.start, p.length, *np.c_[p.coefficients, p.orders].ravel()] for p in self.pieces]
        )

    def _append(self, piece: Piece) -> None:
        self.pieces.append(piece)
        for i in self.used:
            if piece.orders[i] < NO_BREAK:
                bisect.insort(self.breaks, (piece.start + self.lengths[i], piece.orders[i]))

    def _index(self, t: float) -> int:
        return max(bisect.bisect(self.pieces, t, key=lambda piece: piece.start) - 1, 0)

    def read(self, i: int, t: float, side: float) -> tuple[float, float]:
        """Return what comes out of delay i at t, and its slope, by the piece at ``side``."""
        length = self.lengths[i]
        if self.trial and side - length >= self.trial.start:
            return self.trial.at(i, t - length)
        return self.pieces[self._index(side - length)].at(i, t - length)

    def pass_breaks(self, t: float, end: float) -> tuple[float, int]:
        """Return how far a step from t may go, and the lowest order of the breaks that come out."""
        passed = bisect.bisect(self.breaks, (t + self.instant(t), NO_BREAK))
        lowest = min((order for _, order in self.breaks[:passed]), default=NO_BREAK)
        del self.breaks[:passed]
        until = self.breaks[0][0] if self.breaks else end
        return (until if end - until > self.instant(until) else end), lowest

    def _tolerance(self, samples: Samples, size: Array) -> Array:
        rounding = settings.SOURCE_ROUNDING * (samples.sizes[0] + samples.sizes[-1])
        return self.rtol * size + rounding + np.finfo(float).tiny

    def _floored(self, samples: Samples, values: Array) -> Array:
        return self._tolerance(samples, np.abs(values).max(0) + settings.PEAK_SHARE * self.peaks)

    def has_settled(self, samples: Samples) -> bool:
        """Whether what a step read of its own piece is what it gave."""
        t, length, piece = samples.start, samples.length, samples.piece()
        read = self.trial or self.pieces[-1]
        allowed = settings.SETTLED_MISFIT * self._tolerance(samples, np.abs(samples.sources).max(0))
        return all(
            abs(read.at(i, time)[0] - piece.at(i, time)[0]) <= allowed[i]
            for i in self.used
            if self.lengths[i] < length - self.instant(t + length)
            for time in t + SHARES[1:] * (length - self.lengths[i])
        )

    def error(self, samples: Samples) -> float:
        """Return the error of a step's piece, or of what it has passed unseen, in tolerances."""
        t, length = samples.start, samples.length
        c = np.abs(_fit(samples.sources))
        tails = (
            (c[:, -1] + 2 * c[:, -2]) / 2 ** (NODES - 2) / self._floored(samples, samples.sources)
        )
        errors = [0.0, *tails[self.used]]
        seen = Piece(t, length, _fit(samples.readings), [])
        allowed = settings.UNSEEN_TOLERANCES * self._floored(samples, samples.readings)
        for i in self.used:
            first = self._index(t - self.lengths[i] + self.instant(t))
            last = self._index(t + length - self.lengths[i] - self.instant(t + length))
            for piece in self.pieces[first + 1 : last]:
                middle = piece.start + piece.length / 2 + self.lengths[i]
                errors.append(abs(piece.coefficients[i][0] - seen.at(i, middle)[0]) / allowed[i])
        return float(np.max(errors))

    def keep(self, samples: Samples) -> None:
        """Add a step's piece, and drop those that are out of reach."""
        piece, before, t = samples.piece(), self.pieces[-1], samples.start
        allowed = self._floored(samples, samples.sources[[0, -1]])
        later = t + max(before.length, piece.length) / 2
        for i in self.used if self.rough < NO_BREAK else ():
            if abs(before.at(i, t)[0] - piece.at(i, t)[0]) > allowed[i]:
                piece.orders[i] = 0
            elif not abs(before.continued(i, later) - piece.continued(i, later)) <= allowed[i]:
                piece.orders[i] = self.rough + 1
        self.peaks = np.fmax(self.peaks, np.abs(samples.sources[NODES // 2]))
        self.rough = NO_BREAK
        self._append(piece)
        if (oldest := self._index(t - max(self.lengths)) - 1) >= _TRIM_EVERY:
            del self.pieces[:oldest]
