"""Whatever a study's design function returned, in one shape."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..design.analysis.linear_loop import linearize_loop, loop_at_rest
from ..design.control.design import Design, Gain
from ..design.steady_state.equilibrium import equilibrium
from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.closed_loop import Loop, close_loop
from ..symbolic.join import join
from ..symbolic.model import Model, Origin, replaced, with_values
from ..symbolic.names import Values, listing, name_of, pairs
from ..symbolic.support.checks import Check
from ..symbolic.support.errors import DesignError, ModelError, warn
from ..verify.scenario import Candidate


def design_point(returned: Any, plant: Model) -> OperatingPoint | None:
    """Return the point of the first design that was made on the plant's equations."""
    for part in returned if isinstance(returned, list | tuple) else [returned]:
        point = part.point if isinstance(part, Design) else None
        if point and point.model.internal.equations is plant.internal.equations:
            return point
    return None


def _other_parameters(point: OperatingPoint, plant: Model) -> list[str]:
    used, own = point.model.parameters.by_name, plant.parameters.by_name
    return (
        []
        if used is own
        else [k for k in own if used[k] != own[k] and k not in point.internal.free]
    )


class StudyDesign:
    def __init__(self, returned: Any, plant: Model) -> None:
        self.returned, self.plant = returned, plant
        self.parts = list(returned) if isinstance(returned, list | tuple) else [returned]
        if not self.parts or not all(isinstance(part, Design | Model) for part in self.parts):
            raise ModelError(
                "a study's design function must return a design, a controller Model or a list of "
                f"them, not {type(returned).__name__}."
            )
        self.designs = [part for part in self.parts if isinstance(part, Design)]
        self._point = design_point(returned, plant)
        if self._point and (other := _other_parameters(self._point, plant)):
            warn(
                f"the design was made for other values of {listing(other)} than the plant has. "
                "If that is not meant, make the design function use the plant that it is passed."
            )
            self._point = None

    @cached_property
    def controller(self) -> Model:
        models = [part.controller if isinstance(part, Design) else part for part in self.parts]
        models = [
            m if m.internal.origin else replaced(m, origin=Origin(m.name, {})) for m in models
        ]
        return models[0] if len(models) == 1 else join(*models, name=models[0].name)

    @cached_property
    def _rest(self) -> OperatingPoint:
        return loop_at_rest(close_loop(self.plant, self.controller))

    @cached_property
    def point(self) -> OperatingPoint:
        """The first design's point on this plant, or else where the loop comes to rest."""
        if self._point:
            return self._point
        held = {name: self._rest[name] for name in (*self.plant.initial, *self.plant.inputs)}
        return equilibrium(with_values(self.plant, held))

    @cached_property
    def loop(self) -> Loop:
        return close_loop(self.point.model, self.controller)

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.controller, self.point)

    def _label(self, design: Design, name: str) -> str:
        return (
            f"{', '.join(design.internal.system.inputs)}: {name}" if len(self.designs) > 1 else name
        )

    @property
    def gains(self) -> dict[str, Gain]:
        return {self._label(d, k): gain for d in self.designs for k, gain in d.gains.items()}

    @property
    def checks(self) -> tuple[Check, ...]:
        own = (replace(c, name=self._label(d, c.name)) for d in self.designs for c in d.checks)
        return (*self.point.checks, *own)

    @cached_property
    def poles(self) -> np.ndarray:
        """Those of the whole loop at the point. For a discrete controller, ``log(z) / dt``."""
        at = self.loop.model if self._point else self._rest.model
        try:
            return linearize_loop(self.loop, at).poles(self.controller.dt)
        except DesignError as error:
            warn(f"the loop's poles are not given, since {error}")
            return np.empty(0, dtype=complex)

    def sample_time(self, given: float | None) -> float:
        fastest = 0.0 if given or self.controller.dt else np.abs(self.poles).max(initial=0.0)
        return given or self.controller.dt or float(f"{0.1 / (fastest or 0.1):.1g}")


class Designer:
    """``study.internal``: a study's design function, on its own plant and on others near it."""

    def __init__(self, plant: Model, design: Callable[[Model], Any]) -> None:
        self.plant, self.design = plant, design

    @cached_property
    def nominal(self) -> StudyDesign:
        return StudyDesign(self.design(self.plant), self.plant)

    def redesign(self, parameters: Values | None, near: OperatingPoint) -> StudyDesign:
        """Design for other parameters, with the search for an equilibrium starting at ``near``."""
        given = {name_of(k): v for k, v in pairs(parameters, "parameters")}
        solved = {name: near[name] for name in near.internal.free if name not in given}
        plant = with_values(self.plant.with_parameters(given), near.model.initial.by_name | solved)
        return StudyDesign(self.design(plant), plant)
