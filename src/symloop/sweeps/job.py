"""Turning samples into figures: the work that a sweep hands to each worker."""

import threading
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..codegen.cancellation import raise_if_cancelled
from ..codegen.solver.build import widest_lanes
from ..study.evaluation import (
    DESIGNED,
    candidates,
    judge,
    measure,
    requirements_of,
    stages_for,
    with_margins,
)
from ..study.study import Study
from ..study.study_design import StudyDesign
from ..symbolic.model import require_within_bounds
from ..symbolic.names import Array, Values
from ..symbolic.support.errors import ModelError, SymloopError
from ..verify.run import Run
from ..verify.scenario import Scenario, run_stages
from ..verify.simulate import Setup
from .batches import Chunk
from .digest import digest, digests_of_parts

_designing = threading.Lock()  # designs share caches, and would hold Python's lock anyway


class _Case(NamedTuple):
    """A sample, ready to run: for each candidate, the setup of each stage."""

    designed: StudyDesign
    setups: dict[str, list[Setup]]


class Job:
    """Everything that a worker needs to turn rows of samples into rows of figures."""

    def __init__(
        self,
        study: Study,
        scenario: Scenario,
        names: list[str],
        redesign: bool,
        data: list[Values],
        duration: float | None,
    ) -> None:
        self.study, self.scenario, self.names, self.redesign = study, scenario, names, redesign
        self.requirements = requirements_of(study, scenario)
        self.baselines = list(
            dict.fromkeys(r.relative_to for r in self.requirements if r.relative_to)
        )
        self.stages = stages_for(scenario, study.internal.nominal, data, duration)
        if redesign:
            self._require_effect_on_design()
        else:
            self._require_effect()
        self._functions: list[Any] = [study.metrics]
        if redesign:
            self._functions += [study.design, scenario.initial]
            self._functions += [study.baselines[label] for label in self.baselines]
        self._unused = [*map(digests_of_parts, self._functions)]
        (runs,) = self._runs([self._nominal])
        if isinstance(run := runs[DESIGNED], SymloopError):
            raise type(run)(f"with the nominal values, {run}")
        self.nominal_run = run
        self.nominal_metrics = self._judged(self._nominal, runs)[0]
        self.metrics = list(self.nominal_metrics)
        self.traced = [*list(study.plant.outputs)[:9], *run.internal.loop.commands]

    def __getstate__(self) -> dict[str, Any]:
        return {
            k: v
            for k, v in vars(self).items()
            if k not in ("_nominal", "nominal_run", "_functions")
        }

    def _require_effect(self) -> None:
        code = self._nominal.setups[DESIGNED][-1]
        for name in self.names:
            signal = code.signals.get(name)
            if name in code.loop.commands or (signal and not signal.relative):
                by = "a signal" if signal else "the controller"
                raise ModelError(f"{name!r} is set by {by}, so varying it would change nothing.")

    def _require_effect_on_design(self) -> None:
        for name in self.names:
            if name in self.study.internal.nominal.point.internal.free:
                raise ModelError(
                    f"the design solves for {name!r}, so varying it would change nothing."
                )

    def key(self, rows: Array) -> str:
        """Return a hash of all that decides the results."""
        if self.redesign:
            self._ready(rows[:1], [""])  # so that each function has been called since ``_unused``
        # What a function changes when it is called, such as a count of its calls, is no setting.
        functions = [
            {path: part for path, part in digests_of_parts(f).items() if before.get(path) == part}
            for f, before in zip(self._functions, self._unused)
        ]
        loops = {
            label: (setups[0].loop.model, setups[0].task.dt, setups[0].x0)
            for label, setups in self._nominal.setups.items()
        }
        stages = [
            (
                stage.times,
                {k: (s.times, s.values, s.kind, s.relative) for k, s in stage.signals.items()},
            )
            for stage in self.stages
        ]
        judged = self.requirements, self.nominal_metrics, functions
        return digest((self.study.plant, loops, stages, judged, self.redesign, self.names, rows))

    @cached_property
    def _nominal(self) -> _Case:
        return self._prepared(self.study.internal.nominal)

    def _prepared(self, designed: StudyDesign) -> _Case:
        field = candidates(self.study, designed, self.baselines)
        setups = {k: each.setups(self.scenario, self.stages) for k, each in field.items()}
        return _Case(designed, setups)

    def _case(self, row: Array) -> _Case:
        study, sample = self.study, dict(zip(self.names, row.tolist()))
        require_within_bounds(study.plant, sample.items())
        case = self._nominal
        if self.redesign:
            values = {k: v for k, v in sample.items() if k not in study.plant.initial}
            sample = {k: v for k, v in sample.items() if k not in values}
            with _designing:
                case = self._prepared(study.internal.redesign(values, case.designed.point))
        changed = {
            label: [setup.with_values(sample) for setup in setups]
            for label, setups in case.setups.items()
        }
        return case._replace(setups=changed)

    def _runs(self, cases: list[_Case]) -> list[dict[str, Run | SymloopError]]:
        found: list[dict[str, Run | SymloopError]] = [{} for _ in cases]
        for label in (DESIGNED, *self.baselines):
            runs = run_stages([case.setups[label] for case in cases], widest_lanes())
            for each, run in zip(found, runs):
                each[label] = run
        return found

    def _judged(
        self, case: _Case, runs: dict[str, Run | SymloopError]
    ) -> tuple[dict[str, float], float, str]:
        """Return the metrics, the least slack of a requirement, and why the sample fails."""
        if isinstance(run := runs[DESIGNED], SymloopError):
            raise run
        each = {
            k: measure(self.study, r, case.designed) for k, r in runs.items() if isinstance(r, Run)
        }
        with _designing:
            each[DESIGNED] = with_margins(
                each[DESIGNED], self.requirements, run, case.designed.point
            )
        checks = judge(self.requirements, run, each[DESIGNED], each)
        slacks = [r.slack(check.value) for r, check in zip(self.requirements, checks)]
        reason = "; ".join(
            f"{c.name} is {c.value:.4g}, not {c.limit}" for c in checks if not c.passed
        )
        return each[DESIGNED], min(slacks, default=np.inf), reason

    def blank(self, rows: int) -> Chunk:
        envelope = np.full((2, len(self.traced), len(self.stages[-1].times)), np.nan)
        return Chunk(np.full((rows, len(self.metrics) + 1), np.nan), [""] * rows, envelope)

    def _ready(self, rows: Array, reasons: list[str]) -> list[tuple[int, _Case]]:
        """Return the samples that can run, by their index, and fill in the others' ``reasons``."""
        ready = []
        for i, row in enumerate(rows):
            raise_if_cancelled()
            try:
                ready.append((i, self._case(row)))
            except Exception as error:  # a user's design function may raise anything
                reasons[i] = _reason(error)
        return ready

    def __call__(self, rows: Array) -> Chunk:
        figures, reasons, (low, high) = chunk = self.blank(len(rows))
        lanes, ready = widest_lanes(), self._ready(rows, reasons)
        for first in range(0, len(ready), lanes):  # only these few trajectories exist at a time
            group = ready[first : first + lanes]
            for (i, case), runs in zip(group, self._runs([case for _, case in group])):
                try:
                    metrics, slack, reasons[i] = self._judged(case, runs)
                except Exception as error:
                    reasons[i] = _reason(error)
                    continue
                figures[i] = [*(metrics.get(name, np.nan) for name in self.metrics), slack]
                traces = np.array([runs[DESIGNED][name] for name in self.traced])  # type: ignore[index]
                np.fmin(low, traces, out=low)
                np.fmax(high, traces, out=high)
        return chunk

    def replay(self, row: Array) -> Run:
        run = self._runs([self._case(row)])[0][DESIGNED]
        if isinstance(run, SymloopError):
            raise run
        return run


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, SymloopError) else f"{type(error).__name__}: {error}"
