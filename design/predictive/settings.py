"""What the user asked of an MPC, checked and by name."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...symbolic.bounds import Bounds, parse_bounds, parse_rate_limits
from ...symbolic.names import Name, Values, listing, names_of, numbers, pairs, positive, resolve
from ...symbolic.support.errors import DesignError
from ..analysis.disturbances import sources_of
from ..analysis.linear import Linear
from ..analysis.linearize import linear_at
from ..control.builder import Names
from ..linalg.weights import Weights

_MOST_ITERATIONS = 10**6  # far more than any plan needs, and safe in a 32-bit integer
_LONGEST_HORIZON = 2000  # samples; the signals of all of them lie on the stack


@dataclass(frozen=True, eq=False)
class MpcSettings:
    """All that is needed to make the design again, as an observer's disturbances require."""

    system: Linear  # with the inputs' limits, and any further outputs that are named
    moved: Names
    Q: Weights
    R: Weights
    dt: float | None
    blocks: tuple[int, ...]
    soft: dict[str, Bounds]
    limit_weights: dict[str, float]
    setpoints: Names
    feedforward: Names
    hold: Names | None
    max_iterations: int | None


def mpc_settings(
    system: Linear,
    Q: Weights,
    R: Weights,
    dt: float | None,
    horizon: int,
    blocks: int | Sequence[int] | None,
    rate_limits: Values | None,
    limits: Values | None,
    limit_weights: Values | None,
    setpoints: Name | Iterable[Name] | None,
    feedforward: Name | Iterable[Name] | None,
    hold: Name | Iterable[Name] | None,
    max_iterations: int | None,
) -> MpcSettings:
    """Check the arguments of ``mpc``."""
    if dt is None and system.dt is None:
        raise DesignError("an MPC needs its sample time: give dt.")
    measured = _chosen(feedforward, sources_of(system), "input or parameter")
    moved = tuple(name for name in system.inputs if name not in measured)
    outputs = system.point.model.internal.equations.outputs if system.point else system.outputs
    if system.inputs and not moved:
        raise DesignError("feedforward names every input, which leaves the MPC none to move.")
    variables = tuple(dict.fromkeys((*system.plant_states, *outputs)))
    given = parse_bounds((*moved, *variables), limits, what="limits")
    soft = {k: pair for k, pair in given.items() if k not in moved and np.isfinite(pair).any()}
    tracked = _chosen(setpoints, variables, "state or output")
    held = None if hold is None else _chosen(hold, variables, "state or output")

    system = _with_outputs(system, [*soft, *tracked, *(held or ())])
    hard = {name: _within_bounds(system, name, given[name]) for name in moved if name in given}
    rates = parse_rate_limits(moved, rate_limits)
    rates_lifted = [k for k, _ in pairs(rate_limits, "rate_limits") if names_of(k)[0] not in rates]
    penalties = numbers(limit_weights, soft, "variable with a soft limit")
    if max_iterations is not None and _whole(max_iterations, "max_iterations") > _MOST_ITERATIONS:
        raise DesignError(f"max_iterations is at most {_MOST_ITERATIONS}.")
    return MpcSettings(
        system=replace(
            system, own_limits=hard, own_rate_limits=dict.fromkeys(names_of(rates_lifted)) | rates
        ),
        moved=moved,
        Q=Q,
        R=R,
        dt=dt,
        blocks=_blocks(blocks, _whole(horizon, "horizon")),
        soft=soft,
        limit_weights={k: positive(w, f"the weight on {k}'s limit") for k, w in penalties.items()},
        setpoints=tracked,
        feedforward=measured,
        hold=held,
        max_iterations=max_iterations and int(max_iterations),
    )


def _chosen(given: Name | Iterable[Name] | None, known: Names, what: str) -> Names:
    return tuple(dict.fromkeys(resolve(name, known, what) for name in names_of(given)))


def _whole(given: object, what: str) -> int:
    if isinstance(given, bool) or not isinstance(given, int | np.integer) or given < 1:
        raise DesignError(f"{what} is a whole number, one or more, not {given!r}.")
    return int(given)


def _blocks(given: int | Sequence[int] | None, horizon: int) -> tuple[int, ...]:
    """Return the length of each block."""
    if horizon > _LONGEST_HORIZON:
        raise DesignError(f"the horizon is at most {_LONGEST_HORIZON} samples. Lengthen dt.")
    if isinstance(given, Iterable) and not isinstance(given, str):
        lengths = tuple(_whole(length, "the length of a block") for length in given)
        if sum(lengths) != horizon:
            raise DesignError(
                f"the blocks ({listing(map(str, lengths))}) add up to {sum(lengths)} samples, and "
                f"the horizon is {horizon}. Make them agree."
            )
        return lengths
    moves = horizon if given is None else _whole(given, "blocks")
    if moves > horizon:
        raise DesignError(f"{moves} blocks do not fit in a horizon of {horizon} samples.")
    return (*[1] * (moves - 1), horizon - moves + 1)


def _with_outputs(system: Linear, names: list[str]) -> Linear:
    """Return the system with those of the plant's outputs too that ``point.using`` left out."""
    lacking = [name for name in names if name not in (*system.states, *system.outputs)]
    if not lacking:
        return system
    assert system.point
    point = system.point.using(outputs=(*system.outputs, *lacking))
    return linear_at(point, system.pade_order).without_modes()


def _within_bounds(system: Linear, name: str, given: Bounds) -> Bounds:
    declared = system.limits(name)
    low, high = max(given[0], declared[0]), min(given[1], declared[1])
    if not low <= system.nominal([name])[0] <= high:
        raise DesignError(
            f"the limits of {name!r}, {given[0]:g} to {given[1]:g}, leave out its operating value "
            f"of {system.nominal([name])[0]:g}. They are in the plant's own units."
        )
    return low, high
