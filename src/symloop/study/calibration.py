"""The files of ``symloop fit``: a report, a parameter file, and a record of both."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from .. import __version__
from ..codegen.export.record import Record, write_with_record
from ..symbolic.support.display import Table, blocks_of
from ..verify.files.writing import toml_line
from ..verify.fitting.comparison import Validation, chart_of
from ..verify.fitting.result import Fit
from .page import Item, Picture, page

REPORT, PARAMETERS = "fit.html", "parameters.toml"
_KIND, _VERSION = "symloop fit", 1


def save_fit(
    folder: Path,
    study: str,
    found: Fit,
    unseen: Validation | None,
    given: Mapping[str, float],
    data_files: Sequence[tuple[str, str]],
    notices: Sequence[str],
    overwrite: bool,
) -> None:
    """Write a fit's files. ``given`` are the parameters that the user changed before it."""
    files = {
        REPORT: _report(study, found, unseen, data_files, notices),
        PARAMETERS: _parameter_file(found, given),
    }
    content = {
        "symloop": __version__,
        "study": study,
        "parameters": {**given, **_estimated_parameters(found)},
        "estimates": found.parameters,
        "standard_errors": found.standard_errors,
        "correlations": found.correlations,
        "sum_of_squares": found.sum_of_squares,
        "rms": found.rms,
        "validation_rms": unseen.rms if unseen else None,
        "notices": list(notices),
    }
    write_with_record(folder, files, Record("fit.json", _KIND, _VERSION, content), overwrite)


def _estimated_parameters(found: Fit) -> dict[str, float]:
    """Return the estimates but for initial states, which belong to the data, not to the plant."""
    names = [unknown.name for unknown in found.internal.unknowns if unknown.experiment is None]
    return {name: found.parameters[name] for name in names}


def _parameter_file(found: Fit, given: Mapping[str, float]) -> str:
    lines = []
    estimated = _estimated_parameters(found)
    for name, value in {**given, **estimated}.items():
        remark = f"standard error {found.standard_errors[name]:.3g}" if name in estimated else "set"
        lines.append(toml_line(found.model, name, value, remark))
    return "".join(lines)


def _report(
    study: str,
    found: Fit,
    unseen: Validation | None,
    data_files: Sequence[tuple[str, str]],
    notices: Sequence[str],
) -> str:
    summary, estimates, *details = blocks_of(found)
    sections: dict[str, Sequence[Item]] = {
        "Estimates": [estimates, *(block for block in details if isinstance(block, str))],
        "Fit": _pictures(found),
        "Unseen data": [*blocks_of(unseen), *_pictures(unseen)] if unseen else [],
        "Statistics": [block for block in details if not isinstance(block, str)],
        "Data": [
            Table("Files", ["file", "use"], data_files),
            *(notice for notice in notices if notice not in found.warnings),
        ],
    }
    verdict = (
        "Read the warnings before using these estimates."
        if found.warnings
        else ("The data determine the estimates, and the residuals look like noise.")
    )
    return page(f"Fit of {study}", verdict, not found.warnings, sections, lead=str(summary))


def _pictures(compared: Validation) -> list[Item]:
    return [
        Picture("Measurements and model", chart_of(compared, residuals=False)),
        Picture("Residuals", chart_of(compared, residuals=True)),
    ]
