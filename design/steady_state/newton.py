"""The equations of an equilibrium, and Newton's method on them."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...codegen.fast_path import Polisher
from ...codegen.numeric import Evaluator, evaluator
from ...symbolic.model import Model, bounds_of, values_of
from ...symbolic.names import Array
from .conservation import conservation_laws

TOLERANCE = 1e-11  # of each equation, relative to the size of its terms
_EPS = float(np.finfo(float).eps)
_TOTALS = 1e-9  # of a conserved total's terms: its weights are themselves found numerically
_DEPENDENT = 1e-8  # the singular value below which scaled conservation laws count as dependent
_MOST_STALLS = 4  # steps in a row that move z by no more than rounding


class _Inverse(NamedTuple):
    """A factored Jacobian, with the conserved totals that complete it if it is not regular."""

    solve: Callable[[Array, Array], Array]  # the Newton step, from z and F
    regular: bool
    totals: Array
    typical: Array


class _Shape:
    """Which rows and columns of an evaluator a balance uses."""

    def __init__(self, evaluator: Evaluator, fixed: tuple[str, ...], free: tuple[str, ...]) -> None:
        eq = evaluator.equations
        n, outputs = len(eq.states), [name for name in fixed if name not in eq.rates]
        moving = [i for i, name in enumerate(eq.states) if name not in fixed]
        self.moving, self.names = (
            np.array(moving, dtype=int),
            [*(eq.states[i] for i in moving), *free],
        )
        self.equations = [*eq.states, *outputs]
        rows = [*range(n), *(n + eq.outputs.index(name) for name in outputs)]
        extra = [name for name in free if name in eq.parameters]
        columns = [*moving, *(n + (*eq.inputs, *extra).index(name) for name in free)]
        places = [*moving, *(n + (*eq.inputs, *eq.parameters).index(name) for name in free)]
        self.rows, self.places = np.array(rows, dtype=int), np.array(places, dtype=int)
        self.cells = np.ix_(self.rows, np.array(columns, dtype=int))
        self.polish = Polisher(evaluator, rows, columns, places)


_shape = lru_cache(maxsize=128)(_Shape)


class Balance:
    """``F(z) = 0``, where z holds the states that are not fixed, then the ``free`` variables.

    The rows are the rates, then the fixed outputs less their targets. The model already has the
    fixed states as its initial values.
    """

    def __init__(self, model: Model, fix: Mapping[str, float], free: Sequence[str]) -> None:
        self.model, self.fix, self.free = model, fix, tuple(free)
        self.evaluator = evaluator(model, [name for name in free if name in model.parameters])
        self._shape = shape = _shape(self.evaluator, tuple(fix), self.free)
        self.moving, self.names, self.equations = shape.moving, shape.names, shape.equations
        self._n = n = len(model.initial)
        self._arguments = np.array([*values_of(model).values(), 0.0, 0.0])  # x, then p
        self._targets = np.array([0.0] * n + [fix[name] for name in shape.equations[n:]])

    @cached_property
    def _bounds(self) -> Array:
        return np.array([bounds_of(self.model, name) for name in self.names]).reshape(-1, 2).T

    @property
    def low(self) -> Array:
        return self._bounds[0]

    @property
    def high(self) -> Array:
        return self._bounds[1]

    @cached_property
    def guess(self) -> Array:
        return np.clip(self._arguments[self._shape.places], self.low, self.high)

    @cached_property
    def typical(self) -> Array:
        return np.where(self.guess == 0, 1.0, np.abs(self.guess))

    def polished(self) -> tuple[dict[str, float], Array, float] | None:
        """Return the root by name, the slopes and the residual, if the guess is very near one."""
        found = self._shape.polish(self._arguments, self._targets)
        if found is None or self._bounded_outputs:
            return None
        arguments, slopes, residual = found
        root = dict(zip(self.names, arguments[self._shape.places].tolist()))
        bounds = self.model.bounds.by_name
        inside = all(bounds[k][0] <= v <= bounds[k][1] for k, v in root.items() if k in bounds)
        return (root, slopes, residual) if inside and residual <= TOLERANCE / 100 else None

    def arguments(self, z: Array) -> tuple[Array, Array]:
        arguments = self._arguments.copy()
        arguments[self._shape.places] = z
        return arguments[: self._n], arguments[self._n :]

    def values(self, z: Array) -> tuple[Array, Array]:
        """Return F, and the size of its terms."""
        value, size, _, _ = self.evaluator.values(*self.arguments(z))
        return value[self._shape.rows] - self._targets, size[self._shape.rows]

    def jacobian(self, z: Array) -> Array:
        J = self.evaluator.jacobian(*self.arguments(z))[self._shape.cells]
        return np.where(np.isfinite(J), J, 0.0)

    def residuals(self, z: Array, J: Array, values: tuple[Array, Array] | None = None) -> Array:
        """Return each equation's imbalance as a share of its terms."""
        F, size = values or self.values(z)
        # The slope counts too, for terms such as sin(x) at π, in which the cancellation is hidden.
        share = np.abs(F) / (np.maximum(size, np.abs(J) @ np.abs(z)) + 1e-300)
        return np.where(np.isfinite(share), share, np.inf)

    def _rates_at(self, points: Array) -> Array:
        """Return the rates and the sizes of their terms, each with a column for each point."""
        points = np.clip(np.where(self.guess < 0, -points, points), self.low, self.high)
        return np.array([self.values(z) for z in points]).transpose(1, 2, 0)[:, : self._n]

    @cached_property
    def _near_rates(self) -> Array:
        random = np.random.default_rng(0)
        shape = (2 * self._n + 8, len(self.typical))
        return self._rates_at(self.typical * random.uniform(0.3, 1.7, shape))

    @cached_property
    def _far_rates(self) -> Array:
        """The rates over many decades, where a term that is swamped near the guess stands out."""
        random = np.random.default_rng(1)
        shape = (4 * self._n + 16, len(self.typical))
        # A third lie around the guess, a third around one, and the rest between.
        centres = self.typical ** np.clip(random.uniform(-1, 2, (shape[0], 1)), 0, 1)
        points = centres * 10 ** random.uniform(-3, 3, shape)
        return self._rates_at(np.where(random.random(shape) < 0.2, 0.0, points))

    @cached_property
    @np.errstate(all="ignore")
    def conserved(self) -> Array:
        """The rows w for which ``w z`` never changes. A fixed state overrules its sum."""
        moving, typical = self.moving, self.typical[: len(self.moving)]
        rates, sizes = self._near_rates[:, moving]
        W = conservation_laws(rates, sizes, typical)
        if len(W):
            rates, sizes = np.concatenate([self._near_rates, self._far_rates], axis=2)[:, moving]
            everywhere = conservation_laws(rates, sizes, typical)
            # Beyond a switch, such as an overflow, a law that holds here may not.
            if len(everywhere) == len(W) or not self.evaluator.switches:
                W = everywhere
        return np.c_[W, np.zeros((len(W), len(self.free)))]

    def conserved_through(self, states: Sequence[str]) -> int:
        """Count the conserved quantities that are lost if these states are left out."""
        W = self.conserved[:, [i for i, name in enumerate(self.names) if name in states]]
        if not W.size:
            return 0
        return int(np.linalg.matrix_rank(_equilibrate(_equilibrate(W.T)[0].T)[0], _DEPENDENT))

    @cached_property
    @np.errstate(all="ignore")
    def _typical_by_totals(self) -> Array:
        """``typical``, with a state that starts at zero as large as its conserved totals allow."""
        weights = np.abs(self.conserved)
        room = (weights @ np.abs(self.guess))[:, None] / weights
        least = np.where(room > 0, room, np.inf).min(axis=0, initial=np.inf)
        return np.where((self.guess == 0) & np.isfinite(least), least, self.typical)

    def _keeps(self, totals: Array, z: Array) -> bool:
        """Whether z has the conserved totals of the guess."""
        terms = np.abs(totals) @ (np.abs(z) + np.abs(self.guess))
        return bool((np.abs(totals @ (z - self.guess)) <= _TOTALS * terms).all())

    @cached_property
    @np.errstate(all="ignore")
    def drifts(self) -> bool:
        """Whether some sum of the states changes at a constant rate, so that nothing can rest."""
        if self.evaluator.switches or not self._n:
            return False
        F, size = self._near_rates
        finite = np.isfinite(F).all(axis=0) & np.isfinite(size).all(axis=0)
        if finite.sum() <= self._n + 1:
            return False
        scale = np.hypot.reduce(size[:, finite], axis=1)
        F = F[:, finite] / np.where(scale > 0, scale, 1.0)[:, None]
        rank = np.linalg.matrix_rank
        return bool(rank(F, 100 * _EPS) > rank(F - F[:, :1], 10 * _EPS))

    def _inverse(self, z: Array, J: Array) -> _Inverse | None:
        """Factor J for Newton's method, or return None if it overflows."""
        typical = self.typical
        columns = np.maximum(np.abs(z), 1e-3 * typical)
        scaled, rows = _equilibrate(J * columns)
        if not np.isfinite(scaled).all():
            return None
        if J.shape[0] == J.shape[1]:
            lu, pivots, _ = lapack.dgetrf(scaled)
            diagonal = np.abs(lu.diagonal())
            if diagonal.min() > 1e-9 or (diagonal.min() > 0 and not len(self.conserved)):
                return _Inverse(
                    lambda _, F: -columns * lapack.dgetrs(lu, pivots, F / rows)[0],
                    regular=True,
                    totals=J[:0],
                    typical=typical,
                )
        # Of a family of roots, take the one with the conserved quantities of the guess.
        W = self.conserved
        if len(W) and len(self.names) - np.linalg.matrix_rank(scaled, 1e-13) < len(W):
            W = W[:0]
        if len(W):
            typical = self._typical_by_totals
            columns = np.maximum(np.abs(z), 1e-3 * typical)
        scaled, rows = _equilibrate(np.r_[J, W] * columns)
        if not np.isfinite(scaled).all():
            return None
        inverse = np.linalg.pinv(scaled, 1e-14)
        inverse[~scaled.any(axis=0)] = 0.0  # what no equation reads keeps its value exactly
        return _Inverse(
            lambda z, F: -columns * (inverse @ (np.r_[F, W @ (z - self.guess)] / rows)),
            regular=False,
            totals=W,
            typical=typical,
        )

    def _move(self, z: Array, step: Array) -> Array:
        new = z + step
        new[np.abs(new) < 1e-14 * np.abs(z)] = 0.0
        edge = np.clip(new, self.low, self.high)
        # A wild step stops short of the bound, where washout or a singularity waits.
        wild = np.abs(new - edge) > 0.01 * np.abs(z - edge)
        return np.where(wild, edge + 0.1 * (z - edge), edge)

    def _snap(self, z: Array, typical: Array) -> Array:
        """Put on zero, or on its bound, what only rounding keeps off it."""
        for edge in (self.low, self.high, np.clip(0.0, self.low, self.high)):
            z = np.where(np.abs(z - edge) < 1e-11 * typical, edge, z)
        return z

    @np.errstate(all="ignore")
    def newton(self, z: Array, iterations: int = 150) -> Array | None:
        """Return the root that damped steps reach from z, within the bounds, or None."""
        values = self.values(z)
        if not len(z):
            return z if (np.abs(values[0]) <= TOLERANCE * values[1]).all() else None
        if not self.equations:
            return z
        before, stalls = np.inf, 0
        for _ in range(iterations):
            if not np.isfinite(values[0]).all():
                return None
            J = self.jacobian(z)
            if (inverse := self._inverse(z, J)) is None:
                return None
            solve, regular, totals, typical = inverse
            step = solve(z, values[0])
            residual = self.residuals(z, J, values).max()
            scale = np.maximum(np.abs(z), 1e-6 * typical)
            length = np.abs(step / scale).max()
            if residual <= TOLERANCE and (length < 1e-13 or length > before / 1.2):
                sure = length < 1e-3 and self._pinned(z, solve, values, regular)
                return z if sure and self._keeps(totals, z) and self._allowed(z) else None
            if residual > TOLERANCE and length < 1e-5:
                snapped = self._snap(z, typical)
                if (snapped != z).any() and self._keeps(totals, snapped):
                    near = self.values(snapped)
                    if self.residuals(snapped, self.jacobian(snapped), near).max() <= TOLERANCE:
                        z, values, before = snapped, near, 0.0
                        continue
            # Equations that contradict each other leave z at their least squares for ever.
            stalled = residual > TOLERANCE and (np.abs(step) <= 1e-13 * np.abs(z)).all()
            stalls = stalls + 1 if stalled else 0
            if stalls > _MOST_STALLS:
                return None
            before = length
            scale = np.maximum(scale, np.abs(step))
            norm = np.linalg.norm(step / scale)
            for damping in 0.3 ** np.arange(8):
                trial = self._move(z, damping * step)
                values = self.values(trial)
                # Deuflhard's test: the next step must be shorter. Units do not affect it.
                shorter = np.linalg.norm(solve(trial, values[0]) / scale) < (1 - damping / 4) * norm
                if shorter or (residual <= TOLERANCE / 100 and np.isfinite(values[0]).all()):
                    break
            else:
                if length > 1e-5:
                    return None
                trial = self._move(z, step)  # this near, a kink or rounding is in the way
                values = self.values(trial)
            z = trial
        return None

    def _underflows(self, z: Array) -> bool:
        """Whether a smooth equation is exactly flat here, though not everywhere, like exp(-x)."""
        if self.evaluator.switches:
            return False
        beside = z + 1e-3 * np.maximum(np.abs(z), self.typical) * np.linspace(1, 2, len(z))
        flat = ~self.jacobian(beside).any(axis=1)
        return bool(self.jacobian(1.1 * self.typical)[flat].any())

    def _pinned(
        self, z: Array, solve: Callable, values: tuple[Array, Array], regular: bool
    ) -> bool:
        """Tell a root from a pole, and from a point where the imbalance is lost in rounding."""
        F, size = values
        steep = np.abs(F) > TOLERANCE * size
        if steep.any():  # these pass by their slope alone, so they must grow on the way out
            beside = self.values(z * (1 + 1e-7 * np.linspace(1, 2, len(z))))[0]
            if (np.abs(beside) < np.abs(F))[steep].any():
                return False
        if not regular:
            near = (np.abs(z) < 1e9 * self.typical.max()).all()
            exact = self.residuals(z, self.jacobian(z), values).max() <= TOLERANCE / 100
            return bool(near and exact and not self.drifts and not self._underflows(z))
        doubt = np.abs(solve(z, _EPS * size)) / np.maximum(np.abs(z), self.typical)
        return bool(doubt.max() < 1e-3)

    @cached_property
    def _bounded_outputs(self) -> list[tuple[int, float, float]]:
        eq, bounds = self.model.internal.equations, self.model.bounds.by_name
        rows = enumerate(eq.outputs, self._n)
        return [(i, *bounds[k]) for i, k in rows if k in bounds and k in eq.definitions]

    def _allowed(self, z: Array) -> bool:
        if not self._bounded_outputs:
            return True
        y, size, _, _ = self.evaluator.values(*self.arguments(z))
        slack = TOLERANCE * size
        return all(a - slack[i] <= y[i] <= b + slack[i] for i, a, b in self._bounded_outputs)

    @np.errstate(all="ignore")
    def loose(self, z: Array) -> bool:
        """Whether the root is one of a continuum, conserved quantities aside."""
        if not len(z):
            return False
        scale, W = np.maximum(np.abs(z), self.typical), self.conserved
        rows = np.nan_to_num(self.values(z + 0.1 * scale)[1]) + 1e-300
        kept = _equilibrate(W * scale)[0]

        def slopes(z: Array) -> Array:
            return np.r_[
                np.nan_to_num(self.jacobian(z) * scale / rows[:, None], posinf=0, neginf=0), kept
            ]

        _, singular, directions = np.linalg.svd(slopes(z))
        if len(singular) == len(z) and singular[-1] > 1e-9:
            return False
        along = directions[-1]
        for side in (1e-3, -1e-3):  # step along the flat direction, and correct across it
            other = z + side * scale * along
            for _ in range(8):
                F = np.r_[np.nan_to_num(self.values(other)[0] / rows), np.zeros(len(W) + 1)]
                other = other - scale * np.linalg.lstsq(np.vstack([slopes(other), along]), F)[0]
            inside = (
                (other >= self.low - 1e-12 * scale) & (other <= self.high + 1e-12 * scale)
            ).all()
            if inside and np.abs(self.values(other)[0] / rows).max() < 10 * _EPS:
                return True
        return False


def _equilibrate(M: Array) -> tuple[Array, Array]:
    rows = np.abs(M).max(axis=1)
    rows[rows == 0] = 1.0
    return M / rows[:, None], rows
