"""A study's metrics and requirements, for a single run and for a sweep alike."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ..design.analysis.margins import margins_and_saturation
from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.closed_loop import Loop
from ..symbolic.model import values_of, with_values
from ..symbolic.names import Values, listing, name_of, pairs
from ..symbolic.support.checks import Check
from ..symbolic.support.errors import DesignError, ModelError, warn
from ..verify.requirements import MARGINS, Requirement
from ..verify.run import Run
from ..verify.scenario import Candidate, Scenario, Stage, stages_of
from ..verify.signals import Signal, is_constant
from .declaration import Declaration
from .study_design import StudyDesign

DESIGNED = "designed"
Metrics = dict[str, float]


def candidates(
    study: Declaration, designed: StudyDesign, labels: Iterable[str]
) -> dict[str, Candidate]:
    """Return the designed controller, then the named baselines on the same plant."""
    found = {DESIGNED: designed.candidate}
    for label in labels:
        function = study.baselines[label]
        plant = with_values(designed.plant, designed.point.model.initial.by_name)
        other = StudyDesign(function(plant), plant) if function else None
        found[label] = Candidate(
            other.controller if other else None, (other or designed).point, foreign=True
        )
    return found


def stages_for(
    scenario: Scenario,
    designed: StudyDesign,
    data: Iterable[Values] = (),
    duration: float | None = None,
) -> list[Stage]:
    return stages_of(scenario, designed.loop.model, list(data), duration)


def measure(study: Declaration, run: Run, designed: StudyDesign) -> Metrics:
    # Give a baseline that lacks them the set points to be judged against.
    free = {k: v for k, v in designed.loop.model.inputs.items() if k not in run}
    if free:
        constants = {k: Signal(np.zeros(1), np.array([v])) for k, v in free.items()}
        signals = {**run.internal.signals, **constants}
        run = replace(run, internal=replace(run.internal, signals=signals))
    found = study.metrics(run, designed.point) if study.metrics else usual_metrics(run, designed)
    try:
        return {name_of(name): float(value) for name, value in pairs(found, "the metrics")}
    except (TypeError, ValueError):
        raise ModelError("a study's metrics function must return a number for each name.") from None


def usual_metrics(run: Run, designed: StudyDesign) -> Metrics:
    metrics: Metrics = {}
    point, setpoints = designed.point, designed.loop.setpoints
    targets = {
        k: setpoints[k] for k in point.model.outputs if k in setpoints and setpoints[k] in run
    }
    for name in point.model.outputs:
        target = targets.get(name, point[name])
        metrics |= {f"IAE_{name}": run.iae(name, target), f"ISE_{name}": run.ise(name, target)}
    for name in run.internal.loop.commands:
        metrics[f"effort_{name}"] = run.effort(name, point[name])
        if name in point.model.bounds:
            metrics[f"time_in_saturation_{name}"] = run.time_in_saturation(name)
    untracked = [name for name in point.model.outputs if name not in targets]
    if untracked and (references := _possible_references(run, designed.loop)):
        name = untracked[0]
        warn(
            f"IAE and ISE of {listing(untracked)} are measured from the operating point, where "
            f"{name} = {point[name]:g}, and not from {listing(map(repr, references))}. If that is "
            f"a reference, name it {name}_setpoint, or give the study metrics= of its own."
        )
    return metrics


def _possible_references(run: Run, loop: Loop) -> list[str]:
    """Return what moves in the controller of its own accord, and has no known role."""
    assert loop.controller
    eq, known = (
        loop.controller.internal.equations,
        {*loop.controller.internal.roles, *loop.setpoints.values()},
    )
    driven = [name for name in (*eq.inputs, *eq.parameters) if name in run.internal.signals]
    if loop.controller.internal.roles:  # what a design reads of the plant is a disturbance
        known |= set(loop.plant.internal.equations.names)
    return [name for name in (*driven, eq.time) if name and name not in known]


def with_margins(
    metrics: Metrics,
    requirements: Iterable[Requirement],
    run: Run,
    point: OperatingPoint,
    dt: float | None = None,
) -> Metrics:
    """Add the margins of the run's loop, if a requirement asks for one that is no metric yet."""
    if not any(r.metric in MARGINS and r.metric not in metrics for r in requirements):
        return metrics
    found = loop_margins(run, point, dt)
    return metrics | {name: value for name, value in found.items() if name not in metrics}


def loop_margins(run: Run, point: OperatingPoint, dt: float | None) -> Metrics:
    """Each signal that is constant takes its value in the run. The others stay nominal."""
    loop, varying = run.internal.loop, _varying(run)
    assert loop.controller
    values = values_of(run.model) | point.model.initial.by_name
    values |= {
        k: float(run[k][0]) for k in run.internal.signals.keys() & values.keys() - set(varying)
    }
    try:
        found, is_saturated = margins_and_saturation(
            with_values(loop.plant, values), with_values(loop.controller, values), dt
        )
    except DesignError as error:
        warn(f"the loop has no margins, since {error}")
        return dict.fromkeys(MARGINS, np.nan)
    if is_saturated:
        return dict.fromkeys(MARGINS, np.nan)
    return {name: getattr(found, name.removesuffix("_margin")) for name in MARGINS}


def _varying(run: Run) -> list[str]:
    """Return the loop's variables whose signals change during the run."""
    own = run.model.internal.equations.symbols
    return [
        k for k, s in run.internal.signals.items() if k in own and not is_constant(s, 0, run.t[-1])
    ]


def labelled(metric: str, run: Run) -> str:
    """Return a metric's name. A margin's says for which variables it is only nominal."""
    if metric not in MARGINS:
        return metric
    eq, varying = run.model.internal.equations, _varying(run)
    if any(eq.time in used for used in eq.uses.values()):
        varying.append(f"{eq.time} = 0")
    return f"{metric} at nominal {listing(varying, 3)}" if varying else metric


def requirements_of(study: Declaration, scenario: Scenario) -> list[Requirement]:
    own = [r for r in study.requirements if r.scenario in (None, scenario.name)]
    return [replace(r, scenario=scenario.name) for r in own] if len(study.scenarios) > 1 else own


def judge(
    requirements: Iterable[Requirement], run: Run, own: Metrics, others: Mapping[str, Metrics]
) -> list[Check]:
    checks = []
    for requirement in requirements:
        check = requirement.check(own, others.get(requirement.relative_to or ""))
        name = labelled(requirement.metric, run) + check.name.removeprefix(requirement.metric)
        checks.append(replace(check, name=name))
    return checks
