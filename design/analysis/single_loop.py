"""What designs of a single loop share: its choice, and the check of its poles."""

from collections.abc import Iterable, Mapping

import numpy as np

from ...codegen.evaluator import KINK_TOLERANCE, evaluator, pack
from ...symbolic.closed_loop import close_loop
from ...symbolic.model import Model
from ...symbolic.names import Array, Name, listing, resolve
from ...symbolic.roles import INTEGRAL_GAIN, Role
from ...symbolic.support.checks import Check
from ...symbolic.support.errors import DesignError, ModelError
from ..linalg.eigenvalues import EPS
from ..steady_state.equilibrium import as_point
from ..steady_state.operating_point import OperatingPoint, refuse_running
from ..steady_state.touching_limits import without_touching_limits
from .decompose import decompose
from .linear import Linear
from .linear_loop import linearize_loop
from .linearize import as_linear

# Sizes of a pole, as shares of the largest.
_ON_THE_AXIS = 4 * EPS  # a real part this small is rounding
_MAYBE_ZERO = 1e-7  # rounding splits a double pole at zero by about 1e-8
_ZERO = 1e-12  # a simple pole at zero comes out below this


def closed_loop_matrices(
    plant: Model, controller: Model, points: Iterable[Mapping[str | Role, float]] = ({},)
) -> list[Array]:
    """Return the closed loop's A at each of the ``points``.

    A point gives values by name, or by role for the controller's own variables such as set points.
    Whatever it leaves out keeps its value in the models.
    """
    loop = close_loop(plant, controller)
    n = len(loop.model.initial)
    matrices = []
    for point in points:
        model = without_touching_limits(loop.model_at(point))
        x = np.array(list(model.initial.values()))
        matrices.append(evaluator(model).jacobian(x, pack(model, tie=KINK_TOLERANCE))[:n, :n])
    return matrices


def closed_loop_poles(
    plant: Model, controller: Model, points: Iterable[Mapping[str | Role, float]] = ({},)
) -> list[Array]:
    """Return the loop's poles at each of the ``points``, as in continuous time.

    Dead times are exact. The poles at zero of states that only events change are left out.
    """
    loop = close_loop(plant, controller)
    dt = loop.sample_time(None)
    if has_closed_loop_matrix(plant, controller):
        return [np.linalg.eigvals(A) for A in closed_loop_matrices(plant, controller, points)]
    found = [linearize_loop(loop, loop.model_at(point)).poles(dt) for point in points]
    modes = len(loop.model.internal.equations.modes)
    return [poles[np.argsort(np.abs(poles))][modes:] for poles in found]


def has_closed_loop_matrix(*parts: Model) -> bool:
    """Whether these make an ordinary differential equation, as ``closed_loop_matrices`` needs."""
    return not any(part.dt or part.internal.equations.features for part in parts)


def slowest_real_part(poles: Array, idle: int = 0) -> float:
    """Return the largest real part of a pole, but for the ``idle`` ones nearest to zero.

    A pole that is zero but for rounding counts as zero.
    """
    real = poles[np.argsort(np.abs(poles))][idle:].real.max(initial=-np.inf)
    rounding = _ON_THE_AXIS * np.abs(poles).max(initial=0.0)
    return float(real) if abs(real) > rounding else 0.0


def hidden_poles_at_zero(system: Linear) -> int:
    """Count the poles at zero that the loop cannot reach or see, such as a conserved quantity's."""
    at_rest = 1 if system.dt else 0
    sizes = np.abs(np.linalg.eigvals(system.A) - at_rest)
    if not len(sizes) or sizes.min() > _MAYBE_ZERO * sizes.max():
        return 0  # the usual case, which needs no decomposition
    parts = decompose(system)
    minimal = parts.blocks["controllable, observable"]
    minimal_sizes = np.abs(np.linalg.eigvals(parts.A[minimal, minimal]) - at_rest)
    zero = _ZERO * sizes.max()
    return int(np.count_nonzero(sizes <= zero) - np.count_nonzero(minimal_sizes <= zero))


def loop_stability_check(point: OperatingPoint, controller: Model) -> Check:
    """Return the check that the controller makes the linearised plant stable at the point.

    Poles at zero that the loop cannot reach or see do not count. Nor does that of an integral whose
    gain is zero, which never moves.
    """
    (poles,) = closed_loop_poles(point.model, controller)
    gains = [name for name, role in controller.internal.roles.items() if role.kind == INTEGRAL_GAIN]
    idle = sum(controller.parameters.get(name) == 0 for name in gains)
    idle += hidden_poles_at_zero(as_linear(point))
    return Check.below("slowest pole of the loop", slowest_real_part(poles, idle), 0)


def single_loop(point: OperatingPoint, input: Name | None, output: Name | None) -> OperatingPoint:
    """Return the point with one input and one output, which need no naming if there is only one."""
    point = as_point(point)
    if not isinstance(point, OperatingPoint):
        raise ModelError(
            f"this design needs an operating point, not a {type(point).__name__}. Pass "
            "equilibrium(model), a TransferFunction or a StateSpace."
        )
    eq = point.model.internal.equations
    moved = _choose(input, point.inputs, eq.inputs, "input")
    measured = _choose(output, point.outputs, (*eq.outputs, *eq.states), "output")
    refuse_running(point, "a single loop", [measured])
    return point.using([moved], [measured])


def _choose(given: Name | None, usual: tuple[str, ...], known: tuple[str, ...], what: str) -> str:
    """Return the name that was given, which must be ``known``, or else the only ``usual`` one."""
    if given is not None:
        return resolve(given, known, what)
    if len(usual) != 1:
        raise DesignError(f"name the {what} with {what}=, from: {listing(usual)}.")
    return usual[0]
