"""What each command does. Each returns the exit status."""

import re
from argparse import Namespace
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .catalogue import SHIPPED, module_of
from .symbolic.errors import DataError

if TYPE_CHECKING:
    from .study import Study


def _pairs(items: list[str], flag: str, form: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items:
        name, sign, value = (part.strip() for part in item.rpartition("="))
        if not (name and sign):
            raise DataError(f"{flag} takes {form}, not {item!r}.")
        if found.setdefault(name, value) != value:
            raise DataError(f"{flag} gives {name!r} twice.")
    return found


def _number(text: str, where: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise DataError(f"{where}: {text!r} is not a number.") from None


def _loaded(a: Namespace) -> tuple["Study", dict[str, float]]:
    """Return the study and the parameters that the command line changes."""
    from .study import Study

    given = {k: _number(v, f"--set {k}") for k, v in _pairs(a.set, "--set", "NAME=VALUE").items()}
    study = Study.load(a.study)
    if a.params:
        from .verify.files.parameters import read_parameters

        options = {"decimal": a.decimal, "encoding": a.encoding, "sheet": a.sheet}
        given = read_parameters(a.params, study.plant, **options) | given
    study.plant.with_parameters(given)
    return study, given


def _data(a: Namespace, study: "Study") -> list[Any]:
    if not a.signals:
        return []
    from .verify.files.series import read_signals

    renamed = _pairs(a.column, "--column", "OLD=NEW")
    options = {
        k: getattr(a, k) for k in ("time", "decimal", "date_order", "timezone", "encoding", "sheet")
    }
    return [read_signals(path, columns=renamed or study.columns, **options) for path in a.signals]


def _check_out(a: Namespace) -> None:
    if Path(a.out).exists() and not Path(a.out).is_dir():
        raise DataError(f"--out {a.out} is a file, and must be a folder.")


def run_command(a: Namespace) -> int:
    _check_out(a)
    study, parameters = _loaded(a)
    results = study.run(parameters, data=_data(a, study), duration=a.duration, against=a.against)
    replace(results, notices=tuple(a.notices)).save(a.out, a.overwrite)
    print(results, f"Report: {Path(a.out, 'report.html')}", sep="\n")
    return 0 if results.passed else 1


def _values(text: str, where: str) -> Any:
    """Return a list of values or a distribution. The text is matched, never evaluated."""
    import numpy as np
    from scipy import stats

    if found := re.fullmatch(r"(uniform|normal|lognormal)\((.+),(.+)\)", text):
        a, b = _number(found[2], where), _number(found[3], where)
        if not (b > a if found[1] == "uniform" else b > 0 and (a > 0 or found[1] == "normal")):
            raise DataError(f"{where}: {text} has no spread, or a negative one.")
        kinds = {"uniform": stats.uniform(a, b - a), "normal": stats.norm(a, b)}
        return kinds.get(found[1], stats.lognorm(b, scale=a))
    if found := re.fullmatch(r"(.+):(.+):(\d{1,7})", text):
        return np.linspace(_number(found[1], where), _number(found[2], where), int(found[3]))
    return [_number(part, where) for part in text.split(",")]


def sweep_command(a: Namespace) -> int:
    from .sweeping import sweep

    _check_out(a)
    if bool(a.vary) == bool(a.table):
        raise DataError("give the samples either by --vary NAME=VALUES, or by --table FILE.")
    varied = {
        k: _values(v, f"--vary {k}") for k, v in _pairs(a.vary, "--vary", "NAME=VALUES").items()
    }
    study, parameters = _loaded(a)
    if a.table:
        from .verify.files.parameters import read_table

        varied = read_table(a.table, study.plant, a.decimal)
    checkpoint = Path(a.out, "checkpoint.sqlite")
    options = {
        k: getattr(a, k) for k in ("seed", "sampler", "scenario", "redesign", "workers", "duration")
    }
    study = replace(study, plant=study.plant.with_parameters(parameters))
    result = sweep(
        study, varied, n=a.samples, data=_data(a, study), checkpoint=checkpoint, **options
    )
    result.save(a.out, a.overwrite)
    checkpoint.unlink()
    print(result, f"Report: {Path(a.out, 'sweep.html')}", sep="\n")
    return 0 if result.pass_rate == 1 else 1


def check_command(a: Namespace) -> int:
    from .codegen.export import manifest
    from .designed import Designed

    folder = Path(a.folder)
    paths = sorted([*folder.glob(manifest.PATTERN), *folder.glob(f"*/{manifest.PATTERN}")])
    if not paths:
        raise DataError(f"{folder} holds no export: there is no {manifest.PATTERN} in it.")
    records = [manifest.read(path) for path in paths]
    study, parameters = _loaded(a)
    plant = study.plant.with_parameters(parameters)
    designed = Designed(study.design(plant), plant)
    now = manifest.sources(
        designed.controller, designed.point.model, designed.sample_time(study.dt)
    )
    lines = [line for record in records for line in manifest.changes(record, now)]
    lines += [line for path in paths for line in manifest.edits(path)]
    print(f"{folder} is stale:" if lines else f"{folder} is up to date with {study.name}.")
    for line in dict.fromkeys(lines):
        print(f"  {line}")
    return 1 if lines else 0


def show_command(a: Namespace) -> int:
    from .symbolic.display import Table

    study, parameters = _loaded(a)
    plant = study.plant.with_parameters(parameters)
    if a.write:
        from .verify.files.writing import parameter_file

        _write_new(Path(a.write), parameter_file(plant, Path(a.write).suffix))
        return 0
    print(study)
    groups = {"States (initial values)": plant.initial, "Inputs": plant.inputs}
    groups |= {"Parameters": plant.parameters, "Outputs": dict.fromkeys(plant.outputs)}  # type: ignore[dict-item]
    for title, values in groups.items():
        rows = [
            [
                k,
                v,
                plant.units.get(k),
                *(b if abs(b) < float("inf") else None for b in plant._range(k)),
                plant.descriptions.get(k),
            ]
            for k, v in values.items()
        ]
        columns = ["name", "value", "unit", "low", "high", "meaning"]
        print(Table(title, columns, rows, digits=10).text(height=len(rows)))
    return 0


def new_command(a: Namespace) -> int:
    if a.source and a.source not in SHIPPED:
        from .symbolic.names import unknown

        raise unknown(a.source, SHIPPED, "shipped study")
    if not (a.file or a.source):
        raise DataError("name the file to write, as in: symloop new my_study.py")
    module = module_of(a.source or "template").rpartition(".")[2]
    target = Path(a.file or f"{module}.py")
    if target.suffix != ".py":
        raise DataError(f"a study is a Python file, so {target} must end in .py.")
    _write_new(target, files("symloop.studies").joinpath(f"{module}.py").read_bytes())
    print(f"Run it with: symloop run {target}")
    return 0


def _write_new(path: Path, content: bytes) -> None:
    try:
        with path.open("xb") as file:
            file.write(content)
    except FileExistsError:
        raise DataError(
            f"{path} exists already, and was left as it is. Choose another name."
        ) from None
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror}.") from None
    print(f"Wrote {path}")


def list_command(_: Namespace) -> int:
    for name, text in SHIPPED.items():
        print(f"{name:<15}{text}")
    return 0
