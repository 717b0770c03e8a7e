"""Running a study's controller sampled: as exported C in the loop, and against the requirements."""

import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain
from pathlib import Path
from threading import Event
from typing import TypeAlias

from ..codegen import compiler
from ..codegen.cancellation import cancelled_by
from ..codegen.export.folder import write_files
from ..symbolic.names import Array
from ..symbolic.support.checks import Check
from ..symbolic.support.errors import SimulationError, warn
from ..verify.generated.software_in_the_loop import RTOL, in_the_loop
from ..verify.requirements import MARGINS
from ..verify.run import Run
from ..verify.scenario import Scenario, Stage, run_stages
from ..verify.setup import Setup, output_times, prepare
from .declaration import Declaration
from .evaluation import (
    DESIGNED,
    SAMPLED,
    AllMetrics,
    AllRuns,
    judge,
    loop_margins,
    measure,
    requirements_of,
    unfinished,
    with_margins,
)
from .study_design import StudyDesign

Code: TypeAlias = Mapping[str, Mapping[str, str | bytes]]  # by folder, then by file name

_MOST_SAMPLES = 2e6  # bounds the time that a long scenario takes at a short sample time
_C_FOLDERS = {"double": "c", "single": "c-single"}  # by precision
_NOT_RUN = "the exported C has not been run in the loop on this machine."


def sampled_checks(
    study: Declaration,
    designed: StudyDesign,
    stages: Mapping[str, Sequence[Stage]],
    runs: AllRuns,
    metrics: AllMetrics,
    code: Code,
    dt: float,
) -> tuple[list[Check], dict[str, Run]]:
    """Run the exported C through the first scenario, and judge every scenario with sampling.

    Each complete sampled run is returned by its scenario, and its metrics are added to ``metrics``.
    """
    checks: list[Check] = []
    without_sampling: list[Check] = []
    with_sampling: list[Check] = []
    complete: dict[str, Run] = {}
    for scenario in study.scenarios:
        continuous = runs[scenario.name][DESIGNED]
        by_label = metrics[scenario.name]
        requirements = requirements_of(study, scenario)
        is_first = scenario is study.scenarios[0]
        is_compiled = continuous.statistics.engine == "c"
        is_short_enough = not dt or continuous.t[-1] <= _MOST_SAMPLES * dt

        sampled = None
        if is_first and not is_compiled:
            warn(_NOT_RUN)
        elif is_first:
            sampled, code_checks = _software_in_the_loop(designed, scenario, continuous, code, dt)
            checks += code_checks
        # What dead times and events remember of earlier stages is not among the states.
        own_stages = stages[scenario.name]
        remembers = len(own_stages) > 1 and bool(continuous.model.internal.equations.features)
        is_wanted = remembers if is_first else bool(requirements)
        if is_wanted and is_compiled and is_short_enough:
            try:
                if remembers:
                    sampled = _through_stages(designed.candidate.setups(scenario, own_stages, dt))
                else:
                    sampled = _sampled_setup(designed, scenario, continuous, continuous.t, dt).run()
            except SimulationError as error:
                sampled = None
                warn(f"with sampling, in the scenario {scenario.name!r}, {error}")
                checks.append(unfinished(f"{scenario.name} with sampling"))

        if sampled and is_short_enough:
            found = measure(study, sampled, designed)
            found = with_margins(found, requirements, sampled, designed.point, dt)
            by_label[SAMPLED], complete[scenario.name] = found, sampled
        else:  # without a complete run, only the margins can be judged
            requirements = [r for r in requirements if r.metric in MARGINS]
            found = loop_margins(continuous, designed.point, dt) if requirements else {}
        without_sampling += judge(requirements, continuous, by_label[DESIGNED], by_label)
        with_sampling += judge(requirements, continuous, found, by_label)

    if with_sampling:
        checks.append(_none_lost(without_sampling, with_sampling))
    return checks, complete


def _through_stages(setups: Sequence[Setup]) -> Run:
    (run,) = run_stages([setups])
    if not isinstance(run, Run):
        raise run
    return run


def _none_lost(without_sampling: list[Check], with_sampling: list[Check]) -> Check:
    """Check that no requirement passes in continuous time and fails with sampling."""
    lost = [
        sampled.name
        for continuous, sampled in zip(without_sampling, with_sampling)
        if continuous.passed and not sampled.passed
    ]
    name = "requirements lost by sampling"
    if lost:
        name += ": " + "; ".join(lost)
    return Check.at_most(name, len(lost), 0)


def _sampled_setup(
    designed: StudyDesign,
    scenario: Scenario,
    continuous: Run,
    times: Array,
    dt: float,
    external: bool = False,
) -> Setup:
    """Return the run again, from the same start and under the same signals, but sampled.

    With ``external``, the controller's step is left to code that is compiled separately.
    """
    start = continuous.internal.start
    if continuous.t[0] == 0:  # then the unknowns are solved for, and events at the start have fired
        start = {name: continuous[name][0] for name in continuous.model.initial}
    variables = continuous.model.internal.equations.names
    signals = {name: s for name, s in continuous.internal.signals.items() if name in variables}
    setup = prepare(
        designed.point.model,
        designed.controller,
        times,
        initial=start,
        signals=signals,
        dt=dt,
        rtol=RTOL,
        external=external,
        sensors=scenario.sensors,
        loads=scenario.loads,
    )
    return replace(setup, earlier_setpoints=continuous.internal.earlier_setpoints)


def _software_in_the_loop(
    designed: StudyDesign, scenario: Scenario, continuous: Run, code: Code, dt: float
) -> tuple[Run, list[Check]]:
    """Return the sampled run, and the checks of the exported C against it."""
    times = _limited_times(continuous.t, dt)
    external_setup = _sampled_setup(designed, scenario, continuous, times, dt, external=True)
    sampled_setup = _sampled_setup(designed, scenario, continuous, times, dt)
    sampled = sampled_setup.run()

    def checks_of(precision: str) -> tuple[Check, ...]:
        files = code[_C_FOLDERS[precision]]
        header = next(iter(files))  # an export's first file is <prefix>.h
        record = {"dt": dt, "precision": precision, "prefix": header.removesuffix(".h")}
        with tempfile.TemporaryDirectory() as temporary, cancelled_by(stop):
            folder = Path(temporary)
            write_files(folder, files, (), overwrite=False)
            return in_the_loop(
                folder, record, designed.controller, external_setup, sampled_setup, sampled
            ).checks

    stop = Event()
    with ThreadPoolExecutor(len(_C_FOLDERS)) as pool:  # most of the time is the compiler's
        try:
            return sampled, [*chain.from_iterable(pool.map(checks_of, _C_FOLDERS))]
        except compiler.NoCompilerError:
            warn(_NOT_RUN)
            return sampled, []
        finally:
            stop.set()


def _limited_times(times: Array, dt: float) -> Array:
    """Return the output times, cut off with a warning if they span too many samples."""
    end = _MOST_SAMPLES * dt
    if not dt or times[-1] <= end:
        return times
    kept = times[times <= end]
    if len(kept) < 2:  # too few for a run
        kept = output_times(end)
    warn(f"the exported C was run in the loop until t = {kept[-1]:.6g}, two million samples.")
    return kept
