"""What a sweep found."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from scipy.special import betaincinv

from .. import __version__
from ..codegen.export.folder import checksum, locked, write_files
from ..symbolic.names import Array, Name, names_of, resolve
from ..symbolic.support import storage
from ..symbolic.support.display import Block, Result, Table, blocks_of, label
from ..symbolic.support.errors import DataError, SymloopError
from ..verify.files.cells import spreadsheet_safe
from ..verify.plots import finish, panels_of
from ..verify.run import Run
from .job import Job

KIND, VERSION, NAME = "symloop sweep", 1, "sweep.json"


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    """``table`` has a row a sample: its values, metrics, ``slack``, ``passed`` and ``reason``.

    The slack is the room to the nearest requirement, as a share of its limit. ``envelopes`` hold
    the least and the most of each output and command, at the times of the ``nominal`` run.
    """

    table: pd.DataFrame
    nominal: Run
    envelopes: Mapping[str, Array]
    _job: Job

    @property
    def pass_rate(self) -> float:
        return float(self.table["passed"].mean())

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return Clopper and Pearson's interval for the pass rate. It holds for random samples."""
        passed, n, tail = int(self.table["passed"].sum()), len(self.table), (1 - level) / 2
        low = betaincinv(passed, n - passed + 1, tail) if passed else 0.0
        high = betaincinv(passed + 1, n - passed, 1 - tail) if passed < n else 1.0
        return float(low), float(high)

    @property
    def worst(self) -> pd.Series:
        """The row with the least slack, among those that ran to their end if any did."""
        table = self.table
        by = (
            table["slack"]
            if self._job.requirements or not self._job.metrics
            else -table.iloc[:, len(self._job.names)]
        )
        return table.loc[by.idxmin() if by.notna().any() else 0]

    def replay(self, index: int | None = None) -> Run:
        """Run one row again, by default the worst. One that failed raises its error."""
        row = self.worst if index is None else self.table.loc[index]
        return self._job.replay(row[self._job.names].to_numpy(float))

    def plot(self, names: Iterable[Name] | None = None) -> Any:
        """Draw the envelopes with the nominal and the worst run, and return the figure."""
        return self._plot(names_of(names) or list(self.envelopes), detached=False)

    def _plot(self, names: list[str], detached: bool) -> Any:
        runs = {"nominal": self.nominal}
        with contextlib.suppress(SymloopError):
            runs["worst"] = self.replay()
        axes, lines, model = panels_of(len(names), detached), {}, self.nominal.model
        for axis, name in zip(axes, names):
            bounds = self.envelopes[resolve(name, self.envelopes, "envelope")]
            lines["all samples"] = axis.fill_between(
                self.nominal.t, *bounds, alpha=0.25, linewidth=0
            )
            for (title, run), colour in zip(runs.items(), ("C0", "C3")):
                (lines[title],) = axis.plot(run.t, run[name], colour, linewidth=1)
            axis.set_title(label(name, model.units.get(name)), fontsize=10, loc="left")
        return finish(axes, model.time_unit, lines)

    def save(self, folder: str | os.PathLike, overwrite: bool = False) -> list[Path]:
        """Write ``sweep.html``, ``sweep.csv``, ``sweep.json`` and ``worst.csv``."""
        from ..study.report import page

        def csv(table: pd.DataFrame) -> str:
            safe = table.map(spreadsheet_safe).rename(columns=spreadsheet_safe)
            return safe.to_csv(index=False, lineterminator="\n")

        name, figure = self._job.study.name, self._plot(list(self.envelopes), detached=True)
        sections: dict[str, list] = {
            "Figures": blocks_of(self)[1:],
            "Envelopes": [("Outputs and inputs", figure)],
        }
        files = {
            "sweep.html": page(f"Sweep of {name}", self._verdict(), self.pass_rate == 1, sections),
            "sweep.csv": csv(self.table),
            "worst.csv": csv(self.worst[self._job.names].to_frame().T),
        }
        record = {"symloop": __version__, "study": name, "samples": len(self.table)}
        record |= {"pass_rate": self.pass_rate, "confidence_interval": self.confidence_interval()}
        record |= {
            "worst": self.worst.to_dict(),
            "files": {k: checksum(v) for k, v in files.items()},
        }
        files[NAME] = storage.dump(KIND, VERSION, record)
        folder = Path(folder)
        with locked(folder):
            return write_files(folder, files, _written_before(folder), overwrite)

    def _verdict(self) -> str:
        low, high = self.confidence_interval()
        return (
            f"{self.table['passed'].sum()} of {len(self.table)} samples pass: "
            f"{100 * self.pass_rate:.4g} % (95 % confidence: {100 * low:.4g} to {100 * high:.4g} %)"
        )

    def __blocks__(self) -> list[Block]:
        table, worst = self.table, self.worst
        rows = [
            [name, column.min(), column.median(), column.max(), worst[name]]
            for name, column in table.iloc[:, :-3].items()
            if column.notna().any()
        ]
        blocks: list[Block] = [self._verdict()]
        blocks += [
            Table("Samples and metrics", ["", "least", "median", "most", "worst case"], rows, 4)
        ]
        blocks += [f"The worst case is row {worst.name}: {worst['reason']}."] * bool(
            worst["reason"]
        )
        for index, reason in table["reason"][table["slack"].isna()].head(1).items():
            blocks.append(
                f"{table['slack'].isna().sum()} did not finish, such as row {index}: {reason}"
            )
        return blocks


def _written_before(folder: Path) -> set[tuple[str, str]]:
    with contextlib.suppress(DataError):
        files = storage.load(folder / NAME, KIND, VERSION, {"files": dict})["files"]
        own = checksum((folder / NAME).read_bytes())
        return {(NAME, own), *((name, str(digest)) for name, digest in files.items())}
    return set()
