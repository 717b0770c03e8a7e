"""What exported code needs for dead times, algebraic unknowns and events."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...symbolic.calculus import symbol_names
from ...symbolic.delay import Delay
from ...symbolic.model import Model, bounds_of, values_of
from ...symbolic.support.errors import ExportError
from ..expression import evaluate
from ..graph.sampled_delay import weights_for
from ..graph.sampled_step import SampledStep
from ..solver import settings

_MOST_SAMPLES = 1_000_000  # in one ring, which is 8 MB
_MOST_BOUNDED = 8  # parameters in a dead time whose bounds are tried in every combination

# Newton's method, in units of the precision's rounding.
_RESIDUAL_ROUNDINGS = 4  # of the size of a residual's terms: no search can do better
_LAST_STEP_POWER = 0.6  # a step below eps to this power is the last: the error is then squared


class Ring(NamedTuple):
    """The memory of one delay."""

    samples: int
    longest: float  # dead time that it is made for


def limits(eps: float) -> dict[str, float]:
    """Return the limits of the exported searches, for numbers with this rounding."""
    return {
        "event_rounds": settings.MOST_ROUNDS,
        "newton_rounds": settings.MOST_NEWTON_ROUNDS,
        "recovery": settings.DAMPING_RECOVERY,
        "nudge": float(f"{math.sqrt(eps):.1g}"),
        "residual": float(f"{_RESIDUAL_ROUNDINGS * eps:.1g}"),
        "last_step": float(f"{eps**_LAST_STEP_POWER:.1g}"),
    }


def ring_for(model: Model, delay: Delay, dt: float) -> Ring:
    """Return a ring for the dead time, or for the longest that its parameters' bounds allow."""
    eq, values = model.internal.equations, values_of(model)
    used = sorted(eq.behind(symbol_names(delay.length)) & model.parameters.keys())
    choices = [
        (values[name], *filter(math.isfinite, bounds_of(model, name)))
        if i < _MOST_BOUNDED
        else (values[name],)
        for i, name in enumerate(used)
    ]
    corners = dict(zip(used, np.transpose([*itertools.product(*choices)])))
    lengths = np.ravel(evaluate(eq.at_rest, delay.length, corners.__getitem__))
    if not 0 <= lengths[0] < math.inf:
        raise ExportError(f"the dead time in {delay} is {lengths[0]:g}, and must be zero or more.")
    longest = float(lengths[np.isfinite(lengths)].max())
    samples = weights_for(longest, dt)[0] + 1
    if samples > _MOST_SAMPLES:
        raise ExportError(
            f"{delay} can be {longest:g} long, which is {samples:.3g} samples to remember. "
            "Lengthen dt, or lower the dead time's upper bound."
        )
    return Ring(samples, longest)


def sides(step: SampledStep, model: Model) -> list[int]:
    """Return the nodes whose signs Newton's method must keep: of divisors, and within bounds."""
    g = step.graph
    found = [g.step(divisor, 1, 0, -1) for divisor in step.residuals.poles]
    for name in step.equations.algebraic:
        for bound, inward in zip(bounds_of(model, name), (1, -1)):
            if math.isfinite(bound):
                beyond = g.sub(step.variables[name], g.constant(bound))
                found.append(g.step(beyond, inward, 1, -inward))
    return found
