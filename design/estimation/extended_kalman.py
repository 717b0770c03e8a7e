"""The extended Kalman filter, for the states and the drifting parameters of a nonlinear plant."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from ...symbolic.calculus import symbol_names
from ...symbolic.equations import ALGEBRAIC, DEAD_TIME, EVENTS, SAMPLE_TIMES
from ...symbolic.linear_systems import ModelLike, converted
from ...symbolic.model import Model, Origin, bounds_of, values_of
from ...symbolic.names import (
    Array,
    Name,
    Values,
    element,
    listing,
    name_of,
    names_of,
    numbers,
    pairs,
    positive,
    resolve,
)
from ...symbolic.plain import plain
from ...symbolic.roles import (
    COVARIANCE,
    ESTIMATE,
    Role,
)
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, count, figures
from ...symbolic.support.errors import DesignError, ModelError, warn
from ..analysis.linear import Linear
from ..analysis.settled_filter import (
    SettledFilter,
    covariance_states,
    settled_filters,
    square_root,
    triangular_root,
)
from ..control.builder import Names
from ..control.design import BuiltDesign, DesignRecord, Gain
from ..linalg.weights import Weights, weights
from ..steady_state.operating_point import OperatingPoint
from ..steady_state.points import declared_point
from .filter_equations import NOISE_SIZE, FilterShape, filter_template
from .filter_values import first_covariance, with_numbers
from .prediction import substeps_for

_MOST_ESTIMATES = 40  # the covariance then has 820 states, and a step takes millions of operations
_AT_REST = 1e-6  # a point's relative residual; away from rest, motion may tell estimates apart


@dataclass(frozen=True, repr=False, eq=False)
class ExtendedKalman(BuiltDesign):
    """The result of ``extended_kalman``.

    Attributes
    ----------
    estimates : tuple of str
        The states, and then the estimated parameters.
    measured : tuple of str
        What it reads, beside the plant's inputs.
    L : ndarray
        The gain that it settles to while the plant stays at its initial values, as in ``kalman``.
    poles : ndarray
        Those of the error with that gain, in the z-plane.
    undetermined : tuple of str
        The estimates that the readings do not determine there, but only while the plant moves.
    checks : tuple of Check
        The error of its prediction over one sample, against another solver.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> c, k = sp.symbols("c k")
    >>> decay = sl.Model({c: -k * c}, parameters={k: 0.5}, initial={c: 10})
    >>> design = sl.extended_kalman(decay, Q=1e-4, R=0.01, dt=0.1, estimate=k)
    >>> design.estimates, list(design.controller.outputs)[:2]
    (('c', 'k'), ['c_hat', 'k_hat'])
    """

    estimates: tuple[str, ...]
    measured: tuple[str, ...]
    L: Array
    poles: Array
    undetermined: tuple[str, ...]
    checks: tuple[Check, ...]
    _controller: Model
    _point: OperatingPoint | None
    internal: DesignRecord

    @property
    def point(self) -> OperatingPoint | None:
        """The operating point, if it was given one."""
        return self._point

    @property
    def gains(self) -> dict[str, Gain]:
        """L, with the estimates as its rows and the readings as its columns."""
        return {"L": Gain(self.L, rows=self.estimates, columns=self.measured)}

    def __summary__(self) -> list[Block]:
        slowest_first = self.poles[np.argsort(-np.abs(self.poles))]
        steps = count(self.internal.origin.settings["substeps"], "step")
        blocks: list[Block] = [
            f"Extended Kalman filter of {listing(self.estimates)}, in {steps} a sample. Poles of "
            f"the error once it has settled, slowest first: {figures(slowest_first)}"
        ]
        if self.undetermined:
            blocks.append(
                f"At the initial values, the readings do not determine {listing(self.undetermined)}"
                ". Those estimates need a plant that moves: watch their <name>_std."
            )
        return blocks


def extended_kalman(
    model: "ModelLike | OperatingPoint",
    Q: Weights,
    R: Weights,
    *,
    dt: float | None = None,
    estimate: Name | Iterable[Name] | None = None,
    P: Weights | None = None,
    outputs: Values | None = None,
    substeps: int | None = None,
) -> ExtendedKalman:
    """Return a filter that follows a nonlinear plant's states and parameters from its readings.

    At each sample it takes in the readings and predicts the next sample, with the model's exact
    Jacobians at the estimate. It keeps the square root of the covariance, which so stays positive
    in any precision. Estimates stay within their bounds. A reading is skipped if it is NaN, or
    while the parameter ``<reading>_lost`` is 1.

    Parameters
    ----------
    model : Model or OperatingPoint
        The plant. Its initial state and its parameters are the first estimates.
    Q : float, array_like or dict
        The covariance of the noise that each sample adds to the states and then to the estimated
        parameters: a number for all, a diagonal, a matrix, or ``{name: variance}``. A dict may also
        put noise on inputs or other parameters, which is held over the sample.
    R : float, array_like or dict
        The covariance of the noise on the outputs, positive definite, in the same forms. A dict
        chooses what is measured, among the states, outputs and definitions.
    dt : float
        The sample time. A discrete plant has its own.
    estimate : list of names, optional
        The parameters, or inputs that are not measured, to follow as random walks.
    P : float, array_like or dict, optional
        The covariance of the first estimates, in the forms of Q. Where it is not given, the
        standard deviation is half the value, or 1 for a zero.
    outputs : dict, optional
        Further quantities to work out from the estimates, as ``{name: expression}``.
    substeps : int, optional
        The steps of the prediction in one sample. By default, as many as it needs near the start.

    Returns
    -------
    ExtendedKalman
        Its ``controller`` gives ``<name>_hat``, the prediction from the earlier readings as in
        ``kalman``; ``<name>_std``, its standard deviation; ``<name>_filtered``, which includes this
        sample's readings; and ``<reading>_innovation``.

    Raises
    ------
    DesignError
        If dt is missing, a weight is not definite as required, there are over 40 estimates, or an
        unstable mode does not show in the readings.
    ModelError
        If a name is unknown, or the plant has dead times, events, algebraic equations or several
        sample times.

    References
    ----------
    T. Kailath, A. H. Sayed and B. Hassibi, *Linear Estimation*, 2000, chapter 12.

    M. Hochbruck, A. Ostermann and J. Schweitzer, "Exponential Rosenbrock-type methods", SIAM
    Journal on Numerical Analysis 47, 2009.

    Examples
    --------
    The growth rate of a chemostat is 10 % above its model's, and only the substrate is measured:

    >>> import symloop as sl
    >>> plant = sl.equilibrium(sl.plants.chemostat()).model
    >>> design = sl.extended_kalman(plant, {"mu_max": 1e-6}, {"S": 1}, dt=0.05, estimate="mu_max")
    >>> faster = plant.with_parameters({"mu_max": 1.1 * plant.parameters["mu_max"]})
    >>> run = sl.simulate(faster, design.controller, t=30)
    >>> print(round(run["mu_max_hat"][-1] / plant.parameters["mu_max"], 2))
    1.1
    """
    given = converted(model)
    if not isinstance(given, Model | OperatingPoint):
        raise ModelError(f"extended_kalman needs a Model, not a {type(given).__name__}.")
    plant = given.model if isinstance(given, OperatingPoint) else given
    advice = "Use kalman, at an operating point."
    features = (DEAD_TIME, EVENTS, ALGEBRAIC, SAMPLE_TIMES)
    plant.internal.equations.refuse("an extended Kalman filter", *features, advice=advice)
    if covariance_states(plant):
        raise ModelError("the plant of an extended Kalman filter cannot hold such a filter itself.")
    point = given if isinstance(given, OperatingPoint) else declared_point(plant)
    shape = _shape_of(point, Q, R, dt, estimate, outputs)

    sources = [*shape.kept, *(shape.noisy if isinstance(Q, Mapping) else ())]
    if isinstance(Q, Mapping):
        Q = {name: value for name, value in _variances(Q, plant).items() if name in sources}
    noise, kept = weights(Q, "Q", sources), len(shape.kept)
    R = weights(R, "R", shape.measured, strictly=True)
    P = first_covariance(P, plant, shape.kept)
    substeps, check = substeps_for(shape, plant, np.sqrt(P.diagonal()), substeps)
    shape = replace(shape, substeps=substeps)

    settings = {"Q": noise, "R": R, "P": P, "estimate": list(shape.estimated), "substeps": substeps}
    system = _bare_system(point, shape)
    origin = Origin("extended_kalman", settings, system)
    values: dict[Role, float] = {}
    for name, matrix in (("Q_root", noise[:kept, :kept]), ("R_root", R)):
        values |= {Role(element(name, *at)): x for at, x in np.ndenumerate(square_root(matrix))}
    values |= {Role(NOISE_SIZE, k): x**0.5 for k, x in zip(shape.noisy, noise.diagonal()[kept:])}
    root = triangular_root(P)
    values |= {Role(COVARIANCE, "{}_{}".format(*at)): x for at, x in np.ndenumerate(root)}
    controller = with_numbers(filter_template(shape), plant, shape, values, origin)

    [settled] = settled_filters(controller.internal.equations, _at_time_zero(controller))
    undetermined = _names_of(settled, shape.kept)
    _warn_of_unconnected(shape)
    if point.residual < _AT_REST:
        _warn_if_confounded(undetermined)
    return ExtendedKalman(
        estimates=shape.kept,
        measured=shape.measured,
        L=settled.L,
        poles=np.sort_complex(np.linalg.eigvals(settled.error_dynamics)),
        undetermined=undetermined,
        checks=(check,) if check else (),
        _controller=controller,
        _point=given if isinstance(given, OperatingPoint) else None,
        internal=DesignRecord(system, origin),
    )


def settled_at(design: ExtendedKalman, point: OperatingPoint) -> ExtendedKalman:
    """Return the design with the gain and the poles that it has while the plant rests there."""
    controller, at_point = design.controller, values_of(point.model)
    values = _at_time_zero(controller)
    for name in values:
        role = controller.internal.roles.get(name, Role(ESTIMATE, name))
        if role.kind == ESTIMATE and role.of in at_point:
            values[name] = at_point[role.of]
    [settled] = settled_filters(controller.internal.equations, values)
    poles = np.sort_complex(np.linalg.eigvals(settled.error_dynamics))
    undetermined = _names_of(settled, design.estimates)
    _warn_if_confounded(undetermined)
    return replace(design, L=settled.L, poles=poles, undetermined=undetermined)


def _at_time_zero(controller: Model) -> dict[str, float]:
    return values_of(controller) | {controller.internal.equations.time or "": 0.0}


def _variances(Q: Values, plant: Model) -> dict[str, float]:
    return numbers(Q, values_of(plant), "variable that Q can weigh")


def _shape_of(
    point: OperatingPoint,
    Q: Weights,
    R: Weights,
    dt: float | None,
    estimate: Name | Iterable[Name] | None,
    outputs: Values | None,
) -> FilterShape:
    plant, eq = point.model, point.model.internal.equations
    if dt is None and plant.dt is None:
        raise DesignError("an extended Kalman filter needs its sample time: give dt.")
    dt = positive(plant.dt if dt is None else dt, "dt")
    if plant.dt and not np.isclose(dt, plant.dt, atol=0):
        raise DesignError(f"the plant is discrete with dt = {plant.dt:g}, so dt cannot be {dt:g}.")
    free = (*eq.inputs, *eq.parameters)
    estimated = tuple(dict.fromkeys(resolve(k, free, "parameter") for k in names_of(estimate)))
    kept = (*eq.states, *estimated)
    if not eq.states or len(kept) > _MOST_ESTIMATES:
        raise DesignError(
            f"an extended Kalman filter takes a plant with states, and up to {_MOST_ESTIMATES} "
            f"estimates. This one has {len(kept)}. Use a smaller model, or kalman."
        )
    measured = point.outputs
    if isinstance(R, Mapping):
        named = numbers(R, (*eq.states, *eq.definitions), "state or output")
        measured = tuple(k for k in dict.fromkeys((*point.outputs, *named)) if k in named)
    if not measured:
        raise DesignError("nothing is measured. Name the readings in R, as {name: variance}.")
    variances = _variances(Q, plant) if isinstance(Q, Mapping) else {}
    return FilterShape(
        equations=eq,
        dt=plant.dt or dt,
        is_discrete=plant.dt is not None,
        estimated=estimated,
        noisy=tuple(k for k in free if variances.get(k) and k not in estimated),
        inputs=tuple(name for name in point.inputs if name not in estimated),
        measured=tuple(measured),
        lower=tuple(name for name in kept if bounds_of(plant, name)[0] > -np.inf),
        upper=tuple(name for name in kept if bounds_of(plant, name)[1] < np.inf),
        derived=tuple(_derived(name_of(k), e, plant, kept) for k, e in pairs(outputs, "outputs")),
    )


def _derived(name: str, given: object, plant: Model, kept: tuple[str, ...]) -> tuple[str, sp.Expr]:
    if name in kept:
        raise ModelError(f"the filter gives {name}_hat already. Choose another name.")
    expression = (
        sp.Symbol(given) if isinstance(given, str) else plain(given, f"the output {name!r}")
    )
    for used in symbol_names(expression):
        resolve(used, plant.internal.equations.names, "variable")
    return name, expression


def _bare_system(point: OperatingPoint, shape: FilterShape) -> Linear:
    """Return the record of what the filter reads. It uses no linear model, so that is zero."""
    n, m, p = len(shape.equations.states), len(shape.inputs), len(shape.measured)
    A, B, C, D = (np.zeros(size) for size in ((n, n), (n, m), (p, n), (p, m)))
    return Linear(A, B, C, D, shape.equations.states, shape.inputs, shape.measured, point, shape.dt)


def _names_of(settled: SettledFilter, names: Names) -> Names:
    return tuple(names[i] for i in settled.undetermined)


def _warn_if_confounded(undetermined: Names) -> None:
    if len(undetermined) > 1:  # one alone has no effect at rest, and only keeps its estimate
        warn(
            f"while the plant is at rest, the readings cannot tell {listing(undetermined)} apart, "
            "so those estimates may settle on wrong values. Measure more, or estimate less."
        )


def _warn_of_unconnected(shape: FilterShape) -> None:
    reached = shape.equations.upstream(shape.measured)
    if unconnected := [name for name in shape.estimated if name not in reached]:
        warn(f"no reading depends on {listing(unconnected)}, so the filter cannot estimate that.")
