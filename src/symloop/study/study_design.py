"""Whatever a study's design function returned, in one shape."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..design.analysis.linear_loop import linearize_loop, loop_at_rest
from ..design.control.design import Design, Gain
from ..design.linalg.delta_system import continuous_poles
from ..design.steady_state.equilibrium import equilibrium
from ..design.steady_state.linearization import dead_time
from ..design.steady_state.operating_point import OperatingPoint
from ..design.steady_state.points import declared_point
from ..symbolic.closed_loop import Loop, close_loop
from ..symbolic.join import join
from ..symbolic.linear_systems import converted_part
from ..symbolic.model import Model, Origin, replaced, values_of, with_values
from ..symbolic.names import Array, Values, listing, name_of, pairs
from ..symbolic.roles import POSITION
from ..symbolic.support.checks import Check
from ..symbolic.support.errors import DesignError, ModelError, warn
from ..verify.scenario import Candidate

DesignOutput: TypeAlias = Design | Model | Sequence[Design | Model]
DesignFunction: TypeAlias = Callable[[Model], DesignOutput]

# The default sample time over the shortest time constant: ten samples in each, by rule of thumb.
_SAMPLE_TIME_RATIO = 0.1
_FALLBACK_SAMPLE_TIME = 1.0  # for a loop with no pole but zero, which has no time scale


class StudyDesign:
    """The output of a design function, seen as one controller at one operating point."""

    def __init__(self, returned: DesignOutput, plant: Model) -> None:
        self.returned = returned
        self.plant = plant
        given = [
            converted_part(part, "a controller", own_states=True) for part in _as_list(returned)
        ]
        self.parts = [part for part in given if isinstance(part, Design | Model)]
        if not given or len(self.parts) < len(given):
            raise ModelError(
                "a study's design function must return a design, a controller Model or a list of "
                f"them, not {type(returned).__name__}."
            )
        self.designs = [part for part in self.parts if isinstance(part, Design)]
        self._design_point = _usable_design_point(returned, plant)

    @cached_property
    def controller(self) -> Model:
        """The controllers of all the parts, joined."""
        models = [part.controller if isinstance(part, Design) else part for part in self.parts]
        models = [_with_origin(model) for model in models]
        if len(models) == 1:
            return models[0]
        return join(*models, name=models[0].name)

    @cached_property
    def _loop_equilibrium(self) -> OperatingPoint | None:
        """It is None for a loop with events that does not come to rest, as a relay's does not."""
        loop = close_loop(self.plant, self.controller)
        try:
            return loop_at_rest(loop)
        except DesignError:
            if loop.model.events:
                return None
            raise

    @property
    def rests(self) -> bool:
        """Whether ``point`` is an equilibrium. If not, it is the plant as it is declared."""
        return bool(self._design_point or self._loop_equilibrium)

    @cached_property
    def point(self) -> OperatingPoint:
        """The first design's point on this plant, or else the closed loop's equilibrium."""
        if self._design_point:
            return self._design_point
        if self._loop_equilibrium is None:
            return declared_point(self.plant)
        names = (*self.plant.initial, *self.plant.inputs)
        values = {name: self._loop_equilibrium[name] for name in names}
        return equilibrium(with_values(self.plant, values))

    @cached_property
    def loop(self) -> Loop:
        return close_loop(self.point.model, self.controller)

    @cached_property
    def whole_point(self) -> OperatingPoint:
        """``point``, with the inputs and the outputs of every loop."""
        plant = self.plant.internal.equations
        systems = [design.internal.system for design in self.designs]
        inputs = [*self.point.inputs, *(k for k in self.loop.commands if k in plant.inputs)]
        outputs = [*self.point.outputs, *(k for system in systems for k in system.outputs)]
        known = (*plant.outputs, *plant.states)
        return self.point.using(
            [*dict.fromkeys(inputs)], [name for name in dict.fromkeys(outputs) if name in known]
        )

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.controller, self.point)

    def _label(self, design: Design, name: str) -> str:
        """Return the name of a gain or check. Among several designs, its inputs come first."""
        if len(self.designs) == 1:
            return name
        inputs = ", ".join(design.internal.system.inputs)
        return f"{inputs}: {name}"

    @property
    def gains(self) -> dict[str, Gain]:
        return {
            self._label(design, name): gain
            for design in self.designs
            for name, gain in design.gains.items()
        }

    @property
    def checks(self) -> tuple[Check, ...]:
        """Those of the operating point, then those of each design."""
        checks = list(self.point.checks if self.rests else ())
        for design in self.designs:
            checks += [replace(c, name=self._label(design, c.name)) for c in design.checks]
        return tuple(checks)

    @cached_property
    def poles(self) -> Array:
        """The closed-loop poles at the point. For a discrete controller, ``log(z) / dt``."""
        rest = None if self._design_point else self._loop_equilibrium
        if not self.rests:
            return np.empty(0, dtype=complex)
        at_point = rest.model if rest else self.loop.model
        try:
            return linearize_loop(self.loop, at_point).poles(self.loop.sample_time(None))
        except DesignError as error:
            warn(f"the loop's poles are not given, since {error}")
            return np.empty(0, dtype=complex)

    @property
    def plant_poles(self) -> Array:
        """The plant's poles at the point, as in continuous time."""
        if not self.rests:
            return np.empty(0, dtype=complex)
        dt = self.plant.dt
        return continuous_poles((self.point.poles - 1) / dt, dt) if dt else self.point.poles

    def sample_time(self, given: float | None) -> float:
        """Return the given one, or the controller's own, or one chosen from the fastest pole."""
        if given:
            return given
        if own := self.loop.sample_time(None):
            return own
        # The fastest poles are those of rate limiters, which work at any sample time.
        limiters = sum(role.kind == POSITION for role in self.controller.internal.roles.values())
        fastest = np.sort(np.abs(self.poles))[::-1][limiters:].max(initial=0.0)
        if not self.rests:
            warn("the loop has no poles to choose a sample time by, so it is guessed. Give dt.")
            eq, values = self.loop.model.internal.equations, values_of(self.loop.model)
            lengths = filter(None, (dead_time(eq, values, delay) for delay in eq.delays))
            speeds = np.r_[np.abs(self.point.poles), [1 / length for length in lengths]]
            fastest = speeds[np.isfinite(speeds)].max(initial=0.0) / _SAMPLE_TIME_RATIO
        if fastest == 0:
            return _FALLBACK_SAMPLE_TIME
        return float(f"{_SAMPLE_TIME_RATIO / fastest:.1g}")  # rounded to one significant digit


class Designer:
    """``study.internal``: a study's design function, on its own plant and on others near it."""

    def __init__(self, plant: Model, design: DesignFunction) -> None:
        self.plant = plant
        self.design = design

    @cached_property
    def nominal(self) -> StudyDesign:
        return StudyDesign(self.design(self.plant), self.plant)

    def redesign(self, parameters: Values | None, near: OperatingPoint) -> StudyDesign:
        """Design for other parameters, with the search for an equilibrium starting at ``near``."""
        given = {name_of(name): value for name, value in pairs(parameters, "parameters")}
        solved_for = {name: near[name] for name in near.internal.free if name not in given}
        first_guess = near.model.initial.by_name | solved_for
        plant = with_values(self.plant.with_parameters(given), first_guess)
        return StudyDesign(self.design(plant), plant)


def design_point(returned: DesignOutput, plant: Model) -> OperatingPoint | None:
    """Return the point of the first design that was made on the plant, or on a reduction of it."""
    for part in _as_list(returned):
        point = (
            (part.internal.system.reduced_from or part.point) if isinstance(part, Design) else None
        )
        if point and point.model.internal.equations is plant.internal.equations:
            return point
    return None


def _usable_design_point(returned: DesignOutput, plant: Model) -> OperatingPoint | None:
    """Return the design's point, unless it was found for other parameters than the plant's."""
    point = design_point(returned, plant)
    if point and (differing := _differing_parameters(point, plant)):
        warn(
            f"the design was made for other values of {listing(differing)} than the plant has. "
            "If that is not meant, make the design function use the plant that it is passed."
        )
        return None
    return point


def _differing_parameters(point: OperatingPoint, plant: Model) -> list[str]:
    """Return the parameters that differ, apart from those that the equilibrium solved for."""
    at_point = point.model.parameters.by_name
    in_plant = plant.parameters.by_name
    if at_point is in_plant:
        return []
    solved_for = point.internal.free
    return [
        name for name in in_plant if at_point[name] != in_plant[name] and name not in solved_for
    ]


def _as_list(returned: object) -> list[object]:
    return list(returned) if isinstance(returned, list | tuple) else [returned]


def _with_origin(controller: Model) -> Model:
    """Give a controller that the user wrote an empty origin; a designed one has its own."""
    if controller.internal.origin:
        return controller
    return replaced(controller, origin=Origin(controller.name, {}))
