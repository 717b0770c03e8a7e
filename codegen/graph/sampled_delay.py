"""A delay in a model that knows its source at the samples only."""

from typing import NamedTuple

from .interpreter import interpret
from .operations import Graph

WHOLE_SAMPLE = 1e-9  # samples; a dead time this near a whole number of them is that number


class Weights(NamedTuple):
    """The nodes that interpolate linearly between the samples on either side of a dead time.

    That is also the mean, over one sample, of the source when it is held and then delayed exactly.
    """

    lag: int  # the whole samples in the dead time
    present: int  # the weight of this sample, if the lag is zero
    newer: int  # of the sample that is ``lag`` old, if it is not
    older: int  # of the one before that


def weights_of(g: Graph, length: int, dt: int) -> Weights:
    """Return the weights for a dead time of this length."""
    samples, whole = g.div(length, dt), g.constant(WHOLE_SAMPLE)
    lag = g.apply("floor", g.add(samples, whole))
    rest = g.sub(samples, lag)
    older = g.pick(g.sub(rest, whole), rest, g.zero, g.zero)
    nearer = g.sub(g.one, older)
    present, newer = g.pick(lag, g.zero, nearer, g.zero), g.pick(lag, nearer, g.zero, g.zero)
    return Weights(lag=lag, present=present, newer=newer, older=older)


def with_present(g: Graph, past: int, weights: Weights, source: int) -> int:
    """Return the delayed value, given the part of it that earlier samples make up."""
    return g.add(past, g.apply("gate", weights.present, source))


def weights_for(length: float, dt: float) -> tuple[int, float]:
    """Return the lag and the weight of the older sample, in numbers."""
    g = Graph()
    weights = weights_of(g, g.constant(length), g.constant(dt))
    values = interpret(g, [weights.lag, weights.older], {})
    return int(values[weights.lag]), float(values[weights.older])
