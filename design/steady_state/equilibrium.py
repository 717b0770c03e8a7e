"""Finding equilibria: one from a rough guess, or all within the bounds."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from ...symbolic.linear_systems import ModelLike, as_model, converted, is_linear_system
from ...symbolic.model import Model, require_within_bounds, values_of, with_values
from ...symbolic.names import Name, Values, names_of, numbers, resolve
from ...symbolic.support.errors import ModelError
from .all_roots import all_points
from .balance import Balance
from .caveats import with_caveats
from .operating_point import OperatingPoint
from .points import polished_point
from .running_on import point_at_rest, point_with_unread_states
from .unread import unread_states

T = TypeVar("T")


def equilibrium(
    model: ModelLike,
    fix: Values | None = None,
    free: Iterable[Name] | None = None,
    guess: Values | OperatingPoint | None = None,
) -> OperatingPoint:
    """Return an equilibrium within the model's bounds: a point where its rates are zero.

    The equations are taken at time zero. Each must balance to 1e-11 of the size of its terms.
    Damped Newton steps are tried from the guess, then from where a simulation settles, and then
    from seeded random starts. Conserved quantities keep the values that they have in the guess.

    The result may be unstable, so look at ``stable``. A root very near the guess is always taken.
    Further off, a stable root is preferred if it is nearer the guess, or if the unstable one is a
    washout: a population at zero, of which any trace would grow.

    A state that feeds nothing and is no output, such as an angle or a totaliser, rests if it can.
    Otherwise it keeps its initial, guessed or fixed value, and ``running_on`` gives its rate.

    Parameters
    ----------
    model : Model
        The plant or the closed loop, continuous or discrete.
    fix : mapping of name to float, optional
        Values at which to hold states, outputs, inputs or parameters. Each fixed state or output
        usually needs one variable in ``free``.
    free : iterable of names, optional
        The inputs or parameters to solve for. The others keep the model's values.
    guess : mapping of name to float, or OperatingPoint, optional
        Starting values of states and free variables. Those not given start at the model's own.

    Returns
    -------
    OperatingPoint
        The point, with its values, poles and residual. The design functions take it.

    Raises
    ------
    DesignError
        If none is found, with the least residual and the equation that has it. If more variables
        are free than the fixed values determine.
    ModelError
        If a name is unknown or is both fixed and free, or a fixed value is out of its bounds.

    See Also
    --------
    equilibria : Search for all of them.
    continuation : Follow one as an input or parameter moves.

    References
    ----------
    .. [1] P. Deuflhard, Newton Methods for Nonlinear Problems, Springer, 2004.

    Examples
    --------
    >>> import symloop as sl
    >>> plant = sl.plants.chemostat()
    >>> point = sl.equilibrium(plant)
    >>> round(point["S"], 2), point.stable
    (84.42, True)

    The dilution rate that holds the substrate at 40:

    >>> round(sl.equilibrium(plant, fix={"S": 40}, free=["D"])["D"], 4)
    0.5073
    """
    balance = _balance(model, fix, free, guess)
    return with_caveats(balance, point_of(balance, guessed=guess is not None))


def point_of(balance: Balance, guessed: bool = False) -> OperatingPoint:
    """Return the equilibrium that solves a balance."""
    if point := polished_point(balance):  # first, since regenerating a design ends here
        return point
    with np.errstate(all="ignore"):  # a trial point may overflow; every root is checked
        if unread_states(balance.model.internal.equations):
            return point_with_unread_states(balance, guessed)
        return point_at_rest(balance, guessed)


def equilibria(
    model: ModelLike, fix: Values | None = None, free: Iterable[Name] | None = None
) -> list[OperatingPoint]:
    """Return the equilibria that a search from many starts finds within the model's bounds.

    Newton's method runs from the initial state, from where a simulation settles, and from 300
    random starts, or 30 if there are 30 unknowns or more. The search is seeded, so it repeats. It
    cannot prove that no other root exists.

    An angle is given within one turn, and a continuum by one point for each number of unstable
    poles along it. States that feed nothing and are no outputs may run on, as in ``equilibrium``.

    Parameters
    ----------
    model : Model
        The plant or the closed loop. Bounds on its states narrow the search.
    fix : mapping of name to float, optional
        Values at which to hold states, outputs, inputs or parameters.
    free : iterable of names, optional
        The inputs or parameters to solve for: usually one for each fixed state or output.

    Returns
    -------
    list of OperatingPoint
        The stable points and then the others, each in order of their states. Empty if none is
        found.

    Raises
    ------
    DesignError
        If more variables are free than the fixed values determine.
    ModelError
        If a name is unknown or is both fixed and free, or a fixed value is out of its bounds.

    Examples
    --------
    A chemostat has a working point, and a washout with no biomass:

    >>> import symloop as sl
    >>> for point in sl.equilibria(sl.plants.chemostat()):
    ...     print(round(point["X"], 1), round(point["S"], 1), point.stable)
    154.7 84.4 True
    0.0 500.0 False
    """
    balance = _balance(model, fix, free, None)
    with np.errstate(all="ignore"):  # a trial point may overflow; every root is checked
        points = all_points(balance)
        # In single precision, so that rounding does not set the order.
        return sorted(points, key=lambda point: (not point.stable, *point.x.astype(np.float32)))


def _balance(
    model: ModelLike,
    fix: Values | None,
    free: Iterable[Name] | None,
    guess: Values | OperatingPoint | None,
) -> Balance:
    """Check the user's arguments, and return the equations that they ask to solve."""
    model = converted(model)
    if not isinstance(model, Model):
        raise ModelError(f"an equilibrium needs a Model, not a {type(model).__name__}.")
    if fix is None and free is None and guess is None:
        return Balance(model, {}, ())
    eq = model.internal.equations
    settable = (*eq.inputs, *eq.parameters)
    freed = list(dict.fromkeys(resolve(k, settable, "input or parameter") for k in names_of(free)))
    fixed = numbers(fix, (*eq.states, *eq.outputs, *settable), "state, output or input")
    require_within_bounds(model, fixed.items())
    if both := fixed.keys() & freed:
        raise ModelError(f"{next(iter(both))!r} cannot be both fixed and free.")
    if isinstance(guess, OperatingPoint):
        guess = {k: v for k, v in values_of(guess.model).items() if k in eq.rates or k in freed}
    start = numbers(guess, (*eq.states, *freed), "state or free variable")
    if start or fixed:
        model = with_values(model, start | fixed)
    # A fixed input or parameter is now just the model's value, and needs no equation.
    targets = {name: value for name, value in fixed.items() if name not in settable}
    return Balance(model, targets, freed)


def as_point(given: T) -> T | OperatingPoint:
    """Return a python-control system as the point where all is zero, and anything else as it is."""
    return equilibrium(as_model(given)) if is_linear_system(given) else given
