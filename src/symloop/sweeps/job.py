"""Turning samples into metrics and verdicts: the work that a sweep hands to each worker."""

import threading
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from ..codegen.cancellation import raise_if_cancelled
from ..codegen.solver.build import widest_lanes
from ..study.evaluation import (
    DESIGNED,
    Metrics,
    add_margins,
    candidates,
    judge,
    measure,
    requirements_of,
    stages_for,
)
from ..study.study import Study
from ..study.study_design import StudyDesign
from ..symbolic.model import require_within_bounds
from ..symbolic.names import Array, Values
from ..symbolic.support.errors import ModelError, SymloopError
from ..verify.run import Run
from ..verify.scenario import Scenario, Stage, run_stages
from ..verify.setup import Setup
from ..verify.signals import Formula
from .checkpoint import Chunk
from .digest import digest, digests_of_parts

_MOST_TRACED_OUTPUTS = 9  # each envelope takes a panel of the plot, and room in the checkpoint
_design_lock = threading.Lock()  # designs share caches, and would hold the GIL anyway

_Outcomes: TypeAlias = dict[str, Run | SymloopError]  # by the controller's label


class _Case(NamedTuple):
    """A sample, ready to run: for each controller, the setup of each stage."""

    designed: StudyDesign
    setups: dict[str, list[Setup]]


class _Verdict(NamedTuple):
    metrics: Metrics
    slack: float  # the least of any requirement; negative if one fails
    reason: str  # why the sample fails, or empty


class Job:
    """Everything that a worker needs to turn rows of samples into a ``Chunk`` of results.

    Making one runs the nominal case. That gives the names of the ``metrics``, and shows a mistake
    in the study once, as an error, and not in every row.
    """

    def __init__(
        self,
        study: Study,
        scenario: Scenario,
        names: list[str],
        redesign: bool,
        data: list[Values],
        duration: float | None,
    ) -> None:
        self.study = study
        self.scenario = scenario
        self.names = names  # of the variables in a row of samples
        self.redesign = redesign
        self.requirements = requirements_of(study, scenario)
        # Only the baselines that a requirement refers to are run, each once.
        referred_to = [r.relative_to for r in self.requirements if r.relative_to]
        self.baselines = list(dict.fromkeys(referred_to))
        self.stages = stages_for(scenario, study.internal.nominal, data, duration)
        if redesign:
            self._require_effect_on_design()
        else:
            self._require_effect_on_run()
        self._digests_before_run = [digests_of_parts(f) for f in self._user_functions()]

        (outcomes,) = self._simulate([self._nominal])
        run = outcomes[DESIGNED]
        if isinstance(run, SymloopError):
            raise type(run)(f"with the nominal values, {run}")
        self.nominal_run = run
        self.nominal_metrics = self._judge(self._nominal, outcomes).metrics
        self.metrics = list(self.nominal_metrics)
        outputs = list(study.plant.outputs)[:_MOST_TRACED_OUTPUTS]
        self.traced = [*outputs, *run.internal.loop.commands]  # those that get an envelope

    def __getstate__(self) -> dict[str, object]:
        """Leave out what holds compiled code. A Dask worker prepares its own nominal case."""
        local = ("_nominal", "nominal_run")
        return {name: value for name, value in vars(self).items() if name not in local}

    def __call__(self, rows: Array) -> Chunk:
        """Run and judge each row of samples."""
        chunk = self.blank(len(rows))
        low, high = chunk.envelope
        lanes = widest_lanes()
        cases, failures = self._cases(rows)
        for i, reason in failures.items():
            chunk.reasons[i] = reason
        runnable = list(cases)
        # One run in each SIMD lane, so only these few trajectories exist at a time.
        for first in range(0, len(runnable), lanes):
            group = runnable[first : first + lanes]
            for i, outcomes in zip(group, self._simulate([cases[i] for i in group])):
                try:
                    verdict = self._judge(cases[i], outcomes)
                except Exception as error:  # a user's metrics function may raise anything
                    chunk.reasons[i] = _reason(error)
                    continue
                metrics = [verdict.metrics.get(name, np.nan) for name in self.metrics]
                chunk.figures[i] = [*metrics, verdict.slack]
                chunk.reasons[i] = verdict.reason
                run = _designed_run(outcomes)
                traces = np.array([run[name] for name in self.traced])
                np.fmin(low, traces, out=low)
                np.fmax(high, traces, out=high)
        return chunk

    def blank(self, rows: int) -> Chunk:
        """Return a chunk of this job's shape, filled with NaN."""
        times = self.stages[-1].times
        return Chunk(
            figures=np.full((rows, len(self.metrics) + 1), np.nan),
            reasons=[""] * rows,
            envelope=np.full((2, len(self.traced), len(times)), np.nan),
        )

    def replay(self, row: Array) -> Run:
        """Return the designed controller's run for one sample, or raise its error."""
        (outcomes,) = self._simulate([self._case(row)])
        return _designed_run(outcomes)

    def key(self, rows: Array) -> str:
        """Return a hash of all that decides the results, by which a checkpoint is recognised.

        Users' checkpoints hold it, so the order and the types of what is hashed must stay.
        """
        if self.redesign:
            self._cases(rows[:1])  # so that each of the user's functions has been called
        loops = {
            label: (setups[0].loop.model, setups[0].task.dt, setups[0].x0)
            for label, setups in self._nominal.setups.items()
        }
        stages = [_stage_data(stage) for stage in self.stages]
        if self.scenario.sensors or self.scenario.loads:  # their signals are only in the setups
            setups = self._nominal.setups[DESIGNED]
            stages += [_stage_data(Stage(setup.task.times, setup.signals)) for setup in setups]
        criteria = (self.requirements, self.nominal_metrics, self._function_digests())
        return digest((self.study.plant, loops, stages, criteria, self.redesign, self.names, rows))

    def has_side_effects(self) -> bool:
        """Whether calling the user's functions has changed what they read, such as a list."""
        return self._digests_before_run != [digests_of_parts(f) for f in self._user_functions()]

    def _user_functions(self) -> list[object]:
        """Return what of the user's is called for each sample. Some may be None, or plain data."""
        functions: list[object] = [self.study.metrics]
        if self.redesign:
            functions += [self.study.design, self.scenario.initial]
            functions += [self.study.baselines[label] for label in self.baselines]
        return functions

    def _function_digests(self) -> list[dict[str, str]]:
        """Hash the user's functions, less what calling them changes, such as a count of calls."""
        unchanged = []
        for function, before in zip(self._user_functions(), self._digests_before_run):
            after = digests_of_parts(function)
            unchanged.append({path: h for path, h in after.items() if before.get(path) == h})
        return unchanged

    def _require_effect_on_run(self) -> None:
        """Refuse to vary what the controller or a signal overrides."""
        setup = self._nominal.setups[DESIGNED][-1]
        for name in self.names:
            signal = setup.signals.get(name)
            if name in setup.loop.commands or (signal and not signal.relative):
                by = "a signal" if signal else "the controller"
                raise ModelError(f"{name!r} is set by {by}, so varying it would change nothing.")

    def _require_effect_on_design(self) -> None:
        """Refuse to vary what the design's equilibrium solves for."""
        for name in self.names:
            if name in self.study.internal.nominal.point.internal.free:
                raise ModelError(
                    f"the design solves for {name!r}, so varying it would change nothing."
                )

    @cached_property
    def _nominal(self) -> _Case:
        return self._case_of_design(self.study.internal.nominal)

    def _case_of_design(self, designed: StudyDesign) -> _Case:
        controllers = candidates(self.study, designed, self.baselines)
        setups = {
            label: candidate.setups(self.scenario, self.stages)
            for label, candidate in controllers.items()
        }
        return _Case(designed, setups)

    def _case(self, row: Array) -> _Case:
        """Return one sample, ready to run."""
        plant = self.study.plant
        sample = dict(zip(self.names, row.tolist()))
        require_within_bounds(plant, sample.items())
        case = self._nominal
        if self.redesign:
            # Parameters and inputs go into the design, and only initial states into the run.
            parameters = {name: v for name, v in sample.items() if name not in plant.initial}
            sample = {name: v for name, v in sample.items() if name not in parameters}
            with _design_lock:
                designed = self.study.internal.redesign(parameters, near=case.designed.point)
                case = self._case_of_design(designed)
        setups = {
            label: [setup.with_values(sample) for setup in stages]
            for label, stages in case.setups.items()
        }
        return _Case(case.designed, setups)

    def _cases(self, rows: Array) -> tuple[dict[int, _Case], dict[int, str]]:
        """Return the samples that can run, and why each other one cannot, both by row."""
        cases = {}
        failures = {}
        for i, row in enumerate(rows):
            raise_if_cancelled()
            try:
                cases[i] = self._case(row)
            except Exception as error:  # a user's design function may raise anything
                failures[i] = _reason(error)
        return cases, failures

    def _simulate(self, cases: list[_Case]) -> list[_Outcomes]:
        """Run the cases side by side, under one controller after another."""
        by_case: list[_Outcomes] = [{} for _ in cases]
        for label in (DESIGNED, *self.baselines):
            runs = run_stages([case.setups[label] for case in cases], widest_lanes())
            for outcomes, run in zip(by_case, runs):
                outcomes[label] = run
        return by_case

    def _judge(self, case: _Case, outcomes: _Outcomes) -> _Verdict:
        run = _designed_run(outcomes)
        runs = {label: outcome for label, outcome in outcomes.items() if isinstance(outcome, Run)}
        by_label = {label: measure(self.study, each, case.designed) for label, each in runs.items()}
        with _design_lock:
            add_margins(by_label, self.requirements, runs, DESIGNED, case.designed.point)
        metrics = by_label[DESIGNED]
        checks = judge(self.requirements, run, metrics, by_label)
        slacks = [r.slack(check.value) for r, check in zip(self.requirements, checks)]
        failures = [f"{c.name} is {c.value:.4g}, not {c.limit}" for c in checks if not c.passed]
        for label in run.internal.missed:  # a warning would be lost among the samples
            failures.append(
                f"the event {label!r} held at the start, and so did not fire: set at_start"
            )
            slacks.append(-np.inf)
        return _Verdict(metrics, slack=min(slacks, default=np.inf), reason="; ".join(failures))


def _designed_run(outcomes: _Outcomes) -> Run:
    """Return the run of the study's own controller, or raise the error that ended it."""
    outcome = outcomes[DESIGNED]
    if isinstance(outcome, SymloopError):
        raise outcome
    return outcome


def _stage_data(stage: Stage) -> tuple[Array, dict[str, tuple]]:
    """Return what of a stage decides a run, which the name of a signal's file does not."""
    signals = {
        name: sp.srepr(s.expression)
        if isinstance(s, Formula)
        else (s.times, s.values, s.kind, s.relative)
        for name, s in stage.signals.items()
    }
    return stage.times, signals


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, SymloopError) else f"{type(error).__name__}: {error}"
