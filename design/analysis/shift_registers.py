"""A plant with dead time, sampled exactly: each past sample is a state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...symbolic.names import Array, positive, unused_name
from ..linalg.delta_system import DeltaSystem, TooLargeError
from ..linalg.zero_order_hold import sampled
from ..steady_state.linearization import moving_states
from .disturbances import driven_by
from .finite_model import exact_system
from .linear import Linear

MOST_PAST_SAMPLES = 64  # in all; the controller's size grows as their square


def sampled_exactly(
    system: Linear, dt: float | None, varying: Sequence[str], constant: Sequence[str] = ()
) -> Linear:
    """Return the sampled system, with the inputs ``varying`` and then ``constant``.

    A Padé model stays if the user chose its order, or if the dead times hold too many samples.
    """
    point, inputs = system.point, (*varying, *constant)
    if dt is None or system.dt or system.pade_order or not (point and system.delay_states):
        return driven_by(system.sampled(dt), inputs)

    driven_by(system, inputs)  # names any slope that is not finite
    model, dt, distinct = point.model, positive(dt, "dt"), tuple(dict.fromkeys(inputs))
    exact = exact_system(point.using(inputs=(), outputs=system.outputs), distinct)
    try:
        delayed = sampled(
            exact.part(range(len(system.outputs)), [*map(distinct.index, inputs)]), dt
        )
    except TooLargeError:
        return driven_by(system.sampled(dt), inputs)
    states = moving_states(model.internal.equations)
    registers = _registers(delayed, len(constant))
    if sum(registers.values()) > MOST_PAST_SAMPLES:
        return driven_by(system.sampled(dt), inputs)

    added: list[str] = []
    for number, (source, length) in enumerate(registers.items(), start=1):
        signal = _only_signal(source, (*states, *inputs)) or f"delayed{number}"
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


def _only_signal(source: tuple[float, ...], names: Sequence[str]) -> str | None:
    """Return the name of the state or input that a source is, if it is no combination."""
    used = np.flatnonzero(source)
    is_one = len(used) == 1 and used[0] < len(names) and source[used[0]] == 1
    return names[used[0]] if is_one else None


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
