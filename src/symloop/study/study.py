"""A study: a plant, a function from plant to controller, scenarios and requirements."""

import os
import runpy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..catalogue import SHIPPED, module_of
from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.model import Model
from ..symbolic.names import Name, Values, listing, name_of, nearest, pairs, positive, resolve
from ..symbolic.support.display import Block, Result, count
from ..symbolic.support.errors import DataError, ModelError
from ..verify.requirements import Requirement
from ..verify.run import Run
from ..verify.scenario import Scenario
from .study_design import Designed, design_point

if TYPE_CHECKING:
    from .results import Results


@dataclass(frozen=True, repr=False, eq=False)
class Study(Result):
    """What ``symloop run`` runs.

    Parameters
    ----------
    design
        Takes the plant, and returns a design, a controller Model, or a list of them to be joined.
    metrics
        Takes a run and the operating point, and returns numbers by name. The default gives IAE
        and ISE for each output, and effort and time in saturation for each input.
    baselines
        Other design functions to run beside it, by label. None is the open loop.
    dt
        The sample time of the exported code. The default is short against the loop's poles.
    plots
        Takes the design, and returns the report's figures: a list of panels by title.
    columns
        The name of each column, for signal files that have no header.
    """

    plant: Model
    design: Callable[[Model], Any]
    scenarios: Sequence[Scenario]
    requirements: Sequence[Requirement] = ()
    _: KW_ONLY
    metrics: Callable[[Run, OperatingPoint], Mapping[str, float]] | None = None
    baselines: Mapping[str, Callable[[Model], Any] | None] = field(
        default_factory=lambda: {"open loop": None}
    )
    dt: float | None = None
    plots: Callable[[Any], Mapping[str, Sequence[Any]]] | None = None
    columns: Sequence[Name] | None = None
    name: str = ""
    description: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.plant, Model):
            raise ModelError(f"a study's plant must be a Model, not a {type(self.plant).__name__}.")
        for function in (self.design, *filter(None, self.baselines.values())):
            if not callable(function):
                raise ModelError("a study's design is a function from the plant to a design.")
        for what, kind in (("scenarios", Scenario), ("requirements", Requirement)):
            given = getattr(self, what)
            items = tuple(given) if isinstance(given, list | tuple) else (given,)
            if not all(isinstance(item, kind) for item in items):
                raise ModelError(f"a study's {what} must be a list of {kind.__name__}.")
            object.__setattr__(self, what, items)
        names = [scenario.name for scenario in self.scenarios]
        if not names or len(set(names)) < len(names):
            raise ModelError("a study needs one or more scenarios, each with a name of its own.")
        for requirement in self.requirements:
            resolve(requirement.scenario or names[0], names, "scenario")
            if requirement.relative_to:
                resolve(requirement.relative_to, self.baselines, "baseline")
        if self.dt is not None:
            positive(self.dt, "dt")
        object.__setattr__(self, "name", self.name or self.plant.name)

    @staticmethod
    def load(study: str | os.PathLike) -> "Study":
        """Return a shipped study by name, or run a Python file and return its ``study``."""
        if study in SHIPPED:
            return import_module(module_of(str(study))).study
        if not Path(study).is_file():
            close = nearest(str(study), SHIPPED)
            hint = f"Did you mean {close!r}?" if close else f"The shipped ones: {listing(SHIPPED)}."
            raise DataError(f"there is no study or file named {str(study)!r}. {hint}")
        if Path(study).suffix != ".py":
            raise DataError(f"{study} is not a Python file, so it is not run as a study.")
        found = runpy.run_path(str(study), run_name="<study>").get("study")
        if not isinstance(found, Study):
            raise DataError(f"{study} must set a variable: study = symloop.Study(...).")
        return found

    def regenerate(self, parameters: Values | None = None, previous: Any = None) -> Any:
        """Return the design for other parameters, with nothing derived or compiled again.

        The equilibrium is sought from that of the ``previous`` design, or of the nominal one.
        """
        found = None if previous is None else design_point(previous, self.plant)
        plant = self._warm(parameters, found or self._nominal.point)
        return Designed(self.design(plant), plant).returned

    def _warm(self, parameters: Values | None, point: OperatingPoint) -> Model:
        given = {name_of(k): v for k, v in pairs(parameters, "parameters")}
        start = point.model.initial._items | {k: point[k] for k in point._free if k not in given}
        return self.plant.with_parameters(given)._with_values(start)

    @cached_property
    def _nominal(self) -> Designed:
        return Designed(self.design(self.plant), self.plant)

    def run(
        self,
        parameters: Values | None = None,
        *,
        data: Sequence[Values | str | os.PathLike] = (),
        duration: float | None = None,
        against: "Results | str | os.PathLike | None" = None,
    ) -> "Results":
        """Design, simulate, export, run the exported C in the loop, and judge the requirements.

        ``data`` are files or sets of signals, run one after another in place of the scenarios'
        own. ``against`` is an earlier run, or its folder, whose controller is tried on this plant.
        """
        from .running import run_study

        return run_study(self, parameters, data, duration, against)

    def _blocks(self) -> list[Block]:
        parts = count(len(self.scenarios), "scenario"), count(len(self.requirements), "requirement")
        return [f"Study {self.name}: {parts[0]} and {parts[1]}, on {self.plant._summary()}"]
