"""A study's metrics and requirements, for a single run and for a sweep alike."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .design.margins import margins
from .design.point import OperatingPoint
from .designed import Designed
from .symbolic.check import Check
from .symbolic.errors import ModelError
from .symbolic.closed_loop import close_loop
from .symbolic.names import Values, name_of, pairs
from .verify.requirements import MARGINS, Requirement
from .verify.run import Run
from .verify.scenario import Contender, Scenario, Stage, stages_of
from .verify.signals import Signal

if TYPE_CHECKING:
    from .study import Study

DESIGNED = "designed"
Metrics = dict[str, float]


def contenders(study: "Study", designed: Designed, labels: Iterable[str]) -> dict[str, Contender]:
    """Return the designed controller, then the named baselines on the same plant."""
    found = {DESIGNED: designed.contender}
    for label in labels:
        function = study.baselines[label]
        plant = designed.plant._with_values(designed.point.model.initial._items)
        other = Designed(function(plant), plant) if function else None
        found[label] = Contender(
            other.controller if other else None, (other or designed).point, foreign=True
        )
    return found


def stages_for(
    scenario: Scenario,
    designed: Designed,
    data: Iterable[Values] = (),
    duration: float | None = None,
) -> list[Stage]:
    loop = close_loop(designed.point.model, designed.controller).model
    return stages_of(scenario, loop, list(data), duration)


def measure(study: "Study", run: Run, designed: Designed) -> Metrics:
    if run._loop.controller is None:  # give the open loop the set points to be judged against
        free = {k: v for k, v in designed.controller.inputs.items() if k not in run}
        constants = {k: Signal(np.zeros(1), np.array([v])) for k, v in free.items()}
        run = replace(run, _signals={**run._signals, **constants})
    found = (study.metrics or usual_metrics)(run, designed.point)
    try:
        return {name_of(name): float(value) for name, value in pairs(found, "the metrics")}
    except (TypeError, ValueError):
        raise ModelError("a study's metrics function must return a number for each name.") from None


def usual_metrics(run: Run, point: OperatingPoint) -> Metrics:
    metrics: Metrics = {}
    for name in point.model.outputs:
        target = f"{name}_setpoint" if f"{name}_setpoint" in run else point[name]
        metrics |= {f"IAE_{name}": run.iae(name, target), f"ISE_{name}": run.ise(name, target)}
    for name in run._loop.commands:
        metrics[f"effort_{name}"] = run.effort(name, point[name])
        if name in point.model.bounds:
            metrics[f"time_in_saturation_{name}"] = run.time_in_saturation(name)
    return metrics


def loop_margins(
    requirements: Iterable[Requirement], run: Run, point: OperatingPoint, dt: float | None = None
) -> Metrics:
    """Return the margins of the run's loop near the point, if a requirement asks for one."""
    if not any(requirement.metric in MARGINS for requirement in requirements):
        return {}
    loop, values = run._loop, run.model._values() | point.model.initial._items
    assert loop.controller
    found = margins(loop.plant._with_values(values), loop.controller._with_values(values), dt)
    return {name: getattr(found, name.removesuffix("_margin")) for name in MARGINS}


def requirements_of(study: "Study", scenario: Scenario) -> list[Requirement]:
    own = [r for r in study.requirements if r.scenario in (None, scenario.name)]
    return [replace(r, scenario=scenario.name) for r in own] if len(study.scenarios) > 1 else own


def judge(
    requirements: Iterable[Requirement], own: Metrics, others: Mapping[str, Metrics]
) -> list[Check]:
    return [r.check(own, others.get(r.relative_to or "")) for r in requirements]
