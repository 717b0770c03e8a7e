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


class Scaling(NamedTuple):
    """``x = states * x̃``, ``u = inputs * ũ``, ``y = outputs * ỹ``, and time in ``1 / rate``."""

    states: Array
    inputs: Array
    outputs: Array
    rate: float

    @property
    def usable(self) -> bool:
        factors = np.r_[self.states, self.inputs, self.outputs, self.rate]
        return bool(np.isfinite(factors).all() and factors.all())

    def apply(self, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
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
    n, m, p = len(A), B.shape[1], len(C)
    rate = _rate(A)
    M = np.zeros((n + m + p, n + m + p))
    M[:n, :n], M[:n, n : n + m], M[n + m :, :n] = A, B, C
    np.fill_diagonal(M, 0.0)
    rows, columns = np.nonzero(M)
    sizes = np.log(np.abs(M[rows, columns])) - np.log(rate or 1.0) * (rows < n)
    # Each entry asks that log(row scale) - log(column scale) + log(rate) be its size.
    terms: list[tuple[Array, Array | float]] = [
        (rows, 1.0),
        (columns, -1.0),
        (np.full(len(rows), len(M)), (rows < n) * (rate == 0.0)),
    ]
    weights = np.ones(len(rows))
    for _ in range(6):
        normal, right = np.zeros((len(M) + 1, len(M) + 1)), np.zeros(len(M) + 1)
        for i, a in terms:
            np.add.at(right, i, weights * a * sizes)
            for j, b in terms:
                np.add.at(normal, (i, j), weights * a * b)
        logs = np.linalg.lstsq(normal, right, rcond=1e-12)[0]
        excess = sizes - sum(a * logs[i] for i, a in terms)
        # A tiny entry, perhaps only rounding, must not drag the others up.
        weights = 1 / (1 + np.maximum(-excess, 0.0) ** 2)
    scales = np.exp(logs)
    first = Scaling(scales[:n], scales[n : n + m], scales[n + m : -1], (rate or 1.0) * scales[-1])

    given = A, B, C
    A, B, C = first.apply(A, B, C)
    ports = np.block([[A, np.linalg.norm(B, axis=1)[:, None]], [np.linalg.norm(C, axis=0), 0.0]])
    if not np.isfinite(ports).all():
        return first
    balance = balanced(ports)[1]
    return _normalised(first._replace(states=first.states * balance[:n] / balance[n]), *given)


def by_response(A: Array, B: Array, C: Array) -> Scaling:
    """Return the scaling in which each state is as strongly driven as it is seen.

    This balances the diagonals of the two Gramians, roughly, so that rounding disturbs the
    response least. Small entries have no say in it, and it does not depend on units.
    """
    start = unit_free(A, B, C)
    if not start.usable:
        start = as_given(A, B, C)
    even, d = balanced(A)
    rate = _rate(even) or start.rate
    even = even / rate
    driven = _responses(even, B * start.inputs / d[:, None])
    seen = _responses(even.T, (C * d / start.outputs[:, None]).T)
    inputs, outputs = port_weights(seen.T @ driven)
    driven = (driven * inputs).max(axis=1, initial=0.0)
    seen = (seen * outputs).max(axis=1, initial=0.0)

    # A state that lacks one of the two sizes is scaled by the other alone.
    while (lacking := (driven == 0) != (seen == 0)).any():
        known = driven + seen
        driven = _spread(even, np.where(lacking & (driven == 0), 1 / known, driven))
        seen = _spread(even.T, np.where(lacking & (seen == 0), 1 / known, seen))
        if not np.isfinite(driven + seen).all():
            break
    states = d * np.where(driven > 0, np.sqrt(driven) / np.sqrt(seen), 1.0)
    return _normalised(start._replace(states=states, rate=rate), A, B, C)


def as_given(A: Array, B: Array, C: Array) -> Scaling:
    """Return the scaling that keeps the states' own units, but for LAPACK's balancing."""
    even, d = balanced(A)
    inputs = _or_one(np.abs(B / d[:, None]).max(axis=0, initial=0.0))
    outputs = _or_one(np.abs(C * d).max(axis=1, initial=0.0))
    rate = float(np.abs(even).max(initial=0.0)) or 1.0
    return _normalised(Scaling(d, rate / inputs, outputs, rate), A, B, C)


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
    for speed in np.geomspace(slowest, fastest, 2 + int(np.log10(fastest / slowest))):
        sizes = np.fmax(sizes, np.abs(resolvent(A, B, speed * _RAY)) * np.sqrt(speed))
    return np.transpose(
        [_spread(A, size * linked_to(A, b[:, None])) for size, b in zip(sizes.T, B.T)]
    )


def _spread(A: Array, sizes: Array) -> Array:
    """Raise each size to that of the largest term in its rate, which may have cancelled.

    Scaled by such sizes, no entry of A is above one.
    """
    magnitudes = np.abs(A)
    for _ in sizes:
        raised = np.maximum(sizes, (magnitudes * sizes).max(axis=1))
        if (raised <= 1.01 * sizes).all():
            break
        sizes = raised
    return sizes


def _normalised(scaling: Scaling, A: Array, B: Array, C: Array) -> Scaling:
    A, B, C = scaling.apply(A, B, C)
    if not np.isfinite(A).all():
        return scaling
    size = float(np.linalg.norm(A, 2)) if A.any() else 1.0
    inputs, outputs = (
        np.hypot.reduce(B, axis=0, initial=0.0),
        np.hypot.reduce(C, axis=1, initial=0.0),
    )
    return Scaling(
        scaling.states,
        scaling.inputs / _or_one(inputs / size),
        scaling.outputs * _or_one(outputs),
        scaling.rate * size,
    )


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
