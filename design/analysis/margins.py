"""Gain, phase, disk and delay margins of a loop."""

from dataclasses import dataclass

from ...symbolic.closed_loop import Loop, close_loop
from ...symbolic.linear_systems import ModelLike, converted, converted_part
from ...symbolic.model import Model
from ...symbolic.names import Named, listing
from ...symbolic.support.display import Block, Result, Table
from ...symbolic.support.errors import DesignError, warn
from ..linalg.delta_system import DeltaSystem
from ..steady_state.operating_point import OperatingPoint
from .linear_loop import linearize_loop, loop_at_rest
from .loop_margin import Margin, margins_by_input
from .sampled_gain import warn_of_changed_gain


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

    def __blocks__(self) -> list[Block]:
        if not self.disk:
            return ["The loop is not stable, so it has no margins."]
        columns = ["input", "gain (factor)", "phase (degrees)", "disk", "delay"]
        rows = [[name, *margin] for name, margin in self.loops.items()]
        return [Table("Margins, with one loop broken at a time", columns, rows, digits=4)]


def margins(
    plant: "ModelLike | OperatingPoint", controller: ModelLike, dt: float | None = None
) -> Margins:
    """Return the gain, phase, disk and delay margins at each input of the plant.

    The loop is linearised at its own equilibrium. It is broken at one input at a time, while the
    other loops stay closed. If an input is saturated there, its loop is open, and a warning says
    that its margins mean nothing. Dead times are exact, and events are left out.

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
    (closed,) = linearize_loop(loop, loop_at_rest(loop).model).closed(dt)
    saturated = _saturated_inputs(loop, closed)
    for name in saturated:
        warn(
            f"{name!r} does not respond where the loop comes to rest, as in saturation. "
            "Its loop is open there, so its margins say nothing."
        )
    each = margins_by_input(closed)
    least = Margins(
        gain=min(margin.gain for margin in each),
        phase=min(margin.phase for margin in each),
        disk=min(margin.disk for margin in each),
        delay=min(margin.delay for margin in each),
        loops=Named(zip(loop.commands, each), "input"),
    )
    return least, len(saturated) == len(each)


def _saturated_inputs(loop: Loop, closed: DeltaSystem) -> list[str]:
    """Return the bounded inputs whose command responds to nothing in the linearised loop."""
    return [
        name
        for name, C, D in zip(loop.commands, closed.C, closed.D)
        if name in loop.plant.bounds and not C.any() and not D.any()
    ]
