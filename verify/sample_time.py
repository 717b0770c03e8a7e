"""Whether a loop stays stable when its controller is sampled."""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np

from ..codegen.derive import derive, unit_seeds
from ..codegen.hold import held
from ..codegen.kernels import Kernel
from ..codegen.numeric import TIE
from ..codegen.program import Program, Sampling, program
from ..design.equilibrium import equilibrium
from ..symbolic.errors import DesignError, ExportError, warn
from ..symbolic.closed_loop import Loop, close_loop
from ..symbolic.model import Model
from ..symbolic.names import Array

Sampled = tuple[Array, Array]  # x' = A x + E x(k dt)


def require_stable(plant: Model, controller: Model, dt: float) -> None:
    """Refuse a sample time at which the loop, or the saturated controller alone, is unstable."""
    loop = close_loop(plant, controller)
    if not loop.commands:
        return
    systems: list[Sampled] = []
    for point in controller._origin.points if controller._origin else ({},):
        try:
            systems += _linearised(loop, point, controller.dt is not None)
        except DesignError as error:
            warn(f"the sample time could not be checked, since {error}")

    def stable(h: float) -> bool:
        return all(_stable(system, h) for system in systems)

    if stable(dt):
        return
    fastest = max(np.abs(np.linalg.eigvals(M)).max() for A, E in systems for M in (A, A + E))
    good = min(1e-3 / fastest, dt / 2)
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


def _stable(system: Sampled, dt: float) -> bool:
    A, E = system
    try:
        change = np.linalg.eigvals(held(A, dt) @ (A + E))
    except DesignError:
        return False
    # |1 + change| ≤ 1, in a form that does not lose a small change; a conserved mode has none.
    return bool((2 * change.real + np.abs(change) ** 2 <= 1e-12 * np.abs(change).max()).all())


def _linearised(loop: Loop, point: Mapping[str, float], discrete: bool) -> list[Sampled]:
    assert loop.controller
    rest = equilibrium(loop.model_at(point))
    if not len(rest.x):
        return []
    code = program(loop.model._equations, (), Sampling(loop.controller._equations, discrete))
    sample, slopes = _kernels(code)
    n, k = len(code.states), len(code.held)
    p, J = np.zeros(code.size), np.zeros((n + k, n + k))
    p[2 : 2 + len(code.names)] = [rest[name] for name in code.names]
    sample(rest.x, p, p[code.held_at :])
    slopes(rest.x, p, J.reshape(-1))
    if not np.isfinite(J).all():
        raise DesignError("the loop has no finite slopes at its equilibrium.")
    A, F, G = J[:n, :n], J[:n, n:], J[n:, :n]

    # In saturation a command stands still, and the anti-windup is left to work alone.
    own = np.ix_(*[[code.states.index(name) for name in loop.controller.initial]] * 2)
    free = [name not in loop.commands or name not in loop.plant.bounds for name in code.held]
    alone = (A[own], (F[:, free] @ G[free])[own])
    settles = len(alone[0]) and np.linalg.eigvals(alone[0] + alone[1]).real.max() <= 0
    return [(A, F @ G), *([alone] if settles and not all(free) else [])]


@lru_cache(maxsize=16)
def _kernels(code: Program) -> tuple[Callable, Callable]:
    """Return the held values; and the slopes of rates and held values, in states and held ones."""
    columns = [*code.x, *code.held.values()]
    rows = derive(
        code.graph, [*code.rates, *code.sampled], unit_seeds(columns), code.graph.constant(TIE)
    )
    cells = {
        i * len(columns) + j: row[j]
        for i, row in enumerate(rows)
        for j in range(len(columns))
        if j in row
    }
    return Kernel.of(code.graph, code.sampled).python(), Kernel(code.graph, cells).python()
