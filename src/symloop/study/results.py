"""The results of a study's run, and saving them."""

import contextlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from ..codegen.export import manifest
from ..codegen.export.folder import checksum, locked, write_files
from ..symbolic.support import storage
from ..symbolic.support.errors import DataError
from ..verify.files.cells import spreadsheet_safe
from . import stored
from .findings import Findings, path_of
from .record import record_of


@dataclass(frozen=True, repr=False, eq=False)
class Results(Findings):
    """``runs[scenario][label]`` is each run; the study's controller has the label "designed"."""

    def save(self, folder: str | os.PathLike, overwrite: bool = False) -> list[Path]:
        """Write the report, ``results.json``, the trajectories and the code: all, or nothing."""
        from .report import report

        files = {"report.html": report(self), **self.internal.code}
        for scenario, each in self.runs.items():
            for label, run in each.items():
                name = re.sub(
                    r"[^a-z0-9]+",
                    "-",
                    "-".join(["trajectory", *path_of(self, scenario, label)]).lower(),
                )
                while f"{name}.csv" in files:
                    name += "-2"
                table = run.to_dataframe().rename(columns=spreadsheet_safe)
                files[f"{name}.csv"] = table.to_csv(float_format="%.10g", lineterminator="\n")
        files[stored.NAME] = storage.dump(stored.KIND, stored.VERSION, record_of(self, files))
        folder = Path(folder)
        with locked(folder):
            ours = _written_before(folder)
            outdated = [name for name, _ in ours]
            for inner in {name.partition("/")[0] for name in self.internal.code}:
                ours |= {(f"{inner}/{k}", digest) for k, digest in manifest.owned(folder / inner)}
            return write_files(folder, files, ours, overwrite, outdated)


def _written_before(folder: Path) -> set[tuple[str, str]]:
    with contextlib.suppress(DataError, AttributeError):
        files = stored.read_results(folder / stored.NAME).get("files", {})
        own = checksum((folder / stored.NAME).read_bytes())
        return {(stored.NAME, own), *((name, str(digest)) for name, digest in files.items())}
    return set()
