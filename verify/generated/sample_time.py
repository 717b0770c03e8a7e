"""Whether a loop stays stable when its controller is sampled."""

from collections.abc import Callable

import numpy as np

from ...design.analysis.linear_loop import (
    LinearLoop,
    linearize_loop,
    loop_at_rest,
    sampled_controller,
)
from ...symbolic.closed_loop import Loop, close_loop
from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError, ExportError, warn

Dynamics = Callable[[float | None], Array]  # the A of a DeltaSystem, at a sample time or at none


def require_stable(plant: Model, controller: Model, dt: float) -> None:
    """Refuse a sample time at which the loop, or the saturated controller alone, is unstable."""
    loop = close_loop(plant, controller)
    if not loop.commands or not loop.model.initial:
        return
    systems: list[Dynamics] = []
    for point in controller.internal.origin.points if controller.internal.origin else ({},):
        try:
            systems += _dynamics(loop, linearize_loop(loop, loop_at_rest(loop, point).model))
        except DesignError as error:
            warn(f"the sample time could not be checked, since {error}")

    def stable(h: float) -> bool:
        return all(_stable(system, h) for system in systems)

    if stable(dt):
        return
    fastest = max(np.abs(np.linalg.eigvals(system(None))).max() for system in systems)
    good = min(1e-3 / (fastest or 1 / dt), dt / 2)
    if controller.dt or not stable(good):
        raise ExportError(
            f"the loop of {controller.name!r} around {plant.name!r} is unstable"
            + ("." if controller.dt else " at any sample time.")
            + " Design the controller again for this plant."
        )
    step = 1.2
    while step > 1.0005:
        good, step = (
            (good * step, step) if good * step < dt and stable(good * step) else (good, step**0.5)
        )
    unit = 10.0 ** np.floor(np.log10(good) - 2)
    raise ExportError(
        f"the sampled loop is unstable at dt = {dt:g}. The largest sample time that works is "
        f"{np.floor(good / unit) * unit:.3g}; stay well below it, or lower the gains."
    )


def _stable(system: Dynamics, dt: float) -> bool:
    try:
        change = dt * np.linalg.eigvals(system(dt))
    except DesignError:
        return False
    # |1 + change| ≤ 1, in a form that does not lose a small change; a conserved mode has none.
    return bool((2 * change.real + np.abs(change) ** 2 <= 1e-12 * np.abs(change).max()).all())


def _dynamics(loop: Loop, linear: LinearLoop) -> list[Dynamics]:
    """Return the loop's dynamics and, if they settle without sampling, those in saturation."""
    # In saturation a command stands still, and the anti-windup is left to work alone.
    bounded = [i for i, name in zip(linear.commands, loop.commands) if name in loop.plant.bounds]
    E = linear.controller.E.copy()
    E[:, bounded] = 0.0

    def closed(dt: float | None) -> Array:
        return linear.closed(dt).A

    def saturated(dt: float | None) -> Array:
        return sampled_controller(linear.step, linear.controller._replace(E=E), dt).A

    settles = bounded and len(E) and np.linalg.eigvals(saturated(None)).real.max() <= 0
    return [closed, saturated] if settles else [closed]
