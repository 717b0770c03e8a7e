"""The equations of an extended Kalman filter, as two calls of routines.

The filter's vector z holds the states, the estimated parameters, and then the inputs and parameters
that have noise on them. The last are new in each sample, so only the others are kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from ...symbolic.calculus import substitute, symbol_names
from ...symbolic.equations import Equations
from ...symbolic.model import Model
from ...symbolic.roles import (
    ACCEPTED,
    COVARIANCE,
    DEVIATION,
    ESTIMATE,
    FILTERED,
    INNOVATION,
    LOST,
)
from ...symbolic.routine import Function, Routine
from ..analysis.settled_filter import CORRECT, PREDICT
from ..control.builder import CACHED_TEMPLATES, Builder, Names, symbols

COPY = "model"  # the role of the filter's own copy of a parameter
NOISE_SIZE = "noise_std"
LOWEST, HIGHEST = "hat_min", "hat_max"

# The series of the exponential is summed over a step of at most a quarter of a time constant. The
# first term that is left out is then 4⁻¹¹ / 12! = 5e-16.
_SERIES = {"shortness": 4, "terms": 11, "most_doublings": 60}
_USUAL_DOUBLINGS = 4  # for the count of operations


@dataclass(frozen=True)
class FilterShape:
    """What decides a filter's equations."""

    equations: Equations
    dt: float
    is_discrete: bool  # the plant
    estimated: Names  # parameters
    noisy: Names  # inputs and parameters
    inputs: Names  # that it reads
    measured: Names
    lower: Names  # the estimates that have a lower bound
    upper: Names
    derived: tuple[tuple[str, sp.Expr], ...]  # further outputs
    substeps: int = 1

    @property
    def kept(self) -> Names:
        return (*self.equations.states, *self.estimated)

    @property
    def z(self) -> Names:
        return (*self.kept, *self.noisy)

    def function(self, rows: Sequence[sp.Expr]) -> Function:
        """Return these expressions as a function of z and of whatever else they use."""
        eq = self.equations
        used = eq.behind(set().union(*map(symbol_names, rows)))
        others = [k for k in (*eq.inputs, *eq.parameters, eq.time) if k and k in used]
        variables = tuple(dict.fromkeys((*self.z, *others)))
        return Function(eq, tuple(rows), variables, directions=len(self.z))


def _triangle(n: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(n) for j in range(i + 1)]


def correcting(shape: FilterShape) -> Routine:
    n, m = len(shape.z), len(shape.measured)
    function = shape.function(symbols(shape.measured))
    lengths = {"z": n, "others": len(function.variables) - n, "readings": m, "lost": m}
    lengths |= {"low": n, "high": n, "S": len(_triangle(n))}
    return Routine(
        algorithm=CORRECT,
        sizes={"n": n, "m": m},
        groups={**{name: (length,) for name, length in lengths.items()}, "R_root": (m, m)},
        results=n + 2 * m + lengths["S"],
        smooth_arguments=len(function.variables) + m,
        smooth_results=n + 2 * m,
        operations=m * n * n + 2 * (n + m) ** 2 * (n + 2 * m),
        evaluations=1,
        function=function,
    )


def predicting(shape: FilterShape) -> Routine:
    eq, n, kept, s = shape.equations, len(shape.z), len(shape.kept), len(shape.equations.states)
    if shape.is_discrete:
        steps = {k: sp.Symbol(k) + shape.dt * rate for k, rate in eq.rates.items()}
        function, substeps = shape.function([*(steps | dict(eq.updates)).values()]), 0
    else:
        function, substeps = shape.function([*eq.rates.values()]), shape.substeps
    clock = function.variables.index(eq.time) if eq.time in function.variables else 0
    groups: dict[str, tuple[int, ...]] = {"z": (n,), "others": (len(function.variables) - n,)}
    groups |= {
        "dt": (),
        "low": (s,),
        "high": (s,),
        "S": (len(_triangle(n)),),
        "Q_root": (kept, kept),
    }
    products = 2 * substeps * (_SERIES["terms"] + 2 * _USUAL_DOUBLINGS)
    return Routine(
        algorithm=PREDICT,
        sizes={"n": n, "s": s, "kept": kept, "substeps": substeps, "clock": clock, **_SERIES},
        groups=groups,
        results=kept + len(_triangle(kept)),
        smooth_arguments=len(function.variables),
        smooth_results=kept,
        operations=2 * s * n * (products * s + (substeps or 1) * n) + 2 * kept**2 * (n + kept),
        evaluations=2 * substeps or 1,
        function=function,
    )


@lru_cache(maxsize=CACHED_TEMPLATES)
def filter_template(shape: FilterShape) -> Model:
    """Return the filter with all its values at zero."""
    eq, kept, measured = shape.equations, shape.kept, shape.measured
    shared = (*measured, *shape.inputs, *filter(None, [eq.time]))
    build = Builder(shared)

    def given(name: str) -> sp.Expr:
        """Return what the filter has for a variable of the plant."""
        if name in kept:
            return build.own(ESTIMATE, name)
        return sp.Symbol(name) if name in shared else build.own(COPY, name)

    def others(routine: Routine) -> list[sp.Expr]:
        assert routine.function
        return [*map(given, routine.function.variables[len(shape.z) :])]

    n, s = len(shape.z), len(eq.states)
    low = [build.own(LOWEST, k) if k in shape.lower else -sp.oo for k in shape.z]
    high = [build.own(HIGHEST, k) if k in shape.upper else sp.oo for k in shape.z]
    root = {at: build.own(COVARIANCE, "{}_{}".format(*at)) for at in _triangle(len(kept))}
    noise = {(i, i): build.own(NOISE_SIZE, k) for i, k in enumerate(shape.noisy, len(kept))}

    correct, predict = correcting(shape), predicting(shape)
    corrected = correct.call(
        z=[*map(given, shape.z)],
        others=others(correct),
        readings=symbols(measured),
        lost=build.each(LOST, measured),
        low=low,
        high=high,
        S=[(root | noise).get(at, sp.S.Zero) for at in _triangle(n)],
        R_root=build.matrix("R_root", len(measured), len(measured)),
    )
    filtered, innovations = build.each(FILTERED, shape.z), build.each(INNOVATION, measured)
    filtered_root = [build.own("P_filtered", "{}_{}".format(*at)) for at in _triangle(n)]
    accepted = build.each(ACCEPTED, measured)
    definitions = dict(zip((*filtered, *innovations, *accepted, *filtered_root), corrected))
    predicted = predict.call(
        z=filtered,
        others=others(predict),
        dt=[sp.Float(shape.dt)],
        low=low[:s],
        high=high[:s],
        S=filtered_root,
        Q_root=build.matrix("Q_root", len(kept), len(kept)),
    )

    estimates = build.each(ESTIMATE, kept)
    outputs: dict[sp.Symbol, sp.Expr] = {each: each for each in estimates}
    for name, expression in shape.derived:
        written_out = eq.expand(expression)
        known = {k: given(k) for k in sorted(symbol_names(written_out))}
        outputs[build.own(ESTIMATE, name)] = substitute(written_out, known)
    shown = (*filtered[: len(kept)], *innovations, *accepted)
    outputs |= {each: definitions.pop(each) for each in shown}
    for i, name in enumerate(kept):
        outputs[build.own(DEVIATION, name)] = sp.sqrt(sum(root[i, j] ** 2 for j in range(i + 1)))
    return build.template(
        states={},
        inputs=symbols((*measured, *shape.inputs)),
        outputs=outputs,
        definitions=definitions,
        time=eq.time,
        updates=dict(zip((*estimates, *root.values()), predicted)),
        dt=shape.dt,
    )
