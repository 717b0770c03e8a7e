"""Following an equilibrium as an input or parameter moves, through folds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...symbolic.names import Array, Name, names_of, number, resolve
from ...symbolic.support.display import Block, Result, Table, count, label
from ...symbolic.support.errors import ModelError
from .arclength import Arc, Event, Tracer
from .equilibrium import as_point
from .operating_point import OperatingPoint

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SHOWN = 6  # variables in a table or a default plot; more would not fit a page


@dataclass(frozen=True, repr=False, eq=False)
class Branch(Result):
    """Equilibria in order along a curve, as ``continuation`` returns them.

    ``branch[name]`` is the array of a state, input, output or parameter at each point.

    Attributes
    ----------
    variable : str
        The input or parameter that moves. Its value turns back at a fold.
    points : tuple of OperatingPoint
        The equilibria, from one end of the curve to the other. They are not evenly spaced.
    events : tuple of Event
        The special points, in the same order. Each has a ``point`` and a ``kind``: "fold", "Hopf",
        "exchange of stability", "bound" where a state reaches one, or "infinity". A discrete model
        has "Neimark-Sacker" for "Hopf", and "period doubling" where a pole passes -1.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> branch = sl.continuation(point, "D", (0.6, 0.8))
    >>> print(branch["D"][[0, -1]].round(3), branch["S"][[0, -1]].round(1), branch.stable.all())
    [0.6 0.8] [ 56.8 133. ] True
    """

    variable: str
    points: tuple[OperatingPoint, ...]
    events: tuple[Event, ...]

    def __getitem__(self, name: Name) -> Array:
        return np.array([point[name] for point in self.points])

    @property
    def stable(self) -> Array:
        """Whether each point is stable, as an array."""
        return np.array([point.stable for point in self.points])

    def plot(
        self, names: Iterable[Name] | None = None, axes: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Draw the bifurcation diagram: stable parts solid, the others dashed, and events marked.

        Parameters
        ----------
        names : iterable of names, optional
            The variables to draw, one in each panel. By default, the first six outputs.
        axes : matplotlib Axes, or a sequence of them, optional
            Where to draw, one for each name. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        import matplotlib.pyplot as plt

        model = self.points[0].model
        shown = names_of(names) or list(model.outputs or model.initial)[:_MOST_SHOWN]
        if axes is None:
            size = (6.4, 1.2 + 2 * len(shown))
            _, axes = plt.subplots(len(shown), sharex=True, figsize=size, layout="constrained")
        panels = np.asarray(axes).ravel()
        along, stable = self[self.variable], self.stable
        # The dashes take in one stable point at each end, so that the curve has no gap.
        dashed = ~stable | np.r_[~stable[1:], False] | np.r_[False, ~stable[:-1]]
        for panel, name in zip(panels, shown):
            values = self[name]
            panel.plot(along, np.where(stable, values, np.nan), "C0")
            panel.plot(along, np.where(dashed, values, np.nan), "C3--")
            for kind, point in self.events:
                at = point[self.variable], point[name]
                panel.plot(*at, "ko", markersize=4)
                panel.annotate(kind, at, (4, 4), textcoords="offset points", fontsize=8)
            panel.set_ylabel(label(name, model.units.get(name)))
            panel.grid(alpha=0.3)
        panel.set_xlabel(label(self.variable, model.units.get(self.variable)))
        panels[0].set_title("solid: stable, dashed: not stable", fontsize=9)
        return panel.figure

    def __blocks__(self) -> list[Block]:
        names = [self.variable, *list(self.points[0].model.initial)[:_MOST_SHOWN]]
        marks = [("start", self.points[0]), *self.events, ("end", self.points[-1])]
        rows = [[kind, *(point[k] for k in names)] for kind, point in marks]
        title = f"Branch along {self.variable}: {count(len(self.points), 'point')}"
        return [Table(f"{title}, {self.stable.sum()} stable", ["", *names], rows)]


def continuation(point: OperatingPoint, variable: Name, span: tuple[float, float]) -> Branch:
    """Return the curve of equilibria through a point, as one input or parameter moves.

    The curve is followed both ways by pseudo-arclength continuation, so it passes folds. It ends
    where the variable leaves the span, a state reaches a bound or runs off to infinity, or the
    curve closes. It does not switch to a branch that crosses it. Two events within 1e-5 of the
    span and of the states' sizes can cancel unseen.

    All other inputs and parameters keep their values at the point, also those that ``equilibrium``
    solved for. States that feed nothing and are no outputs keep theirs, and run on where they must.

    Parameters
    ----------
    point : OperatingPoint
        The equilibrium to start from.
    variable : str or sympy.Symbol
        The input or parameter to move.
    span : (float, float)
        The variable's lowest and highest value. Its value at the point must lie between them.

    Returns
    -------
    Branch
        The points along the curve, with its folds and other bifurcations as ``events``.

    Raises
    ------
    DesignError
        If the curve is lost on the way, as at a jump in the equations.
    ModelError
        If ``point`` is no operating point, the variable is no input or parameter, or the span does
        not hold its value.

    References
    ----------
    .. [1] E. L. Allgower and K. Georg, Numerical Continuation Methods: An Introduction, Springer,
       1990.

    Examples
    --------
    The dilution rate at which a chemostat washes out:

    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> branch = sl.continuation(point, "D", (0.6, 1.2))
    >>> [(event.kind, round(event.point["D"], 4)) for event in branch.events]
    [('exchange of stability', 0.9781)]
    """
    point = as_point(point)
    if not isinstance(point, OperatingPoint):
        raise ModelError("a branch starts at an operating point, from equilibrium(model).")
    model = point.model
    name = resolve(variable, (*model.inputs, *model.parameters), "input or parameter")
    low, high = span_of(span)
    if not low <= point[name] <= high or low == high:
        raise ModelError(f"the span, {low:g} to {high:g}, must hold {name} = {point[name]:g}.")
    if not np.isfinite(high - low):
        raise ModelError(f"the span, {low:g} to {high:g}, is too wide for a floating-point number.")
    with np.errstate(all="ignore"):  # a trial step may overflow; every point is checked
        tracer = Tracer(point, name, low, high)
        ahead = tracer.trace(1.0)
        behind = Arc(points=[], events=[]) if ahead.closed else tracer.trace(-1.0)
        if behind.events and ahead.events and tracer.coincide(behind.events[0], ahead.events[0]):
            del behind.events[0]  # the branch starts on this event, and met it both ways
    return Branch(
        variable=name,
        points=(*reversed(behind.points), point, *ahead.points),
        events=(*reversed(behind.events), *ahead.events),
    )


def span_of(span: Any) -> tuple[float, float]:
    """Return the two ends of what a user gave as a span, the lower first."""
    is_sequence = isinstance(span, Sequence) and not isinstance(span, str | bytes)
    size = len(span) if is_sequence else np.prod(np.shape(span))
    if size != 2:
        raise ModelError(f"a span is (low, high), not {span!r}.")
    low, high = sorted(number(end, "an end of the span") for end in span)
    return low, high
