"""A model's compiled kernels for its rates, outputs and Jacobian at one point or many."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy as sp

from ..symbolic.equations import Equations
from ..symbolic.model import Model
from ..symbolic.names import Array
from . import compiler
from .graph.autodiff import derive, unit_seeds
from .graph.lowering import Lowering
from .graph.operations import Graph, Level
from .kernel_check import first_wrong_kernel, places_of
from .kernels import Kernel, flat_entries, routines_source, runtime_source

if TYPE_CHECKING:
    from scipy.sparse import csr_array

KINK_TOLERANCE = 1e-8  # the relative distance within which a point lies on a kink
_KERNELS = ("rates", "values", "slopes")  # "slopes" gives the Jacobian
TIME_SLOT = -2  # of p; see pack
# These kernels run a few times a design, so the compiler's time matters more than theirs.
_MOST_OPTIMISED_OPERATIONS = 1500
_LEAST_SPARSE = 200  # states; from here on, dense algebra takes longer than importing the sparse


class Values(NamedTuple):
    """An Evaluator's results. A size is what the value would be if no terms cancelled."""

    value: Array  # the rates, then the outputs
    size: Array
    guard: Array  # of each switch: it changes sign there
    guard_size: Array


class Evaluator:
    """Evaluates equations at ``x``, the states, and ``p``, which ``pack`` lays out.

    The Jacobian has a row for each rate and output, and a column for each state, input and
    ``extra`` parameter. ``rows`` and ``columns`` hold their nodes.
    """

    typical: Model | None = None  # near its values, compiled code is checked most closely

    def __init__(self, eq: Equations, extra: tuple[str, ...], backend: str | None) -> None:
        eq = eq.at_rest
        self.equations, self.backend = eq, backend
        self.graph = g = Graph()
        slots = (*eq.inputs, *eq.parameters, eq.time or "")
        variables = {k: g.variable(f"x[{i}]", Level.STATE) for i, k in enumerate(eq.states)}
        variables |= {k: g.variable(f"p[{i}]", Level.PARAMETER) for i, k in enumerate(slots)}
        self.tie = g.variable(f"p[{len(slots)}]", Level.PARAMETER)
        self.lowering = Lowering(g, eq, variables)
        self.rows = [self.lowering.rate(name) for name in eq.states]
        self.rows += [self.lowering.named[name] for name in eq.outputs]
        self.columns = [variables[name] for name in (*eq.states, *eq.inputs, *extra)]
        # A switch in time alone, or in a fixed parameter, puts no kink in the Jacobian.
        moving = set(self.columns)
        self.switches = [
            s for s in g.switches_of(self.rows) if not moving.isdisjoint(g.needed([s.guard]))
        ]
        self.is_sparse = len(eq.states) >= _LEAST_SPARSE
        self._python: dict[str, Callable] = {}

    @cached_property
    def entries(self) -> dict[int, int]:
        """The nodes of the Jacobian's entries that are not always zero, by their flat index."""
        tangents = derive(self.graph, self.rows, unit_seeds(self.columns), self.tie)
        return flat_entries(tangents, len(self.columns))

    def _kernel(self, name: str) -> Kernel:
        g = self.graph
        if name == "slopes":
            return (
                Kernel.of(g, [*self.entries.values()])
                if self.is_sparse
                else Kernel(g, self.entries)
            )
        if name == "rates":
            return Kernel.of(g, self.rows[: len(self.equations.states)])
        guards = [switch.guard for switch in self.switches]
        return Kernel.of(g, [*self.rows, *map(g.size, self.rows), *guards, *map(g.size, guards)])

    @cached_property
    def library(self) -> ctypes.CDLL | None:
        """The compiled kernels, or None if NumPy runs them."""
        if self.backend == "numpy":
            return None
        kernels = {name: self._kernel(name) for name in _KERNELS}
        source = runtime_source("real.h") + routines_source(kernels.values())
        source += "".join(
            f"{kernel.c_source(name)}BATCH({name})\n" for name, kernel in kernels.items()
        )
        level = "-O1" if kernels["slopes"].cost < _MOST_OPTIMISED_OPERATIONS else "-O0"
        flags = [level, "-ffp-contract=off", "-fno-math-errno"]

        def check(library: ctypes.CDLL) -> str | None:
            model = self.typical
            values = places_of([*model.initial.values()], pack(model)) if model else {}
            return first_wrong_kernel(_declared(library), kernels, values, _run_batch)

        try:
            return _declared(compiler.load(source, flags, check))
        except compiler.NoCompilerError as error:
            compiler.warn_of_fallback(error)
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
        """Return the rates, the outputs and the guards, each with the size of its terms."""
        rows, guards = len(self.rows), len(self.switches)
        out = self.run("values", x, p, 2 * (rows + guards))
        value, size, rest = out[..., :rows], out[..., rows : 2 * rows], out[..., 2 * rows :]
        return Values(value, size, guard=rest[..., :guards], guard_size=rest[..., guards:])

    def jacobian(self, x: Array, p: Array) -> Array:
        """Return the Jacobian, with the batch along the leading axes."""
        shape = (len(self.rows), len(self.columns))
        if self.is_sparse:
            flat = np.zeros((*x.shape[:-1], shape[0] * shape[1]))
            flat[..., self._flat_indices] = self.run("slopes", x, p, len(self.entries))
        else:
            flat = self.run("slopes", x, p, shape[0] * shape[1])
        return flat.reshape(*x.shape[:-1], *shape)

    def sparse_jacobian(self, x: Array, p: Array) -> "csr_array":
        """Return the Jacobian at one point."""
        from scipy.sparse import csr_array

        if not self.is_sparse:
            return csr_array(self.jacobian(x, p))
        shape = (len(self.rows), len(self.columns))
        entries = self.run("slopes", x, p, len(self.entries))
        return csr_array((entries, np.divmod(self._flat_indices, shape[1])), shape)

    @cached_property
    def _flat_indices(self) -> Array:
        return np.array([*self.entries], dtype=np.int64)

    def kinks(self, x: Array, p: Array) -> tuple[str, ...]:
        """Describe each switch that the point lies on."""
        if not self.switches:
            return ()
        values = self.values(x, p)
        found = []
        for switch, guard, size in zip(self.switches, values.guard, values.guard_size):
            distance = abs(guard - np.round(guard)) if switch.periodic else abs(guard)
            if distance <= KINK_TOLERANCE * size:
                found.append(f"{sp.sstr(switch.expression, full_prec=False)} in {switch.owner}")
        return tuple(found)


def _declared(library: ctypes.CDLL) -> ctypes.CDLL:
    """Return the library, with the argument types of ``BATCH`` in runtime/real.h."""
    for name in _KERNELS:
        getattr(library, f"{name}_batch").argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_long] * 4
    return library


def _run_batch(library: ctypes.CDLL, name: str, x: Array, p: Array, out: Array) -> None:
    x, p = np.ascontiguousarray(x, float), np.ascontiguousarray(p, float)
    count = p.size // p.shape[-1]
    batch = getattr(library, f"{name}_batch")
    batch(
        x.ctypes.data,
        p.ctypes.data,
        out.ctypes.data,
        count,
        x.shape[-1],
        p.shape[-1],
        out.shape[-1],
    )


@lru_cache(maxsize=128)
def _evaluator(eq: Equations, extra: tuple[str, ...], backend: str, _compiler: object) -> Evaluator:
    """The compiler is part of the cache's key, so that a change of ``CC`` takes effect."""
    return Evaluator(eq, extra, backend)


def evaluator(model: Model, extra: Sequence[str] = (), backend: str = "c") -> Evaluator:
    """Return the Evaluator that all models with these equations share."""
    shared = _evaluator(model.internal.equations, tuple(extra), backend, compiler.chosen())
    shared.typical = shared.typical or model
    return shared


def pack(model: Model, t: float = 0.0, tie: float = 0.0) -> Array:
    """Return the ``p`` of an Evaluator: the model's inputs and parameters, the time and the tie.

    ``tie`` is the relative distance within which the Jacobian takes a point to lie on a kink.
    """
    return np.array([*model.inputs.values(), *model.parameters.values(), t, tie])
