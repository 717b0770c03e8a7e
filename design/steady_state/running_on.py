"""Equilibria at which unread states run on while the others rest.

Such a state rests if it can. If it cannot, it is held as a parameter and the others are solved.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from ...symbolic.model import values_of, with_values
from ...symbolic.names import Array, listing
from ...symbolic.support.errors import DesignError
from .newton import TOLERANCE, Balance
from .operating_point import OperatingPoint
from .roots import (
    checked_point,
    chosen_root,
    distance,
    is_family,
    point_at,
    polished_point,
    refusal,
    roots_from,
)
from .starts import least_imbalance, scattered
from .unread import holding, states_read, unread_states

_STARTS = 40  # as many as the search for any other root tries
_SAME = 1e-6  # the relative distance within which two roots lead Newton's method the same way


def trimmed(balance: Balance, guessed: bool) -> OperatingPoint:
    """Return the equilibrium of a model that has unread states."""
    unread = unread_states(balance.model.internal.equations)
    core = without(balance, unread)
    if point := _steady_operation(balance, core, guessed):
        return point
    if balance.newton(balance.guess) is None:
        try:
            point = _running_point(balance, guessed)
        except DesignError:
            if not can_rest(balance, core):
                raise
        if point:
            return point
    point = at_rest(balance, guessed)
    if not point.stable and len(core.free) <= len(core.fix):
        z = chosen_root(core, guessed)
        other = None if z is None else restored(balance, point_at(core, z))
        if other and other.stable and other.running_on:
            return other  # a plant is not washed out just so that its meter can stop
    return point


def at_rest(balance: Balance, guessed: bool) -> OperatingPoint:
    """Return an equilibrium at which every state rests."""
    if point := polished_point(balance):
        return point
    if (
        unread_states(balance.model.internal.equations, ())
        and balance.newton(balance.guess) is None
    ):
        _refuse_running_outputs(balance, guessed)
    z = chosen_root(balance, guessed)
    if z is None:
        raise refusal(balance)
    return checked_point(balance, z)


def without(balance: Balance, states: tuple[str, ...]) -> Balance:
    """Return the balance of the other states, less the fixed values that rest on these."""
    eq = balance.model.internal.equations
    read = states_read(eq)
    fix = {
        name: value
        for name, value in balance.fix.items()
        if (read[name] if name in eq.definitions else frozenset([name])).isdisjoint(states)
    }
    return Balance(holding(balance.model, states), fix, balance.free)


def restored(balance: Balance, point: OperatingPoint) -> OperatingPoint:
    """Return a point of a model with held states as a point of the balance's whole model."""
    model = with_values(balance.model, values_of(point.model))
    running = tuple(name for name in model.initial if name not in point.model.initial)
    solution = replace(point.internal, model=model, fixed=tuple(balance.fix), running=running)
    return replace(point, internal=solution)


def can_rest(balance: Balance, core: Balance, found: Array | None = None) -> bool:
    """Whether the whole balance has a root, by a search that needs no simulation.

    Any such root is one of the ``core``, the balance without the states that feed nothing.
    Newton's method is far quicker there, since no equation contradicts another. ``found`` is a
    root of the core that is already known.
    """
    if balance.newton(balance.guess) is not None:
        return True
    if balance.drifts:
        return False
    tried: list[Array] = []
    others = roots_from(core, scattered(core, _STARTS))
    for z in others if found is None else chain([found], others):
        if all(distance(z, known, core.typical) > _SAME for known in tried):
            tried.append(z)
            values = dict(zip(balance.names, balance.guess)) | dict(zip(core.names, z))
            if balance.newton(np.array([*values.values()])) is not None:
                return True
    return balance.newton(least_imbalance(balance, balance.guess)) is not None


def determined_core(balance: Balance, guessed: bool) -> tuple[Balance, Array | None]:
    """Return the balance without the states that must run on, and its root if one is found.

    Free variables that the fixed values leave over bring unread states to rest, one by one.
    """
    eq = balance.model.internal.equations
    running = unread_states(eq)
    core = without(balance, running)
    if len(core.free) <= len(core.fix):
        return core, None
    z = chosen_root(core, guessed)
    while z is not None and is_family(core, z):
        near, options, unmet = point_at(core, z), [], []
        for name in running:
            # A state can rest only if those that it reads do.
            resting = {name}
            for _ in running:
                resting = resting.union(*(states_read(eq)[k] for k in resting))
            others = tuple(k for k in running if k not in resting)
            trial = without(balance, others)
            if (root := _quick_root(trial, near)) is not None:
                options.append((_preference(trial, root, name), others, trial, root))
            elif not is_family(trial, np.array([near[k] for k in trial.names])):
                unmet.append(trial)  # a free variable acts on this rate, but cannot stop it
        if not options and unmet:
            raise refusal(unmet[0])
        if not options:
            break
        _, running, core, z = min(options, key=lambda option: option[0])
    return core, z


def _preference(balance: Balance, root: Array, state: str) -> tuple[bool, bool, float]:
    """Rank a state's claim to a free variable, least first.

    A state that the user fixed comes first. Then comes a level, whose flows cancel, before a
    totaliser, which rests only if its flow stops.
    """
    row = balance.equations.index(state)
    terms, at_guess = balance.values(root)[1][row], balance.values(balance.guess)[1][row]
    stops = bool(terms <= TOLERANCE * at_guess)
    return state not in balance.fix, stops, distance(root, balance.guess)


def _quick_root(balance: Balance, near: OperatingPoint) -> Array | None:
    starts = [balance.guess, np.array([near[name] for name in balance.names])]
    z = next(roots_from(balance, starts), None)
    if z is None and not balance.drifts:
        others = chain([least_imbalance(balance, balance.guess)], scattered(balance, _STARTS))
        z = next(roots_from(balance, others), None)
    return z


def _steady_operation(balance: Balance, core: Balance, guessed: bool) -> OperatingPoint | None:
    """Return the stable point that the other states have by themselves, if one must run on there.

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
    whole = restored(balance, point)
    read = states_read(balance.model.internal.equations)
    # A position behind a free velocity does not count: that velocity could be set to zero.
    forced = any(read[name].isdisjoint(whole.internal.running) for name in whole.running_on)
    finite = np.isfinite([*whole.running_on.values()]).all()
    return whole if forced and finite and point.stable else None


def _running_point(balance: Balance, guessed: bool) -> OperatingPoint | None:
    """Return the point at which some states run on, or None if all can rest."""
    core, z = determined_core(balance, guessed)
    point = restored(balance, at_rest(core, guessed) if z is None else checked_point(core, z))
    if can_rest(balance, core, np.array([point[name] for name in core.names])):
        return None
    for name, rate in point.running_on.items():
        if not np.isfinite(rate):
            raise DesignError(
                f"the rate of {name} is {rate} where the other states rest, so it cannot run on. "
                "Look for a division by zero, or a root or logarithm of a negative value."
            )
    return point


def _refuse_running_outputs(balance: Balance, guessed: bool) -> None:
    """Raise an error if all that stands in the way is states that only outputs read."""
    core = without(balance, unread_states(balance.model.internal.equations, ()))
    if len(core.free) > len(core.fix):
        return
    z = chosen_root(core, guessed)
    if z is None:
        return
    point = restored(balance, point_at(core, z))
    if not point.running_on or can_rest(balance, core, z):
        return
    rates = listing(f"the rate of {name} at {rate:.6g}" for name, rate in point.running_on.items())
    raise DesignError(
        f"no equilibrium of {balance.model.name!r} was found. Bringing the other states to rest "
        f"leaves {rates}. A state that feeds nothing may run on, but only if no output reads it, "
        f"and by default every state is an output. Give the Model outputs=[...] without "
        f"{listing(point.running_on)}, or name in free an input that can stop it."
    )
