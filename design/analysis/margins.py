"""Gain, phase, disk and delay margins of a loop."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ...symbolic.closed_loop import Loop, close_loop
from ...symbolic.linear_systems import ModelLike, converted, converted_part
from ...symbolic.model import Model
from ...symbolic.names import Name, Named, listing, resolve
from ...symbolic.support.charts.figure import figure_of
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import DesignError, warn
from ..linalg.delta_system import DeltaSystem
from ..steady_state.operating_point import OperatingPoint
from . import frequency_plots
from .linear_loop import LinearLoop, linearize_at_rest
from .loop_margin import Margin, margins_by_input
from .loop_response import LoopResponse
from .sampled_gain import warn_of_changed_gain

if TYPE_CHECKING:
    import control
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Margins(Result):
    """The stability margins of a loop, as ``margins`` returns them.

    Each is the least over the plant's inputs, with one loop broken at a time. A margin that
    nothing limits is infinite.

    Attributes
    ----------
    gain : float
        The factor, up or down, by which the loop gain may change before stability is lost. It is
        1 or more, and not in decibels. Beyond a million it is given as infinite.
    phase : float
        The phase margin, lag or lead, in degrees.
    disk : float
        The balanced disk margin ``1 / max |S - 1/2|``, from 0 to 2, where S is the sensitivity
        function. It covers changes of gain and phase together.
    delay : float
        The shortest added delay that makes the loop unstable, in the model's unit of time.
    loops : mapping
        By input, a named tuple of that loop's ``gain``, ``phase``, ``disk`` and ``delay``.
    sensitivity_peak : float
        The largest ``|S|`` of any loop, which is one over the least distance of its Nyquist curve
        from -1. Below 2 is the usual demand. It is infinite if the loop is unstable.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> found = sl.margins(point, sl.lqr(point, {"S": 1}, 1e4).controller)
    >>> found.gain, found.phase > 60  # as an LQR guarantees
    (inf, True)
    >>> found.loops["D"].phase == found.phase
    True
    """

    gain: float
    phase: float
    disk: float
    delay: float
    loops: Named[Margin]
    sensitivity_peak: float = math.nan
    internal: LoopResponse | None = field(default=None, compare=False)

    @property
    def sensitivity_peaks(self) -> Named[float]:
        """Each loop's sensitivity peak, by input."""
        crossings = self._response.crossings
        return Named({name: each.sensitivity_peak for name, each in crossings.items()}, "input")

    @property
    def responses(self) -> Named[control.FrequencyResponseData]:
        """Each loop's gain L, by input, for negative feedback and with the other loops closed."""
        response = self._response
        gains = {name: response.as_data(response.loop_gain(name), name) for name in self.loops}
        return Named(gains, "input")

    def plot_bode(self, input: Name | None = None) -> Figure:
        """Draw the gain and the phase of each loop, with its margins in red.

        Parameters
        ----------
        input : str or Symbol, optional
            The one loop to draw.
        """
        return figure_of(frequency_plots.bode(self._response, self._chosen(input)))

    def plot_nyquist(self, input: Name | None = None) -> Figure:
        """Draw each loop's Nyquist curve, its margins, and the circle of its sensitivity peak.

        Parameters
        ----------
        input : str or Symbol, optional
            The one loop to draw.
        """
        return figure_of(frequency_plots.nyquist(self._response, self._chosen(input)))

    def plot_sensitivities(self, input: Name | None = None) -> Figure:
        """Draw S, T, and the gains from a load to each reading and from its noise to the command.

        Parameters
        ----------
        input : str or Symbol, optional
            The one loop to draw.
        """
        return figure_of(frequency_plots.gang_of_four(self._response, self._chosen(input)))

    @property
    def _response(self) -> LoopResponse:
        if self.internal is None:
            raise DesignError("these margins have no loop behind them. Get them from margins().")
        return self.internal

    def _chosen(self, input: Name | None) -> list[str]:
        return list(self.loops) if input is None else [resolve(input, self.loops, "input")]

    def __blocks__(self) -> list[Block]:
        if not self.disk:
            return ["The loop is not stable, so it has no margins."]
        columns = ["input", "gain (factor)", "phase (degrees)", "disk", "delay"]
        rows = [[name, *margin] for name, margin in self.loops.items()]
        if self.internal:
            columns.append("sensitivity peak")
            rows = [[*row, peak] for row, peak in zip(rows, self.sensitivity_peaks.values())]
        return [Table("Margins, with one loop broken at a time", columns, rows, digits=4)]


def margins(
    plant: ModelLike | OperatingPoint, controller: ModelLike, dt: float | None = None
) -> Margins:
    """Return the margins, sensitivity peak and frequency response at each input of the plant.

    The loop is linearised at its own equilibrium. It is broken at one input at a time, while the
    other loops stay closed. If an input is saturated there, its loop is open, and a warning says
    that its margins mean nothing. A designed command that only touches its limit counts as free.
    Dead times are exact, and events are left out.

    Parameters
    ----------
    plant : Model or OperatingPoint
        The plant. The search for the loop's equilibrium starts at its initial state.
    controller : Model
        The controller, such as a design's ``.controller``. It is joined to the plant by names.
    dt : float, optional
        The sample time of a continuous controller, as in ``simulate``. A discrete controller is
        sampled at its own.

    Returns
    -------
    Margins
        For an unstable loop, the gain margin is 1 and the others are 0.

    Raises
    ------
    DesignError
        If the controller does not set inputs of the plant, no equilibrium of the loop is found,
        a derivative is not finite there, or the loop has several sample times.
    ModelError
        If the two cannot be joined, or ``dt`` differs from the sample time
        of a discrete controller.

    References
    ----------
    P. Seiler, A. Packard and P. Gahinet, "An introduction to disk margins", IEEE Control Systems
    Magazine 40(5), 2020.

    Examples
    --------
    What sampling costs in phase margin:

    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> controller = sl.lqr(point, {"S": 1}, 1e4).controller
    >>> round(sl.margins(point, controller).phase)
    112
    >>> round(sl.margins(point, controller, dt=0.1).phase)
    103
    """
    controller = converted_part(controller, "a controller")
    return margins_and_saturation(converted(plant), controller, dt)[0]


def margins_and_saturation(
    plant: Model | OperatingPoint, controller: Model, dt: float | None
) -> tuple[Margins, bool]:
    """Return the margins, and whether every input is saturated, so that they mean nothing."""
    plant = plant.model if isinstance(plant, OperatingPoint) else plant
    loop = close_loop(plant, controller, sampled=dt is not None)
    sets_inputs = loop.commands and set(loop.commands) <= set(loop.plant.inputs)
    if loop.controller is None or not sets_inputs:
        raise DesignError("margins need a controller that sets inputs of the plant.")
    dt = loop.sample_time(dt)
    if loop.model.internal.equations.counters:
        raise DesignError(
            "a loop with several sample times changes from sample to sample, so it has no margins."
        )
    if not any(name in loop.plant.internal.equations.uses for name in loop.controller.inputs):
        warn(
            f"the controller reads {listing(loop.controller.inputs)}, and the plant gives none. "
            "So there is no loop, and the margins say nothing."
        )
    if dt:
        warn_of_changed_gain(controller, dt)
    linear = linearize_at_rest(loop)
    (closed,) = linear.closed(dt)
    saturated = _saturated_inputs(loop, closed)
    for name in saturated:
        warn(
            f"{name!r} does not respond where the loop comes to rest, as in saturation. "
            "Its loop is open there, so its margins say nothing."
        )
    return margins_of(linear, dt), len(saturated) == len(loop.commands)


def margins_of(linear: LinearLoop, dt: float | None) -> Margins:
    """Return the margins of a loop that is linearised already."""
    (closed,) = linear.closed(dt)
    crossings = dict(zip(linear.loop.commands, margins_by_input(closed)))
    loops = {name: each.margin for name, each in crossings.items()}
    return Margins(
        gain=min(margin.gain for margin in loops.values()),
        phase=min(margin.phase for margin in loops.values()),
        disk=min(margin.disk for margin in loops.values()),
        delay=min(margin.delay for margin in loops.values()),
        loops=Named(loops, "input"),
        sensitivity_peak=max(each.sensitivity_peak for each in crossings.values()),
        internal=LoopResponse(linear, dt, crossings),
    )


def _saturated_inputs(loop: Loop, closed: DeltaSystem) -> list[str]:
    """Return the bounded inputs whose command responds to nothing in the linearised loop."""
    return [
        name
        for name, C, D in zip(loop.commands, closed.C, closed.D)
        if name in loop.plant.bounds and not C.any() and not D.any()
    ]
