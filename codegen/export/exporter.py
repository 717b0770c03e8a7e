"""From a model to the text of every exported file."""

import sys
from typing import Any, NamedTuple

import numpy as np

from ...symbolic.bounds import UNBOUNDED, Bounds
from ...symbolic.model import Model, at_sample_time, bounds_of, values_of
from ...symbolic.names import positive
from ...symbolic.support.errors import ExportError, warn
from ..solver.at_rest import values_at_rest
from .c_code import c_files
from .description import Description
from .identifiers import as_prefix
from .manifest import manifest_text, sources
from .numpy_code import numpy_module
from .staging import Files
from .vectors import make_vectors

_SAME_DT = 1e-9  # relative: 0.3 and 3 * 0.1 are one sample time
# A plant that is exported without dt gets this share of its shortest time constant.
_DEFAULT_DT_SHARE = 0.1


class Target(NamedTuple):
    """What to write, by the options of ``export``."""

    language: str
    precision: str = "double"
    dialect: str = "iec"
    fmi: int = 3
    integrators: tuple[str, ...] | None = None

    def require_valid(self) -> None:
        """Refuse options that do not exist, or do not go together."""
        language, precision, dialect, fmi, integrators = self
        if language not in ("c", "numpy", "st", "fmu"):
            raise ExportError(f"the language is 'c', 'numpy', 'st' or 'fmu', not {language!r}.")
        if precision not in ("double", "single"):
            raise ExportError(f"the precision is 'double' or 'single', not {precision!r}.")
        if dialect not in ("iec", "siemens"):
            raise ExportError(f"the dialect is 'iec' or 'siemens', not {dialect!r}.")
        if fmi not in (2, 3):
            raise ExportError(f"fmi is the standard's version, 2 or 3, not {fmi!r}.")
        if language == "numpy" and precision == "single":
            raise ExportError("the NumPy code is in double precision. Single is for C.")
        if language != "st" and dialect != "iec":
            raise ExportError("a dialect is for Structured Text: pass language='st'.")
        if language != "st" and integrators is not None:
            raise ExportError("integrators is for Structured Text: pass language='st'.")
        if language != "fmu" and fmi != 3:
            raise ExportError("fmi is for an FMU: pass language='fmu'.")

    def with_manifest(self, files: Files, prefix: str, record: dict[str, Any]) -> Files:
        """Return the files, and last their manifest. ``record`` is what they were made from."""
        head = {"prefix": prefix, "language": self.language, "precision": self.precision}
        options: dict[str, dict] = {"st": {"dialect": self.dialect}, "fmu": {"fmi": int(self.fmi)}}
        text = manifest_text(head | options.get(self.language, {}) | record, files)
        kind = "scl" if self.dialect == "siemens" else self.language
        return {**files, f"{prefix}.{kind}.manifest.json": text}


def is_continuous_plant(model: Model, plant: object) -> bool:
    """Whether a model is taken for one: no design made it, and it is given no plant to control."""
    return plant is None and model.internal.origin is None and model.dt is None


def plant_fmu(model: Model, target: Target, dt: float | None, prefix: str | None) -> Files:
    """Return the files of a continuous plant's FMU, which needs no sampled step."""
    from .fmu.archive import archive
    from .fmu.plant import PlantFmu

    if target.precision == "single":
        raise ExportError("a plant's FMU is in double precision. Single is for a controller.")
    fmu, prefix = PlantFmu(model), as_prefix(prefix or model.name)
    if not fmu.has_model_exchange:
        warn(
            f"Model Exchange cannot hold the dead time in {fmu.code.delays.lines[0].delay}, so "
            f"{prefix}.fmu is for Co-Simulation alone."
        )
    contents = fmu.contents(prefix, None if dt is None else positive(dt, "dt"))
    files = {f"{prefix}.fmu": archive(contents, int(target.fmi))}
    return target.with_manifest(files, prefix, {"role": "plant", **sources(model, None, None)})


class Exporter:
    """One model at one sample time. Without a design or a ``plant``, it is a plant itself."""

    def __init__(
        self, model: Model, dt: float | None, plant: Model | None, prefix: str | None = None
    ) -> None:
        if not isinstance(model, Model):
            hint = " Pass its .controller." if hasattr(type(model), "controller") else ""
            raise ExportError(f"export takes a Model, not a {type(model).__name__}.{hint}")
        self.dt = model.dt if dt is None else positive(dt, "dt")
        if model.dt and not np.isclose(self.dt or 0, model.dt, rtol=_SAME_DT, atol=0):
            raise ExportError(f"the controller was designed for dt = {model.dt:g}, not for {dt:g}.")
        is_plant = is_continuous_plant(model, plant)
        prefix = prefix or model.name
        # A module named "signal" or "numpy" would hide the real one.
        if prefix in sys.stdlib_module_names or prefix == "numpy":
            prefix += "_model"
        self.description = d = Description(
            at_sample_time(model, self.dt), self.dt, prefix, is_plant
        )
        if d.variables and self.dt is None:
            if not is_plant:
                memory = "states" if d.states else "a dead time"
                raise ExportError(
                    f"the controller has {memory}, so it needs a sample time: give dt."
                )
            self.dt = d.dt = _default_dt(max(d.fastest_rate(), _delay_rate(model)))
        if is_plant and (d.events or d.delayed):
            seen = [
                what for what, has in (("events", d.events), ("delayed values", d.delayed)) if has
            ]
            warn(f"the exported code sees {' and '.join(seen)} only at its samples.")
        if d.switches_in_time:
            warn("the exported code sees a switch in time only at its fixed steps, not exactly.")
        self.may_be_a_plant = plant is None and model.internal.origin is None
        self.commands = {} if is_plant else _commands(model, plant)
        self.vectors = make_vectors(d)
        self.sources = sources(model, plant, self.dt)

    def files(self, target: Target) -> Files:
        """Return each file by its name. The manifest is the last."""
        d, single = self.description, target.precision == "single"
        files: Files
        if target.language == "c":
            files = c_files(d, single, self.vectors)
        elif target.language == "st":
            from .plc.files import plc_files
            from .plc.integrators import chosen_integrators
            from .plc.manual import Manual

            manual = Manual(
                d, self.commands, chosen_integrators(d, self.commands, target.integrators)
            )
            if target.integrators:
                manual.warn_of_standing()
            files = plc_files(manual, single, self.vectors, target.dialect == "siemens")
        elif target.language == "fmu":
            from .fmu.archive import archive
            from .fmu.sampled import sampled_contents

            contents = sampled_contents(d, single, self.vectors, self.may_be_a_plant)
            files = {f"{d.prefix}.fmu": archive(contents, int(target.fmi))}
        else:
            files = {
                f"{d.prefix}.py": numpy_module(d),
                f"{d.prefix}_vectors.csv": self.vectors.csv(d),
            }
        return target.with_manifest(files, d.prefix, self.sources)


def _commands(controller: Model, plant: Model | None) -> dict[str, Bounds]:
    """Return the outputs that drive the plant, with its bounds. Without one, all with no role."""
    if plant is None:
        return {k: UNBOUNDED for k in controller.outputs if k not in controller.internal.roles}
    driven = (k for k in controller.outputs if k in plant.inputs or k in plant.parameters)
    return {name: bounds_of(plant, name) for name in driven}


def _default_dt(fastest_rate: float) -> float:
    """Return a sample time of one significant digit. Pure integrators get 1."""
    if fastest_rate == 0:
        return 1.0
    return float(f"{_DEFAULT_DT_SHARE / fastest_rate:.1g}")


def _delay_rate(model: Model) -> float:
    """Return one over the longest dead time, or zero."""
    eq = model.internal.equations
    lengths = tuple(delay.length for delay in eq.delays)
    longest = max(values_at_rest(eq, lengths, values_of(model), {}, {})) if lengths else 0.0
    return 1 / longest if longest > 0 else 0.0
