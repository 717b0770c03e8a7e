"""What a run of a study found, and saving it."""

import contextlib
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__
from ..codegen.export import manifest
from ..codegen.export.folder import checksum, locked, write_files
from ..design.steady_state.operating_point import OperatingPoint
from ..symbolic.model import Model
from ..symbolic.names import Array
from ..symbolic.support import storage
from ..symbolic.support.checks import Check, check_table
from ..symbolic.support.display import Block, Result, Table
from ..symbolic.support.errors import DataError
from ..verify.files.cells import spreadsheet_safe
from ..verify.run import Run
from . import stored
from .comparison import Comparison
from .evaluation import DESIGNED, Metrics, labelled, requirements_of
from .study_design import Designed

if TYPE_CHECKING:
    from .study import Study


@dataclass(frozen=True, repr=False, eq=False)
class Results(Result):
    """``runs[scenario][label]`` is each run; the study's controller has the label "designed"."""

    study: "Study"
    runs: Mapping[str, Mapping[str, Run]]
    checks: tuple[Check, ...]
    comparison: Comparison | None
    notices: tuple[str, ...]
    _designed: Designed
    _metrics: Mapping[str, Mapping[str, Metrics]]
    _code: Mapping[str, str]

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def design(self) -> Any:
        return self._designed.returned

    @property
    def controller(self) -> Model:
        return self._designed.controller

    @property
    def point(self) -> OperatingPoint:
        return self._designed.point

    @property
    def metrics(self) -> dict[str, float]:
        """By ``scenario/label/metric``, less the first scenario's name and the label "designed"."""
        return {
            "/".join((*self._path(scenario, label), name)): value
            for scenario, each in self._metrics.items()
            for label, found in each.items()
            for name, value in found.items()
        }

    def _path(self, scenario: str, label: str) -> list[str]:
        return [scenario] * (scenario != self.study.scenarios[0].name) + [label] * (
            label != DESIGNED
        )

    def save(self, folder: str | os.PathLike, overwrite: bool = False) -> list[Path]:
        """Write the report, ``results.json``, the trajectories and the code: all, or nothing."""
        from .report import report

        files = {"report.html": report(self), **self._code}
        for scenario, each in self.runs.items():
            for label, run in each.items():
                name = re.sub(
                    r"[^a-z0-9]+",
                    "-",
                    "-".join(["trajectory", *self._path(scenario, label)]).lower(),
                )
                while f"{name}.csv" in files:
                    name += "-2"
                table = run.to_dataframe().rename(columns=spreadsheet_safe)
                files[f"{name}.csv"] = table.to_csv(float_format="%.10g", lineterminator="\n")
        files[stored.NAME] = storage.dump(stored.KIND, stored.VERSION, self._record(files))
        folder = Path(folder)
        with locked(folder):
            ours = _written_before(folder)
            outdated = [name for name, _ in ours]
            for inner in {name.partition("/")[0] for name in self._code}:
                ours |= {(f"{inner}/{k}", digest) for k, digest in manifest.owned(folder / inner)}
            return write_files(folder, files, ours, overwrite, outdated)

    def _record(self, files: Mapping[str, str]) -> dict[str, Any]:
        gains, plant, metrics = self._designed.gains, self._designed.plant, self.metrics
        record = {
            "symloop": __version__,
            "study": self.study.name,
            "passed": self.passed,
            "parameters": plant.parameters,
            "inputs": plant.inputs,
            "equilibrium": self.point.values,
            "poles": self._poles(),
            "gains": {name: gain.values for name, gain in gains.items()},
            "gain_names": {k: {"rows": g.rows, "columns": g.columns} for k, g in gains.items()},
            "metrics": {k: v for k, v in metrics.items() if math.isfinite(v)},
            "other_metrics": {k: str(v) for k, v in metrics.items() if not math.isfinite(v)},
            "checks": [vars(check) for check in self.checks],
            "notices": self.notices,
            "controller": manifest.record(self.controller) | {"dt": self.controller.dt},
            "files": {name: checksum(text) for name, text in files.items()},
        }
        if moved := self.comparison:
            record["comparison"] = {
                "parameters": [change._asdict() for change in moved.parameters],
                "gains": [change._asdict() for change in moved.gains],
                "checks": [vars(check) for check in moved.checks],
            }
        return storage.plain_data(record)

    def _poles(self) -> dict[str, Array]:
        poles = {"plant": self.point.poles, "loop": self._designed.poles}
        if dt := self.controller.dt:
            poles["loop_z"] = np.exp(dt * poles["loop"])
        return poles

    def _verdict(self) -> str:
        failed = sum(not check.passed for check in self.checks)
        how = (
            f"{failed} of {len(self.checks)} checks FAIL"
            if failed
            else f"all {len(self.checks)} checks pass"
        )
        return f"{self.study.name}: {how}"

    def _metric_table(self, scenario: str, most: int | None = None) -> Table:
        each = self._metrics[scenario]
        names = list(each[DESIGNED])[:most]
        run = self.runs[scenario][DESIGNED]
        rows = [
            [labelled(name, run), *(found.get(name) for found in each.values())] for name in names
        ]
        return Table(f"Metrics: {scenario}", ["", *each], rows, digits=6)

    def _blocks(self) -> list[Block]:
        """A summary: the requirements, any other check that fails, and the first metrics."""
        asked = sum(len(requirements_of(self.study, s)) for s in self.study.scenarios)
        shown = [check for i, check in enumerate(self.checks) if i < asked or not check.passed]
        return [
            *[check_table(shown, "Requirements")] * bool(shown),
            self._metric_table(self.study.scenarios[0].name, 8),
            *(self.comparison._blocks() if self.comparison else []),
            self._verdict(),
        ]


def _written_before(folder: Path) -> set[tuple[str, str]]:
    with contextlib.suppress(DataError, AttributeError):
        files = stored.read_results(folder / stored.NAME).get("files", {})
        own = checksum((folder / stored.NAME).read_bytes())
        return {(stored.NAME, own), *((name, str(digest)) for name, digest in files.items())}
    return set()
