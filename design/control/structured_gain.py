"""The least LQ cost among the gains that have a given pattern of zeros.

The method is that of B. D. O. Anderson and J. B. Moore, *Linear Optimal Control*, 1971, for output
feedback, with a line search. The problem is not convex, so the minimum is a local one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...symbolic.names import Array
from ..linalg.eigenvalues import balanced, lyapunov

_MARGINAL = 1e-12  # of the largest entry of A; a pole nearer the axis is on it but for rounding

# The descent converges only linearly, so it gets many steps.
_MOST_STEPS = 500
_SHORTEST_STEP = 1e-8  # of the full one; if that lowers nothing, the gradient is rounding
_LEAST_PROGRESS = 1e-10  # of the cost, in one step: far below the five digits that are shown

# The search for a stabilising start shifts A to the left until the gain at hand is stable, lowers
# the cost of that easier plant, and tries again.
_MOST_SHIFTS = 60  # then there is taken to be no such gain
_STEPS_PER_SHIFT = 10  # a rough minimum will do, since the plant changes again
_SHIFT_FACTOR = 1.1  # of the worst pole. It ends just stable, where it dominates the cost
_LEAST_SHIFT = 1e-4  # of the largest entry of A, for a pole right on the axis


@dataclass(frozen=True)
class QuadraticCost:
    """``∫ xᵀQx + uᵀRu dt`` for ``x' = A x + B u`` and ``u = -K x``, summed over unit starts."""

    A: Array
    B: Array
    Q: Array
    R: Array

    def of(self, K: Array) -> float:
        """Return the cost of this gain, which is infinite unless the loop is stable."""
        stable = self._spectral_abscissa(K) < -_MARGINAL * self._size_of_A
        return float(np.trace(self._cost_matrix(K))) if stable else np.inf

    def minimise(self, starts: list[Array], free: Array) -> Array | None:
        """Return a best gain that is zero but where ``free``, or None if no stable one is found."""
        K = min(starts, key=lambda K: (self.of(K), self._spectral_abscissa(K)))
        for _ in range(_MOST_SHIFTS):
            if np.isfinite(self.of(K)):
                return self.descend(K, free, _MOST_STEPS)
            shift = _SHIFT_FACTOR * self._spectral_abscissa(K) + _LEAST_SHIFT * self._size_of_A
            easier = replace(self, A=self.A - shift * np.eye(len(self.A)))
            K = easier.descend(K, free, _STEPS_PER_SHIFT)
        return None

    def descend(self, K: Array, free: Array, steps: int) -> Array:
        """Return the gain after up to this many steps downhill from a stabilising K."""
        cost = self.of(K)
        for _ in range(steps):
            step = self._full_step(K, free)
            length = 1.0
            new_cost = self.of(K + length * step)
            while new_cost >= cost and length > _SHORTEST_STEP:
                length /= 2
                new_cost = self.of(K + length * step)
            if not new_cost < cost * (1 - _LEAST_PROGRESS):
                break
            K = K + length * step
            cost = new_cost
        return K

    def _full_step(self, K: Array, free: Array) -> Array:
        """Return the change that zeroes the gradient ``(R K - BᵀP) L``, with P and L frozen."""
        L = lyapunov((self.A - self.B @ K).T, np.eye(len(self.A)))  # the Gramian of the states
        gradient = ((self.R @ K - self.B.T @ self._cost_matrix(K)) @ L)[free]
        rows, columns = np.nonzero(free)
        curvature = self.R[np.ix_(rows, rows)] * L[np.ix_(columns, columns)]
        step = np.zeros_like(K)
        step[free] = -np.linalg.solve(curvature, gradient)
        return step

    def _cost_matrix(self, K: Array) -> Array:
        """Return the P for which the cost from x is ``xᵀ P x``."""
        return lyapunov(self.A - self.B @ K, self.Q + K.T @ self.R @ K)

    def _spectral_abscissa(self, K: Array) -> float:
        return float(np.linalg.eigvals(self.A - self.B @ K).real.max())

    @cached_property
    def _size_of_A(self) -> float:
        return float(np.abs(balanced(self.A)[0]).max())
