"""From a sympy plant to a verified controller and its C code."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Each public name, by its module. They load on first use, so the command line starts quickly.
_PUBLIC = {
    "codegen.numeric": ("numeric",),
    "design.certificate": ("certify",),
    "design.certified": ("certified_control",),
    "design.continuation": ("continuation",),
    "design.controllers": ("Design",),
    "design.coordinated": ("coordinated_lq",),
    "design.decompose": ("decompose",),
    "design.equilibrium": ("equilibria", "equilibrium"),
    "design.exact": ("decompose_exactly",),
    "design.first_order": ("FirstOrder", "first_order", "fit_first_order"),
    "design.gmc": ("gmc",),
    "design.invariant": ("invariant_feedback",),
    "design.linear": ("linearize",),
    "design.lqr": ("lqr",),
    "design.margins": ("margins",),
    "design.multi_model": ("multi_model_pi",),
    "design.observers": ("kalman", "observer", "reduced_observer"),
    "design.output_feedback": ("output_feedback",),
    "design.pi": ("pi",),
    "design.place": ("place",),
    "design.point": ("OperatingPoint",),
    "design.riccati": ("riccati",),
    "design.sensitivity": ("sensitivities",),
    "design.truncate": ("truncate",),
    "stored": ("read_results",),
    "study": ("Study",),
    "sweeping": ("sweep",),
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
    "symbolic.flowsheet": ("Flowsheet",),
    "symbolic.join": ("join",),
    "symbolic.model": ("Model",),
    "symbolic.reactions": ("Reactions",),
    "symbolic.taylor": ("taylor",),
    "verify.export": ("export",),
    "verify.files.parameters": ("read_parameters",),
    "verify.files.series": ("read_signals",),
    "verify.in_the_loop": ("verify_export",),
    "verify.requirements": ("Requirement",),
    "verify.run": ("Run",),
    "verify.scenario": ("Scenario",),
    "verify.signals": ("Signal",),
    "verify.simulate": ("simulate",),
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = [*_HOMES, "plants"]

if _TYPE_CHECKING:
    from . import plants as plants
    from .codegen.numeric import numeric as numeric
    from .design.certificate import certify as certify
    from .design.certified import certified_control as certified_control
    from .design.continuation import continuation as continuation
    from .design.controllers import Design as Design
    from .design.coordinated import coordinated_lq as coordinated_lq
    from .design.decompose import decompose as decompose
    from .design.equilibrium import equilibria as equilibria
    from .design.equilibrium import equilibrium as equilibrium
    from .design.exact import decompose_exactly as decompose_exactly
    from .design.first_order import FirstOrder as FirstOrder
    from .design.first_order import first_order as first_order
    from .design.first_order import fit_first_order as fit_first_order
    from .design.gmc import gmc as gmc
    from .design.invariant import invariant_feedback as invariant_feedback
    from .design.linear import linearize as linearize
    from .design.lqr import lqr as lqr
    from .design.margins import margins as margins
    from .design.multi_model import multi_model_pi as multi_model_pi
    from .design.observers import kalman as kalman
    from .design.observers import observer as observer
    from .design.observers import reduced_observer as reduced_observer
    from .design.output_feedback import output_feedback as output_feedback
    from .design.pi import pi as pi
    from .design.place import place as place
    from .design.point import OperatingPoint as OperatingPoint
    from .design.riccati import riccati as riccati
    from .design.sensitivity import sensitivities as sensitivities
    from .design.truncate import truncate as truncate
    from .stored import read_results as read_results
    from .study import Study as Study
    from .sweeping import sweep as sweep
    from .symbolic.check import Check as Check
    from .symbolic.errors import DataError as DataError
    from .symbolic.errors import DesignError as DesignError
    from .symbolic.errors import ExportError as ExportError
    from .symbolic.errors import ModelError as ModelError
    from .symbolic.errors import SimulationError as SimulationError
    from .symbolic.errors import SymloopError as SymloopError
    from .symbolic.errors import SymloopWarning as SymloopWarning
    from .symbolic.flowsheet import Flowsheet as Flowsheet
    from .symbolic.join import join as join
    from .symbolic.model import Model as Model
    from .symbolic.reactions import Reactions as Reactions
    from .symbolic.taylor import taylor as taylor
    from .verify.export import export as export
    from .verify.files.parameters import read_parameters as read_parameters
    from .verify.files.series import read_signals as read_signals
    from .verify.in_the_loop import verify_export as verify_export
    from .verify.requirements import Requirement as Requirement
    from .verify.run import Run as Run
    from .verify.scenario import Scenario as Scenario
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
