"""A model's equations for display. One that would not fit on a screen shows a few short ones."""

import sympy as sp

from .equations import Equations
from .support import display

_MOST_EQUATIONS_SHOWN = 30
_MOST_PARAMETERS_SHOWN = 150  # more than this means large gain matrices, and very long lines
_SAMPLE_SIZE = 6  # the equations shown of a large model
_SAMPLED_FROM = 60  # they are taken from the first so many
_LONG_EQUATION = 20  # one that uses this many variables is left out of the sample


def headline(name: str, equations: Equations) -> str:
    """Return the name with the number of each kind of variable."""
    unknowns, events = len(equations.algebraic), len(equations.events)
    counts = [
        display.count(len(equations.states) - unknowns, "state"),
        display.count(len(equations.inputs), "input"),
        display.count(len(equations.outputs), "output"),
        display.count(len(equations.parameters), "parameter"),
    ]
    if unknowns:
        counts.append(display.count(unknowns, "algebraic unknown"))
    if events:
        counts.append(display.count(events, "event"))
    return f"{name}: {', '.join(counts)}"


def mathematics(name: str, equations: Equations) -> display.Math:
    """Return all of a small model's equations, or a sample of a large one's."""
    title = headline(name, equations)
    by_name = {state: _line_of(state, equations) for state in equations.states}
    by_name |= {k: (sp.Symbol(k), value) for k, value in equations.definitions.items()}
    lines = list(by_name.values())
    for event in equations.events:
        lines += [(display.Reset(event.when, k), value) for k, value in event.then.items()]
    if len(lines) <= _MOST_EQUATIONS_SHOWN and len(equations.parameters) <= _MOST_PARAMETERS_SHOWN:
        return display.Math(title, lines)

    first = list(by_name)[:_SAMPLED_FROM]
    sample = [by_name[k] for k in first if len(equations.uses[k]) < _LONG_EQUATION][:_SAMPLE_SIZE]
    return display.Math(title, sample, omitted=len(lines) - len(sample))


def _line_of(state: str, equations: Equations) -> tuple[object, sp.Expr]:
    if state in equations.algebraic:
        return sp.S.Zero, equations.rates[state]
    if state in equations.updates:
        return display.Next(state), equations.updates[state]
    return display.Rate(state), equations.rates[state]
