"""The controller state that takes over a plant without a bump."""

import numpy as np

from ..codegen.numeric import numeric
from ..symbolic.model import Model
from ..symbolic.names import Array
from .point import OperatingPoint


def bumpless(controller: Model, point: OperatingPoint) -> dict[str, float]:
    """Return the states with which the controller gives the point's inputs, and is nearest rest."""
    if not controller.initial:
        return {}
    plant, outputs = point.model, list(controller.outputs)
    u = np.array(
        [point[k] if k in plant._equations.names else v for k, v in controller.inputs.items()]
    )
    commands = [name for name in outputs if name in plant.inputs or name in plant.parameters]
    # A demand is the command before saturation, so it keeps its slope where that has none.
    rows = [outputs.index(f"{k}_demand" if f"{k}_demand" in outputs else k) for k in commands]
    target = np.array([point[name] for name in commands])
    functions = numeric(controller)
    z = np.array([*controller.initial.values()])
    scale = np.where(z == 0, 1.0, np.abs(z))
    for _ in range(12):
        A, B, C, _ = functions.jacobians(z, u)
        A, C = A * scale, C[rows] * scale
        inverse = np.linalg.pinv(C)
        step = inverse @ (target - functions.outputs(z, u)[rows])
        _, singular, directions = np.linalg.svd(C)
        spare = directions[(singular > 1e-14 * singular.max(initial=0)).sum() :].T
        rest = -(functions.rhs(z, u) + A @ step)
        terms = np.abs(np.c_[A, B * u]).max(
            axis=1
        )  # so that a slope of mere rounding counts as none
        weights = 1 / np.where(terms > 0, terms, np.inf)
        step += spare @ _least_change(weights[:, None] * A @ spare, weights * rest)
        z = z + scale * step
        if np.abs(scale * step).max() <= 1e-12 * np.abs(z).max():
            break
    return dict(zip(controller.initial, z.tolist()))


def _least_change(M: Array, target: Array) -> Array:
    """Solve by least squares, leaving alone what M, whose rows are of size one, hardly sees."""
    U, singular, directions = np.linalg.svd(M, full_matrices=False)
    seen = singular > 1e-12
    return directions[seen].T @ (U[:, seen].T @ target / singular[seen])
