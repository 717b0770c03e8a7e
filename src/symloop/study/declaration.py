"""What a user declares in a study, checked. ``Study`` adds the ways to run it.

The two are apart so that the modules which run a study can import its fields without a circle.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.linear_systems import converted
from ..symbolic.model import Model, headline_of
from ..symbolic.names import Name, name_of, pairs, positive, resolve
from ..symbolic.support.display import Block, Result, count
from ..symbolic.support.errors import ModelError
from ..verify.requirements import Requirement
from ..verify.run import Run
from ..verify.scenario import Scenario
from .study_design import Designer, DesignFunction

MetricsFunction: TypeAlias = Callable[[Run, OperatingPoint], Mapping[str, float]]
# It takes what the study's design function returns, whose type only the user knows.
PlotsFunction: TypeAlias = Callable[[Any], Mapping[str, Sequence[Any]]]


@dataclass(frozen=True, repr=False, eq=False)
class Declaration(Result):
    """The fields of a ``Study``, whose docstring describes them."""

    plant: Model
    design: DesignFunction
    scenarios: Sequence[Scenario]
    requirements: Sequence[Requirement] = ()
    _: KW_ONLY
    metrics: MetricsFunction | None = None
    baselines: Mapping[str, DesignFunction | None] = field(
        default_factory=lambda: {"open loop": None}
    )
    dt: float | None = None
    plots: PlotsFunction | None = None
    columns: Sequence[Name] | None = None
    name: str = ""
    description: str = ""
    metric_units: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "plant", converted(self.plant))
        if not isinstance(self.plant, Model):
            raise ModelError(f"a study's plant must be a Model, not a {type(self.plant).__name__}.")
        baseline_designs = [function for function in self.baselines.values() if function]
        for function in (self.design, *baseline_designs):
            if not callable(function):
                raise ModelError("a study's design is a function from the plant to a design.")
        self._store_as_tuple("scenarios", Scenario)
        self._store_as_tuple("requirements", Requirement)
        self._check_names()
        units = {name_of(k): str(unit) for k, unit in pairs(self.metric_units, "metric_units")}
        object.__setattr__(self, "metric_units", units)
        if self.dt is not None:
            positive(self.dt, "dt")
        object.__setattr__(self, "name", self.name or self.plant.name)

    def _store_as_tuple(self, attribute: str, kind: type) -> None:
        """Replace a field, given as one item or as a list of them, by a checked tuple."""
        given = getattr(self, attribute)
        items = tuple(given) if isinstance(given, list | tuple) else (given,)
        if not all(isinstance(item, kind) for item in items):
            raise ModelError(f"a study's {attribute} must be a list of {kind.__name__}.")
        object.__setattr__(self, attribute, items)

    def _check_names(self) -> None:
        """Require distinct scenarios, and that those and the baselines in requirements exist."""
        names = [scenario.name for scenario in self.scenarios]
        if not names or len(set(names)) < len(names):
            raise ModelError("a study needs one or more scenarios, each with a name of its own.")
        for requirement in self.requirements:
            resolve(requirement.scenario or names[0], names, "scenario")
            if requirement.relative_to:
                resolve(requirement.relative_to, self.baselines, "baseline")

    @cached_property
    def internal(self) -> Designer:
        return Designer(self.plant, self.design)

    def __blocks__(self) -> list[Block]:
        scenarios = count(len(self.scenarios), "scenario")
        requirements = count(len(self.requirements), "requirement")
        return [f"Study {self.name}: {scenarios} and {requirements}, on {headline_of(self.plant)}"]
