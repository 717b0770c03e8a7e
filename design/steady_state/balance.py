"""The balance equations of an equilibrium: their unknowns, bounds, values and Jacobian."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ...codegen.evaluator import Evaluator, evaluator
from ...codegen.fast_path import FastNewton
from ...symbolic.model import Model, bounds_of, values_of
from ...symbolic.names import Array
from ..linalg import sparse
from .conservation import conservation_laws, far_points, has_drift, near_points

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Slopes: TypeAlias = "Array | csr_array"

TOLERANCE = 1e-11  # of each equation, relative to the size of its terms
TIGHT_TOLERANCE = TOLERANCE / 100  # for a root that nothing but its residual vouches for
TINY = 1e-300  # keeps a divisor from zero, and changes no other
_DEPENDENT = 1e-8  # the singular value below which scaled conservation laws count as dependent


class Imbalance(NamedTuple):
    """The equations at one point."""

    F: Array
    size: Array  # of each equation's terms, before they cancel


class PolishedRoot(NamedTuple):
    """What the compiled Newton's method finds."""

    values: dict[str, float]  # the unknowns, by name
    jacobian: Array  # the evaluator's whole one
    residual: float


class _Layout:
    """Where the equations and unknowns of a balance lie in an evaluator's arrays."""

    def __init__(self, evaluator: Evaluator, fixed: tuple[str, ...], free: tuple[str, ...]) -> None:
        eq = evaluator.equations
        n = len(eq.states)
        moving = [i for i, name in enumerate(eq.states) if name not in fixed]
        fixed_outputs = [name for name in fixed if name not in eq.rates]
        self.moving = np.array(moving, dtype=int)
        self.names = [*(eq.states[i] for i in moving), *free]
        self.equations = [*eq.states, *fixed_outputs]

        # The evaluator takes every parameter, but its Jacobian has columns only for the free ones.
        free_parameters = [name for name in free if name in eq.parameters]
        rows = [*range(n), *(n + eq.outputs.index(name) for name in fixed_outputs)]
        columns = [*moving, *(n + (*eq.inputs, *free_parameters).index(name) for name in free)]
        places = [*moving, *(n + (*eq.inputs, *eq.parameters).index(name) for name in free)]
        self.rows = np.array(rows, dtype=int)
        self.places = np.array(places, dtype=int)  # of the unknowns, in (x, p)
        self.cells = np.ix_(self.rows, np.array(columns, dtype=int))
        self.polish = FastNewton(evaluator, rows, columns, places)


_cached_layout = lru_cache(maxsize=128)(_Layout)


class Balance:
    """``F(z) = 0``, where z holds the states that are not fixed, then the ``free`` variables.

    The rows are the rates, then the fixed outputs less their targets. The model already has the
    fixed states as its initial values.
    """

    def __init__(self, model: Model, fix: Mapping[str, float], free: Sequence[str]) -> None:
        self.model = model
        self.fix = fix
        self.free = tuple(free)
        self.evaluator = evaluator(model, [name for name in free if name in model.parameters])
        held = (*fix, *model.internal.equations.modes)  # only an event can change a mode
        self._layout = layout = _cached_layout(self.evaluator, held, self.free)
        self.moving = layout.moving  # the indices of the states that are not fixed
        self.names = layout.names  # of the entries of z
        self.equations = layout.equations  # the state or output that each row of F belongs to
        self._n = n = len(model.initial)
        # The evaluator's x and then its p, which ends with the time and the tie, both zero.
        self._arguments = np.array([*values_of(model).values(), 0.0, 0.0])
        self._targets = np.array([0.0] * n + [fix[name] for name in layout.equations[n:]])

    @cached_property
    def _bounds(self) -> Array:
        return np.array([bounds_of(self.model, name) for name in self.names]).reshape(-1, 2).T

    @property
    def low(self) -> Array:
        """The lower bounds of z."""
        return self._bounds[0]

    @property
    def high(self) -> Array:
        """The upper bounds of z."""
        return self._bounds[1]

    @cached_property
    def guess(self) -> Array:
        """The model's own values of z, brought within the bounds."""
        return np.clip(self._arguments[self._layout.places], self.low, self.high)

    @cached_property
    def typical(self) -> Array:
        """The size of each unknown: that of its guess, or one if the guess is zero."""
        return np.where(self.guess == 0, 1.0, np.abs(self.guess))

    def named(self, z: Array) -> dict[str, float]:
        """Return the unknowns by name."""
        return dict(zip(self.names, z.tolist()))

    def arguments(self, z: Array) -> tuple[Array, Array]:
        """Return the evaluator's x and p at z."""
        arguments = self._arguments.copy()
        arguments[self._layout.places] = z
        return arguments[: self._n], arguments[self._n :]

    def imbalance(self, z: Array) -> Imbalance:
        """Return F, and the size of its terms."""
        values = self.evaluator.values(*self.arguments(z))
        rows = self._layout.rows
        return Imbalance(values.value[rows] - self._targets, values.size[rows])

    def jacobian(self, z: Array) -> Array:
        """Return ``∂F/∂z``, with zero for a derivative that is not finite."""
        J = self.evaluator.jacobian(*self.arguments(z))[self._layout.cells]
        return np.where(np.isfinite(J), J, 0.0)

    def slopes(self, z: Array) -> Slopes:
        """Return the same, as a sparse array if the model is large."""
        if not self.evaluator.is_sparse:
            return self.jacobian(z)
        rows, columns = (each.ravel() for each in self._layout.cells)
        J = self.evaluator.sparse_jacobian(*self.arguments(z))[rows][:, columns]
        J.data[~np.isfinite(J.data)] = 0.0
        return J

    def residuals(
        self, z: Array, J: "Slopes | None" = None, imbalance: Imbalance | None = None
    ) -> Array:
        """Return each equation's imbalance as a share of its terms. Pass what is known at z."""
        if J is None:
            J = self.slopes(z)
        F, size = self.imbalance(z) if imbalance is None else imbalance
        # The slope counts too, for terms such as sin(x) at π, in which the cancellation is hidden.
        share = np.abs(F) / (np.maximum(size, abs(J) @ np.abs(z)) + TINY)
        return np.where(np.isfinite(share), share, np.inf)

    def polished(self) -> PolishedRoot | None:
        """Return the root by the compiled Newton's method, if the guess is very near one."""
        found = self._layout.polish(self._arguments, self._targets)
        if found is None or self._bounded_outputs:
            return None
        arguments, jacobian, residual = found
        root = self.named(arguments[self._layout.places])
        bounds = self.model.bounds.by_name
        inside = all(bounds[k][0] <= v <= bounds[k][1] for k, v in root.items() if k in bounds)
        if inside and residual <= TIGHT_TOLERANCE:
            return PolishedRoot(root, jacobian, residual)
        return None

    @cached_property
    def _bounded_outputs(self) -> list[tuple[int, float, float]]:
        """The evaluator's row, and the bounds, of each bounded output that is not a state."""
        eq, bounds = self.model.internal.equations, self.model.bounds.by_name
        rows = enumerate(eq.outputs, start=self._n)
        return [(i, *bounds[k]) for i, k in rows if k in bounds and k in eq.definitions]

    def outputs_within_bounds(self, z: Array) -> bool:
        """Whether every output keeps to its bounds at z, to within the tolerance."""
        if not self._bounded_outputs:
            return True
        values = self.evaluator.values(*self.arguments(z))
        slack = TOLERANCE * values.size
        return all(
            low - slack[i] <= values.value[i] <= high + slack[i]
            for i, low, high in self._bounded_outputs
        )

    def _rates_at(self, points: Array) -> Array:
        """Return the rates and the sizes of their terms, each with a column for each point.

        The points are positive. Each takes the signs of the guess, and is brought within bounds.
        """
        points = np.clip(np.where(self.guess < 0, -points, points), self.low, self.high)
        return np.array([self.imbalance(z) for z in points]).transpose(1, 2, 0)[:, : self._n]

    @cached_property
    def _near_rates(self) -> Array:
        return self._rates_at(near_points(self.typical, self._n))

    @cached_property
    @np.errstate(all="ignore")
    def conserved(self) -> Array:
        """The rows w for which ``w z`` never changes. A law that needs a fixed state is not one."""
        if self._is_regular_somewhere:
            return np.empty((0, len(self.names)))
        typical = self.typical[: len(self.moving)]
        rates, sizes = self._near_rates[:, self.moving]
        W = conservation_laws(rates, sizes, typical)
        if len(W):  # a term that is swamped near the guess may break a law further off
            far_rates = self._rates_at(far_points(self.typical, self._n))
            rates, sizes = np.concatenate([self._near_rates, far_rates], axis=2)[:, self.moving]
            everywhere = conservation_laws(rates, sizes, typical)
            # Beyond a switch, such as an overflow, a law that holds here may not.
            if len(everywhere) == len(W) or not self.evaluator.switches:
                W = everywhere
        # A residual is zero throughout, so its unknown is no part of a total.
        W = W * [
            name not in self.evaluator.equations.algebraic for name in self.names[: W.shape[1]]
        ]
        W = W[W.any(axis=1)]
        return np.c_[W, np.zeros((len(W), len(self.free)))]

    @cached_property
    def _is_regular_somewhere(self) -> bool:
        """Whether a large model's Jacobian rules out any constant sum of rates, at little cost."""
        if not self.evaluator.is_sparse:
            return False
        n, random = len(self.moving), np.random.default_rng(0)
        falling = np.linspace(2, 1, len(self.names))  # as one-way flows need, up or down a chain
        for shares in (random.uniform(1, 2, len(falling)), falling, falling[::-1]):
            z = np.clip(
                np.where(self.guess < 0, -1, 1) * shares * self.typical, self.low, self.high
            )
            lu = sparse.factored(sparse.scaled(self.slopes(z)[self.moving][:, :n], self.typical)[0])
            if lu and lu[1] > _DEPENDENT:
                return True
        return False

    def conserved_found(self) -> int:
        """Count the conservation laws if they have been sought, as for a singular Jacobian."""
        return len(self.conserved) if "conserved" in vars(self) else 0

    def conserved_through(self, states: Sequence[str]) -> int:
        """Count the conserved quantities that are lost if these states are left out."""
        W = self.conserved[:, [i for i, name in enumerate(self.names) if name in states]]
        if not W.size:
            return 0
        unit_columns = scaled_rows(W.T)[0].T
        return int(np.linalg.matrix_rank(scaled_rows(unit_columns)[0], _DEPENDENT))

    @cached_property
    @np.errstate(all="ignore")
    def typical_by_totals(self) -> Array:
        """``typical``, with a state that starts at zero as large as its conserved totals allow."""
        weights = np.abs(self.conserved)
        room = (weights @ np.abs(self.guess))[:, None] / weights
        least = np.where(room > 0, room, np.inf).min(axis=0, initial=np.inf)
        return np.where((self.guess == 0) & np.isfinite(least), least, self.typical)

    @cached_property
    @np.errstate(all="ignore")
    def drifts(self) -> bool:
        """Whether some sum of the states changes at a constant rate, so that nothing can rest."""
        if self.evaluator.switches or not self._n or self._is_regular_somewhere:
            return False
        rates, sizes = self._near_rates
        return has_drift(rates, sizes)


def scaled_rows(M: Array) -> tuple[Array, Array]:
    """Return M with each row divided by its largest entry, and the divisors."""
    divisors = np.abs(M).max(axis=1)
    divisors[divisors == 0] = 1.0
    return M / divisors[:, None], divisors
