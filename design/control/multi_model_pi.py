"""Multi-model PI: local designs along the steady-state map, blended by the measured output."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...symbolic.model import Model, bounds_of, with_values
from ...symbolic.names import Array, Name, number, positive
from ...symbolic.roles import INTEGRAL, SETPOINT, Role
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, Table, figure
from ...symbolic.support.errors import DesignError
from ..analysis.first_order import FirstOrder, first_order
from ..analysis.linearize import as_linear
from ..analysis.single_loop import loop_matrices, single_loop, slowest
from ..linalg.lyapunov import MOST_STATES, common_lyapunov
from ..steady_state.continuation import Branch, continuation, span_of
from ..steady_state.equilibrium import equilibrium
from ..steady_state.operating_point import OperatingPoint, without_unread
from .design import Basis, Design, Gain, origin_of, verified
from .pi import pi_model

_CHECKED_POINTS = 41


class Region(NamedTuple):
    input: float
    centre: float
    width: float
    model: FirstOrder
    k_p: float
    k_i: float


@dataclass(frozen=True, repr=False, eq=False)
class MultiModelPI(Design):
    """A blend of the ``regions``. ``slowest_poles`` are the loop's, at the inputs ``checked``."""

    regions: tuple[Region, ...]
    steady_state_map: Branch
    checked: Array
    slowest_poles: Array
    checks: tuple[Check, ...]
    _loops: list[Array]
    _controller: Model
    internal: Basis

    @property
    def controller(self) -> Model:
        return self._controller

    @property
    def gains(self) -> dict[str, Gain]:
        rows = [f"region {i + 1}" for i in range(len(self.regions))]
        return {"PI": Gain(np.array([(r.k_p, r.k_i) for r in self.regions]), rows, ("k_p", "k_i"))}

    @cached_property
    def lyapunov(self) -> Array | None:
        """A verified P that serves every checked point, over the plant's states and the integral.

        None if none was found, which does not make the loop unstable.
        """
        return common_lyapunov(self._loops) if len(self._loops[0]) <= MOST_STATES else None

    def __summary__(self) -> list[Block]:
        (u,), (y,) = self.internal.system.inputs, self.internal.system.outputs
        columns = [u, y, "width", "gain", "time constant", "dead time"]
        rows = [
            [*r[:3], r.model.gain, r.model.time_constant, r.model.dead_time] for r in self.regions
        ]
        found = "One" if self.lyapunov is not None else "No"
        tried = len(self._loops[0]) <= MOST_STATES
        return [
            Table(f"Multi-model PI control of {y} by {u}", columns, rows),
            f"The linearised loop is stable at {len(self.checked)} points, for {u} from "
            f"{figure(self.checked[0], 4)} to {figure(self.checked[-1], 4)}. "
            + f"{found} quadratic Lyapunov function was found that serves them all."
            * tried,
        ]


def multi_model_pi(
    point: OperatingPoint,
    input: Name | None = None,
    output: Name | None = None,
    *,
    regions: Sequence[float] | int | None = None,
    span: tuple[float, float] | None = None,
    closed_loop_time: float | None = None,
    models: Sequence[FirstOrder] | None = None,
    widths: Sequence[float] | None = None,
    bias: bool = False,
    tracking_time: float | None = None,
) -> MultiModelPI:
    """Return PI controllers tuned by IMC in several regions, blended with Gaussian weights.

    Parameters
    ----------
    regions
        The input at each centre, or their number. By default there are enough for the plant's
        gain and time constant to change about threefold from one to the next.
    span
        The inputs over which the loop is checked and regions are proposed. The default runs
        between the given regions, or over the stable part of the map within the input's bounds.
    models, widths
        For each region, in place of ``first_order`` and of half the distance to its neighbours.
    bias
        Blend the regions' inputs in too. That adds a second feedback from the output.

    Raises
    ------
    DesignError
        If a region has no stable equilibrium on this branch, or the loop is unstable anywhere.
    """
    point = single_loop(point, input, output)
    (u,), (y,) = point.inputs, point.outputs
    centres = np.asarray(regions, dtype=object)
    given = [number(r, "a region") for r in centres] if centres.ndim else None
    course = _Map(point, span, given)
    levels = course.propose(regions) if given is None else given  # type: ignore[arg-type]
    points = [course.at(level) for level in levels]
    if not points or len(set(levels)) < len(levels):
        raise DesignError("give one or more regions, all different.")
    for what, each in (("models", models), ("widths", widths)):
        if each is not None and len(each) != len(points):
            raise DesignError(f"there are {len(points)} regions, but {len(each)} {what}.")
    centres = np.array([there[y] for there in points])
    widths = _widths(centres) if widths is None else [positive(w, "a width") for w in widths]
    models = models or [first_order(there) for there in points]
    found = [
        Region(*r, *r[3].imc(closed_loop_time))
        for r in zip(levels, centres.tolist(), widths, models)
    ]

    def rest(there: OperatingPoint) -> dict[str | Role, float]:
        """Return the loop's state and set point when it rests at ``there``."""
        distances = ((there[y] - centres) / widths) ** 2 / 2
        offset = (
            np.average(levels, weights=np.exp(distances.min() - distances)) if bias else point[u]
        )
        own = {Role(INTEGRAL, u): there[u] - offset, Role(SETPOINT, y): there[y]}
        return dict([*there.model.initial.items(), *own.items()])

    checked = np.union1d(course.across(_CHECKED_POINTS), np.array(levels))
    rests = tuple(rest(course.at(level)) for level in checked)
    system = as_linear(point)
    settings = {"closed_loop_time": closed_loop_time, "widths": list(widths), "bias": bias}
    origin = replace(origin_of("multi_model_pi", system, regions=levels, **settings), points=rests)
    keys = ("k_p", "k_i", *(("centre", "width") if len(found) > 1 else ()))
    values = [{k: getattr(r, k) for k in keys} | ({"bias": r.input} if bias else {}) for r in found]
    controller, start = pi_model(system, origin, values, tracking_time), rest(point)
    controller = with_values(
        controller,
        {name: start[role] for name, role in controller.internal.roles.items() if role in start},
    )

    resting = without_unread(point)
    loops = loop_matrices(resting.model, controller, rests)
    poles = np.array([slowest(A, resting.internal.conserved) for A in loops])
    advice = (
        f"That is at {u} = {checked[poles.argmax()]:g}. Add a region, or raise closed_loop_time."
    )
    checks = verified(Check.below("slowest pole along the span", poles.max(), 0), advice=advice)
    return MultiModelPI(
        tuple(found),
        course.branch,
        checked,
        poles,
        checks,
        loops,
        controller,
        Basis(system, origin),
    )


def _widths(centres: Array) -> list[float]:
    if len(centres) == 1:
        return [1.0]
    ordered = np.sort(centres)
    return (np.interp(centres, ordered, np.gradient(ordered)) / 2).tolist()


class _Map:
    """The stable stretch of the steady-state map that holds the point."""

    def __init__(
        self, point: OperatingPoint, span: tuple[float, float] | None, levels: list[float] | None
    ) -> None:
        self.point, (self.u,), (y,) = point, point.inputs, point.outputs
        bounds = bounds_of(point.model, self.u)
        span = None if span is None else span_of(span)
        wanted = span or levels or bounds
        reach = np.clip([*wanted, *(levels or ()), point[self.u]], *bounds)
        if not np.isfinite(reach).all():
            raise DesignError(f"{self.u!r} has no bounds, so give regions or a span.")
        if not point.stable:
            raise DesignError("multi-model PI needs a stable equilibrium to start from.")
        self.slack = slack = 1e-6 * (np.ptp(reach) or abs(reach[0]) or 1.0)
        # Right on a bound the plant may degenerate, as a chemostat does without any flow.
        ends = np.clip([reach.min() - slack, reach.max() + slack], *np.add(bounds, [slack, -slack]))
        ends = min(ends[0], point[self.u]), max(ends[1], point[self.u])
        self.branch = continuation(point, self.u, ends)

        points = self.branch.points
        self.events = {
            points.index(e.point): e.kind for e in self.branch.events if e.point in points
        }
        here = points.index(point)
        first = max((i for i in self.events if i < here), default=0)
        last = min((i for i in self.events if i > here), default=len(points) - 1)
        self.points = points[first : last + 1]
        self.ends = [self.events.get(i, "bound") for i in (first, last)]
        self.inputs = np.array([there[self.u] for there in self.points])
        inset = 0.05 * np.ptp(self.inputs)
        usual = self.inputs[0] + inset, self.inputs[-1] - inset
        self.span = (min(wanted), max(wanted)) if span or levels else usual

        used = [*self.span, *(levels or ()), point[self.u]]
        inside = (self.inputs >= min(used)) & (self.inputs <= max(used))
        rise = np.sign(np.diff([there[y] for there in self.points]))[inside[1:] & inside[:-1]]
        if {-1.0, 1.0} <= set(rise):
            raise DesignError(
                f"the steady-state gain from {self.u!r} to {y!r} changes sign within the span, so "
                "no PI can serve all of it. Give a span on one side of the turn."
            )

    def across(self, points: int) -> Array:
        return np.linspace(self.span[0], self.span[1], points)

    def at(self, level: float) -> OperatingPoint:
        if not self.inputs[0] - 2 * self.slack <= level <= self.inputs[-1] + 2 * self.slack:
            side = -1 if level > self.inputs[-1] else 0
            edge = self.points[side]
            sizes = zip(edge.model.initial, edge.x, self.point.x)
            gone = [name for name, there, here in sizes if abs(there) < 1e-5 * abs(here)]
            cause = (
                f"washout of {gone[0]}" if gone and self.ends[side] != "bound" else self.ends[side]
            )
            raise DesignError(
                f"{self.u} = {level:g} lies beyond the {cause} at {self.u} = {edge[self.u]:.6g}, "
                "where this branch of stable equilibria ends. Keep regions and span short of it."
            )
        near = self.points[int(np.argmin(np.abs(self.inputs - level)))]
        return single_loop(equilibrium(near.model, {self.u: level}), self.u, self.point.outputs[0])

    def propose(self, number_of: int | None) -> list[float]:
        """Space the regions evenly in the change of the logarithms of gain and time constant."""
        levels = self.across(25)
        models = [first_order(self.at(level)) for level in levels]
        logs = np.log([(abs(m.gain), m.time_constant + m.dead_time) for m in models])
        change = np.r_[0, np.cumsum(np.abs(np.diff(logs, axis=0)).max(axis=1) + 1e-9)]
        if number_of is None:
            number_of = int(np.clip(np.ceil(change[-1] / np.log(3)), 1, 8))
        return np.interp(
            (np.arange(number_of) + 0.5) / number_of * change[-1], change, levels
        ).tolist()
