"""Which of a controller's states are integrators, and so would wind up in manual control."""

from collections.abc import Collection, Sequence

import numpy as np
import sympy as sp
from scipy.sparse.csgraph import shortest_path

from ....symbolic.model import values_of
from ....symbolic.names import Array, listing, resolve
from ....symbolic.roles import INTEGRAL
from ....symbolic.support.errors import ExportError, warn
from ...graph.autodiff import derive, unit_seeds
from ...graph.sampled_step import SAMPLE_TIME, StepJacobians, sampled_step
from ..description import Description

_CANCELLED = 1e-12  # of a slope's terms: anti-windup's two cancel while no limit acts


def slopes_at_start(d: Description) -> StepJacobians:
    """Return those of the controller's step at its initial state and nominal inputs."""
    step = sampled_step(d.step.equations, d.step.discrete)
    return step.jacobians(values_of(d.model) | d.initial | {SAMPLE_TIME: d.dt or 0.0})


def chosen_integrators(
    d: Description, commands: Collection[str], given: Sequence[str] | None
) -> list[str]:
    """Return those that the user gives, or else those that are found."""
    eq = d.step.equations
    if given is not None:
        states = [name for name in eq.states if name not in eq.algebraic]
        if given and not commands:
            raise ExportError("a plant has no manual mode, so it takes no integrators.")
        return [*dict.fromkeys(resolve(name, states, "state") for name in given)]
    found = _integrators_of(d, commands) if commands else []
    # An error is a difference. What sums a lone signal may as well be a total.
    doubtful = [
        k
        for k in found
        if k not in d.model.internal.roles and not eq.expand(eq.rates[k]).has(sp.Add)
    ]
    if doubtful:
        warn(
            f"in manual control, {listing(doubtful)} will be moved or stopped, as an integrator "
            "is. If it is a total that must go on counting, name the true ones by integrators=, "
            "or give []."
        )
    return found


def _integrators_of(d: Description, commands: Collection[str]) -> list[str]:
    """Return those that a design names, and those states of the user's that act like them.

    Such a state reads an input and moves a command. It does not feed back on itself, other than
    through a command, or through anti-windup while that is idle.
    """
    eq, roles = d.step.equations, d.model.internal.roles
    moving = [name for name in eq.states if name not in (*eq.modes, *eq.algebraic)]
    found = [name for name in moving if name in roles and roles[name].kind == INTEGRAL]
    if own := [name for name in moving if name not in roles]:
        unfed, acting = _without_feedback(d), _acting(d, commands)
        for name in own:
            behind = drivers_of(d, name, commands)
            if name in unfed:
                sums = not eq.upstream([name]).isdisjoint(eq.inputs)
            else:
                sums = (name not in behind or name in commands) and not behind.isdisjoint(eq.inputs)
            if sums and name in acting:
                found.append(name)
    return found


def drivers_of(d: Description, state: str, commands: Collection[str]) -> set[str]:
    """Return all that drives a state, other than through a command."""
    uses = d.step.equations.uses
    seen: set[str] = set()
    pending = [state]
    while pending:
        names = uses[pending.pop()] - seen
        seen |= names
        pending += [name for name in names if name in uses and name not in commands]
    return seen


def _without_feedback(d: Description) -> set[str]:
    """Return the states that lie on no cycle of the slopes at the start."""
    A, B, E, C, D = slopes_at_start(d)
    m, p = len(d.model.inputs), len(d.outputs)
    rates = np.abs(A + E @ C) > _CANCELLED * (np.abs(A) + np.abs(E) @ np.abs(C))
    links: Array = np.block([[rates, (B + E @ D)[:, m:] != 0], [C[p:] != 0, D[p:, m:] != 0]])
    for i, f in enumerate(d.states):
        links[i, i] &= f not in d.unknowns  # whose row is its residual's
    reaches = np.isfinite(shortest_path(links, unweighted=True))
    return {f.name for i, f in enumerate(d.states) if not (links[i] & reaches[:, i]).any()}


def _acting(d: Description, commands: Collection[str]) -> set[str]:
    """Return the states that have a slope in a command, or in a state that has one, and so on.

    A total that is only shown, or only compared with a limit, has none.
    """
    step, names = d.step, [f.name for f in d.states]
    outputs = dict(zip(step.equations.outputs, step.outputs))
    roots = [*(outputs[name] for name in commands), *map(step.at_sample.rate, names)]
    rows = derive(d.graph, roots, unit_seeds(step.states))
    of_rates = dict(enumerate(rows[len(commands) :]))
    found = {i for row in rows[: len(commands)] for i in row}
    while new := {j for i in of_rates if i in found for j in of_rates[i]} - found:
        found |= new
    return {name for i, name in enumerate(names) if i in found}
