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
# If that is too few, a lower order gives the slow poles, and Newton's method seeks the others.
_PARTIAL_ORDER = 60
_MOST_PEAKS = 6
_GUESSES_IN_A_PEAK = 17
_NEWTON_STEPS = 60  # far from a pole, each moves by about one over the dead time
_LAST_STEP = 1e-12  # relative
_SAME_POLE = 1e-7  # relative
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
    exact, dt, lengths = system, system.dt, sorted(set(system.lengths))
    is_short = sum(samples_in(length, dt) for length in system.lengths) <= _FEW_SAMPLES
    shown = min(_SHOWN_PHASE / lengths[-1], _SHOWN_SPEED * _speed(system))
    orders: dict[float, int] = {}
    is_covered = True
    reach = np.inf if is_short else _reach(system)
    for length in lengths:
        if orders and not is_short and _PARTIAL_ORDER < reach * length:
            reach = min(reach, _reach(system))  # the shorter ones no longer count
        omega = max(reach, shown)
        order = least_order(length, dt, omega, _PHASE_TOLERANCE, _MOST_ORDER)
        if phase_error(length, order, dt, omega) > _PHASE_TOLERANCE:
            is_covered, order = False, min(order, _PARTIAL_ORDER)
        system, orders[length] = _with_pade(system, length, order)

    poles = np.linalg.eigvals(system.A)
    errors = [pade_error(length, order, dt, poles) for length, order in orders.items()]
    is_true = np.max(errors, axis=0) <= _POLE_TOLERANCE
    guesses = continuous_poles(poles[~is_true], dt)
    unstable = guesses[guesses.real >= 0]
    # The model's other poles may lie beside true ones that are slower still, as at a resonance.
    slowest = continuous_poles(poles[is_true], dt).real.max(initial=-np.inf)
    guesses = guesses[guesses.real >= min(slowest, 0)]
    if not is_covered:
        guesses = np.r_[guesses, 1j * _where_the_gain_is_highest(exact)]
    found = _with_new(continuous_poles(poles[is_true], dt), _exact_poles(exact, guesses))
    if not (found.real >= 0).any():
        if is_covered:  # then the count is right, even if Newton's method has failed
            found = np.r_[found, unstable]
        elif len(exact.lengths) > 1:  # with one, each turn of phase at a gain above one has a pole
            warn(
                "loops through dead times may have a gain above one at frequencies too high to "
                "follow. No unstable pole was found there, but that is not certain. Simulate it."
            )
    return np.r_[poles[is_true], delta_of(found[np.count_nonzero(is_true) :], dt)]


def _where_the_gain_is_highest(system: DeltaSystem) -> Array:
    """Return frequencies that span a turn of phase about each peak of the loops' gain."""
    omega, loop_gain = _loop_gains(system)
    padded = np.r_[0, loop_gain, 0]
    peaks = np.flatnonzero((loop_gain >= padded[:-2]) & (loop_gain >= padded[2:]))
    highest = peaks[np.argsort(-loop_gain[peaks], kind="stable")[:_MOST_PEAKS]]
    turn = 2 * np.pi / max(system.lengths) * np.linspace(-1, 1, _GUESSES_IN_A_PEAK)
    beside = np.clip(highest[:, None] + np.arange(-8, 9, 2), 0, len(omega) - 1)  # for a narrow one
    return np.abs(np.r_[np.ravel(omega[highest, None] + turn), np.ravel(omega[beside])])


@np.errstate(all="ignore")
def _exact_poles(system: DeltaSystem, s: Array) -> Array:
    """Return the poles, in continuous time, that Newton's method reaches from these guesses."""
    M, n, lengths = system.matrix, len(system.A), np.array(system.lengths)
    states, signals = np.arange(n), np.arange(n, len(M))
    found = [np.empty(0, dtype=complex)]
    for _ in range(_NEWTON_STEPS):
        # The characteristic function is det K, whose logarithm has the slope trace(K⁻¹ K').
        delays = np.exp(-s[:, None] * lengths)
        K = -M * np.c_[np.ones((len(s), n)), delays][:, None]
        slope = M * np.c_[np.zeros((len(s), n)), lengths * delays][:, None]
        K[:, states, states] += delta_of(s, system.dt)[:, None]
        K[:, signals, signals] += 1
        slope[:, states, states] += np.exp(s * (system.dt or 0.0))[:, None]
        sign, size = np.linalg.slogdet(K)
        found.append(s[sign == 0])
        is_regular = np.isfinite(size)
        s, K, slope = s[is_regular], K[is_regular], slope[is_regular]
        step = 1 / np.trace(np.linalg.solve(K, slope), axis1=1, axis2=2)
        s, is_done = s - step, np.abs(step) <= _LAST_STEP * np.abs(s)
        found.append(s[is_done])
        s = s[~is_done & np.isfinite(s)]
        if not len(s):
            break
    return continuous_poles(delta_of(np.concatenate(found), system.dt), system.dt)


def _with_new(known: Array, more: Array) -> Array:
    """Return the known poles, and then each of the others once, with its conjugate."""
    poles = list(known)
    for pole in more:
        near = _SAME_POLE * abs(pole)
        for one in (pole, pole.conjugate()) if abs(pole.imag) > near else (pole.real,):
            if all(abs(one - other) > near for other in poles):
                poles.append(one)
    return np.array(poles, dtype=complex)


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
    omega, loop_gain = _loop_gains(system)
    last = np.flatnonzero(loop_gain >= min(safe, 1 - EPS)).max(initial=-1)
    return float(np.r_[omega, np.inf][last + 1])


def _loop_gains(system: DeltaSystem) -> tuple[Array, Array]:
    """Return frequencies, and a bound there on the gain of the loops through the dead times."""
    poles = continuous_poles(np.linalg.eigvals(system.A), system.dt)
    coupling = np.abs(np.linalg.eigvals(np.abs(system.A) + np.abs(system.B) @ np.abs(system.C)))
    lowest = 1 / (_BEYOND * max(system.lengths))  # any Padé model is right down here
    speed = max(coupling.max(initial=0.0), 1 / min(system.lengths))
    highest = np.pi / system.dt if system.dt else _BEYOND * speed
    omega = frequency_grid(poles, lowest, highest, _POINTS)
    return omega, FrequencyResponse(system).bounds(omega)[0]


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
