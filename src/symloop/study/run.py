"""One run of a study: design, export, simulate each scenario, and judge the requirements."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from ..symbolic.model import Model, with_values
from ..symbolic.names import Values, names_of, positive
from ..symbolic.support.checks import Check
from ..symbolic.support.errors import ModelError, SymloopError, SymloopWarning, warn
from ..verify.generated.export import checked_exporter
from ..verify.run import Run
from ..verify.run_warnings import warn_of_bad_outputs
from ..verify.scenario import Candidate, Scenario, Stage, run_stages
from .comparison import OLD, EarlierRun
from .declaration import Declaration
from .evaluation import (
    DESIGNED,
    SAMPLED,
    AllMetrics,
    AllRuns,
    add_margins,
    candidates,
    judge,
    measure,
    requirements_of,
    stages_for,
    unfinished,
)
from .exports import exported, targets_of
from .findings import Workings
from .record import record_of
from .results import Results
from .sampling import sampled_checks
from .steps import step_metrics
from .stored import read_results
from .study_design import StudyDesign


def run_study(
    study: Declaration,
    parameters: Values | None,
    data: Sequence[Values | str | os.PathLike],
    duration: float | None,
    against: Results | str | os.PathLike | None,
    export: str | Iterable[str],
) -> Results:
    """Do the work of ``Study.run``."""
    with _collecting_notices() as notices:
        # Check and read the arguments first, since the design may take long.
        if duration is not None:
            duration = positive(duration, "the duration")
        targets = targets_of(export)
        plant = study.plant.with_parameters(parameters or {})
        earlier = None if against is None else _earlier_run(against)
        signal_sets = read_data(study, data)

        designed = StudyDesign(study.design(plant), plant)
        stages = {s.name: stages_for(s, designed, signal_sets, duration) for s in study.scenarios}
        first_scenario = study.scenarios[0].name
        _warn_of_overridden(parameters, designed, stages[first_scenario][-1])
        exporter = checked_exporter(
            designed.controller, designed.sample_time(study.dt), designed.point
        )
        code = exported(exporter, designed.point.model, targets)

        controllers = candidates(study, designed, study.baselines)
        if earlier and (
            old_controller := earlier.controller(_like_the_old(study, designed, earlier))
        ):
            controllers[OLD] = Candidate(old_controller, designed.point)
        runs = {s.name: _simulate(s, stages[s.name], controllers) for s in study.scenarios}
        metrics = {
            scenario: {label: measure(study, run, designed) for label, run in by_label.items()}
            for scenario, by_label in runs.items()
        }

        checks = _requirement_checks(study, designed, runs, metrics, DESIGNED)
        old_checks = []
        if OLD in controllers:
            old_checks = _requirement_checks(study, designed, runs, metrics, OLD)
        checks += designed.checks
        with_sampling, sampled = sampled_checks(
            study, designed, stages, runs, metrics, code, exporter.dt or 0.0
        )
        checks += with_sampling
        comparison = None
        if earlier:
            comparison = earlier.compare(designed, controllers.get(OLD), old_checks)

    steps: AllMetrics = {}
    for scenario, by_label in runs.items():
        every = by_label | ({SAMPLED: sampled[scenario]} if scenario in sampled else {})
        earlier_setpoints = by_label[DESIGNED].internal.earlier_setpoints
        steps[scenario] = {
            label: step_metrics(run, designed.loop, earlier_setpoints)
            for label, run in every.items()
        }
    code_by_path = {
        f"{folder}/{name}": text for folder, files in code.items() for name, text in files.items()
    }
    return Results(
        study=study,
        runs=runs,
        checks=tuple(checks),
        comparison=comparison,
        notices=tuple(notices),
        internal=Workings(
            designed=designed,
            metrics=metrics,
            steps=steps,
            code=code_by_path,
            data_files=_data_files(stages),
        ),
    )


def read_data(study: Declaration, data: Sequence[Values | str | os.PathLike]) -> list[Values]:
    """Return a set of signals for each item of ``data``, reading those that are files."""
    items = [data] if isinstance(data, str | os.PathLike | Mapping) else data
    signal_sets: list[Values] = []
    for item in items:
        if isinstance(item, Mapping):
            signal_sets.append(item)
        else:
            from ..verify.files.series import read_signals  # imports pandas

            signal_sets.append(read_signals(item, columns=study.columns))
    return signal_sets


def _data_files(stages: Mapping[str, Sequence[Stage]]) -> list[tuple[str, str]]:
    """Return each file that a signal came from, with the variables that it drives."""
    driven: dict[str, dict[str, None]] = {}
    for stage in chain.from_iterable(stages.values()):
        for name, signal in stage.signals.items():
            if signal.source:
                driven.setdefault(str(signal.source), {})[name] = None
    return [(source, ", ".join(names)) for source, names in driven.items()]


@contextmanager
def _collecting_notices() -> Iterator[list[str]]:
    """Hold warnings back, and on leaving issue them, with each of symloop's only once.

    The yielded list is filled with symloop's at that time.
    """
    notices: list[str] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SymloopWarning)
            yield notices
    finally:
        for warning in caught:
            text = str(warning.message)
            if warning.category is not SymloopWarning:
                warnings.warn_explicit(
                    warning.message, warning.category, warning.filename, warning.lineno
                )
            elif text not in notices:
                notices.append(text)
                warn(text)


def _earlier_run(source: Results | str | os.PathLike) -> EarlierRun:
    if isinstance(source, Results):
        return EarlierRun(record_of(source, files={}), path=None)
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"against is an earlier run or its folder, not a {type(source).__name__}.")
    return EarlierRun(read_results(source), path=Path(source))


def _warn_of_overridden(parameters: Values | None, designed: StudyDesign, stage: Stage) -> None:
    """Warn of each new parameter value that a signal or the design replaces."""
    for name in names_of(parameters or None):
        if name in stage.signals and not stage.signals[name].relative:
            warn(f"{name} follows a signal, so its new value acts on the design alone.")
        if name in designed.point.internal.free:
            warn(f"the design solves for {name}, so its new value is only a first guess.")


def _simulate(
    scenario: Scenario, stages: list[Stage], controllers: dict[str, Candidate]
) -> dict[str, Run]:
    """Return each controller's run. Any but the designed one may fail, and is then left out."""
    runs = {}
    for label, candidate in controllers.items():
        (outcome,) = run_stages([candidate.setups(scenario, stages)])
        if not isinstance(outcome, SymloopError):
            runs[label] = outcome
            warn_of_bad_outputs(outcome)
        elif label == DESIGNED:
            raise type(outcome)(f"in the scenario {scenario.name!r}, {outcome}")
        else:
            warn(f"{label!r} does not get through the scenario {scenario.name!r}: {outcome}")
    return runs


def _requirement_checks(
    study: Declaration, designed: StudyDesign, runs: AllRuns, metrics: AllMetrics, label: str
) -> list[Check]:
    """Judge one controller in every scenario. Margins that this needs are added to ``metrics``."""
    checks = []
    for scenario in study.scenarios:
        by_label = metrics[scenario.name]
        if label not in by_label:
            checks.append(unfinished(scenario.name))
            continue
        requirements = requirements_of(study, scenario)
        run = runs[scenario.name][label]
        add_margins(by_label, requirements, runs[scenario.name], label, designed.point)
        checks += judge(requirements, run, by_label[label], by_label)
    return checks


def _like_the_old(study: Declaration, designed: StudyDesign, earlier: EarlierRun) -> Model:
    """Return a controller that is likely to have the old one's equations.

    The order of a Padé model follows the plant's values, so that is one designed for the old ones.
    """
    plant = designed.plant
    if earlier.has_equations_of(designed.controller) or not plant.internal.equations.delays:
        return designed.controller
    try:
        old_plant = with_values(plant, earlier.plant_values(plant))
        return StudyDesign(study.design(old_plant), old_plant).controller
    except SymloopError:
        return designed.controller
