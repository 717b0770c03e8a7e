"""From a model to the text of every exported file."""

import sys

import numpy as np

from ...symbolic.model import Model, at_sample_time, values_of
from ...symbolic.names import positive
from ...symbolic.support.errors import ExportError, warn
from ..solver.at_rest import values_at_rest
from .c_code import c_files
from .description import Description
from .manifest import manifest_text, sources
from .numpy_code import numpy_module
from .vectors import make_vectors

_SAME_DT = 1e-9  # relative: 0.3 and 3 * 0.1 are one sample time
# A plant that is exported without dt gets this share of its shortest time constant.
_DEFAULT_DT_SHARE = 0.1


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
        is_plant = plant is None and model.internal.origin is None and model.dt is None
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
        self.commands = [] if is_plant else _commands(model, plant)
        self.vectors = make_vectors(d)
        self.sources = sources(model, plant, self.dt)

    def files(
        self, language: str, precision: str = "double", dialect: str = "iec"
    ) -> dict[str, str]:
        """Return each file's text by its name. The manifest is the last."""
        require_options(language, precision, dialect)
        d, single, kind = self.description, precision == "single", language
        head = {"prefix": d.prefix, "language": language, "precision": precision}
        if language == "c":
            files = c_files(d, single, self.vectors)
        elif language == "st":
            from .plc.files import plc_files

            files = plc_files(d, single, self.vectors, self.commands, dialect == "siemens")
            head["dialect"] = dialect
            kind = "scl" if dialect == "siemens" else kind
        else:
            files = {
                f"{d.prefix}.py": numpy_module(d),
                f"{d.prefix}_vectors.csv": self.vectors.csv(d),
            }
        return files | {
            f"{d.prefix}.{kind}.manifest.json": manifest_text(head | self.sources, files)
        }


def require_options(language: str, precision: str, dialect: str) -> None:
    """Refuse options that do not exist, or do not go together."""
    if language not in ("c", "numpy", "st", "fmu"):
        raise ExportError(f"the language is 'c', 'numpy', 'st' or 'fmu', not {language!r}.")
    if precision not in ("double", "single"):
        raise ExportError(f"the precision is 'double' or 'single', not {precision!r}.")
    if dialect not in ("iec", "siemens"):
        raise ExportError(f"the dialect is 'iec' or 'siemens', not {dialect!r}.")
    if language == "numpy" and precision == "single":
        raise ExportError("the NumPy code is in double precision. Single is for C.")
    if language != "st" and dialect != "iec":
        raise ExportError("a dialect is for Structured Text: pass language='st'.")


def _commands(controller: Model, plant: Model | None) -> list[str]:
    """Return the outputs that drive the plant. If that is unknown, those that have no role."""
    if plant is None:
        return [name for name in controller.outputs if name not in controller.internal.roles]
    return [name for name in controller.outputs if name in plant.inputs or name in plant.parameters]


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
