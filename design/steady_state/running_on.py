"""Equilibria at which unread states, such as an angle, run on while the others rest.

Such a state rests if it can. If it cannot, it is held as a parameter and the others are solved.
The balance of those others is called the core.
"""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...symbolic.model import values_of, with_values
from ...symbolic.names import Array, listing
from ...symbolic.support.errors import DesignError
from .balance import TOLERANCE, Balance
from .newton import newton
from .operating_point import OperatingPoint
from .points import checked_point, point_at, polished_point, unknowns_at
from .root_checks import is_underdetermined
from .roots import chosen_root, distance, no_root_error, roots_from
from .starts import least_imbalance, random_starts
from .unread import states_read, unread_states, with_states_held

_SAME = 1e-6  # the relative distance within which two roots lead Newton's method the same way


def point_with_unread_states(balance: Balance, guessed: bool) -> OperatingPoint:
    """Return the equilibrium of a model that has unread states."""
    core = core_without(balance, unread_states(balance.model.internal.equations))
    if point := _steady_operation(balance, core, guessed):
        return point
    if newton(balance, balance.guess) is None:
        try:
            point = _running_point(balance, guessed)
        except DesignError:
            if not can_rest(balance, core):
                raise
        if point:
            return point
    point = point_at_rest(balance, guessed)
    if not point.stable and len(core.free) <= len(core.fix):
        z = chosen_root(core, guessed)
        if z is not None:
            other = in_whole_model(balance, point_at(core, z))
            if other.stable and other.running_on:
                return other  # a plant is not washed out just so that its meter can stop
    return point


def point_at_rest(balance: Balance, guessed: bool) -> OperatingPoint:
    """Return an equilibrium at which every state rests."""
    if point := polished_point(balance):
        return point
    feeding_no_rate = unread_states(balance.model.internal.equations, outputs=())
    if feeding_no_rate and newton(balance, balance.guess) is None:
        _refuse_running_outputs(balance, core_without(balance, feeding_no_rate), guessed)
    z = chosen_root(balance, guessed)
    if z is None:
        raise no_root_error(balance)
    return checked_point(balance, z)


def core_without(balance: Balance, states: tuple[str, ...]) -> Balance:
    """Return the balance of the other states, less the fixed values that depend on these."""
    eq = balance.model.internal.equations
    read = states_read(eq)
    fix = {}
    for name, value in balance.fix.items():
        depends_on = read[name] if name in eq.definitions else frozenset([name])
        if depends_on.isdisjoint(states):
            fix[name] = value
    return Balance(with_states_held(balance.model, states), fix, balance.free)


def in_whole_model(balance: Balance, point: OperatingPoint) -> OperatingPoint:
    """Return a point of a core as a point of the balance's whole model."""
    model = with_values(balance.model, values_of(point.model))
    resting = {*point.model.initial, *model.internal.equations.modes}
    running = tuple(name for name in model.initial if name not in resting)
    solution = replace(point.internal, model=model, fixed=tuple(balance.fix), running=running)
    return replace(point, internal=solution)


def can_rest(balance: Balance, core: Balance, found: Array | None = None) -> bool:
    """Whether the whole balance has a root, by a search that needs no simulation.

    Any such root is also one of the core. Newton's method is far quicker there, since no equation
    contradicts another. ``found`` is a root of the core that is already known.
    """
    if newton(balance, balance.guess) is not None:
        return True
    if balance.drifts:
        return False
    known = [] if found is None else [found]
    tried: list[Array] = []
    for z in chain(known, roots_from(core, random_starts(core))):
        if all(distance(z, other, floor=core.typical) > _SAME for other in tried):
            tried.append(z)
            start = balance.named(balance.guess) | core.named(z)
            if newton(balance, np.array([*start.values()])) is not None:
                return True
    return newton(balance, least_imbalance(balance, balance.guess)) is not None


class _Option(NamedTuple):
    """One way to spend a spare free variable: on bringing a certain state to rest."""

    rank: tuple[bool, bool, float]
    running: tuple[str, ...]  # the states that would still run on
    core: Balance
    root: Array


def determined_core(balance: Balance, guessed: bool) -> tuple[Balance, Array | None]:
    """Return the balance without the states that must run on, and its root if one is found.

    Free variables that the fixed values leave over bring unread states to rest, one by one.
    """
    running = unread_states(balance.model.internal.equations)
    core = core_without(balance, running)
    if len(core.free) <= len(core.fix):
        return core, None
    z = chosen_root(core, guessed)
    while z is not None and is_underdetermined(core, z):
        best = _best_option(balance, running, near=point_at(core, z))
        if best is None:
            break
        running, core, z = best.running, best.core, best.root
    return core, z


def _best_option(
    balance: Balance, running: tuple[str, ...], near: OperatingPoint
) -> _Option | None:
    """Choose the running state to bring to rest, or return None if no free variable acts on any."""
    read = states_read(balance.model.internal.equations)
    options = []
    unmet = []
    for name in running:
        resting = {name}  # a state can rest only if those that it reads do
        for _ in range(len(running)):
            resting = resting.union(*(read[k] for k in resting))
        others = tuple(k for k in running if k not in resting)
        core = core_without(balance, others)
        root = _root_without_simulation(core, near)
        if root is not None:
            options.append(_Option(_rank(core, root, name), running=others, core=core, root=root))
        elif not is_underdetermined(core, unknowns_at(core, near)):
            unmet.append(core)  # a free variable acts on this rate, but cannot stop it
    if not options and unmet:
        raise no_root_error(unmet[0])
    return min(options, key=lambda option: option.rank, default=None)


def _rank(balance: Balance, root: Array, state: str) -> tuple[bool, bool, float]:
    """Rank a state's claim to a free variable, least first.

    A state that the user fixed comes first. Then comes a level, whose flows cancel, before a
    totaliser, which rests only if its flow stops.
    """
    row = balance.equations.index(state)
    flows_at_root = balance.imbalance(root).size[row]
    flows_at_guess = balance.imbalance(balance.guess).size[row]
    flow_stops = bool(flows_at_root <= TOLERANCE * flows_at_guess)
    return state not in balance.fix, flow_stops, distance(root, balance.guess)


def _root_without_simulation(balance: Balance, near: OperatingPoint) -> Array | None:
    z = next(roots_from(balance, [balance.guess, unknowns_at(balance, near)]), None)
    if z is None and not balance.drifts:
        others = chain([least_imbalance(balance, balance.guess)], random_starts(balance))
        z = next(roots_from(balance, others), None)
    return z


def _steady_operation(balance: Balance, core: Balance, guessed: bool) -> OperatingPoint | None:
    """Return the core's own stable point, if an unread state must run on there.

    A plant in steady operation is not sent to a far root, such as washout, to stop a meter.
    """
    if len(core.free) != len(core.fix):
        return None
    point = polished_point(core)
    if point is None:
        z = chosen_root(core, guessed)
        if z is None:
            return None
        point = point_at(core, z)
    whole = in_whole_model(balance, point)
    read = states_read(balance.model.internal.equations)
    # A position behind a free velocity does not count: that velocity could be set to zero.
    forced = any(read[name].isdisjoint(whole.internal.running) for name in whole.running_on)
    return whole if forced and has_finite_rates(whole) and point.stable else None


def has_finite_rates(point: OperatingPoint) -> bool:
    """Whether each state that runs on does so at a finite rate."""
    return bool(np.isfinite([*point.running_on.values()]).all())


def _running_point(balance: Balance, guessed: bool) -> OperatingPoint | None:
    """Return the point at which some states run on, or None if all can rest."""
    core, z = determined_core(balance, guessed)
    core_point = point_at_rest(core, guessed) if z is None else checked_point(core, z)
    point = in_whole_model(balance, core_point)
    if can_rest(balance, core, unknowns_at(core, point)):
        return None
    for name, rate in point.running_on.items():
        if not np.isfinite(rate):
            raise DesignError(
                f"the rate of {name} is {rate} where the other states rest, so it cannot run on. "
                "Look for a division by zero, or a root or logarithm of a negative value."
            )
    return point


def _refuse_running_outputs(balance: Balance, core: Balance, guessed: bool) -> None:
    """Raise an error if only the states outside the core, which outputs read, cannot rest."""
    if len(core.free) > len(core.fix):
        return
    z = chosen_root(core, guessed)
    if z is None:
        return
    point = in_whole_model(balance, point_at(core, z))
    if not point.running_on or can_rest(balance, core, z):
        return
    rates = listing(f"the rate of {name} at {rate:.6g}" for name, rate in point.running_on.items())
    raise DesignError(
        f"no equilibrium of {balance.model.name!r} was found. Bringing the other states to rest "
        f"leaves {rates}. A state that feeds nothing may run on, but only if no output reads it, "
        f"and by default every state is an output. Give the Model outputs=[...] without "
        f"{listing(point.running_on)}, or name in free an input that can stop it."
    )
