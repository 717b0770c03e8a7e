"""Multi-model PI: local designs along the steady-state map, blended by the measured output."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...symbolic.model import Model, with_values
from ...symbolic.names import Array, Name, number, positive
from ...symbolic.roles import INTEGRAL, POSITION, SETPOINT, Role
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, Table, figure
from ...symbolic.support.errors import DesignError
from ..analysis.first_order import FirstOrder, first_order
from ..analysis.linearize import as_linear
from ..analysis.single_loop import (
    closed_loop_matrices,
    closed_loop_poles,
    has_closed_loop_matrix,
    single_loop,
    slowest_real_part,
)
from ..linalg.lyapunov import MOST_STATES, common_lyapunov
from ..steady_state.continuation import Branch
from ..steady_state.operating_point import OperatingPoint, without_unread
from .design import BuiltDesign, DesignRecord, Gain, origin_of, verified
from .pi_law import pi_controller
from .steady_state_map import SteadyStateMap
from .tuning import tuned_by_imc

_CHECKED_POINTS = 41  # one every 2.5 % of the span; the regions' centres are checked too


class Region(NamedTuple):
    """A local PI, tuned on ``model`` where the plant rests at ``input`` and gives ``centre``."""

    input: float
    centre: float
    width: float  # the standard deviation of its weight, in the output's unit
    model: FirstOrder
    k_p: float
    k_i: float


@dataclass(frozen=True, repr=False, eq=False)
class MultiModelPI(BuiltDesign):
    """The result of ``multi_model_pi``: a PI whose gains are a blend of those of its regions.

    Attributes
    ----------
    regions : tuple
        Each has the ``input`` and the output (``centre``) at its equilibrium, the ``width`` of its
        weight, its first-order ``model``, and its ``k_p`` and ``k_i``.
    steady_state_map : Branch
        The plant's equilibria as the input varies.
    checked : ndarray
        The inputs at whose equilibria the loop was linearised.
    slowest_poles : ndarray
        The largest real part of the loop's poles at each of those.
    checks : tuple of Check
        The slowest of them all.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> design = sl.multi_model_pi(point, regions=[0.2, 0.7, 0.85], closed_loop_time=2)
    >>> print(design.checked[0], design.checked[-1], design.slowest_poles.max() < 0)
    0.2 0.85 True
    """

    regions: tuple[Region, ...]
    steady_state_map: Branch
    checked: Array
    slowest_poles: Array
    checks: tuple[Check, ...]
    _loops: list[Array]  # the closed loop's A at each checked point
    _controller: Model
    internal: DesignRecord

    @property
    def gains(self) -> dict[str, Gain]:
        """One matrix, named "PI", with each region's k_p and k_i in a row."""
        values = np.array([(region.k_p, region.k_i) for region in self.regions])
        rows = [f"region {i + 1}" for i in range(len(self.regions))]
        return {"PI": Gain(values, rows=rows, columns=("k_p", "k_i"))}

    @cached_property
    def lyapunov(self) -> Array | None:
        """A verified P for which ``xᵀ P x`` is a Lyapunov function at every checked point.

        x holds the plant's states and the integral. P is None if none was found, or the loop is
        too large to seek one or is no ordinary differential equation. That does not make the loop
        unstable.
        """
        return common_lyapunov(self._loops) if self._lyapunov_is_sought else None

    @property
    def _lyapunov_is_sought(self) -> bool:
        return bool(self._loops) and len(self._loops[0]) <= MOST_STATES

    def __summary__(self) -> list[Block]:
        (u,), (y,) = self.internal.system.inputs, self.internal.system.outputs
        columns = [u, y, "width", "gain", "time constant", "dead time"]
        rows = [
            [r.input, r.centre, r.width, r.model.gain, r.model.time_constant, r.model.dead_time]
            for r in self.regions
        ]
        stability = (
            f"The linearised loop is stable at {len(self.checked)} points, for {u} from "
            f"{figure(self.checked[0], 4)} to {figure(self.checked[-1], 4)}. "
        )
        if self._lyapunov_is_sought:
            found = "No" if self.lyapunov is None else "One"
            stability += f"{found} quadratic Lyapunov function was found that serves them all."
        return [Table(f"Multi-model PI control of {y} by {u}", columns, rows), stability]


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
    """Return a gain-scheduled PI: one is tuned by IMC in each region, and their gains are blended.

    The law is that of ``pi``. Its k_p and k_i are means of the regions' gains, with the weights
    ``exp(-((y - centre) / width)² / 2)`` at the measured output y. The linearised loop is checked
    at about 40 equilibria along the span, which does not prove it stable in fast moves between
    them.

    Parameters
    ----------
    point : OperatingPoint
        A stable equilibrium. The regions lie on its branch, and the controller starts at it.
    input, output : str or Symbol, optional
        The input to move, and the output or state to hold. Each is needed only if the point has
        several.
    regions : sequence of float, or int, optional
        The input at each region's centre, or their number. By default there are enough, up to
        eight, for the plant's gain and time constant to change about threefold from one to the
        next.
    span : (float, float), optional
        The inputs over which the loop is checked and regions are proposed. The default runs
        between the given regions, or over the stable part of the map within the input's bounds.
    closed_loop_time : float, optional
        The time constant wanted of the loop in every region. The default is each region's own time
        constant, or its dead time if that is longer.
    models : sequence of FirstOrder, optional
        The model to tune on in each region, in place of ``first_order`` there.
    widths : sequence of float, optional
        The width of each region's weight, in the output's unit. The default is half the distance
        to its neighbours.
    bias : bool
        Whether to blend the regions' inputs too, in place of the fixed ``u_op``. That adds a second
        feedback from the output.
    tracking_time : float, optional
        The time constant of the anti-windup. The default is the regions' shortest ``k_p / k_i``.

    Returns
    -------
    MultiModelPI
        With the ``regions``, the poles along the span, and the ``controller``.

    Raises
    ------
    DesignError
        If a region has no stable equilibrium on this branch, the steady-state gain changes sign
        within the span, or the loop is unstable anywhere on it.

    References
    ----------
    Aguilar-López, Neria-Gonzalez and Soto-Corte, "Tracking substrate trajectories in continuous
    aerobic wastewater reactors via nonlinear PI controllers".

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> design = sl.multi_model_pi(point, regions=[0.2, 0.7, 0.85], closed_loop_time=2)
    >>> [(round(region.centre), round(region.k_i, 4)) for region in design.regions]
    [(10, 0.008), (84, 0.0014), (174, 0.0005)]
    """
    point = single_loop(point, input, output)
    (u,) = point.inputs
    listed = np.asarray(regions, dtype=object)
    if listed.ndim:
        levels = [number(level, "a region") for level in listed]
        steady_states = SteadyStateMap(point, span, levels)
    else:
        steady_states = SteadyStateMap(point, span, levels=None)
        levels = steady_states.propose(None if regions is None else _count_of_regions(regions))
    tuned = _tune(steady_states, levels, closed_loop_time, models, widths)

    checked = np.union1d(steady_states.across(_CHECKED_POINTS), np.array(levels))
    rests = tuple(_loop_at_rest(steady_states.at(level), point, tuned, bias) for level in checked)
    system = as_linear(point)
    origin = origin_of(
        "multi_model_pi",
        system,
        regions=levels,
        closed_loop_time=closed_loop_time,
        widths=[region.width for region in tuned],
        bias=bias,
    )
    origin = replace(origin, points=rests)  # so that an export is checked along the span too
    controller = pi_controller(system, origin, _parameters(tuned, bias), tracking_time)

    start = _loop_at_rest(point, point, tuned, bias)
    roles = controller.internal.roles
    controller = with_values(
        controller, {name: start[role] for name, role in roles.items() if role in start}
    )

    resting = without_unread(point)
    if has_closed_loop_matrix(resting.model):
        loops = closed_loop_matrices(resting.model, controller, rests)
        all_poles = [np.linalg.eigvals(A) for A in loops]
    else:
        loops, all_poles = [], closed_loop_poles(resting.model, controller, rests)
    poles = np.array([slowest_real_part(each, resting.internal.conserved) for each in all_poles])
    worst_input = checked[poles.argmax()]
    checks = verified(
        Check.below("slowest pole along the span", poles.max(), 0),
        advice=f"That is at {u} = {worst_input:g}. Add a region, or raise closed_loop_time.",
    )
    return MultiModelPI(
        regions=tuned,
        steady_state_map=steady_states.branch,
        checked=checked,
        slowest_poles=poles,
        checks=checks,
        _loops=loops,
        _controller=controller,
        internal=DesignRecord(system=system, origin=origin),
    )


def _count_of_regions(given: object) -> int:
    count = number(given, "the number of regions")
    if count != int(count):
        raise DesignError(
            f"the number of regions must be whole, not {count:g}. For one region at that input, "
            f"give regions=[{count:g}]."
        )
    return int(count)


def _tune(
    steady_states: SteadyStateMap,
    levels: list[float],
    closed_loop_time: float | None,
    models: Sequence[FirstOrder] | None,
    widths: Sequence[float] | None,
) -> tuple[Region, ...]:
    """Return a region at each of the inputs ``levels``."""
    points = [steady_states.at(level) for level in levels]
    if not points or len(set(levels)) < len(levels):
        raise DesignError("give one or more regions, all different.")
    for what, given in (("models", models), ("widths", widths)):
        if given is not None and not np.iterable(given):
            raise DesignError(f"{what} must be a list, with one entry for each region.")
        if given is not None and len(given) != len(points):
            raise DesignError(f"there are {len(points)} regions, but {len(given)} {what}.")

    centres = np.array([point[point.outputs[0]] for point in points])
    if widths is None:
        widths = _default_widths(centres)
    else:
        widths = [positive(width, "a width") for width in widths]
    models = models or [first_order(point) for point in points]

    regions = []
    for level, centre, width, model in zip(levels, centres.tolist(), widths, models):
        k_p, k_i = tuned_by_imc(model, closed_loop_time, points[0].model.dt)
        regions.append(
            Region(input=level, centre=centre, width=width, model=model, k_p=k_p, k_i=k_i)
        )
    return tuple(regions)


def _default_widths(centres: Array) -> list[float]:
    """Return half the mean distance from each centre to its neighbours."""
    if len(centres) == 1:
        return [1.0]  # any will do, since there is nothing to blend
    ordered = np.sort(centres)
    spacing = np.gradient(ordered)
    return (np.interp(centres, ordered, spacing) / 2).tolist()


def _parameters(regions: Sequence[Region], bias: bool) -> list[dict[str, float]]:
    """Return each region's parameters, as ``pi_controller`` takes them."""
    parameters = []
    for region in regions:
        values = {"k_p": region.k_p, "k_i": region.k_i}
        if len(regions) > 1:
            values |= {"centre": region.centre, "width": region.width}
        if bias:
            values["bias"] = region.input
        parameters.append(values)
    return parameters


def _loop_at_rest(
    there: OperatingPoint, design_point: OperatingPoint, regions: Sequence[Region], bias: bool
) -> dict[str | Role, float]:
    """Return the plant's states, the integral and the set point when the loop rests ``there``."""
    (u,), (y,) = design_point.inputs, design_point.outputs
    nominal = design_point[u]
    if bias:  # the same blend as in the controller
        centres = np.array([region.centre for region in regions])
        widths = np.array([region.width for region in regions])
        distances = ((there[y] - centres) / widths) ** 2 / 2
        weights = np.exp(distances.min() - distances)
        nominal = np.average([region.input for region in regions], weights=weights)
    values: dict[str | Role, float] = dict(there.model.initial.items())
    values[Role(INTEGRAL, u)] = there[u] - nominal
    values[Role(SETPOINT, y)] = there[y]
    values[Role(POSITION, u)] = there[u]  # of a rate limiter, if there is one
    return values
