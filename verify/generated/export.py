"""Export, once the sample time has been checked against the plant."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...codegen.export.exporter import Exporter, Target, is_continuous_plant, plant_fmu
from ...codegen.export.folder import locked, write_files
from ...codegen.export.manifest import owned
from ...design.analysis.sampled_gain import warn_of_changed_gain
from ...design.steady_state.operating_point import OperatingPoint
from ...symbolic.linear_systems import ModelLike, converted, converted_part
from ...symbolic.model import Model
from ...symbolic.names import Name, names_of
from ...symbolic.support.errors import ExportError, warn
from ...symbolic.tustin import tustin
from .sample_time import require_stable

TUSTIN = "tustin"


def export(
    model: ModelLike,
    folder: str | os.PathLike,
    language: str = "c",
    dt: float | None = None,
    precision: str = "double",
    *,
    plant: "ModelLike | OperatingPoint | None" = None,
    prefix: str | None = None,
    overwrite: bool = False,
    rule: str = "hold",
    dialect: str = "iec",
    fmi: int = 3,
    integrators: Name | Iterable[Name] | None = None,
) -> list[Path]:
    """Write a controller or a plant as code that stands alone, and return the files.

    The C is C99 with no heap, and needs only libm. Structured Text is one function block for a PLC,
    with a manual mode. Both come with a self-test. An FMU is for other simulators. Each export has
    a manifest, by which ``symloop check`` tells when it is out of date. If the plant is known, the
    sampled loop is first linearised and checked for stability.

    Within a sample, the inputs are held. Rates that are then linear in the states are stepped by
    the exact zero-order hold, and others by the classical Runge-Kutta method.

    Parameters
    ----------
    model
        A controller, such as a design's ``.controller``. A continuous model that no design made is
        taken for a plant unless ``plant`` is given, and also gets its rates and Jacobians.
    folder
        Where to write. It is made if it does not exist.
    language
        ``"c"``, ``"numpy"``, ``"st"`` for IEC 61131-3 Structured Text, or ``"fmu"``.
    dt
        The sample time, which a continuous controller with states needs. A discrete one has its
        own. For a plant, the default is about a tenth of its shortest time constant. A continuous
        plant's FMU is not sampled, and only suggests this step to an importer.
    precision
        ``"double"``, or ``"single"`` for code that computes in ``float`` or ``REAL`` alone.
    plant
        The plant, or its operating point, for a controller of your own. A designed controller
        knows its plant.
    prefix
        The start of every file's name and every name in the C. The default is the model's name.
    overwrite
        Allows replacing a file that was edited, or that symloop did not write.
    rule
        ``"hold"``, or ``"tustin"`` to export ``tustin(model, dt)``.
    dialect
        Of Structured Text: ``"iec"``, or ``"siemens"`` for SCL.
    fmi
        The version of an FMU's standard, 3 or 2.
    integrators
        The states of Structured Text that follow the manual values, in place of those it finds.

    Returns
    -------
    list of Path
        The files, with the manifest last.

    Raises
    ------
    ExportError
        If the sampled loop is unstable, with the largest ``dt`` that works. If ``dt`` is missing
        or is not a discrete controller's own. If a file in the way was edited or is not symloop's,
        unless ``overwrite`` is set.

    See Also
    --------
    verify_export : Runs the exported C in the loop.

    Examples
    --------
    >>> import symloop as sl
    >>> design = sl.pi(sl.equilibrium(sl.plants.chemostat()))
    >>> files = sl.export(design.controller, "firmware", dt=0.01, precision="single", prefix="feed")
    >>> print(*(file.name for file in files))
    feed.h feed.c feed_selftest.c feed_main.c CMakeLists.txt feed.c.manifest.json
    """
    named = None if integrators is None else tuple(names_of(integrators))
    target = Target(language, precision, dialect, fmi, named)
    target.require_valid()
    whole = converted(model) if language == "fmu" and plant is None and rule == "hold" else None
    if isinstance(whole, Model) and is_continuous_plant(whole, plant):
        files = plant_fmu(whole, target, dt, prefix)
    else:
        files = checked_exporter(model, dt, plant, prefix, rule).files(target)
    with locked(Path(folder)):
        return write_files(Path(folder), files, owned(Path(folder)), overwrite)


def checked_exporter(
    model: ModelLike,
    dt: float | None,
    plant: "ModelLike | OperatingPoint | None",
    prefix: str | None = None,
    rule: str = "hold",
) -> Exporter:
    """Return the model's exporter, once its sample time has been checked against the plant."""
    model = converted(model) if plant is None else converted_part(model, "a controller")
    plant = plant.model if isinstance(plant, OperatingPoint) else converted(plant)
    origin = model.internal.origin if isinstance(model, Model) else None  # Exporter refuses others
    if plant is None and origin and origin.system:
        plant = origin.system.plant
    if rule not in ("hold", TUSTIN):
        raise ExportError(f"the rule is 'hold' or 'tustin', not {rule!r}.")
    if rule == TUSTIN:
        if dt is None:
            raise ExportError("Tustin's rule needs a sample time: give dt.")
        model = tustin(model, dt)
    exporter = Exporter(model, dt, plant, prefix)
    if rule == TUSTIN:
        exporter.sources["rule"] = rule
    if plant is not None and exporter.dt:
        require_stable(plant, model, exporter.dt)
    elif plant is None and origin:
        warn("the sample time was not checked, since the plant is not known. Pass plant=.")
    if exporter.dt and not exporter.description.is_plant:
        warn_of_changed_gain(model, exporter.dt)
    return exporter


def as_exported(controller: Model, record: Mapping[str, Any]) -> Model:
    """Return the controller by the rule that the export of this manifest was asked to use."""
    if record.get("rule") == TUSTIN and not controller.dt:
        return tustin(controller, record["dt"])
    return controller
