"""What a run of a study found. ``Results`` adds the saving of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.model import Model
from ..symbolic.support.checks import Check, check_table
from ..symbolic.support.display import Block, Result, Table, blocks_of
from ..verify.run import Run
from .comparison import Comparison
from .declaration import Declaration
from .evaluation import DESIGNED, Metrics, labelled, requirements_of
from .study_design import StudyDesign


class Workings(NamedTuple):
    """``results.internal``: what the report and the files need. Users must not rely on it."""

    designed: StudyDesign
    metrics: Mapping[str, Mapping[str, Metrics]]  # by scenario, then by label
    code: Mapping[str, str]  # the text of each exported file, by its path


@dataclass(frozen=True, repr=False, eq=False)
class Findings(Result):
    study: Declaration
    runs: Mapping[str, Mapping[str, Run]]
    checks: tuple[Check, ...]
    comparison: Comparison | None
    notices: tuple[str, ...]
    internal: Workings

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def design(self) -> Any:
        return self.internal.designed.returned

    @property
    def controller(self) -> Model:
        return self.internal.designed.controller

    @property
    def point(self) -> OperatingPoint:
        return self.internal.designed.point

    @property
    def metrics(self) -> dict[str, float]:
        """By ``scenario/label/metric``, less the first scenario's name and the label "designed"."""
        return {
            "/".join((*path_of(self, scenario, label), name)): value
            for scenario, each in self.internal.metrics.items()
            for label, found in each.items()
            for name, value in found.items()
        }

    def __blocks__(self) -> list[Block]:
        """A summary: the requirements, any other check that fails, and the first metrics."""
        asked = sum(len(requirements_of(self.study, s)) for s in self.study.scenarios)
        shown = [check for i, check in enumerate(self.checks) if i < asked or not check.passed]
        return [
            *[check_table(shown, "Requirements")] * bool(shown),
            metric_table(self, self.study.scenarios[0].name, 8),
            *(blocks_of(self.comparison) if self.comparison else []),
            verdict_of(self),
        ]


def path_of(findings: Findings, scenario: str, label: str) -> list[str]:
    """Return what tells a run apart. The first scenario and the study's controller go unsaid."""
    path = [] if scenario == findings.study.scenarios[0].name else [scenario]
    return path if label == DESIGNED else [*path, label]


def verdict_of(findings: Findings) -> str:
    failed = sum(not check.passed for check in findings.checks)
    how = (
        f"{failed} of {len(findings.checks)} checks FAIL"
        if failed
        else f"all {len(findings.checks)} checks pass"
    )
    return f"{findings.study.name}: {how}"


def metric_table(findings: Findings, scenario: str, most: int | None = None) -> Table:
    each = findings.internal.metrics[scenario]
    names = list(each[DESIGNED])[:most]
    run = findings.runs[scenario][DESIGNED]
    rows = [[labelled(name, run), *(found.get(name) for found in each.values())] for name in names]
    return Table(f"Metrics: {scenario}", ["", *each], rows, digits=6)
