"""What a run of a study found. ``Results`` adds the saving of it.

The two are apart so that the report and the record can import the fields without a circle.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.model import Model
from ..symbolic.support.checks import Check, check_table
from ..symbolic.support.display import Block, Result, Table, blocks_of
from ..verify.run import Run
from .comparison import Comparison
from .declaration import Declaration
from .evaluation import DESIGNED, Metrics, metric_label, metric_unit, requirements_of
from .study_design import StudyDesign

_METRICS_IN_SUMMARY = 8  # so that it fits a screen; the report has them all


class Workings(NamedTuple):
    """``results.internal``: what the report and the files need. Users must not rely on it."""

    designed: StudyDesign
    metrics: Mapping[str, Mapping[str, Metrics]]  # by scenario, then by label
    steps: Mapping[str, Mapping[str, Metrics]]  # likewise, the overshoots and settling times
    code: Mapping[str, str | bytes]  # each exported file, by its path
    data_files: Sequence[tuple[str, str]] = ()  # each file that was read, and what it gave


@dataclass(frozen=True, repr=False, eq=False)
class Findings(Result):
    """The fields of ``Results``, whose docstring describes them."""

    study: Declaration
    runs: Mapping[str, Mapping[str, Run]]
    checks: tuple[Check, ...]
    comparison: Comparison | None
    notices: tuple[str, ...]
    internal: Workings

    @property
    def passed(self) -> bool:
        """Whether every check passes."""
        return all(check.passed for check in self.checks)

    @property
    def design(self) -> Any:
        """Whatever the study's design function returned."""
        return self.internal.designed.returned

    @property
    def controller(self) -> Model:
        """The designed controller. Several designs are joined into one."""
        return self.internal.designed.controller

    @property
    def point(self) -> OperatingPoint:
        """The design's operating point, or else the plant's at the closed loop's equilibrium."""
        return self.internal.designed.point

    @property
    def metrics(self) -> dict[str, float]:
        """By ``scenario/label/metric``, less the first scenario's name and the label "designed"."""
        flat = {}
        for scenario, by_label in self.internal.metrics.items():
            for label, metrics in by_label.items():
                prefix = run_qualifiers(self, scenario, label)
                steps = self.internal.steps[scenario].get(label, {})
                for name, value in (
                    metrics | {k: v for k, v in steps.items() if k not in metrics}
                ).items():
                    flat["/".join([*prefix, name])] = value
        return flat

    def __blocks__(self) -> list[Block]:
        """A summary: the requirements, any other check that fails, and each scenario's metrics."""
        blocks = leading_checks(self)
        blocks += [metric_table(self, name, _METRICS_IN_SUMMARY) for name in self.runs]
        if self.comparison:
            blocks += blocks_of(self.comparison)
        blocks.append(verdict_of(self))
        return blocks


def leading_checks(findings: Findings) -> list[Block]:
    """Return a table of the requirements and of any other check that fails, if there are any."""
    study, checks = findings.study, findings.checks
    required = sum(len(requirements_of(study, s)) for s in study.scenarios)  # these come first
    shown = [*checks[:required], *(check for check in checks[required:] if not check.passed)]
    return [check_table(shown, "Requirements")] if shown else []


def run_qualifiers(findings: Findings, scenario: str, label: str) -> list[str]:
    """Return a run's scenario and label, leaving out the first scenario and "designed"."""
    qualifiers = []
    if scenario != findings.study.scenarios[0].name:
        qualifiers.append(scenario)
    if label != DESIGNED:
        qualifiers.append(label)
    return qualifiers


def verdict_of(findings: Findings) -> str:
    """Return the line that says how many checks fail."""
    total = len(findings.checks)
    failed = [check for check in findings.checks if not check.passed]
    if failed:
        return f"{findings.study.name}: {len(failed)} of {total} checks FAIL"
    return f"{findings.study.name}: all {total} checks pass"


def metric_table(findings: Findings, scenario: str, most: int | None = None) -> Table:
    """Return the first ``most`` metrics and those of any step, with a column per controller."""
    designed, runs = findings.internal.designed, findings.runs[scenario]
    measured, steps = findings.internal.metrics[scenario], findings.internal.steps[scenario]
    required = [r.metric for r in findings.study.requirements if r.metric in measured[DESIGNED]]
    names = [*list(measured[DESIGNED])[:most], *required, *steps[DESIGNED]]

    rows, units = [], []
    for name in dict.fromkeys(names):
        values = [(steps.get(label, {}) | own).get(name) for label, own in measured.items()]
        rows.append([metric_label(name, runs[DESIGNED]), *values])
        units.append(metric_unit(name, findings.study, designed))
    columns = ["", *measured]
    if any(units):
        columns, rows = [*columns, "unit"], [[*row, unit] for row, unit in zip(rows, units)]
    return Table(f"Metrics: {scenario}", columns, rows, digits=6)
