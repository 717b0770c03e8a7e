"""The code that a run writes, by its subfolder."""

from collections.abc import Iterable, Mapping

from ..codegen.export.exporter import Exporter, Target, is_continuous_plant, plant_fmu
from ..codegen.export.identifiers import as_prefix
from ..codegen.export.staging import Files
from ..symbolic.model import Model
from ..symbolic.names import listing
from ..symbolic.support.errors import ExportError

_ALWAYS = {"c": Target("c"), "c-single": Target("c", "single"), "numpy": Target("numpy")}
_ON_REQUEST = {
    "st": Target("st"),
    "st-single": Target("st", "single"),
    "scl": Target("st", dialect="siemens"),
    "scl-single": Target("st", "single", dialect="siemens"),
    "fmu": Target("fmu"),
    "fmu2": Target("fmu", fmi=2),
}


def targets_of(export: str | Iterable[str]) -> dict[str, Target]:
    """Return the usual targets, and those that are named in a list or with commas between."""
    known = _ALWAYS | _ON_REQUEST
    asked = [export] if isinstance(export, str) or not isinstance(export, Iterable) else export
    names = [part.strip() for each in asked for part in str(each).split(",") if part.strip()]
    for name in names:
        if name not in known:
            raise ExportError(f"there is no export {name!r}. There are {listing(_ON_REQUEST)}.")
    return _ALWAYS | {name: known[name] for name in names}


def exported(controller: Exporter, plant: Model, targets: Mapping[str, Target]) -> dict[str, Files]:
    """Return each subfolder's files. One for FMUs has the plant's too, to try the controller on."""
    code = {folder: controller.files(target) for folder, target in targets.items()}
    prefix = as_prefix(plant.name)
    if prefix.lower() == controller.description.prefix.lower():
        prefix += "_plant"
    for folder, target in targets.items():
        if target.language == "fmu":
            code[folder] = {**code[folder], **_plant_files(plant, target, controller.dt, prefix)}
    return code


def _plant_files(plant: Model, target: Target, dt: float | None, prefix: str) -> Files:
    if is_continuous_plant(plant, None):
        return plant_fmu(plant, target, dt, prefix)
    exporter = Exporter(plant, None, None, prefix)
    exporter.sources["role"] = "plant"
    return exporter.files(target)
