"""The stable part of a single loop's steady-state map, on which a multi-model PI is designed."""

import numpy as np

from ...symbolic.model import bounds_of
from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError
from ..analysis.first_order import first_order
from ..analysis.single_loop import single_loop
from ..steady_state.continuation import Branch, continuation, span_of
from ..steady_state.equilibrium import equilibrium
from ..steady_state.operating_point import OperatingPoint

_SLACK = 1e-6  # of the range of inputs: how far the branch is followed beyond it
_INSET = 0.05  # of the stable part, left out of the default span: its ends are barely stable
_WASHED_OUT = 1e-5  # of its operating value; a state below this is gone

# For proposing regions.
_SAMPLES = 25  # local models along the span: three for each of the most regions
_CHANGE_PER_REGION = 3  # the factor in gain or time constant that one PI is trusted to bear
_MOST_REGIONS = 8  # each costs the controller an exponential
_LEAST_CHANGE = 1e-9  # keeps the summed change rising on a linear plant, so that it can be inverted


class SteadyStateMap:
    """The equilibria as the input varies, from the operating point to the nearest event each way.

    Parameters
    ----------
    point
        A stable equilibrium with one input and one output.
    span, levels
        The user's span of inputs, and the input at each region's centre, if they were given.

    Attributes
    ----------
    branch
        All that the continuation found, which may go beyond the stable part.
    span
        The lowest and the highest input at which the loop must work.
    """

    def __init__(
        self, point: OperatingPoint, span: tuple[float, float] | None, levels: list[float] | None
    ) -> None:
        self._point = point
        (self._u,), (self._y,) = point.inputs, point.outputs
        bounds = bounds_of(point.model, self._u)
        if span is not None:
            span = span_of(span)
        wanted = span or levels or bounds
        must_hold = [*(levels or ()), point[self._u]]
        reach = np.clip([*wanted, *must_hold], *bounds)
        if not np.isfinite(reach).all():
            raise DesignError(f"{self._u!r} has no bounds, so give regions or a span.")
        if not point.stable:
            raise DesignError("multi-model PI needs a stable equilibrium to start from.")

        self._slack = _SLACK * (np.ptp(reach) or abs(reach[0]) or 1.0)
        self.branch = self._follow(reach, bounds)
        self._points, self._end_causes = _between_events(self.branch, point)
        self._inputs = np.array([there[self._u] for there in self._points])

        if span or levels:
            self.span = (min(wanted), max(wanted))
        else:
            inset = _INSET * np.ptp(self._inputs)
            self.span = (self._inputs[0] + inset, self._inputs[-1] - inset)
        used = [*self.span, *must_hold]
        self._require_monotonic(min(used), max(used))

    def _follow(self, reach: Array, bounds: tuple[float, float]) -> Branch:
        """Return the branch through the point, over a little more than the inputs ``reach``."""
        slack, here = self._slack, self._point[self._u]
        # Right on a bound the plant may degenerate, as a chemostat does without any flow.
        low, high = np.clip(
            [reach.min() - slack, reach.max() + slack], bounds[0] + slack, bounds[1] - slack
        )
        return continuation(self._point, self._u, (min(low, here), max(high, here)))

    def _require_monotonic(self, low: float, high: float) -> None:
        inside = (self._inputs >= low) & (self._inputs <= high)
        rises = np.diff([there[self._y] for there in self._points])[inside[1:] & inside[:-1]]
        if (rises > 0).any() and (rises < 0).any():
            raise DesignError(
                f"the steady-state gain from {self._u!r} to {self._y!r} changes sign within the "
                "span, so no PI can serve all of it. Give a span on one side of the turn."
            )

    def across(self, count: int) -> Array:
        """Return this many inputs, evenly spaced over the span."""
        return np.linspace(self.span[0], self.span[1], count)

    def at(self, level: float) -> OperatingPoint:
        """Return the equilibrium at this input, or say what ends the stable part before it."""
        margin = 2 * self._slack  # the branch stops one slack short of a bound
        if not self._inputs[0] - margin <= level <= self._inputs[-1] + margin:
            end = -1 if level > self._inputs[-1] else 0
            raise DesignError(
                f"{self._u} = {level:g} lies beyond the {self._cause_of(end)} at {self._u} = "
                f"{self._points[end][self._u]:.6g}, where this branch of stable equilibria ends. "
                "Keep regions and span short of it."
            )
        nearest = self._points[int(np.argmin(np.abs(self._inputs - level)))]
        return single_loop(equilibrium(nearest.model, {self._u: level}), self._u, self._y)

    def _cause_of(self, end: int) -> str:
        """Return what ends the stable part at its first point (0) or its last (-1)."""
        edge, cause = self._points[end], self._end_causes[end]
        if cause != "bound":
            for name, there, here in zip(edge.model.initial, edge.x, self._point.x):
                if abs(there) < _WASHED_OUT * abs(here):
                    return f"washout of {name}"
        return cause

    def propose(self, count: int | None) -> list[float]:
        """Return the inputs for ``count`` regions, or for as many as the plant needs.

        They are evenly spaced in the change of the logarithms of gain and time constant.
        """
        levels = self.across(_SAMPLES)
        models = [first_order(self.at(level)) for level in levels]
        logs = np.log(
            [(abs(model.gain), model.time_constant + model.dead_time) for model in models]
        )
        steps = np.abs(np.diff(logs, axis=0)).max(axis=1) + _LEAST_CHANGE
        change = np.concatenate([[0], np.cumsum(steps)])
        if count is None:
            needed = np.ceil(change[-1] / np.log(_CHANGE_PER_REGION))
            count = int(np.clip(needed, 1, _MOST_REGIONS))
        middles = (np.arange(count) + 0.5) / count * change[-1]
        return np.interp(middles, change, levels).tolist()


def _between_events(
    branch: Branch, point: OperatingPoint
) -> tuple[list[OperatingPoint], tuple[str, str]]:
    """Return the points from the event before ``point`` to the one after, and those two's kinds."""
    points = branch.points
    kinds = {points.index(e.point): e.kind for e in branch.events if e.point in points}
    here = points.index(point)
    first = max((i for i in kinds if i < here), default=0)
    last = min((i for i in kinds if i > here), default=len(points) - 1)
    return list(points[first : last + 1]), (kinds.get(first, "bound"), kinds.get(last, "bound"))
