"""The exact decomposition of a small symbolic model."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from ...symbolic.calculus import substitute, symbol_names
from ...symbolic.equations import ALGEBRAIC, DEAD_TIME, SAMPLE_TIMES
from ...symbolic.exact_decomposition import exact_structure
from ...symbolic.linear_systems import converted
from ...symbolic.model import Model, values_of
from ...symbolic.names import positive
from ...symbolic.plain import plain
from ...symbolic.support.deadline import within
from ...symbolic.support.display import Block, Math, Result
from ...symbolic.support.errors import DesignError, ModelError
from ..steady_state.operating_point import OperatingPoint
from .linear import Linear
from .modes import uncontrollable_modes

_LONGEST = 1e6  # seconds; the operating system cannot wait for much longer

# The numerical cross-check is made at values in general position.
_SCATTER = (0.9, 1.1)  # a random factor on each of the model's values, so that no two are equal
_ANY_VALUE = 0.5  # for a name that has no value, such as the time


@dataclass(frozen=True, repr=False)
class ExactDecomposition(Result):
    """Kalman's four-block form in symbols, as ``decompose_exactly`` returns it.

    It holds for all values of the symbols but those at which an order drops.

    Attributes
    ----------
    T : sympy.ImmutableMatrix
        The change of coordinates ``x = T z``.
    A, B, C : sympy.ImmutableMatrix
        The matrices in z.
    sizes : tuple of int
        The number of states in each of the four parts, in the order of ``Decomposition.blocks``.
    controllability_drops, observability_drops : tuple of sympy conditions
        The controllable, or the observable, order drops where any one of these holds.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, y, u = sp.symbols("x y u")
    >>> twins = sl.Model({x: u - x, y: u - y}, inputs={u: 1}, outputs=[x])
    >>> sl.decompose_exactly(twins).sizes
    (0, 1, 1, 0)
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
        """The number of states that are controllable."""
        return self.sizes[0] + self.sizes[1]

    @property
    def observable_order(self) -> int:
        """The number of states that are observable."""
        return self.sizes[1] + self.sizes[3]

    @property
    def minimal_order(self) -> int:
        """The number of states that are both controllable and observable."""
        return self.sizes[1]

    def __blocks__(self) -> list[Block]:
        return [
            f"Controllable order {self.controllable_order}{_unless(self.controllability_drops)}.",
            f"Observable order {self.observable_order}{_unless(self.observability_drops)}.",
            Math("Kalman's form, with x = T z", [(sp.Symbol(k), getattr(self, k)) for k in "TABC"]),
        ]


def _unless(conditions: tuple[sp.Basic, ...]) -> str:
    """Write the conditions as the end of a sentence, such as ``, unless a - b = 0, or c = 0``."""
    if not conditions:
        return ""
    texts = []
    for condition in conditions:
        equations = sp.And.make_args(condition)
        texts.append(" and ".join(f"{equation.lhs} = 0" for equation in equations))
    return f", unless {', or '.join(texts)}"


def decompose_exactly(system: Model | OperatingPoint, seconds: float = 30.0) -> ExactDecomposition:
    """Return the Kalman decomposition in exact arithmetic, with every parameter left as a symbol.

    It shows whether a mode is hidden by the plant's structure or only by its present values. The
    work grows steeply with the number of states and symbols, so it suits small models.

    Parameters
    ----------
    system : Model or OperatingPoint
        For a Model, the states in the Jacobians are symbols too. For an operating point, its
        closed form is put in for them, and its choice of inputs and outputs holds.
    seconds : float, optional
        The processor time after which the work is given up.

    Returns
    -------
    ExactDecomposition
        The block form, its orders, and the conditions under which they drop.

    Raises
    ------
    DesignError
        If the work takes longer than ``seconds``, the equilibrium has no closed form and needs
        one, or functions in the Jacobians depend on each other in a way that changes an order.
    ModelError
        If ``system`` is of another type, or ``seconds`` is not positive.

    References
    ----------
    R. E. Kalman, "Mathematical description of linear dynamical systems", SIAM Journal on Control
    1(2), 1963.

    Examples
    --------
    One input can steer two lags, unless they are equally fast:

    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, y, u, a = sp.symbols("x y u a")
    >>> lags = sl.Model({x: u - x, y: u - a * y}, inputs={u: 1}, parameters={a: 2})
    >>> exact = sl.decompose_exactly(lags)
    >>> exact.controllable_order, exact.controllability_drops
    (2, (Eq(a - 1, 0),))
    """
    system = converted(system)
    if not isinstance(system, Model | OperatingPoint):
        raise ModelError("decompose_exactly takes a Model or an operating point.")
    model = system.model if isinstance(system, OperatingPoint) else system
    matrices = _jacobians(system, model)
    found = within(min(positive(seconds, "seconds"), _LONGEST), exact_structure, *matrices)
    if found is None:
        raise DesignError(
            f"{model.name!r} is too large to decompose exactly in {seconds:g} s. Put numbers in "
            "for some parameters, or use decompose(point)."
        )
    _cross_check(matrices, model, found["sizes"])

    # Back to the user's own symbols. Their assumptions must not turn a condition into False.
    own = {sp.Symbol(name): symbol for name, symbol in model.internal.equations.symbols.items()}
    with sp.evaluate(False):
        controllability_drops = tuple(c.xreplace(own) for c in found["controllability_drops"])
        observability_drops = tuple(c.xreplace(own) for c in found["observability_drops"])
    return ExactDecomposition(
        T=found["T"].xreplace(own),
        A=found["A"].xreplace(own),
        B=found["B"].xreplace(own),
        C=found["C"].xreplace(own),
        sizes=found["sizes"],
        controllability_drops=controllability_drops,
        observability_drops=observability_drops,
    )


def _jacobians(system: Model | OperatingPoint, model: Model) -> list[sp.Matrix]:
    """Return A, B and C of the system, whose model is given, in symbols without assumptions."""
    eq = model.internal.equations
    eq.refuse("decompose_exactly", DEAD_TIME, SAMPLE_TIMES, advice="Use decompose(point).")
    A, B, C, _ = model.jacobians()
    values = {name: sp.Symbol(name) for name in eq.names}
    if isinstance(system, OperatingPoint):
        B = B[:, [eq.inputs.index(name) for name in system.inputs]]
        measurable = (*eq.outputs, *model.states)
        if not set(system.outputs) <= set(measurable):
            eq.refuse("decompose_exactly", ALGEBRAIC, advice="Make the measured unknown an output.")
        rows = [measurable.index(name) for name in system.outputs]
        C = C.col_join(sp.eye(A.rows))[rows, :]
        depends_on_states = any(symbol_names(M) & eq.rates.keys() for M in (A, B, C))
        if depends_on_states:
            if system.closed_form is None:
                raise DesignError("this equilibrium has no closed form. Use decompose(point).")
            values |= {k: substitute(plain(e, ""), values) for k, e in system.closed_form.items()}
    return [sp.Matrix(M).applyfunc(lambda e: substitute(plain(e, ""), values)) for M in (A, B, C)]


def _is_rational(M: sp.Matrix) -> bool:
    """Say whether the matrix holds no function, and no power but whole ones."""
    return not M.atoms(sp.Function) and all(power.exp.is_Integer for power in M.atoms(sp.Pow))


def _cross_check(matrices: list[sp.Matrix], model: Model, sizes: tuple[int, ...]) -> None:
    """Refuse orders that differ from those found with numbers put in.

    Exact arithmetic takes ``exp(k)`` and ``exp(2 k)``, say, for independent symbols.
    """
    if all(_is_rational(M) for M in matrices):
        return
    eq = model.internal.equations
    random = np.random.default_rng(0)
    values = {k: (v or 1.0) * random.uniform(*_SCATTER) for k, v in values_of(model).items()}
    at = {sp.Symbol(name): values.get(name, _ANY_VALUE) for name in eq.names}
    A, B, C = (np.array(M.subs(at).tolist(), dtype=complex).reshape(M.shape) for M in matrices)
    if not all(np.isfinite(M).all() and not M.imag.any() for M in (A, B, C)):
        return  # the values lie outside a function's domain, so they show nothing
    D = np.zeros((len(C), B.shape[1]))
    linear = Linear(A.real, B.real, C.real, D, states=tuple(model.states), inputs=(), outputs=())
    controllable = len(A) - len(uncontrollable_modes(linear))
    observable = len(A) - len(uncontrollable_modes(linear.dual))
    if controllable != sizes[0] + sizes[1] or observable != sizes[1] + sizes[3]:
        raise DesignError(
            f"functions in the Jacobians of {model.name!r} depend on each other in a way that "
            "exact arithmetic does not see. Write them in one symbol, or use decompose(point)."
        )
