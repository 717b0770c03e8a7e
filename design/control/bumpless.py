"""Bumpless transfer: the controller state that takes over a plant without a jump in its inputs."""

from collections.abc import Collection

import numpy as np
import sympy as sp

from ...codegen.numeric import Numeric
from ...symbolic.model import Model
from ...symbolic.names import Array
from ...symbolic.roles import DEMAND, SETPOINT, Role
from ..analysis.settled_filter import covariance_states
from ..steady_state.operating_point import OperatingPoint

_MOST_STEPS = 12  # of Newton's method; a linear controller needs one
_CONVERGED = 1e-12  # a step below this share of the largest unknown is rounding

# Singular values below these are rounding.
_COMMAND_RANK = 1e-14  # of the largest, in the Jacobian of the commands
_RATE_RANK = 1e-12  # in the Jacobian of the rates, whose rows are scaled to size one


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
    commands = [name for name in outputs if name in plant.inputs or name in plant.parameters]
    rows = [outputs.index(_before_saturation(controller, name)) for name in commands]
    target = np.array([point[name] for name in commands])

    inputs, unknown_inputs = _inputs_at(controller, point, driven)
    values = np.array([*controller.initial.values(), *inputs])
    z, u = values[:n], values[n:]  # views, which follow each step
    eq = controller.internal.equations
    unknowns = [eq.states.index(name) for name in eq.algebraic]
    fixed = {*eq.modes, *covariance_states(controller)}
    movable = [i for i, name in enumerate(eq.states) if name not in fixed]
    free = [*movable, *(n + i for i in unknown_inputs)]
    if not free:
        return {}
    scale = np.where(values == 0, 1.0, np.abs(values))[free]

    functions = Numeric(controller, "c")  # of its equations at rest
    for _ in range(_MOST_STEPS):
        A, B, C, D = functions.jacobians(z, u)
        if not all(np.isfinite(M).all() for M in (A, B, C, D)):
            break
        rate_jacobian = np.hstack([A, B])[:, free] * scale
        command_jacobian = np.hstack([C, D])[np.ix_(rows, free)] * scale

        # First meet the commands, and any algebraic equations.
        command_jacobian = np.r_[command_jacobian, rate_jacobian[unknowns]]
        errors = np.r_[target - functions.outputs(z, u)[rows], -functions.rhs(z, u)[unknowns]]
        step = np.linalg.pinv(command_jacobian) @ errors

        # Then use what freedom is left to bring the rates to zero. Each rate is weighed against
        # the size of its terms, so that a derivative which is mere rounding counts as none.
        spare = _null_space(command_jacobian)
        remaining = -(functions.rhs(z, u) + rate_jacobian @ step)
        terms = np.abs(np.hstack([rate_jacobian, B * u])).max(axis=1)
        weights = 1 / np.where(terms > 0, terms, np.inf)
        weighted_jacobian = weights[:, None] * rate_jacobian @ spare
        step += spare @ _least_squares(weighted_jacobian, weights * remaining)

        values[free] += scale * step
        if np.abs(scale * step).max() <= _CONVERGED * np.abs(values[free]).max():
            break
    return dict(zip(controller.initial, z.tolist()))


def _inputs_at(
    controller: Model, point: OperatingPoint, driven: Collection[str]
) -> tuple[list[float], list[int]]:
    """Return the controller's inputs at the point, and the indices of those to be solved for.

    Those are the driven references of a user's own controller, which records no roles.
    """
    plant_names = point.model.internal.equations.names
    values, unknown = [], []
    for i, (name, nominal) in enumerate(controller.inputs.items()):
        role = controller.internal.roles.get(name)
        if name in plant_names:
            values.append(point[name])
        elif name not in driven:
            values.append(nominal)
        elif role and role.kind == SETPOINT and role.of in plant_names:
            values.append(point[role.of])
        else:
            values.append(nominal)
            unknown.append(i)
    return values, unknown


def _before_saturation(controller: Model, command: str) -> str:
    """Return the output that is limited to give the command, or else the command itself.

    Newton's method needs it, since the derivative of a saturated command is zero.
    """
    for name, role in controller.internal.roles.items():
        if role == Role(DEMAND, command):
            return name

    # A user's own controller has no roles, so look for an output inside Min and Max.
    equations = controller.internal.equations
    pending = [equations.definitions.get(command)]
    while pending:
        e = pending.pop()
        if isinstance(e, sp.Min | sp.Max):
            pending += e.args
        elif isinstance(e, sp.Symbol) and e.name in equations.outputs and e.name in equations.uses:
            return str(e.name)
    return command


def _null_space(M: Array) -> Array:
    """Return, as columns, the directions that M maps to zero."""
    _, singular, directions = np.linalg.svd(M)
    rank = np.count_nonzero(singular > _COMMAND_RANK * singular.max(initial=0))
    return directions[rank:].T


def _least_squares(M: Array, target: Array) -> Array:
    """Return the least x that minimises ``|M x - target|``, by a truncated SVD."""
    U, singular, directions = np.linalg.svd(M, full_matrices=False)
    kept = singular > _RATE_RANK
    return directions[kept].T @ (U[:, kept].T @ target / singular[kept])
