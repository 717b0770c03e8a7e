"""A model's equations, linearised: with unknowns eliminated, and dead times kept exact."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...codegen.evaluator import KINK_TOLERANCE
from ...codegen.expression import evaluate
from ...codegen.graph.autodiff import derive, unit_seeds
from ...codegen.graph.lowering import Lowering
from ...codegen.graph.operations import Graph, Level
from ...codegen.graph.sampled_delay import weights_for
from ...codegen.kernels import jacobian_function
from ...symbolic.delay import Delay, without_delays
from ...symbolic.equations import Equations
from ...symbolic.names import Array, listing
from ...symbolic.support.errors import DesignError, ModelError
from ..linalg.delta_system import DeltaSystem, eliminated, static


class Slopes(NamedTuple):
    """A Jacobian in which each delayed value is an input, and what it delays is an output."""

    J: Array  # of the rates, outputs and sources, in the states, inputs and delayed values
    delays: tuple[Delay, ...]


def value_at_rest(eq: Equations, values: Mapping[str, float], expression: sp.Expr) -> float:
    """Return the value of an expression if the past is like the present, and time is zero."""
    if eq.delays:
        expression = without_delays(expression)
    return float(evaluate(eq.at_rest, expression, lambda name: values.get(name, 0.0)))


def dead_time(eq: Equations, values: Mapping[str, float], delay: Delay) -> float:
    """Return the length of a delay."""
    length = value_at_rest(eq, values, delay.length)
    if not 0 <= length < math.inf:
        raise ModelError(f"the dead time in {delay} is {length:g}, and must be zero or more.")
    return length


def moving_states(eq: Equations) -> tuple[str, ...]:
    """Return the states of the linearisation: all but algebraic unknowns and counts of samples."""
    if not (eq.algebraic or eq.counters):
        return eq.states
    return tuple(k for k in eq.states if k not in eq.algebraic and k not in eq.counters)


def phases(eq: Equations) -> list[dict[str, float]]:
    """Return the counts of samples at each sample of their common period."""
    period = math.lcm(*eq.counters.values())
    return [{name: k % n for name, n in eq.counters.items()} for k in range(period)]


def slopes(
    eq: Equations, values: Mapping[str, float], inputs: Sequence[str], outputs: Sequence[str]
) -> Slopes:
    """Return the Jacobian at these values. A parameter may be among the ``inputs``."""
    function, delays = _jacobian(eq, tuple(inputs), tuple(outputs))
    given = [values[name] for name in (*eq.states, *eq.inputs, *eq.parameters)]
    time = 0.0
    return Slopes(function([*given, time, *[0.0] * len(delays)]), delays)


@lru_cache(maxsize=64)
def _jacobian(
    eq: Equations, inputs: tuple[str, ...], outputs: tuple[str, ...]
) -> tuple[Callable[[list[float]], Array], tuple[Delay, ...]]:
    g = Graph()
    names = (*eq.states, *eq.inputs, *eq.parameters, eq.time or "")
    variables = {name: g.variable(name, Level.STATE) for name in names}
    sources: dict[Delay, int] = {}
    deviations: dict[Delay, int] = {}

    def delayed(delay: Delay, source: int, _length: int) -> int:
        sources[delay] = source
        deviation = deviations.setdefault(delay, g.variable(("delayed", delay), Level.STATE))
        return g.add(g.apply("fixed", source), deviation)

    lowering = Lowering(g, eq, variables, delayed=delayed)
    rows = [lowering.rate(name) for name in eq.states] + [lowering.named[k] for k in outputs]
    columns = [*(variables[name] for name in (*eq.states, *inputs)), *deviations.values()]
    tangents = derive(
        g, [*rows, *sources.values()], unit_seeds(columns), g.constant(KINK_TOLERANCE)
    )
    arguments = [*variables.values(), *deviations.values()]
    return jacobian_function(g, tangents, len(columns), arguments), tuple(sources)


def without_unknowns(eq: Equations, J: Array, left_out: Sequence[str] = ()) -> Array:
    """Return a Jacobian whose states are the ``moving_states``, but for those ``left_out``."""
    if not (eq.algebraic or eq.counters or left_out):
        return J
    index = {name: i for i, name in enumerate(eq.states)}
    kept = [index[name] for name in moving_states(eq) if name not in left_out]
    unknowns, n = [index[name] for name in eq.algebraic], len(index)
    try:
        return eliminated(
            J, unknowns, unknowns, [*kept, *range(n, len(J))], [*kept, *range(n, J.shape[1])]
        )
    except np.linalg.LinAlgError:
        raise DesignError(
            f"the algebraic equations of {listing(map(repr, eq.algebraic))} are singular here, so "
            "there is no linearisation. Choose another point."
        ) from None


def system_of(
    eq: Equations,
    values: Mapping[str, float],
    found: Slopes,
    dt: float | None,
    left_out: Sequence[str] = (),
) -> DeltaSystem:
    """Return the linear system of a Jacobian. ``dt`` is that of a discrete model."""
    n = len([name for name in moving_states(eq) if name not in left_out])
    lengths = [dead_time(eq, values, delay) for delay in found.delays]
    return as_it_runs(DeltaSystem.of(without_unknowns(eq, found.J, left_out), n, dt, lengths))


def as_it_runs(system: DeltaSystem, with_present: bool = True) -> DeltaSystem:
    """Return the system without dead times of zero and, if it is sampled, with only whole ones.

    Without ``with_present``, each delayed value lacks what the present sample gives to it.
    """
    parts = {
        k: _between_samples(length, system.dt, with_present)
        for k, length in enumerate(system.lengths)
        if system.dt or length == 0
    }
    try:
        return system.replacing(parts)
    except np.linalg.LinAlgError:
        raise DesignError("a loop through a dead time of zero has no unique solution.") from None


def _between_samples(length: float, dt: float | None, with_present: bool) -> DeltaSystem:
    """Return a dead time as a mix of the samples on either side of it."""
    lag, older = weights_for(length, dt) if dt else (0, 0.0)
    nearer = 1 - older if lag or with_present else 0.0
    if not (dt and (lag or older)):
        return static([[nearer]], dt)
    if not (lag and older):
        return static([[0, 1] if lag else [nearer, older], [1, 0]], dt, max(lag, 1) * dt)
    return static([[0, nearer, older], [1, 0, 0], [0, 1, 0]], dt, lag * dt, dt)
