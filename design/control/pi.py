"""PI control with anti-windup."""

from dataclasses import dataclass

import numpy as np

from ...symbolic.model import Model
from ...symbolic.names import Name
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, blocks_of
from ..analysis.first_order import FirstOrder
from ..analysis.linearize import as_linear, flag
from ..analysis.single_loop import (
    single_loop,
)
from ..steady_state.operating_point import OperatingPoint
from .design import DesignRecord, Gain, origin_of
from .pi_law import pi_controller, with_setpoint_named
from .pid_forms import Parallel, ThreeTermDesign
from .tuning import Request, Tuner


@dataclass(frozen=True, repr=False, eq=False)
class PI(ThreeTermDesign):
    """The result of ``pi``: the law ``u = sat(u_op + k_p e + I)``, with ``e = setpoint - output``.

    The integral part obeys ``I' = k_i e + (u - demand) / tracking_time``, where the demand is u
    before saturation.

    Attributes
    ----------
    k_p, k_i : float
        The proportional and the integral gain, in parallel form.
    rule : str
        How the gains were chosen.
    model : FirstOrder or None
        The model that they were tuned on, if the rule used one.
    checks : tuple of Check
        The slowest pole of the linearised loop, and its sensitivity peak if the rule promises one.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> controller = sl.pi(point).controller
    >>> list(controller.inputs), list(controller.states), list(controller.outputs)
    (['S', 'S_setpoint'], ['D_integral'], ['D', 'D_demand'])
    """

    k_p: float
    k_i: float
    model: FirstOrder | None
    checks: tuple[Check, ...]
    _controller: Model
    internal: DesignRecord
    rule: str = "given gains"

    @property
    def parallel(self) -> Parallel:
        """``(k_p, k_i, k_d)`` of ``k_p + k_i / s + k_d s``, where k_d is zero."""
        return Parallel(self.k_p, self.k_i)

    @property
    def gains(self) -> dict[str, Gain]:
        """One row, named "PI", with k_p and k_i."""
        values = np.array([[self.k_p, self.k_i]])
        return {"PI": Gain(values, rows=self.internal.system.inputs, columns=("k_p", "k_i"))}

    def __summary__(self) -> list[Block]:
        system = self.internal.system
        blocks: list[Block] = [f"PI control of {system.outputs[0]} by {system.inputs[0]}"]
        blocks.append(f"Rule: {self.rule}")
        if self.model:
            blocks += blocks_of(self.model)
        return blocks


def pi(
    point: OperatingPoint,
    input: Name | None = None,
    output: Name | None = None,
    *,
    closed_loop_time: float | None = None,
    model: FirstOrder | None = None,
    gains: tuple[float, float] | None = None,
    tracking_time: float | None = None,
    setpoint: Name | None = None,
    rule: str | None = None,
    max_sensitivity: float | None = None,
    alone: bool = True,
) -> PI:
    """Return a PI controller with anti-windup, tuned by a rule or with the gains given.

    The law is ``u = sat(u_op + k_p e + I)`` with ``I' = k_i e + (u - demand) / tracking_time`` and
    ``e = setpoint - output``. The set point is the controller's input ``<output>_setpoint``, which
    rests at the output's operating value.

    With no option, the tuning is the first of IMC, SIMC and the largest integral gain that gives
    the linearised loop a sensitivity peak of 2 or less. The result's ``rule`` says which.

    For a plant of gain K, time constant τ and dead time θ, internal model control (IMC) gives
    ``k_p = τ / (K (λ + θ))`` and ``k_i = k_p / τ``. SIMC also serves integrating and unstable
    plants, and rejects loads faster; ``pid`` describes it.

    Parameters
    ----------
    point : OperatingPoint
        Where the loop is tuned and checked.
    input, output : str or Symbol, optional
        The input to move, and the output or state to hold. Each is needed only if the point has
        several.
    closed_loop_time : float, optional
        λ, the time constant wanted of the loop. IMC's default is the larger of τ and θ, and
        SIMC's is θ.
    model : FirstOrder, optional
        The model to tune on. The default is ``first_order(point)``.
    gains : (float, float), optional
        ``(k_p, k_i)``, in place of tuning. They are negative if the output falls as the input
        rises.
    tracking_time : float, optional
        The time constant of the anti-windup. The default is ``k_p / k_i`` or, with ``k_p = 0``,
        the longest ``1 / |A[i, i]|`` of the plant. With ``k_i = 0`` nothing can wind up, so it is
        off. SIMC and ``max_sensitivity`` keep the default above ``1 / (4 K k_i)``.
    setpoint : str or Symbol, optional
        Another name for the set point, so that several loops can share it, or another controller
        can drive it.
    rule : {"imc", "simc"}, optional
        With ``closed_loop_time`` or ``model``, the default is IMC for a stable plant with a lag,
        and SIMC for any other.
    max_sensitivity : float, optional
        Asks for the largest integral gain under this sensitivity peak, usually 1.2 to 2.
    alone : bool
        False leaves out the checks, for a loop that needs others to be stable. Then pass all of
        them to ``multiloop``, which checks them together.

    Returns
    -------
    PI
        With ``k_p``, ``k_i`` and the ``controller``.

    Raises
    ------
    DesignError
        If the loop is unstable on the linearised plant, the rule does not suit the plant, no PI
        keeps to ``max_sensitivity``, or options of two ways to tune are mixed.
    ModelError
        If the output depends directly on the input, which makes an algebraic loop.

    References
    ----------
    D. E. Rivera, M. Morari and S. Skogestad, "Internal model control. 4. PID controller design",
    Industrial & Engineering Chemistry Process Design and Development 25, 1986.

    K. J. Åström and T. Hägglund, *Advanced PID Control*, 2006, for the anti-windup.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> design = sl.pi(point, "D", "S", closed_loop_time=2)
    >>> round(design.k_p, 5), round(design.k_i, 5)
    (0.0012, 0.00142)
    """
    point = single_loop(point, input, output)
    system = as_linear(point)

    def build(gains: Parallel, least_tracking_time: float = 0.0) -> Model:
        values = {"k_p": gains.k_p, "k_i": gains.k_i}
        origin = origin_of("pi", system, **values, tracking_time=tracking_time)
        tracking = tracking_time
        if tracking is None and abs(gains.k_p) < least_tracking_time * abs(gains.k_i):
            tracking = least_tracking_time
        return with_setpoint_named(pi_controller(system, origin, [values], tracking), setpoint)

    tuner = Tuner(point, build)
    tuning = tuner.tune(Request(gains, rule, closed_loop_time, max_sensitivity, model))
    controller = build(tuning.gains, tuning.least_tracking_time)
    assert controller.internal.origin
    return PI(
        k_p=tuning.gains.k_p,
        k_i=tuning.gains.k_i,
        model=tuning.model,
        rule=tuning.rule,
        checks=tuner.checks(tuning, controller) if flag(alone, "alone") else (),
        _controller=controller,
        internal=DesignRecord(system=system, origin=controller.internal.origin),
    )
