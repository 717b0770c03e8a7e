"""PID control."""

from dataclasses import dataclass

import numpy as np

from ...symbolic.model import Model
from ...symbolic.names import Name, number, positive
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block
from ...symbolic.support.errors import DesignError
from ..analysis.first_order import FirstOrder
from ..analysis.linearize import as_linear, flag
from ..analysis.single_loop import single_loop
from ..steady_state.operating_point import OperatingPoint
from .design import DesignRecord, Gain, origin_of
from .pi_law import with_setpoint_named
from .pid_forms import Parallel, ThreeTermDesign, forms_table
from .pid_law import Settings, default_tracking_time, pid_controller
from .tuning import Request, Tuner

_FILTER_RATIO = 10  # the usual N = T_d / T_f, so that noise is amplified by 11 k_p at most


@dataclass(frozen=True, repr=False, eq=False)
class PID(ThreeTermDesign):
    """The result of ``pid``, whose gains are also given as ``parallel``, ``ideal`` and ``series``.

    The three forms are equal but for the filter, which acts on the derivative part alone.

    Attributes
    ----------
    k_p, k_i, k_d : float
        The proportional, the integral and the derivative gain, in parallel form.
    filter_time : float
        The time constant of the derivative's filter.
    setpoint_weights : (float, float)
        b and c.
    rule : str
        How the gains were chosen.
    checks : tuple of Check
        The slowest pole of the linearised loop, and its sensitivity peak if the rule promises one.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> design = sl.pid(control.tf(1, [1, 3, 2]), gains=(5, 4, 1))
    >>> design.ideal
    Times(K_c=5.0, T_i=1.25, T_d=0.2)
    >>> design.series
    Times(K_c=4.0, T_i=1.0, T_d=0.25)
    """

    k_p: float
    k_i: float
    k_d: float
    filter_time: float
    setpoint_weights: tuple[float, float]
    rule: str
    checks: tuple[Check, ...]
    _controller: Model
    internal: DesignRecord

    @property
    def parallel(self) -> Parallel:
        """``(k_p, k_i, k_d)`` of ``k_p + k_i / s + k_d s``."""
        return Parallel(self.k_p, self.k_i, self.k_d)

    @property
    def gains(self) -> dict[str, Gain]:
        """One row, named "PID", with k_p, k_i and k_d."""
        rows = self.internal.system.inputs
        return {"PID": Gain(np.array([self.parallel]), rows=rows, columns=Parallel._fields)}

    def __summary__(self) -> list[Block]:
        system, (b, c) = self.internal.system, self.setpoint_weights
        return [
            f"PID control of {system.outputs[0]} by {system.inputs[0]}: filter time "
            f"{self.filter_time:.4g}, set-point weights b = {b:g} and c = {c:g}",
            f"Rule: {self.rule}",
            *([forms_table(self.parallel)] if self.k_p else []),
        ]


def pid(
    point: OperatingPoint,
    input: Name | None = None,
    output: Name | None = None,
    *,
    closed_loop_time: float | None = None,
    max_sensitivity: float | None = None,
    rule: str | None = None,
    model: FirstOrder | None = None,
    gains: tuple[float, float, float] | None = None,
    filter_time: float | None = None,
    setpoint_weights: tuple[float, float] = (1.0, 1.0),
    tracking_time: float | None = None,
    setpoint: Name | None = None,
    alone: bool = True,
) -> PID:
    """Return a PID controller, tuned by a rule or with the gains given.

    With r for the set point, and r and y as deviations from the operating point, the law is::

        u = sat(u_op + k_p (b r - y) + k_i / s (r - y) + k_d s / (T_f s + 1) (c r - y))

    It has anti-windup. While its parameter ``<input>_manual`` is 1, it gives
    ``<input>_manual_value``, and its integral follows, so that the return to automatic is bumpless.
    Sampled, its derivative is a backward difference, which keeps k_d at any sample time.

    With no option, the tuning is SIMC if that gives the linearised loop a sensitivity peak of 2 or
    less, and otherwise the largest integral gain under a peak. The result's ``rule`` says which.

    SIMC reduces the plant to a gain K, lags τ₁ and τ₂ and a dead time θ. In series form it gives
    ``K_c = τ₁ / (K (λ + θ))``, ``T_i = min(τ₁, 4 (λ + θ))`` and ``T_d = τ₂``, or ``θ / 3`` if τ₂ is
    shorter than that.

    Parameters
    ----------
    point : OperatingPoint
        Where the loop is tuned and checked.
    input, output : str or Symbol, optional
        The input to move, and the output or state to hold. Each is needed only if the point has
        several.
    closed_loop_time : float, optional
        Asks for SIMC with this λ, the time constant wanted of the loop. The default is θ.
    max_sensitivity : float, optional
        Asks for the largest integral gain under this sensitivity peak, usually 1.2 to 2, with
        ``T_d ≤ T_i / 4`` in ideal form.
    rule : {"simc"}, optional
        Asks for SIMC, whatever peak it gives.
    model : FirstOrder, optional
        A model for SIMC to tune on in place of the plant, such as that of a step test.
    gains : (float, float, float), optional
        ``(k_p, k_i, k_d)``, in place of tuning. They are negative if the output falls as the input
        rises.
    filter_time : float, optional
        T_f. The default is a tenth of ``k_d / k_p``.
    setpoint_weights : (float, float)
        b and c. With c = 0 a step in the set point gives no derivative kick, and a lower b gives
        less overshoot. They change neither the margins nor the response to a load.
    tracking_time : float, optional
        The time constant of the anti-windup. The default is ``sqrt(T_i T_d)``, or T_i if k_d is 0.
        It is at least ``T_i / 4`` and, for a stable plant that is tuned, ``1 / (4 K k_i)``.
    setpoint : str or Symbol, optional
        Another name for the set point, which is ``<output>_setpoint``.
    alone : bool
        False leaves out the checks, for a loop that needs others to be stable. Then pass all of
        them to ``multiloop``, which checks them together.

    Returns
    -------
    PID
        With the gains in three forms, the ``rule`` and the ``controller``.

    Raises
    ------
    DesignError
        If the loop is unstable on the linearised plant, the rule does not suit the plant, no PID
        keeps to ``max_sensitivity``, or options of two ways to tune are mixed.
    ModelError
        If the output depends directly on the input, which makes an algebraic loop.

    References
    ----------
    S. Skogestad, "Simple analytic rules for model reduction and PID controller tuning", Journal of
    Process Control 13, 2003.

    K. J. Åström and T. Hägglund, *Advanced PID Control*, 2006.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> plant = sl.as_model(control.tf(1, [8, 6, 1]), "u", "y", delay=1)
    >>> design = sl.pid(sl.equilibrium(plant))
    >>> design.rule
    'SIMC, for a closed-loop time of 1'
    >>> [round(value, 6) for value in design.series]
    [2.0, 4.0, 2.0]
    """
    point = single_loop(point, input, output)
    system = as_linear(point)
    if np.shape(setpoint_weights) != (2,):
        raise DesignError("setpoint_weights is a pair, (b, c).")
    b, c = (number(weight, "a set-point weight") for weight in setpoint_weights)

    def filter_for(gains: Parallel) -> float:
        if filter_time is not None:
            return positive(filter_time, "the filter time")
        if gains.k_d and not gains.k_p:
            raise DesignError("with k_p = 0 there is no default for filter_time. Give it.")
        return abs(gains.k_d / (gains.k_p or 1.0)) / _FILTER_RATIO

    def build(gains: Parallel, least_tracking_time: float = 0.0) -> Model:
        usual = max(default_tracking_time(system, gains), least_tracking_time)
        tracking = usual if tracking_time is None else tracking_time
        settings = Settings(filter_for(gains), (b, c), positive(tracking, "the tracking time"))
        origin = origin_of("pid", system, **gains._asdict(), **settings._asdict())
        return with_setpoint_named(pid_controller(system, origin, gains, settings), setpoint)

    tuner = Tuner(point, build, derivative=True, filter_time=filter_for)
    tuning = tuner.tune(Request(gains, rule, closed_loop_time, max_sensitivity, model))
    controller = build(tuning.gains, tuning.least_tracking_time)
    assert controller.internal.origin
    return PID(
        **tuning.gains._asdict(),
        filter_time=filter_for(tuning.gains),
        setpoint_weights=(b, c),
        rule=tuning.rule,
        checks=tuner.checks(tuning, controller) if flag(alone, "alone") else (),
        _controller=controller,
        internal=DesignRecord(system=system, origin=controller.internal.origin),
    )
