"""What each command does. Each returns the exit status."""

import math
import os
import re
from argparse import Namespace
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..catalogue import SHIPPED, module_of
from ..symbolic.model import bounds_of
from ..symbolic.support.errors import DataError

if TYPE_CHECKING:
    from ..study.study import Study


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
    from ..study.study import Study

    given = {k: _number(v, f"--set {k}") for k, v in _pairs(a.set, "--set", "NAME=VALUE").items()}
    study = Study.load(a.study)
    if a.params:
        from ..codegen.export.folder import recover
        from ..verify.files.parameters import read_parameters

        recover(Path(a.params).parent)  # it may be the results.json of a run that was killed
        options = {"decimal": a.decimal, "encoding": a.encoding, "sheet": a.sheet}
        given = read_parameters(a.params, study.plant, **options) | given
    study.plant.with_parameters(given)
    return study, given


def _data(a: Namespace, study: "Study") -> list[Any]:
    if not a.signals:
        return []
    from ..verify.files.series import read_signals

    renamed = _pairs(a.column, "--column", "OLD=NEW")
    options = {
        k: getattr(a, k) for k in ("time", "decimal", "date_order", "timezone", "encoding", "sheet")
    }
    return [read_signals(path, columns=renamed or study.columns, **options) for path in a.signals]


def _check_options(a: Namespace) -> None:
    """Refuse what is plainly wrong before the study is loaded and designed."""
    if os.path.exists(a.out) and not os.path.isdir(a.out):
        raise DataError(f"--out {a.out} is a file, and must be a folder.")
    if a.duration is not None and not 0 < a.duration < math.inf:
        raise DataError(f"the duration must be a positive, finite number, not {a.duration:g}.")


def run_command(a: Namespace) -> int:
    _check_options(a)
    study, parameters = _loaded(a)
    results = study.run(parameters, data=_data(a, study), duration=a.duration, against=a.against)
    replace(results, notices=tuple(a.notices)).save(a.out, a.overwrite)
    print(results, f"Report: {Path(a.out, 'report.html')}", sep="\n")
    return 0 if results.passed else 1


class _Span(NamedTuple):
    low: float
    high: float
    points: int


def _values(text: str, where: str) -> Any:
    """Return a list of values, a span or a distribution. The text is matched, never evaluated."""
    if found := re.fullmatch(r"(uniform|normal|lognormal)\((.+),(.+)\)", text):
        from scipy import stats

        a, b = _number(found[2], where), _number(found[3], where)
        if not (b > a if found[1] == "uniform" else b > 0 and (a > 0 or found[1] == "normal")):
            raise DataError(f"{where}: {text} has no spread, or a negative one.")
        kinds = {"uniform": stats.uniform(a, b - a), "normal": stats.norm(a, b)}
        return kinds.get(found[1], stats.lognorm(b, scale=a))
    if found := re.fullmatch(r"(.+):(.+):(.+)", text):
        low, high, points = (_number(part, where) for part in found.groups())
        if not (points.is_integer() and points >= 1):
            raise DataError(f"{where}: the count in {text} must be a whole number from 1 up.")
        if not math.isfinite(high - low):
            raise DataError(f"{where}: the ends of {text} must be finite.")
        return _Span(low, high, int(points))
    return [_number(part, where) for part in text.split(",")]


def _varied(a: Namespace) -> dict[str, Any]:
    """Return the values of each ``--vary``. Spans are counted before they are spelt out."""
    import numpy as np

    from ..sweeps.samples import require_sample_count

    given = _pairs(a.vary, "--vary", "NAME=VALUES")
    varied = {name: _values(text, f"--vary {name}") for name, text in given.items()}
    spans = {name: each for name, each in varied.items() if isinstance(each, _Span)}
    require_sample_count(math.prod(span.points for span in spans.values()))
    return varied | {name: np.linspace(*span) for name, span in spans.items()}


def sweep_command(a: Namespace) -> int:
    _check_options(a)
    if bool(a.vary) == bool(a.table):
        raise DataError("give the samples either by --vary NAME=VALUES, or by --table FILE.")
    varied = _varied(a)

    from ..sweeps.checkpoint import reserved
    from ..sweeps.sweep import sweep

    study, parameters = _loaded(a)
    if a.table:
        from ..verify.files.parameters import read_table

        varied = read_table(a.table, study.plant, a.decimal)
    checkpoint = Path(a.out, "checkpoint.sqlite")
    options = {
        k: getattr(a, k) for k in ("seed", "sampler", "scenario", "redesign", "workers", "duration")
    }
    study = replace(study, plant=study.plant.with_parameters(parameters))
    with reserved(checkpoint):  # until it is deleted, or another sweep might just have opened it
        result = sweep(
            study, varied, n=a.samples, data=_data(a, study), checkpoint=checkpoint, **options
        )
        result.save(a.out, a.overwrite)
        checkpoint.unlink(missing_ok=True)
    print(result, f"Report: {Path(a.out, 'sweep.html')}", sep="\n")
    return 0 if result.pass_rate == 1 else 1


def check_command(a: Namespace) -> int:
    from ..codegen.export import manifest
    from ..study.study_design import StudyDesign

    folder = Path(a.folder)
    paths = manifest.manifests_in(folder)
    for inner in sorted(folder.glob("*/")):
        paths += manifest.manifests_in(inner)
    if not paths:
        raise DataError(f"{folder} holds no export: there is no {manifest.PATTERN} in it.")
    records = [manifest.read(path) for path in paths]
    study, parameters = _loaded(a)
    plant = study.plant.with_parameters(parameters)
    designed = StudyDesign(study.design(plant), plant)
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
    from ..symbolic.support.display import Table

    study, parameters = _loaded(a)
    plant = study.plant.with_parameters(parameters)
    if a.write:
        from ..verify.files.writing import parameter_file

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
                *(b if abs(b) < float("inf") else None for b in bounds_of(plant, k)),
                plant.descriptions.get(k),
            ]
            for k, v in values.items()
        ]
        columns = ["name", "value", "unit", "low", "high", "meaning"]
        print(Table(title, columns, rows, digits=10).text(height=len(rows)))
    return 0


def new_command(a: Namespace) -> int:
    if a.source and a.source not in SHIPPED:
        from ..symbolic.names import unknown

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


def list_command(_: Namespace) -> int:
    for name, text in SHIPPED.items():
        print(f"{name:<15}{text}")
    return 0
