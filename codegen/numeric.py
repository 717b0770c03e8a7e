"""A model's rates and exact Jacobians as numbers."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ..symbolic.equations import Equations
from ..symbolic.model import Model, headline_of
from ..symbolic.names import Array, listing
from ..symbolic.support.errors import ModelError
from . import compiler
from .graph.autodiff import derive, unit_seeds
from .graph.lowering import Lowering
from .graph.operations import Graph, Level
from .kernel_check import first_wrong_kernel, places_of
from .kernels import Kernel, runtime_source

TIE = 1e-8  # the relative distance within which a point lies on a kink
_KERNELS = ("rates", "values", "slopes")


class Values(NamedTuple):
    """Rates then outputs, and the gap of each switch, each with the size of its terms."""

    value: Array
    size: Array
    gap: Array
    gap_size: Array


class Evaluator:
    """Evaluates equations at ``x``, the states, and ``p``: inputs, parameters, time and tie.

    Slopes have a row for each rate and output, and a column for each state, input and ``extra``.
    """

    typical: Model | None = None  # near its values, compiled code is checked most closely

    def __init__(self, eq: Equations, extra: tuple[str, ...], backend: str | None) -> None:
        self.equations, self.backend = eq, backend
        self.graph = g = Graph()
        slots = (*eq.inputs, *eq.parameters, eq.time or "")
        variables = {k: g.variable(f"x[{i}]", Level.STATE) for i, k in enumerate(eq.states)}
        variables |= {k: g.variable(f"p[{i}]", Level.PARAMETER) for i, k in enumerate(slots)}
        self.tie = g.variable(f"p[{len(slots)}]", Level.PARAMETER)
        self.lowering = Lowering(g, eq, variables)
        self.rows = [*map(self.lowering.rate, eq.states)]
        self.rows += [self.lowering.named[name] for name in eq.outputs]
        self.columns = [variables[name] for name in (*eq.states, *eq.inputs, *extra)]
        moving = set(self.columns)
        self.switches = [
            s for s in g.switches_of(self.rows) if not moving.isdisjoint(g.needed([s.guard]))
        ]
        self._python: dict[str, Callable] = {}

    @cached_property
    def entries(self) -> dict[int, int]:
        """The node of each slope that is not always zero, by its place in the flat matrix."""
        tangents = derive(self.graph, self.rows, unit_seeds(self.columns), self.tie)
        width = len(self.columns)
        return {
            i * width + j: row[j]
            for i, row in enumerate(tangents)
            for j in range(width)
            if j in row
        }

    def _kernel(self, name: str) -> Kernel:
        g = self.graph
        if name == "slopes":
            return Kernel(g, self.entries)
        if name == "rates":
            return Kernel.of(g, self.rows[: len(self.equations.states)])
        gaps = [switch.guard for switch in self.switches]
        return Kernel.of(g, [*self.rows, *map(g.size, self.rows), *gaps, *map(g.size, gaps)])

    @cached_property
    def library(self) -> ctypes.CDLL | None:
        if self.backend == "numpy":
            return None
        kernels = {name: self._kernel(name) for name in _KERNELS}
        source = runtime_source("real.h") + "".join(
            f"{kernel.c_source(name)}BATCH({name})\n" for name, kernel in kernels.items()
        )
        # These run a few times a design, so the compiler's time matters more than theirs.
        level = "-O1" if kernels["slopes"].cost < 1500 else "-O0"
        flags = [level, "-ffp-contract=off", "-fno-math-errno"]

        def check(library: ctypes.CDLL) -> str | None:
            model = self.typical
            values = places_of([*model.initial.values()], pack(model)) if model else {}
            return first_wrong_kernel(_declared(library), kernels, values, _run_batch)

        try:
            return _declared(compiler.load(source, flags, check))
        except compiler.NoCompilerError as error:
            compiler.notice(error)
            return None

    def run(self, name: str, x: Array, p: Array, size: int) -> Array:
        """Run a kernel. ``x`` and ``p`` have the same leading axes, which are the batch."""
        out = np.zeros((*x.shape[:-1], size))
        if self.library is not None:
            _run_batch(self.library, name, x, p, out)
        else:
            if name not in self._python:
                self._python[name] = self._kernel(name).python()
            self._python[name](x.T, p.T, out.T)
        return out

    def values(self, x: Array, p: Array) -> Values:
        rows, gaps = len(self.rows), len(self.switches)
        out = self.run("values", x, p, 2 * (rows + gaps))
        rest = out[..., 2 * rows :]
        return Values(
            out[..., :rows], out[..., rows : 2 * rows], rest[..., :gaps], rest[..., gaps:]
        )

    def jacobian(self, x: Array, p: Array) -> Array:
        shape = (len(self.rows), len(self.columns))
        return self.run("slopes", x, p, shape[0] * shape[1]).reshape(*x.shape[:-1], *shape)

    def kinks(self, x: Array, p: Array) -> tuple[str, ...]:
        """Describe each switch that the point lies on."""
        if not self.switches:
            return ()
        _, _, gaps, sizes = self.values(x, p)
        return tuple(
            f"{sp.sstr(switch.expression, full_prec=False)} in {switch.owner}"
            for switch, gap, size in zip(self.switches, gaps, sizes)
            if abs(gap - np.round(gap) if switch.periodic else gap) <= TIE * size
        )


def _declared(library: ctypes.CDLL) -> ctypes.CDLL:
    for name in _KERNELS:
        getattr(library, f"{name}_batch").argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_long] * 4
    return library


def _run_batch(library: ctypes.CDLL, name: str, x: Array, p: Array, out: Array) -> None:
    x, p = np.ascontiguousarray(x, float), np.ascontiguousarray(p, float)
    sizes = (p.size // p.shape[-1], x.shape[-1], p.shape[-1], out.shape[-1])
    getattr(library, f"{name}_batch")(x.ctypes.data, p.ctypes.data, out.ctypes.data, *sizes)


@lru_cache(maxsize=128)
def _evaluator(eq: Equations, extra: tuple[str, ...], backend: str, _: Any) -> Evaluator:
    return Evaluator(eq, extra, backend)


def evaluator(model: Model, extra: Sequence[str] = (), backend: str = "c") -> Evaluator:
    shared = _evaluator(model.internal.equations, tuple(extra), backend, compiler.command())
    shared.typical = shared.typical or model
    return shared


def pack(model: Model, t: float = 0.0, tie: float = 0.0) -> Array:
    """Return the ``p`` of an Evaluator, at the model's own values."""
    return np.array([*model.inputs.values(), *model.parameters.values(), t, tie])


class Numeric:
    """A model as functions of arrays. Leading axes of ``x``, ``u`` and ``t`` are a batch."""

    def __init__(self, model: Model, backend: str) -> None:
        self.model = model
        self._evaluator = evaluator(model, backend=backend)
        self.backend = "numpy" if self._evaluator.library is None else "c"
        self._p = pack(model)

    def __repr__(self) -> str:
        return f"<{self.backend} functions of {headline_of(self.model)}>"

    def _arguments(self, x: Any, u: Any, t: Any) -> tuple[Array, Array]:
        eq = self.model.internal.equations
        m = len(eq.inputs)
        x = _vectors(x, eq.states, "x")
        u = self._p[:m] if u is None else _vectors(u, eq.inputs, "u")
        try:
            t = np.asarray(t, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise ModelError("t must be a number, or an array of numbers.") from None
        try:
            batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1], np.shape(t))
        except ValueError:
            shapes = f"{x.shape}, {u.shape} and {np.shape(t)}"
            raise ModelError(f"x, u and t have batches that do not match: {shapes}.") from None
        p = np.empty((*batch, len(self._p)))
        p[...] = self._p
        p[..., :m], p[..., -2] = u, t
        return np.broadcast_to(x, (*batch, x.shape[-1])), p

    def rhs(self, x: Any, u: Any = None, t: Any = 0) -> Array:
        """Return ``x'``. ``u=None`` stands for the nominal inputs."""
        return self._evaluator.run("rates", *self._arguments(x, u, t), len(self.model.initial))

    def outputs(self, x: Any, u: Any = None, t: Any = 0) -> Array:
        """Return ``y``."""
        values = self._evaluator.values(*self._arguments(x, u, t))
        return values.value[..., len(self.model.initial) :]

    def jacobians(self, x: Any, u: Any = None, t: Any = 0) -> tuple[Array, Array, Array, Array]:
        """Return ``A, B, C, D``. Exactly on a kink, a slope is the mean of the two sides."""
        J, n = self._evaluator.jacobian(*self._arguments(x, u, t)), len(self.model.initial)
        return J[..., :n, :n], J[..., :n, n:], J[..., n:, :n], J[..., n:, n:]


def _vectors(given: Any, names: tuple[str, ...], what: str) -> Array:
    try:
        array = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{what} must be an array of numbers: {listing(names)}.") from None
    if array.shape[-1] != len(names):
        raise ModelError(
            f"{what} has shape {array.shape}, but its last axis must have length {len(names)}: "
            f"{listing(names)}."
        )
    return array


def numeric(model: Model, backend: str = "c") -> Numeric:
    """Return the model's rates, outputs and Jacobians as functions, in ``"c"`` or ``"numpy"``."""
    if not isinstance(model, Model):
        raise ModelError(f"numeric takes a Model, not a {type(model).__name__}.")
    if not isinstance(backend, str) or backend not in ("c", "numpy"):
        raise ModelError(f"the backend is 'c' or 'numpy', not {backend!r}.")
    return Numeric(model, backend)
