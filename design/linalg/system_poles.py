"""The poles of a system that has dead times, or that changes from sample to sample."""

from collections.abc import Sequence

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError, warn
from .delta_system import (
    DeltaSystem,
    FrequencyResponse,
    TooLargeError,
    continuous_poles,
    delta_of,
    frequency_grid,
)
from .eigenvalues import EPS
from .pade import least_order, pade, pade_error, phase_error, samples_in

_PHASE_TOLERANCE = 1e-10  # of a Padé model, wherever a pole could cross the axis
_POLE_TOLERANCE = 1e-7  # a pole of the finite model is the system's if the delay is so right there
_MOST_ORDER = 300  # follows about ninety turns of phase, in a tenth of a second
_FEW_SAMPLES = 200  # dead times with no more in all are written out as states
_MOST_SAMPLES = 1000  # written out, where there is no other way
# Poles are sought at least this far, even if none can be unstable there.
_SHOWN_PHASE = 20  # radians in the longest dead time: the first three pairs of its chain
_SHOWN_SPEED = 100  # times the fastest pole without dead time, if that is less
# The grid on which the gain of the loops through the dead times is looked at.
_POINTS = 400
_BEYOND = 1e3  # times the slowest and fastest speeds
_SAFE_GAIN = 0.95  # below one by more than the gain changes between two points


def poles_of(system: DeltaSystem) -> Array:
    """Return the values of δ at which a system has poles.

    A dead time in a loop makes infinitely many. The slower ones are returned, and some are
    unstable if any is. A dead time outside every loop makes none.
    """
    if not system.lengths:
        return np.linalg.eigvals(system.A)
    found = [
        _poles_of_loop(block) if block.lengths else np.linalg.eigvals(block.A)
        for block in _blocks(system)
    ]
    return np.concatenate([np.empty(0), *found])


def loop_reach(system: DeltaSystem) -> dict[float, float]:
    """Return, by length of a dead time in a loop, the frequency up to which it can matter."""
    reach: dict[float, float] = {}
    for block in _blocks(system):
        highest = _reach(block) if block.lengths else 0.0
        reach |= {length: max(highest, reach.get(length, 0.0)) for length in block.lengths}
    return reach


def _blocks(system: DeltaSystem) -> list[DeltaSystem]:
    """Return each group of states and dead times that feed one another in a loop."""
    from scipy.sparse.csgraph import connected_components

    inner, n = system.part(), len(system.A)
    pattern = inner.matrix != 0
    count, block_of = connected_components(pattern, connection="strong")
    groups = [np.flatnonzero(block_of == k) for k in range(count)]
    return [
        inner.part(states=[*group[group < n]], delays=[*(group[group >= n] - n)])
        for group in groups
        if group[0] < n or pattern[np.ix_(group, group)].any()
    ]


def _poles_of_loop(system: DeltaSystem) -> Array:
    """Return the poles from Padé models whose orders make the count of unstable ones exact.

    Where the loops through the dead times have a gain below one, no change of phase can move a
    pole across the axis. So each model need only be right below that frequency. The shortest dead
    time goes first, since a fast inner loop would otherwise ask too much of a long one's model.
    """
    dt, lengths = system.dt, sorted(set(system.lengths))
    is_short = sum(samples_in(length, dt) for length in system.lengths) <= _FEW_SAMPLES
    shown = min(_SHOWN_PHASE / lengths[-1], _SHOWN_SPEED * _speed(system))
    orders, is_certain = {}, True
    for length in lengths:
        omega = np.inf if is_short else max(_reach(system), shown)
        order = least_order(length, dt, omega, _PHASE_TOLERANCE, _MOST_ORDER)
        is_certain &= phase_error(length, order, dt, omega) <= _PHASE_TOLERANCE
        system, orders[length] = _with_pade(system, length, order)

    poles = np.linalg.eigvals(system.A)
    errors = [pade_error(length, order, dt, poles) for length, order in orders.items()]
    is_true = np.max(errors, axis=0) <= _POLE_TOLERANCE
    is_unstable = continuous_poles(poles, dt).real >= 0
    if (is_true & is_unstable).any():
        return poles[is_true]
    if not is_certain:
        warn(
            f"a loop through the dead time {lengths[-1]:g} has a gain near or above one at "
            "frequencies too high to follow, so whether it is stable is not certain. Simulate it."
        )
    return poles[is_true | is_unstable]


def _with_pade(system: DeltaSystem, length: float, order: int) -> tuple[DeltaSystem, int]:
    """Return the system with a model for each dead time of this length, and the models' order."""
    chosen = [k for k, own in enumerate(system.lengths) if own == length]
    for tried in (order, order + 1):  # a model passes ±1 at once, which a loop of gain ±1 cancels
        try:
            return system.replacing(dict.fromkeys(chosen, pade(length, tried, system.dt))), tried
        except np.linalg.LinAlgError:
            continue
    raise DesignError(f"a loop through the dead time {length:g} never dies down.")


def _speed(system: DeltaSystem) -> float:
    """Return the size of the fastest pole, with the dead times cut or taken to be zero."""
    sizes = [np.abs(np.linalg.eigvals(A)) for A in (system.A, system.A + system.B @ system.C)]
    return np.inf if system.D.any() else float(np.max(sizes, initial=0.0)) or np.inf


def _reach(system: DeltaSystem) -> float:
    """Return the frequency above which the loops through the dead times have a gain below one."""
    at_once = np.abs(np.linalg.eigvals(np.abs(system.D))).max()
    safe = max(_SAFE_GAIN, (1 + at_once) / 2)
    if at_once >= 1 and not system.dt:
        return np.inf
    poles = continuous_poles(np.linalg.eigvals(system.A), system.dt)
    coupling = np.abs(np.linalg.eigvals(np.abs(system.A) + np.abs(system.B) @ np.abs(system.C)))
    lowest = 1 / (_BEYOND * max(system.lengths))  # any Padé model is right down here
    speed = max(coupling.max(initial=0.0), 1 / min(system.lengths))
    highest = np.pi / system.dt if system.dt else _BEYOND * speed
    omega = frequency_grid(poles, lowest, highest, _POINTS)
    loop_gain, _ = FrequencyResponse(system).bounds(omega)
    last = np.flatnonzero(loop_gain >= min(safe, 1 - EPS)).max(initial=-1)
    return float(np.r_[omega, np.inf][last + 1])


def periodic_poles(systems: Sequence[DeltaSystem]) -> Array:
    """Return the poles, as values of δ, of a sampled system that goes through these in turn.

    They are those of the change over a whole period, spread evenly over its samples.
    """
    if len(systems) == 1:
        return poles_of(systems[0])
    dt, lengths = systems[0].dt, systems[0].lengths
    assert dt
    if sum(samples_in(length, dt) for length in lengths) > _MOST_SAMPLES:
        raise TooLargeError(
            f"with several sample times, dead times of over {_MOST_SAMPLES} samples in all leave "
            "too many states to find the poles."
        )
    exact = {k: pade(length, _MOST_SAMPLES, dt) for k, length in enumerate(lengths)}
    first, *others = (dt * system.replacing(exact).A for system in systems)
    change = first
    for step in others:
        change = change + step + step @ change
    period = len(systems) * dt
    return delta_of(continuous_poles(np.linalg.eigvals(change) / period, period), dt)
