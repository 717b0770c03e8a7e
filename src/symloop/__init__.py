"""From a sympy plant to a verified controller and its C code."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Each public name, by its module. They load on first use, so the command line starts quickly.
_PUBLIC = {
    "codegen.numeric": ("Numeric", "numeric"),
    "design.analysis.decompose": ("Decomposition", "decompose"),
    "design.analysis.decompose_exactly": ("ExactDecomposition", "decompose_exactly"),
    "design.analysis.first_order": ("FirstOrder", "first_order"),
    "design.analysis.linearize": ("linearize",),
    "design.analysis.margins": ("Margins", "margins"),
    "design.analysis.measured_record": ("fit_first_order",),
    "design.analysis.relative_gains": ("RelativeGains", "rga"),
    "design.analysis.sensitivity": ("Sensitivities", "sensitivities"),
    "design.analysis.truncate": ("Truncation", "truncate"),
    "design.analysis.zeros": ("zeros",),
    "design.control.coordinated_lq": ("Coordinated", "coordinated_lq"),
    "design.control.design": ("Design",),
    "design.control.feedforward": ("Feedforward", "feedforward"),
    "design.control.gmc": ("GenericModelControl", "gmc"),
    "design.control.lqr": ("Regulator", "lqr"),
    "design.control.multi_model_pi": ("MultiModelPI", "multi_model_pi"),
    "design.control.multiloop": ("Multiloop", "multiloop"),
    "design.control.pi": ("PI", "pi"),
    "design.control.pid": ("PID", "pid"),
    "design.control.place": ("place",),
    "design.control.smith_predictor": ("SmithPredictor", "smith_predictor"),
    "design.control.state_feedback": ("StateFeedback",),
    "design.control.tracking": ("Tracking", "tracking"),
    "design.estimation.extended_kalman": ("ExtendedKalman", "extended_kalman"),
    "design.estimation.kalman": ("kalman",),
    "design.estimation.observers": ("Observer", "observer"),
    "design.estimation.output_feedback": ("OutputFeedback", "output_feedback"),
    "design.estimation.reduced_observer": ("ReducedObserver", "reduced_observer"),
    "design.invariance.certificate": ("Certificate", "certify"),
    "design.predictive.mpc": ("mpc",),
    "design.predictive.result": ("PredictiveControl",),
    "design.invariance.feedback": ("InvariantFeedback", "invariant_feedback"),
    "design.invariance.search": ("CertifiedControl", "certified_control"),
    "design.linalg.riccati": ("Riccati", "riccati"),
    "design.steady_state.continuation": ("Branch", "continuation"),
    "design.steady_state.equilibrium": ("equilibria", "equilibrium"),
    "design.steady_state.operating_point": ("OperatingPoint",),
    "study.results": ("Results",),
    "study.stored": ("read_results",),
    "study.study": ("Study",),
    "sweeps.result": ("Sweep",),
    "sweeps.sweep": ("sweep",),
    "symbolic.delay": ("delay",),
    "symbolic.events": ("Event",),
    "symbolic.join": ("join",),
    "symbolic.linear_systems": ("as_model",),
    "symbolic.lookup": ("lookup",),
    "symbolic.model": ("Model",),
    "symbolic.process.flowsheet": ("Flowsheet",),
    "symbolic.process.reactions": ("Reactions",),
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
    "symbolic.taylor": ("Taylor", "taylor"),
    "symbolic.tustin": ("tustin",),
    "verify.files.parameters": ("read_parameters",),
    "verify.files.series": ("read_signals",),
    "verify.fitting.comparison": ("Validation",),
    "verify.fitting.fit": ("fit",),
    "verify.fitting.process_model": ("fit_process_model",),
    "verify.fitting.result": ("Fit",),
    "verify.generated.export": ("export",),
    "verify.generated.software_in_the_loop": ("Verification", "verify_export"),
    "verify.requirements": ("Requirement",),
    "verify.run": ("Run",),
    "verify.scenario": ("Scenario",),
    "verify.sensor": ("Sensor",),
    "verify.signals": ("Signal",),
    "verify.simulate": ("simulate",),
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = [*_HOMES, "plants"]

if _TYPE_CHECKING:
    from . import plants as plants
    from .codegen.numeric import Numeric as Numeric
    from .codegen.numeric import numeric as numeric
    from .design.analysis.decompose import Decomposition as Decomposition
    from .design.analysis.decompose import decompose as decompose
    from .design.analysis.decompose_exactly import ExactDecomposition as ExactDecomposition
    from .design.analysis.decompose_exactly import decompose_exactly as decompose_exactly
    from .design.analysis.first_order import FirstOrder as FirstOrder
    from .design.analysis.first_order import first_order as first_order
    from .design.analysis.linearize import linearize as linearize
    from .design.analysis.margins import Margins as Margins
    from .design.analysis.margins import margins as margins
    from .design.analysis.measured_record import fit_first_order as fit_first_order
    from .design.analysis.relative_gains import RelativeGains as RelativeGains
    from .design.analysis.relative_gains import rga as rga
    from .design.analysis.sensitivity import Sensitivities as Sensitivities
    from .design.analysis.sensitivity import sensitivities as sensitivities
    from .design.analysis.truncate import Truncation as Truncation
    from .design.analysis.truncate import truncate as truncate
    from .design.analysis.zeros import zeros as zeros
    from .design.control.coordinated_lq import Coordinated as Coordinated
    from .design.control.coordinated_lq import coordinated_lq as coordinated_lq
    from .design.control.design import Design as Design
    from .design.control.feedforward import Feedforward as Feedforward
    from .design.control.feedforward import feedforward as feedforward
    from .design.control.gmc import GenericModelControl as GenericModelControl
    from .design.control.gmc import gmc as gmc
    from .design.control.lqr import Regulator as Regulator
    from .design.control.lqr import lqr as lqr
    from .design.control.multi_model_pi import MultiModelPI as MultiModelPI
    from .design.control.multi_model_pi import multi_model_pi as multi_model_pi
    from .design.control.multiloop import Multiloop as Multiloop
    from .design.control.multiloop import multiloop as multiloop
    from .design.control.pi import PI as PI
    from .design.control.pi import pi as pi
    from .design.control.pid import PID as PID
    from .design.control.pid import pid as pid
    from .design.control.place import place as place
    from .design.control.smith_predictor import SmithPredictor as SmithPredictor
    from .design.control.smith_predictor import smith_predictor as smith_predictor
    from .design.control.state_feedback import StateFeedback as StateFeedback
    from .design.control.tracking import Tracking as Tracking
    from .design.control.tracking import tracking as tracking
    from .design.estimation.extended_kalman import ExtendedKalman as ExtendedKalman
    from .design.estimation.extended_kalman import extended_kalman as extended_kalman
    from .design.estimation.kalman import kalman as kalman
    from .design.estimation.observers import Observer as Observer
    from .design.estimation.observers import observer as observer
    from .design.estimation.output_feedback import OutputFeedback as OutputFeedback
    from .design.estimation.output_feedback import output_feedback as output_feedback
    from .design.estimation.reduced_observer import ReducedObserver as ReducedObserver
    from .design.estimation.reduced_observer import reduced_observer as reduced_observer
    from .design.invariance.certificate import Certificate as Certificate
    from .design.invariance.certificate import certify as certify
    from .design.invariance.feedback import InvariantFeedback as InvariantFeedback
    from .design.invariance.feedback import invariant_feedback as invariant_feedback
    from .design.invariance.search import CertifiedControl as CertifiedControl
    from .design.invariance.search import certified_control as certified_control
    from .design.linalg.riccati import Riccati as Riccati
    from .design.linalg.riccati import riccati as riccati
    from .design.predictive.mpc import mpc as mpc
    from .design.predictive.result import PredictiveControl as PredictiveControl
    from .design.steady_state.continuation import Branch as Branch
    from .design.steady_state.continuation import continuation as continuation
    from .design.steady_state.equilibrium import equilibria as equilibria
    from .design.steady_state.equilibrium import equilibrium as equilibrium
    from .design.steady_state.operating_point import OperatingPoint as OperatingPoint
    from .study.results import Results as Results
    from .study.stored import read_results as read_results
    from .study.study import Study as Study
    from .sweeps.result import Sweep as Sweep
    from .sweeps.sweep import sweep as sweep
    from .symbolic.delay import delay as delay
    from .symbolic.events import Event as Event
    from .symbolic.join import join as join
    from .symbolic.linear_systems import as_model as as_model
    from .symbolic.lookup import lookup as lookup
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
    from .symbolic.taylor import Taylor as Taylor
    from .symbolic.taylor import taylor as taylor
    from .symbolic.tustin import tustin as tustin
    from .verify.files.parameters import read_parameters as read_parameters
    from .verify.files.series import read_signals as read_signals
    from .verify.fitting.comparison import Validation as Validation
    from .verify.fitting.fit import fit as fit
    from .verify.fitting.process_model import fit_process_model as fit_process_model
    from .verify.fitting.result import Fit as Fit
    from .verify.generated.export import export as export
    from .verify.generated.software_in_the_loop import Verification as Verification
    from .verify.generated.software_in_the_loop import verify_export as verify_export
    from .verify.requirements import Requirement as Requirement
    from .verify.run import Run as Run
    from .verify.scenario import Scenario as Scenario
    from .verify.sensor import Sensor as Sensor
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
