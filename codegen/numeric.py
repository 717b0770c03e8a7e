"""A model's rates and exact Jacobians as numbers."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from ..symbolic.equations import ALGEBRAIC, DEAD_TIME, SAMPLE_TIMES, Equations
from ..symbolic.linear_systems import ModelLike, converted
from ..symbolic.model import Model, headline_of
from ..symbolic.names import Array, listing
from ..symbolic.support.errors import ModelError
from . import compiler
from .graph.autodiff import derive, unit_seeds
from .graph.lowering import Lowering
from .graph.operations import Graph, Level
from .kernel_check import first_wrong_kernel, places_of
from .kernels import Kernel, flat_entries, runtime_source

KINK_TOLERANCE = 1e-8  # the relative distance within which a point lies on a kink
_KERNELS = ("rates", "values", "slopes")  # "slopes" gives the Jacobian
_TIME_SLOT = -2  # of p; see pack
# These kernels run a few times a design, so the compiler's time matters more than theirs.
_MOST_OPTIMISED_OPERATIONS = 1500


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
        self._python: dict[str, Callable] = {}

    @cached_property
    def entries(self) -> dict[int, int]:
        """The nodes of the Jacobian's entries that are not always zero, by their flat index."""
        tangents = derive(self.graph, self.rows, unit_seeds(self.columns), self.tie)
        return flat_entries(tangents, len(self.columns))

    def _kernel(self, name: str) -> Kernel:
        g = self.graph
        if name == "slopes":
            return Kernel(g, self.entries)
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
        source = runtime_source("real.h") + "".join(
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
        return self.run("slopes", x, p, shape[0] * shape[1]).reshape(*x.shape[:-1], *shape)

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
def _evaluator(
    eq: Equations, extra: tuple[str, ...], backend: str, _compiler: tuple[str, ...] | None
) -> Evaluator:
    """The compiler is part of the cache's key, so that a change of ``CC`` takes effect."""
    return Evaluator(eq, extra, backend)


def evaluator(model: Model, extra: Sequence[str] = (), backend: str = "c") -> Evaluator:
    """Return the Evaluator that all models with these equations share."""
    shared = _evaluator(model.internal.equations, tuple(extra), backend, compiler.command())
    shared.typical = shared.typical or model
    return shared


def pack(model: Model, t: float = 0.0, tie: float = 0.0) -> Array:
    """Return the ``p`` of an Evaluator: the model's inputs and parameters, the time and the tie.

    ``tie`` is the relative distance within which the Jacobian takes a point to lie on a kink.
    """
    return np.array([*model.inputs.values(), *model.parameters.values(), t, tie])


class Numeric:
    """A model's rates, outputs and Jacobians as functions of arrays, made by ``numeric``.

    The last axis of ``x`` follows ``model.states``, and that of ``u`` follows ``model.inputs``.
    Any leading axes are a batch, over which ``x``, ``u`` and ``t`` broadcast together. The
    parameters have the model's values. Where the equations are undefined, the result is NaN or
    infinite.

    Attributes
    ----------
    model : Model
        The model whose equations are evaluated.
    backend : str
        What runs them: ``"c"``, or ``"numpy"`` if that was asked for or no C compiler works.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> functions = sl.numeric(sl.Model({x: u - x}, inputs={u: 1}))
    >>> functions.rhs([[0.0], [0.5], [1.0]], u=[2.0]).tolist()  # three states at once
    [[2.0], [1.5], [1.0]]
    """

    def __init__(self, model: Model, backend: str) -> None:
        self.model = model
        self._evaluator = evaluator(model, backend=backend)
        self.backend = "numpy" if self._evaluator.library is None else "c"
        self._p = pack(model)

    def __repr__(self) -> str:
        return f"<{self.backend} functions of {headline_of(self.model)}>"

    def _arguments(self, x: ArrayLike, u: ArrayLike | None, t: ArrayLike) -> tuple[Array, Array]:
        """Return the Evaluator's ``x`` and ``p``, broadcast to one batch."""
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
        p[..., :m] = u
        p[..., _TIME_SLOT] = t
        return np.broadcast_to(x, (*batch, x.shape[-1])), p

    def rhs(self, x: ArrayLike, u: ArrayLike | None = None, t: ArrayLike = 0) -> Array:
        """Return the rates ``x' = f(x, u, t)``.

        Parameters
        ----------
        x : array_like, shape (..., states)
            The states.
        u : array_like, shape (..., inputs), optional
            The inputs. The default is the model's nominal inputs.
        t : array_like, optional
            The time, which matters only if the equations hold it.

        Returns
        -------
        ndarray, shape (..., states)
            The rate of each state.

        Raises
        ------
        ModelError
            If an argument is not numeric, or its shape does not fit.
        """
        states, p = self._arguments(x, u, t)
        return self._evaluator.run("rates", states, p, len(self.model.initial))

    def outputs(self, x: ArrayLike, u: ArrayLike | None = None, t: ArrayLike = 0) -> Array:
        """Return the outputs ``y = g(x, u, t)``.

        Parameters
        ----------
        x : array_like, shape (..., states)
            The states.
        u : array_like, shape (..., inputs), optional
            The inputs. The default is the model's nominal inputs.
        t : array_like, optional
            The time, which matters only if the equations hold it.

        Returns
        -------
        ndarray, shape (..., outputs)
            The outputs, in the order of ``model.outputs``.

        Raises
        ------
        ModelError
            If an argument is not numeric, or its shape does not fit.
        """
        states, p = self._arguments(x, u, t)
        return self._evaluator.values(states, p).value[..., len(self.model.initial) :]

    def jacobians(
        self, x: ArrayLike, u: ArrayLike | None = None, t: ArrayLike = 0
    ) -> tuple[Array, Array, Array, Array]:
        """Return the exact Jacobians ``A = ∂f/∂x``, ``B = ∂f/∂u``, ``C = ∂g/∂x``, ``D = ∂g/∂u``.

        Exactly on a kink, such as ``Max(x, 0)`` at zero, a derivative is the mean of the two sides.

        Parameters
        ----------
        x : array_like, shape (..., states)
            The states.
        u : array_like, shape (..., inputs), optional
            The inputs. The default is the model's nominal inputs.
        t : array_like, optional
            The time, which matters only if the equations hold it.

        Returns
        -------
        A, B, C, D : ndarray
            Each has the batch along its leading axes, and the matrix along the last two.

        Raises
        ------
        ModelError
            If an argument is not numeric, or its shape does not fit.
        """
        states, p = self._arguments(x, u, t)
        J = self._evaluator.jacobian(states, p)
        n = len(self.model.initial)
        return J[..., :n, :n], J[..., :n, n:], J[..., n:, :n], J[..., n:, n:]


def _vectors(given: ArrayLike, names: tuple[str, ...], what: str) -> Array:
    """Return an array of floats whose last axis has an entry for each name."""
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


def numeric(model: ModelLike, backend: str = "c") -> Numeric:
    """Return the model's rates, outputs and Jacobians as functions of arrays.

    The Jacobians are exact to rounding: they come from forward-mode automatic differentiation, not
    from finite differences. Compiled code is compared with NumPy before its first use, and cached,
    so a model that differs only in its values compiles nothing.

    Parameters
    ----------
    model : Model
        The equations, with the values of the parameters and the nominal inputs.
    backend : {"c", "numpy"}
        What runs the equations. Without a working C compiler, ``"c"`` warns and uses NumPy.

    Returns
    -------
    Numeric
        With the methods ``rhs``, ``outputs`` and ``jacobians``.

    Raises
    ------
    ModelError
        If ``model`` is not a Model, the backend is unknown, or an equation holds a function for
        which no code can be generated, such as ``gamma``.

    References
    ----------
    Griewank and Walther, Evaluating Derivatives, 2nd edition, SIAM, 2008.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> functions = sl.numeric(sl.Model({x: u - x}, inputs={u: 1}))
    >>> functions.rhs([0.25]).tolist()  # at the nominal input
    [0.75]
    >>> A, B, C, D = functions.jacobians([0.25])
    >>> A.tolist(), B.tolist()
    ([[-1.0]], [[1.0]])
    """
    model = converted(model)
    if not isinstance(model, Model):
        raise ModelError(f"numeric takes a Model, not a {type(model).__name__}.")
    if not isinstance(backend, str) or backend not in ("c", "numpy"):
        raise ModelError(f"the backend is 'c' or 'numpy', not {backend!r}.")
    advice = "Its rates are no function of the state alone. Use simulate or linearize."
    model.internal.equations.refuse("numeric", DEAD_TIME, ALGEBRAIC, advice=advice)
    model.internal.equations.refuse("numeric", SAMPLE_TIMES, advice="Use simulate.")
    return Numeric(model, backend)
