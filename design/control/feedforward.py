"""Lead-lag feedforward from measured disturbances."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...symbolic.delay import Delay
from ...symbolic.join import join
from ...symbolic.model import Model, Origin, replaced
from ...symbolic.names import Name, Named, names_of, resolve
from ...symbolic.roles import FILTER_STEP, OPERATING_VALUE, SLOPE, Role
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block
from ...symbolic.support.errors import DesignError, warn
from ...symbolic.units import composed
from ..analysis.linear import Linear
from .builder import CACHED_TEMPLATES, Builder, Key, symbols, with_variables
from .design import BuiltDesign, Design, DesignRecord, Gain, summary_of, verified
from .lead_lag import LeadLag, fit_lead_lag
from .pid_forms import ThreeTermDesign
from .variables import Variable, filter_step_variable

_SHARP_LEAD = 2  # times the lag: the command then jumps to twice its final change


@dataclass(frozen=True, repr=False, eq=False)
class Feedforward(BuiltDesign):
    """The result of ``feedforward``: a loop with its feedforward, as one controller.

    Attributes
    ----------
    feedback : Design
        The loop, as it was given.
    terms : mapping
        By disturbance, the ``gain``, ``lead``, ``lag`` and ``dead_time`` of
        ``gain exp(-dead_time s) (lead s + 1) / (lag s + 1)``.
    checks : tuple of Check
        Those of the loop. Then, for a step in each disturbance, the share of the integral of the
        squared error that is left.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> list(sl.feedforward(sl.pi(point), "mu_max").controller.inputs)
    ['S', 'S_setpoint', 'mu_max']
    """

    feedback: Design
    terms: Named[LeadLag]
    checks: tuple[Check, ...]
    _controller: Model
    internal: DesignRecord

    @property
    def gains(self) -> dict[str, Gain]:
        """Those of the loop, and "feedforward", with a row for each disturbance."""
        values = np.array(list(self.terms.values()))
        return self.feedback.gains | {
            "feedforward": Gain(values, list(self.terms), LeadLag._fields)
        }

    def __summary__(self) -> list[Block]:
        law = "Feedforward: gain exp(-dead_time s) (lead s + 1) / (lag s + 1)"
        return [*summary_of(self.feedback), law]


def feedforward(design: Design, disturbances: Name | Iterable[Name]) -> Feedforward:
    """Return a single loop with lead-lag feedforward from measured disturbances.

    The ideal feedforward is ``-G_d / G_u``, from the linearised plant. Each term has its static
    gain. The lead, the lag and the dead time are those that leave the least squared error after a
    step in the disturbance, with the loop closed. So they are the ideal's, if that has this form.
    The lead is at most ten times the lag, for the sake of noise.

    The terms are added before the actuator's limits, so the anti-windup allows for them.

    Parameters
    ----------
    design : Design
        From ``pi``, ``pid`` or ``smith_predictor``.
    disturbances : str, Symbol or list of them
        Parameters or other inputs of the plant, which the controller then reads.

    Returns
    -------
    Feedforward
        With the ``terms`` and the whole ``controller``.

    Raises
    ------
    DesignError
        If no constant change of the input offsets a disturbance, or the feedforward does harm.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> paths = control.tf([[[2], [1]]], [[[5, 1], [3, 1]]])
    >>> point = sl.equilibrium(sl.as_model(paths, ["u", "d"], "y", delay=[1, 3]))
    >>> term = sl.feedforward(sl.pi(point, "u"), "d").terms["d"]
    >>> [round(value, 4) for value in term]
    [-0.5, 5.0, 3.0, 2.0]
    """
    if not isinstance(design, ThreeTermDesign):
        raise DesignError(
            "feedforward takes a design by pi, pid or smith_predictor, with all its disturbances."
        )
    system, point = design.internal.system, design.point
    assert point
    (u,), plant = system.inputs, point.model
    candidates = [name for name in (*plant.inputs, *plant.parameters) if name != u]
    given = [resolve(k, candidates, "other input or parameter") for k in names_of(disturbances)]
    if not given:
        raise DesignError("name the disturbances that are measured.")

    terms, checks = {}, []
    for name in dict.fromkeys(given):
        if name in plant.internal.equations.in_dead_times:
            raise DesignError(f"{name!r} sets a dead time, so it cannot change during a run.")
        terms[name], left = fit_lead_lag(point, design.controller, name)
        checks.append(Check.below(f"squared error after a step in {name}: share left", left, 1))

        if system.rate_limits(u) and terms[name].lead > _SHARP_LEAD * terms[name].lag:
            warn(
                f"the feedforward from {name} answers a step with a spike, which the rate limit of "
                f"{u} cuts off, and much of its benefit with it. If {name} moves in steps, lower "
                f"the controller's parameter {name}_to_{u}_lead towards {terms[name].lag:.3g}."
            )
    old = design.internal.origin
    settings = {f"feedforward from {name}": list(term) for name, term in terms.items()}
    origin = replace(old, settings={**old.settings, **settings})
    advice = "The input acts too late, or the wrong way at first. Leave this disturbance out."
    return Feedforward(
        feedback=design,
        terms=Named(terms, "disturbance"),
        checks=(*design.checks, *verified(*checks, advice=advice)),
        _controller=_with_terms(design.controller, system, origin, terms),
        internal=DesignRecord(system, origin),
    )


def _with_terms(
    feedback: Model, system: Linear, origin: Origin, terms: dict[str, LeadLag]
) -> Model:
    """Return the controller with ``u_op`` plus the terms in place of its ``u_op``.

    A Smith predictor's model then sees only what feedback adds, since the rest is cancelled.
    """
    (u,), plant = system.inputs, system.plant
    u_unit, time = plant.units.get(u), plant.time_unit
    variables: dict[Key, Variable] = {
        Role(FILTER_STEP, u): filter_step_variable(system),
        Role("base", u): Variable(None, f"{u} by feedforward alone", u_unit),
    }
    for name, term in terms.items():
        unit = plant.units.get(name)
        own = {
            "gain": Variable(term.gain, "feedforward gain", composed("{}/{}", u_unit, unit)),
            "lead": Variable(term.lead, "feedforward lead", time),
            "lag": Variable(term.lag, "feedforward lag", time),
            "dead_time": Variable(term.dead_time, "feedforward dead time", time),
            "lagged": Variable(None, f"change in {name}, lagged", unit),
            SLOPE: Variable(None, "rate of the lagged change", composed("{}/{}", unit, time)),
        }
        variables |= {Role(kind, f"{name}_to_{u}"): each for kind, each in own.items()}

    shapes = tuple((name, term.dead_time > 0) for name, term in terms.items())
    added = with_variables(_template(u, shapes), system, origin, variables, copied=terms)
    base = next(name for name, role in added.internal.roles.items() if role.kind == "base")
    nominal = next(k for k, r in feedback.internal.roles.items() if r == Role(OPERATING_VALUE, u))
    fed = feedback.with_names({nominal: base})
    fed = replaced(fed, roles={**fed.internal.roles, base: Role("base", u)})
    joined = join(fed, added, name=feedback.name)
    return replaced(
        joined, origin=origin, descriptions=joined.descriptions | added.descriptions.by_name
    )


@lru_cache(maxsize=CACHED_TEMPLATES)
def _template(u: str, shapes: tuple[tuple[str, bool], ...]) -> Model:
    """Return the terms of these disturbances, each with whether it has a dead time."""
    names = [name for name, _ in shapes]
    build = Builder(shared=(u, *names))
    h, total = build.own(FILTER_STEP, u), build.own(OPERATING_VALUE, u)
    states, outputs = {}, {}
    for (name, is_delayed), change in zip(shapes, build.deviations(names)):
        path = f"{name}_to_{u}"
        if is_delayed:
            change = Delay(change, build.own("dead_time", path))
        # A backward difference once it is sampled, as in the PID, so that the lead is kept.
        lagged, slope = build.own("lagged", path), build.own(SLOPE, path)
        outputs[slope] = (change - lagged) / (build.own("lag", path) + h)
        states[lagged] = slope
        total += build.own("gain", path) * (lagged + (build.own("lead", path) + h) * slope)
    return build.template(
        states, inputs=symbols(names), outputs=outputs, definitions={build.own("base", u): total}
    )
