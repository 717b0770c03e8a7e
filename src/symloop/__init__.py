"""From a sympy plant to a verified controller and its C code."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Each public name, by its module. They load on first use, so the command line starts quickly.
_PUBLIC = {
    "codegen.numeric": ("numeric",),
    "design.invariance.certificate": ("certify",),
    "design.invariance.search": ("certified_control",),
    "design.steady_state.continuation": ("continuation",),
    "design.control.design": ("Design",),
    "design.control.coordinated_lq": ("coordinated_lq",),
    "design.analysis.decompose": ("decompose",),
    "design.steady_state.equilibrium": ("equilibria", "equilibrium"),
    "design.analysis.decompose_exactly": ("decompose_exactly",),
    "design.analysis.first_order": ("FirstOrder", "first_order", "fit_first_order"),
    "design.control.gmc": ("gmc",),
    "design.invariance.feedback": ("invariant_feedback",),
    "design.analysis.linearize": ("linearize",),
    "design.control.lqr": ("lqr",),
    "design.analysis.margins": ("margins",),
    "design.control.multi_model_pi": ("multi_model_pi",),
    "design.estimation.observers": ("kalman", "observer", "reduced_observer"),
    "design.estimation.output_feedback": ("output_feedback",),
    "design.control.pi": ("pi",),
    "design.control.place": ("place",),
    "design.steady_state.operating_point": ("OperatingPoint",),
    "design.linalg.riccati": ("riccati",),
    "design.analysis.sensitivity": ("sensitivities",),
    "design.analysis.truncate": ("truncate",),
    "study.stored": ("read_results",),
    "study.study": ("Study",),
    "sweeps.sweep": ("sweep",),
    "symbolic.support.checks": ("Check",),
    "symbolic.support.errors": (
        "DataError",
        "DesignError",
        "ExportError",
        "ModelError",
        "SimulationError",
        "SymloopError",
        "SymloopWarning",
    ),
    "symbolic.process.flowsheet": ("Flowsheet",),
    "symbolic.join": ("join",),
    "symbolic.model": ("Model",),
    "symbolic.process.reactions": ("Reactions",),
    "symbolic.taylor": ("taylor",),
    "verify.generated.export": ("export",),
    "verify.files.parameters": ("read_parameters",),
    "verify.files.series": ("read_signals",),
    "verify.generated.software_in_the_loop": ("verify_export",),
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
    from .design.analysis.decompose import decompose as decompose
    from .design.analysis.decompose_exactly import decompose_exactly as decompose_exactly
    from .design.analysis.first_order import FirstOrder as FirstOrder
    from .design.analysis.first_order import first_order as first_order
    from .design.analysis.first_order import fit_first_order as fit_first_order
    from .design.analysis.linearize import linearize as linearize
    from .design.analysis.margins import margins as margins
    from .design.analysis.sensitivity import sensitivities as sensitivities
    from .design.analysis.truncate import truncate as truncate
    from .design.control.coordinated_lq import coordinated_lq as coordinated_lq
    from .design.control.design import Design as Design
    from .design.control.gmc import gmc as gmc
    from .design.control.lqr import lqr as lqr
    from .design.control.multi_model_pi import multi_model_pi as multi_model_pi
    from .design.control.pi import pi as pi
    from .design.control.place import place as place
    from .design.estimation.observers import kalman as kalman
    from .design.estimation.observers import observer as observer
    from .design.estimation.observers import reduced_observer as reduced_observer
    from .design.estimation.output_feedback import output_feedback as output_feedback
    from .design.invariance.certificate import certify as certify
    from .design.invariance.feedback import invariant_feedback as invariant_feedback
    from .design.invariance.search import certified_control as certified_control
    from .design.linalg.riccati import riccati as riccati
    from .design.steady_state.continuation import continuation as continuation
    from .design.steady_state.equilibrium import equilibria as equilibria
    from .design.steady_state.equilibrium import equilibrium as equilibrium
    from .design.steady_state.operating_point import OperatingPoint as OperatingPoint
    from .study.stored import read_results as read_results
    from .study.study import Study as Study
    from .sweeps.sweep import sweep as sweep
    from .symbolic.join import join as join
    from .symbolic.model import Model as Model
    from .symbolic.process.flowsheet import Flowsheet as Flowsheet
    from .symbolic.process.reactions import Reactions as Reactions
    from .symbolic.support.checks import Check as Check
    from .symbolic.support.errors import DataError as DataError
    from .symbolic.support.errors import DesignError as DesignError
    from .symbolic.support.errors import ExportError as ExportError
    from .symbolic.support.errors import ModelError as ModelError
    from .symbolic.support.errors import SimulationError as SimulationError
    from .symbolic.support.errors import SymloopError as SymloopError
    from .symbolic.support.errors import SymloopWarning as SymloopWarning
    from .symbolic.taylor import taylor as taylor
    from .verify.files.parameters import read_parameters as read_parameters
    from .verify.files.series import read_signals as read_signals
    from .verify.generated.export import export as export
    from .verify.generated.software_in_the_loop import verify_export as verify_export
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
