"""Export, once the sample time has been checked against the plant."""

import os
from pathlib import Path

from ...codegen.export.exporter import Exporter
from ...codegen.export.folder import locked, write_files
from ...codegen.export.manifest import owned
from ...design.analysis.sampled_gain import warn_of_changed_gain
from ...design.steady_state.operating_point import OperatingPoint
from ...symbolic.model import Model
from ...symbolic.support.errors import warn
from .sample_time import require_stable


def export(
    model: Model,
    folder: str | os.PathLike,
    language: str = "c",
    dt: float | None = None,
    precision: str = "double",
    *,
    plant: Model | OperatingPoint | None = None,
    prefix: str | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write code that stands alone, in ``"c"`` or ``"numpy"``, and return the files.

    A designed controller knows its plant; for one of your own, pass ``plant``. Any other model is
    taken for a plant, and gets its rates and Jacobians as well. ``prefix`` starts every name in
    the code, and defaults to the model's name.

    Raises
    ------
    ExportError
        If the sampled loop is unstable, with the largest ``dt`` that works. Or if a file in the
        way was edited or is not symloop's, unless ``overwrite`` is set.
    """
    files = checked_exporter(model, dt, plant, prefix).files(language, precision)
    with locked(Path(folder)):
        return write_files(Path(folder), files, owned(Path(folder)), overwrite)


def checked_exporter(
    model: Model, dt: float | None, plant: Model | OperatingPoint | None, prefix: str | None = None
) -> Exporter:
    if isinstance(plant, OperatingPoint):
        plant = plant.model
    if (
        plant is None
        and isinstance(model, Model)
        and model.internal.origin
        and model.internal.origin.system
    ):
        plant = model.internal.origin.system.plant
    exporter = Exporter(model, dt, plant, prefix)
    if plant is not None and exporter.dt:
        require_stable(plant, model, exporter.dt)
    elif plant is None and model.internal.origin:
        warn("the sample time was not checked, since the plant is not known. Pass plant=.")
    if exporter.dt and not exporter.description.is_plant:
        warn_of_changed_gain(model, exporter.dt)
    return exporter
