"""A plant with dead time, sampled exactly: each past sample is a state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...symbolic.names import Array, unused_name
from ..linalg.delta_system import DeltaSystem, TooLargeError
from ..linalg.zero_order_hold import sampled
from ..steady_state.linearization import moving_states
from .finite_model import exact_system
from .linear import Linear

MOST_PAST_SAMPLES = 64  # in all; the controller's size grows as their square


def with_shift_registers(
    system: Linear, dt: float, varying: Sequence[str], constant: Sequence[str] = ()
) -> Linear | None:
    """Return the sampled plant with the inputs ``varying`` then ``constant``, if it is small."""
    assert system.point
    model, inputs = system.point.model, (*varying, *constant)
    distinct = tuple(dict.fromkeys(inputs))
    exact = exact_system(system.point.using(inputs=(), outputs=system.outputs), distinct)
    exact = exact.part(range(len(system.outputs)), [*map(distinct.index, inputs)])
    try:
        delayed = exact if model.dt else sampled(exact, dt)
    except TooLargeError:
        return None
    states = moving_states(model.internal.equations)
    registers = _registers(delayed, len(constant))
    if sum(registers.values()) > MOST_PAST_SAMPLES:
        return None

    added: list[str] = []
    for number, (source, length) in enumerate(registers.items(), start=1):
        signal = _label(source, (*states, *inputs), number)
        for lag in range(1, length + 1):
            added.append(
                unused_name(f"{signal}_lag{lag}", {*model.internal.equations.names, *added})
            )
    M, n = _with_registers(delayed, registers), len(states) + len(added)
    return replace(
        system,
        A=M[:n, :n],
        B=M[:n, n:],
        C=M[n:, :n],
        D=M[n:, n:],
        dt=dt,
        states=(*states, *added),
        inputs=inputs,
        delay_states=tuple(added),
        pade_checks=(),
        has_shift_registers=True,
    ).without_modes()


def _taps(system: DeltaSystem) -> list[tuple[tuple[float, ...], int]]:
    """Return for each dead time what it delays, as a row of the matrix, and by how many samples."""
    assert system.dt
    sources = system.matrix[len(system.A) + system.free_outputs :].tolist()
    return [(tuple(row), round(length / system.dt)) for row, length in zip(sources, system.lengths)]


def _registers(system: DeltaSystem, constants: int) -> dict[tuple[float, ...], int]:
    """Return the length that each source's register needs. A constant's past is its present."""
    end = len(system.A) + system.free_inputs
    lengths: dict[tuple[float, ...], int] = {}
    for source, lag in _taps(system):
        if any(source[: end - constants] + source[end:]):
            lengths[source] = max(lengths.get(source, 0), lag)
    return lengths


def _label(source: tuple[float, ...], names: Sequence[str], number: int) -> str:
    """Return the name of the state or input that a source is, or else of the first in it."""
    used = np.flatnonzero(source)
    first = names[used[0]] if used[0] < len(names) else "signal"
    return first if len(used) == 1 and source[used[0]] == 1 else f"{first}_delayed{number}"


def _with_registers(system: DeltaSystem, registers: dict[tuple[float, ...], int]) -> Array:
    """Return ``[[A, B], [C, D]]`` for the next sample's states, with the registers' after x."""
    assert system.dt
    n, m, added = len(system.A), system.free_inputs, sum(registers.values())
    first = dict(zip(registers, np.cumsum([n, *registers.values()])))
    # Each of the system's columns, in terms of the new states and the inputs.
    new = np.eye(n + added + m)
    present = np.r_[new[:n], new[n + added :]]
    past = [
        new[first[source] + lag - 1] if source in registers else source[: n + m] @ present
        for source, lag in _taps(system)
    ]
    columns = np.vstack([present, *past])
    M = system.matrix @ columns
    rows = [new[:n] + system.dt * M[:n]]
    for source, length in registers.items():
        rows += [source @ columns, new[first[source] : first[source] + length - 1]]
    return np.vstack([*rows, M[n : n + system.free_outputs]])
