"""Loading what the options name: the study, its parameters and its logs."""

import os
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from ..catalogue import SHIPPED
from .values import assignments, line_range, set_values

if TYPE_CHECKING:
    from ..study.study import Study
    from ..verify.files.log import Log
    from ..verify.files.reading import Renaming
    from ..verify.signals import Signal

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}  # which are hard to type

_DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".mat")


def is_data_file(given: str) -> bool:
    """Whether this is no study: neither a shipped one nor Python, such as ``plant.py:name``."""
    if given in SHIPPED or ".py" in Path(given).suffix.lower():
        return False
    return os.path.isfile(given) or Path(given).suffix.lower() in _DATA_SUFFIXES


def load_study(arguments: Namespace) -> tuple["Study", dict[str, float]]:
    """Return the study and the changed parameters. ``--set`` wins over ``--params``."""
    from ..study.study import Study

    parameters = set_values(arguments.set)
    study = Study.load(arguments.study)
    if arguments.params:
        from ..codegen.export.folder import recover
        from ..verify.files.parameters import read_parameters

        recover(Path(arguments.params).parent)  # it may be the results.json of a killed run
        from_file = read_parameters(
            arguments.params,
            study.plant,
            decimal=arguments.decimal,
            encoding=arguments.encoding,
            sheet=arguments.sheet,
        )
        parameters = from_file | parameters
    study.plant.with_parameters(parameters)  # raises now for an unknown name or a bad value
    return study, parameters


def read_signal_files(
    arguments: Namespace, study: "Study", paths: list[str] | None = None
) -> list[dict[str, "Signal"]]:
    """Return the signals of each of these files, or by default of those of ``--signals``."""
    paths = arguments.signals if paths is None else paths
    logs = [read_log_file(path, arguments, study.columns) for path in paths]
    for log in logs:
        log.warn()
    return [log.signals for log in logs]


def read_log_file(path: str, arguments: Namespace, columns: "Renaming" = None) -> "Log":
    from ..verify.files.reading import Options, read_log

    options = Options(
        columns=assignments(arguments.column, "--column", "OLD=NEW") or columns,
        time=arguments.time,
        kind="hold" if getattr(arguments, "hold", False) else "linear",
        decimal=arguments.decimal,
        date_order=arguments.date_order,
        timezone=arguments.timezone,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
        sample_time=arguments.sample_time,
        tag=arguments.tag,
        header=arguments.header,
        lines=line_range(arguments.lines) if arguments.lines else None,
        separator=_SEPARATORS.get(arguments.separator, arguments.separator),
    )
    return read_log(Path(path), options)
