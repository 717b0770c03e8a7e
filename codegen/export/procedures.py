"""The parts of the exported step that have loops, for each language to print."""

from collections.abc import Callable
from typing import Any

from ..graph import hold
from ..printers.procedures import Procedure, Variable
from ..routines.algorithms import newton, stepping
from ..routines.translation import Translator
from .description import Description
from .hybrid import limits


def newton_procedure(d: Description, epsilon: float) -> Procedure:
    """Return the search for the unknowns. It calls ``residuals(z, out)``."""
    m = len(d.unknowns)
    entries = (2 + m) * m + len(d.sides)
    z, out = Variable("z", float, (m,)), Variable("out", float, (entries,))
    settings = {k: value for k, value in limits(epsilon).items() if k != "event_rounds"}
    residuals = Procedure.external("residuals", z, out)
    return _translated(
        newton.newton, [z], epsilon, residuals=residuals, entries=entries, **settings
    )


def hold_procedure(d: Description, epsilon: float) -> Procedure:
    """Return the series for the hold matrix. It calls ``slope(w, dx)``."""
    n = len(d.states)
    assert d.dt
    return _translated(
        stepping.hold_series,
        [Variable("hold", float, (n, n))],
        epsilon,
        slope=Procedure.external("slope", Variable("w", float, (n,)), Variable("dx", float, (n,))),
        h=d.dt / d.hold_substeps,
        substeps=d.hold_substeps,
        terms=hold.SERIES_TERMS,
        largest_last_term=hold.LARGEST_LAST_TERM,
    )


def runge_kutta_procedure(d: Description, epsilon: float) -> Procedure:
    """Return the steps of one sample. It calls ``rates(x, elapsed, dx)``."""
    assert d.dt
    x, dx = (Variable(name, float, (len(d.states),)) for name in ("x", "dx"))
    return _translated(
        stepping.runge_kutta,
        [x, dx],
        epsilon,
        rates=Procedure.external("rates", x, Variable("elapsed", float), dx),
        h=d.dt / d.substeps,
        substeps=d.substeps,
    )


def _translated(
    function: Callable, arguments: list[Variable], epsilon: float, **constants: Any
) -> Procedure:
    return Translator(epsilon).procedure(function, arguments, constants)
