"""From a sympy plant to a verified controller and its C code."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Each public name, by its module. They load on first use, so the command line starts quickly.
_PUBLIC = {
    "codegen.numeric": ("numeric",),
    "design.continuation": ("continuation",),
    "design.equilibrium": ("equilibria", "equilibrium"),
    "design.point": ("OperatingPoint",),
    "symbolic.check": ("Check",),
    "symbolic.errors": (
        "DataError",
        "DesignError",
        "ExportError",
        "ModelError",
        "SimulationError",
        "SymloopError",
        "SymloopWarning",
    ),
    "symbolic.join": ("join",),
    "symbolic.model": ("Model",),
    "symbolic.taylor": ("taylor",),
    "verify.run": ("Run",),
    "verify.signals": ("Signal",),
    "verify.simulate": ("simulate",),
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = [*_HOMES, "plants"]

if _TYPE_CHECKING:
    from . import plants as plants
    from .codegen.numeric import numeric as numeric
    from .design.continuation import continuation as continuation
    from .design.equilibrium import equilibria as equilibria
    from .design.equilibrium import equilibrium as equilibrium
    from .design.point import OperatingPoint as OperatingPoint
    from .symbolic.check import Check as Check
    from .symbolic.errors import DataError as DataError
    from .symbolic.errors import DesignError as DesignError
    from .symbolic.errors import ExportError as ExportError
    from .symbolic.errors import ModelError as ModelError
    from .symbolic.errors import SimulationError as SimulationError
    from .symbolic.errors import SymloopError as SymloopError
    from .symbolic.errors import SymloopWarning as SymloopWarning
    from .symbolic.join import join as join
    from .symbolic.model import Model as Model
    from .symbolic.taylor import taylor as taylor
    from .verify.run import Run as Run
    from .verify.signals import Signal as Signal
    from .verify.simulate import simulate as simulate
else:

    def __getattr__(name: str) -> object:
        if name == "plants":
            return _import_module(".plants", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module 'symloop' has no attribute {name!r}")
        value = globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
        return value


def __dir__() -> list[str]:
    return sorted(__all__)
