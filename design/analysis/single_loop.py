"""What designs of a single loop share: its choice, and the check of its poles."""

from collections.abc import Iterable, Mapping

import numpy as np

from ...codegen.numeric import TIE, evaluator, pack
from ...symbolic.closed_loop import close_loop
from ...symbolic.model import Model
from ...symbolic.names import Array, Name, listing, resolve
from ...symbolic.roles import Role
from ...symbolic.support.errors import DesignError, ModelError
from ..linalg.eigenvalues import EPS
from ..steady_state.operating_point import OperatingPoint, refuse_running
from .decompose import decompose
from .linearize import Linear


def loop_matrices(
    plant: Model, controller: Model, points: Iterable[Mapping[str | Role, float]] = ({},)
) -> list[Array]:
    """Return the loop's A at each point, which gives states and set points over the models' own."""
    loop = close_loop(plant, controller)
    n, matrices = len(loop.model.initial), []
    for point in points:
        there = loop.model_at(point)
        x = np.array([*there.initial.values()])
        matrices.append(evaluator(there).jacobian(x, pack(there, tie=TIE))[:n, :n])
    return matrices


def slowest(A: Array, idle: int = 0) -> float:
    """Return the largest real part of a pole, but for the ``idle`` ones nearest to zero.

    A pole that is zero but for rounding counts as zero.
    """
    poles = np.linalg.eigvals(A)
    real = poles[np.argsort(np.abs(poles))][idle:].real.max(initial=-np.inf)
    return float(real) if abs(real) > 4 * EPS * np.abs(poles).max(initial=0.0) else 0.0


def idle_modes(system: Linear) -> int:
    """Count the poles at zero that the loop cannot reach or see, such as a conserved quantity's."""
    sizes = np.abs(np.linalg.eigvals(system.A))
    if not len(sizes) or sizes.min() > 1e-7 * sizes.max():
        return 0
    core = _minimal_dynamics(system)
    edge = 1e-12 * sizes.max()
    return int((sizes <= edge).sum() - (np.abs(np.linalg.eigvals(core)) <= edge).sum())


def _minimal_dynamics(system: Linear) -> Array:
    parts = decompose(system)
    core = parts.blocks["controllable, observable"]
    return parts.A[core, core]


def single_loop(point: OperatingPoint, input: Name | None, output: Name | None) -> OperatingPoint:
    """Return the point with one input and one output, which need no naming if there is only one."""
    if not isinstance(point, OperatingPoint):
        raise ModelError("this design needs an operating point. Pass equilibrium(model).")
    eq = point.model.internal.equations

    def choose(
        given: Name | None, usual: tuple[str, ...], known: tuple[str, ...], what: str
    ) -> str:
        if given is None and len(usual) != 1:
            raise DesignError(f"name the {what} with {what}=, from: {listing(usual)}.")
        return usual[0] if given is None else resolve(given, known, what)

    moved = choose(input, point.inputs, eq.inputs, "input")
    measured = choose(output, point.outputs, (*eq.outputs, *eq.states), "output")
    refuse_running(point, "a single loop", [measured])
    return point.using([moved], [measured])
