"""Warnings of what an equilibrium leaves out: events, material in transit, and one-sided inputs."""

from collections.abc import Sequence

import sympy as sp

from ...symbolic.calculus import symbol_names
from ...symbolic.delay import delays_in
from ...symbolic.model import bounds_of
from ...symbolic.names import listing
from ...symbolic.support.errors import warn
from .balance import Balance
from .operating_point import OperatingPoint

_GROWING = 1e-7  # of the largest pole; rounding moves a double pole at zero by less


def pending_events(point: OperatingPoint) -> list[str]:
    """Return the events whose conditions hold at the point, and which would change a state."""
    return [
        event.label
        for event in point.model.internal.equations.events
        if point.evaluate(sp.Piecewise((1, event.when), (0, True)))
        and any(point.evaluate(value) != point[name] for name, value in event.then.items())
    ]


def with_caveats(balance: Balance, point: OperatingPoint) -> OperatingPoint:
    """Return the point, with a warning for each reason why a run may not end there."""
    eq = point.model.internal.equations
    for label in pending_events(point) if eq.events else ():
        warn(
            f"the condition of the event {label!r} holds at this equilibrium, so the event may "
            "fire before a run gets there."
        )
    running = set(point.internal.running)
    for event in eq.events:
        timers = sorted(running.intersection(symbol_names(event.when)))
        if timers and not running.issuperset(event.then):
            warn(
                f"the event {event.label!r} waits for {timers[0]!r}, which runs on. This "
                "equilibrium and its stability hold only until it fires."
            )
    if eq.delays and point.internal.conserved:
        for name, weights in zip(balance.names, balance.conserved.T):
            used = eq.behind(eq.uses.get(name, ())) & eq.definitions.keys()
            sides = [eq.rates.get(name, sp.S.Zero), *(eq.definitions[k] for k in used)]
            # What an input at rest has in transit never changes.
            delays = [
                delay
                for delay in delays_in(sides)
                if not eq.behind(symbol_names(delay.source)).isdisjoint(eq.states)
            ]
            if weights.any() and delays:
                warn(
                    f"a conserved total with {name!r} in it is kept without what is in transit in "
                    f"{listing(map(str, delays))}. A run may end at another equilibrium."
                )
                break
    return point


def warn_if_one_sided(point: OperatingPoint, moved: Sequence[str]) -> None:
    """Warn if an unstable plant rests with all these inputs on a bound."""
    model = point.model
    on_bounds = (k in model.inputs and model.inputs[k] in bounds_of(model, k) for k in moved)
    if moved and all(on_bounds) and point.internal.unstable_poles(_GROWING):
        warn(
            f"the plant is unstable here, and {listing(moved)} can move to one side only, since it "
            "rests on a bound. The checks hold on that side; on the other, the plant may run away."
        )
