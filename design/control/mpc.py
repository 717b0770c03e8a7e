"""Linear model predictive control."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...symbolic.model import Model
from ...symbolic.names import Array, Name, Values, listing
from ...symbolic.roles import SOFT_LIMITS, SOLVER_ITERATIONS, SOLVER_STATUS, Role
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, count, figures
from ...symbolic.support.errors import DesignError
from ..analysis.disturbances import Disturbance, bias_matrix
from ..analysis.linear import Linear
from ..analysis.linearize import System, as_linear
from ..analysis.shift_registers import MOST_PAST_SAMPLES, sampled_exactly
from ..linalg.overflow import refuses_overflow
from ..linalg.riccati import solve
from ..linalg.weights import Weights, on_plant_states, state_weights, weights
from .builder import Key, Limits, Names, limits_of, with_gains
from .dead_time import dead_time_checks
from .design import Design, DesignRecord, Gain, origin_of, slowest_first, stability_check, verified
from .mpc_law import MATRICES, MpcShape, mpc_template, unknowns
from .mpc_problem import SOFTNESS, horizon_of
from .mpc_settings import MpcSettings, mpc_settings
from .mpc_target import Rest, target_of
from .state_feedback import Estimates, dead_time_model

_ITERATIONS_PER_UNKNOWN = 10  # by default; the worst of 4000 random problems took six
_LEAST_ITERATIONS = 20
_OFFSET = 1e-6  # of the terms that cancel in a held variable at rest


@dataclass(frozen=True, eq=False)
class MpcRecord(DesignRecord):
    """What an MPC's controller is made from."""

    settings: MpcSettings
    driven: Linear  # with the disturbances as further inputs
    shape: MpcShape
    matrices: dict[str, Array]


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveControl(Design):
    """The result of ``mpc``. While no limit acts, its law is ``u = -K x + N w``.

    The variables are deviations from the operating point. w holds the measured disturbances, any
    that an observer estimates, and the set points.

    Attributes
    ----------
    K, P : ndarray
        The gain and the cost matrix of the LQR. P is the plan's terminal cost.
    N : ndarray
        The feedforward gain, with a row for each input and a column for each of w.
    poles : ndarray
        Those of the loop while no limit acts, in the z-plane.
    held : tuple of str
        The variables that the target keeps free of offset.
    max_iterations : int
        The most that the solver takes in a sample.
    checks : tuple of Check
        Those of the LQR, of the plan's cost, and of the offset at rest.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> lag = control.ss(-1, 1, 1, 0, states="x", inputs="u")
    >>> design = sl.mpc(lag, Q=1, R=1, dt=0.1, horizon=10, limits={"u": (-1, 1)})
    >>> design.K.round(3), list(design.controller.outputs)
    (array([[0.386]]), ['u', 'u_demand', 'mpc_status', 'mpc_iterations'])
    """

    K: Array
    P: Array
    N: Array
    poles: Array
    held: Names
    max_iterations: int
    checks: tuple[Check, ...]
    internal: MpcRecord

    @property
    def gains(self) -> dict[str, Gain]:
        """K, and N if there are disturbances or set points."""
        shape = self.internal.shape
        gains = {"K": Gain(self.K, shape.inputs, shape.states)}
        if self.N.size:
            columns = (*shape.measured, *shape.estimated, *shape.tracked)
            gains["N"] = Gain(self.N, shape.inputs, columns)
        return gains

    @cached_property
    def controller(self) -> Model:
        """The law in the plant's own units, reading every state."""
        return predictive_law(self, None)

    def __summary__(self) -> list[Block]:
        shape = self.internal.shape
        poles = figures(slowest_first(self.internal.system, self.poles))
        blocks: list[Block] = [
            f"MPC over {count(sum(shape.blocks), 'sample')} in {count(len(shape.blocks), 'block')}: "
            f"{count(shape.width, 'unknown')}, and at most {self.max_iterations} iterations.",
            f"While no limit acts, u = -K x{' + N w' * bool(self.N.size)}. "
            f"Poles, slowest first: {poles}",
        ]
        if shape.limited:
            blocks.append(f"Soft limits on {listing(shape.limited)}.")
        if self.N.size:
            blocks.append(f"Held without offset: {listing(self.held)}.")
        return blocks


def mpc(
    system: System,
    Q: Weights,
    R: Weights,
    *,
    dt: float | None = None,
    horizon: int = 20,
    rate_limits: Values | None = None,
    limits: Values | None = None,
    blocks: int | Sequence[int] | None = None,
    setpoints: Name | Iterable[Name] | None = None,
    feedforward: Name | Iterable[Name] | None = None,
    hold: Name | Iterable[Name] | None = None,
    limit_weights: Values | None = None,
    max_iterations: int | None = None,
) -> PredictiveControl:
    """Return the linear MPC that minimises ``Σ (xᵀQx + uᵀRu)`` within the limits.

    Here x and u are deviations from the *target*: the steady state that suits the set points and
    the disturbances, within the limits. The cost after the horizon is the LQR's, so while no limit
    acts the controller is ``lqr(system, Q, R, dt=dt)``. It reads every state. To use an observer,
    pass it to ``output_feedback``; with ``kalman(..., disturbances=)`` that leaves no offset.

    The inputs' bounds and rate limits are hard, and hold even if the solver stops early. The
    output ``mpc_status`` is 0 if the plan is the best one, 1 if the solver stopped at
    ``max_iterations``, and 2 if rounding stopped it. ``mpc_iterations`` is 0 while no limit acts.

    Parameters
    ----------
    system : OperatingPoint, control.StateSpace or control.TransferFunction
        The plant. ``point.using(inputs=...)`` chooses which inputs the design may move.
    Q, R : float, array_like or dict
        The weights for each sample on the states or outputs, and on the inputs, as for ``lqr``.
    dt : float, optional
        The sample time. A discrete plant has its own.
    horizon : int
        The number of samples over which the limits are kept. It should outlast any dead time, and
        the time that the limited inputs need to stop the plant.
    rate_limits : dict, optional
        ``{input: rate}`` or ``{input: (low, high)}``, per unit of time, in place of the plant's.
    limits : dict, optional
        ``{name: (low, high)}`` in the plant's own units, with None for no limit. On a state or an
        output it is soft, and kept at the samples. On an input it is hard, within its bounds.
    blocks : int or list of int, optional
        The numbers of samples over which the plan holds the inputs still, such as ``[1, 1, 2, 8]``.
        One number gives so many moves, of which the last is held. By default each sample has one.
    setpoints : name or list of names, optional
        States or outputs, for each of which the controller gains an input ``<name>_setpoint``.
    feedforward : name or list of names, optional
        Parameters or inputs of the plant that are measured. The plan takes them to stay as they are.
    hold : name or list of names, optional
        Further variables that the target keeps at their operating values. The default is those
        that Q weighs, if the inputs can hold them all. Any other freedom goes to the least cost.
    limit_weights : dict, optional
        ``{name: weight}`` on the square of each excess over a soft limit. By default an excess is
        about 1e-4 of the LQR's, where the inputs can prevent it.
    max_iterations : int, optional
        The cap, which bounds the time of a sample. The default is ten for each unknown, and 20.

    Returns
    -------
    PredictiveControl
        With the ``controller``, and the gains ``K`` and ``N`` that act while no limit does.

    Raises
    ------
    DesignError
        If ``lqr`` would refuse the weights, the inputs cannot hold the set points, or no input
        reaches a limited variable within the horizon.
    ModelError
        If a limit or a weight is malformed, or names a variable that the plant lacks.

    References
    ----------
    J. B. Rawlings, D. Q. Mayne and M. M. Diehl, *Model Predictive Control: Theory, Computation, and
    Design*, 2nd edition, 2017.

    Examples
    --------
    A cart goes to its set point as fast as its force and its speed may:

    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, v, f = sp.symbols("x v f")
    >>> cart = sl.Model({x: v, v: f}, inputs={f: 0}, bounds={f: (-2, 2)})
    >>> point = sl.equilibrium(cart)
    >>> design = sl.mpc(point, {x: 10}, 0.1, dt=0.1, limits={v: (-1, 1)}, setpoints=x)
    >>> run = sl.simulate(cart, design.controller, t=10, signals={"x_setpoint": 5})
    >>> print(run[x][-1].round(3), run[v].max().round(2), run[f].max().round(6))
    5.0 1.0 2.0
    """
    settings = mpc_settings(
        as_linear(system).for_feedback("mpc"),
        Q=Q,
        R=R,
        dt=dt,
        horizon=horizon,
        blocks=blocks,
        rate_limits=rate_limits,
        limits=limits,
        limit_weights=limit_weights,
        setpoints=setpoints,
        feedforward=feedforward,
        hold=hold,
        max_iterations=max_iterations,
    )
    design = designed(settings)
    more = dead_time_checks(design.internal.system, lambda: design.controller, design.poles)
    return replace(design, checks=(*design.checks, *more)) if more else design


@refuses_overflow
def designed(settings: MpcSettings, estimated: Sequence[Disturbance] = ()) -> PredictiveControl:
    """Return the MPC whose target allows for these disturbances too."""
    driven, m = _driven(settings, estimated), len(settings.moved)
    plant = replace(driven, B=driven.B[:, :m], D=driven.D[:, :m], inputs=settings.moved)
    Q, R = state_weights(settings.Q, plant), weights(settings.R, "R", plant.inputs, strictly=True)
    lqr = solve(plant, Q, R)
    checks = verified(*lqr.checks, stability_check("slowest pole", plant, lqr.poles))

    n, shape = len(Q), _shape(settings, plant, estimated)
    names, rest = _rest(settings, driven, estimated, R)
    limited = [names.index(name) for name in shape.limited]
    ahead = horizon_of(
        plant.A, plant.B, rest.variables[limited, : n + m], Q, R, lqr, settings.blocks
    )
    checks += verified(ahead.check, advice="Use shorter blocks.")
    softness = _softness(settings, ahead.reach[m:-m])
    matrices = {"K": lqr.K, "model": ahead.model, "laws": ahead.laws, "softness": softness[None]}
    matrices["reach"] = np.hypot(ahead.reach, np.pad(softness, m))[None]

    held: list[int] = []
    N = np.zeros((m, 0))
    if shape.measured or shape.estimated or shape.tracked:
        tracked = [names.index(name) for name in shape.tracked]
        held = _held(settings, names, rest, tracked)
        target = target_of(rest, held, tracked, limited)
        N = target.best[n : n + m] + lqr.K @ target.best[:n]
        matrices |= {"N": N, "to_target": target.best}
        matrices |= {"target_moves": target.moves, "target_limits": target.limits}
        checks += verified(_offset_check(rest, held, tracked, lqr.K, N), advice="Hold others.")

    recorded = {"horizon": sum(shape.blocks), "blocks": list(shape.blocks)}
    origin = origin_of("mpc", plant, Q=Q, R=R, **recorded, held=[names[i] for i in held])
    return PredictiveControl(
        K=lqr.K,
        P=lqr.P,
        N=N,
        poles=lqr.poles,
        held=tuple(names[i] for i in held),
        max_iterations=shape.most_iterations,
        checks=checks,
        internal=MpcRecord(plant, origin, settings, driven, shape, matrices),
    )


def _driven(settings: MpcSettings, estimated: Sequence[Disturbance]) -> Linear:
    """Return the sampled plant, whose inputs end with the measured and estimated disturbances."""
    varying = (*settings.moved, *settings.feedforward)
    acting = [each.of for each in estimated if not each.is_bias]
    system = sampled_exactly(settings.system, settings.dt, varying, acting)
    if settings.soft and system.pade_checks:
        raise DesignError(
            "soft limits need the dead times exactly, since a Padé model answers before they are "
            f"over. Lengthen dt, so that they hold at most {MOST_PAST_SAMPLES} samples in all."
        )
    is_acting = np.array([True] * len(varying) + [not each.is_bias for each in estimated])
    spread = np.eye(len(is_acting))[is_acting]  # a bias gets a column of zeros
    inputs = (*varying, *(each.name for each in estimated))
    return replace(system, B=system.B @ spread, D=system.D @ spread, inputs=inputs)


def _shape(settings: MpcSettings, plant: Linear, estimated: Sequence[Disturbance]) -> MpcShape:
    width = unknowns(len(plant.inputs), len(settings.soft), settings.blocks)
    shape = MpcShape(
        states=plant.states,
        modelled=plant.delay_states,
        estimate_kind=None,
        inputs=plant.inputs,
        limits=tuple(limits_of(plant, name) for name in plant.inputs),
        limited=tuple(settings.soft),
        soft_limits=tuple(
            Limits(low > -np.inf, high < np.inf) for low, high in settings.soft.values()
        ),
        measured=settings.feedforward,
        estimated=tuple(each.name for each in estimated),
        tracked=settings.setpoints,
        blocks=settings.blocks,
        most_iterations=settings.max_iterations
        or _ITERATIONS_PER_UNKNOWN * width + _LEAST_ITERATIONS,
    )
    if shape.most_active < min(len(plant.inputs) * len(shape.blocks), shape.most_iterations):
        raise DesignError(
            f"a plan of {width} unknowns is too large for the solver's megabyte of stack. Give "
            "fewer blocks, or a shorter horizon at a longer dt."
        )
    return shape


def _rest(
    settings: MpcSettings, driven: Linear, estimated: Sequence[Disturbance], R: Array
) -> tuple[list[str], Rest]:
    """Return the names of the states and outputs, and the equations that hold at rest."""
    n, columns = driven.B.shape
    outputs = [i for i, name in enumerate(driven.outputs) if name not in driven.states]
    names = [*driven.states, *(driven.outputs[i] for i in outputs)]
    variables = np.r_[np.eye(n, n + columns), np.c_[driven.C, driven.D][outputs]]
    variables[:, n + columns - len(estimated) :] += bias_matrix(names, estimated)
    if isinstance(settings.Q, Mapping):
        on_variables = weights(settings.Q, "Q", names)
    else:
        on_variables = np.pad(on_plant_states(settings.Q, driven), (0, len(outputs)))
    return names, Rest(np.c_[driven.A - np.eye(n), driven.B], variables, on_variables, R)


def _softness(settings: MpcSettings, reach: Array) -> Array:
    """Return the excess over each soft limit that costs one."""
    for name, size in zip(settings.soft, reach):
        if size == 0:
            raise DesignError(
                f"no input moves {name!r} within the horizon of {sum(settings.blocks)} samples, so "
                "its limit cannot be kept. The horizon must outlast any dead time."
            )
    given = [settings.limit_weights.get(name, np.nan) for name in settings.soft]
    return np.where(np.isnan(given), SOFTNESS * reach, 1 / np.sqrt(given))


def _held(settings: MpcSettings, names: list[str], rest: Rest, tracked: list[int]) -> list[int]:
    """Return the variables that the target holds."""
    required = list(dict.fromkeys([*tracked, *map(names.index, settings.hold or ())]))
    if rest.holding(required, tracked) is None:
        raise DesignError(
            f"{count(len(rest.R), 'input')} cannot hold {listing(names[i] for i in required)} at "
            "values of their own: at rest, the gain is zero or singular, as that of a velocity is. "
            "Choose fewer or other variables."
        )
    if settings.hold is not None:
        return required
    # One that no steady state changes, as a velocity, is at its operating value anyway.
    weighed = [int(i) for i in np.flatnonzero(rest.weights.diagonal()) if rest.holding([i], [])]
    wanted = list(dict.fromkeys([*required, *weighed]))
    return wanted if rest.holding(wanted, tracked) else required


def _offset_check(rest: Rest, held: list[int], tracked: list[int], K: Array, N: Array) -> Check:
    """Close the linear loop, and see where it rests after a step in each of w."""
    m, n = K.shape
    disturbances = np.eye(N.shape[1] - len(tracked), N.shape[1])
    closed = rest.rates[:, :n] - rest.rates[:, n : n + m] @ K
    x = -np.linalg.solve(closed, rest.rates[:, n:] @ np.r_[N, disturbances])
    at_rest = np.r_[x, N - K @ x, disturbances]
    wanted = np.pad(np.equal.outer(held, tracked), ((0, 0), (len(disturbances), 0)))
    # A held state is a single term, so it is judged against what the feedforward alone does to it.
    alone = np.abs(np.linalg.solve(closed, rest.rates[:, n:])) @ np.abs(np.r_[N, disturbances])
    terms = np.abs(rest.variables[held]) @ np.r_[alone, np.abs(at_rest[n:])]
    errors = np.abs(rest.variables[held] @ at_rest - wanted)
    sizes = terms + _OFFSET * terms.max(axis=1, keepdims=True, initial=0.0)
    offset = (errors / np.where(sizes > 0, sizes, 1.0)).max(initial=0.0)
    return Check.at_most("offset after a step in a disturbance or set point", offset, _OFFSET)


def predictive_law(design: PredictiveControl, estimates: Estimates | None) -> Model:
    """Return the controller that reads the states, or else an observer's estimates."""
    record = design.internal
    shape, driven = record.shape, record.driven
    if estimates:
        modelled = estimates.lacking(driven)
        shape = replace(shape, modelled=modelled, estimate_kind=estimates.kind)
    values: dict[Key, float | Array] = {**record.matrices, **dead_time_model(driven)}
    descriptions: dict[Key, str] = {
        **MATRICES,
        SOLVER_STATUS: "0 if the plan is the best, 1 at the cap on iterations, 2 if rounding stopped it",
        SOLVER_ITERATIONS: "iterations of the solver; 0 while no limit acts",
    }
    units: dict[Key, str | None] = {}
    for name, pair in record.settings.soft.items():
        for kind, limit, side in zip(SOFT_LIMITS, pair, ("lower", "upper")):
            role = Role(kind, name)
            values[role], descriptions[role] = limit, f"soft {side} limit of {name}"
            units[role] = driven.point.model.units.get(name) if driven.point else None
    assert driven.dt
    template = mpc_template(shape, driven.dt)
    return with_gains(template, driven, record.origin, values, descriptions, units)
