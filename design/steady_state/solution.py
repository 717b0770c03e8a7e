"""A root of the steady-state equations: how it was found, and the modes that it has."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...codegen.evaluator import KINK_TOLERANCE, evaluator, pack
from ...symbolic.equations import EVENTS
from ...symbolic.model import Model, values_of
from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError
from ..linalg.eigenvalues import sorted_poles
from ..linalg.system_poles import periodic_poles
from .linearization import phases, slopes, system_of
from .touching_limits import without_touching_limits
from .unread import unread_states

ON_THE_EDGE = 1e-14  # of the largest pole: a growth rate that rounding alone can make


@dataclass(frozen=True, eq=False)
class Solution:
    """``point.internal``: what the designs need of a point, and users must not rely on."""

    model: Model  # with the root as its initial state, inputs and parameters
    fixed: tuple[str, ...] = ()
    free: tuple[str, ...] = ()
    running: tuple[str, ...] = ()  # the unread states whose rates were not solved for zero
    conserved: int = 0  # how many conserved quantities there are
    conserved_unread: int = 0  # how many of those need an unread state

    @cached_property
    def closed_side(self) -> Model:
        """The model to take slopes from: without a designed law's limits that it rests on."""
        return without_touching_limits(self.model)

    @cached_property
    def jacobian(self) -> Array:
        """Of the rates and then the outputs, in the states and then the inputs."""
        x = np.array([*self.model.initial.values()])
        return evaluator(self.model).jacobian(x, pack(self.closed_side, tie=KINK_TOLERANCE))

    @cached_property
    def resting(self) -> Array:
        """The indices of the states that must rest: all but unread ones and modes."""
        states = self.model.internal.equations.states
        return np.array([i for i, name in enumerate(states) if name not in self._idle], dtype=int)

    @cached_property
    def _idle(self) -> tuple[str, ...]:
        eq = self.model.internal.equations
        return (*unread_states(eq), *eq.modes)

    @property
    def is_ordinary(self) -> bool:
        """Whether the ``jacobian`` at rest is also that of the dynamics."""
        return not self.model.internal.equations.features.keys() - {EVENTS}

    def poles(self, left_out: Sequence[str] = ()) -> Array:
        """Return the eigenvalues of A, or what stands for them, without some states.

        A state in which some derivative is not finite is left out too.
        """
        eq, n = self.model.internal.equations, len(self.model.initial)
        if self.is_ordinary:
            kept = [i for i, name in enumerate(eq.states) if name not in left_out]
            return smooth_poles(self.jacobian[np.ix_(kept, kept)])
        steep = np.flatnonzero(~np.isfinite(self.jacobian[:n, :n]).all(axis=0))
        left_out = (*left_out, *(eq.states[j] for j in steep))
        systems = []
        for counts in phases(eq):
            values = values_of(self.closed_side) | counts
            found = slopes(eq, values, (), ())
            found.J[~np.isfinite(found.J)] = 0.0
            try:
                systems.append(system_of(eq, values, found, self.model.dt, left_out))
            except DesignError:  # where algebraic equations turn singular, a pole is infinite
                return np.array([np.inf], dtype=complex)
        return np.sort_complex(periodic_poles(systems))

    @cached_property
    def eigenvalues(self) -> Array:
        """The eigenvalues of A that decide stability: not those of idle or conserved states."""
        values = self.poles(left_out=self._idle)
        at_zero = self.conserved - self.conserved_unread  # one for each conservation law
        return values[np.argsort(np.abs(values))][at_zero:]

    @np.errstate(over="ignore")
    def growth(self, eigenvalues: Array) -> Array:
        """Return a rate for each eigenvalue λ of A, which is negative if its mode decays.

        For a discrete model it is ``(|1 + dt λ|² - 1) / (2 dt)``, multiplied out so that a small
        dt is not lost against the one.
        """
        if self.model.dt is None:
            return eigenvalues.real
        size = np.abs(eigenvalues)
        return eigenvalues.real + self.model.dt * size * size / 2

    def unstable_poles(self, edge: float = ON_THE_EDGE) -> int:
        """Count the modes that grow by more than ``edge`` times the largest eigenvalue."""
        values = self.eigenvalues
        return int((self.growth(values) > edge * np.abs(values).max(initial=0.0)).sum())


def smooth_poles(A: Array) -> Array:
    """Return the eigenvalues of A without the states in which some derivative is not finite."""
    smooth = np.isfinite(A).all(axis=0)
    return sorted_poles(A[np.ix_(smooth, smooth)])
