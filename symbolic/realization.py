"""State equations for a python-control system with a dead time in each entry."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from .names import Array
from .support.errors import ModelError, warn

_SAME_POLE = 1e-6  # relative; the roots of two polynomials with a common factor agree better
_SAME_RESPONSE = 1e-9  # relative; a smaller realization that differs more has lost something


class DelayedInput(NamedTuple):
    column: int  # of the system
    length: float
    reached: list[int]  # the outputs that it drives


class Realization(NamedTuple):
    """Matrices from delayed inputs to outputs that may be delayed in turn."""

    A: Array
    B: Array
    C: Array
    D: Array
    inputs: list[DelayedInput]
    output_delays: list[float]
    keeps_states: bool  # those of the given state space


def realization(system: Any, lengths: Array) -> Realization:
    """Return state equations. The dead times go to the inputs, unless each output has just one."""
    p, m = lengths.shape
    output_delays = np.zeros(p)
    if not (lengths == lengths[:1]).all() and (lengths == lengths[:, :1]).all():
        output_delays, lengths = lengths[:, 0], np.zeros((p, m))
    inputs = [
        DelayedInput(j, float(length), np.flatnonzero(lengths[:, j] == length).tolist())
        for j in range(m)
        for length in dict.fromkeys(lengths[:, j] if p else [0.0])
    ]
    keeps_states = hasattr(system, "A") and len(inputs) == m
    A, B, C, D = (
        (system.A, system.B, system.C, system.D) if keeps_states else _by_entry(system, inputs)
    )
    if not all(np.isrealobj(M) and np.isfinite(M).all() for M in (A, B, C, D)):
        raise ModelError("the system's coefficients must be real and finite.")
    return Realization(A, B, C, D, inputs, output_delays.tolist(), keeps_states)


def _by_entry(system: Any, inputs: list[DelayedInput]) -> tuple[Array, ...]:
    """Return each entry with states of its own, but for the poles that entries can share."""
    entries = {
        (i, k): _entry(system, i, delayed.column)
        for k, delayed in enumerate(inputs)
        for i in delayed.reached
    }
    n = sum(len(a) for a, *_ in entries.values())
    A, B = np.zeros((n, n)), np.zeros((n, len(inputs)))
    C, D = np.zeros((system.noutputs, n)), np.zeros((system.noutputs, len(inputs)))
    own = slice(0, 0)
    for (i, k), (a, b, c, d) in entries.items():
        own = slice(own.stop, own.stop + len(a))
        A[own, own], B[own, k], C[i, own], D[i, k] = a, b, c, d
    if not np.isfinite(A).all():
        return A, B, C, D  # the caller refuses it

    poles = [np.linalg.eigvals(a) for a, *_ in entries.values()]
    pairs = itertools.combinations(poles, 2)
    shared = [x for one, other in pairs for x in one if np.isclose(x, other, _SAME_POLE, 0).any()]
    if shared:
        A, B, C = _minimal(A, B, C, system.dt)
        _warn_of_copies(system, A, np.array(shared))
    return A, B, C, D


def _entry(system: Any, i: int, j: int) -> tuple[Array, Array, Array, float]:
    """Return A, B, C and D of one entry. A transfer function's are in observer canonical form."""
    if hasattr(system, "A"):
        return system.A, system.B[:, j], system.C[i], system.D[i, j]
    numerator, denominator = (np.trim_zeros(k[i][j], "f") for k in (system.num, system.den))
    if len(numerator) > len(denominator):
        raise ModelError(
            "the transfer function is improper: it has more zeros than poles. Give a derivative "
            "a filter, as in s / (T s + 1)."
        )
    n = len(denominator) - 1 if len(numerator) else 0
    a = denominator[1 : n + 1] / denominator[0]
    b = np.r_[np.zeros(n + 1 - len(numerator)), numerator] / denominator[0]
    # Each state is divided by a power of a typical speed, so that all are of the output's size.
    last = np.flatnonzero(a).max(initial=-1)
    speed = 1.0 if system.dt or last < 0 else np.exp2(np.round(np.log2(abs(a[last])) / (last + 1)))
    scales = speed ** np.arange(n)
    A = speed * np.eye(n, k=1)
    A[:, :1] = -(a / scales)[:, None]
    return A, (b[1:] - a * b[0]) / scales, np.eye(1, n)[0], b[0]


def _minimal(A: Array, B: Array, C: Array, dt: float | None) -> tuple[Array, Array, Array]:
    """Return a minimal realization if it has fewer states and the same response, else this one."""
    import control

    whole = control.ss(A, B, C, 0, dt)
    smaller = whole.minreal()
    speeds = np.abs(np.linalg.eigvals(A))
    points = np.r_[speeds[speeds > 0], 1.0] * (0.3 + 1.1j)  # beside each pole, and on none
    exact, found = whole(points, squeeze=False), smaller(points, squeeze=False)
    allowed = _SAME_RESPONSE * np.abs(exact) + _SAME_RESPONSE**1.5 * np.abs(exact).max(axis=(0, 1))
    if smaller.nstates < len(A) and (np.abs(found - exact) <= allowed).all():
        return smaller.A, smaller.B, smaller.C
    return A, B, C


def _warn_of_copies(system: Any, A: Array, shared: Array) -> None:
    """Warn if a pole that does not decay is there more often than in the system itself."""
    import control

    own = control.ss(system).poles()
    poles = np.linalg.eigvals(A)
    near = _SAME_POLE * np.abs(poles).max(initial=0.0)
    for pole in shared[np.abs(shared) >= 1 - near if system.dt else shared.real >= -near]:
        if (np.abs(poles - pole) <= near).sum() > (np.abs(own - pole) <= near).sum():
            warn(
                f"entries with different dead times share the pole {pole + 0:.4g}. Each needs a "
                "copy of it. If the plant has it only once, write its equations with delay."
            )
            return
