"""What a user declares in a study, checked. ``Study`` adds the ways to run it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.model import Model, headline_of
from ..symbolic.names import Name, positive, resolve
from ..symbolic.support.display import Block, Result, count
from ..symbolic.support.errors import ModelError
from ..verify.requirements import Requirement
from ..verify.run import Run
from ..verify.scenario import Scenario
from .study_design import Designer


@dataclass(frozen=True, repr=False, eq=False)
class Declaration(Result):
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

    @cached_property
    def internal(self) -> Designer:
        return Designer(self.plant, self.design)

    def __blocks__(self) -> list[Block]:
        parts = count(len(self.scenarios), "scenario"), count(len(self.requirements), "requirement")
        return [f"Study {self.name}: {parts[0]} and {parts[1]}, on {headline_of(self.plant)}"]
