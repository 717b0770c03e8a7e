"""What each command does. Each returns the exit status.

Studies, sweeps, exports and the file readers are slow to import, so each command imports only
those that it uses.
"""

import math
import os
from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from ..catalogue import SHIPPED, module_of
from ..symbolic.model import Model, bounds_of
from ..symbolic.names import unknown
from ..symbolic.support.display import Table
from ..symbolic.support.errors import DataError
from .inputs import is_data_file, load_study, read_log_file, read_signal_files
from .values import name_list, set_values, varied_values

if TYPE_CHECKING:
    pass

_OK = 0
_FAILED = 1  # a check fails, or an export is stale
_SHOWN_DIGITS = 10  # so that `show` prints a typed value as it was typed


def run_command(arguments: Namespace) -> int:
    """Run a study and save its results."""
    _check_options(arguments)
    study, parameters = load_study(arguments)
    results = study.run(
        parameters,
        data=read_signal_files(arguments, study),
        duration=arguments.duration,
        against=arguments.against,
        export=arguments.export,
    )
    # These notices include those from loading the study and reading the files.
    results = replace(results, notices=tuple(arguments.notices))
    if arguments.params:
        files = [(str(arguments.params), "parameters"), *results.internal.data_files]
        results = replace(results, internal=results.internal._replace(data_files=files))
    results.save(arguments.out, arguments.overwrite)
    print(results)
    print(f"Report: {Path(arguments.out, 'report.html')}")
    return _OK if results.passed else _FAILED


def sweep_command(arguments: Namespace) -> int:
    """Run a sweep and save it. Until then, a checkpoint in its folder lets it resume."""
    _check_options(arguments)
    if bool(arguments.vary) == bool(arguments.table):
        raise DataError("give the samples either by --vary NAME=VALUES, or by --table FILE.")
    samples = varied_values(arguments.vary)

    from ..sweeps.checkpoint import reserved
    from ..sweeps.sweep import sweep
    from ..verify.files.parameters import read_samples

    study, parameters = load_study(arguments)
    if arguments.table:
        samples = read_samples(arguments.table, study.plant, arguments.decimal)
    study = replace(study, plant=study.plant.with_parameters(parameters))
    checkpoint = Path(arguments.out, "checkpoint.sqlite")
    # Hold the checkpoint until it is deleted, or another sweep could open it just before that.
    with reserved(checkpoint):
        result = sweep(
            study,
            samples,
            n=arguments.samples,
            seed=arguments.seed,
            sampler=arguments.sampler,
            redesign=arguments.redesign,
            scenario=arguments.scenario,
            data=read_signal_files(arguments, study),
            duration=arguments.duration,
            workers=arguments.workers,
            checkpoint=checkpoint,
        )
        result.save(arguments.out, arguments.overwrite)
        checkpoint.unlink(missing_ok=True)
    print(result)
    print(f"Report: {Path(arguments.out, 'sweep.html')}")
    return _OK if result.pass_rate == 1 else _FAILED


def fit_command(arguments: Namespace) -> int:
    """Estimate parameters from logs, and save a report and a parameter file."""
    _check_options(arguments)
    if not arguments.signals or not name_list(arguments.estimate):
        raise DataError("give the data by --signals FILE, and the unknowns by --estimate A,B.")
    sigma = set_values(arguments.sigma, "--sigma")

    from ..design.steady_state.equilibrium import equilibrium
    from ..study.calibration import PARAMETERS, REPORT, save_fit
    from ..verify.fitting.fit import fit

    study, parameters = load_study(arguments)
    data = read_signal_files(arguments, study)
    other_data = read_signal_files(arguments, study, arguments.validate)
    found = fit(
        study.plant.with_parameters(parameters),
        data,
        name_list(arguments.estimate),
        sigma or "estimate",
        initial=equilibrium if arguments.at_rest else None,
        loss=arguments.loss,
        starts=arguments.starts,
        seed=arguments.seed,
    )
    unseen = found.validate(other_data) if other_data else None
    files = [(path, "fitted") for path in arguments.signals]
    files += [(path, "unseen") for path in arguments.validate]
    files += [(arguments.params, "parameters")] if arguments.params else []
    out = Path(arguments.out)
    save_fit(
        out, study.name, found, unseen, parameters, files, arguments.notices, arguments.overwrite
    )
    print(found)
    if unseen:
        print(f"\nOn unseen data:\n{unseen}")
    print(f"Report: {out / REPORT}")
    print(f"For new gains: symloop run {arguments.study} --params {out / PARAMETERS} --against DIR")
    is_determined = all(map(math.isfinite, found.standard_errors.values()))
    return _OK if is_determined and all(check.passed for check in found.checks) else _FAILED


def check_command(arguments: Namespace) -> int:
    """Design again, and list how the exports in a folder differ from that or were edited."""
    from ..codegen.export import manifest
    from ..study.study_design import StudyDesign
    from ..verify.generated.export import as_exported

    folder = Path(arguments.folder)
    paths = manifest.manifests_in(folder)
    for subfolder in sorted(folder.glob("*/")):
        paths += manifest.manifests_in(subfolder)
    if not paths:
        raise DataError(f"{folder} holds no export: there is no {manifest.PATTERN} in it.")
    records = [manifest.read(path) for path in paths]

    study, parameters = load_study(arguments)
    plant = study.plant.with_parameters(parameters)
    designed = StudyDesign(study.design(plant), plant)
    dt = designed.sample_time(study.dt)
    differences: list[str] = []
    for record in records:
        if manifest.is_of_a_plant(record):  # as the study gives it, or at its operating point
            today = (manifest.sources(k, None, k.dt) for k in (designed.point.model, plant))
            fewest = min(([*manifest.changes(record, each)] for each in today), key=len)
            differences += fewest
            continue
        controller = as_exported(designed.controller, record)
        differences += manifest.changes(
            record, manifest.sources(controller, designed.point.model, dt)
        )
    differences += [line for path in paths for line in manifest.edits(path)]
    if not differences:
        print(f"{folder} is up to date with {study.name}.")
        return _OK
    print(f"{folder} is stale:")
    for line in dict.fromkeys(differences):  # the exports of one run report the same changes
        print(f"  {line}")
    return _FAILED


def show_command(arguments: Namespace) -> int:
    """Print the plant's variables, or write them as a parameter file. Or print a log's summary."""
    if is_data_file(arguments.study):
        if arguments.write or arguments.params or arguments.set:
            raise DataError("--write, --params and --set are for a study, not for a data file.")
        print(read_log_file(arguments.study, arguments).text())
        return _OK
    study, parameters = load_study(arguments)
    plant = study.plant.with_parameters(parameters)
    if arguments.write:
        from ..verify.files.writing import parameter_file

        path = Path(arguments.write)
        _write_new(path, parameter_file(plant, path.suffix))
        return _OK
    print(study)
    _print_variables("States (initial values)", plant.initial, plant)
    _print_variables("Inputs", plant.inputs, plant)
    _print_variables("Parameters", plant.parameters, plant)
    _print_variables("Outputs", dict.fromkeys(plant.outputs), plant)
    return _OK


def new_command(arguments: Namespace) -> int:
    """Copy the template, or a shipped study, to a new file."""
    if arguments.source and arguments.source not in SHIPPED:
        raise unknown(arguments.source, SHIPPED, "shipped study")
    if not (arguments.file or arguments.source):
        raise DataError("name the file to write, as in: symloop new my_study.py")
    package, _, module = module_of(arguments.source or "template").rpartition(".")
    target = Path(arguments.file or f"{module}.py")
    if target.suffix != ".py":
        raise DataError(f"a study is a Python file, so {target} must end in .py.")
    _write_new(target, files(package).joinpath(f"{module}.py").read_bytes())
    print(f"Run it with: symloop run {target}")
    return _OK


def list_command(_: Namespace) -> int:
    """Print the shipped studies."""
    for name, summary in SHIPPED.items():
        print(f"{name:<15}{summary}")
    return _OK


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "run": run_command,
    "sweep": sweep_command,
    "fit": fit_command,
    "check": check_command,
    "show": show_command,
    "new": new_command,
    "list": list_command,
}


def _check_options(arguments: Namespace) -> None:
    """Refuse what is plainly wrong before the study is loaded and designed."""
    if os.path.exists(arguments.out) and not os.path.isdir(arguments.out):
        raise DataError(f"--out {arguments.out} is a file, and must be a folder.")
    duration = getattr(arguments, "duration", None)
    if duration is not None and not 0 < duration < math.inf:
        raise DataError(f"the duration must be a positive, finite number, not {duration:g}.")


def _print_variables(title: str, values: Mapping[str, float | None], plant: Model) -> None:
    rows = []
    for name, value in values.items():
        low, high = (bound if math.isfinite(bound) else None for bound in bounds_of(plant, name))
        rows.append([name, value, plant.units.get(name), low, high, plant.descriptions.get(name)])
    columns = ["name", "value", "unit", "low", "high", "meaning"]
    print(Table(title, columns, rows, digits=_SHOWN_DIGITS).text(height=len(rows)))


def _write_new(path: Path, content: bytes) -> None:
    """Write a file that must not exist yet, and say so."""
    try:
        file = path.open("xb")
        try:
            with file:
                file.write(content)
        except BaseException:  # half a file would be refused as existing, the next time
            path.unlink()
            raise
    except FileExistsError:
        raise DataError(
            f"{path} exists already, and was left as it is. Choose another name."
        ) from None
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror}.") from None
    print(f"Wrote {path}")
