"""How a plant's other inputs and its parameters enter a linear model of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...codegen.evaluator import KINK_TOLERANCE, evaluator, pack
from ...codegen.graph.hold import hold_integral
from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError, warn
from ..steady_state.linearization import moving_states
from ..steady_state.operating_point import OperatingPoint
from .finite_model import exact_system, finite_model
from .linear import Linear
from .shift_registers import MOST_PAST_SAMPLES, with_shift_registers


class Disturbance(NamedTuple):
    """A constant that an observer estimates beside the states."""

    name: str  # the estimate is <name>_hat
    of: str  # the plant's variable that it adds to
    is_bias: bool = False  # it adds to a reading, and does not act on the plant


def sources_of(system: Linear) -> tuple[str, ...]:
    """Return the names that can drive the system: the plant's inputs and parameters."""
    if system.point is None:
        return system.inputs
    return (*system.point.model.inputs, *system.point.model.parameters)


def driven_by(system: Linear, names: Sequence[str]) -> Linear:
    """Return the system with these inputs. If it is sampled, each is held over a sample."""
    B, D, known = system.B, system.D, [*system.inputs]
    if lacking := [name for name in dict.fromkeys(names) if name not in known]:
        assert system.point
        G, H = _slopes_in(system, system.point, lacking)
        for name, column in zip(lacking, np.r_[G, H].T):
            if not np.isfinite(column).all():
                raise DesignError(f"the plant has no finite slope in {name!r} here.")
        B, D, known = np.c_[B, G], np.c_[D, H], known + lacking
    columns = [known.index(name) for name in names]
    return replace(system, B=B[:, columns], D=D[:, columns], inputs=tuple(names))


def sampled_exactly(
    system: Linear, dt: float | None, varying: Sequence[str], constant: Sequence[str] = ()
) -> Linear:
    """Return ``system.sampled(dt)`` with these inputs, and with its dead times exact.

    A Padé model stays if the user chose its order, or if too many past samples would be needed.
    """
    approximate = driven_by(system.sampled(dt), (*varying, *constant))
    if not (approximate.dt and system.delay_states) or system.pade_order:
        return approximate
    exact = with_shift_registers(system, approximate.dt, varying, constant)
    if not exact:
        warn(
            f"the dead times take more than {MOST_PAST_SAMPLES} past samples, so a Padé model "
            "stands in, which can cost a fast design its margins. With a longer sample time they "
            "are exact. Or choose the order, by designing on linearize(point, pade=...)."
        )
    return exact or approximate


def with_constants(system: Linear, disturbances: Sequence[Disturbance]) -> Linear:
    """Return the system with a state that stands still for each disturbance."""
    if not disturbances:
        return system
    (n, m), k = system.B.shape, len(disturbances)
    acting = [i for i, each in enumerate(disturbances) if not each.is_bias]
    driven = driven_by(system, [disturbances[i].of for i in acting])
    E, F = np.zeros((n, k)), bias_matrix(system.outputs, disturbances)
    E[:, acting], F[:, acting] = driven.B, driven.D
    return replace(
        system,
        A=np.block([[system.A, E], [np.zeros((k, n)), np.eye(k) * bool(system.dt)]]),
        B=np.r_[system.B, np.zeros((k, m))],
        C=np.c_[system.C, F],
        states=(*system.states, *(each.name for each in disturbances)),
    )


def bias_matrix(names: Sequence[str], disturbances: Sequence[Disturbance]) -> Array:
    """Return what each disturbance adds to each of these variables as it is measured."""
    marks = [[each.is_bias and each.of == name for each in disturbances] for name in names]
    return np.reshape(marks, (len(names), len(disturbances))).astype(float)


def _slopes_in(system: Linear, point: OperatingPoint, names: list[str]) -> tuple[Array, Array]:
    """Return the columns that B and D would have for these inputs and parameters."""
    if system.has_shift_registers and system.dt:  # so these are taken to act without dead time
        wider = with_shift_registers(system, system.dt, system.inputs, names)
        assert wider and wider.states == system.states
        return wider.B[:, -len(names) :], wider.D[:, -len(names) :]
    model = point.internal.closed_side
    eq, parameters = model.internal.equations, [k for k in names if k in model.parameters]
    if eq.features:
        whole = point.using(inputs=model.inputs, outputs=system.outputs)
        A, B, _, D, *_ = finite_model(exact_system(whole, (*parameters,)), system.pade_order).system
        modes = [i for i, name in enumerate(moving_states(eq)) if name not in system.states]
        A, B = np.delete(np.delete(A, modes, 0), modes, 1), np.delete(B, modes, 0)
    else:
        n = len(point.x)
        J = evaluator(model, parameters).jacobian(point.x, pack(model, tie=KINK_TOLERANCE))
        A, B, rows = J[:n, :n], J[:n, n:], dict(zip(eq.outputs, J[n:, n:]))
        # Any other output is a state, which nothing reaches directly.
        D = np.reshape(
            [rows.get(k, np.zeros(B.shape[1])) for k in system.outputs], (-1, B.shape[1])
        )
    columns = [[*model.inputs, *parameters].index(name) for name in names]
    B, D = B[:, columns], D[:, columns]
    if model.dt:
        return model.dt * B, D
    with np.errstate(invalid="ignore"):  # the caller names a slope that is not finite
        return (hold_integral(A, system.dt) @ B if system.dt else B), D
