"""The exact decomposition of a small symbolic model."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from ...symbolic.calculus import substitute, symbol_names
from ...symbolic.declaration import plain
from ...symbolic.exact_decomposition import exact_structure
from ...symbolic.model import Model, values_of
from ...symbolic.names import positive
from ...symbolic.support.deadline import within
from ...symbolic.support.display import Block, Math, Result
from ...symbolic.support.errors import DesignError, ModelError
from ..steady_state.operating_point import OperatingPoint
from .linearize import Linear
from .modes import fixed_modes

_LONGEST = 1e6  # seconds; the operating system cannot wait for much longer


@dataclass(frozen=True, repr=False)
class ExactDecomposition(Result):
    """Kalman's form with ``x = T z``, for all values of the symbols but a few.

    ``sizes`` are those of the four parts, in the order of ``decompose``. An order drops where any
    one of ``controllability_drops``, or of ``observability_drops``, holds.
    """

    T: sp.ImmutableMatrix
    A: sp.ImmutableMatrix
    B: sp.ImmutableMatrix
    C: sp.ImmutableMatrix
    sizes: tuple[int, int, int, int]
    controllability_drops: tuple[sp.Basic, ...]
    observability_drops: tuple[sp.Basic, ...]

    @property
    def controllable_order(self) -> int:
        return self.sizes[0] + self.sizes[1]

    @property
    def observable_order(self) -> int:
        return self.sizes[1] + self.sizes[3]

    @property
    def minimal_order(self) -> int:
        return self.sizes[1]

    def __blocks__(self) -> list[Block]:
        def unless(conditions: tuple[sp.Basic, ...]) -> str:
            texts = [
                " and ".join(f"{part.lhs} = 0" for part in sp.And.make_args(condition))
                for condition in conditions
            ]
            return f", unless {', or '.join(texts)}" if texts else ""

        return [
            f"Controllable order {self.controllable_order}{unless(self.controllability_drops)}.",
            f"Observable order {self.observable_order}{unless(self.observability_drops)}.",
            Math("Kalman's form, with x = T z", [(sp.Symbol(k), getattr(self, k)) for k in "TABC"]),
        ]


def _cross_check(matrices: list[sp.Matrix], model: Model, sizes: tuple[int, ...]) -> None:
    """Check by numbers, since ``exp(k)`` and ``exp(2 k)``, say, were taken as independent."""
    powers = (e for M in matrices for e in M.atoms(sp.Pow) if not e.exp.is_Integer)
    if not any(M.atoms(sp.Function) for M in matrices) and next(powers, None) is None:
        return
    random = np.random.default_rng(0)
    values = {k: (v or 1.0) * random.uniform(0.9, 1.1) for k, v in values_of(model).items()}
    at = {sp.Symbol(name): values.get(name, 0.5) for name in model.internal.equations.names}
    A, B, C = (np.array(M.subs(at).tolist(), dtype=complex).reshape(M.shape) for M in matrices)
    if all(np.isfinite(M).all() and not M.imag.any() for M in (A, B, C)):
        states = model.internal.equations.states
        linear = Linear(A.real, B.real, C.real, C.real @ B.real, states, (), ())
        orders = tuple(len(A) - len(fixed_modes(side)) for side in (linear, linear.dual))
        if orders != (sizes[0] + sizes[1], sizes[1] + sizes[3]):
            raise DesignError(
                f"functions in the Jacobians of {model.name!r} depend on each other in a way that "
                "exact arithmetic does not see. Write them in one symbol, or use decompose(point)."
            )


def decompose_exactly(system: Model | OperatingPoint, seconds: float = 30.0) -> ExactDecomposition:
    """Decompose the Jacobians in exact arithmetic, with every parameter left as a symbol.

    For a Model, the states are symbols too. For an operating point, its closed form is put in.

    Raises
    ------
    DesignError
        If the work takes longer than ``seconds``.
    """
    if not isinstance(system, Model | OperatingPoint):
        raise ModelError("decompose_exactly takes a Model or an operating point.")
    model = system.model if isinstance(system, OperatingPoint) else system
    eq = model.internal.equations
    A, B, C, _ = model.jacobians()
    values = {name: sp.Symbol(name) for name in eq.names}
    if isinstance(system, OperatingPoint):
        B = B[:, [eq.inputs.index(name) for name in system.inputs]]
        rows = [(*eq.outputs, *eq.states).index(name) for name in system.outputs]
        C = C.col_join(sp.eye(A.rows))[rows, :]
        if any(symbol_names(M) & eq.rates.keys() for M in (A, B, C)):
            if system.closed_form is None:
                raise DesignError("this equilibrium has no closed form. Use decompose(point).")
            values |= {k: substitute(plain(e, ""), values) for k, e in system.closed_form.items()}
    matrices = [
        sp.Matrix(M).applyfunc(lambda e: substitute(plain(e, ""), values)) for M in (A, B, C)
    ]
    found = within(min(positive(seconds, "seconds"), _LONGEST), exact_structure, *matrices)
    if found is None:
        raise DesignError(
            f"{model.name!r} is too large to decompose exactly in {seconds:g} s. Put numbers in "
            "for some parameters, or use decompose(point)."
        )
    _cross_check(matrices, model, found["sizes"])
    written = {sp.Symbol(name): symbol for name, symbol in eq.symbols.items()}
    with sp.evaluate(False):
        drops = {k: tuple(c.xreplace(written) for c in v) for k, v in found.items() if "drops" in k}
    return ExactDecomposition(**found | {k: found[k].xreplace(written) for k in "TABC"} | drops)
