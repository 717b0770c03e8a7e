"""Scalings of states, inputs, outputs and time, under which rank decisions can be trusted.

No one scaling suits every plant, so there are three. Their users check the result, and go on to
the next. Each gives A, the columns of B and the rows of C a norm of one.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...symbolic.names import Array
from ..analysis.frequency_response import port_weights, resolvent, speeds
from .eigenvalues import balanced
from .staircase import linked_to

_RAY = np.exp(1.1j)  # responses are taken along this ray, well clear of resonances
_REWEIGHTINGS = 6  # of the fit of the logarithms; a scaling needs no great accuracy
_RANK_CUTOFF = 1e-12  # that fit is singular, since a common factor of all scales changes nothing
_SETTLED = 1.01  # sizes that a sweep raises by less than this factor are final


class Scaling(NamedTuple):
    """``x = states * x̃``, ``u = inputs * ũ``, ``y = outputs * ỹ``, and time in ``1 / rate``."""

    states: Array
    inputs: Array
    outputs: Array
    rate: float

    @property
    def usable(self) -> bool:
        """Whether every factor is finite and not zero."""
        factors = np.r_[self.states, self.inputs, self.outputs, self.rate]
        return bool(np.isfinite(factors).all() and factors.all())

    def apply(self, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
        """Return the matrices in the scaled variables."""
        rows = self.states[:, None] * self.rate
        return (
            A * self.states / rows,
            B * self.inputs / rows,
            C * self.states / self.outputs[:, None],
        )


def unit_free(A: Array, B: Array, C: Array) -> Scaling:
    """Return a scaling that leads to the same matrices, whatever units they came in.

    Balancing norms alone depends on where it starts. So first the logarithms of the entries are
    brought as near zero as can be, a problem with one answer, and norms are balanced from there.
    Many small entries, as in the inverse of a banded matrix, can pull the states far apart.
    """
    first = _by_logarithms(A, B, C)
    scaled_A, scaled_B, scaled_C = first.apply(A, B, C)
    # All inputs and outputs count as one more state, so that the balancing takes them in.
    driven, seen = np.linalg.norm(scaled_B, axis=1), np.linalg.norm(scaled_C, axis=0)
    bordered = np.block([[scaled_A, driven[:, None]], [seen, 0.0]])
    if not np.isfinite(bordered).all():
        return first
    d = balanced(bordered)[1]
    return _normalised(first._replace(states=first.states * d[:-1] / d[-1]), A, B, C)


def _by_logarithms(A: Array, B: Array, C: Array) -> Scaling:
    """Return the scaling that brings the entries nearest to one, by reweighted least squares."""
    n, m, p = len(A), B.shape[1], len(C)
    rate = _rate(A)
    M = np.zeros((n + m + p, n + m + p))  # over the states, the inputs and the outputs
    M[:n, :n] = A
    M[:n, n : n + m] = B
    M[n + m :, :n] = C
    np.fill_diagonal(M, 0.0)
    rows, columns = np.nonzero(M)
    in_a_rate = np.where(rows < n, 1.0, 0.0)  # the entries of A and B, which scale with time
    sizes = np.log(np.abs(M[rows, columns])) - np.log(rate or 1.0) * in_a_rate

    # Each entry asks that log(row scale) - log(column scale) + log(rate) be its size. The rate is
    # the last unknown, and is fitted only if A has none of its own, as in a chain of integrators.
    unknowns = len(M) + 1
    terms: list[tuple[Array, Array | float]] = [  # each is an unknown and its coefficient
        (rows, 1.0),
        (columns, -1.0),
        (np.full(len(rows), unknowns - 1), in_a_rate if rate == 0.0 else 0.0),
    ]
    weights = np.ones(len(rows))
    for _ in range(_REWEIGHTINGS):
        normal, right = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
        for i, a in terms:
            np.add.at(right, i, weights * a * sizes)
            for j, b in terms:
                np.add.at(normal, (i, j), weights * a * b)
        logs = np.linalg.lstsq(normal, right, rcond=_RANK_CUTOFF)[0]
        excess = sizes - sum(a * logs[i] for i, a in terms)
        # A tiny entry, perhaps only rounding, must not drag the others up.
        weights = 1 / (1 + np.maximum(-excess, 0.0) ** 2)
    scales = np.exp(logs)
    return Scaling(
        states=scales[:n],
        inputs=scales[n : n + m],
        outputs=scales[n + m : -1],
        rate=(rate or 1.0) * scales[-1],
    )


def by_response(A: Array, B: Array, C: Array) -> Scaling:
    """Return the scaling in which each state is as strongly driven as it is seen.

    This balances the diagonals of the two Gramians, roughly, so that rounding disturbs the
    response least. Small entries have no say in it, and it does not depend on units.
    """
    start = unit_free(A, B, C)
    if not start.usable:
        start = as_given(A, B, C)
    balanced_A, d = balanced(A)
    rate = _rate(balanced_A) or start.rate
    balanced_A = balanced_A / rate
    driven = _responses(balanced_A, B * start.inputs / d[:, None])
    seen = _responses(balanced_A.T, (C * d / start.outputs[:, None]).T)
    inputs, outputs = port_weights(seen.T @ driven)
    driven = (driven * inputs).max(axis=1, initial=0.0)
    seen = (seen * outputs).max(axis=1, initial=0.0)

    # A state that lacks one of the two sizes is scaled by the other alone.
    while (lacking := (driven == 0) != (seen == 0)).any():
        known = driven + seen
        driven = _spread(balanced_A, np.where(lacking & (driven == 0), 1 / known, driven))
        seen = _spread(balanced_A.T, np.where(lacking & (seen == 0), 1 / known, seen))
        if not np.isfinite(driven + seen).all():
            break
    states = d * np.where(driven > 0, np.sqrt(driven) / np.sqrt(seen), 1.0)
    return _normalised(start._replace(states=states, rate=rate), A, B, C)


def as_given(A: Array, B: Array, C: Array) -> Scaling:
    """Return the scaling that keeps the states' own units, but for LAPACK's balancing."""
    balanced_A, d = balanced(A)
    inputs = _or_one(np.abs(B / d[:, None]).max(axis=0, initial=0.0))
    outputs = _or_one(np.abs(C * d).max(axis=1, initial=0.0))
    rate = float(np.abs(balanced_A).max(initial=0.0)) or 1.0
    scaling = Scaling(states=d, inputs=rate / inputs, outputs=outputs, rate=rate)
    return _normalised(scaling, A, B, C)


Method = Callable[[Array, Array, Array], Scaling]
METHODS: tuple[Method, ...] = (by_response, unit_free, as_given)


def scalings(
    A: Array, B: Array, C: Array, methods: Sequence[Method] = METHODS
) -> Iterator[Scaling]:
    """Yield the scaling of each method, unless it leaves the range of floating point."""
    for method in methods:
        with np.errstate(all="ignore"):
            try:
                scaling = method(A, B, C)
            except np.linalg.LinAlgError:
                continue
            usable = scaling.usable and all(np.isfinite(M).all() for M in scaling.apply(A, B, C))
        if usable:
            yield scaling


def _rate(A: Array) -> float:
    """Return the least norm that scaling the states can give A: the spectral radius of |A|."""
    rate = float(np.abs(np.linalg.eigvals(np.abs(A))).max(initial=0.0))
    if not np.isfinite(rate):
        raise np.linalg.LinAlgError("the rate has overflowed")
    return rate


def _responses(A: Array, B: Array) -> Array:
    """Return the size of each state's response to each input, for an A with a rate of one."""
    sizes = np.zeros(B.shape)
    if not B.size:
        return sizes
    slowest, fastest = speeds(A)[[0, -1]]
    decades = int(np.log10(fastest / slowest))
    for speed in np.geomspace(slowest, fastest, 2 + decades):
        sizes = np.fmax(sizes, np.abs(resolvent(A, B, speed * _RAY)) * np.sqrt(speed))
    columns = []
    for size, b in zip(sizes.T, B.T):
        # With no path from the input, a response is only rounding.
        columns.append(_spread(A, size * linked_to(A, b[:, None])))
    return np.transpose(columns)


def _spread(A: Array, sizes: Array) -> Array:
    """Raise each size to that of the largest term in its rate, which may have cancelled.

    Scaled by such sizes, no entry of A is above one.
    """
    magnitudes = np.abs(A)
    for _ in range(len(sizes)):  # no path is longer
        raised = np.maximum(sizes, (magnitudes * sizes).max(axis=1))
        if (raised <= _SETTLED * sizes).all():
            break
        sizes = raised
    return sizes


def _normalised(scaling: Scaling, A: Array, B: Array, C: Array) -> Scaling:
    """Return the scaling, changed so that A, B's columns and C's rows have a norm of one."""
    A, B, C = scaling.apply(A, B, C)
    if not np.isfinite(A).all():
        return scaling
    size = float(np.linalg.norm(A, 2)) if A.any() else 1.0
    inputs = np.hypot.reduce(B, axis=0, initial=0.0)  # norms whose squares may overflow
    outputs = np.hypot.reduce(C, axis=1, initial=0.0)
    return Scaling(
        states=scaling.states,
        inputs=scaling.inputs / _or_one(inputs / size),
        outputs=scaling.outputs * _or_one(outputs),
        rate=scaling.rate * size,
    )


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
