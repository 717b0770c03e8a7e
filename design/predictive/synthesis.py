"""From an MPC's settings to its matrices: the LQR, the horizon and the target."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...symbolic.names import Array, listing
from ...symbolic.support.checks import Check
from ...symbolic.support.display import count
from ...symbolic.support.errors import DesignError
from ..analysis.disturbances import Disturbance, bias_matrix, sampled_exactly
from ..analysis.linear import Linear
from ..analysis.shift_registers import MOST_PAST_SAMPLES
from ..control.builder import Key, Limits, limits_of
from ..control.design import (
    origin_of,
    stability_check,
    verified,
)
from ..linalg.overflow import refuses_overflow
from ..linalg.riccati import solve
from ..linalg.weights import on_plant_states, state_weights, weights
from .horizon import SOFTNESS, horizon_of
from .law import MpcShape, unknowns
from .result import MpcRecord, PredictiveControl
from .settings import MpcSettings
from .target import Rest, target_of

_ITERATIONS_PER_UNKNOWN = 10  # by default; the worst of 4000 random problems took six
_LEAST_ITERATIONS = 20
_OFFSET = 1e-6  # of the terms that cancel in a held variable at rest


@refuses_overflow
def designed(settings: MpcSettings, estimated: Sequence[Disturbance] = ()) -> PredictiveControl:
    """Return the MPC whose target allows for these disturbances too."""
    driven, m = _driven(settings, estimated), len(settings.moved)
    plant = replace(driven, B=driven.B[:, :m], D=driven.D[:, :m], inputs=settings.moved)
    Q, R = state_weights(settings.Q, plant), weights(settings.R, "R", plant.inputs, strictly=True)
    lqr = solve(plant, Q, R)
    checks = verified(*lqr.checks, stability_check("slowest pole", plant, lqr.poles))

    n, shape = len(Q), _shape(settings, plant, estimated)
    names, rest = _rest(settings, driven, estimated, R)
    limited = [names.index(name) for name in shape.limited]
    ahead = horizon_of(
        plant.A, plant.B, rest.variables[limited, : n + m], Q, R, lqr, settings.blocks
    )
    checks += verified(ahead.check, advice="Use shorter blocks.")
    softness = _softness(settings, ahead.reach[m:-m])
    matrices: dict[Key, Array] = {"K": lqr.K, "model": ahead.model, "laws": ahead.laws}
    matrices["softness"] = softness[None]
    matrices["reach"] = np.hypot(ahead.reach, np.pad(softness, m))[None]

    held: list[int] = []
    N = np.zeros((m, 0))
    if shape.has_target:
        tracked = [names.index(name) for name in shape.tracked]
        held = _held(settings, names, rest, tracked)
        target = target_of(rest, held, tracked, limited)
        N = target.best[n : n + m] + lqr.K @ target.best[:n]
        matrices |= {"N": N, "to_target": target.best}
        matrices |= {"target_moves": target.moves, "target_limits": target.limits}
        if N.size:
            checks += verified(_offset_check(rest, held, tracked, lqr.K, N), advice="Hold others.")

    recorded = {"horizon": sum(shape.blocks), "blocks": list(shape.blocks)}
    origin = origin_of("mpc", plant, Q=Q, R=R, **recorded, held=[names[i] for i in held])
    return PredictiveControl(
        K=lqr.K,
        P=lqr.P,
        N=N,
        poles=lqr.poles,
        held=tuple(names[i] for i in held),
        max_iterations=shape.most_iterations,
        checks=checks,
        internal=MpcRecord(plant, origin, settings, driven, shape, matrices),
    )


def _driven(settings: MpcSettings, estimated: Sequence[Disturbance]) -> Linear:
    """Return the sampled plant, whose inputs end with the measured and estimated disturbances."""
    varying = (*settings.moved, *settings.feedforward)
    acting = [each.of for each in estimated if not each.is_bias]
    system = sampled_exactly(settings.system, settings.dt, varying, acting)
    require_exact_dead_times(settings, system)
    is_acting = np.array([True] * len(varying) + [not each.is_bias for each in estimated])
    spread = np.eye(len(is_acting))[is_acting]  # a bias gets a column of zeros
    inputs = (*varying, *(each.name for each in estimated))
    return replace(system, B=system.B @ spread, D=system.D @ spread, inputs=inputs)


def require_exact_dead_times(settings: MpcSettings, system: Linear) -> None:
    """Refuse soft limits with a Padé model. They would act on its errors, with all their force."""
    if settings.soft and system.delay_states and not system.has_shift_registers:
        raise DesignError(
            "soft limits need the dead times exactly, and not by Padé. That takes a state for each "
            f"past sample, or several if the dead time lies in a loop, and {MOST_PAST_SAMPLES} are "
            "allowed. Use a longer sample time, and the operating point in place of linearize."
        )


def _shape(settings: MpcSettings, plant: Linear, estimated: Sequence[Disturbance]) -> MpcShape:
    width = unknowns(len(plant.inputs), len(settings.soft), settings.blocks)
    shape = MpcShape(
        states=plant.states,
        modelled=plant.delay_states,
        estimate_kind=None,
        inputs=plant.inputs,
        limits=tuple(limits_of(plant, name) for name in plant.inputs),
        limited=tuple(settings.soft),
        soft_limits=tuple(
            Limits(low > -np.inf, high < np.inf) for low, high in settings.soft.values()
        ),
        measured=settings.feedforward,
        estimated=tuple(each.name for each in estimated),
        tracked=settings.setpoints,
        blocks=settings.blocks,
        most_iterations=settings.max_iterations
        or _ITERATIONS_PER_UNKNOWN * width + _LEAST_ITERATIONS,
    )
    if shape.most_active < min(len(plant.inputs) * len(shape.blocks), shape.most_iterations):
        raise DesignError(
            f"a plan of {width} unknowns is too large for the solver's megabyte of stack. Give "
            "fewer blocks, or a shorter horizon at a longer dt."
        )
    return shape


def _rest(
    settings: MpcSettings, driven: Linear, estimated: Sequence[Disturbance], R: Array
) -> tuple[list[str], Rest]:
    """Return the names of the states and outputs, and the equations that hold at rest."""
    n, columns = driven.B.shape
    outputs = [i for i, name in enumerate(driven.outputs) if name not in driven.states]
    names = [*driven.states, *(driven.outputs[i] for i in outputs)]
    variables = np.r_[np.eye(n, n + columns), np.c_[driven.C, driven.D][outputs]]
    variables[:, n + columns - len(estimated) :] += bias_matrix(names, estimated)
    if isinstance(settings.Q, Mapping):
        on_variables = weights(settings.Q, "Q", names)
    else:
        on_variables = np.pad(on_plant_states(settings.Q, driven), (0, len(outputs)))
    return names, Rest(np.c_[driven.A - np.eye(n), driven.B], variables, on_variables, R)


def _softness(settings: MpcSettings, reach: Array) -> Array:
    """Return the excess over each soft limit that costs one."""
    for name, size in zip(settings.soft, reach):
        if size == 0:
            raise DesignError(
                f"no input moves {name!r} within the horizon of {sum(settings.blocks)} samples, so "
                "its limit cannot be kept. The horizon must outlast any dead time."
            )
    given = [settings.limit_weights.get(name, np.nan) for name in settings.soft]
    return np.where(np.isnan(given), SOFTNESS * reach, 1 / np.sqrt(given))


def _held(settings: MpcSettings, names: list[str], rest: Rest, tracked: list[int]) -> list[int]:
    """Return the variables that the target holds."""
    required = list(dict.fromkeys([*tracked, *map(names.index, settings.hold or ())]))
    if rest.holding(required, tracked) is None:
        raise DesignError(
            f"{count(len(rest.R), 'input')} cannot hold {listing(names[i] for i in required)} at "
            "values of their own: at rest, the gain is zero or singular, as that of a velocity is. "
            "Choose fewer or other variables."
        )
    if settings.hold is not None:
        return required
    # One that no steady state changes, as a velocity, is at its operating value anyway.
    weighed = [
        i for i, weight in enumerate(rest.weights.diagonal()) if weight and rest.holding([i], [])
    ]
    wanted = list(dict.fromkeys([*required, *weighed]))
    return wanted if rest.holding(wanted, tracked) else required


def _offset_check(rest: Rest, held: list[int], tracked: list[int], K: Array, N: Array) -> Check:
    """Close the linear loop, and see where it rests after a step in each of w."""
    m, n = K.shape
    disturbances = np.eye(N.shape[1] - len(tracked), N.shape[1])
    closed = rest.rates[:, :n] - rest.rates[:, n : n + m] @ K
    x = -np.linalg.solve(closed, rest.rates[:, n:] @ np.r_[N, disturbances])
    at_rest = np.r_[x, N - K @ x, disturbances]
    wanted = np.pad(np.equal.outer(held, tracked), ((0, 0), (len(disturbances), 0)))
    # A held state is a single term, so it is judged against what the feedforward alone does to it.
    alone = np.abs(np.linalg.solve(closed, rest.rates[:, n:])) @ np.abs(np.r_[N, disturbances])
    terms = np.abs(rest.variables[held]) @ np.r_[alone, np.abs(at_rest[n:])]
    errors = np.abs(rest.variables[held] @ at_rest - wanted)
    sizes = terms + _OFFSET * terms.max(axis=1, keepdims=True, initial=0.0)
    offset = (errors / np.where(sizes > 0, sizes, 1.0)).max(initial=0.0)
    return Check.at_most("offset after a step in a disturbance or set point", offset, _OFFSET)
