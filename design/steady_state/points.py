"""From a root of the balance equations to an operating point."""

import numpy as np

from ...symbolic.model import Model, with_values
from ...symbolic.names import Array, listing
from ...symbolic.support.errors import DesignError
from .balance import Balance
from .operating_point import OperatingPoint
from .root_checks import is_underdetermined
from .solution import Solution
from .unread import unread_states


def polished_point(balance: Balance) -> OperatingPoint | None:
    """Return the equilibrium by the compiled fast path, if the guess is very near it."""
    root = balance.polished()
    if root is None:
        return None
    point = _point(balance, root.values, root.residual)
    # Fill two cached properties: the Jacobian is known, and the fast path takes no kinked model.
    vars(point.internal).update(jacobian=root.jacobian)
    vars(point).update(kinks=())
    return point


@np.errstate(all="ignore")
def point_at(balance: Balance, z: Array) -> OperatingPoint:
    """Return the root z as an operating point."""
    residual = float(balance.residuals(z).max(initial=0.0))
    return _point(balance, balance.named(z), residual)


def declared_point(model: Model) -> OperatingPoint:
    """Return the model's own values as a point. Its residual says how far that is from rest."""
    balance = Balance(model, {}, ())
    return point_at(balance, balance.guess)


def checked_point(balance: Balance, z: Array) -> OperatingPoint:
    """Return ``point_at``, or raise an error if the free variables are not determined."""
    if is_underdetermined(balance, z):
        raise DesignError(
            f"freeing {listing(balance.free)} leaves a whole family of equilibria. "
            "Fix one state or output for each free variable."
        )
    return point_at(balance, z)


def unknowns_at(balance: Balance, point: OperatingPoint) -> Array:
    """Return the balance's z at a point, which may be that of another balance."""
    return np.array([point[name] for name in balance.names])


def _point(balance: Balance, root: dict[str, float], residual: float) -> OperatingPoint:
    model = with_values(balance.model, root)
    eq = model.internal.equations
    laws, conserved = balance, balance.conserved_found()
    if balance.fix.keys() & set(eq.states) and (conserved or len(balance.fix) > len(balance.free)):
        laws = Balance(model, {}, ())  # a total has its pole at zero even if a fixed state sets it
        conserved = len(laws.conserved)
    solution = Solution(
        model=model,
        fixed=tuple(balance.fix),
        free=balance.free,
        conserved=conserved,
        conserved_unread=laws.conserved_through(unread_states(eq)) if conserved else 0,
    )
    return OperatingPoint(
        internal=solution, residual=residual, inputs=eq.inputs, outputs=eq.outputs
    )
