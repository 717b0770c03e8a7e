"""The results of a study's run, and saving them."""

import contextlib
import csv
import io
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..codegen.export import manifest
from ..codegen.export.folder import checksum, locked, write_files
from ..symbolic.support import storage
from ..symbolic.support.errors import DataError
from ..verify.files.cells import spreadsheet_safe
from ..verify.run import Run
from . import stored
from .findings import Findings, run_qualifiers
from .record import record_of

_CSV_FORMAT = "%.10g"  # more digits than the integration's tolerance leaves meaningful


@dataclass(frozen=True, repr=False, eq=False)
class Results(Findings):
    """What ``Study.run`` found: the design, every run, their metrics, and the checks.

    Attributes
    ----------
    study
        The study that was run.
    runs
        ``runs[scenario][label]`` is each Run. The study's controller has the label "designed",
        and each baseline its own.
    checks
        Those of the requirements, then of the operating point and the design, then of the
        exported code and the sampled controller.
    comparison
        With ``against=``, the ``parameters`` and ``gains`` that moved, and the ``checks`` of the
        old controller on this plant. Otherwise None.
    notices
        The text of each warning that the run gave.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> study = sl.Study(
    ...     sl.Model({x: u - x}, inputs={u: 1}),
    ...     design=lambda plant: sl.place(sl.equilibrium(plant), [-4]),
    ...     scenarios=[sl.Scenario("release", t=10, initial={x: 2})],
    ... )
    >>> results = study.run()
    >>> round(results.metrics["IAE_x"], 2), round(results.metrics["open loop/IAE_x"], 2)
    (0.25, 1.0)
    >>> list(results.runs["release"])
    ['designed', 'open loop']
    """

    def save(self, folder: str | os.PathLike, overwrite: bool = False) -> list[Path]:
        """Write the report, ``results.json``, the trajectories and the code: all, or nothing.

        Parameters
        ----------
        folder
            Where to write. The files of an earlier run there are replaced, and others are kept.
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
        from .report import report  # only saving needs the templates

        files: dict[str, str | bytes] = {"report.html": report(self), **self.internal.code}
        files |= self._trajectory_files()
        files[stored.NAME] = storage.dump(stored.KIND, stored.VERSION, record_of(self, files))
        folder = Path(folder)
        with locked(folder):
            ours = _written_before(folder)
            outdated = [name for name, _ in ours]
            # What ``export`` wrote into a code folder since then may be replaced too.
            for subfolder in {path.partition("/")[0] for path in self.internal.code}:
                for name, digest in manifest.owned(folder / subfolder):
                    ours.add((f"{subfolder}/{name}", digest))
            return write_files(folder, files, ours, overwrite, outdated)

    def _trajectory_files(self) -> dict[str, str]:
        """Return each run as CSV text, by a file name that is safe on any system."""
        files: dict[str, str] = {}
        for scenario, by_label in self.runs.items():
            for label, run in by_label.items():
                words = ["trajectory", *run_qualifiers(self, scenario, label)]
                stem = re.sub(r"[^a-z0-9]+", "-", "-".join(words).lower())
                while f"{stem}.csv" in files:  # labels may differ only in case or punctuation
                    stem += "-2"
                files[f"{stem}.csv"] = _as_csv(run)
        return files


def _as_csv(run: Run) -> str:
    """Return what ``to_dataframe().to_csv()`` would, without the wait for pandas."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(["t", *map(spreadsheet_safe, run.names)])
    line = ",".join([_CSV_FORMAT] * (1 + len(run.names))) + "\n"
    rows = np.column_stack([run.t, *(run[name] for name in run.names)]).tolist()
    return text.getvalue() + "".join(line % tuple(row) for row in rows).replace("nan", "")


def _written_before(folder: Path) -> set[tuple[str, str]]:
    """Return the path and checksum of each file that an earlier run saved in the folder."""
    path = folder / stored.NAME
    with contextlib.suppress(DataError, AttributeError):  # the record is missing or damaged
        files = stored.read_results(path).get("files", {})
        written = {(name, str(digest)) for name, digest in files.items()}
        written.add((stored.NAME, checksum(path.read_bytes())))
        return written
    return set()
