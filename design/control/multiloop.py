"""Several single loops on one plant, judged together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...symbolic.closed_loop import close_loop
from ...symbolic.join import join
from ...symbolic.model import Model, values_of
from ...symbolic.names import listing
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, blocks_of
from ...symbolic.support.errors import DesignError, warn
from ..analysis.linear_loop import linearize_loop
from ..analysis.linearize import as_linear
from ..analysis.margins import Margins, margins_of
from ..analysis.single_loop import loop_stability_check
from ..steady_state.operating_point import OperatingPoint
from .design import BuiltDesign, Design, DesignRecord, Gain, summary_of, verified
from .tuning import ROBUST_PEAK

_SAME_POINT = 1e-9  # relative; two searches for one equilibrium agree only to their tolerance


@dataclass(frozen=True, repr=False, eq=False)
class Multiloop(BuiltDesign):
    """The result of ``multiloop``: several loops as one controller.

    Attributes
    ----------
    loops : tuple of Design
        The designs, as they were given.
    margins : Margins
        Each loop's, with the others closed.
    essential : tuple of str
        The inputs whose loop cannot be opened, as in manual control or in saturation, without the
        rest becoming unstable.
    checks : tuple of Check
        The slowest pole with all loops closed.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> plant = control.ss([[-1, 0], [0, -1]], [[1, 2], [2, 1]], [[1, 0], [0, 1]], 0)
    >>> point = sl.equilibrium(sl.as_model(plant, ["u", "v"], ["a", "b"]))
    >>> slow = sl.pi(point, "v", "b", gains=(0, -0.02), alone=False)
    >>> sl.multiloop(sl.pi(point, "u", "a", gains=(2, 2)), slow).essential
    ('u',)
    """

    loops: tuple[Design, ...]
    margins: Margins
    essential: tuple[str, ...]
    checks: tuple[Check, ...]
    _controller: Model
    internal: DesignRecord

    @property
    def gains(self) -> dict[str, Gain]:
        """Those of each loop, with its input before their name."""
        return {
            f"{listing(loop.internal.system.inputs)}: {name}": gain
            for loop in self.loops
            for name, gain in loop.gains.items()
        }

    def __summary__(self) -> list[Block]:
        blocks = [block for loop in self.loops for block in summary_of(loop)]
        blocks += blocks_of(self.margins)
        blocks += [
            f"With the loop at {name} open, the rest is unstable." for name in self.essential
        ]
        return blocks


def multiloop(*loops: Design) -> Multiloop:
    """Return several loops on one plant as one design, checked with all of them closed.

    Loops that are each stable can be unstable together, and the other way round. Make a loop that
    is unstable by itself with ``alone=False``. A warning says if a loop's sensitivity peak, with
    the others closed, is above 2.

    Parameters
    ----------
    *loops : Design
        Designs such as those of ``pi`` and ``pid``, made at one operating point, each with inputs
        of its own. ``rga`` suggests which input to pair with which output.

    Returns
    -------
    Multiloop
        With the joined ``controller``, the ``margins`` and the ``essential`` loops.

    Raises
    ------
    DesignError
        If the loops are unstable together, share an input, or were made at different points.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> plant = control.ss([[-1, 0], [0, -1]], [[2, 1], [1, 2]], [[1, 0], [0, 1]], 0)
    >>> point = sl.equilibrium(sl.as_model(plant, ["u", "v"], ["a", "b"]))
    >>> design = sl.multiloop(*(sl.pi(point, u, y) for y, u in sl.rga(point).pairing.items()))
    >>> design.checks[0].passed, design.essential
    (True, ())
    """
    point = _common_point(loops)
    controller = join(*(loop.controller for loop in loops), name=f"{point.model.name}_multiloop")
    advice = "Check the pairing with rga, and the signs of the gains, or lower them."
    outputs = [name for loop in loops for name in loop.internal.system.outputs]
    if shared := next((name for name in outputs if outputs.count(name) > 1), None):
        advice += f" Two loops read {shared!r}, and only one may have integral action on it."
    checks = verified(_stability(point, loops), advice=advice)

    closed = close_loop(point.model, controller)
    margins = margins_of(linearize_loop(closed, closed.model), closed.sample_time(None))
    for name, peak in margins.sensitivity_peaks.items():
        if peak > ROBUST_PEAK:
            warn(
                f"with the other loops closed, the one at {name!r} has a sensitivity peak of "
                f"{peak:.3g}, where {ROBUST_PEAK:g} is the usual bound. Lower the gains."
            )

    essential: list[str] = []
    for loop in loops:
        others = [other for other in loops if other is not loop]
        if others and not _stability(point, others).passed:
            essential += loop.internal.system.inputs

    assert controller.internal.origin
    return Multiloop(
        loops=loops,
        margins=margins,
        essential=tuple(essential),
        checks=checks,
        _controller=controller,
        internal=DesignRecord(as_linear(_with_signals(point, loops)), controller.internal.origin),
    )


def _common_point(loops: Sequence[Design]) -> OperatingPoint:
    points = [loop.point for loop in loops if isinstance(loop, Design) and loop.point]
    if not loops or len(points) < len(loops):
        raise DesignError(
            "multiloop takes designs that were made at an operating point, as in "
            "multiloop(first, second). Unpack a list with *."
        )
    first = points[0].model
    for point in points[1:]:
        is_same = point.model.internal.equations is first.internal.equations and np.allclose(
            [*values_of(first).values()],
            [*values_of(point.model).values()],
            rtol=_SAME_POINT,
            atol=_SAME_POINT * np.abs(point.x).max(initial=0.0),
        )
        if not is_same:
            raise DesignError("the loops must be designed at one operating point of one plant.")
    inputs = [name for loop in loops for name in loop.internal.system.inputs]
    for name in inputs:
        if inputs.count(name) > 1:
            raise DesignError(f"two loops both move {name!r}. Give each its own input.")
    return points[0]


def _with_signals(point: OperatingPoint, loops: Sequence[Design]) -> OperatingPoint:
    systems = [loop.internal.system for loop in loops]
    outputs = dict.fromkeys(name for system in systems for name in system.outputs)
    return point.using([name for system in systems for name in system.inputs], list(outputs))


def _stability(point: OperatingPoint, loops: Sequence[Design]) -> Check:
    controller = join(*(loop.controller for loop in loops))
    return loop_stability_check(_with_signals(point, loops), controller)
