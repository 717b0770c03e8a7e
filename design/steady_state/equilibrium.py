"""Finding equilibria: one from a rough guess, or all within the bounds."""

from collections.abc import Callable, Iterable

import numpy as np

from ...symbolic.model import Model, require_within_bounds, values_of, with_values
from ...symbolic.names import Array, Name, Values, names_of, numbers, resolve
from ...symbolic.support.errors import ModelError
from .newton import Balance
from .operating_point import OperatingPoint
from .roots import checked_point, polished_point, roots_from
from .running_on import at_rest, can_rest, determined_core, restored, trimmed, without
from .starts import scattered, settled
from .unread import unread_states


def equilibrium(
    model: Model,
    fix: Values | None = None,
    free: Iterable[Name] | None = None,
    guess: Values | OperatingPoint | None = None,
) -> OperatingPoint:
    """Return an equilibrium within the bounds, at time zero.

    ``fix`` holds states, outputs or inputs at given values, and ``free`` names the inputs or
    parameters that move to allow it. The search starts at ``guess``, or else at the model's
    initial state, whose conserved quantities it keeps. An unstable root is returned only if it is
    nearer the guess than a stable one, and is not a washout of something that was present.

    A state that feeds nothing and is no output, such as an angle or a totaliser, rests if it can.
    Otherwise it keeps its initial, guessed or fixed value, and ``running_on`` gives its rate.

    Raises
    ------
    DesignError
        If there is none, with the least residual and the equation that has it.
    """
    balance = _balance(model, fix, free, guess)
    if point := polished_point(balance):  # first, since regenerating a design ends here
        return point
    with np.errstate(all="ignore"):  # a trial point may overflow; every root is checked
        if unread_states(model.internal.equations):
            return trimmed(balance, guess is not None)
        return at_rest(balance, guess is not None)


def equilibria(
    model: Model, fix: Values | None = None, free: Iterable[Name] | None = None
) -> list[OperatingPoint]:
    """Return the equilibria that a search from many starts finds within the bounds.

    Stable ones come first. The search is seeded, so it repeats; it cannot prove that no other
    root exists. An angle is given within one turn, and a continuum by one point for each number
    of unstable poles along it. States that feed nothing and are no outputs may run on.
    """
    balance = _balance(model, fix, free, None)
    with np.errstate(all="ignore"):  # a trial point may overflow; every root is checked
        if unread_states(model.internal.equations):
            points = _with_running_states(balance)
        else:
            points = _all_points(balance)
        # In single precision, so that rounding does not set the order.
        return sorted(points, key=lambda point: (not point.stable, *point.x.astype(np.float32)))


def _with_running_states(balance: Balance) -> list[OperatingPoint]:
    """Return the points at which every state rests, and those at which unread ones run on."""
    core = without(balance, unread_states(balance.model.internal.equations))
    if len(core.free) > len(core.fix):
        if can_rest(balance, core):
            return _all_points(balance)
        core = determined_core(balance, guessed=False)[0]
    found = [restored(balance, point) for point in _all_points(core)]
    found = [point for point in found if np.isfinite([*point.running_on.values()]).all()]
    may_rest = any(not point.running_on for point in found) or can_rest(balance, core)
    resting = _all_points(balance) if may_rest else []

    def unknowns(point: OperatingPoint) -> Array:
        return np.array([point[name] for name in core.names])

    def is_new(point: OperatingPoint) -> bool:
        return not any(_same(core, unknowns(point), unknowns(other)) for other in resting)

    return [
        *resting,
        *(point for point in found if (point.running_on or not resting) and is_new(point)),
    ]


def _all_points(balance: Balance) -> list[OperatingPoint]:
    starts = [balance.guess, *settled(balance, balance.guess), *scattered(balance, 300)]
    roots: list[Array] = []
    points: list[OperatingPoint] = []
    continua: set[int] = set()
    for z in roots_from(balance, map(_folding(balance), roots_from(balance, starts))):
        if not any(_same(balance, z, root) for root in roots):
            point = checked_point(balance, z)
            if balance.loose(z):
                unstable = point.internal.unstable_poles(1e-9)
                if unstable in continua:
                    continue
                continua.add(unstable)
            roots.append(z)
            points.append(point)
    return points


@np.errstate(all="ignore")
def _folding(balance: Balance) -> Callable[[Array], Array]:
    """Return a map that brings angles within a turn of the guess, and idle states back to it."""
    guess = balance.guess
    if not len(guess):
        return lambda z: z
    probes = guess + balance.typical * np.random.default_rng(0).uniform(0.1, 0.9, (3, len(guess)))

    def repeats(shift: Array) -> bool:
        pairs = ((balance.values(z), balance.values(z + shift)[0]) for z in probes)
        return all((np.abs(F - moved) <= 1e-12 * size).all() for (F, size), moved in pairs)

    endless = np.isinf(balance.low) & np.isinf(balance.high)
    turning = endless & [repeats(shift) for shift in 2 * np.pi * np.eye(len(guess))]
    idle = turning & [repeats(shift) for shift in np.eye(len(guess))]

    def fold(z: Array) -> Array:
        turns = np.floor((z - guess) / (2 * np.pi) + 0.499)
        return np.where(idle, guess, z - 2 * np.pi * turns * turning)

    return fold if turning.any() and not balance.evaluator.switches else lambda z: z


def _balance(
    model: Model,
    fix: Values | None,
    free: Iterable[Name] | None,
    guess: Values | OperatingPoint | None,
) -> Balance:
    if not isinstance(model, Model):
        raise ModelError(f"an equilibrium needs a Model, not a {type(model).__name__}.")
    if fix is None and free is None and guess is None:
        return Balance(model, {}, ())
    eq = model.internal.equations
    settable = (*eq.inputs, *eq.parameters)
    loose = list(dict.fromkeys(resolve(k, settable, "input or parameter") for k in names_of(free)))
    held = numbers(fix, (*eq.states, *eq.outputs, *settable), "state, output or input")
    require_within_bounds(model, held.items())
    for name in held.keys() & loose:
        raise ModelError(f"{name!r} cannot be both fixed and free.")
    if isinstance(guess, OperatingPoint):
        guess = {k: v for k, v in values_of(guess.model).items() if k in eq.rates or k in loose}
    start = numbers(guess, (*eq.states, *loose), "state or free variable")
    model = with_values(model, start | held) if start or held else model
    return Balance(model, {k: v for k, v in held.items() if k not in settable}, loose)


@np.errstate(all="ignore")
def _same(balance: Balance, a: Array, b: Array) -> bool:
    """Whether two roots are one, or are joined by a line of roots."""
    scale = np.maximum(np.abs(a), 1e-9 * balance.typical)
    if (np.abs(a - b) <= 1e-7 * scale).all():
        return True
    between = a + 0.381966 * (b - a)
    return bool(balance.residuals(between, balance.jacobian(between)).max(initial=0.0) < 1e-13)
