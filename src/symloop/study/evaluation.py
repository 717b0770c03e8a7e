"""A study's metrics and requirements, for a single run and for a sweep alike."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import TypeAlias

import numpy as np

from ..design.analysis.margins import margins_and_saturation
from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.closed_loop import Loop
from ..symbolic.model import values_of, with_values, with_values_by_kind
from ..symbolic.names import Values, listing, name_of, pairs
from ..symbolic.roles import FAILS, LOST, NOISE, RESOLUTION, STARTED
from ..symbolic.support.checks import Check
from ..symbolic.support.errors import DesignError, ModelError, warn
from ..symbolic.units import composed
from ..verify.requirements import MARGINS, Requirement
from ..verify.run import Run
from ..verify.scenario import Candidate, Scenario, Stage, stages_of
from ..verify.signals import Signal, is_constant
from .declaration import Declaration
from .steps import step_metrics, step_names
from .study_design import StudyDesign

DESIGNED = "designed"  # the label of the study's own controller, beside those of the baselines
SAMPLED = "sampled"  # and of the same controller as it is exported
_MOST_NAMES_IN_LABEL = 3  # keeps a check's name short enough for a table

Metrics: TypeAlias = dict[str, float]
AllRuns: TypeAlias = dict[str, dict[str, Run]]  # by scenario, then by label
AllMetrics: TypeAlias = dict[str, dict[str, Metrics]]  # likewise


def candidates(
    study: Declaration, designed: StudyDesign, labels: Iterable[str]
) -> dict[str, Candidate]:
    """Return the designed controller, then the named baselines on the same plant."""
    found = {DESIGNED: designed.candidate}
    for label in labels:
        design = study.baselines[label]
        if design:
            # The baseline's search for an equilibrium starts at the one already found.
            plant = with_values(designed.plant, designed.point.model.initial.by_name)
            baseline = StudyDesign(design(plant), plant)
            found[label] = Candidate(baseline.controller, baseline.point, is_baseline=True)
        else:  # the open loop
            found[label] = Candidate(None, designed.point, is_baseline=True)
    return found


def stages_for(
    scenario: Scenario,
    designed: StudyDesign,
    data: Iterable[Values] = (),
    duration: float | None = None,
) -> list[Stage]:
    """Return the scenario's stages, one for each set of data, bound to the designed loop."""
    return stages_of(scenario, designed.loop.model, list(data), duration)


def measure(study: Declaration, run: Run, designed: StudyDesign) -> Metrics:
    """Return the study's metrics of a run, or the default ones."""
    run = _with_setpoints(run, designed.loop)
    found = study.metrics(run, designed.point) if study.metrics else _default_metrics(run, designed)
    try:
        metrics = {name_of(name): float(value) for name, value in pairs(found, "the metrics")}
    except (TypeError, ValueError):
        raise ModelError("a study's metrics function must return a number for each name.") from None

    required = {requirement.metric for requirement in study.requirements} - metrics.keys()
    if required.difference(MARGINS):
        steps = step_metrics(run, designed.loop, run.internal.earlier_setpoints)
        metrics |= {name: value for name, value in steps.items() if name in required}
    return metrics


def metric_unit(metric: str, study: Declaration, designed: StudyDesign) -> str | None:
    """Return the unit that the study gives a metric, or that one of symloop's own has."""
    for pattern, unit in study.metric_units.items():
        if metric == pattern or fnmatchcase(metric, pattern):
            return unit
    plant, time = designed.plant, designed.plant.time_unit
    units = {"phase_margin": "degrees", "delay_margin": time}
    for output in designed.loop.setpoints:
        units |= zip(step_names(output), ("of the step", time))
    if not study.metrics:
        for name in (*plant.outputs, *designed.loop.commands):
            unit = plant.units.get(name)
            squared = composed("{}^2*{}", unit, time)
            units |= {f"IAE_{name}": composed("{}*{}", unit, time), f"ISE_{name}": squared}
            units |= {f"effort_{name}": squared, f"time_in_saturation_{name}": time}
    return units.get(metric)


def _with_setpoints(run: Run, loop: Loop) -> Run:
    """Give a baseline's run the designed loop's inputs that it lacks, such as set points."""
    missing = {
        name: Signal(np.zeros(1), np.array([value]))
        for name, value in loop.model.inputs.items()
        if name not in run
    }
    if not missing:
        return run
    signals = {**run.internal.signals, **missing}
    return replace(run, internal=replace(run.internal, signals=signals))


def _default_metrics(run: Run, designed: StudyDesign) -> Metrics:
    """Return IAE and ISE of each output, and effort and time in saturation of each command."""
    point = designed.point
    setpoints = designed.loop.setpoints
    metrics: Metrics = {}
    without_setpoint = []
    for name in point.model.outputs:
        target: str | float
        if name in setpoints and setpoints[name] in run:
            target = setpoints[name]
        else:
            target = point[name]
            without_setpoint.append(name)
        metrics[f"IAE_{name}"] = run.iae(name, target)
        metrics[f"ISE_{name}"] = run.ise(name, target)
    for name in run.internal.loop.commands:
        metrics[f"effort_{name}"] = run.effort(name, point[name])
        if name in point.model.bounds:
            metrics[f"time_in_saturation_{name}"] = run.time_in_saturation(name)

    if without_setpoint and (references := _possible_references(run, designed.loop)):
        name = without_setpoint[0]
        warn(
            f"IAE and ISE of {listing(without_setpoint)} are measured from the operating point, "
            f"where {name} = {point[name]:g}, and not from {listing(map(repr, references))}. If "
            f"that is a reference, name it {name}_setpoint, or give the study metrics= of its own."
        )
    return metrics


def _possible_references(run: Run, loop: Loop) -> list[str]:
    """Return the controller's variables that have no known role and follow a signal, or time."""
    assert loop.controller
    equations = loop.controller.internal.equations
    roles = loop.controller.internal.roles
    known = {*roles, *loop.setpoints.values()}
    if roles:  # a designed controller: a plant variable that it reads is a measured disturbance
        known |= set(loop.plant.internal.equations.names)
    variables = (*equations.inputs, *equations.parameters)
    driven = [name for name in variables if name in run.internal.signals]
    if equations.time:
        driven.append(equations.time)
    return [name for name in driven if name not in known]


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
    margins = loop_margins(run, point, dt)
    return metrics | {name: value for name, value in margins.items() if name not in metrics}


def add_margins(
    metrics: dict[str, Metrics],
    requirements: Sequence[Requirement],
    runs: Mapping[str, Run],
    label: str,
    point: OperatingPoint,
) -> None:
    """Add the margins that are required of one controller, and of the baselines that it meets."""
    metrics[label] = with_margins(metrics[label], requirements, runs[label], point)
    for baseline, run in runs.items():
        if run.internal.loop.controller:
            relative = [r for r in requirements if r.relative_to == baseline]
            metrics[baseline] = with_margins(metrics[baseline], relative, run, point)


def loop_margins(run: Run, point: OperatingPoint, dt: float | None) -> Metrics:
    """Return the stability margins of the run's loop, or NaN if it has none or is saturated.

    Each signal that is constant takes its value in the run. The others stay nominal.
    """
    loop = run.internal.loop
    assert loop.controller
    varying = _varying_signals(run)
    values = values_of(run.model) | point.model.initial.by_name
    for name in run.internal.signals:
        if name in values and name not in varying:
            values[name] = float(run[name][0])
    # A sensor's lag counts, but its steps have no slope.
    plant = with_values_by_kind(with_values(loop.plant, values), {RESOLUTION: 0.0, STARTED: 1.0})
    try:
        margins, is_saturated = margins_and_saturation(
            plant, with_values(loop.controller, values), dt
        )
    except DesignError as error:
        warn(f"the loop has no margins, since {error}")
        return dict.fromkeys(MARGINS, np.nan)
    if is_saturated:
        return dict.fromkeys(MARGINS, np.nan)
    return {name: getattr(margins, name.removesuffix("_margin")) for name in MARGINS}


def _varying_signals(run: Run) -> list[str]:
    """Return the loop's variables whose signals change during the run."""
    variables = run.model.internal.equations.symbols
    return [
        name
        for name, signal in run.internal.signals.items()
        if name in variables and not is_constant(signal, 0, run.t[-1])
    ]


def metric_label(metric: str, run: Run) -> str:
    """Return a metric's name. A margin's adds what varies in the run, but is nominal for it."""
    if metric not in MARGINS:
        return metric
    equations = run.model.internal.equations
    loop = run.internal.loop
    roles = {**loop.plant.internal.roles, **(loop.controller or loop.plant).internal.roles}
    own = {name for name, role in roles.items() if role.kind in (NOISE, FAILS, LOST)}  # of sensors
    varying = [name for name in _varying_signals(run) if name not in own]
    if any(equations.time in used for used in equations.uses.values()):
        varying.append(f"{equations.time} = 0")
    if not varying:
        return metric
    return f"{metric} at nominal {listing(varying, _MOST_NAMES_IN_LABEL)}"


def requirements_of(study: Declaration, scenario: Scenario) -> list[Requirement]:
    """Return those that hold in a scenario. If there are several, each is marked with its name."""
    requirements = [r for r in study.requirements if r.scenario in (None, scenario.name)]
    if len(study.scenarios) == 1:
        return requirements
    return [replace(requirement, scenario=scenario.name) for requirement in requirements]


def judge(
    requirements: Iterable[Requirement],
    run: Run,
    metrics: Metrics,
    baselines: Mapping[str, Metrics],
) -> list[Check]:
    """Return a check of the run's ``metrics`` for each requirement."""
    checks = []
    for requirement in requirements:
        if requirement.metric not in metrics:
            _require_a_step(requirement, run)
        baseline = baselines.get(requirement.relative_to or "")
        check = requirement.check(metrics, baseline)
        qualifiers = check.name.removeprefix(requirement.metric)  # the baseline and the scenario
        checks.append(replace(check, name=metric_label(requirement.metric, run) + qualifiers))
    return checks


def _require_a_step(requirement: Requirement, run: Run) -> None:
    for output, setpoint in run.internal.loop.setpoints.items():
        if requirement.metric in step_names(output):
            where = f"the scenario {requirement.scenario!r}" if requirement.scenario else "the run"
            raise ModelError(
                f"there is no {requirement.metric!r} in {where}, since {setpoint} makes no step "
                "within its output times. A ramp is none: a file makes a step by two rows at one "
                "time. Or give the requirement another scenario=."
            )


def unfinished(scenario: str) -> Check:
    """Return the failed check of a run that did not reach its end."""
    return Check(f"gets through {scenario}", passed=False, value=np.nan, limit="to its end")
