"""Events: states that jump when a condition turns true."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean, BooleanFunction

from .names import Values, pairs
from .support.errors import ModelError


@dataclass(frozen=True)
class Event:
    """When a condition turns true, some states take new values.

    Events that turn true at one instant fire in the order of the model's list, each on the states
    that the one before it left. Any that this makes true fire next, at the same instant. A sampled
    or discrete model looks at its conditions at its samples, before it works out its outputs.

    Parameters
    ----------
    when : Boolean
        A comparison such as ``h <= 0``, or several joined by ``&``, ``|`` and ``~``.
    then : dict
        The new value of each state that jumps, all worked out from the old values. A mode, such as
        on or off, is a state whose rate is zero.
    name : str, optional
        Its name in ``run.events``. The default is the condition.
    at_start : bool, optional
        Whether it fires if the condition already holds at the start of a run. By default it does
        not, and a warning says so if that makes a difference.

    Raises
    ------
    ModelError
        If ``when`` is not a condition, or ``then`` is not a dict.

    Examples
    --------
    A ball that loses a fifth of its speed at each bounce:

    >>> import sympy as sp
    >>> import symloop as sl
    >>> h, v = sp.symbols("h v")
    >>> bounce = sl.Event(h <= 0, {v: -0.8 * v}, name="bounce")
    >>> ball = sl.Model({h: v, v: -9.81}, initial={h: 1}, events=[bounce])
    >>> [round(event.t, 4) for event in sl.simulate(ball, t=2).events]
    [0.4515, 1.174, 1.7519]
    """

    when: Boolean
    then: Values
    _: KW_ONLY
    name: str | None = None
    at_start: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.when, sp.Rel | BooleanFunction):
            raise ModelError(
                f"an event needs a condition such as x > 1, not {self.when!r}. Write sp.Eq(a, b) "
                "for a == b. The assumptions on a symbol can decide a comparison in advance."
            )
        object.__setattr__(self, "then", dict(pairs(self.then, "an event's then")))


class Rule(NamedTuple):
    """An event as ``Equations`` hold it: in plain symbols, with its states by name."""

    when: Boolean
    then: Mapping[str, sp.Expr]
    name: str | None
    at_start: bool | None
    due: Boolean = sp.true  # whether it is looked at, in a part that skips samples

    @property
    def label(self) -> str:
        return self.name or str(sp.sstr(self.when, full_prec=False))

    @property
    def expressions(self) -> tuple[sp.Basic, ...]:
        return (self.when, self.due, *self.then.values())

    def rewritten(
        self, rewrite: Callable[[sp.Basic], sp.Basic], new_names: Mapping[str, str] | None = None
    ) -> "Rule":
        """Return the rule with each expression rewritten, and perhaps with its states renamed."""
        then = {(new_names or {}).get(k, k): rewrite(value) for k, value in self.then.items()}
        return self._replace(when=rewrite(self.when), then=then, due=rewrite(self.due))
