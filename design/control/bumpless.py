"""The controller state that takes over a plant without a bump."""

from collections.abc import Collection

import numpy as np
import sympy as sp

from ...codegen.numeric import numeric
from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.roles import DEMAND, SETPOINT, Role
from ..steady_state.operating_point import OperatingPoint

_MOST_STEPS = 12  # of Newton's method; a linear controller needs one


def bumpless(
    controller: Model, point: OperatingPoint, driven: Collection[str] = ()
) -> dict[str, float]:
    """Return the states with which the controller gives the point's inputs, and is nearest rest.

    A reference among the ``driven`` inputs is taken at the value that holds the plant at the point,
    so that a signal which starts elsewhere is a step. Other references keep their nominal values.
    """
    if not controller.initial:
        return {}
    plant, outputs, n = point.model, list(controller.outputs), len(controller.initial)
    inputs = dict(controller.inputs.items())
    unknown = []  # references that no design has recorded
    for i, name in enumerate(inputs):
        role = controller.internal.roles.get(name)
        if name in plant.internal.equations.names:
            inputs[name] = point[name]
        elif (
            name in driven
            and role
            and role.kind == SETPOINT
            and role.of in plant.internal.equations.names
        ):
            inputs[name] = point[role.of]
        elif name in driven:
            unknown.append(n + i)
    commands = [name for name in outputs if name in plant.inputs or name in plant.parameters]
    rows = [outputs.index(_before_saturation(controller, name)) for name in commands]
    target = np.array([point[name] for name in commands])

    functions, free = numeric(controller), [*range(n), *unknown]
    values = np.array([*controller.initial.values(), *inputs.values()])
    z, u = values[:n], values[n:]
    scale = np.where(values == 0, 1.0, np.abs(values))[free]
    for _ in range(_MOST_STEPS):
        A, B, C, D = functions.jacobians(z, u)
        if not all(np.isfinite(M).all() for M in (A, B, C, D)):
            break
        rates, commanded = np.c_[A, B][:, free] * scale, np.c_[C, D][np.ix_(rows, free)] * scale
        # First meet the commands. Then use what freedom is left to bring the rates to zero.
        step = np.linalg.pinv(commanded) @ (target - functions.outputs(z, u)[rows])
        _, singular, directions = np.linalg.svd(commanded)
        spare = directions[(singular > 1e-14 * singular.max(initial=0)).sum() :].T
        rest = -(functions.rhs(z, u) + rates @ step)
        terms = np.abs(np.c_[rates, B * u]).max(axis=1)  # so that mere rounding counts as no slope
        weights = 1 / np.where(terms > 0, terms, np.inf)
        step += spare @ _least_change(weights[:, None] * rates @ spare, weights * rest)
        values[free] += scale * step
        if np.abs(scale * step).max() <= 1e-12 * np.abs(values[free]).max():
            break
    return dict(zip(controller.initial, z.tolist()))


def _before_saturation(controller: Model, command: str) -> str:
    """Return the output that Min and Max limit to give the command: it keeps its slope there."""
    for name, role in controller.internal.roles.items():
        if role == Role(DEMAND, command):
            return name
    eq = controller.internal.equations
    inner = [eq.definitions.get(command)]
    while inner:
        e = inner.pop()
        if isinstance(e, sp.Min | sp.Max):
            inner += e.args
        elif isinstance(e, sp.Symbol) and e.name in eq.outputs and e.name in eq.uses:
            return str(e.name)
    return command


def _least_change(M: Array, target: Array) -> Array:
    """Solve by least squares, leaving alone what M, whose rows are of size one, hardly sees."""
    U, singular, directions = np.linalg.svd(M, full_matrices=False)
    seen = singular > 1e-12
    return directions[seen].T @ (U[:, seen].T @ target / singular[seen])
