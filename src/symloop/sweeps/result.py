"""What a sweep found."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from .. import __version__
from ..codegen.export.record import Record, write_with_record
from ..symbolic.names import Array, Name, names_of, resolve
from ..symbolic.support.charts.chart import FILLED, Chart, Curve, Panel, Pen, over_time, with_unit
from ..symbolic.support.charts.figure import figure_of
from ..symbolic.support.display import Block, Result, Table, blocks_of
from ..symbolic.support.errors import SymloopError
from ..verify.files.cells import spreadsheet_safe
from ..verify.run import Run
from .job import Job

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAME = "sweep.json"
KIND = "symloop sweep"
VERSION = 1

VERDICT_COLUMNS = ("slack", "passed", "reason")  # the last ones of the table
_PENS = {
    "all samples": Pen("C0", FILLED, opacity=0.25),
    "nominal": Pen("C0", size=1),
    "worst": Pen("C3", size=1),
}


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    """What ``sweep`` found: a verdict for each sample, and the range of their trajectories.

    The trajectories themselves are not kept; ``replay`` computes one again.

    Attributes
    ----------
    table
        A row for each sample: its values, its metrics, ``slack``, ``passed``, and the ``reason``
        if it fails. The slack is the room to the nearest requirement, as a share of its limit. It
        is negative beyond the limit, and NaN for a sample that did not finish.
    nominal
        The run with the nominal values.
    envelopes
        For each of the first nine outputs and each command, two rows: the least and the most over
        all samples, at the times of the nominal run.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> study = sl.Study(
    ...     sl.Model({x: u - x}, inputs={u: 1}),
    ...     design=lambda plant: sl.place(sl.equilibrium(plant), [-4]),
    ...     scenarios=[sl.Scenario("release", t=10)],
    ...     requirements=[sl.Requirement("IAE_x", at_most=0.6)],
    ... )
    >>> result = sl.sweep(study, {x: [0, 2, 3, 4]}, progress=False)
    >>> result.pass_rate
    0.75
    >>> print(result.worst["x"], result.replay()["x"][0])
    4.0 4.0
    """

    table: pd.DataFrame
    nominal: Run
    envelopes: Mapping[str, Array]
    _job: Job

    @property
    def pass_rate(self) -> float:
        """The share of the samples that finish and meet every requirement, from 0 to 1."""
        return float(self.table["passed"].mean())

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the exact binomial interval for the pass rate. It holds for random samples.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1. The interval is two-sided.

        Returns
        -------
        tuple of float
            The lower and the upper limit.

        References
        ----------
        Clopper and Pearson (1934), "The use of confidence or fiducial limits illustrated in the
        case of the binomial", Biometrika 26.
        """
        passed = int(self.table["passed"].sum())
        failed = len(self.table) - passed
        tail = (1 - level) / 2
        # The limits are quantiles of beta distributions.
        low = betaincinv(passed, failed + 1, tail) if passed else 0.0
        high = betaincinv(passed + 1, failed, 1 - tail) if failed else 1.0
        return float(low), float(high)

    @property
    def worst(self) -> pd.Series:
        """The row with the least slack, among those that ran to their end if any did.

        Without requirements, it is the row in which the first metric is largest.
        """
        if self._job.requirements or not self._job.metrics:
            merit = self.table["slack"]
        else:
            first_metric = self.table.iloc[:, len(self._job.names)]
            merit = -first_metric
        index = merit.idxmin() if merit.notna().any() else 0
        return self.table.loc[index]

    def replay(self, index: int | None = None) -> Run:
        """Run one sample again, and return its whole trajectory.

        Parameters
        ----------
        index
            The sample's row in ``table``, by default the worst.

        Raises
        ------
        SymloopError
            The error of a sample whose design or run fails.
        """
        row = self.worst if index is None else self.table.loc[index]
        return self._job.replay(row[self._job.names].to_numpy(float))

    def plot(self, names: Iterable[Name] | None = None) -> "Figure":
        """Draw the envelopes with the nominal and the worst run, and return the figure.

        Parameters
        ----------
        names
            Which of the ``envelopes`` to draw, by default all.
        """
        return figure_of(self._chart(names_of(names) or list(self.envelopes)))

    def save(self, folder: str | os.PathLike, overwrite: bool = False) -> list[Path]:
        """Write ``sweep.html``, ``sweep.csv``, ``sweep.json`` and ``worst.csv``: all, or nothing.

        Parameters
        ----------
        folder
            Where to write. The files of an earlier sweep there are replaced.
        overwrite
            Also replace files that were edited, or that symloop did not write.

        Returns
        -------
        list of Path
            The files written.

        Raises
        ------
        ExportError
            If such a file is in the way, or the folder cannot be written.
        """
        worst_sample = self.worst[self._job.names].to_frame().T  # one row, as --table reads it
        files = {
            "sweep.html": self._report(),
            "sweep.csv": _csv(self.table),
            "worst.csv": _csv(worst_sample),
        }
        record = {
            "symloop": __version__,
            "study": self._job.study.name,
            "samples": len(self.table),
            "pass_rate": self.pass_rate,
            "confidence_interval": self.confidence_interval(),
            "worst": self.worst.to_dict(),
        }
        return write_with_record(
            Path(folder), files, Record(NAME, KIND, VERSION, record), overwrite
        )

    def _chart(self, names: list[str]) -> Chart:
        """Return a panel for each name."""
        runs = {"nominal": self.nominal}
        with contextlib.suppress(SymloopError):  # the worst sample may have no run
            runs["worst"] = self.replay()
        model = self.nominal.model
        t, panels = self.nominal.t, []
        for name in names:
            low, high = self.envelopes[resolve(name, self.envelopes, "envelope")]
            curves = [
                Curve(np.r_[t, t[::-1]], np.r_[low, high[::-1]], _PENS["all samples"], layer=1)
            ]
            curves += [Curve(run.t, run[name], _PENS[title]) for title, run in runs.items()]
            panels.append(Panel(with_unit(name, model.units.get(name)), curves=curves))
        legend = {title: _PENS[title] for title in ("all samples", *runs)}
        return over_time(panels, model.time_unit, legend)

    def _report(self) -> str:
        from ..study.page import Picture, page  # only saving needs the templates

        return page(
            f"Sweep of {self._job.study.name}",
            self._verdict(),
            self.pass_rate == 1,
            {
                "Figures": blocks_of(self)[1:],  # the first block is the verdict
                "Envelopes": [Picture("Outputs and inputs", self._chart(list(self.envelopes)))],
            },
        )

    def _verdict(self) -> str:
        low, high = self.confidence_interval()
        return (
            f"{self.table['passed'].sum()} of {len(self.table)} samples pass: "
            f"{100 * self.pass_rate:.4g} % (95 % confidence: {100 * low:.4g} to {100 * high:.4g} %)"
        )

    def __blocks__(self) -> list[Block]:
        worst = self.worst
        values_and_metrics = self.table.iloc[:, : -len(VERDICT_COLUMNS)]
        rows = [
            [name, column.min(), column.median(), column.max(), worst[name]]
            for name, column in values_and_metrics.items()
            if column.notna().any()
        ]
        columns = ["", "least", "median", "most", "worst case"]
        blocks: list[Block] = [
            self._verdict(),
            Table("Samples and metrics", columns, rows, digits=4),
        ]
        if worst["reason"]:
            blocks.append(f"The worst case is row {worst.name}: {worst['reason']}.")
        unfinished = self.table["reason"][self.table["slack"].isna()]
        if not unfinished.empty:
            blocks.append(
                f"{len(unfinished)} did not finish, "
                f"such as row {unfinished.index[0]}: {unfinished.iloc[0]}"
            )
        return blocks


def _csv(table: pd.DataFrame) -> str:
    safe = table.map(spreadsheet_safe).rename(columns=spreadsheet_safe)
    return safe.to_csv(index=False, lineterminator="\n")
