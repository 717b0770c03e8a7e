"""One run of a study, from the design to the exported code in the loop."""

import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..codegen import compiler
from ..codegen.export.folder import write_files
from ..symbolic.names import Array, Values, names_of, positive
from ..symbolic.support.checks import Check
from ..symbolic.support.errors import (
    ModelError,
    SimulationError,
    SymloopError,
    SymloopWarning,
    warn,
)
from ..verify.generated.export import checked_exporter
from ..verify.generated.software_in_the_loop import RTOL, in_the_loop
from ..verify.requirements import MARGINS
from ..verify.run import Run
from ..verify.scenario import Candidate, Scenario, Stage, run_stages
from ..verify.simulate import Setup, output_times, prepare, warn_of_doubts
from .comparison import OLD, Earlier
from .declaration import Declaration
from .evaluation import (
    DESIGNED,
    Metrics,
    candidates,
    judge,
    loop_margins,
    measure,
    requirements_of,
    stages_for,
    with_margins,
)
from .findings import Workings
from .record import record_of
from .results import Results
from .stored import read_results
from .study_design import StudyDesign

FOLDERS = {"c": ("c", "double"), "c-single": ("c", "single"), "numpy": ("numpy", "double")}
_MOST_SAMPLES = 2e6
_NOT_RUN = "the exported C has not been run in the loop on this machine."


@contextmanager
def noticing() -> Iterator[list[str]]:
    """Collect each of symloop's warnings once, and let it through once."""
    notices: list[str] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SymloopWarning)
            yield notices
    finally:
        for warning in caught:
            if warning.category is not SymloopWarning:
                warnings.warn_explicit(
                    warning.message, warning.category, warning.filename, warning.lineno
                )
            elif str(warning.message) not in notices:
                notices.append(str(warning.message))
                warn(notices[-1])


def read_data(study: Declaration, data: Sequence[Values | str | os.PathLike]) -> list[Values]:
    items = [data] if isinstance(data, str | os.PathLike | Mapping) else data
    if all(isinstance(item, Mapping) for item in items):
        return list(items)  # type: ignore[arg-type]
    from ..verify.files.series import read_signals

    return [d if isinstance(d, Mapping) else read_signals(d, columns=study.columns) for d in items]


def run_study(
    study: Declaration,
    parameters: Values | None,
    data: Sequence[Values | str | os.PathLike],
    duration: float | None,
    against: Results | str | os.PathLike | None,
) -> Results:
    with noticing() as notices:
        duration = duration if duration is None else positive(duration, "the duration")
        plant = study.plant.with_parameters(parameters or {})
        earlier, sets = None if against is None else _earlier(against), read_data(study, data)
        designed = StudyDesign(study.design(plant), plant)
        stages = {s.name: stages_for(s, designed, sets, duration) for s in study.scenarios}
        last = stages[study.scenarios[0].name][-1]
        for name in names_of(parameters or None):
            if name in last.signals and not last.signals[name].relative:
                warn(f"{name} follows a signal, so its new value acts on the design alone.")
            if name in designed.point.internal.free:
                warn(f"the design solves for {name}, so its new value is only a first guess.")
        exporter = checked_exporter(
            designed.controller, designed.sample_time(study.dt), designed.point
        )
        code = {folder: exporter.files(*kind) for folder, kind in FOLDERS.items()}

        field = candidates(study, designed, study.baselines)
        if earlier and (old := earlier.controller(designed.controller)):
            field[OLD] = Candidate(old, designed.point)
        runs = {s.name: _runs(s, stages[s.name], field) for s in study.scenarios}
        metrics = {
            name: {label: measure(study, run, designed) for label, run in each.items()}
            for name, each in runs.items()
        }
        judged = [label for label in (DESIGNED, OLD) if label in field]
        verdicts = {label: _verdicts(study, designed, runs, metrics, label) for label in judged}
        checks = [*verdicts[DESIGNED], *designed.checks]
        checks += _sampled_checks(study, designed, runs, metrics, code, exporter.dt or 0.0)
        comparison = (
            earlier.compare(designed, field.get(OLD), verdicts.get(OLD, [])) if earlier else None
        )
    files = {
        f"{folder}/{name}": text for folder, each in code.items() for name, text in each.items()
    }
    return Results(
        study, runs, tuple(checks), comparison, tuple(notices), Workings(designed, metrics, files)
    )


def _earlier(source: Results | str | os.PathLike) -> Earlier:
    if isinstance(source, Results):
        return Earlier(record_of(source, {}), None)
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"against is an earlier run or its folder, not a {type(source).__name__}.")
    return Earlier(read_results(source), Path(source))


def _runs(scenario: Scenario, stages: list[Stage], field: dict[str, Candidate]) -> dict[str, Run]:
    runs = {}
    for label, candidate in field.items():
        (run,) = run_stages([candidate.setups(scenario, stages)])
        if not isinstance(run, SymloopError):
            runs[label] = run
            warn_of_doubts(run)
        elif label == DESIGNED:
            raise type(run)(f"in the scenario {scenario.name!r}, {run}")
        else:
            warn(f"{label!r} does not get through the scenario {scenario.name!r}: {run}")
    return runs


def _verdicts(
    study: Declaration,
    designed: StudyDesign,
    runs: dict[str, dict[str, Run]],
    metrics: dict[str, dict[str, Metrics]],
    label: str,
) -> list[Check]:
    checks = []
    for scenario in study.scenarios:
        each, wanted = metrics[scenario.name], requirements_of(study, scenario)
        if label not in each:
            checks.append(Check(f"gets through {scenario.name}", False, np.nan, "to its end"))
            continue
        run = runs[scenario.name][label]
        each[label] = with_margins(each[label], wanted, run, designed.point)
        checks += judge(wanted, run, each[label], each)
    return checks


def _sampled_checks(
    study: Declaration,
    designed: StudyDesign,
    runs: dict[str, dict[str, Run]],
    metrics: dict[str, dict[str, Metrics]],
    code: dict[str, dict[str, str]],
    dt: float,
) -> list[Check]:
    """Run the exported C through the first scenario, and judge every scenario with sampling."""
    checks: list[Check] = []
    judged: list[tuple[Check, Check]] = []  # each requirement without sampling, and with it
    for scenario in study.scenarios:
        continuous, each = runs[scenario.name][DESIGNED], metrics[scenario.name]
        wanted, is_first = requirements_of(study, scenario), scenario is study.scenarios[0]
        is_compiled = continuous.statistics.engine == "c"
        is_whole = not dt or continuous.t[-1] <= _MOST_SAMPLES * dt
        sampled = None
        if is_first and not is_compiled:
            warn(_NOT_RUN)
        elif is_first:
            sampled, checks = _in_the_loop(designed, continuous, code, dt)
        elif wanted and is_compiled and is_whole:
            try:
                sampled = _sampled_setup(designed, continuous, continuous.t, dt).run()
            except SimulationError as error:
                warn(f"with sampling, in the scenario {scenario.name!r}, {error}")
                name = f"gets through {scenario.name} with sampling"
                checks.append(Check(name, False, np.nan, "to its end"))

        if sampled and is_whole:
            found = measure(study, sampled, designed)
            found = each["sampled"] = with_margins(found, wanted, sampled, designed.point, dt)
        else:  # the margins need no run
            wanted = [requirement for requirement in wanted if requirement.metric in MARGINS]
            found = loop_margins(continuous, designed.point, dt) if wanted else {}
        before = judge(wanted, continuous, each[DESIGNED], each)
        judged += zip(before, judge(wanted, continuous, found, each))
    if judged:
        lost = [new.name for old, new in judged if old.passed and not new.passed]
        name = "requirements lost by sampling" + (f": {'; '.join(lost)}" if lost else "")
        checks.append(Check.at_most(name, len(lost), 0))
    return checks


def _sampled_setup(
    designed: StudyDesign, continuous: Run, times: Array, dt: float, external: bool = False
) -> Setup:
    """Return the run again, from the same start and under the same signals, but sampled."""
    start = {name: continuous[name][0] for name in continuous.model.initial}
    names = continuous.model.internal.equations.names
    signals = {k: s for k, s in continuous.internal.signals.items() if k in names}
    plant, controller = designed.point.model, designed.controller
    return prepare(plant, controller, times, start, signals, dt, RTOL, external=external)


def _in_the_loop(
    designed: StudyDesign, continuous: Run, code: dict[str, dict[str, str]], dt: float
) -> tuple[Run, list[Check]]:
    """Return the sampled run, and the checks of the exported C against it."""
    times, end = continuous.t, _MOST_SAMPLES * dt
    if dt and times[-1] > end:
        times = output_times(end) if (times <= end).sum() < 2 else times[times <= end]
        warn(f"the exported C was run in the loop until t = {times[-1]:.6g}, two million samples.")
    external = _sampled_setup(designed, continuous, times, dt, external=True)
    setup = _sampled_setup(designed, continuous, times, dt)
    sampled = setup.run()
    checks: list[Check] = []
    for precision, name in (("double", "c"), ("single", "c-single")):
        prefix = next(iter(code[name])).removesuffix(".h")
        record = {"dt": dt, "precision": precision, "prefix": prefix}
        with tempfile.TemporaryDirectory() as folder:
            write_files(Path(folder), code[name], (), overwrite=False)
            try:
                checks += in_the_loop(
                    Path(folder), record, designed.controller, external, setup, sampled
                ).checks
            except compiler.NoCompilerError:
                warn(_NOT_RUN)
                return sampled, []
    return sampled, checks
