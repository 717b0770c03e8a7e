"""The Smith predictor: a PI that acts on what the output will be once the dead time has passed."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from ...symbolic.delay import Delay
from ...symbolic.join import join
from ...symbolic.model import Model, Origin, replaced, rewired
from ...symbolic.names import Array, Name, positive
from ...symbolic.roles import Role
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block
from ...symbolic.support.errors import DesignError
from ..analysis.first_order import first_order
from ..analysis.linear import Linear
from ..analysis.linearize import as_linear
from ..analysis.single_loop import single_loop
from ..analysis.step_test import without_transport
from ..analysis.time_constants import Factors, factors_of, half_rule, of_first_order
from ..analysis.zeros import minimal
from ..linalg.delta_system import DeltaSystem
from ..steady_state.operating_point import OperatingPoint, without_unread
from .builder import CACHED_TEMPLATES, Builder, Key, add, with_gains
from .design import DesignRecord, Gain, origin_of
from .pi_law import pi_controller, with_setpoint_named
from .pid_forms import Parallel, ThreeTermDesign
from .simc import simc
from .tuning import Request, Tuner, Tuning

# The default closed-loop time, as a share of the dead time. The loop then bears an error of about
# half the dead time.
_SPEED = 0.5
_LONGEST = 2  # times the dead time: the most to which exported code can be retuned


@dataclass(frozen=True, repr=False, eq=False)
class SmithPredictor(ThreeTermDesign):
    """The result of ``smith_predictor``.

    Attributes
    ----------
    k_p, k_i : float
        The gains of its PI, in parallel form.
    dead_time : float
        The dead time that it predicts across.
    rule : str
        How the gains were chosen.
    checks : tuple of Check
        The slowest pole of the linearised loop.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.as_model(control.tf(2, [1, 1]), "u", "y", delay=6))
    >>> sl.smith_predictor(point).dead_time
    6.0
    """

    k_p: float
    k_i: float
    dead_time: float
    rule: str
    checks: tuple[Check, ...]
    _controller: Model
    internal: DesignRecord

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
        return [
            f"Smith predictor for {system.outputs[0]} by {system.inputs[0]}, across a dead time "
            f"of {self.dead_time:g}",
            f"Rule: {self.rule}",
        ]


def smith_predictor(
    point: OperatingPoint,
    input: Name | None = None,
    output: Name | None = None,
    *,
    closed_loop_time: float | None = None,
    gains: tuple[float, float] | None = None,
    tracking_time: float | None = None,
    setpoint: Name | None = None,
) -> SmithPredictor:
    """Return a PI controller with a Smith predictor, for a stable plant with a long dead time.

    The controller runs the linearised plant without its dead time θ, which gives m. Its PI acts on
    ``y + m(t) - m(t - θ)``, so a set point is followed as if there were no dead time, θ later. The
    model is fed the input after its limits. A wrong θ costs more than it does a plain PI: see the
    delay margin, and sweep the plant's dead time.

    Parameters
    ----------
    point : OperatingPoint
        Where the loop is designed and checked.
    input, output : str or Symbol, optional
        The input to move, and the output or state to hold. Each is needed only if the point has
        several.
    closed_loop_time : float, optional
        The time constant wanted of the loop, which SIMC tunes for on the plant without θ. The
        default is θ / 2, or that plant's own apparent dead time if it is longer.
    gains : (float, float), optional
        ``(k_p, k_i)``, in place of tuning.
    tracking_time : float, optional
        The time constant of the anti-windup, as for ``pi``.
    setpoint : str or Symbol, optional
        Another name for the set point, which is ``<output>_setpoint``.

    Returns
    -------
    SmithPredictor
        With the gains, the ``dead_time`` and the ``controller``.

    Raises
    ------
    DesignError
        If the plant has no dead time or no lag, is not stable, or the loop is unstable.

    References
    ----------
    O. J. M. Smith, "Closer control of loops with dead time", Chemical Engineering Progress 53,
    1957.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> plant = sl.as_model(control.tf(2, [1, 1]), "u", "y", delay=6)
    >>> design = sl.smith_predictor(sl.equilibrium(plant), closed_loop_time=2)
    >>> run = sl.simulate(plant, design.controller, t=[6, 8], signals={"y_setpoint": 1})
    >>> run["y"].round(3).tolist()
    [0.0, 0.632]
    """
    point = single_loop(point, input, output)
    system, factors = as_linear(point), factors_of(point)
    whole, dead_time = without_transport(without_unread(point), order=None)
    prompt = minimal(whole)
    if not dead_time:
        raise DesignError("no dead time lies on every path from the input to the output. Use pi.")
    if not factors.is_stable:
        raise DesignError(
            "a Smith predictor needs a stable plant, or it cannot reject a load. Use pid."
        )
    if prompt.D.any():
        raise DesignError(
            "a Smith predictor needs a lag that keeps the output from jumping. Use pi."
        )

    def build(gains: Parallel) -> Model:
        values = {"k_p": gains.k_p, "k_i": gains.k_i}
        origin = origin_of(
            "smith_predictor", system, **values, dead_time=dead_time, tracking_time=tracking_time
        )
        pi = pi_controller(system, origin, [values], tracking_time)
        return with_setpoint_named(_predicting(pi, system, origin, prompt, dead_time), setpoint)

    tuner = Tuner(point, build)
    if gains is None:
        tuning = _tuned(point, factors, closed_loop_time)
    else:
        tuning = tuner.tune(Request(gains, closed_loop_time=closed_loop_time))

    controller = build(tuning.gains)
    assert controller.internal.origin
    return SmithPredictor(
        k_p=tuning.gains.k_p,
        k_i=tuning.gains.k_i,
        dead_time=dead_time,
        rule=tuning.rule,
        checks=tuner.checks(tuning, controller),
        _controller=controller,
        internal=DesignRecord(system=system, origin=controller.internal.origin),
    )


def _tuned(point: OperatingPoint, factors: Factors, closed_loop_time: float | None) -> Tuning:
    """Return SIMC's gains for the plant without its dead time."""
    dead_time = factors.dead_time
    if factors.own_times is not None:
        factors = of_first_order(first_order(point), factors.dt)
    without = factors._replace(dead_time=max(factors.dead_time - dead_time, 0.0))
    time = None if closed_loop_time is None else positive(closed_loop_time, "closed_loop_time")
    try:
        time = time or max(_SPEED * dead_time, half_rule(without, order=1).dead_time)
        found = simc(without, derivative=False, closed_loop_time=time)
    except DesignError as error:
        raise DesignError(f"{error} Give gains.") from None
    return Tuning(found.gains, found.rule)


def _predicting(
    pi: Model, system: Linear, origin: Origin, prompt: DeltaSystem, dead_time: float
) -> Model:
    """Return the PI, reading the prediction in place of the output."""
    (u,), (y,) = system.inputs, system.outputs
    length, prediction = Role("dead_time", u), Role("predicted", y)
    values: dict[Key, float | Array] = {length: dead_time}
    descriptions: dict[Key, str] = {length: "dead time", prediction: f"{y} after the dead time"}
    for name, matrix in zip("ABC", (prompt.A, prompt.B, prompt.C)):
        values[f"{u}_{name}"] = matrix
        descriptions[f"{u}_{name}"] = "model without the dead time"
    units: dict[Key, str | None] = {
        length: system.plant.time_unit,
        prediction: system.plant.units.get(y),
    }
    predictor = with_gains(
        _template(u, y, len(prompt.A)), system, origin, values, descriptions, units
    )
    names = {role: name for name, role in predictor.internal.roles.items()}
    predictor = predictor.with_bounds({names[length]: (0, _LONGEST * dead_time)})

    reading = rewired(pi, {y: names[prediction]})
    return replaced(join(predictor, reading, name=pi.name), origin=origin)


@lru_cache(maxsize=CACHED_TEMPLATES)
def _template(u: str, y: str, order: int) -> Model:
    build = Builder(shared=(u, y))
    states = [build.own(f"model_{i + 1}", u) for i in range(order)]
    rates = add(
        build.product(f"{u}_A", order, states),
        build.product(f"{u}_B", order, build.deviations([u])),
    )
    (prompt,) = build.product(f"{u}_C", 1, states)
    modelled = build.own("modelled", u)
    prediction = sp.Symbol(y) + modelled - Delay(modelled, build.own("dead_time", u))
    return build.template(
        states=dict(zip(states, rates)),
        inputs=[sp.Symbol(y), sp.Symbol(u)],
        outputs={build.own("predicted", y): prediction},
        definitions={modelled: prompt},
    )
