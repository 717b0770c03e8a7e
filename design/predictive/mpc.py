"""Linear model predictive control."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from ...symbolic.names import Name, Values
from ..analysis.linearize import System, as_linear
from ..control.dead_time import dead_time_checks
from ..linalg.weights import Weights
from .result import PredictiveControl
from .settings import mpc_settings
from .synthesis import designed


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
        Parameters or inputs of the plant that are measured. The plan takes them as constant.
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
