"""Whether a loop stays stable when its controller is sampled."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ...design.analysis.linear_loop import LinearLoop, linearize_at_rest
from ...design.linalg.delta_system import TooLargeError
from ...design.linalg.system_poles import periodic_poles
from ...design.steady_state.linearization import phases
from ...symbolic.closed_loop import close_loop
from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError, ExportError, warn

# Gives the poles as values of δ, at a sample time or, for None, without sampling.
Dynamics = Callable[[float | None], Array]

_SURELY_SHORT = 1e-3  # of the shortest time constant; if this dt is unstable, so is the design
_FIRST_FACTOR = 1.2  # by which the search lengthens dt; a larger one may leap an unstable range
_NEARER_START = 4.0  # by which a search for a stable dt shortens it
_LAST_FACTOR = 1.0005  # fine enough for the three digits that the message gives
_ROUNDING = 1e-12  # of the largest change in a sample; a conserved mode may seem to grow by this


def require_stable(plant: Model, controller: Model, dt: float) -> None:
    """Refuse a sample time at which the loop, or the saturated controller alone, is unstable."""
    loop = close_loop(plant, controller, sampled=True)
    if not loop.commands or not (loop.model.initial or loop.model.internal.equations.delays):
        return
    origin = controller.internal.origin
    systems: list[Dynamics] = []
    for point in origin.points if origin else ({},):
        try:
            systems += _dynamics(linearize_at_rest(loop, point), dt)
        except DesignError as error:
            warn(f"the sample time could not be checked, since {error}")
    if _all_stable(systems, dt):
        return

    unstable = f"the loop of {controller.name!r} around {plant.name!r} is unstable"
    remedy = "Design the controller again for this plant."
    if loop.model.events:
        warn(f"at dt = {dt:g}, {unstable} between its events. Simulate it to see if they hold it.")
        return
    if loop.sample_time(None):
        raise ExportError(f"{unstable}. {remedy} A shorter dt than {dt:g} may help.")
    fastest = max(_fastest_pole(system) for system in systems)
    short = min(_SURELY_SHORT / (fastest or 1 / dt), dt / 2)
    if loop.model.internal.equations.delays:  # they make each trial slow, so start near the edge
        trials = dt / _NEARER_START ** np.arange(1, np.log(dt / short) / np.log(_NEARER_START))
        short = next((k for k in trials if _all_stable(systems, k)), short)
    if not _all_stable(systems, short):
        raise ExportError(f"{unstable} at any sample time. {remedy}")
    longest = _longest_stable(systems, stable=short, unstable=dt)
    raise ExportError(
        f"the sampled loop is unstable at dt = {dt:g}. The largest sample time that works is "
        f"{_down_to_three_digits(longest):.3g}; stay well below it, or lower the gains."
    )


def _fastest_pole(system: Dynamics) -> float:
    try:
        return float(np.abs(system(None)).max(initial=0.0))
    except DesignError:  # a loop of direct paths may have no solution unless it is sampled
        return 0.0


def _longest_stable(systems: list[Dynamics], stable: float, unstable: float) -> float:
    """Return the sample time at which stability is first lost, searching up from ``stable``."""
    factor = _FIRST_FACTOR
    while factor > _LAST_FACTOR:
        longer = stable * factor
        if longer < unstable and _all_stable(systems, longer):
            stable = longer
        else:
            factor = factor**0.5
    return stable


def _down_to_three_digits(value: float) -> float:
    third_digit = 10.0 ** np.floor(np.log10(value) - 2)
    return np.floor(value / third_digit) * third_digit


def _all_stable(systems: list[Dynamics], dt: float) -> bool:
    return all(_is_stable(system, dt) for system in systems)


def _is_stable(system: Dynamics, dt: float) -> bool:
    """Whether every pole ``z = 1 + change`` of the sampled system lies in the unit disk."""
    try:
        change = dt * system(dt)
    except DesignError:
        return False
    growth = 2 * change.real + np.abs(change) ** 2  # |z|² - 1, without losing a small change
    return bool((growth <= _ROUNDING * np.abs(change).max(initial=0.0)).all())


def _dynamics(linear: LinearLoop, dt: float) -> list[Dynamics]:
    """Return the loop's dynamics and, if they settle without sampling, those in saturation.

    Raises a DesignError if the loop cannot be looked at, as opposed to being unstable.
    """
    loop = linear.loop
    assert loop.controller
    counts = phases(loop.model.internal.equations)
    # In saturation a command stands still, and the anti-windup is left to work alone.
    bounded = [k for k in loop.commands if k in loop.plant.bounds or k in loop.plant.rate_limits]

    @cache
    def closed(dt: float | None) -> Array:
        return periodic_poles(linear.closed(dt))

    def saturated(dt: float | None) -> Array:
        return periodic_poles([linear.controller(dt, each, bounded) for each in counts])

    linear.plant(loop.plant.dt, counts[0])  # raises if a slope is not finite
    alone = saturated(loop.controller.dt)
    try:
        closed(dt)
    except TooLargeError:
        raise
    except DesignError:  # it grows beyond any number within a sample
        return [closed]
    if bounded and len(alone) and alone.real.max() <= 0:
        return [closed, saturated]
    return [closed]
