"""A continuous system as a sampled controller sees it, with dead times of any length."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...codegen.graph.hold import hold_integral
from ...codegen.graph.sampled_delay import WHOLE_SAMPLE
from ...symbolic.names import Array
from .delta_system import DeltaSystem, FrequencyResponse, TooLargeError, wired

_MOST_COPIES = 1200  # of variables at earlier times; beyond this, the work takes many seconds
_CONVERGED = 1e-9  # the change in any gain, relative to the largest, from a third more passes
_ANGLES = np.array([0.003, 0.07, 0.9, 2.9])  # radians a sample, at which that is looked at
_AGE_DIGITS = 10  # of a sample; ages that agree so far are one age


class _Copy(NamedTuple):
    """A variable as it was some time ago."""

    column: int  # in the system's matrix
    age: float  # in samples


class _Memory(NamedTuple):
    """An input, or a state at some phase of a sample, as it was some whole samples ago."""

    column: int
    lag: int
    phase: float = 0.0


def sampled(system: DeltaSystem, dt: float) -> DeltaSystem:
    """Return the system from inputs that are held over each sample, to outputs at the samples.

    It is exact, by the method of steps: the states and their delayed copies obey one ordinary
    equation. If a dead time lies in a loop, copies need copies without end. But each pass round
    the loop does less within a sample, so passes are added until they change nothing.
    """
    if not system.lengths:
        hold = hold_integral(system.A, dt) / dt
        return system._replace(A=hold @ system.A, B=hold @ system.B, dt=dt)
    passes, before = 2, None
    while True:
        copies, is_whole = _copies(system, dt, passes)
        result = _sampled_copies(system, copies, dt)
        if is_whole:
            return result
        gains = FrequencyResponse(_with_states_shown(result))(_ANGLES / dt)
        allowed = _CONVERGED * np.abs(gains).max(axis=0)
        if before is not None and (np.abs(gains - before) <= allowed).all():
            return result
        passes, before = passes + 1 + passes // 3, gains


def _with_states_shown(system: DeltaSystem) -> DeltaSystem:
    """Return the system with one more input and output, on all states, so that none is hidden."""
    n, inputs = system.B.shape
    C, D = np.r_[np.ones((1, n)), system.C], np.r_[np.zeros((1, inputs)), system.D]
    return system._replace(B=np.c_[np.ones(n), system.B], C=C, D=np.c_[np.zeros(len(D)), D])


def _copies(system: DeltaSystem, dt: float, passes: int) -> tuple[list[_Copy], bool]:
    """Return the copies that are needed within so many dead times, and whether those are all."""
    M, n = system.matrix, len(system.A)
    first_delayed = n + system.free_inputs
    found: dict[_Copy, None] = {}
    read = np.flatnonzero(M[n : n + system.free_outputs].any(axis=0))
    layer = [_Copy(int(j), 0.0) for j in (*range(n), *read)]
    for _ in range(passes + 1):
        following: list[_Copy] = []
        for copy in layer:  # it grows meanwhile
            if copy not in found:
                found[copy] = None
                if copy.column < n:
                    layer += _terms(system, M, copy, dt)
                elif copy.column >= first_delayed:
                    following += _terms(system, M, copy, dt)
        layer = [copy for copy in following if copy not in found]
        if len(found) > _MOST_COPIES:
            raise TooLargeError(
                f"the plant has too many dead times in loops to be sampled exactly at dt = {dt:g}."
            )
    return sorted(found, key=lambda copy: (copy.age > 0, copy.column)), not layer


def _terms(system: DeltaSystem, M: Array, copy: _Copy, dt: float) -> dict[_Copy, float]:
    """Return the terms of a state's rate, or of a delayed signal's value."""
    row, age = copy
    delay = copy.column - len(system.A) - system.free_inputs
    if delay >= 0:
        row = len(system.A) + system.free_outputs + delay
        age = round(age + system.lengths[delay] / dt, _AGE_DIGITS)
    return {_Copy(int(j), age): M[row, j] for j in np.flatnonzero(M[row])}


def _stacked(
    system: DeltaSystem, states: list[_Copy], inputs: list[_Copy], delayed: list[_Copy], dt: float
) -> DeltaSystem:
    """Return the system of the copies, which has no dead time."""
    M, n, p = system.matrix, len(system.A), system.free_outputs
    place = {copy: j for j, copy in enumerate((*states, *inputs, *delayed))}
    rows = [_terms(system, M, copy, dt) for copy in states]
    rows += [{_Copy(int(j), 0.0): row[j] for j in np.flatnonzero(row)} for row in M[n : n + p]]
    rows += [_terms(system, M, copy, dt) for copy in delayed]
    whole = np.zeros((len(rows), len(place)))
    for i, terms in enumerate(rows):
        for copy in terms.keys() & place.keys():  # the others lie beyond the last pass
            whole[i, place[copy]] = terms[copy]
    wires = [(p + k, len(inputs) + k) for k in range(len(delayed))]
    return wired(DeltaSystem.of(whole, len(states)), wires, range(p), range(len(inputs)))


def _sampled_copies(system: DeltaSystem, copies: list[_Copy], dt: float) -> DeltaSystem:
    """Return the sampled system, whose dead times supply each copy's value at a sample."""
    n, m = len(system.A), system.free_inputs
    states = [copy for copy in copies if copy.column < n]
    inputs = [copy for copy in copies if n <= copy.column < n + m]
    stacked = _stacked(system, states, inputs, [c for c in copies if c.column >= n + m], dt)

    def state_memory(copy: _Copy) -> _Memory:
        lag = max(math.ceil(copy.age - WHOLE_SAMPLE), 1) if copy.age else 0
        return _Memory(copy.column, lag, min(max(lag - copy.age, 0.0), 1.0))

    def input_memory(copy: _Copy, phase: float) -> _Memory:
        return _Memory(copy.column, max(math.ceil(copy.age - phase - WHOLE_SAMPLE), 0))

    switches = {copy.age % 1 for copy in inputs}  # where a delayed input takes its next value
    phases = sorted({0.0, 1.0, *switches, *(state_memory(copy).phase for copy in states)})
    needed = [
        *map(state_memory, states),
        *(input_memory(c, t) for c in inputs for t in phases[:-1]),
    ]
    memories = [*dict.fromkeys([*(_Memory(j, 0) for j in range(n + m)), *needed])]
    # From here on, a value is a row of weights on the memories.
    weights = dict(zip(memories, np.eye(len(memories))))

    def rows_of(wanted: list[_Memory]) -> Array:
        return np.reshape([weights[memory] for memory in wanted], (len(wanted), len(memories)))

    start = rows_of([state_memory(copy) for copy in states])
    held = {t: rows_of([input_memory(copy, t) for copy in inputs]) for t in phases[:-1]}
    change = {0.0: np.zeros_like(start)}
    for t, end in itertools.pairwise(phases):
        rates = stacked.A @ (start + change[t]) + stacked.B @ held[t]
        change[end] = change[t] + hold_integral(stacked.A, (end - t) * dt) @ rates

    past = memories[n + m :]
    sources = rows_of([_Memory(memory.column, 0) for memory in past])
    for source, memory in zip(sources, past):
        if memory.column < n:
            source += change[memory.phase][memory.column]
    M = np.r_[change[1.0][:n] / dt, stacked.C @ start + stacked.D @ held[0.0], sources]
    return DeltaSystem.of(M, n, dt, [memory.lag * dt for memory in past])
