"""A problem with a known answer, which a newly built runtime must solve.

Its kernels run in Python, so the runtime is the only compiled code involved.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from ...symbolic.delay import Delay
from ...symbolic.equations import Equations
from ...symbolic.events import Rule
from ...symbolic.names import Array
from ..kernels import Kernel, KernelPointer
from .layout import padded
from .past import with_past
from .program import Program, program
from .program_kernels import kernels_of
from .runner import Runner
from .sampling import Sampling
from .task import Series, Start, Task

_RTOL = 1e-7
_TIGHT_RTOL = 1e-11  # at which order 5 alone would need too many steps
_ALLOWED = 1e-5  # a sound build errs by less than a tenth of this
_MOST_STEPS = 150  # and needs two thirds of these at most; a wrong coefficient costs far more
_DT = 0.5


@cache
def _problem() -> Program:
    """An oscillator, a ramp's integral, a sampled controller, a switch, and a pair of fast states
    whose matrix needs row swaps."""
    names = ("x", "v", "area", "above", "a", "b", "z", "ramp", "w", "fast")
    x, v, _, _, a, b, z, ramp, w, fast = symbols = sp.symbols(names)
    own = {"z": ramp - z + 1}
    rates = [v, -(w**2) * x, ramp + z, sp.Max(x, 0), fast * b, fast * (ramp - a - 2 * b)]
    named = dict(zip(names, symbols))
    loop = Equations(dict(zip(names, rates)) | own, (), names[-3:], {}, (), None, named)
    controller = Equations(own, ("ramp",), (), {}, ("z",), None, named)
    return program(loop, ("ramp",), Sampling(controller))


def _answer(t: Array, w: float, is_fast: bool) -> Array:
    """Return the states, at times up to two samples, for a ramp that is 1 + t."""
    share = 1 - np.exp(-_DT)
    first = 2 * share
    second = first + (2 + _DT - first) * share
    z = np.select([t < _DT, t < 2 * _DT], [0.0, first], second)
    area = t + t**2 / 2 + first * np.maximum(t - _DT, 0)
    above = np.sin(np.minimum(w * t, np.pi / 2)) / w
    a = 1 + t if is_fast else np.ones_like(t)
    return np.c_[np.cos(w * t), -w * np.sin(w * t), area, above, a, np.zeros_like(t), z]


def _callback(kernel: Kernel, code: Program, lanes: int, in_place: bool) -> Any:
    """Return a pointer to the kernel in Python. One that is ``in_place`` writes into p."""
    function = kernel.scalar()
    width = code.size if in_place else max(kernel.results, default=-1) + 1
    sizes = (padded(len(code.x)) + len(code.x), code.size, width)  # the rates may follow the states
    kinds: list[Any] = [ctypes.c_double * (size * lanes) for size in sizes]

    def call(*addresses: int) -> None:
        x, p, out = (kind.from_address(at) for kind, at in zip(kinds, addresses))
        for lane in range(lanes):
            results = out[lane::lanes]
            function(x[lane::lanes], p[lane::lanes], results)
            out[lane::lanes] = results

    return KernelPointer(call)


def _runner(runtime: ctypes.CDLL, lanes: int, code: Program) -> Runner:
    functions = {
        name: _callback(kernel, code, lanes, in_place=name in ("prepare", "hold", "read"))
        for name, kernel in kernels_of(code).items()
    }
    return Runner(runtime, lanes, code, functions)


def known_problem_fault(runtime: ctypes.CDLL, lanes: int) -> str | None:
    """Describe what the runtime gets wrong, if anything."""
    code, times = _problem(), np.linspace(0, 2 * _DT, 8)
    runner = _runner(runtime, lanes, code)
    ramp = Series(np.array([0, 0.3, 0.301, 2]), np.array([1, 1.3, 1.301, 3]), False, False)
    x0, atol = np.array([1.0, 0, 0, 0, 1, 0, 0]), np.full(7, _RTOL)
    frequencies = 2 + 0.1 * np.arange(lanes)
    for method, fast in (("auto", 0.0), ("stiff", 1e10)):
        task = Task(code, 0.0, times, [ramp], _DT, _RTOL, method=method, most_steps=_MOST_STEPS)
        starts = [Start(x0, np.array([0, w, fast]), atol) for w in frequencies]
        for w, outcome in zip(frequencies, runner.run(task, starts, np.empty(0))):
            if outcome.error:
                return f"its time loop did not get through a known problem by the method {method!r}"
            error = np.abs(outcome.table - _answer(times, w, fast > 0)).max()
            if not error <= _ALLOWED:
                return f"its time loop missed a known answer by {error:.2g}"
    return _high_order_fault(runtime, lanes)


@cache
def _smooth_problem() -> Program:
    """A logistic curve, run to and fro by a cosine."""
    names = ("x", "rate", "t")
    x, rate, t = symbols = sp.symbols(names)
    rates = {"x": rate * sp.cos(t) * x * (1 - x)}
    return program(
        Equations(rates, (), ("rate",), {}, (), "t", dict(zip(names, symbols))), (), None
    )


def _high_order_fault(runtime: ctypes.CDLL, lanes: int) -> str | None:
    code, t, rates = _smooth_problem(), np.array([3.0, 6.0]), 2 + 0.1 * np.arange(lanes)
    task = Task(code, 0.0, t, rtol=_TIGHT_RTOL, most_steps=_MOST_STEPS)
    starts = [Start(np.array([0.5]), np.array([rate]), np.array([_TIGHT_RTOL])) for rate in rates]
    for rate, outcome in zip(rates, _runner(runtime, lanes, code).run(task, starts, np.empty(0))):
        error = np.abs(outcome.table[:, 0] - 1 / (1 + np.exp(-rate * np.sin(t)))).max()
        if outcome.error or not error <= _ALLOWED * _TIGHT_RTOL / _RTOL:
            return "its time loop missed a known answer by the method of order 8"
    return None


@cache
def _hybrid_problem() -> Program:
    """A decay through a dead time, a sawtooth from an event, and the square root of that."""
    names = ("x", "saw", "root", "lag")
    x, saw, root, lag = symbols = sp.symbols(names)
    rates = {"x": -Delay(x, lag), "saw": sp.S.One, "root": root**2 - saw}
    drop = Rule(when=saw > 1.7, then={"saw": sp.S.One}, name=None, at_start=None)
    named = dict(zip(names, symbols))
    eq = Equations(rates, (), ("lag",), {}, (), None, named, algebraic=("root",), events=(drop,))
    return program(eq, (), None)


def hybrid_problem_fault(runtime: ctypes.CDLL, lanes: int) -> str | None:
    """Do the same for the build that has dead time, events and algebraic unknowns."""
    code, t = _hybrid_problem(), np.linspace(0, 1, 8)
    runner, lags = _runner(runtime, lanes, code), 0.6 + 0.05 * np.arange(lanes)
    saw = 1 + t % 0.7
    for method in ("explicit", "stiff"):
        task = Task(code, 0.0, t, rtol=_RTOL, method=method, most_steps=_MOST_STEPS)
        starts = [Start(np.ones(3), np.array([lag]), np.full(3, _RTOL)) for lag in lags]
        outcomes = runner.run(task, [with_past(task, start) for start in starts], np.empty(0))
        for lag, outcome in zip(lags, outcomes):
            x = 1 - t + np.maximum(t - lag, 0) ** 2 / 2
            if (
                outcome.error
                or not np.abs(outcome.table - np.c_[x, saw, saw**0.5]).max() <= _ALLOWED
            ):
                return f"its time loop missed a known answer by the method {method!r}"
    return None
