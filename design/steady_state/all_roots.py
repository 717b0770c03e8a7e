"""The search for every equilibrium within the bounds, from many starts."""

from collections.abc import Callable

import numpy as np

from ...symbolic.names import Array
from .balance import Balance
from .operating_point import OperatingPoint
from .points import checked_point, unknowns_at
from .root_checks import is_on_continuum, is_same_root
from .roots import roots_from
from .running_on import can_rest, core_without, determined_core, has_finite_rates, in_whole_model
from .starts import random_starts, simulated_starts, table_starts
from .unread import unread_states

_STARTS = 300  # a root whose basin takes a hundredth of them is then missed once in twenty
_GROWING = 1e-9  # of the largest pole: along a continuum, the pole at zero is less exact than usual
_PROBES = 3  # random points at which the equations must repeat, for an unknown to be an angle
_REPEATS = 1e-12  # of an equation's terms: the rounding that adding 2π may cause
_HALF_TURN = 0.499  # a little short, so that rounding cannot put the root at π on both sides


def all_points(balance: Balance) -> list[OperatingPoint]:
    """Return the points at which every state rests, and those at which unread ones run on."""
    unread = unread_states(balance.model.internal.equations)
    if not unread:
        return _points_at_rest(balance)
    core = core_without(balance, unread)
    if len(core.free) > len(core.fix):
        if can_rest(balance, core):
            return _points_at_rest(balance)
        core, _ = determined_core(balance, guessed=False)
    of_core = [in_whole_model(balance, point) for point in _points_at_rest(core)]
    of_core = [point for point in of_core if has_finite_rates(point)]
    may_rest = any(not point.running_on for point in of_core) or can_rest(balance, core)
    resting = _points_at_rest(balance) if may_rest else []
    if not resting:
        return of_core

    def is_new(point: OperatingPoint) -> bool:
        z = unknowns_at(core, point)
        return not any(is_same_root(core, z, unknowns_at(core, other)) for other in resting)

    return resting + [point for point in of_core if point.running_on and is_new(point)]


def _points_at_rest(balance: Balance) -> list[OperatingPoint]:
    """Return each distinct root, and of a continuum one for each number of unstable poles."""
    guess = balance.guess
    starts = [guess, *simulated_starts(balance, guess), *random_starts(balance, _STARTS)]
    starts += table_starts(balance, guess)
    wrapped = map(_angle_wrapper(balance), roots_from(balance, starts))
    roots: list[Array] = []
    points: list[OperatingPoint] = []
    continua: set[int] = set()  # by their numbers of unstable poles
    for z in roots_from(balance, wrapped):  # solved again, since wrapping loses digits
        if any(is_same_root(balance, z, root) for root in roots):
            continue
        point = checked_point(balance, z)
        if is_on_continuum(balance, z):
            unstable = point.internal.unstable_poles(_GROWING)
            if unstable in continua:
                continue
            continua.add(unstable)
        roots.append(z)
        points.append(point)
    return points


@np.errstate(all="ignore")
def _angle_wrapper(balance: Balance) -> Callable[[Array], Array]:
    """Return a map that brings angles within half a turn of the guess.

    An angle is an unbounded unknown in which the equations have the period 2π. One that they do
    not depend on at all is put back on its guess.
    """
    guess = balance.guess
    n = len(guess)
    if not n:
        return lambda z: z
    probes = guess + balance.typical * np.random.default_rng(0).uniform(0.1, 0.9, (_PROBES, n))

    def repeats(shift: Array) -> bool:
        for z in probes:
            F, size = balance.imbalance(z)
            if not (np.abs(F - balance.imbalance(z + shift).F) <= _REPEATS * size).all():
                return False
        return True

    unbounded = np.isinf(balance.low) & np.isinf(balance.high)
    is_angle = unbounded & [repeats(shift) for shift in 2 * np.pi * np.eye(n)]
    is_idle = is_angle & [repeats(shift) for shift in np.eye(n)]
    if not is_angle.any() or balance.evaluator.switches:
        return lambda z: z

    def wrap(z: Array) -> Array:
        turns = np.floor((z - guess) / (2 * np.pi) + _HALF_TURN)
        return np.where(is_idle, guess, np.where(is_angle, z - 2 * np.pi * turns, z))

    return wrap
