"""Crossing one segment with SciPy's solvers, each where it is best.

RK45 starts at no cost, so it takes the short segments between samples and breakpoints. LSODA takes
the long ones. Where LSODA fails, as it may at a very stiff start, Radau takes over for a while.
"""

import contextlib
import warnings
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np
from scipy.integrate import LSODA, RK45, OdeSolver, Radau

from ...symbolic.names import Array

_MOST_EXPLICIT_STEPS = 12  # in a segment; a start of LSODA costs about as much
_LONGEST_WAIT = 64  # segments until RK45 is tried again
_RADAU_STEPS = 50  # after LSODA's first failure in a segment, and twice as many after each other
# At a jump LSODA may take it for a very fast mode, and keep its tiny step for good. A fresh start
# cures that, and after this many steps costs a few per cent where nothing is wrong.
_MOST_EQUAL_STEPS = 300
_EQUAL = 0.01  # steps that differ by less than this share
_GROWTH, _SHRINKING = 1.2, 0.9  # the most that RK45's step changes from segment to segment
_TIGHTER = 10  # SciPy's error at a given tolerance is about this many times the C steppers'
_LEAST_RTOL = 1e-13  # SciPy refuses less than a hundred units of rounding

Reached = tuple[float, Array]  # a time, and the states then


def solver_tolerances(rtol: float, atol: Array) -> dict[str, Any]:
    """Return the options with which SciPy is about as accurate as the C steppers."""
    return {"rtol": max(rtol / _TIGHTER, _LEAST_RTOL), "atol": atol / _TIGHTER}


class Stuck(Exception):
    """No solver can go on."""


class _Undefined(Exception):
    """LSODA does not step back from a rate that is not finite, so it is stopped."""


class Stepper:
    def __init__(
        self,
        rates: Callable[[float, Array], Array],
        jacobian: Callable[[float, Array], Array],
        rtol: float,
        atol: Array,
    ) -> None:
        self.rates = rates
        self.jacobian = jacobian
        self.tolerances = solver_tolerances(rtol, atol)
        self.explicit_step: float | None = None  # for RK45 to start the next segment with
        self.wait = 0  # segments until RK45 is tried again
        self.backoff = 1  # that wait after its next miss

    def steps(self, t: float, x: Array, end: float) -> Generator[OdeSolver, None, None]:
        """Yield the solver after each step, until it reaches ``end``."""
        self.wait -= 1
        if self.wait < 0:
            t, x = yield from self._explicit(t, x, end)
        radau_steps = _RADAU_STEPS
        while t < end:
            t, x, has_failed = yield from self._lsoda(t, x, end)
            if has_failed:
                t, x = yield from self._radau(t, x, end, radau_steps)
                radau_steps *= 2

    def _explicit(self, t: float, x: Array, end: float) -> Generator[OdeSolver, None, Reached]:
        first = min(self.explicit_step, end - t) if self.explicit_step else None
        solver = self._start(RK45, self.rates, t, x, end, first_step=first)
        longest = 0.0
        for _ in self._take(solver, _MOST_EXPLICIT_STEPS):
            t, x = solver.t, solver.y
            longest = max(longest, solver.step_size)
            yield solver
        if t == end:
            self.explicit_step = max(_GROWTH * longest, _SHRINKING * (first or 0))
            self.backoff = 1
        else:
            self.explicit_step = None
            self.wait = self.backoff
            self.backoff = min(2 * self.backoff, _LONGEST_WAIT)
        return t, x

    def _lsoda(
        self, t: float, x: Array, end: float
    ) -> Generator[OdeSolver, None, tuple[float, Array, bool]]:
        """Also returns whether it has failed."""
        solver = self._start(LSODA, self._finite_rates, t, x, end, jac=self.jacobian)
        equal_steps, step = 0, 0.0
        try:
            for _ in self._take(solver):
                is_equal = abs(solver.step_size - step) < _EQUAL * step
                equal_steps = equal_steps + 1 if is_equal else 0
                t, x, step = solver.t, solver.y, solver.step_size
                yield solver
                if equal_steps == _MOST_EQUAL_STEPS:
                    return t, x, False
        finally:
            _release(solver)
        return t, x, t < end

    def _radau(
        self, t: float, x: Array, end: float, most: int
    ) -> Generator[OdeSolver, None, Reached]:
        solver = self._start(Radau, self.rates, t, x, end, jac=self.jacobian)
        taken = 0
        for _ in self._take(solver, most):
            t, x = solver.t, solver.y
            taken += 1
            yield solver
        if t < end and taken < most:
            raise Stuck
        return t, x

    def retake_across_switch(self, solver: OdeSolver) -> bool:
        """Say whether a step that crossed a switch must be taken again, and prepare for that.

        RK45's error estimate reads far too low there, so the next ``steps`` start with LSODA.
        """
        if isinstance(solver, RK45):
            self.wait = 1
        return isinstance(solver, RK45)

    def _start(
        self, kind: type[OdeSolver], rates: Callable, t: float, x: Array, end: float, **more: Any
    ) -> OdeSolver:
        if not np.isfinite(self.rates(t, x)).all():
            raise Stuck
        return kind(rates, t, x, end, **self.tolerances, **more)

    def _finite_rates(self, t: float, x: Array) -> Array:
        f = self.rates(t, x)
        if not np.isfinite(f).all():
            raise _Undefined
        return f

    @staticmethod
    def _take(solver: OdeSolver, most: float = np.inf) -> Iterator[None]:
        """Take steps until the solver has finished, or fails, or has taken ``most``."""
        while solver.status == "running" and most > 0:
            before = solver.t
            try:
                with warnings.catch_warnings(action="ignore"):
                    solver.step()
            except (_Undefined, ValueError):  # Radau's LU raises that on an overflow
                return
            if solver.status == "failed" or solver.t == before or not np.isfinite(solver.y).all():
                return
            most -= 1
            yield


def _release(solver: LSODA) -> None:
    """Free the workspace, to which SciPy 1.17 keeps a reference for ever: 170 kB at 145 states."""
    with contextlib.suppress(AttributeError, ValueError):
        solver._lsoda_solver._integrator.rwork.resize(0, refcheck=False)  # noqa: SLF001
